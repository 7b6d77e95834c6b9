"""How the first excitons moved with each parameter of a convergence."""

from collections.abc import Mapping, Sequence
from math import ceil, nan
from typing import Any

from matplotlib.axes import Axes

from aiida_gbse.analysis.levels import UnavailableError
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import BLUE, COLUMN, GREEN, GREY, PAGE, VERMILION, Picture
from aiida_gbse.analysis.spin.channels import channels_of
from aiida_gbse.analysis.subject import Subject
from aiida_gbse.bands.spin import MIXED

Run = Mapping[str, Any]
# Each parameter's label, and the keys of the history that it sets.
PARAMETERS = {
    "kgrid": ("Exciton k grid", ("kgrid",)),
    "screening": ("Screening k grid", ("screening_kgrid",)),
    "metric": ("Metric's ω (1/bohr)", ("omega",)),
    "fitting": ("Size of the fit", ("fitting",)),
    "bands": ("Bands, valence + conduction", ("valence", "conduction")),
    "basis": ("Orbitals (basis error, meV)", ("orbitals",)),
    "quasiparticles": ("Self-energy k grid", ("quasiparticle_kgrid",)),
}


def setting_text(run: Run, parameter: str) -> str:
    """The value of a parameter in a run. It is empty if the run has none, or its history does not tell."""
    keys = PARAMETERS[parameter][1]
    if keys[0] not in run or (parameter == "metric" and run.get("fitting_method") == "points"):
        return ""
    values = [run[key] for key in keys]
    if isinstance(values[0], list):
        return "×".join(map(str, values[0]))
    if parameter == "metric":
        return f"{values[0]:g}" if values[0] else "overlap"
    if parameter == "basis":
        # Two bases may have the same size.
        error = "" if run.get("basis_error_ev") is None else f" ({1e3 * run['basis_error_ev']:.0f})"
        return f"{values[0]}{error}" + (f" level {run['basis_level']}" if "basis_level" in run else "")
    return "+".join(map(str, values))


@styled_for_files
def convergence_picture(subject: Subject, *, canvas: Canvas | None = None) -> Picture:
    """A panel for each parameter that was varied, and a last one with every run and the extrapolated limit."""
    summary, history = subject.convergence, subject.history
    if summary is None:
        raise UnavailableError("This is not a convergence. `aiida-gbse converge` makes one.")
    lines = {name: [run for run in history if run["parameter"] in ("start", name)] for name in PARAMETERS}
    if survey := summary.get("band_survey"):
        windows = {setting_text(run, "bands"): run for run in (*survey["windows"], survey["all_bands"])}
        lines["bands"] = [{**run, "parameter": "bands", "kgrid": survey["kgrid"]} for run in windows.values()]
    lines = {name: runs for name, runs in lines.items() if len(runs) > 1}
    rows = ceil((len(lines) + 1) / 3)
    across = ceil((len(lines) + 1) / rows)
    canvas, size = canvas or Canvas(), (max(COLUMN, PAGE * across / 3), 0.7 + 2.1 * rows)
    panels = canvas.open("a convergence", size, rows, across, len(lines) + 1)
    for axes, (name, runs) in zip(panels, lines.items(), strict=False):
        _draw_line(axes, name, runs, _bar(name, summary["errors_ev"]))
    _draw_history(panels[-1], history, summary)
    keys = [key for axes in panels for key in axes.get_legend_handles_labels()[0]]
    canvas.legend(subject.title, keys, ncols=2 * across)
    canvas.title(f"{subject.title}: {'converged' if summary['converged'] else 'not converged'}", above_figure=True)

    runs = [*history, *lines.get("bands", ())]
    shown = [name for name in PARAMETERS if name != "quasiparticles" or "quasiparticle_kgrid" in history[0]]
    columns = {
        "parameter": [run["parameter"] for run in runs],
        **{name: [setting_text(run, name).replace("×", "x") or None for run in runs] for name in shown},
        **{f"{name.replace(' ', '_')}_ev": energies for name, energies in _first_levels(runs).items()},
        **{name: [run.get(name) for run in runs] for name in ("predicted_ev", "core_hours", "uuid")},
    }
    caption = (
        "How the first excitons move with each parameter, measured from its last value. The last panel has every run, "
        "and the limit that all the corrections give together."
    )
    return Picture(canvas.figure, columns, caption)


def _bar(parameter: str, errors_ev: Mapping[str, float | None]) -> float | None:
    """The error bar of a panel, or None if it is unknown. That of the bases includes the bar of their level."""
    names = ("basis", "quasiparticle_basis") if parameter == "basis" else (parameter,)
    bars = [errors_ev[name] for name in names if name in errors_ev]
    return sum(bar or 0.0 for bar in bars) if bars and None not in bars else None


def _first_levels(runs: Sequence[Run]) -> dict[str, list[float | None]]:
    """The energies in each run of the two levels that are drawn, by name. The survey does not tell which is bright."""
    channels = channels_of(runs[0])
    levels = {f"first {name}": [min(run[f"{name}_ev"], default=None) for run in runs] for name in channels}
    return levels | ({"first bright": [run.get("optical_gap_ev") for run in runs]} if MIXED in channels else {})


def _draw_line(axes: Axes, parameter: str, runs: Sequence[Run], bar_ev: float | None) -> None:
    for (name, energies), colour, style in zip(
        _first_levels(runs).items(), (BLUE, VERMILION), ("o-", "^--"), strict=True
    ):
        if known := [energy for energy in energies if energy is not None]:
            shifts = [nan if energy is None else 1e3 * (energy - known[-1]) for energy in energies]
            axes.plot(shifts, style, color=colour, linewidth=0.8, label=name)
    axes.axhline(0, color="0.8", linewidth=0.5, zorder=0)
    labels = [setting_text(run, parameter) for run in runs]
    axes.set_xticks(range(len(runs)), labels, rotation=45 * (len(labels) * (1 + max(map(len, labels))) > 26))
    axes.set(xlabel=PARAMETERS[parameter][0], ylabel="Shift (meV)")
    axes.set_title("error bar unknown" if bar_ev is None else f"error bar {1e3 * bar_ev:.1f} meV")
    axes.margins(0.1)


def _draw_history(axes: Axes, history: Sequence[Run], summary: Mapping[str, Any]) -> None:
    channel = channels_of(summary)[0]
    numbers, limit, bar = range(1, len(history) + 1), summary[f"{channel}_ev"][0], summary["error_ev"]
    axes.plot(numbers, [run[f"{channel}_ev"][0] for run in history], "o", color=BLUE)
    if predicted := {n: run["predicted_ev"] for n, run in enumerate(history, 1) if run["predicted_ev"] is not None}:
        style: dict[str, Any] = {"color": GREEN, "fillstyle": "none", "markersize": 5.5, "markeredgewidth": 0.7}
        axes.plot(list(predicted), list(predicted.values()), "s", label="predicted", **style)
    axes.axhline(limit, color=GREY, linestyle=":", linewidth=1, label="best value" if bar is None else "limit")
    if bar is not None:
        axes.axhspan(limit - bar, limit + bar, color="0.88", linewidth=0, zorder=0, label="its error bar")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="Run", ylabel=f"First {channel} (eV)")
    axes.set_title(f"best value {limit:.4f} eV" if bar is None else f"limit {limit:.4f} ± {bar:.4f} eV")
    axes.margins(0.1)
