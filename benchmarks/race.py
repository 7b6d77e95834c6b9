"""aiida-gbse beside GPAW, at an equal error from each code's own limit.

    micromamba create -p build/gpaw -c conda-forge gpaw gpaw-data
    python benchmarks/race.py scan|run RACE [CODE [PARAMETER ...]]
    python benchmarks/race.py table

`scan` raises each of a code's parameters alone, from the first value of all. A setting's error is the sum of its
parameters' distances from their limits, so that none can hide another. `run` then times the cheapest setting of each
code that meets the race's error, on one thread and from the structure on.

Each run is added to race.json, and is not made again. Remove a race's rows to repeat it on another machine.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import graphene
from bands_runs import BUILD, CRYSTALS
from measure import add_rows, gbse, print_header, print_row, product_rate, read_rows, write_settings
from scipy.optimize import brentq

from aiida_gbse.bands.corrections import read_corrections
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.runtime.hdf5 import open_file
from aiida_gbse.units import HARTREE_EV

RUNS, GPAW = Path(__file__).with_name("race.json"), BUILD.parent / "gpaw" / "bin"
CODES = ("GPAW", "aiida-gbse")
Setting = dict[str, Any]


@dataclass(frozen=True)
class Race:
    """`series` has each code's parameters with their values, and `window` the bands of a BSE. `error` is in eV."""

    atoms: Atoms
    window: dict[str, int]
    error: float
    series: dict[str, dict[str, list]]


HBN = graphene("BN", a=2.504)
OURS = {"protocol": ["fast", "balanced", "stringent"], "basis_level": [0, 1, 2], "fit": ["small", "medium", "large"]}
RACES = {
    "hBN-BSE": Race(
        HBN,
        {"valence": 2, "conduction": 1},
        0.05,
        {
            "GPAW": {"kgrid": [9, 12, 15, 18, 21], "cutoff": [30, 50, 75, 100]},
            "aiida-gbse": {"kgrid": [12, 15, 18, 24, 36], **OURS},
        },
    ),
    "MoS2-BSE": Race(
        CRYSTALS["MoS2"],
        {"valence": 2, "conduction": 2},
        0.1,  # GPAW's densest grid here does not reach 0.05.
        {
            "GPAW": {"kgrid": [9, 12, 15, 18, 21], "cutoff": [30, 50, 75]},
            "aiida-gbse": {"kgrid": [15, 18, 24, 33, 48], **OURS},
        },
    ),
    "hBN-G0W0": Race(
        HBN,
        {},
        0.1,
        {
            "GPAW": {"kgrid": [6, 9, 12], "cutoff": [50, 75, 100, 150]},
            "aiida-gbse": {"kgrid": [6, 9, 12, 18, 24], **OURS},
        },
    ),
}


