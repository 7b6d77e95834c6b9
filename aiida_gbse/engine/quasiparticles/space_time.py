"""χ₀ and Σ at one complex time s, as products of Green's functions between the ISDF points.

With the energy x ≥ 0 of a state beyond its band edge, the filled and the empty states each have

    G(k; s)_μν = Σ_n ψ_nk(r_μ) ψ*_nk(r_ν) e^{−s x_nk}.

In the supercell's cells, χ₀ is then G_filled G_empty, and the two parts of Σ are G_filled W and G_empty W (Rojas, Godby
and Needs, Phys. Rev. Lett. 74, 1827 (1995); on ISDF points, Yeh and Morales, arXiv:2401.12308). The cost is linear in
the k points and cubic in the atoms, and gives Σ for all bands and all k at once.
"""

from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from aiida_gbse.engine.quasiparticles.rows import SymmetricRows

# A state whose weight at this time is smaller is left out.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class GreenFunction:
    """The filled or the empty states: ψ*[k, n, μ] on the whole grid, and x[irreducible k, n] in hartree."""

    rows: SymmetricRows
    bra_knu: np.ndarray
    beyond_sn: np.ndarray

    def in_cells(self, time: complex, row_u: np.ndarray, factor: complex = 1) -> np.ndarray:
        """Return `factor` times (1/N) Σ_k e^{ik·R} G(k; s), as [R, `row_u`, ν]."""
        decay_sn = np.exp(-time * self.beyond_sn)
        used_n = np.flatnonzero(abs(decay_sn).max(axis=0) > _NEGLIGIBLE)
        n = slice(used_n[0], used_n[-1] + 1)
        # Numbers too small for single precision would make the products slow.
        decay_sn = np.where(abs(decay_sn) > _NEGLIGIBLE, decay_sn * factor / len(self.rows.grid), 0).astype(
            np.complex64
        )
        ket_knu = np.multiply(self.bra_knu[:, n, row_u].conj(), decay_sn[self.rows.star_k, n, None], order="C")
        return self.rows.transformed(ket_knu.swapaxes(1, 2) @ self.bra_knu[:, n], 1)


def polarizability(spins: list[list[GreenFunction]], time: complex, factors: list[complex]) -> np.ndarray:
    """Return Σ_spins (factor/N) Σ_kvc x x† e^{−s(x_v + x_c)} as [irreducible q, μ, ν], with x = ψ*_vk ψ_c,k+q.

    Each spin has its filled and its empty states.
    """
    rows, size = spins[0][0].rows, len(spins[0][0].rows.points)

    def product(filled: GreenFunction, empty: GreenFunction, factor: complex, row_u: np.ndarray) -> np.ndarray:
        product_Ruu = filled.in_cells(time, row_u, factor)
        product_Ruu *= empty.in_cells(time, row_u)
        return product_Ruu

    chi_suu = np.empty((len(rows.irreducible), size, size), np.complex64)
    for row_u in rows.chunks:
        terms = (product(sides[0], sides[1], factor, row_u) for sides, factor in zip(spins, factors, strict=True))
        rows.fold(rows.transformed(reduce(iadd, terms), -1), row_u, chi_suu)
    return chi_suu


def self_energy(sides: list[GreenFunction], w_suu: np.ndarray, time: complex, psi_gsun: np.ndarray) -> np.ndarray:
    """Return (1/N) Σ_q ψ†_nk [G(k − q; s) W(q)] ψ_nk as [side, irreducible k, n]. The product is by elements.

    `psi_gsun` are the states of each side's spin.
    """
    rows = sides[0].rows
    sigma_gsuu = np.empty((len(sides), *w_suu.shape), np.complex64)
    for row_u in rows.chunks:
        w_Ruu = rows.transformed(rows.unfolded(w_suu, row_u), 1)
        for green, sigma_suu in zip(sides, sigma_gsuu, strict=True):
            product_Ruu = green.in_cells(time, row_u, 1 / len(rows.grid))
            product_Ruu *= w_Ruu
            rows.fold(rows.transformed(product_Ruu, -1), row_u, sigma_suu)
    return ((sigma_gsuu @ psi_gsun) * psi_gsun.conj()).sum(axis=2, dtype=complex)
