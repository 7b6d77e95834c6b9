"""Run under mpiexec: the chain by every route that shares out work. Rank 0 leaves the numbers in the folder given."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from model_crystals import Pipeline, always_interpolate, by_points, sheet, tables
from spin_crystals import ferromagnet, with_spin_orbit

from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.engine.kernel import pair_densities
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.screening import imaginary_time
from aiida_gbse.engine.screening import stage as screening
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import QuasiparticleInput, Sampling, SolveInput

folder, found = Path(sys.argv[1]), {}
screening.coarse_mesh = always_interpolate
model = with_spin_orbit(ferromagnet(), 0.02) if "spin" in sys.argv[2:] else sheet()
chain, parallel = Pipeline(model, folder), ParallelContext.start(memory_gb=6)
routes = ("displaced", [4, 4], "full"), ("integrated", [15, 15], "stored"), ("integrated", [6, 6], "fft")
excitons, more = {}, {}
if "path" in sys.argv[2:]:
    routes = ("integrated", [4, 4], "stored"), ("integrated", [3, 3], "fft")
    excitons = {"scissor": 8.0, "tamm_dancoff": False, "tolerance": 0.01}
    more = {"dispersion": {"path": ["G", [0.2, 0.1]], "points": 2, "states": 2}}
if "points" in sys.argv[2:]:
    routes = ("integrated", [6, 6], "stored"), ("integrated", [4, 4], "fft")
if "spin" in sys.argv[2:]:
    routes = ("integrated", [4, 4], "stored"), ("integrated", [3, 3], "fft")
if "irreps" in sys.argv[2:]:
    routes, solve.uses_symmetry = [("integrated", [9, 9], "stored")], lambda *_: True
for singularity, kgrid, route in routes:
    imaginary_time.pays = lambda *_, route=route: route == "fft"
    solve.diagonalises_fully = lambda *_, route=route: route == "full"
    solve.stores_matrix = lambda *_, route=route: route != "fft"
    pair_densities.fit_in_memory = lambda *_, route=route: route != "fft" or parallel.size == 1
    settings = tables(kgrid, [2, 2], 3, 1, singularity=singularity, states=4, **excitons)
    settings["excitons"]["spin_orbit"] = "spin" in sys.argv[2:] and route == "fft"
    settings = by_points(settings) if {"points", "spin"} & set(sys.argv[2:]) else settings
    run = chain(parallel, **settings, **more, absorption={"broadening": 0.5})
    energies = [run.result, run.result.dispersion] if more else [run.result]
    found[f"{route} ev"] = np.concatenate(
        [getattr(e, f"{name}_ev").ravel() for e in energies for name in run.result.channels]
    )
    found[f"{route} absorbance"] = run.result.spectrum["absorbance"]
if "irreps" in sys.argv[2:]:
    solve.bright_among = lambda energy_n, *_: len(energy_n) > 5
    asked, parents = SolveInput(states=2, until_bright=True), {"kernel": run.kernel}
    found["grown ev"] = STAGES["solve"].run(asked, parents, folder / "grown.h5", parallel).summary["singlet_ev"]
if "points" in sys.argv[2:]:
    start = replace(chain.mean_field, description={"functional": "hf"})
    parallel.on_root(lambda: save_mean_field(start, folder / "hf.h5"))
    asked = QuasiparticleInput(grid=Sampling(kgrid=(3, 3)), size="small")
    summary = STAGES["quasiparticles"].run(asked, {"mean_field": folder / "hf.h5"}, folder / "gw.h5", parallel).summary
    found["g0w0 ev"] = [summary["direct_gap_ev"], summary["indirect_gap_ev"]]
parallel.on_root(lambda: np.savez(folder / "found.npz", ranks=run.summary["ranks"], **found))
