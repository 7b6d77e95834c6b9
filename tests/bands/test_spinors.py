"""Spinor bands against one matrix over all orbitals, and their position against a finite difference."""

import numpy as np
import pytest
from ase.build import bulk
from model_crystals import huckel, polymer, sheet
from oracles import spinors
from spin_crystals import as_magnet, ferromagnet, with_spin_orbit

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.bands.gaps import search_edges
from aiida_gbse.bands.masses import edge_masses
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.bands.spinors import time_reversed
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.settings import ScfInput
from aiida_gbse.units import HARTREE_EV

Z = (0, 0, 1)


def scissored(mean_field, shift):
    k_kd = KGrid((3,) * mean_field.crystal.dimension).k_kd
    is_empty = (np.arange(mean_field.basis.size) >= spin.occupied for spin in mean_field.spins)
    corrections = (np.tile(shift * is_empty_n, (len(k_kd), 1)) for is_empty_n in is_empty)
    return [Corrections(spin, k_kd, own) for spin, own in zip(mean_field.spins, corrections, strict=True)]


@pytest.mark.parametrize(("model", "axis"), [(sheet, Z), (ferromagnet, Z), (ferromagnet, (1, 0.3, 0.5))])
def test_the_energies_on_a_grid_are_those_of_the_whole_matrix(model, axis):
    mean_field, k_kd = with_spin_orbit(model(), 0.03), KGrid((6, 6)).k_kd
    expected = [spinors(mean_field, k_d, np.array(axis))[0] for k_d in k_kd]
    np.testing.assert_allclose(band_energies(mean_field, axis=axis).at(k_kd), expected, atol=1e-6)


def test_the_default_basis_and_the_folded_bands_contract_a_heavy_p_orbital():
    """The reference has more tight functions, and one matrix over them all. Two p shells alone miss it by 0.3 eV."""
    radon, settings = bulk("Rn", "fcc", 9.0), ScfInput(pseudo="gth-pbe", kgrid=(1, 1, 1), cutoff=500)
    shells = [shell for shell in choose_species("Rn", "fast", "PBE", None, None).shells if shell.l < 2]
    default, large = (run_scf(radon, settings, {"Rn": shells + more}) for more in ([], [Shell(1, (1.8,))]))
    found_n = band_energies(default, axis=Z).at(np.zeros((1, 3)))[0, 2:8] * HARTREE_EV
    same_n, large_n = (spinors(one, np.zeros(3))[0][2:8] * HARTREE_EV for one in (default, large))
    assert found_n == pytest.approx(same_n, abs=0.02)
    assert np.ptp(found_n) == pytest.approx(np.ptp(large_n), abs=0.06)


def test_a_p_shell_splits_into_four_states_over_two():
    atom = with_spin_orbit(huckel([[60.0, 0, 0]], [[0, 0, 0]], "N"), 0.02)
    energy_n = band_energies(atom, axis=(1, 1, 0)).states(np.zeros((1, 1)))[0][0]
    np.testing.assert_allclose(energy_n[2:] + 0.45, [-0.02] * 2 + [0.01] * 4, atol=1e-9)


@pytest.mark.parametrize("strength", [0.0, 0.03])
def test_kramers_pairs_are_exact_with_corrections_too(strength):
    mean_field = with_spin_orbit(sheet(), strength)
    energy_kn, bands = band_energies(mean_field, scissored(mean_field, 0.1), Z).states(KGrid((2, 2)).k_kd)
    np.testing.assert_array_equal(energy_kn[:, ::2], energy_kn[:, 1::2])
    np.testing.assert_allclose(time_reversed(bands.c_kMn[..., ::2]), bands.c_kMn[..., 1::2], atol=1e-12)
    elements = MatrixElements.compute(mean_field)
    overlap = elements.between(elements.plane_waves(np.zeros((1, 3))), bands, bands)
    np.testing.assert_allclose(overlap - np.eye(16), 0, atol=1e-8)


@pytest.mark.parametrize(("splitting", "shift"), [(None, 0.0), (None, -0.15), (0.03, 0.1)])
def test_the_position_is_the_limit_of_a_long_wave(splitting, shift):
    heavy = with_spin_orbit(sheet(buckling=0.7), 0.08)
    mean_field = heavy if splitting is None else as_magnet(heavy, splitting)
    energies = band_energies(mean_field, scissored(mean_field, shift) if shift else (), (1, 2, 3))
    elements, k_d, q_x = MatrixElements.compute(mean_field), np.array([0.21, 0.08]), np.array([3e-5, 1e-5, 0])
    valence, conduction = (energies.states(k_d[None], side)[1] for side in (slice(8), slice(8, None)))
    further = energies.states(k_d[None] + mean_field.crystal.lattice_dx @ q_x / (2 * np.pi), slice(8, None))[1]
    expected_vc = abs(elements.between(elements.plane_waves(q_x[None]), valence, further)[0, 0])
    found_vc = abs(np.tensordot(q_x, energies.position(elements, valence, conduction)[0], 1))
    np.testing.assert_allclose(found_vc, expected_vc, atol=1e-3 * expected_vc.max())


def test_the_coupling_acts_on_the_corrected_energies():
    """Across a narrower gap, it pushes the two sides further apart."""
    mean_field = with_spin_orbit(polymer(), 0.05)

    def shift(correction):
        given = scissored(mean_field, correction)
        return np.diff([search_edges(band_energies(mean_field, given, axis)).direct_gap for axis in (None, Z)])[0]

    assert shift(-0.25) > shift(0.3) + 1e-5


def test_a_magnets_bands_know_their_spin():
    magnet, k_kd = ferromagnet(), np.array([[0.2, 0.1]])
    energies = band_energies(magnet)
    for spin, sign in zip(magnet.spins, (1, -1), strict=True):
        own_n = energies.at(k_kd)[energies.spin_at(k_kd) == sign]
        np.testing.assert_allclose(own_n, solve_bands(spin, k_kd).energy_kn[0], atol=1e-10)
    uncoupled = band_energies(with_spin_orbit(magnet, 0.0), axis=(1, 0, 0))
    np.testing.assert_allclose(uncoupled.spin_at(k_kd), energies.spin_at(k_kd), atol=1e-9)


def test_a_pair_that_differs_only_in_its_spin_has_a_mass_tensor():
    mean_field = with_spin_orbit(sheet(), 0.0)
    k_d = np.array(search_edges(band_energies(mean_field)).conduction_k)
    scalar, spinor = (edge_masses(band_energies(mean_field, axis=axis), k_d, "electron") for axis in (None, Z))
    assert spinor.inverse_un.shape[1] == 2
    np.testing.assert_allclose(spinor.inverse_tensor_xx, scalar.inverse_tensor_xx, atol=1e-6)
