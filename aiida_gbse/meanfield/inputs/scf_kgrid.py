"""The k grid of an SCF, the built-in one or CRYSTAL's."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from aiida_gbse import limits
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.units import BOHR_ANGSTROM

# A chain's k points are cheap, and its gap often lies in a narrow valley.
_DENSER_IN_CHAIN = 3


def scf_kgrid(crystal: Cell, kgrid: tuple[int, ...] | None, spacing: float) -> tuple[int, ...]:
    """The grid's shape [d]: as given, or else the least with a spacing of at most `spacing`, in 1/Å."""
    if kgrid is None:
        length_d = np.linalg.norm(crystal.reciprocal_dx, axis=1) / BOHR_ANGSTROM
        spacing /= _DENSER_IN_CHAIN if crystal.dimension == 1 else 1
        return tuple(int(n) for n in np.ceil((length_d / spacing).round(6)))
    if len(kgrid) < crystal.dimension or min(kgrid) < 1 or any(n > 1 for n in kgrid[crystal.dimension :]):
        numbers = f"{crystal.dimension} number{'s' * (crystal.dimension > 1)}"
        raise SettingsError(f"mean_field.kgrid needs {numbers} for this crystal, not {list(kgrid)}.")
    limits.SCF_K_POINTS.check(prod(kgrid), "mean_field.kgrid")
    return tuple(kgrid[: crystal.dimension])


def symmetric_kgrid(kgrid: tuple[int, ...], operations: Sequence[Operation]) -> tuple[int, ...]:
    """The shape as given if the operations keep that grid. Else the axes that they mix all get their largest number."""
    if all(KGrid(kgrid).is_kept_by(operation.on_k_dd) for operation in operations):
        return kgrid
    _, group_d = connected_components(sum(abs(operation.on_k_dd) for operation in operations), directed=False)
    return tuple(int(np.max(kgrid, where=group_d == group, initial=1)) for group in group_d)
