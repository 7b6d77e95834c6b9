"""The band gaps of a mean field, the onset of its electron-hole continuum, and the refusal of a metal.

    direct gap        min_k [ε_c(k) − ε_v(k)]
    indirect gap      min_k ε_c(k) − max_k ε_v(k)
    onset at Q        min_k [ε_c(k + Q) − ε_v(k)]

v is the highest filled band and c the lowest empty one, of either spin. Each extremum is found on a grid and then
refined between its points, so it does not depend on the grids of a calculation. Energies are in hartree, with no
scissor.
"""

from dataclasses import dataclass
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY, solve_bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.spin import fills_whole_bands
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.errors import LinearDependenceError, MetalError
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Sampling
from aiida_gbse.units import HARTREE_EV

SMALLEST_GAP = 0.05 / HARTREE_EV
"""A mean field with a smaller gap counts as a metal."""
# 1/Å, by dimension: the spacing of the grid that finds the valleys, of which the lowest few are refined.
_SPACING = {1: 0.05, 2: 0.13, 3: 0.23}
_VALLEYS = 3
_LONG_BOHR, _CHUNK_NUMBERS = 10.0, 2**20
# In hartree. A direct gap that is no further above the indirect one is the same gap.
_SAME_GAP = 1e-7


@dataclass(frozen=True)
class BandEdges:
    """The gaps in hartree, and the most bands lost to linear dependence at any k.

    The fractional k of the direct gap, of the valence top and of the conduction bottom are each one of their star.
    """

    direct_gap: float
    direct_k: tuple[float, ...]
    indirect_gap: float
    dropped_orbitals: int
    valence_k: tuple[float, ...]
    conduction_k: tuple[float, ...]


# Reading, checking and saving a mean field each ask for its edges.
_FOUND: WeakKeyDictionary[MeanField, BandEdges] = WeakKeyDictionary()


def refuse_odd_electrons(crystal: Cell, electrons: int) -> None:
    """Raise MetalError unless this many electrons per cell can fill whole bands."""
    if not fills_whole_bands(electrons):
        raise MetalError(
            f"{crystal.formula} has an odd number of electrons per cell ({electrons}), so it is a metal or is "
            "magnetic. Check the structure, or give a magnet's mean_field.magnetic_moments."
        )


def require_empty_band(occupied: int, orbitals: int) -> None:
    """Raise LinearDependenceError if the electrons fill the whole basis."""
    if occupied >= orbitals:
        raise LinearDependenceError("The orbital basis has no empty band. Use a larger one.")


def search_shape(crystal: Cell) -> np.ndarray:
    """The shape [d] of the grid on which the band edges are sought. Multiples of 6 hold the zone's special points."""
    spacing = 0.07 if crystal.dimension < 3 else 0.12
    return 6 * np.ceil(np.linalg.norm(crystal.reciprocal_dx, axis=1) / (6 * spacing)).astype(int)


def band_edges(mean_field: MeanField, energies: BandEnergies | None = None) -> BandEdges:
    """The gaps over the whole zone. Raises MetalError if the indirect one is below `SMALLEST_GAP`.

    A caller that needs more of the bands gives its `energies`, so that no k is solved twice.
    """
    _require_gap_to_search(mean_field)
    if mean_field not in _FOUND:
        _FOUND[mean_field] = search_edges(energies or band_energies(mean_field))
    return _FOUND[mean_field]


def _require_gap_to_search(mean_field: MeanField) -> None:
    if not mean_field.is_magnet:
        refuse_odd_electrons(mean_field.crystal, mean_field.electrons)
    require_empty_band(max(spin.occupied for spin in mean_field.spins), mean_field.basis.size)


