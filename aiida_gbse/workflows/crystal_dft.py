"""The optional link to aiida-crystal-dft: its SCF jobs, their results and its basis families."""

import io
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import CalcJob, ExitCode, calcfunction
from aiida.plugins import CalculationFactory, DataFactory
from ase import Atoms

from aiida_gbse.calculations.crystal import STOP_FILE, WAVEFUNCTION_FILE, is_parallel
from aiida_gbse.calculations.exit_codes import exit_code
from aiida_gbse.data import BasisSetData
from aiida_gbse.errors import BasisError, GbseError, SettingsError, StructureError
from aiida_gbse.meanfield.crystal_files.basis_format import ElementBasis, ListedShell, format_elements
from aiida_gbse.meanfield.crystal_files.deck import parse_deck
from aiida_gbse.meanfield.crystal_files.scf_output import parse_scf_output
from aiida_gbse.meanfield.from_crystal.scf_inputs import scf_files
from aiida_gbse.parsers.crystal_run import scf_nodes
from aiida_gbse.parsers.stored_files import read_stored, read_stored_text
from aiida_gbse.settings import CrystalInput

SCF_JOBS = ("aiida.calculations:crystal_dft.serial", "aiida.calculations:crystal_dft.parallel")
# That plugin swaps the two halves of a pair, so a functional whose halves differ must go by one keyword.
_KEYWORD_OF_PAIR = {("LDA", "VWN"): "SVWN", ("BECKE", "LYP"): "BLYP"}
_STANDARDISED = (
    "aiida-crystal-dft ran the standard primitive cell, which is not the cell given. The k grids, the counts of bands "
    "and the axes x, y and z refer to that cell."
)


def scf_job(code: orm.AbstractCode) -> type[CalcJob]:
    _require_installed()
    return CalculationFactory("crystal_dft.parallel" if is_parallel(code) else "crystal_dft.serial")  # type: ignore[return-value]


def load_family(name: str, symbols: Iterable[str]) -> Any:
    """The family of this name, which must have these elements."""
    _require_installed()
    from aiida_crystal_dft.data.basis_family import BASIS_FAMILY_KWDS

    family_class: Any = DataFactory("crystal_dft.basis_family")
    families = {family.name: family for family in orm.QueryBuilder().append(family_class).all(flat=True)}
    if name not in families and name not in BASIS_FAMILY_KWDS:
        raise BasisError(
            f"There is no basis family `{name}`. Use one of {', '.join(sorted({*families, *BASIS_FAMILY_KWDS}))}, or "
            "upload it with `verdi data crystal_dft uploadfamily`."
        )
    family = families[name] if name in families else family_class.get_or_create(name)[0]
    held = Atoms(BASIS_FAMILY_KWDS[name]).symbols if family.predefined else [one.element for one in family.group.nodes]
    if missing := sorted(set(symbols) - set(held)):
        raise BasisError(f"The basis family `{name}` has no functions for {', '.join(missing)}. Choose another.")
    return family


def family_basis(family: Any, symbols: Iterable[str]) -> BasisSetData:
    """A family's shells for our own job, with every digit: the family's own text has six decimals."""
    if family.predefined:
        raise BasisError(
            f'The family `{family.name}` only names one of CRYSTAL\'s own bases. Set plugin = "aiida-crystal-dft", or '
            "give a Basis Set Exchange name as `basis`."
        )
    rows = []
    for listed in (family.get_basis(symbol).get_dict() for symbol in sorted(set(symbols))):
        rows.append(listed["header"])
        if ecp := listed.get("ecp"):
            rows += [ecp[:1], *ecp[1:2], *(term for terms in ecp[2:] for term in terms)]
        rows += [row for shell in listed["bs"] for row in shell]
    node = BasisSetData.from_text("\n".join(" ".join(map(str, row)) for row in rows), f"the family `{family.name}`")
    node.label = family.name
    return node


