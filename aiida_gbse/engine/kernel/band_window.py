"""The band window: the valence and conduction bands whose transitions make up the excitons.

Unless the settings give their number, the conduction bands are those with a transition from the top valence band, at
some k, that is less than `excitons.window` above the grid's smallest. The valence bands are chosen likewise.

Symmetry mixes the states of a degenerate set, so a window that cuts one breaks the symmetry. An automatic window grows
a little to avoid that. The states that a cut leaves outside are the window's *partners*.

The settings count the bands of each spin. A window of spinors has twice as many, so it never parts a Kramers pair.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Self

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY, Bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.spinors import time_reversed
from aiida_gbse.errors import BandWindowError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.settings import KernelInput
from aiida_gbse.units import HARTREE_EV

_DEGENERATE = 1e-3 / HARTREE_EV
# An automatic window grows by at most this many bands to avoid cutting a degenerate set.
_GROWTH = 2


@dataclass(frozen=True)
class Window:
    """The numbers of valence and conduction bands, and warnings about degenerate sets that they cut.

    `first_omitted` is the lowest transition outside the window, in hartree and with no scissor, or None if there is
    none.
    """

    valence: int
    conduction: int
    first_omitted: float | None
    warnings: list[str]

    @classmethod
    def choose(
        cls,
        settings: KernelInput,
        energy_kn: np.ndarray,
        occupied: int,
        corrected_kn: np.ndarray | None = None,
        step: int = 1,
        narrower: float = 0.0,
    ) -> Self:
        """Return the window that the settings ask for, given the energies of all bands on the grid, in hartree.

        Those of the same states with quasiparticle corrections may be out of order. They decide, where there are any.
        `step` is 2 for spinors. An automatic window is `narrower` by so many hartree, but has at least the band edges.
        """
        usable = int((energy_kn < DROPPED_ENERGY).sum(axis=1).min())
        require_bands(settings, ceil(occupied / step), ceil(occupied / step) + ceil((usable - occupied) / step))
        filled_kn, empty_kn = np.hsplit((energy_kn if corrected_kn is None else corrected_kn)[:, :usable], [occupied])
        # Each band's transition to the first band across the gap, outwards from the gap.
        valence_kn = empty_kn.min(axis=1)[:, None] - filled_kn[:, ::-1]
        conduction_kn = empty_kn - filled_kn.max(axis=1)[:, None]
        gap = valence_kn.min()
        counts, omitted, warnings = [], [], []
        for name, asked, transition_kn, outwards_kn in (
            ("valence", settings.valence, valence_kn, -energy_kn[:, occupied - 1 :: -1]),
            ("conduction", settings.conduction, conduction_kn, energy_kn[:, occupied:usable]),
        ):
            touching_kn = np.diff(outwards_kn, axis=1, append=np.inf) < _DEGENERATE
            lowest_n = np.minimum.accumulate(transition_kn.min(axis=0)[::-1])[::-1]
            lowest_cut_n = np.where(touching_kn, transition_kn, np.inf).min(axis=0)
            inside = max(1, int((lowest_n < gap + settings.window / HARTREE_EV - narrower).sum()))
            count = min(step * (asked or ceil(inside / step)), len(lowest_n))
            if not asked:
                whole = np.flatnonzero(np.isinf(lowest_cut_n[count - 1 : count + step * _GROWTH : step]))
                count += step * int(whole[0]) if len(whole) else 0
            if np.isfinite(lowest_cut_n[count - 1]):
                warnings.append(
                    f"The window of {ceil(count / step)} {name} band{'s' * (count > step)} cuts a degenerate set, "
                    f"{(lowest_cut_n[count - 1] - gap) * HARTREE_EV:.1f} eV above the gap. That breaks the symmetry, "
                    f"so degenerate levels may split; if they do, raise excitons.{name}."
                )
            counts.append(count)
            omitted += lowest_n[count : count + 1].tolist()
        return cls(counts[0], counts[1], min(omitted, default=None), warnings)


def require_bands(settings: KernelInput, occupied: int, usable: int) -> None:
    """Raise BandWindowError if the settings ask for more bands than there are. `usable` includes the occupied ones."""
    for name, asked, there in (
        ("valence", settings.valence, occupied),
        ("conduction", settings.conduction, usable - occupied),
    ):
        if asked and asked > there:
            raise BandWindowError(
                f"excitons.{name} = {asked}, but the mean field has only {there} {name} bands. Ask for at most {there}."
            )


def window_by_sector(settings: KernelInput, spins: Sequence[BandEnergies]) -> list[KernelInput]:
    """Return the settings for each of a run's `spins`. One of a magnet that has fewer bands than asked gives all."""
    if len(spins) == 1:
        return [settings]
    size, filled = spins[0].mean_field.basis.size, [bands.occupied for bands in spins]
    require_bands(settings, max(filled), size + max(filled) - min(filled))
    valence, conduction = settings.valence, settings.conduction
    return [
        settings.model_copy(
            update={"valence": valence and min(valence, n), "conduction": conduction and min(conduction, size - n)}
        )
        for n in filled
    ]


