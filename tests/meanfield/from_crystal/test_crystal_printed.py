import gzip
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from printed_models import BULK, SHEET, K, S, exact_shells
from printed_writer import Model, printed

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.bands.symmetrize_fock import cell_indices
from aiida_gbse.errors import (
    BasisError,
    FormatError,
    MetalError,
    MissingFileError,
    SettingsError,
    SpinError,
    StructureError,
)
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.gaussians.libcint import two_centre
from aiida_gbse.meanfield.crystal_files.properties_output import parse_printed_matrices, triangle_indices
from aiida_gbse.meanfield.inputs.basis_sets import format_basis
from aiida_gbse.meanfield.sources import build_mean_field, read_mean_field_file
from aiida_gbse.settings import MeanFieldSettings, ScfInput
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import BOHR_ANGSTROM, HARTREE_EV


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "model.outp"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_mean_field_file(path, **options)

    return read


@pytest.fixture(scope="module")
def sheet_text():
    return printed(SHEET)


@pytest.mark.parametrize(("digits", "tolerance"), [(5, 3e-4), (8, 3e-7)])
@pytest.mark.parametrize("model", [SHEET, BULK], ids=["sheet", "bulk"])
def test_bands_and_geometry_are_those_of_the_model(read, model, digits, tolerance):
    mean_field = read(printed(model, digits))
    k = K[: model.dimension]
    assert solve_bands(mean_field, k[None]).energy_kn[0] == pytest.approx(model.bands(k), abs=tolerance)
    assert len(space_group(mean_field.basis, 1e-9)) == 12
    positions = mean_field.crystal.positions_ax * BOHR_ANGSTROM
    assert positions - positions[0] == pytest.approx(model.atoms.positions - model.atoms.positions[0], abs=1e-4)
    assert mean_field.crystal.lattice_dx * BOHR_ANGSTROM == pytest.approx(model.atoms.cell[: model.dimension], abs=1e-5)
    assert (mean_field.electrons, mean_field.warnings) == (4, ())


@pytest.mark.parametrize("model", [SHEET, BULK], ids=["sheet", "bulk"])
def test_rounding_leaves_no_asymmetry(read, model):
    mean_field = read(printed(model))
    star = np.array([K[: model.dimension] @ operation.on_k_dd for operation in space_group(mean_field.basis)])
    assert np.ptp(solve_bands(mean_field, star).energy_kn, axis=0).max() < 1e-10
    opposite = cell_indices(mean_field.cells_Rd, -mean_field.cells_Rd)
    assert mean_field.fock_RMN[opposite] == pytest.approx(mean_field.fock_RMN.swapaxes(1, 2), abs=1e-13)


def test_exact_basis_and_structure_replace_the_printed_ones(read):
    moved = SHEET.atoms.repeat((2, 1, 1))[::-1]
    moved.rotate(37, (1, 2, 3), rotate_cell=True)
    moved.translate((0.3, 0.1, 0.2))
    mean_field = read(printed(SHEET, 8), basis=exact_shells(SHEET), structure=moved)
    assert mean_field.basis.shells[0].exponents == (1.234567, 0.345678)
    assert mean_field.overlap_RMN == pytest.approx(two_centre(mean_field.basis, mean_field.cells_Rd), abs=1e-7)


def test_another_basis_or_structure_is_refused(read, sheet_text):
    with pytest.raises(BasisError, match="given for S "):
        read(sheet_text, basis={**exact_shells(SHEET), "S": [Shell(0, (0.42,))]})
    other = SHEET.atoms.copy()
    other.positions[1:, 2] *= 1.01
    with pytest.raises(StructureError, match="not the geometry"):
        read(sheet_text, structure=other)


def test_symmetry_completes_a_partly_printed_star(read):
    """Sixteen cells end on one without its opposite, halfway through the third star of molybdenum atoms."""
    whole, cut = read(printed(SHEET, 8, cells=19)), read(printed(SHEET, 8, cells=16))
    assert "prints 16 cells of 37" in cut.warnings[0]
    index = cell_indices(cut.cells_Rd, SHEET.cells[:19])
    own = slice(0, 25)
    assert abs(cut.fock_RMN[index[-1], own, own]).max() > 1e-9
    expected = whole.fock_RMN[cell_indices(whole.cells_Rd, SHEET.cells[:19]), own, own]
    assert cut.fock_RMN[index, own, own] == pytest.approx(expected, rel=1e-6, abs=1e-15)


