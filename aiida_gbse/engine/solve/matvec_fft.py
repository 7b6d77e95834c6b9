"""A screened term applied without storing it: a convolution over k, by FFT (Henneke et al., arXiv:1907.02827).

In the names of `Factors`, the product of the term with amplitudes u is

    y[k, a, b] = Σ_ij row[k, a, i]* row[k, b, j]* Σ_q w[q, i, j] Z[k + q, i, j],
    Z[κ, i, j] = Σ_AB column[κ, A, i] column[κ, B, j] u[κ, A, B].

The sum over q is a product in the cells R of the grid's supercell:

    Σ_q w(q) Z(k + q) = (1/N) Σ_R e^{ik·R} w(R) Z(R),    w(R) = Σ_q e^{iq·R} w(q),    Z(R) = Σ_κ e^{−iκ·R} Z(κ).

w(R) is real, since w(−q) = w(q)*. Each pair of ISDF points thus costs N log N operations in place of N².
"""

import numpy as np
from scipy import fft

from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.engine.kernel.real_basis import to_real_basis
from aiida_gbse.runtime.parallel import ParallelContext, chunked

# Numbers transformed at a time: few enough to stay in the cache.
_CACHED = 100_000


class ConvolvedTerm:
    """D or C as an operator, in hartree. Ranks divide the ISDF points i, and with them the array w[i, j, R]."""

    def __init__(self, term: FactoredTerm, parallel: ParallelContext) -> None:
        self._term, self._parallel = term, parallel
        grid, (_, v, c) = term.grid, term.shape
        # The inner loop costs one pass for each band, so it gets the side with fewer.
        self._factors = f = term.factors(valence_first=c < v)
        mine = np.array(parallel.local_items(range(f.w_qij.shape[1])), int)
        # From here on, the states' i and j run over each component of each point.
        own_i = np.add.outer(f.w_qij.shape[1] * np.arange(term.components), mine).ravel()
        self._column_iAk = np.ascontiguousarray(f.column_kAi.transpose(2, 1, 0)[own_i])
        self._row_iak = np.ascontiguousarray(f.row_kai.transpose(2, 1, 0)[own_i].conj())
        self._column_Bjk = np.ascontiguousarray(f.column_kBj.transpose(1, 2, 0))
        self._row_bjk = np.ascontiguousarray(f.row_kbj.transpose(1, 2, 0).conj())
        self._axes = tuple(range(1, 1 + len(grid.shape)))
        self._w_ijR = np.empty((len(mine), f.w_qij.shape[2], *grid.shape), np.float32)

        def transform(i: int) -> None:
            w_jq = grid.unfold(f.w_qij[:, mine[i]]).T.reshape(-1, *grid.shape)
            self._w_ijR[i] = fft.ifftn(w_jq, axes=self._axes, norm="forward").real

        parallel.map(transform, range(len(mine)))

    def apply(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the term times the vectors u[t, n], on every rank. Two real vectors go as one complex one."""
        grid, shape = self._term.grid, self._term.shape
        if not self._term.is_real:
            return np.column_stack([self._product(a_t.reshape(shape)).ravel() for a_t in u_tn.T])
        result_tn = np.empty(u_tn.shape)
        for n in range(0, u_tn.shape[1], 2):
            paired = n + 1 < u_tn.shape[1]
            a_kvc = self._term.amplitudes(u_tn[:, [n]] + (1j * u_tn[:, [n + 1]] if paired else 0))[..., 0]
            both_t = to_real_basis(grid, self._product(a_kvc), self._term.components > 1).ravel()
            result_tn[:, n : n + 2] = np.column_stack([both_t.real, both_t.imag])[:, : 1 + paired]
        return result_tn

    def _product(self, a_kvc: np.ndarray) -> np.ndarray:
        """Return the term times complex amplitudes [k, v, c], with any k = k′ blocks."""
        f, onsite_kvcvc = self._factors, self._term.onsite_kvcvc
        a_ABk = np.ascontiguousarray(np.moveaxis(a_kvc[f.kappa_k].transpose(f.column_order), 0, 2), np.complex64)
        y_kvc = np.moveaxis(self._convolve(a_ABk), 2, 0).transpose(f.row_order)
        return y_kvc if onsite_kvcvc is None else y_kvc + np.einsum("kvcwd,kwd->kvc", onsite_kvcvc, a_kvc)

    def _convolve(self, a_ABk: np.ndarray) -> np.ndarray:
        """Return y[a, b, k] for the amplitudes [A, B, κ]."""
        column_Bjk, grid = self._column_Bjk, self._term.grid
        (rows, points), parts = self._w_ijR.shape[:2], chunked(range(self._w_ijR.shape[1]), _CACHED / len(grid))
        chunks = [
            (slice(first + r[0], first + r[-1] + 1), slice(r[0], r[-1] + 1))
            for first in range(0, column_Bjk.shape[1], points)
            for r in parts
        ]
        shape = self._row_iak.shape[1], len(self._row_bjk), len(grid)

        def partial(some_i: range) -> np.ndarray:
            y_abk = np.zeros(shape, complex)
            for i in some_i:
                source_Bk = (self._column_iAk[i][:, None] * a_ABk).sum(axis=0)
                field_bk = np.zeros(shape[1:], np.complex64)
                for j, point_j in chunks:
                    z_jk = column_Bjk[0, j] * source_Bk[0]
                    for B in range(1, len(source_Bk)):
                        z_jk += column_Bjk[B, j] * source_Bk[B]
                    z_jR = fft.fftn(z_jk.reshape(-1, *grid.shape), axes=self._axes, overwrite_x=True)
                    z_jR *= self._w_ijR[i % rows, point_j]
                    z_jk = fft.ifftn(z_jR, axes=self._axes, overwrite_x=True).reshape(-1, len(grid))
                    field_bk += (self._row_bjk[:, j] * z_jk).sum(axis=1)
                y_abk += self._row_iak[i][:, None] * field_bk
            return y_abk

        tasks = chunked(range(len(self._row_iak)), len(self._row_iak), self._parallel.threads)
        return self._parallel.sum(sum(self._parallel.map(partial, tasks), np.zeros(shape, complex)))
