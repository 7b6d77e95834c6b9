"""The built-in SCF for a functional with Fock exchange: F = F_local − K.

A rough PBE solution gives the first density, and the states to which ISDF is fitted once. K is then rebuilt from the
filled states in each cycle, with the same points and the same W. The converged K is returned in real space, so that the
bands follow at any k.
"""

import logging
from collections.abc import Sequence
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
from aiida_gbse.symmetry.orbital_rotation import atom_slices, rotated_states

_log = logging.getLogger("aiida_gbse")

# The outer part of the supercell, whose share of the gap shows how much lies beyond it.
_OUTER = 0.8
# Hartree: blocks of K(R) are left out below this, times the overlap's smallest eigenvalue.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class FockExchangeMatrix:
    """A converged K[R, M, N] in hartree.

    `least_overlap` is the smallest eigenvalue of S(k) that was kept. `mesh_error` estimates the gap's error from the
    finite k grid, in hartree: it is the most that the outer part of the supercell adds to a direct gap.
    """

    cells_Rd: np.ndarray
    exchange_RMN: np.ndarray
    least_overlap: float
    mesh_error: float

    def at(self, k_kd: np.ndarray) -> np.ndarray:
        """K[k, M, N] at fractional k."""
        return bloch_sum(k_kd, self.cells_Rd, self.exchange_RMN)

    def added_to(self, local: MeanField) -> MeanField:
        """The mean field with F = local − K.

        K has a long range, so digits that move no band are zeroed to save disk.
        """
        start_a = [functions.start for functions in atom_slices(local.basis)]
        largest_Rab = np.maximum.reduceat(np.maximum.reduceat(abs(self.exchange_RMN), start_a, 1), start_a, 2)
        atom_M = np.repeat(local.basis.atom_s, 2 * local.basis.l_s + 1)
        negligible = _NEGLIGIBLE * min(self.least_overlap, 1e-4)
        kept_RMN = (largest_Rab > negligible)[:, atom_M[:, None], atom_M]
        cells_Rd = np.unique(np.concatenate([local.cells_Rd, self.cells_Rd[kept_RMN.any(axis=(1, 2))]]), axis=0)
        cells_Rd = cells_Rd[
            np.argsort(np.linalg.norm(cells_Rd @ local.crystal.lattice_dx, axis=1).round(6), kind="stable")
        ]
        assert local.exchange_correlation_RMN is not None
        overlap_RMN, fock_RMN, semilocal_RMN, exchange_RMN = all_sRMN = np.zeros(
            (4, len(cells_Rd), *kept_RMN.shape[1:])
        )
        where = cell_indices(cells_Rd, local.cells_Rd)
        overlap_RMN[where], fock_RMN[where] = local.overlap_RMN, local.fock_RMN
        semilocal_RMN[where] = local.exchange_correlation_RMN
        where = cell_indices(cells_Rd, self.cells_Rd)
        exchange_RMN[where[where >= 0]] -= (self.exchange_RMN * kept_RMN)[where >= 0]
        fock_RMN += exchange_RMN
        step = 2 ** np.floor(np.log2(negligible / 30))
        for matrix_RMN in all_sRMN:
            matrix_RMN[...] = np.rint(matrix_RMN / step) * step + 0.0
        return replace(
            local,
            cells_Rd=cells_Rd,
            overlap_RMN=overlap_RMN,
            fock_RMN=fock_RMN,
            exchange_correlation_RMN=semilocal_RMN,
            fock_exchange_RMN=exchange_RMN,
        )


def hybrid_scf(
    k_points: ScfKPoints, start: Solution, cycles: ScfLoop, box: CoulombBox, residual: float, margin_d: Sequence[int]
) -> tuple[Solution, FockExchangeMatrix]:
    """The converged solution and its exchange matrix, from a rough PBE solution.

    `residual` is ISDF's relative error, and `margin_d` is as in `FockExchange.in_real_space`.
    """
    system, half, occupied = k_points.system, FftHalfGrid(box.kgrid), k_points.occupied

    def on_mesh(c_kMn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rotated_states(
            system.basis, system.model.grid.operations, k_points.k_kd, c_kMn, box.kgrid, half.integers_kd
        )

    def filled(solution: Solution) -> np.ndarray:
        bands = np.count_nonzero(solution.filling_kn.max(axis=0) > 1e-10)
        one_spin_kn = solution.filling_kn[:, :bands] / SPIN_DEGENERACY
        return on_mesh(solution.c_kMn[:, :, :bands] * np.sqrt(one_spin_kn[:, None]))[1]

    def irreducible(exchange_kMN: np.ndarray) -> np.ndarray:
        return half.unfold(exchange_kMN, box.kgrid.index(np.rint(k_points.k_kd * box.kgrid.shape).astype(int)))

    def exchange_of(solution: Solution) -> np.ndarray:
        return k_points.orthonormal(irreducible(operator.on_mesh(filled(solution))))

    source_k, c_kMn = on_mesh(start.c_kMn)
    operator = FockExchange.fitted(
        system.basis, box, (start.energy_kn[source_k], c_kMn), occupied, residual, k_points.parallel
    )
    solution = cycles.converge(k_points, system.functional, start.density_s, (exchange_of(start), exchange_of))

    edges_kMn = solution.c_kMn[:, :, occupied - 1 : occupied + 1]
    outer_kMN = irreducible(operator.on_mesh(filled(solution), beyond=_OUTER))
    shift_kn = np.einsum("kMn,kMN,kNn->kn", edges_kMn.conj(), outer_kMN, edges_kMn).real
    _log.info("Building the exchange in real space")
    cells_Rd, exchange_RMN = operator.in_real_space(filled(solution), margin_d)
    # The fit's points have no symmetry, so neither has its error.
    even = group_average(
        MeanField(system.basis, cells_Rd, np.zeros_like(exchange_RMN), exchange_RMN, SPIN_DEGENERACY * occupied)
    )
    return solution, FockExchangeMatrix(
        even.cells_Rd, even.fock_RMN, k_points.least_overlap, float(abs(np.diff(shift_kn)).max())
    )
