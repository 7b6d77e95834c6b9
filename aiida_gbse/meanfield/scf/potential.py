"""The local Kohn-Sham potential v_ion + v_H[ρ] + v_xc[ρ], on the uniform grid and in the spheres.

Nothing here depends on the orbital basis. The divergences of v_ion and v_H at G = 0 cancel in a neutral cell, and are
left out of both. On the grid, the hard density of each sphere is stood in for by smooth charges with its multipoles.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.gth import atomic_density
from aiida_gbse.meanfield.scf.pseudopotential import local_transform
from aiida_gbse.meanfield.scf.spheres.integrals import SphereIntegrals
from aiida_gbse.meanfield.scf.spheres.sphere import Sphere, radial_values
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves
from aiida_gbse.meanfield.scf.truncation_1d import without_images
from aiida_gbse.meanfield.scf.truncation_2d import dipole_corrected
from aiida_gbse.symmetry.orbital_rotation import harmonic_rotation
from aiida_gbse.symmetry.symmetrize_cell import atom_images

_Y00 = (4 * np.pi) ** -0.5
# The weight of a sphere's density matrix in the residual's norm, in √hartree.
_SPHERE_WEIGHT = 0.07


@dataclass(frozen=True, eq=False)
class LocalOperator:
    """A local potential in hartree: ṽ at the grid's points, and each sphere's correction between its functions."""

    grid_i: np.ndarray
    sphere_ajj: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Potential:
    """The whole local potential, and its exchange-correlation part.

    The vacuum levels below and above a sheet are ∓ half of `vacuum_step`, in hartree.
    """

    whole: LocalOperator
    exchange_correlation: LocalOperator
    vacuum_step: float


@dataclass(frozen=True, eq=False)
class DensityModel:
    """Densities and their potentials. A density is one real vector [s], so that densities can be mixed.

    It holds the smooth density with the spheres' stand-ins as ρ(G), then half of each sphere's density matrix.
    """

    nuclei: Cell
    spheres: Mapping[str, Sphere]
    grid: DensityGrid

    @cached_property
    def sphere_a(self) -> list[Sphere]:
        return [self.spheres[symbol] for symbol in self.nuclei.symbols]

    @cached_property
    def electrons(self) -> int:
        return sum(sphere.species.valence for sphere in self.sphere_a)

    @cached_property
    def highest_l(self) -> int:
        return max(sphere.highest_l for sphere in self.sphere_a)

    @cached_property
    def weight_s(self) -> np.ndarray:
        """The norm of weight · Δρ is about √((Δρ | v | Δρ) / electrons): the error of a level, in hartree."""
        on_grid_G = np.sqrt(abs(self.grid.hartree(np.full(len(self.grid.waves_Gx), self.grid.volume))))
        in_spheres = np.full(sum(self._halves_a), _SPHERE_WEIGHT)
        return np.append(np.repeat(on_grid_G, 2), in_spheres) / np.sqrt(self.electrons)

    def density(self, smooth_i: np.ndarray, density_ajj: list[np.ndarray]) -> np.ndarray:
        """The density [s], averaged over the space group, from ρ̃ at the points and the spheres' density matrices."""
        symmetric_ajj = [np.zeros_like(density_jj) for density_jj in density_ajj]
        for image_a, rotations in self._rotations:
            for symbol, image, density_jj in zip(self.nuclei.symbols, image_a, density_ajj, strict=True):
                symmetric_ajj[image] += rotations[symbol] @ (rotations[symbol] @ density_jj).T / len(self._rotations)
        return self._packed(self.grid.symmetrised(self.grid.to_waves(smooth_i)), symmetric_ajj)

    def atomic_density(self) -> np.ndarray:
        """A first density [s]: that of the free atoms."""
        q_q, size_G = np.linspace(0, self.grid.limit, 200), np.sqrt(self.grid.squares_G)
        smooth_G, density_jj = {}, {}
        for symbol, sphere in self.spheres.items():
            density_jj[symbol] = np.zeros((sphere.size, sphere.size))
            for shell, electrons in sphere.species.filled_shells():
                hard_jm = sphere.hard_part(shell)
                smooth_r = radial_values(shell, sphere.grid.r_r) - hard_jm[:, 0] @ sphere.hard.values_jr
                c_jm = np.vstack([sphere.smooth.coefficients(shell.l, smooth_r, sphere.grid), hard_jm])
                density_jj[symbol] += electrons / (2 * shell.l + 1) * c_jm @ c_jm.T
            hard_r = _Y00 * self._integrals[symbol].hard_density(density_jj[symbol])[0]
            smooth_q = atomic_density(sphere.species, q_q) - sphere.grid.transform(0, hard_r, q_q)
            smooth_G[symbol] = CubicSpline(q_q, smooth_q)(size_G)
        return self._packed(self._on_atoms(smooth_G), [density_jj[symbol] for symbol in self.nuclei.symbols])

    def potential(self, density_s: np.ndarray, functional: Functional) -> Potential:
        """The potential of a density.

        Its electrostatic part averages to that of the ions' cores in a bulk crystal. It is zero far from a chain, and
        midway between a sheet's two vacuum levels.
        """
        grid, integrals_a = self.grid, [self._integrals[symbol] for symbol in self.nuclei.symbols]
        charge_G, density_ajj = self._unpacked(density_s)
        hard_aLr = [one.hard_density(density_jj) for one, density_jj in zip(integrals_a, density_ajj, strict=True)]
        hartree_aLr = [one.hard_hartree(hard_Lr) for one, hard_Lr in zip(integrals_a, hard_aLr, strict=True)]

        smooth_G, step = self._ionic_G + grid.hartree(charge_G), 0.0
        in_spheres = sum(v_Lr[0] @ one.grid.weight_r for one, v_Lr in zip(self.sphere_a, hartree_aLr, strict=True))
        smooth_G[0] -= in_spheres / (_Y00 * grid.volume)
        if self.nuclei.dimension == 2:
            smooth_G, step = dipole_corrected(grid, self.nuclei, smooth_G)
        smooth_i = grid.to_points(smooth_G)
        if self.nuclei.dimension == 1:
            smooth_i = smooth_i + without_images(grid, self.nuclei, smooth_G)
            smooth_G = grid.to_waves(smooth_i)
        xc_i = grid.to_points(grid.exchange_correlation(charge_G - self._stand_ins(hard_aLr), functional))

        whole_ajj, xc_ajj = [], []
        for a, (sphere, integrals, hard_Lr) in enumerate(zip(self.sphere_a, integrals_a, hartree_aLr, strict=True)):
            centred_G = smooth_G * grid.phases(self.nuclei.positions_ax[a])
            hard_Lr[0] += sphere.hard_ion_r / _Y00
            smooth_Lr = self._waves.components(centred_G, sphere.grid, sphere.highest_l)
            xc_ajj.append(integrals.exchange_correlation(density_ajj[a], functional))
            whole_ajj.append(xc_ajj[-1] + integrals.electrostatic(smooth_Lr, hard_Lr))
        return Potential(LocalOperator(smooth_i + xc_i, whole_ajj), LocalOperator(xc_i, xc_ajj), step)

    @cached_property
    def _integrals(self) -> dict[str, SphereIntegrals]:
        return {symbol: SphereIntegrals(sphere) for symbol, sphere in self.spheres.items()}

    @cached_property
    def _waves(self) -> SphericalWaves:
        return SphericalWaves(self.grid.waves_Gx, self.grid.limit, self.highest_l)

    @cached_property
    def _rotations(self) -> list[tuple[np.ndarray, dict[str, sparse.csr_array]]]:
        """For each operation: where it takes the atoms, and how it mixes the functions of each element's sphere."""
        found = []
        for operation in self.grid.operations:
            turn_lmm = [harmonic_rotation(l, operation.rotation_xx).round(13) for l in range(self.highest_l + 1)]
            matrices = {symbol: sphere.rotation(turn_lmm) for symbol, sphere in self.spheres.items()}
            found.append((atom_images(self.nuclei, operation)[0], matrices))
        return found

    @cached_property
    def _ionic_G(self) -> np.ndarray:
        size_G = np.sqrt(self.grid.squares_G)
        return self._on_atoms(
            {
                symbol: local_transform(sphere.species.pseudopotential, size_G)
                - self._waves.of_components(sphere.hard_ion_r[None] / _Y00, sphere.grid)
                for symbol, sphere in self.spheres.items()
            }
        )

    def _on_atoms(self, transform_G: Mapping[str, np.ndarray]) -> np.ndarray:
        """The coefficients [G] of the sum over the atoms of each element's function."""
        atoms = zip(self.nuclei.symbols, self.nuclei.positions_ax, strict=True)
        terms = (transform_G[symbol] * self.grid.phases(-at_x) for symbol, at_x in atoms)
        return sum(terms, np.zeros(len(self.grid.waves_Gx))) / self.grid.volume

    def _stand_ins(self, hard_aLr: list[np.ndarray]) -> np.ndarray:
        """The coefficients [G] of the smooth charges that have the multipoles of these hard densities."""
        total_G = np.zeros(len(self.grid.waves_Gx), complex)
        for symbol, at_x, hard_Lr in zip(self.nuclei.symbols, self.nuclei.positions_ax, hard_aLr, strict=True):
            sphere = self.spheres[symbol]
            charge_Lr = self._integrals[symbol].moments(hard_Lr)[:, None] * sphere.multipoles.values_jr
            total_G += self._waves.of_components(charge_Lr, sphere.grid) * self.grid.phases(-at_x)
        return total_G / self.grid.volume

    def _packed(self, smooth_G: np.ndarray, density_ajj: list[np.ndarray]) -> np.ndarray:
        atoms = zip(self.nuclei.symbols, density_ajj, strict=True)
        hard_aLr = [self._integrals[symbol].hard_density(density_jj) for symbol, density_jj in atoms]
        halves = (density_jj[np.triu_indices(len(density_jj))] for density_jj in density_ajj)
        return np.concatenate([(smooth_G + self._stand_ins(hard_aLr)).view(float), *halves])

    def _unpacked(self, density_s: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        on_grid, *halves = np.split(density_s, np.cumsum([2 * len(self.grid.waves_Gx), *self._halves_a[:-1]]))
        density_ajj = [np.empty((sphere.size, sphere.size)) for sphere in self.sphere_a]
        for density_jj, half in zip(density_ajj, halves, strict=True):
            upper = np.triu_indices(len(density_jj))
            density_jj[upper] = density_jj.T[upper] = half
        return on_grid.view(complex), density_ajj

    @property
    def _halves_a(self) -> list[int]:
        return [sphere.size * (sphere.size + 1) // 2 for sphere in self.sphere_a]
