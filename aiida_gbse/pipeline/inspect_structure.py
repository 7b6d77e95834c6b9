"""The cell that a structure file would be run in."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ase.symbols import Symbols

from aiida_gbse.errors import StructureError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.inputs.moments import with_moments
from aiida_gbse.meanfield.inputs.structure import crystal_for_scf, read_structure
from aiida_gbse.remarks import Remarks
from aiida_gbse.symmetry.space_group import primitive_cells, space_group_number
from aiida_gbse.units import BOHR_ANGSTROM

_SIZES = {1: "period_angstrom", 2: "area_angstrom2", 3: "volume_angstrom3"}


def describe_structure(path: Path, keep_cell: bool = False) -> dict[str, Any]:
    """The facts of the primitive cell, or of the file's own if `keep_cell`, with the warnings and notes of a run.

    A magnet's cell is that of its order. Moments that a run would refuse are left out, and make the `problem`.
    """
    atoms, problem = read_structure(path), None
    try:
        atoms = with_moments(atoms, None)
    except StructureError as error:
        atoms, problem = with_moments(atoms, [0]), str(error)
    crystal, remarks = crystal_for_scf(atoms, keep_cell=keep_cell)
    return {
        "formula": Symbols.fromsymbols(crystal.symbols).get_chemical_formula("metal"),
        "atoms": len(crystal.symbols),
        "dimension": crystal.dimension,
        "space_group": space_group_number(crystal),
        _SIZES[crystal.dimension]: crystal.volume * BOHR_ANGSTROM**crystal.dimension,
        "lattice_angstrom": ((crystal.lattice_dx * BOHR_ANGSTROM).round(8) + 0.0).tolist(),
        **(_magnetic_facts(crystal) if crystal.moments else {}),
        **Remarks.of(remarks).as_dict(),
        "usable": problem is None,
        "problem": problem,
    }


def _magnetic_facts(crystal: Cell) -> dict[str, Any]:
    """Return the elements and moments by atom, and how many primitive cells the atoms make without their moments."""
    plain = Basis.on_atoms(replace(crystal, moments=()), [()] * len(crystal.symbols))
    moments = [round(moment, 3) for moment in crystal.moments]
    return {"symbols": list(crystal.symbols), "magnetic_moments": moments, "chemical_cells": primitive_cells(plain)}
