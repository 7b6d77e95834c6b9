"""Keywords and phrases that are looked for in more than one of CRYSTAL's files: spin, ghosts, cells, LDREMO."""

import re

from aiida_gbse.errors import SpinError

REAL = r"-?\d*\.\d+E[-+]\d+"
ATOM_LABEL = r"[A-Z][A-Z\d]*+"
"""An element's symbol, with a digit where the element has several bases, as in NI1. A ghost's is XX."""
SPINOR_MATRIX_MARKS = ("ALPHA_ALPHA ELECTRONS", "MATRIX (REAL PART)")
_TWO_COMPONENT = re.compile(
    r"(?m)^ *(TOTAL [XY]-COMP MAGNETIZATION|- NUMBER OF FULLY OCCUPIED/TOTAL SPINORS|TWOCOMPON *$)|"
    + "|".join(map(re.escape, SPINOR_MATRIX_MARKS))
)


def last_match(pattern: str, text: str) -> re.Match[str] | None:
    return next(reversed(list(re.finditer(pattern, text))), None)


def ghost_labels(output: str) -> list[int]:
    """The atoms, counted from 1, that GHOSTS made ghosts. The tables printed before that still name their elements."""
    listed = re.findall(r"TRANSFORMED INTO GHOSTS *: *\d+((?:\s*\d+\( *\d+\))+)", output)
    return sorted({int(label) for label in re.findall(r"(\d+)\(", " ".join(listed))})


def is_open_shell(output: str) -> bool:
    return bool(re.search(r"TYPE OF CALCULATION : +\w+ OPEN SHELL", output))


def is_two_component(output: str) -> bool:
    """Whether the run has spinors. Such a run calls itself open-shell, and only some outputs say more."""
    return bool(_TWO_COMPONENT.search(output))


def is_restricted_open_shell(output: str) -> bool:
    return bool(re.search(r"TYPE OF CALCULATION : +RESTRICTED OPEN SHELL", output))


def refuse_spin(origin: object, restricted_open_shell: bool, two_component: bool = False) -> None:
    """Raise a SpinError for the treatments of spin that give no Fock matrix for each spin."""
    if two_component:
        raise SpinError(
            f"{origin} is of a two-component (spin-orbit) mean field. Only closed shells and collinear magnets are "
            "read: run the SCF without TWOCOMPON."
        )
    if restricted_open_shell:
        raise SpinError(
            f"{origin} is of a restricted open shell (ROHF), whose eigenvalues are not the bands of either spin. Run "
            "the SCF with UHF, or with SPIN in its DFT block."
        )


def cells_needed(output: str) -> int | None:
    """How many cells hold all of S(R) and F(R). The number can touch its label."""
    found = re.findall(r"MAX G-VECTOR INDEX FOR 1- AND 2-ELECTRON INTEGRALS *(\d+)", output)
    return int(found[-1]) if found else None


def release(output: str) -> str | None:
    """The release that wrote the output, such as "CRYSTAL17 1.0.2", or None."""
    found = re.search(r"\* +(CRYSTAL\d\d) +\*(?:\s+\* +\w+ *: *(\d[\d.]*))?", output)
    return " ".join(filter(None, found.groups())) if found else None


def ldremo_cutoff(text: str) -> float:
    """The eigenvalue of S(k) below which a deck, or a script's echo of one, drops directions; zero if it drops none."""
    found = re.findall(r"(?im)^ *LDREMO[ \t]*\n\s*(\d+)", text)
    return 1e-5 * int(found[-1]) if found else 0.0
