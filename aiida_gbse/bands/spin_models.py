"""The bands of a run, whichever its spin model: a closed shell, a collinear magnet, or either with spinors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.bands.energies import BandEnergies, MagnetBands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.quasiparticles import QuasiparticleBands
from aiida_gbse.bands.spinors import Axis, SpinorBands
from aiida_gbse.units import HARTREE_EV


def band_energies(
    mean_field: MeanField, corrections: Sequence[Corrections] = (), axis: Axis | None = None
) -> BandEnergies:
    """Return the bands with any `corrections`, one for each spin, and with spin-orbit coupling for an `axis`."""
    spins: list[BandEnergies] = [QuasiparticleBands(own) for own in corrections]
    spins = spins or [BandEnergies(spin) for spin in mean_field.spins]
    scalar = MagnetBands(mean_field, spins) if mean_field.is_magnet else spins[0]
    return SpinorBands(scalar, axis) if axis else scalar


def mean_field_figures(mean_field: MeanField, direct_k: tuple[float, ...], direct_gap: float) -> dict[str, Any]:
    """Return a magnet's `magnetic_moment`, and `spin_orbit_estimate_ev` if the mean field has the terms.

    That is how far the coupling would move the `direct_gap`, which is in hartree, at its own k.
    """
    figures: dict[str, Any] = {} if mean_field.moment is None else {"magnetic_moment": float(mean_field.moment)}
    if mean_field.spin_orbit:
        spinors = SpinorBands(band_energies(mean_field), (0, 0, 1))
        energy_n = spinors.states(np.array([direct_k]), slice(0))[0][0]
        shift = energy_n[spinors.occupied] - energy_n[spinors.occupied - 1] - direct_gap
        figures["spin_orbit_estimate_ev"] = round(float(shift) * HARTREE_EV, 6) + 0.0
    return figures
