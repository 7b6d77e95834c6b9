"""The band survey: how the lowest excitons move, on a small k grid, as the band window widens to every band.

Widening the window of a real run cannot tell: the first steps are small and the later ones larger, and the cost of the
compression rises steeply with the bands. So the windows that fit are diagonalised, and the transitions t beyond the
widest are added by second-order perturbation theory in the kernel K:

    δE_n = −Σ_t |⟨n|K|t⟩|² / (Δ_t − b − E_n).

The lowest state's binding energy b stands for the attraction among the outer transitions. The error of δE_n is taken as
what b changes in it, plus a quarter of its size. This scheme is the project's own.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.linalg

from aiida_gbse.bands.bloch import DROPPED_ENERGY, Bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.bands.spin import exchange_weights
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.engine.integrals.interface import Integrals
from aiida_gbse.engine.kernel.band_window import Window, solved_points, unfolded
from aiida_gbse.engine.screening.file import Screening
from aiida_gbse.engine.survey.dense_kernel import DenseKernel
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import KernelInput, SurveyInput
from aiida_gbse.units import HARTREE_EV

# The most transitions to diagonalise, and the most elements to keep.
_MOST_ROWS = 1500
_MOST_ELEMENTS = 4e7
# Hartree. Core bands this far below the gap are left out.
_DEEPEST = 4.0
# A state as high as the bands left out is no case for second order: keep its shift finite.
_LEAST_DENOMINATOR = 0.01


@dataclass(frozen=True, eq=False)
class SurveyResult:
    """The numbers of valence and conduction bands in each window and in all, and each spin channel's energies.

    Those are [row, state] in eV, with a row for each window, one for all bands, and one for the error of that.
    """

    windows: list[tuple[int, int]]
    all_bands: tuple[int, int]
    levels_ev: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Sector:
    """The bands of one of the kernel's sectors: all their energies, each side outwards from the gap, and Δ[k, v, c]."""

    energy_kn: np.ndarray
    occupied: int
    sides: tuple[Bands, Bands]
    energy_kvc: np.ndarray

    def rows(self, window: tuple[int, int]) -> tuple[int, int]:
        """Return this sector's valence and conduction bands in a window that counts those of each spin."""
        step, (_, v, c) = self.sides[0].components, self.energy_kvc.shape
        return min(step * window[0], v), min(step * window[1], c)


