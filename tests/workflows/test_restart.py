import json
import shlex

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import CalcJob
from aiida.manage.caching import enable_caching
from as_a_user import TINY_SCF
from ase.build import bulk
from recordings import model_sheet, scf_text, written
from test_crystal_workchain import from_structure
from test_reuse_and_cleaning import from_mean_field
from workchain_jobs import calls, jobs_of

from aiida_gbse.calculations.exit_codes import FAILURES
from aiida_gbse.calculations.job_resources import job_shape
from aiida_gbse.cli.plugin.runner import LocalRunner
from aiida_gbse.meanfield.crystal_files.deck import parse_deck
from aiida_gbse.meanfield.scf import cycles
from aiida_gbse.meanfield.scf.run import SAFE_OVERLAP
from aiida_gbse.workflows import BseWorkChain
from aiida_gbse.workflows.jobs import scf_remedies
from aiida_gbse.workflows.jobs.limits import MEMORY, WALLTIME, estimate_limits
from aiida_gbse.workflows.jobs.resources import with_resources
from aiida_gbse.workflows.jobs.scf_limits import estimate_scf_limits
from aiida_gbse.workflows.restart import RestartWorkChain, attempts

pytestmark = pytest.mark.usefixtures("code")

GB = 1024**2
TWO_RANKS = {"withmpi": True, "resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}}
TIME = CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status
NO_MEMORY = CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_MEMORY.status


def failing_first(code, folder, *failures):
    """A code that runs these shell commands, one a job, and after them the program of `code`."""
    for number, failure in enumerate(failures):
        written(folder / f"failure{number}", failure)
    script = written(
        folder / "failing",
        f"#!/bin/sh\nfor next in {shlex.quote(str(folder))}/failure?; do\n"
        'if [ -f "$next" ]; then sh "$next"; rm "$next"; exit; fi\ndone\n'
        f'exec {shlex.quote(str(code.get_executable()))} "$@"\n',
    )
    script.chmod(0o755)
    return orm.InstalledCode(code.computer, str(script), label="failing").store()


def reporting(kind):
    return f"echo '{json.dumps({'error': {'kind': kind, 'message': 'Its own words.'}})}' > report.json"


def restart_of(job, code, options=None, **inputs):
    builder = RestartWorkChain.get_builder()
    builder.calculation = orm.Str(job.process_type.partition(":")[2])
    metadata = {"options": options or {"resources": {"num_machines": 1}}}
    builder._update({"job": {name: job.inputs[name] for name in job.inputs} | {"code": code}, **inputs})
    builder.job.metadata = metadata
    return builder


@pytest.fixture(scope="module")
def queue_code():
    """On a computer with a queue, whose machines have 8 GB. It starts no job."""
    computer = orm.Computer("queue", "localhost", transport_type="core.local", scheduler_type="core.slurm").store()
    computer.set_default_memory_per_machine(8 * GB)
    return orm.InstalledCode(computer, "/opt/gbse", label="queued").store()


def retries(builder, status):
    """The options of each further attempt, were all to end with this status."""
    process = LocalRunner().instantiate_process(builder)
    process.setup()
    process.ctx.children, code, seen = [], builder.job["code"], []
    while process.ctx.iteration < 10:
        job = orm.CalcJobNode(computer=code.computer)
        job.base.links.add_incoming(code, LinkType.INPUT_CALC, "code")
        job.set_process_state("finished")
        job.set_exit_status(status)
        folder = orm.RemoteData("/scratch", computer=code.computer)
        folder.base.links.add_incoming(job.store(), LinkType.CREATE, "remote_folder")
        folder.store()
        process.ctx.children.append(job)
        process.ctx.iteration += 1
        process.node.base.extras.set("considered_handlers", [[]])
        if process.inspect_process() or not process.should_run_process():
            return seen
        seen.append(dict(process.ctx.inputs["metadata"]["options"]))
    pytest.fail("The handlers never give up.")


def test_the_job_that_succeeds_after_a_restart_is_reused_unless_the_cache_is_bypassed(
    run_quickly, code, jobs, tmp_path
):
    builder = restart_of(jobs["solve"], failing_first(code, tmp_path, reporting("interrupted")))
    node = run_quickly(builder)
    first, second = attempts(node)
    assert second.inputs.parent_folder.pk == first.outputs.remote_folder.pk
    assert node.outputs.excitons.singlet_ev == pytest.approx(jobs["solve"].outputs.excitons.singlet_ev, abs=1e-4)
    with enable_caching():
        [copy] = attempts(run_quickly(builder))
    assert copy.base.caching.get_cache_source() == second.uuid

    builder.metadata.disable_cache = True
    written(tmp_path / "failure0", reporting("metal"))
    with enable_caching():
        assert run_quickly(builder).exit_message == "Its own words."


@pytest.mark.parametrize(("failure", "tries"), [(reporting("interrupted"), 3), ("true", 2)], ids=["signal", "silent"])
def test_a_job_that_keeps_failing_ends_with_its_own_message(failure, tries, run_quickly, code, jobs, tmp_path):
    node = run_quickly(
        restart_of(jobs["solve"], failing_first(code, tmp_path, *[failure] * 3), max_iterations=orm.Int(3))
    )
    assert (node.exit_status, len(attempts(node))) == (400, tries)
    assert node.exit_message.startswith(attempts(node)[-1].exit_message)


def test_only_an_estimated_time_is_raised_and_never_past_a_day(jobs, queue_code):
    estimated = restart_of(jobs["kernel"], queue_code, TWO_RANKS, limits=orm.Dict({WALLTIME: 3600}))
    assert [options[WALLTIME] / 3600 for options in retries(estimated, TIME)] == [4, 16, 24, 24]
    given = TWO_RANKS | {WALLTIME: 60}
    assert retries(restart_of(jobs["kernel"], queue_code, given, limits=orm.Dict({WALLTIME: 9})), TIME) == [given] * 4
    # An SCF has no checkpoints.
    assert retries(restart_of(jobs["scf"], queue_code, given), TIME) == []


def test_memory_is_raised_to_that_of_a_machine_and_then_the_machines_are(jobs, queue_code):
    def tried(options, **inputs):
        found = retries(restart_of(jobs["kernel"], queue_code, options, **inputs), NO_MEMORY)
        assert all(options["low_memory"] for options in found)
        return [(options[MEMORY] / GB, options["resources"]["num_machines"]) for options in found]

    assert tried(TWO_RANKS, limits=orm.Dict({MEMORY: 3 * GB})) == [(6, 1), (8, 1), (8, 2), (8, 4)]
    assert tried(TWO_RANKS | {MEMORY: GB}) == [(1, 1), (1, 2), (1, 4)]
    assert tried(TWO_RANKS | {MEMORY: GB, "withmpi": False}) == [(1, 1)]


def test_g0w0_gets_more_time_and_memory_like_any_stage(queue_code):
    builder = RestartWorkChain.get_builder()
    builder.calculation, builder.limits = orm.Str("gbse.quasiparticles"), orm.Dict({WALLTIME: 600, MEMORY: GB})
    builder._update({"job": {"code": queue_code, "parameters": orm.Dict({})}})
    builder.job.metadata = {"options": {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1}}}
    assert retries(builder, TIME)[0][WALLTIME] == 2400
    assert [retries(builder, NO_MEMORY)[0][key] for key in (MEMORY, "low_memory")] == [2 * GB, True]


