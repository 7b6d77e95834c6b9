"""The stage's gaps, bands and masses against tight-binding models that are solved by hand, and against symmetry."""

import re
from dataclasses import replace

import numpy as np
import pytest
from model_crystals import HEXAGONAL, bulk, sheet, tight_binding
from scipy.spatial.transform import Rotation

from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.analysis.band_structure.text import band_facts
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.engine.band_structure import sampling
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.errors import SettingsError
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import BandStructureInput
from aiida_gbse.units import HARTREE_EV

BOND = 5.2 / 3**0.5


@pytest.fixture
def solved(tmp_path, monkeypatch):
    """Run the stage on a mean field, on the coarsest grids that it takes."""
    monkeypatch.setattr(sampling, "_OPERATIONS", 0)

    def solve(mean_field, **settings):
        source, output = tmp_path / "mean_field.h5", tmp_path / "band_structure.h5"
        save_mean_field(mean_field, source)
        STAGES["band_structure"].run(
            BandStructureInput(**settings), {"mean_field": source}, output, ParallelContext(1, 1e9)
        )
        return BandStructure.load(output)

    return solve


def honeycomb(half_gap=0.1, t=-0.09):
    """ε = ± √(Δ² + t² |1 + e^{ik·a} + e^{ik·b}|²)."""
    positions = np.array([[1 / 3, 2 / 3], [2 / 3, 1 / 3]]) @ HEXAGONAL
    hoppings = {(cell, 0, 1): t for cell in [(0, 0), (-1, 0), (0, 1)]}
    return tight_binding(HEXAGONAL, positions, [-half_gap, half_gap], hoppings)


def chain(hoppings, levels=(-0.3, 0.3)):
    return tight_binding([[5, 0, 0]], np.outer(range(len(levels)), [1.3, 0, 0]), levels, hoppings)


def test_a_honeycomb_has_its_bands_gaps_and_dirac_mass(solved):
    bands = solved(honeycomb(), gap=7.0)
    found, curves, gap_ev = bands.figures, bands.curves, 0.2 * HARTREE_EV
    assert [found[f"mean_field_{name}_gap_ev"] for name in ("direct", "indirect")] == pytest.approx([gap_ev] * 2)
    assert [found[f"{name}_gap_ev"] for name in ("direct", "indirect")] == pytest.approx([7.0] * 2)
    assert found["mean_field_valence_top_ev"] == pytest.approx(-gap_ev / 2)
    assert {found[f"{place}_point"] for place in ("direct_gap", "valence_top", "conduction_bottom")} == {"K"}

    phase_pd = np.exp(2j * np.pi * curves.path.momentum_pd * [-1, 1])
    beyond_p = (np.hypot(0.1, 0.09 * abs(1 + phase_pd.sum(axis=1))) - 0.1) * HARTREE_EV
    assert curves.energy_pn == pytest.approx(np.transpose([-beyond_p, 7.0 + beyond_p]), abs=1e-9)
    assert list(filter(None, curves.path.labels)) == ["G", "M", "K", "G"]
    for name, neighbours in ("G", 3), ("M", 1), ("K", 0):
        beyond = (np.hypot(0.1, 0.09 * neighbours) - 0.1) * HARTREE_EV
        point = found["special_points"][name]
        assert [*point["valence_ev"], *point["conduction_ev"]] == pytest.approx([-beyond, 7.0 + beyond], abs=1e-9)

    # m = Δ/v², with v = 3 t d / 2.
    for edge in found["effective_masses"].values():
        assert edge["tensor"] == pytest.approx(np.eye(2) * 0.1 / (1.5 * 0.09 * BOND) ** 2, abs=1e-5)

    dos = curves.density_of_states()
    in_gap_e = (dos["energy_ev"] > 0.02) & (dos["energy_ev"] < 6.98)
    assert not dos["states_per_ev"][in_gap_e].any() and dos["states_below"][in_gap_e] == pytest.approx(2)
    assert dos["states_per_ev"] @ np.diff(curves.limit_e) == pytest.approx(4)


