"""The text of a table of quasiparticle energies: all that can be read and checked with no mean field.

docs/reference/inputs.md defines the format.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np

from aiida_gbse import limits
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.errors import FormatError, SettingsError
from aiida_gbse.text import as_number, read_text, with_e_exponents

K_COLUMNS = ("k1", "k2", "k3")
_VECTORS = ("a1", "a2", "a3")
_TOP = "highest_valence_band"
_TOP_OF = {spin: f"{_TOP}_{spin}" for spin in SPINS}
_TOPS = (_TOP, *_TOP_OF.values())
# The pairs by which codes name the spins up and down. No two have the same members.
_SPIN_NAMES = (SPINS, ("up", "dn"), ("up", "dw"), ("alpha", "beta"), (1, 2), (0, 1), (1, -1), (0.5, -0.5))
SCALAR_REMEDY = "Give the energies of a run without spin-orbit coupling: excitons.spin_orbit adds it to them."
# Of the first two, the one that comes first here is used.
_ENERGIES = ("quasiparticle_ev", "correction_ev", "mean_field_ev")
_HEADER = "`k1 k2 k3 band quasiparticle_ev`"
_KNOWN_SETTING = re.compile(rf"({'|'.join([*_TOPS, *_VECTORS])})\b[\s=:,;\"]*(.*)")
# Not the `sep=;` of a spreadsheet.
_ANY_SETTING = re.compile(r"(?!sep=)(\w+)\s*=")
_UNIT = re.compile(r"[ _]*[(\[]ev[)\]]")
_FROM_GAP = re.compile(r"([vc])([1-9]\d{0,8})")
_COMMENT = re.compile(r"[#!].*")
# A spreadsheet's errors look like comments.
_CELL_ERROR = re.compile(r"#(ref!|n/a|value!|div/0!|name\?|num!|null!)")
# What word processors and spreadsheets make of a minus sign and a space.
_TYPESET = str.maketrans("\u2212\u2013\xa0", "-- ")


@dataclass(frozen=True, eq=False)
class TableText:
    """The rows r of a table, with energies in eV.

    `band_r` counts from the gap: 0 is the lowest empty band, and −1 the highest filled one. `energy_r` holds
    corrections if `has_corrections`, and else quasiparticle energies. `lattice_jx` is the other code's cell, in Å.
    `spin_r` has the words of the column `spin`, which are empty without one.
    """

    path: Path
    line_r: np.ndarray
    k_rj: np.ndarray
    band_r: np.ndarray
    energy_r: np.ndarray
    has_corrections: bool
    mean_field_r: np.ndarray | None
    lattice_jx: np.ndarray | None
    spin_r: np.ndarray

    def rows(self, kept_r: np.ndarray) -> "TableText":
        """Return the table with only these rows."""
        by_row = {name: values for name, values in vars(self).items() if name.endswith(("_r", "_rj"))}
        return replace(self, **{name: values[kept_r] for name, values in by_row.items() if values is not None})

    def place(self, row: int) -> str:
        """Return the file, line and band of a row, as a message begins."""
        return f"{self.path}, line {self.line_r[row]} (band {band_name(self.band_r[row])})"


def band_name(band: int) -> str:
    """Return v1, v2, ... for the bands −1, −2, ..., and c1, c2, ... for 0, 1, ..."""
    return f"v{-band}" if band < 0 else f"c{band + 1}"


def parse_table(path: Path, is_magnet: bool = False) -> TableText:
    """Return the rows of a table. Raises FormatError, with the line, for whatever is malformed or ambiguous.

    For a magnet, `spin_r` is "up" or "down", and a table that does not tell them apart raises a SettingsError.
    """
    settings: dict[str, list[float]] = {}
    header, rows = None, []
    for place, number, line, is_comment in _lines(path):
        if found := _KNOWN_SETTING.match(line):
            _take_setting(settings, found[1], found[2], place)
        elif named := _Header.of(line, place, is_comment):
            # Files that were joined repeat their header.
            if header and named.used != header.used:
                raise FormatError(f"{place}: this header has other columns than the first. Make them the same.")
            header = named
        elif is_comment:
            continue
        elif found := _ANY_SETTING.match(line):
            raise FormatError(
                f"{place}: `{found[1]}` is none of {_TOP}, {', '.join(_VECTORS)}. Correct it, or put a # before it."
            )
        elif header:
            rows.append((place, number, header.cells(line, place)))
        elif all(as_number(word) is not None or _FROM_GAP.fullmatch(word) for word in re.split(r"[\s,;]+", line)):
            raise FormatError(f"{place}: no header names these columns. Put one above them, such as {_HEADER}.")
    if header is None or not rows:
        raise FormatError(f"{path} has no rows of energies. It needs a header such as {_HEADER}, and rows below it.")

    def column(name: str) -> np.ndarray:
        return np.array([_number(cells[name], name, place) for place, _, cells in rows])

    k_columns = [name for name in K_COLUMNS if name in header.used]
    spins = [cells.get("spin", "") for *_, cells in rows]
    if is_magnet or settings.keys() & _TOP_OF.values():
        spins = _spins(spins, path)
        tops = [_TOP_OF[spin] for spin in spins]
    else:
        tops = [_TOP] * len(rows)
    table = TableText(
        path=path,
        line_r=np.array([number for _, number, _ in rows]),
        k_rj=np.array([[_coordinate(cells[name], name, place) for name in k_columns] for place, _, cells in rows]),
        band_r=np.array([_band(row[2]["band"], settings, top, row[0]) for row, top in zip(rows, tops, strict=True)]),
        energy_r=column("correction_ev" if "correction_ev" in header.used else "quasiparticle_ev"),
        has_corrections="correction_ev" in header.used,
        mean_field_r=column("mean_field_ev") if "mean_field_ev" in header.used else None,
        lattice_jx=_lattice(settings, len(k_columns), path),
        spin_r=np.array(spins),
    )
    require_band_edges(table, f"Add it, or correct `{_TOP}`." if settings.keys() & _TOPS else "Add it.")
    return table


def require_band_edges(table: TableText, remedy: str, has_electrons: bool = True) -> None:
    """Raise a FormatError unless the table has a row of each band next to the gap."""
    for band, name in [(-1, "highest valence")] * has_electrons + [(0, "lowest conduction")]:
        if band not in table.band_r:
            raise FormatError(
                f"{table.path} has no row of the {name} band, {band_name(band)}, so it gives no gap. {remedy}"
            )


def _spins(words: list[str], path: Path) -> list[str]:
    """Return "up" or "down" for each word of the column `spin`."""
    values = [word if (number := as_number(word)) is None else number for word in words]
    for pair in _SPIN_NAMES:
        if set(values) == set(pair):
            return [SPINS[value != pair[0]] for value in values]
    found = ", ".join(f"`{word[:20]}`" for word in list(dict.fromkeys(words))[:4])
    problem = f"the column `spin` of {path} has {found}" if all(words) else f"{path} has no column `spin`"
    raise SettingsError(
        f"A magnet's table needs the rows of both spins, marked `up` and `down` or 1 and 2, but {problem}. Spinor "
        f"bands cannot be used. {SCALAR_REMEDY}"
    )


def _lines(path: Path) -> Iterator[tuple[str, int, str, bool]]:
    """Each line that holds something: its place, its number, its text in small letters, and whether it is a comment.

    NumPy writes a header as a comment, so those are kept.
    """
    text = read_text(path, "table of quasiparticle energies").translate(_TYPESET).lower()
    limits.TABLE_LINES.check(text.count("\n"), path)
    for number, line in enumerate(_CELL_ERROR.sub("n/a", text).split("\n"), 1):
        mark = re.match(r'\s*"?[#!]+\s*', line)
        line = _COMMENT.sub("", line[mark.end() :] if mark else line)
        if line.strip(' \t,;"'):
            yield f"{path}, line {number}", number, line.strip(" "), bool(mark)


@dataclass(frozen=True)
class _Header:
    """The `names` of all columns, those that are `used`, and their `separator`, which is None for any white space."""

    names: list[str]
    used: frozenset[str]
    separator: str | None

    @classmethod
    def of(cls, line: str, place: str, is_comment: bool) -> "_Header | None":
        """Return the header that this line is, or None. A title or a comment may well have the word `band`."""
        separator = next((mark for mark in ";," if mark in line), None)
        names = [re.sub(r"[\s-]+", "_", name) for name in _split(_UNIT.sub("_ev", line), separator)]
        has_k = bool({*K_COLUMNS, "kx"} & {*names})
        if "band" not in names or not (has_k or {*_ENERGIES} & {*names}):
            return None
        k_columns = [name for name in K_COLUMNS if name in names]
        energy = next((name for name in _ENERGIES[:2] if name in names), None)
        used = ["band", *k_columns, *filter(None, [energy]), *({"mean_field_ev"} & {*names})]
        if not k_columns or k_columns != list(K_COLUMNS[: len(k_columns)]):
            problem = "k must be in the columns k1, k2 and k3, as fractions of the reciprocal vectors and not Cartesian"
        elif energy is None:
            problem = "the energies must be in eV, in a column named quasiparticle_ev or correction_ev"
        elif twice := [name for name in used if names.count(name) > 1]:
            problem = f"the column {twice[0]} is there twice"
        else:
            return cls(names, frozenset(used), separator)
        if is_comment:
            return None
        raise FormatError(f"{place}: {problem}. Correct the header, as in {_HEADER}.")

    def cells(self, line: str, place: str) -> dict[str, str]:
        """Return the words of a row, by column. Where commas do not separate, they are decimal ones."""
        words = _split(line if self.separator == "," else line.replace(",", "."), self.separator)
        if len(words) != len(self.names):
            raise FormatError(
                f"{place} has {len(words)} values, but the header names {len(self.names)} columns. Correct the line, "
                "or put a # before it."
            )
        return dict(zip(self.names, words, strict=True))


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [word.strip('"') for word in line.split()]
    try:
        words = [word.strip() for word in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while words and not words[-1]:
        words.pop()
    return words


def _take_setting(settings: dict[str, list[float]], name: str, text: str, place: str) -> None:
    words = re.findall(r'[^\s;"\[\]]+', text.rstrip(",; \t"))
    # Three words, or one, can hold only decimal commas. Any others separate.
    count = 1 if name in _TOPS else 3
    words = [word.strip(",").replace(",", ".") for word in words] if len(words) == count else text.split(",")
    values = [as_number(word.strip(' \t"[]')) for word in words if word.strip()]
    numbers = [value for value in values if value is not None]
    if len(values) != count or len(numbers) != count or (count == 1 and not numbers[0].is_integer()):
        raise FormatError(f"{place}: `{name}` needs {'a whole number' if count == 1 else 'three numbers, in Å'}.")
    if settings.setdefault(name, numbers) != numbers:
        raise FormatError(f"{place}: `{name}` was given before, with another value. Remove one.")


def _lattice(settings: dict[str, list[float]], k_columns: int, path: Path) -> np.ndarray | None:
    if not (given := [name for name in _VECTORS if name in settings]):
        return None
    if missing := [name for name in _VECTORS[: max(len(given), k_columns)] if name not in given]:
        raise FormatError(f"{path} gives {given[0]} but no {missing[0]}. Give a lattice vector for each column of k.")
    return np.array([settings[name] for name in given[:k_columns]])


def _number(word: str, column: str, place: str) -> float:
    if (value := as_number(word)) is None:
        raise FormatError(f"{place}: {column} is `{word[:40]}`, which is no number. Correct it, or remove the row.")
    return value


def _coordinate(word: str, column: str, place: str) -> float:
    """The simple fraction that is written with these digits, if there is one: 0.3333 must be a point of symmetry."""
    value = _number(word, column, place)
    if "/" in word or value == 0:
        return value
    decimals = min(-int(Decimal(with_e_exponents(word)).as_tuple().exponent), 8)
    if decimals < 2:
        return value
    simple = float(Fraction(value).limit_denominator(int(10 ** (decimals / 2) / 2)))
    return simple if abs(simple - value) < 0.7 * 10**-decimals else value


def _band(word: str, settings: dict[str, list[float]], top: str, place: str) -> int:
    if found := _FROM_GAP.fullmatch(word):
        return -int(found[2]) if found[1] == "v" else int(found[2]) - 1
    if (number := as_number(word)) is None or not number.is_integer() or abs(number) > 1e9:
        raise FormatError(f"{place}: the band `{word[:40]}` is none of v1, v2, ..., c1, c2, ..., and no whole number.")
    if top not in settings:
        raise FormatError(
            f"{place}: codes count bands differently, so band {word} could be any. Add a line `{top} = N` with the "
            "other code's number of that band, or count from the gap: v1, v2, ... and c1, c2, ..."
        )
    return int(number - settings[top][0]) - 1
