"""What the WorkChains of one crystal share: the jobs that give its mean field, and then some stages, one by one."""

from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import CalcJob, ExitCode, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_gbse.aiida_support.database import PatientWorkChain
from aiida_gbse.calculations import (
    CrystalCalculation,
    PropertiesCalculation,
    PyscfCalculation,
    ReadCalculation,
)
from aiida_gbse.calculations.exit_codes import FAILURES
from aiida_gbse.calculations.stages import calculation_of, node_class_of
from aiida_gbse.data import MeanFieldData
from aiida_gbse.engine.registry import PIPELINE, StageSpec
from aiida_gbse.errors import GbseError
from aiida_gbse.pipeline.fit_choice import fit_problem, gaussian_inputs
from aiida_gbse.workflows import crystal_dft
from aiida_gbse.workflows.inputs.bse import scf_parameters
from aiida_gbse.workflows.inputs.crystal import check_start
from aiida_gbse.workflows.inputs.quasiparticles import check_quasiparticles
from aiida_gbse.workflows.inputs.reuse import reuse_problem
from aiida_gbse.workflows.inputs.spin_orbit import spin_orbit_problem
from aiida_gbse.workflows.jobs import caching
from aiida_gbse.workflows.jobs.cleaning import clean_below
from aiida_gbse.workflows.jobs.limits import estimate_limits
from aiida_gbse.workflows.jobs.scf_limits import estimate_scf_limits
from aiida_gbse.workflows.jobs.stage_jobs import stage_input
from aiida_gbse.workflows.restart import RestartWorkChain, attempts, failure_message

_SOURCES: dict[str, type[CalcJob]] = {
    "scf": PyscfCalculation,
    "crystal": CrystalCalculation,
    "properties": PropertiesCalculation,
    "read": ReadCalculation,
}
_EXIT_STATUS = {"scf": 401, "read": 402, "crystal": 403, "properties": 404}
_FROM_CRYSTAL = ("wavefunction", "summary", "structure", "basis")
# How a release of CRYSTAL whose GRED.DAT is not the known one would make `properties` or `read` fail.
_GRED_FAILURES = [FAILURES[kind].status for kind in ("missing_output", "format", "crystal", "bad_input")]
_ROUNDED = (
    "GRED.DAT could not be used, so the printed matrices were, with a basis or geometry of as few digits as CRYSTAL "
    "prints. Give the SCF's `basis` and `structure` for all of them."
)


