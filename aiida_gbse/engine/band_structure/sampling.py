"""How finely the path and the zone are sampled. A k point of a large basis costs more, so that gets fewer.

The choice depends only on the mean field, so every machine gives the same file.
"""

import numpy as np

from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.gaps import search_shape
from aiida_gbse.lattice.kgrid import KGrid

# What the path and the grid may each spend, in operations at the speed of a matrix product: about two seconds.
_OPERATIONS = 1e11
_FEWEST_ON_PATH, _MOST_ON_PATH = 150, 400
_MOST_STARS = 2500
# By dimension: the most points of the grid, beyond which the density of states no longer changes on a plot.
_MOST_ON_GRID = {1: 2000, 2: 15_000, 3: 50_000}


def path_points(energies: BandEnergies) -> int:
    """Return about how many points the path has."""
    return int(np.clip(_affordable_points(energies), _FEWEST_ON_PATH, _MOST_ON_PATH))


def dos_grid(energies: BandEnergies) -> KGrid:
    """Return the grid of the density of states: a multiple of that of the search for the edges, which it reuses."""
    crystal, most_stars = energies.mean_field.crystal, min(_affordable_points(energies), _MOST_STARS)
    shape_d = search_shape(crystal)
    grid = KGrid(tuple(shape_d.tolist()))
    while True:
        finer = KGrid(tuple((grid.shape + shape_d).tolist()))
        if len(finer) > _MOST_ON_GRID[crystal.dimension] or energies.count_stars(finer.k_kd) > most_stars:
            return grid
        grid = finer


def _affordable_points(energies: BandEnergies) -> float:
    """A point takes two Bloch sums and an eigenvalue problem, whose factor was measured at 150 orbitals."""
    orbitals, cells = energies.mean_field.basis.size, len(energies.mean_field.cells_Rd)
    solves = len(energies.mean_field.spins) + 4 * (energies.components - 1)
    return _OPERATIONS / (4 * cells * orbitals**2 + 50 * orbitals**3) / solves
