"""The atoms' magnetic moments, in Bohr magnetons: where they start, and what they are in a converged density."""

from itertools import product

import numpy as np
from scipy.special import softmax

from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.open_shells import open_l
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.gth import Species
from aiida_gbse.runtime.parallel import chunked

# bohr: the width of the border between two atoms' regions.
_BORDER = 0.25
_POINTS_AT_A_TIME = 2**15
# An atom with a smaller moment is only polarised by its neighbours.
_OWN_MOMENT = 0.3


class MomentsVanished(Exception):
    """The cycles of a magnet have led to a closed shell. It is no error: `run_scf` then runs that."""


def starting_moments(nuclei: Cell) -> np.ndarray:
    """The moments [a] of the first density. The largest is at least 1: mixing leads from small ones to none at all."""
    moment_a = np.array(nuclei.moments)
    return moment_a / min(1, abs(moment_a).max())


def magnetic_shell(symbol: str, species: Species) -> int:
    """Which of the species's `filled_shells` gets its first moment: the d or f shell, or else the outermost."""
    filled = species.filled_shells()

    def rank(n: int) -> tuple[bool, bool, bool, int]:
        shell, electrons = filled[n]
        return shell.l == open_l(symbol), electrons < 4 * shell.l + 2, shell.l < 2, n

    return max(range(len(filled)), key=rank)


def atomic_moments(grid: DensityGrid, nuclei: Cell, magnetisation_i: np.ndarray) -> np.ndarray:
    """The integral [a] of ρ↑ − ρ↓ over the points that are nearest to each atom. Their sum is the cell's moment."""
    shift_Rx = np.array(list(product((-1, 0, 1), repeat=3))) @ grid.box_xx
    site_ad, moment_a = nuclei.positions_ax @ np.linalg.inv(grid.box_xx), np.zeros(len(nuclei.symbols))
    for some in chunked(np.arange(grid.points), _POINTS_AT_A_TIME):
        point_id, distance_ai = np.array(np.unravel_index(some, grid.shape)).T / grid.shape, []
        for site_d in site_ad:
            apart_ix = ((point_id - site_d + 0.5) % 1 - 0.5) @ grid.box_xx
            farther_i = (2 * apart_ix @ shift_Rx.T + (shift_Rx**2).sum(axis=1)).min(axis=1)
            distance_ai.append(np.sqrt(abs((apart_ix**2).sum(axis=1) + farther_i)))
        moment_a += softmax(-np.array(distance_ai) / _BORDER, axis=0) @ magnetisation_i[some]
    return moment_a * grid.volume / grid.points


def order_warnings(nuclei: Cell, moment_a: np.ndarray) -> tuple[str, ...]:
    """A warning if some atoms have turned their moments against the others, so that the order is not the one given."""
    sign_a = np.sign(moment_a * nuclei.moments) * (abs(moment_a) > _OWN_MOMENT)
    if not sign_a.min() < 0 < sign_a.max():
        return ()
    turned = ", ".join(f"{a + 1} ({nuclei.symbols[a]})" for a in np.flatnonzero(sign_a < 0))
    return (
        f"The SCF did not keep the magnetic order that it started from: it reversed the moment of atom {turned}. See "
        "`atomic_moments`, and start from larger mean_field.magnetic_moments if you want the first order.",
    )
