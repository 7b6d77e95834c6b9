"""The optical gap: the energy of the first bright level."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_gbse.analysis.spin.channels import channels_of
from aiida_gbse.excitons.brightness import bright_levels
from aiida_gbse.excitons.degeneracy import group_levels
from aiida_gbse.excitons.result import ExcitonResult


def exciton_figures(result: ExcitonResult, atoms: int) -> dict[str, Any]:
    """Return `exciton_ev` and `optical_gap_ev`. The second is None if no computed level is bright."""
    bright = bright_levels(result, atoms)
    return {
        "exciton_ev": sorted(energy for spin in result.channels for energy in getattr(result, f"{spin}_ev").tolist()),
        "optical_gap_ev": float(result.optical_ev[bright[0]].mean()) if bright else None,
    }


def converged_optical_gap(convergence: Mapping[str, Any], best_run: Mapping[str, Any]) -> float | None:
    """Return the best run's optical gap, extrapolated if its level is one of those that the convergence followed.

    It is derived here only for an older summary, which does not have it.
    """
    if "optical_gap_ev" in convergence:
        return convergence["optical_gap_ev"]
    if (gap_ev := best_run["optical_gap_ev"]) is None:
        return None
    key = f"{channels_of(best_run)[0]}_ev"
    energy_s = np.array(best_run[key])
    states = min(group_levels(energy_s), key=lambda level: abs(energy_s[level].mean() - gap_ev))
    followed = convergence[key][states]
    return float(np.mean(followed)) if followed else gap_ev


def optical_gap_text(record: Mapping[str, Any]) -> str:
    """Return the optical gap in words. It is empty at a finite momentum, where light makes no excitons."""
    if record["optical_gap_ev"] is not None:
        return f"{record['optical_gap_ev']:.3f} eV"
    return (
        "" if np.any(record.get("momentum", 0)) else "above all computed levels, which are dark: raise excitons.states"
    )
