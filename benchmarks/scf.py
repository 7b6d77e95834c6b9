"""The cost of `gbse bands` at protocol `fast` on one thread, beside what `gbse estimate` expects: scf.py [NAME ...]"""

import sys

from ase.build import bulk, mx2
from ase.spacegroup import crystal
from bands_runs import BUILD, bands
from measure import print_header, print_row

from aiida_gbse.meanfield.inputs.structure import read_structure
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import load_settings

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

print_header(
    "crystal", "orbitals", "direct gap, eV", "`basis_error_ev`", "CPU, s", "estimated", "peak, GB", "estimated"
)
for name in sys.argv[1:] or CRYSTALS:
    run = bands(name, CRYSTALS[name], "fast")
    # `gbse estimate` gives these figures too, but spends minutes on counting an oxide's three-centre integrals.
    scf = load_settings(BUILD / "fast" / name / "gbse.toml").scf_input()
    plan = ScfPlan.of(read_structure(BUILD / "fast" / name / "structure.extxyz", scf.dimension), scf)
    expected = ScfCost.expected(plan).figures(ParallelContext.start(threads=1))
    costs = f"{run['cpu_s']:.0f}", f"{expected['time_s']:.0f}", f"{run['peak_gb']:.2f}", f"{expected['memory_gb']:.2f}"
    print_row(name, run["orbitals"], f"{run['direct_gap_ev']:.2f}", f"{run['basis_error_ev']:.3f}", *costs)
