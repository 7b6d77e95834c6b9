"""The sum over transitions between the points, at a cost that is linear in the bands and in the k points.

In imaginary time the energy denominator separates, 1/Δ = ∫ e^{−τΔ} dτ ≈ Σ_t w_t e^{−τ_t Δ} (Rojas, Godby and Needs,
Phys. Rev. Lett. 74, 1827 (1995); on ISDF points, Yeh and Morales, arXiv:2401.12308). With the Green's functions
G(k)_μν = Σ_n ψ_nk(r_μ) ψ*_nk(r_ν) e^{−τ|ε_nk − ε_F|} of the filled and of the empty states,

    Σ_kvc x_μ x*_ν / Δ = Σ_t w_t Σ_k G*_v(k)_μν G_c(k + q)_μν

The sum over k is a correlation, so FFTs give it for all q of a class. Only one row μ of each orbit is computed.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.engine.integrals.points.fit import PointIntegrals
from aiida_gbse.isdf.symmetric_points import SymmetricPoints, representatives
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked

# The quadrature's error at the smallest Δ, relative. It may grow as √Δ, since high transitions screen little.
_ERROR = 5e-5
_NUMBERS_AT_A_TIME = 2**21
# For the choice of method: the usual number of times, and the operations that an element's FFTs are worth at each.
TIMES, FFT_OPERATIONS = 8, 1500


@cache
def quadrature(octaves: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the times [t] and weights [t] with 1/x ≈ Σ_t w_t e^{−τ_t x}, for x from 1 to 2 to the power `octaves`."""
    x_n = np.geomspace(1, 2**octaves, 200)

    def fitted(log_t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design_nt = np.exp(-np.outer(x_n, np.exp(log_t))) * x_n[:, None] ** 0.5
        weight_t = np.linalg.lstsq(design_nt, x_n**-0.5, rcond=None)[0]
        return weight_t, design_nt @ weight_t - x_n**-0.5

    for count in range(3, 40):
        start_t = np.linspace(np.log(0.7 / x_n[-1]), np.log(5), count)
        log_t = least_squares(lambda one_t: fitted(one_t)[1] / _ERROR, start_t, max_nfev=60).x
        weight_t, error_n = fitted(log_t)
        if abs(error_n).max() < _ERROR and weight_t.min() > 0:
            return np.exp(log_t), weight_t
    raise AssertionError(f"No quadrature spans {octaves} octaves.")


def _keeping_class(points: SymmetricPoints, grid: KGrid, shift_d: np.ndarray) -> SymmetricPoints:
    """Return the points with the operations that map the shifted grid onto itself, with or without time reversal."""
    kept_g = np.zeros(len(points.operations), bool)
    for g, _, image_d in points.images_of(shift_d):
        kept_g[g] |= _is_on(grid, image_d - shift_d)
    return points.subgroup(kept_g.tolist())


def _is_on(grid: KGrid, k_d: np.ndarray) -> bool:
    return bool(abs(k_d * grid.shape - np.rint(k_d * grid.shape)).max() < 1e-6)


def count_rows(points: SymmetricPoints, grid: KGrid, shift_d: np.ndarray) -> int:
    """Return how many rows of χ a class needs."""
    return len(representatives(list(_keeping_class(points, grid, shift_d).image_gu)))


def pays(integrals: PointIntegrals, rows: int, grid: KGrid, summed_k: int) -> bool:
    """Return whether a class costs less in imaginary time than `summed_k` k points do, transition by transition."""
    orbitals, occupied = integrals.mean_field.basis.size, integrals.mean_field.occupied
    return len(grid) * TIMES * rows * (8 * orbitals + FFT_OPERATIONS) < summed_k * occupied * (orbitals - occupied) * (
        3 * integrals.size + 400
    )


@dataclass(frozen=True, eq=False)
class TransitionSums:
    """Σ_kvc x x† / Δ at the q = `shift_d` + the points of `grid`, as its rows [q, `row_u`, ν]."""

    points: SymmetricPoints
    grid: KGrid
    shift_d: np.ndarray
    row_u: np.ndarray
    rows_quu: np.ndarray

    @classmethod
    def compute(
        cls,
        points: SymmetricPoints,
        grid: KGrid,
        shift_d: np.ndarray,
        psi_skun: tuple[np.ndarray, np.ndarray],
        energy_skn: tuple[np.ndarray, np.ndarray],
        scissor: float,
        parallel: ParallelContext,
    ) -> Self:
        """Return the sums on every rank, given the filled states on the grid and the empty ones on the shifted grid."""
        points = _keeping_class(points, grid, shift_d)
        row_u, axes = representatives(list(points.image_gu)), tuple(range(len(grid.shape)))
        top, empty_kc = energy_skn[0].max(), with_scissor(energy_skn[1], scissor)
        gap = empty_kc.min() - top
        away_skn = (top - energy_skn[0]) / gap, (empty_kc - top) / gap
        widest = away_skn[0].max() + away_skn[1][energy_skn[1] < DROPPED_ENERGY].max()
        time_t, weight_t = quadrature(max(2, int(np.ceil(np.log2(widest)))))

        def green(side: int, some_u: np.ndarray, time: float, factor: float) -> np.ndarray:
            decay_kn = np.exp(-time * (away_skn[side] - away_skn[side].min()))
            used = np.flatnonzero(decay_kn.max(axis=0) > _ERROR / 30)
            n = slice(used[0], used[-1] + 1)
            decay_kn = np.where(decay_kn > 1e-12, factor * decay_kn, 0).astype(np.float32)
            psi_kun = psi_skun[side][:, :, n]
            g_kuu = (psi_kun[:, some_u].conj() * decay_kn[:, None, n]) @ psi_kun.swapaxes(1, 2)
            np.conjugate(g_kuu, out=g_kuu)
            return fft.fftn(g_kuu.reshape(*grid.shape, len(some_u), -1), axes=axes, overwrite_x=True)

        def rows(some_u: np.ndarray) -> np.ndarray:
            total_Ruu = np.zeros((*grid.shape, len(some_u), len(points)), np.complex64)
            for time, weight in zip(time_t, weight_t, strict=True):
                filled_Ruu = green(0, some_u, time, weight * np.exp(-time) / gap)
                np.conjugate(filled_Ruu, out=filled_Ruu)
                filled_Ruu *= green(1, some_u, time, 1)
                total_Ruu += filled_Ruu
            return fft.ifftn(total_Ruu, axes=axes, overwrite_x=True).reshape(len(grid), len(some_u), -1)

        chunks = chunked(row_u, max(16, _NUMBERS_AT_A_TIME / (len(grid) * len(points))), parallel.workers)
        rows_quu = np.empty((len(grid), len(row_u), len(points)), np.complex64)
        for batch in chunked(chunks, parallel.workers):
            for some_u, found_quu in zip(batch, parallel.map_everywhere(rows, batch), strict=True):
                rows_quu[:, np.searchsorted(row_u, some_u)] = found_quu
        return cls(points, grid, shift_d, row_u, rows_quu)

    def at(self, q_d: np.ndarray) -> np.ndarray:
        """Return the whole matrix [μ, ν] at a fractional q of the class."""
        sum_uu = np.empty((len(self.points),) * 2, complex)
        for g, operation in enumerate(self.points.operations):
            source_d = q_d @ np.linalg.inv(operation.on_k_dd)
            reverses = not _is_on(self.grid, source_d - self.shift_d)
            steps_d = np.rint(((-source_d if reverses else source_d) - self.shift_d) * self.grid.shape).astype(int)
            self.points.action(g, reverses, q_d).place(self.rows_quu[self.grid.index(steps_d)], self.row_u, sum_uu)
        return sum_uu
