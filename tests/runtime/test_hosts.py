"""Other launchers, hosts and file systems, all on this machine. The result to match is that of one process."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomli_w
from as_a_user import BIN, COLD, attempt, succeed, the_refusal

from aiida_gbse.runtime import hdf5

SAMPLES = Path(__file__).parents[1] / "stored/samples"
OPEN_MPI = Path(__file__).parents[2] / "build/openmpi"
SERIAL_EV = json.loads((SAMPLES / "1/result.json").read_text())["singlet_ev"]
TWO_HOSTS = ("-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1:2,127.0.0.2:1")
NO_LOCKS = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int operation) { errno = atoi(getenv("LOCK_ERRNO")); return -1; }
"""


def require(is_there, reason):
    if not is_there:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture
def inputs(tmp_path):
    """The samples' inputs, with `stored.toml`: their run, from the mean field that gave SERIAL_EV."""
    folder = shutil.copytree(SAMPLES / "inputs", tmp_path / "inputs")
    stored = {"mean_field": {"source": "file", "path": str(SAMPLES / "1/mean_field.h5")}}
    (folder / "stored.toml").write_text(tomli_w.dumps(tomllib.loads((folder / "run.toml").read_text()) | stored))
    return folder


@pytest.fixture
def open_mpi(tmp_path):
    """Run a command under Open MPI, with its default binding, and with no OMP_NUM_THREADS."""
    require(OPEN_MPI.is_dir(), "needs Open MPI: make build/openmpi")
    require(len(os.sched_getaffinity(0)) > 1, "needs two cores")
    variables = COLD | {"MPI4PY_LIBMPI": str(OPEN_MPI / "lib/libmpi.so.40"), "OMP_NUM_THREADS": ""}
    variables |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,sm", "OMPI_MCA_mpi_yield_when_idle": "1"}
    return lambda *words: succeed(OPEN_MPI / "bin/mpiexec", "--allow-run-as-root", *words, cwd=tmp_path, **variables)


def test_two_ranks_of_open_mpi_give_the_serial_result(open_mpi, inputs):
    done = open_mpi("-n", 2, BIN / "gbse", "run", inputs / "stored.toml", "-o", "out", "--json")
    result = json.loads(done.stdout)
    assert (result["ranks"], result["threads"]) == (2, len(os.sched_getaffinity(0)) // 2)
    assert result["singlet_ev"] == pytest.approx(SERIAL_EV, abs=1e-4)


def test_open_mpis_own_binding_is_undone_and_one_that_was_asked_for_is_explained(open_mpi):
    program = (
        "import json, os; from aiida_gbse.runtime.parallel import ParallelContext; p = ParallelContext.start();"
        "print(json.dumps([p.threads, len(os.sched_getaffinity(0)), p.warning]))"
    )
    cores = len(os.sched_getaffinity(0))
    assert json.loads(open_mpi("-n", 1, sys.executable, "-c", program).stdout) == [cores, cores, ""]
    threads, bound, warning = json.loads(open_mpi("-n", 1, "--bind-to", "core", sys.executable, "-c", program).stdout)
    assert threads == bound < cores
    assert f"bound to {bound} of the {cores} cores" in warning


def test_ranks_on_two_hosts_wait_for_late_files_and_refuse_those_that_never_come(tmp_path):
    succeed("mpiexec", *TWO_HOSTS, sys.executable, Path(__file__).with_name("on_hosts.py"), SAMPLES, cwd=tmp_path)
    for rank in range(3):
        found = json.loads((tmp_path / f"rank{rank}.json").read_text())
        # The fuller host has two ranks on its 12 cores and 8 GB.
        assert found["shares"] == [6, 4e9]
        assert found["hidden"] > 0
        assert found["late"] == pytest.approx(SERIAL_EV, abs=1e-4)
        assert found["never"].startswith("FileSystemError: After 0.3 s, rank 2 on ")
        assert found["one way"].startswith("FileSystemError") and ".npz, which another has written" in found["one way"]
        assert "does not see the same kernel.h5 as rank 0" in found["stale"]


def test_ranks_that_each_have_a_scratch_folder_are_refused_before_the_scf(inputs, tmp_path):
    other = shutil.copytree(inputs, tmp_path / "other")
    command = BIN / "gbse", "run", "run.toml", "-o", "out"
    ranks = "-n", 1, "-wdir", inputs, *command, ":", "-n", 1, "-wdir", other, *command
    refusal = the_refusal(attempt("mpiexec", *ranks, cwd=tmp_path, GBSE_FILE_WAIT_S="0.2", MPIR_CVAR_NUM_CLIQUES="2"))
    assert "rank 1 on" in refusal and "a file system that every machine shares" in refusal
    assert not list(tmp_path.glob("*/out"))

    (other / "run.toml").write_text((inputs / "run.toml").read_text().replace("states = 2", "states = 3"))
    assert "different settings" in the_refusal(attempt("mpiexec", *ranks, cwd=tmp_path))


def test_a_whole_run_needs_no_locks(inputs, tmp_path):
    require(shutil.which("cc"), "needs a C compiler")
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "no.so"], input=NO_LOCKS, text=True, check=True
    )
    # HDF5 itself forgives ENOSYS, but not ENOLCK.
    no_locks = COLD | {"LD_PRELOAD": str(tmp_path / "no.so"), "LOCK_ERRNO": "37"}
    result = json.loads(succeed("gbse", "run", "stored.toml", "-o", "out", "--json", cwd=inputs, **no_locks).stdout)
    assert result["singlet_ev"] == pytest.approx(SERIAL_EV, abs=1e-4)
    succeed("gbse", "inspect", "out/mean_field.h5", cwd=inputs, **no_locks)

    # This also shows that the locks do fail.
    forced = attempt("gbse", "run", "stored.toml", "-o", "out", cwd=inputs, HDF5_USE_FILE_LOCKING="TRUE", **no_locks)
    assert "Unset HDF5_USE_FILE_LOCKING" in the_refusal(forced)
    assert hdf5.read_header(inputs / "out/excitons.h5").identity == result["identity"]
