"""The symmetry operations of a crystal: from spglib for a bulk crystal or a sheet, and from `rod_group` for a chain.

spglib gives an operation as x → W x + w on fractional positions. Since k·r is invariant, a fractional k, as a row, goes
to k W⁻¹.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import spglib

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell, less_whole_cells
from aiida_gbse.symmetry.rod_group import rod_group

_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Operation:
    """r → rotation · r + translation, Cartesian. It takes a fractional k (a row) to k · on_k_dd."""

    rotation_xx: np.ndarray
    translation_x: np.ndarray
    on_k_dd: np.ndarray

    @property
    def turns_over(self) -> bool:
        """Whether it exchanges the two sides of a sheet."""
        return bool(self.rotation_xx[2, 2] < 0)

    def undo(self, points_ix: np.ndarray) -> np.ndarray:
        """The points g⁻¹r, as [i, x]."""
        return (points_ix - self.translation_x) @ self.rotation_xx

    def after(self, first: "Operation") -> "Operation":
        """The operation `first`, followed by this one."""
        translation_x = self.rotation_xx @ first.translation_x + self.translation_x
        return Operation(self.rotation_xx @ first.rotation_xx, translation_x, first.on_k_dd @ self.on_k_dd)


def identity(dimension: int) -> Operation:
    return Operation(np.eye(3), np.zeros(3), np.eye(dimension, dtype=int))


def generated_group(crystal: Cell, operations: list[Operation]) -> list[Operation]:
    """These operations, and then all their other products. Those a lattice vector apart count as one."""

    def is_same(first: Operation, second: Operation) -> bool:
        if abs(first.rotation_xx - second.rotation_xx).max() > 1e-3:
            return False
        apart_x = less_whole_cells(crystal, first.translation_x - second.translation_x)
        return bool(np.linalg.norm(apart_x) < 100 * _TOLERANCE)

    group = list(operations)
    for member in group:
        for product in (member.after(operation) for operation in operations):
            if not any(is_same(product, known) for known in group):
                group.append(product)
    return group


def space_group(basis: Basis, tolerance: float = _TOLERANCE) -> list[Operation]:
    """The operations that map atoms onto atoms with the same shells, to `tolerance` bohr. The identity is first."""
    crystal, kind_a = basis.crystal, _kinds(basis)
    if crystal.dimension > 1:
        return _from_spglib(crystal, kind_a, tolerance)
    found = [Operation(turn, shift, turn[:1, :1].astype(int)) for turn, shift in rod_group(crystal, kind_a, tolerance)]
    moving = [g for g in found if not np.allclose(g.undo(np.eye(4, 3)), np.eye(4, 3), atol=1e-6)]
    return [identity(1), *moving]


def space_group_number(crystal: Cell) -> int:
    """The number in International Tables of an exactly symmetric crystal's group. A magnet's keeps each spin.

    A sheet has that of a stack of distant copies. A chain has the highest of those of a square and a hexagonal array.
    """
    arrays = [crystal]
    if crystal.dimension == 1:
        width = 4 * abs(crystal.positions_ax[:, 1:]).max() + np.pi * crystal.volume
        across = ([[0, 1, 0], [0, 0, 1]], [[0, 1, 0], [0, -0.5, np.sqrt(0.75)]])
        lattices = (np.vstack([crystal.lattice_dx, width * np.array(two_dx)]) for two_dx in across)
        arrays = [replace(crystal, lattice_dx=lattice_dx) for lattice_dx in lattices]
    kind_a = np.array([sorted(set(crystal.kinds)).index(kind) for kind in crystal.kinds])
    found = (_ask(spglib.get_symmetry_dataset, array, kind_a, symprec=_TOLERANCE) for array in arrays)
    return max(((len(one.rotations), one.number) for one in found if one), default=(1, 1))[1]


def primitive_cells(basis: Basis) -> int:
    """How many primitive cells this cell holds."""
    return sum(np.allclose(operation.rotation_xx, np.eye(3)) for operation in space_group(basis))


def standard_lattice(basis: Basis) -> np.ndarray:
    """The vectors [d, x] of the standard primitive cell, in bohr, along the crystal's own Cartesian axes."""
    crystal = basis.crystal
    if crystal.dimension == 1:
        return crystal.lattice_dx / primitive_cells(basis)
    options = {"to_primitive": True, "no_idealize": True, "symprec": _TOLERANCE}
    found = _ask(spglib.standardize_cell, crystal, _kinds(basis), **options)
    lattice_dx = crystal.lattice_dx if found is None else found[0]
    if crystal.dimension == 2:
        lattice_dx = lattice_dx[abs(lattice_dx[:, 2]) < 1e-8] * [1, 1, 0]
    return lattice_dx if len(lattice_dx) == crystal.dimension else crystal.lattice_dx


def _kinds(basis: Basis) -> np.ndarray:
    """A number for each atom, which is equal for atoms of the same element, moment and shells."""
    kinds = [(kind, basis.shells_of(atom)) for atom, kind in enumerate(basis.crystal.kinds)]
    return np.array([kinds.index(kind) for kind in kinds])


def _box(crystal: Cell) -> tuple[np.ndarray, np.ndarray]:
    """A 3D cell and an origin for spglib.

    A sheet gets a tall box around its mean height, which every operation fixes.
    """
    if crystal.dimension == 3:
        return crystal.lattice_dx, np.zeros(3)
    height = 4 * np.ptp(crystal.positions_ax[:, 2]) + 3 * np.linalg.norm(crystal.lattice_dx, axis=1).sum()
    return np.vstack([crystal.lattice_dx, [0, 0, height]]), crystal.positions_ax.mean(axis=0) * [0, 0, 1]


def _ask(function: Callable[..., Any], crystal: Cell, kind_a: np.ndarray, **options: Any) -> Any:
    cell, centre_x = _box(crystal)
    fractional_ad = (crystal.positions_ax - centre_x) @ np.linalg.inv(cell)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return function((cell.tolist(), fractional_ad.tolist(), kind_a.tolist()), **options)


def _from_spglib(crystal: Cell, kind_a: np.ndarray, tolerance: float) -> list[Operation]:
    dimension, (cell, centre_x) = crystal.dimension, _box(crystal)
    found = _ask(spglib.get_symmetry, crystal, kind_a, symprec=tolerance)
    operations = [identity(dimension)]
    for turn, shift in zip(found["rotations"], found["translations"], strict=True) if found else ():
        shift = shift - np.round(shift)
        if np.array_equal(turn, np.eye(3)) and np.allclose(shift, 0, atol=1e-6):
            continue
        rotation_xx = cell.T @ turn @ np.linalg.inv(cell.T)
        on_k_dd = np.rint(np.linalg.inv(turn)).astype(int)[:dimension, :dimension]
        operations.append(Operation(rotation_xx, shift @ cell + centre_x - rotation_xx @ centre_x, on_k_dd))
    return operations
