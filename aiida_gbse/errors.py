"""Every refusal of ours. The message names the cause and the remedy; `kind` is what a CalcJob's parser reads."""

import errno

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class GbseError(Exception):
    """A failure that the user can act on, shown without a traceback."""

    kind = "failed"


class GbseWarning(UserWarning):
    """Something that limits how far a result can be trusted."""


class SettingsError(GbseError):
    """The settings are malformed, or do not suit this crystal."""

    kind = "settings"


class MissingFileError(GbseError):
    """An input file, or the file of an earlier stage, is not there."""

    kind = "missing_file"


class FormatError(GbseError):
    """A file is damaged, of another kind, or from a newer release."""

    kind = "format"


class NewerFormatError(FormatError):
    """What a newer release stored, which must not be taken for damage and overwritten."""


class ParentError(GbseError):
    """The files given to a stage do not come from one run."""

    kind = "parent"


class StructureError(GbseError):
    """The geometry cannot be used."""

    kind = "structure"


class BasisError(GbseError):
    """A basis is unknown, lacks an element, or does not belong to the mean field."""

    kind = "basis"


class LinearDependenceError(GbseError):
    """The orbital basis is too nearly dependent to give bands."""

    kind = "linear_dependence"


class MetalError(GbseError):
    """The mean field has no gap."""

    kind = "metal"


class SpinError(GbseError):
    """The mean field's spin cannot be treated, or it lacks the terms of spin-orbit coupling."""

    kind = "spin"


class BandWindowError(GbseError):
    """More bands are asked for than exist."""

    kind = "band_window"


class ScfConvergenceError(GbseError):
    """The self-consistent field did not converge."""

    kind = "scf_not_converged"


class AccuracyError(GbseError):
    """An approximation made for speed missed its tolerance by so much that the result would mislead."""

    kind = "accuracy"


class SolverError(GbseError):
    """The eigensolver did not converge."""

    kind = "solver_not_converged"


class OutOfMemoryError(GbseError):
    """The run needs more memory than it has."""

    kind = "out_of_memory"


class DiskFullError(GbseError):
    """The disk is full, or over its quota."""

    kind = "disk_full"


class FileSystemError(GbseError):
    """A file or a folder cannot be read or written."""

    kind = "file_system"


def as_gbse_error(error: BaseException) -> GbseError | None:
    """The refusal that a failure amounts to, or None for a fault of ours, which deserves its traceback."""
    if isinstance(error, GbseError):
        return error
    if isinstance(error, MemoryError):
        return OutOfMemoryError(
            "The memory ran out. Give --memory-gb what is really free, use more machines, or use coarser grids."
        )
    if _is_disk_full(error):
        return DiskFullError("The disk is full, or over its quota. Free some space, then run again.")
    if isinstance(error, OSError) and error.errno is not None:
        subject = error.filename or "a file"
        return FileSystemError(f"Cannot use {subject}: {error.strerror}. Check the path and its permissions.")
    return None


def _is_disk_full(error: BaseException | None) -> bool:
    # HDF5 fails again while closing the file, with an error that has the number only in its text.
    while error is not None:
        if any(getattr(error, "errno", None) == number or f"errno = {number}," in str(error) for number in _NO_SPACE):
            return True
        error = error.__context__
    return False
