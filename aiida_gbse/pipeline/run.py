"""The mean field and every stage, run in one folder, with no AiiDA."""

import hashlib
import json
import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_gbse.bands.mean_field_file import load_mean_field, save_mean_field
from aiida_gbse.basis_names import without_absent_elements
from aiida_gbse.engine.registry import STAGES, stage_inputs
from aiida_gbse.engine.resources.estimate import require_room
from aiida_gbse.formats import SCF_ALGORITHM, mean_field_algorithm
from aiida_gbse.functional_names import is_of_misread_name
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.meanfield.sources import build_mean_field, require_matching_pseudo, starting_atoms
from aiida_gbse.pipeline.own_inputs import (
    files_of,
    is_in_place,
    is_same_file,
    refuse_overwriting,
    refuse_replacing_mean_field,
)
from aiida_gbse.pipeline.preflight import auxiliary_basis, estimate_run, refuse_crystal_source
from aiida_gbse.pipeline.quasiparticle_sources import check_before_scf
from aiida_gbse.pipeline.result_folder import keep_mean_field, result_files, save_results, writing_results
from aiida_gbse.pipeline.spin_orbit_sources import check_spin_orbit, require_terms_in_file
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.atomic_files import atomic
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.shared_files import require_same_file, require_same_settings, require_shared_folder
from aiida_gbse.settings import FILE_KEYS, Settings

_log = logging.getLogger("aiida_gbse")


def run_into_folder(
    settings: Settings, folder: Path, parallel: ParallelContext, settings_file: Path | None = None
) -> dict[str, Any] | None:
    """The whole of `gbse run` and `aiida_gbse.run`. Returns the content of result.json, on rank 0 alone."""
    stage_files = (folder / f"{STAGES[name].kind}.h5" for name in stage_inputs(settings))
    refuse_overwriting_inputs(settings, settings_file, folder, [*stage_files, *result_files(folder)])
    with parallel.held_by_root(writing_results(folder)):
        excitons, mean_field_s = run_pipeline(settings, folder, parallel)
        return save_results(excitons, folder, settings, mean_field_s) if parallel.rank == 0 else None


def refuse_overwriting_inputs(settings: Settings, settings_file: Path | None, folder: Path, files: list[Path]) -> None:
    """Raise a SettingsError if an input is one of the `files` to be written, or one of the mean field's in `folder`."""
    given = files_of(settings)
    # `aiida_gbse.run` also takes the mean field or the structure in place of a settings file.
    if settings_file and not any(is_same_file(settings_file, file) for file in given.values()):
        given["the settings"] = settings_file
    refuse_overwriting([*files, folder / "mean_field.json"], given, "the run's folder")
    refuse_replacing_mean_field(folder / "mean_field.h5", given, "the run's folder")


def run_pipeline(settings: Settings, folder: Path, parallel: ParallelContext) -> tuple[Path, float]:
    """Bring the files in `folder` up to date. Returns the excitons file, and the seconds that the mean field took."""
    refuse_crystal_source(settings)
    files = {"mean_field": folder / "mean_field.h5"}
    require_same_settings(stage_inputs(settings), parallel)
    mean_field_s = provide_mean_field(settings, files["mean_field"], parallel)
    loaded = load_mean_field(files["mean_field"], separate_terms=False)
    inputs = stage_inputs(settings.for_mean_field(loaded.description))
    auxiliary = auxiliary_basis(settings.fitting.basis, loaded.crystal.symbols)
    require_room(inputs, loaded, parallel, auxiliary)
    del loaded
    for name, given in inputs.items():
        stage = STAGES[name]
        # A file of an optional stage that an earlier run left in the folder is no parent.
        parents = {kind: files[kind] for kind in stage.parents if kind in files}
        files[stage.kind] = folder / f"{stage.kind}.h5"
        more: dict[str, Any] = {"auxiliary": auxiliary} if stage.takes_auxiliary else {}
        more |= {"table": settings.quasiparticle_table()} if stage.takes_table else {}
        stage.run(given, parents, files[stage.kind], parallel, **more)
    return files["excitons"], mean_field_s


