"""`aiida_gbse.run`, on the H2 chain of the frozen samples."""

import copy
import errno
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import tomli_w
from as_a_user import BIN, succeed
from ase import Atoms
from ase.build import graphene
from threadpoolctl import threadpool_info, threadpool_limits

import aiida_gbse
from aiida_gbse import errors
from aiida_gbse.api.inputs import run_inputs
from aiida_gbse.meanfield.inputs.structure_files import read_atoms
from aiida_gbse.pipeline import run as pipeline
from aiida_gbse.settings import load_settings

pytestmark = pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")

SAMPLES = Path(__file__).parents[1] / "stored" / "samples"
FILE, MEAN_FIELD = SAMPLES / "inputs/run.toml", SAMPLES / "1/mean_field.h5"
FROZEN = json.loads((SAMPLES / "1/result.json").read_text())
CHEAP_SCF = {"basis": "gth-szv", "kgrid": [2], "cutoff": 600}
TABLES = {
    "protocol": "fast",
    "fitting": {"basis": SAMPLES / "inputs/h2.aux"},
    "screening": {"kgrid": (4,)},
    "excitons": {"kgrid": np.array([8]), "states": np.int64(2)},
    "dispersion": {"points": 2, "states": 1},
}


def h2():
    return Atoms("H2", [(0, 0, 0), (0.8, 0, 0)], cell=[3.2, 0, 0], pbc=[True, False, False])


def settings_of(source, **keywords):
    return run_inputs(source, keywords, Path("unused")).settings


def state_of_the_process():
    logger = logging.getLogger("aiida_gbse")
    return (
        dict(os.environ),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        (logger.level, logger.propagate, list(logger.handlers), list(logger.filters)),
        dict(dict.items(matplotlib.rcParams)),
    )


@pytest.fixture(scope="module")
def from_atoms(tmp_path_factory):
    folder, atoms = tmp_path_factory.mktemp("api") / "h2", h2()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = aiida_gbse.run(atoms, folder, mean_field=CHEAP_SCF, threads=1, **TABLES)
    assert atoms == h2() and not atoms.info
    return result, folder, [one for one in caught if one.category is aiida_gbse.GbseWarning]


def test_atoms_give_the_energies_the_files_and_the_warnings_of_the_command(from_atoms, tmp_path):
    result, folder, caught = from_atoms
    file = shutil.copytree(FILE.parent, tmp_path / "inputs") / FILE.name
    tables = tomllib.loads(file.read_text())
    file.write_text(tomli_w.dumps(tables | {"mean_field": tables["mean_field"] | CHEAP_SCF}))
    record = json.loads(succeed("gbse", "run", file, "-o", "out", "--json", cwd=tmp_path).stdout)
    for key in "singlet_ev", "triplet_ev", "direct_gap_ev", "binding_energy_ev":
        assert getattr(result, key) == pytest.approx(record[key], abs=1e-6)
    assert json.loads((folder / "result.json").read_text()).keys() == record.keys()
    (extra,) = set(os.listdir(folder)) ^ set(os.listdir(tmp_path / "out"))
    assert result.settings["mean_field"]["structure"] == str(folder / extra)
    assert result.warnings == record["warnings"]
    assert [(str(one.message), one.filename) for one in caught] == [(text, __file__) for text in result.warnings]


def test_a_second_run_from_a_thread_redoes_only_what_changed_and_leaves_the_process_as_it_was(from_atoms, monkeypatch):
    result, folder, _ = from_atoms
    written = {path.name: path.stat().st_mtime_ns for path in folder.glob("*.h5")}
    during, run_pipeline = [], pipeline.run_pipeline

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched(*arguments):
        during.append(blas_threads())
        return run_pipeline(*arguments)

    monkeypatch.setattr(pipeline, "run_pipeline", watched)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = state_of_the_process(), blas_threads()
        more = {"mean_field": CHEAP_SCF, "absorption": {"enabled": False}}
        second = pool.submit(aiida_gbse.run, h2(), str(folder), **TABLES, **more).result()
        assert (state_of_the_process(), blas_threads()) == before
        with threadpool_limits(1, "blas"):
            assert blas_threads() == {1}, "The caller can no longer set limits."
    assert during == [{1}] and 2 in before[1]
    assert [name for name, time in written.items() if (folder / name).stat().st_mtime_ns != time] == ["excitons.h5"]
    assert second.spectrum is None and len(result.spectrum) > 100
    with pytest.raises(aiida_gbse.GbseError, match="no spectrum"):
        second.plot("absorption")


def test_every_kind_of_source_gives_the_settings_of_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(FILE.parent)
    expected, given = load_settings(FILE), {**TABLES, "label": "H2 chain", "protocol": "Fast"}
    as_dict = {**given, "mean_field": {"source": "pyscf", "structure": "h2.extxyz", "basis": "gth-szv"}}
    kept = copy.deepcopy(as_dict["mean_field"])
    for source in FILE, "run.toml", as_dict, expected:
        assert settings_of(source) == expected
    assert as_dict["mean_field"] == kept
    assert settings_of("h2.extxyz", mean_field={"basis": "gth-szv"}, **given) == expected
    assert settings_of(MEAN_FIELD).mean_field.path == str(MEAN_FIELD)
    (tmp_path / "input").write_text(f'[mean_field]\nsource = "file"\npath = "{MEAN_FIELD}"')
    assert settings_of(tmp_path / "input") == settings_of(MEAN_FIELD)


