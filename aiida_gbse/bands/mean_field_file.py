"""The HDF5 file of a mean field. Later stages keep a copy of it, without the parts of F, in their own files.

F and its parts have a leading spin axis, and `electrons` lists the electrons that each entry of that axis holds. A
closed shell has one entry, for both spins, and a magnet two. Files of version 1 have no such axis, one number of
electrons, and no separate terms.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.bands.mean_field import MeanField, SpinOrbitTerms
from aiida_gbse.bands.spin_models import mean_field_figures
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
        *([[mean_field.moment, crystal.moments]] if mean_field.is_magnet else []),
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
        "occupied_bands": max(spin.occupied for spin in mean_field.spins),
        "direct_gap_ev": edges.direct_gap * HARTREE_EV,
        "direct_gap_k": list(edges.direct_k),
        "indirect_gap_ev": edges.indirect_gap * HARTREE_EV,
        "dropped_orbitals": edges.dropped_orbitals,
        **mean_field_figures(mean_field, edges.direct_k, edges.direct_gap),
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
        for name in _PARTS_OF_FOCK.values():
            if name in terms:
                _write_by_cell(file, name, terms[name])
    return header


def load_mean_field(path: Path, *, separate_terms: bool = True) -> MeanField:
    """The mean field in a file that `save_mean_field` wrote. Without `separate_terms` it lacks the parts of F, which
    can double its size in memory."""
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

    This is the copy that later stages keep. Of the separate terms it has only the spin-orbit operator.
    """
    crystal = mean_field.crystal
    group["lattice_bohr"], group["positions_bohr"] = crystal.lattice_dx, crystal.positions_ax
    group["cells"] = mean_field.cells_Rd
    _write_by_cell(group, "overlap", mean_field.overlap_RMN)
    _write_by_cell(group, "fock_hartree", _with_spin_axis(mean_field.fock_RMN))
    for field, name in _SPIN_ORBIT.items() if mean_field.spin_orbit else ():
        term = getattr(mean_field.spin_orbit, field)
        # A pseudopotential may have no spin-orbit projectors, and HDF5 cannot compress an empty array.
        if term.ndim > 2 and term.size:
            _write_by_cell(group, name, term)
        else:
            group[name] = term
    group["details"] = json.dumps(
        {
            "symbols": crystal.symbols,
            "shells": shell_table(mean_field.basis),
            "electrons": [spin.electrons for spin in mean_field.spins],
            **({"moments": crystal.moments} if crystal.moments else {}),
            "overlap_cutoff": mean_field.overlap_cutoff,
            "description": mean_field.description,
            "warnings": mean_field.warnings,
        }
    )


def read_mean_field(group: h5py.Group) -> MeanField:
    """The mean field that `write_mean_field` of any release put into a group, without the parts of F."""
    details, fock = json.loads(group["details"][()]), group["fock_hartree"]
    electrons_s, moments = np.atleast_1d(details["electrons"]).tolist(), tuple(details.get("moments", ()))
    crystal = Cell(group["lattice_bohr"][()], tuple(details["symbols"]), group["positions_bohr"][()], moments)
    spin_orbit = None
    if "spin_orbit" in group:
        spin_orbit = SpinOrbitTerms(**{field: group[name][()] for field, name in _SPIN_ORBIT.items()})
    return MeanField(
        basis_from_table(crystal, details["shells"]),
        group["cells"][()],
        group["overlap"][()],
        _by_spin(fock),
        sum(electrons_s),
        details["overlap_cutoff"],
        details["description"],
        tuple(details["warnings"]),
        spin_orbit=spin_orbit,
        moment=electrons_s[0] - electrons_s[1] if electrons_s[1:] else None,
    )


def _with_spin_axis(matrix_RMN: np.ndarray) -> np.ndarray:
    return matrix_RMN.reshape(-1, *matrix_RMN.shape[-3:])


def _by_spin(stored: h5py.Dataset) -> np.ndarray:
    """F or a part of it as `MeanField` has it, with a spin axis only for a magnet."""
    return stored[0] if stored.shape[:-3] == (1,) else stored[()]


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
            terms[name], shapes[name] = _with_spin_axis(part_RMN), _with_spin_axis(mean_field.fock_RMN).shape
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
    terms: dict[str, Any] = {field: _by_spin(file[name]) for field, name in _PARTS_OF_FOCK.items() if name in file}
    return replace(mean_field, **terms)
