import shutil

import h5py
import numpy as np
import pytest
from model_crystals import largest_difference, tables
from oracles import PlaneWaves

from aiida_gbse.engine.kernel.file import Kernel
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.engine.solve.davidson import Subspace, first_guess, lowest_states
from aiida_gbse.engine.solve.matvec_dense import StoredTerm
from aiida_gbse.engine.solve.matvec_fft import ConvolvedTerm
from aiida_gbse.excitons.brightness import bright_levels
from aiida_gbse.excitons.result import load_result
from aiida_gbse.runtime.checksum import write_checksum
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Settings, SolveInput
from aiida_gbse.units import HARTREE_EV

SHEET = tables([12, 12], [3, 3], valence=3, conduction=1, scissor=1.0)
BULK = tables([3, 2, 4], None, valence=3, conduction=1)


@pytest.mark.parametrize("case", ["sheet", "displaced", "bulk"])
def test_the_convolution_is_the_stored_matrix(case, sheet_pipeline, bulk_pipeline):
    displaced = tables([5, 4], [3, 3], valence=2, conduction=2, singularity="displaced")
    run = bulk_pipeline(**BULK) if case == "bulk" else sheet_pipeline(**(SHEET if case == "sheet" else displaced))
    kernel, parallel = Kernel.load(run.kernel), ParallelContext.start()
    vectors = np.random.default_rng(0).normal(size=(len(kernel.energy_t), 3))
    stored = StoredTerm(kernel.sectors[0][0], parallel).apply(vectors)
    np.testing.assert_allclose(
        ConvolvedTerm(kernel.sectors[0][0], parallel).apply(vectors), stored, atol=1e-4 * abs(stored).max()
    )


@pytest.mark.parametrize("stored", [True, False])
def test_davidson_and_lanczos_match_full_diagonalisation(sheet_pipeline, monkeypatch, stored):
    settings = tables([12, 12], [3, 3], valence=3, conduction=1, scissor=1.0, states=7)
    settings["absorption"] = {"broadening": 0.3}
    full = sheet_pipeline(**settings)
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: False)
    monkeypatch.setattr(solve, "stores_matrix", lambda *_: stored)
    iterated = sheet_pipeline(ParallelContext(2, 1e9 + stored), **settings)
    assert iterated.summary["kernel_stored"] is stored
    assert largest_difference(full, iterated) < 1e-5
    for name, curve in full.result.spectrum.items():
        np.testing.assert_allclose(iterated.result.spectrum[name], curve, atol=1e-3 * curve.max())
    np.testing.assert_allclose(
        iterated.result.oscillator_strength[:2].sum(axis=0), full.result.oscillator_strength[:2].sum(axis=0), atol=1e-3
    )


def test_the_memory_given_decides_whether_the_matrix_is_stored():
    size = (20808, 10404, [(40, 85)], 20)
    assert solve.stores_matrix(*size, ParallelContext(2, 8e9))
    assert not solve.stores_matrix(*size, ParallelContext(2, 2e9))


def test_davidson_loses_no_member_of_a_degenerate_set():
    """Six blocks that never mix, five of them alike; the odd one's low state lies far from its lowest diagonal."""
    diagonal = np.linspace(0.3, 1.0, 150)
    block = np.diag(diagonal) - 0.003
    odd = np.diag(diagonal + 0.2) - 0.006
    matrix = np.kron(np.diag([1, 1, 1, 1, 1, 0]), block) + np.kron(np.diag([0, 0, 0, 0, 0, 1]), odd)
    diagonal = np.concatenate([np.tile(diagonal, 5), diagonal + 0.2])
    guess = first_guess(diagonal, 8)
    apply = matrix[None].__matmul__
    found, _ = lowest_states(apply, diagonal, Subspace(guess, apply(guess)), 8, 1e-6, lambda *_: None)
    np.testing.assert_allclose(found.energy_n[:8], np.linalg.eigvalsh(matrix)[:8], atol=1e-8)


