"""Whether the mean field of a WorkChain will have the terms that its spin-orbit coupling needs."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiida import orm

from aiida_gbse.data import MeanFieldData
from aiida_gbse.errors import GbseError, SpinError
from aiida_gbse.pipeline.spin_orbit_sources import (
    refuse_crystal_spin_orbit,
    require_terms_in_file,
    require_terms_in_plan,
)
from aiida_gbse.workflows.jobs.scf_limits import scf_plan


def spin_orbit_problem(inputs: Mapping[str, Any]) -> str | None:
    """Return why a WorkChain with these inputs cannot have the coupling that they ask for, or None."""
    parameters = (inputs.get(name, {}).get("parameters", {}) for name in ("kernel", "band_structure"))
    if all(one.get("spin_orbit") is None for one in parameters):
        return None
    # Any other fault is left to its job, which has the exit code for it.
    with suppress(GbseError):
        try:
            _require_terms(inputs)
        except SpinError as error:
            return str(error)
    return None


def _require_terms(inputs: Mapping[str, Any]) -> None:
    file: MeanFieldData | orm.SinglefileData | None = inputs.get("mean_field", inputs.get("read", {}).get("file"))
    if file is not None:
        with file.base.repository.as_path(file.filename) as path:
            require_terms_in_file(path)
    elif inputs.get("scf"):
        require_terms_in_plan(scf_plan({**inputs["scf"], "structure": inputs["structure"]}))
    else:
        refuse_crystal_spin_orbit()