def test_the_machines_are_doubled_where_a_scheduler_knows_only_slots(jobs):
    computer = orm.Computer("slots", "localhost", transport_type="core.local", scheduler_type="core.lsf").store()
    code = orm.InstalledCode(computer, "/opt/gbse", label="slots").store()
    options = with_resources(code, TWO_RANKS | {MEMORY: GB})
    found = retries(restart_of(jobs["kernel"], code, options), NO_MEMORY)
    assert [job_shape(code, computer, options) for options in found] == [(1, 2, 1), (2, 4, 1), (4, 8, 1)]


def test_limits_follow_the_size_of_the_run_and_only_a_queue_gets_any(chain, code, queue_code):
    def limits(code, side, symmetry=False, **options):
        excitons = {"kgrid": [side, side], "valence": 2, "conduction": 1}
        overrides = {"excitons": excitons, "numerics": {"symmetry": symmetry}}
        builder = BseWorkChain.get_builder_from_protocol(
            code, None, "fast", overrides, TWO_RANKS | options, mean_field=chain.outputs.mean_field
        )
        return estimate_limits(builder._inputs(prune=True), chain.outputs.mean_field)

    small, large = limits(queue_code, 6), limits(queue_code, 120)
    # The stored matrix has single precision, and half of a row and a column for each transition.
    assert small["solve"][MEMORY] < 2 * (2 * 120**2) ** 2 / 1024 / 0.7 < large["solve"][MEMORY] <= 8 * GB
    assert limits(queue_code, 120, symmetry=True)["solve"][MEMORY] < large["solve"][MEMORY]
    assert small["solve"][WALLTIME] < large["solve"][WALLTIME]
    assert small["integrals"] == large["integrals"]
    assert limits(code, 6) == limits(queue_code, 6, **{MEMORY: GB, WALLTIME: 60}) == {}


