import json
import os
from importlib.util import find_spec

import numpy as np
import pytest
from aiida import engine, orm
from as_a_user import write_settings
from ase.build import bulk
from not_crystal import WAVEFUNCTION
from printed_writer import printed
from recordings import ENDED, MODEL, MODEL_BASIS, PBE, STARTED, Recording, hbn, model_sheet, scf_text, silicon, written
from workchain_jobs import calls, jobs_of

from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.errors import SettingsError, SpinError, StructureError
from aiida_gbse.meanfield.from_crystal.scf_inputs import scf_files
from aiida_gbse.settings import CrystalInput, load_settings
from aiida_gbse.units import BOHR_ANGSTROM
from aiida_gbse.workflows import BseWorkChain

pytestmark = pytest.mark.usefixtures("code")

# Γ of silicon, from the band edges that its SCF output prints, in hartree.
SILICON_DIRECT_GAP_EV = (0.27768989 - 0.18322426) * 27.211386


def from_structure(code, recording, codes, folder, tables=(), options=None, **mean_field):
    basis = written(folder / "orbital.basis", recording.basis)
    overrides = {"mean_field": {"basis": str(basis), **mean_field}, **dict(tables)}
    structure = orm.StructureData(ase=recording.atoms)
    return BseWorkChain.get_builder_from_protocol(code, structure, "balanced", overrides, options, **codes)


def from_files(code, codes, folder, **mean_field):
    settings = load_settings(write_settings(folder, mean_field={"source": "crystal", **mean_field}))
    return BseWorkChain.get_builder_from_settings(code, settings, **codes)


def model_deck(folder, options=""):
    files = scf_files(MODEL.atoms, CrystalInput(), MODEL_BASIS).files
    written(folder / "model.gui", files["fort.34"])
    written(folder / "model.d12", files["INPUT"].replace("SHRINK", f"{options}SHRINK"))
    return {"deck": "model.d12", "geometry": "model.gui"}


def loaded(chain):
    with chain.outputs.mean_field.as_path() as path:
        return load_mean_field(path)


