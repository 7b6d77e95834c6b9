"""An exit code for each way that a job can fail."""

from typing import NamedTuple

from aiida.engine import ExitCode


class Failure(NamedTuple):
    status: int
    label: str
    message: str


# Below this status the fault lies in the circumstances: the same inputs may succeed, so the failure is never cached.
FIRST_REPEATABLE = 350

FAILURES = {
    # Found by the parser.
    "missing_output": Failure(300, "ERROR_MISSING_OUTPUT", "The job ended without its output."),
    "damaged_output": Failure(301, "ERROR_DAMAGED_OUTPUT", "The job's output cannot be read."),
    # Reported by gbse, or read from CRYSTAL's output, under these kinds.
    "crashed": Failure(302, "ERROR_CRASHED", "gbse failed unexpectedly."),
    "failed": Failure(303, "ERROR_FAILED", "gbse could not run."),
    "version": Failure(304, "ERROR_VERSION_MISMATCH", "The computer has another release of aiida-gbse."),
    "interrupted": Failure(310, "ERROR_INTERRUPTED", "The job was stopped by a signal."),
    "out_of_memory": Failure(311, "ERROR_OUT_OF_MEMORY", "The stage needs more memory than the job has."),
    "disk_full": Failure(312, "ERROR_DISK_FULL", "The disk is full."),
    "file_system": Failure(313, "ERROR_FILE_SYSTEM", "A file could not be read or written."),
    "missing_file": Failure(320, "ERROR_PARENT_MISSING", "The file of an earlier stage is gone."),
    "parent": Failure(321, "ERROR_PARENT_MISMATCH", "The files of the earlier stages come from different runs."),
    "format": Failure(322, "ERROR_FILE_FORMAT", "An input file is damaged, or of another kind."),
    "cut_off": Failure(330, "ERROR_CUT_OFF", "CRYSTAL's output stops with no reason given."),
    "missing_wavefunction": Failure(331, "ERROR_MISSING_WAVEFUNCTION", "There is no fort.9."),
    "crystal": Failure(332, "ERROR_CRYSTAL", "CRYSTAL stopped with an error of another kind."),
    "settings": Failure(350, "ERROR_SETTINGS", "The settings do not suit this crystal."),
    "structure": Failure(351, "ERROR_STRUCTURE", "The geometry cannot be used."),
    "basis": Failure(352, "ERROR_BASIS", "A basis is unknown, or lacks an element."),
    "linear_dependence": Failure(353, "ERROR_LINEAR_DEPENDENCE", "The orbital basis is too nearly dependent."),
    "metal": Failure(354, "ERROR_METAL", "The mean field has no gap."),
    "spin": Failure(355, "ERROR_SPIN_POLARISED", "The spin cannot be treated, or there are no spin-orbit terms."),
    "band_window": Failure(356, "ERROR_BAND_WINDOW", "More bands are asked for than exist."),
    "bad_input": Failure(357, "ERROR_BAD_INPUT", "CRYSTAL rejected its input."),
    "scf_not_converged": Failure(360, "ERROR_SCF_NOT_CONVERGED", "The SCF did not converge."),
    "solver_not_converged": Failure(361, "ERROR_SOLVER_NOT_CONVERGED", "The eigensolver did not converge."),
    "accuracy": Failure(362, "ERROR_ACCURACY", "An approximation made for speed missed its tolerance."),
}


def exit_code(kind: str, message: str) -> ExitCode:
    status = FAILURES[kind].status
    return ExitCode(status, message, invalidates_cache=status < FIRST_REPEATABLE)