def test_the_scf_asks_a_queue_for_its_estimate_where_that_is_whole_and_quick(code, queue_code, structure):
    def limits(code, structure=structure, options=None, **scf):
        builder = BseWorkChain.get_builder_from_protocol(code, structure, "fast", {"mean_field": scf}, options)
        return estimate_scf_limits(builder._inputs(prune=True)["scf"] | {"structure": structure})

    small, large = limits(queue_code, **TINY_SCF), limits(queue_code, **TINY_SCF | {"kgrid": [60, 60], "cutoff": 3000})
    assert small[MEMORY] == pytest.approx(1e9 / 1024, abs=1) and small[MEMORY] < large[MEMORY] <= 8 * GB
    assert 600 < small[WALLTIME] < large[WALLTIME]
    many_atoms = orm.StructureData(ase=structure.get_ase().repeat((3, 3, 1)))
    assert limits(queue_code, many_atoms) == limits(queue_code, **TINY_SCF, functional="pbe0") == {}
    assert limits(code) == limits(queue_code, options={MEMORY: GB, WALLTIME: 60}) == {}


@pytest.mark.parametrize(("cutoff", "ports"), [(1000, {MEMORY, WALLTIME}), (50, set())], ids=["estimated", "refused"])
def test_a_chain_hands_the_scf_its_limits(cutoff, ports, queue_code, structure, monkeypatch):
    overrides, submitted = {"mean_field": TINY_SCF | {"cutoff": cutoff}}, {}
    builder = BseWorkChain.get_builder_from_protocol(queue_code, structure, "fast", overrides)
    process = LocalRunner().instantiate_process(builder)
    monkeypatch.setattr(process, "submit", lambda _, **inputs: submitted.update(inputs) or process.node)
    process.plan()
    process.run_job()
    assert submitted["calculation"] == "gbse.pyscf" and set(submitted.get("limits", {}).keys()) == ports


