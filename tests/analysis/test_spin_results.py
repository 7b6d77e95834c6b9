"""What a user reads of a magnet, or of a run with spin-orbit coupling."""

import html
import json
from dataclasses import replace

import numpy as np
import pytest
from model_crystals import Pipeline, polymer, sheet, tables
from model_runs import solved
from spin_crystals import as_magnet, ferromagnet, with_spin_orbit

import aiida_gbse
from aiida_gbse.analysis import report, result_remarks
from aiida_gbse.analysis.band_structure.plots import dos_picture, path_picture
from aiida_gbse.analysis.band_structure.record import band_structure_at
from aiida_gbse.analysis.density import electron_density
from aiida_gbse.analysis.gallery import Choices, plots
from aiida_gbse.analysis.level_table import level_table
from aiida_gbse.analysis.levels import UnavailableError
from aiida_gbse.analysis.plots.bands import bands_picture
from aiida_gbse.analysis.plots.study import study_picture
from aiida_gbse.analysis.spin.missing_coupling import atomic_splitting_ev
from aiida_gbse.analysis.subject import Member, Subject, converged_figures, from_path, full_record
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.cli.common.show_results import show_results
from aiida_gbse.engine.band_structure import sampling

pytestmark = pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")


@pytest.fixture(scope="module")
def magnet_folder(tmp_path_factory):
    """The excitons and the bands of a collinear ferromagnet."""
    folder = tmp_path_factory.mktemp("ferromagnet")
    save_mean_field(ferromagnet(), folder / "given.h5")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_OPERATIONS", 0)  # The coarsest path and density of states.
        for command in aiida_gbse.run, aiida_gbse.bands:
            command(folder / "given.h5", folder, **tables([3, 3], valence=2, states=8, scissor=2.0))
    return folder


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    """A magnet with the coupling and with no centre of inversion, so that K and K′ differ."""
    pipeline = Pipeline(with_spin_orbit(as_magnet(sheet(), 0.01, atom=1), 0.02), tmp_path_factory.mktemp("coupled"))
    return solved(pipeline, [6, 6], valence=2, states=12, spin_orbit=True)


def test_with_no_coupling_the_spinor_levels_are_named_and_described_as_singlets_and_triplets(tmp_path):
    pipeline = Pipeline(with_spin_orbit(polymer(), 0.0), tmp_path)
    plain, spinors = (solved(pipeline, [8], states=12, spin_orbit=choice) for choice in (False, True))
    expected, found = (level_table(one)[0] for one in (plain, spinors))
    assert (list(expected), found["singlet"], found["triplet"]) == (["singlet", "triplet"], [], [])
    assert "spin" not in expected["singlet"][0]
    for spin, states in ("singlet", 1), ("triplet", 3):
        one, other = expected[spin][0], next(level for level in found["exciton"] if level["spin"] == spin)
        assert (other["degeneracy"], other["bright"]) == (states, one["bright"])
        for key in "energy_ev", "binding_energy_ev", "radius_angstrom":
            assert other[key] == pytest.approx(one[key], abs=2e-3)
        assert other["spin_character"]["flip"] == pytest.approx(1 - 1 / states, abs=1e-4)
        assert other["valleys"] == [pytest.approx(part, abs=1e-3) for part in one["valleys"]]
        hole_x = np.array([2.6, 2.2, 0.7])
        scalar, summed = (
            electron_density(run.window, run.amplitudes(run.level(name, level["number"])), 4.0, hole_x).values
            for run, name, level in ((plain, spin, one), (spinors, "exciton", other))
        )
        assert abs(summed - scalar).max() < 2e-3 * scalar.max()


def test_an_antiferromagnet_s_degenerate_bands_keep_their_spins_apart(tmp_path):
    """A closed shell run as a magnet stands in for one. Averaging over the spins would lose half the weight."""
    pipeline = Pipeline(as_magnet(polymer()), tmp_path)
    for level in level_table(solved(pipeline, [8], valence=1, states=4))[0]["exciton"]:
        assert {part["spin"]: part["weight"] for part in level["bands"]} == pytest.approx(
            {"up": 0.5, "down": 0.5}, abs=1e-3
        )


