"""What a fit by points is made for and on: its weighted states, its k mesh, its symmetry and its uniform grid.

The screening needs the products of a filled state with any empty one, and the kernel those among the states near the
gap. So the left states of the fit are the filled and the low empty ones, and the right states are all. Their weights
are smooth functions of the energy, with no step at the gap, which keeps the interpolation functions local.
A magnet has the states of both spins on both sides, so one fit serves each spin, and spinors too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aiida_gbse.bands.bloch import Bands, solve_bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.real_space import FIT_DECAY, bloch_orbitals
from aiida_gbse.bands.symmetrize_fock import asymmetry
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.gaussians.fourier import fourier_transform
from aiida_gbse.isdf.box import UniformBox
from aiida_gbse.isdf.orbits import States, symmetric_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.checkpoints import Arrays
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.space_group import Operation, identity, space_group
from aiida_gbse.symmetry.spin_flips import spin_flips


@dataclass(frozen=True)
class Precision:
    residual: float  # the relative error that is left in the products
    supercell: float  # the least width of the mesh's supercell, in bohr
    least: int  # points for each filled band. A minimal basis meets the residual too soon, as it has no high states.
    tail: float  # the share of a state's norm that may lie beyond the grid's cutoff
    eta: float = 0.3


PRECISIONS = {
    "small": Precision(residual=2e-2, supercell=20, least=28, tail=3e-4),
    "medium": Precision(residual=1e-2, supercell=22, least=34, tail=1e-4),
    "large": Precision(residual=5e-3, supercell=26, least=41, tail=3e-5),
    "huge": Precision(residual=2.5e-3, supercell=30, least=50, tail=1e-5),
}
# Hartree: how far from the gap the weight has halved, for filled states, and for empty ones on the left and the right.
_DEPTH, _LOW, _HIGH = 1.0, 0.4, 1.0
_NO_WEIGHT = 1e-3
# Hartree: states this near to the gap set the grid's cutoff, which stays within these limits.
_NEAR_GAP, _LEAST_CUTOFF, _MOST_CUTOFF = 0.4, 20.0, 250.0
# Across a sheet or a chain, the box ends where the square of every Gaussian has fallen to e^−this.
_DECAY = 8.0
# It ends at least this far from a nucleus, in units of 1/η, so that erfc(ηr)/r does not reach the images across it.
_CLEAR = 3.0
# The choice of points sees about this many orbitals times k points.
_STATES_SEEN = 300
# Hartree. A mean field whose F(R) is farther from its mean over the space group is fitted with no symmetry.
_ASYMMETRY = 2e-5


@dataclass(frozen=True, eq=False)
class FitPlan:
    """The choices of one fit. `samples` has each spin's bands at a few k points of no symmetry."""

    mean_field: MeanField
    precision: Precision
    samples: list[Bands]

    @classmethod
    def of(cls, mean_field: MeanField, precision: Precision) -> Self:
        count = int(np.clip(_STATES_SEEN // mean_field.basis.size, 1, 12))
        k_kd = np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 7][: mean_field.crystal.dimension])) % 1
        return cls(mean_field, precision, [solve_bands(spin, k_kd) for spin in mean_field.spins])

    @property
    def k_kd(self) -> np.ndarray:
        """The sample's k points."""
        return self.samples[0].k_kd

    @cached_property
    def _edges(self) -> tuple[float, float]:
        """The sample's highest filled and lowest empty level, in hartree."""
        sides = [np.hsplit(b.energy_kn, [s.occupied]) for b, s in zip(self.samples, self.mean_field.spins, strict=True)]
        filled_kn, empty_kn = map(np.hstack, zip(*sides, strict=True))
        return float(filled_kn.max()), float(empty_kn.min())

    @property
    def depth(self) -> float:
        """How far the lowest state is below the valence top, in hartree."""
        return self._edges[0] - min(float(bands.energy_kn.min()) for bands in self.samples)

    def weighted(self, k_kd: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the coefficients [k, M, n] of √w ψ for the left and for the right side, at these k or the sample's."""
        solved = self.samples if k_kd is None else [solve_bands(spin, k_kd) for spin in self.mean_field.spins]
        if len(by_spin := [self._weighted(bands) for bands in solved]) == 1:
            return by_spin[0]
        # Only Σ_n c c† matters, for which a triangular factor has no more columns than there are orbitals.
        both = (np.concatenate(side, axis=2).swapaxes(1, 2) / np.sqrt(2) for side in zip(*by_spin, strict=True))
        return [np.ascontiguousarray(np.linalg.qr(c_knM).R.swapaxes(1, 2)) for c_knM in both]

    def _weighted(self, bands: Bands) -> list[np.ndarray]:
        below_kn, above_kn = (self._edges[0] - bands.energy_kn).clip(0), (bands.energy_kn - self._edges[1]).clip(0)
        filled_kn = 1 / (1 + (below_kn / _DEPTH) ** 2)
        left_kn = (filled_kn * np.exp(-np.log(2) * (above_kn / _LOW) ** 2) - _NO_WEIGHT).clip(0)
        right_kn = filled_kn / (1 + (above_kn / _HIGH) ** 2)
        used_n = left_kn.any(axis=0)
        return [bands.c_kMn[:, :, used_n] * left_kn[:, None, used_n] ** 0.5, bands.c_kMn * right_kn[:, None] ** 0.5]

    @cached_property
    def _is_symmetric(self) -> bool:
        return self.mean_field.description.get("symmetry") != "broken" and asymmetry(self.mean_field) <= _ASYMMETRY

    @cached_property
    def operations(self) -> list[Operation]:
        """The space group, or the identity alone if F does not have all of it.

        The bands could not tell: an inversion or a mirror that is broken leaves ε(gk) = ε(k).
        """
        mean_field, crystal = self.mean_field, self.mean_field.crystal
        if not self._is_symmetric:
            return [identity(crystal.dimension)]
        group = space_group(mean_field.basis)
        if crystal.dimension > 1 or np.ptp(crystal.positions_ax[:, 1:], axis=0).max() > 1e-4:
            return group
        # A line of atoms has every rotation, of which its rod group holds four. Δ levels need more to stay degenerate.
        turn_xx, axis_x = np.array([[2**0.5, 0, 0], [0, 1, -1], [0, 1, 1]]) / 2**0.5, crystal.positions_ax[0]
        turned = (
            Operation(turn_xx @ g.rotation_xx, turn_xx @ (g.translation_x - axis_x) + axis_x, g.on_k_dd) for g in group
        )
        return [*group, *turned]

    @cached_property
    def cutoff(self) -> float:
        """The energy in hartree beyond which no state near the gap has more than the allowed tail of its norm."""
        energy_kn = np.concatenate([bands.energy_kn for bands in self.samples])
        k_s, n_s = np.nonzero((energy_kn > self._edges[0] - _NEAR_GAP) & (energy_kn < self._edges[1] + _NEAR_GAP / 2))
        c_kMn = np.concatenate([bands.c_kMn for bands in self.samples])
        return _cutoff(self.mean_field.basis, c_kMn[k_s, :, n_s].T, self.precision.tail)

    @cached_property
    def box(self) -> UniformBox:
        return fit_box(self.mean_field.basis, self.precision, self.cutoff)

    def points(self, parallel: ParallelContext) -> Arrays:
        """Return the `points` [u, x] in bohr, found on this rank's threads, and the `residual` that they leave."""
        basis, sides = self.mean_field.basis, self.weighted()

        def states_at(points_ix: np.ndarray) -> States:
            phi_kiM = orbitals_at(basis, self.k_kd, points_ix, parallel)
            return [phi_kiM @ c_kMn for c_kMn in sides]

        least = self.precision.least * max(spin.occupied for spin in self.mean_field.spins)
        # The states of both spins together also have an antiferromagnet's flips, which then keep its spins degenerate.
        flips = spin_flips(basis)[:1] if self.mean_field.moment == 0 and self._is_symmetric else []
        flipped = [g.after(flip) for flip in flips for g in self.operations]
        points_ux, residual = symmetric_points(
            basis.crystal, [*self.operations, *flipped], states_at, self.precision.residual, least
        )
        return {"points": points_ux, "residual": np.array(residual)}


def _cutoff(basis: Basis, c_Ms: np.ndarray, tail: float) -> float:
    """Return the energy in hartree beyond which none of these functions has more than `tail` of a unit norm."""
    wave_w = np.linspace(np.sqrt(2 * _LEAST_CUTOFF), 1.5 * np.sqrt(2 * _MOST_CUTOFF), 60)
    direction_ax = np.random.default_rng(0).normal(size=(24, 3))
    direction_ax /= np.linalg.norm(direction_ax, axis=1, keepdims=True)
    phi_GM = fourier_transform(basis, (wave_w[:, None, None] * direction_ax).reshape(-1, 3))
    square_ws = (abs(phi_GM @ c_Ms) ** 2).reshape(len(wave_w), len(direction_ax), -1).mean(axis=1)
    shell_ws = square_ws * wave_w[:, None] ** 2 * (wave_w[1] - wave_w[0]) / (2 * np.pi**2)
    tail_w = np.cumsum(shell_ws[::-1], axis=0)[::-1].max(axis=1)
    needed = np.interp(-np.log(tail), -np.log(tail_w + 1e-300), wave_w)
    return float(min(needed**2 / 2, _MOST_CUTOFF))


def likely_cutoff(basis: Basis, precision: Precision) -> float:
    """Return a guess at `FitPlan.cutoff` before the SCF: that of each atom's first shell of each l."""
    first_s = np.unique(np.c_[basis.atom_s, basis.l_s], axis=0, return_index=True)[1]
    return _cutoff(basis, np.eye(basis.size)[:, basis.offset_s[first_s]], 2 * precision.tail)


def fit_box(basis: Basis, precision: Precision, cutoff: float) -> UniformBox:
    """Return the uniform grid for a cutoff in hartree, with the mesh of k and q as its k grid."""
    crystal = basis.crystal
    least_d = precision.supercell * np.linalg.norm(crystal.reciprocal_dx, axis=1).round(6) / (2 * np.pi)
    mesh = KGrid(tuple(int(n) for n in np.ceil(least_d).clip(2)))
    across_sx, reach_s = basis.centres_sx[:, crystal.dimension :], np.sqrt(_DECAY / (2 * basis.smallest_exponent_s))
    reach_s = np.where(basis.atom_s < len(crystal.nuclei.symbols), reach_s.clip(_CLEAR / precision.eta), reach_s)
    inside_sx = np.minimum(across_sx - across_sx.min(axis=0), across_sx.max(axis=0) - across_sx)
    return UniformBox(crystal, mesh, cutoff, float((reach_s[:, None] - inside_sx).max(initial=0)))


def orbitals_at(basis: Basis, k_kd: np.ndarray, points_ix: np.ndarray, parallel: ParallelContext) -> np.ndarray:
    """Return the Bloch orbitals φ[k, i, M] at scattered points."""
    return np.concatenate(
        parallel.map(lambda r_ix: bloch_orbitals(basis, k_kd, r_ix, FIT_DECAY), chunked(points_ix, 512)), axis=1
    )
