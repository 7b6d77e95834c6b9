"""Where a sheet's binding energy departs from C2DB's.

    python benchmarks/campaign_trace.py NAME [STEP ...]

Each step gives the lowest level's binding with PBE's bands and spin-orbit coupling, as C2DB has it. `pbe` has our own
window and a dense grid, `narrow` two bands of each spin on each side, and `coarse` those on a small grid. `gpaw` is
that last problem in the code that made C2DB, installed as race.py says. The rows are added to campaign_trace.json.
"""

import sys
import tempfile
from pathlib import Path

from measure import add_rows, gbse, write_settings
from quasiparticles import STRUCTURES
from race import by_gpaw

NARROW, COARSE, GPAW_CUTOFFS_EV = {"valence": 2, "conduction": 2}, 9, {"cutoff": 30, "wave_cutoff": 300}
OURS = {
    "pbe": {"spacing": 0.11, "window": 2.0},
    "narrow": {"spacing": 0.11, **NARROW},
    "coarse": {"kgrid": [COARSE] * 2, **NARROW},
}


def binding_ev(step: str, folder: Path) -> float:
    if step == "gpaw":
        return by_gpaw("spinors", {"kgrid": COARSE, **GPAW_CUTOFFS_EV, **NARROW}, folder)
    tables = {"excitons": {"spin_orbit": True, **OURS[step]}, "absorption": {"enabled": False}}
    source = {"source": "pyscf", "structure": "structure.json"}
    settings = write_settings(folder / "gbse.toml", "fast", mean_field=source, **tables)
    found = gbse("run", settings, "-o", folder, threads=1).output
    return found["direct_gap_ev"] - found["exciton_ev"][0]


def trace(name: str, *steps: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        STRUCTURES[name].write(Path(folder) / "structure.json")
        for step in steps or (*OURS, "gpaw"):
            print(row := {f"{name}, {step}": {"binding_ev": round(binding_ev(step, Path(folder)), 3)}}, flush=True)
            add_rows(Path(__file__).with_suffix(".json"), row)


if __name__ == "__main__":
    trace(*sys.argv[1:])
