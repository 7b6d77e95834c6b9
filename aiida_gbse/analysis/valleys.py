"""The valleys of the joint band structure: the basins of the lowest transition energy over the k grid.

That energy is E(k) = ε_c(k + Q) − ε_v(k), for the window's lowest conduction and highest valence band, with any
quasiparticle corrections. Each k points to the neighbour towards which E falls most steeply, or to itself at a
minimum. Replacing each pointer by its target's pointer halves the steps that remain, so every k reaches its minimum in
about log₂ N passes. A level's weight in a valley is Σ |A_kvc|² over the basins of that name. This definition is our
own, and no energy depends on it.
"""

import numpy as np

from aiida_gbse.analysis.zone import BrillouinZone
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.lattice.cell import dual


def valley_names(window: WindowBands, zone: BrillouinZone) -> np.ndarray:
    """Return, as [k], the name of the minimum that steepest descent reaches from it.

    At a finite momentum a name is the hole's place and then the electron's.
    """
    grid, reciprocal_dx = window.grid, zone.crystal.reciprocal_dx
    valence_k, conduction_k = edge_bands(window)
    energy_k = conduction_k - valence_k
    steps_nx = _steps(zone)
    steps_nd = np.rint(steps_nx @ dual(zone.patch.lattice_dx).T / (2 * np.pi)).astype(int)
    around_kn = grid.index(grid.integers_kd[:, None] + steps_nd)
    slope_kn = (energy_k[around_kn] - energy_k[:, None]) / np.linalg.norm(steps_nx, axis=1)
    here_k = np.arange(len(grid))
    bottom_k = np.where(slope_kn.min(axis=1) < 0, around_kn[here_k, slope_kn.argmin(axis=1)], here_k)
    while (bottom_k != bottom_k[bottom_k]).any():
        bottom_k = bottom_k[bottom_k]

    def name(k: int) -> str:
        hole = zone.name(window.valence.k_kd[k] @ reciprocal_dx)
        return f"{hole}→{zone.name(window.conduction.k_kd[k] @ reciprocal_dx)}" if window.momentum_d.any() else hole

    bottoms, which_k = np.unique(bottom_k, return_inverse=True)
    return np.array([name(k) for k in bottoms])[which_k]


def edge_bands(window: WindowBands) -> tuple[np.ndarray, np.ndarray]:
    """Return the window's highest valence and lowest conduction energy [k] in hartree, with any corrections."""
    if not window.corrections and window.up_bands is None:
        return window.valence.energy_kn[:, -1], window.conduction.energy_kn[:, 0]
    k_kd = np.vstack([window.valence.k_kd, window.conduction.k_kd])
    hole_kn, electron_kn = np.split(window.energies.by_state(k_kd), 2)
    return hole_kn[:, window.valence_numbers].max(axis=1), electron_kn[:, window.conduction_numbers].min(axis=1)


def _steps(zone: BrillouinZone) -> np.ndarray:
    """Return the steps [n, x] to the first two rings of k points, in 1/bohr.

    With one ring, a saddle point such as a hexagonal lattice's M can pass for a minimum.
    """
    patch = zone.patch
    dimension = len(patch.lattice_dx)
    steps_nx = (np.indices([5] * dimension).reshape(dimension, -1).T - 2) @ patch.superbase_nx[:-1]
    return steps_nx[patch.contains(0.333 * steps_nx) & steps_nx.any(axis=1)]
