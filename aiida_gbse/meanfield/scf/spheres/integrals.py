"""Densities and matrix elements inside one sphere, on a product of radial points and Lebedev's directions.

With D the density matrix in the sphere's functions χ_j = f_j(r) Y_L(j), the density is ρ = Σ D_jj′ χ_j χ_j′, and the
smooth density ρ̃ is the same sum over the smooth functions. The radial and the angular sums are taken one after the
other, through n_LL′(r) = Σ_{j in L, j′ in L′} f_j D_jj′ f_j′.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from pyscf.dft.LebedevGrid import MakeAngularGrid

from aiida_gbse.gaussians.fourier import solid_harmonics
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.spheres.sphere import Sphere

_DIRECTIONS, _POISSON_FUNCTIONS = 194, 22


@dataclass(frozen=True, eq=False)
class _Directions:
    """The directions and their weights, the harmonics Y there, their pairs P = Y_L Y_L′, and the pairs' gradients."""

    unit_ox: np.ndarray
    weight_o: np.ndarray
    harmonic_oL: np.ndarray
    pair_Po: np.ndarray
    gradient_xPo: np.ndarray


@cache
def _directions(highest: int) -> _Directions:
    def pairs(vectors_ox: np.ndarray) -> np.ndarray:
        harmonic_Lo = solid_harmonics(highest, vectors_ox / np.sqrt((vectors_ox**2).sum(axis=1))[:, None]).T
        return (harmonic_Lo[:, None] * harmonic_Lo).reshape(-1, len(vectors_ox))

    rule = MakeAngularGrid(_DIRECTIONS)
    unit_ox, step = rule[:, :3], 1e-20
    # An imaginary step gives a derivative with no rounding error.
    gradient_xPo = np.array([pairs(unit_ox + 1j * step * axis_x).imag / step for axis_x in np.eye(3)])
    return _Directions(unit_ox, 4 * np.pi * rule[:, 3], solid_harmonics(highest, unit_ox), pairs(unit_ox), gradient_xPo)


