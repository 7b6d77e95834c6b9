"""The rows of a screened term's matrix, in single precision.

Its elements are summed from the `Factors`, one q = κ − k at a time. At zero momentum they are given in the basis of
`real_basis`. Putting A(u) into D A, and taking the real plus the imaginary part, gives the real matrix

    [k, k′] = Re D[k, k′] + Im D[k, −k′]    and    [−k, k′] = Re D[k, −k′] − Im D[k, k′],

so the complex rows at k give the real ones at ±k.
"""

import numpy as np

from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.engine.kernel.real_basis import between_partners


class TermRows:
    """Computes blocks of the matrix of D or C, in hartree."""

    def __init__(self, term: FactoredTerm) -> None:
        self._term, (_, v, c) = term, term.shape
        # The matrix product costs one row for each pair of bands, so it gets the side with fewer.
        self._factors = term.factors(valence_first=v < c)

    def with_opposites(self, some_k: np.ndarray) -> np.ndarray:
        """Return, ascending, the k whose rows come with those of `some_k`."""
        return np.union1d(some_k, self._term.grid.minus_k[some_k]) if self._term.is_real else some_k

    def transitions(self, some_k: np.ndarray) -> np.ndarray:
        """Return the numbers t of the transitions at these k."""
        _, v, c = self._term.shape
        return np.add.outer(some_k * v * c, np.arange(v * c)).ravel()

    def block(self, rows_k: np.ndarray, columns_k: np.ndarray) -> np.ndarray:
        """Return [t, t′], with t at `with_opposites(rows_k)` and t′ at `columns_k`, which must include those."""
        (count, v, c), minus_k, is_real = self._term.shape, self._term.grid.minus_k, self._term.is_real
        own_k, place_k = self.with_opposites(rows_k), np.full(count, -1)
        place_k[columns_k] = np.arange(len(columns_k))
        paired_K = np.flatnonzero((minus_k[columns_k] == columns_k) & (self._term.components > 1))
        block_kvcKvc = np.empty((len(own_k), v, c, len(columns_k), v, c), np.float32 if is_real else np.complex64)
        for k, d_vcKvc in zip(rows_k, self._complex_rows(rows_k, place_k), strict=True):
            if is_real:
                mirrored = d_vcKvc[:, :, place_k[minus_k[columns_k]]]
                for K in paired_K:
                    mirrored[:, :, K] = between_partners(mirrored[:, :, K].transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
                block_kvcKvc[np.searchsorted(own_k, minus_k[k])] = mirrored.real - d_vcKvc.imag
                d_vcKvc = d_vcKvc.real + mirrored.imag
            block_kvcKvc[np.searchsorted(own_k, k)] = d_vcKvc
        return block_kvcKvc.reshape(len(own_k) * v * c, -1)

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


def _pairs(left_kai: np.ndarray, right_kAi: np.ndarray, components: int) -> np.ndarray:
    """Return the products [k, (a, A), i] of two sets of states at the points, summed over their components."""
    points = left_kai.shape[2] // components
    x_kaAi = left_kai[:, :, None, :points] * right_kAi[:, None, :, :points]
    if components > 1:
        x_kaAi += left_kai[:, :, None, points:] * right_kAi[:, None, :, points:]
    return x_kaAi.reshape(len(x_kaAi), -1, points)
