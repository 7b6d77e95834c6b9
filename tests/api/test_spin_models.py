"""Magnets and spin-orbit coupling from Python: what a result holds, what is reused, and what is refused."""

import numpy as np
import pytest
from ase import Atoms
from least_fit import least_fit
from matplotlib.figure import Figure
from model_crystals import polymer
from spin_crystals import magnetic_chain, with_spin_orbit

import aiida_gbse
from aiida_gbse import errors
from aiida_gbse.api.inputs import run_inputs
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.pipeline import run as pipeline
from aiida_gbse.pipeline.preflight import estimate_run
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ScfInput, Settings, validate

pytestmark = pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")

SMALL = {"protocol": "fast", "threads": 1, "screening": {"kgrid": [3]}}
EXCITONS = {"kgrid": [4], "states": 6, "valence": 1, "conduction": 1}


def hydrogen(moments):
    positions = [(3.0 * n, 0, 0) for n in range(len(moments))]
    return Atoms(f"H{len(moments)}", positions, cell=[3.0 * len(moments), 0, 0], pbc=[1, 0, 0], magmoms=moments)


@pytest.fixture(scope="module")
def magnet(tmp_path_factory):
    """The file of a magnet, and a folder that holds its run without the coupling, from a table of corrections."""
    folder = tmp_path_factory.mktemp("magnet")
    save_mean_field(with_spin_orbit(magnetic_chain()), file := folder / "model.h5")
    (table := folder / "gw.txt").write_text("k1 spin band correction_ev\n0 1 v1 0\n0 1 c1 1\n0 2 v1 0\n0 2 c1 2\n")
    given = SMALL | {"source": file, "folder": folder, "quasiparticles": {"method": "file", "path": table}}
    given["fitting"] = least_fit(folder)
    return given, aiida_gbse.run(**given, excitons=EXCITONS, dispersion={"points": 2, "states": 2})


def test_a_magnet_has_one_list_of_excitons(magnet):
    result = magnet[1]
    assert (result.magnetic_moment, result.spin_orbit, len(result.singlet_ev)) == (1, False, 0)
    assert len(result.oscillator_strength) == len(result.exciton_ev) == 6
    levels = result.levels["exciton"]
    assert levels.energy_ev[0] == pytest.approx(result.exciton_ev[0]) and levels[0]["spin_character"]["flip"] == 0
    assert result.dispersion.exciton_ev[0] == pytest.approx(result.exciton_ev[:2], abs=2e-3)
    assert "1 μB per cell" in repr(result) and "singlets" not in repr(result) and "Excitons" in repr(result.levels)
    assert result.plot("bands", Figure().subplots(), level=2).has_data()
    with pytest.raises(aiida_gbse.GbseError, match="has no triplets"):
        result.plot("texture", spin="triplet")


def test_each_spin_takes_its_own_corrections(magnet):
    given, corrected = magnet
    plain = aiida_gbse.bands(**given | {"quasiparticles": None, "screening": {"model": "none"}})
    opening = {spin: corrected.direct_gap_by_spin_ev[spin] - gap for spin, gap in plain.direct_gap_by_spin_ev.items()}
    assert opening == pytest.approx({"up": 1, "down": 2}, abs=1e-3)
    assert plain.bands.spin.shape == plain.bands.energy_ev.shape
    assert (plain.bands.spin[:, : plain.occupied_bands].sum(axis=1) == plain.magnetic_moment).all()
    assert "up_states_per_ev" in plain.dos and plain.plot("dos", Figure().subplots()).has_data()


def test_the_coupling_reuses_all_before_the_kernel(magnet):
    given, scalar = magnet
    written = {path: path.stat().st_mtime_ns for path in given["folder"].glob("*.h5")}
    result = aiida_gbse.run(**given, excitons=EXCITONS | {"spin_orbit": True, "spin_axis": [1, 0, 0]})
    assert {path.stem for path, time in written.items() if path.stat().st_mtime_ns != time} == {"kernel", "excitons"}
    assert result.spin_orbit and result.spin_axis.tolist() == [1, 0, 0] and "spin-orbit coupling" in repr(result)
    assert result.direct_gap_ev == pytest.approx(scalar.direct_gap_ev + result.spin_orbit_shift_ev, abs=1e-3)


