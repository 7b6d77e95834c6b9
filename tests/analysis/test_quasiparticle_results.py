"""What a user reads of a result with quasiparticles. They come from a table, so that the right answers are known."""

import html
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from model_crystals import tables

import aiida_gbse
from aiida_gbse.analysis import report
from aiida_gbse.analysis.band_structure.plots import path_picture
from aiida_gbse.analysis.band_structure.record import band_structure_at
from aiida_gbse.analysis.band_structure.text import band_facts
from aiida_gbse.analysis.citations import citations
from aiida_gbse.analysis.level_table import level_table
from aiida_gbse.analysis.optical_gap import converged_optical_gap, exciton_figures, optical_gap_text
from aiida_gbse.analysis.plots.bands import bands_picture
from aiida_gbse.analysis.plots.study import study_picture
from aiida_gbse.analysis.subject import Member, Subject, from_path, full_record
from aiida_gbse.analysis.valleys import valley_names
from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.cli.common.show_results import gap_lines, show_results
from aiida_gbse.engine.band_structure import sampling
from aiida_gbse.lattice.kgrid import KGrid

pytestmark = pytest.mark.filterwarnings("ignore::aiida_gbse.errors.GbseWarning")

SAMPLES = Path(__file__).parents[1] / "stored" / "samples"
COMPUTED = {"quasiparticle_method": "evgw0", "quasiparticle_kgrid": [9, 9], "quasiparticle_iterations": 4}
EDGES = {"valence_edge_ev": -7.412, "conduction_edge_ev": -0.6, "band_edge_error_ev": 0.2}


def opening_ev(k_d):
    """1 eV at K, and 1.9 eV at Γ. It has the sheet's symmetry."""
    return 1.3 + 0.2 * np.cos(2 * np.pi * np.array([*k_d, sum(k_d)])).sum()


