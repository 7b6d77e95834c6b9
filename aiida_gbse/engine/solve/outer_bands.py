"""The transitions outside the band window, which the real part of the dielectric function needs.

They are taken without the electron-hole interaction, and without spin-orbit coupling. Their energies have the
quasiparticle corrections or the scissor. The sum is over the irreducible k, and is then averaged over the point group.
"""

from math import ceil

import numpy as np

from aiida_gbse.bands.band_symmetry import usable_operations
from aiida_gbse.bands.bloch import DROPPED_ENERGY, k_at_a_time, solve_bands
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.excitons.lines import Lines
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge

# These transitions vary slowly with k, so a denser exciton grid is thinned to about so many irreducible points.
MOST_POINTS = 400
# Hartree. A sum that is to be right within a per cent can use a symmetry that holds this well.
_ROUGH_SYMMETRY = 4e-4


def outer_lines(window: WindowBands, elements: MatrixElements, parallel: ParallelContext) -> Lines:
    """Return the lines of all transitions that are not in the window. Every rank calls this."""
    mean_field, grid = window.mean_field, window.grid
    operations = usable_operations(mean_field, [grid], _ROUGH_SYMMETRY)[0]
    if (thinning := (len(grid) / (2 * len(operations) * MOST_POINTS)) ** (1 / len(grid.shape))) > 1:
        grid = KGrid(tuple(ceil(points / thinning) for points in grid.shape))
        operations = [g for g in operations if grid.is_kept_by(g.on_k_dd)]
    k_kd, weight_k = irreducible_wedge(grid, operations)
    spins = band_energies(mean_field, window.corrections).spins

    def of_chunk(k: np.ndarray) -> Lines:
        solved, found = (
            [solve_bands(spin.mean_field, k_kd[k]) for spin in spins],
            Lines.of(np.zeros(0), np.zeros((0, 3))),
        )
        inside = _inside(window, [bands.energy_kn for bands in solved])
        for spin, bands, is_inside_kn in zip(spins, solved, inside, strict=True):
            top, energy_kn = spin.occupied, bands.energy_kn
            if spin.corrects_states:
                energy_kn = spin.by_state(k_kd[k])
            r_kxvc = elements.of(spin.mean_field).position(bands.window(slice(top)), bands.window(slice(top, None)))
            energy_kvc = transition_energies(energy_kn[:, :top], energy_kn[:, top:], window.scissor)
            is_outside_kvc = ~(is_inside_kn[:, :top, None] & is_inside_kn[:, None, top:])
            kept = np.nonzero(is_outside_kvc & (energy_kvc < DROPPED_ENERGY / 2))
            share_t = weight_k[k][kept[0]] * spin.occupation / SPIN_DEGENERACY
            found += Lines.of(energy_kvc[kept], np.moveaxis(r_kxvc, 1, 3)[kept], share_t)
        # Time reversal takes the imaginary part away.
        return Lines(found.energy_n, found.weight_nxx.real).on_nodes()

    chunks = chunked(np.arange(len(k_kd)), k_at_a_time(mean_field.basis.size) / 4)
    first, *others = parallel.map_everywhere(of_chunk, chunks)
    lines = sum(others, first).on_nodes()
    rotation_gxx = np.array([g.rotation_xx for g in operations])
    mean_xxxx = np.einsum("gac,gbd->cdab", rotation_gxx, rotation_gxx) / len(operations)
    return Lines(lines.energy_n, np.tensordot(lines.weight_nxx, mean_xxxx))


def _inside(window: WindowBands, energy_skn: list[np.ndarray]) -> list[np.ndarray]:
    """Return for each spin whether its scalar bands [k, n] are the window's. A magnet's spinors go by their order."""
    mean_field, (v, c) = window.mean_field, (side.c_kMn.shape[2] for side in (window.valence, window.conduction))
    tops = [spin.occupied for spin in mean_field.spins]
    if mean_field.is_magnet and window.spin_axis:
        filled, empty = zip(*(np.hsplit(e_kn, [top]) for e_kn, top in zip(energy_skn, tops, strict=True)), strict=True)
        lowest_k, highest_k = np.sort(np.hstack(filled))[:, [-v]], np.sort(np.hstack(empty))[:, [c - 1]]
        return [(e_kn >= lowest_k) & (e_kn <= highest_k) for e_kn in energy_skn]
    counts = [(v // window.valence.components, c // window.valence.components)]
    if window.up_bands:
        counts = [window.up_bands, (v - window.up_bands[0], c - window.up_bands[1])]
    number_kn = np.indices(energy_skn[0].shape)[1]
    return [(number_kn >= top - v) & (number_kn < top + c) for top, (v, c) in zip(tops, counts, strict=True)]
