"""Chains of distant open-shell molecules, against PySCF's unrestricted methods and its integrals."""

import h5py
import numpy as np
import pytest
from model_crystals import Pipeline, tables
from pyscf import gto, scf, tdscf
from scipy.optimize import brentq

from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.errors import SettingsError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.inputs.basis_sets import contracted
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import QuasiparticleInput, Sampling
from aiida_gbse.units import HARTREE_EV

CLOSE_FIT = {"fitting": {"size": "large", "metric": "attenuated", "omega": 0.2}}
AMINO, TRIHYDROGEN = "N 0 0 0; H 1.2 1.5 0.2; H 1.2 -1.5 -0.2", "H 0 -1.9 0; H 0.3 0 0; H 0 1.7 0"


def unrestricted(atoms):
    return scf.UHF(gto.M(atom=atoms, unit="bohr", basis="6-31g", spin=1, verbose=0)).run(conv_tol=1e-12)


def chain_of(radical, apart):
    mol = radical.mol
    shells = [contracted(mol.bas_angular(s), mol.bas_exp(s), mol.bas_ctr_coeff(s)[:, 0]) for s in range(mol.nbas)]
    crystal = Cell(np.array([[apart, 0, 0]]), tuple(mol.elements), mol.atom_coords())
    basis = Basis(crystal, tuple(shells), np.array([mol.bas_atom(s) for s in range(mol.nbas)]))
    matrices = radical.get_ovlp()[None], radical.get_fock()[:, None]
    return MeanField(basis, np.zeros((1, 1), int), *matrices, mol.nelectron, description={"functional": "hf"}, moment=1)


@pytest.mark.parametrize("tamm_dancoff", [True, False])
def test_far_apart_radicals_have_their_unrestricted_cis_and_tdhf_levels(tmp_path, tamm_dancoff):
    amino = unrestricted(AMINO)
    settings = tables([1], None, 5, 9, states=6, tamm_dancoff=tamm_dancoff) | CLOSE_FIT
    result = Pipeline(chain_of(amino, 80.0), tmp_path)(**settings).result
    expected = (tdscf.TDA if tamm_dancoff else tdscf.TDHF)(amino).run(nstates=9)
    np.testing.assert_allclose(result.exciton_ev, expected.e[:6] * HARTREE_EV, atol=0.005)
    np.testing.assert_allclose(result.oscillator_strength.mean(axis=1), expected.oscillator_strength()[:6], atol=3e-4)


def test_a_lone_electron_has_its_exact_level_and_no_self_energy(tmp_path):
    atom = scf.uhf.UHF(gto.M(atom="H 0 0 0", basis="6-31g", spin=1, verbose=0)).run()
    chain = Pipeline(chain_of(atom, 80.0), tmp_path)
    exact_n = atom.eig([atom.get_hcore()] * 2, atom.get_ovlp())[0][0]
    run = chain(**tables([1], None, 1, 1, states=1) | CLOSE_FIT)
    assert run.result.exciton_ev[0] == pytest.approx((exact_n[1] - exact_n[0]) * HARTREE_EV, abs=0.005)
    assert run.summary["window_by_spin"] == {"up": [1, 1]}
    with pytest.raises(SettingsError, match="G0W0 needs electrons of both spins"):
        STAGES["quasiparticles"].run(
            QuasiparticleInput(), {"mean_field": chain.path}, tmp_path / "q.h5", ParallelContext(1, 4e9)
        )


def correlation_shifts(radical, spin, states):
    """The G0W0 corrections from Hartree-Fock, by the sum over the poles of the RPA of both spins."""
    mol, pairs = radical.mol, []
    for energy_n, c_Mn, filled in zip(radical.mo_energy, radical.mo_coeff, mol.nelec, strict=True):
        pairs += [
            (energy_n[c] - energy_n[v], np.outer(c_Mn[:, v], c_Mn[:, c]))
            for v in range(filled)
            for c in range(filled, mol.nao)
        ]
    gap_t, density_tMN = map(np.array, zip(*pairs, strict=True))
    potential_tMN = np.tensordot(density_tMN, mol.intor("int2e"), 2)
    coulomb_tt = np.tensordot(potential_tMN, density_tMN, ((1, 2), (1, 2)))
    square_p, z_tp = np.linalg.eigh(np.diag(gap_t**2) + 2 * np.sqrt(np.outer(gap_t, gap_t)) * coulomb_tt)
    energy_n, c_Mn = radical.mo_energy[spin], radical.mo_coeff[spin]
    w_pmn = c_Mn.T @ np.tensordot(z_tp * np.sqrt(gap_t[:, None]) / square_p**0.25, potential_tMN, (0, 0)) @ c_Mn
    pole_pm = energy_n + np.sqrt(square_p)[:, None] * np.where(np.arange(mol.nao) < mol.nelec[spin], -1, 1)
    return [
        brentq(lambda x, n=n: (w_pmn[..., n] ** 2 / (energy_n[n] + x - pole_pm)).sum() - x, -0.1, 0.1) for n in states
    ]


@pytest.mark.slow
def test_each_spin_of_a_radical_has_the_corrections_of_the_sum_over_poles(tmp_path):
    radical = unrestricted(TRIHYDROGEN)
    chain, asked = Pipeline(chain_of(radical, 20.0), tmp_path), QuasiparticleInput(grid=Sampling(kgrid=(3,)))
    STAGES["quasiparticles"].run(asked, {"mean_field": chain.path}, tmp_path / "q.h5", ParallelContext(1, 4e9))
    with h5py.File(tmp_path / "q.h5") as file:
        for spin, name, edges in (0, "correction_hartree", [1, 2]), (1, "down/correction_hartree", [0, 1]):
            expected = correlation_shifts(radical, spin, edges)
            np.testing.assert_allclose(file[name][0, edges], expected, atol=0.005 / HARTREE_EV)
