"""Writing the input files of CRYSTAL's programs `crystal` and `properties`."""

import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_gbse.errors import BasisError, SettingsError
from aiida_gbse.meanfield.crystal_files.basis_format import PSEUDOPOTENTIAL_OFFSET, ElementBasis, format_elements
from aiida_gbse.meanfield.crystal_files.fort34 import Fort34, format_fort34, parse_fort34
from aiida_gbse.meanfield.crystal_files.functionals import functional_lines
from aiida_gbse.meanfield.crystal_files.shell_charges import neutral_cell
from aiida_gbse.meanfield.crystal_files.sites import Sites
from aiida_gbse.meanfield.from_crystal.standard_frame import in_standard_frame, usable_operations, with_images_adjacent
from aiida_gbse.meanfield.inputs.basis_sets import basis_label, load_elements
from aiida_gbse.meanfield.inputs.scf_kgrid import scf_kgrid
from aiida_gbse.remarks import note
from aiida_gbse.units import BOHR_ANGSTROM


@dataclass(frozen=True)
class _Precision:
    """The spacing of k in 1/Å, TOLINTEG, TOLDEE and the integration grid."""

    spacing: float
    tolerances: tuple[int, ...]
    energy_digits: int
    grid: str


_PRECISION = {
    "fast": _Precision(0.3, (8, 8, 8, 8, 16), 8, "XLGRID"),
    "balanced": _Precision(0.2, (10, 10, 10, 10, 30), 9, "XLGRID"),
    "stringent": _Precision(0.1, (12, 12, 12, 12, 36), 10, "XXLGRID"),
}
_MAX_CYCLES, _MIXING_PERCENT = 200, 70
_LOCKED_CYCLES = 5
"""Too few to converge in, so that the SCF ends with the moment that it finds."""
_LEAST_SHARE = 0.15
"""Of the largest moment. A ligand's smaller one would make ATOMSPIN polarise that atom fully."""
_TITLE_LENGTH, _HIGHEST_L, _MOST_PRIMITIVES, _DIFFUSE_EXPONENT = 80, 4, 10, 0.06


@dataclass(frozen=True, eq=False)
class ScfFiles:
    """The files by name, and the geometry and basis in them. `warnings` says what was changed or may go wrong."""

    files: dict[str, str]
    atoms: Atoms
    basis_text: str
    warnings: tuple[str, ...] = ()


def write_scf_input(
    atoms: Atoms,
    basis: str | Path,
    functional: str,
    kgrid: tuple[int, ...] | None,
    protocol: str,
    title: str = "",
    tolerances: tuple[int, ...] | None = None,
    max_cycles: int | None = None,
    mixing: float | None = None,
    overlap_cutoff: float | None = None,
    keep_cell: bool | None = None,
) -> ScfFiles:
    """The files of an SCF: the deck as "INPUT", and "fort.34". It has spin if the atoms have initial magnetic moments.

    `basis` is a name, a file or a file's text.
    """
    precision = _precision(protocol, tolerances, max_cycles)
    crystal, operations, warnings = in_standard_frame(atoms, keep_cell)
    kgrid = scf_kgrid(crystal, kgrid, precision.spacing)
    operations = usable_operations(crystal, operations, kgrid)
    if crystal.moments:
        crystal = with_images_adjacent(crystal, operations)
    if sum(crystal.moments) < -0.5:
        crystal = replace(crystal, moments=tuple(-moment for moment in crystal.moments))
        warnings += (note("All magnetic moments were reversed for CRYSTAL, so that spin up is the majority."),)
    elements = neutral_cell(_elements(basis, crystal.symbols), crystal.symbols)
    electrons = sum(element.electrons * crystal.symbols.count(element.symbol) for element in elements)
    numbers = {element.symbol: element.number for element in elements}
    sites = Sites(
        crystal.lattice_dx * BOHR_ANGSTROM,
        np.array([numbers[symbol] for symbol in crystal.symbols]),
        crystal.positions_ax * BOHR_ANGSTROM,
    )
    rotation_gxx = np.array([operation.rotation_xx for operation in operations])
    translation_gx = np.array([operation.translation_x for operation in operations]) * BOHR_ANGSTROM
    fort34, basis_text = format_fort34(Fort34(sites, rotation_gxx, translation_gx)), format_elements(elements)
    deck = _lines(
        *(_title(title) or crystal.formula, "EXTERNAL", "END", basis_text + "END"),
        *functional_lines(functional, precision.grid, bool(crystal.moments)),
        *("TOLINTEG", " ".join(map(str, tolerances or precision.tolerances))),
        *("SHRINK", *_shrink(kgrid)),
        *("TOLDEE", precision.energy_digits, "MAXCYCLE", max_cycles or _MAX_CYCLES),
        # At 100 the Fock matrix would never change, and the first guess would pass for converged.
        *("FMIXING", min(99, round(100 * (1 - mixing))) if mixing else _MIXING_PERCENT),
        *(("LDREMO", int(np.ceil(overlap_cutoff / 1e-5 - 1e-9))) if overlap_cutoff else ()),
        *(_spin_lines(np.array(crystal.moments), round(electrons)) if crystal.moments else ()),
    )
    files, written = {"INPUT": deck, "fort.34": fort34}, parse_fort34(fort34).atoms
    written.set_initial_magnetic_moments(crystal.moments or None)
    return ScfFiles(files, written, basis_text, warnings + _basis_warnings(elements))


