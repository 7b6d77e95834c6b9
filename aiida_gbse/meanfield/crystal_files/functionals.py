"""Functionals by name, and the lines of a deck that select them."""

import difflib

from aiida_gbse.errors import SettingsError
from aiida_gbse.meanfield.crystal_files.records import Line

# Exchange and correlation. "LDA" is Perdew-Zunger, as it is for PySCF here.
_PAIRS = {
    "LDA": ("LDA", "PZ"),
    "SVWN": ("LDA", "VWN"),
    "PBE": ("PBE", "PBE"),
    "PBESOL": ("PBESOL", "PBESOL"),
    "PW91": ("PWGGA", "PWGGA"),
    "BLYP": ("BECKE", "LYP"),
}
_KEYWORDS = (
    *("PBE0", "PBESOL0", "PBE0-13", "B3LYP", "B3PW", "B1WC", "WC1LYP", "B97H", "mPW1PW91", "mPW1K"),
    *("M06L", "M06", "M062X"),
    *("HSE06", "HSESOL", "HISS", "CAM-B3LYP", "LC-wPBE", "LC-wPBEsol", "LC-BLYP", "wB97", "wB97X"),
)
_ALIASES = {
    **{"PBEXC": "PBE", "PBESOLXC": "PBESOL", "HSE": "HSE06", "B3PW91": "B3PW", "HARTREE-FOCK": "HF"},
    **{"B3LYP5": "B3LYP", "SVWN5": "SVWN", "PBE0-1/3": "PBE0-13"},
}
_GRID_OPTIONS = (
    "ANGULAR",
    "RADIAL",
    "BECKE",
    "SAVIN",
    "RADSAFE",
    "TOLLDENS",
    "TOLLGRID",
    "BATCHPNT",
    "CHUNKS",
    "LIMBEK",
)


def functional_lines(name: str, grid: str, spin_polarised: bool = False) -> list[str]:
    """The DFT block of a deck. Hartree-Fock has none, but UHF if it has spin."""
    wanted = _canonical(name)
    keywords = {keyword.upper(): [keyword] for keyword in _KEYWORDS}
    keywords |= {known: ["EXCHANGE", pair[0], "CORRELAT", pair[1]] for known, pair in _PAIRS.items()}
    if wanted == "HF":
        return ["UHF"] * spin_polarised
    if wanted not in keywords:
        close = difflib.get_close_matches(wanted, keywords, n=1)
        raise SettingsError(
            f"The functional `{name}` is not one that we write for CRYSTAL"
            + "".join(f" (did you mean {guess}?)" for guess in close)
            + f". Use one of HF, {', '.join(sorted(keywords))}, or give your own deck."
        )
    return ["DFT", *["SPIN"] * spin_polarised, *keywords[wanted], grid, "END"]


def functional_name(block: list[Line]) -> str:
    """The name, in capitals, of what the lines between DFT and its END select."""
    values: dict[str, str] = {}
    words = iter(line.word for line in block)
    names = []
    for word in words:
        if word in ("EXCHANGE", "CORRELAT", "HYBRID"):
            values[word] = next(words, "")
        elif word[:1].isalpha() and word not in ("SPIN", *_GRID_OPTIONS) and not word.endswith("GRID"):
            names.append(_canonical(word))
    pair = (values.get("EXCHANGE", "HF"), values.get("CORRELAT", "no correlation"))
    name = next((known for known in _PAIRS if _PAIRS[known] == pair), " + ".join(pair))
    if names and not values.keys() & {"EXCHANGE", "CORRELAT"}:
        name = names[0]
    share = Line.of(0, values.get("HYBRID", "")).numbers
    return f"{name}, {share[0]:g}% Fock exchange" if any(share) else name


def _canonical(name: str) -> str:
    name = name.strip().upper()
    return _ALIASES.get(name, name)
