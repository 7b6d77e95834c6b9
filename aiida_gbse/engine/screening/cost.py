"""What the screening stage costs, from counts of its arrays and operations."""

from collections.abc import Mapping
from math import ceil
from typing import Any

from aiida_gbse.engine.cost_model import Cost, PointSizes, Sizes
from aiida_gbse.engine.integrals.three_centre import first_step_bytes
from aiida_gbse.engine.screening import chi0, imaginary_time, summation
from aiida_gbse.engine.screening.chi0 import SUMMED_BYTES
from aiida_gbse.engine.screening.chi0_points import held_bytes
from aiida_gbse.runtime.parallel import ParallelContext


def cost(s: Sizes, inputs: Mapping[str, Any], parallel: ParallelContext) -> Cost:
    if s.by_points:
        return _by_points(s, s.by_points, parallel)
    size, v, c = s.auxiliary_functions, s.occupied_bands, s.orbitals - s.occupied_bands
    # With a mesh, about one point in ten fails its check.
    summed = s.q_mesh_nodes + s.irreducible_q_points // 10 if s.q_mesh_nodes else s.irreducible_q_points
    per_q = chi0.bytes_per_q(size, s.orbitals, v, s.cells * s.long_waves, parallel.threads)
    batches = ceil(summed / chi0.batch_size(per_q, s.integrals_bytes, parallel))
    working = first_step_bytes(s.orbital_images, size, v) + SUMMED_BYTES
    memory = parallel.size * ceil(summed / batches) * per_q + parallel.workers * working

    per_pair = v * size * (8.0 * s.orbital_images + 8 * s.orbitals * c + 3 * size * c) + 100 * s.orbitals**3
    per_k = summed * per_pair + batches * 4.0 * v * s.three_centre_integrals
    per_irreducible = (110.0 if s.q_mesh_nodes else 65.0) * size**3
    work = s.spins * s.screening_k_points * per_k + s.irreducible_q_points * per_irreducible
    return Cost(s.integrals_bytes + memory, work, file_bytes=s.screening_bytes)


def _by_points(s: Sizes, fit: PointSizes, parallel: ParallelContext) -> Cost:
    size, pairs, k_points = (
        s.auxiliary_functions,
        s.occupied_bands * (s.orbitals - s.occupied_bands),
        s.screening_k_points,
    )
    summed = s.q_mesh_nodes + s.irreducible_q_points // 10 if s.q_mesh_nodes else s.irreducible_q_points
    classes = summed if s.q_mesh_nodes else min(summed, fit.classes)
    # Only the class of the grid itself has the whole group, and points on its elements have short orbits.
    rows = size * min(1, 2 / fit.group_order if classes == 1 else 0.6)
    direct = summed * k_points * pairs * size * (3 * size + 400) / 1.5
    in_time = classes * k_points * imaginary_time.TIMES * rows * size * (8 * s.orbitals + imaginary_time.FFT_OPERATIONS)
    held_in_time, held_directly = (held_bytes(k_points, s.orbitals, size, count, parallel) for count in (rows, 0))
    is_in_time = held_in_time is not None and in_time < direct

    per_class = ceil(summed / classes)
    batch = min(summed, summation.batch_size(size, parallel), max(per_class, 8 * parallel.workers))
    held = (held_in_time if is_in_time else held_directly) or 0.0
    own = s.integrals_bytes + 8.0 * size * s.orbital_images + held + 16.0 * s.spins * batch * size**2
    working = 90.0 * size**2 + 32.0 * s.cells * s.long_waves * s.orbitals**2 + 1e8

    per_k = 4.0 * size * s.orbital_images + (100 * s.orbitals + 8 * size + 8 * s.cells) * s.orbitals**2
    exact = summed * fit.exact_waves * s.cells * s.orbitals**2 * (1e4 + 2 * k_points)
    work = s.spins * ((in_time if is_in_time else direct) / 2 + classes * k_points * per_k + exact)
    work += s.irreducible_q_points * size**2 * (20.0 * size + 60 * fit.mesh_points + 5000)
    return Cost(parallel.size * own + parallel.workers * working, work, 2.5, file_bytes=s.screening_bytes)
