"""One closed-shell crystal for each element from H to Bi but La to Lu, at protocol `fast`: elements.py [FORMULA ...]

The lattice constants, in Å, are round figures near the known ones. The fluoride of yttrium and the three salts of
group 7 are cubic models of crystals with larger cells.
"""

import sys

from ase import Atoms
from ase.build import bulk, mx2
from ase.data import chemical_symbols
from bands_runs import bands
from measure import print_header, print_row


def in_fcc(formula: str, a: float, sites: list) -> Atoms:
    """Atoms at these fractions of the cube."""
    return Atoms(formula, [[a * x for x in site] for site in sites], cell=bulk("Cu", "fcc", a).cell, pbc=True)


def tetrahedron(centre: float, step: float) -> list:
    return [[centre + step * x for x in signs] for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))]


def crystals() -> dict[str, Atoms]:
    simple = {
        "fcc": {"He": 4.2, "Ne": 4.46, "Ar": 5.26, "Kr": 5.7, "Xe": 6.2},
        "rocksalt": {
            "LiH": 4.08,
            "NaF": 4.63,
            "MgS": 5.2,
            "CaSe": 5.92,
            "RbI": 7.34,
            "AgCl": 5.55,
            "BaO": 5.54,
            "PbS": 5.94,
        },
        "zincblende": {
            "BeO": 3.8,
            "BN": 3.62,
            "SiC": 4.36,
            "AlP": 5.46,
            "CuBr": 5.69,
            "ZnTe": 6.1,
            "GaAs": 5.65,
            "CdS": 5.82,
            "InP": 5.87,
        },
        "cesiumchloride": {"CsAu": 4.26, "TlCl": 3.83},
        "fluorite": {"HgF2": 5.54},
    }
    found = {name: bulk(name, kind, a) for kind, group in simple.items() for name, a in group.items()}
    half_heuslers = {"VFeSb": 5.82, "TiCoSb": 5.88, "ZrNiSn": 6.11, "NbRuSb": 6.14, "HfRhSb": 6.24, "ZrPdSn": 6.32}
    for name, a in (half_heuslers | {"TaIrGe": 5.97, "HfPtSn": 6.31, "ZrCoBi": 6.19}).items():
        found[name] = in_fcc(name, a, [[0] * 3, [0.25] * 3, [0.5] * 3])
    edges = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]
    for name, a in {"ScF3": 4.03, "YF3": 4.35, "WO3": 3.8}.items():
        found[name] = Atoms(name, scaled_positions=edges, cell=[a] * 3, pbc=True)
    found["SrTiO3"] = Atoms("SrTiO3", scaled_positions=[[0.5] * 3, *edges], cell=[3.905] * 3, pbc=True)
    for name, bond in {"KMnO4": 1.61, "KTcO4": 1.72, "KReO4": 1.73}.items():
        found[name] = in_fcc(name, 7.5, [[0] * 3, [0.5] * 3, *tetrahedron(0.5, bond / 7.5 / 3**0.5)])
    found["OsO4"] = in_fcc("OsO4", 7.2, [[0] * 3, *tetrahedron(0, 1.71 / 7.2 / 3**0.5)])
    return found | {"CrS2": mx2("CrS2", a=3.05, thickness=2.94), "MoS2": mx2("MoS2", a=3.18, thickness=3.13)}


if __name__ == "__main__":
    all_crystals, left = crystals(), set(chemical_symbols[1:57] + chemical_symbols[72:84])
    print_header("crystal", "gap, eV", "`basis_error_ev`", "added", "CPU, s")
    for name in sys.argv[1:] or all_crystals:
        if "failed" in (run := bands(name, all_crystals[name], "fast")):
            print_row(name, "failed")
            continue
        left -= set(all_crystals[name].symbols)
        figures = f"{run['indirect_gap_ev']:.2f}", f"{run['basis_error_ev']:.3f}", len(run["basis_added"])
        print_row(name, *figures, f"{run['cpu_s']:.0f}")
    print("Elements with no converged run:", ", ".join(sorted(left)) or "none")