def scf_parameters(atoms: Atoms, settings: CrystalInput) -> orm.Dict:
    """The SCF block of the deck that we would write, in that plugin's terms."""
    _require_installed()
    import jsonschema
    from aiida_crystal_dft.schemas import validate_with_json

    written = _deck_for(atoms, settings)[1]
    if not written.pbc.all():
        raise StructureError("aiida-crystal-dft runs only bulk crystals, and this is not one. Remove `plugin`.")
    if written.get_initial_magnetic_moments().any():
        raise SettingsError(
            "aiida-crystal-dft chooses its own cell and order of atoms, so it cannot be given magnetic moments. Remove "
            "`plugin`, or set mean_field.magnetic_moments to zeros for a closed shell."
        )
    if len(set(settings.kgrid or ())) > 1:
        raise SettingsError(
            "aiida-crystal-dft takes only a k grid of three equal numbers. Change it, or remove `plugin`."
        )
    text, _ = _deck_for(_standard_cell(atoms), settings.model_copy(update={"dimension": 3}))
    deck, lines = parse_deck(text), text.splitlines()[1:]
    assert deck.kgrid is not None and deck.tolerances is not None
    numerical = {word: int(lines[lines.index(word) + 1]) for word in ("TOLDEE", "MAXCYCLE", "FMIXING")}
    scf = {"k_points": [max(deck.kgrid)] * 2, "numerical": {"TOLINTEG": list(deck.tolerances), **numerical}}
    if "DFT" in lines:
        start = lines.index("DFT") + 1
        *functional, grid = lines[start : lines.index("END", start)]
        scf["dft"] = {"xc": _exchange_correlation(functional), "grid": grid}
    try:
        validate_with_json({"scf": scf})
    except jsonschema.ValidationError:
        raise SettingsError(
            f"aiida-crystal-dft cannot write the functional `{settings.functional}`. Change it, or remove `plugin`."
        ) from None
    return orm.Dict({"scf": scf})


@calcfunction
def read_crystal_dft(retrieved: orm.FolderData) -> dict[str, orm.Data] | ExitCode:
    """What our own SCF job would have given, from the files of one of aiida-crystal-dft's."""
    job = retrieved.creator
    assert isinstance(job, orm.CalcJobNode)
    # Its parallel job keeps the output in the file of the scheduler's standard error.
    text, complaints = (read_stored_text(retrieved, job.get_option(n)) for n in ("output_filename", "scheduler_stderr"))
    output = parse_scf_output(text or complaints, f"{read_stored_text(retrieved, STOP_FILE)}\n{complaints}")
    content = read_stored(retrieved, WAVEFUNCTION_FILE)
    wavefunction = orm.SinglefileData(io.BytesIO(content), WAVEFUNCTION_FILE) if content else None
    is_same_cell = output.atoms is not None and np.allclose(output.atoms.cell, job.inputs.structure.cell, atol=1e-4)
    try:
        nodes, problem = scf_nodes(job, output, wavefunction, [] if is_same_cell else [_STANDARDISED])
    except GbseError as error:
        return exit_code("bad_input", str(error))
    return problem or nodes


def _require_installed() -> None:
    if find_spec("aiida_crystal_dft") is None:
        raise SettingsError("aiida-crystal-dft is not installed. Add it with: pip install 'aiida-gbse[crystal-dft]'")


def _deck_for(atoms: Atoms, settings: CrystalInput) -> tuple[str, Atoms]:
    """Our deck and its atoms. Its SCF block does not depend on the basis, so any neutral one will do."""
    any_basis = (ElementBasis(int(z), (ListedShell((0,), ((1.0, 1.0),), float(z)),)) for z in set(atoms.numbers))
    written = scf_files(atoms, settings, format_elements(any_basis))
    return written.files["INPUT"], written.atoms


def _standard_cell(atoms: Atoms) -> Atoms:
    """The cell that the plugin will run, and to which the k grid therefore refers."""
    import spglib

    given: Any = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    found = spglib.standardize_cell(given, to_primitive=True)
    return atoms if found is None else Atoms(found[2], scaled_positions=found[1], cell=found[0], pbc=True)


def _exchange_correlation(lines: list[str]) -> str | list[str] | None:
    if len(lines) == 1:
        return lines[0]
    exchange, correlation = lines[1::2]
    return [exchange, correlation] if exchange == correlation else _KEYWORD_OF_PAIR.get((exchange, correlation))
