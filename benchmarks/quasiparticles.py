"""G0W0 at protocol `balanced` against other codes, and its cost.

    python benchmarks/quasiparticles.py sheets|bulk|levels [NAME ...]

`sheets` are four dichalcogenides, each also on the next finer grid. `bulk` are the crystals of
../shared/benchmark/bulk.csv. `levels` varies the basis on a coarse grid. Each run has one thread, and is kept in
build/benchmarks/g0w0.
"""

import csv
import json
import sys
from typing import Any

from ase import Atoms
from ase.build import bulk
from ase.io import write
from bands_runs import BUILD, c2db_sheets, hbn
from measure import SHARED, gbse, print_header, print_row, product_rate, write_settings

from aiida_gbse.runtime.hdf5 import read_header

# The gaps at K with no spin-orbit coupling, in eV, by CP2K in aug-DZVP (Pasquier et al., arXiv:2507.18411).
CP2K_EV = {"MoS2": 2.382, "MoSe2": 2.064, "WS2": 2.607, "WSe2": 2.251}


def g0w0(name: str, atoms: Atoms, level: int | None = None, kgrid: list[int] | None = None) -> dict[str, Any]:
    """The stage's summary, with its `cpu_s` and `peak_gb`, and the SCF's `scf_s`."""
    folder = BUILD / "g0w0" / (name if level is None else f"{name}-{level}")
    folder.mkdir(parents=True, exist_ok=True)
    write(folder / "structure.extxyz", atoms)
    tables = {"mean_field": {"source": "pyscf", "structure": "structure.extxyz"}}
    settings = write_settings(folder / "gbse.toml", **tables, quasiparticles={"basis_level": level, "kgrid": kgrid})

    def measured(label: str, command: str, *arguments: object) -> dict[str, Any]:
        if not (record := folder / f"{label}.json").exists():
            run = gbse(command, *arguments, "-o", output := folder / f"{label}.h5", threads=1, prints_json=False)
            record.write_text(json.dumps(read_header(output).summary | {"cpu_s": run.cpu_s, "peak_gb": run.peak_gb}))
        return json.loads(record.read_text())

    scf_s = measured("scf", "mean-field", settings)["cpu_s"]
    label = "x".join(map(str, kgrid or ["default"]))
    return measured(label, "quasiparticles", settings, folder / "scf.h5") | {"scf_s": scf_s}


def crystals() -> dict[str, tuple[Atoms, list[float]]]:
    """Each bulk crystal, and the other codes' gaps."""
    found = {}
    for row in csv.DictReader((SHARED / "benchmark" / "bulk.csv").read_text().splitlines()):
        shape = {key: float(row[key]) for key in ("a", "c", "u") if row[key]}
        others = " ".join(row[code] for code in ("cp2k", "fhi_aims", "vasp_2014", "vasp_2025"))
        found[row["name"]] = bulk(row["name"], row["structure"], **shape), [float(gap) for gap in others.split()]
    return found


STRUCTURES = {name: atoms for name, (atoms, _) in (c2db_sheets() | crystals()).items()}


def cost(run: dict[str, Any]) -> tuple[object, ...]:
    grid = " × ".join(map(str, run["quasiparticle_kgrid"]))
    return run["orbitals"], grid, f"{run['scf_s']:.0f}", f"{run['cpu_s']:.0f}", f"{run['peak_gb']:.1f}"


def main(which: str, *names: str) -> None:
    costs = "orbitals", "grid", "SCF, s", "G0W0, s", "GB"
    if which == "sheets":
        print_header("sheet", "PBE", "G0W0", "next grid", "CP2K", "interpolation", *costs, "next grid, s")
        for name in names or CP2K_EV:
            run = g0w0(name, atoms := c2db_sheets()[name][0])
            finer = g0w0(name, atoms, kgrid=[n + 3 for n in run["quasiparticle_kgrid"]])
            gaps = run["mean_field_direct_gap_ev"], run["direct_gap_ev"], finer["direct_gap_ev"], CP2K_EV[name]
            figures = (f"{ev:.3f}" for ev in (*gaps, run["quasiparticle_interpolation_error_ev"]))
            print_row(name, *figures, *cost(run), f"{finer['cpu_s']:.0f}")
    elif which == "bulk":
        print_header("crystal", "PBE", "G0W0", "other codes", "outside by", *costs)
        for name in names or crystals():
            atoms, others = crystals()[name]
            gap = (run := g0w0(name, atoms))["indirect_gap_ev"]
            outside = gap - min(max(gap, min(others)), max(others))
            gaps = f"{run['mean_field_indirect_gap_ev']:.2f}", f"{gap:.2f}", f"{min(others):.2f} to {max(others):.2f}"
            print_row(name, *gaps, f"{outside:+.2f}", *cost(run))
    else:
        print_header("crystal", "level", "gap", "valence edge", "conduction edge", *costs)
        cases = STRUCTURES | {"hBN": hbn()}
        for name in names or ("hBN", "MoS2", "C", "LiF", "Ar"):
            for level in range(3):
                run = g0w0(name, cases[name], level, [4, 4, 4] if cases[name].pbc.all() else [6, 6])
                edges = (f"{run[key]:.2f}" if key in run else "" for key in ("valence_edge_ev", "conduction_edge_ev"))
                print_row(name, level, f"{run['direct_gap_ev']:.3f}", *edges, *cost(run))
    print(f"\nThe complex matrix product runs at {product_rate(1):.0f} GFlop/s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
