"""`mean_field.basis` as a table of names by element."""

from collections.abc import Iterable, Mapping
from os.path import isfile
from pathlib import Path

BasisNames = str | dict[str, str] | None
"""One name or file for all elements, or names by chemical symbol. None, or an element left out, is automatic."""

AUTOMATIC = "auto"


def canonical_basis(given: object) -> BasisNames:
    """The basis in the one form in which it is hashed: symbols as in "Mo", in order, and no `auto`.

    Raises ValueError, for pydantic, for anything but a name, a file, or a table of names by element.
    """
    if given is None or isinstance(given, str):
        return None if given is None or given.lower() == AUTOMATIC else given
    if not isinstance(given, Mapping):
        raise ValueError('give a name, a file, or names by element, as in { N = "gth-qzv3p" }')
    from ase.data import chemical_symbols

    table: dict[str, str] = {}
    for key, name in given.items():
        if (symbol := str(key).title()) not in chemical_symbols[1:]:
            raise ValueError(f"`{symbol}` is not the symbol of an element")
        if symbol in table:
            raise ValueError(f"`{symbol}` is given twice: remove one")
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f'the basis of {symbol} must be a name, as in {symbol} = "gth-dzvp"')
        if looks_like_a_file(name) or "\n" in name or isfile(name):
            raise ValueError(file_in_table(symbol, name))
        table[symbol] = name
    return {symbol: table[symbol] for symbol in sorted(table) if table[symbol].lower() != AUTOMATIC} or None


def looks_like_a_file(name: str) -> bool:
    """Whether a basis has a folder or a suffix, which no name of a basis set has."""
    return "/" in name or Path(name).suffix[1:2].isalpha()


def file_in_table(symbol: str, name: str) -> str:
    """The refusal of a file as one element's basis."""
    return f"the basis of {symbol}, {name!r}, is a file: a table takes only names, so give one file for all elements"


def for_elements(basis: BasisNames, symbols: Iterable[str]) -> BasisNames:
    """The basis without the entries of other elements, which must not keep a finished SCF from being reused."""
    if not isinstance(basis, dict):
        return basis
    present = set(symbols)
    return {symbol: name for symbol, name in basis.items() if symbol in present} or None
