"""The geometry in any of CRYSTAL's files that gives it in full."""

import logging
import re
from pathlib import Path

from ase import Atoms

from aiida_gbse.errors import StructureError
from aiida_gbse.meanfield.crystal_files.deck import Deck, is_deck, read_deck
from aiida_gbse.meanfield.crystal_files.fort34 import is_fort34, parse_fort34
from aiida_gbse.meanfield.crystal_files.scf_output import is_crystal_output, parse_scf_output
from aiida_gbse.meanfield.crystal_files.sites import refuse_ghosts
from aiida_gbse.meanfield.inputs.moments import REMARKS_KEY, free_atom_moments, unread_moments
from aiida_gbse.text import read_text

_log = logging.getLogger("aiida_gbse")


def read_crystal_geometry(path: Path) -> Atoms | None:
    """The atoms of a fort.34, a deck or an SCF output, told apart by content. None for any other file.

    An output gives its last geometry, with a warning in `info` if that is not the end of its optimisation. The
    initial magnetic moments are an output's last ones, or those of a deck's ATOMSPIN.
    """
    text = read_text(path, "structure file")
    if is_fort34(text):
        sites = parse_fort34(text, str(path)).sites
        refuse_ghosts(path, sites.ghosts)
        return sites.atoms
    if is_deck(text):
        deck = read_deck(path)
        if deck.optimises:
            _log.warning("%s starts an optimisation. For the optimised geometry, give that run's output.", path.name)
        return with_spins(deck)
    if not is_crystal_output(text):
        return None
    output = parse_scf_output(text)
    refuse_ghosts(path, output.ghosts)
    if output.atoms is None:
        raise StructureError(
            f"{path} does not list one periodic geometry in full: it is cut off, of a molecule, or of a series of "
            "strained cells. Give the SCF's deck or fort.34."
        )
    if output.optimisation == "unfinished":
        output.atoms.info[REMARKS_KEY] = [
            "The optimisation in CRYSTAL's output did not finish, and its last geometry was taken. Finish it, and "
            "give that output."
        ]
    if tables := re.findall(r"(?i)TOTAL ATOMIC SPINS *:((?:\s*-?\d+\.\d{7})+)", text):
        moments = [float(x) for x in re.findall(r"-?\d+\.\d{7}", tables[-1])]
        output.atoms.set_initial_magnetic_moments(moments if len(moments) == len(output.atoms) else None)
    return output.atoms


def with_spins(deck: Deck) -> Atoms:
    """Return the deck's atoms, with the free atoms' moments in the directions of its ATOMSPIN."""
    atoms = deck.geometry()
    if deck.spin_signs is None:
        reason = "only CRYSTAL knows which atoms the labels of ATOMSPIN stand for"
        atoms.info[REMARKS_KEY] = [unread_moments(Path(deck.origin).name, reason)]
    elif deck.spin_signs:
        atoms.set_initial_magnetic_moments(free_atom_moments(atoms.numbers) * deck.spin_signs)
    return atoms
