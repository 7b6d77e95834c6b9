"""From settings to the inputs of a BseWorkChain."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms
from pydantic import BaseModel

from aiida_gbse.basis_names import without_absent_elements
from aiida_gbse.calculations.mean_field import PyscfInput, ReadInput
from aiida_gbse.data import BasisSetData, MeanFieldData
from aiida_gbse.engine.registry import STAGES, stage_inputs
from aiida_gbse.errors import SettingsError
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.meanfield.crystal_files.keywords import ldremo_cutoff
from aiida_gbse.meanfield.inputs.structure import assumptions, read_structure
from aiida_gbse.meanfield.sources import require_matching_pseudo, starting_atoms
from aiida_gbse.pipeline.fit_choice import summary_of_file, with_fit_chosen
from aiida_gbse.pipeline.quasiparticle_sources import check_before_scf, refuse_crystal_summary
from aiida_gbse.settings import Settings, validate
from aiida_gbse.text import read_text
from aiida_gbse.workflows.inputs.crystal import crystal_start, programs_needed
from aiida_gbse.workflows.inputs.quasiparticles import check_quasiparticles
from aiida_gbse.workflows.jobs.resources import one_process, with_resources

CodeLike = orm.AbstractCode | str


def protocol_settings(
    protocol: str,
    overrides: Mapping[str, Any],
    structure: orm.StructureData | None,
    mean_field: MeanFieldData | orm.SinglefileData | orm.CalcJobNode | None,
    scf_code: str,
) -> Settings:
    """The settings of a run whose structure or mean field is a node. `scf_code` is the source for a structure."""
    if structure is None and mean_field is None:
        raise SettingsError("Give a `structure` to run the SCF on, or a `mean_field` to start from.")
    data = {**overrides, "protocol": protocol}
    table = overrides.get("mean_field", {})
    unused = [key for key in ("protocol", "convergence") if key in overrides]
    if isinstance(mean_field, MeanFieldData):
        unused += ["mean_field"] if "mean_field" in overrides else []
        asked = overrides.get("quasiparticles")
        if isinstance(asked, Mapping) and asked.get("basis_level") is not None:
            unused.append("quasiparticles.basis_level")
    elif isinstance(table, Mapping):
        starts = ("source", "path", "structure", "deck", "wavefunction", "calculation")
        unused += [f"mean_field.{key}" for key in starts if key in table]
        # The model wants a path where we have a node.
        origin = {} if structure is None else {"structure": "node"}
        if isinstance(mean_field, orm.CalcJobNode):
            origin |= {"source": "crystal", "calculation": mean_field.uuid}
        else:
            origin |= {"source": scf_code} if mean_field is None else {"source": "file", "path": "node"}
        data["mean_field"] = {**table, **origin}
    if unused:
        raise SettingsError(f"In the overrides: `{unused[0]}` has no effect with these arguments. Remove it.")
    return validate(Settings, data, "the overrides")


def bse_inputs(
    code: CodeLike,
    settings: Settings,
    options: Mapping[str, Any],
    crystal_codes: Mapping[str, CodeLike | None],
    structure: orm.StructureData | None = None,
    mean_field: MeanFieldData | orm.SinglefileData | None = None,
) -> dict[str, Any]:
    """The inputs of a BseWorkChain. Where no nodes are given, they are made from the files in `settings`."""
    code, codes = _loaded(code), _needed_codes(settings, crystal_codes)
    stage_options = with_resources(code, options)
    check_before_scf(settings)

    def job(parameters: BaseModel, options: Mapping[str, Any], **nodes: orm.Data) -> dict[str, Any]:
        values = orm.Dict(hashed_form(parameters))
        return {"code": code, "parameters": values, "metadata": {"options": deepcopy(options)}, **nodes}

    assumed: tuple[str, ...] = ()
    if structure is None and mean_field is None:
        atoms, mean_field, settings = _from_files(settings)
        if atoms is not None:
            structure, assumed = orm.StructureData(ase=atoms), assumptions(atoms)
        settings = with_fit_chosen(settings)
    elif mean_field is not None:
        settings = settings.for_mean_field(_summary(mean_field))
    fitting = settings.fitting.basis
    auxiliary = {} if fitting == "auto" else {"auxiliary_basis": _basis_node(fitting) or orm.Str(fitting)}
    inputs: dict[str, Any] = {"metadata": {"label": settings.label}}
    for name, given in stage_inputs(settings).items():
        inputs[name] = job(given, stage_options, **(auxiliary if STAGES[name].takes_auxiliary else {}))
    if (table := settings.quasiparticle_table()) is not None:
        inputs["quasiparticles"]["table"] = orm.SinglefileData(table.resolve())
    elif settings.quasiparticles and mean_field is not None:
        refuse_crystal_summary(_summary(mean_field))
    if structure is not None:
        inputs["structure"] = structure
    if isinstance(mean_field, MeanFieldData):
        return inputs | {"mean_field": mean_field}

    scf, serial = settings.scf_input(), one_process(stage_options)
    basis = _basis_node(scf.basis) if isinstance(scf.basis, str) else None
    nodes: dict[str, orm.Data] = {}
    if basis is not None:
        scf, nodes = scf.model_copy(update={"basis": None}), {"basis": basis}
    single = scf.basis if isinstance(scf.basis, str) else None
    read = ReadInput(basis=single, dimension=scf.dimension, overlap_cutoff=_overlap_cutoff(settings), warnings=assumed)
    if mean_field is not None:
        return inputs | {"read": job(read, serial, file=mean_field, **nodes)}
    if not codes:
        assert structure is not None
        require_matching_pseudo(sorted(structure.get_symbols_set()), settings)
        return inputs | {"scf": job(PyscfInput(**scf.model_dump(), warnings=assumed), serial, **nodes)}
    start = crystal_start(settings, codes, options, structure, basis)
    # An SCF that the WorkChain runs hands on its own basis and geometry.
    reading = job(ReadInput(warnings=assumed), serial) if "crystal" in codes else job(read, serial, **nodes)
    inputs |= start | {"read": reading | start.get("read", {})}
    check_quasiparticles(inputs)
    return inputs


def scf_parameters(given: orm.Dict, structure: orm.StructureData) -> orm.Dict:
    """The parameters of an SCF's job. A table by element keeps only this structure's, so the cache sees no others."""
    own = without_absent_elements(given.get_dict(), structure.get_symbols_set())
    return given if own == given.get_dict() else orm.Dict(own)


def _summary(mean_field: MeanFieldData | orm.SinglefileData) -> Mapping[str, Any]:
    """Return the summary of a mean field of ours, which is empty for a file of another program."""
    if isinstance(mean_field, MeanFieldData):
        return mean_field.base.attributes.all
    with mean_field.base.repository.as_path(mean_field.filename) as path:
        return summary_of_file(path)


def _needed_codes(settings: Settings, given: Mapping[str, CodeLike | None]) -> dict[str, orm.AbstractCode]:
    needed = programs_needed(settings)
    for program, code in given.items():
        if code is None and program in needed:
            raise SettingsError(f"This WorkChain runs CRYSTAL's `{program}`. Give its code as `{program}_code`.")
        if code is not None and program not in needed:
            raise SettingsError(f"This WorkChain does not run CRYSTAL's `{program}`. Leave its code out.")
    return {program: _loaded(code) for program, code in given.items() if code is not None}


def _loaded(code: CodeLike) -> orm.AbstractCode:
    return orm.load_code(code) if isinstance(code, str) else code


def _from_files(settings: Settings) -> tuple[Atoms | None, orm.SinglefileData | None, Settings]:
    """The structure, the mean-field file, and the settings with the structure's moments, as its node holds none."""
    source = settings.mean_field
    if source is None:
        raise SettingsError("The settings have no [mean_field] table. Add it, with a `source`.")
    atoms = read_structure(Path(source.structure), source.dimension) if source.structure else None
    if atoms is not None and (started := starting_atoms(source, atoms)) is not None:
        atoms, moments = started, tuple(started.get_initial_magnetic_moments().tolist())
        source = source.model_copy(update={"magnetic_moments": moments if any(moments) else None})
    file = None if source.path is None else orm.SinglefileData(Path(source.path).resolve())
    return atoms, file, settings.model_copy(update={"mean_field": source})


def _overlap_cutoff(settings: Settings) -> float:
    """The overlap cutoff from the LDREMO of a deck given as the basis or structure, which their nodes do not keep."""
    named = (settings.mean_field.single_basis, settings.mean_field.structure) if settings.mean_field else ()
    return max((ldremo_cutoff(read_text(Path(name))) for name in named if name and Path(name).is_file()), default=0.0)


def _basis_node(spec: str) -> BasisSetData | None:
    """A node for a basis file, and None for a name."""
    return BasisSetData.from_file(spec) if Path(spec).is_file() else None
