"""The symmetry operations that a calculation may use: those that both the bands and the k grids obey.

A mean field can have less symmetry than its atoms. Each operation g is therefore tested by ε_n(gk) = ε_n(k), for the
two bands at the gap of each spin and at three k of no symmetry.
"""

import numpy as np

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.symmetry.irreducible_k import distinct_on_k
from aiida_gbse.symmetry.space_group import Operation, identity, space_group

_GENERIC_POINTS = np.array([[0.1372, 0.3291, 0.2113], [0.4127, -0.0783, 0.3519], [-0.2711, 0.1907, 0.0831]])


def usable_operations(
    mean_field: MeanField, grids: list[KGrid], tolerance: float
) -> tuple[list[Operation], float, list[str]]:
    """The operations that pass, with the identity first; their largest |ε(gk) − ε(k)|; and warnings of those that fail.

    There is one operation for each distinct action on k. The deviation and `tolerance` are in hartree.
    """
    dimension = mean_field.crystal.dimension
    operations, deviation, warnings = [identity(dimension)], 0.0, []

    def near_gap(k_kd: np.ndarray) -> np.ndarray:
        spins = mean_field.spins
        return np.hstack([solve_bands(s, k_kd).energy_kn[:, max(s.occupied - 1, 0) : s.occupied + 1] for s in spins])

    energy_kn = near_gap(k_kd := _GENERIC_POINTS[:, :dimension])
    # A source that found its mean field to break the symmetry has already warned of it.
    broken_by_electrons = mean_field.description.get("symmetry") == "broken"
    for operation in [] if broken_by_electrons else distinct_on_k(space_group(mean_field.basis))[1:]:
        moved = abs(near_gap(k_kd @ operation.on_k_dd) - energy_kn).max()
        broken = [grid for grid in grids if not grid.is_kept_by(operation.on_k_dd)]
        if broken:
            warnings.append(f"The {broken[0]} grid has less symmetry than the crystal, so degenerate levels may split.")
        elif moved > tolerance:
            warnings.append("The bands have less symmetry than the atoms, so degenerate levels may split.")
        else:
            operations.append(operation)
            deviation = max(deviation, moved)
    return operations, deviation, list(dict.fromkeys(warnings))
