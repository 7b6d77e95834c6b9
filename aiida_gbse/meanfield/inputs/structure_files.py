"""Which format a structure file has, told by its content, and the reader of each."""

import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ase import Atoms

from aiida_gbse import limits
from aiida_gbse.errors import FormatError, GbseError
from aiida_gbse.meanfield.crystal_files.scf_output import is_crystal_output
from aiida_gbse.meanfield.inputs.cif.block import OPENING
from aiida_gbse.meanfield.inputs.cif.read import read_cif
from aiida_gbse.meanfield.inputs.codes import abinit, aims, blocks, cp2k, espresso, json_files, lapw, vasp, xsf, xyz
from aiida_gbse.meanfield.inputs.codes.outputs import take_computed_moments
from aiida_gbse.meanfield.inputs.codes.source import Source
from aiida_gbse.text import read_text


class UnknownFormatError(FormatError):
    """No reader takes the file."""


@dataclass(frozen=True)
class _Format:
    """`signs` are patterns that the text has all of. `reader` is ours, or the name of ASE's."""

    name: str
    signs: tuple[str, ...]
    reader: Callable[[Source], Atoms] | str


def _line(start: str) -> str:
    return rf"(?im)^[ \t]*(?:{start})"


# An output comes before its code's input, which it may echo.
_FORMATS = (
    _Format("JSON", (r'\A\s*(\[\s*)?\{\s*"',), json_files.read_json),
    _Format("Quantum ESPRESSO output", ("Program PWSCF",), "espresso-out"),
    _Format("FHI-aims output", ("Invoking FHI-aims",), "aims-output"),
    _Format("ABINIT output", (r"\.Version \S+ of ABINIT",), "abinit-out"),
    _Format("GPAW output", (r"  ___ ___ ___ _ _ _",), "gpaw-out"),
    _Format("CASTEP output", (r"CCC +AA +SSS +TTTTT +EEEEE +PPPP",), "castep-castep"),
    _Format("VASP OUTCAR", (r"\A\s*vasp\.\d", "POTCAR:"), "vasp-out"),
    _Format("vasprun.xml", ("<modeling>",), "vasp-xml"),
    _Format("VASP XDATCAR", (_line("Direct configuration="),), "vasp-xdatcar"),
    _Format("CIF", (OPENING, _line(r"(loop_\s+)?_(atom_site|cell)[_.]")), read_cif),
    _Format("extended XYZ", (xyz.FRAME,), xyz.read_extxyz),
    _Format("Quantum ESPRESSO input", (_line(r"&system\b"),), espresso.read_espresso),
    _Format("FHI-aims geometry", (_line(r"lattice_vector[ \t]+[-+.\d]"),), aims.read_aims),
    _Format("CASTEP cell", (_line(r"%block[ \t]+positions_?(frac|abs)"),), blocks.read_castep),
    _Format("SIESTA input", (_line(r"%block[ \t]+(chemical.?species|atomic.?coordinates)"),), blocks.read_siesta),
    _Format("CP2K input", (_line(r"&cell\b"), _line(r"&(subsys|coord)\b")), cp2k.read_cp2k),
    _Format("ABINIT input", (r"(?i)(?<!\S)znucl[\s=]",), abinit.read_abinit),
    _Format("XSF", (_line(r"primvec\b"),), xsf.read_xsf),
    _Format("exciting input", (r"<basevect\b",), lapw.read_exciting),
    _Format("Elk input", (_line(r"avec\s"), _line(r"atoms\s")), lapw.read_elk),
    _Format("WIEN2k struct", (r"(?i)LATTICE,\s*NONEQUIV",), lapw.read_wien2k),
    _Format("POSCAR", (vasp.COUNTS_AND_MODE,), vasp.read_poscar),
)


def format_of(text: str) -> str | None:
    """The name of the format that this text plainly has. None for CRYSTAL's files, and those that only ASE knows."""
    return found.name if not is_crystal_output(text) and (found := _format(text)) else None


def read_atoms(path: Path) -> tuple[Atoms, list[str]]:
    """The last structure in the file, and remarks on what was assumed in reading it."""
    found = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if _is_binary(kind := _ase_format(path)):
                return (atoms := _with_ase(path.absolute())), take_computed_moments(atoms, path.name)
            source = Source(path, read_text(path, "structure file"))
            found = _format(source.text) or _by_name(kind, source.text)
            atoms = _read(source, found.reader if found else kind)
            return atoms, source.remarks + take_computed_moments(atoms, path.name, source.text)
    except (GbseError, MemoryError):
        raise
    except Exception:  # ASE's readers raise every kind of exception.
        if found:
            raise FormatError(
                f"The structure file {path} cannot be read: it looks like {found.name}, but has no whole geometry. "
                "Check that it is not cut off, or give the structure as a CIF or a POSCAR."
            ) from None
        raise UnknownFormatError(
            f"The structure file {path} cannot be read: it is damaged, or in no format that is known here. Give a CIF, "
            "a POSCAR, an extended XYZ file, or the input of a DFT code."
        ) from None


def _format(text: str) -> _Format | None:
    return next((one for one in _FORMATS if all(re.search(sign, text) for sign in one.signs)), None)


def _by_name(kind: str, text: str) -> _Format | None:
    """Our reader for a file whose signs are damaged or abridged. ASE's own would guess its elements or symmetry."""
    name = "CIF" if kind == "cif" else "POSCAR" if kind == "vasp" or (not kind and vasp.is_poscar(text)) else ""
    return next((one for one in _FORMATS if one.name == name), None)


def _ase_format(path: Path) -> str:
    """The format that ASE would take the file for, or ""."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        # ASE takes a relative name that begins with "postgres" or "mysql" for the address of a database.
        kind = filetype(str(path.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        return ""
    return kind if kind in ioformats else ""


def _is_binary(kind: str) -> bool:
    from ase.io.formats import ioformats

    return kind in ("db", "gpw", "abinit-gsr") or (kind not in ("", "cif") and ioformats[kind].isbinary)


def _read(source: Source, reader: Callable[[Source], Atoms] | str) -> Atoms:
    if callable(reader):
        limits.LINES.check(source.text.count("\n"), source.path)
        return reader(source)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, source.path.name.removesuffix(".gz"))
        plain.write_text(source.text, encoding="utf-8")
        return _with_ase(plain, reader or None)


def _with_ase(path: Path, kind: str | None = None) -> Atoms:
    from ase.io import read

    atoms = read(path, index=-1, format=kind, do_not_split_by_at_sign=True, parallel=False)
    assert isinstance(atoms, Atoms)
    return atoms
