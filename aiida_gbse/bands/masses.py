"""The effective masses at a band edge, in units of the electron's mass.

    1/m(u) = ± ∂²ε_n(k + t u)/∂t² at t = 0          + for an electron and − for a hole, along the unit vector u

For a single band this is a quadratic form, u·M⁻¹·u, and M is the mass tensor. Degenerate bands are warped and have no
tensor, so each has only a mass for each direction. Two that differ only in their spin count as a single band. The
derivative is from central differences over the steps h and 2h, extrapolated to h = 0. If the two differ, the band is no
parabola even that near to its edge. The same differences give the slope, with which Newton's method takes a single
band's edge to the very bottom of its valley.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.units import HARTREE_EV

Carrier = Literal["hole", "electron"]

FLAT = 1e-3
"""A smaller inverse mass cannot be told from zero."""
# In hartree. The step below raises a band of mass 1 by twice this, so a smaller splitting is not resolved.
_DEGENERATE = 1e-4 / HARTREE_EV
_STEP_PER_BOHR = 0.004
_PARABOLIC = 0.1
# In 1/bohr: the shortest step of Newton's that is worth taking, and the longest that is trusted.
_NEWTON_STEPS, _SHORTEST, _LONGEST = 4, 3e-4, 0.05


@dataclass(frozen=True, eq=False)
class EdgeMasses:
    """The inverse masses [u, n] of the bands that meet at an edge, from the gap outwards, so the heaviest is first.

    `directions_ux` are Cartesian vectors of zeros and ones: the periodic axes, and then their diagonals.
    `inverse_tensor_xx` is over those axes, and is None for degenerate bands. The edge is at the fractional `k_d`.
    """

    k_d: np.ndarray
    directions_ux: np.ndarray
    inverse_un: np.ndarray
    inverse_tensor_xx: np.ndarray | None
    is_parabolic: bool


def edge_masses(energies: BandEnergies, k_d: np.ndarray, carrier: Carrier) -> EdgeMasses:
    """Return the masses at the valence top or the conduction bottom, which lies at or near the fractional k."""
    mean_field = energies.mean_field
    band, sign = (energies.occupied, 1) if carrier == "electron" else (energies.occupied - 1, -1)
    masses, slope_x = _derivatives(energies, k_d, carrier)
    for _ in range(_NEWTON_STEPS):
        if masses.inverse_tensor_xx is None or np.linalg.eigvalsh(masses.inverse_tensor_xx)[0] < FLAT:
            break
        step_x = -np.linalg.solve(masses.inverse_tensor_xx, slope_x)
        if (length := float(np.linalg.norm(step_x))) < _SHORTEST:
            break
        step_d = min(1, _LONGEST / length) * mean_field.crystal.lattice_dx[:, : len(step_x)] @ step_x / (2 * np.pi)
        before, after = sign * energies.at(np.array([masses.k_d, masses.k_d + step_d]))[:, band]
        if after >= before:
            break
        masses, slope_x = _derivatives(energies, masses.k_d + step_d, carrier)
    return masses


def _derivatives(energies: BandEnergies, k_d: np.ndarray, carrier: Carrier) -> tuple[EdgeMasses, np.ndarray]:
    """The masses at k, and the slope [x] of the carrier's energy along the periodic axes, in hartree bohr."""
    crystal, occupied = energies.mean_field.crystal, energies.occupied
    dimension = crystal.dimension
    sets = [axes for count in (1, 2, 3) for axes in combinations(range(dimension), count)]
    directions_ux = np.array([[int(x in axes) for x in range(3)] for axes in sets])
    step_ux = _STEP_PER_BOHR * directions_ux / np.linalg.norm(directions_ux, axis=1)[:, None]
    k_sud = k_d + np.arange(-2, 3)[:, None, None] * (step_ux @ crystal.lattice_dx.T / (2 * np.pi))
    energy_sun = energies.at(np.concatenate(k_sud)).reshape(5, len(sets), -1)
    outwards_sun = energy_sun[:, :, occupied:] if carrier == "electron" else -energy_sun[:, :, occupied - 1 :: -1]
    degeneracy = int((outwards_sun[2, 0] - outwards_sun[2, 0, 0] < _DEGENERATE).sum())
    rise_sun = outwards_sun[:, :, :degeneracy] - outwards_sun[2, :, :degeneracy]
    near_un, far_un = ((rise_sun[2 - s] + rise_sun[2 + s]) / (s * _STEP_PER_BOHR) ** 2 for s in (1, 2))
    inverse_un = (4 * near_un - far_un) / 3
    is_parabolic = bool((abs(near_un - far_un) <= _PARABOLIC * abs(near_un).max(axis=0) + FLAT).all())
    slope_x = np.array([1, -8, 0, 8, -1]) @ rise_sun[:, :dimension, 0] / (12 * _STEP_PER_BOHR)
    is_spin_pair = degeneracy * energies.occupation == 2 and np.allclose(inverse_un, inverse_un[:, :1], 1e-3, FLAT)
    if degeneracy > 1 and not is_spin_pair:
        return EdgeMasses(k_d, directions_ux, inverse_un, None, is_parabolic), slope_x
    inverse_xx = np.diag(inverse_un[:dimension, 0])
    for a, b in combinations(range(dimension), 2):
        diagonal = inverse_un[sets.index((a, b)), 0]
        inverse_xx[a, b] = inverse_xx[b, a] = diagonal - (inverse_xx[a, a] + inverse_xx[b, b]) / 2
    return EdgeMasses(k_d, directions_ux, inverse_un, inverse_xx, is_parabolic), slope_x
