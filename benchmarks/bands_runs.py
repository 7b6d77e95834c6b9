"""Resumable runs of `gbse bands` on structures, for the benchmarks of the built-in SCF."""

import json
import subprocess
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.io import write
from measure import SHARED, gbse, write_settings

BUILD = Path(__file__).resolve().parents[1] / "build" / "benchmarks"


def c2db_sheets() -> dict[str, tuple[Atoms, dict[str, Any]]]:
    """Each sheet's structure and its published values."""
    entries = json.loads((SHARED / "benchmark" / "sheets.json").read_text())
    return {
        one["name"]: (Atoms(one["symbols"], one["positions"], cell=[*one["cell"], [0, 0, 0]], pbc=[1, 1, 0]), one)
        for one in entries
    }


def bands(name: str, atoms: Atoms, protocol: str, **mean_field: Any) -> dict[str, Any]:
    """What `gbse bands` reports, with `cpu_s` and `peak_gb` on one thread; or only `failed`.

    A run that has finished is read from build/benchmarks. Delete its folder there to repeat it.
    """
    folder = BUILD / protocol / name
    if not (record := folder / "measured.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / "structure.extxyz", atoms)
        settings = write_settings(
            folder / "gbse.toml", mean_field={"source": "pyscf", "structure": "structure.extxyz", **mean_field}
        )
        settings.write_text(f'protocol = "{protocol}"\n{settings.read_text()}')
        try:
            run = gbse("bands", settings, "-o", folder, threads=1)
        except subprocess.CalledProcessError:
            return {"failed": True}
        record.write_text(json.dumps(run.output | {"cpu_s": run.cpu_s, "peak_gb": run.peak_gb}))
    return json.loads(record.read_text())
