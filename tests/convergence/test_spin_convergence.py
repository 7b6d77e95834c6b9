"""The one channel of a magnet or of spinors, on made-up levels whose limits are known exactly."""

from dataclasses import dataclass, field, replace
from math import prod
from types import SimpleNamespace

import numpy as np
import pytest
from model_crystals import FCC, HEXAGONAL

from aiida_gbse.convergence.basis_series import described
from aiida_gbse.convergence.conclusion import conclusion
from aiida_gbse.convergence.error_bars import ErrorModel
from aiida_gbse.convergence.level_tracking import LevelTracker, same_states
from aiida_gbse.convergence.parameter_series import ParameterSeries, Point
from aiida_gbse.convergence.plan import Planner
from aiida_gbse.convergence.scan import GAPS
from aiida_gbse.convergence.scope import Scope
from aiida_gbse.convergence.survey_order import order_errors
from aiida_gbse.convergence.traits import traits_of
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.settings import ConvergenceSettings, Settings

EDGE, WINDOWS = 2.5, [(1, 1), (2, 2), (3, 4), (4, 8)]
# As in a dichalcogenide: two dark states, the bright A, and then two dark states and the bright B.
IS_BRIGHT = np.array([0, 0, 1, 1, 0, 0, 1, 1])


def series_of(parameters, lattice=HEXAGONAL, **keywords):
    settings, crystal = Settings(), Cell(np.array(lattice, float), ("Ne",), np.zeros((1, 3)))
    stages = settings.integrals_input(), settings.screening_input()
    return ParameterSeries.of(crystal, parameters, *stages, False, **keywords)


def spinor_run(energy_s, strength_s=IS_BRIGHT, has_optics=True):
    """The energies and traits of states that are given in any order."""
    order = np.argsort(energy_s, kind="stable")
    energy_s, strength_s = np.array(energy_s)[order], np.array(strength_s, float)[order]
    share_s = 0.5 * (strength_s > 0)
    result = SimpleNamespace(
        exciton_ev=energy_s,
        optical_ev=energy_s,
        oscillator_strength=strength_s[:, None][:, : int(has_optics)],
        spin_character=dict.fromkeys(("singlet", "up", "down"), share_s),
    )
    return {"singlet_ev": [], "triplet_ev": [], "exciton_ev": energy_s.tolist(), **traits_of(result, 3)}


def survey_of(rows, limit_s):
    """As the stage gives it: each window ascends, and all bands are in the order of the widest."""
    windows = [
        {"valence": v, "conduction": c, "exciton_ev": sorted(row)} for (v, c), row in zip(WINDOWS, rows, strict=True)
    ]
    all_bands = {"exciton_ev": limit_s[np.argsort(rows[-1])].tolist()}
    return {"windows": windows, "all_bands": all_bands, "second_order_error": {"exciton_ev": [1e-4] * len(limit_s)}}


def concluded(run_at, parameters, survey=None, bright=None, **table):
    settings, series, runs = ConvergenceSettings(parameters=parameters, **table), series_of(parameters), {}
    common = {**dict.fromkeys(GAPS, EDGE), "numerics_ev": 1e-4, "core_hours": 0.0, "finite_size_limited": False}
    point = Point()
    while point is not None:
        runs[point] = common | {"valence": 1, "conduction": 1} | run_at(series.values(point), point)
        planner = Planner(ErrorModel(settings, series, runs, survey), 0.0)
        point = (step := planner.next_step()) and step.point
    return conclusion(planner, Scope(), bright)


