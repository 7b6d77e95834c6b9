"""One job, run again for as long as its failure has a remedy."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import BaseRestartWorkChain, CalcJob, ExitCode, ProcessHandlerReport, process_handler, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida.plugins import CalculationFactory
from aiida.plugins.entry_point import get_entry_point_names

from aiida_gbse.calculations.exit_codes import FAILURES
from aiida_gbse.calculations.job_resources import LAYOUT, has_queue, job_shape
from aiida_gbse.calculations.mean_field import MeanFieldCalculation
from aiida_gbse.workflows.jobs import caching, scf_remedies
from aiida_gbse.workflows.jobs.limits import LONGEST_S, MEMORY, WALLTIME

_SCHEDULER = CalcJob.exit_codes
# For a job that ran out of what its queue gives by default.
_FIRST_MEMORY_KB = 8 * 1024**2
_MOST_DOUBLINGS_OF_MACHINES = 2


def _failures(*kinds: str) -> list[ExitCode]:
    return [ExitCode(FAILURES[kind].status) for kind in kinds]


def attempts(restart: orm.ProcessNode) -> list[orm.CalcJobNode]:
    """The jobs of a RestartWorkChain, from the first to the last."""
    return sorted((job for job in restart.called if isinstance(job, orm.CalcJobNode)), key=lambda job: job.pk or 0)


def failure_message(node: orm.ProcessNode) -> str:
    state = node.process_state and node.process_state.value
    return node.exit_message or f"{node.process_label} {node.pk} was {state}. See `verdi process report {node.pk}`."


class RestartWorkChain(BaseRestartWorkChain):
    """Run one of our CalcJobs, and recover from the failures that have a remedy."""

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input("calculation", valid_type=orm.Str, validator=_check_calculation, help="Such as `gbse.kernel`.")
        spec.input_namespace("job", dynamic=True, help="The inputs of that CalcJob.")
        spec.input("job.metadata", valid_type=dict, is_metadata=True)
        spec.input(
            "limits",
            valid_type=orm.Dict,
            required=False,
            help=f"Estimates of `{MEMORY}` and `{WALLTIME}`. Unlike those in the job's options, they may be raised.",
        )
        spec.outputs.dynamic = True
        spec.exit_code(400, "ERROR_JOB_FAILED", "{message}")
        spec.outline(cls.setup, while_(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)  # type: ignore[arg-type]

    @property
    def process_class(self) -> type[CalcJob]:
        return CalculationFactory(self.raw_inputs["calculation"].value)  # type: ignore[index, return-value]

    @property
    def _options(self) -> dict[str, Any]:
        return self.ctx.inputs["metadata"]["options"]

    def _was_given(self, option: str) -> bool:
        return option in self.inputs.job["metadata"].get("options", {})

    def setup(self) -> None:
        super().setup()
        metadata, limits = self.inputs.job["metadata"], self.inputs.limits.get_dict() if "limits" in self.inputs else {}
        options = {**limits, **metadata.get("options", {})}
        self.ctx.inputs = {**self.inputs.job, "metadata": {**metadata, "options": options}}
        if caching.is_bypassed(self.node):
            self.ctx.inputs["metadata"]["disable_cache"] = True
        self.ctx.doublings = 0

    def inspect_process(self) -> ExitCode | None:
        if self.ctx.children[-1].is_finished_ok:
            self.ctx.is_finished = True
            return None
        outcome = super().inspect_process()
        return self._failure() if outcome and outcome.status else None

    def results(self) -> ExitCode | None:
        *earlier, job = self.ctx.children
        if not job.is_finished_ok:
            return self._failure()
        alike = (other for other in earlier if _parameters(other) == _parameters(job))
        if first := next((other for other in alike if _algorithm(other) == _algorithm(job)), None):
            caching.stand_for(job, first)
        self.out_many({label: job.outputs[label] for label in job.outputs})
        return None

    def _failure(self) -> ExitCode:
        job, count = self.ctx.children[-1], len(self.ctx.children)
        return self.exit_codes.ERROR_JOB_FAILED.format(
            message=failure_message(job) + (f" That was attempt {count}." if count > 1 else "")
        )

    def _again(self, job: orm.CalcJobNode, remedy: str) -> ProcessHandlerReport:
        if "parent_folder" in self.process_class.spec().inputs:
            self.ctx.inputs["parent_folder"] = job.outputs.remote_folder
            remedy += ", from its checkpoints"
        self.report(f"job {job.pk} ended with status {job.exit_status}; it will run again {remedy}")
        return ProcessHandlerReport(do_break=True)

    def _earlier_alike(self, job: orm.CalcJobNode) -> int:
        return sum(other.exit_status == job.exit_status for other in self.ctx.children[:-1])

    @process_handler(priority=600, exit_codes=[_SCHEDULER.ERROR_SCHEDULER_OUT_OF_WALLTIME])
    def handle_out_of_time(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Ask for more time, unless the user set the limit. With no more, only checkpoints make a rerun worthwhile."""
        info = job.get_last_job_info()
        had = self._options.get(WALLTIME) or (info and info.requested_wallclock_time_seconds) or LONGEST_S / 4
        if not self._was_given(WALLTIME) and had < LONGEST_S:
            self._options[WALLTIME] = int(min(4 * had, LONGEST_S))
            return self._again(job, f"with {self._options[WALLTIME]} s")
        return self._again(job, "as it was") if "parent_folder" in self.process_class.spec().inputs else None

    @process_handler(priority=590, exit_codes=[_SCHEDULER.ERROR_SCHEDULER_NODE_FAILURE, *_failures("interrupted")])
    def handle_interruption(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Run again a job that was cancelled or preempted, or whose machine failed."""
        return self._again(job, "as it was")

    @process_handler(priority=580, exit_codes=_failures("missing_output", "cut_off"))
    def handle_silent_end(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Give a job that left no output one more try.

        A job that was cancelled in the queue cannot be told from one that can never start.
        """
        ended_by_itself = "summary" in job.outputs and job.outputs.summary["status"] == "converged"
        return None if ended_by_itself or self._earlier_alike(job) else self._again(job, "as it was")

    @process_handler(priority=570, exit_codes=_failures("version"))
    def handle_upgrade(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Run again a job that an earlier release made, and whose algorithm was replaced before it started."""
        port = self.process_class.spec().inputs.get("stage")
        if port is None or "stage" in self.ctx.inputs or _algorithm(job) in (None, port.default()["algorithm"]):
            return None
        return self._again(job, "with the algorithm of this release")

    @process_handler(priority=500, exit_codes=[_SCHEDULER.ERROR_SCHEDULER_OUT_OF_MEMORY, *_failures("out_of_memory")])
    def handle_out_of_memory(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Use less, and ask for more. When neither is left, spread the ranks' arrays over more machines."""
        remedies = [remedy for remedy in (self._use_less_memory(), self._ask_more_memory(job)) if remedy]
        remedy = " and ".join(remedies) or self._ask_more_machines(job)
        return self._again(job, remedy) if remedy else None

    def _use_less_memory(self) -> str | None:
        if "low_memory" not in self.process_class.spec_options or self._options.get("low_memory"):  # type: ignore[operator]
            return None
        self._options["low_memory"] = True
        return "with smaller batches or no stored kernel"

    def _ask_more_memory(self, job: orm.CalcJobNode) -> str | None:
        assert job.computer is not None
        most = job.computer.get_default_memory_per_machine()
        had = self._options.get(MEMORY) or most or 0
        if self._was_given(MEMORY) or not has_queue(job.computer) or (most and had >= most):
            return None
        wanted = 2 * had if had else _FIRST_MEMORY_KB
        self._options[MEMORY] = min(wanted, most or wanted)
        return f"with {self._options[MEMORY] * 1024 / 1e9:.3g} GB"

    def _ask_more_machines(self, job: orm.CalcJobNode) -> str | None:
        if issubclass(self.process_class, MeanFieldCalculation):
            return None  # It runs on one rank, however many there are.
        assert job.computer is not None
        resources, layout = self._options["resources"], self._options.get(LAYOUT, {})
        shape = job_shape(job.inputs.code, job.computer, self._options)
        doubled = {key: 2 * resources[key] for key in ("num_machines", "tot_num_mpiprocs") if key in resources}
        # A bare total of ranks says nothing of machines, and twice as many could land on the same ones.
        is_spread = shape.ranks > 1 and bool({"num_machines", "num_mpiprocs_per_machine"} & {*resources, *layout})
        if not (is_spread and has_queue(job.computer)) or self.ctx.doublings == _MOST_DOUBLINGS_OF_MACHINES:
            return None
        self.ctx.doublings += 1
        self._options["resources"] = {**resources, **doubled}
        return f"on {2 * shape.machines} machines"

    @process_handler(priority=400, exit_codes=_failures("scf_not_converged"))
    def handle_scf_not_converged(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Try the SCF once more, with more cycles and gentler mixing."""
        return None if self._earlier_alike(job) else self._with_parameters(job, scf_remedies.more_patient(job))

    @process_handler(priority=390, exit_codes=_failures("linear_dependence"))
    def handle_linear_dependence(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Change the SCF so that it copes with the basis, and leave a warning that every result will carry."""
        parameters = scf_remedies.less_dependent(job, self._earlier_alike(job))
        if parameters is not None:
            parameters["warnings"] = [scf_remedies.DEPENDENT.format(changes=self._changes(parameters))]
        return self._with_parameters(job, parameters)

    def _with_parameters(self, job: orm.CalcJobNode, parameters: dict[str, Any] | None) -> ProcessHandlerReport | None:
        if parameters is None:
            return None
        self.ctx.inputs["parameters"] = orm.Dict(parameters).store()
        return self._again(job, f"with {self._changes(parameters)}")

    def _changes(self, parameters: Mapping[str, Any]) -> str:
        first = _parameters(self.ctx.children[0])
        changed = (key for key, value in parameters.items() if key != "warnings" and value != first.get(key))
        return ", ".join(f"{key} = {parameters[key]}" for key in changed)

    @process_handler(priority=300, exit_codes=[ExitCode(status) for status in caching.LOST_PARENT])
    def handle_lost_parent(self, job: orm.CalcJobNode) -> None:
        """Take the file out of the cache. Only the caller can run the stage that writes it."""
        if (file := caching.lost_parent(job)) is not None:
            caching.forget(file)

    @process_handler(priority=1)
    def handle_no_remedy(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """End with the job's own message. Older releases of AiiDA would run it once more."""
        return ProcessHandlerReport(do_break=True, exit_code=self._failure())


def _parameters(job: orm.CalcJobNode) -> dict[str, Any]:
    return job.inputs.parameters.get_dict() if "parameters" in job.inputs else {}


def _algorithm(job: orm.CalcJobNode) -> int | None:
    return job.inputs.stage["algorithm"] if "stage" in job.inputs else None


def _check_calculation(name: orm.Str, _: Any) -> str | None:
    ours = [entry for entry in get_entry_point_names("aiida.calculations") if entry.startswith("gbse.")]
    return None if name.value in ours else f"`{name.value}` is none of {', '.join(ours)}."
