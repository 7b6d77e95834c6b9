"""Resumable runs of `gbse bands` on structures, for the benchmarks of the built-in SCF."""

import json
import subprocess
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.build import bulk, mx2
from ase.io import read, write
from ase.spacegroup import crystal
from measure import SHARED, gbse, write_settings

BUILD = Path(__file__).resolve().parents[1] / "build" / "benchmarks"
CRYSTALS = {
    "diamond": bulk("C", "diamond", 3.567),
    "LiF": bulk("LiF", "rocksalt", 4.01),
    "MgO": bulk("MgO", "rocksalt", 4.211),
    "ZnO": bulk("ZnO", "wurtzite", a=3.25, c=5.207, u=0.382),
    "rutile": crystal(
        ["Ti", "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90]
    ),
    "MoS2": mx2("MoS2", a=3.18, thickness=3.13),
    "MgCl2": mx2("MgCl2", kind="1T", a=3.67, thickness=2.76),
}


def hbn() -> Atoms:
    return read(Path(__file__).parents[1] / "examples" / "hbn.extxyz")


def c2db_sheets(kind: str = "sheets") -> dict[str, tuple[Atoms, dict[str, Any]]]:
    """Each sheet's structure and its published values. `kind` is "sheets" or "magnets"."""
    entries = json.loads((SHARED / "benchmark" / f"{kind}.json").read_text())
    return {
        one["name"]: (Atoms(one["symbols"], one["positions"], cell=[*one["cell"], [0, 0, 0]], pbc=[1, 1, 0]), one)
        for one in entries
    }


def bands(name: str, atoms: Atoms, protocol: str, screened: bool = True, **mean_field: Any) -> dict[str, Any]:
    """What `gbse bands` reports, with `cpu_s` and `peak_gb` on one thread; or only `failed`.

    A run that has finished is read from build/benchmarks. Delete its folder there to repeat it.
    """
    folder = BUILD / protocol / name
    if not (record := folder / "measured.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write(folder / "structure.extxyz", atoms)
        settings = write_settings(
            folder / "gbse.toml",
            protocol,
            mean_field={"source": "pyscf", "structure": "structure.extxyz", **mean_field},
            **({} if screened else {"screening": {"model": "none"}}),
        )
        try:
            run = gbse("bands", settings, "-o", folder, threads=1)
        except subprocess.CalledProcessError:
            return {"failed": True}
        record.write_text(json.dumps(run.output | {"cpu_s": run.cpu_s, "peak_gb": run.peak_gb}))
    return json.loads(record.read_text())
