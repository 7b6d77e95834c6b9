"""The data behind a single run's expected error, and its test.

    python benchmarks/expected_error.py bands|kgrid|stringent [NAME ...]

`bands` surveys what the bands outside the window add to the binding, and `kgrid` follows the binding through a series
of grids. Both take PBE's gaps and the basis of `fast`. `stringent` runs a material with G0W0 at that protocol and at
`balanced`, and adds both to expected_error.json. Finished runs are kept in build/benchmarks/expected_error.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase.io import write
from bands_runs import BUILD
from campaign import USUAL_RATE
from measure import add_rows, gbse, print_header, print_row, product_rate, read_rows, write_settings
from quasiparticles import STRUCTURES

from aiida_gbse.analysis.expected_error import EXPECTED_KEYS
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.lattice.wigner_seitz import WignerSeitz
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import SurveyInput, load_settings
from aiida_gbse.units import BOHR_ANGSTROM

GRIDS = {"hBN": [12, 15, 18, 24, 36], "MoS2": [18, 24, 33, 48], "LiF": [6, 8, 10, 14]}
CHECKED = ("optical_gap_ev", "direct_gap_ev", "binding_energy_ev")
SURVEYED = ("hBN", "MoS2", "MgCl2", "ZrS2", "GeS", "LiF")


def run(name: str, label: str, protocol: str = "fast", **tables: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """A run's folder and its record. Those of one material share the folder, and so their first stages."""
    (folder := BUILD / "expected_error" / protocol / name).mkdir(parents=True, exist_ok=True)
    write(folder / "structure.extxyz", STRUCTURES[name])
    source = {"source": "pyscf", "structure": "structure.extxyz"}
    settings = write_settings(folder / "gbse.toml", protocol, mean_field=source, **tables)
    if not (record := folder / f"{label}.json").exists():
        found = gbse("run", settings, "-o", folder, threads=1)
        record.write_text(json.dumps(found.output | {"cpu_s": found.cpu_s, "peak_gb": found.peak_gb}))
    return folder, json.loads(record.read_text())


def bands(names: list[str]) -> None:
    print_header("crystal", "binding b, eV", "first omitted w, eV", "fall with all bands, eV", "over b² / (b + w)")
    for name in names or SURVEYED:
        grid = [6, 6] if STRUCTURES[name].pbc.sum() == 2 else [4, 4, 4]
        folder, found = run(name, "survey", excitons={"kgrid": grid, "window": 2.0}, screening={"kgrid": grid})
        window = {key: found[key] for key in ("valence", "conduction")}
        asked = SurveyInput(screening=load_settings(folder / "gbse.toml").screening_input(), states=2, **window)
        parents, parallel = {"integrals": folder / "integrals.h5"}, ParallelContext(1, 8e9)
        summary = STAGES["survey"].run(asked, parents, folder / "survey.h5", parallel).summary
        fall = max(summary["windows"][0][key][0] - summary["all_bands"][key][0] for key in ("singlet_ev", "triplet_ev"))
        b, w = found["binding_energy_ev"], found["spectrum_complete_below_ev"] - found["direct_gap_ev"]
        print_row(name, f"{b:.2f}", f"{w:.1f}", f"{fall:.3f}", f"{fall * (b + w) / b**2:.3f}")


def kgrid(names: list[str]) -> None:
    print_header("crystal", "grid", "radius over period", "binding, eV", "off from the last grid's", "resolved")
    for name in names or GRIDS:
        dimension = STRUCTURES[name].pbc.sum()
        runs = [run(name, str(n), excitons={"kgrid": [n] * dimension, "states": 4}) for n in GRIDS[name]]
        lattice_dx = load_mean_field(runs[0][0] / "mean_field.h5").crystal.lattice_dx * BOHR_ANGSTROM
        for n, (_, found) in zip(GRIDS[name], runs, strict=True):
            period = np.linalg.norm(WignerSeitz(n * lattice_dx).neighbours_nx, axis=1).min()
            radius, b = found["levels"]["singlet"][0]["radius_angstrom"], found["binding_energy_ev"]
            off = b / runs[-1][1]["binding_energy_ev"] - 1
            print_row(name, n, f"{radius / period:.3f}", f"{b:.4f}", f"{off:+.2%}", found["binding_is_resolved"])


def stringent(names: list[str]) -> None:
    path, tables = Path(__file__).with_suffix(".json"), {"quasiparticles": {}, "absorption": {"enabled": False}}
    for name in names:
        row = {}
        for protocol in "stringent", "balanced":
            found = run(name, "g0w0", protocol, **tables, excitons={"triplets": False, "states": 6})[1]
            row[protocol] = {key: round(found[key], 4) for key in (*CHECKED, *EXPECTED_KEYS, "cpu_s")}
        add_rows(path, {name: row | {"gflops": round(product_rate(1))}})
    print_header("crystal", *(heading for key in CHECKED for heading in (f"change of {key}", "expected")), "minutes")
    for name, row in read_rows(path).items():
        first, finer, cells = row["balanced"], row["stringent"], []
        for key, bar in zip(CHECKED, EXPECTED_KEYS, strict=True):
            cells += [f"{finer[key] - first[key]:+.3f}", f"{first[bar]:.3f}"]
        print_row(name, *cells, f"{finer['cpu_s'] / 60 * row['gflops'] / USUAL_RATE:.0f}")


if __name__ == "__main__":
    {"bands": bands, "kgrid": kgrid, "stringent": stringent}[sys.argv[1]](sys.argv[2:])
