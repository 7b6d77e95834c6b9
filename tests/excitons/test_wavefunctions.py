"""The excitons file alone gives the states."""

import numpy as np
from model_crystals import tables

from aiida_gbse.engine.integrals.interface import load_integrals
from aiida_gbse.units import HARTREE_EV

SMALL = tables([3, 3], [3, 3], states=36)


def test_amplitudes_and_bands_give_the_dipoles_and_strengths(sheet_pipeline):
    run = sheet_pipeline(**SMALL)
    found = run.result.wavefunctions
    bands, a_st = found.bands, found.singlet_skvc.reshape(36, -1)
    np.testing.assert_allclose(a_st.conj() @ a_st.T, np.eye(36), atol=1e-6)
    assert (bands.valence_numbers, bands.conduction_numbers) == ([0, 1, 2, 3], [4])
    position_kxvc = load_integrals(run.integrals).matrix_elements.position(bands.valence, bands.conduction)
    np.testing.assert_allclose(
        np.einsum("kxvc,skvc->sx", position_kxvc, found.singlet_skvc), found.dipole_sx, atol=1e-5
    )
    strength_sx = 4 * run.result.singlet_ev[:, None] / HARTREE_EV * abs(found.dipole_sx) ** 2 / 9
    np.testing.assert_allclose(strength_sx, run.result.oscillator_strength, atol=1e-9)