@dataclass
class Sheet:
    """A lies `above` the first dark state at the limit. Each parameter moves the bright states more than the dark."""

    above: float
    strength_s: np.ndarray = field(default_factory=IS_BRIGHT.copy)
    has_optics: bool = True

    def energies(self, grid=np.inf, screening=np.inf, pairs=np.inf):
        # The two dark states are one level on some grids and two on others.
        limit_s = 2.0 + np.array([0, 0.0008 + 0.1 / grid**2, self.above, self.above, 0.2, 0.2, 0.23, 0.23])
        of_screening_s = 0.1 * np.exp(-0.6 * screening) * (1 + IS_BRIGHT)
        return limit_s - (12 + 20 * IS_BRIGHT) / grid**3 + of_screening_s + (0.004 + 0.012 * IS_BRIGHT) / pairs

    def run(self, values, point):
        energy_s = self.energies(values["kgrid"][0], values["screening"][0], prod(WINDOWS[point.bands]))
        return spinor_run(energy_s, self.strength_s, self.has_optics)

    def converge(self, **table):
        survey = survey_of([self.energies(6, 3, prod(window)) for window in WINDOWS], self.energies(6, 3))
        return concluded(self.run, ("kgrid", "screening", "bands"), survey, **table)


@pytest.mark.parametrize("above", [-0.03, -0.003, 0.0004, 0.003, 0.04, 0.075])
def test_the_lowest_and_the_first_bright_level_lie_inside_the_bar_through_their_crossings(above):
    found, limit_s = Sheet(above).converge(tolerance=0.008), np.sort(Sheet(above).energies())
    assert found["converged"] and not found["warnings"] and found["singlet_ev"] == found["triplet_ev"] == []
    assert len(found["exciton_ev"]) == (2 if above < -0.02 else 4)
    assert found["exciton_ev"] == pytest.approx(limit_s[: len(found["exciton_ev"])], abs=found["error_ev"])
    assert found["optical_gap_ev"] == pytest.approx(2 + above, abs=found["optical_gap_error_ev"])
    assert found["binding_energy_ev"] == pytest.approx(EDGE - 2 - above, abs=found["binding_energy_error_ev"])
    every = found["exciton_ev"] + found["higher_exciton_ev"]
    assert len(every) == 8 and every == sorted(every)


def test_without_a_bright_level_there_is_no_binding_energy_unless_light_makes_no_excitons():
    dark = Sheet(0.04, 0 * IS_BRIGHT).converge()
    assert dark["exciton_ev"][0] == pytest.approx(2.0, abs=dark["error_ev"])
    assert {dark[f"{name}{end}"] for name in ("optical_gap", "binding_energy") for end in ("_ev", "_error_ev")} == {
        None
    }
    assert any("no computed level is bright" in warning for warning in dark["warnings"])
    moving = Sheet(0.04, has_optics=False).converge()
    assert moving["binding_energy_ev"] == pytest.approx(EDGE - 2, abs=moving["binding_energy_error_ev"])
    assert moving["optical_gap_ev"] is None and not moving["warnings"]


def test_a_level_that_is_bright_in_only_one_of_the_last_runs_is_warned_of():
    def run_at(values, point):
        strength_s = [2e-3 if point.screening else 5e-4, 1, 0]
        return spinor_run(np.array([2.0, 2.1, 2.3]) + 0.5 * np.exp(-0.6 * values["screening"][0]), strength_s)

    found = concluded(run_at, ("screening",))
    assert found["optical_gap_ev"] == pytest.approx(2.0, abs=found["optical_gap_error_ev"])
    assert any("do not agree" in warning for warning in found["warnings"])


def test_states_are_paired_by_their_traits_and_not_by_an_accidental_degeneracy():
    reference = spinor_run([2.0, 2.0005, 2.03, 2.03, 2.2, 2.202, 2.23, 2.23])
    crossed = spinor_run([1.7, 1.702, 1.66, 1.66, 1.9, 1.9, 1.93, 1.93])
    assert same_states(reference, crossed).tolist() == [2, 3, 0, 1, 4, 5, 6, 7]
    assert same_states(reference, spinor_run([1.7, 1.702, 1.8], [0, 0, 1])).tolist() == [0, 1, 2, 2, 2, 2, 2, 2]
    # With equal marks, the degeneracy decides among close levels.
    dark = [spinor_run(energies, [0] * 3) for energies in ([2.0, 2.0, 2.004], [1.9, 1.904, 1.904])]
    assert same_states(*dark).tolist() == [1, 2, 0]


