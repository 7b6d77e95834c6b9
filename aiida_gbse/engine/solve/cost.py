"""What the solve stage costs, from counts of its arrays and operations."""

from collections.abc import Mapping
from math import log2
from typing import Any

from aiida_gbse.engine.cost_model import Cost, Sizes
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.engine.solve.patch.levels import MOST_TRANSITIONS
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import SolveInput

_PATCH_POINTS = 1800


def cost(s: Sizes, inputs: Mapping[str, Any], parallel: ParallelContext) -> Cost:
    settings = inputs["solve"]
    is_real, absorbs = s.first_momentum_is_zero and s.is_real, s.first_momentum_is_zero and settings.absorption.enabled
    is_symmetric = is_real and s.spins == 1 and s.has_irreps
    first = _of_momentum(s, parallel, settings, settings.states, is_real, absorbs, is_symmetric)
    if settings.patch != "never" and s.dimension == 3 and s.spins == 1:
        return _with_patch(first, s, settings)
    if s.momenta == 1:
        return first
    other = _of_momentum(s, parallel, settings, settings.dispersion_states, real=False, absorbs=False, symmetric=False)
    operations = first.operations + (s.momenta - 1) * other.operations
    slowed = first.operations / first.speed + (s.momenta - 1) * other.operations / other.speed
    return Cost(max(first.memory, other.memory), operations, operations / slowed)


def _with_patch(of_grid: Cost, s: Sizes, settings: SolveInput) -> Cost:
    """Whether `auto` takes a patch is not known beforehand, so it is counted. It is freed before the grid is solved."""
    transitions = min(MOST_TRANSITIONS, _PATCH_POINTS * s.valence * s.conduction)
    # Two meshes, in complex single precision. Davidson's method takes some 25 steps for each channel.
    operations = 1.3 * 4 * transitions**2 * 25 * (settings.states + 4) * (1.5 if settings.triplets else 1)
    slowed = operations + of_grid.operations / of_grid.speed
    memory = max(of_grid.memory, 10.0 * transitions**2 + 2e8 + s.direct_bytes + s.exchange_bytes)
    return Cost(memory, total := operations + of_grid.operations, total / slowed)


def _of_momentum(
    s: Sizes, parallel: ParallelContext, settings: SolveInput, states: int, real: bool, absorbs: bool, symmetric: bool
) -> Cost:
    states, terms = min(states, s.transitions), len(s.points)
    # The crystal's group is known here only up to what leaves k as it is, so this errs on the safe side.
    wedge, blocks = min(1, 2 * s.irreducible_q_points / s.k_points), 1 / s.operations + 4 * s.operations / s.k_points
    by_irreps = symmetric and solve.uses_symmetry(s.transitions) and blocks < solve.MOST_SHARE
    filled = blocks if by_irreps else 1 / s.sectors
    problem = s.transitions, s.k_points, s.points, states, parallel, real, filled
    (stored, unstored), triplets = solve.memory_needed(*problem), settings.triplets and s.spins * s.components == 1
    # Each rank joins the two sectors' exchange factors in memory of its own.
    shared, complexity = s.direct_bytes + s.exchange_bytes * (parallel.size if s.sectors > 1 else 1), 1 if real else 2
    # The full BSE corrects two vectors for each state, and takes two products for each step of Lanczos.
    vectors = terms * (13 * (states + 4) * (1.5 if triplets else 1) + 300 * absorbs)
    if solve.stores_matrix(*problem):
        fewer, more = sorted((s.valence, s.conduction))
        building: float = fewer**2 * (s.conduction_points + more * (more + 1)) * s.valence_points
        building += fewer * more * (s.coupling_points + more * (fewer + 1)) * s.coupling_points
        applying = vectors * terms * s.transitions**2 * filled
        if by_irreps:
            # The rows are turned to the adapted basis, and a block serves each of its irrep's partners.
            building, applying = wedge * (building + terms * s.operations * (fewer * more) ** 3), 3 * applying
        return Cost(
            parallel.size * stored + shared,
            1.1 * complexity * s.sectors * s.k_points**2 * building + complexity**2 * applying,
        )
    per_vector = (2.5 * log2(s.k_points) + 4 * min(s.valence, s.conduction)) * s.components**2 * s.direct_bytes / 4
    return Cost(parallel.size * unstored + shared, complexity * vectors * per_vector, speed=0.15)
