"""The memory and wall time that the built-in SCF asks of a queue."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aiida_gbse.calculations.job_resources import job_shape
from aiida_gbse.calculations.mean_field import PyscfInput
from aiida_gbse.runtime.parallel import ParallelContext, single_threaded
from aiida_gbse.workflows.jobs.limits import LONGEST_S, WALLTIME, computer_of, limits_of, room_per_machine, wants_limits

if TYPE_CHECKING:
    from aiida_gbse.meanfield.scf.plan import ScfPlan

# The basis may be mended into a larger one than the estimate takes.
_MEMORY_MARGIN = 1.5
# The estimate holds up a daemon's worker. It takes about a second for a cell of this size, and grows with the cell.
MOST_ATOMS = 16


def scf_plan(job: Mapping[str, Any]) -> "ScfPlan":
    """Return the plan of a PyscfCalculation with these inputs."""
    # This imports PySCF, which no other step of a WorkChain needs.
    from aiida_gbse.meanfield.scf.plan import ScfPlan

    settings, basis = PyscfInput(**job["parameters"].get_dict()), job["basis"].get_shells() if "basis" in job else None
    with single_threaded():
        return ScfPlan.of(job["structure"].get_ase(), settings, basis)


def estimate_scf_limits(job: Mapping[str, Any]) -> dict[str, int]:
    """The limits for a PyscfCalculation with these inputs. Those that are left out are the queue's own."""
    if not wants_limits(job) or len(job["structure"].sites) > MOST_ATOMS:
        return {}
    from aiida_gbse.meanfield.scf.cost import ScfCost

    if (plan := scf_plan(job)).system.functional.fock:
        return {}  # The estimate leaves out Fock exchange, which is most of a hybrid's cost.
    with single_threaded():
        cost = ScfCost.expected(plan)
    shape = job_shape(job["code"], computer_of(job), job["metadata"]["options"])
    # A code that always starts MPI runs the SCF on one rank, which has only its share of the machine.
    ranks = shape.ranks_per_machine
    figures = cost.figures(ParallelContext(shape.threads or 1, room_per_machine(job) / ranks))
    limits = limits_of(job, _MEMORY_MARGIN * 1e9 * figures["memory_gb"] * ranks, figures["time_s"])
    if limits[WALLTIME] == LONGEST_S:
        # With no checkpoints, an SCF that needs more than a day would never end.
        del limits[WALLTIME]
    return limits
