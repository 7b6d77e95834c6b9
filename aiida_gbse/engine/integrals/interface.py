"""What the later stages ask of a density fit, whether it is by Gaussians or by points.

A pair density ρ = ψ*_mk ψ_n,k+q is known by its *projections*: one number for each function of the fit, and then its
exact Fourier components at the fit's `waves_Gx`. Its coefficients B are linear in those.
"""

from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.mean_field_file import read_mean_field
from aiida_gbse.engine.integrals.density_fit import DensityFit
from aiida_gbse.engine.integrals.file import GaussianIntegrals
from aiida_gbse.engine.integrals.points.fit import PointFit, PointIntegrals
from aiida_gbse.runtime import hdf5

Integrals = GaussianIntegrals | PointIntegrals
"""The contents of an integrals file. Both kinds have `mean_field`, `matrix_elements`, `size` and `projections_from`."""


_Kind = TypeVar("_Kind", GaussianIntegrals, PointIntegrals)


class Fit(Protocol):
    """The fit at the fractional wave vector `q_d`, with `size` coefficients."""

    q_d: np.ndarray
    size: int
    waves_Gx: np.ndarray

    def coefficients(self, projections_sP: np.ndarray) -> np.ndarray:
        """Return B[s, P] of densities with the projections [s, P + G]."""

    def coulomb(self) -> np.ndarray:
        """Return J[P, Q]. B₁† J B₂ is the Coulomb integral of two densities, in hartree."""

    def fourier(self, waves_Gx: np.ndarray) -> np.ndarray:
        """Return σ[G, P], such that σB is the fitted density's Fourier component at each G ≡ q."""

    def to_smooth(self) -> np.ndarray | sparse.csr_array:
        """Return the unitary matrix [P, Q] that takes B to a basis in which χ can be interpolated in q."""

    def unit_charges(self) -> np.ndarray:
        """Return B[P, a] of a unit charge on each atom."""


def fit_at(integrals: Integrals, q_d: np.ndarray, regularization: float, constrained: bool) -> Fit:
    """Return the fit at a fractional q. That by points is always constrained, and has no metric to regularise."""
    if isinstance(integrals, PointIntegrals):
        return PointFit(integrals, q_d)
    return DensityFit(integrals, q_d, regularization, constrained)


def by_spin(integrals: _Kind) -> list[_Kind]:
    """Return the same integrals with each spin that has electrons as their mean field."""
    if not integrals.mean_field.is_magnet:
        return [integrals]
    elements, spins = integrals.matrix_elements, integrals.mean_field.filled_spins
    return [replace(integrals, mean_field=spin, matrix_elements=elements.of(spin)) for spin in spins]


def load_integrals(path: Path) -> Integrals:
    """Return the contents of an integrals file. Its largest arrays are mapped into memory, and not read."""
    with hdf5.open_file(path, "integrals") as (file, header):
        mean_field = read_mean_field(file["mean_field"])
        matrix_elements = MatrixElements.read(file["moments"], mean_field)
        if "points" in file:
            return PointIntegrals.read(file["points"], mean_field, matrix_elements)
        return GaussianIntegrals.read(file, header, mean_field, matrix_elements)
