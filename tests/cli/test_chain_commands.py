"""A chain of hydrogen molecules, from a file that cannot say that it is one."""

import json
from pathlib import Path

import pytest
from as_a_user import succeed, write_settings
from ase import Atoms

EXAMPLE = Path(__file__).parents[2] / "examples" / "polyacetylene.toml"


@pytest.fixture(scope="module")
def hydrogen(tmp_path_factory):
    """The folder of a finished `gbse run`, with its result."""
    folder = tmp_path_factory.mktemp("hydrogen")
    Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], cell=[9, 9, 2.2], pbc=True).write(folder / "POSCAR")
    scf = {"source": "pyscf", "structure": "POSCAR", "dimension": 1, "basis": "gth-szv", "kgrid": [4], "cutoff": 900}
    excitons = {"kgrid": [8], "valence": 1, "states": 2}
    settings = write_settings(folder, mean_field=scf, screening={"kgrid": [8]}, excitons=excitons)
    return folder, json.loads(succeed("gbse", "run", settings, "-o", "out", "--json", cwd=folder).stdout)


@pytest.mark.slow
def test_a_chain_runs_and_is_inspected(hydrogen):
    folder, result = hydrogen
    assert result["triplet_ev"][0] < result["singlet_ev"][0] < result["direct_gap_ev"]
    assert "cross_section_angstrom_x" in (folder / "out" / "spectrum.csv").read_text()
    facts = json.loads(succeed("gbse", "inspect", "out/mean_field.h5", "--json", cwd=folder).stdout)
    assert (facts["dimension"], facts["usable"]) == (1, True)


@pytest.mark.slow
def test_aiida_gives_a_chain_the_same_levels(hydrogen):
    folder, result = hydrogen
    tracked = json.loads(succeed("aiida-gbse", "run", "tiny.toml", "--json", cwd=folder).stdout)
    assert tracked["singlet_ev"] == pytest.approx(result["singlet_ev"], abs=1e-4)


def test_the_example_gets_the_dense_grids_of_a_chain(tmp_path):
    sizes = json.loads(succeed("gbse", "estimate", EXAMPLE, "--json", cwd=tmp_path).stdout)["sizes"]
    assert (sizes["kgrid"], sizes["screening_kgrid"]) == ([64], [44])
