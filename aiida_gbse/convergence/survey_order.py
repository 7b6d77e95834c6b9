"""The error of following the states of a magnet, or of spinors, through the band survey by their order alone.

The survey gives energies and no traits. So the nth state of the cheapest run is taken to be the nth of every window,
and the error bar allows for each crossing that the energies cannot rule out. A wider window only lowers a state, so one
can have passed another only if it has fallen by more than their distance.

Energies are in eV. In an array's name, i runs over the windows, and s and t over the states.
"""

from collections.abc import Sequence

import numpy as np

from aiida_gbse.convergence.level_tracking import NEAR_EV


def order_errors(run_ev: Sequence[float], energy_is: np.ndarray, limit_s: np.ndarray) -> np.ndarray:
    """Return as [i, s] how far the correction from window i to the limit may be off, if s is really another state t.

    `run_ev` is the cheapest run's, which has the first window. `limit_s` is in the order of the widest.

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
