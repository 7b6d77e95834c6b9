"""The symmetry-adapted basis of the transitions at zero momentum, in which the Hamiltonian falls into blocks.

In the basis of `real_basis`, an operation g of the crystal is a real orthogonal matrix T_g that commutes with D. It
mixes the transitions within one star of k. Let ρ be a real irrep of dimension d, and let the columns of P be the
transitions at the star's irreducible ±k. The columns of the projections

    F_p = Σ_g T_g P ⊗ ρ_p·(g),        p = 1 … d,

turn as the partner p does (Wigner's projection operators), and F_pᵀ F_p is a multiple of a projector, the same for
every p. Its range gives orthonormal columns Q_p with T_g Q_p = Σ_q Q_q ρ_qp(g). By Schur's lemma B = Q_pᵀ D Q_p does
not depend on p, and as Σ_p Q_pᵀ P Pᵀ Q_p is a multiple of 1, the rows Pᵀ D give all of it:

    D = Σ_ρp Q_p B Q_pᵀ / m,        B = |star| / (d |±k|) · Σ_p (Pᵀ Q_p)ᵀ (Pᵀ D) Q_p.

Here m is 2 where ρ joins a complex pair, whose two Q_p span the same space, and else 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aiida_gbse.engine.kernel.real_basis import between_partners
from aiida_gbse.excitons.irreps import band_rotations
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.symmetry.point_group import real_irreps
from aiida_gbse.symmetry.space_group import Operation

# The share of a state's image that may lie outside the window, which it does where that cuts a degenerate set.
_LEAK = 1e-5


@dataclass(frozen=True, eq=False)
class AdaptedStar:
    """The basis on one star, whose irreducible point is `k` and whose ascending points are `star_k`.

    The rows of `basis_at` are the columns of Q, by irrep, by partner and then by their number, of which each irrep has
    `count_i`.
    """

    k: int
    star_k: np.ndarray
    basis_at: np.ndarray
    count_i: list[int]


@dataclass(frozen=True, eq=False)
class WindowSymmetry:
    """A group's action on the window's bands at the irreducible points `irreducible_n` of a grid.

    An operation takes each to `image_gn`, and its valence and conduction bands by the matrices of `band_rotations`.
    `irreps` has each ρ[g, p, q].
    """

    grid: KGrid
    has_spinors: bool
    irreps: list[np.ndarray]
    irreducible_n: np.ndarray
    image_gn: np.ndarray
    valence_gnvv: np.ndarray
    conduction_gncc: np.ndarray

    @classmethod
    def of(cls, window: WindowBands, images: dict[Operation, np.ndarray]) -> Self | None:
        """Return the action of the operations in `images`, or None unless their rotations are distinct and a group."""
        if not (irreps := real_irreps(np.array([operation.rotation_xx for operation in images]))):
            return None
        image_gk, grid = np.array([*images.values()]), window.grid
        irreducible_n = np.unique(np.minimum(image_gk, grid.minus_k[image_gk]).min(axis=0))
        sides = (np.array(side) for side in zip(*band_rotations(window, images, irreducible_n), strict=True))
        return cls(grid, window.valence.components > 1, irreps, irreducible_n, image_gk[:, irreducible_n], *sides)

    @cached_property
    def is_whole_n(self) -> np.ndarray:
        """Whether the group maps the window onto itself on each star. Only then has it an adapted basis."""
        kept = ((abs(u_gnab) ** 2).sum(axis=2).min(axis=(0, 2)) for u_gnab in (self.valence_gnvv, self.conduction_gncc))
        return np.minimum(*kept) > 1 - _LEAK

    def star(self, n: int) -> np.ndarray:
        """Return the ascending points of a star."""
        return np.union1d(self.image_gn[:, n], self.grid.minus_k[self.image_gn[:, n]])

    @property
    def share(self) -> float:
        """The size of the blocks, of the bases and of the other stars' rows, over that of half the whole matrix."""
        share_n = np.array([len(self.star(n)) for n in range(len(self.irreducible_n))]) / len(self.grid)
        whole_n = share_n[self.is_whole_n]
        blocks = (np.divide(self.partners, self.weights) ** 2).sum() / len(self.image_gn) ** 2
        return float(whole_n.sum() ** 2 * blocks + 2 * whole_n @ whole_n + 1 - whole_n.sum() ** 2)

    def adapted(self, n: int) -> AdaptedStar:
        """Return the basis on a whole star."""
        image_gat, parts = self._images(n), []
        for rho_gpq in self.irreps:
            f_pat = np.tensordot(rho_gpq.astype(np.float32), image_gat, (0, 0)).reshape(
                len(rho_gpq[0]), -1, image_gat.shape[2]
            )
            value_a, vector_aa = np.linalg.eigh((f_pat[0] @ f_pat[0].T).astype(float))
            # A value is zero, or else at least |G| / d.
            kept_a = value_a > 0.5
            parts.append((vector_aa[:, kept_a] / np.sqrt(value_a[kept_a])).T.astype(np.float32) @ f_pat)
        basis_at = np.concatenate([q_pat.reshape(-1, image_gat.shape[2]) for q_pat in parts])
        return AdaptedStar(int(self.irreducible_n[n]), self.star(n), basis_at, [q_pat.shape[1] for q_pat in parts])

    def _images(self, n: int) -> np.ndarray:
        """Return T_g P as [g, transition at the irreducible ±k, transition of the star]."""
        k, star_k, minus_k = self.irreducible_n[n], self.star(n), self.grid.minus_k
        v, c = self.valence_gnvv.shape[2], self.conduction_gncc.shape[2]
        unit_tt = np.eye(v * c)
        if minus_k[k] != k:
            amplitude_ta = np.hstack([(1 + 1j) * unit_tt, (1 - 1j) * unit_tt]) / 2
        else:
            partner_tt = between_partners(unit_tt.reshape(v, c, -1)).reshape(v * c, -1) if self.has_spinors else unit_tt
            amplitude_ta = ((1 + 1j) * unit_tt + (1 - 1j) * partner_tt) / 2
        image_gakt = np.zeros((len(self.image_gn), amplitude_ta.shape[1], len(star_k), v * c), np.float32)
        for g, image in enumerate(self.image_gn[:, n]):
            moved_at = (np.kron(self.valence_gnvv[g, n].conj(), self.conduction_gncc[g, n]) @ amplitude_ta).T
            image_gakt[g, :, np.searchsorted(star_k, minus_k[image])] = moved_at.real - moved_at.imag
            image_gakt[g, :, np.searchsorted(star_k, image)] = moved_at.real + moved_at.imag
        return image_gakt.reshape(*image_gakt.shape[:2], -1)

    @property
    def weights(self) -> list[float]:
        """1/m of each irrep."""
        return [1 / round(np.mean(np.trace(rho_gpq, axis1=1, axis2=2) ** 2)) for rho_gpq in self.irreps]

    @property
    def partners(self) -> list[int]:
        """d of each irrep."""
        return [len(rho_gpq[0]) for rho_gpq in self.irreps]
