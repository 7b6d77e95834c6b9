"""The BandsWorkChain: its outputs and their provenance, its sources, and the SCF that it shares with a run."""

import csv
import inspect
import json

import numpy as np
import pytest
import stored_results
from aiida import orm
from aiida.manage.caching import enable_caching
from as_a_user import TINY_SCF, attempt, succeed, the_refusal
from click.testing import CliRunner
from model_crystals import polymer
from recordings import MODEL, model_sheet, written
from workchain_jobs import calls, computed, jobs_of

import aiida_gbse
from aiida_gbse.analysis import query
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.cli.aiida_gbse import main
from aiida_gbse.workflows.bands import BandsWorkChain


@pytest.fixture(scope="module")
def after_run(run, code, structure, chain):
    """The bands of the crystal that `chain` has run."""
    overrides = {"label": "bands of hBN", "mean_field": TINY_SCF, "excitons": {"gap": 7.0}}
    with enable_caching():
        node = run(BandsWorkChain.get_builder_from_protocol(code, structure, "fast", overrides))
    assert node.is_finished_ok, node.exit_message
    return node


def command(*arguments):
    # The oldest click mixes standard error into the output unless it is told not to.
    apart = {"mix_stderr": False} if "mix_stderr" in inspect.signature(CliRunner).parameters else {}
    return CliRunner(**apart).invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_it_takes_the_scf_of_a_run_and_one_job_makes_its_outputs(after_run, chain):
    assert (calls(after_run), computed(after_run)) == (["scf", "band_structure"], ["band_structure"])
    job, outputs = jobs_of(after_run)[-1][1], after_run.outputs
    assert {outputs[name].creator.pk for name in ("band_structure", "bands", "dos")} == {job.pk}
    assert job.inputs.mean_field.pk == outputs.mean_field.pk
    found = outputs.band_structure.base.attributes.all
    assert found["mean_field_direct_gap_ev"] == pytest.approx(chain.outputs.excitons.direct_gap_ev)
    assert (found["direct_gap_ev"], found["valence_top_point"]) == (pytest.approx(7.0), "K")


def test_aiidas_own_types_hold_the_bands_and_the_density_of_states(after_run):
    bands, dos, result = after_run.outputs.bands, after_run.outputs.dos, aiida_gbse.load(after_run)
    assert [label for _, label in bands.labels] == ["GAMMA", "M", "K", "GAMMA"] and bands.pbc == (True, True, False)
    assert orm.find_bandgap(bands) == (True, pytest.approx(result.indirect_gap_ev, abs=2e-3))
    step_p = np.linalg.norm(np.diff(bands.get_kpoints(cartesian=True), axis=0), axis=1)
    assert step_p == pytest.approx(np.diff(result.bands.distance_per_angstrom))
    assert np.interp(1.0, dos.get_x()[1], dos.get_y()[1][1]) == pytest.approx(8)


def test_each_of_its_nodes_loads_and_a_failed_one_is_refused(after_run):
    result, outputs = aiida_gbse.load(after_run.pk), after_run.outputs
    assert (result.label, list(result.timings_s)) == ("bands of hBN", ["mean_field", "band_structure"])
    for node in outputs.band_structure, outputs.bands, outputs.dos, outputs.bands.creator:
        assert aiida_gbse.load(node).identity == result.identity
    with pytest.raises(aiida_gbse.GbseError, match="has failed"):
        aiida_gbse.load(stored_results.process("bands", status=450))
    with pytest.raises(aiida_gbse.GbseError, match="has a band structure and no excitons"):
        query.load(after_run)


def test_it_is_listed_apart_from_the_results_under_the_same_filters(after_run, chain):
    orm.Group("with bands").store().add_nodes([after_run, chain, stored_results.process("bands", status=450)])

    def listed(*flags):
        found = json.loads(command("list", "--group", "with bands", *flags, "--json").stdout)
        return [[row["pk"] for row in found[key]] for key in ("results", "band_structures")]

    assert listed() == listed("--formula", "NB", "--warning", "orbital basis") == [[chain.pk], [after_run.pk]]
    assert listed("--gap", "6.9:7.1") == listed("--no-warning", "semilocal") == [[], [after_run.pk]]
    assert listed("--binding-energy", "0:") == listed("--convergence", "not-checked") == [[chain.pk], []]
    assert listed("--element", "C") == listed("--dimension", 3) == [[], []]
    row = command("list", "--group", "with bands", "--gap", "6.9:").stdout.splitlines()[1]
    assert row.split()[:10] == f"{after_run.pk} bands of hBN 1 BN 2D pbe 7.000 7.000".split()


def test_it_is_shown_and_plotted_and_has_no_report(after_run, tmp_path):
    assert "7.000 eV at K" in command("show", "bands of hBN").stdout
    assert json.loads(command("show", after_run.pk, "--json").stdout)["uuid"] == after_run.uuid
    [row] = csv.DictReader(command("show", after_run.uuid, "--csv").stdout.splitlines())
    assert (row["formula"], float(row["direct_gap_ev"])) == ("BN", pytest.approx(7.0))
    assert command("plot", after_run.pk, "-f", "csv", "-o", tmp_path).exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"bands.csv", "dos.csv"}
    assert "are bands and dos" in command("plot", after_run.pk, "-k", "texture", "-o", tmp_path).stderr
    assert "the report is of excitons" in command("report", after_run.pk, "-o", tmp_path).stderr


def test_a_label_that_a_run_has_too_means_the_run(chain):
    stored_results.process("bands", label=chain.label)
    assert query.find_node(chain.label).process_type == chain.process_type


@pytest.mark.slow
def test_it_starts_from_crystal_and_has_its_own_exit_code(run_quickly, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    overrides = {
        "mean_field": {"basis": str(written(tmp_path / "basis", recording.basis))},
        "excitons": {"scissor": -99},
    }
    structure, codes = orm.StructureData(ase=MODEL.atoms), stand_in(recording)
    node = run_quickly(BandsWorkChain.get_builder_from_protocol(code, structure, "balanced", overrides, **codes))
    assert calls(node) == ["crystal", "properties", "read", "band_structure"]
    assert (node.exit_status, list(node.outputs)) == (450, ["mean_field"]) and "closes the gap" in node.exit_message


@pytest.mark.slow
def test_the_command_writes_the_folder_and_a_later_run_takes_its_mean_field(tmp_path):
    save_mean_field(polymer(), tmp_path / "model.h5")
    tables = '[mean_field]\nsource = "file"\npath = "model.h5"\n[excitons]\nconduction = 1\nkgrid = [4]\n'
    written(tmp_path / "model.toml", f'protocol = "fast"\n{tables}')
    record = json.loads(succeed("aiida-gbse", "bands", "model.toml", "--json", cwd=tmp_path).stdout)
    assert aiida_gbse.load(tmp_path / "model-results").uuid == record["uuid"]
    # This scissor ends the run at its screening, which spares the later jobs.
    written(tmp_path / "model.toml", f'protocol = "fast"\n{tables}scissor = -99')
    done = attempt("aiida-gbse", "run", "model.toml", cwd=tmp_path)
    assert [line.split()[1] for line in done.stderr.splitlines() if "from the cache" in line] == ["read:"]
    assert f"closes the gap of {record['indirect_gap_ev']:.3f} eV" in the_refusal(done)
