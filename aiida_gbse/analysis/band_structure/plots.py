"""The plots of a band structure: its bands along the path, and its density of states."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap

from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.analysis.plots.along_path import BEHIND, broken, by_spin, draw_mean_field, open_path
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import BLUE, COLUMN, GREY, VERMILION, Picture
from aiida_gbse.analysis.quasiparticle_facts import caption_words
from aiida_gbse.analysis.zone import point_label

_BEYOND_EDGES_EV = 6.0
# A band that comes this near to an edge on the path is marked there.
_AT_EDGE_EV = 0.003
# Kramers pairs at every k leave no spin to show.
_UNPOLARISED = 0.01
_ENERGY = "Energy above the valence top (eV)"
_SPIN_COLOURS = LinearSegmentedColormap.from_list("spin", [BLUE, "0.55", VERMILION])


@styled_for_files
def path_picture(
    bands: BandStructure, title: str, range_ev: tuple[float, float] | None = None, *, canvas: Canvas | None = None
) -> Picture:
    """The bands along ASE's path, with the gap shaded. Its columns have every band, whatever is drawn."""
    canvas, path, energy_pn = canvas or Canvas(), bands.curves.path, bands.curves.energy_pn
    occupied, gap_ev = bands.figures["occupied_bands"], bands.figures["indirect_gap_ev"]
    labels = [point_label(label) for label in path.labels]
    axes, place_p = open_path(canvas, "the bands", bands.curves.crystal.dimension, 3.4, path.distance_p, labels, "k")
    limits_ev = canvas.limits("y", range_ev or _usual_range(bands), range_ev is not None)
    colours, keys = canvas.colours(2), list[Artist]()
    # Over another result the colours must tell the two apart.
    spin_pn = None if canvas.is_overlay else bands.curves.spin_pn
    if spin_pn is not None and abs(np.nan_to_num(spin_pn)).max() < _UNPOLARISED:
        spin_pn = None
    if spin_pn is not None:
        colours = [GREY, GREY]
        keys += (_draw_spinors if bands.figures.get("spin_orbit") else _draw_spins)(axes, place_p, energy_pn, spin_pn)
    sides = ("valence", energy_pn[:, :occupied], -1, 0.0), ("conduction", energy_pn[:, occupied:], 0, gap_ev)
    for colour, (name, side_pn, nearest, edge_ev) in zip(colours, sides, strict=True):
        if spin_pn is None:
            keys.append(axes.plot(*broken(place_p, side_pn), color=colour, linewidth=0.9)[0])
            keys[-1].set_label(name)
        away_p = np.pad(abs(side_pn[:, nearest] - edge_ev), 1, constant_values=np.inf)
        is_edge_p = (away_p[1:-1] < _AT_EDGE_EV) & (away_p[1:-1] <= away_p[:-2]) & (away_p[1:-1] < away_p[2:])
        if limits_ev[0] < edge_ev < limits_ev[1]:
            axes.plot(place_p[is_edge_p], side_pn[is_edge_p, nearest], "o", color=colour, clip_on=False, zorder=3)
    behind = ""
    if not canvas.is_overlay:
        if bands.curves.mean_field_pn is not None:
            keys.append(draw_mean_field(axes, place_p, bands.curves.mean_field_pn))
            behind = BEHIND
        keys.append(axes.axhspan(0, gap_ev, color="0.93", linewidth=0, zorder=0, label=f"gap, {gap_ev:.2f} eV"))
    axes.set(ylim=limits_ev, ylabel=_ENERGY)
    canvas.title(title)
    canvas.legend(title, keys, ncols=2 if behind else 3)
    caption = (
        f"The bands, {caption_words(bands.figures)}. Dots mark the band edges, where the path passes through them."
    )
    return Picture(canvas.figure, bands.path_columns(), caption + behind)


