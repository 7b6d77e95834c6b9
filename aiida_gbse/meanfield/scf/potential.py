"""The local Kohn-Sham potential v_ion + v_H[ρ] + v_xc[ρ], on the uniform grid and in the spheres.

Nothing here depends on the orbital basis. The divergences of v_ion and v_H at G = 0 cancel in a neutral cell, and are
left out of both. On the grid, the hard density of each sphere is stood in for by smooth charges with its multipoles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.gth import atomic_density
from aiida_gbse.meanfield.scf.pseudopotential import local_transform
from aiida_gbse.meanfield.scf.spheres.integrals import SphereIntegrals
from aiida_gbse.meanfield.scf.spheres.sphere import Sphere, radial_values
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves
from aiida_gbse.meanfield.scf.spin.hubbard import Hubbard
from aiida_gbse.meanfield.scf.spin.moments import magnetic_shell, starting_moments
from aiida_gbse.meanfield.scf.truncation_1d import without_images
from aiida_gbse.meanfield.scf.truncation_2d import dipole_corrected
from aiida_gbse.symmetry.orbital_rotation import harmonic_rotation
from aiida_gbse.symmetry.symmetrize_cell import atom_images

_Y00 = (4 * np.pi) ** -0.5
# The weights in the residual's norm, in √hartree, of a sphere's density matrix and of the occupations that U acts on.
_SPHERE_WEIGHT, _HUBBARD_WEIGHT = 0.07, 0.5
# Hartree bohr³: about the exchange kernel of a valence density. A magnetisation acts through it, and not through 4π/G².
_SPIN_KERNEL = 2.0


@dataclass(frozen=True, eq=False)
class LocalOperator:
    """A local potential in hartree: ṽ at the grid's points, and each sphere's correction between its functions.

    A Hubbard potential follows the spheres as one more matrix, between the orbitals that it acts on.
    """

    grid_i: np.ndarray
    sphere_ajj: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Potential:
    """For each spin the whole potential, and its exchange-correlation part. Both include any Hubbard potential.

    The vacuum levels below and above a sheet are ∓ half of `vacuum_step`, in hartree.
    """

    whole_z: list[LocalOperator]
    exchange_correlation_z: list[LocalOperator]
    vacuum_step: float


@dataclass(frozen=True, eq=False)
class DensityModel:
    """Densities and their potentials. A density is one real vector [s], so that densities can be mixed.

    It holds the smooth density with the spheres' stand-ins as ρ(G), then half of each sphere's density matrix, and of
    the occupations of `hubbard`. If the nuclei have moments, the same follows for the magnetisation ρ↑ − ρ↓.
    """

    nuclei: Cell
    spheres: Mapping[str, Sphere]
    grid: DensityGrid
    hubbard: Hubbard | None = None

    @property
    def is_magnet(self) -> bool:
        return any(self.nuclei.moments)

    @property
    def spins(self) -> int:
        """The length of the index z."""
        return 1 + self.is_magnet

    @cached_property
    def size_a(self) -> list[int]:
        """The number of each sphere's functions, and then that of any Hubbard orbitals."""
        return [sphere.size for sphere in self.sphere_a] + ([self.hubbard.shells.size] if self.hubbard else [])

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
        charge_G = np.sqrt(abs(self.grid.hartree(np.full(len(self.grid.waves_Gx), self.grid.volume))))
        spin_G = np.full(len(charge_G), np.sqrt(_SPIN_KERNEL * self.grid.volume))
        weight_a = [_SPHERE_WEIGHT] * len(self.sphere_a) + [_HUBBARD_WEIGHT] * bool(self.hubbard)
        in_spheres = np.repeat(weight_a, self._halves_a)
        parts = [np.append(np.repeat(on_grid_G, 2), in_spheres) for on_grid_G in (charge_G, spin_G)[: self.spins]]
        return np.concatenate(parts) / np.sqrt(self.electrons)

    def density(self, by_spin: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """The density [s], averaged over the space group.

        Each spin gives ρ̃ at the points, and then the density matrices of `size_a`.
        """
        own_zs = [self._symmetrised(smooth_i, density_ajj) for smooth_i, *density_ajj in by_spin]
        return np.append(own_zs[0] + own_zs[1], own_zs[0] - own_zs[1]) if self.is_magnet else own_zs[0]

    def atomic_density(self) -> np.ndarray:
        """A first density [s]: that of the free atoms, each with its starting moment in one shell."""
        filled = {symbol: sphere.species.filled_shells() for symbol, sphere in self.spheres.items()}
        charge_s = self._of_shells(filled, np.ones(len(self.sphere_a)))
        if not self.is_magnet:
            return charge_s
        polarised = {s: own[magnetic_shell(s, self.spheres[s].species)] for s, own in filled.items()}
        electrons_a = np.array([polarised[symbol][1] for symbol in self.nuclei.symbols])
        share_a = np.clip(starting_moments(self.nuclei) / electrons_a, -1, 1)
        return np.append(charge_s, self._of_shells({symbol: [one] for symbol, one in polarised.items()}, share_a))

    def magnetisation(self, density_s: np.ndarray) -> np.ndarray:
        """A magnet's ρ↑ − ρ↓ at the grid's points [i], in 1/bohr³, with stand-ins for its hard parts."""
        return self.grid.to_points(self._unpacked(np.split(density_s, 2)[1])[0])

    def unpaired(self, density_s: np.ndarray) -> float:
        """A magnet's ∫ |ρ↑ − ρ↓|."""
        return float(abs(self.magnetisation(density_s)).mean() * self.grid.volume)

    def potential(self, density_s: np.ndarray, functional: Functional) -> Potential:
        """The potential of a density.

        Its electrostatic part averages to that of the ions' cores in a bulk crystal. It is zero far from a chain, and
        midway between a sheet's two vacuum levels.
        """
        grid, integrals_a = self.grid, [self._integrals[symbol] for symbol in self.nuclei.symbols]
        parts = [self._unpacked(part_s) for part_s in np.split(density_s, self.spins)]
        hard_aLr, *magnetic = (self._hard_densities(density_ajj) for _, density_ajj in parts)
        charge_G = parts[0][0]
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
        pairs = zip(parts, (hard_aLr, *magnetic), strict=True)
        soft_zG = _by_spin([part_G - self._stand_ins(own_aLr) for (part_G, _), own_aLr in pairs])
        xc_zi = [grid.to_points(xc_G) for xc_G in grid.exchange_correlation(soft_zG, functional)]
        density_azjj = [_by_spin(own) for own in zip(*(density_ajj for _, density_ajj in parts), strict=True)]

        whole_azjj, xc_azjj = [], []
        for a, (sphere, integrals, hard_Lr) in enumerate(zip(self.sphere_a, integrals_a, hartree_aLr, strict=True)):
            centred_G = smooth_G * grid.phases(self.nuclei.positions_ax[a])
            hard_Lr[0] += sphere.hard_ion_r / _Y00
            smooth_Lr = self._waves.components(centred_G, sphere.grid, sphere.highest_l)
            xc_azjj.append(integrals.exchange_correlation(density_azjj[a], functional))
            whole_azjj.append(xc_azjj[-1] + integrals.electrostatic(smooth_Lr, hard_Lr))
        if self.hubbard:
            xc_azjj.append(self.hubbard.potential(density_azjj[-1] * self.spins / SPIN_DEGENERACY))
            whole_azjj.append(xc_azjj[-1])
        return Potential(
            [LocalOperator(smooth_i + xc_i, [own[z] for own in whole_azjj]) for z, xc_i in enumerate(xc_zi)],
            [LocalOperator(xc_i, [own[z] for own in xc_azjj]) for z, xc_i in enumerate(xc_zi)],
            step,
        )

    def _symmetrised(self, smooth_i: np.ndarray, density_ajj: list[np.ndarray]) -> np.ndarray:
        symmetric_ajj = [np.zeros((sphere.size,) * 2) for sphere in self.sphere_a]
        for image_a, rotations in self._rotations:
            for symbol, image, density_jj in zip(self.nuclei.symbols, image_a, density_ajj, strict=False):
                symmetric_ajj[image] += rotations[symbol] @ (rotations[symbol] @ density_jj).T / len(self._rotations)
        if self.hubbard:
            symmetric_ajj.append(self.hubbard.symmetrised(density_ajj[-1], self.grid.operations))
        return self._packed(self.grid.symmetrised(self.grid.to_waves(smooth_i)), symmetric_ajj)

    def _of_shells(self, filled: Mapping[str, Sequence[tuple[Shell, int]]], share_a: np.ndarray) -> np.ndarray:
        """The density of each element's spherical shells and their electrons, times a factor for each atom."""
        q_q, size_G = np.linspace(0, self.grid.limit, 200), np.sqrt(self.grid.squares_G)
        smooth_G, density_jj, symbols = {}, {}, self.nuclei.symbols
        for symbol, sphere in self.spheres.items():
            density_jj[symbol] = np.zeros((sphere.size, sphere.size))
            for shell, electrons in filled[symbol]:
                hard_jm = sphere.hard_part(shell)
                smooth_r = radial_values(shell, sphere.grid.r_r) - hard_jm[:, 0] @ sphere.hard.values_jr
                c_jm = np.vstack([sphere.smooth.coefficients(shell.l, smooth_r, sphere.grid), hard_jm])
                density_jj[symbol] += electrons / (2 * shell.l + 1) * c_jm @ c_jm.T
            hard_r = _Y00 * self._integrals[symbol].hard_density(density_jj[symbol])[0]
            smooth_q = atomic_density(filled[symbol], q_q) - sphere.grid.transform(0, hard_r, q_q)
            smooth_G[symbol] = CubicSpline(q_q, smooth_q)(size_G)
        density_ajj = [share * density_jj[symbol] for symbol, share in zip(symbols, share_a, strict=True)]
        if self.hubbard:
            own = zip(self.hubbard.shells.atom_s, self.hubbard.shells.l_s, strict=True)
            electrons_s = [share_a[a] * {shell.l: n for shell, n in filled[symbols[a]]}.get(l, 0) for a, l in own]
            density_ajj.append(self.hubbard.spherical(electrons_s))
        return self._packed(self._on_atoms(smooth_G, share_a), density_ajj)

    def _hard_densities(self, density_ajj: list[np.ndarray]) -> list[np.ndarray]:
        atoms = zip(self.nuclei.symbols, density_ajj, strict=False)
        return [self._integrals[symbol].hard_density(density_jj) for symbol, density_jj in atoms]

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
            },
            np.ones(len(self.sphere_a)),
        )

    def _on_atoms(self, transform_G: Mapping[str, np.ndarray], share_a: np.ndarray) -> np.ndarray:
        """The coefficients [G] of the sum over the atoms of each element's function, times the atom's share."""
        atoms = zip(self.nuclei.symbols, self.nuclei.positions_ax, share_a, strict=True)
        terms = (share * transform_G[symbol] * self.grid.phases(-at_x) for symbol, at_x, share in atoms)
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
        hard_aLr = self._hard_densities(density_ajj)
        halves = (density_jj[np.triu_indices(len(density_jj))] for density_jj in density_ajj)
        return np.concatenate([(smooth_G + self._stand_ins(hard_aLr)).view(float), *halves])

    def _unpacked(self, density_s: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        on_grid, *halves = np.split(density_s, np.cumsum([2 * len(self.grid.waves_Gx), *self._halves_a[:-1]]))
        density_ajj = [np.empty((size, size)) for size in self.size_a]
        for density_jj, half in zip(density_ajj, halves, strict=True):
            upper = np.triu_indices(len(density_jj))
            density_jj[upper] = density_jj.T[upper] = half
        return on_grid.view(complex), density_ajj

    @property
    def _halves_a(self) -> list[int]:
        return [size * (size + 1) // 2 for size in self.size_a]


def _by_spin(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each spin's share [z, ...] of a charge and a magnetisation. A charge alone is its own only spin."""
    return np.array([parts[0] + parts[1], parts[0] - parts[1]]) / 2 if len(parts) == 2 else parts[0][None]
