"""Γ-centred k grids, and the halves of them that time reversal leaves to compute.

A grid of N_1 × N_2 × N_3 points stands for a periodic supercell of as many cells. Any quantity that is real in real
space has A(−k) = A(k)*, so one of each pair ±k is enough.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import inf, prod
from typing import Self

import numpy as np
from scipy import fft

from aiida_gbse import limits
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.settings import (
    EXCITON_SPACING,
    MOST_SUPERCELL_ATOMS,
    QUASIPARTICLE_SPACING,
    SCREENING_SPACING,
    Sampling,
)
from aiida_gbse.units import BOHR_ANGSTROM

_SPACINGS = {"screening.kgrid": SCREENING_SPACING, "quasiparticles.kgrid": QUASIPARTICLE_SPACING}


@dataclass(frozen=True)
class KGrid:
    """The fractional points k_d = n_d / shape_d with 0 ≤ n_d < shape_d, numbered in C order. Γ is number 0."""

    shape: tuple[int, ...]

    @classmethod
    def for_crystal(cls, sampling: Sampling, crystal: Cell, key: str) -> Self:
        """The grid given, or else the coarsest one within the spacing that holds the zone's high-symmetry points.

        That needs multiples of 3 along hexagonal axes, for K, and even numbers along others. `key` names the setting.
        A protocol's spacing is widened where a bulk crystal's supercell would have too many atoms.
        """
        if sampling.kgrid:
            dimension = crystal.dimension
            if len(sampling.kgrid) < dimension or any(n != 1 for n in sampling.kgrid[dimension:]):
                raise SettingsError(
                    f"{key} = {list(sampling.kgrid)} does not suit {crystal.formula}, which is periodic in {dimension} "
                    f"direction{'s' * (dimension > 1)}. Give {dimension} number{'s' * (dimension > 1)}."
                )
            limits.K_POINTS.check(prod(sampling.kgrid), key)
            return cls(tuple(sampling.kgrid[:dimension]))
        if sampling.spacing:
            return cls._within(sampling.spacing, crystal, key)
        by_protocol, protocol = _SPACINGS.get(key, EXCITON_SPACING), sampling.protocol or "balanced"
        spacing, coarsest = (by_protocol[name][crystal.dimension] for name in (protocol, "fast"))
        grid = cls._within(spacing, crystal, key)
        if crystal.dimension == 3 and key != "quasiparticles.kgrid":
            most = MOST_SUPERCELL_ATOMS.get(protocol, inf) / len(crystal.nuclei.symbols)
            length_d = np.linalg.norm(crystal.reciprocal_dx, axis=1) / BOHR_ANGSTROM
            while len(grid) > most and spacing < coarsest:
                # The least spacing at which some axis needs fewer points than it does now.
                fewer_d = np.ceil(length_d / spacing) - 1
                spacing = min(1.00001 * (length_d / fewer_d.clip(1e-9)).min(), coarsest)
                grid = cls._within(spacing, crystal, key)
        return grid

    @classmethod
    def _within(cls, spacing: float, crystal: Cell, key: str) -> Self:
        least_d = np.linalg.norm(crystal.reciprocal_dx, axis=1).round(6) / (spacing * BOHR_ANGSTROM)
        limits.K_POINTS.check(prod(np.ceil(least_d).tolist()), f"{key}, at a spacing of {spacing:g},")
        step_d = np.where(least_d > 1, 2, 1)
        step_d[_hexagonal_axes(crystal)] = 3
        return cls(tuple(int(n) for n in step_d * np.ceil(least_d / step_d)))

    def __len__(self) -> int:
        return prod(self.shape)

    def __str__(self) -> str:
        return " x ".join(map(str, self.shape))

    @cached_property
    def integers_kd(self) -> np.ndarray:
        """The integers n[k, d] of the points."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @cached_property
    def k_kd(self) -> np.ndarray:
        """The points [k, d], as fractions of the reciprocal vectors."""
        return self.integers_kd / self.shape

    def index(self, integers: np.ndarray) -> np.ndarray:
        """The numbers of integer points [..., d], folded into the grid."""
        return np.ravel_multi_index(tuple(np.moveaxis(integers, -1, 0)), self.shape, mode="wrap")

    def plus(self, k: np.ndarray | int, q: np.ndarray | int) -> np.ndarray:
        """The number of k + q, folded into the grid. k and q are numbers of points, and are broadcast."""
        return self.index(self.integers_kd[k] + self.integers_kd[q])

    @cached_property
    def minus_k(self) -> np.ndarray:
        """For each point [k], the number of −k."""
        return self.index(-self.integers_kd)

    @cached_property
    def half(self) -> np.ndarray:
        """The numbers of the fewest points from which time reversal gives the rest: the first of each pair ±k."""
        return np.flatnonzero(np.arange(len(self)) <= self.minus_k)

    @cached_property
    def _half_grid(self) -> "HalfGrid":
        return HalfGrid(self, self.half)

    @property
    def slot_k(self) -> np.ndarray:
        """For each point [k], where k, or else −k, stands in `half`."""
        return self._half_grid.slot_k

    def unfold(self, on_half: np.ndarray, k: np.ndarray | None = None) -> np.ndarray:
        """An array on `half`, extended by A(−k) = A(k)* to the whole grid, or to the points numbered k."""
        return self._half_grid.unfold(on_half, k)

    def is_kept_by(self, on_k_dd: np.ndarray) -> bool:
        """Whether k · on_k_dd is on the grid for each of its points."""
        return not np.any(on_k_dd * np.array(self.shape) % np.array(self.shape)[:, None])

    def image(self, on_k_dd: np.ndarray) -> np.ndarray | None:
        """For each point [k], the number of k · on_k_dd. None if the rotation takes some points off the grid."""
        if not self.is_kept_by(on_k_dd):
            return None
        on_integers = on_k_dd * np.array(self.shape) / np.array(self.shape)[:, None]
        return self.index(self.integers_kd @ np.rint(on_integers).astype(int))


