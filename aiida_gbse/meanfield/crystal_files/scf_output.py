"""How a run of `crystal` or `properties` ended. Its exit status does not say: it can be zero after an error."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ase import Atoms

from aiida_gbse.meanfield.crystal_files import keywords
from aiida_gbse.meanfield.crystal_files.edited_output import as_printed
from aiida_gbse.meanfield.crystal_files.keywords import REAL, last_match
from aiida_gbse.meanfield.crystal_files.output_geometry import last_geometry
from aiida_gbse.text import read_text
from aiida_gbse.units import HARTREE_EV

Status = Literal["converged", "conducting", "not_converged", "interrupted", "error"]
Reason = Literal[
    "not_converged", "out_of_time", "cut_off", "conducting", "linear_dependence", "bad_input",
    "missing_wavefunction", "other",
]  # fmt: skip

_REMEDIES: dict[Reason, str] = {
    "not_converged": "Allow more cycles, raise FMIXING, or tighten TOLINTEG.",
    "out_of_time": "Ask for more wall time or more processes.",
    "cut_off": "If it is not still running, see the scheduler's messages and the disk quota, and run it again.",
    "conducting": "Only insulators are supported: check the structure, or use a functional that opens a gap.",
    "linear_dependence": "Tighten TOLINTEG, or remove the most diffuse functions from the basis.",
    "bad_input": "Correct the deck.",
    "missing_wavefunction": "Give the fort.9 of a finished SCF, or run the SCF again.",
    "other": "See the end of the output, fort.87 and the scheduler's messages.",
}
# The first that matches CRYSTAL's error line gives the reason.
_ERRORS: dict[Reason, str] = {
    "linear_dependence": r"LINEARLY DEPENDENT|LINEAR DEPENDEN|[CR]HOLSK",
    "missing_wavefunction": r"WAVE ?FUNCTION FILE|FORT\.(9|20)\b",
    "not_converged": r"SCF FAILED|TOO MANY CYCLES",
    "other": r"ALLOCAT|MEMORY|INCREASE|TOO SMALL BUFFER",
    "bad_input": r"\* (INP|READ)|INPUT|KEYWORD|DIRECTIVE|NOT NEUTRAL|END OF DATA",
}
_OUT_OF_TIME = (
    r"(?i)DUE TO TIME LIMIT|wall ?time.*exceeded|TERM_RUNLIMIT|exceeded.*(wall ?clock|h_rt)|time limit exceeded"
)
_CRASH = r"(?im)^.*(MPI_Abort|segmentation fault|SIGSEGV|forrtl: severe|Fortran runtime error|oom.kill|out of memory).*"
_START, _END = "EEEEEEEEEE STARTING", "EEEEEEEEEE TERMINATION"
_POINT = r"OPTIMIZATION - POINT *(\d+)"
# What ELASTCON, EOS and QHA print as they go through their strained cells.
_SERIES = r"STRAIN MATRIX|EQUATION OF STATE|SORTING VOLUMES/ENERGIES|QUASI.HARMONIC"
UNLISTED = ("atoms", "restricted_open_shell")
"""The fields of `ScfOutput` that no summary has. A job's summary is part of the hash of those that follow."""


@dataclass(frozen=True)
class ScfOutput:
    """A `properties` run that ended well counts as converged. What the output does not give is None.

    `cells` is how many hold S(R) and F(R). `gap_ev` is the gap on the SCF's k grid, and `direct_gap_ev` the same
    where it is direct: CRYSTAL does not print the smallest direct gap of an indirect material. `atoms` is the last
    geometry without its `ghosts`, and the energy, the cycles and the gaps are those of that geometry. `optimisation`
    says whether one reached its end. `properties_failure` is about a run of `properties` that follows in the same file.
    """

    status: Status
    reason: Reason | None
    message: str
    spin_polarised: bool
    two_component: bool
    dimension: int | None
    cells: int | None
    direct_gap_ev: float | None
    energy_hartree: float | None
    cycles: int | None
    version: str | None
    gap_ev: float | None = None
    atoms: Atoms | None = None
    ghosts: int = 0
    optimisation: Literal["converged", "unfinished"] | None = None
    properties_failure: str | None = None
    restricted_open_shell: bool = False


