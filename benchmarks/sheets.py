"""PBE gaps of 30 sheets at protocol `balanced`, against those of C2DB in plane waves: sheets.py [NAME ...]"""

import sys

import numpy as np
from bands_runs import bands, c2db_sheets
from measure import print_header, print_row

sheets, misses = c2db_sheets(), []
print_header("sheet", "direct", "less C2DB", "indirect", "less C2DB", "`basis_error_ev`", "orbitals", "CPU, s")
for name in sys.argv[1:] or sheets:
    atoms, published = sheets[name]
    if "failed" in (run := bands(name, atoms, "balanced")):
        print_row(name, "failed")
        continue
    direct, indirect = run["direct_gap_ev"], run["indirect_gap_ev"]
    misses.append((direct - published["pbe_direct_gap"], indirect - published["pbe_gap"]))
    gaps = (f"{direct:.3f}", f"{misses[-1][0]:+.3f}", f"{indirect:.3f}", f"{misses[-1][1]:+.3f}")
    print_row(name, *gaps, f"{run['basis_error_ev']:.3f}", run["orbitals"], f"{run['cpu_s']:.0f}")
for kind, miss_n in zip(("direct", "indirect"), np.abs(misses).T, strict=True):
    print(f"{kind}: off by {miss_n.mean():.3f} eV on average, and {miss_n.max():.3f} at worst")
