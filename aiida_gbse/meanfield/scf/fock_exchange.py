"""Fock exchange by ISDF (Yeh and Morales, arXiv:2306.04880), at a cost that is nearly linear in the number of k points.

The exchange operator is K(r, r′) = γ(r, r′) v(r − r′), with γ the density matrix of one spin, and F = … − K. In a
matrix element, each pair density ψ* φ is replaced by its values at the ISDF points, which interact through W. The sum
over the filled states' k is then a convolution, and so a plain product in real space:

    K(k) = Σ_μν φ*_k(r_μ) [Σ_R e^{−ik·R} γ(r_μ + R, r_ν) W_μν(R)] φ_k(r_ν)

Each R of the supercell is put at its nearest image, which gives K between the grid's k points. That is done to the
operator, not to its matrix in the basis: a cut in the matrix would be magnified by the inverse of the overlap's
smallest eigenvalue.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np
from scipy import sparse

from aiida_gbse.bands.real_space import bloch_orbitals
from aiida_gbse.errors import OutOfMemoryError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.isdf.coulomb import CoulombBox
from aiida_gbse.isdf.fit import point_interaction
from aiida_gbse.isdf.points import points_by_atom
from aiida_gbse.lattice.kgrid import FftHalfGrid, KGrid
from aiida_gbse.lattice.wigner_seitz import nearest_cells
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.orbital_rotation import atom_slices

_log = logging.getLogger("aiida_gbse")

# The weight of the lowest empty state, and the energy in hartree over which that of the others falls.
_EMPTY_WEIGHT, _EMPTY_RANGE = 0.1, 0.7
_NUMBERS_AT_A_TIME = 2**22


@dataclass(frozen=True, eq=False)
class FockExchange:
    """`points_a` holds each atom's ISDF points, `w_Ruu` their interaction, and `phi_kuM` the Bloch orbitals there."""

    basis: Basis
    half: FftHalfGrid
    points_a: list[np.ndarray]
    w_Ruu: np.ndarray
    phi_kuM: np.ndarray
    parallel: ParallelContext

    @classmethod
    def fitted(
        cls,
        basis: Basis,
        box: CoulombBox,
        bands: tuple[np.ndarray, np.ndarray],
        occupied_z: Sequence[int],
        residual: float,
        parallel: ParallelContext,
    ) -> Self:
        """The operator, fitted to the pair densities of `bands` with the relative error `residual`.

        `bands` holds the energies [z, k, n] and the coefficients [z, k, M, n] on the `FftHalfGrid` of the box's k
        grid. Both spins share the fit.
        """
        half, c_kMn = FftHalfGrid(box.kgrid), _weighted_states(*bands, occupied_z)
        points_a = points_by_atom(basis, half.k_kd, c_kMn, residual, parallel)
        points = sum(map(len, points_a))
        _log.info("Fock exchange: %d points, fitted on a grid of %d", points, len(box.points_ix))
        needed = 8 * points * (2.5 * len(box.kgrid) * points + 8 * parallel.threads * len(box.points_ix))
        if needed > parallel.memory:
            raise OutOfMemoryError(
                f"Fock exchange on a {box.kgrid} k grid needs {needed / 1e9:.1f} GB, and the job has "
                f"{parallel.memory / 1e9:.1f} GB. Give it more, or use a coarser mean_field.kgrid."
            )
        phi_kuM = _at_points(basis, half, points_a, parallel)
        w_quu = point_interaction(basis, box, c_kMn, phi_kuM @ c_kMn, parallel, "Fock exchange")
        w_Ruu = np.empty((len(box.kgrid), points, points))
        parallel.map(lambda u: np.copyto(w_Ruu[:, u], half.to_cells(w_quu[:, u])), range(points))
        return cls(basis, half, points_a, w_Ruu, phi_kuM, parallel)

    def on_mesh(self, filled_kMv: np.ndarray, beyond: float = -1.0) -> np.ndarray:
        """K[k, M, N] in hartree on the half grid, from the coefficients of the filled states there.

        With `beyond`, only the part from farther out than this fraction of the way to the supercell's faces.
        """
        return self._matrices(filled_kMv, self.half, self.phi_kuM, beyond)

    def in_real_space(self, filled_kMv: np.ndarray, margin_d: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The cells [R, d] and K[R, M, N] in hartree.

        Orbitals extend beyond the points, so K(R) has a longer range than the operator. It is transformed from a k grid
        that is larger by `margin_d` cells, on which it does not overlap with its images.
        """
        crystal, slices = self.basis.crystal, atom_slices(self.basis)
        dense = FftHalfGrid(KGrid(tuple(int(n) for n in np.add(self.half.whole.shape, margin_d))))
        phi_kuM = _at_points(self.basis, dense, self.points_a, self.parallel)
        periodic_RMN = dense.to_cells(self._matrices(filled_kMv, dense, phi_kuM).conj())
        pairs = list(product(range(len(slices)), repeat=2))
        nearest = [
            nearest_cells(crystal, dense.whole, crystal.positions_ax[b] - crystal.positions_ax[a]) for a, b in pairs
        ]
        cells_Rd, where = np.unique(np.concatenate([cells for cells, _, _ in nearest]), axis=0, return_inverse=True)
        ends = np.cumsum([len(cells) for cells, _, _ in nearest])
        exchange_RMN = np.zeros((len(cells_Rd), *periodic_RMN.shape[1:]))
        for (a, b), (cells, share_R, _), rows in zip(pairs, nearest, np.split(where.ravel(), ends), strict=False):
            block_Rmn = periodic_RMN[dense.whole.index(cells), slices[a], slices[b]]
            exchange_RMN[rows, slices[a], slices[b]] = share_R[:, None, None] * block_Rmn
        return cells_Rd, exchange_RMN

    def _matrices(
        self, filled_kMv: np.ndarray, target: FftHalfGrid, phi_kuM: np.ndarray, beyond: float = -1.0
    ) -> np.ndarray:
        """K[k, M, N] on `target`, where the orbitals at the points are `phi_kuM`."""
        crystal, half = self.basis.crystal, self.half
        own_a = [range(*ends) for ends in pairwise(np.cumsum([0, *map(len, self.points_a)]))]
        psi_kuv = self.phi_kuM @ filled_kMv
        psi_kvu = psi_kuv.conj().swapaxes(1, 2)
        applied_kuM = np.empty_like(phi_kuM)

        def placement(a: int, b: int) -> sparse.csr_array:
            """Takes the cells of the SCF's supercell to their nearest images, folded into the target's supercell."""
            cells_Rd, share_R, out_R = nearest_cells(
                crystal, half.whole, crystal.positions_ax[a] - crystal.positions_ax[b]
            )
            where = target.whole.index(cells_Rd), half.whole.index(cells_Rd)
            return sparse.csr_array((share_R * (out_R > beyond), where), shape=(len(target.whole), len(half.whole)))

        for a, own in enumerate(own_a):
            placements = [placement(a, b) for b in range(len(own_a))]

            def rows(some: range, placements: list[sparse.csr_array] = placements) -> None:
                u = slice(some.start, some.stop)
                product_Ruu = half.to_cells(psi_kuv[:, u] @ psi_kvu) * self.w_Ruu[:, u]
                placed = [
                    (matrix @ product_Ruu[:, :, other.start : other.stop].reshape(len(product_Ruu), -1)).reshape(
                        len(target.whole), len(some), len(other)
                    )
                    for matrix, other in zip(placements, own_a, strict=True)
                ]
                applied_kuM[:, u] = target.to_k(np.concatenate(placed, axis=2)) @ phi_kuM

            self.parallel.map(rows, chunked(own, _NUMBERS_AT_A_TIME / (len(target.whole) * phi_kuM.shape[1])))
        return np.array(self.parallel.map(lambda k: phi_kuM[k].conj().T @ applied_kuM[k], range(len(phi_kuM))))


def _weighted_states(energy_zkn: np.ndarray, c_zkMn: np.ndarray, occupied_z: Sequence[int]) -> np.ndarray:
    """The coefficients [k, M, n] times √w.

    Exchange pairs filled states with all others, and the low ones matter most.
    """
    weighted = []
    for energy_kn, c_kMn, occupied in zip(energy_zkn, c_zkMn, occupied_z, strict=True):
        weight_kn = _EMPTY_WEIGHT / (1 + np.maximum(energy_kn - energy_kn[:, occupied].min(), 0) / _EMPTY_RANGE) ** 4
        weight_kn[:, :occupied] = 1
        weighted.append(c_kMn * np.sqrt(weight_kn)[:, None])
    if len(weighted) == 1:
        return weighted[0]
    # The fit depends only on Σ_n c c†, for which as many states as orbitals are enough.
    return np.linalg.qr(np.concatenate(weighted, axis=2).swapaxes(1, 2) / np.sqrt(2)).R.swapaxes(1, 2)


def _at_points(basis: Basis, half: FftHalfGrid, points_a: list[np.ndarray], parallel: ParallelContext) -> np.ndarray:
    """The Bloch orbitals [k, μ, M] at the points of all atoms."""
    chunks = [chunk for points_ux in points_a for chunk in chunked(points_ux, 64)]
    return np.concatenate(parallel.map(lambda points_ux: bloch_orbitals(basis, half.k_kd, points_ux), chunks), axis=1)