def test_a_turned_orthorhombic_crystal_has_its_mass_tensors_and_an_indirect_gap(solved):
    length_d, turn_xx = np.array([6.0, 7.0, 9.0]), Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
    lattice_dx, t_nd = np.diag(length_d) @ turn_xx, np.array([[0.01, 0.02, 0.005], [0.03, -0.01, -0.02]])
    hoppings = {(tuple(np.eye(3, dtype=int)[d]), n, n): t for (n, d), t in np.ndenumerate(t_nd)}
    found = solved(tight_binding(lattice_dx, [[0, 0, 0], lattice_dx.sum(axis=0) / 2], [-0.3, 0.3], hoppings)).figures
    assert found["indirect_gap_ev"] == pytest.approx((0.6 - 2 * abs(t_nd).sum()) * HARTREE_EV)
    assert found["direct_gap_ev"] == pytest.approx((0.6 - 2 * abs(t_nd[1] - t_nd[0]).sum()) * HARTREE_EV)
    assert (found["valence_top_point"], found["conduction_bottom_point"]) == ("G", "X")
    assert found["conduction_bottom_k"] == [0.5, 0, 0]
    for carrier, t_d in zip(("hole", "electron"), t_nd, strict=True):
        mass_d, edge = 1 / (2 * abs(t_d) * length_d**2), found["effective_masses"][carrier]
        assert edge["tensor"] == pytest.approx(turn_xx.T @ np.diag(mass_d) @ turn_xx, abs=1e-5)
        assert edge["principal"] == pytest.approx(sorted(mass_d, reverse=True), rel=1e-5)
        assert abs(edge["principal_axes"] @ turn_xx[np.argsort(-mass_d)].T) == pytest.approx(np.eye(3), abs=1e-4)


def test_degenerate_bands_have_a_mass_each_and_a_flat_band_has_none(solved):
    found = solved(chain({((1,), 1, 1): -0.01, ((1,), 2, 2): -0.04}, levels=[-0.3, 0.32, 0.38])).figures
    hole, electron = (found["effective_masses"][carrier] for carrier in ("hole", "electron"))
    assert (hole["principal"], hole["tensor"]) == ([None], None)
    assert (electron["degeneracy"], electron["tensor"], electron["principal"]) == (2, None, None)
    assert electron["by_direction"] == {"100": pytest.approx([2.0, 0.5])}
    assert band_facts(found)["Hole mass"] == "flat" and "2.00, 0.500 along [100]" in band_facts(found)["Electron mass"]


def test_zinc_blende_has_warped_holes_and_electrons_in_a_valley_on_an_axis(solved):
    found = solved(bulk()).figures
    hole = found["effective_masses"]["hole"]
    assert (found["valence_top_point"], hole["degeneracy"], found["conduction_bottom_point"]) == ("G", 3, "G–X")
    # Three parameters give all three bands (Dresselhaus, Kip and Kittel). [100] has L and M, and [111] then has N.
    inverse = {direction: 1 / np.array(masses) for direction, masses in hole["by_direction"].items()}
    (M, _, L), N = inverse["100"], inverse["111"][2] - inverse["111"][0]
    assert inverse["001"] == pytest.approx([M, M, L], rel=1e-4)
    assert inverse["111"] == pytest.approx((L + 2 * M + np.array([-N, -N, 2 * N])) / 3, rel=1e-3)
    assert inverse["011"] == pytest.approx(sorted([M, (L + M - N) / 2, (L + M + N) / 2]), rel=1e-3)
    assert re.fullmatch(r"6\.\d+ along [xyz], 23\.\d across it", band_facts(found)["Electron mass"])
    assert [len(side) for side in found["special_points"]["L"].values()] == [3, 4, 4]


def test_a_band_that_is_no_parabola_is_warned_of(solved):
    # The hopping to second neighbours cancels the k² term, and leaves k⁴.
    bands = solved(chain({((1,), 0, 0): 0.02, ((10,), 1, 1): -0.04, ((20,), 1, 1): 0.01}))
    assert [("electron" in text, "not parabolic" in text) for text in bands.header.warnings] == [(True, True)]


def test_a_deeper_valley_between_the_points_of_the_search_is_warned_of(solved):
    # The search has 18 points. On them this band is lowest at Γ, and between them it is lower still near X.
    bands = solved(chain({((1,), 1, 1): 0.003, ((17,), 1, 1): -0.005, ((19,), 1, 1): -0.005}))
    lowest_ev = bands.curves.energy_pn[:, 1].min()
    assert lowest_ev < bands.figures["indirect_gap_ev"] - 0.005
    assert any("indirect gap is" in text and "meV smaller" in text for text in bands.header.warnings)


def test_dropped_bands_are_left_out(solved):
    bands = solved(replace(sheet(), overlap_cutoff=0.3))
    assert np.isnan(bands.curves.energy_pn).any() and np.nanmax(bands.curves.energy_pn) < 100
    assert all(max(point["conduction_ev"]) < 100 for point in bands.figures["special_points"].values())
    assert np.diff(bands.curves.states_below_e).min() > -1e-12


def test_a_scissor_that_closes_the_gap_is_refused(solved):
    with pytest.raises(SettingsError, match="closes the gap"):
        solved(honeycomb(), scissor=-6.0)
