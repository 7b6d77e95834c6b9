"""Bloch functions at one k, as plane waves for their smooth parts and as the spheres' functions near the nuclei.

By Poisson's summation formula, a Bloch sum of Gaussians in a box of volume Ω needs no sum over cells, only the
Gaussian's Fourier transform:

    Σ_R e^{ik·R} φ(r − R) = Σ_G c_G e^{i(k + G)·r} / √Ω,    c_G = φ(k + G) / √Ω

So diffuse shells cost no more than tight ones. Where k = −k these sums are real functions, and two of them go to the
grid as one complex function.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import dual
from aiida_gbse.meanfield.scf.copies import Columns, Copies
from aiida_gbse.meanfield.scf.potential import DensityModel, LocalOperator
from aiida_gbse.meanfield.scf.spheres.sphere import ORBITAL_SHARE, Functions, radial_transform
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves
from aiida_gbse.meanfield.scf.wave_transform import WaveTransform

_POINTS_AT_A_TIME = 2**17
STATES_AT_A_TIME = 64


@dataclass(frozen=True, eq=False)
class States:
    """Bloch functions: the coefficients [n, G] of their smooth parts, and those [n, j] in each atom's sphere.

    With a Hubbard U, their overlaps [n, p] with its orbitals follow the spheres. `are_real` says that they are known
    to be real functions.
    """

    smooth_nG: np.ndarray
    sphere_anj: list[np.ndarray]
    are_real: bool = False

    def combined(self, c_nm: np.ndarray) -> "States":
        """The functions Σ_n c_nm ψ_n, in the same precision."""
        in_spheres = [combinations(c_nm.T, own_nj) for own_nj in self.sphere_anj]
        return States(combinations(c_nm.T, self.smooth_nG), in_spheres, self.are_real and not c_nm.imag.any())

    def in_single_precision(self) -> "States":
        in_spheres = [one.astype(np.complex64) for one in self.sphere_anj]
        return States(self.smooth_nG.astype(np.complex64), in_spheres, self.are_real)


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

    @cached_property
    def is_real(self) -> bool:
        """Whether k = −k, so that the Bloch functions can be chosen real."""
        return bool(abs(2 * self.k_d - np.rint(2 * self.k_d)).max() < 1e-12 and self._transform.opposite_G.min() >= 0)

    def conjugate(self, c_nG: np.ndarray) -> np.ndarray:
        """The coefficients [n, G] of ψ*, where k = −k."""
        return np.take(c_nG, self._transform.opposite_G, axis=1).conj()

    def unpaired(self, pair_nG: np.ndarray) -> np.ndarray:
        """The coefficients [2n, G] of the real functions that were `paired`."""
        conjugate_nG, c_nG = self.conjugate(pair_nG), np.empty((2 * len(pair_nG), pair_nG.shape[1]), pair_nG.dtype)
        np.multiply(pair_nG + conjugate_nG, 0.5, out=c_nG[::2])
        np.multiply(pair_nG - conjugate_nG, -0.5j, out=c_nG[1::2])
        return c_nG

    def spherical(self, highest_l: int = 0) -> SphericalWaves:
        return SphericalWaves(self.q_Gx, self.limit, max(highest_l, self.model.highest_l))

    def gaussians(self, basis: Basis, waves: SphericalWaves, smoothed: bool = False) -> Copies:
        """The Bloch sums of a basis up to the limit: the whole Gaussians, or their smooth parts."""
        spheres, shells_a = (
            self.model.spheres if smoothed else {},
            list(map(basis.shells_of, range(len(basis.crystal.symbols)))),
        )
        kinds = [
            (symbol if symbol in spheres else "", tuple(own))
            for symbol, own in zip(basis.crystal.symbols, shells_a, strict=True)
        ]
        # The harmonics hold the factor q^l already. At q = 0 it is divided out of a small number instead.
        size_G = np.maximum(np.linalg.norm(waves.q_Gx, axis=1), 1e-9)

        def table(shell: Shell) -> np.ndarray:
            radial_G = radial_transform(shell, size_G) * (self.limit / size_G) ** shell.l
            return waves.harmonic_LG[shell.l**2 : (shell.l + 1) ** 2] * radial_G

        tables: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        for symbol, shells in dict.fromkeys(kinds):
            table_jG = np.vstack([np.empty((0, len(size_G))), *map(table, shells)])
            if sphere := spheres.get(symbol):
                hard_jh = np.vstack([sphere.hard_part(shell).T for shell in shells])
                table_jG -= hard_jh @ waves.table(sphere.hard, sphere.grid)
            tables[symbol, shells] = table_jG, np.array([one.l for one in shells for _ in range(2 * one.l + 1)], int)
        return Copies(self.columns, tables, kinds, basis.crystal.positions_ax)

    def on_nuclei(self, functions: Mapping[str, Functions], waves: SphericalWaves, dtype: type = float) -> Copies:
        """Each element's functions in the spheres of all its atoms, with tables of this type."""
        tables: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {
            symbol: (waves.table(one, self.model.spheres[symbol].grid, dtype), one.l_j)
            for symbol, one in functions.items()
        }
        return Copies(self.columns, tables, self.model.nuclei.symbols, self.model.nuclei.positions_ax)

    def orbitals(self, basis: Basis) -> States:
        """The Bloch sums of a basis whose first sites are the model's nuclei."""
        waves = self.spherical(int(basis.l_s.max()))
        smooth = self.gaussians(basis, waves, smoothed=True)
        in_spheres = self.on_nuclei({symbol: one.smooth for symbol, one in self.model.spheres.items()}, waves)
        overlap_JM, hard_aMj = in_spheres.gram(smooth), hard_parts(self.model, basis)
        sphere_aMj = [np.hstack([overlap_JM[in_spheres.own(a)].T, hard_Mj]) for a, hard_Mj in enumerate(hard_aMj)]
        if self.model.hubbard:
            sphere_aMj.append(self.model.hubbard.projections(basis, self.k_d))
        return States(smooth.written_out(), sphere_aMj, self.is_real)

    def matrices(self, states: States, operators: list[LocalOperator]) -> np.ndarray:
        """⟨ψ_n | v | ψ_m⟩ as [operator, n, m], in hartree.

        The grid is in single precision. Its rounding errors spread over all waves, so little of them is left in a
        matrix element, if that is summed in the precision of the states.
        """
        smooth_nG, count, are_real = states.smooth_nG, len(states.smooth_nG), states.are_real
        matrix_vnm = np.zeros((len(operators), count, count), complex)
        for start in range(0, count, STATES_AT_A_TIME):
            some = slice(start, start + STATES_AT_A_TIME)
            applied_vmG = self.applied([one.grid_i for one in operators], smooth_nG[some], are_real)
            for matrix_nm, applied_mG in zip(matrix_vnm, applied_vmG, strict=True):
                matrix_nm[some, : some.stop] = products(applied_mG, smooth_nG[: some.stop], are_real)
        for matrix_nm, operator in zip(matrix_vnm, operators, strict=True):
            matrix_nm[:] = np.tril(matrix_nm) + np.tril(matrix_nm, -1).conj().T
            for own_nj, sphere_jj in zip(states.sphere_anj, operator.sphere_ajj, strict=True):
                own_nj = own_nj.real.astype(float) if are_real else own_nj
                matrix_nm += own_nj.conj() @ sphere_jj @ own_nj.T
        return matrix_vnm

    def applied(self, potentials: list[np.ndarray], c_nG: np.ndarray, are_real: bool = False) -> np.ndarray:
        """The coefficients [v, n, G] of ṽ ψ̃ for each ṽ[i], in single precision."""
        potentials = [potential_i.astype(np.float32) for potential_i in potentials]
        applied_vnG = np.empty((len(potentials), *c_nG.shape), np.complex64)
        for some, values_cni in self._on_points(c_nG.astype(np.complex64, copy=False), are_real):
            for potential_i, applied_nG in zip(potentials, applied_vnG[:, some], strict=True):
                out_cni = values_cni if potential_i is potentials[-1] else None
                out_nG = self._transform.to_waves(np.multiply(values_cni, potential_i, out=out_cni))
                applied_nG[:] = self.unpaired(out_nG)[: len(applied_nG)] if are_real else out_nG
        return applied_vnG

    def density(self, c_nG: np.ndarray, are_real: bool = False) -> np.ndarray:
        """Σ_n |ψ̃_n|² at the grid's points [i], in 1/bohr³."""
        density_i = np.zeros(self.model.grid.points)
        for _, values_cni in self._on_points(c_nG, are_real):
            density_i += np.einsum("cni,cni->i", values_cni, values_cni)
        return density_i / self.model.grid.volume

    @cached_property
    def columns(self) -> Columns:
        """The waves, in the columns that suit the nuclei."""
        nuclei, box_xx = self.model.nuclei, self.model.grid.box_xx
        return Columns.cheapest(box_xx, self.q_Gx @ box_xx.T / (2 * np.pi), nuclei.symbols, nuclei.positions_ax)

    @cached_property
    def _transform(self) -> WaveTransform:
        return WaveTransform(self._integers_Gd, self.model.grid.shape)

    def _on_points(self, c_nG: np.ndarray, are_real: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """A few functions at a time, as [2, n, i] but for a phase that they share. Real ones go in pairs, ψ + iψ′."""
        step = max(1, _POINTS_AT_A_TIME // self.model.grid.points) * (2 if are_real else 1)
        for some in (slice(start, start + step) for start in range(0, len(c_nG), step)):
            yield some, self._transform.to_points(paired(c_nG[some]) if are_real else c_nG[some])


def paired(c_nx: np.ndarray) -> np.ndarray:
    """The coefficients [n/2, x] of ψ_0 + iψ_1, ψ_2 + iψ_3 and so on. An odd one out stays alone."""
    pair_nx = c_nx[::2].astype(np.result_type(c_nx, np.complex64))
    pair_nx[: len(c_nx) // 2] += 1j * c_nx[1::2]
    return pair_nx


def products(left_ng: np.ndarray, right_mg: np.ndarray, are_real: bool) -> np.ndarray:
    """⟨left | right⟩ as [n, m], in the precision of `right_mg`. For real functions it is real, at half the cost."""
    left_ng, real = left_ng.astype(right_mg.dtype, copy=False), right_mg.real.dtype
    return left_ng.view(real) @ right_mg.view(real).T if are_real else left_ng.conj() @ right_mg.T


def combinations(c_mn: np.ndarray, x_ng: np.ndarray) -> np.ndarray:
    """Σ_n c_mn x_n as [m, g], in the precision of x. Real coefficients cost half."""
    if c_mn.imag.any():
        return c_mn.astype(x_ng.dtype) @ x_ng
    real = x_ng.real.dtype
    return (c_mn.real.astype(real) @ np.ascontiguousarray(x_ng).view(real)).view(x_ng.dtype)


def hard_parts(model: DensityModel, basis: Basis) -> list[np.ndarray]:
    """For each nucleus, the coefficients [M, j] of the orbitals' δ in its sphere's hard functions."""
    hard_aMj = [np.zeros((basis.size, len(sphere.hard))) for sphere in model.sphere_a]
    for s, (atom, shell) in enumerate(zip(basis.atom_s, basis.shells, strict=True)):
        if atom < len(hard_aMj):
            hard_aMj[atom][slice(*basis.offset_s[s : s + 2])] = model.sphere_a[atom].hard_part(shell).T
    return hard_aMj
