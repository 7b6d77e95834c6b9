"""Parsing a d12 deck, the input of CRYSTAL's SCF."""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ase import Atoms

from aiida_gbse.errors import BasisError, FormatError, StructureError
from aiida_gbse.gaussians.basis import BasisSet
from aiida_gbse.meanfield.crystal_files.basis_format import ElementBasis, at_element, shells_by_symbol, take_elements
from aiida_gbse.meanfield.crystal_files.deck_geometry import (
    DIMENSIONS,
    STRAIN_SERIES,
    UnbuiltGeometryError,
    final_dimension,
    take_edits,
    take_geometry,
)
from aiida_gbse.meanfield.crystal_files.fort34 import read_fort34
from aiida_gbse.meanfield.crystal_files.functionals import functional_name
from aiida_gbse.meanfield.crystal_files.keywords import ldremo_cutoff
from aiida_gbse.meanfield.crystal_files.records import Line, Records, split_lines
from aiida_gbse.meanfield.crystal_files.scf_output import is_crystal_output
from aiida_gbse.meanfield.crystal_files.sites import Sites, refuse_ghosts
from aiida_gbse.text import read_text

_EXTERNAL = ("EXTERNAL", "DLVINPUT")
_KEYWORDS = "|".join([*DIMENSIONS, *_EXTERNAL])
_OPENING = re.compile(rf".*\n\s*({_KEYWORDS})(?![^\s,])", re.IGNORECASE)
_LONE_KEYWORD = re.compile(rf"(?im)^[ \t]*({_KEYWORDS})[ \t]*$")
_END = re.compile(r"(?im)^[ \t]*END[A-Z]*[ \t]*$")
_PROPERTIES_KEYWORDS = ("NEWK", "BASISSET", "CRYAPI_OUT", "BAND", "DOSS", "ECHG", "ECH3", "PPAN", "POTC", "RDFMWF")
_TRIAL_RUNS = ("TESTGEOM", "TESTRUN", "TEST", "TESTPDIM", "STOP")


@dataclass(frozen=True, eq=False)
class Deck:
    """What the deck says. `geometry()` and `shells()` refuse, with the reason, where it does not hold them.

    `atoms` is the primitive cell before any optimisation and without its `ghosts`, or None with the reason in
    `why_no_atoms`. `dimension` is None only for an EXTERNAL deck without its file. `basis` is empty where `basis_name`
    gives one of CRYSTAL's own. `kgrid` is SHRINK, `tolerances` TOLINTEG, and `overlap_cutoff` LDREMO's, or zero.
    `strain_series` is the keyword, such as EOS, that takes the run through several cells. `spin_signs` has
    ATOMSPIN's for each of the `atoms`, and is empty without them, or None if we cannot tell which atom has which.
    """

    origin: str
    title: str
    dimension: int | None
    external: bool
    atoms: Atoms | None
    why_no_atoms: str | None
    optimises: bool
    runs_scf: bool
    basis: tuple[ElementBasis, ...]
    basis_name: str | None
    functional: str
    spin_polarised: bool
    restricted_open_shell: bool
    two_component: bool
    kgrid: tuple[int, ...] | None
    tolerances: tuple[int, ...] | None
    max_cycles: int | None
    overlap_cutoff: float
    ghosts: int
    strain_series: str | None
    spin_signs: tuple[float, ...] | None = ()

    def geometry(self) -> Atoms:
        refuse_ghosts(self.origin, self.ghosts)
        if self.atoms is None:
            raise StructureError(
                f"The atoms of {self.origin} cannot be built: {self.why_no_atoms}. Give the fort.34 or the SCF output "
                "of its run as the structure."
            )
        return self.atoms.copy()

    def shells(self) -> BasisSet:
        if not self.basis:
            held = f"names CRYSTAL's own basis {self.basis_name}" if self.basis_name else "ends after the geometry"
            raise BasisError(f"{self.origin} {held} and lists no shells. Give the shells, or a name.")
        return shells_by_symbol(self.basis, self.origin)


def is_deck(text: str) -> bool:
    """Whether the text is a deck. An output is none, even where a script has echoed the deck at its top."""
    is_opened = _OPENING.match(deck_within(text)[0])
    return bool(is_opened and re.search(r"(?im)^[ \t]*END", text)) and not is_crystal_output(text)


def deck_within(text: str) -> tuple[str, int]:
    """The deck alone, where a job script or blank lines stand around it, and how many lines came before it."""
    if _OPENING.match(text) or is_crystal_output(text) or not (keyword := _LONE_KEYWORD.search(text)):
        return text, 0
    start = text.rfind("\n", 0, len(text[: keyword.start()].rstrip())) + 1
    ends = [end.end() + 1 for end in _END.finditer(text, start)]
    return text[start : max(ends, default=None)], text.count("\n", 0, start)


def read_deck(path: Path, fort34: Path | None = None) -> Deck:
    """An EXTERNAL deck's geometry is `fort34`, or else a .gui or .f34 of the deck's name, or a fort.34, beside it."""
    path = Path(path)
    beside = (path.parent / name for name in (f"{path.stem}.gui", f"{path.stem}.f34", "fort.34"))
    return parse_deck(read_text(path, "deck"), str(path), fort34 or next(filter(Path.is_file, beside), None))


