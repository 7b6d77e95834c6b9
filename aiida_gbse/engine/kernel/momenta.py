"""The exciton momenta of a run, and the k points that they need.

An exciton of momentum Q is a sum of transitions from k to k + Q (García-Blázquez and Palacios, arXiv:2410.19945, Sec.
II B). The direct term passes k′ − k through W, which is a point of the grid whatever Q is. So Q need not be on the
grid: only the states must be solved off it, and the ISDF compression must hold for those states too.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod
from typing import Self

import numpy as np

from aiida_gbse.lattice.cell import Cell, lattice_points, waves_within
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.kpath import ZonePath, fractional, is_whole
from aiida_gbse.settings import KernelInput

# A fit for the whole zone sees so many k points, no further apart along any axis than this, in 1/bohr.
_LEAST_POINTS = 500
_WIDEST_STEP = 0.1


@dataclass(frozen=True, eq=False)
class Momentum:
    """One exciton momentum Q = `total_d`. The holes are at the grid's k + `hole_d`. Both are fractional."""

    total_d: np.ndarray
    hole_d: np.ndarray

    @classmethod
    def of(cls, total_d: np.ndarray, crystal: Cell, grid: KGrid, coupled: bool) -> Self:
        """Return the momentum Q = `total_d`, or zero if that is a reciprocal lattice vector.

        The coupling term of the full BSE passes the momentum k + k′ + Q through W, which is known on the grid alone. So
        if `coupled`, the holes step back by half of Q's offset from the grid.
        """
        zero_d, shape_d = np.zeros(crystal.dimension), np.array(grid.shape)
        if is_whole(total_d):
            return cls(zero_d, zero_d)
        if is_whole(total_d * shape_d):
            return cls(np.rint(total_d * shape_d) / shape_d, zero_d)
        return cls(total_d, (_nearest_on_grid(total_d, crystal, grid) - total_d) / 2 if coupled else zero_d)

    @property
    def is_zero(self) -> bool:
        """Whether Q = 0."""
        return not self.total_d.any()

    def is_within_a_step(self, crystal: Cell, grid: KGrid) -> bool:
        """Return whether Q is nearer to Γ than the grid's other points are, and not zero."""
        step = (np.linalg.norm(crystal.reciprocal_dx, axis=1) / grid.shape).min()
        return not self.is_zero and len(waves_within(crystal, self.total_d, 0.999 * step)) > 0

    @property
    def electron_d(self) -> np.ndarray:
        """The electrons' fractional shift from the grid's k."""
        return self.hole_d + self.total_d

    def crossed_k(self, grid: KGrid) -> np.ndarray:
        """Return for each k′ the number of the point κ, such that the coupling of k with k′ takes W at κ − k."""
        return grid.index(-grid.integers_kd - np.rint((self.hole_d + self.electron_d) * grid.shape).astype(int))


def _nearest_on_grid(k_d: np.ndarray, crystal: Cell, grid: KGrid) -> np.ndarray:
    """Return the grid point nearest to k. A tie goes to the one nearest Γ, to treat Q, −Q and Q + G alike."""
    reciprocal_dx = crystal.reciprocal_dx
    steps_dx, radius = reciprocal_dx / np.array(grid.shape)[:, None], np.linalg.norm(reciprocal_dx, axis=1)
    near_nd = lattice_points(steps_dx, (radius / grid.shape).sum(), k_d @ reciprocal_dx) / grid.shape
    distance_n = np.linalg.norm((near_nd - k_d) @ reciprocal_dx, axis=1)
    tied_nd = near_nd[distance_n < distance_n[0] + 1e-7]
    return min(tied_nd, key=lambda point_d: np.linalg.norm(waves_within(crystal, point_d, radius.sum())[0]))


@dataclass(frozen=True, eq=False)
class Momenta:
    """The momenta to solve at. The first of `distinct` is excitons.momentum.

    `number_p` says which stands for each point of the dispersion's `path`. Q and Q + G have the same energies,
    and with time reversal so has −Q.
    """

    distinct: list[Momentum]
    path: ZonePath | None
    number_p: list[int]

    @classmethod
    def of(cls, settings: KernelInput, crystal: Cell, grid: KGrid, has_time_reversal: bool = True) -> Self:
        """Return the momenta that the settings ask for."""
        path = ZonePath.through(settings.dispersion, crystal) if settings.dispersion else None
        found = [fractional(settings.momentum or (0.0,) * crystal.dimension, crystal, "excitons.momentum")]
        number_p = []
        for total_d in path.momentum_pd if path else ():
            images = (total_d, -total_d)[: 1 + has_time_reversal]
            alike = (n for n, other_d in enumerate(found) if any(is_whole(one_d - other_d) for one_d in images))
            number_p.append(next(alike, len(found)))
            if number_p[-1] == len(found):
                found.append(total_d)
        return cls([Momentum.of(q_d, crystal, grid, not settings.tamm_dancoff) for q_d in found], path, number_p)

    def sampled_grids(self, crystal: Cell, grid: KGrid) -> "ShiftedKGrids":
        """Return the k points on which the compression is fitted and checked.

        They are the grid's. If any states are off the grid, they include those of one such momentum, and on a coarse
        grid further copies that are spread evenly between its points.
        """
        shape_d = np.array(grid.shape)
        off_grid = [m.electron_d for m in self.distinct if not is_whole(m.electron_d * shape_d)]
        if not off_grid:
            return ShiftedKGrids(grid.shape)
        step = (np.linalg.norm(crystal.reciprocal_dx, axis=1) / shape_d).max()
        spread = ceil((max(_LEAST_POINTS / len(grid), step / _WIDEST_STEP) - 1) / 2)
        even_nd = np.outer(np.arange(1, spread + 1), np.sqrt([2, 3, 7][: len(shape_d)])) % 1 / shape_d
        return ShiftedKGrids(grid.shape, tuple(map(tuple, [off_grid[0], *even_nd])))


@dataclass(frozen=True)
class ShiftedKGrids(KGrid):
    """A grid, followed by its copies at plus and at minus each of some fractional shifts.

    The members of `KGrid` run over all copies. Adding a q of the grid stays within a copy, and −k is in the opposite
    one. Bands without time reversal may have all this in several `repeats`.
    """

    shifts: tuple[tuple[float, ...], ...] = ()
    repeats: int = 1

    def __len__(self) -> int:
        return prod(self.shape) * (1 + 2 * len(self.shifts)) * self.repeats

    @cached_property
    def _copy_k(self) -> np.ndarray:
        return np.arange(len(self)) // prod(self.shape)

    @cached_property
    def integers_kd(self) -> np.ndarray:
        return np.tile(KGrid(self.shape).integers_kd, (len(self) // prod(self.shape), 1))

    @cached_property
    def k_kd(self) -> np.ndarray:
        shift_nd = [np.zeros(len(self.shape)), *(sign * np.array(s) for s in self.shifts for sign in (1, -1))]
        return self.integers_kd / self.shape + np.array(shift_nd)[self._copy_k % len(shift_nd)]

    def plus(self, k: np.ndarray | int, q: np.ndarray | int) -> np.ndarray:
        return self._copy_k[k] * prod(self.shape) + super().plus(k, q)

    @cached_property
    def minus_k(self) -> np.ndarray:
        shift_k = self._copy_k % (1 + 2 * len(self.shifts))
        opposite_k = self._copy_k + np.sign(shift_k) * np.where(shift_k % 2, 1, -1)
        return opposite_k * prod(self.shape) + self.index(-self.integers_kd)
