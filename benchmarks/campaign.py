"""One study of the 41 sheets and bulk crystals of ../shared/benchmark, at `balanced` with G0W0 and spin-orbit coupling.

    python benchmarks/campaign.py run|substrates [NAME ...]
    python benchmarks/campaign.py strain|table

`run` takes the materials that have no row in campaign.json, or those named, two at a time and each on one thread. It
adds each row as it comes, so the study can be stopped, and go on on another machine. Its profile is in
build/benchmarks/campaign. `substrates` does the same for five sheets on a substrate; a later `run` reuses its stages.
`strain` gives MoS2's PBE gap at C2DB's lattice constant and at the measured one.
`table` prints the rows beside the published values, and draws docs/images/campaign.png.
"""

import csv
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from ase import Atoms
from ase.io import write
from bands_runs import BUILD, bands, c2db_sheets
from matplotlib.figure import Figure
from measure import BIN, SHARED, add_rows, print_header, print_row, product_rate, read_rows, write_settings
from quasiparticles import STRUCTURES

from aiida_gbse.analysis.character.binding_text import binding_cell
from aiida_gbse.analysis.expected_error import EXPECTED_KEYS
from aiida_gbse.analysis.plots.picture import BLUE, PAGE, VERMILION, styled

FOLDER, ROWS = BUILD / "campaign", Path(__file__).with_name("campaign.json")
KEPT = (
    *("status", "cause", "dimension", "kgrid", "valence", "conduction", "mean_field_direct_gap_ev", "direct_gap_ev"),
    *("indirect_gap_ev", "first_exciton_ev", "optical_gap_ev", "binding_energy_ev", "binding_is_resolved"),
    *("basis_error_ev", *EXPECTED_KEYS, "warnings"),
)
# Each sheet's measured optical gap in eV, with its substrate. Graphite screens nearly as a metal does.
MEASURED = {"MoS2": 1.89, "MoSe2": 1.58, "WS2": 2.02, "WSe2": 1.65, "hBN": 6.1}
SUBSTRATES = dict.fromkeys(MEASURED, "SiO2") | {"hBN": 100.0}
# The lattice constant of bulk MoS2.
MOS2_ANGSTROM = 3.16
SUPPORTED = "-supported"
# Costs are quoted for cores of this many GFlop/s.
USUAL_RATE = 50


def missing(names: Iterable[str], suffix: str = "") -> list[str]:
    return [name for name in names if read_rows(ROWS).get(name + suffix, {}).get("status") != "done"]


def run(names: list[str]) -> None:
    _study("campaign", {name: STRUCTURES[name] for name in names or missing(STRUCTURES)}, {}, "--clean")


def substrates(names: list[str]) -> None:
    names = names or missing(SUBSTRATES, SUPPORTED)
    media = {f"study.materials.{name}{SUPPORTED}.environment": {"below": SUBSTRATES[name]} for name in names}
    _study("substrates", {name + SUPPORTED: STRUCTURES[name] for name in names}, media)


def _study(label: str, structures: dict[str, Atoms], by_material: dict[str, Any], *flags: str) -> None:
    (FOLDER / "structures").mkdir(parents=True, exist_ok=True)
    files = [f"structures/{name}.extxyz" for name in structures]
    for file, atoms in zip(files, structures.values(), strict=True):
        write(FOLDER / file, atoms)
    tables = {"study": {"structures": files, "max_concurrent": 2}, "excitons": {"spin_orbit": True}, **by_material}
    settings = write_settings(FOLDER / f"{label}.toml", "balanced", quasiparticles={}, **tables)
    os.environ["AIIDA_PATH"], rate = str(FOLDER), product_rate(1)
    record, collected_at = FOLDER / "usage.json", time.monotonic()
    usage = read_rows(record)
    study = psutil.Popen([BIN / "aiida-gbse", "study", settings, *flags, "--threads", "1"])
    try:
        while study.poll() is None:
            time.sleep(0.5)
            _sample(usage)
            if time.monotonic() - collected_at > 120:
                record.write_text(json.dumps(usage))
                _collect(label, usage, rate)
                collected_at = time.monotonic()
    finally:
        record.write_text(json.dumps(usage))
        _collect(label, usage, rate)


def _sample(usage: dict[str, dict[str, Any]]) -> None:
    """Note each job's CPU time and memory. Jobs are no children of the study, so they are known by their folders."""
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if "/gbse " in " ".join(process.cmdline()) and (folder := process.cwd()).startswith(str(FOLDER.resolve())):
                job = usage.setdefault(folder, {"cpu_s": 0.0, "peak_gb": 0.0})
                job["cpu_s"] = max(job["cpu_s"], sum(process.cpu_times()[:2]))
                job["peak_gb"] = max(job["peak_gb"], process.memory_info().rss / 1e9)


def _collect(label: str, usage: dict[str, dict[str, Any]], rate: float) -> None:
    """Add the rows of the materials that have ended."""
    from aiida import load_profile, orm

    from aiida_gbse.analysis import query
    from aiida_gbse.workflows.jobs.core_hours import job_name

    load_profile()
    found = read_rows(ROWS)
    for material in query.load(label).materials:
        if material.status not in ("done", "refused") or (material.is_reused and material.name in found):
            continue
        called = orm.load_node(material.pk).called_descendants if material.pk else []
        cpu_s, peak_gb = Counter(), 0.0
        for job in (node for node in called if isinstance(node, orm.CalcJobNode)):
            used = usage.get(os.path.realpath(job.get_remote_workdir()), {"cpu_s": 0.0, "peak_gb": 0.0})
            cpu_s[job_name(job)] += round(used["cpu_s"])
            peak_gb = max(peak_gb, used["peak_gb"])
        fields = vars(material) | (vars(material.result) if material.result else {})
        row = {key: round(value, 4) if isinstance(value := fields.get(key), float) else value for key in KEPT}
        found[material.name] = row | {"cpu_s": dict(cpu_s), "peak_gb": round(peak_gb, 1), "gflops": round(rate)}
    add_rows(ROWS, found)


