"""The memory and the time of an SCF, from its sizes.

The counts are those of the largest arrays of each step. benchmarks/scf.py sets them beside measured runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log2, pi
from typing import Self

import numpy as np

from aiida_gbse.bands.spin import occupied_bands
from aiida_gbse.engine.resources.estimate import SCF_MEMORY_REMEDY
from aiida_gbse.errors import OutOfMemoryError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.basis_check.candidates import Addition, extended
from aiida_gbse.meanfield.scf.basis_check.check import GUARDS, special_points
from aiida_gbse.meanfield.scf.basis_check.correlating import offered_shells
from aiida_gbse.meanfield.scf.basis_check.eigensolver import LARGEST_SUBSPACE
from aiida_gbse.meanfield.scf.basis_check.mending import MOST_TRIED, ORBITALS_AT_A_TIME
from aiida_gbse.meanfield.scf.basis_check.plane_wave_scf import EMPTY_BANDS
from aiida_gbse.meanfield.scf.basis_check.shortlist import LISTED_SHARE
from aiida_gbse.meanfield.scf.copies import Columns
from aiida_gbse.meanfield.scf.cycles import HISTORY
from aiida_gbse.meanfield.scf.lattice_fock import K_AT_A_TIME, alias_free_mesh
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.plane_waves import STATES_AT_A_TIME
from aiida_gbse.meanfield.scf.potential import DensityModel
from aiida_gbse.meanfield.scf.spheres.sphere import ORBITAL_SHARE
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge

# Python with PySCF and the other libraries, and what does not grow with the crystal.
_INTERPRETER_BYTES, _BYTES_PER_ELEMENT = 2.4e8, 1.5e7
# Operations per second of one core, and the seconds of one sphere in one cycle, on cores of 50 GFlop/s.
_RATE, _SPHERE_SECONDS = 1e10, 0.06
# The operations of one atom for each of the density's waves, in one cycle.
_ON_DENSITY_WAVE = 4000
# The usual numbers of cycles, and of products with H in each cycle or in the check.
_CYCLES, _PRODUCTS_IN_CYCLE, _PRODUCTS_IN_CHECK = 9, 5, 12
# A magnet takes so many times as many cycles.
_MAGNET_CYCLES = 1.4


@dataclass(frozen=True)
class ScfCost:
    """The bytes that the SCF must have, those that each thread adds, and those that would save time; and its seconds.

    `idle` is the part of `shared` that only the mending needs, so that the cycles can keep things there.

    The seconds are one core's. A hybrid's Fock exchange is left out: it is sized, and may be refused, after the start.
    """

    shared: float
    per_thread: float
    worth_keeping: float
    idle: float
    seconds: float

    @classmethod
    def of(cls, plan: ScfPlan, basis: Basis, offered: Sequence[Addition]) -> Self:
        """The cost in this basis, with a choice among the offered additions."""
        model, grid, size = plan.system.model, plan.system.model.grid, basis.size
        operations, points = list(grid.operations), grid.points
        density_waves = grid.volume * grid.limit**3 / (6 * pi**2)
        waves, spins = ORBITAL_SHARE**3 * density_waves, model.spins
        # Of one spin, on average.
        occupied = occupied_bands(model.electrons + model.is_magnet)
        cycles = spins * _CYCLES * (_MAGNET_CYCLES if model.is_magnet else 1)
        k_kd = irreducible_wedge(plan.mesh, operations)[0]
        k_points, checked = len(k_kd), len(special_points(model.nuclei, operations)) + 2
        # Only a hybrid has cycles in the mended basis.
        first = plan.system.basis.size
        cycled = size if plan.system.functional.fock else first
        dense = len(irreducible_wedge(KGrid(tuple(alias_free_mesh(basis, plan.system.spread))), operations)[0])
        cells = len(replace(plan.system, basis=basis).cells_Rd)
        smooth, hardest = (sum(len(getattr(one, name)) for one in model.sphere_a) for name in ("smooth", "hardest"))
        tables, projectors = (
            sum(len(one.smooth) + len(one.hardest) for one in model.spheres.values()),
            plan.system.projectors.gaussians.size + sum(model.size_a[len(model.sphere_a) :]),
        )
        bands, everything = occupied + 2 + GUARDS, first + sum(one.size for one in offered)
        is_shortlisted = everything - first > MOST_TRIED
        tried = (1 + LISTED_SHARE) * first if is_shortlisted else everything

        density = spins * (16 * density_waves + 4 * sum(functions**2 for functions in model.size_a))
        always = (
            _INTERPRETER_BYTES + _BYTES_PER_ELEMENT * len(model.spheres) + (500 + 4 * len(operations)) * density_waves
        )
        always += 16 * cells * size**2
        cycling = 4.5 * HISTORY * density + 200 * spins * points
        cycling += spins * k_points * (96 * cycled**2 + 8 * (occupied + EMPTY_BANDS) * waves)
        hamiltonian = (4.5 * tables + 8 * projectors + 32 * len(model.sphere_a) + 100) * waves + 32 * hardest**2
        making_orbitals = 16 * (tables + size) + 32 * min(size, STATES_AT_A_TIME)
        in_gaussians = (max(40 * cycled, making_orbitals) + 500) * waves + 64 * points
        in_waves = hamiltonian + (8 * (2 * LARGEST_SUBSPACE + 9) * bands + 4 * tables + 500) * waves
        mending = max(16 * tried, 8 * tried + 56 * ORBITALS_AT_A_TIME) * waves
        mending = hamiltonian + 500 * waves + max(mending, 48 * everything**2)
        choosing = checked * (32 * (1 + spins) * tried**2 + 24 * everything**2 * is_shortlisted) * bool(offered)
        shared = always + max(cycling, 72 * spins * cells * size**2, choosing)
        per_thread = max(in_gaussians + 96 * spins * K_AT_A_TIME * size**2, in_waves, mending * bool(offered))

        transforms, share = 2 * 5 * points * log2(points), _layered_share(model)
        product = transforms + (share * (2 * smooth + 4 * hardest) + 4 * projectors + 50 * bands) * waves
        orbital = transforms + (share * smooth + 2 * size) * waves
        # Real states cost half.
        in_cycle = k_points - np.count_nonzero((2 * k_kd % 1 == 0).all(axis=1)) / 2
        counted = in_cycle * cycles * (cycled * orbital / 2 + _PRODUCTS_IN_CYCLE * (occupied + EMPTY_BANDS) * product)
        counted += 0.75 * spins * checked * (_PRODUCTS_IN_CHECK * bands + tried * bool(offered)) * product
        counted += (1.5 * dense + 2 * checked) * (1 + spins) / 2 * size * orbital
        counted += 2 * cycles * _ON_DENSITY_WAVE * density_waves * len(model.sphere_a)
        seconds = counted / _RATE + 2 * cycles * _SPHERE_SECONDS * len(model.sphere_a)
        worth_keeping = k_points * max(hamiltonian, 8 * cycled * (waves + smooth))
        return cls(shared, per_thread, worth_keeping, max(0, choosing - cycling), float(seconds))

    @classmethod
    def expected(cls, plan: ScfPlan) -> Self:
        """The cost before anything is known of what will be added to the basis."""
        return cls.of(plan, likely_basis(plan), plan.offered)

    def threads(self, parallel: ParallelContext) -> int:
        """As many of this rank's threads as its memory allows, and at least one."""
        return int(max(1, min(parallel.threads, (parallel.memory - self.shared) // self.per_thread)))

    def spare(self, parallel: ParallelContext) -> float:
        """The bytes that are spent on keeping what could be made anew."""
        free = parallel.memory - self.shared - self.threads(parallel) * self.per_thread
        return max(0, min(self.worth_keeping, free + self.idle))

    def figures(self, parallel: ParallelContext) -> dict[str, float]:
        """`memory_gb`, `gflop` and `time_s`, as for a stage."""
        memory = self.shared + self.threads(parallel) * self.per_thread + max(0, self.spare(parallel) - self.idle)
        time_s = ceil(self.seconds / self.threads(parallel))
        return {"memory_gb": memory / 1e9, "gflop": self.seconds * _RATE / 1e9, "time_s": time_s}

    def allowed(self, parallel: ParallelContext) -> tuple[ParallelContext, float]:
        """The threads to use, and the spare bytes. Raises OutOfMemoryError if even one thread does not fit."""
        if (least := self.shared + self.per_thread) > parallel.memory:
            raise OutOfMemoryError(
                f"The SCF needs about {least / 1e9:.3g} GB, but it has {parallel.memory / 1e9:.3g} GB. Give it more "
                f"memory, or use {SCF_MEMORY_REMEDY}. It runs on one rank, and has that rank's share."
            )
        return replace(parallel, threads=self.threads(parallel)), self.spare(parallel)


def _layered_share(model: DensityModel) -> float:
    """About what is left of a sum between the waves and all spheres, when the atoms of a layer share most of it."""
    nuclei = model.nuclei
    by_axis = (Columns(model.grid.box_xx, np.empty((0, 3)), axis) for axis in range(3))
    layers = min(len(one.layers(nuclei.symbols, nuclei.positions_ax)) for one in by_axis)
    return min(1, layers / len(nuclei.symbols) + 0.05)


def likely_basis(plan: ScfPlan) -> Basis:
    """A basis as large as mending usually makes it: one floating s, and a d shell on each element left open.

    It has any correlating shells too.
    """
    shells = [one for one in plan.offered if (one.shell.l, one.shell.exponents) == (2, (0.25,))]
    floating = [one for one in plan.offered if one.symbol not in plan.species and one.shell.exponents[0] >= 0.1]
    if plan.basis_level:
        shells += offered_shells(plan.system, plan.left_open, plan.basis_level)
    return extended(plan.system.basis, shells + floating[:1])[0]
