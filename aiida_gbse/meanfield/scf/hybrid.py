"""The built-in SCF for a functional with Fock exchange: F = F_local − K.

A rough PBE solution gives the first density, and the states to which ISDF is fitted once. K is then rebuilt from the
filled states in each cycle, with the same points and the same W. The converged K is returned in real space, so that the
bands follow at any k.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.bands.symmetrize_fock import cell_indices, group_average
from aiida_gbse.isdf.coulomb import CoulombBox
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.lattice.kgrid import FftHalfGrid
from aiida_gbse.meanfield.scf.cycles import ScfKPoints, ScfLoop, Solution
from aiida_gbse.meanfield.scf.fock_exchange import FockExchange
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.symmetry.orbital_rotation import atom_slices, rotated_states

_log = logging.getLogger("aiida_gbse")

# The outer part of the supercell, whose share of the gap shows how much lies beyond it.
_OUTER = 0.8
# Hartree: blocks of K(R) are left out below this, times the overlap's smallest eigenvalue.
_NEGLIGIBLE = 1e-4
# If PBE keeps less than this share of the starting moments, the hybrid starts from them anew.
_KEPT_MOMENTS = 0.3


@dataclass(frozen=True, eq=False)
class FockExchangeMatrix:
    """A converged K[z, R, M, N] in hartree.

    `least_overlap` is the smallest eigenvalue of S(k) that was kept. `mesh_error` estimates the gap's error from the
    finite k grid, in hartree: it is the most that the outer part of the supercell adds to a direct gap.
    """

    cells_Rd: np.ndarray
    exchange_zRMN: np.ndarray
    least_overlap: float
    mesh_error: float

    def at(self, k_kd: np.ndarray) -> np.ndarray:
        """K[z, k, M, N] at fractional k."""
        return np.array([bloch_sum(k_kd, self.cells_Rd, exchange_RMN) for exchange_RMN in self.exchange_zRMN])

    def added_to(self, local: MeanField) -> MeanField:
        """The mean field with F = local − K.

        K has a long range, so digits that move no band are zeroed to save disk.
        """
        start_a = [functions.start for functions in atom_slices(local.basis)]
        largest_Rab = np.maximum.reduceat(np.maximum.reduceat(abs(self.exchange_zRMN), start_a, 2), start_a, 3).max(
            axis=0
        )
        atom_M = np.repeat(local.basis.atom_s, 2 * local.basis.l_s + 1)
        negligible = _NEGLIGIBLE * min(self.least_overlap, 1e-4)
        kept_RMN = (largest_Rab > negligible)[:, atom_M[:, None], atom_M]
        cells_Rd = np.unique(np.concatenate([local.cells_Rd, self.cells_Rd[kept_RMN.any(axis=(1, 2))]]), axis=0)
        cells_Rd = cells_Rd[
            np.argsort(np.linalg.norm(cells_Rd @ local.crystal.lattice_dx, axis=1).round(6), kind="stable")
        ]

        def of_spin(spin: MeanField, own_RMN: np.ndarray) -> MeanField:
            assert spin.exchange_correlation_RMN is not None
            all_sRMN = np.zeros((4, len(cells_Rd), *kept_RMN.shape[1:]))
            overlap_RMN, fock_RMN, semilocal_RMN, exchange_RMN = all_sRMN
            where = cell_indices(cells_Rd, spin.cells_Rd)
            overlap_RMN[where], fock_RMN[where] = spin.overlap_RMN, spin.fock_RMN
            semilocal_RMN[where] = spin.exchange_correlation_RMN
            where = cell_indices(cells_Rd, self.cells_Rd)
            exchange_RMN[where[where >= 0]] -= (own_RMN * kept_RMN)[where >= 0]
            fock_RMN += exchange_RMN
            step = 2 ** np.floor(np.log2(negligible / 30))
            for matrix_RMN in all_sRMN:
                matrix_RMN[...] = np.rint(matrix_RMN / step) * step + 0.0
            return replace(
                spin,
                cells_Rd=cells_Rd,
                overlap_RMN=overlap_RMN,
                fock_RMN=fock_RMN,
                exchange_correlation_RMN=semilocal_RMN,
                fock_exchange_RMN=exchange_RMN,
            )

        spins = list(map(of_spin, local.spins, self.exchange_zRMN))
        return MeanField.magnet(*spins) if local.is_magnet else spins[0]


def hybrid_scf(
    k_points: ScfKPoints, start: Solution, cycles: ScfLoop, box: CoulombBox, residual: float, margin_d: Sequence[int]
) -> tuple[Solution, FockExchangeMatrix]:
    """The converged solution and its exchange matrix, from a rough PBE solution.

    `residual` is ISDF's relative error, and `margin_d` is as in `FockExchange.in_real_space`.
    """
    system, half, model = k_points.system, FftHalfGrid(box.kgrid), k_points.model

    def on_mesh(c_kMn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rotated_states(
            system.basis, system.model.grid.operations, k_points.k_kd, c_kMn, box.kgrid, half.integers_kd
        )

    def filled(solution: Solution) -> Iterator[np.ndarray]:
        fillings = solution.fillings
        for c_kMn, filling_kn, reached in zip(solution.c_zkMn, fillings.filling_zkn, fillings.reached_z, strict=True):
            one_spin_kn = filling_kn[:, : max(reached, 1)] * model.spins / SPIN_DEGENERACY
            yield on_mesh(c_kMn[:, :, : max(reached, 1)] * np.sqrt(one_spin_kn[:, None]))[1]

    def irreducible(exchange_kMN: np.ndarray) -> np.ndarray:
        return half.unfold(exchange_kMN, box.kgrid.index(np.rint(k_points.k_kd * box.kgrid.shape).astype(int)))

    def exchange_of(solution: Solution) -> np.ndarray:
        return np.array([k_points.orthonormal(irreducible(operator.on_mesh(own))) for own in filled(solution)])

    source_zk, c_zkMn = zip(*map(on_mesh, start.c_zkMn), strict=True)
    bands = start.energy_zkn[:, source_zk[0]], np.array(c_zkMn)
    operator = FockExchange.fitted(system.basis, box, bands, start.fillings.occupied_z, residual, k_points.parallel)
    del bands, c_zkMn
    start = _polarised(k_points, start) if model.is_magnet else start
    solution = cycles.converge(k_points, system.functional, start.density_s, (exchange_of(start), exchange_of))

    shifts = []
    for c_kMn, own_kMv, occupied in zip(solution.c_zkMn, filled(solution), solution.fillings.occupied_z, strict=True):
        edges_kMn = c_kMn[:, :, [max(occupied - 1, 0), occupied]]
        outer_kMN = irreducible(operator.on_mesh(own_kMv, beyond=_OUTER))
        shifts.append(np.einsum("kMn,kMN,kNn->nk", edges_kMn.conj(), outer_kMN, edges_kMn).real)
    mesh_error = max(abs(first[1] - second[0]).max() for first in shifts for second in shifts)
    _log.info("Building the exchange in real space")
    cells_zRd, exchange_zRMN = zip(*(operator.in_real_space(own, margin_d) for own in filled(solution)), strict=True)
    # The fit's points have no symmetry, so neither has its error. The second spin is averaged in the overlap's place.
    even = group_average(MeanField(system.basis, cells_zRd[0], exchange_zRMN[-1], exchange_zRMN[0], model.electrons))
    even_zRMN = np.array([even.fock_RMN, even.overlap_RMN][: model.spins])
    return solution, FockExchangeMatrix(even.cells_Rd, even_zRMN, k_points.least_overlap, float(mesh_error))


def _polarised(k_points: ScfKPoints, start: Solution) -> Solution:
    """A magnet's PBE solution, with the starting moments back if it lost them. Fock exchange may keep them."""
    model = k_points.model
    if model.unpaired(start.density_s) > _KEPT_MOMENTS * model.unpaired(atomic_s := model.atomic_density()):
        return start
    density_s = np.append(np.split(start.density_s, 2)[0], np.split(atomic_s, 2)[1])
    return k_points.solve(model.potential(density_s, Functional.named("pbe")))
