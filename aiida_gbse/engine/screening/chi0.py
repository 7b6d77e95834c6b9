"""The static independent-particle polarizability χ₀, for a batch of q points at once.

    χ(q) = −(4/N) Σ_kvc p p† / (E_c,k+q − E_vk)

The sum is over the N points of the screening grid and all bands (García-Blázquez and Palacios, arXiv:2410.19945, Sec.
III A and Appendix A). E includes the scissor. The 4 is 2 for the antiresonant term times 2 for spin, which the paper's
formula leaves out. Each spin of a magnet has its own sum, with half that factor.

p holds the projections of the pair density ψ*_vk ψ_c,k+q (see `density_fit`): its L_P, then its Fourier components at
the fit's constraint vectors, and at q = 0 also the three position matrix elements ⟨vk|r|ck⟩. The fit is linear in p, so
it is applied once to the sum, by `dyson.fitted_chi`, and not to each transition.

The sum is a rank update. Write p / √(E_c − E_v) = a + ib, with a column for each transition. Then

    (a + ib)(a + ib)† = aaᵀ + bbᵀ + i (baᵀ − abᵀ) = S − K − Kᵀ + i (K − Kᵀ),    S = (a + b)(a + b)ᵀ,  K = baᵀ.

One symmetric and one general real product thus do it, for three quarters of the work of a Hermitian update.
"""

import time
from collections.abc import Iterator
from math import ceil

import numpy as np

from aiida_gbse.bands.bloch import Bands, solve_bands
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.engine.integrals.file import GaussianIntegrals
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import Progress

# At zero frequency the antiresonant term equals the resonant one, by time reversal. That holds within each spin.
TERMS = 2
# Transitions gathered before each rank update: enough for a fast matrix product.
_GATHERED = 700
# The array of sums over cells, for as many q as fit in it.
SUMMED_BYTES = 5e7
_SLICES, _FEWEST_SLICES = 8, 4
# k points for each worker in a slice: the fewest, and how many make the slice's fixed cost small.
_FEWEST_POINTS, _ENOUGH_POINTS = 3, 8
_SAVE_EVERY_S = 4


def polarizability(
    integrals: GaussianIntegrals,
    grid: KGrid,
    scissor: float,
    q_qd: np.ndarray,
    waves: list[np.ndarray],
    parallel: ParallelContext,
    checkpoints: Checkpoints,
) -> list[np.ndarray]:
    """Return χ for each fractional q, on every rank, as a Hermitian matrix between projections, in atomic units.

    `waves[q]` are the constraint vectors [G, x] at that q, and `scissor` is in hartree. The grid is summed slice by
    slice, and the sum so far is kept in `checkpoints`.
    """
    transitions = _TransitionSum(integrals, grid, scissor, q_qd, waves, parallel)
    names = [q_d.tobytes().hex() for q_d in q_qd]
    chis, start = _sum_so_far(names, transitions.rows_q, parallel, checkpoints)
    progress = Progress(f"screening, pairs ±k for {len(q_qd)} q", len(grid.half), start)
    step, saved_at = _slice_size(len(grid.half), parallel.workers), time.monotonic()
    for first in range(start, len(grid.half), step):
        half_k = grid.half[first : first + step]
        transitions.add(half_k, chis)
        progress.advance(len(half_k))
        if parallel.rank == 0 and time.monotonic() - saved_at > _SAVE_EVERY_S:
            checkpoints.save("sum", {"done": np.array(first + len(half_k)), **dict(zip(names, chis, strict=True))})
            saved_at = time.monotonic()
    return chis


def _sum_so_far(
    names: list[str], rows_q: list[int], parallel: ParallelContext, checkpoints: Checkpoints
) -> tuple[list[np.ndarray], int]:
    """Return each χ as it was last saved, or else zeros, and how many pairs ±k are in it."""
    saved = checkpoints.load("sum") if checkpoints.has_everywhere("sum", parallel) else {}
    if not saved.keys() >= set(names):
        return [np.zeros((rows, rows), complex) for rows in rows_q], 0
    # A displacement can be a point of the grid too, so a name can come twice.
    return [saved[name].copy() for name in names], int(saved["done"])


