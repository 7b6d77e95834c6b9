"""A mean field, as the overlap S(R) and the Fock or Kohn-Sham matrix F(R) in a Gaussian basis.

Every source is turned into this one type. The matrices decay with R, so their Bloch sums give the bands at any k.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aiida_gbse.bands.spin import occupied_bands
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell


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
    """A closed-shell mean field in real space.

    Entry [R, M, N] is ⟨M in cell 0 | · | N in cell R⟩, real, in hartree. Every cell comes with its opposite, and
    A(−R) = A(R)ᵀ. Directions of S(k) with an eigenvalue below `overlap_cutoff` give no bands: the source sets it from
    the precision of its matrices. `description` says where the mean field is from (source, functional, basis).

    Where the source gives them, two parts of F are also kept apart, on the same cells: the semilocal
    exchange-correlation potential, and a hybrid's share of Fock exchange, −K. `spin_orbit` is no part of F.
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

    @property
    def crystal(self) -> Cell:
        return self.basis.crystal

    @property
    def occupied(self) -> int:
        return occupied_bands(self.electrons)

    def without_separate_terms(self) -> "MeanField":
        """The mean field with S and F alone. Start from this to change the cells, the frame, the basis or F."""
        return replace(self, exchange_correlation_RMN=None, fock_exchange_RMN=None, spin_orbit=None)
