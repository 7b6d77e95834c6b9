"""The static response of a band structure: its dielectric tensor, screening length or polarizability.

It is that of a run's screening at q = 0, local fields included. Those are a small part of it, so a coarse fit by points
serves for every mean field, even one with core states.
"""

from typing import Any

import numpy as np

from aiida_gbse.bands.band_symmetry import usable_operations
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.engine.integrals.interface import by_spin
from aiida_gbse.engine.integrals.points.fit import PointFit
from aiida_gbse.engine.integrals.points.plan import Precision
from aiida_gbse.engine.integrals.points.stage import fit_at_gamma
from aiida_gbse.engine.screening.chi0_points import PointPolarizability
from aiida_gbse.engine.screening.dyson import cell_polarizability, macroscopic_response
from aiida_gbse.engine.screening.grids import ScreeningGrids
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ResponseInput

_PRECISION = Precision(residual=5e-2, supercell=12, least=16, tail=3e-3)
# Hartree. A sum that is to be right within a per cent can use a symmetry that holds this well.
_ROUGH_SYMMETRY = 4e-4


def static_response(
    settings: ResponseInput, mean_field: MeanField, scissor: float, parallel: ParallelContext
) -> dict[str, Any]:
    """Return the response and its k grid, under a run's keys. `scissor` is in hartree, and `parallel` has one rank."""
    crystal, scissor = mean_field.crystal, scissor * settings.scissor_in_screening
    first = KGrid.for_crystal(settings.screening_grid, crystal, "screening.kgrid")
    operations = usable_operations(mean_field, [first], _ROUGH_SYMMETRY)[0]
    integrals = fit_at_gamma(mean_field, _PRECISION, parallel)
    grids = ScreeningGrids.of(
        settings.screening_grid, None, True, integrals.matrix_elements, scissor, operations, parallel
    )
    fit = PointFit(integrals, np.zeros(crystal.dimension))
    sums = (PointPolarizability(own, grids.head, scissor, operations, parallel) for own in by_spin(integrals))
    chi = np.sum([own.at([fit])[0] for own in sums], axis=0)
    return {
        **macroscopic_response(crystal, cell_polarizability(fit, chi)),
        "fitting_method": "points",
        "screening_kgrid": list(grids.head.shape),
        "screening_grid_error": grids.error,
    }
