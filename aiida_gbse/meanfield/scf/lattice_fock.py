"""F(R) from a converged potential.

The potential gives F(k) at any k, without self-consistency, and

    F(R) = (1/N) Σ_k e^{−ik·R} F(k)

A sum over N points adds to F(R) its images in the other supercells. A local F(R) falls off as the overlap does, so on a
grid whose supercell is twice that cutoff radius wide the images vanish.
"""

import logging
from dataclasses import replace

import numpy as np

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.bands.symmetrize_fock import cell_indices, group_average
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import bloch_phases, lattice_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.cycles import Solution
from aiida_gbse.meanfield.scf.hybrid import FockExchangeMatrix
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham, spin_bands
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge

_log = logging.getLogger("aiida_gbse")

K_AT_A_TIME = 8
OFF_MESH_KD = np.array([[0.137, 0.291, 0.419], [0.443, -0.071, 0.229]])
# The two most diffuse Gaussians overlap by e^−this where F(R) is cut off.
_RANGE_DECAY = 24.0


def alias_free_mesh(basis: Basis, spread: float = 0.0) -> list[int]:
    """The shape of a k grid in whose supercell no two orbitals are coupled twice by a local operator.

    `spread` is that of `KohnSham`.
    """
    lattice_dx, length = basis.crystal.lattice_dx, 2 * _cutoff_radii(basis, spread).max()
    edge_d = np.linalg.norm(lattice_dx, axis=1).round(6)
    mesh_d = np.ceil(length / edge_d).astype(int)
    while len(lattice_points(mesh_d[:, None] * lattice_dx, length)) > 1:
        mesh_d = mesh_d + (mesh_d * edge_d == (mesh_d * edge_d).min())
    return mesh_d.tolist()


def in_real_space(system: KohnSham, solution: Solution, parallel: ParallelContext) -> MeanField:
    """The mean field with the F(R) of a solution's potential, and with its exchange-correlation part.

    The sum runs over the irreducible k; the average over the space group supplies the others.
    """
    basis, crystal = system.basis, system.basis.crystal
    apart_abx = crystal.positions_ax - crystal.positions_ax[:, None]
    distance_Rab = np.linalg.norm((system.cells_Rd @ crystal.lattice_dx)[:, None, None] + apart_abx, axis=3)
    inside_Rab = distance_Rab.round(6) <= _cutoff_radii(basis, system.spread)
    atom_M, is_kept_R = np.repeat(basis.atom_s, 2 * basis.l_s + 1), inside_Rab.any(axis=(1, 2))
    cells_Rd, inside_RMN = system.cells_Rd[is_kept_R], inside_Rab[is_kept_R][:, atom_M[:, None], atom_M]

    mesh, potential, spins = KGrid(tuple(alias_free_mesh(basis, system.spread))), solution.potential, system.model.spins
    k_kd, weight_k = irreducible_wedge(mesh, system.model.grid.operations)
    _log.info("Building F(R) from the converged potential at %d k points", len(k_kd))
    summed_vRMN = np.zeros((2 * spins, *inside_RMN.shape))
    for some in chunked(np.arange(len(k_kd)), K_AT_A_TIME * parallel.threads):
        matrix_vkMN = system.local(k_kd[some], potential.whole_z + potential.exchange_correlation_z, parallel)
        matrix_vkMN[:spins] += system.kinetic_and_projectors(k_kd[some])
        phase_Rk = bloch_phases(k_kd[some], cells_Rd).T * weight_k[some]
        for summed_RMN, matrix_kMN in zip(summed_vRMN, matrix_vkMN, strict=True):
            parts_kMN = np.concatenate([matrix_kMN.real, matrix_kMN.imag])
            summed_RMN += np.tensordot(np.hstack([phase_Rk.real, phase_Rk.imag]), parts_kMN, 1)
    summed_vRMN *= inside_RMN
    overlap_RMN = system.overlap_RMN[is_kept_R] * inside_RMN

    def of_spin(z: int) -> MeanField:
        occupation = SPIN_DEGENERACY // spins
        electrons = occupation * solution.fillings.occupied_z[z]
        whole = MeanField(
            basis, cells_Rd, overlap_RMN, summed_vRMN[z], electrons, system.overlap_cutoff, occupation=occupation
        )
        averaged, part = group_average(whole), group_average(replace(whole, fock_RMN=summed_vRMN[spins + z]))
        return replace(averaged, exchange_correlation_RMN=part.fock_RMN[cell_indices(part.cells_Rd, averaged.cells_Rd)])

    return MeanField.magnet(of_spin(0), of_spin(1)) if system.model.is_magnet else of_spin(0)


def interpolation_error(
    mean_field: MeanField,
    system: KohnSham,
    solution: Solution,
    exchange: FockExchangeMatrix | None,
    parallel: ParallelContext,
) -> float:
    """The largest error, in hartree, of the four bands on each side of the gap that F(R) gives.

    They are compared with the SCF's own bands, and with those of F(k) computed directly at two k that are on no grid.
    """
    k_kd, misses = OFF_MESH_KD[:, : mean_field.crystal.dimension], []
    fock_zkMN = system.fock(k_kd, solution.potential, parallel) - (exchange.at(k_kd) if exchange else 0)
    direct_zkn = spin_bands(fock_zkMN, system.overlap(k_kd), system.overlap_cutoff)[0]
    for at_kd, known_zkn in (k_kd, direct_zkn), (solution.k_kd, solution.energy_zkn):
        for spin, known_kn in zip(mean_field.spins, known_zkn, strict=True):
            near = slice(max(spin.occupied - 4, 0), min(spin.occupied + 4, known_kn.shape[1], spin.basis.size))
            misses.append(abs(solve_bands(spin, at_kd).energy_kn[:, near] - known_kn[:, near]).max())
    return float(max(misses))


def _cutoff_radii(basis: Basis, spread: float) -> np.ndarray:
    """The distances [a, b], in bohr, beyond which a local operator does not couple the orbitals of two sites."""
    atoms = range(len(basis.crystal.symbols))
    inverse_a = np.array([1 / basis.smallest_exponent_s[basis.atom_s == a].min() for a in atoms])
    return np.sqrt(_RANGE_DECAY * (inverse_a[:, None] + inverse_a + spread))
