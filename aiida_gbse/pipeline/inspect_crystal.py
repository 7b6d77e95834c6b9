"""What a text file of CRYSTAL's holds: an output, a deck, a basis or a fort.34."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_gbse.errors import BasisError, GbseError
from aiida_gbse.meanfield.crystal_files.basis_format import ElementBasis, parse_basis, shells_by_symbol
from aiida_gbse.meanfield.crystal_files.deck import is_deck, read_deck
from aiida_gbse.meanfield.crystal_files.fort34 import is_fort34, read_fort34
from aiida_gbse.meanfield.crystal_files.keywords import refuse_spin
from aiida_gbse.meanfield.crystal_files.scf_output import UNLISTED, is_crystal_output, parse_scf_output
from aiida_gbse.meanfield.crystal_files.sites import refuse_ghosts, refuse_molecule
from aiida_gbse.meanfield.from_crystal.scf_inputs import require_supported
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.text import read_text

_PROPERTIES_DECK = re.compile(r"\s*(NEWK|BASISSET|CRYAPI_OUT|BAND|DOSS|ECHG|PPAN)\b", re.IGNORECASE)
_KRED = re.compile(r"( +\d+){4} *\n(( *-?\d\.\d{13}E[-+]\d\d){3} *\n){3}")
_SHELL = re.compile(r"(?m)^[ \t]*[0-2][ \t]+[0-5][ \t]+\d+[ \t]+[\d.]+[ \t]+[\d.]+")
# Where the reason for a stop often is.
_BESIDE_OUTPUT = ("fort.87", "_scheduler-stderr.txt")


def describe_crystal_text(path: Path, text: str) -> dict[str, Any] | None:
    """The facts of the file, with `usable` and its `problem`. None if it is none of CRYSTAL's."""
    if is_crystal_output(text):
        return _output(path, text)
    if is_fort34(text):
        return _geometry(path)
    if is_deck(text):
        return _deck(path)
    if _PROPERTIES_DECK.match(text):
        return {"kind": "properties_deck", **_verdict("A run writes the deck of `properties` itself. Give the d12.")}
    if _KRED.match(text):
        return {"kind": "kred", **_verdict("KRED.DAT has no matrices. Give the GRED.DAT that was written with it.")}
    if _SHELL.search(text):
        return _basis(path, text)
    return None


def _output(path: Path, text: str) -> dict[str, Any]:
    beside = (path.with_name(name) for name in _BESIDE_OUTPUT)
    # In a folder of many runs those files may be another's, so they only explain a stop that has no other reason.
    output = parse_scf_output(text)
    if output.reason in ("cut_off", "other"):
        output = parse_scf_output(text, "\n".join(read_text(file) for file in beside if file.is_file()))
    is_properties = "CRYSTAL - PROPERTIES" in text.upper() and "== SCF ENDED" not in text.upper()
    problem = output.message if output.reason else None
    try:
        if problem is None:
            refuse_spin(path, output.restricted_open_shell, output.two_component)
            refuse_molecule(path, output.dimension)
            refuse_ghosts(path, output.ghosts)
        if problem is None and is_properties:
            read_mean_field_file(path)
    except GbseError as error:
        problem = str(error)
    facts = {name: value for name, value in vars(output).items() if name not in UNLISTED}
    kind = "properties_output" if is_properties else "scf_output"
    return {"kind": kind, **facts, **_atoms(output.atoms), **_verdict(problem)}


def _geometry(path: Path) -> dict[str, Any]:
    geometry, problem = read_fort34(path), None
    try:
        refuse_molecule(path, geometry.sites.dimension)
        refuse_ghosts(path, geometry.sites.ghosts)
    except GbseError as error:
        problem = str(error)
    sites = geometry.sites
    facts = {"ghosts": sites.ghosts, "dimension": sites.dimension, "operations": len(geometry.rotation_gxx)}
    return {"kind": "geometry", **_atoms(geometry.atoms), **facts, **_verdict(problem)}


def _deck(path: Path) -> dict[str, Any]:
    deck = read_deck(path)
    problem = None if deck.runs_scf else f"{path} stops before the SCF. Remove its TESTGEOM, TESTRUN or STOP."
    try:
        require_supported(deck)
    except GbseError as error:
        problem = str(error)
    shown = ("ghosts", "title", "dimension", "external", "optimises", "functional", "spin_polarised", "two_component")
    facts = {name: getattr(deck, name) for name in (*shown, "kgrid", "tolerances", "basis_name", "why_no_atoms")}
    return {"kind": "deck", **_atoms(deck.atoms), **facts, "basis": _elements(deck.basis), **_verdict(problem)}


def _basis(path: Path, text: str) -> dict[str, Any]:
    elements, problem = parse_basis(text, str(path)), None
    try:
        shells_by_symbol(elements, str(path))
    except BasisError as error:
        problem = str(error)
    return {"kind": "basis", "basis": _elements(elements), **_verdict(problem)}


def _elements(elements: Sequence[ElementBasis]) -> dict[str, Any]:
    return {
        element.symbol: {
            "shells": ["".join("spdfghi"[l] for l in shell.momenta) for shell in element.shells],
            "electrons": element.electrons,
            "pseudopotential": next(iter(element.pseudopotential), None),
        }
        for element in elements
    }


def _atoms(atoms: Atoms | None) -> dict[str, Any]:
    return {"formula": atoms.get_chemical_formula("metal") if atoms else None, "atoms": len(atoms) if atoms else None}


def _verdict(problem: str | None) -> dict[str, Any]:
    return {"usable": problem is None, "problem": problem}
