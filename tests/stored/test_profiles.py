"""A profile that a release has filled serves today's code as it served that release.

Each holds a finished run, convergence and study of an H2 chain, and two WorkChains that were cut off: a convergence
before its first run, and a study in the middle of a convergence, down to the job. `answers.json` is what the release
itself made of it.

The built-in SCF's results have changed since, so today's code must not reuse that SCF: `superseded.txt` pins this. To
test that all else is still reused, the runs that are repeated here pretend to have the release's version of the SCF.
The WorkChains that are resumed do not.
"""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

HERE = Path(__file__).parent
STAGE_JOBS = [f"{stage}Calculation" for stage in ("Integrals", "Screening", "Kernel", "Solve")]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=sorted(HERE.glob("profiles/*/")), ids=lambda folder: folder.name)
def answers(request, tmp_path_factory):
    """Today's, and the release's."""
    arguments = [sys.executable, HERE / "use_profile.py", request.param / "profile.tar.xz"]
    printed = subprocess.check_output(arguments, cwd=tmp_path_factory.mktemp("profile"), timeout=900)
    return json.loads(printed), json.loads((request.param / "answers.json").read_text())


def entries(value, path=()):
    """Every value at every depth, by the keys and indices that lead to it."""
    yield path, value
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from entries(inner, (*path, key))


def energies(answers, names):
    found = entries({name: answers[name] for name in names})
    return {path: value for path, value in found if isinstance(value, float) and "_ev" in str(path[1:])}


def assert_same_energies(answers, *names):
    now, then = (energies(one, names) for one in answers)
    assert {path[0] for path in then} == set(names)
    assert {path: now.get(path) for path in then} == pytest.approx(then, abs=1e-4)


def test_it_is_listed_shown_plotted_and_reported(answers):
    now, then = answers
    labels = ("H2 chain", "H2 converged", "samples")
    assert_same_energies(answers, "aiida-gbse list", *(f"aiida-gbse show {label}" for label in labels))
    assert [row["uuid"] for row in now["aiida-gbse list"]["results"]] == [
        row["uuid"] for row in then["aiida-gbse list"]["results"]
    ]
    for label in labels:
        assert set(now[f"plots of {label}"]) >= set(then[f"plots of {label}"]) != set()
    assert now["pictures in the report"] >= then["pictures in the report"] > 0


def test_its_finished_jobs_and_studies_are_reused(answers):
    now, _ = answers
    assert now["jobs of a repeated run"] == now["jobs of a repeated study"] == []
    assert now["WorkChains of a repeated study"] == 0
    assert_same_energies(answers, "aiida-gbse run", "aiida-gbse study", "aiida-gbse converge")


def test_a_folder_of_gbse_is_up_to_date(answers):
    assert answers[0]["files of a repeated gbse run"] == []
    assert_same_energies(answers, "gbse run")


def test_its_running_workchains_go_on_to_the_same_end(answers):
    now, then = answers
    # The convergence that was only begun has a budget of one run.
    assert now["resumed"] == [
        ["BseWorkChain", 0],
        ["ConvergeWorkChain", 0],
        ["ConvergeWorkChain", 500],
        ["RestartWorkChain", 0],
        ["SolveCalculation", 0],
        ["StudyWorkChain", 0],
    ]
    # The study's last material had not begun. The release took its SCF from the cache; today it gets a new one, and the
    # stages after that are computed again if its mean field differs.
    more = Counter(now["jobs after resuming"])
    more.subtract(then["jobs after resuming"])
    assert more.pop("PyscfCalculation") == 1 and then["jobs after resuming"]
    assert set(more.values()) <= {0, 1} and set(+more) <= set(STAGE_JOBS)
    assert [row["status"] for row in now["aiida-gbse show halfway"]["materials"]] == ["done"] * 3
    # So that material has the gap that the release gives at a cutoff of 6000 eV. Its default was 10 meV above that.
    (*begun, later), (*begun_then, _) = (one["aiida-gbse show halfway"]["materials"] for one in answers)
    assert later["direct_gap_ev"] == pytest.approx(12.0823, abs=1e-3)
    assert_same_energies(({"begun": begun}, {"begun": begun_then}), "begun")
    assert_same_energies(answers, *(f"aiida-gbse show {label}" for label in ("during", "H2 begun")))


def test_no_json_key_is_lost(answers):
    now, then = ({tuple(key for key in path if isinstance(key, str)) for path, _ in entries(one)} for one in answers)
    assert not then - now, "Programs that read the JSON of a release would break."
