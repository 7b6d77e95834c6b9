"""ISDF points that a space group maps onto each other, and its action on matrices between them.

An operation g takes the point μ to the point μ′ in the cell T_μ. It turns a density of Bloch vector q, whose values are
x_μ, into one of Bloch vector q′ = gq with the values

    x′_μ′ = e^{−iq′·T_μ} x_μ

So a matrix at q gives that at q′ by a permutation and phases, and time reversal gives that at −q′ as its conjugate. A
fit on such points has the crystal's symmetry however coarse it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from aiida_gbse.lattice.cell import Cell, bloch_phases, fractional
from aiida_gbse.symmetry.space_group import Operation


class Action(NamedTuple):
    """An operation on the densities of one q. It gives the Bloch vector `q_d`, and x′[image_u] = phase_u · x, or that
    with x* in place of x if it `reverses` time."""

    operation: Operation
    reverses: bool
    q_d: np.ndarray
    image_u: np.ndarray
    phase_u: np.ndarray

    @property
    def on_k_dd(self) -> np.ndarray:
        """The matrix that takes a fractional k, as a row, to its image."""
        return -self.operation.on_k_dd if self.reverses else self.operation.on_k_dd

    def place(self, rows_uu: np.ndarray, row_u: np.ndarray, out_uu: np.ndarray) -> None:
        """Write the image of a matrix's rows `row_u` into `out_uu`."""
        moved_uu = (rows_uu.conj() if self.reverses else rows_uu) * self.phase_u[row_u, None] * self.phase_u.conj()
        out_uu[self.image_u[row_u]] = moved_uu.take(np.argsort(self.image_u), axis=1)

    def undone(self, matrix_uu: np.ndarray, row_u: np.ndarray) -> np.ndarray:
        """The rows `row_u` of the matrix whose image this is."""
        rows_uu = matrix_uu[self.image_u[row_u]].take(self.image_u, axis=1)
        rows_uu = rows_uu * self.phase_u[row_u, None].conj() * self.phase_u
        return rows_uu.conj() if self.reverses else rows_uu


@dataclass(frozen=True, eq=False)
class SymmetricPoints:
    """Points in bohr. Operation g takes point u to the point `image_gu[g, u]` in the cell `cell_gud[g, u]`."""

    points_ux: np.ndarray
    operations: Sequence[Operation]
    image_gu: np.ndarray
    cell_gud: np.ndarray

    @classmethod
    def of(cls, crystal: Cell, points_ux: np.ndarray, operations: Sequence[Operation]) -> Self:
        """The action of a group, whose first member is the identity, on whole orbits of it."""

        def on_torus(r_ux: np.ndarray) -> np.ndarray:
            angle_ud = r_ux @ crystal.reciprocal_dx.T
            return np.hstack([np.cos(angle_ud), np.sin(angle_ud), r_ux[:, crystal.dimension :]])

        tree = cKDTree(on_torus(points_ux))
        moved_gux = np.array([points_ux @ g.rotation_xx.T + g.translation_x for g in operations])
        image_gu = np.array([tree.query(on_torus(moved_ux))[1] for moved_ux in moved_gux])
        cell_gud = np.rint(fractional(crystal, moved_gux - points_ux[image_gu])).astype(int)
        return cls(points_ux, operations, image_gu, cell_gud)

    def __len__(self) -> int:
        return len(self.points_ux)

    def subgroup(self, kept_g: Sequence[bool]) -> Self:
        """The same points, with only some of the operations."""
        g = np.flatnonzero(kept_g)
        return type(self)(self.points_ux, [self.operations[n] for n in g.tolist()], self.image_gu[g], self.cell_gud[g])

    @property
    def whole_counts(self) -> np.ndarray:
        """The ascending numbers n for which the first n points are whole orbits."""
        return 1 + np.flatnonzero(np.maximum.accumulate(self.image_gu.max(axis=0)) == np.arange(len(self)))

    def images_of(self, q_d: np.ndarray) -> Iterator[tuple[int, bool, np.ndarray]]:
        """Each operation's number, without and with time reversal, and the fractional image of q."""
        for g, operation in enumerate(self.operations):
            yield g, False, q_d @ operation.on_k_dd
            yield g, True, -q_d @ operation.on_k_dd

    def action(self, g: int, reverses: bool, image_d: np.ndarray) -> Action:
        """The operation g on the densities that it takes to the Bloch vector `image_d`."""
        return Action(self.operations[g], reverses, image_d, self.image_gu[g], bloch_phases(-image_d, self.cell_gud[g]))

    def little_group(self, q_d: np.ndarray) -> list[Action]:
        """The actions that keep q, up to a reciprocal lattice vector."""
        kept = (one for one in self.images_of(q_d) if abs(one[2] - q_d - np.rint(one[2] - q_d)).max() < 1e-9)
        return [self.action(*one) for one in kept]


def representatives(images: Sequence[np.ndarray]) -> np.ndarray:
    """The first point [u] of each orbit of a group, given each member's `image_u`."""
    return np.unique(np.min(images, axis=0))


def symmetrised(matrix_uu: np.ndarray, group: Sequence[Action]) -> np.ndarray:
    """The mean of a matrix's images under a little group. One row of each orbit is averaged, and gives the others."""
    if len(group) == 1:
        return matrix_uu
    row_u, mean_uu = representatives([action.image_u for action in group]), np.empty(matrix_uu.shape, complex)
    rows_uu = sum(action.undone(matrix_uu, row_u) for action in group) / np.array(len(group))
    for action in group:
        action.place(rows_uu, row_u, mean_uu)
    return mean_uu
