"""A folder of results has one writer at a time, and a new result does not destroy the one before it."""

import filecmp
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from aiida_gbse import __version__
from aiida_gbse.analysis import result_remarks
from aiida_gbse.analysis.error_scope import error_scope
from aiida_gbse.analysis.level_table import level_table
from aiida_gbse.analysis.levels import Excitons
from aiida_gbse.analysis.mean_field_facts import mean_field_figures
from aiida_gbse.analysis.plots.absorption import absorption_picture
from aiida_gbse.analysis.plots.dispersion import dispersion_picture
from aiida_gbse.analysis.subject import EXCITONS_FILE, RESULT_FILE
from aiida_gbse.errors import GbseError
from aiida_gbse.excitons.result import Dispersion
from aiida_gbse.formats import RECORD_VERSION
from aiida_gbse.pipeline.fit_choice import recorded_settings
from aiida_gbse.runtime.atomic_files import atomic, clear_leftovers, sole_writer
from aiida_gbse.runtime.hdf5 import read_header
from aiida_gbse.settings import Settings

_EARLIER = "earlier"
# The record comes last, as it does in a run.
_FILES = (EXCITONS_FILE, "spectrum.csv", "spectrum.png", "dispersion.csv", "dispersion.png", RESULT_FILE)


def result_files(folder: Path) -> list[Path]:
    """The files that `save_results` writes or deletes."""
    return [folder / name for name in _FILES]


@contextmanager
def writing_results(folder: Path, on_wait: Callable[[], None] | None = None) -> Iterator[None]:
    """The result that is there is kept in `earlier/`, unless the block leaves the same one.

    `on_wait` is that of `sole_writer`.
    """
    with _unless_left_empty(folder), sole_writer(folder / RESULT_FILE, folder, on_wait):
        for name in (*_FILES[1:], "mean_field.h5", "mean_field.json"):
            clear_leftovers(folder / name)
        before = _identity(folder)
        if before is None or not (folder / RESULT_FILE).is_file():
            yield
            return
        kept = folder / _EARLIER / before[:12]
        is_new = not kept.exists()
        for name in _FILES:
            if (folder / name).is_file() and not (kept / name).exists():
                _keep(folder / name, kept / name)
        try:
            yield
        finally:
            if _identity(folder) != before:
                logging.getLogger("aiida_gbse").info("The result before this one is kept in %s", kept)
                _drop_stale_files(folder, kept)
            elif is_new:
                shutil.rmtree(kept)
                with suppress(OSError):
                    kept.parent.rmdir()


def keep_mean_field(path: Path, identity: str) -> None:
    """Keep a mean field that is about to be replaced and that this release cannot compute again, and say so.

    It has a folder of its own in `earlier/`, as that of the result is removed again if the run fails.
    """
    _keep(path, kept := path.parent / _EARLIER / identity[:12] / path.name)
    logging.getLogger("aiida_gbse").warning(
        "%s is from the SCF of another release, whose results differ, and is not reused. It is kept as %s. To go on "
        'from it, give that file as mean_field.path, with source = "file".',
        *(path, kept),
    )


@contextmanager
def _unless_left_empty(folder: Path) -> Iterator[None]:
    """Remove a new folder again if the block leaves it empty, as a run that is refused does."""
    is_new = not folder.exists()
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _identity(folder: Path) -> str | None:
    with suppress(GbseError):
        return read_header(folder / EXCITONS_FILE).identity
    return None


def _keep(source: Path, target: Path) -> None:
    """Keep `source` as `target`, by a hard link where the file system allows one.

    Files are replaced and never rewritten, so a link is as good as a copy, and needs no space.
    """
    with atomic(target) as temporary:
        try:
            os.link(source, temporary)
        except OSError:
            shutil.copyfile(source, temporary)


def _drop_stale_files(folder: Path, kept: Path) -> None:
    """Delete the record, tables and plots in `folder` if they are still those of the result in `kept`.

    After a failure between the new excitons and their record, the old record would pass for theirs.
    """
    if (folder / RESULT_FILE).is_file() and filecmp.cmp(folder / RESULT_FILE, kept / RESULT_FILE, shallow=False):
        for name in _FILES[1:]:
            (folder / name).unlink(missing_ok=True)


def save_results(excitons: Path, folder: Path, settings: Settings, mean_field_s: float, **more: Any) -> dict[str, Any]:
    """Write result.json, the excitons file and the first plots into `folder`, and return what the first holds."""
    loaded = Excitons.load(excitons)
    result, summary = loaded.result, loaded.summary
    levels, level_warnings = level_table(loaded)
    timings_s = {"mean_field": mean_field_s, **summary["timings_s"]}
    remarks = result_remarks.of_run(loaded, level_warnings, settings.protocol, settings.screening.scissor)
    if "convergence" in more:
        remarks = result_remarks.of_convergence(remarks, more["convergence"])
    record = {
        "label": settings.label,
        "protocol": settings.protocol,
        **summary,
        **mean_field_figures(summary),
        **error_scope(summary),
        "timings_s": timings_s,
        "wall_time_s": sum(timings_s.values()),
        "oscillator_strength": result.oscillator_strength.tolist(),
        "levels": levels,
        **({"dispersion": _as_lists(result.dispersion)} if result.dispersion else {}),
        **remarks.as_dict(),
        "settings": recorded_settings(settings, summary["fitting_method"]),
        "identity": loaded.identity,
        "version": __version__,
        "format_version": RECORD_VERSION,
        **more,
    }
    files = {"result": folder / RESULT_FILE, "excitons": folder / EXCITONS_FILE}
    if excitons.resolve() != files["excitons"].resolve():
        with atomic(files["excitons"]) as temporary:
            shutil.copyfile(excitons, temporary)
    for stem, picture_key, is_there, draw in (
        ("spectrum", "plot", result.spectrum, absorption_picture),
        ("dispersion", "dispersion_plot", result.dispersion, dispersion_picture),
    ):
        picture = draw(loaded, settings.label or summary["formula"]) if is_there else None
        for key, path in (stem, folder / f"{stem}.csv"), (picture_key, folder / f"{stem}.png"):
            if picture:
                picture.save(files.setdefault(key, path))
            else:
                # An earlier run's would pass for this one's.
                path.unlink(missing_ok=True)
    record["files"] = {name: str(path) for name, path in files.items()}
    with atomic(files["result"]) as temporary:
        temporary.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return record


def _as_lists(dispersion: Dispersion) -> dict[str, list]:
    names = {"momentum_pd": "momentum", "distance_p": "distance_per_angstrom"}
    arrays = asdict(dispersion)
    if not dispersion.exciton_ev.size:
        del arrays["exciton_ev"]
    return {names.get(name, name): np.asarray(values).tolist() for name, values in arrays.items()}
