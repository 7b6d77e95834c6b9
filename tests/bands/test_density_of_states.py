"""The count of states against closed forms, in one, two and three dimensions."""

import numpy as np
import pytest
from scipy.special import ellipk

from aiida_gbse.bands.density_of_states import states_below
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.wigner_seitz import WignerSeitz


def counted(lattice, points, bands, limit_e):
    """N(E) for `bands`, a function from the Cartesian k[k, x] in the first zone to a list of bands."""
    crystal = Cell(np.array(lattice, float), ("H",), np.zeros((1, 3)))
    grid = KGrid((points,) * crystal.dimension)
    k_kx = WignerSeitz(crystal.reciprocal_dx).fold(grid.k_kd @ crystal.reciprocal_dx)
    return states_below(crystal, grid, np.transpose(bands(k_kx)), np.arange(len(grid)), np.array(limit_e))


def test_a_chain_has_the_arccosine():
    limit_e = np.linspace(-1.9, 1.9, 20)
    found_e = counted([[1, 0, 0]], 400, lambda k: [-2 * np.cos(k[:, 0])], limit_e)
    assert found_e == pytest.approx(2 * np.arccos(-limit_e / 2) / np.pi, abs=1e-4)


@pytest.mark.parametrize("lattice", [[[1, 0, 0], [0, 1, 0]], [[1, 0, 0], [7, 1, 0]]], ids=["plain", "skewed"])
def test_a_square_lattice_has_the_elliptic_integral(lattice):
    limit_e = np.linspace(0.5, 3.9, 18)
    found_e = counted(lattice, 120, lambda k: [-2 * np.cos(k[:, :2]).sum(axis=1)], limit_e)
    middle_e = (limit_e[1:] + limit_e[:-1]) / 2
    assert np.diff(found_e) / np.diff(limit_e) == pytest.approx(ellipk(1 - middle_e**2 / 16) / np.pi**2, rel=4e-3)


def test_free_electrons_fill_a_sphere():
    lattice, limit_e = 1 - np.eye(3), np.linspace(1.5, 3.5, 9)
    found_e = counted(lattice, 30, lambda k: [(k**2).sum(axis=1) / 2], limit_e)
    assert found_e == pytest.approx(2 * (2 * limit_e) ** 1.5 / (3 * np.pi**2), rel=0.01)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_band_holds_two_states_even_if_it_is_flat_or_out_of_range(dimension):
    def bands(k):
        return [0 * k[:, 0] + level for level in (-50, -5)] + [np.cos(k).sum(axis=1), 0 * k[:, 0] + 50]

    found_e = counted(np.eye(dimension, 3), 4, bands, [-6, -4, 3 - dimension, 4])
    # Half of the cosine band lies below its middle.
    assert found_e == pytest.approx([2, 4, 5, 6], abs=1e-12)