def test_a_ferromagnet_s_record_and_table(magnet_folder, capsys):
    record = json.loads((magnet_folder / "result.json").read_text())
    levels = record["levels"]["exciton"]
    assert [level["energy_ev"] for level in levels for _ in range(level["degeneracy"])] == pytest.approx(
        record["exciton_ev"], abs=1e-3
    )
    # The hydrogen atom's empty level has spin down.
    assert {level["spin"] for level in levels} == {part["spin"] for x in levels for part in x["bands"]} == {"down"}
    bright = next(level for level in levels if level["bright"])
    assert [record["optical_gap_ev"], record["binding_energy_ev"]] == pytest.approx(
        [bright["energy_ev"], bright["binding_energy_ev"]], abs=1e-3
    )
    show_results(record | {"atomic_moments": [0.01, -0.001, 0.99], "hubbard_u_ev": {"N": 2.0}}, as_json=False)
    printed = capsys.readouterr().out
    texts = "of the first bright level", "1 μB per cell; by atom 0.01, 0.00, 0.99", "2 eV on N", "eV down", "→c1↓"
    assert [text for text in texts if text not in printed] == []
    show_results(record | {"binding_energy_ev": None, "optical_gap_ev": None}, as_json=False)
    printed = capsys.readouterr().out
    assert "binding energy" not in printed and "raise excitons.states" in printed


def test_a_ferromagnet_s_plots_tell_the_spins_apart(magnet_folder):
    bands, subject = band_structure_at(magnet_folder), from_path(magnet_folder)
    picture = path_picture(bands, "")
    assert {"spin up", "spin down"} <= {line.get_label() for line in picture.figure.axes[0].lines}
    assert sum(picture.columns[f"band{n}_spin"] for n in range(1, 10)) == pytest.approx(1)
    dos = dos_picture(bands, "").figure.axes[0].lines
    filled = {line.get_label(): 0.02 * line.get_ydata()[line.get_xdata() < 1].sum() for line in dos}
    assert filled["spin up"] - filled["spin down"] == pytest.approx(1, abs=1e-3)
    # Five bands of spin up and four of spin down are filled, and the eight empty ones of up hold no electron.
    columns = next(plots(subject, "bands", Choices())).picture.columns
    assert columns["band14_ev"].min() == pytest.approx(bands.figures["indirect_gap_ev"], abs=0.01)
    assert columns["band14_weight"].max() > 0.05 > 1e-4 > columns["band10_weight"].max()
    with pytest.raises(UnavailableError, match=r"no triplets.*one list"):
        next(plots(subject, "texture", Choices("triplet")))


def test_the_density_of_spinors_is_the_sum_over_both_spins(coupled):
    window, amplitude_skvc = coupled.window, coupled.amplitudes(coupled.level("exciton", 1))
    density = electron_density(window, amplitude_skvc, 14.0)
    assert density.contained == pytest.approx(1, abs=5e-3)
    chosen = np.random.default_rng(0).choice(np.flatnonzero(density.values > 1e-3 * density.values.max()), 30)
    points_ix = density.origin_x + np.transpose(np.unravel_index(chosen, density.values.shape)) @ density.steps_3x
    electron_tkci, hole_ukvi = (
        np.array([OrbitalValues(window.mean_field.basis, at_ix).of(part) for part in bands.split()])
        for bands, at_ix in ((window.conduction, points_ix), (window.valence, density.hole_x[None]))
    )
    psi_stui = np.einsum("skvc,tkci,ukv->stui", amplitude_skvc, electron_tkci, hole_ukvi[..., 0].conj())
    expected_i, found_i = (abs(psi_stui) ** 2).sum(axis=(0, 1, 2)), density.values.ravel()[chosen]
    assert found_i / found_i.max() == pytest.approx(expected_i / expected_i.max(), abs=1e-4)


def test_without_time_reversal_the_two_valleys_are_named_and_drawn_apart(coupled):
    level = max(coupled.levels("exciton"), key=lambda one: coupled.weights(one).sum(axis=(1, 2)).max())
    weight_k = coupled.weights(level).sum(axis=(1, 2))
    at_k, at_opposite = (weight_k[coupled.window.grid.index(np.array([n, n]))] for n in (2, 4))
    assert max(at_k, at_opposite) > 2 * min(at_k, at_opposite)
    valleys = {x["name"]: x["weight"] for x in level_table(coupled)[0]["exciton"][level.number - 1]["valleys"]}
    assert (valleys["K"] > valleys["K′"]) == (at_k > at_opposite)
    columns = bands_picture(coupled, level, "").columns
    electron_p = sum(columns[f"band{n + 1}_weight"] for n in coupled.window.conduction_numbers)
    assert [electron_p[columns["label"].index(name)] for name in ("K", "K′")] == pytest.approx([at_k, at_opposite])


