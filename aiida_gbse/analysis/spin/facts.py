"""What a result tells of its moments, its Hubbard U and its spin-orbit coupling."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_gbse.analysis.spin.channels import channels_of
from aiida_gbse.bands.spin import MIXED

Summary = Mapping[str, Any]


def spin_figures(summary: Summary) -> dict[str, Any]:
    """Return the keys that every row of a table has. A plain closed shell has False and None."""
    keys = ("spin_orbit_shift_ev", "magnetic_moment", "hubbard_u_ev")
    return {"spin_orbit": bool(summary.get("spin_orbit")), **{key: summary.get(key) for key in keys}}


def spin_cell(summary: Summary) -> str:
    """Return the spin model in a few words, for a table. It is empty for a plain closed shell."""
    moment = summary.get("magnetic_moment")
    words = [] if moment is None else [f"{moment:zg} μB"]
    return ", ".join(words + ["+U"] * bool(summary.get("hubbard_u_ev")) + ["SOC"] * bool(summary.get("spin_orbit")))


def spin_facts(summary: Summary) -> dict[str, str]:
    """Return {name: value in words}. It is empty for a plain closed shell."""
    facts, moment = {}, summary.get("magnetic_moment")
    if gaps_ev := summary.get("direct_gap_by_spin_ev"):
        text = ", ".join(f"{gap_ev:.3f} eV {spin}" for spin, gap_ev in gaps_ev.items() if gap_ev is not None)
        is_edge = "binding_energy_ev" in summary and not np.any(summary.get("momentum") or 0)
        facts["Direct gap by spin"] = text + "; binding is measured from the least" * is_edge
    if summary.get("spin_orbit"):
        axis = ", ".join(f"{x:z.3g}" for x in summary["spin_axis"])
        along = "" if moment is None else f", with the moments along ({axis})"
        facts["Spin-orbit coupling"] = f"{gap_shift_text(summary['spin_orbit_shift_ev'], 's')}{along}"
    if moment is not None:
        by_atom = ", ".join(f"{x:z.2f}" for x in summary.get("atomic_moments") or ())
        facts["Magnetic moment"] = f"{moment:zg} μB per cell" + f"; by atom {by_atom}" * bool(by_atom)
    if u_ev := summary.get("hubbard_u_ev"):
        facts["Hubbard U"] = ", ".join(f"{u:g} eV on {symbol}" for symbol, u in u_ev.items())
    return facts


def gap_shift_text(shift_ev: float, ending: str = "") -> str:
    """Return "lower the direct gap by 75 meV" or its like, with an `ending` on the verb."""
    return f"{'raise' if shift_ev > 0 else 'lower'}{ending} the direct gap by {1e3 * abs(shift_ev):.0f} meV"


def window_text(summary: Summary) -> str:
    """Return the numbers of bands that make up the excitons, which without singlets count those of each spin."""
    by_spin = summary.get("window_by_spin") or {}
    if len(set(map(tuple, by_spin.values()))) > 1:
        parts = (f"{v} + {c} of spin {spin}" for spin, (v, c) in by_spin.items())
        return f"valence + conduction bands {' and '.join(parts)}"
    each = " of each spin" * (MIXED in channels_of(summary))
    return f"{summary['valence']} valence and {summary['conduction']} conduction bands{each}"


def binding_name(summary: Summary) -> str:
    """Return "binding energy", with the level that it is of unless that is the first of its list."""
    is_of_bright = MIXED in channels_of(summary) and not np.any(summary.get("momentum") or 0)
    return "binding energy" + " of the first bright level" * is_of_bright
