"""The sphere of one element: the functions in which an orbital is expanded there, and the split of its potential."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.meanfield.scf.gth import Species
from aiida_gbse.meanfield.scf.pseudopotential import local_potential, local_transform, tightest_exponent
from aiida_gbse.meanfield.scf.spheres.radial import RadialGrid, Smoothing

ORBITAL_SHARE = 0.7
"""The orbitals' longest wave vector over the density's. Smooth parts fade well before it, so products hardly alias."""
_HIGHEST_L = 4
# Singular values below which a smooth function, and the hard part of a normalised Gaussian, are left out.
_LEAST_SMOOTH, _LEAST_HARD = 3e-4, 2e-5
# The hard functions come from a ladder of exponents for each l up to this one.
_HARD_L, _SOFTEST, _LEAST_TIGHTEST, _RATIO = 3, 0.4, 2.0, 1.5
# In `hardest`: the share of a function's norm above the limit that makes it free, the weight of the ladder beside the
# species' shells, and the ridge.
_LEAST_HIGH_PASS, _LADDER_WEIGHT, _RIDGE = 3e-3, 0.1, 1e-7


@dataclass(frozen=True, eq=False)
class Functions:
    """The functions f_n(r) Y_lm, in the order of l, then n, then m. `radial_lnr[l]` holds the f of one l."""

    radial_lnr: list[np.ndarray]

    @cached_property
    def l_j(self) -> np.ndarray:
        return np.concatenate([np.full(len(f_nr) * (2 * l + 1), l) for l, f_nr in enumerate(self.radial_lnr)])

    @cached_property
    def harmonic_j(self) -> np.ndarray:
        """Each function's L."""
        return np.concatenate([np.tile(np.arange(l**2, (l + 1) ** 2), len(f)) for l, f in enumerate(self.radial_lnr)])

    @cached_property
    def values_jr(self) -> np.ndarray:
        return np.concatenate([np.repeat(f_nr, 2 * l + 1, axis=0) for l, f_nr in enumerate(self.radial_lnr)])

    def __len__(self) -> int:
        return len(self.l_j)

    def coefficients(self, l: int, f_r: np.ndarray, grid: RadialGrid) -> np.ndarray:
        """The overlaps [j, m] of these functions with f(r) Y_lm."""
        overlap_j = self.values_jr @ (grid.weight_r * f_r)
        return overlap_j[:, None] * (self.harmonic_j[:, None] == np.arange(l**2, (l + 1) ** 2))


