"""What can be added to a basis: shells on all atoms of an element, and floating functions where there are no atoms.

Each candidate is closed under the space group, so any choice of them keeps the crystal's symmetry. Exponents are in
1/bohr², on plain ladders that span the sizes from an atom's valence shell to a state in the vacuum.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Voronoi

from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import FLOATING, Cell, fractional, lattice_points, less_whole_cells
from aiida_gbse.meanfield.scf.discretisation import VACUUM_DECAY
from aiida_gbse.meanfield.scf.potential import DensityModel
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.units import BOHR_ANGSTROM

LEAST_OVERLAP = 1e-5
"""No addition may take an eigenvalue of S below this, or below half of the smallest that the basis began with."""
# The exponent, in 1/bohr², at which a function's reach doubles its cost in the later stages.
_DIFFUSE = 0.12
_ON_ATOMS = {
    0: (0.06, 0.12, 0.25, 0.5, 1.0, 2.0),
    1: (0.06, 0.12, 0.25, 0.5, 1.0, 2.0),
    2: (0.12, 0.25, 0.5, 1.0, 2.0),
    3: (0.2, 0.4, 0.8, 1.6),
}
# The distances from the outermost atoms, in bohr, each with its exponents.
_IN_VACUUM = {2.0: (0.12, 0.24), 3.5: (0.08, 0.16), 5.0: (0.06, 0.12), 6.5: (0.06, 0.1), 8.0: (0.09,)}
_IN_VOIDS = tuple(Shell(l, (exponent,)) for l in (0, 1) for exponent in (0.1, 0.2, 0.4))
# bohr: atoms this near the outermost count as the surface; sites this near each other merge; and the smallest void.
_SURFACE, _MERGED, _LEAST_VOID = 1.0, 1.5, 2.5
_MOST_VOIDS, _MOST_SITES_PER_ATOM = 3, 3


@dataclass(frozen=True, eq=False)
class Addition:
    """One shell on each of some sites, which are the atoms of `symbol` or floating ones. `place` names them."""

    shell: Shell
    symbol: str
    sites_ax: np.ndarray
    place: str

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.sites_ax) * (2 * self.shell.l + 1)

    @property
    def cost(self) -> float:
        """The number of functions, with diffuse ones counted as several."""
        return self.size * (1 + (_DIFFUSE / self.shell.exponents[0]) ** 4)

    def __str__(self) -> str:
        return f"{'spdfg'[self.shell.l]} ({self.shell.exponents[0]:g}) {self.place}"


def extended(basis: Basis, additions: Sequence[Addition]) -> tuple[Basis, list[np.ndarray]]:
    """The basis with the additions, and in it the numbers of the functions of `basis` and then of each addition."""
    crystal = basis.crystal
    symbols, positions = list(crystal.symbols), list(crystal.positions_ax)
    entries = [(atom, shell, 0) for atom, shell in zip(basis.atom_s.tolist(), basis.shells, strict=True)]
    for number, addition in enumerate(additions, 1):
        for site_x in addition.sites_ax:
            distance_a = _distances(crystal, site_x[None], np.array(positions))[0]
            if distance_a.min() > 1e-6:
                symbols.append(FLOATING)
                positions.append(site_x)
            entries.append(
                (int(distance_a.argmin()) if distance_a.min() <= 1e-6 else len(symbols) - 1, addition.shell, number)
            )
    atom_s, shells, owner_s = zip(*sorted(entries, key=lambda entry: (entry[0], entry[1].l)), strict=True)
    larger = Basis(replace(crystal, symbols=tuple(symbols), positions_ax=np.array(positions)), shells, np.array(atom_s))
    owner_M = np.repeat(owner_s, 2 * larger.l_s + 1)
    return larger, [np.flatnonzero(owner_M == number) for number in range(len(additions) + 1)]


def overlap_floor(
    overlap_kMN: Sequence[np.ndarray] | np.ndarray, own_M: np.ndarray, cutoff: float
) -> tuple[float, np.ndarray]:
    """What `least_overlap` must exceed, and how many [k] directions the basis `own_M` itself loses to dependence."""
    size_kn = np.array([np.linalg.eigvalsh(one_MN[np.ix_(own_M, own_M)]) for one_MN in overlap_kMN])
    return max(min(LEAST_OVERLAP, size_kn[size_kn >= cutoff].min() / 2), 2 * cutoff), (size_kn < cutoff).sum(axis=1)


def least_overlap(overlap_kMN: Sequence[np.ndarray] | np.ndarray, used_M: np.ndarray, lost_k: np.ndarray) -> float:
    """The least eigenvalue of S between these functions, but for the lowest `lost_k`."""
    by_k = zip(overlap_kMN, lost_k, strict=True)
    return float(min(np.linalg.eigvalsh(one_MN[np.ix_(used_M, used_M)])[lost] for one_MN, lost in by_k))


def candidates(model: DensityModel, elements: Collection[str]) -> list[Addition]:
    """The shells for the atoms of these elements, and the floating functions that fit into the model's box."""
    crystal, operations = model.nuclei, list(model.grid.operations)
    found = [
        Addition(
            Shell(l, (exponent,)), symbol, crystal.positions_ax[np.array(crystal.symbols) == symbol], f"on {symbol}"
        )
        for symbol in sorted(elements)
        for l, exponents in _ON_ATOMS.items()
        for exponent in exponents
        if exponent <= model.spheres[symbol].tightest(l)
    ]
    if crystal.dimension == 3:
        return found + [Addition(shell, FLOATING, *void) for void in voids(crystal, operations) for shell in _IN_VOIDS]
    vacuum = (model.grid.box_xx.diagonal() - np.ptp(crystal.positions_ax, axis=0))[crystal.dimension :].min()
    for distance, exponents in _IN_VACUUM.items():
        outside = (_off_faces if crystal.dimension == 2 else _around_chain)(crystal, distance)
        for (sites_ax, side), exponent in product(_orbits(crystal, operations, outside), exponents):
            if exponent / 2 * (vacuum - 2 * distance) ** 2 >= VACUUM_DECAY:
                place = f"on {_counted(sites_ax)} {distance * BOHR_ANGSTROM:.1f} Å {side}"
                found.append(Addition(Shell(0, (exponent,)), FLOATING, sites_ax, place))
    return found


