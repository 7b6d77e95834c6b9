"""Magnets and spinors through all the stages, against closed shells, limits and the plain formula."""

from dataclasses import replace

import numpy as np
import pytest
from model_crystals import Pipeline, bulk, by_points, largest_difference, polymer, sheet, tables
from oracles import SpinorPlaneWaves
from spin_crystals import antiferromagnet, as_magnet, ferromagnet, magnetic_chain, with_spin_orbit

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.symmetrize_fock import with_equal_sublattices
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.screening.head_correction import head_correction
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.errors import BandWindowError, SpinError
from aiida_gbse.excitons.radius import spread
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Settings, SurveyInput

SHEET = tables([6, 6], [3, 3], valence=3, conduction=1, tolerance=0.0005, states=108)
CHAIN = tables([8], [4], valence=2, conduction=2, tolerance=0.0005, states=32)


def changed(settings, **excitons):
    return settings | {"excitons": settings["excitons"] | excitons}


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    return lambda mean_field: Pipeline(mean_field, tmp_path_factory.mktemp("spin"))


@pytest.fixture(scope="module")
def heavy_sheet(pipeline):
    return pipeline(with_spin_orbit(sheet(buckling=0.6), 0.02))


@pytest.fixture(scope="module")
def heavy_magnet(pipeline):
    return pipeline(with_spin_orbit(ferromagnet(), 0.02))


def assert_same_spectrum(one, other):
    for name, curve in one.result.spectrum.items():
        assert abs(other.result.spectrum[name] - curve).max() <= 2e-3 * curve.max()


@pytest.mark.parametrize(
    ("model", "settings"),
    [(sheet, by_points(SHEET)), (polymer, CHAIN), (polymer, changed(CHAIN, valence=3, momentum=[0.1], states=48))],
)
def test_spinors_without_coupling_are_the_singlets_and_threefold_triplets(pipeline, model, settings):
    run = pipeline(with_spin_orbit(model(), 0.0))
    closed, spinor = (
        run(**settings),
        run(**changed(settings, spin_orbit=True, states=4 * settings["excitons"]["states"])),
    )
    expected = np.sort(np.r_[closed.result.singlet_ev, closed.result.triplet_ev.repeat(3)])
    np.testing.assert_allclose(spinor.result.exciton_ev, expected, atol=5e-4)
    assert_same_spectrum(closed, spinor)
    assert spinor.summary["singlet_ev"] == spinor.summary["triplet_ev"] == []
    shares = spinor.result.spin_character
    assert shares["singlet"].mean() == pytest.approx(1 / 4) == shares["up"].mean()
    assert shares["singlet"][:3] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        CHAIN,
        by_points(CHAIN),
        changed(CHAIN, tamm_dancoff=False, momentum=[0.1]),
        changed(CHAIN, singularity="displaced"),
    ],
)
def test_a_closed_shell_run_as_a_magnet_gives_its_singlets_and_triplets(pipeline, settings):
    closed, magnet = pipeline(polymer())(**settings), pipeline(as_magnet(polymer()))(**changed(settings, states=64))
    expected = np.sort(np.r_[closed.result.singlet_ev, closed.result.triplet_ev])
    np.testing.assert_allclose(magnet.result.exciton_ev, expected, atol=5e-4)
    assert_same_spectrum(closed, magnet)
    assert magnet.result.spin_character["flip"] == pytest.approx(0)
    radii = [
        spread(waves.bands, amplitudes[:1]).radius(slice(1))
        for run, name in ((closed, "triplet"), (magnet, "exciton"))
        for waves in [run.result.wavefunctions]
        for amplitudes in [getattr(waves, f"{name}_skvc")]
    ]
    assert radii[0] == pytest.approx(radii[1], rel=1e-3)


def test_a_magnets_levels_are_among_those_of_its_spinors_without_coupling(pipeline):
    run, everything = (
        pipeline(with_spin_orbit(magnetic_chain(), 0.0)),
        changed(CHAIN, kgrid=[3], valence=5, conduction=5),
    )
    collinear, spinor = (run(**changed(everything, states=300, spin_orbit=given)) for given in (False, True))
    assert collinear.summary["window_by_spin"] == {"up": [5, 4], "down": [4, 5]}
    keeps_spin = spinor.result.spin_character["flip"] < 0.5
    np.testing.assert_allclose(spinor.result.exciton_ev[keeps_spin], collinear.result.exciton_ev, atol=5e-4)
    assert collinear.summary["continuum_edge_ev"] == collinear.summary["direct_gap_by_spin_ev"]["down"]
    for key in "direct_gap_by_spin_ev", "binding_energy_ev":
        assert spinor.summary[key] == pytest.approx(collinear.summary[key], abs=5e-4)
    with pytest.raises(BandWindowError, match="only 5 valence"):
        run(**changed(everything, valence=6))


@pytest.mark.parametrize(
    ("splitting", "axis", "momentum"),
    [(None, (0, 0, 1), [0, 0, 0]), (None, (0, 0, 1), [0.3, 0.1, 0.15]), (0.02, (1, 2, 0), [0, 0, 0])],
)
def test_spinor_excitons_are_those_of_plane_waves(pipeline, splitting, axis, momentum):
    heavy, shape = with_spin_orbit(bulk(), 0.03), (2, 2, 2) if splitting else (4, 1, 1)
    mean_field = heavy if splitting is None else as_magnet(heavy, splitting)
    settings = tables(shape, [2, 2, 2], 3, 1, momentum=momentum, spin_orbit=True, spin_axis=axis)
    run, oracle = pipeline(mean_field)(**by_points(settings, "large")), SpinorPlaneWaves(mean_field, (2, 2, 2), axis)
    epsilon, crystal = 1 / oracle.inverse_dielectric(np.array([1e-4, 0, 0]))[0, 0].real, mean_field.crystal
    assert run.summary["dielectric_tensor"][0][0] == pytest.approx(epsilon, rel=2e-3)
    correction = head_correction(crystal, KGrid(shape), (epsilon - 1) * crystal.volume / (4 * np.pi) * np.eye(3))
    np.testing.assert_allclose(
        run.result.exciton_ev, oracle.excitons(shape, 6, 2, correction, momentum)[:20], atol=0.002
    )


