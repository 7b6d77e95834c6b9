"""The dipoles, oscillator strengths and spectra of the singlets at zero momentum.

With r_t = ⟨vk|r|ck⟩ and the transition energies Δ_t, the dipole of singlet n, for one spin and N cells, is

    length gauge:      r_n = Σ_t r_t (X + Y)_tn
    velocity gauge:    r_n = Σ_t Δ_t r_t (X − Y)_tn / E_n

The second is that of García-Blázquez and Palacios (arXiv:2410.19945, Sec. IV B). As (A − B)(X − Y) = E (X + Y), the two
would agree if A − B were Δ alone: the velocity of independent particles lacks the interaction's part.

The oscillator strength of an electron is 2E|r|². With both spins, that of a singlet is f_n = 4 E_n |r_n|² / N per cell.
Where a band holds one electron, r_t counts 1/√2, so that all these formulas stay.
"""

import numpy as np

from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.engine.kernel.file import Kernel
from aiida_gbse.engine.solve.diagonalize import Modes
from aiida_gbse.engine.solve.spectrum import Lines, absorption
from aiida_gbse.settings import AbsorptionSettings
from aiida_gbse.units import HARTREE_EV


class Optics:
    """The optical properties of one kernel's singlets, in the gauge that the settings ask for.

    `elements_xt` is r_t, or Δ_t r_t in the velocity gauge. `which` is the index h of the vectors that it acts on.
    """

    def __init__(self, settings: AbsorptionSettings, kernel: Kernel) -> None:
        self._settings, self._kernel = settings, kernel
        self._velocity = settings.gauge == "velocity"
        self.which = -1 if self._velocity else 0
        # Velocity matrix elements are position ones times the transition's energy, scissor included.
        self.elements_xt = kernel.position_xt * (kernel.energy_t if self._velocity else 1)
        self.elements_xt *= np.sqrt(kernel.occupation / SPIN_DEGENERACY)

    def _elements(self, singlets: Modes) -> np.ndarray:
        return singlets.vectors_htn[self.which].T @ self.elements_xt.T

    def lines(self, singlets: Modes) -> Lines:
        """Return the singlets' energies, with the squares of their sums over `elements_xt` as weights."""
        weight_nx = abs(self._elements(singlets)) ** 2
        return Lines(np.broadcast_to(singlets.energy_n[:, None], weight_nx.shape), weight_nx)

    def dipoles(self, singlets: Modes) -> np.ndarray:
        """Return r_n = ⟨0|r|n⟩ as [n, x], in bohr."""
        return self._elements(singlets) / (singlets.energy_n[:, None] if self._velocity else 1)

    def strengths(self, singlets: Modes) -> np.ndarray:
        """Return the oscillator strengths per cell as [n, x], spin included."""
        return (
            2 * SPIN_DEGENERACY * singlets.energy_n[:, None] * abs(self.dipoles(singlets)) ** 2 / len(self._kernel.grid)
        )

    def spectrum(self, excitons: Lines) -> dict[str, np.ndarray]:
        """Return the curves of `ExcitonResult.spectrum`, from all singlets' `lines` or from their Gauss quadrature."""
        kernel, settings = self._kernel, self._settings
        end_ev = settings.max_energy or np.ceil(kernel.energy_t.max() * HARTREE_EV + 5 * settings.broadening)
        step_ev = max(min(0.01, settings.broadening / 5), end_ev / 50_000)
        spectrum = {"energy_ev": step_ev * np.arange(round(end_ev / step_ev) + 1)}
        # In the real basis ±k share their weight unevenly, but they also share their energy.
        independent = Lines(np.repeat(kernel.energy_t[:, None], 3, axis=1), abs(self.elements_xt.T) ** 2)
        for prefix, lines in ("", excitons), ("independent_", independent):
            curves = absorption(
                lines.times_energy(-2) if self._velocity else lines,
                spectrum["energy_ev"] / HARTREE_EV,
                settings.broadening / HARTREE_EV,
                kernel.volume * len(kernel.grid),
                len(kernel.grid.shape),
            )
            spectrum |= {prefix + name: curve for name, curve in curves.items()}
        return spectrum
