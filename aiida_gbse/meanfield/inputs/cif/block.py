"""The data blocks of a CIF, parsed by gemmi once the usual slips of hand-written files are mended."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from gemmi import cif

from aiida_gbse.errors import FormatError
from aiida_gbse.meanfield.inputs.elements import possible_elements
from aiida_gbse.text import as_number

OPENING = r"(?im)^[ \t]*data_(.*)"
_TEXT_FIELD = re.compile(r"(?ms)(^;.*?^;)")
_LABEL = re.compile(r"[A-Za-z]{1,2}(?:[^A-Za-z]\S*)?")
_UNCERTAINTY = re.compile(r"\(\d*\)$")
_UNQUOTED_WORDS = re.compile(r"""(?m)^([ \t]*_\S+[ \t]+)([^\s'"#_][^\n#]*)""")
# Magnetic CIFs write it as a list of CIF 2, as in k1 [0 0 1/2].
_PROPAGATION_VECTOR = re.compile(r"(?m)^([ \t]*\S+[ \t]+)(\[[-+\d./, \t]+\])[ \t]*$")
_UNQUOTED_OPERATION = re.compile(r"(?im)^([ \t]*(?:\d+[ \t]+)?)((?:[-+xyz\d./ \t]+,){2}[-+xyz\d./ \t]+)$")


@dataclass(frozen=True)
class Block:
    """The values of each tag, which is in small letters and has _ for a dot. An unknown value, ? or ., is ""."""

    name: str
    path: Path
    text: str
    items: dict[str, list[list[str]]]

    def column(self, *tags: str) -> list[str]:
        """The values of the first of these tags that has any."""
        for tag in tags:
            first, *repeats = self.items.get(tag, [[]])
            if any(repeat != first for repeat in repeats):
                raise self.fault(tag, f"`{tag}` is given twice, with different values. Remove one")
            if any(first):
                return first
        return []

    def value(self, *tags: str) -> str:
        return next(iter(self.column(*tags)), "")

    def number(self, word: str, what: str) -> float:
        """A value such as 0.25, 0.2503(4) or 1/4 as a number."""
        if (number := number_in(word)) is None:
            raise self.fault(word, f"{what} should be a number, not `{word[:40] or '?'}`. Correct it")
        return number

    def fault(self, word: str, problem: str) -> FormatError:
        """The error to raise for a problem at the first place where `word` stands."""
        place = word and re.search(rf"(?i)(?<![^\s'\"]){re.escape(word)}(?![^\s'\"])", self.text)
        line = f", line {1 + self.text.count(chr(10), 0, place.start())}" if place else ""
        return FormatError(f"In {self.path}{line}: {problem}.")


def number_in(word: str) -> float | None:
    """A value without its uncertainty. None if it is no number."""
    return as_number(_UNCERTAINTY.sub("", word))


def read_blocks(text: str, path: Path) -> list[Block]:
    try:
        document = cif.read_string(_mended(text), check_level=0)
    except (ValueError, RuntimeError) as error:
        line = int(place[1]) if (place := re.search(r":(\d+)", str(error))) else 1
        problem = (
            "the loop that opens there has a row with too many or too few values. Correct that row"
            if "number of values" in str(error)
            else "that is not valid CIF. Put a value that has spaces in quotes, and check that the file is whole"
        )
        raise FormatError(f"{path} cannot be read at line {line}: {problem}.") from None
    return [Block(block.name, path, text, _items(block)) for block in document]


def _items(block: cif.Block) -> dict[str, list[list[str]]]:
    items: dict[str, list[list[str]]] = {}
    for item in block:
        tags, values = [], []
        if item.pair:
            tag, value = cast(tuple[str, str], item.pair)
            tags, values = [tag], [value]
        elif item.loop:
            tags, values = item.loop.tags, item.loop.values
        for column, tag in enumerate(tags):
            words = [cif.as_string(value).strip() for value in values[column :: len(tags)]]
            items.setdefault(tag.lower().replace(".", "_"), []).append(["" if w in ("?", ".") else w for w in words])
    return items


def _mended(text: str) -> str:
    """The text in ASCII, with the quotes that CIF asks for and without what surrounds it. Lines keep their numbers."""
    opening = re.search(OPENING, text)
    assert opening is not None
    text = "\n" * text.count("\n", 0, opening.start()) + _without_trailing_noise(text[opening.start() :])
    text = re.sub("(\\d)[\u0304\u0305]", r"-\1", unicodedata.normalize("NFKC", text))
    text = re.sub("[\u2010-\u2013\u2212]", "-", text).encode("ascii", "replace").decode()
    parts = _TEXT_FIELD.split(text)
    parts[::2] = map(_with_quotes, parts[::2])
    return "".join(parts)


def _with_quotes(text: str) -> str:
    def quoted(pair: re.Match[str]) -> str:
        is_one_value = not re.search(r"(?i)\s(_|loop_)", pair[2])
        return f"{pair[1]}'{pair[2].strip()}' " if is_one_value and not re.search(r"'\s", pair[2].strip()) else pair[0]

    text = re.sub(OPENING, lambda m: "data_" + "_".join(m[1].split()), text)
    text = _PROPAGATION_VECTOR.sub(r"\1'\2'", text)
    text = _UNQUOTED_OPERATION.sub(lambda m: m[1] + "".join(m[2].split()), text)
    return _UNQUOTED_WORDS.sub(quoted, text)


def _without_trailing_noise(text: str) -> str:
    """The text without any lines of plain words that follow its last row of numbers or its last value."""
    *rows, unfinished = text.split("\n")
    end = len(rows)
    while end and not _is_data(rows[end - 1]):
        end -= 1
    # After a lone tag come its value or a loop's rows, which may be words.
    is_open = end and len(rows[end - 1].split()) == 1 and not rows[end - 1].startswith(";")
    return text if unfinished.strip() or is_open else "\n".join([*rows[:end], ""])


def _is_data(row: str) -> bool:
    """Whether a line has a tag or three numbers, or is what is left of a site's row, such as `S1 S 0.5`."""
    words = [word for word in row.split() if number_in(word) is None]
    is_site = bool(words) and all(_LABEL.fullmatch(word) and possible_elements(word) for word in words)
    return row.lstrip().startswith(("_", ";")) or len(row.split()) - len(words) >= 3 or is_site
