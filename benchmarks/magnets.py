"""Moments and PBE gaps of five ferromagnetic sheets, against C2DB's: magnets.py [NAME[:PROTOCOL] ...]"""

import sys

from bands_runs import bands, c2db_sheets
from measure import print_header, print_row

# The metal ions' moments by Hund's rule, from which the SCF starts.
START = {"Ni": 2, "V": 3, "Mn": 5, "Cr": 3}
PROTOCOLS = {"NiCl2": "balanced", "CrI3": "fast", "VCl2": "balanced", "MnCl2": "balanced", "CrSBr": "fast"}

magnets = c2db_sheets("magnets")
gaps = ("direct", "less C2DB", "indirect", "less C2DB")
print_header("sheet", "protocol", "moment", "C2DB", "on the metal", *gaps, "`basis_error_ev`", "orbitals", "CPU, s")
for asked in sys.argv[1:] or PROTOCOLS:
    name, _, protocol = asked.partition(":")
    (atoms, published), protocol = magnets[name], protocol or PROTOCOLS[name]
    moments = [START.get(symbol, 0) for symbol in atoms.symbols]
    if "failed" in (run := bands(name, atoms, protocol, screened=False, magnetic_moments=moments)):
        print_row(name, protocol, "failed")
        continue
    pairs = (run["direct_gap_ev"], published["pbe_direct_gap"]), (run["indirect_gap_ev"], published["pbe_gap"])
    print_row(
        *(name, protocol, run["magnetic_moment"], published["magnetic_moment"], f"{max(run['atomic_moments']):.2f}"),
        *(text for ours, theirs in pairs for text in (f"{ours:.3f}", f"{ours - theirs:+.3f}")),
        *(f"{run['basis_error_ev']:.3f}", run["orbitals"], f"{run['cpu_s']:.0f}"),
    )
