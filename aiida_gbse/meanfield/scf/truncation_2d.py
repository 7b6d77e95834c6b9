"""The electrostatics of an isolated sheet that is computed in a periodic box.

A wave of charge along the sheet has a potential that dies exponentially across the vacuum. Only the sheet's dipole is
felt by its images, as a uniform field. A dipole layer in the middle of the vacuum cancels that field (Bengtsson, Phys.
Rev. B 59, 12301 (1999)). Its potential is a sawtooth, with the coefficients i e^{−iGz₀} / G for a unit slope.
"""

import numpy as np

from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.scf.density_grid import DensityGrid

# bohr: the width of the dipole layer, and of the slice of vacuum in which the field is read.
_WIDTH = 0.8


def dipole_corrected(grid: DensityGrid, crystal: Cell, electrostatic_G: np.ndarray) -> tuple[np.ndarray, float]:
    """The potential [G] of a neutral sheet alone, from its periodic one, and the vacuum level above less that below.

    The two levels average to zero. All is in hartree.
    """
    across_G = np.flatnonzero(~grid.waves_Gx[:, :2].round(9).any(axis=1))[1:]
    wave_G, height_a, height = grid.waves_Gx[across_G, 2], crystal.positions_ax[:, 2], grid.box_xx[2, 2]
    middle = (height_a.min() + height_a.max() + height) / 2
    layer_G = np.exp(1j * middle * wave_G - (_WIDTH * wave_G) ** 2 / 2)
    slope = float((1j * wave_G * layer_G @ electrostatic_G[across_G]).real)
    corrected_G = electrostatic_G.copy()
    corrected_G[0] = -(layer_G @ electrostatic_G[across_G]).real
    corrected_G[across_G] -= slope * 1j * layer_G.conj() / wave_G
    return corrected_G, -slope * height
