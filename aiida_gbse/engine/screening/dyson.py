"""Dyson's equation for the screened interaction, with its head.

W = v + v χ₀ W. Put every density in the coefficients of a `Fit`, in which v is the matrix J(q) and
χ₀ the matrix χ(q). Then

    W(q) = (1 − Jχ)⁻¹ J

(García-Blázquez and Palacios, arXiv:2410.19945, Sec. III A and Appendix A). The inverse exists for any gap, because J
and −χ are positive semidefinite: it needs no geometric series to converge.

At q = 0, J lacks its singular term, and χ has three more rows for a uniform field, whose potential is r. With wings
χ_Br and head χ_rr, that field induces the density χ_Br, which W screens. So the cell's polarizability, local fields
included, is

    α = −(χ_rr + χ_rB W χ_Br).

α fixes the long-range part of W, from which `head_correction` finds what a sum over the k grid misses.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import cgesv

from aiida_gbse.engine.integrals.interface import Fit
from aiida_gbse.engine.integrals.points.fit import PointFit
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.units import BOHR_ANGSTROM


@dataclass(frozen=True, eq=False)
class Head:
    """The head correction δ[G], in hartree, at the wave vectors Q = (n[G, d] / grid.shape) · reciprocal vectors."""

    crystal: Cell
    grid: KGrid
    n_Gd: np.ndarray
    delta_G: np.ndarray

    def at(self, q_d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Q[G, x] in 1/bohr, and δ[G], for the Q that are equivalent to the grid point q."""
        here_G = self.grid.index(self.n_Gd) == self.grid.index(np.rint(q_d * self.grid.shape).astype(int))
        return self.n_Gd[here_G] / self.grid.shape @ self.crystal.reciprocal_dx, self.delta_G[here_G]


class ScreenedInteraction(NamedTuple):
    """W[P, Q] at one q, in hartree: as Dyson's equation gives it, and with the head correction, for a sum over q."""

    dyson_PQ: np.ndarray
    corrected_PQ: np.ndarray


def screen(coulomb_uu: np.ndarray, chi_juu: np.ndarray) -> None:
    """Replace each χ between ISDF points by W − J, with W = (1 − Jχ)⁻¹ J. Both are in single precision."""
    # The points' values differ by orders of magnitude, which the pivoting must not see.
    scale_u = np.sqrt(abs(coulomb_uu.diagonal().real) + 1e-30)
    scale_uu = np.outer(scale_u, scale_u).astype(np.float32)
    j_uu = (coulomb_uu / scale_uu).astype(np.complex64)
    for chi_uu in chi_juu:
        chi_uu *= scale_uu
        # LAPACK sees the transposes, and so solves W (1 − χJ) = J.
        dielectric_uu = chi_uu @ -j_uu
        dielectric_uu[np.diag_indices(len(j_uu))] += 1
        np.subtract(cgesv(dielectric_uu.T, j_uu.T, overwrite_a=True)[2].T, j_uu, out=chi_uu)
        chi_uu *= scale_uu


def screened_interaction(fit: Fit, chi_PQ: np.ndarray | None, head: Head | None) -> ScreenedInteraction:
    """Return W = (1 − Jχ)⁻¹ J at the q of `fit`, and W + Σ_Q δ(Q) σ_Q† σ_Q.

    σ_Q gives a fitted density's Fourier component at Q. With no `chi_PQ` the interaction is not screened, and with no
    `head` it is not corrected.
    """
    w_PQ = fit.coulomb()
    if chi_PQ is not None:
        chi_PQ = chi_PQ[: fit.size, : fit.size]
        if not (2 * fit.q_d % 1).any():  # Time reversal makes both real.
            w_PQ, chi_PQ = w_PQ.real.copy(), chi_PQ.real.copy()
        if isinstance(fit, PointFit) and np.iscomplexobj(chi_PQ):
            screen(w_PQ, induced_jPQ := chi_PQ[None].astype(np.complex64))
            w_PQ = w_PQ + induced_jPQ[0]
        else:
            w_PQ = np.linalg.solve(np.eye(len(chi_PQ)) - w_PQ @ chi_PQ, w_PQ)
    if head is not None:
        waves_Gx, delta_G = head.at(fit.q_d)
        if len(delta_G):
            sigma_GP = fit.fourier(waves_Gx)
            return ScreenedInteraction(w_PQ, w_PQ + (sigma_GP.conj().T * delta_G) @ sigma_GP)
    return ScreenedInteraction(w_PQ, w_PQ)


def fitted_chi(fit: Fit, chi: np.ndarray) -> np.ndarray:
    """Return χ between the coefficients of `fit`, from χ between the projections. Any further rows are kept."""
    rows = fit.size + len(fit.waves_Gx)
    for _ in range(2):
        chi = np.hstack([fit.coefficients(chi[:rows].T), chi[rows:].T]).conj()
    return chi


def cell_polarizability(fit: Fit, chi: np.ndarray | None) -> np.ndarray:
    """Return α[x, x] in bohr³, from the fit at q = 0 and its χ with the rows of r. It is 0 with no χ."""
    if chi is None:
        return np.zeros((3, 3))
    size, coulomb_PQ = fit.size, fit.coulomb().real
    chi_PQ, wing_Px = chi[:size, :size].real, chi[:size, size:].real
    return -(
        chi[size:, size:].real + wing_Px.T @ np.linalg.solve(np.eye(size) - coulomb_PQ @ chi_PQ, coulomb_PQ @ wing_Px)
    )


def macroscopic_response(crystal: Cell, polarizability_xx: np.ndarray) -> dict[str, list]:
    """Return α as a summary gives it: ε = 1 + 4πα/V in 3D, the screening length r₀ = 2πα/A in 2D, and α/L in 1D."""
    susceptibility_xx = polarizability_xx / crystal.volume
    if crystal.dimension == 3:
        return {"dielectric_tensor": (np.eye(3) + 4 * np.pi * susceptibility_xx).tolist()}
    if crystal.dimension == 1:
        return {"polarizability_angstrom2": (BOHR_ANGSTROM**2 * susceptibility_xx).tolist()}
    return {"screening_length_angstrom": (2 * np.pi * BOHR_ANGSTROM * susceptibility_xx[:2, :2]).tolist()}


def cell_polarizability_of(crystal: Cell, summary: Mapping[str, Any]) -> np.ndarray:
    """Return α[x, x] in bohr³ from the `macroscopic_response` of a sheet, whose α_zz is left at zero, or of a bulk."""
    if crystal.dimension == 3:
        return (np.array(summary["dielectric_tensor"]) - np.eye(3)) * crystal.volume / (4 * np.pi)
    return np.pad(summary["screening_length_angstrom"], (0, 1)) * crystal.volume / (2 * np.pi * BOHR_ANGSTROM)
