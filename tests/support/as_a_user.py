"""Running the installed commands on a tiny hBN, as a user would."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

BIN = Path(sysconfig.get_path("scripts"))
HBN = Path(__file__).parents[2] / "examples" / "hbn.extxyz"
# For `start`: the command does its own imports, and is not forked from a process that has done them.
COLD = {"GBSE_FORK_SERVER": ""}
# The cutoff is the least that is not warned of.
TINY_SCF = {"basis": "SZV-MOLOPT-SR-GTH", "kgrid": [3, 3], "cutoff": 1000}
TINY_BSE = {"screening": {"kgrid": [3, 3]}, "excitons": {"kgrid": [6, 6], "valence": 2, "conduction": 1, "states": 4}}


def write_settings(folder, label="tiny hBN", **changes):
    """A settings file whose tables are updated by `changes`. A `mean_field` with its own `source` replaces the SCF."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(HBN, folder)
    tables = dict(TINY_BSE)
    if "source" not in changes.get("mean_field", {}):
        tables["mean_field"] = {"source": "pyscf", "structure": HBN.name, **TINY_SCF}
    lines = [f"label = {json.dumps(label)}", 'protocol = "fast"']
    for name in sorted({*tables, *changes}):
        table = {**tables.get(name, {}), **changes.get(name, {})}
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (folder / "tiny.toml").write_text("\n".join(lines))
    return folder / "tiny.toml"


def start(command, *arguments, cwd, **environment):
    """Start an installed command. AiiDA's folder is `cwd/.aiida`, and the environment is not activated."""
    return subprocess.Popen(
        [BIN / command, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "AIIDA_PATH": str(cwd), "OMP_NUM_THREADS": "1", "COLUMNS": "100", **environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        # A shell's background job ignores Ctrl-C, and hands that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        # Unlike a kill, this lets mpiexec end its ranks.
        process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def attempt(*arguments, **keywords):
    return finish(start(*arguments, **keywords))


def succeed(*arguments, **keywords):
    done = attempt(*arguments, **keywords)
    assert done.returncode == 0, done.stderr
    return done


def succeed_with_peak(command, *arguments, cwd):
    """The finished command, and the most memory that it held, in GB."""
    # A process inherits the peak of the one that starts it, so a small one must.
    launcher = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"""
    done = succeed(sys.executable, "-c", launcher, BIN / command, *arguments, cwd=cwd, **COLD)
    return done, int(done.stderr.split()[-1]) * 1024 / 1e9


def the_refusal(done):
    """The one message of a command that failed as it should."""
    assert done.returncode != 0
    assert done.stdout == ""
    assert "Traceback" not in done.stderr, done.stderr
    messages = [line for line in done.stderr.splitlines() if line.startswith("Error: ")]
    assert len(messages) == 1, done.stderr
    return messages[0]
