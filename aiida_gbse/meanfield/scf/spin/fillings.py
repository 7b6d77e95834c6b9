"""How the electrons fill the bands. Both spins of a magnet have one Fermi level, so its moment finds its own value."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import erfc

from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.bands.gaps import SMALLEST_GAP
from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.units import HARTREE_EV

_NARROW = 0.02 / HARTREE_EV
"""Keeps a metal's cycles steady until it can be recognised, and is far too narrow to smear across a usable gap."""
_EMPTY = 1e-10


@dataclass(frozen=True, eq=False)
class Fillings:
    """The electrons in each state: up to 2 in a closed shell, and up to 1 in a magnet.

    `occupied_z` are the numbers of whole bands that leave the widest `gap`, which is in hartree and between either
    spin. It is negative in a metal.
    """

    filling_zkn: np.ndarray
    occupied_z: tuple[int, ...]
    gap: float
    is_smeared: bool

    @classmethod
    def of(cls, energy_zkn: np.ndarray, weight_k: np.ndarray, electrons: int, smearing: float = 0.0) -> Self:
        """Whole bands if there is a gap, and else Gaussian smearing about the Fermi level.

        Its width is `smearing` hartree less the gap, so it fades as a gap opens.
        """
        occupation, bands = SPIN_DEGENERACY // len(energy_zkn), energy_zkn.shape[2]
        # By the number of filled bands.
        top_zn = np.pad(energy_zkn.max(axis=1), ((0, 0), (1, 0)), constant_values=-np.inf)
        bottom_zn = np.pad(energy_zkn.min(axis=1), ((0, 0), (0, 1)), constant_values=DROPPED_ENERGY)

        def gap_of(count_z: tuple[int, ...]) -> float:
            where = range(len(count_z)), count_z
            return float(bottom_zn[where].min() - top_zn[where].max())

        shares = [(electrons - down, down) for down in range(max(0, electrons - bands), min(electrons, bands) + 1)]
        occupied_z = max(shares, key=gap_of) if occupation == 1 else (electrons // occupation,)
        gap = gap_of(occupied_z)
        width = smearing - max(gap, 0)
        if gap > SMALLEST_GAP and width < _NARROW:
            is_filled_zkn = np.arange(bands) < np.array(occupied_z)[:, None, None]
            return cls(np.broadcast_to(float(occupation) * is_filled_zkn, energy_zkn.shape), occupied_z, gap, False)
        low, high = energy_zkn.min(), energy_zkn[energy_zkn < DROPPED_ENERGY].max()
        for _ in range(60):
            level = (low + high) / 2
            filling_zkn = occupation / 2 * erfc((energy_zkn - level) / max(width, _NARROW))
            low, high = (level, high) if weight_k @ filling_zkn.sum(axis=(0, 2)) < electrons else (low, level)
        return cls(filling_zkn, occupied_z, gap, True)

    @property
    def reached_z(self) -> list[int]:
        """The number of each spin's bands that hold any electrons."""
        return np.count_nonzero(self.filling_zkn.max(axis=1) > _EMPTY, axis=1).tolist()

    def at(self, spin: int, k: int) -> np.ndarray:
        """The fillings [n] of the lowest states, as far as they hold any electrons."""
        filling_n = self.filling_zkn[spin, k]
        return filling_n[filling_n > _EMPTY]
