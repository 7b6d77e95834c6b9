"""The operations and moments of a magnetic CIF, with the tags of the IUCr's magCIF dictionary.

A moment is an axial vector: x → W x + w with the time reversal θ = ±1 takes its fractions m to θ det(W) W m.
"""

from itertools import product

import numpy as np

from aiida_gbse.errors import StructureError
from aiida_gbse.meanfield.inputs.cif.block import Block
from aiida_gbse.meanfield.inputs.cif.evidence import Candidate
from aiida_gbse.meanfield.inputs.cif.space_groups import parse_operation

_MOST_OPERATIONS = 1000
_SAME_ATOM_ANGSTROM = 0.3

MagneticOperation = tuple[np.ndarray, np.ndarray, int]


def magnetic_operations(block: Block) -> list[MagneticOperation]:
    """Return W, w and θ of each listed operation combined with each centring. Empty if the block lists none."""
    listed, centrings = (block.column(f"_space_group_symop_magn_{name}_xyz") for name in ("operation", "centering"))
    if len(listed) * max(len(centrings), 1) > _MOST_OPERATIONS:
        raise StructureError(f"{block.path} lists over {_MOST_OPERATIONS} symmetry operations. Give a smaller cell.")
    pairs = product(*([_parsed(block, text) for text in texts] for texts in (centrings or ["x,y,z,+1"], listed)))
    return [(v_dd @ w_dd, v_dd @ w_d + v_d, first * second) for (v_dd, v_d, first), (w_dd, w_d, second) in pairs]


def atomic_moments(chosen: Candidate) -> np.ndarray | None:
    """Return the Cartesian moments [a, x] in Bohr magnetons, or None if the block does not tell those of all atoms."""
    block, sites, expansion = chosen.block, chosen.sites, chosen.expansion
    lattice_dx, labels = sites.cell.array, block.column("_atom_site_moment_label")
    by_label = _listed_moments(block, lattice_dx / sites.cell.lengths()[:, None])
    site_labels = chosen.column("_atom_site_label")
    if not labels or by_label is None or not set(labels) <= set(site_labels):
        return None
    operations = magnetic_operations(block) or [(np.eye(3), np.zeros(3), 1)]
    rotation_gdd, translation_gd, reversal_g = map(np.array, zip(*operations, strict=True))
    axial_gdd = rotation_gdd * (reversal_g * np.linalg.det(rotation_gdd))[:, None, None]
    moment_ax = np.zeros((len(expansion.site_a), 3))
    for a, (site, atom_d) in enumerate(zip(expansion.site_a, expansion.scaled_ad, strict=True)):
        if (moment_x := by_label.get(site_labels[site])) is not None and moment_x.any():
            miss_gd = rotation_gdd @ sites.scaled_sd[site] + translation_gd - atom_d
            lands_g = np.linalg.norm((miss_gd - np.rint(miss_gd)) @ lattice_dx, axis=1) < _SAME_ATOM_ANGSTROM
            if not lands_g.any():
                return None
            moment_ax[a] = axial_gdd[lands_g].mean(axis=0) @ np.linalg.solve(lattice_dx.T, moment_x) @ lattice_dx
    return moment_ax


def _listed_moments(block: Block, unit_dx: np.ndarray) -> dict[str, np.ndarray] | None:
    """Return each label's Cartesian moment. `unit_dx` are the unit vectors along the cell's edges."""
    labels = block.column("_atom_site_moment_label")
    for form, axes_dx in (("crystalaxis", unit_dx), ("cartn", np.eye(3))):
        columns = [block.column(f"_atom_site_moment_{form}_{x}") or [""] * len(labels) for x in "xyz"]
        if any(map(any, columns)) and all(len(column) == len(labels) for column in columns):
            given_ds = np.array([[block.number(word or "0", "a moment") for word in column] for column in columns])
            return dict(zip(labels, given_ds.T @ axes_dx, strict=True))
    return None


def _parsed(block: Block, text: str) -> MagneticOperation:
    triplet, _, reversal = "".join(text.split()).rpartition(",")
    if reversal not in ("1", "+1", "-1") or (operation := parse_operation(triplet)) is None:
        raise block.fault(text, f"`{text[:40]}` is no magnetic operation. Write it as in '-y, x-y, z+1/2, -1'")
    return (*operation, int(reversal))
