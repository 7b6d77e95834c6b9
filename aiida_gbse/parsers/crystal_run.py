"""From the files that a run of CRYSTAL left to nodes and an exit code, whichever plugin started it."""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import CalcJob, ExitCode

from aiida_gbse.calculations.crystal import DECK_FILE, GEOMETRY_FILE
from aiida_gbse.calculations.exit_codes import exit_code
from aiida_gbse.data import BasisSetData
from aiida_gbse.errors import BasisError, SpinError, StructureError
from aiida_gbse.meanfield.crystal_files.deck import Deck
from aiida_gbse.meanfield.crystal_files.keywords import refuse_spin
from aiida_gbse.meanfield.crystal_files.scf_output import UNLISTED, ScfOutput
from aiida_gbse.meanfield.crystal_files.sites import refuse_ghosts
from aiida_gbse.meanfield.from_crystal.scf_inputs import runnable_deck
from aiida_gbse.parsers.stored_files import read_stored
from aiida_gbse.text import read_text

_KINDS = {"not_converged": "scf_not_converged", "conducting": "metal", "other": "crystal"}


def summary_node(output: ScfOutput, **more: Any) -> orm.Dict:
    return orm.Dict({name: value for name, value in vars(output).items() if name not in UNLISTED} | more)


def failure(output: ScfOutput) -> ExitCode | None:
    """Why no excitons can come of this run, if none can."""
    if output.reason == "out_of_time":
        walltime = CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_WALLTIME
        return ExitCode(walltime.status, output.message, invalidates_cache=True)
    if output.reason is not None:
        return exit_code(_KINDS.get(output.reason, output.reason), output.message)
    try:
        refuse_spin("CRYSTAL's output", output.restricted_open_shell, output.two_component)
        refuse_ghosts("CRYSTAL's output", output.ghosts)
    except (SpinError, StructureError) as error:
        return exit_code(error.kind, str(error))
    return None


def scf_nodes(
    job: orm.CalcJobNode,
    output: ScfOutput,
    wavefunction: orm.SinglefileData | None,
    warnings: Sequence[str],
    trust_deck: bool = False,
) -> tuple[dict[str, orm.Data], ExitCode | None]:
    """The summary; of a converged SCF also the wavefunction, and the geometry and basis where every digit is known.

    With `trust_deck` the geometry is the deck's. Reading the matrices then shows whether CRYSTAL understood it.
    """
    deck, text = _deck_as_run(job)
    summary = summary_node(output, warnings=list(warnings), overlap_cutoff=deck.overlap_cutoff)
    nodes: dict[str, orm.Data] = {"summary": summary}
    if output.status not in ("converged", "conducting"):
        return nodes, failure(output)
    if wavefunction is None:
        lost = "The SCF ended, but left no fort.9. Check the disk quota, and that the code is CRYSTAL's own executable."
        return nodes, failure(output) or exit_code("missing_wavefunction", lost)
    nodes["wavefunction"] = wavefunction
    planned = None if deck.optimises else deck.atoms
    atoms = planned if trust_deck or output.atoms is None else output.atoms
    if atoms is not None and not (deck.ghosts or output.ghosts):
        nodes["structure"] = orm.StructureData(ase=atoms)
    # A deck may name shells that only CRYSTAL's library holds.
    with suppress(BasisError):
        deck.shells()
        nodes["basis"] = BasisSetData.from_text(text)
    return nodes, failure(output)


def _deck_as_run(job: orm.CalcJobNode) -> tuple[Deck, str]:
    with tempfile.TemporaryDirectory() as folder:
        deck, geometry = Path(folder, DECK_FILE), Path(folder, GEOMETRY_FILE)
        deck.write_bytes(read_stored(job, DECK_FILE) or read_stored(job, job.get_option("input_filename")))
        has_geometry = geometry.write_bytes(read_stored(job, GEOMETRY_FILE)) > 0
        return runnable_deck(deck, geometry if has_geometry else None), read_text(deck)
