"""Matrices between the ISDF points on a k grid, held as few rows, so that sums over the grid become products.

A matrix with the crystal's symmetry is known from its whole at the irreducible k, or from one row of each orbit of
points at all k. Dyson's equation needs the first form. The second is transformed to the cells R of the supercell, where

    (1/N) Σ_q A(k − q)_μν B(q)_μν    becomes    A(R)_μν B(R)_μν.

The matrices are sums of Hermitian ones with complex weights, so time reversal transposes them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from aiida_gbse.isdf.symmetric_points import Action, SymmetricPoints, representatives
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import chunked

_NUMBERS_AT_A_TIME, _FEWEST_ROWS = 2**22, 64


@dataclass(frozen=True, eq=False)
class SymmetricRows:
    """The grid and the points. `action_k[k]` takes the irreducible point number `star_k[k]` to the grid's point k."""

    points: SymmetricPoints
    grid: KGrid
    irreducible: np.ndarray
    star_k: np.ndarray
    action_k: list[Action]

    @classmethod
    def of(cls, points: SymmetricPoints, grid: KGrid) -> Self:
        """Return the rows under those of the points' operations that keep the grid."""
        points = points.subgroup([grid.is_kept_by(g.on_k_dd) for g in points.operations])
        irreducible, found = list[int](), dict[int, tuple[int, Action]]()
        for k, k_d in enumerate(grid.k_kd):
            if k in found:
                continue
            # Those without time reversal go first, as they are cheaper.
            for g, reverses, image_d in sorted(points.images_of(k_d), key=lambda one: one[1]):
                if (image := int(grid.index(np.rint(image_d * grid.shape).astype(int)))) not in found:
                    found[image] = len(irreducible), points.action(g, reverses, image_d)
            irreducible.append(k)
        star_k, action_k = zip(*(found[k] for k in range(len(grid))), strict=True)
        return cls(points, grid, np.array(irreducible), np.array(star_k), list(action_k))

    @property
    def k_sd(self) -> np.ndarray:
        """The irreducible points, fractional. Γ is first."""
        return self.grid.k_kd[self.irreducible]

    @cached_property
    def chunks(self) -> list[np.ndarray]:
        """The numbers of the rows, in as many parts as bound the working memory."""
        most = max(_FEWEST_ROWS, _NUMBERS_AT_A_TIME / (len(self.grid) * len(self.points)))
        return chunked(representatives(list(self.points.image_gu)), most)

    def states(self, psi_sun: np.ndarray) -> np.ndarray:
        """Return the states' values [k, n, μ] on the whole grid, from those at the irreducible points."""
        psi_knu = np.empty((len(self.grid), psi_sun.shape[2], len(self.points)), np.complex64)
        for psi_nu, star, action in zip(psi_knu, self.star_k, self.action_k, strict=True):
            psi_nu[:, action.image_u] = (
                psi_sun[star].T.conj() if action.reverses else psi_sun[star].T
            ) * action.phase_u
        return psi_knu

    @cached_property
    def _sources(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each k, the point [μ] that its action takes to μ, and the phase [μ] that it gives."""
        inverses = [np.argsort(action.image_u) for action in self.action_k]
        return [(u, one.phase_u[u].astype(np.complex64)) for u, one in zip(inverses, self.action_k, strict=True)]

    def unfolded(self, whole_suu: np.ndarray, row_u: np.ndarray) -> np.ndarray:
        """Return some rows [k, `row_u`, ν] at all k, of a matrix that is given at the irreducible ones."""
        rows_kuu = np.empty((len(self.grid), len(row_u), len(self.points)), np.complex64)
        for rows_uu, star, action, (source_u, phase_u) in zip(
            rows_kuu, self.star_k, self.action_k, self._sources, strict=True
        ):
            matrix_uu = whole_suu[star].T if action.reverses else whole_suu[star]
            matrix_uu[source_u[row_u]].take(source_u, axis=1, out=rows_uu, mode="clip")
            rows_uu *= phase_u[row_u, None]
            rows_uu *= phase_u.conj()
        return rows_kuu

    @cached_property
    def _arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        """For each operation, the grid points [s] that it takes to the irreducible ones, and its phases [s, μ]."""
        source_gsd = self.k_sd @ np.linalg.inv([g.on_k_dd for g in self.points.operations])
        phase_gsu = np.exp(-2j * np.pi * self.k_sd @ self.points.cell_gud.swapaxes(1, 2)).astype(np.complex64)
        return self.grid.index(np.rint(source_gsd * self.grid.shape).astype(int)), phase_gsu

    def fold(self, rows_kuu: np.ndarray, row_u: np.ndarray, whole_suu: np.ndarray) -> None:
        """Write into the matrices at the irreducible k all that follows from some rows at every k."""
        is_placed_u, points = np.zeros(len(self.points), bool), self.points
        for image_u, source_s, phase_su in zip(points.image_gu, *self._arrivals, strict=True):
            if not len(new := np.flatnonzero(~is_placed_u[image_u[row_u]])):
                continue
            is_placed_u[image_u[row_u]] = True
            moved_suu = rows_kuu[source_s[:, None], new]
            moved_suu *= phase_su[:, row_u[new], None]
            moved_suu *= phase_su.conj()[:, None]
            whole_suu[:, image_u[row_u[new]]] = moved_suu.take(np.argsort(image_u), axis=2)

    def transformed(self, rows_kuu: np.ndarray, sign: int) -> np.ndarray:
        """Return Σ_k e^{± ik·R} A(k) as [R, μ, ν], or the like from R to k. The argument is overwritten."""
        on_grid, axes = rows_kuu.reshape(*self.grid.shape, -1), range(len(self.grid.shape))
        transform, norm = (fft.fftn, "backward") if sign < 0 else (fft.ifftn, "forward")
        return transform(on_grid, axes=axes, norm=norm, overwrite_x=True).reshape(rows_kuu.shape)