def assert_is_the_model_to_every_digit(chain):
    basis = loaded(chain).basis
    assert [shell.exponents for shell in basis.shells] == [(0.9123456789,), (0.7123456789,)]
    for found, exact in (
        (basis.crystal.lattice_dx, MODEL.atoms.cell[:2]),
        (np.diff(basis.crystal.positions_ax, axis=0), np.diff(MODEL.atoms.positions, axis=0)),
    ):
        np.testing.assert_allclose(found * BOHR_ANGSTROM, exact, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_from_a_structure_to_the_excitons_of_the_papers_program(shared, run, code, stand_in, tmp_path):
    case = json.loads((shared / "reference/hbn-minimal.json").read_text())["cases"]["overlap"]
    tables = {
        "fitting": {"basis": str(shared / "reference/auxiliary.basis")},
        "screening": {"kgrid": case["screening_kgrid"]},
        "excitons": {"kgrid": case["kgrid"], "valence": 2, "conduction": 1, "singularity": "displaced"},
    }
    recording = hbn(shared, tmp_path)
    chain = run(from_structure(code, recording, stand_in(recording), tmp_path, tables, functional="lda"))
    assert chain.is_finished_ok, chain.exit_message
    assert calls(chain) == ["crystal", "properties", "read", "integrals", "screening", "kernel", "solve"]
    assert chain.outputs.excitons.singlet_ev == pytest.approx(case["singlet_ev"], abs=1e-3)
    assert not any("truncated" in warning for warning in chain.outputs.excitons.warnings)


@pytest.mark.slow
def test_in_parallel_and_then_from_the_finished_job(run_to_mean_field, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    recording.atoms = MODEL.atoms.copy()
    codes = stand_in(recording, "parallel")
    recording.atoms.pbc = True
    options = {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 2}}
    chain = run_to_mean_field(from_structure(code, recording, codes, tmp_path, options=options))
    assert_is_the_model_to_every_digit(chain)
    assert any("taken as an isolated sheet" in note for note in chain.outputs.mean_field.notes)

    scf = jobs_of(chain)[0][1]
    again = BseWorkChain.get_builder_from_protocol(code, mean_field=scf, properties_code=codes["properties_code"])
    again = run_to_mean_field(again)
    assert calls(again) == ["properties", "read"]
    assert again.outputs.mean_field.identity == chain.outputs.mean_field.identity


@pytest.mark.slow
def test_moments_reach_the_deck_and_two_spins_come_back(run_to_mean_field, code, stand_in, tmp_path):
    overlap, fock = MODEL.matrices
    recording = model_sheet(tmp_path)
    recording.functional = ["SPIN", *PBE]
    written(recording.scf, scf_text(2, len(MODEL.cells), "UNRESTRICTED OPEN"))
    written(recording.printed, STARTED + printed(MODEL, open_shell=True, down=fock + 0.02 * overlap) + ENDED)
    chain = run_to_mean_field(from_structure(code, recording, stand_in(recording), tmp_path, magnetic_moments=[1, -1]))
    assert "ATOMSPIN\n2\n1 1\n2 -1\n" in jobs_of(chain)[0][1].base.repository.get_object_content("INPUT")
    assert loaded(chain).moment == 0


def test_from_a_deck_whose_ldremo_reaches_the_engine(run_to_mean_field, code, stand_in, tmp_path):
    builder = from_files(code, stand_in(model_sheet(tmp_path)), tmp_path, **model_deck(tmp_path, "LDREMO\n12\n"))
    chain = run_to_mean_field(builder)
    assert_is_the_model_to_every_digit(chain)
    assert loaded(chain).overlap_cutoff == pytest.approx(12e-5)


@pytest.mark.slow
def test_from_a_wavefunction_with_its_basis_and_structure(run_to_mean_field, code, stand_in, tmp_path):
    codes = {"properties_code": stand_in(model_sheet(tmp_path))["properties_code"]}
    (tmp_path / "model.f9").write_bytes(WAVEFUNCTION)
    files = model_deck(tmp_path)
    builder = from_files(
        code, codes, tmp_path, wavefunction="model.f9", basis=files["deck"], structure=files["geometry"]
    )
    chain = run_to_mean_field(builder)
    assert calls(chain) == ["properties", "properties", "read"]
    assert_is_the_model_to_every_digit(chain)


@pytest.mark.slow
def test_a_wavefunction_alone_goes_by_gred(shared, run_to_mean_field, code, stand_in, tmp_path):
    codes = {"properties_code": stand_in(silicon(shared))["properties_code"]}
    (tmp_path / "fort.9").write_bytes(WAVEFUNCTION)
    chain = run_to_mean_field(from_files(code, codes, tmp_path, wavefunction="fort.9"))
    assert calls(chain) == ["properties", "read"]
    assert chain.outputs.mean_field.base.attributes.get("direct_gap_ev") == pytest.approx(
        SILICON_DIRECT_GAP_EV, abs=2e-3
    )


@pytest.mark.slow
def test_a_gred_that_cannot_be_read_gives_way_to_printed_matrices(run_to_mean_field, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    recording.gred = written(tmp_path / "GRED.DAT", "of a release with another layout\n")
    codes = {"properties_code": stand_in(recording)["properties_code"]}
    (tmp_path / "fort.9").write_bytes(WAVEFUNCTION)
    chain = run_to_mean_field(from_files(code, codes, tmp_path, wavefunction="fort.9"))
    assert calls(chain) == ["properties", "read", "properties", "properties", "read"]
    assert any("GRED.DAT could not be used" in warning for warning in chain.outputs.mean_field.warnings)


@pytest.mark.slow
def test_matrices_of_another_geometry_than_the_structure_are_refused(run_quickly, code, stand_in, tmp_path):
    recording = model_sheet(tmp_path)
    codes = stand_in(recording)
    recording.atoms = MODEL.atoms.copy()
    recording.atoms.positions[1, 2] += 0.05
    chain = run_quickly(from_structure(code, recording, codes, tmp_path))
    assert chain.exit_status == BseWorkChain.exit_codes.ERROR_READ_FAILED.status
    assert "is not the geometry" in chain.exit_message


def test_a_failed_scf_ends_the_chain_and_starts_no_other(run_quickly, code, stand_in, tmp_path):
    codes = stand_in(Recording(written(tmp_path / "scf.out", scf_text(ending="TOO MANY CYCLES"))))
    chain = run_quickly(from_files(code, codes, tmp_path, **model_deck(tmp_path)))
    # A user's deck is never edited, so it is not tried again.
    assert (chain.exit_status, calls(chain)) == (BseWorkChain.exit_codes.ERROR_CRYSTAL_FAILED.status, ["crystal"])
    assert "TOO MANY CYCLES" in chain.exit_message
    for identifier, words in (
        (jobs_of(chain)[0][1].pk, "TOO MANY CYCLES"),
        (chain.pk, "no SCF job"),
        (10**8, "not name"),
    ):
        with pytest.raises(SettingsError, match=words):
            from_files(code, {"properties_code": code}, tmp_path, calculation=identifier)


def test_an_scf_that_the_engine_could_not_use_is_never_started(code, tmp_path):
    codes = {"crystal_code": code, "properties_code": code}
    with pytest.raises(SpinError, match=r"model\.d12 is of a restricted open shell"):
        from_files(code, codes, tmp_path, **model_deck(tmp_path, "ROHF\n"))
    builder = from_structure(code, model_sheet(tmp_path), codes, tmp_path)
    builder.structure.pbc = (False, False, False)
    with pytest.raises(ValueError, match="is a molecule"):
        engine.run(builder)
    with pytest.raises(StructureError, match="is a molecule"):
        BseWorkChain.get_builder_from_protocol(
            code, builder.structure, overrides={"mean_field": {"basis": "x"}}, **codes
        )


def test_no_code_is_missed_or_dropped(code, structure):
    with pytest.raises(SettingsError, match="properties_code"):
        BseWorkChain.get_builder_from_protocol(
            code, structure, "fast", {"mean_field": {"basis": "x"}}, crystal_code=code
        )
    with pytest.raises(SettingsError, match="does not run CRYSTAL's `properties`"):
        BseWorkChain.get_builder_from_protocol(code, structure, properties_code=code)


@pytest.mark.skipif(find_spec("aiida_crystal_dft") is not None, reason="needs an environment without the extra")
def test_a_basis_family_without_the_extra_says_what_to_install(code, structure):
    overrides, codes = {"mean_field": {"basis_family": "mine"}}, {"crystal_code": code, "properties_code": code}
    with pytest.raises(SettingsError, match=r"aiida-gbse\[crystal-dft\]"):
        BseWorkChain.get_builder_from_protocol(code, structure, overrides=overrides, **codes)


@pytest.mark.skipif("GBSE_CRYSTAL_BIN" not in os.environ, reason="set GBSE_CRYSTAL_BIN to the folder of `crystal`")
@pytest.mark.parametrize("form", ["printed", "gred"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_real_program(dimension, form, run_to_mean_field, code, structure):
    """The bands that we compute from the matrices must have the gap that CRYSTAL's own SCF printed."""
    paths = {name: os.path.join(os.environ["GBSE_CRYSTAL_BIN"], name) for name in ("crystal", "properties")}
    codes = {f"{name}_code": orm.InstalledCode(code.computer, path, label=name).store() for name, path in paths.items()}
    # The gap of both is direct, at a point of this grid.
    material = structure if dimension == 2 else orm.StructureData(ase=bulk("MgO", "rocksalt", 4.21))
    overrides = {"mean_field": {"basis": "STO-3G", "functional": "pbe", "kgrid": [6] * dimension, "matrices": form}}
    chain = run_to_mean_field(BseWorkChain.get_builder_from_protocol(code, material, "fast", overrides, **codes))
    scf = jobs_of(chain)[0][1]
    assert chain.outputs.mean_field.base.attributes.get("indirect_gap_ev") == pytest.approx(scf.res.gap_ev, abs=0.01)
