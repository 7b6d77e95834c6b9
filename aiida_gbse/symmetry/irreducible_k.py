"""The irreducible wedge of a k grid, and the stars that give the other points.

The star of k is its orbit under the point group and time reversal, k → −k. Time reversal is always used, as it is exact
for a real mean field. The first point of each star, in the grid's numbering, is the irreducible one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.symmetry.space_group import Operation


@dataclass(frozen=True, eq=False)
class Stars:
    """The stars of a grid. `irreducible[n]` is the number of star n's irreducible point, and Γ comes first.

    `members[n]` has one (q, g) for each pair ±q in the star: `operations[g]` takes the irreducible point to q.
    """

    grid: KGrid
    operations: list[Operation]
    irreducible: list[int]
    members: list[list[tuple[int, int]]]

    @classmethod
    def of(cls, grid: KGrid, operations: list[Operation]) -> Self:
        """The stars under a group of operations, all of which must map the grid onto itself. The identity is first."""
        images = [image for operation in operations if (image := grid.image(operation.on_k_dd)) is not None]
        assert len(images) == len(operations)
        seen = np.zeros(len(grid), bool)
        irreducible, members = [], []
        for q in range(len(grid)):
            if seen[q]:
                continue
            star = []
            for number, image in enumerate(images):
                if not seen[target := int(image[q])]:
                    seen[[target, grid.minus_k[target]]] = True
                    star.append((target, number))
            irreducible.append(q)
            members.append(star)
        return cls(grid, operations, irreducible, members)

    def weight(self, number: int) -> int:
        """How many grid points a star holds."""
        return sum(1 if q == self.grid.minus_k[q] else 2 for q, _ in self.members[number])


def distinct_on_k(operations: list[Operation]) -> list[Operation]:
    """One operation of each set that act alike on k, up to time reversal. The identity stays first.

    Those that keep a sheet's sides, or else the proper rotations, are preferred: they generate the smallest group.
    """
    distinct: dict[bytes, Operation] = {}
    for operation in sorted(
        operations, key=lambda g: g.turns_over if len(g.on_k_dd) == 2 else np.linalg.det(g.rotation_xx) < 0
    ):
        distinct.setdefault(min(operation.on_k_dd.tobytes(), (-operation.on_k_dd).tobytes()), operation)
    return list(distinct.values())


def irreducible_wedge(grid: KGrid, operations: Sequence[Operation]) -> tuple[np.ndarray, np.ndarray]:
    """The irreducible points k[k, d], fractional and within ±1/2, and their weights [k], which sum to one.

    Operations that take points off the grid are left out. A weighted sum over the wedge equals the mean over the grid
    once it is averaged over the other operations and time reversal.
    """
    stars = Stars.of(grid, [operation for operation in operations if grid.is_kept_by(operation.on_k_dd)])
    k_kd = grid.k_kd[stars.irreducible]
    return k_kd - np.rint(k_kd), np.array([stars.weight(n) for n in range(len(k_kd))]) / len(grid)
