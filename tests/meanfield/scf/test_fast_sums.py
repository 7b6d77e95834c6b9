"""The paths that make a large cell fast, each against the plain one."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from aiida_gbse.lattice.cell import cell_volume, dual
from aiida_gbse.meanfield.scf.basis_check import mending
from aiida_gbse.meanfield.scf.basis_check.check import check_basis
from aiida_gbse.meanfield.scf.basis_check.eigensolver import lowest_states, random_vectors
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.copies import Columns, Copies
from aiida_gbse.meanfield.scf.cycles import ScfKPoints
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ScfInput
from aiida_gbse.units import HARTREE_EV

ONE_THREAD = ParallelContext(1, 1e9)
BOX_XX = np.array([[6.0, 0, 0], [-2, 5, 0], [1, 0.5, 7]])
KINDS = ("B", "N", "B", "bare", "B")
SITES_AX = np.array([[0, 0, 0.2], [0.3, 0.6, 0.2], [0.5, 0.1, 0.2], [0.7, 0.7, 0.7], [0.5, 0.4, 0.6]]) @ BOX_XX
WAVE_GD = DensityGrid(BOX_XX, 50, ()).integers_within(np.zeros(3), 5) + np.array([0.1, 0.5, 0])


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_sums_by_layers_are_those_over_all_waves(axis):
    l_kj = {"B": np.array([0, 1, 2]), "N": np.array([3, 1]), "bare": np.zeros(0, int)}
    tables = {kind: (noise(len(l_j), len(WAVE_GD)).real, l_j) for kind, l_j in l_kj.items()}
    phase_aG = np.exp(-1j * SITES_AX @ (WAVE_GD @ dual(BOX_XX)).T) / np.sqrt(cell_volume(BOX_XX))
    f_JG = np.vstack([(-1j) ** l_kj[kind][:, None] * tables[kind][0] * phase_aG[a] for a, kind in enumerate(KINDS)])
    columns, c_nG, a_nJ = Columns(BOX_XX, WAVE_GD, axis), noise(3, len(WAVE_GD)), noise(3, len(f_JG))
    copies, fewer = Copies(columns, tables, KINDS, SITES_AX), Copies(columns, tables, KINDS[:2], SITES_AX[:2])
    assert abs(copies.written_out() - f_JG).max() < 1e-12
    assert copies.overlaps(c_nG) == pytest.approx(c_nG @ f_JG.conj().T, abs=1e-11)
    assert abs(copies.expanded(a_nJ) - a_nJ @ f_JG).max() < 1e-6
    assert copies.gram(copies, c_nG[0].real) == pytest.approx(f_JG.conj() * c_nG[0].real @ f_JG.T, abs=1e-11)
    assert copies.gram(fewer) == pytest.approx(f_JG.conj() @ f_JG[:5].T, abs=1e-11)


def test_columns_cross_the_layers_if_there_are_any():
    scattered_ad = np.random.default_rng(0).random((12, 3))
    for fraction_ad, axis in (scattered_ad, None), (scattered_ad * [1, 0, 1], 1):
        assert Columns.cheapest(BOX_XX, WAVE_GD, "C" * 12, fraction_ad @ BOX_XX).axis == axis


@pytest.fixture(scope="module")
def argon():
    """The plan, and the solution in the free atom's potential."""
    atoms = bulk("Ar", "fcc", 5.26)
    atoms.translate([0.3, 0.1, 0.2])
    plan = ScfPlan.of(atoms, ScfInput(protocol="fast", kgrid=(1, 1, 1), cutoff=700, keep_cell=True))
    potential = plan.system.model.potential(plan.system.model.atomic_density(), plan.system.functional)
    return plan, ScfKPoints(plan.system, plan.mesh, ONE_THREAD, 1e8).solve(potential)


@pytest.mark.xdist_group("fast sums")
def test_products_of_real_matrices_are_an_fft(argon):
    model = argon[0].system.model
    waves, grid = PlaneWaves(model, np.array([0.1, 0.5, -0.3])), model.grid
    place_dG = (
        np.rint((waves.q_Gx - waves.k_d @ model.nuclei.reciprocal_dx) @ grid.box_xx.T / (2 * np.pi)).astype(int).T
    )
    c_G, v_i, box = noise(place_dG.shape[1]), noise(grid.points).real, np.zeros(grid.shape, complex)
    box[*place_dG] = c_G
    values = np.fft.ifftn(box, norm="forward")
    expected_G = np.fft.fftn(values * v_i.reshape(grid.shape), norm="forward")[*place_dG]
    assert abs(waves.applied([v_i], c_G[None])[0, 0] - expected_G).max() < 1e-5
    assert abs(waves.density(c_G[None]) - abs(values.ravel()) ** 2 / grid.volume).max() < 1e-10


@pytest.mark.xdist_group("fast sums")
@pytest.mark.parametrize("k_d", [(0, 0, 0), (0.5, 0, -0.5)])
def test_real_functions_in_pairs_are_as_complex_ones_alone(argon, k_d):
    system, potential = argon[0].system, argon[1].potential.whole_z[0]
    waves, plain = PlaneWaves(system.model, np.array(k_d)), PlaneWaves(system.model, np.array(k_d) + 1e-9)
    assert waves.is_real and not plain.is_real
    orbitals = waves.orbitals(system.basis)
    expected_vMN = waves.matrices(replace(orbitals, are_real=False), [potential])
    assert waves.matrices(orbitals, [potential]) == pytest.approx(expected_vMN, abs=1e-6)
    assert abs(waves.density(orbitals.smooth_nG, True) - waves.density(orbitals.smooth_nG)).max() < 1e-12

    real, other = (PlaneWaveHamiltonian(one, system.projectors) for one in (waves, plain))
    found_n, expected_n = (
        lowest_states(one, potential, random_vectors(one, 5), np.full(5, 1e-7))[0] for one in (real, other)
    )
    assert found_n == pytest.approx(expected_n, abs=3e-6)


@pytest.mark.xdist_group("fast sums")
def test_shortlists_lead_to_the_choice_among_all_candidates(argon, monkeypatch):
    plan, solution = argon
    check = check_basis(plan.system, solution, solution.potential, ONE_THREAD)
    arguments = (plan.system, solution.potential, check, plan.offered, 0.05 / HARTREE_EV, ONE_THREAD)
    expected = mending.choose_additions(*arguments)
    monkeypatch.setattr(mending, "MOST_TRIED", 0)
    assert expected and mending.choose_additions(*arguments) == expected
