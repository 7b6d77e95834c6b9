"""The bands, with an exciton's weight on them."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from aiida_gbse.analysis.levels import Excitons, Level
from aiida_gbse.analysis.plots.along_path import BEHIND, broken, by_spin, draw_mean_field, open_path
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import GREY, Picture
from aiida_gbse.analysis.quasiparticle_facts import caption_words
from aiida_gbse.analysis.valleys import edge_bands
from aiida_gbse.analysis.zone import BrillouinZone
from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.units import BOHR_ANGSTROM, HARTREE_EV

_Path = list[list[tuple[str, np.ndarray]]]

_POINTS = 400
_BEYOND_EDGES_EV = 4.0
_LARGEST_AREA = 70


@styled_for_files
def bands_picture(
    excitons: Excitons,
    level: Level,
    title: str,
    range_ev: tuple[float, float] | None = None,
    *,
    canvas: Canvas | None = None,
) -> Picture:
    """The bands along ASE's path. Discs show the weights of the hole, Σ_c |A_kvc|², and the electron, Σ_v |A_kvc|²."""
    canvas, is_chosen = canvas or Canvas(), range_ev is not None
    window, zone, weight_kvc = excitons.window, excitons.zone, excitons.weights(level)
    crystal, occupied = zone.crystal, window.energies.occupied
    k_px, distance_p, labels = _samples(_path(window, zone))
    k_pd = k_px @ crystal.lattice_dx.T / (2 * np.pi)
    energy_pn, mean_field_pn = _energies(window, k_pd)
    # The discs belong to the mean field's states, whose order the corrections can change. The lines are sorted anew.
    line_pn = np.hstack([np.sort(side_pn) for side_pn in np.hsplit(energy_pn, [occupied])])
    range_ev = range_ev or (-_BEYOND_EDGES_EV, line_pn[:, occupied].min() + _BEYOND_EDGES_EV)

    axes, place_p = open_path(canvas, "the bands", crystal.dimension, 3.2, distance_p, labels, "k")
    range_ev, (hole_colour, electron_colour) = canvas.limits("y", range_ev, is_chosen), canvas.colours(2)
    shown_n = _reach(range_ev, energy_pn) | _reach(range_ev, line_pn)
    shown_n[[*window.valence_numbers, *window.conduction_numbers]] = True
    lines = {"": line_pn[:, shown_n]}
    if window.up_bands and (spin_pn := window.energies.spin_at(k_pd)) is not None:
        own = zip(("spin up", "spin down"), by_spin(line_pn, spin_pn), strict=True)
        lines = {name: one_pn[:, _reach(range_ev, one_pn)] for name, one_pn in own}
    spins, colour = [], hole_colour if canvas.is_overlay else GREY
    for name, one_pn in lines.items():
        style: Any = ":" if name == "spin down" else "-"
        axes.plot(*broken(place_p, one_pn), style, color=colour, linewidth=0.7)
        spins += [Line2D([], [], linestyle=style, color=colour, linewidth=0.7, label=name)] * bool(name)
    columns: dict[str, Any] = {"distance_per_angstrom": distance_p, "label": labels}
    columns |= {f"k{axis}_per_angstrom": k_p / BOHR_ANGSTROM for axis, k_p in zip("xyz", k_px.T, strict=True)}
    columns |= {f"band{n + 1}_ev": energy_pn[:, n] for n in np.flatnonzero(shown_n)}
    behind = []
    if mean_field_pn is not None:
        numbers_n = np.flatnonzero(shown_n | _reach(range_ev, mean_field_pn))
        columns |= {f"mean_field_band{n + 1}_ev": mean_field_pn[:, n] for n in numbers_n}
        behind = [] if canvas.is_overlay else [draw_mean_field(axes, place_p, mean_field_pn[:, numbers_n])]

    sides = (
        ("hole", hole_colour, window.valence, window.valence_numbers, weight_kvc.sum(axis=2)),
        ("electron", electron_colour, window.conduction, window.conduction_numbers, weight_kvc.sum(axis=1)),
    )
    # At a finite momentum a state lacks the crystal's symmetry, and the path could miss its electron or its hole.
    is_averaged = bool(window.momentum_d.any())
    images_opx = k_pd @ window.energies.rotations_odd @ crystal.reciprocal_dx if is_averaged else k_px[None]
    on_path = []
    for _, colour, bands, numbers, weight_kn in sides:
        first_x = bands.k_kd[0] @ crystal.reciprocal_dx
        weight_pn = np.mean([weight_kn[zone.nearest(image_px - first_x)] for image_px in images_opx], axis=0)
        on_path.append((colour, numbers, weight_pn, _closest_passes(zone, k_px - first_x)))
    # A state that lies off the path must not have its tail blown up.
    largest = max(max(side[-1].max() for side in sides) / len(images_opx), *(side[2].max() for side in on_path))
    for colour, numbers, weight_pn, discs in on_path:
        for n, weight_p in zip(numbers, weight_pn.T, strict=True):
            area = _LARGEST_AREA * weight_p[discs] / largest
            axes.scatter(place_p[discs], energy_pn[discs, n], area, colour, alpha=0.7, linewidths=0, zorder=3)
            columns[f"band{n + 1}_weight"] = weight_p
    axes.set(ylim=range_ev, ylabel="Energy above the valence top (eV)")
    canvas.title(f"{title}: {level.name}, {level.energy_ev:.3f} eV")
    keys = [
        Line2D([], [], marker="o", markersize=6, linestyle="", alpha=0.7, color=side[1], label=side[0])
        for side in sides
    ]
    canvas.legend(f"{title}, {level.name}", keys + spins + behind, ncols=2 + len(behind))
    caption = (
        f"The bands, {caption_words(excitons.summary)}. A disc's area is the weight of {level.name} at the nearest "
        "point of the k grid, summed over its degenerate states"
        + " and averaged over the k that symmetry relates"
        * is_averaged
    )
    return Picture(canvas.figure, columns, f"{caption}.{BEHIND * bool(behind)}")


