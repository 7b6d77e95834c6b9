"""The quick solver of energies against the plain one, and the search for the band edges that uses it."""

from dataclasses import replace

import numpy as np
import pytest
from model_crystals import bulk, polymer, puckered, sheet, tight_binding

from aiida_gbse.bands import energies as energies_module
from aiida_gbse.bands.bloch import DROPPED_ENERGY, K_AT_A_TIME, k_at_a_time, solve_bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.errors import LinearDependenceError
from aiida_gbse.lattice.kgrid import KGrid


def stripes(along_x, along_y):
    """A square lattice, whose empty band has these hoppings."""
    hoppings = {((1, 0), 1, 1): along_x, ((0, 1), 1, 1): along_y}
    return tight_binding(5 * np.eye(2, 3), [[0, 0, 0], [2.5, 2.5, 0]], [-0.3, 0.3], hoppings)


@pytest.mark.parametrize(("model", "stars"), [(polymer, 4), (sheet, 7), (puckered, 16), (bulk, 16)])
def test_each_star_is_solved_once_and_gives_the_plain_energies(model, stars):
    mean_field = model()
    k_kd = KGrid((6,) * mean_field.crystal.dimension).k_kd
    energy_sn, star_k = BandEnergies(mean_field).by_star(k_kd)
    assert len(energy_sn) == stars
    assert energy_sn[star_k] == pytest.approx(solve_bands(mean_field, k_kd).energy_kn, abs=1e-11)


def test_the_same_directions_of_the_overlap_are_dropped():
    mean_field, k_kd = replace(sheet(), overlap_cutoff=0.3), KGrid((6, 6)).k_kd
    plain_kn = solve_bands(mean_field, k_kd).energy_kn
    assert len(set((plain_kn == DROPPED_ENERGY).sum(axis=1))) > 1
    assert BandEnergies(mean_field).at(k_kd) == pytest.approx(plain_kn, abs=1e-11)
    with pytest.raises(LinearDependenceError, match="no empty band is left"):
        band_edges(replace(mean_field, overlap_cutoff=1.2))


def test_a_symmetry_that_only_the_atoms_have_is_not_used():
    k_kd, square = KGrid((6, 6)).k_kd, stripes(0.02, 0.02)
    broken = replace(square, description={"symmetry": "broken"})
    assert [BandEnergies(one).count_stars(k_kd) for one in (square, stripes(0.02, -0.02), broken)] == [10, 16, 20]
    edges = band_edges(stripes(0.02, -0.02))
    assert (edges.direct_gap, edges.direct_k) == (pytest.approx(0.52), (0.5, 0.0))


def test_an_edge_between_the_points_of_the_grid_is_found_and_only_once(monkeypatch):
    # ε = 0.3 + 2t cos ka + 2u cos 2ka is least at cos ka = −t/4u, where it is 0.3 − 2u − t²/4u.
    t, u = -0.02, 0.015
    hoppings = {((1,), 0, 0): 0.01, ((1,), 1, 1): t, ((2,), 1, 1): u}
    chain = tight_binding([[5, 0, 0]], [[0, 0, 0], [2.5, 0, 0]], [-0.3, 0.3], hoppings)
    edges = band_edges(chain)
    assert edges.indirect_gap == pytest.approx(0.3 - 2 * u - t**2 / (4 * u) + 0.28, abs=1e-6)
    assert (*edges.valence_k, *edges.conduction_k) == pytest.approx((0, np.arccos(-t / 4 / u) / 2 / np.pi), abs=5e-4)
    monkeypatch.delattr(energies_module, "solve_energies")
    assert band_edges(chain) == edges


def test_a_large_basis_is_solved_in_smaller_batches():
    assert k_at_a_time(26) == K_AT_A_TIME
    assert all(0 < 16 * k_at_a_time(orbitals) * orbitals**2 < 40e6 for orbitals in (150, 600, 1500))
