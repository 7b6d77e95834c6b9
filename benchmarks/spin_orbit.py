"""Spin-orbit coupling against C2DB and experiment, and magnets from their structures to a spectrum.

    python benchmarks/spin_orbit.py gaps|excitons|magnets [NAME[:PROTOCOL] ...]

`gaps` is the coupling's shift of the PBE direct gap in the 30 sheets, at protocol `fast`. `excitons` are those of four
dichalcogenides with G0W0, at `balanced` unless a protocol is named. `magnets` are two ferromagnetic sheets, at `fast`.
Each run has one thread, and is kept in build/benchmarks/spin_orbit.
"""

import json
import sys
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import write
from bands_runs import BUILD, c2db_sheets
from measure import gbse, print_header, print_row, product_rate, write_settings

from aiida_gbse.excitons.brightness import bright_levels
from aiida_gbse.excitons.result import load_result

# Measured: the A exciton in air, in eV (doi:10.1038/s41467-022-32439-1), and the bright less the dark one in hBN, in
# meV (doi:10.1038/s41467-020-17608-4).
MEASURED = {"MoS2": (1.89, "14"), "MoSe2": (1.58, "−1.4"), "WS2": (2.02, "40 to 55"), "WSe2": (1.65, "40")}
# By run: the sheet, its metal ion's moment by Hund's rule, any U in eV, and whether it has the coupling.
MAGNETS = {"NiCl2": ("NiCl2", 2, None, False), "NiCl2+U": ("NiCl2", 2, 4.0, False), "CrI3": ("CrI3", 3, None, True)}


def measured(command: str, label: str, atoms: Atoms, protocol: str, **tables: dict[str, Any]) -> dict[str, Any]:
    """What the command reports, with `cpu_s`, `peak_gb` and its `folder`."""
    folder = BUILD / "spin_orbit" / label
    if not (record := folder / f"measured_{command}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / "structure.extxyz", atoms)
        source = {"source": "pyscf", "structure": "structure.extxyz", **tables.pop("mean_field", {})}
        settings = write_settings(folder / "gbse.toml", protocol, mean_field=source, **tables)
        run = gbse(command, settings, "-o", folder, threads=1)
        record.write_text(json.dumps(run.output | {"cpu_s": run.cpu_s, "peak_gb": run.peak_gb}))
    return json.loads(record.read_text()) | {"folder": folder}


def gaps(names: list[str]) -> None:
    print_header("sheet", "shift", "C2DB", "difference")
    sheets, misses = c2db_sheets(), []
    for name in names or sheets:
        atoms, published = sheets[name]
        run = measured("bands", name, atoms, "fast", screening={"model": "none"}, excitons={"spin_orbit": True})
        shifts = run["spin_orbit_shift_ev"], published["pbe_soc_direct_gap"] - published["pbe_direct_gap"]
        misses.append(1e3 * (shifts[0] - shifts[1]))
        print_row(name, *(f"{1e3 * shift:.0f}" for shift in shifts), f"{misses[-1]:+.0f}")
    print(f"off by {np.abs(misses).mean():.0f} meV on average, and {np.abs(misses).max():.0f} at worst")


def excitons(names: list[str]) -> None:
    print_header(
        "sheet", "gap", "A", "measured", "B − A", "A − dark, meV", "measured", "lifetime, fs", "CPU, min", "GB"
    )
    for asked in names or MEASURED:
        name, _, protocol = asked.partition(":")
        protocol = protocol or "balanced"
        tables = {"quasiparticles": {}, "excitons": {"spin_orbit": True, "states": 80}}
        run = measured("run", f"{name}-{protocol}", c2db_sheets()[name][0], protocol, **tables)
        result = load_result(run["folder"] / "excitons.h5")[0]
        energy_s, flip_s = result.exciton_ev, result.spin_character["flip"]
        # B is the strongest state whose hole is in the second valence band. Its level may hold others by accident.
        second_s = (abs(result.wavefunctions.exciton_skvc[:, :, -2]) ** 2).sum(axis=(1, 2))
        bright = bright_levels(result, run["atoms"])
        b = max(np.flatnonzero(second_s > 0.5), key=lambda state: result.oscillator_strength[state].sum())
        a_ev, dark_ev = energy_s[bright[0]].mean(), energy_s[flip_s > 0.5][0]
        lifetime = next(level["radiative_lifetime_fs"] for level in run["levels"]["exciton"] if level["bright"])
        energies = f"{run['direct_gap_ev']:.3f}", f"{a_ev:.3f}", MEASURED[name][0], f"{energy_s[b] - a_ev:.3f}"
        print_row(asked, *energies, f"{1e3 * (a_ev - dark_ev):.0f}", MEASURED[name][1], f"{lifetime:.0f}", *cost(run))


def magnets(names: list[str]) -> None:
    print_header(
        "sheet", "coupling", "DFT gap", "gap", "lowest", "first bright", "binding", "transitions", "CPU, min", "GB"
    )
    for name in names or MAGNETS:
        sheet, moment, u_ev, spin_orbit = MAGNETS[name]
        atoms = c2db_sheets("magnets")[sheet][0]
        start = {"magnetic_moments": [moment * (symbol == atoms.symbols[0]) for symbol in atoms.symbols]}
        start |= {f"hubbard_u.{atoms.symbols[0]}": u_ev}
        run = measured(
            "run", name, atoms, "fast", mean_field=start, quasiparticles={}, excitons={"spin_orbit": spin_orbit}
        )
        run["lowest_ev"] = run["exciton_ev"][0]
        keys = "mean_field_direct_gap_ev", "direct_gap_ev", "lowest_ev", "optical_gap_ev", "binding_energy_ev"
        energies = ("none" if run[key] is None else f"{run[key]:.2f}" for key in keys)
        print_row(name, "yes" if spin_orbit else "no", *energies, run["transitions"], *cost(run))


def cost(run: dict[str, Any]) -> tuple[str, str]:
    return f"{run['cpu_s'] / 60:.1f}", f"{run['peak_gb']:.1f}"


if __name__ == "__main__":
    {"gaps": gaps, "excitons": excitons, "magnets": magnets}[sys.argv[1]](sys.argv[2:])
    print(f"The complex matrix product runs at {product_rate(1):.0f} GFlop/s on one core.")
