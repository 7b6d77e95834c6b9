import gzip
import io
from dataclasses import replace

import numpy as np
import pytest
from aiida import engine, orm
from ase import Atoms
from not_crystal import WAVEFUNCTION
from recordings import ENDED, MODEL, MODEL_BASIS, STARTED, Recording, model_sheet, scf_text, written

from aiida_gbse.calculations import CrystalCalculation, PropertiesCalculation
from aiida_gbse.calculations.crystal import is_parallel
from aiida_gbse.data import BasisSetData
from aiida_gbse.meanfield.crystal_files.scf_output import read_scf_output
from aiida_gbse.parsers.crystal_run import failure

pytestmark = pytest.mark.usefixtures("code")

EXIT = CrystalCalculation.exit_codes
DECK = f"own deck \r\nSLAB\r\n1\r\n2.5 2.5 90\r\n1\r\n202 0 0 0\r\nEND\r\n{MODEL_BASIS}END\r\nSHRINK\r\n4 4\r\nEND\r\n"
CUT_OFF = scf_text().partition(" == SCF")[0]


def file(content, name="file"):
    return orm.SinglefileData(io.BytesIO(content if isinstance(content, bytes) else content.encode()), name)


def job(process, code, ranks=1, **inputs):
    builder = process.get_builder()
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks}
    builder._update(code=code, metadata={"options": {"resources": resources}}, **inputs)
    return builder


def scf_of(atoms, code, ranks=1, **parameters):
    inputs = {"structure": orm.StructureData(ase=atoms), "basis": BasisSetData.from_text(MODEL_BASIS)}
    return job(CrystalCalculation, code, ranks, parameters=orm.Dict(parameters), **inputs)


@pytest.mark.parametrize(("dimension", "build"), [(1, "serial"), (2, "parallel"), (3, "serial")])
def test_an_scf_of_a_chain_a_sheet_and_a_bulk_crystal(dimension, build, run_quickly, stand_in, tmp_path):
    cell = [2.5, 2.7 if dimension > 1 else 20, 2.9 if dimension > 2 else 20]
    atoms = Atoms("HeBe", [(0, 0, 0), (1.25, 1.35, 0)], cell=cell, pbc=np.arange(3) < dimension)
    output = written(tmp_path / "scf.out", scf_text(dimension, 37))
    codes = stand_in(Recording(output, atoms=atoms, basis=MODEL_BASIS, functional=["HSE06"]), build)
    node = run_quickly(scf_of(atoms, codes["crystal_code"], 2 if build == "parallel" else 1, functional="hse06"))
    assert node.is_finished_ok, node.exit_message
    assert (node.res.status, node.res.cells, node.res.energy_hartree) == ("converged", 37, -1.25)
    assert node.outputs.wavefunction.get_content("rb") == WAVEFUNCTION
    assert node.outputs.basis.get_content() == node.inputs.basis.get_content()
    used = node.outputs.structure.get_ase()
    assert list(used.pbc) == list(atoms.pbc)
    assert used.get_distance(0, 1, mic=True) == pytest.approx(np.hypot(1.25, 1.35), abs=1e-12)
    assert "NOT CRYSTAL" in node.outputs.retrieved.get_object_content("OUTPUT")


@pytest.mark.parametrize(("dimension", "expected"), [(None, 2), (3, 3)])
def test_a_cell_with_vacuum_is_a_sheet_unless_it_is_said_to_be_bulk(
    dimension, expected, run_quickly, stand_in, tmp_path
):
    atoms = MODEL.atoms.copy()
    atoms.pbc = True
    codes = stand_in(Recording(written(tmp_path / "scf.out", scf_text(expected))))
    node = run_quickly(scf_of(atoms, codes["crystal_code"], dimension=dimension))
    assert node.base.repository.get_object_content("fort.34").split()[0] == str(expected)
    assert any("taken as an isolated sheet" in warning for warning in node.res.warnings) == (expected == 2)


def test_the_stand_in_rejects_a_deck_that_is_not_its_recording(run_quickly, stand_in, tmp_path):
    node = run_quickly(scf_of(MODEL.atoms, stand_in(model_sheet(tmp_path))["crystal_code"], functional="b3lyp"))
    assert node.exit_status == EXIT.ERROR_BAD_INPUT.status
    assert "B3LYP" in node.exit_message


def test_a_deck_runs_as_it_is_but_for_its_line_endings(run_quickly, stand_in, tmp_path):
    codes = stand_in(Recording(written(tmp_path / "scf.out", scf_text())))
    node = run_quickly(job(CrystalCalculation, codes["crystal_code"], deck=file(DECK)))
    assert node.is_finished_ok, node.exit_message
    assert node.base.repository.get_object_content("INPUT", "rb") == DECK.replace("\r\n", "\n").encode()
    assert node.outputs.structure.get_formula() == "He"


def test_the_geometry_before_an_optimisation_is_not_handed_on(run_quickly, stand_in, tmp_path):
    codes = stand_in(Recording(written(tmp_path / "scf.out", scf_text())))
    deck = DECK.replace("0 0 0\r\nEND", "0 0 0\r\nOPTGEOM\r\nENDOPT\r\nEND")
    node = run_quickly(job(CrystalCalculation, codes["crystal_code"], deck=file(deck)))
    assert node.is_finished_ok and "structure" not in node.outputs


