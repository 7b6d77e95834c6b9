import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from gred_writer import gred
from printed_models import BULK, SHEET, K, exact_shells
from scipy.linalg import eigh

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.errors import BasisError, FormatError, SpinError, StructureError
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.gaussians.libcint import two_centre
from aiida_gbse.meanfield.crystal_files.gred import parse_gred
from aiida_gbse.meanfield.crystal_files.scf_output import read_scf_output
from aiida_gbse.meanfield.sources import build_mean_field, read_mean_field_file
from aiida_gbse.settings import MeanFieldSettings, ScfInput
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import BOHR_ANGSTROM


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "any name"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_mean_field_file(path, **options)

    return read


@pytest.fixture(scope="module")
def sheet_text():
    return gred(SHEET)


@pytest.mark.parametrize(("model", "pseudopotentials"), [(SHEET, True), (BULK, False)], ids=["sheet", "bulk"])
def test_everything_is_read_at_full_precision(read, model, pseudopotentials):
    mean_field = read(gred(model, pseudopotentials=pseudopotentials))
    k = K[: model.dimension]
    assert solve_bands(mean_field, k[None]).energy_kn[0] == pytest.approx(model.bands(k), abs=1e-9)
    crystal = mean_field.crystal
    assert crystal.symbols == tuple(model.atoms.symbols)
    assert crystal.positions_ax * BOHR_ANGSTROM == pytest.approx(model.atoms.positions, abs=1e-11)
    assert crystal.lattice_dx * BOHR_ANGSTROM == pytest.approx(model.atoms.cell[: model.dimension], abs=1e-11)
    assert mean_field.basis.shells[0].exponents == (1.234567, 0.345678)
    assert mean_field.description["functional"] == "BECKE + LEE-YANG-PARR, 20% Fock exchange"
    assert (mean_field.electrons, mean_field.warnings) == (4, ())


def test_gzip_and_windows_line_ends(read, sheet_text):
    saved = gzip.compress(sheet_text.replace("\n", "\r\n").encode(), 1)
    assert np.array_equal(read(saved).fock_RMN, read(sheet_text).fock_RMN)


def test_a_given_basis_and_structure_must_be_the_files(read, sheet_text):
    read(sheet_text, basis=exact_shells(SHEET), structure=SHEET.atoms)
    with pytest.raises(BasisError, match="given for S "):
        read(sheet_text, basis={**exact_shells(SHEET), "S": [Shell(0, (0.42,))]})
    with pytest.raises(StructureError, match="not the geometry"):
        read(sheet_text, structure=BULK.atoms)


def test_the_overlap_check_sees_the_sign_of_the_cells(read):
    mirrored = replace(SHEET)
    mirrored.cells, mirrored.matrices = -SHEET.cells, SHEET.matrices
    with pytest.raises(FormatError, match=r"overlap matrix .* differs by"):
        read(gred(mirrored))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: text[: text.rindex("\n", 0, -1)], "ends too soon"),
        (lambda text: text.replace("INFPOT\n", "          7\nINFPOT\n", 1), "laid out otherwise"),
        (lambda text: text.replace("  1.2345670000000E+00", " " + "*" * 20, 1), r"line \d+ should start \d+ real"),
        (lambda text: text.replace("1.2345670000000E+00", "1.2355670000000E+00"), "differs by"),
    ],
)
def test_damaged_files_are_refused(read, sheet_text, damage, message):
    with pytest.raises(FormatError, match=message):
        read(damage(sheet_text))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"inf": {27: 1, 64: 3}}, SpinError, "two-component"),
        ({"inf": {27: 1}}, SpinError, "ROHF"),
        ({"inf": {10: 0}}, StructureError, "is a molecule"),
        ({"inf": {10: 1, 2: 80}}, FormatError, "helical symmetry"),
        ({"inf": {145: 10**9}}, FormatError, "laid out otherwise"),
    ],
)
def test_what_the_engine_cannot_use_is_refused(read, options, error, message):
    with pytest.raises(error, match=message):
        read(gred(SHEET, **options))


def test_silicon_has_the_bands_of_its_scf_output(shared):
    folder = shared / "crystal/gred/si_pbe"
    settings = MeanFieldSettings(source="file", path=str(folder / "GRED.DAT"), basis=str(folder / "si.d12"))
    mean_field = build_mean_field(settings, ScfInput())
    output = (folder / "si.d12.out").read_text()
    table = output[output.index("FINAL EIGENVALUES") : output.index("FINAL EIGENVECTORS")]
    at_gamma = np.array(re.findall(r"-?\d\.\d{4}E-\d\d", table), float)
    # The second point is no. 18 of the output's grid, where it finds the lowest empty state.
    energy_kn = solve_bands(mean_field, np.array([[0, 0, 0], [3, 3, 0]]) / 8).energy_kn
    assert len(at_gamma) == 8 and energy_kn[0, :8] == pytest.approx(at_gamma, abs=5e-6)
    assert energy_kn[1, 4] == pytest.approx(float(re.findall(r"K +18; EIG (\S+)", output)[-1]), abs=5e-6)
    assert np.ptp(energy_kn[0, 1:4]) < 1e-10 and len(space_group(mean_field.basis, 1e-9)) == 48
    assert mean_field.overlap_RMN == pytest.approx(two_centre(mean_field.basis, mean_field.cells_Rd), abs=2e-4)
    cell = read_scf_output(folder / "si.d12.out").atoms.cell[:]
    assert mean_field.crystal.lattice_dx * BOHR_ANGSTROM == pytest.approx(cell, abs=1e-7)


def test_manganese_oxide_has_the_bands_of_its_kred(shared):
    folder = shared / "crystal/gred/mno_uks"
    found = parse_gred((folder / "GRED.DAT").read_bytes(), "MnO")
    ours_sn = np.array([eigh(fock_RMN.sum(axis=0), found.overlap_RMN.sum(axis=0))[0] for fock_RMN in found.fock_sRMN])
    # The reciprocal lattice and one weight come before the eigenvalues.
    reals = np.array(re.findall(r"-?\d\.\d+E[-+]\d\d", (folder / "KRED.DAT").read_text()), float)
    assert ours_sn.ravel() == pytest.approx(reals[10:38], abs=2e-11)
    computed_RMN = two_centre(found.basis, found.cells_Rd)
    assert found.overlap_RMN == pytest.approx(computed_RMN, abs=1e-7)
    with pytest.raises(FormatError, match=r"nor a GRED\.DAT"):
        read_mean_field_file(folder / "KRED.DAT")