def solved_points(energies: BandEnergies, grid: KGrid) -> np.ndarray:
    """Return the numbers of the k points at which the bands must be solved: half of them, with time reversal."""
    return grid.half if energies.has_time_reversal else np.arange(len(grid))


def unfolded(energies: BandEnergies, grid: KGrid, energy_kn: np.ndarray, c_kMn: np.ndarray) -> Bands:
    """Return the bands on the whole grid, from those at its `solved_points`. Time reversal gives those at −k."""
    if energies.has_time_reversal:
        energy_kn, solved_kMn, c_kMn = grid.unfold(energy_kn), c_kMn, grid.unfold(c_kMn)
        if energies.components > 1:
            other_k = np.setdiff1d(np.arange(len(grid)), grid.half)
            c_kMn[other_k] = time_reversed(solved_kMn[grid.slot_k[other_k]])
    return Bands(grid.k_kd, energy_kn, c_kMn, energies.components)


def solve_window(
    copies: Sequence[BandEnergies], grid: KGrid, settings: KernelInput, narrower: float, parallel: ParallelContext
) -> tuple[Window, Bands, Bands]:
    """Return the window, and its conduction and its valence bands at the grid's `solved_points`.

    The window's own bands ascend. Any partners follow, with zero coefficients at the k where they are not degenerate.
    Of `ShiftedKGrids`, only the first unshifted grid decides the window, and each repeat has one of the `copies`.
    """
    energies, number_k = copies[0], solved_points(copies[0], grid)
    k_kd, occupied, step = grid.k_kd[number_k], energies.occupied, energies.components
    chunks = [
        (copy, chunk_kd)
        for copy, own_kd in zip(copies, np.split(k_kd, len(copies)), strict=True)
        for chunk_kd in chunked(own_kd, 128, parallel.workers)
    ]
    is_on_grid_k, corrected_kn = number_k < prod(grid.shape), None
    if energies.corrects_states:
        corrected_kn = parallel.on_root(lambda: energies.by_state(k_kd[is_on_grid_k]))
    # The window is not known until every energy is, so keep a margin of bands, and solve again if that was too few.
    below, above = (step * ((asked or 6 * step) + 2) for asked in (settings.valence, settings.conduction))
    kept = slice(max(0, occupied - below), occupied + above)
    while True:

        def solve(chunk: tuple[BandEnergies, np.ndarray], kept: slice = kept) -> tuple[np.ndarray, np.ndarray]:
            all_kn, bands = chunk[0].states(chunk[1], kept)
            return all_kn, bands.c_kMn

        energy_kn, c_kMn = (
            np.concatenate(column) for column in zip(*parallel.map_everywhere(solve, chunks), strict=True)
        )
        window = Window.choose(settings, energy_kn[is_on_grid_k], occupied, corrected_kn, step, narrower)
        first, last = occupied - window.valence, occupied + window.conduction
        above_kn, below_kn = _partners(energy_kn[:, last - 1 :]), _partners(energy_kn[:, first::-1])
        conduction_n = np.arange(occupied, last + above_kn.shape[1])
        valence_n = np.r_[first:occupied, first - 1 - np.arange(below_kn.shape[1])]
        if valence_n.min() >= kept.start and conduction_n.max() < kept.stop:
            break
        kept = slice(valence_n.min(), conduction_n.max() + 1)

    def side(bands_n: np.ndarray, partner_kn: np.ndarray) -> Bands:
        chosen_kMn = np.ascontiguousarray(c_kMn[:, :, bands_n - kept.start])
        chosen_kMn[:, :, len(bands_n) - partner_kn.shape[1] :] *= partner_kn[:, None]
        return Bands(k_kd, energy_kn[:, bands_n], chosen_kMn, step)

    return window, side(conduction_n, above_kn), side(valence_n, below_kn)


def bands_between(energies: BandEnergies, k_kd: np.ndarray, numbers: slice, parallel: ParallelContext) -> Bands:
    """Return the bands `numbers` at points off the grid, on every rank."""
    chunks = chunked(k_kd, 128, parallel.workers)
    found = parallel.map_everywhere(lambda chunk_kd: energies.states(chunk_kd, numbers)[1], chunks)
    energy_kn, c_kMn = np.concatenate([b.energy_kn for b in found]), np.concatenate([b.c_kMn for b in found])
    if (energy_kn >= DROPPED_ENERGY).any():
        raise BandWindowError(
            "Off the grid, near dependence of the orbitals takes away a band of the window. Lower excitons.conduction."
        )
    return Bands(k_kd, energy_kn, c_kMn, energies.components)


def _partners(outwards_kn: np.ndarray) -> np.ndarray:
    """Return as [k, n] whether each band after the first is degenerate with it, up to the last that is so at any k."""
    touching_kn = np.logical_and.accumulate(abs(np.diff(outwards_kn, axis=1)) < _DEGENERATE, axis=1)
    return touching_kn[:, touching_kn.any(axis=0)]
