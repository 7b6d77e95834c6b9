"""The terms of a GTH pseudopotential (Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)).

    v_loc(r) = −(Z/r) erf(x/√2) + e^{−x²/2} Σ_n C_n x^{2n},    x = r / r_loc
    V_nl = Σ |p_ilm⟩ h^l_ii′ ⟨p_i′lm|,    V_so = Σ |p_ilm⟩ k^l_ii′ ⟨lm| L·S |lm′⟩ ⟨p_i′lm′|

p_ilm is r^{l+2i} e^{−r²/2r_l²} Y_lm, normalised. A factor r^{2n} multiplies the Fourier transform of a Gaussian of
exponent α by n! α^−n L_n^{l+1/2}(q²/4α), a Laguerre polynomial. `potential` is PySCF's list: the electrons by l, r_loc,
the number of C and the C, the number of l, and then (r_l, the number of projectors, h) for each l.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import factorial, gamma

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erf, eval_genlaguerre

from aiida_gbse.bands.mean_field import SpinOrbitTerms
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.gaussians.fourier import fourier_transform
from aiida_gbse.gaussians.libcint import Cluster, cells_within_cutoff
from aiida_gbse.lattice.cell import Cell, bloch_sum
from aiida_gbse.symmetry.orbital_rotation import harmonic_rotation

_TIMES_R2 = ("int1e_ovlp", "int1e_r2_origi", "int1e_r4_origi")


def local_potential(potential: list, r_r: np.ndarray) -> np.ndarray:
    """v_loc[r], in hartree."""
    x_r = r_r / potential[1]
    short_r = np.exp(-(x_r**2) / 2) * sum(c * x_r ** (2 * n) for n, c in enumerate(potential[3]))
    return short_r - sum(potential[0]) * erf(x_r / np.sqrt(2)) / r_r


def local_transform(potential: list, q_q: np.ndarray) -> np.ndarray:
    """∫ v_loc e^{−iq·r} as [q]. At q = 0 the Coulomb divergence −4πZ/q² is left out."""
    radius, half_q = potential[1], (q_q * potential[1]) ** 2 / 2
    short_q = sum(c * 2**n * factorial(n) * eval_genlaguerre(n, 0.5, half_q) for n, c in enumerate(potential[3]))
    coulomb_q = np.where(q_q > 0, -4 * np.pi / np.where(q_q > 0, q_q, 1) ** 2, 2 * np.pi * radius**2)
    return np.exp(-half_q) * (sum(potential[0]) * coulomb_q + (2 * np.pi) ** 1.5 * radius**3 * short_q)


def tightest_exponent(potential: list, l: int) -> float:
    """The exponent, in 1/bohr², of the tightest Gaussian that a state of this l may need in the potential."""
    radii = [block[0] for block in potential[5 + l : 6 + l] if block[1]]
    return max([1 / potential[1] ** 2 / (1 + l), *(1 / radius**2 for radius in radii)])


@dataclass(frozen=True, eq=False)
class Projectors:
    """The projectors of a crystal's nuclei, in the order of the atom, l, i and m."""

    nuclei: Cell
    potentials: Mapping[str, list]

    @cached_property
    def _channels(self) -> list[tuple[int, int, float, np.ndarray]]:
        """The atom, l, the exponent and h of each set of projectors."""
        return [
            (atom, l, 0.5 / radius**2, np.array(h_ii))
            for atom, symbol in enumerate(self.nuclei.symbols)
            for l, (radius, count, h_ii) in enumerate(self.potentials[symbol][5:])
            if count
        ]

    @cached_property
    def gaussians(self) -> Basis:
        """For each projector, the Gaussian that it is r^{2i} times."""
        shells = [(atom, Shell(l, (alpha,))) for atom, l, alpha, h_ii in self._channels for _ in h_ii]
        return Basis(self.nuclei, tuple(shell for _, shell in shells), np.array([atom for atom, _ in shells], int))

    @cached_property
    def factors(self) -> list[tuple[int, float]]:
        """For each shell of `gaussians`: its i, and the number by which r^{2i} times it is normalised."""
        return [
            (i, (2 * alpha) ** i * np.sqrt(gamma(l + 1.5) / gamma(l + 2 * i + 1.5)))
            for _, l, alpha, h_ii in self._channels
            for i in range(len(h_ii))
        ]

    @cached_property
    def coupling_pp(self) -> np.ndarray:
        """h between all projectors, in hartree."""
        return block_diag(np.zeros((0, 0)), *(np.kron(h_ii, np.eye(2 * l + 1)) for _, l, _, h_ii in self._channels))

    def on_waves(self, q_Gx: np.ndarray) -> np.ndarray:
        """The Fourier transforms [p, G]."""
        if not self._channels:
            return np.zeros((0, len(q_Gx)), complex)
        square_G, transform_pG = (q_Gx**2).sum(axis=1), fourier_transform(self.gaussians, q_Gx).T
        for s in range(len(self.factors)):
            transform_pG[slice(*self.gaussians.offset_s[s : s + 2])] *= self.factor_in_waves(s, square_G)
        return transform_pG

    def factor_in_space(self, s: int, square_r: np.ndarray) -> np.ndarray:
        """Projector s over its Gaussian, at the squared radii."""
        i, norm = self.factors[s]
        return norm * square_r**i

    def factor_in_waves(self, s: int, square_q: np.ndarray) -> np.ndarray:
        """The ratio of their Fourier transforms, at the squared wave vectors."""
        (i, norm), shell = self.factors[s], self.gaussians.shells[s]
        alpha = shell.exponents[0]
        return norm * factorial(i) / alpha**i * eval_genlaguerre(i, shell.l + 0.5, square_q / (4 * alpha))

    def on_orbitals(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """The cells [R, d], and ⟨p in cell 0 | M in cell R⟩ as [R, p, M]."""
        softest = min((alpha for _, _, alpha, _ in self._channels), default=1.0)
        cells_Rd = cells_within_cutoff(basis, 1 / (1 / softest + 1 / basis.smallest_exponent_s.min()))
        images, blocks = Cluster.of(basis, cells_Rd), [np.zeros((0, len(cells_Rd) * basis.size))]
        if self._channels:
            count, both = len(self.factors), Cluster.of(self.gaussians) + images
            for s, (i, norm) in enumerate(self.factors):
                blocks.append(norm * both.integrals(_TIMES_R2[i], (s, s + 1, count, len(both))))
        projection_pRM = np.concatenate(blocks).reshape(len(self.coupling_pp), len(cells_Rd), basis.size)
        return cells_Rd, np.ascontiguousarray(projection_pRM.swapaxes(0, 1))

    def matrix(self, on_orbitals: tuple[np.ndarray, np.ndarray], k_kd: np.ndarray) -> np.ndarray:
        """V_nl[k, M, N] in hartree, at fractional k."""
        projection_kpM = bloch_sum(k_kd, *on_orbitals)
        return projection_kpM.conj().swapaxes(1, 2) @ self.coupling_pp @ projection_kpM

    def spin_orbit(self, basis: Basis) -> SpinOrbitTerms:
        """V_so, if the potentials hold k in the place of h. L·S is i σ · C / 2, with iC as L between real harmonics."""
        blocks = [np.kron(k_ii, _rotation_generators(l)) / 2 for _, l, _, k_ii in self._channels]
        coupling_xpp = np.array([block_diag(np.zeros((0, 0)), *(block[x] for block in blocks)) for x in range(3)])
        return SpinOrbitTerms(*self.on_orbitals(basis), coupling_xpp)


def _rotation_generators(l: int) -> np.ndarray:
    """The real C[x, m, m′] = L / i. A rotation by θ about x is e^{−iθL} = e^{θC}."""
    from scipy.linalg import logm
    from scipy.spatial.transform import Rotation

    angle = 0.5
    turns = (harmonic_rotation(l, Rotation.from_rotvec(angle * axis_x).as_matrix()) for axis_x in np.eye(3))
    return np.array([logm(turn_mm).real / angle for turn_mm in turns]).round(12)
