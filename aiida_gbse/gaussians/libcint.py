"""Integrals and values of Gaussians, from libcint through PySCF, in atomic units.

libcint knows no lattice. A periodic integral is therefore taken over a finite cluster: the shells of the home cell, and
their images in the cells within a cutoff radius. The radius follows from the Gaussian product theorem: two Gaussians
with exponents α and β, a distance d apart, overlap as e^{−αβd²/(α + β)}.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pyscf import gto
from pyscf.gto import ft_ao, moleintor

from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import lattice_points

# libcint skips products of primitives below e^−this. Its default is 60, and it takes no less than 40.
_EXPONENT_CUTOFF = 40


@dataclass(frozen=True, eq=False)
class Cluster:
    """A finite list of Gaussians: entry n is `shells[shell_n[n]]` at `centres_nx[n]`."""

    shells: tuple[Shell, ...]
    shell_n: np.ndarray
    centres_nx: np.ndarray

    @classmethod
    def of(cls, basis: Basis, cells_Rd: np.ndarray | None = None) -> Self:
        """The cluster of the home cell's shells, or of the whole basis in each of the cells in turn."""
        shifts_Rx = np.zeros((1, 3)) if cells_Rd is None else cells_Rd @ basis.crystal.lattice_dx
        centres_nx = (shifts_Rx[:, None] + basis.centres_sx).reshape(-1, 3)
        return cls(basis.shells, np.tile(np.arange(len(basis.shells)), len(shifts_Rx)), centres_nx)

    def __len__(self) -> int:
        return len(self.shell_n)

    def __add__(self, other: "Cluster") -> "Cluster":
        shell_n = np.concatenate([self.shell_n, other.shell_n + len(self.shells)])
        return Cluster(self.shells + other.shells, shell_n, np.concatenate([self.centres_nx, other.centres_nx]))

    @cached_property
    def molecule(self) -> gto.Mole:
        """The cluster as a PySCF Mole.

        Its tables are filled directly: building one is slow, and reorders the shells.
        """
        count = len(self)
        radial = [np.concatenate([shell.exponents, shell.radial_coefficients]) for shell in self.shells]
        start_s = gto.PTR_ENV_START + 3 * count + np.cumsum([0] + [len(numbers) for numbers in radial[:-1]])
        primitives_s = np.array([len(shell.exponents) for shell in self.shells])
        atm = np.zeros((count, gto.ATM_SLOTS), np.int32)
        atm[:, gto.PTR_COORD] = gto.PTR_ENV_START + 3 * np.arange(count)
        bas = np.zeros((count, gto.BAS_SLOTS), np.int32)
        bas[:, gto.ATOM_OF] = np.arange(count)
        bas[:, gto.ANG_OF] = np.array([shell.l for shell in self.shells])[self.shell_n]
        bas[:, gto.NPRIM_OF] = primitives_s[self.shell_n]
        bas[:, gto.NCTR_OF] = 1
        bas[:, gto.PTR_EXP] = start_s[self.shell_n]
        bas[:, gto.PTR_COEFF] = (start_s + primitives_s)[self.shell_n]
        molecule = gto.Mole()
        molecule._atm, molecule._bas, molecule._built = atm, bas, True
        molecule._env = np.concatenate([np.zeros(gto.PTR_ENV_START), self.centres_nx.ravel(), *radial])
        return molecule

    def integrals(self, name: str, ranges: tuple[int, ...], omega: float = 0.0, negligible: float = 0.0) -> np.ndarray:
        """libcint's integral `name`, with one axis of functions for each (start, stop) of entries in `ranges`.

        With `omega`, 1/r becomes erfc(ωr)/r. Pairs of primitives whose product is below `negligible` may be skipped.
        """
        molecule = self.molecule
        env = molecule._env.copy()
        env[gto.PTR_RANGE_OMEGA], env[gto.PTR_EXPCUTOFF] = -omega, _EXPONENT_CUTOFF
        if negligible < np.exp(-_EXPONENT_CUTOFF):
            components = 1 if name.endswith("_origi") else None  # PySCF's table lacks these, and would warn.
            return moleintor.getints(f"{name}_sph", molecule._atm, molecule._bas, env, ranges, components)
        # The cutoff takes the coefficients into account, so smaller ones stand for a lower cutoff.
        scale = np.sqrt(np.exp(-_EXPONENT_CUTOFF) / negligible)
        for first, count in np.unique(molecule._bas[:, [gto.PTR_COEFF, gto.NPRIM_OF]], axis=0):
            env[first : first + count] *= scale
        return moleintor.getints(f"{name}_sph", molecule._atm, molecule._bas, env, ranges) / scale ** (len(ranges) // 2)

    def values(self, points_ix: np.ndarray) -> np.ndarray:
        """The values φ[i, a] of all the cluster's functions at the points, in bohr^−3/2."""
        return self.molecule.eval_gto("GTOval_sph", points_ix)

    def pair_fourier(self, waves_Gx: np.ndarray, ranges: tuple[int, ...]) -> np.ndarray:
        """∫ e^{−iG·r} φ_a(r) φ_b(r) dr, [G, a, b], over ranges of entries."""
        return ft_ao.ft_aopair(self.molecule, waves_Gx, shls_slice=ranges)


def cells_within_cutoff(basis: Basis, exponent: float, decay: float = 30.0) -> np.ndarray:
    """The cells [R, d], in ± pairs, that bring some two atoms within the cutoff radius √(decay / exponent).

    For the overlap of two Gaussians of exponent α, `exponent` is α/2, and what is left out is below about e^−decay.
    """
    crystal = basis.crystal
    between_nx = (crystal.positions_ax[:, None] - crystal.positions_ax).reshape(-1, 3)
    radius = np.sqrt(decay / exponent)
    cells_Rd = lattice_points(crystal.lattice_dx, radius + np.linalg.norm(between_nx, axis=1).max())
    distance_Rn = np.linalg.norm((cells_Rd @ crystal.lattice_dx)[:, None] + between_nx, axis=2)
    return cells_Rd[distance_Rn.min(axis=1) <= radius]


def two_centre(basis: Basis, cells_Rd: np.ndarray, name: str = "int1e_ovlp", omega: float = 0.0) -> np.ndarray:
    """⟨M in cell 0 | operator | N in cell R⟩ as [R, M, N], or [R, x, M, N] for a vector operator."""
    home, images = Cluster.of(basis), Cluster.of(basis, cells_Rd)
    block = (home + images).integrals(name, (0, len(home), len(home), len(home) + len(images)), omega)
    return np.ascontiguousarray(np.moveaxis(block.reshape(*block.shape[:-1], len(cells_Rd), basis.size), -2, 0))
