"""A screened term as a stored matrix in single precision.

The matrix is Hermitian, so each block of rows is kept only from the diagonal on.
"""

import numpy as np

from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.engine.solve.term_rows import TermRows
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
    """The matrix of D or C, in hartree. Workers divide the rows, at zero momentum by pairs ±k.

    With `only_k`, which ascend and have one of each such pair, all but their rows and their columns is zero.
    """

    def __init__(self, term: FactoredTerm, parallel: ParallelContext, only_k: np.ndarray | None = None) -> None:
        self._term, self._parallel, self._rows = term, parallel, TermRows(term)
        count, v, c = term.shape
        self._per_k = v * c
        rows_k = only_k if only_k is not None else term.grid.half if term.is_real else np.arange(count)
        self._chunks = chunked(rows_k, rows_at_a_time(count * v * c, v * c), 2 * parallel.workers)
        # The k in the order of the blocks, and where each block starts among the transitions in that order.
        own = [self._rows.with_opposites(k) for k in self._chunks]
        self._order_k = np.concatenate([*own, np.setdiff1d(np.arange(count), np.concatenate(own))])
        self._start_n, self._order_t = np.cumsum([0, *map(len, own)]), self._rows.transitions(self._order_k)
        self._progress = Progress("solve, blocks of the matrix", len(own))
        self._blocks = parallel.map(
            lambda pair: {n: self._build(n) for n in pair}, parallel.local_items(long_with_short(len(own)))
        )

    def _build(self, number: int) -> np.ndarray:
        """Return a block's rows [t, t′], from its diagonal on and in the order of the blocks."""
        block_tt = self._rows.block(self._chunks[number], self._order_k[self._start_n[number] :])
        self._progress.advance(self._parallel.size)
        return block_tt

    def apply(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the term times the vectors u[t, n], on every rank."""
        single, double = (np.float32, float) if self._term.is_real else (np.complex64, complex)
        single_nt = np.ascontiguousarray(u_tn[self._order_t].T, single)

        def multiply(pairs: list[dict[int, np.ndarray]]) -> np.ndarray:
            y_nt = np.zeros(single_nt.shape, double)
            for number, rows in (block for pair in pairs for block in pair.items()):
                start, stop = self._start_n[number : number + 2] * self._per_k
                own_nt, beyond_nt = both_ways(rows, single_nt[:, start:])
                y_nt[:, start:stop] += own_nt
                y_nt[:, stop:] += beyond_nt
            return y_nt

        shares = chunked(self._blocks, len(self._blocks), self._parallel.threads)
        result_tn = np.empty(u_tn.shape, double)
        result_tn[self._order_t] = sum(self._parallel.map(multiply, shares), np.zeros(single_nt.shape, double)).T
        return self._parallel.sum(result_tn)


def long_with_short(blocks: int) -> list[list[int]]:
    """Return the numbers of the blocks of a triangle in pairs, each of which is as much work."""
    return [sorted({n, blocks - 1 - n}) for n in range((blocks + 1) // 2)]


def both_ways(rows: np.ndarray, u_nt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
