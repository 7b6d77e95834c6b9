"""The magnetic moments that an SCF starts from: the settings', or else the structure's own. In Bohr magnetons."""

from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import ground_state_magnetic_moments

from aiida_gbse.errors import SettingsError, StructureError
from aiida_gbse.remarks import note

REMARKS_KEY = "gbse_warnings"
"""Where in `Atoms.info` the remarks on a structure are kept."""

_ROUNDING = 0.0501
"""Moments that are no farther apart count as equal."""
_MOST_CANTING = 0.1
_MOST_LISTED = 8


def with_moments(atoms: Atoms, magnetic_moments: Mapping[str, float] | Sequence[float] | None) -> Atoms:
    """Return a copy whose initial magnetic moments are those to start from, a number an atom, or none.

    The setting is by element, with zero for those left out, or by atom. None keeps the structure's own. Notes on the
    choice come out of `crystal_for_scf`.
    """
    atoms, notes = atoms.copy(), []
    if isinstance(magnetic_moments, Mapping):
        symbols = atoms.get_chemical_symbols()
        if any(magnetic_moments.values()) and not magnetic_moments.keys() & symbols:
            named = ", ".join(magnetic_moments)
            notes.append(f"mean_field.magnetic_moments has no effect: the structure has none of its elements, {named}.")
            magnetic_moments = None
        else:
            magnetic_moments = [magnetic_moments.get(symbol, 0.0) for symbol in symbols]
    if magnetic_moments is None:
        if moments := collinear_moments(atoms):
            notes.append(
                f"The structure's own magnetic moments start a spin-polarised SCF: {_listed(atoms, moments)}. Set "
                "mean_field.magnetic_moments to replace them; all zeros give a closed shell."
            )
    else:
        moments, own = _given(atoms, np.array(magnetic_moments, float)), moments_of(atoms) or (0.0,)
        if moments and min(own) < 0 < max(own) and not min(moments) < 0 < max(moments):
            notes.append(
                "The structure's own magnetic moments point both ways, but mean_field.magnetic_moments replaces them "
                "by parallel ones. Leave it out, or list the atoms' moments, to keep the structure's order."
            )
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments or None)
    if notes:
        atoms.info[REMARKS_KEY] = [*atoms.info.get(REMARKS_KEY, ()), *map(note, notes)]
    return atoms


def collinear_moments(atoms: Atoms) -> tuple[float, ...]:
    """Return `moments_of` the structure, or raise a StructureError if they are not collinear."""
    if (moments := moments_of(atoms)) is None:
        raise StructureError(
            "The structure's magnetic moments are non-collinear or not numbers. Only collinear magnets are supported: "
            "set mean_field.magnetic_moments to such an order, or to zeros for a closed shell."
        )
    return moments


def moments_of(atoms: Atoms) -> tuple[float, ...] | None:
    """Return the structure's moments by atom, free of rounding: () if all vanish, and None if they are not collinear.

    Vectors are taken along their common axis. A size that no such atom can have, as some codes like to start from, is
    cut to the greatest that it can.
    """
    moment_a = np.asarray(atoms.get_initial_magnetic_moments(), float).reshape(len(atoms), -1)
    if not np.isfinite(moment_a).all():
        return None
    axis_x = np.linalg.svd(moment_a, full_matrices=False)[2][0]
    axis_x *= np.sign(axis_x[abs(axis_x).argmax()])
    if np.linalg.norm(moment_a - np.outer(moment_a @ axis_x, axis_x), axis=1).max() > _MOST_CANTING:
        return None
    most_a = _most_unpaired(atoms.numbers)
    return as_labels(atoms.get_chemical_symbols(), np.clip(moment_a @ axis_x, -most_a, most_a))


def as_labels(symbols: Sequence[str], moment_a: np.ndarray, rounding: float = _ROUNDING) -> tuple[float, ...]:
    """Return the moments as `Cell.moments` needs them, or () if all vanish.

    An element's sizes are split into groups wherever they are more than `rounding` apart. Each group gets its mean, and
    the one that reaches down to zero gets zero. Signs are kept, so 3.01 and −2.99 become 3 and −3.
    """
    size_a = abs(moment_a)
    for symbol in set(symbols):
        own = np.flatnonzero(np.array(symbols) == symbol)
        own = own[np.argsort(size_a[own])]
        zero, *groups = np.split(own, np.flatnonzero(np.diff(size_a[own], prepend=0) > rounding))
        size_a[zero] = 0
        for group in groups:
            size_a[group] = size_a[group].mean()
    return tuple((np.copysign(size_a, moment_a).round(6) + 0.0).tolist()) if size_a.any() else ()


def free_atom_moments(number_a: np.ndarray) -> np.ndarray:
    """Return the moments [a] for a file that gives only signs: the free atoms' by Hund's rule, and at least 1."""
    return np.fmax(ground_state_magnetic_moments[number_a], 1)


def unread_moments(name: str, reason: str) -> str:
    """Return the warning for a file that is of a magnet, but does not tell each atom's moment in a way that is read."""
    return f"The magnetic moments in {name} were not read, as {reason}. For a magnet, set mean_field.magnetic_moments."


def _given(atoms: Atoms, moment_a: np.ndarray) -> tuple[float, ...]:
    """Return the labels for the moments of the settings, which must suit the structure unless all are zero."""
    if not moment_a.any():
        return ()
    if moment_a.shape != (len(atoms),):
        raise SettingsError(
            f"mean_field.magnetic_moments has {moment_a.size} numbers, but the structure has {len(atoms)} atoms. Give "
            "one number for each atom of the file, in its order, or a table by element, as in { Cr = 3 }."
        )
    symbols = atoms.get_chemical_symbols()
    for symbol, moment, most in zip(symbols, moment_a, _most_unpaired(atoms.numbers), strict=True):
        if not abs(moment) <= most:
            raise SettingsError(
                f"mean_field.magnetic_moments gives {symbol} a moment of {moment:g}, but it can have at most {most} in "
                "size. Give each atom's unpaired electrons, in Bohr magnetons."
            )
    if not (moments := as_labels(symbols, moment_a)):
        raise SettingsError(
            "mean_field.magnetic_moments are too small to start a magnet. Give each atom's unpaired electrons, in Bohr "
            "magnetons, or zeros for a closed shell."
        )
    return moments


def _most_unpaired(number_a: np.ndarray) -> np.ndarray:
    """Return the unpaired electrons [a] that atoms can have: half-filled s and p, s and d, or d and f shells."""
    return np.minimum(number_a, np.select([number_a < 21, number_a < 57], [4, 6], 8))


def _listed(atoms: Atoms, moments: tuple[float, ...]) -> str:
    """Return the distinct moments with their elements, as in "Mn 5, Mn -5"."""
    kinds = list(dict.fromkeys(f"{s} {m:.3g}" for s, m in zip(atoms.symbols, moments, strict=True) if m))
    return ", ".join(kinds[:_MOST_LISTED]) + (" and more" if len(kinds) > _MOST_LISTED else "")
