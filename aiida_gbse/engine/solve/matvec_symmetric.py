"""A screened term at zero momentum, stored as one block for each irrep of the point group: see `adapted_basis`.

Only the rows at the irreducible k are computed. A star on which the window cuts a degenerate set has no such basis, so
its rows and columns are stored as they are.

The compressed term has the symmetry only to within its own error, and the blocks differ from it by as much.
"""

import numpy as np

from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.engine.solve.adapted_basis import AdaptedStar, WindowSymmetry
from aiida_gbse.engine.solve.matvec_dense import LEAST_BLOCKS, StoredTerm, both_ways, long_with_short
from aiida_gbse.engine.solve.term_rows import TermRows
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import Progress


class SymmetricTerm:
    """The matrix of D or C, in hartree. Workers divide the stars, whose rows are kept from the diagonal on."""

    def __init__(self, term: FactoredTerm, symmetry: WindowSymmetry, parallel: ParallelContext) -> None:
        self._parallel, self._rows, self._weights = parallel, TermRows(term), symmetry.weights
        self._partners = symmetry.partners
        cut = [symmetry.star(n) for n in np.flatnonzero(~symmetry.is_whole_n).tolist()]
        self._cut = StoredTerm(term, parallel, np.intersect1d(np.concatenate(cut), term.grid.half)) if cut else None
        self._stars = parallel.map(symmetry.adapted, np.flatnonzero(symmetry.is_whole_n).tolist())
        self._transitions = [self._rows.transitions(star.star_k) for star in self._stars]
        # Where each star starts in each irrep's block.
        self._start_ni = np.cumsum([[0] * len(self._partners), *(star.count_i for star in self._stars)], axis=0)
        most = max(1, len(self._stars) // LEAST_BLOCKS)
        self._chunks = chunked(range(len(self._stars)), most, 2 * parallel.workers)
        self._progress = Progress("solve, blocks of the matrix", len(self._chunks))
        self._blocks = parallel.map(
            lambda pair: {n: self._build(n) for n in pair}, parallel.local_items(long_with_short(len(self._chunks)))
        )

    def _by_irrep(self, star: AdaptedStar, array_ax: np.ndarray) -> list[np.ndarray]:
        """Return each irrep's part [p, its number, x] of an array over a star's basis."""
        parts = np.split(array_ax, np.cumsum(np.multiply(self._partners, star.count_i))[:-1])
        return [part.reshape(d, -1, array_ax.shape[1]) for d, part in zip(self._partners, parts, strict=True)]

    def _build(self, number: int) -> list[np.ndarray]:
        """Return each irrep's rows of B for some stars, from the diagonal on."""
        own, first = self._chunks[number], self._chunks[number][0]
        rows_k, later = np.array([self._stars[n].k for n in own]), self._stars[first:]
        rows_tt = self._rows.block(rows_k, np.concatenate([star.star_k for star in later]))
        start_ni = self._start_ni - self._start_ni[first]
        # The rows times Q, as [row, p, column of B].
        halves = [
            np.empty((len(rows_tt), d, size), np.float32) for d, size in zip(self._partners, start_ni[-1], strict=True)
        ]
        columns = np.hsplit(rows_tt, np.cumsum([star.basis_at.shape[1] for star in later])[:-1])
        for n, (star, own_tt) in enumerate(zip(later, columns, strict=True), first):
            for i, part_pat in enumerate(self._by_irrep(star, star.basis_at @ own_tt.T)):
                halves[i][:, :, start_ni[n, i] : start_ni[n + 1, i]] = part_pat.transpose(2, 0, 1)
        blocks = [np.empty(shape, np.float32) for shape in zip(start_ni[own[-1] + 1], start_ni[-1], strict=True)]
        for n in own:
            star = self._stars[n]
            pair_k = self._rows.with_opposites(np.array([star.k]))
            row_t, pair_t = (
                self._rows.transitions(np.searchsorted(among_k, pair_k))
                for among_k in (self._rows.with_opposites(rows_k), star.star_k)
            )
            for i, q_pat in enumerate(self._by_irrep(star, star.basis_at[:, pair_t])):
                scale = self._weights[i] * len(star.star_k) / (len(pair_k) * len(q_pat))
                rows_ab = np.tensordot(scale * q_pat, halves[i][row_t], ((2, 0), (0, 1)))
                blocks[i][start_ni[n, i] : start_ni[n + 1, i]] = rows_ab
        for block_ab in blocks:
            diagonal_aa = block_ab[:, : len(block_ab)]
            diagonal_aa[:] = (diagonal_aa + diagonal_aa.T) / 2
        self._progress.advance(self._parallel.size)
        return blocks

    def apply(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the term times the vectors u[t, n], on every rank."""
        parallel, single_tn, count = self._parallel, u_tn.astype(np.float32), u_tn.shape[1]
        stars = range(len(self._stars))
        by_star = parallel.map(
            lambda n: self._by_irrep(self._stars[n], self._stars[n].basis_at @ single_tn[self._transitions[n]]), stars
        )
        # Each partner of each vector is a vector for the irrep's block.
        vectors = [
            np.concatenate(parts, axis=1).swapaxes(1, 2).reshape(len(parts[0]) * count, -1)
            for parts in zip(*by_star, strict=True)
        ]

        def multiply(pair: dict[int, list[np.ndarray]]) -> list[np.ndarray]:
            images = [np.zeros_like(x_na) for x_na in vectors]
            for number, blocks in pair.items():
                for start, rows, x_na, y_na in zip(
                    self._start_ni[self._chunks[number][0]], blocks, vectors, images, strict=True
                ):
                    own_na, beyond_na = both_ways(rows, x_na[:, start:])
                    y_na[:, start : start + len(rows)] += own_na
                    y_na[:, start + len(rows) :] += beyond_na
            return images

        shares, result_tn = parallel.map(multiply, self._blocks), np.zeros(u_tn.shape)
        images = [
            np.sum(parts, axis=0).reshape(len(parts[0]) // count, count, -1) for parts in zip(*shares, strict=True)
        ]

        def place(n: int) -> None:
            bounds = zip(images, *self._start_ni[n : n + 2], strict=True)
            y_an = np.concatenate([y_pna[:, :, a:b].swapaxes(1, 2).reshape(-1, count) for y_pna, a, b in bounds])
            result_tn[self._transitions[n]] = self._stars[n].basis_at.T @ y_an

        parallel.map(place, stars if shares else ())
        return parallel.sum(result_tn) + (self._cut.apply(u_tn) if self._cut else 0)
