"""The fit by points at any q, as the later stages use it.

A pair density's projections are its values x_μ at the points, and its exact Fourier components ρ_G at the shortest
waves G ≡ q along the lattice. Its coefficients B are the values, corrected so that the fitted density Σ_μ B_μ ζ_μ has
those components. The correction is a multiple of n(r) e^{iG·r}, where n is a typical pair density. With that function's
values g[μ, G], and σ and κ as in `density_fit`,

    B = x + g (σg + κ)⁻¹ (ρ − σx)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import h5py
import numpy as np
from scipy import sparse

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.real_space import BlochOrbitals
from aiida_gbse.engine.integrals.points.long_range import Profiles, SmoothFunctions
from aiida_gbse.engine.integrals.points.plan import PRECISIONS, FitPlan
from aiida_gbse.gaussians.lattice_matrix import LatticeMatrix
from aiida_gbse.isdf.fit import inverse_covariance
from aiida_gbse.isdf.symmetric_points import SymmetricPoints
from aiida_gbse.lattice.cell import Cell, bloch_phases, waves_within
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.symmetry.symmetrize_cell import nearest_images

LONG_WAVE = 0.5
"""1/bohr. The fit follows a density's Fourier components below this, exactly so as they near zero."""
# In units of η. Beyond it, undoing the smooth functions' damping would magnify their errors over thirtyfold.
_SMOOTH_WAVES = 5.3
_ROWS_PER_POINT, _RIDGE = 8, 1e-6


def exact_waves(crystal: Cell, q_d: np.ndarray) -> np.ndarray:
    """Return the wave vectors [G, x], in 1/bohr, at which the fit at q follows the exact density."""
    return waves_within(crystal, q_d, 0.999 * LONG_WAVE)


@dataclass(frozen=True, eq=False)
class PointIntegrals:
    """The contents of an integrals file of the fit by points. All is in real space, and so serves any k grid.

    `typical_u` is n at the points. `short_range` and `smooth` give the two parts of J(q).
    """

    mean_field: MeanField
    points: SymmetricPoints
    typical_u: np.ndarray
    short_range: LatticeMatrix
    smooth: SmoothFunctions
    matrix_elements: MatrixElements

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.points)

    @cached_property
    def orbitals(self) -> BlochOrbitals:
        return BlochOrbitals(self.mean_field.basis, self.points.points_ux)

    def projections_from(self, left: Bands, right: Bands) -> Iterator[np.ndarray]:
        """Yield x[n, μ, m] = ψ*_m(r_μ) ψ_nk(r_μ) for each k of `right`, with the states m of the one k of `left`."""
        left_um = self.orbitals.states(left)[0].conj()
        return (psi_un.T[:, :, None] * left_um for psi_un in self.orbitals.states(right))

    def write(self, group: h5py.Group) -> None:
        operations = self.points.operations
        group.update(positions_bohr=self.points.points_ux, typical_density=self.typical_u)
        for name in ("rotation_xx", "translation_x", "on_k_dd"):
            group[name] = [getattr(operation, name) for operation in operations]
        self.short_range.write(group.create_group("short_range_coulomb"))
        self.smooth.write(group.create_group("smooth_functions"))

    @classmethod
    def read(cls, group: h5py.Group, mean_field: MeanField, matrix_elements: MatrixElements) -> Self:
        crystal, points_ux = mean_field.crystal, group["positions_bohr"][()]
        columns = (group[name][()] for name in ("rotation_xx", "translation_x", "on_k_dd"))
        return cls(
            mean_field,
            SymmetricPoints.of(crystal, points_ux, [Operation(*row) for row in zip(*columns, strict=True)]),
            group["typical_density"][()],
            LatticeMatrix.read(group["short_range_coulomb"]),
            SmoothFunctions.read(group["smooth_functions"], crystal, points_ux),
            matrix_elements,
        )


