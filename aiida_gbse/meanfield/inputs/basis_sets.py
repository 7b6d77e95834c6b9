"""Basis sets: files and decks in CRYSTAL's format, and names from the Basis Set Exchange."""

import difflib
from collections.abc import Iterable, Sequence
from os.path import isfile
from pathlib import Path

from pyscf.data.elements import ELEMENTS

from aiida_gbse.errors import BasisError, MissingFileError
from aiida_gbse.gaussians.basis import BasisSet
from aiida_gbse.lattice.cell import FLOATING
from aiida_gbse.meanfield.crystal_files.basis_format import (
    PSEUDOPOTENTIAL_OFFSET,
    ElementBasis,
    ListedShell,
    format_elements,
    parse_basis,
    shells_by_symbol,
)
from aiida_gbse.meanfield.crystal_files.orbital_order import contracted
from aiida_gbse.text import read_text

_LAST_ELEMENT = 99


def load_basis(spec: str | Path, symbols: Iterable[str]) -> BasisSet:
    """The shells of these elements, from a basis file, its text, a d12 deck or a Basis Set Exchange name.

    Floating sites are no element, and are passed over.
    """
    return shells_by_symbol(load_elements(spec, symbols), basis_label(spec))


def load_elements(spec: str | Path, symbols: Iterable[str]) -> list[ElementBasis]:
    """As `load_basis`, with the pseudopotentials and shell charges, in alphabetical order."""
    wanted = sorted(set(symbols) - {FLOATING})
    text = basis_text(spec)
    found = _from_exchange(str(spec), wanted) if text is None else parse_basis(text, basis_label(spec))
    if missing := sorted(set(wanted) - {element.symbol for element in found if element.shells}):
        raise BasisError(
            f"The basis {basis_label(spec)} has no functions for {', '.join(missing)}. Add them, or choose another "
            "basis."
        )
    return [element for symbol in wanted for element in found if element.symbol == symbol]


def basis_text(spec: str | Path) -> str | None:
    """The text that `spec` is or points to, and None for a name."""
    if "\n" in str(spec):
        return str(spec)
    return read_text(Path(spec), "basis file") if isinstance(spec, Path) or isfile(spec) else None


def basis_label(spec: str | Path) -> str:
    """What to call the basis in a message."""
    return "the text given" if "\n" in str(spec) else str(spec)


def read_basis_file(path: str | Path) -> BasisSet:
    """Every element of a basis file or a d12 deck. An sp shell becomes an s and a p; pseudopotentials are skipped."""
    return shells_by_symbol(parse_basis(read_text(Path(path), "basis file"), str(path)), str(path))


def format_basis(basis_set: BasisSet) -> str:
    """The text of a basis file in CRYSTAL's format, with every digit. Shells are given no electrons."""
    return format_elements(
        ElementBasis(_number(symbol), tuple(map(ListedShell.of, shells))) for symbol, shells in basis_set.items()
    )


def _number(symbol: str) -> int:
    if symbol not in ELEMENTS[1 : _LAST_ELEMENT + 1]:
        raise BasisError(f"CRYSTAL's basis format has no number for {symbol}. Use elements up to einsteinium.")
    return ELEMENTS.index(symbol)


def _from_exchange(name: str, symbols: Sequence[str]) -> list[ElementBasis]:
    if Path(name).suffix[1:2].isalpha() or Path(name).is_absolute():
        raise MissingFileError(f"The basis file {name} does not exist. Check the path.")
    import basis_set_exchange

    try:
        entries = basis_set_exchange.get_basis(name)["elements"]
    except KeyError:
        known = [known.lower() for known in basis_set_exchange.get_all_basis_names()]
        guess = "".join(f" (did you mean {close}?)" for close in difflib.get_close_matches(name.lower(), known, n=1))
        raise BasisError(
            f"The basis {name} is neither a file nor a Basis Set Exchange name{guess}. Correct it."
        ) from None
    elements = []
    for number in map(_number, symbols):
        entry = entries.get(str(number), {})
        shells = tuple(shell for block in entry.get("electron_shells", ()) for shell in _listed(block))
        potential = _pseudopotential(number, entry) if "ecp_potentials" in entry else ()
        elements.append(ElementBasis(number + PSEUDOPOTENTIAL_OFFSET * bool(potential), shells, potential))
    return elements


def _listed(block: dict) -> list[ListedShell]:
    """An sp shell as it is, and otherwise one shell for each column of a general contraction."""
    momenta, exponents = block["angular_momentum"], [float(a) for a in block["exponents"]]
    columns = [[float(c) for c in column] for column in block["coefficients"]]
    if momenta == [0, 1]:
        return [ListedShell((0, 1), tuple(zip(exponents, *columns, strict=True)))]
    momenta = momenta * len(columns) if len(momenta) == 1 else momenta
    return [ListedShell.of(contracted(l, exponents, column)) for l, column in zip(momenta, columns, strict=True)]


def _pseudopotential(number: int, entry: dict) -> tuple[str, ...]:
    """The local part, which the Exchange lists under the highest l, then the projectors from s on."""
    *projectors, local = sorted(entry["ecp_potentials"], key=lambda part: part["angular_momentum"])
    if [part["angular_momentum"] for part in projectors] != [[l] for l in range(min(len(projectors), 5))]:
        raise BasisError(
            f"The pseudopotential of {ELEMENTS[number]} does not fit CRYSTAL's projectors, s to g. Use another basis."
        )
    # The Exchange's powers of r are those of r² V(r).
    terms = [
        [
            f"{float(exponent)!r} {float(coefficient)!r} {power - 2}"
            for exponent, coefficient, power in zip(
                part["gaussian_exponents"], part["coefficients"][0], part["r_exponents"], strict=True
            )
            if float(coefficient)
        ]
        for part in (local, *projectors)
    ]
    counts = [len(rows) for rows in terms] + [0] * (6 - len(terms))
    header = " ".join(map(str, [float(number - entry["ecp_electrons"]), *counts]))
    return ("INPUT", header, *(row for rows in terms for row in rows))
