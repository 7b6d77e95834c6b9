"""The warning that spin-orbit coupling was left out, with the size of its effect.

A mean field with the spin-orbit terms has computed that size. For any other it is guessed from the free atoms. The
coupling splits a shell of angular momentum l by Δ, and lifts its upper level by Δ l / (2l + 1): a third for a p shell.
A band edge that is made of that shell moves by about as much. In a crystal field it can be far less.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.formula import Formula

from aiida_gbse.analysis.spin.facts import gap_shift_text

WARNED_EV = 0.02
"""The least shift of the direct gap that is warned of."""

# The measured doublet splitting in 1/cm of one electron or one hole in the shell that a block of the periodic table
# fills, at the block's two ends: of the atom at its start, and of the positive ion at its end (NIST Atomic Spectra
# Database, doi:10.18434/T4W30F). Ce, Yb and Th are triply ionised. Between the ends it grows nearly geometrically.
_BLOCKS = (
    {"B": 15, "Ne": 780},
    {"Al": 112, "Ar": 1432},
    {"Ga": 826, "Kr": 5370},
    {"In": 2213, "Xe": 10537},
    {"Tl": 7793, "Rn": 30895},
    {"Sc": 168, "Zn": 2719},
    {"Y": 530, "Cd": 5635},
    {"Lu": 1994, "Hg": 15040},
    {"La": 1053},
    {"Ce": 2253, "Yb": 10214},
    {"Th": 4325},
)
_WAVENUMBERS_PER_EV = 8065.544


def atomic_splitting_ev(symbol: str) -> float:
    """Return roughly how far the coupling splits the free atom's valence shell. An s shell is not split.

    All actinides get thorium's, which is too small for the later ones.
    """
    number = atomic_numbers[symbol]
    number = atomic_numbers["Th"] if number >= atomic_numbers["Ac"] else number
    for block in _BLOCKS:
        ends = [atomic_numbers[end] for end in block]
        if ends[0] <= number <= ends[-1]:
            return float(np.exp(np.interp(number, ends, np.log(list(block.values()))))) / _WAVENUMBERS_PER_EV
    return 0.0


def about_missing_coupling(summary: Mapping[str, Any]) -> list[str]:
    """Return the warning for a run or a band structure without the coupling, if that may move its gap."""
    if summary.get("spin_orbit"):
        return []
    setting = "excitons.spin_orbit = true"
    if not summary.get("tamm_dancoff", True):
        setting += ", which needs excitons.tamm_dancoff = true"
    if (shift_ev := summary.get("spin_orbit_estimate_ev")) is not None:
        return (abs(shift_ev) >= WARNED_EV) * [
            f"Spin-orbit coupling is left out. It would {gap_shift_text(shift_ev)} in the mean field, and may split "
            f"bands and excitons by more. Set {setting}."
        ]
    splittings_ev = {symbol: atomic_splitting_ev(symbol) for symbol in Formula(summary.get("formula", "")).count()}
    heavy = {symbol: ev for symbol, ev in splittings_ev.items() if ev / 3 >= WARNED_EV}
    if not heavy:
        return []
    atoms = " and ".join(f"{symbol} by about {ev:.1g} eV" for symbol, ev in heavy.items())
    source = summary.get("source") or summary.get("mean_field_source") or ""
    lack = "CRYSTAL's files have" if "CRYSTAL" in source else "This mean field has"
    return [
        f"Spin-orbit coupling is left out. It splits the valence shell of a free atom of {atoms}, so as a rough guess "
        f"it lowers the gap by up to {max(heavy.values()) / 3:.1g} eV, if that shell forms a band edge. {lack} no "
        f"spin-orbit terms: run the built-in SCF from the structure, with its default pseudopotentials and {setting}."
    ]
