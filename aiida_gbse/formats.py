"""The version of each thing that users store. A release that raises one must still open tests/stored/samples."""

from aiida_gbse.errors import FormatError, NewerFormatError

FILE_VERSION = 2
"""Of the HDF5 files. Version 1 differs only in its mean fields: see bands/mean_field_file.py."""
RECORD_VERSION = 1
"""Of result.json."""
NODE_VERSION = 1
"""Of our data nodes, and with them of the graph of WorkChains, summaries and studies around them."""
SCF_ALGORITHM = 2
"""Of the built-in SCF. Raising it ends the reuse of its results. Each stage's is in engine/registry.py."""
READ_ALGORITHM = 1
"""Of reading a mean field from a file."""
CRYSTAL_ALGORITHM = 2
"""Of the jobs that run CRYSTAL's programs."""


def mean_field_algorithm(source: str | None) -> int:
    """The version of what makes the mean field of this `mean_field.source`. CRYSTAL's files are read, too."""
    return SCF_ALGORITHM if source == "pyscf" else READ_ALGORITHM


def require_known_version(version: object, known: int, origin: object) -> None:
    try:
        is_newer = int(version) > known  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise FormatError(f"{origin} is damaged: its format version is {version!r}. Compute it again.") from None
    if is_newer:
        raise NewerFormatError(
            f"{origin} has the newer format version {version}; this release reads up to {known}. Upgrade aiida-gbse."
        )