def test_too_few_cells_are_refused(read):
    with pytest.raises(FormatError, match=r"truncated.*N = 37"):
        read(printed(SHEET, cells=1))


def diffuse_sheet():
    """A diffuse function makes the bands feel overlaps that look negligible."""
    atoms = Atoms("HeNe", [(0, 0, 0), (1.5, 0, 0)], cell=[3.0, 3.0, 0], pbc=(True, True, False))
    shells = [("S", [(0.9, 1.0)]), ("S", [(0.08, 1.0)])]
    return Model(atoms, {"He": shells, "Ne": shells[:1]}, {"He": 0.0, "Ne": -2.0}, electrons=2, radius=16)


def test_truncation_is_judged_by_the_bands(read):
    model, grid = diffuse_sheet(), np.indices((6, 6)).reshape(2, -1).T / 6
    exact_kn = np.array([model.bands(k) for k in grid])
    with pytest.raises(FormatError, match=r"prints 21 cells of 89.*up to \de-05.*moves the bands"):
        read(printed(model, 8, cells=21))
    mean_field = read(printed(model, 8, cells=25))
    shift_mev = 1e3 * HARTREE_EV * abs(solve_bands(mean_field, grid).energy_kn - exact_kn).max()
    stated_mev = float(re.search(r"roughly (\S+) meV", mean_field.warnings[0])[1])
    assert stated_mev / 3 < shift_mev < 3 * stated_mev


def test_a_file_that_does_not_state_its_cells_is_still_measured(read):
    def unstated(cells):
        return re.sub(r" MAX G-VECTOR.*", "", printed(diffuse_sheet(), 8, cells))

    assert read(unstated(None)).warnings == ()
    with pytest.raises(FormatError, match="prints 9 cells, and"):
        read(unstated(9))


@pytest.mark.parametrize(("name", "cells"), [("hBN_CREN_LDA", 19), ("hBN_CREN_LDA", 43), ("MoS2_HSE06_c23", 13)])
def test_real_files_cut_short_are_refused(shared, read, name, cells):
    """Against the whole files these cuts move the bands by 1504, 13 and 20 meV."""
    text = (shared / f"crystal/matrices/{name}.outp").read_text()
    cut = re.sub(rf"(?s) FOCK MATRIX - CELL N\.{cells + 1:4d}.*?(?= TTTTT)", "", text)
    with pytest.raises(FormatError, match=f"prints {cells} cells of"):
        read(cut)


def test_cells_beyond_those_that_crystal_made_are_ignored(read, sheet_text):
    text = sheet_text.replace(" MAX G-V", " NO.OF VECTORS CREATED   37 STARS    6\n MAX G-V")
    for name, following in (("OVERLAP", "\n FOCK MATRIX"), ("FOCK", " TTTTT")):
        home = re.search(rf"(?s) {name} MATRIX - CELL N\.   1\(  0  0  0\)(.*?) {name}", text)[1]
        garbage = f" {name} MATRIX - CELL N.  38(  0  0  0){home} {name} MATRIX - CELL N.  39(***  7***){home}"
        text = text.replace(following, f"\n{garbage}{following}", 1)
    assert np.array_equal(read(text).fock_RMN, read(sheet_text).fock_RMN)


def test_five_digits_are_too_few_for_a_nearly_dependent_basis(read):
    atoms = Atoms("He", cell=[3.0, 3.0, 0], pbc=(True, True, False))
    model = Model(atoms, {"He": [("S", [(exponent, 1.0)]) for exponent in (3.0, 0.5, 0.503)]}, {"He": 0.0}, 2)
    assert read(printed(model, 8)).warnings == ()
    (warning,) = read(printed(model, 5)).warnings
    assert "too few digits" in warning and "GRED.DAT" in warning
    assert read(printed(model, 5), overlap_cutoff=1e-4).warnings == ()


