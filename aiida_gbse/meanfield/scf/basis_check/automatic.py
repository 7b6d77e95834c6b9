"""The SCF with its check, and with the extension of a basis that the user has left open.

An SCF in the first basis is followed by one in plane waves, which is the reference.

- A named basis keeps its own potential. Its error then includes what it does to the density.
- An automatic basis takes the plane waves' potential, and is extended until it describes the bands in that.
- A hybrid is checked with PBE. It is self-consistent in its basis, so its error is that of PBE in the same way.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

from aiida_gbse.meanfield.scf.basis_check.candidates import Addition, extended
from aiida_gbse.meanfield.scf.basis_check.check import LEAST_BINDING, BasisCheck, check_basis
from aiida_gbse.meanfield.scf.basis_check.correlating import correlating_shells
from aiida_gbse.meanfield.scf.basis_check.mending import choose_additions
from aiida_gbse.meanfield.scf.basis_check.plane_wave_scf import PlaneWaveKPoints
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.cycles import CONVERGED, MAX_CYCLES, ROUGHLY_CONVERGED, ScfKPoints, ScfLoop, Solution
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.remarks import note
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.units import HARTREE_EV

_log = logging.getLogger("aiida_gbse")

# The residual at which an automatic basis hands over to the plane waves, and at which those stop.
_HANDOVER, _IN_PLANE_WAVES = 5e-3, 6e-5
# The share of the tolerance that is aimed at. The bands are checked at a few k only.
_AIM = 0.5
# A state in the vacuum depends on the box by about this much, so a basis need come no nearer to it.
_AIM_IN_VACUUM_EV = 0.3


@dataclass(frozen=True, eq=False)
class Verdict:
    """The last check of a plan's basis, and what had been added to it."""

    plan: ScfPlan
    check: BasisCheck
    added: list[Addition]

    @property
    def description(self) -> dict[str, Any]:
        found = {"basis_error_ev": round(self.check.error * HARTREE_EV, 4), "basis_added": list(map(str, self.added))}
        if not self.plan.basis_level:
            return found
        named = sorted(set(self.plan.species) - set(self.plan.left_open))
        return found | {"basis_level": self.plan.basis_level} | ({"not_extended": named} if named else {})

    @property
    def remarks(self) -> tuple[str, ...]:
        """A warning if the basis is too poor, and a note of what was added."""
        error_ev, tolerance = self.check.error * HARTREE_EV, self.plan.precision.basis_error_ev
        notes = (note(f"The basis was extended by {'; '.join(map(str, self.added))}."),) if self.added else ()
        if error_ev <= max(tolerance, self.plan.basis_tolerance_ev) and self.check.has_bound_empty_state:
            return notes
        named = sorted(set(self.plan.species) - self.plan.automatic)
        if named:
            cause = (
                f"The basis of {', '.join(named)} was named, and so kept. Leave mean_field.basis out to have it mended."
            )
        elif self.plan.system.functional.fock:
            cause = (
                "That was measured with PBE, and includes the basis's effect on the density. Take it as an error bar."
            )
        elif not self.check.has_bound_empty_state:
            cause = "Take that as an error bar."
        else:
            cause = "No further function helps without making the basis nearly dependent. Take that as an error bar."
        finding = (
            f"The orbital basis is off by up to {error_ev:.2f} eV near the gap, against plane waves, and the protocol "
            f"allows {tolerance:g}. It describes {self.check.worst_state()} worst."
        )
        if not self.check.has_bound_empty_state:
            cause += (
                f" No empty state lies {LEAST_BINDING * HARTREE_EV:.1f} eV below the vacuum level: the lowest ones "
                f"spread into the vacuum, and are uncertain by {_AIM_IN_VACUUM_EV} eV more."
            )
        return (f"{finding} {cause}", *notes)


def converge_with_basis(
    plan: ScfPlan, cycles: ScfLoop, parallel: ParallelContext, patience: int = 0
) -> tuple[KohnSham, Solution, Verdict]:
    """The operators and the solution in the final basis, and its check. A hybrid's solution is a rough one with PBE.

    `patience` is that of `ScfLoop`, for the plane waves if their potential is the final one.
    """
    system, is_hybrid, added = plan.system, bool(plan.system.functional.fock), list[Addition]()
    functional = Functional.named("pbe") if is_hybrid else system.functional
    parallel, spare = ScfCost.expected(plan).allowed(parallel)
    if is_hybrid:
        _log.info("Starting from PBE")
    k_points = ScfKPoints(system, plan.mesh, parallel, spare)
    tolerance = _HANDOVER if plan.automatic else ROUGHLY_CONVERGED if is_hybrid else CONVERGED
    solution = cycles.converge(k_points, functional, system.model.atomic_density(), None, tolerance, not is_hybrid)
    del k_points

    _log.info("Converging the density in plane waves")
    is_final = bool(plan.automatic) and not is_hybrid
    waves = PlaneWaveKPoints(system, plan.mesh, solution, parallel, spare)
    in_waves = replace(cycles, patience=patience) if is_final else replace(cycles, most=max(cycles.most, MAX_CYCLES))
    tolerance = _IN_PLANE_WAVES if is_final else ROUGHLY_CONVERGED / 3
    # Plane waves split the density differently between grid and spheres, which is no error that mixing should damp.
    density_s = waves.solve(solution.potential, residual=_HANDOVER).density_s
    exact = in_waves.converge(waves, functional, density_s, None, tolerance, is_final)
    del waves
    # A magnet may have another moment in plane waves.
    check = check_basis(system, replace(solution, fillings=exact.fillings), exact.potential, parallel)

    aim = (_AIM * plan.basis_tolerance_ev if check.has_bound_empty_state else _AIM_IN_VACUUM_EV) / HARTREE_EV
    if plan.offered and check.error > aim:
        _log.info("Against plane waves, the first basis is off by %.3f eV", check.error * HARTREE_EV)
        added = choose_additions(system, exact.potential, check, plan.offered, aim, parallel)
        system = replace(system, basis=extended(system.basis, added)[0])
    if plan.basis_level:
        added += (more := correlating_shells(system, plan.left_open, plan.basis_level))
        system = replace(system, basis=extended(system.basis, more)[0])
    if added:
        parallel, spare = ScfCost.of(plan, system.basis, []).allowed(parallel)
    if plan.automatic and is_hybrid:
        k_points = ScfKPoints(system, plan.mesh, parallel, spare)
        solution = cycles.converge(k_points, functional, exact.density_s, None, ROUGHLY_CONVERGED, False)
    if added or not is_final:
        check = check.against(system, (exact if is_final else solution).potential, parallel)
    if is_final:
        solution = replace(exact, k_kd=check.k_kd, energy_zkn=check.gaussian_zkn)
    _log.info("Against plane waves, the %d orbitals are off by %.3f eV", system.basis.size, check.error * HARTREE_EV)
    return system, solution, Verdict(plan, check, added)
