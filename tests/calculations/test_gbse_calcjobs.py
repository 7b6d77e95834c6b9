import json
import shlex
import tomllib
from pathlib import Path

import pytest
from aiida import engine, orm, plugins
from aiida.common import LinkType
from aiida.manage.caching import enable_caching

from aiida_gbse.calculations import KernelCalculation, SolveCalculation
from aiida_gbse.calculations.exit_codes import FAILURES
from aiida_gbse.data import BasisSetData
from aiida_gbse.errors import GbseError
from aiida_gbse.gaussians.basis import Shell

pytestmark = pytest.mark.usefixtures("code")

EXIT = SolveCalculation.exit_codes
TIME_LIMIT = (
    "module loaded\nslurmstepd: error: *** JOB 7 ON node CANCELLED AT 2026-01-01T00:00:00 DUE TO TIME LIMIT ***"
)


def refusal(kind):
    return json.dumps({"error": {"kind": kind, "message": "Why {and} what to do."}})


def parse(code, tmp_path, files, scheduler_status=None):
    """The exit code of a solve job that left these files."""
    node = orm.CalcJobNode(computer=code.computer, process_type="aiida.calculations:gbse.solve")
    node.set_options({"scheduler_stderr": "stderr", "scheduler_stdout": "stdout", "output_filename": "gbse.log"})
    node.set_exit_status(scheduler_status)
    retrieved = orm.FolderData()
    for name, text in files.items():
        retrieved.put_object_from_bytes(text.encode(), name)
    retrieved.base.links.add_incoming(node.store(), LinkType.CREATE, "retrieved")
    retrieved.store()
    parser = plugins.ParserFactory("gbse.excitons")(node)
    exit_code = parser.parse(retrieved_temporary_folder=str(tmp_path))
    assert not parser.outputs
    return exit_code


def dry_run(builder, monkeypatch, tmp_path):
    """The folder of a job that is prepared but not run, and the words of its command."""
    monkeypatch.chdir(tmp_path)
    builder.metadata.dry_run = True
    info = engine.run_get_node(builder).node.dry_run_info
    folder = Path(info["folder"])
    [command] = [line for line in (folder / info["script_filename"]).read_text().splitlines() if "--report" in line]
    return folder, shlex.split(command)


@pytest.fixture(scope="module")
def cluster_code():
    computer = orm.Computer("cluster", "localhost", transport_type="core.local", scheduler_type="core.slurm").store()
    computer.set_workdir("/scratch")
    return orm.InstalledCode(computer=computer, filepath_executable="/opt/gbse", label="remote").store()


def test_each_kind_of_error_has_an_exit_code_of_its_own():
    assert {error.kind for error in [GbseError, *GbseError.__subclasses__()]} <= set(FAILURES)
    statuses = [exit_code.status for exit_code in EXIT.values()]
    assert len(statuses) == len(set(statuses))


@pytest.mark.parametrize("kind", sorted(FAILURES.keys() - {"interrupted"}))
def test_a_refusal_becomes_its_exit_code_with_its_message(kind, code, tmp_path):
    exit_code = parse(code, tmp_path, {"report.json": refusal(kind)})
    assert (exit_code.status, exit_code.message) == (FAILURES[kind].status, "Why {and} what to do.")


@pytest.mark.parametrize(
    ("files", "scheduler_status", "label"),
    [
        ({}, None, "ERROR_MISSING_OUTPUT"),
        ({}, 140, "ERROR_SCHEDULER_NODE_FAILURE"),
        ({"stderr": TIME_LIMIT}, None, "ERROR_SCHEDULER_OUT_OF_WALLTIME"),
        ({"stderr": TIME_LIMIT, "report.json": refusal("interrupted")}, None, "ERROR_SCHEDULER_OUT_OF_WALLTIME"),
        ({"report.json": refusal("interrupted")}, 120, "ERROR_SCHEDULER_OUT_OF_WALLTIME"),
        ({"report.json": refusal("interrupted")}, None, "ERROR_INTERRUPTED"),
        ({"stderr": "error: Detected 1 oom_kill event"}, None, "ERROR_SCHEDULER_OUT_OF_MEMORY"),
        ({"stderr": "=>> PBS: job killed: mem 912kb exceeded limit 800kb"}, None, "ERROR_SCHEDULER_OUT_OF_MEMORY"),
        ({"stdout": "TERM_MEMLIMIT", "report.json": refusal("interrupted")}, None, "ERROR_SCHEDULER_OUT_OF_MEMORY"),
        ({"stdout": "TERM_RUNLIMIT"}, None, "ERROR_SCHEDULER_OUT_OF_WALLTIME"),
        ({"stderr": TIME_LIMIT.replace("DUE TO TIME LIMIT ", "")}, None, "ERROR_INTERRUPTED"),
        ({"stderr": "_aiidasubmit.sh: line 6:  4711 Killed      'gbse' 'solve'"}, None, "ERROR_OUT_OF_MEMORY"),
        ({"report.json": '{"header": {"kind": "exc'}, None, "ERROR_DAMAGED_OUTPUT"),
        ({"report.json": refusal("of a later release")}, None, "ERROR_FAILED"),
    ],
)
def test_a_job_that_was_cut_short_is_told_apart_and_never_cached(files, scheduler_status, label, code, tmp_path):
    assert parse(code, tmp_path, files, scheduler_status).status == EXIT[label].status
    assert EXIT[label].invalidates_cache