def by_gpaw(task: str, setting: Setting, folder: Path) -> float:
    script = Path(__file__).with_name("race_gpaw.py")
    variables = {"PATH": f"{GPAW}:{os.environ['PATH']}", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [GPAW / "python", script, task, json.dumps(setting)]
    subprocess.run(command, cwd=folder, env=os.environ | variables, check=True)
    return json.loads((folder / "result.json").read_text())["value_ev"]


def by_gbse(race: Race, setting: Setting, folder: Path) -> float:
    grid, level = {"kgrid": [setting["kgrid"]] * 2}, {"basis_level": setting["basis_level"]}
    source, scf = {"source": "pyscf", "structure": "structure.json"}, folder / "scf.h5"

    def settings(**tables: dict[str, Any]) -> Path:
        return write_settings(folder / "gbse.toml", setting["protocol"], fitting={"size": setting["fit"]}, **tables)

    # Only [quasiparticles] extends the basis, so a BSE without it takes the mean field from the file.
    with_g0w0 = settings(mean_field=source, quasiparticles=grid | level)
    gbse("mean-field", with_g0w0, "-o", scf, threads=1, prints_json=False)
    if race.window:
        bse = settings(mean_field={"source": "file", "path": scf}, excitons=grid | race.window | {"triplets": False})
        return gap_at_k(scf) - gbse("run", bse, "-o", folder, threads=1).output["singlet_ev"][0]
    gbse("quasiparticles", with_g0w0, scf, "-o", corrected := folder / "g0w0.h5", threads=1, prints_json=False)
    return gap_at_k(scf, corrected) - gap_at_k(scf)


def gap_at_k(scf: Path, quasiparticles: Path | None = None) -> float:
    mean_field, corrections = load_mean_field(scf), ()
    if quasiparticles:
        with open_file(quasiparticles, "quasiparticles") as (file, _):
            corrections = read_corrections(file, mean_field)
    bands = band_energies(mean_field, corrections)
    energy_n = bands.at(np.array([[1 / 3, 1 / 3]]))[0] * HARTREE_EV
    return float(energy_n[bands.occupied] - energy_n[bands.occupied - 1])


def key_of(name: str, code: str, setting: Setting) -> str:
    return ", ".join([name, code, *(f"{parameter} {value}" for parameter, value in setting.items())])


def measure(name: str, code: str, setting: Setting) -> None:
    """Add the value in eV, the CPU time and the core's GFlop/s to race.json, unless it has them."""
    if (key := key_of(name, code, setting)) in read_rows(RUNS):
        return
    race, rate = RACES[name], product_rate(1)
    with tempfile.TemporaryDirectory() as folder:
        race.atoms.write(Path(folder) / "structure.json")
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        if code == "GPAW":
            value_ev = by_gpaw("bse" if race.window else "g0w0", setting | race.window, Path(folder))
        else:
            value_ev = by_gbse(race, setting, Path(folder))
        cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    run = {"value_ev": round(value_ev, 4), "cpu_s": round(cpu_s, 1), "gflops": round(rate)}
    print(key, run, flush=True)
    add_rows(RUNS, {key: run})


def scans(name: str, code: str) -> dict[str, list[Setting]]:
    series = RACES[name].series[code]
    first = {parameter: values[0] for parameter, values in series.items()}
    return {parameter: [first | {parameter: value} for value in values] for parameter, values in series.items()}


def scan(name: str, only_code: str | None = None, *parameters: str) -> None:
    for code in [only_code] if only_code else CODES:
        for parameter, settings in scans(name, code).items():
            for setting in settings if parameter in (parameters or [parameter]) else ():
                measure(name, code, setting)


def limit(x_i: list[float], value_i: np.ndarray) -> float:
    """The a of a + b / xᵖ through the last three values, with p at least 1. It is the last value if they turn round."""
    before, last = np.diff(value_i[-3:])

    def mismatch(power: float) -> float:
        first, second = np.diff(np.array(x_i[-3:], float) ** -power)
        return second / first - last / before

    if before * last <= 0 or mismatch(20) > 0:
        return value_i[-1]
    power = brentq(mismatch, 1, 20) if mismatch(1) > 0 else 1
    return value_i[-1] + last / ((x_i[-1] / x_i[-2]) ** power - 1)


def model(name: str, code: str) -> tuple[float, list[tuple[float, float, Setting]]]:
    """A code's limit, and each setting's predicted cost in GFlop, its error in eV and itself, the cheapest first."""
    series, runs, total, choices = RACES[name].series[code], read_rows(RUNS), 0.0, []
    for parameter, settings in scans(name, code).items():
        found = [runs[key_of(name, code, setting)] for setting in settings]
        value_i = np.array([run["value_ev"] for run in found])
        cost_i = np.array([run["cpu_s"] * run["gflops"] for run in found])
        # Only the grid's error falls as a power. Either code's basis ends at its last value.
        end = limit(series[parameter], value_i) if parameter == "kgrid" else value_i[-1]
        # A value that passes through the limit on its way is no better than those after it.
        error_i = np.maximum.accumulate(abs(value_i - end)[::-1])[::-1]
        choices.append(list(zip(cost_i / cost_i[0], error_i, series[parameter], strict=True)))
        total += end - value_i[0]
    combined = (zip(*combination, strict=True) for combination in product(*choices))
    settings = [
        (cost_i[0] * prod(costs), sum(errors), dict(zip(series, values, strict=True)))
        for costs, errors, values in combined
    ]
    return value_i[0] + total, sorted(settings, key=lambda one: one[0])


def cheapest(name: str, code: str, error: float) -> tuple[float, float, Setting] | None:
    return next((one for one in model(name, code)[1] if one[1] <= error), None)


def run(name: str) -> None:
    scan(name)
    chosen = {code: cheapest(name, code, RACES[name].error) for code in CODES}
    if short := [code for code, one in chosen.items() if one is None]:
        sys.exit(f"No setting of {' or '.join(short)} is within {RACES[name].error} eV. Lengthen its series.")
    for code, (_, _, setting) in chosen.items():
        measure(name, code, setting)


def table() -> None:
    runs = read_rows(RUNS)
    print_header("race", "error, eV", "code", "setting", "its limit, eV", "the run, eV", "CPU, s", "GFlop/s")
    for name, race in RACES.items():
        for code in CODES:
            setting = cheapest(name, code, race.error)[2]
            timed, words = runs[key_of(name, code, setting)], (f"{k} {v}" for k, v in setting.items())
            print_row(name, race.error, code, ", ".join(words), f"{model(name, code)[0]:.3f}", *timed.values())


if __name__ == "__main__":
    {"scan": scan, "run": run, "table": table}[sys.argv[1]](*sys.argv[2:])