def strain(_: list[str]) -> None:
    for length in STRUCTURES["MoS2"].cell.lengths()[0], MOS2_ANGSTROM:
        atoms = STRUCTURES["MoS2"].copy()
        scale = [length / atoms.cell.lengths()[0]] * 2 + [1]
        atoms.cell, atoms.positions = atoms.cell * scale, atoms.positions * scale
        print(f"{length:.3f} Å: {bands(f'MoS2-{length:.3f}', atoms, 'fast', screened=False)['direct_gap_ev']:.3f} eV")


def minutes(row: dict[str, Any]) -> float:
    return sum(row["cpu_s"].values()) / 60 * row["gflops"] / USUAL_RATE


def table(_: list[str]) -> None:
    done = {name: row for name, row in read_rows(ROWS).items() if row["status"] == "done" and name in STRUCTURES}
    sheets = {name: values for name, (_, values) in c2db_sheets().items() if name in done}
    listed = csv.DictReader((SHARED / "benchmark" / "bulk.csv").read_text().splitlines())
    measured = {one["name"]: float(one["experiment"]) for one in listed if one["name"] in done}
    lowest = {name: row["direct_gap_ev"] - row["first_exciton_ev"] for name, row in done.items()}
    pairs = {
        "Direct gap (eV)": {n: (one["gw_soc_direct_gap"], done[n]["direct_gap_ev"]) for n, one in sheets.items()},
        "Lowest level's binding (eV)": {n: (one["binding_energy"], lowest[n]) for n, one in sheets.items()},
        "Smallest gap (eV)": {name: (gap, done[name]["indirect_gap_ev"]) for name, gap in measured.items()},
    }
    gaps, bindings, smallest = pairs.values()

    def cells(name: str, *energies: float | None) -> list[object]:
        row = done[name]
        figures = (
            "" if ev is None else f"{ev:.2f}" for ev in (*energies, row["optical_gap_ev"], row["expected_error_ev"])
        )
        return [name, *figures, binding_cell(row, 2), f"{minutes(row):.0f}", row["peak_gb"]]

    shared = "optical gap", "its expected error", "its binding", "minutes", "GB"
    print_header("sheet", "direct gap", "C2DB", "lowest level's binding", "C2DB", *shared)
    for name in sheets:
        print_row(*cells(name, *gaps[name][::-1], *bindings[name][::-1]))
    print_header("crystal", "smallest gap", "measured", "direct gap", *shared)
    for name in measured:
        print_row(*cells(name, *smallest[name][::-1], done[name]["direct_gap_ev"]))
    print_header("sheet", "direct gap", "binding", "optical gap", "measured", "off by")
    for name, gap in MEASURED.items():
        if (row := read_rows(ROWS).get(name + SUPPORTED, {})).get("status") == "done":
            figures = (f"{row[key]:.2f}" for key in ("direct_gap_ev", "binding_energy_ev", "optical_gap_ev"))
            print_row(name, *figures, gap, f"{row['optical_gap_ev'] - gap:+.2f}")
    print(f"\n{len(done)} are done, in {np.mean([minutes(row) for row in done.values()]):.0f} minutes on average.")
    for quantity, by_name in pairs.items():
        off = {name: ours - theirs for name, (theirs, ours) in by_name.items() if theirs is not None}
        worst = ", ".join(f"{name} {off[name]:+.2f}" for name in sorted(off, key=lambda name: -abs(off[name]))[:3])
        print(f"{quantity}: off by {np.mean(np.abs([*off.values()])):.2f} on average; most in {worst}.")
    print(*(f"{name}: {row['cause']}" for name, row in read_rows(ROWS).items() if row["status"] != "done"), sep="\n")
    _draw(pairs)


@styled()
def _draw(pairs: dict[str, dict[str, tuple[float, float]]]) -> None:
    figure = Figure(figsize=(PAGE, 2.6), layout="constrained")
    sources = ("C2DB", BLUE), ("C2DB", BLUE), ("measured", VERMILION)
    for axes, (quantity, by_name), (source, colour) in zip(figure.subplots(1, 3), pairs.items(), sources, strict=True):
        points = {name: point for name, point in by_name.items() if point[0] is not None}
        top = 1.15 * np.max([*points.values()])
        axes.plot([0, top], [0, top], color="0.8", linewidth=1)
        axes.plot(*zip(*points.values(), strict=True), "o", color=colour, markersize=4)
        for name in sorted(points, key=lambda name: -abs(np.diff(points[name])[0]))[:3]:
            axes.annotate(name, points[name], (4, -7), textcoords="offset points", fontsize=7)
        axes.set(title=quantity, xlabel=source, ylabel="aiida-gbse", xlim=(0, top), ylim=(0, top), aspect=1)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "campaign.png", dpi=150)


if __name__ == "__main__":
    {"run": run, "substrates": substrates, "strain": strain, "table": table}[sys.argv[1]](sys.argv[2:])