def _draw_spins(axes: Axes, place_p: np.ndarray, energy_pn: np.ndarray, spin_pn: np.ndarray) -> list[Artist]:
    """Draw a collinear magnet's bands, and return their keys. Spin down is dashed, as it may lie on spin up."""
    keys = list[Artist]()
    styles = ("spin up", VERMILION, "-"), ("spin down", BLUE, (0, (2.5, 1.5)))
    for one_pn, (name, colour, style) in zip(by_spin(energy_pn, spin_pn), styles, strict=True):
        keys.append(axes.plot(*broken(place_p, one_pn), color=colour, linestyle=style, linewidth=0.9)[0])
        keys[-1].set_label(name)
    return keys


def _draw_spinors(axes: Axes, place_p: np.ndarray, energy_pn: np.ndarray, spin_pn: np.ndarray) -> list[Artist]:
    """Draw each step of each band in the colour of its ⟨σ⟩. A scale takes the place of keys."""
    points_pn2 = np.stack(np.broadcast_arrays(place_p[:, None], energy_pn), axis=-1)
    steps_pn22 = np.stack([points_pn2[:-1], points_pn2[1:]], axis=2)
    is_drawn_pn = (np.diff(place_p) > 0)[:, None] & np.isfinite(steps_pn22).all(axis=(2, 3))
    lines = LineCollection(list(steps_pn22[is_drawn_pn]), cmap=_SPIN_COLOURS, linewidths=0.9, capstyle="round")
    lines.set(array=((spin_pn[:-1] + spin_pn[1:]) / 2)[is_drawn_pn], clim=(-1, 1))
    axes.add_collection(lines)
    axes.set_xlim(place_p[0], place_p[-1])
    axes.figure.colorbar(lines, ax=axes, label="Spin along the axis (ħ/2)", ticks=[-1, 0, 1], shrink=0.6, pad=0.02)
    return []


@styled_for_files
def dos_picture(
    bands: BandStructure, title: str, range_ev: tuple[float, float] | None = None, *, canvas: Canvas | None = None
) -> Picture:
    """The density of states per cell, spin included, and that of each spin of a collinear magnet."""
    canvas, columns = canvas or Canvas(), bands.curves.density_of_states()
    (axes,) = canvas.open("the density of states", (COLUMN, 2.6), overlays=True)
    low_ev, high_ev = canvas.limits("x", range_ev or _usual_range(bands), range_ev is not None)
    energy_e, density_e, (colour,) = columns["energy_ev"], columns["states_per_ev"], canvas.colours(1)
    has_spins = "up_states_per_ev" in columns and not canvas.is_overlay
    colour = GREY if has_spins else colour
    keys: list[Artist] = [*axes.plot(energy_e, density_e, color=colour, linewidth=0.9, label="all states")]
    shade: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": "filled"}
    keys.append(axes.fill_between(energy_e, density_e, where=energy_e < 0, **shade))
    if has_spins:
        up_e = columns["up_states_per_ev"]
        canvas.colours(1)  # Spin up takes the second colour, which a later result must not have.
        keys += axes.plot(energy_e, up_e, color=VERMILION, linewidth=0.7, label="spin up")
        keys += axes.plot(energy_e, density_e - up_e, "--", color=BLUE, linewidth=0.7, label="spin down")
    shown_e = density_e[(energy_e > low_ev) & (energy_e < high_ev) & (density_e > 0)]
    # A flat band or a van Hove singularity must not press the rest against the axis.
    highest = min(1.05 * shown_e.max(), 4 * np.percentile(shown_e, 90)) if len(shown_e) else 1.0
    axes.set(xlim=(low_ev, high_ev), ylim=canvas.limits("y", (0, highest)), xlabel=_ENERGY)
    axes.set_ylabel("States per eV and cell")
    canvas.title(title)
    canvas.legend(title, keys, ncols=2)
    caption = f"The density of states, {caption_words(bands.figures)}. The filled states are shaded."
    return Picture(canvas.figure, columns, caption)


def _usual_range(bands: BandStructure) -> tuple[float, float]:
    return -_BEYOND_EDGES_EV, bands.figures["indirect_gap_ev"] + _BEYOND_EDGES_EV
