import logging

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.data import chemical_symbols
from ase.io import write
from pyscf.pbc import gto
from stock_pyscf import OFF_MESH, SHEET, basis_of_cell, stock_bands

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.errors import BasisError, LinearDependenceError, MetalError, ScfConvergenceError, SettingsError
from aiida_gbse.gaussians.libcint import cells_within_cutoff, two_centre
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.meanfield.inputs.basis_sets import format_basis
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.meanfield.sources import build_mean_field
from aiida_gbse.remarks import Remarks
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import MeanFieldSettings, ScfInput
from aiida_gbse.units import HARTREE_EV

SMALL = ScfInput(basis="gth-szv", kgrid=(2, 2, 2), cutoff=800)


def bands_ev(mean_field, k_kd):
    return solve_bands(mean_field, k_kd[:, : mean_field.crystal.dimension]).energy_kn * HARTREE_EV


def test_bulk_bands_match_stock_pyscf_off_the_mesh():
    """Silicon has glide planes, so the density is symmetrised with phases."""
    mean_field = run_scf(bulk("Si"), ScfInput(basis="DZVP-MOLOPT-SR-GTH", kgrid=(2, 2, 2), cutoff=1200))
    k_kd, expected_kn = stock_bands("Si pbe")
    assert bands_ev(mean_field, k_kd)[:, :12] == pytest.approx(expected_kn[:, :12], abs=0.002)
    assert np.ptp(bands_ev(mean_field, np.zeros((1, 3)))[0, 1:4]) < 1e-8
    assert mean_field.description["basis"] == "DZVP-MOLOPT-SR-GTH"


def test_sheet_bands_match_stock_pyscf_off_the_mesh():
    mean_field = run_scf(SHEET, ScfInput(basis="gth-szv", functional="lda", kgrid=(2, 2), cutoff=1200))
    k_kd, expected_kn = stock_bands("AlP lda")
    ours_kn = bands_ev(mean_field, k_kd)
    # Our zero is the vacuum's level, PySCF's the box's mean potential.
    assert ours_kn - ours_kn[0, 3] == pytest.approx(expected_kn - expected_kn[0, 3], abs=0.002)
    assert mean_field.cells_Rd.shape[1] == 2


def test_a_polar_sheet_measures_its_bands_from_the_vacuum(monkeypatch):
    """Any other zero would move with the height of the box, and so would the field of its images."""
    atoms, settings = graphene("AlP", a=3.9), ScfInput(basis="gth-szv", functional="lda", kgrid=(2, 2), cutoff=600)
    atoms.positions[0, 2] += 0.6
    low = run_scf(atoms, settings)
    monkeypatch.setattr("aiida_gbse.meanfield.scf.discretisation._LEAST_VACUUM", {2: 45.0})
    high = run_scf(atoms, settings)
    assert bands_ev(high, OFF_MESH) == pytest.approx(bands_ev(low, OFF_MESH), abs=0.002)
    # The cation is on top, so an electron leaves upwards more easily.
    assert high.description["vacuum_step_ev"] == pytest.approx(low.description["vacuum_step_ev"], abs=0.002)
    assert low.description["vacuum_step_ev"] < -0.3


@pytest.mark.slow
def test_hbn_from_a_settings_file(tmp_path, capsys, caplog):
    write(tmp_path / "hbn.cif", graphene("BN", a=2.504, vacuum=8))
    settings = MeanFieldSettings(source="pyscf", structure=str(tmp_path / "hbn.cif"), dimension=2)
    with caplog.at_level(logging.INFO, "aiida_gbse"):
        mean_field = build_mean_field(settings, ScfInput(protocol="fast", dimension=2))
    energy_n = bands_ev(mean_field, np.array([[1 / 3, 1 / 3]]))[0]
    # A coarse guard on the default basis, cutoff and mesh together: published PBE gaps lie in this range.
    assert 4.55 < energy_n[4] - energy_n[3] < 4.75
    assert (
        not Remarks.of(mean_field.warnings).warnings and "SCF cycle 1" in caplog.text and capsys.readouterr().out == ""
    )


