"""Absorption with and without the electron-hole interaction."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist

from aiida_gbse.analysis.levels import Excitons, UnavailableError
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import COLUMN, GREY, Picture

# By dimension: the curve, its scale, its label, and how many polarisations. Light falls squarely on a sheet.
_CURVES = {
    1: ("cross_section_angstrom", 1, "Cross-section per length (Å)", 3),
    2: ("absorbance", 100, "Absorbance (%)", 2),
    3: ("epsilon_2", 1, "ε₂ (dimensionless)", 3),
}
_ABOVE_GAP_EV = 4.0


@styled_for_files
def absorption_picture(
    excitons: Excitons, title: str, range_ev: tuple[float, float] | None = None, *, canvas: Canvas | None = None
) -> Picture:
    """The stored spectrum against the photon energy, for each polarisation that has a curve of its own.

    The curves are those of the section "Optical Absorption" of arXiv:2410.19945: ε₂ = 4πσ/ω for a bulk crystal, and
    4πσ/c for a sheet or a chain, in atomic units, with σ the real part of the conductivity.
    """
    spectrum, summary = excitons.result.spectrum, excitons.summary
    if not spectrum:
        raise UnavailableError(
            "This run has no spectrum. That needs absorption.enabled = true, and excitons.momentum at zero."
        )
    name, scale, label, count = _CURVES[summary["dimension"]]
    energy_w, gap, gap_name = spectrum["energy_ev"], summary["direct_gap_ev"], "direct gap"
    if "direct_gap_by_spin_ev" in summary:
        # The direct gap can lie between unlike spins, which light does not join.
        gap, gap_name = summary["continuum_edge_ev"], "like-spin gap"
    excitons_wx, independent_wx = (scale * spectrum[prefix + name][:, :count] for prefix in ("", "independent_"))
    both_wx = np.maximum(excitons_wx, independent_wx)
    canvas, is_chosen = canvas or Canvas(), range_ev is not None
    (axes,) = canvas.open(f"the absorption of a {summary['dimension']}D crystal", (COLUMN, 3.0), overlays=True)
    if range_ev is None:
        onset = min(gap, energy_w[np.argmax(both_wx.max(axis=1) >= 1e-3 * both_wx.max())])
        end = excitons.settings["absorption"]["max_energy"] or min(energy_w[-1], gap + _ABOVE_GAP_EV)
        range_ev = (max(0.0, min(onset, end) - 0.5), end)
    range_ev = canvas.limits("x", range_ev, is_chosen)
    shown_w = (energy_w >= range_ev[0]) & (energy_w <= range_ev[1])

    top = canvas.limits("y", (0, 1.05 * both_wx[shown_w].max(initial=0) or 1))[1]
    groups = _alike_polarisations(np.vstack([excitons_wx[shown_w], independent_wx[shown_w]]))
    colours, keys = canvas.colours(len(groups)), list[Artist]()
    for curve_wx, style, width, text in (
        (excitons_wx, "-", 1.3, "with excitons"),
        (independent_wx, "--", 0.9, "no interaction"),
    ):
        for colour, alike in zip(colours, groups, strict=True):
            along = ", ".join("xyz"[x] for x in alike)
            curve_w = curve_wx[:, alike[0]]
            keys += axes.plot(energy_w, curve_w, style, color=colour, linewidth=width, label=f"{text} ({along})")
        if style == "-":
            colour = colours[0] if canvas.is_overlay else GREY
            keys.append(axes.axvline(gap, color=colour, linestyle=":", linewidth=1, label=f"{gap_name}, {gap:.2f} eV"))
    complete = summary.get("spectrum_complete_below_ev")
    if complete is not None and complete < range_ev[1]:
        shade: dict[str, Any] = {"color": colours[0], "alpha": 0.08} if canvas.is_overlay else {"color": "0.92"}
        end = max(range_ev[1], energy_w[-1])
        keys.append(axes.axvspan(complete, end, linewidth=0, zorder=0, label="too few bands here", **shade))
    axes.set(xlim=range_ev, ylim=(0, top), xlabel="Photon energy (eV)", ylabel=label)
    canvas.title(title)
    canvas.legend(title, keys, ncols=2)

    columns = {"energy_ev": energy_w}
    for name in sorted(set(spectrum) - {"energy_ev"}, key=lambda name: (name.startswith("independent_"), name)):
        columns |= {f"{name}_{axis}": curve_w for axis, curve_w in zip("xyz", spectrum[name].T, strict=False)}
    broadening = excitons.settings["absorption"]["broadening"]
    caption = (
        "Absorption with and without the electron-hole interaction, by polarisation, with a Gaussian broadening of "
        f"{1e3 * broadening:g} meV."
    )
    return Picture(canvas.figure, columns, caption)


def _alike_polarisations(curve_wx: np.ndarray) -> list[list[int]]:
    """The directions, grouped where their curves would be drawn on top of each other."""
    groups: list[list[int]] = []
    for x, curve_w in enumerate(curve_wx.T):
        for group in groups:
            if abs(curve_w - curve_wx[:, group[0]]).max(initial=0) <= 0.01 * curve_wx.max(initial=0):
                group.append(x)
                break
        else:
            groups.append([x])
    return groups