@pytest.fixture(scope="module")
def folder(sheet_pipeline, tmp_path_factory):
    """The excitons and the bands of the model sheet, whose empty bands are raised by `opening_ev`."""
    folder = tmp_path_factory.mktemp("quasiparticles")
    bands = ["v1", "c1", "c2", "c3", "c4"]
    rows = [f"{k[0]} {k[1]} {band} {opening_ev(k) * (band != 'v1')}" for k in KGrid((6, 6)).k_kd for band in bands]
    (folder / "table.txt").write_text("\n".join(["k1 k2 band correction_ev", *rows]))
    settings = tables([6, 6], states=4) | {"quasiparticles": {"method": "file", "path": str(folder / "table.txt")}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_OPERATIONS", 0)  # The coarsest path and density of states.
        for command in aiida_gbse.run, aiida_gbse.bands:
            command(sheet_pipeline.path, folder, **settings)
    return folder


def with_summary(subject, more):
    return Subject(subject.title, replace(subject.excitons, summary=subject.excitons.summary | more))


def test_both_records_have_the_gaps_before_and_after(folder, sheet_excitons, capsys):
    run, bands = (json.loads((folder / name).read_text()) for name in ("result.json", "bands.json"))
    for record in run, bands:
        assert record["quasiparticle_method"] == "file" and not any("excitons.gap" in x for x in record["warnings"])
        for key in "direct_gap_ev", "indirect_gap_ev":
            assert record[f"mean_field_{key}"] == pytest.approx(sheet_excitons.summary[key])
        opened_ev = record["direct_gap_ev"] - record["mean_field_direct_gap_ev"]
        assert opened_ev == pytest.approx(opening_ev(record["direct_gap_k"]), abs=0.02)
    assert run["exciton_ev"] == sorted(run["singlet_ev"] + run["triplet_ev"])
    assert run["optical_gap_ev"] == next(level["energy_ev"] for level in run["levels"]["singlet"] if level["bright"])
    show_results(run, as_json=False)
    printed, before = capsys.readouterr().out, f"{run['mean_field_direct_gap_ev']:.3f} eV direct"
    assert f"Direct gap {run['direct_gap_ev']:.3f} eV (corrections from a file)" in printed
    assert f"Optical gap {run['optical_gap_ev']:.3f} eV" in printed and f"Mean-field gap {before}" in printed
    assert before in band_facts(bands)["Mean-field gap"]
    assert "Band edges -7.41 and -0.60 eV against the vacuum, each ± 0.20 eV" in gap_lines(run | EDGES)


def test_both_plots_have_the_corrected_bands_and_the_mean_field_s_behind(folder):
    excitons = from_path(folder).excitons
    for picture in (
        bands_picture(excitons, excitons.level("singlet", 1), ""),
        path_picture(band_structure_at(folder), ""),
    ):
        columns = picture.columns
        gap_p, before_p = (columns[f"{start}band5_ev"] - columns[f"{start}band4_ev"] for start in ("", "mean_field_"))
        at_corners = [0, list(columns["label"]).index("K")]
        assert (gap_p - before_p)[at_corners] == pytest.approx([1.9, 1.0], abs=0.01)
        assert [columns[f"{start}band4_ev"].max() for start in ("", "mean_field_")] == pytest.approx([0, 0], abs=0.01)
        [faint] = [line for line in picture.figure.axes[0].lines if line.get_label() == "mean field"]
        assert faint.get_zorder() < picture.figure.axes[0].lines[0].get_zorder()
        assert "quasiparticle energies" in picture.caption and "scissor" not in picture.caption


def test_valleys_are_those_of_the_corrected_bands(folder):
    """A correction that falls steeply towards Γ moves the valley there."""
    excitons = from_path(folder).excitons
    window, known = excitons.window, excitons.window.corrections[0]
    steep = Corrections(window.mean_field, known.k_kd, -20 * known.correction_kn)
    plain, moved = (valley_names(replace(window, corrections=one), excitons.zone) for one in ((), (steep,)))
    assert (set(plain), set(moved)) == ({"M"}, {"Γ"})


def test_the_report_names_and_cites_the_method(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "asked_plots", lambda *_: ())
    tabulated = from_path(folder)
    report.write_report(with_summary(tabulated, COMPUTED | EDGES), tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    texts = "Direct gap (evGW0)", "Optical gap", "9 × 9, in 4 iterations", "Mean-field gap", "against the vacuum"
    assert [
        text for text in (*texts, "no error bar", "Hedin", "Hybertsen", "Rojas", "Shishkin") if text not in page
    ] == []
    assert "Scissor" not in page
    cited = [str(citations(with_summary(tabulated, {"quasiparticle_method": one}))) for one in ("g0w0", "file", None)]
    assert [("Hedin" in text, "Shishkin" in text) for text in cited] == [(True, False), (False, False), (False, False)]


def test_a_study_s_plot_and_report_tell_the_corrections_apart(folder, sheet_excitons, tmp_path, monkeypatch):
    subjects = {"corrected": from_path(folder), "bare": Subject("BN", sheet_excitons, record={"notes": []})}
    study = Subject("both", members=[Member(name, "done", None, 1, 0.0, one) for name, one in subjects.items()])
    picture, summary = study_picture(study), subjects["corrected"].excitons.summary
    assert picture.columns["quasiparticle_method"] == ["file", None]
    assert picture.columns["mean_field_direct_gap_ev"] == pytest.approx([sheet_excitons.summary["direct_gap_ev"]] * 2)
    assert [tick.get_text() for tick in picture.figure.axes[0].get_yticklabels()] == ["corrected (file)", "bare"]
    monkeypatch.setattr(report, "plots", lambda *_: ())
    report.write_report(study, tmp_path / "report.html")
    row = (tmp_path / "report.html").read_text(encoding="utf-8").split("<tr>")[2]
    for key in "mean_field_direct_gap_ev", "direct_gap_ev", "indirect_gap_ev", "optical_gap_ev":
        assert f"<td>{summary[key]:.3f}</td>" in row and ">file<" in row


def test_the_optical_gap_passes_over_dark_levels(sheet_excitons):
    result, levels = sheet_excitons.result, level_table(sheet_excitons)[0]["singlet"]
    strength_sx = result.oscillator_strength.copy()
    strength_sx[: levels[0]["degeneracy"]] = 0
    later = exciton_figures(replace(result, oscillator_strength=strength_sx), 2)
    assert later["optical_gap_ev"] == next(level["energy_ev"] for level in levels[1:] if level["bright"])
    dark = exciton_figures(replace(result, oscillator_strength=0 * strength_sx), 2)
    assert "raise excitons.states" in optical_gap_text(dark) and optical_gap_text(dark | {"momentum": [0.5, 0]}) == ""


@pytest.mark.parametrize(("followed", "expected"), [([1.9], 3.0), ([1.9, 2.8, 2.8], 2.8)])
def test_a_convergence_extrapolates_the_optical_gap_if_it_followed_that_level(followed, expected):
    best = {"singlet_ev": [2.0, 3.0, 3.0, 4.0], "optical_gap_ev": 3.0}
    assert converged_optical_gap({"singlet_ev": followed}, best) == expected


def test_a_result_of_the_first_release_gains_the_keys():
    record = full_record(from_path(SAMPLES / "1"))
    assert record["quasiparticle_method"] is None
    assert record["mean_field_indirect_gap_ev"] == record["indirect_gap_ev"] - record["scissor_ev"]
    assert record["optical_gap_ev"] == pytest.approx(record["singlet_ev"][0])
    assert record["exciton_ev"][0] == record["triplet_ev"][0]
