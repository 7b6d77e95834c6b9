"""What a file holds."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import h5py

from aiida_gbse import limits
from aiida_gbse.analysis.fit_facts import fit_figures
from aiida_gbse.bands.mean_field_file import load_mean_field, save_mean_field
from aiida_gbse.errors import FormatError, GbseError
from aiida_gbse.meanfield.crystal_files.edited_output import as_printed
from aiida_gbse.meanfield.crystal_files.gred import is_gred
from aiida_gbse.meanfield.inputs.structure_files import UnknownFormatError, format_of
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.pipeline.inspect_crystal import describe_crystal_text
from aiida_gbse.pipeline.inspect_structure import describe_structure
from aiida_gbse.runtime.hdf5 import Header, read_header, require_intact
from aiida_gbse.text import read_utf8, require_file

_MATRICES = re.compile(rb"MATRIX (- CELL N\.|\(REAL PART\))")
_SETTINGS = re.compile(rb"(?im)^[ \t]*\[[ \t]*mean_field[ \t]*\]")


def describe_file(path: Path) -> dict[str, Any]:
    """The facts of a file, with `usable` and, if it is not, the `problem`.

    A file that cannot be read, and a mean field that cannot be used, are refused as a run would refuse them.
    """
    require_file(path, "file")
    if h5py.is_hdf5(path):
        require_intact(path)
        header = read_header(path)
        if header.kind == "mean_field":
            load_mean_field(path, separate_terms=False)
        return _our_file(header)
    if _is_unformatted(path):
        raise FormatError(
            f"{path} is a binary file of Fortran's, as fort.9 is, and only CRYSTAL can read it. Give a fort.9 as "
            '`wavefunction`, with source = "crystal".'
        )
    data = read_utf8(path, limit=limits.MATRICES_BYTES)
    printed = as_printed(data)
    if is_gred(printed) or _MATRICES.search(printed):
        del data, printed
        with tempfile.TemporaryDirectory() as folder:
            return _our_file(save_mean_field(read_mean_field_file(path), Path(folder, "mean_field.h5")))
    limits.INPUT_BYTES.check(len(data), path)
    text = data.decode()
    if not (form := format_of(text)) and (facts := describe_crystal_text(path, text)):
        return _with_cell(path, facts)
    try:
        return {"kind": "structure", "format": form, **describe_structure(path)}
    except UnknownFormatError:
        raise FormatError(
            f"{path} is no file of ours, no structure in a known format, and none of CRYSTAL's that we know: an "
            "output, GRED.DAT, a deck, a basis or a fort.34. Check the path, and that the file is whole."
        ) from None


def _with_cell(path: Path, facts: dict[str, Any]) -> dict[str, Any]:
    """The facts of one of CRYSTAL's files, and those of its cell as it stands, if it has one that could be run."""
    if facts.get("atoms"):
        with suppress(GbseError):
            return facts | {
                name: x for name, x in describe_structure(path, keep_cell=True).items() if name not in facts
            }
    return facts


def file_role(path: Path) -> Literal["settings", "mean field", "structure"]:
    """Which input of a run a file is meant as. Whether it can be used is seen when it is read."""
    if path.suffix.lower() == ".toml":
        return "settings"
    require_file(path, "file")
    if h5py.is_hdf5(path):
        return "mean field"
    printed = as_printed(read_utf8(path, limit=limits.MATRICES_BYTES))
    if is_gred(printed) or _MATRICES.search(printed):
        return "mean field"
    return "settings" if _SETTINGS.search(printed) else "structure"


def _our_file(header: Header) -> dict[str, Any]:
    return {
        "kind": header.kind,
        **header.summary,
        **fit_figures(header.summary),
        "identity": header.identity,
        "parents": header.parents,
        "settings": header.settings,
        "warnings": header.warnings,
        "usable": True,
        "problem": None,
    }


def _is_unformatted(path: Path) -> bool:
    """Whether the first record has its length before and after it."""
    with path.open("rb") as file:
        length = file.read(4)
        file.seek(4 + int.from_bytes(length, "little"))
        return any(length) and b"\0" in length and file.read(4) == length
