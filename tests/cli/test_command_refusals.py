import signal
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from as_a_user import BIN, COLD, attempt, finish, start, the_refusal, write_settings

from aiida_gbse.bands.mean_field_file import load_mean_field, write_mean_field
from aiida_gbse.cli.common.errors import as_refusal
from aiida_gbse.runtime import hdf5

MISTAKES = {
    "metal": ({"mean_field": {"source": "file", "path": "metal.h5"}}, "is a metal"),
    "spin": ({"mean_field": {"source": "file", "path": "open_shell.outp"}}, "restricted open shell"),
    "missing file": ({"mean_field": {"structure": "absent.cif"}}, "absent.cif"),
    "unknown key": ({"excitons": {"valense": 2}}, "did you mean `excitons.valence`"),
    "element without a basis": ({"fitting": {"basis": "boron.basis"}}, "no functions for N"),
    "too many bands": ({"excitons": {"conduction": 50}}, "conduction"),
}


@pytest.fixture
def folder(first_run, tmp_path):
    """A folder with the bad inputs that MISTAKES names."""
    insulator = load_mean_field(first_run[0] / "out" / "mean_field.h5")
    with hdf5.create(tmp_path / "metal.h5", hdf5.Header("mean_field", "flat bands")) as file:
        write_mean_field(file, replace(insulator, fock_RMN=insulator.overlap_RMN))
    (tmp_path / "open_shell.outp").write_text(" CRYSTAL\n TYPE OF CALCULATION :  RESTRICTED OPEN SHELL\n")
    (tmp_path / "boron.basis").write_text("5 1\n0 0 1 0.0 1.0\n 0.5 1.0\n99 0\n")
    return tmp_path


@pytest.mark.parametrize("command", ["gbse", "aiida-gbse"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_one_message_before_any_work(command, mistake, folder):
    changes, words = MISTAKES[mistake]
    # Importing AiiDA makes its folder, so only a cold start can show that this has not happened.
    cold = COLD if command == "aiida-gbse" else {}
    done = attempt(command, "run", write_settings(folder, **changes), "-o", "out", "--json", cwd=folder, **cold)
    assert words in the_refusal(done)
    assert "SCF cycle" not in done.stderr
    assert not (folder / ".aiida").exists()


@pytest.mark.parametrize("mistake", ["metal", "unknown key"], ids=["on rank 0 alone", "on every rank"])
def test_under_mpiexec_a_failure_ends_all_ranks_with_one_message(mistake, folder):
    changes, words = MISTAKES[mistake]
    done = attempt("mpiexec", "-n", 2, BIN / "gbse", "run", write_settings(folder, **changes), "-o", "out", cwd=folder)
    assert words in the_refusal(done)


def test_a_run_that_cannot_fit_is_refused_before_its_first_stage(tmp_path):
    done = attempt("gbse", "run", write_settings(tmp_path), "-o", "out", "--memory-gb", 0.001, cwd=tmp_path)
    assert "GB" in the_refusal(done)
    assert not (tmp_path / "out" / "integrals.h5").exists()


def test_an_output_folder_that_is_a_file_is_named(tmp_path):
    (tmp_path / "taken").touch()
    assert "taken" in the_refusal(attempt("gbse", "run", write_settings(tmp_path), "-o", "taken", cwd=tmp_path))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gets_one_message(number, tmp_path):
    process = start("gbse", "run", write_settings(tmp_path, mean_field={"kgrid": [30, 30]}), "-o", "out", cwd=tmp_path)
    assert "SCF" in process.stderr.readline()
    process.send_signal(number)
    done = finish(process)
    assert "Interrupted" in the_refusal(done)
    assert done.returncode == 130


def test_exhausted_memory_is_a_refusal():
    with pytest.raises(MemoryError) as caught:
        np.empty(2**59)
    assert as_refusal(caught.value).kind == "out_of_memory"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_a_refusal():
    with pytest.raises((OSError, RuntimeError)) as caught, h5py.File("/dev/full", "w", locking=False) as file:
        file["data"] = np.zeros(100_000)
    assert as_refusal(caught.value).kind == "disk_full"


def test_a_fault_of_ours_is_not_passed_off_as_a_refusal():
    assert as_refusal(IndexError("out of range")) is None