def _energies(window: WindowBands, k_pd: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the corrected energies [p, n] and, beside quasiparticles, the mean field's, in eV above their tops."""
    occupied = window.energies.occupied

    def above_top(energy_pn: np.ndarray, on_grid_k: np.ndarray) -> np.ndarray:
        top = max(energy_pn[:, :occupied].max(), on_grid_k.max())
        return np.where(energy_pn < DROPPED_ENERGY / 2, (energy_pn - top) * HARTREE_EV, np.nan)

    energy_pn = above_top(window.energies.by_state(k_pd), edge_bands(window)[0])
    energy_pn[:, occupied:] = with_scissor(energy_pn[:, occupied:], window.scissor * HARTREE_EV)
    if not window.corrections:
        return energy_pn, None
    plain = band_energies(window.mean_field, axis=window.spin_axis)
    top_kd = window.valence.k_kd[[window.valence.energy_kn.max(axis=1).argmax()]]
    return energy_pn, above_top(plain.by_state(k_pd), plain.at(top_kd)[:, :occupied])


def _reach(range_ev: tuple[float, float], energy_pn: np.ndarray) -> np.ndarray:
    """Return, as [n], whether each band enters the range."""
    return np.asarray(((energy_pn > range_ev[0]) & (energy_pn < range_ev[1])).any(axis=0))


def _path(window: WindowBands, zone: BrillouinZone) -> _Path:
    """ASE's path and, if the bands differ between k and −k, its opposite too: the exciton may lie on either."""
    energies = window.energies
    if energies.has_time_reversal or any(np.allclose(-one, np.eye(len(one))) for one in energies.rotations_odd):
        return zone.path
    return zone.path + [[(name + "′" * (name != "Γ"), -at_x) for name, at_x in run] for run in zone.path]


def _samples(path: _Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Points along the path: their k, distance in 1/Å, and labels."""
    legs = [leg for run in path for leg in pairwise(run)]
    length_l = np.array([np.linalg.norm(end_x - start_x) for (_, start_x), (_, end_x) in legs])
    rows: list[tuple] = []
    for leg, ((first, start_x), (last, end_x)) in enumerate(legs):
        steps = max(1, round(_POINTS * length_l[leg] / length_l.sum()))
        goes_on = leg > 0 and legs[leg - 1][1][0] == first
        distance = rows[-1][1] if rows else 0.0
        for step in range(goes_on, steps + 1):
            part, label = step / steps, {0: first, steps: last}.get(step, "")
            rows.append((start_x + part * (end_x - start_x), distance + part * length_l[leg] / BOHR_ANGSTROM, label))
    k_px, distance_p, labels = zip(*rows, strict=True)
    return np.array(k_px), np.array(distance_p), list(labels)


def _closest_passes(zone: BrillouinZone, k_px: np.ndarray) -> np.ndarray:
    """The samples at which the path comes closest to a grid point."""
    away_p = np.pad(np.linalg.norm(zone.patch.fold(k_px), axis=1), 1, constant_values=np.inf)
    return np.flatnonzero((away_p[1:-1] <= away_p[:-2] + 1e-9) & (away_p[1:-1] < away_p[2:] + 1e-9))
