"""G0W0 against a plain sum over poles, against PySCF's for a molecule, and against itself with no symmetry."""

from dataclasses import replace

import h5py
import model_crystals
import numpy as np
import pytest
from ase.build import molecule
from spin_crystals import with_spin_orbit
from sum_over_poles import SumOverPoles, broadened

from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.engine.quasiparticles.frequencies import Frequencies
from aiida_gbse.engine.quasiparticles.rows import SymmetricRows
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.screening.grids import ScreeningGrids
from aiida_gbse.engine.screening.head_correction import head_corrections
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import BandStructureInput, QuasiparticleInput, Sampling, ScfInput, SpinOrbitInput
from aiida_gbse.units import HARTREE_EV

SHAPE = (3, 3, 3)


def with_potential(mean_field):
    """With a made-up V_xc, which any Σ can be tested with."""
    return replace(mean_field, exchange_correlation_RMN=0.65 * mean_field.fock_RMN - 0.27 * mean_field.overlap_RMN)


def terms_of(mean_field, folder, shape, **settings):
    """The stage's arrays, with energies in hartree, and its `summary`."""
    folder.mkdir(exist_ok=True)
    save_mean_field(mean_field, source := folder / "mean_field.h5")
    asked = QuasiparticleInput(grid=Sampling(kgrid=shape), **{"size": "small", **settings})
    header = STAGES["quasiparticles"].run(asked, {"mean_field": source}, folder / "q.h5", ParallelContext(1, 4e9))
    with h5py.File(folder / "q.h5") as file:
        return {name.removesuffix("_hartree"): file[name][()] for name in file} | {"summary": header.summary}


@pytest.fixture(scope="module")
def narrow_gap():
    """Zinc blende, with its empty bands lowered until its lowest band lies three gaps below the valence top."""
    crystal = model_crystals.bulk()
    fock_RMN = crystal.fock_RMN.copy()
    fock_RMN[~crystal.cells_Rd.any(axis=1), :4, :4] -= 0.215 * np.eye(4)
    return with_potential(replace(crystal, fock_RMN=fock_RMN))


@pytest.fixture(scope="module")
def poles(narrow_gap):
    return SumOverPoles(narrow_gap, SHAPE, np.array([[0, 0, 0], [0, 0, 1], [0, 1, 1], [0, 1, 2]]) / 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["g0w0", "evgw0"])
def test_the_self_energy_is_the_sum_over_poles_far_from_the_gap_too(narrow_gap, poles, method, tmp_path, monkeypatch):
    monkeypatch.setattr(ScreeningGrids, "of", lambda *_: ScreeningGrids(KGrid((1, 1, 1)), KGrid((1, 1, 1)), 0))
    found = terms_of(narrow_gap, tmp_path, SHAPE, size="large", method=method)
    np.testing.assert_allclose(found["k"], poles.grid.k_kd[poles.numbers])
    energy_sn, gap = found["mean_field"] + found["correction"], np.ptp(found["mean_field"][:, 3:5], axis=1).min()
    assert np.ptp(found["mean_field"][:, :4]) > 3 * gap and not np.isnan(energy_sn).any()
    assert (found["summary"]["quasiparticle_iterations"] > 2) == (method == "evgw0")
    star_k = abs(poles.energy_kn[:, None] - poles.energy_kn[poles.numbers]).sum(axis=2).argmin(axis=1)
    in_g_kn = energy_sn[star_k] if method == "evgw0" else poles.energy_kn
    exact_sn, above_sn, below_sn = (
        np.reshape([poles.correlation(k, n, energy_sn[k, n], in_g_kn, shift) for k, n in np.ndindex(4, 8)], (4, 8))
        for shift in (0, 1e-4, -1e-4)
    )
    close = {"atol": 0.005 / HARTREE_EV, "rtol": 0}
    np.testing.assert_allclose(found["correlation"], exact_sn, **close)
    np.testing.assert_allclose(found["exchange"] + found["correlation"], poles.exchange_kn + exact_sn, **close)
    np.testing.assert_allclose(found["correction"], poles.exchange_kn + exact_sn - found["potential"], **close)
    np.testing.assert_allclose(found["weight"], 1 / (1 - ((above_sn - below_sn) / 2e-4).clip(max=0)), atol=5e-3)


