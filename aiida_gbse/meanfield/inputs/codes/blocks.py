"""CASTEP's .cell and SIESTA's .fdf, which both keep their tables between %block and %endblock."""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms, units
from ase.cell import Cell

from aiida_gbse.meanfield.inputs.codes.source import Row, Source, bulk
from aiida_gbse.meanfield.inputs.moments import free_atom_moments, unread_moments
from aiida_gbse.text import as_number

_CASTEP_BOHR = 0.5291772108
_SIESTA_POLARISED = ("polarized", "collinear", "colinear", "spinpolarized", "t", "true", "yes")


def read_castep(source: Source) -> Atoms:
    blocks = _entries(source, source.rows("#!;", ","))[0]

    def table(*names: str) -> tuple[str, list[Row], float]:
        """Which one of these blocks the file has, its rows, and their unit in Å."""
        if len(found := [name for name in names if _plain(name) in blocks]) != 1:
            raise source.fault(f"there should be one block {' or '.join(names)}. Correct it")
        rows = blocks[_plain(found[0])]
        if rows and len(rows[0].words) == 1:
            return found[0], rows[1:], source.length_unit(rows[0].key, rows[0], _CASTEP_BOHR)
        return found[0], rows, 1.0

    name, rows, unit = table("LATTICE_CART", "LATTICE_ABC")
    given_dx = source.vectors(rows, name, count=3 if name == "LATTICE_CART" else 2)
    lattice_dx = given_dx * unit if name == "LATTICE_CART" else Cell.new([*given_dx[0] * unit, *given_dx[1]]).array
    name, rows, unit = table("POSITIONS_FRAC", "POSITIONS_ABS")
    for row in rows:
        if "mixture" in " ".join(row.words).lower():
            raise source.fault("this site is partly occupied. Give an ordered cell with one atom on each site", row)
    symbols = [source.element(row.words[0], row) for row in rows]
    atoms = bulk(symbols, source.vectors(rows, name, start=1), lattice_dx, unit if name == "POSITIONS_ABS" else None)
    moment_ax = np.array([_castep_spin(row) for row in rows])
    atoms.set_initial_magnetic_moments(moment_ax if moment_ax[:, :2].any() else moment_ax[:, 2])
    return atoms


def _castep_spin(row: Row) -> list[float]:
    """Return an atom's SPIN, which is one number or three, as a vector."""
    found = re.search(r"(?i)\b(?:spin|magmom)[\s=:]*(.*)", " ".join(row.words))
    numbers = list(takewhile(lambda x: x is not None, map(as_number, found[1].split() if found else ())))
    return [x or 0.0 for x in (numbers[:3] if len(numbers) >= 3 else [0, 0, *numbers, 0][:3])]


def read_siesta(source: Source) -> Atoms:
    blocks, values = _entries(source, source.rows("#!;", ","))
    if unread := sorted(blocks.keys() & {"zmatrix", "supercell"}):
        raise source.fault(f"the block {unread[0]} is not read. Give SIESTA's .STRUCT_OUT or .XV file")
    if "%include" in values and not values.keys() >= {"latticeconstant", "atomiccoordinatesformat"}:
        raise source.fault("a part of the geometry may be in an included file. Put it all in one file")
    for name in ("ChemicalSpeciesLabel", "AtomicCoordinatesAndAtomicSpecies"):
        if not blocks.get(name.lower()):
            raise source.fault(f"the block {name} is missing. Put it in this file, or give SIESTA's .STRUCT_OUT")
    if (row := values.get("latticeconstant")) is None or len(row.words) < 3:
        raise source.fault("`LatticeConstant` should be given, with its unit. Add it", row)
    constant = source.numbers(row, 1, "LatticeConstant", 1)[0] * source.length_unit(row.words[2], row)
    if rows := blocks.get("latticeparameters"):
        words = Row(rows[0].line, [word for row in rows for word in row.words])
        lattice_dx = Cell.new(source.numbers(words, 6, "LatticeParameters")).array
    elif "latticevectors" in blocks or "%include" in values:
        lattice_dx = source.vectors(blocks.get("latticevectors", []), "LatticeVectors", count=3)
    else:
        lattice_dx = np.eye(3)

    row = values.get("atomiccoordinatesformat", Row(0, ["", "bohr"]))
    form = _plain("".join(row.words[1:2])).removeprefix("notscaledcartesian")
    forms = {"bohr": units.Bohr, "ang": 1.0, "scaledcartesian": constant, "latticeconstant": constant}
    if form not in (*forms, "fractional", "scaledbylatticevectors"):
        raise source.fault("this AtomicCoordinatesFormat is unknown. Use Ang, Bohr, ScaledCartesian or Fractional", row)
    pairs = (source.numbers(row, 2, "a species and its atomic number") for row in blocks["chemicalspecieslabel"])
    species = {pair[0]: pair[1] for pair in pairs}
    rows = blocks["atomiccoordinatesandatomicspecies"]
    count = source.count(values["numberofatoms"], "NumberOfAtoms", 1) if "numberofatoms" in values else None
    given_ad, symbols = source.vectors(rows, "atomic coordinates", count=count), []
    for row in rows:
        if (kind := source.numbers(row, 1, "the atom's species", 3)[0]) not in species:
            raise source.fault(f"the species {kind:g} is not in ChemicalSpeciesLabel. Add it", row)
        symbols.append(source.element_numbered(species[kind], row))
    atoms = bulk(symbols, given_ad, lattice_dx * constant, forms.get(form))
    spin = [word.lower().strip(".") for key in ("spin", "spinpolarized") if key in values for word in values[key].words]
    if spin[-1:] and spin[-1] in _SIESTA_POLARISED and (rows := blocks.get("dminitspin")):
        atoms.set_initial_magnetic_moments(_siesta_spins(source, rows, atoms))
    return atoms


def _siesta_spins(source: Source, rows: list[Row], atoms: Atoms) -> np.ndarray | None:
    """Return the moments [a] of DM.InitSpin, in which + and - stand for the free atom's."""
    moment_a, free_a = np.zeros(len(atoms)), free_atom_moments(atoms.numbers)
    for row in rows:
        a, word = int(row.key) - 1 if row.key.isdigit() else -1, "".join(row.words[1:2])
        if not 0 <= a < len(atoms) or (word not in ("+", "-") and as_number(word) is None):
            source.remarks.append(unread_moments(source.path.name, f"line {row.line} is not an atom and its moment"))
            return None
        moment_a[a] = {"+": free_a[a], "-": -free_a[a]}.get(word, as_number(word))
    return moment_a


def _entries(source: Source, rows: list[Row]) -> tuple[dict[str, list[Row]], dict[str, Row]]:
    """The rows of each block, and the first row of each keyword outside them, by their plain names."""
    blocks: dict[str, list[Row]] = {}
    values: dict[str, Row] = {}
    inside: list[Row] | None = None
    for row in rows:
        if row.key == "%block" and len(row.words) > 1:
            if (name := _plain(row.words[1])) in blocks and re.match("lattice|positions|atomiccoord", name):
                raise source.fault(f"the block {row.words[1]} is given twice. Keep one", row)
            blocks[name] = []
            inside = None if "<" in "".join(row.words) else blocks[name]
        elif row.key.startswith("%end"):
            inside = None
        elif inside is not None:
            inside.append(row)
        else:
            values.setdefault(_plain(row.key), row)
    if inside is not None:
        raise source.fault("the last block has no %endblock. Check that the file is whole")
    return blocks, values


def _plain(name: str) -> str:
    """Both codes ignore the letter case and the punctuation of a name."""
    return re.sub("[-_.]", "", name.lower())