@pytest.mark.parametrize("name", ["heavy_sheet", "heavy_magnet"])
def test_at_a_finite_momentum_the_levels_are_the_same_without_symmetry(request, name):
    settings = by_points(changed(SHEET, states=12, spin_orbit=True, spin_axis=(1, 0.4, 0.2), momentum=[1 / 6, 0]))
    run = request.getfixturevalue(name)
    used, unused = (run(**settings | {"numerics": {"tolerance": 0.0005, "symmetry": given}}) for given in (True, False))
    assert used.summary["irreducible_q_points"] < unused.summary["irreducible_q_points"] / 2
    assert largest_difference(used, unused) < 5e-4


def test_opposite_momenta_differ_only_in_a_magnet_with_coupling(heavy_sheet, heavy_magnet):
    settings = by_points(changed(SHEET, kgrid=[3, 3], states=4, spin_orbit=True))
    path = {"dispersion": {"path": [[-1 / 3, -1 / 3], [1 / 3, 1 / 3]], "points": 2}}
    for run, differ in (heavy_sheet, False), (heavy_magnet, True):
        along = run(**settings | path).result.dispersion.exciton_ev
        for point, sign in (0, -1), (-1, 1):
            alone = run(**changed(settings, momentum=[sign / 3] * 2))
            np.testing.assert_allclose(along[point, :4], alone.result.exciton_ev, atol=5e-4)
        assert (abs(along[0] - along[-1]).max() > 0.002) == differ


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    ("name", "spin_orbit"), [("heavy_sheet", True), ("heavy_magnet", True), ("heavy_magnet", False)]
)
def test_the_iterations_give_what_diagonalisation_does(request, monkeypatch, name, spin_orbit, stored):
    settings = by_points(tables([4, 4], [2, 2], 2, 1, tolerance=0.02, states=6, spin_orbit=spin_orbit))
    settings |= {"absorption": {"broadening": 0.5}}
    exact = (run := request.getfixturevalue(name))(**settings)
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: False)
    monkeypatch.setattr(solve, "stores_matrix", lambda *_: stored)
    iterated = run(parallel=ParallelContext(1, 4e9 + stored), **settings)
    assert largest_difference(exact, iterated) < 2e-5
    assert_same_spectrum(exact, iterated)


def test_an_antiferromagnets_spins_are_degenerate(pipeline):
    rough, k_kd = antiferromagnet(noise=5e-4), np.array([[0.13]])
    exact, ferrimagnet = with_equal_sublattices(rough), antiferromagnet(noise=0.01)
    split = [np.ptp([solve_bands(spin, k_kd).energy_kn for spin in one.spins], axis=0).max() for one in (rough, exact)]
    assert split[0] > 1e-4 > 1e-12 > split[1]
    assert with_equal_sublattices(ferrimagnet) is ferrimagnet
    run = pipeline(exact)(**by_points(tables([3], [2], 2, 2, tolerance=0.0005, states=24)))
    assert run.result.spin_character["up"][:4] == pytest.approx(0.5, abs=0.02)


def test_a_gap_given_by_hand_is_that_of_the_spinors(heavy_sheet):
    settings = by_points(changed(SHEET, kgrid=[3, 3], states=4, spin_orbit=True))
    plain, given = heavy_sheet(**settings).summary, heavy_sheet(**changed(settings, gap=12.0)).summary
    assert plain["spin_orbit_shift_ev"] < -0.05
    assert plain["direct_gap_ev"] == pytest.approx(plain["mean_field_direct_gap_ev"] + plain["spin_orbit_shift_ev"])
    assert given["direct_gap_ev"] == pytest.approx(12.0) == plain["direct_gap_ev"] + given["scissor_ev"]
    assert given["mean_field_direct_gap_ev"] == pytest.approx(plain["mean_field_direct_gap_ev"])


def test_a_mean_field_without_the_terms_is_refused_by_name(pipeline):
    with pytest.raises(SpinError, match=r"excitons\.spin_orbit needs the spin-orbit terms"):
        pipeline(replace(polymer(), description={"source": "CRYSTAL"}))(**changed(CHAIN, spin_orbit=True))


@pytest.mark.parametrize(("model", "spin_orbit"), [(polymer, True), (magnetic_chain, False), (magnetic_chain, True)])
def test_the_survey_gives_the_levels_of_a_run(pipeline, tmp_path, model, spin_orbit):
    settings = changed(CHAIN, kgrid=[4], states=4, spin_orbit=spin_orbit)
    run, given = pipeline(with_spin_orbit(model(), 0.02))(**settings), Settings(**settings)
    survey = SurveyInput(
        screening=given.screening_input(), valence=2, conduction=2, states=4, spin_orbit=given.excitons.coupling
    )
    summary = (
        STAGES["survey"]
        .run(survey, {"integrals": run.integrals}, tmp_path / "survey.h5", ParallelContext.start())
        .summary
    )
    np.testing.assert_allclose(summary["windows"][0]["exciton_ev"], run.result.exciton_ev, atol=5e-4)
    assert summary["all_bands"]["exciton_ev"][0] < summary["windows"][0]["exciton_ev"][0]
