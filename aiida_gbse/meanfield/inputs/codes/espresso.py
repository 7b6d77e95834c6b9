"""The input of Quantum ESPRESSO's pw.x, with the lattices that its documentation (INPUT_PW) gives for `ibrav`."""

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.units import create_units

from aiida_gbse.meanfield.inputs.codes.source import Row, Source, bulk
from aiida_gbse.meanfield.inputs.elements import element_named, possible_elements, species_element
from aiida_gbse.text import as_number, with_e_exponents

_BOHR = create_units("2006")["Bohr"]
# The input does not tell a pseudopotential's valence, so it is taken as what lies outside these closed shells.
_CORES = np.array([0, 2, 10, 18, 28, 36, 46, 54, 68, 78, 86])
_SYSTEM = re.compile(r"""(?is)&system\b((?:'[^'\n]*'|"[^"\n]*"|[^/&])*+)""")
_ASSIGNMENT = re.compile(r"([a-z]\w*)\s*(?:\(([^)]*)\))?\s*=")
_CARD = re.compile(
    r"(?i)(atomic_(?:species|positions|forces|velocities)|cell_parameters|(?:additional_)?k_points|occupations"
    r"|constraints|solvents|hubbard|ref_cell_parameters)(?![\w.])"
)
_ARITHMETIC: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
# The primitive vectors as rows, in halves of the conventional ones.
_CENTRING = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
} | dict.fromkeys((1, 4, 6, 8, 12, -12, 14), 2 * np.eye(3))


def read_espresso(source: Source) -> Atoms:
    system, cards = _system(source), _cards(source)
    if "atomic_positions" not in cards:
        raise source.fault("there is no ATOMIC_POSITIONS card. Give the whole input of pw.x")
    option, rows = cards["atomic_positions"]
    if option == "crystal_sg" or system.get("space_group"):
        raise source.fault(
            "the atoms are given by `space_group` and `crystal_sg`, which are not read. Give the output of pw.x, which "
            "lists them all, or a CIF"
        )
    lattice_dx, alat = _lattice(source, system, cards)
    units = {"": alat, "alat": alat, "bohr": _BOHR, "angstrom": 1.0, "crystal": None}
    if option not in units:
        raise source.fault(f"ATOMIC_POSITIONS has the unknown unit `{option}`. Use alat, bohr, angstrom or crystal")
    count = source.count(Row(0, [str(system.get("nat"))]), "`nat` of &system")
    rows = [replace(row, words=[row.words[0], *map(_evaluated, row.words[1:])]) for row in rows]
    if len(rows) > count and len(rows[count].words) > 3 and as_number(rows[count].words[3]) is not None:
        raise source.fault(f"this is an atom beyond nat = {count}. Correct the count", rows[count])
    given_ad = source.vectors(rows[:count], "ATOMIC_POSITIONS", start=1, count=count)
    species = {row.key: (number, row) for number, row in enumerate(cards.get("atomic_species", ("", []))[1], 1)}
    kinds = [species.get(row.key, (0, Row(row.line, row.words[:1]))) for row in rows[:count]]
    atoms = bulk([_element(source, row) for _, row in kinds], given_ad, lattice_dx, units[option])
    atoms.set_initial_magnetic_moments(_moments(system, [number for number, _ in kinds], atoms.numbers))
    return atoms


def _moments(system: dict[str, float], species_a: list[int], number_a: np.ndarray) -> np.ndarray | None:
    """Return `starting_magnetization` in Bohr magnetons, as [a] or [a, x], if the run has spin.

    It is a share of the valence electrons, unless that of some species is 1 or more.
    """

    def by_atom(name: str) -> np.ndarray:
        return np.array([system.get(f"{name}({n})", system.get(name, 0) * (n == 1)) for n in species_a], float)

    moment_a = by_atom("starting_magnetization")
    if abs(moment_a).max() < 1:
        moment_a *= number_a - _CORES[np.searchsorted(_CORES, number_a) - 1]
    if system.get("noncolin") or system.get("nspin") == 4:
        theta_a, phi_a = np.radians([by_atom("angle1"), by_atom("angle2")])
        return (moment_a * [np.sin(theta_a) * np.cos(phi_a), np.sin(theta_a) * np.sin(phi_a), np.cos(theta_a)]).T
    return moment_a if system.get("nspin") == 2 else None


def _system(source: Source) -> dict[str, float]:
    """The numbers of &system, with 1 for true. The elements of an array have keys such as "celldm(1)"."""
    found = _SYSTEM.search(re.sub(r"(?m)!.*|^\s*#.*", "", source.text).lower())
    parts, values = _ASSIGNMENT.split(found[1] if found else "")[1:], {}
    for name, index, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        first = int(as_number((index or "").split(":")[0].strip()) or 1)
        for offset, word in enumerate(text.replace(",", " ").split()):
            if (number := 1.0 if re.fullmatch(r"\.?t(rue)?\.?", word) else as_number(word)) is not None:
                values[f"{name}({first + offset})" if index or offset or name == "celldm" else name] = number
    return values


