"""What tells the states of a magnet, or of spinors, from each other: their spin and their brightness."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from aiida_gbse.excitons.brightness import BRIGHT_PER_ATOM, BRIGHT_SHARE, bright_levels
from aiida_gbse.excitons.degeneracy import group_levels
from aiida_gbse.excitons.result import ExcitonResult

# A state of a bright level with less than this share of its strongest state's strength lies in it by accident.
_ACCIDENTAL = 0.1
# The mark of brightness falls from 1 to 0 over this many powers of ten.
_DECADES = 4


class Traits(TypedDict):
    """For each state, whether it is `bright`, and its `marks`. `bright` is None where light makes no excitons.

    The marks are between 0 and 1: the shares of `excitons.spin_character`, and the logarithm of the strength. They vary
    continuously from run to run, where `bright` has a threshold.
    """

    bright: list[bool] | None
    marks: list[list[float]]


def traits_of(result: ExcitonResult, atoms: int) -> Traits | None:
    """Return those of a run's states, or None for singlets and triplets, whose channel and degeneracy are enough."""
    if not len(result.exciton_ev):
        return None
    strength_s, bright_s = result.oscillator_strength.sum(axis=1), np.zeros(len(result.exciton_ev), bool)
    for states in bright_levels(result, atoms):
        bright_s[states] = strength_s[states] >= _ACCIDENTAL * strength_s[states].max()
    relative_s = strength_s / max(strength_s.max(), BRIGHT_PER_ATOM * atoms / BRIGHT_SHARE)
    mark_sm = np.column_stack([*(result.spin_character[name] for name in ("singlet", "up", "down")), relative_s])
    # The states of a degenerate level are mixed at random, and only their mean has a meaning.
    for level in parted_levels(result.exciton_ev.tolist(), bright_s.tolist()):
        mark_sm[level] = mark_sm[level].mean(axis=0)
    mark_sm[:, -1] = 1 + np.log10(mark_sm[:, -1].clip(10.0**-_DECADES)) / _DECADES
    has_optics = result.oscillator_strength.size > 0
    return Traits(bright=bright_s.tolist() if has_optics else None, marks=mark_sm.astype(float).round(3).tolist())


def parted_levels(energy_ev: Sequence[float], bright: Sequence[bool] | None) -> list[list[int]]:
    """Return the states of each level, from the lowest. One that has both bright and dark states counts as two."""
    parts: dict[tuple[int, bool], list[int]] = {}
    for level in group_levels(np.array(energy_ev)):
        for state in range(level.start, level.stop):
            parts.setdefault((level.start, bool(bright and bright[state])), []).append(state)
    return list(parts.values())
