import csv
import io
import json
import shutil
import time
from importlib.metadata import entry_points

import ase.build
import pytest
from as_a_user import BIN, HBN, attempt, start, succeed, the_refusal

STUDY = """
label = "tiny"
protocol = "fast"
mean_field = { source = "pyscf", basis = "SZV-MOLOPT-SR-GTH", cutoff = 1000 }

[study]
structures = "cells"
max_concurrent = 2

[study.materials.hbn]
mean_field.kgrid = [3, 3]
screening.kgrid = [3, 3]
excitons = { kgrid = [6, 6], valence = 2, conduction = 1, states = 4 }
"""


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """The folder of a finished study of hBN and a broken file, with its table."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "cells").mkdir()
    shutil.copy(HBN, folder / "cells")
    (folder / "cells" / "broken.cif").write_text("data_cut\n_cell_len")
    (folder / "study.toml").write_text(STUDY)
    with start("aiida-gbse", "study", "study.toml", "--json", "--clean", cwd=folder) as process:
        table, progress = process.communicate()
    assert process.returncode == 0, progress
    return folder, json.loads(table)


@pytest.mark.slow
def test_a_study_ends_in_one_table(studied):
    broken, hbn = studied[1]["materials"]
    assert (broken["status"], hbn["status"], hbn["kgrid"]) == ("refused", "done", [6, 6])
    assert "broken.cif cannot be read" in broken["cause"]
    assert studied[1]["core_hours"] == hbn["core_hours"] > 0
    assert not list((studied[0] / ".aiida" / "scratch").rglob("*.h5"))


@pytest.mark.slow
def test_its_archive_lists_shows_and_plots_in_an_empty_profile(studied, tmp_path):
    folder, table = studied
    succeed("verdi", "archive", "create", "--groups", "tiny", "--", tmp_path / "study.aiida", cwd=folder)
    succeed("verdi", "presto", "--profile-name", "empty", cwd=tmp_path)
    succeed("verdi", "archive", "import", "study.aiida", cwd=tmp_path)
    [listed] = csv.DictReader(
        io.StringIO(succeed("aiida-gbse", "list", "--group", "tiny", "--csv", cwd=tmp_path).stdout)
    )
    shown = json.loads(succeed("aiida-gbse", "show", "tiny", "--json", cwd=tmp_path).stdout)
    assert (listed["uuid"], shown["core_hours"]) == (table["materials"][1]["uuid"], table["core_hours"])
    assert [row["cause"] for row in shown["materials"]] == [row["cause"] for row in table["materials"]]
    assert "gbse@" in succeed("aiida-gbse", "show", "hbn", cwd=tmp_path).stdout
    succeed("aiida-gbse", "plot", "hbn", "--kind", "absorption", "-o", "hbn.png", cwd=tmp_path)
    assert (tmp_path / "hbn.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.skipif(not entry_points(group="aiida.brokers", name="core.zeromq"), reason="needs AiiDA's own broker")
@pytest.mark.skipif(" " in str(BIN), reason="AiiDA's daemon cannot start from a path with a space")
def test_the_daemon_does_only_the_material_that_was_added(studied):
    folder, table = studied
    ase.build.bulk("Al").write(folder / "cells" / "Al.vasp")
    succeed("verdi", "daemon", "start", cwd=folder, PATH=f"{BIN}:/usr/bin:/bin")
    try:
        pk = json.loads(succeed("aiida-gbse", "study", "study.toml", "--submit", "--json", cwd=folder).stdout)["pk"]
        deadline = time.monotonic() + 600
        while (shown := json.loads(succeed("aiida-gbse", "show", pk, "--json", cwd=folder).stdout))["is_running"]:
            assert time.monotonic() < deadline
            time.sleep(10)
    finally:
        succeed("verdi", "daemon", "stop", cwd=folder)
    metal, _, hbn = shown["materials"]
    assert (metal["status"], hbn) == ("refused", table["materials"][1] | {"is_reused": True})
    assert "metal" in metal["cause"]


def test_looking_at_results_makes_no_profile(tmp_path):
    assert "no AiiDA profile" in the_refusal(attempt("aiida-gbse", "list", cwd=tmp_path))
    assert not list(tmp_path.rglob("database.sqlite"))
