"""The one writer of CSV. Text stays text when a spreadsheet opens the table, and numbers stay numbers.

Quotes do not protect a cell: Excel runs "=1+1", and makes 7 of "007" and a date of "1-2". Such text gets a leading
apostrophe. So does text that has one already, so that dropping one from any cell gives the text back.
"""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import numpy as np

# Spreadsheets skip blanks before a formula, and East Asian ones take the signs' wide forms too.
_FORMULA = re.compile(r"['\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_CONSTANT = re.compile(r"(?i)\s*(true|false|#[a-z/0]+[!?]?)\s*")
# The letters of an exponent, a time or an English date. Text with a digit and no other letter may be converted.
_LETTERS_OF_NUMBERS = re.compile(
    r"(?i)(?<=[\d.])[et](?=[-+]?\d)|(?<=\d)(\s*[ap]m|\s+[ap])\b|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?"
    r"|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?"
)
# LibreOffice splits at these too, unless they are quoted.
_OTHER_SEPARATORS = re.compile(r"[;\t\r]")


def csv_bytes(headings: Sequence[str], rows: Iterable[Iterable[Any]], *, quote_text: bool = False) -> bytes:
    """Return the table as UTF-8. None is an empty cell, a k grid is `6x6`, and any other list or table is JSON.

    There is no byte-order mark, which programs would take for part of the first heading.
    """
    table = [[_cell(value) for value in row] for row in rows]
    words = "".join(cell for row in table for cell in row if isinstance(cell, str))
    is_quoted = quote_text or _OTHER_SEPARATORS.search(words)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if is_quoted else csv.QUOTE_MINIMAL)
    writer.writerows([headings, *table])
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _would_be_converted(value) else value
    if isinstance(value, bool | np.bool_):
        return json.dumps(bool(value))
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    if isinstance(value, list):
        return "x".join(map(str, value)) if all(isinstance(n, int) for n in value) else json.dumps(value)
    return json.dumps(value) if isinstance(value, dict) else value


def _would_be_converted(text: str) -> bool:
    if _FORMULA.match(text) or _CONSTANT.fullmatch(text):
        return True
    return any(map(str.isdigit, text)) and not any(map(str.isalpha, _LETTERS_OF_NUMBERS.sub("", text)))