def _off_faces(crystal: Cell, distance: float) -> Iterator[tuple[np.ndarray, str]]:
    """Layers of points beyond each face of a sheet: over the outer atoms of each element, and over the hollows."""
    for sign in (1, -1):
        height_a = sign * crystal.positions_ax[:, 2]
        is_outer_a, level = height_a > height_a.max() - _SURFACE, sign * (height_a.max() + distance)
        face = Cell(crystal.lattice_dx, (), crystal.positions_ax[is_outer_a] * [1, 1, 0])
        for symbol in sorted(set(np.array(crystal.symbols)[is_outer_a])):
            yield face.positions_ax[np.array(crystal.symbols)[is_outer_a] == symbol] + [0, 0, level], f"over {symbol}"
        yield _voronoi_vertices(face)[0] + [0, 0, level], "over the hollows"


def _around_chain(crystal: Cell, distance: float) -> Iterator[tuple[np.ndarray, str]]:
    """Points straight out from the outer atoms of a chain. Atoms on its axis have no such direction."""
    out_ax = (crystal.positions_ax - crystal.positions_ax.mean(axis=0)) * [0, 1, 1]
    radius_a = np.linalg.norm(out_ax, axis=1)
    if (is_outer_a := radius_a > max(radius_a.max() - _SURFACE, 0.1)).any():
        step_ax = distance * out_ax[is_outer_a] / radius_a[is_outer_a, None]
        yield crystal.positions_ax[is_outer_a] + step_ax, "outside the chain"


