"""The k grids on which χ is summed.

A small gap in a narrow valley needs a dense grid, and most of all at q → 0, where each term grows as the inverse cube
of its gap. A grid that the user gives is taken as it is, and so is the protocol's with the Gaussian fit, for which a
denser one would cost too much. With points the protocol's grid is only the least:

- q = 0 is summed on the first of a series of grids on which the independent-particle polarizability has settled. Only
  its irreducible k are needed.
- The other q take a grid that has that polarizability nearly right, or else the exciton grid, on which no q is shorter
  than a step. The cheapest is preferred. With many bands that is one which divides the exciton grid, as its q fall into
  few classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import gcd, prod
from typing import Self

import numpy as np

from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.polarizability import independent_polarizability, sampling_error
from aiida_gbse.engine.screening.imaginary_time import FFT_OPERATIONS, TIMES
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Sampling
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.units import BOHR_ANGSTROM

# By protocol: the change between two grids at which q = 0 has settled. The other q may be off by three times that.
_SETTLED = {"fast": 0.02, "balanced": 0.01, "stringent": 0.005}
_FINER = 1.35
# The series ends where its irreducible k points, times the square of the orbitals, would exceed this.
_MOST_WORK = 2e7
# Imaginary time holds all the states of a grid. So many k points times the square of the orbitals take about 3 GB.
_MOST_STATES = 4e7


@dataclass(frozen=True)
class ScreeningGrids:
    """`head` is the grid of q = 0, and `body` that of the other q. `error` is the head's relative sampling error."""

    body: KGrid
    head: KGrid
    error: float

    @classmethod
    def of(
        cls,
        sampling: Sampling,
        exciton_grid: KGrid | None,
        refines: bool,
        elements: MatrixElements,
        scissor: float,
        operations: Sequence[Operation],
        parallel: ParallelContext,
        nodes: int = 0,
    ) -> Self:
        """Return the grids. With no `exciton_grid`, only the head is refined. Every rank calls this.

        `nodes` are those of a mesh from which χ is interpolated.
        """
        crystal, orbitals = elements.mean_field.crystal, elements.mean_field.basis.size
        first = KGrid.for_crystal(sampling, crystal, "screening.kgrid")
        if not refines or sampling.protocol is None:
            return cls(first, first, sampling_error(elements, first, scissor, operations, parallel))

        @cache
        def alpha(grid: KGrid) -> float:
            return independent_polarizability(elements, grid, scissor, operations, parallel) or 1.0

        series, settled = [first, _finer(first, crystal)], _SETTLED[sampling.protocol]
        while abs(error := alpha(series[-2]) / alpha(series[-1]) - 1) > settled:
            if len(following := _finer(series[-1], crystal)) * orbitals**2 / (2 * len(operations)) > _MOST_WORK:
                break
            series.append(following)
        # The first grid is kept where it is good, so that all q have the same one.
        head = first if len(series) == 2 and abs(error) <= settled / 2 else series[-1]
        if exciton_grid is None:
            return cls(head, head, error)
        filled = max(spin.occupied for spin in elements.mean_field.spins)
        for body in _bodies(first, series, exciton_grid, Workload(orbitals, filled, len(operations), nodes)):
            if abs(alpha(body) / alpha(series[-1]) - 1) <= 3 * settled or _holds(body, exciton_grid):
                break
        return cls(body, max(head, body, key=len), error)


def _finer(grid: KGrid, crystal: Cell) -> KGrid:
    spacing = (np.linalg.norm(crystal.reciprocal_dx, axis=1) / grid.shape).max() / BOHR_ANGSTROM
    return KGrid.for_crystal(Sampling(spacing=spacing / _FINER), crystal, "screening.kgrid")


def _holds(grid: KGrid, other: KGrid) -> bool:
    """Return whether a grid is as dense as the other along every axis."""
    return all(n >= m for n, m in zip(grid.shape, other.shape, strict=True))


def classes(grid: KGrid, exciton_grid: KGrid) -> int:
    """Return into how many classes the exciton grid's q fall, with χ summed on `grid`."""
    return prod(m // gcd(n, m) for n, m in zip(grid.shape, exciton_grid.shape, strict=True))


@dataclass(frozen=True)
class Workload:
    """What the cost of χ depends on: the orbitals, the filled bands, the operations on k, and how many `nodes` of a
    mesh are summed in the place of the exciton grid's q, or 0."""

    orbitals: int
    filled: int
    operations: int
    nodes: int

    def of(self, grid: KGrid, exciton_grid: KGrid) -> float:
        """Return the cost on `grid`, in units of one k in imaginary time, as `imaginary_time.pays` counts it."""
        summed, pairs = (
            self.nodes or len(exciton_grid) / (2 * self.operations),
            self.filled * (self.orbitals - self.filled),
        )
        alone = 3 * summed * pairs * self.operations / (TIMES * (8 * self.orbitals + FFT_OPERATIONS))
        if self.nodes or len(grid) * self.orbitals**2 > _MOST_STATES:
            return len(grid) * alone
        return len(grid) * min(alone, classes(grid, exciton_grid))


def cheapest_body(first: KGrid, exciton_grid: KGrid, work: Workload) -> KGrid:
    """Return the grid that q ≠ 0 take if the protocol's grid `first` is dense enough."""
    return _bodies(first, [first], exciton_grid, work)[0]


def _bodies(first: KGrid, series: list[KGrid], exciton_grid: KGrid, work: Workload) -> list[KGrid]:
    """Return the grids that may serve for q ≠ 0, the cheapest first: all are as dense as `first`."""
    parts = [
        KGrid(tuple(n // m for n in exciton_grid.shape))
        for m in range(1, 9)
        if not any(n % m for n in exciton_grid.shape)
    ]
    allowed = [grid for grid in dict.fromkeys([*series, *parts]) if _holds(grid, first)]
    return sorted(allowed, key=lambda grid: work.of(grid, exciton_grid))
