"""The materials of a study, side by side."""

import textwrap
from typing import Any

import numpy as np

from aiida_gbse.analysis.levels import UnavailableError
from aiida_gbse.analysis.plots.canvas import Canvas
from aiida_gbse.analysis.plots.picture import BLUE, GREEN, GREY, PAGE, PURPLE, VERMILION, Picture, styled
from aiida_gbse.analysis.spin.facts import spin_cell
from aiida_gbse.analysis.subject import Subject

_MARKS: tuple[tuple[str, str, str, Any, float, str], ...] = (
    ("first_singlet_ev", "o", BLUE, "full", 4.5, "first singlet"),
    ("first_exciton_ev", "D", PURPLE, "full", 3.5, "first exciton"),
    ("first_triplet_ev", "^", VERMILION, "none", 5, "first triplet"),
    ("optical_gap_ev", "o", GREEN, "none", 7.5, "optical gap"),
    ("mean_field_direct_gap_ev", "x", "0.55", "none", 4, "mean-field gap"),
)


@styled()
def study_picture(subject: Subject) -> Picture:
    done = [(member.name, member.subject.figures) for member in subject.members if member.subject]
    if not done:
        raise UnavailableError(
            "No material of this study has a result." if subject.kind == "study" else "This is not a study."
        )
    spins = [spin_cell(m.subject.excitons.summary) for m in subject.members if m.subject and m.subject.excitons]
    keys = dict.fromkeys(key for _, figures in done for key in figures)
    columns = {key: [figures.get(key) for _, figures in done] for key in keys} | ({"spin": spins} if any(spins) else {})
    value = {key: np.array(column, float) for key, column in columns.items() if key.endswith("_ev")}
    row_m = np.arange(len(done))
    canvas = Canvas()
    energies, binding = canvas.open(
        "a study", (PAGE, 1.3 + 0.22 * len(done)), across=2, sharey=True, width_ratios=(3, 2)
    )
    first_m = np.fmin(value["first_singlet_ev"], value.get("first_exciton_ev", np.nan))
    energies.hlines(row_m, first_m, value["direct_gap_ev"], color="0.8", linewidth=1)
    energies.plot(value["direct_gap_ev"], row_m, "|", color=GREY, markersize=8, markeredgewidth=1.4, label="direct gap")
    for key, marker, colour, fill, size, label in _MARKS:
        if not np.isnan(value.get(key, np.nan)).all():
            energies.plot(value[key], row_m, marker, color=colour, fillstyle=fill, markersize=size, label=label)
    rows = zip(done, columns["quasiparticle_method"], spins, strict=True)
    energies.set_yticks(row_m, [_row_name(name, method, spin) for (name, _), method, spin in rows])
    energies.set(xlabel="Energy (eV)", ylim=(len(done) - 0.4, -0.6))
    binding.barh(
        row_m, value["binding_energy_ev"], 0.55, xerr=value["error_ev"], color=BLUE, error_kw={"linewidth": 0.8}
    )
    binding.set_xlabel("Binding energy (eV)")
    canvas.legend(subject.title, energies.get_legend_handles_labels()[0], ncols=6)
    canvas.title(subject.title, above_figure=True)
    caption = "The gaps, first excitons and binding energy of each material. Only a convergence has an error bar."
    if "first_exciton_ev" in columns:
        caption += " Where there are no singlets, the binding energy is that of the first bright level."
    return Picture(canvas.figure, {"material": [name for name, _ in done], **columns}, caption)


def _row_name(name: str, method: str | None, spin: str) -> str:
    model = ", ".join(filter(None, (method, spin)))
    return textwrap.fill(name, 32, max_lines=1, placeholder="…") + f" ({model})" * bool(model)
