"""The operations that exchange an antiferromagnet's sublattices. With a flip of every spin, they are symmetries too."""

from dataclasses import replace

import numpy as np

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.symmetry.space_group import Operation, space_group
from aiida_gbse.symmetry.symmetrize_cell import atom_images


def spin_flips(basis: Basis) -> list[Operation]:
    """Return the operations that take each atom to one with the same shells and the opposite moment."""
    crystal = basis.crystal
    moment_a = np.array([moment for _, moment in crystal.kinds])
    if not moment_a.any() or not np.array_equal(np.sort(moment_a), np.sort(-moment_a)):
        return []
    unsigned = replace(basis, crystal=replace(crystal, moments=tuple(map(abs, crystal.moments))))
    return [g for g in space_group(unsigned) if np.array_equal(moment_a[atom_images(crystal, g)[0]], -moment_a)]
