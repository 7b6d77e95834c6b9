"""Exact symmetry, and a standard cell, for a geometry that is known to a few decimals.

The average over a group is invariant under it. So each atom is moved to the mean of the images g τ_a that land near it,
and the metric a_i · a_j is replaced by its mean over the rotated lattices. Lengths are in bohr.
"""

from dataclasses import replace

import numpy as np

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell, fractional, less_whole_cells
from aiida_gbse.symmetry.space_group import Operation, space_group, standard_lattice

# A cell counts as skewed where the product of its edges is this many times that of the standard cell's.
_SKEWED = 1.3


def nearest_images(crystal: Cell, points_ix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For points that lie near atoms: the atom [i], its cell [i, d], and the point minus that image [i, x]."""
    apart_iax = points_ix[:, None] - crystal.positions_ax
    cells_iad = np.rint(fractional(crystal, apart_iax)).astype(int)
    miss_iax = apart_iax - cells_iad @ crystal.lattice_dx
    point_i, atom_i = np.arange(len(points_ix)), np.linalg.norm(miss_iax, axis=2).argmin(axis=1)
    return atom_i, cells_iad[point_i, atom_i], miss_iax[point_i, atom_i]


def atom_images(crystal: Cell, operation: Operation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where an operation takes each atom, as `nearest_images` gives it."""
    return nearest_images(crystal, crystal.positions_ax @ operation.rotation_xx.T + operation.translation_x)


def on_cells(operation: Operation) -> np.ndarray:
    """The integer matrix that takes a cell n (a row) to n · matrix."""
    return np.rint(np.linalg.inv(operation.on_k_dd).T).astype(int)


def with_metric(crystal: Cell, metric_dd: np.ndarray) -> Cell:
    """The crystal strained so that a_i · a_j = metric[i, j]. A vector along an axis stays along it."""
    order = np.argsort(np.count_nonzero(crystal.lattice_dx, axis=1), kind="stable")
    old_dx, lattice_dx = crystal.lattice_dx[order], np.empty_like(crystal.lattice_dx)
    frame_dx = np.linalg.solve(np.linalg.cholesky(old_dx @ old_dx.T), old_dx)
    lattice_dx[order] = np.linalg.cholesky(metric_dd[np.ix_(order, order)]) @ frame_dx
    shift_ax = fractional(crystal, crystal.positions_ax) @ (lattice_dx - crystal.lattice_dx)
    return replace(crystal, lattice_dx=lattice_dx, positions_ax=crystal.positions_ax + shift_ax)


def symmetrised(basis: Basis, tolerance: float) -> Cell:
    """The nearest geometry that has exactly the symmetry that this one has to `tolerance` bohr.

    Frame, cell and origin are kept, and each atom stays in its cell.
    """
    crystal, operations = basis.crystal, space_group(basis, tolerance)
    moved = replace(crystal, positions_ax=crystal.positions_ax + symmetric_shifts(crystal, operations))
    return with_metric(moved, symmetric_metric(crystal, operations))


def symmetric_shifts(crystal: Cell, operations: list[Operation]) -> np.ndarray:
    """The least displacements [a, x] that make the atoms invariant under a group that they nearly have."""
    shift_ax = np.zeros_like(crystal.positions_ax)
    for operation in operations:
        image_a, _, miss_ax = atom_images(crystal, operation)
        # Without their mean the misses are those of the best translation, and these translations form a group.
        shift_ax[image_a] += (miss_ax - miss_ax.mean(axis=0)) / len(operations)
    return shift_ax


def symmetric_metric(crystal: Cell, operations: list[Operation]) -> np.ndarray:
    """The mean [d, d] of a_i · a_j over the rotated lattices."""
    rotated_gdx = np.array([on_cells(operation) for operation in operations]) @ crystal.lattice_dx
    return (rotated_gdx @ rotated_gdx.swapaxes(1, 2)).mean(axis=0)


def in_simplest_cell(crystal: Cell) -> Cell:
    """An exactly symmetric crystal in its standard primitive cell, or itself if its own is as good. The frame stays."""
    lattice_dx = standard_lattice(Basis.on_atoms(crystal, [()] * len(crystal.symbols)))
    new = replace(crystal, lattice_dx=lattice_dx)
    given_edges, new_edges = (np.linalg.norm(one.lattice_dx, axis=1).prod() for one in (crystal, new))
    if crystal.volume < 1.5 * new.volume and given_edges < _SKEWED * new_edges:
        return crystal
    apart_abx = new.positions_ax[:, None] - new.positions_ax
    is_image_ab = np.linalg.norm(less_whole_cells(new, apart_abx), axis=2) < 1e-2
    kept_a = np.unique(is_image_ab.argmax(axis=1))
    positions_ax = new.positions_ax[kept_a] - np.rint(fractional(new, apart_abx[kept_a, 0])) @ lattice_dx
    moments = tuple(crystal.moments[a] for a in kept_a if a < len(crystal.moments))
    return Cell(lattice_dx, tuple(crystal.symbols[a] for a in kept_a), positions_ax, moments)


def rotated_about_x(points_ix: np.ndarray, angle: float) -> np.ndarray:
    """The points [i, x], rotated about the x axis by `angle` radians, from y towards z."""
    w_i = points_ix @ [0, 1, 1j] * np.exp(1j * angle)
    return np.c_[points_ix[:, 0], w_i.real, w_i.imag]


def widest_along_y(chain: Cell) -> Cell:
    """The chain, rotated about x so that it is widest along y. A round one gets an outermost atom on that axis."""
    w_a = chain.positions_ax @ [0, 1, 1j]
    is_round = abs(w_a @ w_a) <= 1e-6 * np.vdot(w_a, w_a).real
    angle = np.angle(w_a[abs(w_a).round(6).argmax()]) if is_round else np.angle(w_a @ w_a) / 2
    return replace(chain, positions_ax=rotated_about_x(chain.positions_ax, -float(angle)))


def keeping_box(operations: list[Operation], box_xx: np.ndarray) -> list[Operation]:
    """The operations that also map a lattice of boxes onto itself."""
    on_box_gdd = box_xx @ np.array([one.rotation_xx.T for one in operations]) @ np.linalg.inv(box_xx)
    return [one for one, on_dd in zip(operations, on_box_gdd, strict=True) if abs(on_dd - np.rint(on_dd)).max() < 1e-6]


def with_round_origin(crystal: Cell, tolerance: float) -> Cell:
    """The crystal without the rigid shift that rounded coordinates leave.

    Along each axis, an atom within `tolerance` bohr of a multiple of 1/12 is put there. A sheet or a chain that is as
    nearly centred is centred.
    """
    twelfths_ad = 12 * fractional(crystal, crystal.positions_ax)
    miss_ad = (twelfths_ad - np.rint(twelfths_ad)) / 12
    miss_d = miss_ad[abs(miss_ad).argmin(axis=0), np.arange(crystal.dimension)]
    miss_d[abs(miss_d) * np.linalg.norm(crystal.lattice_dx, axis=1) > tolerance] = 0
    shift_x = miss_d @ crystal.lattice_dx
    across_x = crystal.positions_ax.mean(axis=0)[crystal.dimension :]
    shift_x[crystal.dimension :] += np.where(abs(across_x) < tolerance, across_x, 0)
    return replace(crystal, positions_ax=crystal.positions_ax - shift_x)