def voids(crystal: Cell, operations: list[Operation]) -> list[tuple[np.ndarray, str]]:
    """The largest voids of a bulk crystal, as orbits of sites. In a large cell, voids of about one size go together."""
    vertices_ix, radius_i = _voronoi_vertices(crystal)
    size_i = np.rint(radius_i / 0.1)
    groups = (
        (vertices_ix[size_i == size], f"in the voids of radius {radius_i[size_i == size].mean() * BOHR_ANGSTROM:.1f} Å")
        for size in np.unique(size_i[radius_i > _LEAST_VOID])[::-1]
    )
    orbits = _orbits(crystal, operations, groups)[:_MOST_VOIDS]
    return [(sites_ax, f"on {_counted(sites_ax)} {name}") for sites_ax, name in orbits]


def _counted(sites_ax: np.ndarray) -> str:
    return f"{len(sites_ax)} floating site{'s' * (len(sites_ax) > 1)}"


def _voronoi_vertices(crystal: Cell) -> tuple[np.ndarray, np.ndarray]:
    """The points [i, x] of one cell that are locally farthest from the atoms, and their distances [i] from them.

    A sheet's atoms must lie in the plane z = 0.
    """
    dimension, reach = crystal.dimension, 1.2 * np.linalg.norm(crystal.lattice_dx, axis=1).sum()
    home_ax, middle_x = _in_cell(crystal, crystal.positions_ax), crystal.lattice_dx.sum(axis=0) / 2
    cells = (lattice_points(crystal.lattice_dx, reach, middle_x - at_x) @ crystal.lattice_dx + at_x for at_x in home_ax)
    atoms_ax = np.concatenate(list(cells))
    vertices_ix = np.pad(Voronoi(atoms_ax[:, :dimension]).vertices, ((0, 0), (0, 3 - dimension)))
    vertices_ix = vertices_ix[(abs(fractional(crystal, vertices_ix) - 0.5) < 0.5 + 1e-6).all(axis=1)]
    return vertices_ix, np.array([np.linalg.norm(atoms_ax - vertex_x, axis=1).min() for vertex_x in vertices_ix])


def _orbits(
    crystal: Cell, operations: list[Operation], groups: Iterator[tuple[np.ndarray, str]]
) -> list[tuple[np.ndarray, str]]:
    """Each group of points with its images, unless an earlier group has them or they are too many."""
    found: list[tuple[np.ndarray, str]] = []
    for points_ix, name in groups:
        distinct_ix = _merged(crystal, points_ix, 1e-4)
        images_ix = np.concatenate([distinct_ix @ one.rotation_xx.T + one.translation_x for one in operations])
        sites_ax = _merged(crystal, _merged(crystal, images_ix, 1e-4), _MERGED)
        is_new = all(_distances(crystal, sites_ax, earlier_ax).min() > _MERGED / 2 for earlier_ax, _ in found)
        is_free = _distances(crystal, sites_ax, crystal.positions_ax).min() > _MERGED
        is_closed = all(
            _distances(crystal, sites_ax @ one.rotation_xx.T + one.translation_x, sites_ax).min(axis=1).max() < 1e-6
            for one in operations
        )
        if is_new and is_free and is_closed and len(sites_ax) <= _MOST_SITES_PER_ATOM * len(crystal.symbols):
            found.append((_in_cell(crystal, sites_ax), name))
    return found


def _merged(crystal: Cell, points_ix: np.ndarray, distance: float) -> np.ndarray:
    """The mean of each cluster of points that lie this near each other."""
    count, cluster_i = connected_components(_distances(crystal, points_ix, points_ix) < distance)
    clusters = (points_ix[cluster_i == n] for n in range(count))
    return np.array([own_ix[0] + less_whole_cells(crystal, own_ix - own_ix[0]).mean(axis=0) for own_ix in clusters])


def _in_cell(crystal: Cell, points_ix: np.ndarray) -> np.ndarray:
    return points_ix - np.floor(fractional(crystal, points_ix) + 1e-9) @ crystal.lattice_dx


def _distances(crystal: Cell, points_ix: np.ndarray, others_jx: np.ndarray) -> np.ndarray:
    return np.linalg.norm(less_whole_cells(crystal, points_ix[:, None] - others_jx), axis=2)
