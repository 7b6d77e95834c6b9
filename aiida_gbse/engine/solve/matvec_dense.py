"""A screened term as a stored matrix in single precision.

Its elements are summed from the `Factors`, one q = κ − k at a time. At zero momentum it is stored in the basis of
`real_basis`. Putting A(u) into D A, and taking the real plus the imaginary part, gives the real matrix

    [k, k′] = Re D[k, k′] + Im D[k, −k′]    and    [−k, k′] = Re D[k, −k′] − Im D[k, k′],

so the complex rows of half of the grid give all rows. The matrix is Hermitian, so each block of rows is kept only from
the diagonal on.
"""

import numpy as np

from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.engine.kernel.real_basis import between_partners
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import Progress

_FEW_VECTORS = 4
_CACHED_ROWS = 24
# A matrix that is large enough has at least so many blocks, as those on the diagonal are kept whole.
LEAST_BLOCKS = 12


def rows_at_a_time(transitions: int, per_k: int) -> int:
    """Return how many k points' rows a thread builds together: enough for fast matrix products, in about 200 MB."""
    return int(np.clip(min(2e8 / (8 * transitions * per_k), transitions / (2 * LEAST_BLOCKS * per_k)), 16, 384))


class StoredTerm:
    """The matrix of D or C, in hartree. Workers divide the rows, at zero momentum by pairs ±k."""

    def __init__(self, term: FactoredTerm, parallel: ParallelContext) -> None:
        self._term, self._parallel = term, parallel
        count, v, c = term.shape
        self._per_k = v * c
        # The matrix product costs one row for each pair of bands, so it gets the side with fewer.
        self._factors = term.factors(valence_first=v < c)
        rows_k = term.grid.half if term.is_real else np.arange(count)
        self._chunks = chunked(rows_k, rows_at_a_time(count * v * c, v * c), 2 * parallel.workers)
        # The k in the order of the blocks, and where each block starts among the transitions in that order.
        own = [np.union1d(k, term.grid.minus_k[k]) if term.is_real else k for k in self._chunks]
        self._order_k, self._start_n = np.concatenate(own), np.cumsum([0, *map(len, own)])
        self._order_t = np.add.outer(self._order_k * self._per_k, np.arange(self._per_k)).ravel()
        self._progress = Progress("solve, blocks of the matrix", len(own))
        # A long block goes with a short one, so that every worker has as much to do.
        pairs = [sorted({n, len(own) - 1 - n}) for n in range((len(own) + 1) // 2)]
        self._blocks = parallel.map(lambda pair: {n: self._build(n) for n in pair}, parallel.local_items(pairs))

    def _complex_rows(self, rows_k: np.ndarray, place_k: np.ndarray) -> np.ndarray:
        """Return D[k, v, c, place of k′, v′, c′] for some k. A k′ whose place is negative is left out."""
        grid, f = self._term.grid, self._factors
        first_kai, second_kbj, components = f.row_kai[rows_k].conj(), f.row_kbj[rows_k].conj(), self._term.components
        a, A, b, B = (states.shape[1] for states in (f.row_kai, f.column_kAi, f.row_kbj, f.column_kBj))
        d_kKrB = np.empty((len(rows_k), place_k.max() + 1, a * A, b * B), np.complex64)
        kappa_qk = grid.plus(rows_k, np.arange(len(grid))[:, None])
        place_qk = place_k[f.kappa_k[kappa_qk]]
        for q in np.flatnonzero(place_qk.max(axis=1) >= 0):
            w_ij = f.w_qij[grid.slot_k[q]] if q <= grid.minus_k[q] else f.w_qij[grid.slot_k[q]].conj()
            wanted = np.flatnonzero(place_qk[q] >= 0)
            some, count = slice(None) if len(wanted) == len(rows_k) else wanted, len(wanted)
            x_kri = _pairs(first_kai[some], f.column_kAi[kappa_qk[q, some]], components)
            y_krj = _pairs(second_kbj[some], f.column_kBj[kappa_qk[q, some]], components)
            field_krj = (x_kri.reshape(count * a * A, -1) @ w_ij).reshape(count, a * A, -1)
            d_kKrB[wanted, place_qk[q, some]] = field_krj @ y_krj.swapaxes(1, 2)
        axes = *np.take((0, 2, 4), f.row_order), *np.take((1, 3, 5), f.column_order)
        d_kvcKvc = d_kKrB.reshape(len(rows_k), -1, a, A, b, B).transpose(axes)
        if self._term.onsite_kvcvc is not None:
            d_kvcKvc[np.arange(len(rows_k)), :, :, place_k[rows_k]] += self._term.onsite_kvcvc[rows_k]
        return d_kvcKvc

    def _build(self, number: int) -> np.ndarray:
        """Return a block's rows [t, t′], from its diagonal on and in the order of the blocks."""
        rows_k, minus_k, is_real = self._chunks[number], self._term.grid.minus_k, self._term.is_real
        start, stop = self._start_n[number : number + 2]
        place_k, later_k = np.argsort(self._order_k) - start, self._order_k[start:]
        _, v, c = self._term.shape
        paired_K = np.flatnonzero((minus_k[later_k] == later_k) & (self._term.components > 1))
        block_kvcKvc = np.empty((stop - start, v, c, len(later_k), v, c), np.float32 if is_real else np.complex64)
        for k, d_vcKvc in zip(rows_k, self._complex_rows(rows_k, place_k), strict=True):
            if is_real:
                mirrored = d_vcKvc[:, :, place_k[minus_k[later_k]]]
                for K in paired_K:
                    mirrored[:, :, K] = between_partners(mirrored[:, :, K].transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
                block_kvcKvc[place_k[minus_k[k]]] = mirrored.real - d_vcKvc.imag
                d_vcKvc = d_vcKvc.real + mirrored.imag
            block_kvcKvc[place_k[k]] = d_vcKvc
        self._progress.advance(self._parallel.size)
        return block_kvcKvc.reshape((stop - start) * self._per_k, -1)

    def apply(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the term times the vectors u[t, n], on every rank."""
        single, double = (np.float32, float) if self._term.is_real else (np.complex64, complex)
        single_nt = np.ascontiguousarray(u_tn[self._order_t].T, single)

        def multiply(pairs: list[dict[int, np.ndarray]]) -> np.ndarray:
            y_nt = np.zeros(single_nt.shape, double)
            for number, rows in (block for pair in pairs for block in pair.items()):
                start, stop = self._start_n[number : number + 2] * self._per_k
                own_nt, beyond_nt = _both_ways(rows, single_nt[:, start:])
                y_nt[:, start:stop] += own_nt
                y_nt[:, stop:] += beyond_nt
            return y_nt

        shares = chunked(self._blocks, len(self._blocks), self._parallel.threads)
        result_tn = np.empty(u_tn.shape, double)
        result_tn[self._order_t] = sum(self._parallel.map(multiply, shares), np.zeros(single_nt.shape, double)).T
        return self._parallel.sum(result_tn)


def _pairs(left_kai: np.ndarray, right_kAi: np.ndarray, components: int) -> np.ndarray:
    """Return the products [k, (a, A), i] of two sets of states at the points, summed over their components."""
    points = left_kai.shape[2] // components
    x_kaAi = left_kai[:, :, None, :points] * right_kAi[:, None, :, :points]
    if components > 1:
        x_kaAi += left_kai[:, :, None, points:] * right_kAi[:, None, :, points:]
    return x_kaAi.reshape(len(x_kaAi), -1, points)


def _both_ways(rows: np.ndarray, u_nt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's rows times the vectors, and what its mirror image below the diagonal adds."""
    own = len(rows)
    first_nt = u_nt[:, :own].conj()
    if len(u_nt) > _FEW_VECTORS:
        return u_nt @ rows.T, (first_nt @ rows[:, own:]).conj()
    # A matrix product would first copy the rows, which for so few vectors takes longer than the product.
    own_nt, beyond_nt = np.empty_like(first_nt), np.zeros_like(u_nt[:, own:])
    for first in range(0, own, _CACHED_ROWS):
        some = slice(first, first + _CACHED_ROWS)
        for n, vector_t in enumerate(u_nt):
            own_nt[n, some] = rows[some] @ vector_t
            beyond_nt[n] += first_nt[n, some] @ rows[some, own:]
    return own_nt, beyond_nt.conj()