def provide_mean_field(settings: Settings, path: Path, parallel: ParallelContext, for_bse: bool = True) -> float:
    """Bring the mean field in `path` up to date, and return the seconds that making it took. Every rank calls this."""
    require_shared_folder(path, parallel)
    seconds = parallel.on_root(lambda: _update_mean_field(settings, path, parallel, for_bse))
    require_same_file(path, parallel)
    if settings.excitons.spin_orbit:
        parallel.on_root(lambda: require_terms_in_file(path))
    return seconds


def _update_mean_field(settings: Settings, path: Path, parallel: ParallelContext, for_bse: bool = True) -> float:
    """Make the mean field unless `path` holds it, and return the seconds that making it took.

    A mean field's identity comes from its matrices, so a record beside it says which inputs gave them. One `for_bse`
    is not made if the stages after it can be seen to be impossible.
    """
    assert settings.mean_field is not None
    if is_in_place(settings.mean_field, path):
        start = time.perf_counter()
        build_mean_field(settings.mean_field, settings.scf_input(), parallel)  # Refuses settings that contradict it.
        _log.info("mean field: %s is used as it is", path.name)
        return time.perf_counter() - start
    record_path, inputs = path.with_suffix(".json"), _mean_field_inputs(settings)
    of_another_scf = None
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        header, record = hdf5.header_if_sound(path), json.loads(record_path.read_text())
        is_same = header and (record["inputs"], record["identity"]) == (inputs, header.identity)
        if header and is_same and not is_of_misread_name(header.summary):
            require_matching_pseudo(header.summary["elements"], settings)
            _log.info("mean field: up to date")
            return float(record["wall_time_s"])
        # The records of release 0.1.0 have no version.
        is_outdated = record.get("scf_algorithm", 1) != SCF_ALGORITHM
        if header and is_outdated and header.summary.get("source", "").startswith("PySCF"):
            of_another_scf = header
    if for_bse and settings.mean_field.source != "file":
        # Too many bands, or an element with no fitting functions, should not cost an SCF.
        # The other ranks are not here to take a share.
        estimate_run(settings, replace(parallel, comm=None))
    else:
        check_before_scf(settings)
        check_spin_orbit(settings)
    path.parent.mkdir(parents=True, exist_ok=True)
    if of_another_scf:
        keep_mean_field(path, of_another_scf.identity)
    start = time.perf_counter()
    header = save_mean_field(build_mean_field(settings.mean_field, settings.scf_input(), parallel), path)
    seconds = time.perf_counter() - start
    record = {"inputs": inputs, "identity": header.identity, "wall_time_s": seconds, "scf_algorithm": SCF_ALGORITHM}
    with atomic(record_path) as temporary:
        temporary.write_text(json.dumps(record))
    _log.info("mean field: %s, direct gap %.3f eV", header.summary["formula"], header.summary["direct_gap_ev"])
    return seconds


def _mean_field_inputs(settings: Settings) -> str:
    assert settings.mean_field is not None
    described = hashed_form(settings.mean_field)
    if settings.mean_field.source == "pyscf":
        from aiida_gbse.meanfield.inputs.structure import read_structure

        atoms = read_structure(described["structure"], described["dimension"])
        described = without_absent_elements(described, atoms.get_chemical_symbols())
        # They may come from a file beside the structure's, and earlier releases ignored them.
        if (started := starting_atoms(settings.mean_field, atoms)) is not None:
            described["magnetic_moments"] = started.get_initial_magnetic_moments().tolist()
    for key in FILE_KEYS:
        if isinstance(described.get(key), str) and Path(described[key]).is_file():
            with open(described[key], "rb") as file:
                described[key] = hashlib.file_digest(file, "sha256").hexdigest()
    if level := settings.scf_input().basis_level:
        described["basis_level"] = level
    protocol = None if settings.mean_field.source == "file" else settings.protocol
    return hdf5.fingerprint(described, protocol, mean_field_algorithm(settings.mean_field.source))
