"""The box, the cutoff and the spheres of an SCF."""

from collections.abc import Mapping

import numpy as np

from aiida_gbse.errors import SettingsError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell, lattice_points
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.gth import Species, needed_cutoff
from aiida_gbse.meanfield.scf.potential import DensityModel
from aiida_gbse.meanfield.scf.spheres.radial import RadialGrid
from aiida_gbse.meanfield.scf.spheres.sphere import ORBITAL_SHARE, Sphere
from aiida_gbse.remarks import note
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.symmetry.symmetrize_cell import keeping_box
from aiida_gbse.units import HARTREE_EV

# bohr, by dimension. States that lie in the vacuum must have room, in plane waves and in floating functions.
_LEAST_VACUUM = {1: 22.0, 2: 30.0}
VACUUM_DECAY = 8.0
"""Two Gaussians overlap by e^−this at most across the vacuum, where the potential is nearly zero too."""
# A radius times the orbitals' longest wave vector. A larger sphere gains nothing, and needs more functions.
_LARGEST_PHASE = 14.0
# What a smoothed orbital may lose above a given cutoff before the gap is off by some meV, by 10 meV, and by tenths of
# an eV.
_RAISING_LOSS, _WARNING_LOSS, _LARGEST_LOSS = 4e-4, 1e-3, 2e-2
# electrons/bohr³: a cutoff that leaves no more ripple than this in the whole density is never refused.
_LARGEST_RIPPLE = 0.5
_LEAST_CUTOFF_EV, _STEP = 300.0, 1.1


def density_model(basis: Basis, species: Mapping[str, Species], cutoff: float) -> DensityModel:
    """The grid and the spheres for a basis on the nuclei, and a cutoff in hartree.

    A sheet or a chain gets a box so large that its orbitals do not overlap with its images'.
    """
    crystal, operations = basis.crystal, space_group(basis)
    box_xx = crystal.lattice_dx
    if crystal.dimension < 3:
        vacuum = max(_LEAST_VACUUM[crystal.dimension], np.sqrt(2 * VACUUM_DECAY / basis.smallest_exponent_s.min()))
        box_xx = np.vstack([box_xx, np.diag(np.ptp(crystal.positions_ax, axis=0) + vacuum)[crystal.dimension :]])
    grid = DensityGrid(box_xx, cutoff, keeping_box(operations, box_xx) if crystal.dimension == 1 else operations)
    return DensityModel(crystal, _spheres(species, _touching_radii(crystal), cutoff), grid)


def least_cutoff(crystal: Cell, species: Mapping[str, Species], start: float, loss: float) -> float:
    """The cutoff, from `start` hartree upwards, at which no smoothed orbital loses waves of a greater norm than `loss`.

    Only a short bond, which leaves the spheres little room, makes it high.
    """
    cutoff, radii = start, _touching_radii(crystal)
    for _ in range(30):
        if max(sphere.left_over() for sphere in _spheres(species, radii, cutoff).values()) <= loss:
            break
        cutoff *= _STEP
    return cutoff


def given_cutoff(crystal: Cell, species: Mapping[str, Species], cutoff_ev: float) -> tuple[float, tuple[str, ...]]:
    """The cutoff in hartree for one that a user gave in eV, and its remarks. One that is far too low is refused.

    If the orbitals need it, it is raised, but at most until their own waves have the cutoff that was given.
    """
    given = max(cutoff_ev, _LEAST_CUTOFF_EV) / HARTREE_EV
    advised = least_cutoff(crystal, species, given, _RAISING_LOSS)
    cutoff = min(advised, given / ORBITAL_SHARE**2)
    loss = max(sphere.left_over() for sphere in _spheres(species, _touching_radii(crystal), cutoff).values())
    finding = f"A cutoff of {cutoff_ev:.0f} eV is too low for these atoms"
    remedy = (
        f"Set mean_field.cutoff, which is in eV, to {max(advised * HARTREE_EV, 2 * _LEAST_CUTOFF_EV):.0f} or more, or "
        "leave it out."
    )
    if cutoff_ev < _LEAST_CUTOFF_EV or (
        loss > _LARGEST_LOSS and given < max(needed_cutoff(one, _LARGEST_RIPPLE) for one in species.values())
    ):
        raise SettingsError(f"{finding}. {remedy}")
    if loss > _WARNING_LOSS:
        return cutoff, (f"{finding}: the gap may be wrong by 0.1 eV. {remedy}",)
    raised = note(f"mean_field.cutoff was raised to {cutoff * HARTREE_EV:.0f} eV, which the orbitals need.")
    return cutoff, (raised,) if cutoff > given else ()


def _spheres(species: Mapping[str, Species], radii: Mapping[str, float], cutoff: float) -> dict[str, Sphere]:
    limit = float(np.sqrt(2 * cutoff))
    largest = _LARGEST_PHASE / (ORBITAL_SHARE * limit)
    return {symbol: Sphere(one, RadialGrid(min(radii[symbol], largest)), limit) for symbol, one in species.items()}


def _touching_radii(crystal: Cell) -> dict[str, float]:
    """For each element, half of the least distance from one of its atoms to another atom, in bohr."""
    radii: dict[str, float] = {}
    longest = np.linalg.norm(crystal.lattice_dx, axis=1).min() * 1.01
    for symbol, at_x in zip(crystal.symbols, crystal.positions_ax, strict=True):
        for other_x in crystal.positions_ax:
            cells_Rd = lattice_points(crystal.lattice_dx, longest, at_x - other_x)[:2]
            distance_R = np.linalg.norm(cells_Rd @ crystal.lattice_dx + other_x - at_x, axis=1).round(9)
            radii[symbol] = min([radii.get(symbol, np.inf), *(distance_R[distance_R > 0] / 2).tolist()])
    return radii