@dataclass(frozen=True, eq=False)
class Sphere:
    """An element's sphere, for a density with waves up to `density_limit`, in 1/bohr.

    Its functions are the `smooth` ones, then the `hard` ones. Each set is orthonormal. They serve any Gaussian that is
    no tighter than those of the species or its pseudopotential, so a potential outlives a change of basis.
    """

    species: Species
    grid: RadialGrid
    density_limit: float
    _splits: dict[Shell, tuple[np.ndarray, float]] = field(default_factory=dict)

    @property
    def orbital_limit(self) -> float:
        return ORBITAL_SHARE * self.density_limit

    @cached_property
    def highest_l(self) -> int:
        return max(_HIGHEST_L, *(shell.l for shell in self.species.shells))

    @cached_property
    def size(self) -> int:
        return len(self.smooth) + len(self.hard)

    @cached_property
    def smooth(self) -> Functions:
        """They span the orbitals' plane waves inside the sphere."""
        q_q = np.linspace(0, self.orbital_limit, 40)
        waves_lqr = [self.grid.transform(l, np.diag(1 / self.grid.weight_r), q_q).T for l in range(self.highest_l + 1)]
        scale = np.linalg.norm(waves_lqr[0] * np.sqrt(self.grid.weight_r), 2)
        return Functions([self.grid.orthonormal(waves_qr / scale, _LEAST_SMOOTH) for waves_qr in waves_lqr])

    @cached_property
    def hard(self) -> Functions:
        """They span the hard parts of Gaussians. Within one l, their waves above the limit are orthogonal too."""
        radial_lnr = []
        for l in range(max(_HARD_L, *(shell.l for shell in self.species.shells)) + 1):
            f_nr = self.grid.orthonormal(self._ladder(l), _LEAST_HARD)
            radial_lnr.append(np.linalg.eigh(self.high_pass(l, f_nr))[1].T @ f_nr)
        return Functions(radial_lnr)

    @cached_property
    def hardest(self) -> Functions:
        """The few combinations of the hard functions that complete the plane waves.

        A hard function with hardly any waves above the limit is nearly a sum of plane waves. If it were free, it and
        that sum could cancel, and the small errors of both would pass for a low state. So its coefficient is tied to
        those of the others, as it is in the species' own shells, by a ridge regression.
        """
        radial_lnr = []
        for l, f_nr in enumerate(self.hard.radial_lnr):
            share_n = np.maximum(self.high_pass(l, f_nr).diagonal(), 0)
            own = [self._split(shell)[0] for shell in self.species.shells if shell.l == l]
            sample_tn = np.vstack([*own, _LADDER_WEIGHT * self._ladder(l)]) * self.grid.weight_r @ f_nr.T
            is_free_n = share_n > _LEAST_HIGH_PASS
            free_tm, tied_nr = sample_tn[:, is_free_n] * np.sqrt(share_n[is_free_n]), 0.0
            for n in np.flatnonzero(~is_free_n):
                normal_mm = share_n[n] * free_tm.T @ free_tm + _RIDGE * np.eye(free_tm.shape[1])
                tie_m = np.linalg.solve(normal_mm, share_n[n] * free_tm.T @ sample_tn[:, n])
                tied_nr = tied_nr + np.outer(tie_m * np.sqrt(share_n[is_free_n]), f_nr[n])
            radial_lnr.append(self.grid.orthonormal(f_nr[is_free_n] + tied_nr, 0))
        return Functions(radial_lnr)

    @cached_property
    def hardest_hj(self) -> np.ndarray:
        """Their coefficients in the hard functions."""
        by_l = zip(self.hardest.radial_lnr, self.hard.radial_lnr, strict=True)
        return block_diag(*(np.kron(a * self.grid.weight_r @ b.T, np.eye(2 * l + 1)) for l, (a, b) in enumerate(by_l)))

    @cached_property
    def nearest_hardest_jh(self) -> np.ndarray:
        """For each hard function, the combination of the hardest whose waves above the limit are most like its own."""
        by_l = enumerate(self.hard.radial_lnr)
        weighted_hj = self.hardest_hj @ block_diag(*(np.kron(self.high_pass(l, f), np.eye(2 * l + 1)) for l, f in by_l))
        return np.linalg.solve(weighted_hj @ self.hardest_hj.T, weighted_hj).T

    def tightest(self, l: int) -> float:
        """The largest exponent, in 1/bohr², whose hard part the functions of this l span."""
        own = [max(shell.exponents) for shell in self.species.shells if shell.l == l]
        return max(tightest_exponent(self.species.pseudopotential, l), _LEAST_TIGHTEST, *own)

    def rotation(self, rotation_lmm: list[np.ndarray]) -> sparse.csr_array:
        """The matrix [j, j] of a rotation between all the functions, from those of the harmonics."""
        sets = (enumerate(functions.radial_lnr) for functions in (self.smooth, self.hard))
        return sparse.csr_array(block_diag(*(rotation_lmm[l] for one in sets for l, f_nr in one for _ in f_nr)))

    def high_pass(self, l: int, f_nr: np.ndarray) -> np.ndarray:
        """The overlaps [n, n] of the functions' waves above the orbitals' limit. They must be orthonormal."""
        waves = RadialGrid(self.orbital_limit)
        transform_nq = self.grid.transform(l, f_nr, waves.r_r)
        return np.eye(len(f_nr)) - (transform_nq * waves.weight_r) @ transform_nq.T / (2 * np.pi) ** 3

    def hard_part(self, shell: Shell) -> np.ndarray:
        """The coefficients [j, m] of a shell's δ in the `hard` functions."""
        return self.hard.coefficients(shell.l, self._split(shell)[0], self.grid)

    def left_over(self) -> float:
        """The largest norm of the waves that a smoothed shell of the species has above the limit, and so loses."""
        return max(self._split(shell)[1] for shell in self.species.shells)

    @cached_property
    def hard_ion_r(self) -> np.ndarray:
        """The hard part of the pseudopotential's local term, in hartree."""
        smoothing, potential = Smoothing(self.grid, 0, self.density_limit), self.species.pseudopotential
        values_r, transform_q = local_potential(potential, self.grid.r_r), local_transform(potential, smoothing.q_q)
        return smoothing.hard_part(values_r[None], transform_q[None])[0]

    @cached_property
    def multipoles(self) -> Functions:
        """For each L, a smooth charge of unit moment, which stands on the grid for that of the hard density."""
        smoothings = (Smoothing(self.grid, l, self.density_limit) for l in range(self.highest_l + 1))
        return Functions([smoothing.unit_multipole()[None] for smoothing in smoothings])

    @cached_property
    def smoothing_l(self) -> list[Smoothing]:
        """For each l, how an orbital is smoothed."""
        return [Smoothing(self.grid, l, self.orbital_limit) for l in range(self.highest_l + 1)]

    def _ladder(self, l: int) -> np.ndarray:
        """The hard parts [n, r] of Gaussians whose exponents rise evenly up to the tightest."""
        count = 2 + int(np.log(self.tightest(l) / _SOFTEST) / np.log(_RATIO))
        return np.array([self._split(Shell(l, (one,)))[0] for one in np.geomspace(_SOFTEST, self.tightest(l), count)])

    def _split(self, shell: Shell) -> tuple[np.ndarray, float]:
        """A shell's hard part δ[r], and the norm of the waves that are lost."""
        if shell not in self._splits:
            smoothing = self.smoothing_l[shell.l]
            transform_nq = radial_transform(shell, smoothing.q_q)[None]
            hard_nr = smoothing.hard_part(radial_values(shell, self.grid.r_r)[None], transform_nq)
            self._splits[shell] = hard_nr[0], float(smoothing.left_over(transform_nq, hard_nr)[0])
        return self._splits[shell]


def radial_values(shell: Shell, r_r: np.ndarray) -> np.ndarray:
    """The radial function f[r] of a shell."""
    return r_r**shell.l * (np.exp(-np.outer(r_r**2, shell.exponents)) @ shell.radial_coefficients)


def radial_transform(shell: Shell, q_q: np.ndarray) -> np.ndarray:
    """Its F[q] = Σ_p c_p (π/α_p)^{3/2} (q/2α_p)^l e^{−q²/4α_p}."""
    alpha_p = np.array(shell.exponents)
    weight_p = shell.radial_coefficients * (np.pi / alpha_p) ** 1.5 / (2 * alpha_p) ** shell.l
    return q_q**shell.l * (np.exp(-np.outer(q_q**2, 0.25 / alpha_p)) @ weight_p)