def test_ldremo_sets_the_cutoff(read, sheet_text, tmp_path):
    geometry = "MoS2\nSLAB\n78\n3.16\n2\n42 0 0 0\n16 0.666666667 0.333333333 1.585115\n"
    deck, named = tmp_path / "a.d12", tmp_path / "named.d12"
    deck.write_text(f"{geometry}END\n{format_basis(exact_shells(SHEET))}END\nLDREMO\n20\nEND\n")
    named.write_text(f"{geometry}BASISSET\nPOB-TZVP\nLDREMO\n30\nEND\n")
    assert read(sheet_text).overlap_cutoff == pytest.approx(5e-5)
    assert read(deck.read_text() + sheet_text).overlap_cutoff == pytest.approx(2e-4)
    assert read(sheet_text, basis=str(deck)).overlap_cutoff == pytest.approx(2e-4)
    settings = MeanFieldSettings(source="file", path=str(tmp_path / "model.outp"), structure=str(named))
    assert build_mean_field(settings, ScfInput()).overlap_cutoff == pytest.approx(3e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" FOCK MATRIX - CELL", "    ALPHA_ALPHA ELECTRONS\n FOCK MATRIX (REAL PART) - CELL"),
        (" HARTREE-FOCK", " TOTAL X-COMP MAGNETIZATION    0.000\0\n HARTREE-FOCK"),
    ],
)
def test_two_components_are_refused_by_name(read, sheet_text, old, new):
    with pytest.raises(SpinError, match="two-component"):
        read(sheet_text.replace(old, new))


def test_a_state_of_broken_symmetry_is_kept(read):
    fock = SHEET.matrices[1].copy()
    fock[0, 1, 1] += 0.02
    mean_field = read(printed(SHEET, fock=fock))
    assert "breaks the symmetry" in mean_field.warnings[0]
    assert mean_field.description["symmetry"] == "broken"
    assert mean_field.fock_RMN[0, 1, 1] - mean_field.fock_RMN[0, 2, 2] == pytest.approx(0.02, abs=2e-4)


def test_header_fields_that_touch():
    atoms = Atoms("He", cell=[2.0, 2.0, 0], pbc=(True, True, False))
    model = Model(atoms, {"He": [S]}, {"He": 0.0}, 2)
    model.cells = np.array([(0, 0)] + [(s * a, -s * b) for a in range(1, 26) for b in range(21) for s in (1, -1)])
    model.matrices = (np.arange(len(model.cells)).reshape(-1, 1, 1) * -1e-3,) * 2
    text = printed(model)
    assert "N.1000(" in text and "( 12-11  0)" in text and "INTEGRALS1051" in text
    found = parse_printed_matrices(text.encode(), "wide.outp")
    assert np.array_equal(found.cells_Rd, model.cells) and found.cells_needed == 1051
    assert found.fock_sRt.ravel() == pytest.approx(model.matrices[1].ravel(), abs=1e-12)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("job de José 1.5\n\0\0" + text + "total 3.0000E+00\n").encode("latin-1"),
        lambda text: gzip.compress(text.encode(), 1),
        lambda text: text.replace("\n FOCK", "\n[node1.cluster] MPI 4.1.2 warning\n FOCK").encode(),
        lambda text: re.sub(r"(?m)^  \d\d(?=    [ -]\d\.)", "****", text).encode(),
    ],
    ids=["bom-crlf", "utf-16", "utf-16-no-bom", "latin-1-noise", "gzip", "mpi-noise", "overflowing-row-numbers"],
)
def test_files_as_people_save_them(read, sheet_text, save):
    assert save(sheet_text) != sheet_text.encode()
    assert np.array_equal(read(save(sheet_text)).fock_RMN, read(sheet_text).fock_RMN)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) * 3 // 4], "cut off"),
        (lambda text: text[: text.index(" OVERLAP")], "no overlap and Fock"),
        (lambda text: text[: text.index(" FOCK M")] + "T" * 30, "needs both"),
        (lambda text: text.replace("  1.0000E+00", "  **********", 1), "cell 1 has"),
        (lambda text: text.replace("  1.0000E+00", "  1.1000E+00", 1), "differs by"),
        (lambda text: text + text, "second set"),
        (lambda text: "", "neither"),
        (lambda text: " ERROR **** READ **** NO WAVEFUNCTION\n", "NO WAVEFUNCTION"),
    ],
)
def test_damaged_files_are_refused(read, sheet_text, damage, message):
    with pytest.raises(FormatError, match=message):
        read(damage(sheet_text))


def test_metals_and_missing_files_are_refused(read, tmp_path):
    # The two bands from the sulphur atoms overlap, so that filling one makes a metal.
    for electrons in (2, 5):
        with pytest.raises(MetalError):
            read(printed(replace(SHEET, shells={"Mo": [S], "S": [S]}, electrons=electrons)))
    with pytest.raises(MissingFileError, match=r"absent\.outp"):
        read_mean_field_file(tmp_path / "absent.outp")