@pytest.mark.parametrize(
    ("label", "text", "changes"),
    [
        ("SCF_NOT_CONVERGED", scf_text(ending="TOO MANY CYCLES"), {}),
        ("SCHEDULER_OUT_OF_WALLTIME", CUT_OFF, {"_scheduler-stderr.txt": "job\nCANCELLED DUE TO TIME LIMIT"}),
        ("CUT_OFF", CUT_OFF, {}),
        ("METAL", scf_text(state="CONDUCTING"), {}),
        ("SPIN_POLARISED", scf_text(kind="RESTRICTED OPEN"), {}),
        ("LINEAR_DEPENDENCE", CUT_OFF, {"fort.87": " ERROR **** CHOLSK **** BASIS SET LINEARLY DEPENDENT\n"}),
        ("BAD_INPUT", f"{STARTED} ERROR **** READM2 **** KEYWORD NOT ALLOWED\n", {}),
        ("CRYSTAL", f"{CUT_OFF}Segmentation fault\n", {}),
        ("MISSING_WAVEFUNCTION", scf_text(), {}),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_each_way_to_fail_has_its_exit_code(label, text, changes, run_quickly, stand_in, tmp_path):
    output = written(tmp_path / "scf.out", text)
    writes = label != "MISSING_WAVEFUNCTION"
    codes = stand_in(Recording(output, other_files=changes, writes_wavefunction=writes))
    node = run_quickly(job(CrystalCalculation, codes["crystal_code"], deck=file(DECK)))
    assert node.exit_status == EXIT[f"ERROR_{label}"].status, node.exit_message
    assert ("wavefunction" in node.outputs) == (label in ("METAL", "SPIN_POLARISED"))
    assert node.base.caching.is_valid_cache == (node.exit_status >= 350)


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("SCF_NOT_CONVERGED", "failed/too_many_cycles/main.out"),
        ("SCF_NOT_CONVERGED", "failed/scf_failed_in_optgeom.out"),
        ("SCHEDULER_OUT_OF_WALLTIME", "failed/walltime/main.out"),
        ("CUT_OFF", "failed/cut_off_mid_scf.out"),
        ("BAD_INPUT", "failed/inconsistent_itol.out"),
        ("MISSING_WAVEFUNCTION", "failed/missing_wavefunction.txt"),
        ("METAL", "scf/metal_c14.out"),
    ],
)
def test_real_failures_get_their_exit_codes(label, name, shared):
    output = shared / "crystal" / name
    complaints = "".join(path.read_text() for path in output.parent.glob("_scheduler-stderr.txt"))
    assert failure(read_scf_output(output, complaints)).status == EXIT[f"ERROR_{label}"].status


def test_a_real_scf_with_two_spins_is_no_failure(shared):
    output = read_scf_output(shared / "crystal/scf/3d_diamond_c23/dia.out")
    assert output.spin_polarised and failure(output) is None


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (lambda: {}, "a `structure` or a `deck`"),
        (lambda: {"structure": orm.StructureData(ase=MODEL.atoms)}, "needs a basis"),
        (lambda: {"deck": file(DECK), "parameters": orm.Dict({"kgrid": [3, 3]})}, "`parameters` has no effect"),
        (lambda: {"deck": file("t\nEXTERNAL\nBASISSET\nSTO-3G\nEND\n", "mine.d12")}, "mine.d12 says EXTERNAL"),
        (lambda: {"deck": file("NEWK\n4 4\n1 0\nEND\n")}, "a d3"),
    ],
)
def test_an_scf_that_cannot_start_is_refused_before_it_is_stored(inputs, words, code):
    with pytest.raises(ValueError, match=words):
        engine.run(job(CrystalCalculation, code, **inputs()))


@pytest.mark.parametrize("build", ["serial", "parallel"])
def test_properties_finds_how_many_cells_to_print_and_gives_no_fewer(build, run_quickly, stand_in, tmp_path):
    code, ranks = stand_in(model_sheet(tmp_path), build)["properties_code"], 2 if build == "parallel" else 1
    first = run_quickly(job(PropertiesCalculation, code, ranks, wavefunction=file(WAVEFUNCTION)))
    assert first.is_finished_ok and "matrices" not in first.outputs
    second = run_quickly(
        job(PropertiesCalculation, code, ranks, wavefunction=file(WAVEFUNCTION), summary=first.outputs.summary)
    )
    text = gzip.decompress(second.outputs.matrices.get_content("rb"))
    assert text.count(b"FOCK MATRIX") == text.count(b"OVERLAP MATRIX") == len(MODEL.cells)


@pytest.mark.parametrize(
    ("label", "wavefunction", "edit"),
    [
        ("MISSING_WAVEFUNCTION", b"another file", ("", "")),
        ("CUT_OFF", WAVEFUNCTION, (ENDED, "")),
        ("SPIN_POLARISED", WAVEFUNCTION, ("RESTRICTED CLOSED", "RESTRICTED OPEN")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_properties_fails_by_name(label, wavefunction, edit, run_quickly, stand_in, tmp_path):
    model = model_sheet(tmp_path)
    # Enough lines to leave the ending far from the header, as large matrices do.
    text = model.printed.read_text().replace(ENDED, f"{' ' * 999}\n" * 3000 + ENDED).replace(*edit)
    code = stand_in(replace(model, printed=written(tmp_path / "edited.outp", text)))["properties_code"]
    node = run_quickly(job(PropertiesCalculation, code, wavefunction=file(wavefunction)))
    assert node.exit_status == EXIT[f"ERROR_{label}"].status, node.exit_message


def test_a_code_that_does_not_say_is_parallel_by_its_name(code):
    names = ("crystal", "properties", "Pcrystal", "MPPcrystal", "Pproperties")
    found = [is_parallel(orm.InstalledCode(code.computer, f"/opt/{name}")) for name in names]
    assert found == [False, False, True, True, True]