def test_an_scf_that_does_not_fit_says_so_and_gets_more_memory_but_no_more_machines(
    run_quickly, jobs, code, queue_code
):
    node = run_quickly(restart_of(jobs["scf"], code, {"resources": {"num_machines": 1}, MEMORY: GB // 4}))
    assert [job.exit_status for job in attempts(node)] == [FAILURES["out_of_memory"].status]
    assert "The SCF needs about" in node.exit_message and "but it has 0.268 GB" in node.exit_message
    queued = restart_of(jobs["scf"], queue_code, TWO_RANKS, limits=orm.Dict({MEMORY: 3 * GB}))
    assert [options[MEMORY] / GB for options in retries(queued, FAILURES["out_of_memory"].status)] == [6, 8]


def test_the_remedies_follow_the_scfs_own_defaults(jobs):
    patient = scf_remedies.more_patient(jobs["scf"])
    assert (patient["max_cycles"], patient["mixing"]) == (2 * cycles.MAX_CYCLES, cycles._MIXING / 2)
    assert scf_remedies.less_dependent(jobs["scf"], 0)["overlap_cutoff"] == SAFE_OVERLAP


@pytest.mark.slow
def test_out_of_memory_stores_no_kernel(run_quickly, chain, code, tmp_path):
    # On a coarser grid the matrix is smaller than its factors, and is stored even then.
    builder = from_mean_field(code, chain, excitons={"kgrid": [24, 24]}, absorption={"enabled": False})
    builder.reuse.integrals = chain.outputs.integrals
    usual = run_quickly(builder).outputs.excitons
    failing = failing_first(code, tmp_path, reporting("out_of_memory"))
    frugal = run_quickly(restart_of(usual.creator, failing)).outputs.excitons
    assert [node.base.attributes.get("kernel_stored") for node in (usual, frugal)] == [True, False]
    assert frugal.singlet_ev == pytest.approx(usual.singlet_ev, abs=1e-4)


@pytest.mark.slow
def test_an_scf_that_ran_out_of_cycles_gets_more(run_to_mean_field, chain, code, structure):
    overrides = {"mean_field": TINY_SCF | {"max_cycles": 2}}
    again = run_to_mean_field(BseWorkChain.get_builder_from_protocol(code, structure, "fast", overrides))
    assert [job.exit_status for _, job in jobs_of(again)] == [FAILURES["scf_not_converged"].status, 0]
    gaps = [node.outputs.mean_field.base.attributes.get("direct_gap_ev") for node in (chain, again)]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-3)


@pytest.mark.slow
def test_a_nearly_dependent_basis_is_thinned_with_a_warning(run_to_mean_field, code, tmp_path):
    rows = [f"0 {kind} 1 0 1\n{exponent} 1\n" for kind in (0, 2) for exponent in (1.3, 0.4, 0.12, 0.07)]
    basis = written(tmp_path / "diffuse.basis", f"6 {len(rows)}\n{''.join(rows)}99 0\n")
    # This keeps an overlap eigenvalue of 7e-9, which puts the bands off by tens of eV.
    scf = {"basis": str(basis), "pseudo": "gth-pbe", "kgrid": [2, 2, 2], "overlap_cutoff": 1e-9}
    diamond = orm.StructureData(ase=bulk("C", a=3.567))
    chain = run_to_mean_field(BseWorkChain.get_builder_from_protocol(code, diamond, "fast", {"mean_field": scf}))
    assert [job.exit_status for _, job in jobs_of(chain)] == [FAILURES["linear_dependence"].status, 0]
    assert any("run again with overlap_cutoff" in warning for warning in chain.outputs.mean_field.warnings)
    # PBE's direct gap of diamond is 5.6 eV.
    assert chain.outputs.mean_field.base.attributes.get("direct_gap_ev") == pytest.approx(5.6, abs=0.2)


@pytest.mark.slow
def test_crystal_gets_tighter_sums_then_ldremo_then_more_cycles(run_to_mean_field, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    codes = stand_in(recording)
    dependent = "echo ' ERROR **** CHOLSK **** BASIS SET LINEARLY DEPENDENT'"
    unconverged = f"echo '{scf_text(ending='TOO MANY CYCLES')}'"
    codes["crystal_code"] = failing_first(codes["crystal_code"], tmp_path, dependent, dependent, unconverged)
    chain = run_to_mean_field(from_structure(code, recording, codes, tmp_path))
    assert calls(chain) == [*["crystal"] * 4, "properties", "read"]
    texts = [job.base.repository.get_object_content("INPUT") for _, job in jobs_of(chain)[:4]]
    decks = [parse_deck(text) for text in texts]
    assert [deck.tolerances[0] for deck in decks] == [10, 14, 14, 14]
    assert [deck.overlap_cutoff for deck in decks] == pytest.approx([0, 0, 4e-5, 4e-5])
    assert "MAXCYCLE\n400\nFMIXING\n85\n" in texts[3]
    [warning] = [warning for warning in chain.outputs.mean_field.warnings if "nearly dependent" in warning]
    assert "tolerances = [14" in warning and "overlap_cutoff = 4e-05" in warning


@pytest.mark.slow
def test_a_crystal_without_ldremo_is_not_given_it(run_quickly, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    codes = stand_in(recording)
    dependent = "echo ' *  CRYSTAL17  *'; echo ' ERROR **** CHOLSK **** BASIS SET LINEARLY DEPENDENT'"
    codes["crystal_code"] = failing_first(codes["crystal_code"], tmp_path, dependent, dependent)
    chain = run_quickly(from_structure(code, recording, codes, tmp_path))
    assert calls(chain) == ["crystal"] * 2 and "LINEARLY DEPENDENT" in chain.exit_message
