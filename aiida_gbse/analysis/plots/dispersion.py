"""The excitons' energies along a path of momenta."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist

from aiida_gbse.analysis.levels import Excitons, UnavailableError
from aiida_gbse.analysis.plots.along_path import broken, open_path
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import Picture
from aiida_gbse.analysis.zone import point_label


@styled_for_files
def dispersion_picture(
    excitons: Excitons, title: str, range_ev: tuple[float, float] | None = None, *, canvas: Canvas | None = None
) -> Picture:
    """The energies E(Q) of the lowest excitons, below the continuum of free pairs, min_k [ε_c(k + Q) − ε_v(k)]."""
    dispersion = excitons.result.dispersion
    if dispersion is None:
        raise UnavailableError(
            "This run has no dispersion. Add a [dispersion] table to its settings, and run it again."
        )
    distance_p, labels = dispersion.distance_p, [point_label(label) for label in dispersion.labels]
    canvas, keys, is_chosen = canvas or Canvas(), list[Artist](), range_ev is not None
    axes, place_p = open_path(canvas, "the dispersion", excitons.summary["dimension"], 3.0, distance_p, labels, "Q")
    colours = canvas.colours(2)
    columns: dict[str, Any] = {"distance_per_angstrom": distance_p, "label": labels}
    columns |= {f"momentum{d + 1}_fractional": q_p for d, q_p in enumerate(dispersion.momentum_pd.T)}
    columns["continuum_ev"] = dispersion.continuum_ev
    for spin, colour, style, width in zip(excitons.channels, colours, ("o-", "--"), (1.0, 0.8), strict=False):
        energy_ps = getattr(dispersion, f"{spin}_ev")
        columns |= {f"{spin}{s + 1}_ev": energy_p for s, energy_p in enumerate(energy_ps.T)}
        if energy_ps.size:
            lines = axes.plot(*broken(place_p, energy_ps), style, color=colour, linewidth=width, markersize=1.8)
            lines[0].set_label(f"{spin}s")
            keys.append(lines[0])
    energies = np.hstack([getattr(dispersion, f"{spin}_ev") for spin in excitons.channels])
    low, high = energies.min(), max(energies.max(), dispersion.continuum_ev.min())
    range_ev = range_ev or (low - 0.05 * (high - low) - 0.01, high + 0.1 * (high - low) + 0.01)
    range_ev = canvas.limits("y", range_ev, is_chosen)
    # The continuum has no upper end, should the axis be widened later.
    top = max(range_ev[1], dispersion.continuum_ev.max()) + 100
    shade: dict[str, Any] = {"color": colours[0], "alpha": 0.15} if canvas.is_overlay else {"color": "0.88"}
    keys.append(
        axes.fill_between(place_p, dispersion.continuum_ev, top, linewidth=0, zorder=0, label="free pairs", **shade)
    )
    axes.set(ylim=range_ev, ylabel="Exciton energy (eV)")
    canvas.title(title)
    canvas.legend(title, keys, ncols=3)
    caption = "The lowest excitons against their momentum Q. Lines join them in order of energy."
    if low < 0 and not excitons.summary.get("tamm_dancoff", True):
        caption += " Imaginary energies are drawn below zero."
    return Picture(canvas.figure, columns, caption)