@pytest.mark.parametrize(("gap_ev", "widest_ev", "reach_ev"), [(0.05, 200, 14), (1.7, 900, 29), (14, 16, 14)])
def test_the_nodes_serve_any_gap(gap_ev, widest_ev, reach_ev):
    """One wave with a hundred transitions, whose plasmon makes Σ over 10 eV, and a dozen states in G."""
    generator, (gap, widest, reach) = np.random.default_rng(0), np.array([gap_ev, widest_ev, reach_ev]) / HARTREE_EV
    nodes, delta_t = Frequencies.of(gap, widest, reach), gap + (widest - gap) * generator.random(100) ** 4
    weight_t = generator.random(100) * np.minimum(delta_t, 0.15) ** 3 / delta_t**2
    weight_t *= 0.1 / (weight_t @ delta_t)
    b_t, state_m = np.sqrt(2 * weight_t * delta_t), np.r_[0, generator.random(11) ** 3 * widest]
    square_s, vector_ts = np.linalg.eigh(np.diag(delta_t**2) + np.outer(b_t, b_t))
    pole_sm, strength_s = square_s[:, None] ** 0.5 + state_m, (b_t @ vector_ts) ** 2 / (2 * square_s**0.5)

    def mapped(matrix, values):
        return [1, 1j] @ (matrix @ np.r_[values.real, values.imag]).reshape(2, -1)

    chi_j = mapped(nodes.to_frequencies, np.exp(-np.outer(nodes.chi_time_t, delta_t - gap)) @ weight_t)
    sums_t = mapped(nodes.to_times, chi_j / (1 - chi_j)) * np.exp(-np.outer(nodes.sigma_time_t, state_m)).mean(axis=1)
    beyond_x = np.r_[-gap, np.linspace(0, reach, 12)]
    exact_x = [(strength_s @ broadened(pole_sm - x, np.sqrt(0.2 / HARTREE_EV * max(x, 0)))).mean() for x in beyond_x]
    found_x = nodes.summed(np.repeat(sums_t[:, None], len(beyond_x), axis=1), beyond_x)[0]
    np.testing.assert_allclose(found_x, exact_x, atol=1e-3 * abs(np.array(exact_x)).max(), rtol=0)
    np.testing.assert_allclose(found_x[:2], exact_x[:2], atol=1e-3 / HARTREE_EV, rtol=0)


@pytest.mark.parametrize("model", [model_crystals.polymer, model_crystals.sheet, model_crystals.bulk])
def test_the_head_correction_is_analytic_in_the_polarizability(model):
    """Its mean over a circle of complex α is its value at the real centre."""
    crystal = model().crystal
    centre_xx, step_xx = np.diag([30.0, 20, 10]), np.array([[9, 2, 0], [2, -5, 1], [0, 1, 3]])
    circle_jxx = centre_xx + np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)[:, None, None] * step_xx
    grid = KGrid((4,) * crystal.dimension)
    real_G, delta_Gj = (
        head_corrections(crystal, grid, alpha_jxx, 1.0)[1] for alpha_jxx in (centre_xx[None], circle_jxx)
    )
    assert abs(delta_Gj.imag).max() > 0.01 * abs(real_G).max()
    np.testing.assert_allclose(delta_Gj.mean(axis=1), real_G[:, 0], atol=1e-4 * abs(real_G).max())


