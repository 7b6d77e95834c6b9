"""Quasiparticle energies of the mean field's states: E = ε + δ_n(k) by `corrections`, or E_c = ε_c + Δ_s.

`Bands` always keep the mean field's energies ε. The position matrix elements need those, since they come from the
commutator with the mean field's Hamiltonian, r_vc = ⟨v|[H, r]|c⟩ / (ε_v − ε_c), and do not change with a correction.
The corrected energies E are made here, where they are used.
"""

from typing import TypeVar

import numpy as np

from aiida_gbse.bands.bloch import k_at_a_time, solve_bands
from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.runtime.parallel import chunked

_Energy = TypeVar("_Energy", float, np.ndarray)


def with_scissor(energy: _Energy, scissor: float) -> _Energy:
    """Return the quasiparticle value of an empty band's energy, or of a gap. Both arguments have the same unit."""
    return energy + scissor


def transition_energies(valence_v: np.ndarray, conduction_c: np.ndarray, scissor: float) -> np.ndarray:
    """Return Δ[..., v, c] = E_c − E_v from the energies [..., v] and [..., c] before the scissor, all in hartree."""
    return with_scissor(conduction_c, scissor)[..., None, :] - valence_v[..., :, None]


class QuasiparticleBands(BandEnergies):
    """Gives E[k, n] of one spin at any k."""

    corrects_states = True

    def __init__(self, corrections: Corrections) -> None:
        super().__init__(corrections.mean_field)
        self.corrections = corrections

    def _solve(self, k_kd: np.ndarray) -> np.ndarray:
        energy_kn = np.empty((len(k_kd), self.mean_field.basis.size))
        for k in chunked(np.arange(len(k_kd)), k_at_a_time(self.mean_field.basis.size)):
            bands = solve_bands(self.mean_field, k_kd[k])
            energy_kn[k] = bands.energy_kn + self.corrections.of(bands)
        return energy_kn