@pytest.mark.parametrize("gauge", ["length", "velocity"])
@pytest.mark.parametrize("iterate", [False, True])
def test_with_the_kernel_off_the_two_spectra_coincide(sheet_pipeline, tmp_path, monkeypatch, gauge, iterate):
    run = sheet_pipeline(**SHEET)
    kernel = shutil.copy(run.kernel, tmp_path / "kernel.h5")
    with h5py.File(kernel, "r+") as file:
        file["direct"][...] = file["exchange_factor"][...] = 0
    write_checksum(kernel)
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: not iterate)
    STAGES["solve"].run(
        SolveInput(states=2, absorption={"gauge": gauge}),
        {"kernel": kernel},
        tmp_path / "excitons.h5",
        ParallelContext.start(),
    )
    spectrum = load_result(tmp_path / "excitons.h5")[0].spectrum
    for name in "conductivity_e2_per_hbar", "absorbance":
        independent = run.result.spectrum[f"independent_{name}"]
        np.testing.assert_allclose(spectrum[name], independent, atol=1e-3 * independent.max())
        np.testing.assert_allclose(spectrum[f"independent_{name}"], independent, atol=1e-9)
    assert abs(run.result.spectrum["absorbance"] - independent).max() > 0.3 * independent.max()


def test_epsilon_2_gives_the_static_constant_by_kramers_kronig(bulk_pipeline):
    """Without local fields, over all bands: ε = 1 + (2/π) ∫ ε₂/ω dω, against the plane-wave sum."""
    spectrum = bulk_pipeline(**tables([2, 2, 2], None, 4, 4)).result.spectrum
    energy = spectrum["energy_ev"][1:]
    found = 1 + 2 / np.pi * (spectrum["independent_epsilon_2"][1:, 0] / energy).sum() * energy[0]
    inverse = PlaneWaves(bulk_pipeline.mean_field, (2, 2, 2), cutoff=0.1).inverse_dielectric(np.array([1e-4, 0, 0]))
    assert found == pytest.approx(1 / inverse[0, 0].real, rel=1e-3)
    # σ = ε₀ ω ε₂ in SI, integrated over the lines.
    sigma = 8.8541878e-12 * (energy / 6.5821196e-16) @ spectrum["epsilon_2"][1:] / 100
    np.testing.assert_allclose(spectrum["conductivity_s_per_cm"].sum(axis=0), sigma, rtol=1e-6)


def test_oscillator_strengths_add_up_to_the_absorbance(sheet_pipeline):
    """∫ σ dω = π f / 2A in atomic units, and graphene's σ = 1/4 absorbs 2.29%."""
    run = sheet_pipeline(**tables([3, 3], [3, 3], states=36))
    spectrum, area = run.result.spectrum, sheet_pipeline.mean_field.crystal.volume
    integral = spectrum["conductivity_e2_per_hbar"].sum(axis=0) * spectrum["energy_ev"][1] / HARTREE_EV
    np.testing.assert_allclose(integral, np.pi * run.result.oscillator_strength.sum(axis=0) / (2 * area), rtol=1e-5)
    np.testing.assert_allclose(
        spectrum["absorbance"], 4 * 0.0229253 * spectrum["conductivity_e2_per_hbar"], rtol=1e-5, atol=1e-12
    )


@pytest.mark.parametrize("iterate", [False, True])
def test_more_states_are_sought_while_all_are_dark(sheet_pipeline, tmp_path, monkeypatch, iterate):
    """The lowest five states are made dark, by taking them out of the position's matrix elements."""
    run = sheet_pipeline(**SHEET)
    kernel = shutil.copy(run.kernel, tmp_path / "kernel.h5")
    amplitudes = run.result.wavefunctions.singlet_skvc[:5].reshape(5, -1)
    dark = amplitudes.real + amplitudes.imag
    with h5py.File(kernel, "r+") as file:
        file["position_bohr"][...] -= file["position_bohr"][()] @ dark.T @ dark
    write_checksum(kernel)
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: not iterate)

    def solved(**settings):
        output = tmp_path / f"{settings}.h5"
        STAGES["solve"].run(SolveInput(states=2, **settings), {"kernel": kernel}, output, ParallelContext.start())
        return load_result(output)[0]

    assert not bright_levels(fixed := solved(), 2) and len(fixed.singlet_ev) == 2
    grown = solved(until_bright=True)
    first = bright_levels(grown, 2)[0].start
    assert 5 <= first < len(grown.singlet_ev) == len(grown.triplet_ev) <= 2 * first
    np.testing.assert_allclose(grown.singlet_ev, run.result.singlet_ev[: len(grown.singlet_ev)], atol=1e-4)


def test_only_the_default_spinor_states_on_the_protocols_grid_grow():
    given = {}, {"states": 21}, {"kgrid": [6, 6]}, {"spacing": 0.2}, {"spin_orbit": False}
    grows = [Settings(excitons={"spin_orbit": True} | one).solve_input().until_bright for one in given]
    assert grows == [True, False, False, False, False]
