import json
import os
import struct

import pytest
from as_a_user import attempt, succeed, the_refusal, write_settings
from recordings import ENDED, MODEL, MODEL_BASIS, SMALL_BSE, STARTED, model_sheet, scf_text, written

from aiida_gbse.errors import FormatError, GbseError
from aiida_gbse.meanfield.from_crystal.scf_inputs import scf_files
from aiida_gbse.pipeline.inspect import describe_file
from aiida_gbse.pipeline.preflight import estimate_run
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import CrystalInput, load_settings

FROM_STRUCTURE = {"structure": "model.json", "basis": "model.basis"}


@pytest.fixture
def folder(tmp_path):
    """The model sheet, in each file that a user may bring."""
    MODEL.atoms.write(tmp_path / "model.json")
    files = scf_files(MODEL.atoms, CrystalInput(), MODEL_BASIS).files
    deck = files["INPUT"]
    texts = {"model.basis": MODEL_BASIS, "model.d12": deck, "model.gui": files["fort.34"], "model.d3": "NEWK\nEND\n"}
    texts |= {
        "open.d12": deck.replace("SHRINK", "ROHF\nSHRINK"),
        "trial.d12": deck.replace("SHRINK", "TESTRUN\nSHRINK"),
    }
    texts |= {"atom.d12": deck.replace("EXTERNAL", "MOLECULE\n1\n1\n202 0 0 0")}
    texts |= {"other.outp": f"{STARTED} CRYSTAL - PROPERTIES - TYPE OF CALCULATION\n{ENDED}"}
    texts |= {"notes.txt": "To do: converge.\n"}
    for name, text in texts.items():
        written(tmp_path / name, text)
    (tmp_path / "fort.9").write_bytes(struct.pack("<5i", 12, 500, 50, 200, 12))
    return tmp_path


def settings(folder, **mean_field):
    return write_settings(folder, mean_field={"source": "crystal", **mean_field}, **SMALL_BSE)


@pytest.mark.slow
def test_aiida_gbse_finds_crystal_on_the_path_and_runs_the_chain(folder):
    for stand_in, name in zip(model_sheet(folder).install(folder / "bin"), ("crystal", "properties"), strict=True):
        stand_in.with_name(name).symlink_to(stand_in)
    path = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
    done = succeed("aiida-gbse", "run", settings(folder, **FROM_STRUCTURE), "--json", cwd=folder, PATH=path)
    result, bands = json.loads(done.stdout), MODEL.bands([0, 0])
    assert result["singlet_ev"][0] < result["direct_gap_ev"] < (bands[1] - bands[0]) * 27.2114 + 1e-2
    assert "properties: job" in done.stderr


def test_without_a_code_for_crystal_the_run_says_how_to_get_one(folder):
    done = attempt("aiida-gbse", "run", settings(folder, wavefunction="fort.9"), cwd=folder, PATH=str(folder))
    assert "--properties-code" in the_refusal(done)


def test_gbse_does_not_start_crystal(folder):
    done = attempt("gbse", "run", settings(folder, **FROM_STRUCTURE), "-o", "out", cwd=folder)
    assert "aiida-gbse run" in the_refusal(done)
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"deck": "open.d12", "geometry": "model.gui"}, "ROHF"),
        ({"deck": "trial.d12", "geometry": "model.gui"}, "stops before the SCF"),
        ({"deck": "atom.d12"}, "is a molecule"),
        ({"deck": "atom.d12", "geometry": "model.gui"}, "reads no fort.34"),
        ({"deck": "model.d12"}, "needs its fort.34"),
        ({**FROM_STRUCTURE, "functional": "hse6"}, "did you mean HSE06"),
        ({**FROM_STRUCTURE, "structure": "hbn.extxyz"}, "no functions for B, N"),
    ],
)
def test_a_mistake_is_refused_before_crystal_runs(keys, words, folder):
    with pytest.raises(GbseError, match=words):
        estimate_run(load_settings(settings(folder, **keys)), ParallelContext.start(1, None))


def test_a_structure_and_its_deck_have_one_estimate_and_a_wavefunction_has_none(folder):
    starts = (FROM_STRUCTURE, {"deck": "model.d12", "geometry": "model.gui"}, {"wavefunction": "fort.9"})
    parallel = ParallelContext.start(1, 1.0)
    from_structure, from_deck, unknown = (
        estimate_run(load_settings(settings(folder, **keys)), parallel) for keys in starts
    )
    assert from_structure["memory_gb"] == pytest.approx(from_deck["memory_gb"]) and unknown is None


def test_inspect_reports_a_failed_scf_and_does_not_fail_itself(tmp_path):
    output = written(tmp_path / "scf.out", scf_text(ending="TOO MANY CYCLES"))
    facts = json.loads(succeed("gbse", "inspect", output, "--json", cwd=tmp_path).stdout)
    assert (facts["kind"], facts["status"], facts["usable"]) == ("scf_output", "not_converged", False)


@pytest.mark.parametrize(
    ("name", "kind", "problem"),
    [
        ("model.out", "scf_output", None),
        ("model.outp", "mean_field", None),
        ("other.outp", "properties_output", "no overlap and Fock matrices"),
        ("model.d12", "deck", None),
        ("open.d12", "deck", "ROHF"),
        ("model.d3", "properties_deck", "Give the d12"),
        ("model.basis", "basis", None),
        ("model.gui", "geometry", None),
    ],
)
def test_inspect_knows_each_kind_of_file(name, kind, problem, folder):
    model_sheet(folder)
    facts = json.loads(json.dumps(describe_file(folder / name)))
    assert (facts["kind"], facts["usable"]) == (kind, problem is None)
    assert problem is None or problem in facts["problem"]


@pytest.mark.parametrize(("name", "words"), [("fort.9", "only CRYSTAL can read it"), ("notes.txt", "no file of ours")])
def test_inspect_refuses_what_it_cannot_read(name, words, folder):
    with pytest.raises(FormatError, match=words):
        describe_file(folder / name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("scf/3d_mgo_external/main.out", {"status": "converged", "usable": True}),
        ("scf/3d_nio_afm/main.out", {"status": "converged", "usable": True, "spin_polarised": True}),
        ("scf/1d_nanotube_c14.out", {"status": "converged", "usable": True, "dimension": 1}),
        ("scf/metal_c14.out", {"status": "conducting"}),
        ("failed/too_many_cycles/main.out", {"status": "not_converged"}),
        ("failed/walltime/main.out", {"status": "interrupted", "reason": "out_of_time"}),
        ("failed/missing_wavefunction.txt", {"status": "error", "reason": "missing_wavefunction"}),
        ("gred/mno_uks/KRED.DAT", {"kind": "kred"}),
        ("decks/GaSe_slab_ecp.d12", {"kind": "deck", "formula": "Ga2Se2", "dimension": 2}),
        ("basis/Tb_g_shell_ecp.basis", {"kind": "basis", "usable": True}),
        ("fort34/molecule.gui", {"kind": "geometry", "usable": False}),
    ],
)
def test_inspect_on_real_files(name, expected, shared):
    assert expected.items() <= json.loads(json.dumps(describe_file(shared / "crystal" / name))).items()