@pytest.mark.parametrize(("count", "states"), [(1, 4), (3, 6)])
def test_the_levels_are_followed_at_least_to_the_first_bright_one(count, states):
    run = spinor_run([2.0, 2.0, 2.03, 2.03, 2.2, 2.2, 2.23, 2.23])
    assert [n for _, level in LevelTracker(run, count).states(run) for n in level] == list(range(states))


def test_a_crossing_that_the_survey_cannot_see_is_in_its_error():
    # The second state falls through the first, and a third is far off. The second order lowers them unequally.
    own_is = np.array([[2.0, 2.01, 2.4], [1.998, 1.98, 2.39]])
    own_limit_s = own_is[-1] - [0.001, 0.005, 0.002]
    energy_is, limit_s = np.sort(own_is), own_limit_s[np.argsort(own_is[-1])]
    error_is = order_errors(own_is[0], energy_is, limit_s)
    miss_is = abs((limit_s - energy_is) - (own_limit_s - own_is))
    assert miss_is[:, :2].min() > 0.003 and error_is == pytest.approx(miss_is)


def test_a_dark_level_that_a_wide_window_brings_below_the_bright_one_is_followed_too():
    def energies(pairs):
        return np.array([2.0, 2.1, 2.05, 2.5]) + np.array([0.2, 0.08, 0.2, 0.1]) / pairs

    rows = [energies(prod(window)) for window in WINDOWS]
    survey = survey_of(rows, energies(np.inf))
    found = concluded(lambda _, point: spinor_run(rows[point.bands], [0, 1, 0, 0]), ("bands",), survey, tolerance=0.01)
    assert found["converged"] and not found["warnings"]
    assert found["exciton_ev"] == pytest.approx([2.0, 2.05, 2.1]) and found["optical_gap_ev"] == pytest.approx(2.1)


@pytest.mark.parametrize(("spacing", "moves"), [(0.002, True), (0.3, False)])
def test_singlets_that_were_not_followed_stay_above_those_that_were(spacing, moves):
    def run_at(values, _):
        energy = 2.0 - 30 / values["kgrid"][0] ** 3
        return {"singlet_ev": [energy, energy + spacing], "triplet_ev": []}

    found = concluded(run_at, ("kgrid",), bright=[[1]], max_runs=3)
    assert found["singlet_ev"] == pytest.approx([2.0]) and found["corrections_ev"]["kgrid"] > 0.002
    second = 2.0 + spacing - found["corrections_ev"]["kgrid"] * (not moves)
    assert found.get("higher_singlet_ev") == (pytest.approx([second]) if moves else None)
    assert found["optical_gap_ev"] == pytest.approx(second) and found["optical_gap_error_ev"] is None
    assert "Raise convergence.levels" in found["notes"][0] and "exciton_ev" not in found


@pytest.mark.parametrize("lattice", [[[8.0, 0, 0]], HEXAGONAL, FCC])
def test_the_survey_of_spinors_has_fewer_k_points(lattice):
    scalar, spinors = (series_of(["kgrid", "bands"], lattice, has_spinors=one) for one in (False, True))
    assert prod(spinors.survey_kgrid) < prod(scalar.survey_kgrid)
    assert replace(spinors, survey_kgrid=scalar.survey_kgrid) == scalar


@pytest.mark.parametrize(("moments", "bases"), [([2.9, -2.9], 2), ([0.1, -0.1], 1), (None, 1)])
def test_a_basis_with_another_magnetic_state_ends_the_series(moments, bases):
    def basis(orbitals, moments):
        magnet = {"magnetic_moment": 0, "atomic_moments": moments} if moments else {}
        return described({"orbitals": orbitals, "basis_error_ev": 1 / orbitals, **magnet}, 0.1, "", 0.0)

    series = series_of(["basis"]).with_basis(basis(20, [3.0, -3.0])).with_basis(basis(30, moments))
    assert len(series.bases) == bases and len(series.choices["basis"]) == (3 if bases == 2 else 1)
