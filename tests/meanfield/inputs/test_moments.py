"""Magnetic moments: from the settings, from each format, and through the standard cell."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from structure_texts import cif_text, inspected

from aiida_gbse.errors import SettingsError, StructureError
from aiida_gbse.meanfield.inputs.codes.outputs import take_computed_moments
from aiida_gbse.meanfield.inputs.moments import moments_of, with_moments
from aiida_gbse.meanfield.inputs.structure import crystal_for_scf, read_structure
from aiida_gbse.remarks import Remarks
from aiida_gbse.symmetry.space_group import space_group_number

PAIR = Atoms("Ni2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[3, 3, 3], pbc=True)


def cell_and_notes(atoms, setting=None):
    crystal, remarks = crystal_for_scf(with_moments(atoms, setting))
    assert not Remarks.of(remarks).warnings
    return crystal, " ".join(remarks)


def test_the_cell_is_that_of_the_magnetic_order():
    atoms = bulk("MnO", "rocksalt", 4.44) * (2, 2, 2)
    noise_a = np.random.default_rng(0).uniform(-0.01, 0.01, len(atoms))
    layer_a = (-1) ** np.rint(atoms.positions.sum(axis=1) / 4.44) * (atoms.numbers == 25)
    atoms.set_initial_magnetic_moments(5 * layer_a + noise_a)
    crystal, notes = cell_and_notes(atoms)
    assert (space_group_number(crystal), crystal.symbols) == (166, ("Mn", "O", "Mn", "O"))
    assert crystal.moments == pytest.approx([5, 0, -5, 0], abs=0.01) and sum(crystal.moments) == 0
    assert "own magnetic moments" in notes and "all zeros" in notes
    crystal, notes = cell_and_notes(atoms, {"Mn": 5, "Cr": 3})
    assert (space_group_number(crystal), crystal.moments) == (225, (5, 0)) and "parallel ones" in notes
    crystal, notes = cell_and_notes(atoms, {"Cr": 3})
    assert len(crystal.moments) == 4 and "has no effect" in notes


def test_zeros_give_the_cell_of_the_plain_structure_to_the_bit():
    atoms = bulk("Si", cubic=True)
    plain, remarks = crystal_for_scf(atoms)
    for own, setting in ((np.arange(8) / 4, [0] * 8), (np.eye(8, 3), {"Si": 0}), (np.full(8, 0.002), None)):
        atoms = Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True, magmoms=own)
        crystal, notes = cell_and_notes(atoms, setting)
        assert np.array_equal(crystal.positions_ax, plain.positions_ax) and not crystal.moments
        assert notes == " ".join(remarks)


@pytest.mark.parametrize("dimension", [1, 2])
def test_chains_and_sheets_keep_their_moments(dimension):
    pbc = np.arange(3) < dimension
    atoms = Atoms("H4", [(2 * n, 0, 0) for n in range(4)], cell=[8, 3, 0] * pbc, pbc=pbc)
    for moments, expected in (([1, -1, 1, -1], (1, -1)), ([1, 1, -1, -1], (1, 1, -1, -1)), ([1] * 4, (1,))):
        assert cell_and_notes(atoms, moments)[0].moments == expected


@pytest.mark.parametrize(
    ("setting", "words"), [([2], "has 1 numbers, but .* 2 atoms"), ({"Ni": 20}, "at most 6"), ([0.01, 0], "too small")]
)
def test_impossible_settings_are_refused(setting, words):
    with pytest.raises(SettingsError, match=words):
        with_moments(PAIR, setting)


def test_vectors_must_be_collinear(tmp_path):
    atoms = PAIR.copy()
    atoms.set_initial_magnetic_moments([[1.2, 1.6, 0], [-1.2, -1.6, 0.01]])
    assert moments_of(atoms) == pytest.approx((2, -2), abs=1e-3)
    atoms.set_initial_magnetic_moments([[2, 0, 0], [0, 2, 0]])
    with pytest.raises(StructureError, match="non-collinear"):
        with_moments(atoms, None)
    assert cell_and_notes(atoms, [2, -2])[0].moments == (2, -2)
    write(tmp_path / "canted.extxyz", atoms)
    facts = inspected(tmp_path, "again", (tmp_path / "canted.extxyz").read_text())
    assert not facts["usable"] and "non-collinear" in facts["problem"]


def espresso(spin):
    return (
        f"&system\n ibrav=1, A=3, nat=2, ntyp=2, {spin}\n/\nATOMIC_SPECIES\nNi1 1 ni.upf\nNi2 1 ni.upf\n"
        "ATOMIC_POSITIONS crystal\nNi1 0 0 0\nNi2 .5 .5 .5\n"
    )


def cp2k(dft):
    return (
        f"&FORCE_EVAL\n&DFT\n{dft}\n&END DFT\n&SUBSYS\n&CELL\nABC 3 3 3\n&END\n"
        "&COORD\nNi1 0 0 0\nNi2 1.5 1.5 1.5\n&END\n&KIND Ni1\nMAGNETIZATION 2\n&END\n"
        "&KIND Ni2\nMAGNETIZATION -2\n&END\n&END SUBSYS\n&END FORCE_EVAL\n"
    )


def pymatgen(moment):
    sites = [{"species": [{"element": "Ni"}], "abc": [x] * 3, "properties": {"magmom": moment(m)}} for x, m in SPINS]
    return json.dumps({"lattice": {"matrix": PAIR.cell.tolist()}, "sites": sites})


def magnetic_cif(operations, centrings, moment="0 0 2"):
    loops = "loop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 1]\n"
    for name, rows in (("operation", operations), ("centering", centrings)):
        loops += f"loop_\n_space_group_symop_magn_{name}.id\n_space_group_symop_magn_{name}.xyz\n"
        loops += "".join(f"{n} {row}\n" for n, row in enumerate(["x,y,z,+1", *rows], 1))
    return cif_text([3, 3, 3, 90, 90, 90], "Ni1 0 0 0", loops) + f"{MOMENT_LOOP}Ni1 {moment}\n"


def deck(spins, sites="2\n28 0 0 0\n28 .5 .5 .5", group=221):
    return f"Ni\nCRYSTAL\n0 0 0\n{group}\n{'3' if group > 194 else '3 3.1'}\n{sites}\nBASISSET\nSTO-3G\n{spins}\nEND\n"


SPINS = ((0, 2), (0.5, -2))
MOMENT_LOOP = "loop_\n" + "".join(f"_atom_site_moment.{x}\n" for x in ("label", *(f"crystalaxis_{x}" for x in "xyz")))
SHARES = "starting_magnetization(1)=0.2, starting_magnetization(2)=-0.2"
ABINIT = "acell 3*3 Angstrom natom 2 znucl 28 xred 3*0 3*1/2\nspinat 0 0 2 0 0 -2\n"
SIESTA = (
    "LatticeConstant 3 Ang\n%block ChemicalSpeciesLabel\n1 28 Ni\n%endblock\nAtomicCoordinatesFormat Fractional\n"
    "%block AtomicCoordinatesAndAtomicSpecies\n0 0 0 1\n.5 .5 .5 1\n%endblock\n"
    "%block DM.InitSpin\n1 +\n2 -2\n%endblock\n"
)
ANTIPARALLEL = {
    "pw.x, shares": espresso(f"nspin=2, {SHARES}"),
    "pw.x, moments": espresso("nspin=2, starting_magnetization(1)=2, starting_magnetization(2)=-2"),
    "pw.x, angles": espresso(f"noncolin=.true., {SHARES.replace('-', '')}, angle1(2)=180"),
    "ABINIT": ABINIT + "nsppol 2",
    "ABINIT, Shubnikov": ABINIT + "nsppol 1 nspden 2",
    "CP2K": cp2k("LSD"),
    "SIESTA": SIESTA + "Spin polarized\n",
    "CASTEP": "%block lattice_abc\n3 3 3\n90 90 90\n%endblock\n%block positions_frac\nNi 0 0 0 SPIN=0 0 2\n"
    "Ni .5 .5 .5 spin : -2\n%endblock\n",
    "pymatgen": pymatgen(float),
    "pymatgen, Magmom": pymatgen(lambda m: {"@class": "Magmom", "moment": [m, 0, 0], "saxis": [0, 0, 1]}),
    "CIF, a reversing centring": magnetic_cif(["-x,-y,-z,+1"], ["x+1/2,y+1/2,z+1/2,-1"]),
    "CIF, a glide along the moment": magnetic_cif(["-x+1/2,y+1/2,z+1/2,+1"], []),
    "CIF, a reversing glide across it": magnetic_cif(["-x+1/2,y+1/2,z+1/2,-1"], [], "2.00(3) 0 0"),
    "CIF, every atom": cif_text([3, 3, 3, 90, 90, 90], "Ni1 0 0 0; Ni2 .5 .5 .5")
    + f"{MOMENT_LOOP}Ni1 0 0 2\nNi2 0 0 -2\n",
    "CRYSTAL": deck("UHF\nATOMSPIN\n2\n1 +1 2 -1"),
}


@pytest.mark.parametrize("code", ANTIPARALLEL)
def test_inspect_shows_the_moments_of_each_format(tmp_path, code):
    facts = inspected(tmp_path, "structure", ANTIPARALLEL[code])
    assert (facts["magnetic_moments"], facts["chemical_cells"], facts["space_group"]) == ([2, -2], 2, 221)
    assert facts["usable"] and not facts["warnings"]


@pytest.mark.parametrize("text", [espresso(SHARES), ABINIT, cp2k("UKS F"), SIESTA, deck("ATOMSPIN\n1\n1 1")])
def test_moments_that_the_code_itself_would_ignore_are_ignored(tmp_path, text):
    facts = inspected(tmp_path, "structure", text)
    assert "magnetic_moments" not in facts and not facts["warnings"]


@pytest.mark.parametrize(
    "text",
    [
        ABINIT + "nsppol2 2",
        ABINIT.replace("0 0 -2", "") + "nsppol 2",
        cif_text([3, 3, 3, 90, 90, 90], "Ni1 0 0 0", "_space_group_IT_number 229") + f"{MOMENT_LOOP}Ni1 0 0 2\n",
        deck("UHF\nATOMSPIN\n4\n1 1 2 1 3 -1 4 -1", "1\n28 .25 .25 0", 123),
    ],
)
def test_moments_that_cannot_be_read_are_a_warning(tmp_path, text):
    facts = inspected(tmp_path, "structure", text)
    assert "magnetic_moments" not in facts and "were not read" in facts["warnings"][0]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("form", ["extxyz", "json", "traj", "aims"])
def test_converged_moments_come_before_initial_ones(tmp_path, form):
    atoms = PAIR.copy()
    atoms.set_initial_magnetic_moments([2, -2])
    write(path := tmp_path / f"structure.{form}", atoms, format=form)
    assert moments_of(read_structure(path)) == (2, -2)
    if form != "aims":
        atoms.calc = SinglePointCalculator(atoms, energy=0, magmoms=[1.51, -1.49])
        write(path, atoms, format=form)
        assert moments_of(read_structure(path)) == (1.5, -1.5)


def test_outputs_without_converged_moments():
    def taken(text, **results):
        atoms = PAIR.copy()
        atoms.calc = SinglePointCalculator(atoms, **results)
        warnings = take_computed_moments(atoms, "output", text)
        return moments_of(atoms), len(warnings)

    vasprun = '<modeling><i type="int" name="ISPIN">     2</i><v name="MAGMOM">  2.00000000  -2.00000000</v>'
    assert taken(vasprun) == ((2, -2), 0) and taken(vasprun.replace("  2</i>", "1</i>")) == ((), 0)
    assert taken("", magmom=4.0) == ((), 1)
    rows = "".join(f"\n atom:    1    charge:    8.1    magn:   {m:.4f}    constr:    0.0000" for m in (1, 1, 2, -2))
    assert taken(f"Program PWSCF{rows}", magmoms=[0, 0]) == ((2, -2), 0)
