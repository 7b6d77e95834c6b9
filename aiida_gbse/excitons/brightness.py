"""Which levels are bright."""

from aiida_gbse.excitons.degeneracy import group_levels
from aiida_gbse.excitons.result import ExcitonResult

# A bright level has this much of the strongest level's oscillator strength, and this much for each atom of the cell.
BRIGHT_SHARE, BRIGHT_PER_ATOM = 1e-3, 1e-6
# A level with a smaller singlet part only borrows its strength. A pair of one spin has a half.
BRIGHT_SINGLET = 0.1


def bright_levels(result: ExcitonResult, atoms: int) -> list[slice]:
    """Return the states of each level of `optical_ev` that is allowed by its spin, and whose strength stands out from
    the numerical noise of a dark one."""
    levels = group_levels(result.optical_ev)
    strengths = [result.oscillator_strength[states].sum() for states in levels]
    threshold, singlet_s = (
        max(BRIGHT_SHARE * max(strengths), BRIGHT_PER_ATOM * atoms),
        result.spin_character.get("singlet"),
    )
    return [
        states
        for states, strength in zip(levels, strengths, strict=True)
        if strength >= threshold and (singlet_s is None or singlet_s[states].sum() >= BRIGHT_SINGLET)
    ]