class JobSequenceWorkChain(PatientWorkChain):
    """The mean field from any source, and then the `stages` that a subclass names, in their order."""

    _STAGES: ClassVar[Mapping[str, StageSpec]]
    _JOBS: ClassVar[dict[str, type[CalcJob]]]
    _PRODUCTS: ClassVar[dict[str, type[orm.Data]]]

    def __init_subclass__(cls, stages: Mapping[str, StageSpec] | None = None) -> None:
        super().__init_subclass__()
        if stages:
            cls._STAGES, cls._JOBS = stages, _SOURCES | {name: calculation_of(name) for name in stages}
            cls._PRODUCTS = {kind: node_class_of(kind) for kind in ("mean_field", *(s.kind for s in stages.values()))}

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            "structure",
            valid_type=orm.StructureData,
            required=False,
            help="The crystal, for an SCF. With a finished one it is optional: the exact geometry.",
        )
        spec.input("mean_field", valid_type=MeanFieldData, required=False, help="A mean field to start from.")
        spec.input("clean_workdir", valid_type=orm.Bool, required=False, help="On success, delete the jobs' folders.")
        spec.input(
            "max_iterations", valid_type=orm.Int, required=False, help="The most attempts at a job; 5 if left out."
        )
        spec.expose_inputs(RestartWorkChain, include=("handler_overrides",))
        excluded = ("stage", "parent_folder", "structure", *cls._PRODUCTS)
        statuses = _EXIT_STATUS | {name: stage.exit_status for name, stage in cls._STAGES.items()}
        for name, job in cls._JOBS.items():
            is_required = name in cls._STAGES and not cls._STAGES[name].is_optional
            options = {"required": is_required, "populate_defaults": is_required, "help": job.__doc__}
            spec.expose_inputs(job, namespace=name, exclude=excluded, namespace_options=options)
            spec.exit_code(statuses[name], f"ERROR_{name.upper()}_FAILED", "{message}")
        spec.exit_code(405, "ERROR_NO_SPIN_ORBIT_TERMS", "{message}")
        # An earlier job may supply these.
        for name, port in (("properties", "wavefunction"), ("read", "file")):
            spec.inputs[name][port].required = False  # type: ignore[index]
        # That plugin's ports cannot be exposed, as it need not be installed.
        spec.input_namespace("crystal_dft", required=False, dynamic=True, help="For aiida-crystal-dft's SCF job.")
        spec.input("crystal_dft.metadata", valid_type=dict, required=False, is_metadata=True)
        spec.input("crystal_dft_files", valid_type=orm.FolderData, required=False, help="What such a job retrieved.")
        spec.input_namespace("reuse", required=False, help="Files of an earlier run, whose stages are then skipped.")
        for name, stage in cls._STAGES.items():
            if stage.reusable:
                spec.input(f"reuse.{name}", valid_type=cls._PRODUCTS[stage.kind], required=False)
        spec.inputs.validator = _check_inputs
        for name, node_class in cls._PRODUCTS.items():
            spec.output(name, valid_type=node_class, required=False)
        spec.outline(cls.plan, while_(cls.has_jobs_left)(cls.run_job, cls.inspect_job), cls.finish)  # type: ignore[arg-type]

    def plan(self) -> ExitCode | None:
        reused = dict(self.inputs.get("reuse", {}))
        self.ctx.jobs = [name for name in self._given("crystal_dft", *self._JOBS) if name not in reused]
        self.ctx.nodes = {name: self.inputs[name] for name in ("structure", "mean_field") if name in self.inputs}
        self.ctx.nodes |= reused
        self.ctx.recomputed, self.ctx.limits = [], None
        self.ctx.is_trying_gred = self.ctx.gred_failed = self.ctx.has_counted_cells = False
        given = self.inputs.get("properties", {})
        self.ctx.scf_summary = given.get("summary")
        if problem := spin_orbit_problem(self.inputs):
            return self.exit_codes.ERROR_NO_SPIN_ORBIT_TERMS.format(message=problem)
        return self._take_crystal_dft(self.inputs.crystal_dft_files) if "crystal_dft_files" in self.inputs else None

    def has_jobs_left(self) -> bool:
        return bool(self.ctx.jobs)

    def _given(self, *names: str) -> list[str]:
        """Those of these jobs that the WorkChain has inputs for."""
        return [name for name in names if self.inputs.get(name)]

    def run_job(self) -> None:
        name = self.ctx.jobs[0]
        if name == "crystal_dft":
            inputs = dict(self.inputs.crystal_dft)
            job = crystal_dft.scf_job(inputs["code"])
        else:
            job = self._JOBS[name]
            inputs = self.exposed_inputs(job, namespace=name, agglomerate=False)
        inputs.update({port: node for port, node in self.ctx.nodes.items() if port in job.spec().inputs})
        if name == "properties" and "form" not in inputs:
            # Only GRED.DAT has every digit of a basis or geometry that the WorkChain does not know.
            self.ctx.is_trying_gred = not (self._knows_basis_and_geometry() or self.ctx.gred_failed)
            inputs["form"] = orm.Str("gred" if self.ctx.is_trying_gred else "printed")
        if name in ("scf", "crystal") and {"parameters", "structure"} <= inputs.keys():
            inputs["parameters"] = scf_parameters(inputs["parameters"], inputs["structure"])
        if name == "read" and "properties" in self.inputs:
            inputs["parameters"] = self._reading_parameters(inputs["parameters"].get_dict())
        if name in self.ctx.recomputed:
            # Any other copy in the cache is as likely to be gone.
            inputs["metadata"] = {**inputs["metadata"], "disable_cache": True}
        if name != "crystal_dft":
            inputs = self._restart_inputs(name, inputs)
        inputs["metadata"] = {**inputs.get("metadata", {}), "call_link_label": name}
        node = self.submit(job if name == "crystal_dft" else RestartWorkChain, **inputs)
        self.report(f"{name}: started as process {node.pk}")
        self.to_context(job=node)

    def _restart_inputs(self, name: str, job: dict[str, Any]) -> dict[str, Any]:
        inputs = {port: self.inputs[port] for port in ("max_iterations", "handler_overrides") if port in self.inputs}
        inputs |= {"calculation": orm.Str(self._JOBS[name].build_process_type().partition(":")[2]), "job": job}
        limits = self._scf_limits(job) if name == "scf" else self._stage_limits(name)
        return inputs | ({"limits": orm.Dict(limits)} if limits else {})

    def _scf_limits(self, job: Mapping[str, Any]) -> dict[str, int]:
        try:
            return estimate_scf_limits(job)
        except GbseError as error:
            # The job will say so, under its own exit code.
            self.report(f"scf: it gets the queue's own limits, as there is no estimate: {error}")
            return {}

    def _stage_limits(self, name: str) -> dict[str, int]:
        if name in PIPELINE and self.ctx.limits is None:
            try:
                self.ctx.limits = estimate_limits(self.inputs, self.ctx.nodes["mean_field"])
            except GbseError as error:
                # The stage whose settings are at fault will say so, under its own exit code.
                self.report(f"the jobs get the queue's own limits, as there is no estimate: {error}")
                self.ctx.limits = {}
        return (self.ctx.limits or {}).get(name, {})

    def inspect_job(self) -> ExitCode | None:
        name = self.ctx.jobs.pop(0)
        node = (attempts(self.ctx.job) or [self.ctx.job])[-1]
        if name == "crystal_dft" and "retrieved" in node.outputs:
            # That plugin passes a conducting or unconverged SCF as a success, so its files decide.
            return self._take_crystal_dft(node.outputs.retrieved)
        if name in ("properties", "read") and self.ctx.is_trying_gred and node.exit_status in _GRED_FAILURES:
            self.report(f"{name}: job {node.pk} failed on GRED.DAT, so the matrices will be printed")
            self.ctx.gred_failed, self.ctx.jobs = True, ["properties", "read", *self._given(*self._STAGES)]
            return None
        if (lost := caching.lost_parent(node)) is not None and lost.kind not in self.ctx.recomputed:
            self.report(f"{name}: the {lost.kind} file is gone or damaged, and will be computed again")
            self.ctx.recomputed.append(lost.kind)
            self.ctx.jobs = [lost.kind, name, *self.ctx.jobs]
            return None
        if not self.ctx.job.is_finished_ok:
            return self._failed(name.removesuffix("_dft"), self.ctx.job)
        self.report(f"{name}: " + ("taken from the cache" if node.base.caching.is_created_from_cache else "done"))
        if name == "crystal":
            self._take_scf(node)
        elif name == "properties":
            return self._take_matrices(node)
        for product in self._PRODUCTS.keys() & set(node.outputs):
            self.ctx.nodes[product] = node.outputs[product]
        return None

    def finish(self) -> None:
        self._attach_products()
        if self.inputs.get("clean_workdir"):
            self.report(f"cleaned {clean_below(self.node)} folders")

    def _attach_products(self) -> None:
        """Return the files as outputs. This waits for the end, as a file that proves to be gone is replaced."""
        for product in self._PRODUCTS.keys() & self.ctx.nodes.keys():
            if product != "mean_field" or product not in self.inputs:
                self.out(product, self.ctx.nodes[product])

    def _failed(self, name: str, node: orm.ProcessNode) -> ExitCode:
        self._attach_products()
        self.report(f"{name}: process {node.pk} failed")
        return self.exit_codes[f"ERROR_{name.upper()}_FAILED"].format(message=failure_message(node))

    def _take_crystal_dft(self, retrieved: orm.FolderData) -> ExitCode | None:
        node = crystal_dft.read_crystal_dft.run_get_node(retrieved)[1]
        if not node.is_finished_ok:
            return self._failed("crystal", node)
        self._take_scf(node)
        return None

    def _take_scf(self, node: orm.ProcessNode) -> None:
        """Keep the outputs of CRYSTAL's SCF. From here on the geometry is the one that CRYSTAL used, or none."""
        self.ctx.nodes = {name: node.outputs[name] for name in _FROM_CRYSTAL if name in node.outputs}
        self.ctx.scf_summary = node.outputs.summary

    def _take_matrices(self, node: orm.ProcessNode) -> ExitCode | None:
        self.ctx.nodes["summary"] = node.outputs.summary
        if "matrices" in node.outputs:
            self.ctx.nodes["file"] = node.outputs.matrices
        elif self.ctx.has_counted_cells:
            message = f'`properties` asks for more cells each time (job {node.pk}). Set matrices = "gred".'
            return self.exit_codes.ERROR_PROPERTIES_FAILED.format(message=message)
        else:
            self.ctx.has_counted_cells, self.ctx.jobs = True, ["properties", *self.ctx.jobs]
        return None

    def _knows_basis_and_geometry(self) -> bool:
        read = self.inputs.read
        has_basis = "basis" in self.ctx.nodes or "basis" in read or read.parameters.get("basis")
        return bool(has_basis) and "structure" in self.ctx.nodes

    def _reading_parameters(self, given: dict[str, Any]) -> orm.Dict:
        """The parameters of `read`, with the SCF's warnings, LDREMO and dimension added.

        Without the dimension, a bulk cell with much empty space would pass for a sheet.
        """
        scf = {} if self.ctx.scf_summary is None else self.ctx.scf_summary.get_dict()
        warnings = [*given.get("warnings", ()), *scf.get("warnings", ()), *[_ROUNDED] * self.ctx.gred_failed]
        dimension = scf["dimension"] if scf.get("dimension") in (1, 2, 3) else given.get("dimension")
        cutoff = max(given.get("overlap_cutoff", 0.0), scf.get("overlap_cutoff", 0.0))
        return orm.Dict({**given, "dimension": dimension, "overlap_cutoff": cutoff, "warnings": warnings})


