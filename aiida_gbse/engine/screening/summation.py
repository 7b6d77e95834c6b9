"""The sum of χ over the screening grid, by whichever fit the integrals have: `chi0` or `chi0_points`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from aiida_gbse.engine.integrals.density_fit import constraint_vectors
from aiida_gbse.engine.integrals.file import GaussianIntegrals
from aiida_gbse.engine.integrals.interface import Fit, Integrals, by_spin
from aiida_gbse.engine.integrals.points.fit import PointFit, PointIntegrals
from aiida_gbse.engine.screening import chi0
from aiida_gbse.engine.screening.chi0_points import PointPolarizability, class_of
from aiida_gbse.engine.screening.dyson import fitted_chi
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.settings import ScreeningInput
from aiida_gbse.symmetry.space_group import Operation

ChiOf = Callable[[int, Fit], np.ndarray]
"""Takes the number of a q in its batch, and the fit there, to χ between that fit's coefficients."""


@dataclass(frozen=True, eq=False)
class GaussianSummation:
    """Sums χ by `chi0`, and keeps the sum so far in `checkpoints`."""

    integrals: GaussianIntegrals
    grid: KGrid
    scissor: float
    constrained: bool
    checkpoints: Checkpoints
    parallel: ParallelContext

    def batches(self, q_qd: Sequence[np.ndarray]) -> list[Sequence[int]]:
        """Return the numbers of the q that are to be summed together. The first q leads the first batch."""
        integrals, mean_field = self.integrals, self.integrals.mean_field
        waves = len(
            constraint_vectors(mean_field.crystal, np.full(mean_field.crystal.dimension, 0.2), self.constrained)
        )
        blocks = len(integrals.matrix_elements.cells_Rd) * waves
        per_q = chi0.bytes_per_q(
            integrals.size, mean_field.basis.size, mean_field.occupied, blocks, self.parallel.threads
        )
        return chunked(range(len(q_qd)), chi0.batch_size(per_q, integrals.three_centre.stored_bytes, self.parallel))

    def at(self, q_qd: np.ndarray) -> ChiOf:
        """Sum χ for one batch. Every rank calls this."""
        waves = [constraint_vectors(self.integrals.mean_field.crystal, q_d, self.constrained) for q_d in q_qd]
        chis = chi0.polarizability(
            self.integrals, self.grid, self.scissor, q_qd, waves, self.parallel, self.checkpoints
        )
        return lambda n, fit: fitted_chi(fit, chis[n])


@dataclass(frozen=True, eq=False)
class PointSummation:
    """Sums χ by `chi0_points`. It has the methods of `GaussianSummation`."""

    polarizability: PointPolarizability

    def batches(self, q_qd: Sequence[np.ndarray]) -> list[Sequence[int]]:
        """A batch holds whole classes where it can, as the q of a class share their work."""
        sums = self.polarizability
        most, classes = batch_size(sums.integrals.size, sums.parallel), dict[tuple[float, ...], list[int]]()
        for number, q_d in enumerate(q_qd):
            classes.setdefault(class_of(q_d, sums.grid), []).append(number)
        found: list[Sequence[int]] = []
        for members in (part for whole in classes.values() for part in chunked(whole, most)):
            if found and len(found[-1]) + len(members) <= min(most, 8 * sums.parallel.workers):
                found[-1] = [*found[-1], *members]
            else:
                found.append(members)
        return found

    def at(self, q_qd: np.ndarray) -> ChiOf:
        chis = self.polarizability.at([PointFit(self.polarizability.integrals, q_d) for q_d in q_qd])
        return lambda n, _: chis[n]


@dataclass(frozen=True, eq=False)
class SpinSummation:
    """Adds up the χ of each spin. It has the methods of `GaussianSummation`."""

    spins: Sequence[GaussianSummation | PointSummation]

    def batches(self, q_qd: Sequence[np.ndarray]) -> list[Sequence[int]]:
        return self.spins[0].batches(q_qd)

    def at(self, q_qd: np.ndarray) -> ChiOf:
        parts = [spin.at(q_qd) for spin in self.spins]
        return lambda n, fit: reduce(np.add, (part(n, fit) for part in parts))


def batch_size(points: int, parallel: ParallelContext) -> int:
    """Return for how many q a rank can hold χ between so many points."""
    return int(max(1, min(0.15 * parallel.memory, 2e9) / (16 * points**2)))


def summation(
    integrals: Integrals,
    settings: ScreeningInput,
    grid: KGrid,
    scissor: float,
    operations: Sequence[Operation],
    checkpoints: Checkpoints,
    parallel: ParallelContext,
) -> SpinSummation:
    """Return what sums χ over `grid`. `scissor` is in hartree, and `operations` are the symmetries that it may use."""
    if isinstance(integrals, PointIntegrals):
        sums = (PointPolarizability(own, grid, scissor, operations, parallel) for own in by_spin(integrals))
        return SpinSummation([*map(PointSummation, sums)])
    constrained, places = settings.singularity == "integrated", (checkpoints, checkpoints.within("down"))
    spins = zip(by_spin(integrals), places, strict=False)
    return SpinSummation([GaussianSummation(own, grid, scissor, constrained, place, parallel) for own, place in spins])
