"""Moments and PBE gaps of five ferromagnetic sheets, against C2DB's: magnets.py [NAME[:PROTOCOL] ...]

The second table traces the difference. F↑ − F↓ is scaled by the ratio of the metal atom's exchange splitting with all
electrons to that in its pseudopotential, with no further self-consistency.
"""

import sys
from dataclasses import replace

from bands_runs import BUILD, bands, c2db_sheets
from exchange_splitting import splitting_ev
from measure import print_header, print_row

from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.units import HARTREE_EV

# The metal ions' moments by Hund's rule, from which the SCF starts.
START = {"Ni": 2, "V": 3, "Mn": 5, "Cr": 3}
PROTOCOLS = {"NiCl2": "balanced", "CrI3": "fast", "VCl2": "balanced", "MnCl2": "balanced", "CrSBr": "fast"}


def beside_published(direct: float, indirect: float, published: dict) -> list[str]:
    pairs = (direct, published["pbe_direct_gap"]), (indirect, published["pbe_gap"])
    return [text for ours, theirs in pairs for text in (f"{ours:.3f}", f"{ours - theirs:+.3f}")]


magnets, finished = c2db_sheets("magnets"), []
gaps = ("direct", "less C2DB", "indirect", "less C2DB")
print_header("sheet", "protocol", "moment", "C2DB", "on the metal", *gaps, "`basis_error_ev`", "orbitals", "CPU, s")
for asked in sys.argv[1:] or PROTOCOLS:
    name, _, protocol = asked.partition(":")
    (atoms, published), protocol = magnets[name], protocol or PROTOCOLS[name]
    moments = [START.get(symbol, 0) for symbol in atoms.symbols]
    if "failed" in (run := bands(name, atoms, protocol, screened=False, magnetic_moments=moments)):
        print_row(name, protocol, "failed")
        continue
    finished.append((name, protocol))
    print_row(
        *(name, protocol, run["magnetic_moment"], published["magnetic_moment"], f"{max(run['atomic_moments']):.2f}"),
        *beside_published(run["direct_gap_ev"], run["indirect_gap_ev"], published),
        *(f"{run['basis_error_ev']:.3f}", run["orbitals"], f"{run['cpu_s']:.0f}"),
    )

print_header("sheet", "the atom's splitting in GTH", "with all electrons", *gaps)
for name, protocol in finished:
    atoms, published = magnets[name]
    pseudo, exact = (splitting_ev(atoms.symbols[0], all_electrons) for all_electrons in (False, True))
    magnet = load_mean_field(BUILD / protocol / name / "mean_field.h5", separate_terms=False)
    mean_RMN = magnet.fock_RMN.mean(axis=0)
    edges = band_edges(replace(magnet, fock_RMN=mean_RMN + exact / pseudo * (magnet.fock_RMN - mean_RMN)))
    scaled = beside_published(edges.direct_gap * HARTREE_EV, edges.indirect_gap * HARTREE_EV, published)
    print_row(name, f"{pseudo:.2f}", f"{exact:.2f}", *scaled)
