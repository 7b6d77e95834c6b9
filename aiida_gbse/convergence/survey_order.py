"""The error of following the states of a magnet, or of spinors, through the band survey by their order alone.

The survey gives energies and no traits. So the nth state of a run is taken to be the nth of the survey's same window,
and of the wider ones up to the next that has a run. The error bar allows for each crossing that the energies cannot
rule out. A wider window only lowers a state, so one can have passed another only if it has fallen by more than their
distance.

Energies are in eV. In an array's name, i runs over the windows, and s and t over the states.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from aiida_gbse.convergence.level_tracking import MIXED_KEY, NEAR_EV, Levels, LevelTracker, Run
from aiida_gbse.convergence.parameter_series import Point


def states_by_order(
    tracker: LevelTracker, runs: Mapping[Point, Run], rows: Sequence[Run]
) -> tuple[list[Levels], np.ndarray]:
    """Return the followed levels in each of the survey's `rows`, and their `order_errors` as [window, level].

    The last row is that of all bands.
    """
    energy_is, found, error_il = np.array([row[MIXED_KEY] for row in rows]), [], []
    for window in range(len(rows) - 1):
        # Of the runs in the nearest window, the cheapest is most like the survey.
        point = min((point for point in runs if point.bands <= window), key=lambda point: (-point.bands, point))
        error_s = order_errors(runs[point][MIXED_KEY], energy_is[point.bands : -1], energy_is[-1])[window - point.bands]
        found.append([(key, [min(n, len(error_s) - 1) for n in states]) for key, states in tracker.states(runs[point])])
        error_il.append([error_s[states].max() for _, states in found[-1]])
    return [*found, found[-1]], np.array(error_il)


def order_errors(run_ev: Sequence[float], energy_is: np.ndarray, limit_s: np.ndarray) -> np.ndarray:
    """Return as [i, s] how far the correction from window i to the limit may be off, if s is really another state t.

    `run_ev` is that of a run in the first of these windows. `limit_s` is in the order of the widest.

    If the two may have crossed on the way from that run to window i, the error is the difference of their corrections.
    If they may cross between it and the widest, it is the difference of their limits.
    """
    distance_ist, run_st = _distances(energy_is), _distances(np.take(run_ev, range(len(limit_s)), mode="clip"))
    before_ist, after_ist = (
        np.maximum(fall_is[:, :, None], fall_is[:, None])
        for fall_is in (energy_is[0] - energy_is, energy_is - energy_is[-1])
    )
    # The run may have another grid than the survey, and quasiparticle corrections.
    unlike_st = NEAR_EV + abs(run_st - distance_ist[0])
    of_before_ist = _distances(limit_s - energy_is) * (distance_ist <= before_ist + unlike_st)
    of_after_ist = _distances(limit_s) * (distance_ist[-1] < after_ist)
    return np.maximum(of_before_ist, of_after_ist).max(axis=2)


def _distances(energy_s: np.ndarray) -> np.ndarray:
    return abs(energy_s[..., :, None] - energy_s[..., None, :])