def test_symmetry_only_saves_time_and_a_stopped_stage_repeats_nothing(tmp_path, monkeypatch):
    sheet = with_potential(model_crystals.sheet((0.3, -0.2, 1.0), 0.7))
    with monkeypatch.context() as patch:
        patch.setattr(SymmetricRows, "of", lambda points, grid, of=SymmetricRows.of: of(points.subgroup([True]), grid))
        plain = terms_of(sheet, tmp_path / "plain", (3, 3))
    saved, save = [], Checkpoints.save

    def save_or_stop(checkpoints, name, piece):
        save(checkpoints, name, piece)
        saved.append(checkpoints.folder / name)
        if name == "part1" and checkpoints.folder.name in ("chi", "w", "correlation1"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", save_or_stop)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            terms_of(sheet, tmp_path / "symmetric", (3, 3))
    symmetric = terms_of(sheet, tmp_path / "symmetric", (3, 3))
    assert len(set(saved)) == len(saved)
    same = [abs(plain["k"] - k_d).sum(axis=1).argmin() for k_d in symmetric["k"]]
    assert len(plain["k"]) > len(same)
    np.testing.assert_allclose(symmetric["correction"], plain["correction"][same], atol=0.001 / HARTREE_EV, rtol=0)
    is_degenerate_kn = np.diff(symmetric["mean_field"]) < 1e-9
    assert np.nanmax(abs(np.diff(symmetric["correction"])[is_degenerate_kn])) < 1e-5


@pytest.mark.parametrize(
    ("lattice", "positions", "shape"),
    [
        pytest.param([[7, 0, 0]], [[0, 0, 0], [3, 0, 0]], (4,), id="a line of atoms", marks=pytest.mark.slow),
        pytest.param([[6.4, 0, 0], [3.2, 4.2, 0]], [[0, 0, 0], [0, 2.9, 0]], (3, 3), id="a mesh with less symmetry"),
    ],
)
def test_a_coulomb_matrix_that_lacks_the_symmetry_is_not_taken_to_have_it(
    lattice, positions, shape, tmp_path, monkeypatch
):
    crystal = with_potential(model_crystals.huckel(lattice, positions, "BN"))
    symmetric = terms_of(crystal, tmp_path / "symmetric", shape)
    monkeypatch.setattr(
        SymmetricRows, "of", lambda points, grid, of=SymmetricRows.of: of(points.subgroup([True]), grid)
    )
    plain = terms_of(crystal, tmp_path / "plain", shape)
    assert symmetric["summary"]["direct_gap_ev"] == pytest.approx(plain["summary"]["direct_gap_ev"], abs=0.003)


def test_a_hybrids_exchange_is_taken_out_and_hartree_fock_needs_no_potential(tmp_path):
    chain = with_potential(model_crystals.huckel([[4.0, 0, 0]], [[0, 0, 0], [1.5, 0, 0]], "HH"))
    half_RMN = chain.exchange_correlation_RMN / 2
    hybrid = replace(chain, exchange_correlation_RMN=half_RMN, fock_exchange_RMN=half_RMN)
    whole, halves = terms_of(chain, tmp_path / "whole", (3,)), terms_of(hybrid, tmp_path / "halves", (3,))
    np.testing.assert_allclose(halves["correction"], whole["correction"], atol=1e-6)
    from_file = replace(chain.without_separate_terms(), description={"source": "CRYSTAL", "functional": "Hartree-Fock"})
    found = terms_of(from_file, tmp_path / "hf", (3,))
    np.testing.assert_allclose(found["correction"], found["correlation"], atol=2e-6)
    np.testing.assert_allclose(found["potential"], whole["exchange"], atol=1e-6)


def test_a_mean_field_without_its_potential_or_with_core_states_is_refused(tmp_path):
    sheet = replace(model_crystals.sheet(), description={"source": "CRYSTAL", "functional": "PBE"})
    with pytest.raises(SettingsError, match=r'exchange-correlation potential.*CRYSTAL.*method = "file"'):
        terms_of(sheet, tmp_path, (3, 3))
    fock_RMN = sheet.fock_RMN.copy()
    fock_RMN[~sheet.cells_Rd.any(axis=1), 4, 4] -= 10
    with pytest.raises(SettingsError, match=r'core states.*method = "file"'):
        terms_of(with_potential(replace(sheet, fock_RMN=fock_RMN)), tmp_path, (3, 3))


@pytest.mark.slow
def test_a_chain_of_distant_molecules_has_pyscfs_molecular_corrections(tmp_path):
    from pyscf import dft, gto, gw, tddft

    atoms = molecule("N2")
    isolated = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis="gth-dzvp", pseudo="gth-pbe")
    ground = dft.RKS(isolated, xc="pbe").run(verbose=0)
    rpa = tddft.dRPA(ground).run(nstates=5 * (isolated.nao - 5), verbose=0)
    reference = gw.GW(ground, freq_int="exact", tdmf=rpa).set(verbose=0)
    exact_n = reference.kernel(orbs=range(2, 7))[2:7] - ground.mo_energy[2:7]

    atoms.set_cell([8.0, 0, 0]), atoms.set_pbc([True, False, False])
    chain = run_scf(atoms, ScfInput(protocol="fast", basis="gth-dzvp", kgrid=(1,)))
    found = terms_of(chain, tmp_path, (3,), size="medium")
    np.testing.assert_allclose(found["correction"][0, 2:7], exact_n, atol=0.03 / HARTREE_EV, rtol=0)


def test_a_sheets_edges_against_the_vacuum_have_the_coupling(tmp_path):
    sheet = replace(with_potential(model_crystals.sheet()), description={"vacuum_step_ev": 0.0})
    scalar = terms_of(with_spin_orbit(sheet, 0.02), tmp_path, (2, 2))["summary"]
    parents = {"mean_field": tmp_path / "mean_field.h5", "quasiparticles": tmp_path / "q.h5"}
    asked = BandStructureInput(spin_orbit=SpinOrbitInput())
    spinor = STAGES["band_structure"].run(asked, parents, tmp_path / "b.h5", ParallelContext(1, 4e9)).summary
    assert spinor["conduction_edge_ev"] - spinor["valence_edge_ev"] == pytest.approx(
        spinor["indirect_gap_ev"], abs=1e-4
    )
    assert spinor["valence_edge_ev"] > scalar["valence_edge_ev"] + 0.05