class PointFit:
    """The fit at the fractional wave vector `q_d`. It has the members of `interface.Fit`."""

    def __init__(self, integrals: PointIntegrals, q_d: np.ndarray) -> None:
        self._integrals, self.q_d, self.size = integrals, q_d, integrals.size
        self.waves_Gx = exact_waves(integrals.mean_field.crystal, q_d)

    @cached_property
    def _profiles(self) -> Profiles:
        return self._integrals.smooth.at(self.q_d)

    @cached_property
    def _correction(self) -> np.ndarray:
        """The matrices σ[G, μ] and (g (σg + κ)⁻¹)ᵀ[G, μ]."""
        sigma_Gu = self.fourier(self.waves_Gx)
        g_uG = self._integrals.typical_u[:, None] * np.exp(1j * self._integrals.points.points_ux @ self.waves_Gx.T)
        gram_GG, x_G = sigma_Gu @ g_uG, (self.waves_Gx**2).sum(axis=1) / LONG_WAVE**2
        kappa_G = 0.1 * gram_GG.diagonal().real * (x_G / (1 - x_G)) ** 2
        return np.array([sigma_Gu, np.linalg.solve((gram_GG + np.diag(kappa_G)).T, g_uG.T)])

    def coefficients(self, projections_sP: np.ndarray) -> np.ndarray:
        """Return B[s, μ] of densities with the projections [s, μ + G]."""
        x_su, rho_sG = projections_sP[:, : self.size], projections_sP[:, self.size :]
        if not len(self.waves_Gx):
            return x_su
        sigma_Gu, gain_Gu = self._correction
        b_su = (rho_sG - x_su @ sigma_Gu.T) @ gain_Gu
        b_su += x_su
        return b_su

    def fourier(self, waves_Gx: np.ndarray) -> np.ndarray:
        """Return σ[G, μ], such that σB is the fitted density's Fourier component at each G ≡ q along the lattice.

        The smooth functions give the long waves. Only the head correction of a tiny k grid asks for others.
        """
        sigma_Gu = np.empty((len(waves_Gx), self.size), complex)
        long_G = np.linalg.norm(waves_Gx, axis=1) < _SMOOTH_WAVES * self._integrals.smooth.eta
        if long_G.any():
            sigma_Gu[long_G] = self._profiles.transform(waves_Gx[long_G])
        if not long_G.all():
            sigma_Gu[~long_G] = self._fitted_fourier(waves_Gx[~long_G])
        return sigma_Gu

    def _fitted_fourier(self, waves_Gx: np.ndarray) -> np.ndarray:
        """Return σ[G, μ] by least squares, from the exact components of the weighted states' products at a few k."""
        integrals, elements = self._integrals, self._integrals.matrix_elements
        mean_field = integrals.mean_field
        count = 4 + _ROWS_PER_POINT * self.size // (max(s.occupied for s in mean_field.spins) * mean_field.basis.size)
        k_kd = np.random.default_rng(0).random((count, len(self.q_d)))
        plan, sides = FitPlan.of(mean_field, PRECISIONS["small"]), []
        for side, at_kd in enumerate((k_kd, k_kd + self.q_d)):
            c_kMn = plan.weighted(at_kd)[side]
            sides.append(Bands(at_kd, np.zeros((count, c_kMn.shape[2])), c_kMn))
        left_ukm, right_ukn = (integrals.orbitals.states(bands).swapaxes(0, 1) for bands in sides)
        x_us = (left_ukm.conj()[..., None] * right_ukn[:, :, None]).reshape(self.size, -1)
        rho_Gs = np.array([elements.between(elements.plane_waves(G_x[None]), *sides).ravel() for G_x in waves_Gx])
        return rho_Gs @ x_us.conj().T @ inverse_covariance(x_us @ x_us.conj().T, _RIDGE)

    def coulomb(self) -> np.ndarray:
        """Return J[μ, ν] = (ζ_μ | 1/r | ζ_ν). B₁† J B₂ is the Coulomb integral of two densities, in hartree."""
        return self._integrals.short_range.at(self.q_d) + self._profiles.interaction()

    def to_smooth(self) -> sparse.csr_array:
        """Return the identity: values at points are as smooth in q as the states are."""
        return sparse.eye_array(self.size, dtype=np.float32, format="csr")

    def unit_charges(self) -> np.ndarray:
        """Return B[μ, a] of a unit charge on each atom: n(r), under a Gaussian about that atom."""
        integrals, columns = self._integrals, []
        crystal = integrals.mean_field.crystal.nuclei
        for centre_x in crystal.positions_ax:
            alone = Cell(crystal.lattice_dx, ("X",), centre_x[None])
            _, cell_ud, apart_ux = nearest_images(alone, integrals.points.points_ux)
            density_u = integrals.typical_u * np.exp(-0.15 * (apart_ux**2).sum(axis=1))
            columns.append(density_u * bloch_phases(self.q_d, cell_ud) / (density_u @ integrals.smooth.charge_u))
        return np.array(columns).T