def parse_deck(text: str, origin: str = "the deck", fort34: Path | None = None) -> Deck:
    """What the text of a deck says. `origin` names it in errors, and `fort34` is an EXTERNAL deck's geometry file."""
    text, lines_before = deck_within(text)
    title, _, body = text.partition("\n")
    if not _OPENING.match(text):
        raise _not_a_deck(text, origin)
    records = Records(origin, split_lines("\n" * (1 + lines_before) + body), BasisError)
    keyword, geometry = records.take().word, []
    while records and records.ahead().word != "BASISSET" and not at_element(records):
        geometry.append(records.take())
    basis_name, basis = None, []
    if records.ahead().word == "BASISSET":
        records.take()
        basis_name = records.take().word
    elif records:
        basis = take_elements(records)
    options = []
    while records:
        options.append(records.take())
    words = {line.word for line in geometry + options}
    runs_scf = not words.intersection(_TRIAL_RUNS)
    # A listed basis has an END of its own.
    if runs_scf and sum(line.word.startswith("END") for line in options) <= bool(basis):
        raise FormatError(f"{origin} is cut off: a deck needs a geometry, a basis and an SCF block with its END.")

    sites, why_no_atoms, dimension = _geometry(keyword, Records(origin, geometry), fort34)
    labels = _ghost_labels(origin, options)
    ghosts = len(labels) + (sites.ghosts if sites else 0)
    if sites and labels:
        # With KEEPSYMM, the images of those atoms become ghosts too.
        sites = None if any(line.word == "KEEPSYMM" for line in options) else sites.with_ghosts(labels)
        why_no_atoms = None if sites else "only CRYSTAL knows which atoms the labels under GHOSTS stand for"
    if "FIXINDEX" in words and words & {"GEOM", "GEBA"}:
        sites, why_no_atoms = None, "FIXINDEX gives it a second geometry"
    dimension = final_dimension(dimension, geometry)
    dft = list(takewhile(lambda line: not line.word.startswith("END"), _after("DFT", options)))
    is_polarised = bool(words & {"SPIN", "UHF", "ROHF"})
    return Deck(
        origin=origin,
        title=title.strip(),
        dimension=dimension,
        external=keyword in _EXTERNAL,
        atoms=sites.atoms if sites else None,
        why_no_atoms=why_no_atoms,
        optimises=bool(words & {"OPTGEOM", "PREOPTGEOM"}),
        runs_scf=runs_scf,
        basis=tuple(basis),
        basis_name=basis_name,
        functional=functional_name(dft) if "DFT" in words else "HF",
        spin_polarised=is_polarised,
        restricted_open_shell="ROHF" in words,
        two_component="TWOCOMPON" in words,
        kgrid=_kgrid(Records(origin, _after("SHRINK", options)), dimension),
        tolerances=_integers(origin, "TOLINTEG", options, 5),
        max_cycles=(_integers(origin, "MAXCYCLE", options, 1) or (None,))[0],
        overlap_cutoff=ldremo_cutoff(body),
        ghosts=ghosts,
        strain_series=next((line.word for line in geometry if line.word in STRAIN_SERIES), None),
        spin_signs=_spin_signs(origin, options, None if ghosts else sites) if is_polarised else (),
    )


def _not_a_deck(text: str, origin: str) -> FormatError:
    if any(line.word in _PROPERTIES_KEYWORDS for line in split_lines(text[:200])[:1]):
        return FormatError(f"{origin} is a deck for `properties` (a d3), not for the SCF. Give the d12.")
    return FormatError(
        f"{origin} is not an SCF deck: the line after its title should be one of "
        f"{', '.join([*DIMENSIONS, _EXTERNAL[0]])}. Give the d12."
    )


def _geometry(keyword: str, records: Records, fort34: Path | None) -> tuple[Sites | None, str | None, int | None]:
    """The sites or why there are none, and the dimension before any cut."""
    dimension = DIMENSIONS.get(keyword)
    try:
        if keyword not in _EXTERNAL:
            sites = take_geometry(keyword, records)
        elif fort34 is None:
            raise UnbuiltGeometryError("its geometry is EXTERNAL, and there is no fort.34 beside it")
        else:
            sites = read_fort34(fort34).sites
            dimension = sites.dimension
            sites = take_edits(sites, records)
        return sites, None, dimension
    except UnbuiltGeometryError as reason:
        return None, str(reason), dimension
    except StructureError:
        return None, "it has too many atoms", dimension


def _ghost_labels(origin: str, options: list[Line]) -> list[int]:
    """The atoms, counted from 1, that GHOSTS turns into ghosts."""
    labels = []
    for place in (place for place, line in enumerate(options) if line.word == "GHOSTS"):
        records = Records(origin, options[place + 1 :])
        labels += records.integers(records.integers(1, "the number of ghosts")[0], "the labels of the ghosts")
    return sorted(set(labels))


def _spin_signs(origin: str, options: list[Line], sites: Sites | None) -> tuple[float, ...] | None:
    if not (records := Records(origin, _after("ATOMSPIN", options))):
        return ()
    pairs = records.integers(2 * records.integers(1, "the number of atoms of ATOMSPIN")[0], "their labels and spins")
    if not any(pairs[1::2]):
        return ()
    sign_a = sites.signs_of(dict(zip(pairs[::2], pairs[1::2], strict=True))) if sites else None
    return None if sign_a is None else tuple(sign_a.tolist())


def _after(keyword: str, lines: list[Line]) -> list[Line]:
    """The lines that follow the last `keyword`, which is the one that counts."""
    return next((lines[i + 1 :] for i in reversed(range(len(lines))) if lines[i].word == keyword), [])


def _integers(origin: str, keyword: str, lines: list[Line], count: int) -> tuple[int, ...] | None:
    following = _after(keyword, lines)
    return tuple(Records(origin, following).integers(count, f"the values of {keyword}")) if following else None


def _kgrid(records: Records, dimension: int | None) -> tuple[int, ...] | None:
    if not records or dimension == 0:
        return None
    isotropic = records.integers(2, "the values of SHRINK")[0]
    return tuple([isotropic] * (dimension or 3) if isotropic else records.integers(dimension or 3, "the k grid"))
