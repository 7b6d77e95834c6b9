"""The HDF5 file of a mean field. Later stages keep a copy of it, without the separate terms, in their own files.

F and its parts have a leading spin axis, and `electrons` lists the electrons that each entry of that axis holds. A
closed shell has one entry, for both spins. Files of version 1 have no such axis, one number of electrons, and no
separate terms.
"""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.bands.mean_field import MeanField, SpinOrbitTerms
from aiida_gbse.errors import NewerFormatError
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.runtime import hdf5
from aiida_gbse.symmetry.space_group import primitive_cells
from aiida_gbse.units import HARTREE_EV

# The dataset of each field.
_PARTS_OF_FOCK = {
    "exchange_correlation_RMN": "exchange_correlation_hartree",
    "fock_exchange_RMN": "fock_exchange_hartree",
}
_SPIN_ORBIT = {
    "cells_Rd": "spin_orbit/cells",
    "projection_RjM": "spin_orbit/projection",
    "coupling_xjj": "spin_orbit/coupling_hartree",
}


def save_mean_field(mean_field: MeanField, path: Path) -> hdf5.Header:
    """Write a mean field, and return the header with its gaps. A metal is refused here, before any stage is run."""
    crystal, terms, edges = mean_field.crystal, _separate_terms(mean_field), band_edges(mean_field)
    arrays = (
        crystal.lattice_dx,
        crystal.positions_ax,
        mean_field.cells_Rd,
        mean_field.overlap_RMN,
        mean_field.fock_RMN,
    )
    identity = hdf5.fingerprint(
        *(array.tobytes() for array in arrays),
        shell_table(mean_field.basis),
        [crystal.symbols, mean_field.electrons, mean_field.overlap_cutoff],
        # Without separate terms this is the identity that a file of version 1 has, by which finished work is found.
        *(hdf5.fingerprint(name, term.shape, term.tobytes()) for name, term in terms.items()),
    )
    nuclei = crystal.nuclei.symbols
    summary = {
        **mean_field.description,
        "formula": crystal.formula,
        "elements": sorted(set(nuclei)),
        "dimension": crystal.dimension,
        "atoms": len(nuclei),
        "floating_sites": len(crystal.symbols) - len(nuclei),
        "orbitals": mean_field.basis.size,
        "occupied_bands": mean_field.occupied,
        "direct_gap_ev": edges.direct_gap * HARTREE_EV,
        "direct_gap_k": list(edges.direct_k),
        "indirect_gap_ev": edges.indirect_gap * HARTREE_EV,
        "dropped_orbitals": edges.dropped_orbitals,
    }
    warnings = list(mean_field.warnings)
    if edges.dropped_orbitals:
        warnings.append(
            f"The orbital basis is nearly dependent: up to {edges.dropped_orbitals} of its {mean_field.basis.size} "
            f"directions, with overlap eigenvalues below {mean_field.overlap_cutoff:.0e}, were dropped."
        )
    if (cells := primitive_cells(mean_field.basis)) > 1:
        warnings.append(
            f"The cell holds {cells} primitive cells, so its bands are folded. Its direct gap, to which excitons.gap "
            "and the binding energy refer, may be an indirect one, and its levels include dark ones of other momenta."
        )
    header = hdf5.Header("mean_field", identity, summary=summary, warnings=warnings)
    with hdf5.create(path, header) as file:
        write_mean_field(file, mean_field)
        for name, term in terms.items():
            # A pseudopotential may have no spin-orbit projectors, and HDF5 cannot compress an empty array.
            if term.ndim > 2 and term.size:
                _write_by_cell(file, name, term)
            else:
                file[name] = term
    return header


def load_mean_field(path: Path, *, separate_terms: bool = True) -> MeanField:
    """The mean field in a file that `save_mean_field` wrote. Its separate terms can double its size in memory."""
    with hdf5.open_file(path, "mean_field") as (file, _):
        mean_field = read_mean_field(file)
        return _with_separate_terms(mean_field, file) if separate_terms else mean_field


def shell_table(basis: Basis) -> list:
    """[atom, l, exponents, coefficients] for each shell."""
    return [[int(a), int(s.l), s.exponents, s.coefficients] for a, s in zip(basis.atom_s, basis.shells, strict=True)]


