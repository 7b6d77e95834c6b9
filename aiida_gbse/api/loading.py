"""`aiida_gbse.load`."""

import os
import sys
from numbers import Integral
from pathlib import Path
from typing import Any

from aiida_gbse.analysis.band_structure.record import BandStructure, band_structure_at, is_band_structure
from aiida_gbse.analysis.subject import from_path
from aiida_gbse.api.bands_result import BandsResult
from aiida_gbse.api.refusals import raising_refusals
from aiida_gbse.api.result import Result
from aiida_gbse.errors import GbseError, MissingFileError


def load(source: Any) -> Result | BandsResult:
    """Open a finished calculation, and return its `Result`, or its `BandsResult` if it has no excitons.

    Nothing is written. For the band structure in a folder that has excitons too, give its `bands.json`.

    Args:
        source: A path or a node. A path is the folder that `run`, `bands` or `converge` wrote, its `result.json` or
            `bands.json`, or any file of excitons or of a band structure; it needs no AiiDA. A node is an `ExcitonData`,
            a solve job, a `BseWorkChain` or a `ConvergeWorkChain`; or else a `BandsWorkChain`, its last job, or one of
            that job's three results. It may also be given as its pk, or as a record from `find_results`. Its AiiDA
            profile must be loaded. A string is always a path.

    Raises:
        GbseError: For a file that is missing, damaged or of another kind, a process that has failed or has not
            finished, and a study, which has a result for each of its materials.
    """
    with raising_refusals():
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            if not path.exists():
                raise MissingFileError(
                    f"{path} does not exist. Check the path. For a node's label or UUID, give "
                    "`aiida.orm.load_node(...)` instead."
                )
            return BandsResult(band_structure_at(path)) if is_band_structure(path) else Result(from_path(path))

        is_pk = isinstance(source, Integral) and not isinstance(source, bool)
        if not is_pk and not hasattr(source, "uuid"):
            raise GbseError(f"A {type(source).__name__} cannot be loaded. Give a folder, a file, a node or its pk.")
        # Importing AiiDA makes its folder. If it is not imported yet, no profile can be loaded.
        if "aiida" not in sys.modules or sys.modules["aiida"].get_profile() is None:
            raise GbseError(
                "A node belongs to an AiiDA profile, and none is loaded. Call `aiida.load_profile()` first."
            )

        from aiida_gbse.analysis.query.node_subject import from_result_node

        found = from_result_node(int(source) if is_pk else source)
        return BandsResult(found) if isinstance(found, BandStructure) else Result(found)
