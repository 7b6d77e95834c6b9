"""Input beyond a limit is refused by name, in a process that may not have the memory to try it."""

import gzip
import json
import resource
import subprocess
import sys

import pytest
from as_a_user import write_settings
from ase.build import bulk
from saved_forms import BASIS, DECK, SAMPLES

MEMORY_CAP = 3 * 2**30
TRY_EACH = """
import json, sys
from click.testing import CliRunner
from aiida_gbse.cli.gbse import main

for name, path in json.loads(sys.argv[1]).items():
    done = CliRunner().invoke(main, ["run", path, "-o", path + ".out", "--threads", "1"])
    print(json.dumps([name, done.exit_code, done.output]))
"""
FROM_FILE = {"source": "file", "path": "input"}


def sparse(size):
    def write(path):
        with path.open("wb") as file:
            file.truncate(size)

    return write


def text(content):
    return lambda path: path.write_text(content)


def bomb(path):
    path.write_bytes(gzip.compress(bytes(2**24), 1) * 7)


STRUCTURE = {"mean_field": {"structure": "input"}}
FITTING = {"fitting": {"basis": "input"}}
TWO_ELEMENTS = BASIS.replace("14 2", "5 2").replace("99 0\n", "") + BASIS.replace("14 2", "7 2")
CASES = {
    "matrices": (sparse(5 * 10**9), {"mean_field": FROM_FILE}, "4,000,000,000 bytes"),
    "structure": (sparse(10**9), STRUCTURE, "100,000,000 bytes"),
    "packed structure": (bomb, STRUCTURE, "100,000,000 bytes"),
    "lines": (text("1\n" * 10**7), FITTING, "500,000 lines"),
    "atoms": (lambda path: (bulk("Si") * 7).write(path, "extxyz"), STRUCTURE, "500 atoms"),
    "announced atoms": (text("9" * 12 + SAMPLES["extxyz"].text()), STRUCTURE, "500 atoms"),
    "slab": (text(DECK.replace("END", "SLABCUT\n1 1 1\n1 999999999\nEND", 1)), STRUCTURE, "too many atoms"),
    "primitives": (text(TWO_ELEMENTS.replace("0 3 1 ", "0 3 99999 ")), FITTING, "64 primitives"),
    "angular momentum": (text(TWO_ELEMENTS.replace("0 3 1 ", "0 99 1 ")), FITTING, "6 in a shell's angular"),
    "functions": (text(TWO_ELEMENTS.replace("5 2\n", "5 20002\n" + "0 3 1 0 1\n1 1\n" * 20000)), FITTING, "50,000"),
    "exponent": (text(TWO_ELEMENTS.replace("0.6 ", "1e-9 ")), FITTING, "lattice points"),
    "omega": (None, {"fitting": {"metric": "attenuated", "omega": 1e-7}}, "lattice points"),
    "exciton grid": (None, {"excitons": {"kgrid": [10**9, 10**9]}}, "10,000,000 k points"),
    "screening grid": (None, {"screening": {"kgrid": [4000, 4000]}}, "10,000,000 k points"),
    "SCF grid": (None, {"mean_field": {"kgrid": [2000, 2000]}}, "1,000,000 k points"),
    "cutoff": (None, {"mean_field": {"cutoff": 1e9}}, "density grid"),
    "path": (None, {"dispersion": {"points": 10**9}}, "10000"),
    "broadening": (None, {"absorption": {"broadening": 1e-12}}, "0.0001"),
}


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    files = {}
    for name, (write, changes, _) in CASES.items():
        files[name] = str(write_settings(folder := tmp_path_factory.mktemp("limit"), **changes))
        if write:
            write(folder / "input")
    done = subprocess.run(
        [sys.executable, "-c", TRY_EACH, json.dumps(files)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
    )
    assert done.returncode == 0, done.stderr
    return {name: (status, output) for name, status, output in map(json.loads, done.stdout.splitlines())}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_beyond_a_limit(name, answers):
    status, output = answers[name]
    assert status == 1
    assert CASES[name][2] in output.splitlines()[-1]
