"""The SCF of an earlier release is neither reused nor lost, and what was waiting for it goes on."""

import json
import logging
import shutil
from pathlib import Path

import pytest
from aiida import orm
from aiida.common import LinkType
from click.testing import CliRunner
from model_crystals import polymer

from aiida_gbse import formats
from aiida_gbse.cli.gbse import main
from aiida_gbse.cli.plugin.runner import LocalRunner
from aiida_gbse.pipeline import run as pipeline
from aiida_gbse.runtime.hdf5 import read_header
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import load_settings
from aiida_gbse.workflows.restart import RestartWorkChain

SAMPLES = Path(__file__).parent / "samples"
RELEASED = SAMPLES / "1/mean_field.h5"


def test_a_folder_computes_the_scf_again_and_keeps_the_earlier_one(tmp_path, monkeypatch, caplog):
    settings, path = load_settings(SAMPLES / "inputs/run.toml"), Path(shutil.copy(RELEASED, tmp_path))
    with monkeypatch.context() as release:
        release.setattr(formats, "SCF_ALGORITHM", 1)
        record = {"inputs": pipeline._mean_field_inputs(settings), "identity": read_header(path).identity}
    path.with_suffix(".json").write_text(json.dumps(record | {"wall_time_s": 1}))
    made = []
    monkeypatch.setattr(pipeline, "estimate_run", lambda *_: None)
    monkeypatch.setattr(pipeline, "build_mean_field", lambda *_: made.append(1) or polymer())
    caplog.set_level(logging.WARNING, "aiida_gbse")  # A command in an earlier test may have quietened the handler.
    monkeypatch.setattr(logging.getLogger("aiida_gbse"), "handlers", [caplog.handler])
    for _ in range(2):
        pipeline._update_mean_field(settings, path, ParallelContext(1, 1e9))
    assert len(made) == 1 and read_header(path).summary["formula"] == "BN"
    [kept] = tmp_path.glob("earlier/*/*")
    assert kept.read_bytes() == RELEASED.read_bytes()
    assert f"is not reused. It is kept as {kept}" in caplog.text


def test_a_job_of_the_release_may_read_a_mean_field_but_not_run_the_scf(tmp_path):
    def job(settings):
        arguments = ["mean-field", settings, "--algorithm", 1, "-o", tmp_path / "out.h5", "--threads", 1]
        return CliRunner().invoke(main, list(map(str, arguments)))

    refused = job(SAMPLES / "inputs/run.toml")
    assert refused.exit_code == 1 and "asks for version 1 of the mean_field algorithm" in refused.output
    (reading := tmp_path / "read.toml").write_text(f'[mean_field]\nsource = "file"\npath = "{RELEASED}"')
    assert job(reading).exit_code == 0
    assert read_header(tmp_path / "out.h5").identity == read_header(RELEASED).identity


@pytest.mark.parametrize(("algorithm", "runs_again"), [(1, True), (formats.SCF_ALGORITHM, False)])
def test_a_job_that_the_release_left_in_the_queue_is_replaced(code, algorithm, runs_again):
    """A job of today's version that is refused has met an outdated `gbse`, which another attempt would meet too."""
    inputs = {"calculation": orm.Str("gbse.pyscf"), "job": {"code": code, "metadata": {}}}
    restart = LocalRunner().instantiate_process(RestartWorkChain, **inputs)
    restart.setup()
    job, stage = orm.CalcJobNode(computer=code.computer), orm.Dict({"name": "scf", "algorithm": algorithm}).store()
    job.base.links.add_incoming(stage, LinkType.INPUT_CALC, "stage")
    job.set_process_state("finished")
    job.set_exit_status(restart.process_class.exit_codes.ERROR_VERSION_MISMATCH.status)
    restart.ctx.children, restart.ctx.iteration = [job.store()], 1
    restart.node.base.extras.set("considered_handlers", [[]])
    assert (restart.inspect_process() is None and restart.should_run_process()) == runs_again
