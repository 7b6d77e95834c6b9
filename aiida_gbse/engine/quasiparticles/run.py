"""The quasiparticle stage, from the mean field's file to its own."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.engine.quasiparticles.stage import GWStage, TableStage
from aiida_gbse.engine.quasiparticles.table import by_level, read_table
from aiida_gbse.engine.stages import update_stage_file
from aiida_gbse.errors import SettingsError
from aiida_gbse.runtime.hdf5 import Header
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import QuasiparticleInput


def run(
    settings: QuasiparticleInput,
    parents: Mapping[str, Path],
    output: Path,
    parallel: ParallelContext,
    table: Path | None = None,
) -> Header:
    """Bring `output` up to date, and return its header. `table` holds the corrections for the method "file"."""
    if (settings.method == "file") != (table is not None):
        raise SettingsError(
            'quasiparticles.method = "file" and a table of corrections go together: give both, or neither.'
        )
    source = parents["mean_field"]
    if table is None:
        return update_stage_file(
            "quasiparticles", settings, parents, output, parallel, lambda: GWStage(settings, source)
        )
    mean_field = load_mean_field(source, separate_terms=False)
    spins = list(zip(mean_field.spins, SPINS if mean_field.is_magnet else [None], strict=True))
    given = parallel.on_root(lambda: [by_level(spin, *read_table(table, spin, name)) for spin, name in spins])
    # Rounded, as a correction may come from a difference with a computed band.
    content = [np.nan_to_num(array, nan=99).round(8).tolist() for own in given for array in own]
    stage = TableStage(mean_field, [Corrections(spin, *own) for spin, own in zip(mean_field.spins, given, strict=True)])
    return update_stage_file("quasiparticles", settings, parents, output, parallel, lambda: stage, content)
