import os
from pathlib import Path

import model_crystals
import numpy as np
import pytest
from as_a_user import BIN, succeed


def on_ranks(ranks, folder, *case):
    folder.mkdir(exist_ok=True)
    path = os.pathsep.join([str(Path(model_crystals.__file__).parent), os.environ.get("PYTHONPATH", "")])
    command = [BIN / "python", Path(__file__).with_name("on_ranks.py"), folder, *case]
    succeed("mpiexec", "-n", ranks, *command, cwd=folder, PYTHONPATH=path, OPENBLAS_NUM_THREADS="1")
    return dict(np.load(folder / "found.npz"))


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return on_ranks(1, tmp_path_factory.mktemp("alone"))


def assert_alike(together, alone, routes):
    for route in routes:
        np.testing.assert_allclose(together[f"{route} ev"], alone[f"{route} ev"], rtol=0, atol=1e-5)
        curve = alone[f"{route} absorbance"]
        np.testing.assert_allclose(together[f"{route} absorbance"], curve, atol=1e-3 * curve.max())


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(alone, ranks, tmp_path):
    together = on_ranks(ranks, tmp_path)
    assert together["ranks"] == ranks
    assert_alike(together, alone, ["full", "stored", "fft"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["path", "points", "spin"])
def test_ranks_agree_on_the_full_bse_along_a_path_by_points_and_with_spin(case, tmp_path):
    one, two = (on_ranks(ranks, tmp_path / str(ranks), case) for ranks in (1, 2))
    assert two["ranks"] == 2
    assert_alike(two, one, ["stored", "fft"])
    if case == "points":
        np.testing.assert_allclose(two["g0w0 ev"], one["g0w0 ev"], rtol=0, atol=1e-4)


@pytest.mark.slow
def test_ranks_agree_on_the_blocks_of_the_irreps_and_on_seeking_more_states(tmp_path):
    one, three = (on_ranks(ranks, tmp_path / str(ranks), "irreps") for ranks in (1, 3))
    assert_alike(three, one, ["stored"])
    assert len(three["grown ev"]) == 8
    np.testing.assert_allclose(three["grown ev"], one["grown ev"], rtol=0, atol=1e-5)