def test_low_spin_flips_are_warned_of_only_in_a_magnet_with_the_coupling(coupled, magnet_folder):
    def is_warned(excitons):
        return any("Goldstone" in text for text in result_remarks.of_run(excitons, []).warnings)

    shares = coupled.result.spin_character
    kept = replace(coupled, result=replace(coupled.result, spin_character=shares | {"flip": 0 * shares["flip"]}))
    assert [is_warned(one) for one in (coupled, kept, from_path(magnet_folder).excitons)] == [True, False, False]


def test_reports_and_a_study_s_plot_mix_the_spin_models(coupled, magnet_folder, sheet_excitons, tmp_path, monkeypatch):
    def page(subject):
        report.write_report(subject, tmp_path / "report.html")
        return html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))

    for name in "plots", "asked_plots":
        monkeypatch.setattr(report, name, lambda *_: ())
    more = {"binding_energy_ev": None, "optical_gap_ev": None, "hubbard_u_ev": {"N": 2.0}}
    dark = Subject("dark", replace(coupled, summary=coupled.summary | more))
    text = page(dark)
    assert [
        x for x in ("First exciton", "spin flip", "along (0, 0, 1)", "Hartwigsen", "Dudarev") if x not in text
    ] == []
    assert "Binding energy" not in text and full_record(dark)["levels"]["exciton"]
    subjects = {"plain": Subject("BN", sheet_excitons, record={"notes": []}), "dark": dark}
    subjects["magnet"] = from_path(magnet_folder)
    study = Subject("all", members=[Member(name, "done", None, 1, 0.0, one) for name, one in subjects.items()])
    columns = study_picture(study).columns
    assert columns["spin"] == ["", "0 μB, +U, SOC", "1 μB"]
    assert columns["first_exciton_ev"][:2] == [None, coupled.result.exciton_ev[0]]
    assert f"<td>{coupled.result.exciton_ev[0]:.3f}</td>" in page(study)


def test_a_convergence_without_singlets_has_its_own_limits(coupled, tmp_path, monkeypatch):
    first, *others = (coupled.result.exciton_ev + 0.1).tolist()
    limits = {"singlet_ev": [], "triplet_ev": [], "exciton_ev": [first], "higher_exciton_ev": others}
    limits |= {"optical_gap_ev": others[-1], "binding_energy_ev": 1.0, "converged": True, "reason": ""}
    limits |= {"error_ev": 0.01, "errors_ev": {"kgrid": 0.01}, "corrections_ev": {"kgrid": 0.1}}
    figures = converged_figures(limits, coupled.summary | {"optical_gap_ev": others[-1] - 0.1})
    assert (figures["exciton_ev"], figures["optical_gap_ev"]) == ([first, *others], others[-1])
    monkeypatch.setattr(report, "asked_plots", lambda *_: ())
    report.write_report(Subject("", coupled, limits), tmp_path / "report.html")
    assert f"First exciton</dt><dd>{first:.3f} eV" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("summary", "words"),
    [
        ({"formula": "MoS2", "spin_orbit_estimate_ev": -0.074}, ["lower the direct gap by 74 meV", "Set excitons."]),
        ({"formula": "I2Pb", "source": "CRYSTAL23"}, ["I by about 1 eV", "rough", "up to 0.4 eV", "CRYSTAL's files"]),
        ({"formula": "Kr", "mean_field_source": "PySCF", "tamm_dancoff": False}, ["This mean field", "tamm_dancoff"]),
        ({"formula": "OZn", "spin_orbit_estimate_ev": -0.003}, []),
        ({"formula": "MoS2", "spin_orbit_estimate_ev": -0.074, "spin_orbit": True}, []),
        *(({"formula": formula, "source": "CRYSTAL23"}, []) for formula in ("BN", "C2", "Si2", "P4", "FLi")),
    ],
)
def test_a_missing_coupling_is_warned_of_with_its_size(summary, words):
    for kind in "excitons", "band_structure":
        warnings = result_remarks.of_header(summary, [], kind).warnings
        assert len(warnings) == bool(words) and all(word in warnings[0] for word in words)
    assert result_remarks.of_header(summary, [], "mean_field").warnings == []


@pytest.mark.parametrize(("symbol", "measured"), [("F", 404), ("Cl", 882), ("Br", 3685), ("I", 7603)])
def test_the_rough_splittings_meet_the_halogens_which_are_not_in_their_table(symbol, measured):
    assert atomic_splitting_ev(symbol) * 8065.544 == pytest.approx(measured, rel=0.15)
