"""The axis of a plot along a path through the zone."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from aiida_gbse.analysis.plots.canvas import Canvas
from aiida_gbse.analysis.plots.picture import COLUMN

BEHIND = " Dashed lines are the mean field's bands, from their own valence top."


def open_path(
    canvas: Canvas, what: str, dimension: int, height: float, distance_p: np.ndarray, labels: Sequence[str], symbol: str
) -> tuple[Axes, np.ndarray]:
    """The axes for a path of the wave vector `symbol`, and where on them each of its points lies.

    Another result may be drawn there if its path has the same corners. Its lattice may differ, so each leg is
    stretched to the length that it has on the axes.
    """
    what = f"{what} along {'–'.join(filter(None, labels))}"
    (axes,) = canvas.open(what, (COLUMN if dimension < 3 else 1.4 * COLUMN, height), overlays=True)
    corners_c = distance_p[[bool(label) for label in labels]]
    if canvas.drawn.corners is None:
        canvas.drawn.corners = corners_c
        _label_path(axes, distance_p, labels, symbol)
    elif not np.allclose(corners_c, canvas.drawn.corners):
        axes.set_xlabel(symbol)
        return axes, np.interp(distance_p, corners_c, canvas.drawn.corners)
    return axes, distance_p


def _label_path(axes: Axes, distance_p: np.ndarray, labels: Sequence[str], quantity: str) -> None:
    """A tick at each corner. Where the path jumps, two labels share one."""
    ticks: dict[float, list[str]] = {}
    for distance, label in zip(distance_p, labels, strict=True):
        if label:
            ticks.setdefault(round(distance, 9), []).append(label)
    axes.set_xticks(list(ticks), ["|".join(dict.fromkeys(names)) for names in ticks.values()])
    axes.grid(axis="x", color="0.85", linewidth=0.5)
    axes.set_axisbelow(True)
    axes.margins(x=0)
    axes.set_xlabel(f"{quantity}, along a path of {distance_p[-1]:.2f} Å⁻¹")


def draw_mean_field(axes: Axes, place_p: np.ndarray, energy_pn: np.ndarray) -> Line2D:
    """Draw the mean field's bands faintly behind the quasiparticles', and return their key for the legend."""
    key = axes.plot(*broken(place_p, energy_pn), color="0.72", linewidth=0.6, linestyle=(0, (3, 1.5)), zorder=1.5)[0]
    key.set_label("mean field")
    return key


def by_spin(energy_pn: np.ndarray, spin_pn: np.ndarray) -> list[np.ndarray]:
    """Return a collinear magnet's bands [p, n] of spin up and of spin down, from all of them and their ⟨σ⟩ = ±1."""
    return [energy_pn[sign * spin_pn > 0].reshape(len(energy_pn), -1) for sign in (1, -1)]


def broken(distance_p: np.ndarray, values_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a gap wherever two points in a row have one distance, so that no line joins them."""
    jumps = np.flatnonzero(np.diff(distance_p) == 0) + 1
    return np.insert(distance_p, jumps, distance_p[jumps]), np.insert(values_p, jumps, np.nan, axis=0)