class SurveyStage:
    """Surveys the band windows, on the grid of `screening`."""

    def __init__(self, settings: SurveyInput, integrals: Integrals, screening: Screening) -> None:
        self._settings, self._integrals, self._screening = settings, integrals, screening
        self._energies = band_energies(
            integrals.mean_field, axis=settings.spin_orbit.axis if settings.spin_orbit else None
        )

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> SurveyResult:
        """Return the lowest energies in each window, and with all bands. It keeps no checkpoints."""
        sectors = [self._sector(bands, parallel) for bands in self._energies.spins if bands.occupied]
        v, c = (-(-max(s.energy_kvc.shape[n] for s in sectors) // self._energies.components) for n in (1, 2))
        windows = self._nested_windows(sectors, v)
        kernels = [
            DenseKernel.compute(self._integrals, self._screening, sector.sides, sector.rows(windows[-1]), parallel)
            for sector in sectors
        ]
        weights = dict([*exchange_weights(self._energies.occupation).items()][: 1 + self._settings.triplets])
        levels = parallel.map_everywhere(partial(self._levels, sectors, kernels, windows), list(weights.values()))
        return SurveyResult(windows, (v, c), dict(zip(weights, levels, strict=True)))

    def _sector(self, energies: BandEnergies, parallel: ParallelContext) -> _Sector:
        grid, top = self._screening.stars.grid, energies.occupied - 1
        # Every rank must have the same phases.
        solved = parallel.on_root(lambda: energies.states(grid.k_kd[solved_points(energies, grid)])[1])
        bands = unfolded(energies, grid, solved.energy_kn, solved.c_kMn)
        depth_v = (bands.energy_kn[:, top, None] - bands.energy_kn[:, top::-1]).min(axis=0)
        count = max(energies.components * self._settings.valence, (depth_v < _DEEPEST).sum())
        valence, conduction = (
            bands.window(slice(top, None, -1)).window(slice(count)),
            bands.window(slice(top + 1, None)),
        )
        energy_kvc = transition_energies(valence.energy_kn, conduction.energy_kn, self._screening.scissor)
        return _Sector(bands.energy_kn, energies.occupied, (valence, conduction), energy_kvc)

    def _nested_windows(self, sectors: list[_Sector], valence: int) -> list[tuple[int, int]]:
        """Return the numbers of valence and conduction bands, from the given window outwards in energy.

        Each window has at least half as many transitions again as the last, and no more than `valence` filled bands.
        """
        step, elements = self._energies.components, sum(sector.energy_kvc.size for sector in sectors)
        points = len(self._screening.stars.grid)
        most = min(_MOST_ROWS / len(sectors), _MOST_ELEMENTS / elements) / (points * step**2)
        windows = [(self._settings.valence, self._settings.conduction)]
        for width_ev in np.geomspace(1, DROPPED_ENERGY**0.5, 60):
            chosen = [Window.choose(KernelInput(window=width_ev), s.energy_kn, s.occupied, step=step) for s in sectors]
            (v, c), asked = windows[-1], -(-np.max([(w.valence, w.conduction) for w in chosen], axis=0) // step)
            wider = (max(v, min(int(asked[0]), valence)), max(c, int(asked[1])))
            if 1.5 * v * c <= wider[0] * wider[1] <= most:
                windows.append(wider)
        return windows

    def _levels(
        self, sectors: list[_Sector], kernels: list[DenseKernel], windows: list[tuple[int, int]], exchange: float
    ) -> np.ndarray:
        """Return one channel's rows of `SurveyResult.levels_ev`. `exchange` is its multiple of X."""
        states, found = self._settings.states, []
        for window in windows:
            rows = [sector.rows(window) for sector in sectors]
            inside = [sector.energy_kvc[:, :v, :c].ravel() for sector, (v, c) in zip(sectors, rows, strict=True)]
            density_tP = np.concatenate([*map(DenseKernel.densities, kernels, rows)])
            potential_tP, states = exchange * density_tP.conj() @ kernels[0].coulomb_PQ, min(states, len(density_tP))
            matrix_tt = potential_tP @ density_tP.T - scipy.linalg.block_diag(*map(DenseKernel.direct, kernels, rows))
            matrix_tt += np.diag(np.concatenate(inside))
            energy_n, states_tn = scipy.linalg.eigh(matrix_tt, subset_by_index=(0, states - 1))
            found.append(energy_n)
        weights, parts = [], np.split(states_tn, np.cumsum([*map(len, inside)])[:-1])
        for kernel, own_tn, (v, c) in zip(kernels, parts, rows, strict=True):
            weight_nkvc = abs(kernel.couplings(own_tn, states_tn.conj().T @ potential_tP)) ** 2
            weight_nkvc[:, :, :v, :c] = 0
            weights.append(weight_nkvc.reshape(states, -1))
        above_nt = np.concatenate([sector.energy_kvc.ravel() for sector in sectors]) - energy_n[:, None]
        plain_n, lowering_n = (
            (np.hstack(weights) / np.maximum(above_nt - binding, _LEAST_DENOMINATOR)).sum(axis=1)
            for binding in (0, max(0, above_nt[0].min()))
        )
        return HARTREE_EV * np.array([*found, energy_n - lowering_n, lowering_n - plain_n + lowering_n / 4])

    def write(self, result: SurveyResult, file: h5py.File, header: hdf5.Header, checkpoints: Checkpoints) -> None:
        """Put the energies into the header's summary. The file has no arrays."""

        def energies(row: int) -> dict[str, Any]:
            found = {f"{name}_ev": rows[row].tolist() for name, rows in result.levels_ev.items()}
            return {"triplet_ev": [], "singlet_ev": []} | found

        windows = [{"valence": v, "conduction": c, **energies(row)} for row, (v, c) in enumerate(result.windows)]
        valence, conduction = result.all_bands
        all_bands = {"valence": valence, "conduction": conduction, **energies(-2)}
        header.summary.update(windows=windows, all_bands=all_bands, second_order_error=energies(-1))
