"""The magnetic moments in the results of other codes, which ASE keeps apart from the atoms or does not read."""

import re

import numpy as np
from ase import Atoms

from aiida_gbse.meanfield.inputs.moments import unread_moments

_LEAST_MOMENT = 0.5
# Older releases of pw.x end these lines with the constraint, which ASE takes for the moment.
_OLD_ESPRESSO = re.compile(r"(?m)^ *atom: *\d+ +charge: *\S+ +magn: *(-?\d+\.\d+)")


def take_computed_moments(atoms: Atoms, name: str, text: str = "") -> list[str]:
    """Make a finished calculation's moments the atoms' initial ones. Return a warning if it has only their sum."""
    results = getattr(atoms.calc, "results", {})
    moments = results.get("magmoms", atoms.arrays.get("magmoms"))
    if "Program PWSCF" in text and len(found := _OLD_ESPRESSO.findall(text)) >= len(atoms):
        moments = found[-len(atoms) :]
    elif moments is None and "<modeling>" in text:
        moments = _magmom_of_vasprun(text, len(atoms))
    if moments is not None:
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(np.array(moments, float))
    elif np.linalg.norm(results.get("magmom", 0)) > _LEAST_MOMENT and not atoms.get_initial_magnetic_moments().any():
        return [unread_moments(name, "it gives only their sum")]
    return []


def _magmom_of_vasprun(text: str, atoms: int) -> np.ndarray | None:
    """Return MAGMOM as [a] or [a, x], if the run had spin. The file has no converged moments."""
    found = re.findall(r'name="MAGMOM"\s*>([-+.\d\s]*)<', text)
    moments = np.array(found[-1].split() if found else (), float)
    if len(moments) == 3 * atoms and re.search(r'name="(LNONCOLLINEAR|LSORBIT)"\s*>\s*T', text):
        return moments.reshape(atoms, 3)
    return moments if len(moments) == atoms and re.search(r'name="ISPIN"\s*>\s*2', text) else None
