"""Bands from PySCF's own KRKS, with no symmetry and nothing of ours.

They take minutes, so the tests read a record. `python tests/support/stock_pyscf.py` writes it anew.
"""

import json
from pathlib import Path

import numpy as np
import pyscf
from ase.build import bulk, graphene
from pyscf.data.nist import HARTREE2EV
from pyscf.pbc import dft, gto

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.inputs.basis_sets import contracted

RECORD = Path(__file__).with_suffix(".json")
OFF_MESH = np.array([[0.11, 0.23, 0.37], [0.41, -0.17, 0.05]])
SHEET = graphene("AlP", a=3.9, vacuum=7)


def stock_bands(name):
    """Fractional k points, and the bands there in eV."""
    entry = json.loads(RECORD.read_text())[name]
    return np.array(entry["k"]), np.array(entry["bands_ev"])


def basis_of_cell(cell):
    """A cell's geometry and orbitals, in the cell's order, with general contractions split into shells."""
    if cell.cart:
        raise ValueError("Cartesian Gaussians have no counterpart among our shells")
    symbols = tuple(cell.atom_pure_symbol(atom) for atom in range(cell.natm))
    crystal = Cell(np.array(cell.lattice_vectors()[: cell.dimension]), symbols, np.array(cell.atom_coords()))
    columns = [(s, column) for s in range(cell.nbas) for column in cell.bas_ctr_coeff(s).T]
    shells = tuple(contracted(cell.bas_angular(s), cell.bas_exp(s), column) for s, column in columns)
    return Basis(crystal, shells, np.array([cell.bas_atom(s) for s, _ in columns]))


def _cell(atoms, basis, pseudo, **accuracy):
    sites = list(zip(atoms.symbols, atoms.positions, strict=True))
    return gto.M(a=atoms.cell[:], atom=sites, basis=basis, pseudo=pseudo, verbose=0, **accuracy)


def _entry(scf, k_kd, energy_kn):
    assert scf.converged
    return {"k": np.round(k_kd, 12).tolist(), "bands_ev": (np.array(energy_kn) * HARTREE2EV).round(6).tolist()}


def _off_the_mesh(atoms, basis, pseudo, functional, mesh, k_kd):
    cell = _cell(atoms, basis, pseudo, ke_cutoff=30, precision=1e-8)
    scf = dft.KRKS(cell, cell.make_kpts(mesh), xc=functional).run(conv_tol=1e-8, chkfile=None)
    return _entry(scf, k_kd, scf.get_bands(cell.get_abs_kpts(k_kd))[0])


def _hybrid_silicon(functional, mesh, exxdiv):
    """Its exchange is by FFT over all pairs of k."""
    cell = _cell(bulk("Si"), "gth-szv", "gth-pbe", ke_cutoff=20)
    scf = dft.KRKS(cell, cell.make_kpts(mesh), xc=functional, exxdiv=exxdiv).run(conv_tol=1e-7, chkfile=None)
    return _entry(scf, cell.get_scaled_kpts(scf.kpts), scf.mo_energy)


if __name__ == "__main__":
    record = {
        "pyscf": pyscf.__version__,
        "Si pbe": _off_the_mesh(bulk("Si"), "DZVP-MOLOPT-SR-GTH-q4", "gth-pbe", "pbe", (2, 2, 2), OFF_MESH),
        "AlP lda": _off_the_mesh(SHEET, "gth-szv", "gth-pade", "lda,pz", (2, 2, 1), OFF_MESH * [1, 1, 0]),
        "Si pbe0": _hybrid_silicon("pbe0", (2, 2, 2), "vcut_ws"),
        "Si hf": _hybrid_silicon("hf", (2, 2, 2), "vcut_ws"),
        "Si hse06": _hybrid_silicon("hse06", (3, 3, 3), None),
    }
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
