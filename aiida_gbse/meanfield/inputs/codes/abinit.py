"""ABINIT's input. Lengths are in bohr unless a unit follows them."""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms, units
from ase.cell import Cell

from aiida_gbse import limits
from aiida_gbse.errors import FormatError
from aiida_gbse.meanfield.inputs.codes.source import Row, Source, bulk
from aiida_gbse.meanfield.inputs.moments import unread_moments
from aiida_gbse.text import as_number

_OF_ONE_DATASET = re.compile(r"(acell|rprim|angdeg|scalecart|xred|xcart|xangst|natom|typat|znucl)[\d:+*?]+")
_SPIN_OF_ONE_DATASET = re.compile(r"(spinat|nsppol|nspden|nspinor)[\d:+*?]+")
_GENERATING = ("natrd", "spgroup", "nobj", "vacnum", "supercell_latt", "npsp_alch", "mixalch")
_ROOT = re.compile(r"(-?)sqrt\((.*)\)")


def read_abinit(source: Source) -> Atoms:
    words = [Row(row.line, [word.lower()]) for row in source.rows("#!", "=,") for word in row.words]
    for word in words:
        if _OF_ONE_DATASET.fullmatch(word.key):
            raise source.fault(f"`{word.key}` gives one dataset its own geometry. Keep a single geometry", word)

    def variable(name: str, count: int, default: list[float] | None = None) -> np.ndarray:
        return _variable(source, words, name, count, default)

    given = {word.key for word in words}
    for name in _GENERATING:
        if name in given and variable(name, 1)[0]:
            raise source.fault(f"the atoms are built with `{name}`, which is not read. Give ABINIT's output, or a CIF")
    count = source.count(Row(0, [str(variable("natom", 1, [1])[0])]), "`natom`")
    type_a = variable("typat", count, [1] * count if variable("ntypat", 1, [1])[0] == 1 else None)
    if type_a.min() < 1 or type_a.max() > count + 100 or np.any(type_a % 1):
        raise source.fault("`typat` should count the types of atoms from 1. Correct it")
    number_t = variable("znucl", int(type_a.max()))
    symbols = [source.element_numbered(float(number_t[int(kind) - 1])) for kind in type_a]

    if "angdeg" in given and "rprim" not in given:
        primitive_dx = _from_angles(variable("angdeg", 3))
    else:
        primitive_dx = variable("rprim", 9, [1, 0, 0, 0, 1, 0, 0, 0, 1]).reshape(3, 3)
    lattice_dx = variable("acell", 3, [units.Bohr] * 3)[:, None] * primitive_dx * variable("scalecart", 3, [1, 1, 1])
    name, *others = [name for name in ("xred", "xcart", "xangst") if name in given] or ["xred"]
    if others:
        raise source.fault(f"both `{name}` and `{others[0]}` give the positions. Keep one")
    given_ad = variable(name, 3 * count, [0, 0, 0] if count == 1 else None).reshape(-1, 3)
    atoms = bulk(symbols, given_ad, lattice_dx, None if name == "xred" else 1.0)
    atoms.set_initial_magnetic_moments(_moments(source, words, count))
    return atoms


def _moments(source: Source, words: list[Row], count: int) -> np.ndarray | None:
    """Return `spinat`, which is in Bohr magnetons: its z components for a collinear run, and [a, x] for spinors."""
    keys = [word.key for word in words]
    if not any(key.startswith("spinat") for key in keys):
        return None
    if any(_SPIN_OF_ONE_DATASET.fullmatch(key) for key in keys):
        source.remarks.append(unread_moments(source.path.name, "they depend on the dataset"))
        return None
    try:
        spins, spinors = (_variable(source, words, name, 1, [1])[0] for name in ("nsppol", "nspinor"))
        densities = _variable(source, words, "nspden", 1, [4 if spinors == 2 else spins])[0]
        if densities == 1:
            return None
        moment_ax = _variable(source, words, "spinat", 3 * count, None).reshape(-1, 3)
    except FormatError:
        source.remarks.append(unread_moments(source.path.name, "`spinat` does not have three numbers for each atom"))
        return None
    return moment_ax if densities == 4 else moment_ax[:, 2]


def _variable(source: Source, words: list[Row], name: str, count: int, default: list[float] | None) -> np.ndarray:
    """The first `count` values of a variable, with lengths in Å. `3*1.5` is three values, and `*1.5` all the rest."""
    places = [place for place, word in enumerate(words) if word.key == name]
    if not places and default is not None:
        return np.array(default, float)
    if len(places) != 1:
        raise source.fault(f"`{name}` should be given once, but is given {len(places)} times. Correct it")
    following, values = words[places[0] + 1 :], []
    numeric = list(takewhile(lambda word: _value(word.key.rpartition("*")[2]) is not None, following))
    for word in numeric:
        repeats, star, text = word.key.rpartition("*")
        values += [_value(text)] * min(int(as_number(repeats) or 0) or (count if star else 1), 3 * limits.ATOMS.most)
    if len(values) < count or (name in ("xred", "xcart", "xangst") and len(values) > count and "*" not in word.key):
        raise source.fault(f"`{name}` should have {count} number(s), not {len(values)}. Correct it", words[places[0]])
    unit = following[len(numeric)].key if len(numeric) < len(following) else ""
    scale = 1.0 if unit.startswith("angs") or unit == "ang" else 10.0 if unit == "nm" else units.Bohr
    return np.array(values[:count]) * (scale if name in ("acell", "xcart") else 1)


def _value(word: str) -> float | None:
    if (root := _ROOT.fullmatch(word)) and (square := as_number(root[2])) is not None and square >= 0:
        return (-1 if root[1] else 1) * square**0.5
    return as_number(word)


def _from_angles(angle_d: np.ndarray) -> np.ndarray:
    """Unit vectors [d, x] at these angles in degrees. With three equal angles, ABINIT makes z their threefold axis."""
    if np.ptp(angle_d) > 1e-12 or angle_d[0] == 90:
        return Cell.new([1, 1, 1, *angle_d]).array
    radius, turn_d = np.sqrt(2 / 3 * (1 - np.cos(np.radians(angle_d[0])))), np.radians([0, 120, 240])
    return np.c_[radius * np.cos(turn_d), radius * np.sin(turn_d), np.full(3, np.sqrt(1 - radius**2))]
