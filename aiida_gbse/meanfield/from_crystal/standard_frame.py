"""A structure in the frame that CRYSTAL needs, with the operations that it can use."""

import numpy as np
from ase import Atoms

from aiida_gbse.errors import StructureError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.inputs.structure import crystal_for_scf
from aiida_gbse.symmetry.space_group import Operation, space_group
from aiida_gbse.symmetry.symmetrize_cell import atom_images, keeping_box


def in_standard_frame(atoms: Atoms, keep_cell: bool | None = None) -> tuple[Cell, list[Operation], tuple[str, ...]]:
    """The exactly symmetric crystal, its group, and what was changed. A sheet lies in xy and a chain along x."""
    if not atoms.pbc.any():
        raise StructureError("The structure is a molecule. Give it a cell, and set `pbc` along its periodic axes.")
    crystal, warnings = crystal_for_scf(atoms, keep_cell=keep_cell)
    operations = space_group(Basis.on_atoms(crystal, [()] * len(crystal.symbols)))
    if crystal.dimension == 1:
        # CRYSTAL's rod groups are those of lattices. A square one has the axes of order 4, a hexagonal one 3 and 6.
        boxes = (np.eye(3), np.array([[1, 0, 0], [0, 1, 0], [0, -0.5, 0.75**0.5]]))
        operations = max((keeping_box(operations, box_xx) for box_xx in boxes), key=len)
    return crystal, operations, warnings


def with_images_adjacent(crystal: Cell, operations: list[Operation]) -> Cell:
    """Return the magnet with equivalent atoms next to each other, as CRYSTAL counts them for ATOMSPIN."""
    order_a = np.argsort(np.min([atom_images(crystal, one)[0] for one in operations], axis=0), kind="stable")
    symbols, moments = zip(*(crystal.kinds[a] for a in order_a), strict=True)
    return Cell(crystal.lattice_dx, symbols, crystal.positions_ax[order_a], moments)


def usable_operations(crystal: Cell, operations: list[Operation], kgrid: tuple[int, ...]) -> list[Operation]:
    """A subgroup that keeps the k grid and has no pure translation, which a cell that is not primitive would bring."""
    size_d, periodic = np.array(kgrid), slice(crystal.dimension)
    kept = [one for one in operations if not np.any(one.on_k_dd[periodic, periodic] * size_d % size_d[:, None])]
    if sum(np.allclose(one.rotation_xx, np.eye(3)) for one in kept) == 1:
        return kept
    stays_ga = np.array([atom_images(crystal, one)[0] for one in kept]) == np.arange(len(crystal.symbols))
    return [one for one, stays in zip(kept, stays_ga[:, stays_ga.sum(axis=0).argmax()], strict=True) if stays]
