"""Chains: their structures, their symmetry, their SCF and CRYSTAL's files."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene_nanoribbon, molecule, nanotube
from ase.io import write
from gred_writer import gred
from printed_models import HIGH, SP, S
from printed_writer import Model, printed
from pyscf import dft, gto
from scipy.special import exp1

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.errors import FormatError, StructureError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.inputs.structure import crystal_with_warnings, read_structure, to_crystal
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.meanfield.scf.truncation_1d import without_images
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.settings import ScfInput
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import BOHR_ANGSTROM, HARTREE_EV

POSITIONS = [(0, 0.31, 0.4), (1.3, 1.22, 0.91), (1.9, -0.8, 1.5)]
MODEL = Model(
    Atoms("MoS2", POSITIONS, cell=[3.1, 0, 0], pbc=(True, False, False)),
    {"Mo": [SP, HIGH[0]], "S": [S]},
    {"Mo": 0.0, "S": -1.5},
    electrons=4,
    radius=13,
)


def operations(crystal):
    return len(space_group(Basis.on_atoms(crystal, [()] * len(crystal.symbols)), 1e-9))


def ribbon(**keywords):
    return graphene_nanoribbon(3.5, 1, "armchair", saturated=True, **keywords)


def assert_is_the_ribbon(crystal, tolerance=1e-9):
    np.testing.assert_allclose(crystal.lattice_dx * BOHR_ANGSTROM, [[4.26, 0, 0]], atol=tolerance)
    width = np.ptp(ribbon().positions[:, 0])
    assert np.ptp(crystal.positions_ax[:, 1:], axis=0) * BOHR_ANGSTROM == pytest.approx([width, 0], abs=tolerance)
    assert operations(crystal) == 8


@pytest.mark.parametrize("vacuum", [None, 6])
def test_a_files_own_periodicity(tmp_path, vacuum):
    write(tmp_path / "a.extxyz", ribbon(vacuum=vacuum))
    crystal, warnings = crystal_with_warnings(read_structure(tmp_path / "a.extxyz"))
    assert_is_the_ribbon(crystal, 1e-6)
    assert not warnings


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (0, 2, 1)])
def test_a_turned_chain_across_the_corner_of_a_skewed_cell(order):
    atoms = ribbon(vacuum=7)
    atoms.pbc = True
    atoms.rotate(25, "z", center="COP")
    atoms.cell[0] += (0, 1.0, 0.4)
    atoms.translate(-atoms.positions.mean(axis=0))
    atoms.wrap()
    atoms.set_cell(atoms.cell[list(order)])
    atoms.rotate(50, (1, 1, 0.3), rotate_cell=True)
    assert_is_the_ribbon(to_crystal(atoms, 1))
    crystal, warnings = crystal_with_warnings(atoms)
    assert_is_the_ribbon(crystal)
    assert "isolated chain" in warnings[0]


def test_a_ribbon_in_a_sheets_cell():
    atoms = ribbon()
    atoms.cell[0], atoms.pbc = (20, 0, 0), (True, False, True)
    atoms.translate((-3, 0, 0))
    atoms.wrap()
    assert_is_the_ribbon(to_crystal(atoms, 1))


@pytest.mark.parametrize(("n", "m", "order"), [(5, 0, 40), (4, 4, 32), (4, 2, 56)])
def test_a_rough_tube_gets_its_whole_group(n, m, order):
    """The group of a carbon tube takes any atom to any other, and a mirror of an achiral one keeps each in place."""
    atoms = nanotube(n, m)
    atoms.rattle(2e-4, seed=1)
    assert operations(to_crystal(atoms)) == order == len(atoms) * (1 if 0 < m < n else 2)


@pytest.mark.parametrize("noise", [5e-4, 8e-4, 1.2e-3])
def test_noise_at_the_tolerance_leaves_an_exact_subgroup(noise):
    atoms = nanotube(5, 0)
    atoms.rattle(noise, seed=2)
    assert 40 % operations(to_crystal(atoms)) == 0


def test_a_line_of_atoms():
    assert operations(to_crystal(Atoms("LiH", [(1, 2, 0), (1, 2, 1.6)], cell=[0, 0, 4], pbc=(0, 0, 1)))) == 8


def test_the_potential_of_a_dipolar_chain_loses_its_images():
    """A Gaussian line of unit charge has the potential −ln ρ² − E₁(ρ²)."""
    places, charges = np.array([[0, -1.05, 0.52], [0, 2.03, -0.41]]), np.array([1, -1])
    grid = DensityGrid(np.diag([2.0, 22, 19]), 40, [])
    along = grid.waves_Gx[:, 0] == 0
    density = along * np.exp(-grid.squares_G / 4) * (np.exp(-1j * grid.waves_Gx @ places.T) @ charges) / (22 * 19)
    periodic, chain = grid.hartree(density), Cell(grid.box_xx[:1], ("H", "F"), places)
    found = grid.to_points(periodic) + without_images(grid, chain, periodic)
    points = ((np.indices(grid.shape).reshape(3, -1).T / grid.shape + 0.5) % 1 - 0.5) @ grid.box_xx
    square = ((points[:, None] - places)[..., 1:] ** 2).sum(axis=2)
    expected, inside = -(np.log(square) + exp1(square)) @ charges, square.min(axis=1) < 49
    assert abs(grid.to_points(periodic) - expected)[inside].max() > 0.1
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Function int1e")
def test_far_apart_polar_molecules_have_the_molecules_levels():
    """Measured from the vacuum. The neighbours along the chain still shift them by some meV."""
    atoms = molecule("SH2", cell=[15, 0, 0], pbc=(True, False, False))
    settings = ScfInput(protocol="fast", functional="lda", basis="gth-szv", pseudo="gth-pade", kgrid=[1], cutoff=700)
    levels = solve_bands(run_scf(atoms, settings), np.zeros((1, 1))).energy_kn[0]
    places = list(zip(atoms.symbols, atoms.positions, strict=True))
    alone = dft.RKS(gto.M(atom=places, basis="gth-szv", pseudo="gth-pade", verbose=0), xc="lda,pz").run()
    np.testing.assert_allclose(levels * HARTREE_EV, alone.mo_energy * HARTREE_EV, atol=0.01)


@pytest.mark.parametrize(("writer", "tolerance"), [(gred, 1e-8), (printed, 1e-3)])
def test_crystals_polymer_files(tmp_path, writer, tolerance):
    (path := tmp_path / "polymer").write_text(writer(MODEL))
    turned = MODEL.atoms[::-1]
    turned.rotate(70, (1, 2, 0.5), rotate_cell=True)
    for structure in None, turned:
        mean_field = read_mean_field_file(path, structure=structure)
        found = solve_bands(mean_field, np.array([[0.137]])).energy_kn[0]
        np.testing.assert_allclose(found, MODEL.bands(np.array([0.137])), atol=tolerance)
    np.testing.assert_allclose(mean_field.crystal.positions_ax * BOHR_ANGSTROM, POSITIONS, atol=1e-3)
    turned.positions[0, 2] += 0.05
    with pytest.raises(StructureError, match="is not the geometry"):
        read_mean_field_file(path, structure=turned)


def test_a_polymer_file_that_is_not_along_x_is_refused(tmp_path):
    atoms = MODEL.atoms.copy()
    atoms.rotate(20, "z", rotate_cell=True)
    (tmp_path / "polymer").write_text(gred(replace(MODEL, atoms=atoms)))
    with pytest.raises(FormatError, match="not along x"):
        read_mean_field_file(tmp_path / "polymer")
