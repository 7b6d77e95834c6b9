"""A mean field, as the overlap S(R) and the Fock or Kohn-Sham matrix F(R) in a Gaussian basis.

Every source is turned into this one type. The matrices decay with R, so their Bloch sums give the bands at any k.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell

BY_SPIN = ("fock_RMN", "exchange_correlation_RMN", "fock_exchange_RMN")
"""The fields that have a spin axis in a magnet."""


@dataclass(frozen=True, eq=False)
class SpinOrbitTerms:
    """The spin-orbit operator of separable pseudopotentials, in hartree, with σ the Pauli matrices:

        V_so(k) = i Σ_x σ_x ⊗ B(k)† C_x B(k)          B(k) = Σ_R e^{ik·R} B(R)

    B[R, j, M] = ⟨projector j in cell 0 | M in cell R⟩, and each C[x] is real and antisymmetric.
    """

    cells_Rd: np.ndarray
    projection_RjM: np.ndarray
    coupling_xjj: np.ndarray


@dataclass(frozen=True, eq=False)
class MeanField:
    """A mean field in real space: a closed shell, a collinear magnet, or one spin of a magnet.

    Entry [R, M, N] is ⟨M in cell 0 | · | N in cell R⟩, real, in hartree. Every cell comes with its opposite, and
    A(−R) = A(R)ᵀ. Directions of S(k) with an eigenvalue below `overlap_cutoff` give no bands: the source sets it from
    the precision of its matrices. `description` says where the mean field is from (source, functional, basis).

    Where the source gives them, two parts of F are also kept apart, on the same cells: the semilocal
    exchange-correlation potential, and a hybrid's share of Fock exchange, −K. `spin_orbit` is no part of F.

    A magnet has a `moment`, N↑ − N↓ per cell, and its F and F's parts have a leading axis for the two spins. Bands
    belong to each of its `spins`, whose `occupation` of a band is one electron and not two.
    """

    basis: Basis
    cells_Rd: np.ndarray
    overlap_RMN: np.ndarray
    fock_RMN: np.ndarray
    electrons: int
    overlap_cutoff: float = 1e-7
    description: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    exchange_correlation_RMN: np.ndarray | None = None
    fock_exchange_RMN: np.ndarray | None = None
    spin_orbit: SpinOrbitTerms | None = None
    moment: int | None = None
    occupation: int = SPIN_DEGENERACY

    @classmethod
    def magnet(cls, up: "MeanField", down: "MeanField") -> "MeanField":
        """Return the magnet of two spins on the same cells. All but F, its parts and the electrons is that of `up`."""
        assert up.occupation == down.occupation == 1
        assert np.array_equal(up.cells_Rd, down.cells_Rd)
        both: dict[str, Any] = {
            name: np.stack([getattr(up, name), getattr(down, name)])
            for name in BY_SPIN
            if getattr(up, name) is not None
        }
        electrons, moment = up.electrons + down.electrons, up.electrons - down.electrons
        return replace(up, electrons=electrons, moment=moment, occupation=SPIN_DEGENERACY, **both)

    @property
    def is_magnet(self) -> bool:
        return self.moment is not None

    @property
    def bands_overlap(self) -> bool:
        """Whether the source filled whole bands although they have no gap. Only a scissor gives such a one excitons."""
        return bool(self.description.get("bands_overlap"))

    @cached_property
    def spins(self) -> tuple["MeanField", ...]:
        """A magnet's up and down spin. A closed shell, whose bands serve both, is its own only one."""
        if self.moment is None:
            return (self,)

        def one(spin: int, electrons: int) -> MeanField:
            own = {name: getattr(self, name)[spin] for name in BY_SPIN if getattr(self, name) is not None}
            return replace(self, electrons=electrons, moment=None, occupation=1, **own)

        return one(0, (self.electrons + self.moment) // 2), one(1, (self.electrons - self.moment) // 2)

    @property
    def filled_spins(self) -> tuple["MeanField", ...]:
        """Those of `spins` that have electrons. A lattice of hydrogen atoms can have all in one spin."""
        return tuple(spin for spin in self.spins if spin.electrons)

    @property
    def crystal(self) -> Cell:
        return self.basis.crystal

    @property
    def occupied(self) -> int:
        """The number of filled bands. A magnet has one for each of its `spins`."""
        if self.is_magnet:
            raise TypeError("A magnet's bands belong to each of its spins.")
        return self.electrons // self.occupation

    def without_separate_terms(self) -> "MeanField":
        """The mean field with S and F alone. Start from this to change the cells, the frame, the basis or F."""
        return replace(self, exchange_correlation_RMN=None, fock_exchange_RMN=None, spin_orbit=None)
