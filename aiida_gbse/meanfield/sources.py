"""The two ways to a mean field: read a file, or run the built-in SCF. Heavy libraries are imported only when needed."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import h5py

from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.basis_names import without_absent_elements
from aiida_gbse.errors import SettingsError
from aiida_gbse.functional_names import is_of_misread_name
from aiida_gbse.gaussians.basis import BasisSet
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.meanfield.crystal_files.keywords import ldremo_cutoff
from aiida_gbse.meanfield.from_crystal.read import read_crystal_mean_field
from aiida_gbse.meanfield.inputs.basis_sets import basis_text
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import MeanFieldSettings, ScfInput, Settings
from aiida_gbse.text import read_text, require_file

if TYPE_CHECKING:
    from ase import Atoms


def read_mean_field_file(
    path: Path, basis: BasisSet | str | None = None, structure: "Atoms | None" = None, overlap_cutoff: float = 0.0
) -> MeanField:
    """A CRYSTAL `properties` output, a GRED.DAT or our own HDF5, told apart by content.

    CRYSTAL prints few digits: `basis` (shells, a file or a name) and `structure` give the exact ones. Its files do not
    show LDREMO: `overlap_cutoff` gives that, and so does a deck as the `basis`.
    """
    path = Path(path)
    require_file(path, "mean-field file")
    if h5py.is_hdf5(path):
        if basis is not None or structure is not None:
            raise SettingsError(f"{path} already holds its exact basis and geometry. Remove `basis` and `structure`.")
        stored = load_mean_field(path)
        if is_of_misread_name(stored.description):
            name = stored.description["functional"]
            warning = f"Release 0.1.0 misread `{name}`, so this mean field is of another functional. Compute it again."
            return replace(stored, warnings=(*stored.warnings, warning))
        return stored
    crystal = None
    if structure is not None:
        from aiida_gbse.meanfield.inputs.structure import to_crystal

        crystal = to_crystal(structure)
    if isinstance(basis, str):
        overlap_cutoff = max(overlap_cutoff, ldremo_cutoff(basis_text(basis) or ""))
    return read_crystal_mean_field(path, basis, crystal, overlap_cutoff)


def require_matching_pseudo(symbols: Iterable[str], settings: Settings) -> None:
    """Refuse a `pseudo` that the basis was not made for. Release 0.1.0 ran such pairs, whose results may be at hand."""
    if (scf := settings.scf_input()).pseudo:
        from aiida_gbse.meanfield.scf.gth import choose_species

        for symbol in symbols:
            choose_species(symbol, scf.protocol, "", scf.basis_of(symbol), scf.pseudo)


def starting_atoms(source: MeanFieldSettings, atoms: "Atoms") -> "Atoms | None":
    """Return a structure that has moments of its own with those that its SCF starts from, the settings applied.

    It is None if the settings alone tell the moments, or if no SCF is run.
    """
    if source.path or source.wavefunction or not atoms.get_initial_magnetic_moments().any():
        return None
    from aiida_gbse.meanfield.inputs.moments import with_moments

    asked = without_absent_elements(hashed_form(source), atoms.get_chemical_symbols())
    return with_moments(atoms, asked.get("magnetic_moments"))


def build_mean_field(settings: MeanFieldSettings, scf: ScfInput, parallel: ParallelContext | None = None) -> MeanField:
    """The mean field that a settings file asks for."""
    structure = None
    if settings.structure is not None:
        from aiida_gbse.meanfield.inputs.structure import read_structure

        structure = read_structure(settings.structure, settings.dimension)
    if settings.source == "pyscf":
        from aiida_gbse.meanfield.scf.run import run_scf

        assert structure is not None
        # The result is reused without the entries of other elements, so it must not remark on them.
        scf = ScfInput(**without_absent_elements(hashed_form(scf), structure.get_chemical_symbols()))
        return run_scf(structure, scf, parallel=parallel)

    assert settings.path is not None
    cutoff = ldremo_cutoff(read_text(Path(settings.structure))) if settings.structure else 0.0
    mean_field = read_mean_field_file(Path(settings.path), settings.single_basis, structure, cutoff)
    if settings.dimension not in (None, mean_field.crystal.dimension):
        raise SettingsError(
            f"{settings.path} is periodic in {mean_field.crystal.dimension} directions, not {settings.dimension}. "
            "Remove `dimension`."
        )
    return mean_field