def test_origin_handedness_and_a_doubled_cell_change_nothing(tmp_path):
    atoms, gamma = bulk("Si"), np.zeros((1, 3))
    expected_n = bands_ev(run_scf(atoms, SMALL), gamma)[0]
    doubled = atoms.repeat((2, 1, 1))
    doubled.set_cell(doubled.cell[[1, 0, 2]])
    doubled.rotate(20, "x", rotate_cell=True)
    doubled.translate((0.3, 0.2, 0.7))
    folded = run_scf(doubled, SMALL.model_copy(update={"kgrid": (2, 1, 2), "keep_cell": True}))
    assert abs(bands_ev(folded, gamma)[0][:, None] - expected_n).min(axis=0).max() < 0.002
    assert "bands are folded" in save_mean_field(folded, tmp_path / "folded.h5").warnings[-1]


def test_a_conventional_cell_has_the_direct_gap_of_the_primitive_one(tmp_path):
    one, other = (save_mean_field(run_scf(bulk("Si", cubic=x), SMALL), tmp_path / "si.h5") for x in (False, True))
    assert other.summary["direct_gap_ev"] == pytest.approx(one.summary["direct_gap_ev"], abs=0.002)
    assert ["holds 4 primitive cells" in warning for warning in other.warnings] == [True, False]


def test_orbitals_made_anew_when_memory_is_short(monkeypatch):
    expected = run_scf(bulk("Si"), SMALL)
    monkeypatch.setattr(ScfCost, "spare", lambda *_: 0)
    short = run_scf(bulk("Si"), SMALL, parallel=ParallelContext(threads=2, memory=1e9))
    assert short.fock_RMN == pytest.approx(expected.fock_RMN, abs=1e-7)
    assert short.description == expected.description


def test_a_low_cutoff_is_raised_for_the_orbitals_and_then_warned_of():
    """Diamond's basis is nearly dependent, so the waves that an orbital loses would spoil F(R)."""
    enough, low, lower = (ScfPlan.of(bulk("C"), ScfInput(cutoff=cutoff)) for cutoff in (1500, 600, 310))
    assert enough.warnings == () and enough.system.model.grid.cutoff == pytest.approx(1500 / HARTREE_EV)
    assert "was raised" in Remarks.of(low.warnings).notes[0] and 600 < low.system.model.grid.cutoff * HARTREE_EV < 1225
    assert "too low" in Remarks.of(lower.warnings).warnings[0]


def test_a_basis_file_with_a_pseudopotential(tmp_path):
    shells = choose_species("Si", "fast", "PBE", "gth-szv", None).shells
    (tmp_path / "si.basis").write_text(format_basis({"Si": shells}))
    write(tmp_path / "POSCAR", bulk("Si"))
    scf = SMALL.model_copy(update={"basis": str(tmp_path / "si.basis"), "pseudo": "gth-pbe"})
    mean_field = build_mean_field(MeanFieldSettings(source="pyscf", structure=str(tmp_path / "POSCAR")), scf)
    assert bands_ev(mean_field, OFF_MESH) == pytest.approx(bands_ev(run_scf(bulk("Si"), SMALL), OFF_MESH), abs=1e-4)


@pytest.mark.parametrize(("protocol", "family"), [("balanced", "PADE"), ("stringent", "PBE"), ("fast", "PBE0")])
def test_defaults_cover_hydrogen_to_radon(protocol, family):
    for symbol in chemical_symbols[1:87]:
        species = choose_species(symbol, protocol, family, None, None)
        assert 2 * sum(2 * shell.l + 1 for shell in species.shells) > sum(species.pseudopotential[0]) > 0