def test_crystals_matrices_are_taken_for_a_mean_field(tmp_path):
    (tmp_path / "x.outp").write_text(" OVERLAP MATRIX - CELL N.   1(  0  0  0)\n")
    assert settings_of(tmp_path / "x.outp").mean_field.source == "file"


def test_keywords_replace_the_sources_keys_one_by_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "inputs/h2.aux", tmp_path)
    found = settings_of(FILE, excitons={"spacing": 0.1}, dispersion=None, fitting={"basis": "h2.aux"})
    assert (found.excitons.kgrid, found.excitons.spacing, found.excitons.states) == (None, 0.1, 2)
    assert (found.dispersion, found.fitting.basis) == (None, str(tmp_path / "h2.aux"))
    assert found.mean_field.structure == str(FILE.with_name("h2.extxyz"))
    assert settings_of(FILE, mean_field={"source": "file", "path": MEAN_FIELD}).mean_field.basis is None
    assert settings_of(load_settings(FILE), protocol="stringent") == settings_of(FILE, protocol="stringent")
    assert settings_of(FILE, protocol="stringent").excitons.window == 4


def test_atoms_are_stored_with_every_digit(tmp_path):
    atoms = graphene("BN", a=2.504, vacuum=7.5)
    atoms.rattle(1e-5)
    atoms.positions[0, 0] = -1e-17
    atoms.set_initial_magnetic_moments([[0, 0, 1 / 3], [0, 0, 0]])
    inputs = run_inputs(atoms, {}, tmp_path)
    with inputs.stored():
        stored, _ = read_atoms(Path(inputs.settings.mean_field.structure))
    assert stored == atoms
    assert (stored.get_initial_magnetic_moments() == atoms.get_initial_magnetic_moments()).all()


def partly_occupied():
    atoms = h2()
    atoms.info["occupancy"] = {"0": {"H": 0.5}}
    return atoms


@pytest.mark.parametrize(
    ("source", "keywords", "error", "message"),
    [
        (h2(), {"excitons": {"state": 2}}, errors.SettingsError, "did you mean `excitons.states`"),
        (h2(), {"mean_field": {"structure": h2()}}, errors.SettingsError, "given twice"),
        (h2(), {"mean_field": {"basis": "absent.basis"}}, errors.MissingFileError, "working directory"),
        (h2(), {"threads": 0}, errors.SettingsError, "`threads`"),
        (h2(), {"memory_gb": "all"}, errors.SettingsError, "`memory_gb`"),
        (h2(), {"mean_field": {"basis": "gth-szv"}, "excitons": {"valence": 9}}, errors.BandWindowError, "valence"),
        (partly_occupied(), {}, errors.StructureError, "partly occupied"),
        (Atoms("H2", [(0, 0, 0), (0.8, 0, 0)]), {}, errors.StructureError, "molecule"),
        ({"protocol": "fast"}, {}, errors.SettingsError, r"\[mean_field\] table is missing"),
        ("absent.toml", {}, errors.MissingFileError, "absent.toml does not exist"),
        (SAMPLES / "inputs/study.toml", {}, errors.SettingsError, "aiida-gbse study"),
        (SAMPLES / "1/kernel.h5", {}, errors.FormatError, "holds kernel"),
        (SAMPLES, {}, errors.MissingFileError, "is a folder"),
        ([h2()], {}, errors.SettingsError, "cannot start from a list"),
    ],
)
def test_a_refusal_is_an_exception_and_leaves_no_folder(source, keywords, error, message, tmp_path):
    with pytest.raises(error, match=message):
        aiida_gbse.run(source, tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("failure", "error", "message"),
    [
        (MemoryError(), errors.OutOfMemoryError, "memory ran out"),
        (OSError(errno.ENOSPC, "No space"), errors.DiskFullError, "disk is full"),
        (OSError(errno.EACCES, "Permission denied", "x.h5"), errors.FileSystemError, "Cannot use x.h5: Permission"),
        (IndexError("our fault"), IndexError, "our fault"),
    ],
)
def test_the_machines_failures_are_refusals_and_ours_are_not(failure, error, message, tmp_path, monkeypatch):
    def fail(*_):
        raise failure

    monkeypatch.setattr(pipeline, "run_pipeline", fail)
    with pytest.raises(error, match=message):
        aiida_gbse.run(FILE, tmp_path)


def test_every_rank_gets_each_refusal_and_then_the_result_with_no_aiida(tmp_path):
    command = [BIN / "mpiexec", "-n", "2", sys.executable, Path(__file__).with_name("api_on_ranks.py"), SAMPLES]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    for rank in 0, 1:
        found = json.loads((tmp_path / f"rank{rank}.json").read_text())
        assert found["refusals"] == ["FileSystemError", "SettingsError", "OutOfMemoryError"]
        assert found["singlet_ev"] == pytest.approx(FROZEN["singlet_ev"], abs=1e-4)
        assert (found["ranks"], found["warned"]) == (2, rank == 0)
        assert found["imported_at_first"] == found["imported_at_last"] == []