def test_a_code_that_never_started_is_quoted(code, tmp_path):
    assert "gbse: not found" in parse(code, tmp_path, {"gbse.log": "bash: gbse: not found\n"}).message


def test_a_good_report_is_not_enough(jobs, code, tmp_path):
    files = {"report.json": jobs["solve"].outputs.retrieved.get_object_content("report.json")}
    assert parse(code, tmp_path, files).status == EXIT.ERROR_MISSING_OUTPUT.status
    (tmp_path / "excitons.h5").write_bytes(b"cut off")
    assert parse(code, tmp_path, files).status == EXIT.ERROR_DAMAGED_OUTPUT.status


def test_withmpi_runs_two_ranks_and_a_cleaned_parent_is_noticed(jobs):
    builder = jobs["kernel"].get_builder_restart()
    builder.metadata.options.withmpi = True
    builder.metadata.options.resources = {"num_machines": 1, "num_mpiprocs_per_machine": 2, "num_cores_per_mpiproc": 1}
    kernel = engine.run_get_node(builder).node
    assert kernel.is_finished_ok, kernel.exit_message
    artifact, serial = kernel.outputs.kernel, jobs["kernel"].outputs.kernel
    assert [artifact.base.attributes.get("job")[key] for key in ("ranks", "threads")] == [2, 1]
    assert artifact.remote_path != serial.remote_path
    assert artifact.base.caching.get_hash() == serial.base.caching.get_hash()

    with enable_caching():
        copy = engine.run_get_node(builder).node
    assert copy.base.caching.get_cache_source() == kernel.uuid
    kernel.outputs.remote_folder._clean()
    assert not kernel.base.caching.is_valid_cache
    assert not copy.base.caching.is_valid_cache

    builder = jobs["solve"].get_builder_restart()
    builder.kernel = artifact
    solve = engine.run_get_node(builder).node
    assert solve.exit_status == EXIT.ERROR_PARENT_MISSING.status
    assert not solve.base.caching.is_valid_cache


@pytest.mark.parametrize(
    ("withmpi", "resources", "threads"),
    [
        (True, {"num_mpiprocs_per_machine": 4, "num_cores_per_mpiproc": 3}, "3"),
        (True, {"num_mpiprocs_per_machine": 4, "num_cores_per_machine": 8}, "2"),
        (True, {"num_mpiprocs_per_machine": 4}, "1"),
        (False, {"num_mpiprocs_per_machine": 4, "num_cores_per_mpiproc": 3}, "12"),
        (False, {"num_mpiprocs_per_machine": 4}, "4"),
    ],
)
def test_gbse_is_told_the_cores_and_memory(withmpi, resources, threads, jobs, cluster_code, monkeypatch, tmp_path):
    builder = jobs["integrals"].get_builder_restart()
    builder.code = cluster_code
    builder.metadata.options = {"withmpi": withmpi, "resources": {"num_machines": 1, **resources}}
    builder.metadata.options.max_memory_kb = 2_000_000
    words = dry_run(builder, monkeypatch, tmp_path)[1]
    assert words[0] == ("mpirun" if withmpi else "/opt/gbse")
    assert words[words.index("--threads") + 1] == threads
    assert words[words.index("--memory-gb") + 1] == "2.048"


def test_basis_nodes_reach_their_jobs(jobs, monkeypatch, tmp_path):
    basis = BasisSetData.from_shells({"B": [Shell(0, (0.5,))]}).store()
    builder = jobs["integrals"].get_builder_restart()
    builder.auxiliary_basis = basis
    folder, words = dry_run(builder, monkeypatch, tmp_path)
    assert (folder / words[words.index("--auxiliary") + 1]).read_text() == basis.get_content()

    builder = jobs["scf"].get_builder_restart()
    builder.basis = basis
    folder, _ = dry_run(builder, monkeypatch, tmp_path)
    assert tomllib.loads((folder / "settings.toml").read_text())["mean_field"]["basis"] == "orbital.basis"
    assert (folder / "orbital.basis").read_text() == basis.get_content()


def test_a_name_a_label_and_a_warning_stay_text_in_the_job_script(jobs, code, run_quickly):
    text = "é '; touch ran; '\"$(touch ran)\" `touch ran` \\"
    builder = plugins.CalculationFactory("gbse.read").get_builder()
    with jobs["scf"].outputs.mean_field.as_path() as path:
        builder.file = orm.SinglefileData(path, filename=text)
    builder.code, builder.parameters = code, orm.Dict({"warnings": [f"{text}\ntouch ran"]})
    builder.metadata = {"label": text, "options": {"resources": {"num_machines": 1}}}
    job = run_quickly(builder)
    assert job.outputs.mean_field.warnings[0] == f"{text}\ntouch ran"
    assert "ran" not in job.outputs.remote_folder.listdir()


def test_wrong_inputs_are_refused_before_a_job_starts(jobs, cluster_code):
    builder = KernelCalculation.get_builder()
    with pytest.raises(ValueError, match="unknown key `states`"):
        builder.parameters = orm.Dict({"states": 3})

    builder = jobs["kernel"].get_builder_restart()
    builder.screening = builder.integrals
    with pytest.raises(ValueError, match="`screening` holds integrals"):
        engine.run(builder)

    builder = jobs["kernel"].get_builder_restart()
    builder.code = cluster_code
    with pytest.raises(ValueError, match="is on localhost"):
        engine.run(builder)
