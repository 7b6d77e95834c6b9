"""Which levels are bright."""

import numpy as np

from aiida_gbse.excitons.degeneracy import group_levels
from aiida_gbse.excitons.result import ExcitonResult

# A bright level has this much of the strongest level's oscillator strength, and this much for each atom of the cell.
BRIGHT_SHARE, BRIGHT_PER_ATOM = 1e-3, 1e-6
# A level with a smaller singlet part only borrows its strength. A pair of one spin has a half.
BRIGHT_SINGLET = 0.1


def bright_levels(result: ExcitonResult, atoms: int) -> list[slice]:
    """Return the states of each level of `optical_ev` that is allowed by its spin, and whose strength stands out from
    the numerical noise of a dark one."""
    return bright_among(result.optical_ev, result.oscillator_strength, result.spin_character.get("singlet"), atoms)


def bright_among(
    energy_ev: np.ndarray, strength_sx: np.ndarray, singlet_s: np.ndarray | None, atoms: int
) -> list[slice]:
    """Return `bright_levels` of states with these energies, oscillator strengths and any singlet shares."""
    levels = group_levels(energy_ev)
    strengths = [strength_sx[states].sum() for states in levels]
    threshold = max(BRIGHT_SHARE * max(strengths), BRIGHT_PER_ATOM * atoms)
    return [
        states
        for states, strength in zip(levels, strengths, strict=True)
        if strength >= threshold and (singlet_s is None or singlet_s[states].sum() >= BRIGHT_SINGLET)
    ]