def _spin_lines(moment_a: np.ndarray, electrons: int) -> list[object]:
    """Return ATOMSPIN, which takes only signs, and SPINLOCK with the nearest N↑ − N↓ that the electrons allow."""
    atoms = np.flatnonzero(abs(moment_a) >= _LEAST_SHARE * abs(moment_a).max())
    total = min(abs(2 * round((moment_a.sum() - electrons % 2) / 2) + electrons % 2), electrons)
    signs = (f"{a + 1} {int(np.sign(moment_a[a]))}" for a in atoms)
    return ["ATOMSPIN", len(atoms), *signs, "SPINLOCK", f"{total} {_LOCKED_CYCLES}"]


def properties_input(cells: int) -> str:
    """The deck that prints S(R) and F(R) in this many cells: the SCF output's MAX G-VECTOR INDEX."""
    if cells < 1:
        raise SettingsError(f"`properties` cannot print {cells} cells. Give the SCF output's MAX G-VECTOR INDEX.")
    return _lines("BASISSET", 2, f"60 {cells}", f"64 {cells}")


def gred_input() -> str:
    """The deck that writes GRED.DAT. Its k grid is Γ alone, as the eigenvectors in KRED.DAT are not needed."""
    return _lines("NEWK", "1 1", "1 0", "CRYAPI_OUT")


def _lines(*rows: object) -> str:
    return "".join(f"{row}\n" for row in (*rows, "END"))


def _precision(protocol: str, tolerances: tuple[int, ...] | None, max_cycles: int | None) -> _Precision:
    if protocol not in _PRECISION:
        raise SettingsError(f"There is no protocol `{protocol}`. Use one of {', '.join(_PRECISION)}.")
    if tolerances is not None and (len(tolerances) != 5 or not all(n == int(n) > 0 for n in tolerances)):
        raise SettingsError(f"TOLINTEG needs five positive whole numbers, not {list(tolerances)}. Correct them.")
    if max_cycles is not None and max_cycles < 1:
        raise SettingsError(f"max_cycles is {max_cycles}. Allow at least one cycle.")
    return _PRECISION[protocol]


def _title(title: str) -> str:
    """One line of ASCII. CRYSTAL echoes it, so it loses the characters that mark errors and results there."""
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    words = "".join(c if c.isprintable() and c not in "*=" else " " for c in plain).split()
    return " ".join(words)[:_TITLE_LENGTH]


def _shrink(kgrid: tuple[int, ...]) -> list[str]:
    if len(set(kgrid)) == 1:
        return [f"{kgrid[0]} {kgrid[0]}"]
    return [f"0 {max(kgrid)}", " ".join(map(str, (*kgrid, 1)[:3]))]


def _elements(basis: str | Path, symbols: tuple[str, ...]) -> list[ElementBasis]:
    """One basis for each element, numbered so that CRYSTAL knows which have a pseudopotential."""
    elements: dict[str, ElementBasis] = {}
    for found in load_elements(basis, symbols):
        number = found.number % 100 + PSEUDOPOTENTIAL_OFFSET * bool(found.pseudopotential)
        element, problem = ElementBasis(number, found.shells, found.pseudopotential), None
        if elements.setdefault(element.symbol, element) != element:
            problem = "a second, different basis. Keep one for each element"
        elif max(shell.momenta[-1] for shell in element.shells) > _HIGHEST_L:
            problem = "shells beyond g, which CRYSTAL lacks. Use a smaller basis"
        elif PSEUDOPOTENTIAL_OFFSET < found.number < 1000 and not found.pseudopotential:
            problem = f"the number {found.number} but no pseudopotential. Add it"
        if problem:
            raise BasisError(f"In {basis_label(basis)}, {element.symbol} has {problem}.")
    return list(elements.values())


def _basis_warnings(elements: list[ElementBasis]) -> tuple[str, ...]:
    warnings = []
    for element in elements:
        smallest = min((row[0] for shell in element.shells for row in shell.primitives), default=np.inf)
        if smallest < _DIFFUSE_EXPONENT:
            warnings.append(
                f"The basis of {element.symbol} has an exponent of {smallest:.3g}, which in a solid is slow and may be "
                "linearly dependent. Sets made for solids, such as pob-TZVP-rev2, avoid that."
            )
        if max(len(shell.primitives) for shell in element.shells) > _MOST_PRIMITIVES:
            warnings.append(
                f"A shell of {element.symbol} has more than {_MOST_PRIMITIVES} primitives, which CRYSTAL may refuse. "
                "If so, use a segmented basis."
            )
    return tuple(warnings)
