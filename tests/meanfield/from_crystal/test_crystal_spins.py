"""CRYSTAL's spin-polarised mean fields, and the decks that ask for them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from gred_writer import gred
from printed_writer import Model, printed

import aiida_gbse
from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.errors import FormatError, MetalError, SpinError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.crystal_files.deck import read_deck
from aiida_gbse.meanfield.crystal_files.fort34 import parse_fort34
from aiida_gbse.meanfield.crystal_files.gred import parse_gred
from aiida_gbse.meanfield.from_crystal.scf_inputs import require_supported, scf_files
from aiida_gbse.meanfield.from_crystal.two_spins import mulliken_moments
from aiida_gbse.meanfield.inputs.structure import read_structure
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.remarks import Remarks
from aiida_gbse.settings import CrystalInput
from aiida_gbse.symmetry.space_group import primitive_cells
from aiida_gbse.units import HARTREE_EV

K = np.array([0.137])
ATOMS = Atoms("H2", [(0, 0, 0), (2, 0, 0)], cell=[4, 0, 0], pbc=[True, False, False])
CHAIN = Model(ATOMS, {"H": [("S", [(0.3, 1.0)]), ("S", [(1.2, 1.0)])]}, {"H": -1.0}, electrons=2, radius=13)


def spins(*exchange_a):
    """The chain for each spin, with each atom's level moved down and up by its exchange energy."""
    overlap, fock = CHAIN.matrices
    level = np.repeat(exchange_a, 2)
    up, down = replace(CHAIN), replace(CHAIN)
    for model, sign in ((up, -1), (down, 1)):
        model.matrices = (overlap, fock + sign * overlap * (level[:, None] + level) / 2)
    return up, down


def as_printed(up, down, moment=0, **options):
    return printed(up, 8, open_shell=True, down=down.matrices[1], moment=moment, **options)


def as_gred(up, down, moment=None):
    both = replace(up)
    both.matrices = (*up.matrices, down.matrices[1])
    return gred(both)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "matrices").write_text(text)
        return read_mean_field_file(path)

    return read


@pytest.mark.parametrize("write", [as_printed, as_gred])
@pytest.mark.parametrize(
    ("exchange_a", "moment", "cells"), [((0.2, -0.2), 0, 1), ((0.2, 0.2), 2, 2), ((-0.2, -0.2), -2, 2)]
)
def test_each_spin_keeps_its_bands(read, write, exchange_a, moment, cells):
    models = spins(*exchange_a)
    magnet = read(write(*models, moment))
    assert (magnet.moment, primitive_cells(magnet.basis)) == (moment, cells)
    assert np.array_equal(np.sign(magnet.crystal.moments), np.sign(exchange_a))
    moment_a = np.array(magnet.description["atomic_moments"])
    assert moment_a.sum() == moment and np.array_equal(moment_a.round(), np.sign(exchange_a))
    for spin, model in zip(magnet.spins, models, strict=True):
        assert solve_bands(spin, K[None]).energy_kn[0] == pytest.approx(model.bands(K), abs=1e-6)
    # The writer of GRED.DAT has no density, so that file does not give the moment.
    assert ["SPINLOCK" in text for text in magnet.warnings] == [True] * (write is as_gred)


def test_an_antiferromagnet_has_the_same_moments_on_its_two_sublattices(read):
    magnet = read(as_printed(*spins(0.05, -0.0501), cells=6))
    first, second = magnet.crystal.moments
    assert first == -second > 0.1
    assert np.ptp([solve_bands(spin, K[None]).energy_kn for spin in magnet.spins], axis=0).max() < 1e-9


def test_the_spins_may_alternate_from_cell_to_cell(read):
    text = as_printed(*spins(0.2, -0.2))
    head, up, down, end = re.split(r"    \w+ +ELECTRONS\n|(?= T{30})", text)
    cells = zip(*(re.split("(?= FOCK MATRIX)", part)[1:] for part in (up, down)), strict=True)
    mixed = "".join(f"    ALPHA      ELECTRONS\n{one}    BETA       ELECTRONS\n{other}" for one, other in cells)
    assert np.array_equal(read(head + mixed + end).fock_RMN, read(text).fock_RMN)


@pytest.mark.parametrize("write", [as_printed, as_gred])
def test_spin_by_habit_is_a_closed_shell(read, write):
    models = [replace(CHAIN, electrons=4) for _ in range(3)]
    for model, source in zip(models, (*spins(1e-5, -1e-5), CHAIN), strict=True):
        model.matrices = source.matrices
    found = read(write(*models[:2]))
    assert not found.is_magnet and not found.crystal.moments and "atomic_moments" not in found.description
    assert solve_bands(found, K[None]).energy_kn[0] == pytest.approx(CHAIN.bands(K), abs=1e-6)
    assert Remarks.of(found.warnings).warnings == [] and "read as a closed shell" in found.warnings[0]


def test_what_is_no_collinear_insulator_is_refused(read):
    up, down = spins(0.2, -0.2)
    text = as_printed(up, down)
    for changed, error, words in (
        (as_printed(up, down, 0.6), MetalError, "do not fill whole bands"),
        (text.replace("UNRESTRICTED", "RESTRICTED"), SpinError, "ROHF"),
        (text.replace("UNRESTRICTED OPEN", "RESTRICTED CLOSED"), FormatError, "second set"),
        (text.replace("BETA ", "ALPHA"), SpinError, "no Fock matrix of the BETA"),
        (printed(up, open_shell=True, down=0 * down.matrices[1]), SpinError, "two-component"),
    ):
        with pytest.raises(error, match=words):
            read(changed)


@pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")
def test_an_antiferromagnet_goes_from_its_file_to_excitons(tmp_path):
    (path := tmp_path / "chain.outp").write_text(as_printed(*spins(0.2, -0.2)))
    (settings := tmp_path / "chain.toml").write_text(
        f'protocol = "fast"\n[mean_field]\nsource = "file"\npath = "{path.name}"\n[screening]\nkgrid = [4]\n'
        "[excitons]\nkgrid = [8]\nvalence = 1\nconduction = 1\nstates = 4\n"
    )
    aiida_gbse.run(settings, tmp_path / "out")
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert result["magnetic_moment"] == 0 and 0 < result["exciton_ev"][0] < result["direct_gap_ev"]


def test_manganese_oxide_has_the_moments_of_its_scf_and_is_a_metal(shared):
    folder = shared / "crystal/gred/mno_uks"
    found = parse_gred((folder / "GRED.DAT").read_bytes(), "MnO")
    assert found.moment == pytest.approx(5, abs=1e-10)
    magnet = MeanField(found.basis, found.cells_Rd, found.overlap_RMN, found.fock_sRMN, found.electrons, moment=5)
    k_kd = KGrid((4, 4, 4)).k_kd
    stated = (folder / "crys.in.o").read_text().rpartition("TOTAL ATOMIC SPINS  :")[2].split()[:2]
    assert mulliken_moments(magnet, k_kd) == pytest.approx(np.array(stated, float), abs=1e-7)
    # So these are the bands that CRYSTAL filled. On its own grid they overlap with the empty ones, even in one spin.
    down_kn = solve_bands(magnet.spins[1], k_kd).energy_kn * HARTREE_EV
    assert down_kn[:, 7].max() - down_kn[:, 8].min() > 0.4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")
def test_manganese_oxide_has_excitons_only_with_a_scissor_and_a_warning(shared, tmp_path):
    source, given = shared / "crystal/gred/mno_uks/GRED.DAT", {"protocol": "fast", "screening": {"kgrid": [2, 2, 2]}}
    excitons = {"kgrid": [3, 3, 3], "valence": 3, "conduction": 3, "states": 4}
    with pytest.raises(MetalError, match=r"filled bands reach 2\.4\d eV above"):
        aiida_gbse.run(source, tmp_path, **given, excitons=excitons)
    result = aiida_gbse.run(source, tmp_path, **given, excitons=excitons | {"gap": 4.0})
    assert (result.magnetic_moment, result.direct_gap_ev) == (5, pytest.approx(4.0))
    # The bands touch between the grid's points, so a bound level is one below the grid's own lowest transition.
    above_ev = float(re.search(r"lowest transition is (\S+) eV above", " ".join(result.warnings))[1])
    assert 0 < result.exciton_ev[0] < result.direct_gap_by_spin_ev["down"] + above_ev - 0.01
    assert any("13 filled bands of spin up and 8 of spin down overlap" in warning for warning in result.warnings)


def written(tmp_path, atoms, **settings):
    files = scf_files(atoms, CrystalInput(basis="STO-3G", **settings)).files
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return files


@pytest.mark.parametrize(("functional", "opening"), [("pbe0", "DFT\nSPIN\nPBE0\n"), ("hf", "END\nUHF\nTOLINTEG")])
def test_an_antiferromagnets_deck_keeps_its_sublattices_apart(tmp_path, functional, opening):
    atoms = bulk("NiO", "rocksalt", 4.164, cubic=True)
    moments = [2 * (-1) ** round(atom.z / 2.082) if atom.symbol == "Ni" else 0 for atom in atoms]
    files = written(tmp_path, atoms, functional=functional, magnetic_moments=moments)
    assert opening in files["INPUT"] and files["INPUT"].endswith("SPINLOCK\n0 5\nEND\n")
    require_supported(read_deck(tmp_path / "INPUT"))
    geometry, again = parse_fort34(files["fort.34"]), read_structure(tmp_path / "INPUT")
    assert (len(again), len(geometry.rotation_gxx)) == (4, 16)
    expected = [2 * (-1) ** round(atom.z / 2.082) if atom.symbol == "Ni" else 0 for atom in again]
    assert again.get_initial_magnetic_moments().tolist() == expected


def test_the_locked_moment_suits_the_electrons(tmp_path):
    atoms = bulk("MnO", "rocksalt", 4.44)
    for moments in ({"Mn": 4.6, "O": 0.1}, {"Mn": -5}):
        assert written(tmp_path, atoms, magnetic_moments=moments)["INPUT"].endswith("1\n1 1\nSPINLOCK\n5 5\nEND\n")
    plain = written(tmp_path, atoms)
    atoms.set_initial_magnetic_moments([5, 0])
    assert written(tmp_path, atoms, magnetic_moments=[0, 0]) == plain != written(tmp_path, atoms)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("scf/3d_nio_afm/main.out", [3.0566533, -3.0565699, -0.0717952, 0.0717119]), ("gred/mno_uks/crys.in", [5, 0]),
     ("scf/3d_diamond_c23/dia.out", [0, 0]), ("scf/3d_diamond_c23/dia.d12", [0, 0])],
)  # fmt: skip
def test_real_files_give_their_moments(shared, name, expected):
    assert read_structure(shared / "crystal" / name).get_initial_magnetic_moments() == pytest.approx(expected)
