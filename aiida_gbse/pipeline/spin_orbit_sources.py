"""What can be seen before an SCF or a stage: that a mean field lacks the terms that `excitons.spin_orbit` needs."""

from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import h5py

from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.bands.spinors import require_spin_orbit
from aiida_gbse.errors import SpinError
from aiida_gbse.runtime.hdf5 import read_header
from aiida_gbse.runtime.parallel import single_threaded
from aiida_gbse.settings import Settings
from aiida_gbse.text import require_file

if TYPE_CHECKING:
    from aiida_gbse.meanfield.scf.plan import ScfPlan

_NEEDS = "excitons.spin_orbit needs the spin-orbit terms of the pseudopotentials"


def refuse_crystal_spin_orbit() -> NoReturn:
    """Raise the SpinError for spin-orbit coupling on any mean field of CRYSTAL's."""
    raise SpinError(
        f"{_NEEDS}, which CRYSTAL's files do not give. Run the built-in SCF from the structure, with "
        'mean_field.source = "pyscf", or remove excitons.spin_orbit.'
    )


def require_terms_in_plan(plan: "ScfPlan") -> None:
    """Raise a SpinError if this SCF would give no spin-orbit terms."""
    if lacking := plan.without_spin_orbit:
        named = ", ".join(f"{plan.species[symbol].pseudo_name} of {symbol}" for symbol in lacking)
        raise SpinError(
            f'{_NEEDS}, and there are none for {named}. Use another mean_field.pseudo, such as "gth-pbe", or remove '
            "excitons.spin_orbit."
        )


def require_terms_in_file(path: Path) -> None:
    """Raise a SpinError if this mean-field file, ours or CRYSTAL's, has no spin-orbit terms."""
    require_file(path, "mean-field file")
    if not h5py.is_hdf5(path):
        refuse_crystal_spin_orbit()
    # An older file may have the terms, and no estimate of their effect.
    if "spin_orbit_estimate_ev" not in read_header(path, "mean_field").summary:
        require_spin_orbit(load_mean_field(path))


def check_spin_orbit(settings: Settings) -> None:
    """Raise a SpinError if the settings ask for spin-orbit coupling, and their mean field would not have the terms."""
    if not settings.excitons.spin_orbit or (source := settings.mean_field) is None:
        return
    if source.source == "crystal":
        refuse_crystal_spin_orbit()
    if source.path is not None:
        require_terms_in_file(Path(source.path))
        return
    from aiida_gbse.meanfield.inputs.structure import read_structure
    from aiida_gbse.meanfield.scf.plan import ScfPlan

    assert source.structure is not None
    with single_threaded():
        require_terms_in_plan(ScfPlan.of(read_structure(source.structure, source.dimension), settings.scf_input()))
