"""The settings that are tables by element: the names of bases, magnetic moments, and Hubbard U."""

from collections.abc import Iterable, Mapping
from math import isfinite
from numbers import Real
from os.path import isfile
from pathlib import Path
from typing import Any, TypeVar

BasisNames = str | dict[str, str] | None
"""One name or file for all elements, or names by chemical symbol. None, or an element left out, is automatic."""

Moments = dict[str, float] | tuple[float, ...] | None
"""Starting moments in Bohr magnetons, by chemical symbol or by atom. None leaves the structure its own."""

AUTOMATIC = "auto"
_Value = TypeVar("_Value")


def _by_symbol(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the table with its symbols as in "Mo", and in order."""
    from ase.data import chemical_symbols

    table = {}
    for key, value in given.items():
        if (symbol := str(key).title()) not in chemical_symbols[1:]:
            raise ValueError(f"`{symbol}` is not the symbol of an element")
        if symbol in table:
            raise ValueError(f"`{symbol}` is given twice: remove one")
        table[symbol] = value
    return dict(sorted(table.items()))


def canonical_basis(given: object) -> BasisNames:
    """The basis in the one form in which it is hashed: symbols as in "Mo", in order, and no `auto`.

    Raises ValueError, for pydantic, for anything but a name, a file, or a table of names by element.
    """
    if given is None or isinstance(given, str):
        return None if given is None or given.lower() == AUTOMATIC else given
    if not isinstance(given, Mapping):
        raise ValueError('give a name, a file, or names by element, as in { N = "gth-qzv3p" }')
    table = _by_symbol(given)
    for symbol, name in table.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f'the basis of {symbol} must be a name, as in {symbol} = "gth-dzvp"')
        if looks_like_a_file(name) or "\n" in name or isfile(name):
            raise ValueError(file_in_table(symbol, name))
    return {symbol: name for symbol, name in table.items() if name.lower() != AUTOMATIC} or None


def canonical_moments(given: object) -> Moments:
    """Return the moments in the one form in which they are hashed, or raise ValueError, for pydantic."""
    hint = "give a number for each element, as in { Cr = 3 }, or for each atom, as in [3, -3, 0, 0]"
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {symbol: _number(moment, hint) for symbol, moment in _by_symbol(given).items()} or None
    if isinstance(given, Iterable) and not isinstance(given, str) and (by_atom := tuple(given)):
        return tuple(_number(moment, hint) for moment in by_atom)
    raise ValueError(hint)


def canonical_hubbard_u(given: object) -> dict[str, float] | None:
    """Return U in eV by element, without zeros, in the one form in which it is hashed, or raise ValueError."""
    hint = "give U in eV by element, as in { Ni = 6.0 }"
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(hint)
    table = {symbol: _number(u, hint) for symbol, u in _by_symbol(given).items()}
    if negative := [symbol for symbol, u in table.items() if u < 0]:
        raise ValueError(f"the U of {negative[0]} is negative: {hint}")
    return {symbol: u for symbol, u in table.items() if u} or None


def _number(value: object, hint: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise ValueError(f"{value!r} is not a number: {hint}")
    return float(value) + 0.0  # -0.0 would hash apart from 0.0.


def looks_like_a_file(name: str) -> bool:
    """Whether a basis has a folder or a suffix, which no name of a basis set has."""
    return "/" in name or Path(name).suffix[1:2].isalpha()


def file_in_table(symbol: str, name: str) -> str:
    """The refusal of a file as one element's basis."""
    return f"the basis of {symbol}, {name!r}, is a file: a table takes only names, so give one file for all elements"


def for_elements(table: str | dict[str, _Value] | None, symbols: Iterable[str]) -> str | dict[str, _Value] | None:
    """The table without the entries of other elements, which must not keep a finished SCF from being reused."""
    if not isinstance(table, dict):
        return table
    present = set(symbols)
    return {symbol: value for symbol, value in table.items() if symbol in present} or None


def without_absent_elements(keys: Mapping[str, Any], symbols: Iterable[str]) -> dict[str, Any]:
    """Return the hashed form of an SCF's keys, with each of its tables cut down by `for_elements`."""
    kept, present = dict(keys), set(symbols)
    if isinstance(basis := kept.get("basis"), dict):
        kept["basis"] = for_elements(canonical_basis(basis), present)
    for key in "magnetic_moments", "hubbard_u":
        # Zeros ask for a closed shell, whichever elements they are given to.
        if isinstance(table := kept.get(key), dict) and any(table.values()):
            del kept[key]
            kept |= {key: own} if (own := for_elements(_by_symbol(table), present)) else {}
    return kept
