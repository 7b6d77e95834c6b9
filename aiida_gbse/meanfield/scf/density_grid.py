"""The uniform grid of the built-in SCF: densities and potentials as plane waves and at its points.

    f(r) = Σ_G f(G) e^{iG·r}, over the sphere G²/2 ≤ cutoff

A sphere, unlike the FFT's box of waves, has every rotation of the crystal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from aiida_gbse import limits
from aiida_gbse.lattice.cell import cell_volume, dual
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.symmetry.space_group import Operation

# A magnet's density fades out from this share of the longest wave vector.
_FADES_FROM = 0.85


@dataclass(frozen=True, eq=False)
class DensityGrid:
    """The grid of a box whose vectors are in bohr, for a cutoff in hartree.

    `operations` must map the box onto itself.
    """

    box_xx: np.ndarray
    cutoff: float
    operations: Sequence[Operation]

    @cached_property
    def volume(self) -> float:
        return cell_volume(self.box_xx)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each vector: the least that holds the sphere and suits the FFT."""
        highest_d = np.sqrt(2 * self.cutoff) * np.linalg.norm(self.box_xx, axis=1) / (2 * np.pi)
        limits.DENSITY_POINTS.check(np.prod(2 * highest_d), "The SCF")
        return tuple(fft.next_fast_len(2 * int(highest) + 1) for highest in highest_d)

    @property
    def points(self) -> int:
        return int(np.prod(self.shape))

    def integers_within(self, k_x: np.ndarray, limit: float) -> np.ndarray:
        """The integers n[G, d] of the waves with |k + G| ≤ limit. If G = 0 is among them, it comes first."""
        middle_d, half_d = -self.box_xx @ k_x / (2 * np.pi), limit * np.linalg.norm(self.box_xx, axis=1) / (2 * np.pi)
        axes = [
            np.arange(np.ceil(m - h), np.floor(m + h) + 1, dtype=int) for m, h in zip(middle_d, half_d, strict=True)
        ]
        axes = [np.roll(axis, axis[0]) for axis in axes]
        n_id = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        return n_id[((n_id @ dual(self.box_xx) + k_x) ** 2).sum(axis=1) <= limit**2]

    @property
    def limit(self) -> float:
        """The radius of the sphere of waves, in 1/bohr."""
        return float(np.sqrt(2 * self.cutoff))

    @cached_property
    def _integers_Gd(self) -> np.ndarray:
        return self.integers_within(np.zeros(3), self.limit)

    @cached_property
    def _place_G(self) -> np.ndarray:
        return np.ravel_multi_index(self._integers_Gd.T, self.shape, mode="wrap")

    @cached_property
    def waves_Gx(self) -> np.ndarray:
        """The waves [G, x] of the sphere, in 1/bohr. G = 0 comes first."""
        return self._integers_Gd @ dual(self.box_xx)

    @cached_property
    def squares_G(self) -> np.ndarray:
        return (self.waves_Gx**2).sum(axis=1)

    def phases(self, position_x: np.ndarray) -> np.ndarray:
        """e^{iG·τ} as [G], from the three factors along the box's axes."""
        angle_d, phase_G = dual(self.box_xx) @ position_x, np.ones(len(self._place_G), complex)
        for angle, n_G, count in zip(angle_d, self._integers_Gd.T, self.shape, strict=True):
            phase_G *= np.exp(1j * angle * fft.fftfreq(count, 1 / count))[n_G]
        return phase_G

    def to_points(self, function_G: np.ndarray) -> np.ndarray:
        """The values f[i] of a real function with the coefficients f[G]."""
        box_i = np.zeros(self.points, complex)
        box_i[self._place_G] = function_G
        return fft.ifftn(box_i.reshape(self.shape), norm="forward").real.ravel()

    def to_waves(self, function_i: np.ndarray) -> np.ndarray:
        """The coefficients f[G] of a function with the values f[i]. Waves outside the sphere are dropped."""
        return fft.fftn(function_i.reshape(self.shape), norm="forward").ravel()[self._place_G]

    @cached_property
    def _rotated_gG(self) -> list[np.ndarray]:
        """For each operation, the place in the box of each wave's image."""
        rotated = (np.rint(self.waves_Gx @ g.rotation_xx.T @ self.box_xx.T / (2 * np.pi)) for g in self.operations)
        return [np.ravel_multi_index(n_Gd.astype(int).T, self.shape, mode="wrap").astype(np.int32) for n_Gd in rotated]

    def symmetrised(self, function_G: np.ndarray) -> np.ndarray:
        """The coefficients [G] of the mean of f(gr) over the space group."""
        box_i = np.zeros(self.points, complex)
        box_i[self._place_G] = function_G
        total_G = np.zeros_like(function_G)
        for operation, rotated_G in zip(self.operations, self._rotated_gG, strict=True):
            shift_x = operation.translation_x @ operation.rotation_xx
            total_G += box_i[rotated_G] * (self.phases(shift_x) if abs(shift_x).max() > 1e-12 else 1)
        return total_G / len(self.operations)

    def hartree(self, density_G: np.ndarray) -> np.ndarray:
        """The Hartree potential v[G] = 4π ρ(G) / G², in hartree, with v(0) = 0."""
        return np.concatenate([[0], 4 * np.pi * density_G[1:] / self.squares_G[1:]])

    def exchange_correlation(self, density_zG: np.ndarray, functional: Functional) -> np.ndarray:
        """Each spin's semilocal potential v[z, G] = ∂e/∂ρ − ∇ · ∂e/∂∇ρ, in hartree. e is the energy per volume."""
        if functional.kind == "HF":
            return np.zeros_like(density_zG)
        if len(density_zG) > 1:
            # A sharp end of the waves leaves a ripple all over the vacuum. Its polarisation is random, and so is then
            # the potential, which keeps the cycles from converging.
            faded_G = np.clip((np.sqrt(self.squares_G) / self.limit - _FADES_FROM) / (1 - _FADES_FROM), 0, 1)
            density_zG = density_zG * np.cos(np.pi / 2 * faded_G) ** 2
        derivatives_Gx = 1j * self.waves_Gx[:, : 3 if functional.has_gradient else 0]
        density_zci = [[self.to_points(by_G * own_G) for by_G in (1, *derivatives_Gx.T)] for own_G in density_zG]

        def potential(slope_ci: np.ndarray) -> np.ndarray:
            pairs = zip((1, *-derivatives_Gx.T), slope_ci, strict=True)
            return self.symmetrised(np.sum([by_G * self.to_waves(slope_i) for by_G, slope_i in pairs], axis=0))

        return np.array([potential(slope_ci) for slope_ci in functional.slopes(np.array(density_zci))])
