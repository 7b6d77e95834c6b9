"""What the quasiparticle stage costs, from counts of its arrays and operations."""

from collections.abc import Mapping
from typing import Any

from aiida_gbse.engine.cost_model import Cost, Sizes
from aiida_gbse.engine.integrals.cost import cost as fit_cost
from aiida_gbse.runtime.parallel import ParallelContext

# The usual numbers of χ's times, of frequencies and of Σ's times, and of the steps of evGW0.
_CHI_TIMES, _FREQUENCIES, _SIGMA_TIMES, _ITERATIONS = 38, 32, 35, 7
# The operations that a transform between k and R, with its copies, is worth for each element.
_TRANSFORM = 700
_SPEED = 4.0


def cost(sizes: Sizes, inputs: Mapping[str, Any], parallel: ParallelContext) -> Cost:
    """`sizes.self_energy` has the counts of the stage's own fit and grid. A table has none."""
    interpolation = 1000 * (300.0 * sizes.orbitals + 12 * sizes.cells) * sizes.orbitals**2
    if (s := sizes.self_energy) is None or s.by_points is None:
        return Cost(3e8 + 2000.0 * sizes.orbitals**2, interpolation)
    fit, size, q_points = fit_cost(s, inputs, parallel), s.auxiliary_functions, s.irreducible_q_points
    steps = _ITERATIONS if inputs["quasiparticles"].method == "evgw0" else 1
    elements = s.k_points * size**2 * min(1, 1.4 / s.by_points.group_order)
    chi = _CHI_TIMES * elements * (8 * s.orbitals + 3 * _TRANSFORM)
    dyson = q_points * size**2 * _FREQUENCIES * (19.0 * size + 40 * _SIGMA_TIMES)
    sigma = (
        steps * _SIGMA_TIMES * (elements * (8 * s.orbitals + 6 * _TRANSFORM) + 8.0 * q_points * size**2 * s.orbitals)
    )
    matrix = 8.0 * size**2
    working = max(
        (1 + 2 * s.spins) * q_points * matrix + max(2e8, 2400.0 * s.k_points * size),
        (_CHI_TIMES + _FREQUENCIES + 2 * _SIGMA_TIMES) * matrix,
    )
    own = (
        s.integrals_bytes
        + 8.0 * size * (s.spins * s.k_points * s.orbitals + s.orbital_images)
        + 160.0 * s.cells * s.orbitals**2
    )
    return Cost(
        max(fit.memory, parallel.size * own + parallel.workers * working),
        fit.operations + (s.spins * (chi + sigma) + dyson) / 2 + s.spins * interpolation,
        _SPEED,
        scratch_bytes=fit.file_bytes
        + (_CHI_TIMES + _SIGMA_TIMES) * q_points * matrix / min(s.by_points.group_order, 1.5),
    )