def _check_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    crystal_starts = [inputs.get("crystal"), inputs.get("crystal_dft"), "crystal_dft_files" in inputs]
    crystal_starts.append("wavefunction" in inputs.get("properties", {}))
    other_starts = ["scf" in inputs, "mean_field" in inputs, "file" in inputs.get("read", {})]
    if sum(map(bool, crystal_starts + other_starts)) != 1:
        return (
            "Give exactly one of `scf`, `crystal`, `crystal_dft`, `crystal_dft_files`, `properties.wavefunction`, "
            "`read.file` and `mean_field`."
        )
    if any(crystal_starts) != ("properties" in inputs) or any(other_starts[:2]) == ("read" in inputs):
        return "An SCF by CRYSTAL needs `properties` and `read`. `scf` and `mean_field` need neither."
    if ("scf" in inputs or inputs.get("crystal_dft")) and "structure" not in inputs:
        return "The SCF needs a `structure`."
    if ("mean_field" in inputs or "crystal_dft_files" in inputs) and "structure" in inputs:
        return "This start has its own geometry: leave `structure` out."
    # The quasiparticles come from the repository and go back to it, so their job may run anywhere.
    linked = (name for name in PIPELINE if name != "quasiparticles" and "code" in inputs.get(name, {}))
    computers = (inputs[name]["code"].computer for name in linked)
    if len({computer.uuid for computer in computers if computer}) > 1:
        return "The stages read each other's files: give them codes on one computer."
    try:
        if "crystal" in inputs:
            check_start(inputs["crystal"], inputs.get("structure"))
        check_quasiparticles(inputs)
    except GbseError as error:
        return str(error)
    return _fit_problem(inputs) or reuse_problem(inputs)


def _fit_problem(inputs: Mapping[str, Any]) -> str | None:
    """Return why the stages' inputs do not suit the fit that the integrals are told to make, or None."""
    if not all("parameters" in inputs.get(name, {}) for name in ("integrals", "screening")):
        return None
    integrals, screening = (stage_input(inputs, name) for name in ("integrals", "screening"))
    auxiliary = "integrals.auxiliary_basis" if "auxiliary_basis" in inputs["integrals"] else None
    return fit_problem(integrals.method, gaussian_inputs(integrals, screening, auxiliary))
