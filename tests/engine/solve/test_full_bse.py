"""Beyond Tamm-Dancoff. The energies are held to other calculations in test_against_oracles."""

import numpy as np
import pytest
from model_crystals import bulk, largest_difference, tables

from aiida_gbse.engine.kernel.file import Kernel
from aiida_gbse.engine.screening.head_correction import head_correction
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.engine.solve.davidson import Subspace, first_guess, lowest_states
from aiida_gbse.engine.solve.hamiltonian import Hamiltonian
from aiida_gbse.engine.solve.matvec_dense import StoredTerm
from aiida_gbse.engine.solve.matvec_fft import ConvolvedTerm
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.units import HARTREE_EV


def full(momentum=None, gauge="length", states=5):
    settings = tables([6, 6], [3, 3], 3, 1, scissor=5.0, tamm_dancoff=False, momentum=momentum, states=states)
    return settings | {"absorption": {"broadening": 0.3, "gauge": gauge}}


@pytest.mark.parametrize("bands", [(3, 2), pytest.param((1, 2), marks=pytest.mark.slow)])
def test_each_convolution_is_its_stored_matrix(bulk_pipeline, bands):
    settings = tables([3, 2, 2], None, *bands, tolerance=0.02, scissor=20.0, tamm_dancoff=False, states=1)
    run = bulk_pipeline(**settings, dispersion={"path": [[1 / 3, 0.5, 0], [0, 0.5, 0.5]], "points": 1})
    for number in 0, 1:
        kernel, parallel = Kernel.load(run.kernel, number), ParallelContext.start()
        vectors = first_guess(kernel.energy_t, 1, kernel.is_real)
        for term in kernel.sectors[0]:
            stored = StoredTerm(term, parallel).apply(vectors)
            np.testing.assert_allclose(
                ConvolvedTerm(term, parallel).apply(vectors), stored, atol=1e-4 * abs(stored).max()
            )


@pytest.mark.parametrize(
    ("momentum", "gauge", "stored"),
    [(None, "length", True), (None, "velocity", False), ([1 / 6, 0.5], "length", False)],
)
def test_davidson_and_lanczos_match_full_diagonalisation(sheet_pipeline, monkeypatch, momentum, gauge, stored):
    whole = sheet_pipeline(**full(momentum, gauge))
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: False)
    monkeypatch.setattr(solve, "stores_matrix", lambda *_: stored)
    iterated = sheet_pipeline(ParallelContext(1, 1e9), **full(momentum, gauge))
    assert iterated.summary["error_estimates_ev"]["eigensolver"] > 0
    assert largest_difference(whole, iterated) < 1e-5
    for name, curve in whole.result.spectrum.items():
        np.testing.assert_allclose(iterated.result.spectrum[name], curve, atol=1e-3 * curve.max())


def test_the_strengths_obey_the_sum_rules_of_the_full_bse(sheet_pipeline):
    """Σ E |r_n|² = r (A − B) r, and Σ |r_n|² / E = r (A + B)⁻¹ r, the static response."""
    run = sheet_pipeline(**full(states=108))
    kernel, found = Kernel.load(run.kernel), run.result.wavefunctions
    plus, minus = Hamiltonian(kernel, True, ParallelContext.start()).singlet(np.eye(108))
    energy, square, r_xt = run.result.singlet_ev / HARTREE_EV, abs(found.dipole_sx) ** 2, kernel.position_xt
    np.testing.assert_allclose(energy @ square, np.diag(r_xt @ minus @ r_xt.T), rtol=1e-5)
    np.testing.assert_allclose(1 / energy @ square, np.diag(r_xt @ np.linalg.solve(plus, r_xt.T)), rtol=1e-5)
    x, y = ((abs(a) ** 2).sum(axis=(1, 2, 3)) for a in (found.singlet_skvc, found.singlet_antiresonant_skvc))
    np.testing.assert_allclose(x - y, 1, atol=1e-5)
    assert y.max() > 1e-4


def test_the_singular_series_holds_the_couplings_limit_at_q_zero():
    """Between dipoles the head is 4π (q · d)(q · d′) / V ε q², whose mean over directions has a third."""
    crystal, grid, epsilon = bulk().crystal, KGrid((4, 4, 4)), 5.0
    n_Gd, delta_G = head_correction(crystal, grid, (epsilon - 1) * crystal.volume / (4 * np.pi) * np.eye(3))
    q_Gx = n_Gd / grid.shape @ crystal.reciprocal_dx
    mean = 4 * np.pi / (3 * crystal.volume * epsilon)
    np.testing.assert_allclose((q_Gx.T * delta_G) @ q_Gx / mean, np.eye(3), atol=0.02)


def test_davidson_finds_an_imaginary_energy():
    diagonal = np.linspace(0.3, 1.0, 400)
    a, b = np.diag(diagonal) - 0.0008, np.full((400, 400), -0.0008)
    apply, guess = np.array([a + b, a - b]).__matmul__, first_guess(diagonal, 3)
    found, _ = lowest_states(apply, diagonal, Subspace(guess, apply(guess)), 3, 1e-7, lambda *_: None)
    square = np.sort(np.linalg.eigvals((a - b) @ (a + b)).real)[:3]
    assert square[0] < 0 < square[1]
    np.testing.assert_allclose(found.energy_n[:3] * abs(found.energy_n[:3]), square, atol=1e-9)


@pytest.mark.parametrize("dense", [True, False])
def test_a_triplet_instability_is_reported_as_one(sheet_pipeline, monkeypatch, dense):
    """The gap is lowered until the triplets' A + B, and nothing else, has negative eigenvalues."""

    def run(scissor):
        return sheet_pipeline(
            ParallelContext(1, 1e9 + dense), **tables([3, 3], None, 4, 1, scissor=scissor, tamm_dancoff=False, states=4)
        )

    hamiltonian = Hamiltonian(Kernel.load(run(9.0).kernel), True, ParallelContext.start())
    plus, minus = np.linalg.eigvalsh(hamiltonian.triplet(np.eye(36))) * HARTREE_EV
    lowered = 0.9 * plus[0] + 0.1 * minus[0]
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: dense)
    found = run(9.0 - lowered)
    unstable = (plus < lowered).sum()
    assert found.summary["unstable_triplets"] == (found.result.triplet_ev < 0).sum() == unstable > 0
    assert any("triplet instability" in warning for warning in found.warnings)
    assert not found.result.wavefunctions.triplet_skvc[:unstable].any()
    assert found.result.singlet_ev[0] > 0


def test_a_ground_state_with_no_real_spectrum_is_refused(sheet_pipeline):
    with pytest.raises(SettingsError, match=r"triplet instability.*excitons\.gap"):
        sheet_pipeline(**tables([3, 3], None, 3, 1, tolerance=0.02, gap=1.0, tamm_dancoff=False))
