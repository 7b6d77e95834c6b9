"""The loop around the SCF: converge, check the basis, and extend it while it fails and the user has left it open."""

import logging
from dataclasses import dataclass
from typing import Any

from aiida_gbse.meanfield.scf.basis_check.candidates import Addition, candidates, extended
from aiida_gbse.meanfield.scf.basis_check.check import LEAST_BINDING, BasisCheck, check_basis
from aiida_gbse.meanfield.scf.basis_check.mending import choose_additions
from aiida_gbse.meanfield.scf.cost import within_memory
from aiida_gbse.meanfield.scf.cycles import ScfKPoints, ScfLoop, Solution
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.remarks import note
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.units import HARTREE_EV

_log = logging.getLogger("aiida_gbse")

_MOST_ROUNDS = 3
# The share of the tolerance that is aimed at: the potential changes with the basis, and the error with it.
_AIM = 0.8


@dataclass(frozen=True, eq=False)
class Verdict:
    """The last check of a plan's basis, and what had been added to it."""

    plan: ScfPlan
    check: BasisCheck
    added: list[Addition]

    @property
    def description(self) -> dict[str, Any]:
        return {"basis_error_ev": round(self.check.error * HARTREE_EV, 4), "basis_added": list(map(str, self.added))}

    @property
    def remarks(self) -> tuple[str, ...]:
        """A warning if the basis is too poor, and a note of what was added."""
        error_ev, tolerance = self.check.error * HARTREE_EV, self.plan.precision.basis_error_ev
        notes = (note(f"The basis was extended by {'; '.join(map(str, self.added))}."),) if self.added else ()
        if error_ev <= tolerance:
            return notes
        named = sorted(set(self.plan.species) - self.plan.automatic)
        if not self.check.has_bound_empty_state:
            cause = (
                f"No empty state lies as much as {LEAST_BINDING * HARTREE_EV:.1f} eV below the vacuum level, so the "
                "lowest ones spread into the vacuum, where a basis on the crystal cannot follow them."
            )
        elif named:
            cause = (
                f"The basis of {', '.join(named)} was named, and so kept. Leave mean_field.basis out to have it mended."
            )
        else:
            cause = "No further function helps without making the basis nearly dependent. Take that as an error bar."
        finding = (
            f"The orbital basis is off by up to {error_ev:.2f} eV near the gap, against plane waves, and the protocol "
            f"allows {tolerance:g}. It describes {self.check.worst_state()} worst."
        )
        return (f"{finding} {cause}", *notes)


def converge_with_basis(
    plan: ScfPlan, cycles: ScfLoop, parallel: ParallelContext
) -> tuple[ScfKPoints, Solution, Verdict]:
    """The k points and the solution in the final basis. For a hybrid, the solution is a rough one with PBE."""
    is_start, tolerance = bool(plan.system.functional.fock), plan.precision.basis_error_ev / HARTREE_EV
    functional, model = Functional.named("pbe") if is_start else plan.system.functional, plan.system.model
    system, added, offered = plan.system, [], candidates(model, plan.automatic) if plan.automatic else []
    density_s = None
    if is_start:
        _log.info("Starting from PBE")
    for rounds in range(_MOST_ROUNDS + 1):
        allowed, spare = within_memory(plan, system.basis, offered, parallel)
        k_points = ScfKPoints(system, plan.mesh, allowed, spare)
        density_s = model.atomic_density() if density_s is None else density_s
        solution = cycles.converge(k_points, functional, density_s, roughly=is_start)
        check, density_s = check_basis(system, solution, allowed), solution.density_s
        _log.info(
            "Against plane waves, the %d orbitals are off by %.3f eV", system.basis.size, check.error * HARTREE_EV
        )
        if check.mendable_error <= tolerance or rounds == _MOST_ROUNDS or not offered:
            break
        if not (more := choose_additions(system, solution.potential.whole, check, offered, _AIM * tolerance, allowed)):
            break
        _log.info("Adding %s", "; ".join(map(str, more)))
        del k_points
        added, offered = added + more, [one for one in offered if one not in more]
        system = plan.with_basis(extended(plan.system.basis, added)[0])
    return k_points, solution, Verdict(plan, check, added)