@pytest.mark.parametrize("start", [aiida_gbse.run, aiida_gbse.bands])
def test_the_coupling_is_refused_before_any_work_without_its_terms(start, tmp_path):
    save_mean_field(polymer(), file := tmp_path / "model.h5")
    (crystal := tmp_path / "GRED.DAT").write_text("CRYSTAL")
    sulfur = Atoms("S", cell=[2.6, 0, 0], pbc=[1, 0, 0])
    for source, message in (
        ({"source": "file", "path": file}, "has none"),
        ({"source": "file", "path": crystal}, "CRYSTAL's files do not give"),
        ({"source": "pyscf", "structure": sulfur, "pseudo": "gth-pbe0"}, "none for gth-pbe0 of S"),
    ):
        with pytest.raises(errors.SpinError, match=message):
            start({"mean_field": source}, tmp_path / "run", protocol="fast", excitons={"spin_orbit": True})
        assert not (tmp_path / "run").exists()


def test_a_folder_knows_its_mean_field_by_the_moments_and_not_by_absent_elements(tmp_path):
    def key(moments, **table):
        with (inputs := run_inputs(hydrogen(moments), {"mean_field": table}, tmp_path)).stored():
            return pipeline._mean_field_inputs(inputs.settings)

    assert key([1, 1]) == key([1, 1], magnetic_moments={"Cr": 3}, hubbard_u={"Cr": 2})
    assert key([0, 0], magnetic_moments={"h": 1, "Cr": 3}) == key([0, 0], magnetic_moments={"H": 1})
    different = key([1, 1]), key([1, -1]), key([0, 0]), key([1, 1], magnetic_moments={"Cr": 0})
    assert len({*different, key([0, 0], magnetic_moments=np.array([1, -1])), key([1, 1], hubbard_u={"H": 1})}) == 6


def test_an_odd_number_of_electrons_is_estimated_only_as_a_magnet(tmp_path):
    def estimate(moment, **tables):
        with (inputs := run_inputs(hydrogen([moment]), {"protocol": "fast", **tables}, tmp_path)).stored():
            return estimate_run(inputs.settings, ParallelContext.start(1))

    assert estimate(1)["time_s"] > 0
    with pytest.raises(errors.MetalError, match="magnetic_moments"):
        estimate(0)
    (table := tmp_path / "gw.txt").write_text("k1 band correction_ev\n0 v1 0\n0 c1 1\n")
    with pytest.raises(errors.SettingsError, match="no column `spin`"):
        estimate(1, quasiparticles={"method": "file", "path": table})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"magnetic_moments": 3}, "a number for each element"),
        ({"magnetic_moments": [1, True]}, "True is not a number"),
        ({"magnetic_moments": {"Xx": 1}}, "not the symbol of an element"),
        ({"hubbard_u": {"Ni": -1}}, "U of Ni is negative"),
        ({"hubbard_u": [4, 0]}, "by element"),
        ({"source": "crystal", "basis": "pob-tzvp", "hubbard_u": {"Ni": 4}}, "`hubbard_u` has no effect"),
        ({"source": "file", "path": "x", "magnetic_moments": [1]}, "`magnetic_moments` has no effect"),
    ],
)
def test_malformed_moments_and_u_are_refused(table, message):
    with pytest.raises(errors.SettingsError, match=message):
        validate(Settings, {"mean_field": {"source": "pyscf", "structure": "x", **table}})


def test_equal_settings_hash_alike():
    assert hashed_form(ScfInput(hubbard_u={"Ni": 0}, magnetic_moments={})) == {}
    assert str(hashed_form(ScfInput(magnetic_moments={"o": -0.0, "NI": 2}))) == str(
        {"magnetic_moments": {"Ni": 2.0, "O": 0.0}}
    )