def search_edges(energies: BandEnergies) -> BandEdges:
    """The gaps of these bands, which may be corrected ones. Raises MetalError as `band_edges` does."""
    crystal, top = energies.mean_field.crystal, energies.occupied - 1
    shape_d = search_shape(crystal)
    k_kd = _half_zone(shape_d) if energies.has_time_reversal else KGrid(tuple(shape_d)).k_kd
    energy_kn = energies.at(k_kd)
    # The three measures m to make least are ε_c − ε_v, ε_c and −ε_v. They go together, as each batch of k points
    # reads all of the matrices.
    sign_mn, each_m = np.array([[-1, 1], [0, 1], [-1, 0]]), np.arange(3)
    moves_id = np.array(sorted(product((-1, 0, 1), repeat=crystal.dimension), key=np.linalg.norm)) / shape_d
    best_md = k_kd[np.argmin(energy_kn[:, top : top + 2] @ sign_mn.T, axis=0)]
    for halving in range(1, 7):
        tried_mid = best_md[:, None] + moves_id / 2**halving
        pair_min = energies.at(np.concatenate(tried_mid))[:, top : top + 2].reshape(3, -1, 2)
        value_mi = (pair_min * sign_mn[:, None]).sum(axis=2)
        best_md = tried_mid[each_m, value_mi.argmin(axis=1)]
    direct, bottom, minus_top = value_mi.min(axis=1).tolist()
    direct_k, conduction_k, valence_k = map(tuple, best_md.tolist())
    indirect = min(direct, bottom + minus_top)
    if direct <= bottom + minus_top + _SAME_GAP:
        # The separate searches may have ended in different valleys of one star.
        conduction_k = valence_k = direct_k
    if indirect < SMALLEST_GAP and not energies.mean_field.bands_overlap:
        raise MetalError(
            f"{crystal.formula} is a metal or a semimetal in this mean field: its gap is "
            f"{indirect * HARTREE_EV:.3f} eV. Static screening needs a gap of at least "
            f"{SMALLEST_GAP * HARTREE_EV:.2f} eV. Check the structure, or use a functional that opens one."
        )
    dropped = int((energy_kn >= DROPPED_ENERGY).sum(axis=1).max()) // len(energies.spins)
    return BandEdges(direct, direct_k, indirect, dropped, valence_k, conduction_k)


def continuum_edges(energies: BandEnergies, momenta: list[np.ndarray], parallel: ParallelContext) -> list[float]:
    """For each fractional Q, the least ε_c(k + Q) − ε_v(k) over the whole zone, in hartree and with no scissor."""
    from scipy.optimize import minimize  # Slow to import, and most runs do not need it.

    crystal, top = energies.mean_field.crystal, energies.occupied - 1
    mesh = KGrid.for_crystal(Sampling(spacing=_SPACING[crystal.dimension]), crystal, "")

    valence_k = energies.at(mesh.k_kd)[:, top]
    simplex_nd = np.vstack([np.zeros(crystal.dimension), np.diag(0.5 / np.array(mesh.shape))])

    def edge(momentum_d: np.ndarray) -> float:
        def pair(k_d: np.ndarray) -> float:
            energy_kn = energies.at(np.array([k_d, k_d + momentum_d]))
            return energy_kn[1, top + 1] - energy_kn[0, top]

        # Points alike by symmetry count once.
        pair_k = energies.at(mesh.k_kd + momentum_d)[:, top + 1] - valence_k
        _, lowest_k = np.unique(pair_k.round(5), return_index=True)
        options = {"xatol": 1e-3, "fatol": 1e-6}
        return min(
            float(
                minimize(pair, k_d, method="Nelder-Mead", options=options | {"initial_simplex": k_d + simplex_nd}).fun
            )
            for k_d in mesh.k_kd[lowest_k[:_VALLEYS]]
        )

    return parallel.map_everywhere(edge, momenta)


def coarse_shape(crystal: Cell) -> np.ndarray:
    """The shape [d] of a coarse grid for quick checks: 6 along each axis, which holds the corners of hexagonal zones.

    A bulk crystal gets 2 along its long vectors, where the zone is small and each k costs much.
    """
    is_long_d = np.linalg.norm(crystal.lattice_dx, axis=1) > _LONG_BOHR
    return np.where(is_long_d & (crystal.dimension == 3), 2, 6)


def coarse_points(crystal: Cell) -> np.ndarray:
    """The fractional points [k, d] of half of the coarse grid."""
    return _half_zone(coarse_shape(crystal))


def coarse_bands(mean_field: MeanField) -> np.ndarray:
    """The energies ε[k, n] at `coarse_points`, in hartree."""
    k_kd = coarse_points(mean_field.crystal)
    step = max(1, _CHUNK_NUMBERS // mean_field.basis.size**2)
    return np.concatenate([solve_bands(mean_field, k_kd[i : i + step]).energy_kn for i in range(0, len(k_kd), step)])


def refuse_metal(mean_field: MeanField) -> None:
    """Raise MetalError for a metal.

    The slow search of the whole zone is skipped if the coarse grid shows a wide gap.
    """
    _require_gap_to_search(mean_field)
    energies = band_energies(mean_field)
    energy_kn, occupied = energies.at(coarse_points(mean_field.crystal)), energies.occupied
    if energy_kn[:, occupied].min() - energy_kn[:, occupied - 1].max() <= 20 * SMALLEST_GAP:
        band_edges(mean_field, energies)


def _half_zone(shape_d: np.ndarray) -> np.ndarray:
    """The points [k, d] of a grid whose first coordinate is at most 1/2. The others follow by ε(−k) = ε(k)."""
    k_kd = KGrid(tuple(shape_d)).k_kd
    return k_kd[k_kd[:, 0] <= 0.5]