def test_basis_of_cell_keeps_pyscf_order():
    cell = gto.M(
        a=bulk("SiC", "zincblende", 4.36).cell[:], atom="Si 0 0 0; C 1.0 1.1 1.2", basis="gth-dzvp", pseudo="gth-pbe"
    )
    basis = basis_of_cell(cell)
    cells_Rd = cells_within_cutoff(basis, basis.smallest_exponent_s.min() / 2)
    expected = np.array(cell.pbc_intor("int1e_ovlp", kpts=cell.get_abs_kpts(OFF_MESH)))
    assert bloch_sum(OFF_MESH, cells_Rd, two_centre(basis, cells_Rd)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("symbol", "name", "own", "larger", "shell"),
    [("Ge", "SZV-MOLOPT-SR-GTH", 4, 14, "d"), ("Ge", None, 4, 14, "d"), ("Au", None, 11, 19, "s")],
)
def test_a_basis_that_does_not_state_its_valence_must_be_able_to_hold_it(symbol, name, own, larger, shell):
    shells = {symbol: choose_species(symbol, "fast", "PBE", name or f"DZVP-MOLOPT-SR-GTH-q{own}", None).shells}
    assert choose_species(symbol, "fast", "PBE", shells, f"gth-pbe-q{own}").valence == own
    with pytest.raises(BasisError, match=f"no {shell} shells that can hold"):
        choose_species(symbol, "fast", "PBE", shells, f"gth-pbe-q{larger}")


@pytest.mark.parametrize(
    ("atoms", "changes", "error", "message"),
    [
        (bulk("Al"), {}, MetalError, "odd number"),
        (bulk("Al").repeat((2, 1, 1)), {"keep_cell": True}, MetalError, "metal"),
        # Silicene's bands touch at K, which this mesh does not have.
        (graphene("Si2", a=3.87, vacuum=6), {"kgrid": (2, 2)}, MetalError, "semimetal"),
        (bulk("Si"), {"max_cycles": 2}, ScfConvergenceError, "max_cycles"),
        (bulk("Si"), {"functional": "m06"}, SettingsError, "nor a hybrid of one"),
        (bulk("Si"), {"functional": "wb97x-v"}, SettingsError, "non-local correlation"),
        (bulk("Si"), {"functional": "scan"}, SettingsError, "neither an LDA nor a GGA"),
        (bulk("Si"), {"functional": "pbee"}, SettingsError, "knows no functional"),
        (bulk("Si"), {"kgrid": (2, 2)}, SettingsError, "needs 3 numbers"),
        (bulk("Si"), {"cutoff": 100}, SettingsError, "in eV"),
        (bulk("Si"), {"basis": "def2-svp"}, BasisError, "all-electron"),
        (bulk("Si"), {"basis": "def2-svp", "pseudo": "gth-pbe"}, BasisError, "all-electron"),
        (bulk("Si"), {"basis": "gth-nothing"}, BasisError, "no basis gth-nothing for Si"),
        (bulk("Si"), {"pseudo": "ccecp"}, BasisError, "no GTH pseudopotential"),
        (bulk("Si"), {"pseudo": "gth-nothing"}, BasisError, "no GTH pseudopotential"),
        (bulk("Xe"), {}, BasisError, "no basis gth-szv for Xe"),
        (Atoms("U", cell=[3, 3, 3], pbc=True), {"basis": None}, BasisError, "no default basis for U"),
        (bulk("Ge"), {"basis": None, "pseudo": "gth-pbe-q14"}, BasisError, "for 4 valence electrons, .* is for 14"),
        (bulk("Mg"), {"pseudo": "gth-pbe-q2"}, BasisError, "for 10 valence electrons, .* is for 2"),
        (bulk("Ba"), {"basis": "lanl2dz", "pseudo": "gth-pade-q2"}, BasisError, "for 10 valence electrons"),
        (bulk("C"), {"basis": "sto-3g", "pseudo": "gth-pbe"}, BasisError, "for 6 valence electrons, .* is for 4"),
        (bulk("Ar"), {}, LinearDependenceError, "no empty band"),
    ],
)
def test_refusals(atoms, changes, error, message):
    with pytest.raises(error, match=message):
        run_scf(atoms, SMALL.model_copy(update=changes))