@dataclass(frozen=True, eq=False)
class SphereIntegrals:
    """The quadrature of one element's sphere. All is in atomic units."""

    sphere: Sphere

    def hard_density(self, density_jj: np.ndarray) -> np.ndarray:
        """The components [L, r] of ρ − ρ̃."""
        whole_rP, smooth_rP = (self._radial_pairs(density_jj, own, 0) for own in self._whole_and_smooth)
        angles = self._angles
        return ((whole_rP - smooth_rP) @ angles.pair_Po * angles.weight_o @ angles.harmonic_oL).T

    def moments(self, hard_Lr: np.ndarray) -> np.ndarray:
        """Its multipole moments Q[L] = ∫ r^l Y_L (ρ − ρ̃)."""
        grid = self.sphere.grid
        return (hard_Lr * grid.r_r ** self.sphere.multipoles.l_j[:, None]) @ grid.weight_r

    def hard_hartree(self, hard_Lr: np.ndarray) -> np.ndarray:
        """The potential [L, r] of ρ − ρ̃ less its stand-in. That has no moments, so it ends at the surface."""
        multipoles = self.sphere.multipoles
        charge_Lr = hard_Lr - self.moments(hard_Lr)[:, None] * multipoles.values_jr
        return np.array([self._green_lrr[l] @ charge_r for l, charge_r in zip(multipoles.l_j, charge_Lr, strict=True)])

    def electrostatic(self, smooth_Lr: np.ndarray, hard_Lr: np.ndarray) -> np.ndarray:
        """The matrix [j, j] of ⟨χ | ṽ + δv | χ′⟩, less ⟨χ | ṽ | χ′⟩ between smooth functions."""
        whole, smooth = self._whole_and_smooth
        whole_ro, smooth_ro = (v_Lr.T @ self._angles.harmonic_oL.T for v_Lr in (smooth_Lr + hard_Lr, smooth_Lr))
        return self._matrix(whole_ro[None], whole) - self._matrix(smooth_ro[None], smooth)

    def exchange_correlation(self, density_zjj: np.ndarray, functional: Functional) -> np.ndarray:
        """Each spin's matrix [z, j, j] of v_xc[ρ], less that of v_xc[ρ̃] between smooth functions."""

        def matrices(functions: np.ndarray) -> np.ndarray:
            density_zcro = np.array(
                [self._density(own_jj, functions, functional.has_gradient) for own_jj in density_zjj]
            )
            return np.array([self._matrix(slope_cro, functions) for slope_cro in functional.slopes(density_zcro)])

        whole, smooth = self._whole_and_smooth
        return matrices(whole) - matrices(smooth)

    @property
    def _angles(self) -> _Directions:
        return _directions(self.sphere.highest_l)

    @cached_property
    def _whole_and_smooth(self) -> tuple[np.ndarray, np.ndarray]:
        """f_j(r) and its slope as [2, r, j, L], zero unless L is that of j; and the same of the smooth ones alone."""
        sphere = self.sphere
        values_jr = np.vstack([sphere.smooth.values_jr, sphere.hard.values_jr])
        harmonic_j = np.concatenate([sphere.smooth.harmonic_j, sphere.hard.harmonic_j])
        own_jL = harmonic_j[:, None] == np.arange((sphere.highest_l + 1) ** 2)
        whole = np.ascontiguousarray(np.array([values_jr.T, sphere.grid.slope(values_jr).T])[..., None] * own_jL)
        return whole, np.ascontiguousarray(whole[:, :, : len(sphere.smooth)])

    @cached_property
    def _green_lrr(self) -> list[np.ndarray]:
        """Solves the radial Poisson equation by Galerkin's method, with a potential that is zero at the surface."""
        grid, green_lrr = self.sphere.grid, []
        for l in range(self.sphere.highest_l + 1):
            f_nr = grid.orthonormal(grid.polynomials(l, _POISSON_FUNCTIONS, 1), 1e-10)
            green_lrr.append(4 * np.pi * f_nr.T @ np.linalg.solve(grid.laplacian(l, f_nr), f_nr * grid.weight_r))
        return green_lrr

    def _radial_pairs(self, density_jj: np.ndarray, functions: np.ndarray, order: int) -> np.ndarray:
        """n[r, P], or with `order` 1 half of its slope."""
        _, radii, size, _ = functions.shape
        mixed_rLj = (functions[0].swapaxes(1, 2).reshape(-1, size) @ density_jj[:size, :size]).reshape(radii, -1, size)
        return (mixed_rLj @ functions[order]).reshape(radii, -1)

    def _density(self, density_jj: np.ndarray, functions: np.ndarray, with_gradient: bool) -> np.ndarray:
        """The density, and then its gradient, as [c, r, o]."""
        angles, pairs_rP = self._angles, self._radial_pairs(density_jj, functions, 0)
        density_cro = (pairs_rP @ angles.pair_Po)[None]
        if not with_gradient:
            return density_cro
        outward_ro = 2 * self._radial_pairs(density_jj, functions, 1) @ angles.pair_Po
        around_xro = pairs_rP / self.sphere.grid.r_r[:, None] @ angles.gradient_xPo
        return np.concatenate([density_cro, around_xro + outward_ro * angles.unit_ox.T[:, None]])

    def _matrix(self, slope_cro: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """∫ v χ χ′ + h · ∇(χ χ′) as [j, j], where `slope_cro` holds v and then, for a GGA, the vector h."""
        angles, grid, (value_rjL, slope_rjL) = self._angles, self.sphere.grid, functions
        weighted_cro, shape = slope_cro * grid.weight_r[:, None] * angles.weight_o, (-1, *value_rjL.shape[2:] * 2)
        plain_rP, half_rjL = weighted_cro[0] @ angles.pair_Po.T, 0
        if len(slope_cro) > 1:
            plain_rP += (weighted_cro[1:] @ angles.gradient_xPo.swapaxes(1, 2)).sum(axis=0) / grid.r_r[:, None]
            outward_rP = (weighted_cro[1:] * angles.unit_ox.T[:, None]).sum(axis=0) @ angles.pair_Po.T
            half_rjL = slope_rjL @ outward_rP.reshape(shape)
        half_jj = np.tensordot(half_rjL + value_rjL @ plain_rP.reshape(shape) / 2, value_rjL, ((0, 2), (0, 2)))
        return np.pad(half_jj + half_jj.T, (0, self.sphere.size - len(half_jj)))