def test_settings_and_our_own_file(tmp_path, sheet_text):
    (tmp_path / "a.outp").write_text(sheet_text)
    (tmp_path / "a.basis").write_text(format_basis(exact_shells(SHEET)))
    settings = MeanFieldSettings(source="file", path=str(tmp_path / "a.outp"), basis=str(tmp_path / "a.basis"))
    mean_field = build_mean_field(settings, ScfInput())
    assert mean_field.basis.shells[-1].exponents == (0.412345,)
    save_mean_field(mean_field, tmp_path / "ours.outp")
    assert np.array_equal(read_mean_field_file(tmp_path / "ours.outp").fock_RMN, mean_field.fock_RMN)
    with pytest.raises(SettingsError, match="periodic in 2"):
        build_mean_field(settings.model_copy(update={"dimension": 3}), ScfInput())


@pytest.mark.parametrize(
    ("name", "gap", "truncated"),
    [
        ("MoS2_HSE06_c23", 2.085, 0),
        ("MoS2_HSE06_f_c17", 2.235, 1),
        ("hBN_CREN_LDA", 4.524, 0),
        ("hBN_HSE06_c17", 6.201, 1),
    ],
)
def test_gaps_of_real_files(shared, name, gap, truncated):
    mean_field = read_mean_field_file(shared / f"crystal/matrices/{name}.outp")
    energy_n = solve_bands(mean_field, np.array([[1 / 3, 1 / 3]])).energy_kn[0] * HARTREE_EV
    assert energy_n[mean_field.occupied] - energy_n[mean_field.occupied - 1] == pytest.approx(gap, abs=0.002)
    assert len(space_group(mean_field.basis, 1e-9)) == 12
    assert ["truncated" in warning for warning in mean_field.warnings] == [True] * truncated


def test_reference_geometry_and_bands(shared):
    reference = json.loads((shared / "reference/hbn-minimal.json").read_text())
    path = shared / "crystal/matrices/hBN_CREN_LDA.outp"
    mean_field = read_mean_field_file(path, str(shared / "reference/orbital.basis"))
    crystal = mean_field.crystal
    assert crystal.lattice_dx * BOHR_ANGSTROM == pytest.approx(np.array(reference["lattice_angstrom"]), abs=1e-8)
    positions = np.array(list(reference["positions_angstrom"].values()))
    assert crystal.positions_ax * BOHR_ANGSTROM == pytest.approx(positions, abs=1e-8)
    assert band_edges(mean_field).direct_gap * HARTREE_EV == pytest.approx(
        reference["cases"]["overlap"]["direct_gap_ev"], abs=1e-5
    )

    # The reference diagonalised the rounded numbers, which give the three M points different bands.
    k_kd = np.array([[0, 0], [1 / 2, 0], [1 / 3, 1 / 3], [0, 1 / 2], [1 / 2, 1 / 2]])
    found = parse_printed_matrices(path.read_bytes(), path)
    rows, columns = triangle_indices(found.basis)
    both_ways = np.zeros((2, 2, len(found.cells_Rd), 8, 8))
    both_ways[:, 0][..., rows, columns] = found.overlap_Rt, found.fock_sRt[0]
    both_ways[:, 1] = np.triu(both_ways[:, 0].swapaxes(-1, -2), 1)
    overlap, fock = both_ways.reshape(2, -1, 8, 8)
    rounded = replace(
        mean_field, cells_Rd=np.vstack([found.cells_Rd, -found.cells_Rd]), overlap_RMN=overlap, fock_RMN=fock
    )
    rounded_kn, ours_kn = (solve_bands(one, k_kd).energy_kn * HARTREE_EV for one in (rounded, mean_field))
    expected_kn = np.array([reference["bands_ev"][point] for point in "GMK"])
    assert rounded_kn[:3] == pytest.approx(expected_kn, abs=1e-6)
    assert ours_kn[[0, 2]] == pytest.approx(expected_kn[[0, 2]], abs=5e-4)
    assert ours_kn[1, :7] == pytest.approx(expected_kn[1, :7], abs=5e-4)
    assert ours_kn[1] == pytest.approx(rounded_kn[[1, 3, 4]].mean(axis=0), abs=1e-5)


def test_real_files_without_usable_matrices(shared):
    with pytest.raises(FormatError, match="no overlap and Fock"):
        read_mean_field_file(shared / "crystal/gred/mno_uks/prop.in.o")
    with pytest.raises(FormatError, match="no overlap and Fock"):
        read_mean_field_file(shared / "crystal/scf/3d_mgo_external/main.out")