def basis_from_table(crystal: Cell, table: list) -> Basis:
    """The basis that `shell_table` describes."""
    shells = tuple(Shell(l, tuple(exponents), tuple(coefficients)) for _, l, exponents, coefficients in table)
    return Basis(crystal, shells, np.array([row[0] for row in table]))


def write_mean_field(group: h5py.Group, mean_field: MeanField) -> None:
    """Put the geometry in bohr, S[R, M, N], F[spin, R, M, N] in hartree, and the rest as JSON, into a group.

    This is the copy that later stages keep: it has none of the separate terms.
    """
    crystal = mean_field.crystal
    group["lattice_bohr"], group["positions_bohr"] = crystal.lattice_dx, crystal.positions_ax
    group["cells"] = mean_field.cells_Rd
    _write_by_cell(group, "overlap", mean_field.overlap_RMN)
    _write_by_cell(group, "fock_hartree", mean_field.fock_RMN[None])
    group["details"] = json.dumps(
        {
            "symbols": crystal.symbols,
            "shells": shell_table(mean_field.basis),
            "electrons": [mean_field.electrons],
            "overlap_cutoff": mean_field.overlap_cutoff,
            "description": mean_field.description,
            "warnings": mean_field.warnings,
        }
    )


def read_mean_field(group: h5py.Group) -> MeanField:
    """The mean field that `write_mean_field` of any release put into a group, without separate terms."""
    details, fock = json.loads(group["details"][()]), group["fock_hartree"]
    has_spin_axis = fock.ndim == 4
    if has_spin_axis and len(fock) > 1:
        raise NewerFormatError(
            f"{group.file.filename} holds a mean field with two spins, a collinear magnet. This release computes only "
            "closed shells. Upgrade aiida-gbse."
        )
    crystal = Cell(group["lattice_bohr"][()], tuple(details["symbols"]), group["positions_bohr"][()])
    return MeanField(
        basis_from_table(crystal, details["shells"]),
        group["cells"][()],
        group["overlap"][()],
        fock[0] if has_spin_axis else fock[()],
        details["electrons"][0] if has_spin_axis else details["electrons"],
        details["overlap_cutoff"],
        details["description"],
        tuple(details["warnings"]),
    )


def _write_by_cell(group: h5py.Group, name: str, array: np.ndarray) -> None:
    """Write a compressed array whose last three axes are a cell and a matrix."""
    *spins, cells, rows, columns = array.shape
    chunk = (*[1] * len(spins), min(cells, 1 + 2**16 // (rows * columns)), rows, columns)
    group.create_dataset(name, data=array, chunks=chunk, compression="gzip", shuffle=True, fletcher32=True)


def _separate_terms(mean_field: MeanField) -> dict[str, np.ndarray]:
    """The separate terms that a mean field has, by the names and in the shapes of their datasets.

    Raises ValueError for a term that was left over from other cells or another basis.
    """
    terms, shapes = {}, {}
    for field, name in _PARTS_OF_FOCK.items():
        if (part_RMN := getattr(mean_field, field)) is not None:
            terms[name], shapes[name] = part_RMN[None], (1, *mean_field.fock_RMN.shape)
    if (spin_orbit := mean_field.spin_orbit) is not None:
        cells, projectors = len(spin_orbit.cells_Rd), spin_orbit.coupling_xjj.shape[-1]
        expected = (
            (cells, mean_field.crystal.dimension),
            (cells, projectors, mean_field.basis.size),
            (3, projectors, projectors),
        )
        for (field, name), shape in zip(_SPIN_ORBIT.items(), expected, strict=True):
            terms[name], shapes[name] = getattr(spin_orbit, field), shape
    for name, term in terms.items():
        if term.shape != shapes[name]:
            raise ValueError(f"{name} has the shape {term.shape}, where this mean field needs {shapes[name]}.")
    return terms


def _with_separate_terms(mean_field: MeanField, file: h5py.File) -> MeanField:
    """The mean field with the separate terms that its own file holds."""
    terms = {field: file[name][0] for field, name in _PARTS_OF_FOCK.items() if name in file}
    if "spin_orbit" in file:
        terms["spin_orbit"] = SpinOrbitTerms(**{field: file[name][()] for field, name in _SPIN_ORBIT.items()})
    return replace(mean_field, **terms)