def _cards(source: Source) -> dict[str, tuple[str, list[Row]]]:
    """Each card's option and rows."""
    cards: dict[str, tuple[str, list[Row]]] = {}
    rows: list[Row] = []
    for row in source.rows("!#", ","):
        if (card := _CARD.match(line := " ".join(row.words))) and "=" not in line:
            if card[1].lower() in cards:
                raise source.fault(f"{card[1]} is given twice. Keep one", row)
            cards[card[1].lower()] = (line[card.end() :].strip("(){} ").lower(), rows := [])
        else:
            rows.append(row)
    return cards


def _lattice(
    source: Source, system: dict[str, float], cards: dict[str, tuple[str, list[Row]]]
) -> tuple[np.ndarray, float]:
    """The vectors [d, x] and the unit `alat`, in Å."""
    if "ibrav" not in system or (system.get("celldm(1)") and system.get("a")):
        raise source.fault("&system needs `ibrav`, and at most one of `celldm` and `A`. Correct it")
    alat = system.get("celldm(1)", 0) * _BOHR or system.get("a", 0)
    if ibrav := int(system["ibrav"]):
        return _bravais_lattice(source, ibrav, alat, system), alat
    option, rows = cards.get("cell_parameters", ("", []))
    if (unit := {"bohr": _BOHR, "angstrom": 1.0, "alat": alat}.get(option, alat or _BOHR)) <= 0:
        raise source.fault("CELL_PARAMETERS is in units of alat, but &system has no `celldm(1)` or `A`. Add one")
    lattice_dx = source.vectors(rows[:3], "CELL_PARAMETERS", count=3) * unit
    return lattice_dx, alat or float(np.linalg.norm(lattice_dx[0]))


def _bravais_lattice(source: Source, ibrav: int, alat: float, system: dict[str, float]) -> np.ndarray:
    if ibrav not in (*_CENTRING, 5, -5):
        raise source.fault(f"ibrav = {ibrav} is no lattice of pw.x. Correct it")
    if system.get("a"):
        b, c = system.get("b", 0), system.get("c", 0)
        cos_bc, cos_ac, cos_ab = (system.get(f"cos{axes}", 0) for axes in ("bc", "ac", "ab"))
    else:
        b, c, fourth, cos_ac, sixth = (system.get(f"celldm({n})", 0) for n in range(2, 7))
        b, c, cos_bc, cos_ab = b * alat, c * alat, fourth, sixth if ibrav == 14 else fourth
    length_d = [alat, b if abs(ibrav) > 7 else alat, alat if abs(ibrav) in (1, 2, 3, 5) else c]
    cosine_d = {4: [0, 0, -0.5], 5: [cos_ab] * 3, -5: [cos_ab] * 3, 14: [cos_bc, cos_ac, cos_ab]}.get(
        ibrav, [0, cos_ac * (ibrav in (-12, -13)), cos_ab * (ibrav in (12, 13))]
    )
    if min(length_d) <= 0 or max(map(abs, cosine_d)) >= 1 or np.dot(cosine_d, cosine_d) >= 1 + 2 * np.prod(cosine_d):
        raise source.fault(f"the lengths and cosines in &system give no cell for ibrav = {ibrav}. Complete them")
    if abs(ibrav) == 5:
        x, y, z = np.sqrt([(1 - cos_ab) / 2, (1 - cos_ab) / 6, (1 + 2 * cos_ab) / 3])
        about_111_dx = (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
        return alat * (np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]]) if ibrav == 5 else about_111_dx)
    if ibrav == -13:
        source.remarks.append(
            f"{source.path.name} has ibrav = -13, whose axes changed in Quantum ESPRESSO 6.5. The new ones were taken: "
            "for an older input, give the output of pw.x."
        )
    return np.array(_CENTRING[ibrav]) / 2 @ Cell.new([*length_d, *np.degrees(np.arccos(cosine_d))]).array


def _element(source: Source, species: Row) -> str:
    """The element of a row of ATOMIC_SPECIES, from its label and the name of its pseudopotential."""
    label, words = species.words[0], re.split("[^A-Za-z]+", "".join(species.words[2:3]))
    in_name = [element_named(word) for word in words]
    if confirmed := [symbol for symbol in possible_elements(label) if symbol in in_name]:
        return confirmed[0]
    if in_name[0] and species_element(label):
        raise source.fault(f"the species `{label}` has a pseudopotential of {in_name[0]}. Correct either", species)
    return in_name[0] or source.element(label, species)


def _evaluated(word: str) -> str:
    """The value of a coordinate such as 1/2*3^(-1/2), which pw.x allows. Any other word is returned as it is."""

    def value(node: Any) -> float:
        if isinstance(node, ast.Constant):
            return float(node.value)  # type: ignore[arg-type]
        operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return _ARITHMETIC[type(node.op)](*map(value, operands))

    if as_number(word) is not None or not re.fullmatch(r"[-+*/^().\deEdD]{1,80}", word):
        return word
    try:
        return repr(value(ast.parse(with_e_exponents(word).replace("^", "**"), mode="eval").body))
    except (SyntaxError, ArithmeticError, AttributeError, KeyError, TypeError):
        return word