def is_crystal_output(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*(EEEEEEEEEE STARTING|ERROR \*\*\*\*|\*[ \t]+CRYSTAL\d\d[ \t]+\*)", text))


def read_scf_output(path: Path, extra: str = "") -> ScfOutput:
    """How the run ended.

    `extra` is the text of fort.87 and of the scheduler's stderr, which often has a stop's cause.
    """
    return parse_scf_output(read_text(Path(path), "CRYSTAL output"), extra)


def parse_scf_output(text: str, extra: str = "") -> ScfOutput:
    """As `read_scf_output`, from the output's text."""
    text = as_printed(text.encode()).decode()
    run, afterwards = _last_scf_run(text)
    stated = last_match(r"DIMENSIONALITY OF THE SYSTEM +(\d)", run)
    dimension = int(stated[1]) if stated else None
    sites, start = last_geometry(run, dimension or 0)
    own_scf = _scf_of_geometry(run, start)
    if re.search(_SERIES, run.partition("\n CYC ")[2]):
        sites, own_scf = None, ""
    last_cycle = _last_state(own_scf)
    status, reason, finding = _verdict(run, extra, last_cycle)
    failure = _properties_failure(afterwards) if status in ("converged", "conducting") else None
    if reason in ("bad_input", "other"):
        # The cause of a stop may stand after CRYSTAL's last line.
        status, reason, finding = _verdict(run, f"{afterwards}\n{extra}", last_cycle)
    progress = last_match(rf"(?m)^ CYC *(\d+) ETOT\(AU\) *({REAL})", own_scf) or last_match(
        rf"TOTAL ENERGY\(\w+\)\(AU\)\( *(\d+)\) *({REAL})", own_scf
    )
    gap, is_direct = _gap(last_cycle, keywords.is_open_shell(run)) if status == "converged" else (None, False)
    return ScfOutput(
        status=status,
        reason=reason,
        message=" ".join(filter(None, (f"{finding}.", reason and _REMEDIES[reason], failure))),
        spin_polarised=keywords.is_open_shell(run + afterwards),
        two_component=keywords.is_two_component(text),
        dimension=dimension,
        cells=keywords.cells_needed(run),
        direct_gap_ev=gap if is_direct else None,
        energy_hartree=float(progress[2]) if progress else None,
        cycles=int(progress[1]) if progress else None,
        version=keywords.release(text),
        gap_ev=gap,
        atoms=sites.atoms if sites else None,
        ghosts=sites.ghosts if sites else len(keywords.ghost_labels(run)),
        optimisation=_optimisation(run),
        properties_failure=failure,
        restricted_open_shell=keywords.is_restricted_open_shell(run + afterwards),
    )


def _last_scf_run(text: str) -> tuple[str, str]:
    """The last run of `crystal` up to its last line, and what follows. A job script may put several runs in one file.

    Text with no such run is returned whole.
    """
    starts = [0, *[found.start() for found in re.finditer(_START, text)][1:]]
    for start, stop in reversed(list(zip(starts, [*starts[1:], len(text)], strict=True))):
        run = text[start:stop]
        if "\n CYC " in run or ("DIMENSIONALITY OF THE SYSTEM" in run and "CRYSTAL - PROPERTIES" not in run):
            ending = last_match(f"{_END}.*", run)
            stop = start + ending.end() if ending else stop
            return text[start:stop], text[stop:]
    return text, ""


def _scf_of_geometry(run: str, start: int) -> str:
    """What the run says of the SCF of the geometry that is listed at `start`.

    An optimisation lists its last point again as the final geometry. FREQCALC goes on to displace the atoms.
    """
    point, final = last_match(_POINT, run[:start]), run.rfind("FINAL OPTIMIZED GEOMETRY", 0, start)
    if point and final > point.start() and "\n CYC " not in run[start:]:
        return run[point.start() : final]
    # A later point may have been announced, or listed only in part.
    own = re.split(r"OPTIMIZATION - POINT *(?!1\b)\d", run[start:])[0]
    return own.partition("== SCF ENDED")[0] if "FORCE CONSTANT MATRIX" in run else own


def _optimisation(run: str) -> Literal["converged", "unfinished"] | None:
    if (point := last_match(_POINT, run)) is None:
        return None
    is_done = "OPT END - CONVERGED" in run[point.end() :] and "FINAL OPTIMIZED GEOMETRY" in run[point.end() :]
    return "converged" if is_done else "unfinished"


def _properties_failure(afterwards: str) -> str | None:
    """What went wrong after the last line of a converged SCF, if anything did."""
    if _START not in afterwards and "ERROR ****" not in afterwards:
        return None
    _, reason, finding = _verdict(afterwards, "", "")
    if reason is None or ("ERROR ****" not in afterwards and afterwards.rfind(_END) > afterwards.rfind(_START)):
        return None
    return f"`properties`, which ran after it, failed: {finding}. Run only `properties` again, on this SCF's fort.9."


def _verdict(text: str, extra: str, last_cycle: str) -> tuple[Status, Reason | None, str]:
    both = f"{text}\n{extra}"
    if error := re.search(r"(?m)^ *ERROR \*\*\*\*.*", both):
        line = " ".join(error[0].split())
        # Before the integrals, all that CRYSTAL has seen is its input.
        unlisted: Reason = "bad_input" if keywords.cells_needed(text) is None and keywords.release(text) else "other"
        reason = next((reason for reason, pattern in _ERRORS.items() if re.search(pattern, line.upper())), unlisted)
        return "error", reason, f"CRYSTAL stopped with `{line}`"
    if text.rfind(_END) <= text.rfind(_START):
        return _unfinished(text, both)
    ending = last_match(r"(?m)^ == SCF ENDED - (.*?) +E\(AU\)", text)
    if ending is None and "OPT END" not in text:
        if "CRYSTAL - PROPERTIES" in text:
            return "converged", None, "`properties` ended normally"
        return "error", "bad_input", "CRYSTAL ended without an SCF, as it does after TESTGEOM or TESTRUN"
    if ending and not ending[1].startswith("CONVERGENCE"):
        return "not_converged", "not_converged", f"The SCF did not converge: CRYSTAL says `{ending[1]}`"
    if "OPT END - FAILED" in text:
        return "not_converged", "not_converged", "The optimisation of the geometry did not converge"
    if "CONDUCTING STATE" in last_cycle:
        return "conducting", "conducting", "The SCF converged to a conducting state"
    return "converged", None, "The SCF converged" + " at the optimised geometry" * ("OPT END" in text)


def _unfinished(text: str, both: str) -> tuple[Status, Reason, str]:
    if re.search(_OUT_OF_TIME, both):
        return "interrupted", "out_of_time", "The scheduler stopped CRYSTAL at its time limit"
    if crash := re.search(_CRASH, both):
        reason: Reason = "missing_wavefunction" if re.search(r"fort\.(9|20)\b", crash[0]) else "other"
        return "error", reason, f"CRYSTAL crashed with `{' '.join(crash[0].split())[:200]}`"
    if both.strip() and not is_crystal_output(text) and "*****" not in text:
        last_line = both.strip().rpartition("\n")[2].strip()[:200]
        return "error", "other", f"CRYSTAL did not start, or this is not its output: it ends with `{last_line}`"
    return "interrupted", "cut_off", "The output stops before CRYSTAL's last line"


def _last_state(text: str) -> str:
    """The last cycle that says whether it is insulating. Early ones often conduct."""
    cycles = reversed(text.split("\n CYC ")[1:])
    return next((cycle for cycle in cycles if re.search("(INSULATING|CONDUCTING) STATE", cycle)), "")


def _gap(cycle: str, is_open_shell: bool) -> tuple[float | None, bool]:
    """The gap in eV, and whether it is direct. A level shifter or a locked spin falsifies the printed edges."""
    tops, bottoms = (
        [(float(energy), k) for k, energy in re.findall(rf"{edge} BANDS.*K *(\d+); EIG *({REAL})", cycle)]
        for edge in ("TOP OF VALENCE", "BOTTOM OF VIRTUAL")
    )
    is_falsified = "LEVEL SHIFTER" in cycle or (is_open_shell and "BAND GAP" not in cycle)
    if is_falsified or not tops or not bottoms:
        return None, False
    (top, top_k), (bottom, bottom_k) = max(tops), min(bottoms)
    return (bottom - top) * HARTREE_EV, top_k == bottom_k