@dataclass(frozen=True, eq=False)
class HalfGrid:
    """The points of `whole` with the ascending numbers `kept`, among which is k or −k for every k."""

    whole: KGrid
    kept: np.ndarray

    @cached_property
    def integers_kd(self) -> np.ndarray:
        return self.whole.integers_kd[self.kept]

    @cached_property
    def k_kd(self) -> np.ndarray:
        return self.whole.k_kd[self.kept]

    @cached_property
    def slot_k(self) -> np.ndarray:
        """For each point [k] of the whole grid, where k, or else −k, stands in `kept`."""
        slot_k = np.empty(len(self.whole), int)
        slot_k[self.whole.minus_k[self.kept]] = np.arange(len(self.kept))
        slot_k[self.kept] = np.arange(len(self.kept))
        return slot_k

    def unfold(self, on_half: np.ndarray, k: np.ndarray | None = None) -> np.ndarray:
        """A[kept, ...], extended by A(−k) = A(k)* to the whole grid, or to its points numbered k."""
        k = np.arange(len(self.whole)) if k is None else k
        unfolded, opposite = on_half[self.slot_k[k]], self.kept[self.slot_k[k]] != k
        unfolded[opposite] = unfolded[opposite].conj()
        return unfolded


class FftHalfGrid(HalfGrid):
    """The half that a real FFT keeps: the last index runs up to its middle. Some pairs ±k are in it whole."""

    def __init__(self, whole: KGrid) -> None:
        super().__init__(whole, np.flatnonzero(whole.integers_kd[:, -1] <= whole.shape[-1] // 2))

    def to_cells(self, x_k: np.ndarray) -> np.ndarray:
        """The real X(R) = (1/N) Σ_k e^{ik·R} X(k) as [R, ...]. The supercell's cells are numbered as `whole` is."""
        shape, rest = self.whole.shape, x_k.shape[1:]
        half_k = x_k.reshape(*shape[:-1], shape[-1] // 2 + 1, *rest)
        return fft.irfftn(half_k, shape, range(len(shape))).reshape(-1, *rest)

    def to_k(self, x_R: np.ndarray) -> np.ndarray:
        """X(k) = Σ_R e^{−ik·R} X(R) as [k, ...], the inverse of `to_cells`."""
        shape, rest = self.whole.shape, x_R.shape[1:]
        return fft.rfftn(x_R.reshape(*shape, *rest), axes=range(len(shape))).reshape(-1, *rest)


def _hexagonal_axes(crystal: Cell) -> list[int]:
    """The two lattice vectors of equal length at 60° or 120°, with any third normal to them; or none."""
    metric_dd = crystal.lattice_dx @ crystal.lattice_dx.T
    for a, b in combinations(range(crystal.dimension), 2):
        wanted = np.zeros(crystal.dimension)
        wanted[[a, b]] = 1, 0.5
        scaled = abs(metric_dd / metric_dd[a, a])
        if np.allclose(scaled[a], wanted, atol=1e-4) and np.allclose(np.sort(scaled[b]), np.sort(wanted), atol=1e-4):
            return [a, b]
    return []
