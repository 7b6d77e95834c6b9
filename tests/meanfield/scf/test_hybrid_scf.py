import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from pyscf import dft as molecular_dft
from pyscf import gto as molecular_gto
from stock_pyscf import stock_bands

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.errors import OutOfMemoryError
from aiida_gbse.isdf.coulomb import CoulombBox
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ScfInput
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.symmetry.orbital_rotation import rotated_states
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import HARTREE_EV

SILICON = ScfInput(basis="gth-szv", pseudo="gth-pbe", kgrid=(2, 2, 2), cutoff=900)


def silicon(functional, parallel=None, **changes):
    return run_scf(bulk("Si"), SILICON.model_copy(update={"functional": functional, **changes}), parallel=parallel)


def bands_ev(mean_field, k_kd):
    return solve_bands(mean_field, np.array(k_kd, float)).energy_kn * HARTREE_EV


@pytest.mark.parametrize("functional", ["pbe0", "hf"])
def test_bands_match_stock_pyscf_with_the_wigner_seitz_cutoff(functional):
    k_kd, expected_kn = stock_bands(f"Si {functional}")
    mean_field = silicon(functional)
    assert bands_ev(mean_field, k_kd) == pytest.approx(expected_kn, abs=0.01)
    assert "denser mean_field.kgrid" in mean_field.warnings[0]


def test_hse06_matches_stock_pyscf_with_no_term_at_q_zero(monkeypatch):
    """PySCF has no cut-off for a short-range interaction, so both sides leave q = 0 out. Thirds make k complex."""

    def periodic(box, n_Gx, square_G):
        square_G = np.where(square_G > 1e-12, square_G, np.inf)
        return 0.25 * 4 * np.pi * (1 - np.exp(-square_G / (4 * 0.11**2))) / square_G

    monkeypatch.setattr(CoulombBox, "kernel", periodic)
    k_kd, expected_kn = stock_bands("Si hse06")
    assert bands_ev(silicon("hse06", kgrid=(3, 3, 3)), k_kd) == pytest.approx(expected_kn, abs=0.01)


@pytest.mark.parametrize(
    ("dimension", "functional"),
    [
        pytest.param(1, "hse06", marks=pytest.mark.slow),
        pytest.param(1, "camb3lyp", marks=pytest.mark.slow),
        (2, "pbe0"),
        pytest.param(2, "hf", marks=pytest.mark.slow),
    ],
)
def test_far_apart_molecules_have_the_levels_of_one(dimension, functional):
    """No q = 0 term, vacuum or fit of the reference's is shared with ours."""
    sites = [("H", (0, 0, 0)), ("H", (0.3, 0.4, 0.55))]
    molecule = molecular_gto.M(atom=sites, basis="gth-dzv", pseudo="gth-pbe", verbose=0)
    alone = molecular_dft.RKS(molecule, xc=functional).run(chkfile=None)
    expected_n = alone.mo_energy * HARTREE_EV
    atoms = Atoms("H2", [position for _, position in sites], cell=[8, 8, 8], pbc=np.arange(3) < dimension)
    settings = ScfInput(basis="gth-dzv", pseudo="gth-pbe", functional=functional, kgrid=(2,) * dimension, cutoff=2200)
    mean_field = run_scf(atoms, settings)
    energy_n = bands_ev(mean_field, [[0.23, 0.31][:dimension]])[0]
    assert energy_n[:2] == pytest.approx(expected_n[:2], abs=0.01)
    assert not any("Fock" in warning for warning in mean_field.warnings)
    home = np.flatnonzero(~mean_field.cells_Rd.any(axis=1))[0]
    both_MN = mean_field.exchange_correlation_RMN[home] + mean_field.fock_exchange_RMN[home]
    assert both_MN == pytest.approx(np.asarray(alone.get_veff() - alone.get_j()), abs=2e-3)
    if functional == "pbe0":
        assert mean_field.fock_exchange_RMN[home] == pytest.approx(-alone.get_k() / 8, abs=1e-3)


@pytest.mark.slow
def test_bands_between_the_mesh_points_are_those_of_a_denser_mesh():
    coarse, dense = silicon("hse06", kgrid=(5, 5, 5)), silicon("hse06", kgrid=(8, 8, 8))
    k_kd = np.array([[1, 3, 4], [0, 3, 3], [4, 4, 4]]) / 8
    assert bands_ev(coarse, k_kd) == pytest.approx(bands_ev(dense, k_kd), abs=0.02)


@pytest.mark.slow
def test_little_memory_and_more_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(ScfCost, "allowed", lambda _, parallel: (parallel, 0))
    k_kd, small = [[0.11, 0.23, 0.37]], {"kgrid": (3, 3, 3)}
    expected_kn = bands_ev(silicon("hse06", **small), k_kd)
    assert bands_ev(silicon("hse06", ParallelContext(2, 7e7), **small), k_kd) == pytest.approx(expected_kn, abs=1e-3)
    with pytest.raises(OutOfMemoryError, match=r"coarser mean_field\.kgrid"):
        silicon("hse06", ParallelContext(1, 1e6))


def test_a_mesh_without_the_crystals_symmetry_is_raised():
    mean_field = silicon("hse06", kgrid=(2, 2, 1))
    assert "raised to [2, 2, 2]" in mean_field.warnings[0]
    assert mean_field.description["scf_kgrid"] == "2 x 2 x 2"


def test_states_turned_by_glides_and_time_reversal_are_eigenstates():
    mean_field, grid = silicon("pbe"), KGrid((3, 3, 3))
    operations = space_group(mean_field.basis)
    bands = solve_bands(mean_field, irreducible_wedge(grid, operations)[0])
    source_k, c_kMn = rotated_states(mean_field.basis, operations, bands.k_kd, bands.c_kMn, grid, grid.integers_kd)
    fock_knn = c_kMn.conj().swapaxes(1, 2) @ bloch_sum(grid.k_kd, mean_field.cells_Rd, mean_field.fock_RMN) @ c_kMn
    assert fock_knn == pytest.approx(bands.energy_kn[source_k, None] * np.eye(8), abs=1e-9)
