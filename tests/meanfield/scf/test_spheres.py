"""The grid with its spheres, and the terms that are kept apart, against calculations that have no spheres."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from pyscf.pbc import dft, gto
from pyscf.pbc.gto.pseudo.pp_int import get_pp_nl, get_pp_soc
from scipy.special import erf
from stock_pyscf import OFF_MESH

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.lattice.cell import Cell, bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.cycles import ScfKPoints, ScfLoop
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.gth import spin_orbit_potential
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.meanfield.scf.truncation_2d import dipole_corrected
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ScfInput
from aiida_gbse.units import HARTREE_EV

# PBE's direct gaps in eV at Γ, L and X, in DZVP-MOLOPT-SR-GTH on 2 x 2 x 2. Commit 5014d02 gave them, with
# every orbital on one uniform grid of 700 hartree, or 1500 for MgO.
ON_ONE_GRID = {
    "LiF": (bulk("LiF", "rocksalt", 4.01), [8.9893, 11.2207, 16.0236]),
    "MgO": (bulk("MgO", "rocksalt", 4.211), [4.3252, 8.2238, 11.0053]),
    "ZnO": (bulk("ZnO", "zincblende", 4.62), [0.3924, 5.905, 7.1735]),
}


def direct_gaps_ev(atoms, protocol):
    plan = ScfPlan.of(atoms, ScfInput(protocol=protocol, basis="DZVP-MOLOPT-SR-GTH", kgrid=(2, 2, 2), keep_cell=True))
    k_points = ScfKPoints(plan.system, plan.mesh, ParallelContext(1, 1e9), 1e8)
    start_s, edge = plan.system.model.atomic_density(), plan.system.model.electrons // 2
    energy_kn = ScfLoop(20).converge(k_points, plan.system.functional, start_s, tolerance=2e-5).energy_zkn[0]
    assert plan.system.model.grid.cutoff < 100
    return (energy_kn[:, edge] - energy_kn[:, edge - 1]) * HARTREE_EV


@pytest.mark.parametrize(
    ("name", "shift"),
    [
        ("MgO", 0.037),
        pytest.param("LiF", 0.061, marks=pytest.mark.slow),
        pytest.param("ZnO", 0, marks=pytest.mark.slow),
    ],
)
def test_hard_shells_have_the_gaps_of_one_fine_grid_wherever_they_lie(name, shift):
    atoms, expected_k = ON_ONE_GRID[name]
    atoms = atoms.copy()
    atoms.translate(shift * np.array([1, 1.7, 2.9]))
    assert direct_gaps_ev(atoms, "fast") == pytest.approx(expected_k, abs=0.003)


def pyscf_cell(crystal, basis, pseudo, **more):
    sites = list(zip(crystal.symbols, crystal.positions_ax, strict=True))
    return gto.M(a=crystal.lattice_dx, atom=sites, unit="bohr", basis=basis, pseudo=pseudo, verbose=0, **more)


def test_projectors_and_spin_orbit_terms_are_those_of_pyscf():
    """Gallium has three s, two p and one d projector, and its spin-orbit term acts on p and d."""
    plan = ScfPlan.of(bulk("GaAs", "zincblende", 5.65), ScfInput(basis="gth-dzvp"))
    system, crystal = plan.system, plan.system.basis.crystal
    valences = {symbol: one.valence for symbol, one in plan.species.items()}
    cell = pyscf_cell(crystal, "gth-dzvp", {s: f"GTH-SOC-PBE-q{q}" for s, q in valences.items()}, precision=1e-10)
    k_kx = OFF_MESH[:1] @ crystal.reciprocal_dx
    scalar_kMN = system.projectors.matrix(system.projections, OFF_MESH[:1])
    assert scalar_kMN == pytest.approx(np.array(get_pp_nl(cell, k_kx)), abs=1e-7)

    potentials = {symbol: spin_orbit_potential(symbol, one) for symbol, one in plan.species.items()}
    terms = Projectors(crystal, potentials).spin_orbit(system.basis)
    b_jM = bloch_sum(OFF_MESH[:1], terms.cells_Rd, terms.projection_RjM)[0]
    # PySCF's operator is i σ·W / 2.
    assert b_jM.conj().T @ terms.coupling_xjj @ b_jM == pytest.approx(get_pp_soc(cell, k_kx)[0] / 2, abs=1e-8)
    assert abs(terms.coupling_xjj).max() > 1e-3


def test_the_stored_exchange_correlation_potential_is_that_of_the_stored_density():
    mean_field = run_scf(bulk("Si"), ScfInput(basis="gth-szv", kgrid=(2, 2, 2), cutoff=900))
    cell, bands = (
        pyscf_cell(mean_field.crystal, "gth-szv", "gth-pbe", ke_cutoff=35),
        solve_bands(mean_field, KGrid((2, 2, 2)).k_kd),
    )
    filled_kMv = bands.c_kMn[:, :, :4]
    density_kMN, k_kx = 2 * filled_kMv @ filled_kMv.conj().swapaxes(1, 2), bands.k_kd @ mean_field.crystal.reciprocal_dx
    expected_kMN = dft.numint.KNumInt().nr_rks(cell, dft.gen_grid.UniformGrids(cell), "pbe", density_kMN, kpts=k_kx)[2]
    ours_kMN = bloch_sum(bands.k_kd, mean_field.cells_Rd, mean_field.exchange_correlation_RMN)
    assert ours_kMN == pytest.approx(expected_kMN, abs=1e-4)
    assert mean_field.fock_exchange_RMN is None and mean_field.spin_orbit.coupling_xjj.shape == (3, 12, 12)


def test_a_potential_without_spin_orbit_terms_has_none():
    plan = ScfPlan.of(bulk("Si"), ScfInput(basis="gth-szv", pseudo="gth-pbe0"))
    assert spin_orbit_potential("Si", plan.species["Si"]) is None
    assert spin_orbit_potential("Si", replace(plan.species["Si"], pseudo_name="GTH-PBE")) is None


def test_the_dipole_correction_gives_the_potential_of_a_lone_capacitor():
    """Two Gaussian planes of charge ±σ, a distance d apart: the potential steps by 4πσd, and is flat outside."""
    grid, charge, heights = DensityGrid(np.diag([3.0, 3.0, 33.0]), 20.0, ()), 0.01, np.array([1.0, 4.0])
    crystal = Cell(np.diag([3.0, 3.0, 0])[:2], ("H", "F"), np.outer(heights, [0, 0, 1]))
    along_G = ~grid.waves_Gx[:, :2].any(axis=1)
    planes_G = np.exp(-1j * np.outer(grid.waves_Gx[:, 2], heights)) @ [charge, -charge] * np.exp(-grid.squares_G / 2)
    corrected_G, step = dipole_corrected(grid, crystal, grid.hartree(along_G * planes_G / 33))

    z_z = np.linspace(-9, 14, 24)
    apart_za = z_z[:, None] - heights
    smoothed_za = apart_za * erf(apart_za / 2**0.5) + (2 / np.pi) ** 0.5 * np.exp(-(apart_za**2) / 2)
    ours_z = (np.exp(1j * np.outer(z_z, grid.waves_Gx[:, 2])) @ corrected_G).real
    assert ours_z == pytest.approx(-2 * np.pi * smoothed_za @ [charge, -charge], abs=1e-6)
    assert step == pytest.approx(-4 * np.pi * charge * 3)
