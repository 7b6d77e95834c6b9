"""The number of states below an energy, by linear interpolation of the bands between the points of a k grid.

    N(E) = g Σ_n ∫ dk/V_zone θ(E − ε_n(k))          per cell, with g = 2 if a band holds both spins

The zone is cut into equal simplices: segments, triangles or tetrahedra. In each, ε_n is linear and the integral is
exact (Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223 (1994), without their correction). Differences of N give a
density of states that needs no broadening: it is zero in a gap, and each band holds exactly g states.
"""

from itertools import permutations

import numpy as np

from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.wigner_seitz import WignerSeitz
from aiida_gbse.runtime.parallel import chunked

_SIMPLICES_AT_A_TIME = 4096


def states_below(
    crystal: Cell,
    grid: KGrid,
    energy_sn: np.ndarray,
    star_k: np.ndarray,
    limit_e: np.ndarray,
    occupation: int = SPIN_DEGENERACY,
) -> np.ndarray:
    """Return N[e] per cell, spin included, at the ascending energies `limit_e`.

    The bands at the grid's point k are `energy_sn[star_k[k]]`, in the unit of the limits. g is the `occupation`.
    """
    # Simplices whose corners lie in the same stars count alike.
    star_tc, count_t = np.unique(np.sort(star_k[_simplices(crystal, grid)], axis=1), axis=0, return_counts=True)
    is_below_n, is_above_n = energy_sn.max(axis=0) < limit_e[0], energy_sn.min(axis=0) > limit_e[-1]
    filled_e = np.zeros(len(limit_e))
    for energy_s in energy_sn.T[~is_below_n & ~is_above_n]:
        for some_t in chunked(np.arange(len(count_t)), _SIMPLICES_AT_A_TIME):
            filled_e += _filled(np.sort(energy_s[star_tc[some_t]], axis=1), count_t[some_t], limit_e)
    return occupation * (is_below_n.sum() + filled_e / count_t.sum())


def _simplices(crystal: Cell, grid: KGrid) -> np.ndarray:
    """The grid's points [t, c] at the corners of each simplex.

    A simplex is a walk along the vectors of a reduced basis, in any order. Those of an obtuse superbase give the
    shortest edges, however skewed the cell is.
    """
    step_dx = crystal.reciprocal_dx / np.array(grid.shape)[:, None]
    step_dd = np.rint(WignerSeitz(step_dx).superbase_nx[:-1] @ np.linalg.pinv(step_dx)).astype(int)
    walks_wcd = np.array([np.cumsum([0 * step_dd[0], *order], axis=0) for order in permutations(step_dd)])
    return grid.index(grid.integers_kd[:, None, None] + walks_wcd).reshape(-1, crystal.dimension + 1)


def _filled(corner_tc: np.ndarray, count_t: np.ndarray, limit_e: np.ndarray) -> np.ndarray:
    """Σ_t count_t × the share of simplex t that lies below each limit [e]. The corners' energies ascend."""
    first_t, end_t = (np.searchsorted(limit_e, corner_tc[:, c], side="right") for c in (0, -1))
    whole_e = np.bincount(end_t, count_t, len(limit_e) + 1).cumsum()[:-1]
    # One entry i for each limit that cuts a simplex.
    cuts_t = end_t - first_t
    t_i = np.repeat(np.arange(len(cuts_t)), cuts_t)
    e_i = np.arange(len(t_i)) + (first_t - cuts_t.cumsum() + cuts_t)[t_i]
    return whole_e + np.bincount(e_i, count_t[t_i] * _share_below(corner_tc[t_i], limit_e[e_i]), len(limit_e))


def _share_below(corner_ic: np.ndarray, limit_i: np.ndarray) -> np.ndarray:
    """The share [i] of a simplex below a limit that is above its lowest corner, and not above its highest."""
    share_i = np.empty(len(limit_i))
    is_low_i = limit_i <= corner_ic[:, 1]
    is_high_i = ~is_low_i & (limit_i > corner_ic[:, -2])
    # Next to the lowest or the highest corner, the limit cuts off a smaller simplex.
    e_ic, limit = corner_ic[is_low_i], limit_i[is_low_i, None]
    share_i[is_low_i] = ((limit - e_ic[:, :1]) / (e_ic[:, 1:] - e_ic[:, :1])).prod(axis=1)
    e_ic, limit = corner_ic[is_high_i], limit_i[is_high_i, None]
    share_i[is_high_i] = 1 - ((e_ic[:, -1:] - limit) / (e_ic[:, -1:] - e_ic[:, :-1])).prod(axis=1)
    if (is_between_i := ~is_low_i & ~is_high_i).any():
        e0, e1, e2, e3 = corner_ic[is_between_i].T
        x = limit_i[is_between_i] - e1
        cubic = (e2 - e0 + e3 - e1) / ((e2 - e1) * (e3 - e1))
        share_i[is_between_i] = ((e1 - e0) ** 2 + x * (3 * (e1 - e0) + x * (3 - cubic * x))) / ((e2 - e0) * (e3 - e0))
    return share_i