def _slice_size(points: int, workers: int) -> int:
    """Return the number of pairs ±k in a slice of the grid.

    Only whole slices are saved, so there are several. A small grid gets fewer, as each has a fixed cost. Every slice
    but the last gives each worker the same number of points.
    """
    share = points // workers
    each = share // _SLICES
    if each < _ENOUGH_POINTS:
        each = min(_ENOUGH_POINTS, share // _FEWEST_SLICES)
    return workers * max(each, _FEWEST_POINTS)


def gathered_points(pairs: int) -> int:
    """Return how many k points go into one rank update, when each has this many pairs of bands."""
    return ceil(_GATHERED / pairs)


class _TransitionSum:
    """Adds the transitions of some k points to χ(q), for each q of a batch. `rows_q` is the size of each matrix."""

    def __init__(
        self,
        integrals: GaussianIntegrals,
        grid: KGrid,
        scissor: float,
        q_qd: np.ndarray,
        waves: list[np.ndarray],
        parallel: ParallelContext,
    ) -> None:
        self._integrals, self._grid, self._scissor, self._q_qd, self._parallel = (
            integrals,
            grid,
            scissor,
            q_qd,
            parallel,
        )
        size, orbitals, matrix_elements = (
            integrals.auxiliary.size,
            integrals.mean_field.basis.size,
            integrals.matrix_elements,
        )
        self._occupied = occupied = integrals.mean_field.occupied
        self._pairs = occupied * (orbitals - occupied)
        self._q_groups = chunked(np.arange(len(q_qd)), SUMMED_BYTES / (16 * orbitals * size * occupied))
        self._summed_shape = (max(map(len, self._q_groups)), orbitals, size * occupied)
        self._plane_waves = parallel.fill_everywhere(
            matrix_elements.plane_waves,
            waves,
            [np.empty((len(waves_Gx), *matrix_elements.excess_RMN.shape), complex) for waves_Gx in waves],
        )
        self.rows_q = [size + len(w_Gx) + (0 if q_d.any() else 3) for q_d, w_Gx in zip(q_qd, waves, strict=True)]
        self._scratch_by_thread: dict[int, tuple[list[np.ndarray], np.ndarray]] = {}

    def add(self, half_k: np.ndarray, chis: list[np.ndarray]) -> None:
        """Add the terms of these pairs ±k, which the workers divide, to each χ."""
        parallel, factor = self._parallel, TERMS * self._integrals.mean_field.occupation / len(self._grid)
        shares = enumerate(parallel.local_items(chunked(half_k, len(half_k), parallel.workers)))
        by_thread = parallel.map(lambda task: self._products(*task), shares)
        for chi in chis:
            cross, square = parallel.sum(sum((totals.pop(0) for totals in by_thread), np.zeros((2, *chi.shape))))
            chi -= factor * (square - cross - cross.T + 1j * (cross - cross.T))

    def _scratch(self, thread: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the thread's work arrays, which it keeps because fresh pages cost more than the arithmetic."""
        if thread not in self._scratch_by_thread:
            buffers = [np.empty(2 * rows * gathered_points(self._pairs) * self._pairs) for rows in self.rows_q]
            self._scratch_by_thread[thread] = buffers, np.zeros(self._summed_shape, complex)
        return self._scratch_by_thread[thread]

    def _products(self, thread: int, half_k: np.ndarray) -> list[np.ndarray]:
        """Return, for each q, the sums K and S over these pairs ±k, as [2, P, Q]."""
        totals = [np.zeros((2, rows, rows)) for rows in self.rows_q]
        valence, first_steps = _valence_at_both(self._integrals, self._grid, half_k)
        for chunk in chunked(np.arange(len(valence.k_kd)), gathered_points(self._pairs)):
            weighted = self._weighted(thread, valence[chunk], first_steps)
            for total, (real_Pt, imaginary_Pt) in zip(totals, weighted, strict=True):
                total[0] += imaginary_Pt @ real_Pt.T
                real_Pt += imaginary_Pt
                total[1] += real_Pt @ real_Pt.T
        return totals

    def _weighted(self, thread: int, valence: Bands, first_steps: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield a and b as [2, P, t] for each q in turn, in the thread's own arrays."""
        integrals, q_qd, count, occupied = self._integrals, self._q_qd, len(valence.k_kd), self._occupied
        (buffers, summed_qMs), size = self._scratch(thread), integrals.auxiliary.size
        shifted_qd = (q_qd[:, None] + valence.k_kd).reshape(-1, q_qd.shape[1])
        conduction = solve_bands(integrals.mean_field, shifted_qd).window(slice(occupied, None))
        e_qkc = conduction.energy_kn.reshape(len(q_qd), count, -1)
        weight_qkvc = transition_energies(valence.energy_kn, e_qkc, self._scissor) ** -0.5
        p_q = [
            buffer[: 2 * rows * count * self._pairs].reshape(2, rows, count, occupied, -1)
            for buffer, rows in zip(buffers, self.rows_q, strict=True)
        ]
        for k in range(count):
            u_bPv = next(first_steps)
            for some in self._q_groups:
                right = conduction[some * count + k]
                integrals.three_centre.sum_over_cells(u_bPv, right.k_kd, summed_qMs[: len(some)])
                for q, summed_Ms, c_Mc in zip(some, summed_qMs, right.c_kMn, strict=False):
                    _weigh((summed_Ms.T @ c_Mc).reshape(size, occupied, -1), weight_qkvc[q, k], p_q[q][:, :size, k])
        for q, q_d in enumerate(q_qd):
            right = conduction[q * count : (q + 1) * count]
            extra_kGvc = exact_rows(
                integrals.matrix_elements, self._plane_waves[q], valence, right, with_position=not q_d.any()
            )
            _weigh(extra_kGvc.swapaxes(0, 1), weight_qkvc[q], p_q[q][:, size:])
            yield p_q[q].reshape(2, self.rows_q[q], -1)


def _valence_at_both(
    integrals: GaussianIntegrals, grid: KGrid, half_k: np.ndarray
) -> tuple[Bands, Iterator[np.ndarray]]:
    """Return the valence bands at each k and then at −k, and `ThreeCentre.first_step` of each.

    By time reversal, those at −k are the conjugates of those at k.
    """
    half = solve_bands(integrals.mean_field, grid.k_kd[half_k]).window(slice(integrals.mean_field.occupied))
    count_k = np.where(grid.minus_k[half_k] == half_k, 1, 2)
    both, opposite = half[np.repeat(np.arange(len(half_k)), count_k)], np.cumsum(count_k)[count_k == 2] - 1
    both.k_kd[opposite], both.c_kMn[opposite] = -both.k_kd[opposite], both.c_kMn[opposite].conj()

    def first_steps() -> Iterator[np.ndarray]:
        for count, u_bPv in zip(count_k, integrals.three_centre.first_step(half), strict=True):
            yield u_bPv
            if count == 2:
                yield np.conjugate(u_bPv, out=u_bPv)

    return both, first_steps()


def _weigh(values: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    np.multiply(values.real, weight, out=out[0])
    np.multiply(values.imag, weight, out=out[1])


def exact_rows(
    elements: MatrixElements, f_GRMN: np.ndarray, left: Bands, right: Bands, with_position: bool
) -> np.ndarray:
    """Return the projections that follow L_P, as [k, G, v, c]: Fourier components, then any position elements."""
    rho_kGvc = elements.between(f_GRMN, left, right)
    return np.concatenate([rho_kGvc, elements.position(left, right)], axis=1) if with_position else rho_kGvc


def bytes_per_q(auxiliary: int, orbitals: int, occupied: int, wave_blocks: int, threads: int) -> float:
    """Return what each q of a batch adds to a rank's memory.

    `wave_blocks` is the number of constraint vectors times that of cells: each has a matrix between orbitals.
    """
    pairs = occupied * (orbitals - occupied)
    gathered = pairs * gathered_points(pairs)
    return 16.0 * (threads * auxiliary * (auxiliary + gathered) + auxiliary**2 + wave_blocks * orbitals**2)


def batch_size(per_q: float, integrals_bytes: float, parallel: ParallelContext) -> int:
    """Return how many q points to sum together, given `bytes_per_q`.

    Each batch repeats the first contraction of the three-centre integrals. So the more of those there are, the more
    memory a batch is worth.
    """
    return int(max(1, min(0.3 * parallel.memory, max(1.5e9, integrals_bytes / 2)) / per_q))
