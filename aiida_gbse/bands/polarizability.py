"""Whether a k grid resolves the static polarizability.

Without local fields, that of one cell is α_xx = (4/N) Σ_kvc |⟨vk|x|ck⟩|² / (E_ck − E_vk). Each term grows as the
inverse cube of its gap. Where a small gap lies in a narrow valley, as in GaAs or a conjugated chain, a grid point in
that valley stands for far more of the zone than it should. The sum is cheap, so it is repeated on a denser grid.
"""

from collections.abc import Sequence

import numpy as np

from aiida_gbse.bands.bloch import k_at_a_time, solve_bands
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.symmetry.space_group import Operation

# An error of this share moves polyacetylene's first exciton by 0.06 eV. In bulk, binding goes as 1/ε².
POORLY_SAMPLED = 0.15


def sampling_error(
    matrix_elements: MatrixElements,
    grid: KGrid,
    scissor: float,
    operations: Sequence[Operation],
    parallel: ParallelContext,
) -> float:
    """Return α(grid) / α(twice the points along each axis) − 1, for the trace of α over the periodic directions.

    `scissor` is in hartree, and `operations` are symmetries of the bands. Every rank calls this.
    """
    denser = KGrid(tuple(2 * points for points in grid.shape))
    coarse, dense = (
        independent_polarizability(matrix_elements, one, scissor, operations, parallel) for one in (grid, denser)
    )
    return coarse / dense - 1 if dense else 0.0


def independent_polarizability(
    matrix_elements: MatrixElements,
    grid: KGrid,
    scissor: float,
    operations: Sequence[Operation],
    parallel: ParallelContext,
) -> float:
    """Return a quarter of the trace of α over the periodic directions, in bohr³. Every rank calls this."""
    mean_field = matrix_elements.mean_field
    dimension = mean_field.crystal.dimension

    def of_spin(spin: MeanField, k_kd: np.ndarray) -> np.ndarray:
        bands = solve_bands(spin, k_kd)
        valence, conduction = bands.window(slice(spin.occupied)), bands.window(slice(spin.occupied, None))
        gap_kvc = transition_energies(valence.energy_kn, conduction.energy_kn, scissor)
        square_kvc = (abs(matrix_elements.of(spin).position(valence, conduction)[:, :dimension]) ** 2).sum(axis=1)
        return (square_kvc / gap_kvc).sum(axis=(1, 2)) / len(mean_field.spins)

    def terms(k_kd: np.ndarray) -> np.ndarray:
        return np.sum([of_spin(spin, k_kd) for spin in mean_field.filled_spins], axis=0)

    k_kd, weight_k = irreducible_wedge(grid, operations)
    chunks = chunked(k_kd, k_at_a_time(mean_field.basis.size) / 2, parallel.workers)
    return float(weight_k @ np.concatenate(parallel.map_everywhere(terms, chunks)))
