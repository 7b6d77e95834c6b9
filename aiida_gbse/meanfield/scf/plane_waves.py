"""Bloch functions at one k, as plane waves for their smooth parts and as the spheres' functions near the nuclei.

By Poisson's summation formula, a Bloch sum of Gaussians in a box of volume Ω needs no sum over cells, only the
Gaussian's Fourier transform:

    Σ_R e^{ik·R} φ(r − R) = Σ_G c_G e^{i(k + G)·r} / √Ω,    c_G = φ(k + G) / √Ω

So diffuse shells cost no more than tight ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import dual
from aiida_gbse.meanfield.scf.potential import DensityModel, LocalOperator
from aiida_gbse.meanfield.scf.spheres.sphere import ORBITAL_SHARE, radial_transform
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves, expanded, overlaps
from aiida_gbse.symmetry.orbital_rotation import atom_slices

_POINTS_AT_A_TIME = 2**18


@dataclass(frozen=True, eq=False)
class States:
    """Bloch functions: the coefficients [n, G] of their smooth parts, and those [n, j] in each atom's sphere."""

    smooth_nG: np.ndarray
    sphere_anj: list[np.ndarray]

    def combined(self, c_nm: np.ndarray) -> "States":
        """The functions Σ_n c_nm ψ_n, in the same precision."""
        c_mn = c_nm.T.astype(self.smooth_nG.dtype)
        return States(c_mn @ self.smooth_nG, [c_mn @ own_nj for own_nj in self.sphere_anj])

    def in_single_precision(self) -> "States":
        return States(self.smooth_nG.astype(np.complex64), [one.astype(np.complex64) for one in self.sphere_anj])


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The orbitals' waves k + G, for a fractional k."""

    model: DensityModel
    k_d: np.ndarray

    @property
    def limit(self) -> float:
        return ORBITAL_SHARE * self.model.grid.limit

    @cached_property
    def _integers_Gd(self) -> np.ndarray:
        return self.model.grid.integers_within(self.k_d @ self.model.nuclei.reciprocal_dx, self.limit).astype(np.int32)

    @property
    def q_Gx(self) -> np.ndarray:
        """k + G, in 1/bohr."""
        return self._integers_Gd @ dual(self.model.grid.box_xx) + self.k_d @ self.model.nuclei.reciprocal_dx

    def phases(self, position_x: np.ndarray) -> np.ndarray:
        """e^{i(k + G)·τ} / √Ω as [G]."""
        return np.exp(1j * (self.q_Gx @ position_x)) / np.sqrt(self.model.grid.volume)

    def spherical(self, highest_l: int = 0) -> SphericalWaves:
        return SphericalWaves(self.q_Gx, self.limit, max(highest_l, self.model.highest_l))

    def transforms(self, basis: Basis, waves: SphericalWaves, dtype: type = complex) -> np.ndarray:
        """The coefficients [M, G] of the whole Gaussians, up to the limit."""
        c_MG: np.ndarray = np.empty((basis.size, len(waves.q_Gx)), dtype)
        # The harmonics hold the factor q^l already. At q = 0 it is divided out of a small number instead.
        size_G = np.maximum(np.linalg.norm(waves.q_Gx, axis=1), 1e-9)
        for atom, position_x in enumerate(basis.crystal.positions_ax):
            phase_G = self.phases(-position_x)
            for s in np.flatnonzero(basis.atom_s == atom):
                l = basis.l_s[s]
                radial_G = radial_transform(basis.shells[s], size_G) * (-1j * self.limit / size_G) ** l * phase_G
                c_MG[slice(*basis.offset_s[s : s + 2])] = waves.harmonic_LG[l**2 : (l + 1) ** 2] * radial_G
        return c_MG

    def orbitals(self, basis: Basis) -> States:
        """The Bloch sums of a basis whose first sites are the model's nuclei."""
        model, waves = self.model, self.spherical(int(basis.l_s.max()))
        smooth_MG, hard_aMj = self.transforms(basis, waves), hard_parts(model, basis)
        sphere_aMj, slices = list(hard_aMj), atom_slices(basis)
        for sphere, atoms in self.by_element():
            table_jG = waves.table(sphere.hard, sphere.grid)
            for a, phase_G in atoms:
                smooth_MG[slices[a]] -= expanded(table_jG, sphere.hard.l_j, phase_G, hard_aMj[a][slices[a]])
        for sphere, atoms in self.by_element():
            table_jG = waves.table(sphere.smooth, sphere.grid)
            for a, phase_G in atoms:
                sphere_aMj[a] = np.hstack([overlaps(table_jG, sphere.smooth.l_j, phase_G, smooth_MG), hard_aMj[a]])
        return States(smooth_MG, sphere_aMj)

    def matrices(self, states: States, operators: list[LocalOperator]) -> np.ndarray:
        """⟨ψ_n | v | ψ_m⟩ as [operator, n, m], in hartree.

        The FFTs are in single precision. Their rounding errors spread over all waves, so little of them is left in a
        matrix element, if that is summed in the precision of the states.
        """
        smooth_nG = states.smooth_nG
        applied_vmG = self.applied([one.grid_i for one in operators], smooth_nG.astype(np.complex64, copy=False))
        matrix_vnm = np.array([smooth_nG @ np.conj(one_mG, out=one_mG).T for one_mG in applied_vmG], complex).conj()
        for matrix_nm, operator in zip(matrix_vnm, operators, strict=True):
            for own_nj, sphere_jj in zip(states.sphere_anj, operator.sphere_ajj, strict=True):
                matrix_nm += own_nj.conj() @ sphere_jj @ own_nj.T
        return matrix_vnm

    def applied(self, potentials: list[np.ndarray], c_nG: np.ndarray) -> np.ndarray:
        """The coefficients [v, n, G] of ṽ ψ̃ for each ṽ[i], in single precision."""
        potentials = [potential_i.astype(np.float32).reshape(self.model.grid.shape) for potential_i in potentials]
        applied_vnG, (shape, place_G) = np.empty((len(potentials), *c_nG.shape), np.complex64), self._box
        for some, on_points in self._on_points(c_nG):
            for potential, applied_nG in zip(potentials, applied_vnG, strict=True):
                values = np.multiply(on_points, potential, out=on_points if potential is potentials[-1] else None)
                for axis in (3, 2, 1):
                    values = fft.fft(values, axis=axis, norm="forward", overwrite_x=True)
                    values = values[(slice(None),) * axis + (slice(shape[axis - 1]),)]
                applied_nG[some] = values.reshape(len(values), -1)[:, place_G]
        return applied_vnG

    def density(self, c_nG: np.ndarray) -> np.ndarray:
        """Σ_n |ψ̃_n|² at the grid's points [i], in 1/bohr³."""
        density = np.zeros(self.model.grid.shape)
        for _, values in self._on_points(c_nG):
            density += (values.real**2 + values.imag**2).sum(axis=0)
        return density.ravel() / self.model.grid.volume

    def by_element(self) -> Iterator:
        """Each element's sphere, with the numbers and the `phases` of its atoms."""
        nuclei = self.model.nuclei
        for symbol, sphere in self.model.spheres.items():
            atoms = [a for a, own in enumerate(nuclei.symbols) if own == symbol]
            yield sphere, ((a, self.phases(nuclei.positions_ax[a])) for a in atoms)

    @cached_property
    def _box(self) -> tuple[tuple[int, ...], np.ndarray]:
        """The least box of integers that holds the waves, and their places in it."""
        from_corner_Gd = self._integers_Gd - self._integers_Gd.min(axis=0)
        shape = tuple(from_corner_Gd.max(axis=0) + 1)
        return shape, np.ravel_multi_index(from_corner_Gd.T, shape)

    def _on_points(self, c_nG: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """A few functions at a time, at the grid's points, but for a phase that they share.

        That phase moves the waves to a corner of the FFT's box. Each axis is then padded only as its turn comes.
        """
        (shape, place_G), grid = self._box, self.model.grid
        step = max(1, _POINTS_AT_A_TIME // grid.points)
        for some in (slice(start, start + step) for start in range(0, len(c_nG), step)):
            values = np.zeros((len(c_nG[some]), *shape), c_nG.dtype)
            values.reshape(len(values), -1)[:, place_G] = c_nG[some]
            for axis in (1, 2, 3):
                values = fft.ifft(values, grid.shape[axis - 1], axis, norm="forward", overwrite_x=True)
            yield some, values


def hard_parts(model: DensityModel, basis: Basis) -> list[np.ndarray]:
    """For each nucleus, the coefficients [M, j] of the orbitals' δ in its sphere's hard functions."""
    hard_aMj = [np.zeros((basis.size, len(sphere.hard))) for sphere in model.sphere_a]
    for s, (atom, shell) in enumerate(zip(basis.atom_s, basis.shells, strict=True)):
        if atom < len(hard_aMj):
            hard_aMj[atom][slice(*basis.offset_s[s : s + 2])] = model.sphere_a[atom].hard_part(shell).T
    return hard_aMj
