"""S(R) and F(R) averaged over the space group, which also fills in the blocks that a source leaves to symmetry.

A block A_ab(R) holds the elements between atom a in cell 0 and atom b in cell R. The operations, and transposition,
sort the blocks into orbits (see `symmetry.orbital_rotation`). Each known block of an orbit is rotated back to the
orbit's first block, their mean is taken there, and the whole orbit is rebuilt from that mean.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from aiida_gbse.bands.mean_field import BY_SPIN, MeanField
from aiida_gbse.symmetry.orbital_rotation import OrbitalRepresentation, atom_slices
from aiida_gbse.symmetry.space_group import Operation, identity, space_group
from aiida_gbse.symmetry.spin_flips import spin_flips
from aiida_gbse.units import HARTREE_EV

# Integration grids break the symmetry of F by less than this, in hartree, and five printed digits by less than that.
_ABSOLUTE_NOISE, _RELATIVE_NOISE = 1e-3, 2e-4
_CHUNK_NUMBERS = 2**20


def cell_indices(cells_Rd: np.ndarray, wanted_nd: np.ndarray) -> np.ndarray:
    """The row of each wanted cell in `cells_Rd`, or −1."""
    key_R, key_n = _keys(cells_Rd), _keys(wanted_nd)
    order = np.argsort(key_R)
    index_n = order[np.searchsorted(key_R, key_n, sorter=order) % len(order)]
    return np.where(key_R[index_n] == key_n, index_n, -1)


@dataclass(frozen=True)
class _Orbits:
    """The mean S and F of some orbits of blocks, each given by its block ⟨a in cell 0 | · | b in cell R⟩."""

    a: int
    b: int
    cells_Rd: np.ndarray
    mean_sRmn: np.ndarray


@dataclass(frozen=True)
class GroupAverage:
    """A mean field held as one block of each orbit, so that a large source can be freed before it is rebuilt.

    `deviation` is the largest change, in hartree, that averaging made to a known element of F, beyond its rounding.
    """

    _empty: MeanField
    _actions: list[OrbitalRepresentation]
    _orbits: list[_Orbits]
    deviation: float

    def mean_field(self) -> MeanField:
        """The whole mean field, with its cells in order of distance, and without those in which S and F both vanish."""
        basis, slices = self._empty.basis, atom_slices(self._empty.basis)
        moves = list(product(self._orbits, self._actions))
        images = [action.cells(orbits.a, orbits.b, orbits.cells_Rd) for orbits, action in moves]
        cells_Rd = _unique_cells(np.concatenate(images))
        distance_R = np.linalg.norm(cells_Rd @ basis.crystal.lattice_dx, axis=1)
        cells_Rd = cells_Rd[np.argsort(distance_R.round(6), kind="stable")]
        matrices_sRMN = np.zeros((2, len(cells_Rd), basis.size, basis.size))
        for (orbits, action), images_Rd in zip(moves, images, strict=True):
            c, d = action.pair(orbits.a, orbits.b)
            rotated_sRmn = action.apply(orbits.a, orbits.b, orbits.mean_sRmn)
            matrices_sRMN[:, cell_indices(cells_Rd, images_Rd), slices[c], slices[d]] = rotated_sRmn
        return replace(self._empty, cells_Rd=cells_Rd, overlap_RMN=matrices_sRMN[0], fock_RMN=matrices_sRMN[1])


def group_average(mean_field: MeanField) -> MeanField:
    """The mean of S(R) and F(R) over the space group, without the cells in which both vanish."""
    return _of_all_blocks(mean_field).mean_field()


def asymmetry(mean_field: MeanField) -> float:
    """How far F(R) is from its mean over the space group, in hartree."""
    return max(_of_all_blocks(spin).deviation for spin in mean_field.spins)


def with_equal_sublattices(magnet: MeanField) -> MeanField:
    """An antiferromagnet in which each spin's F is the exact image of the other's, if it is so within noise.

    Each spin must have its own symmetry already. Any other mean field is returned as it is.
    """
    if magnet.moment != 0 or not (flips := spin_flips(magnet.basis)):
        return magnet
    action, slices = OrbitalRepresentation.of(flips[0], magnet.basis), atom_slices(magnet.basis)

    def averaged(matrix_sRMN: np.ndarray) -> np.ndarray:
        mean_sRMN = matrix_sRMN.copy()
        for (a, rows), (b, columns) in product(enumerate(slices), repeat=2):
            (c, d), image_R = action.pair(a, b), cell_indices(magnet.cells_Rd, action.cells(a, b, magnet.cells_Rd))
            image_sRmn = action.apply(a, b, matrix_sRMN[::-1, image_R >= 0, rows, columns])
            where = np.s_[:, image_R[image_R >= 0], slices[c], slices[d]]
            mean_sRMN[where] = (matrix_sRMN[where] + image_sRmn) / 2
        return mean_sRMN

    both: dict[str, Any] = {name: averaged(one) for name in BY_SPIN if (one := getattr(magnet, name)) is not None}
    return replace(magnet, **both) if abs(both["fock_RMN"] - magnet.fock_RMN).max() < _ABSOLUTE_NOISE else magnet


def _of_all_blocks(mean_field: MeanField) -> GroupAverage:
    atoms = len(mean_field.crystal.symbols)
    known_Rab = np.ones((len(mean_field.cells_Rd), atoms, atoms), bool)
    return _averaged(mean_field, known_Rab, space_group(mean_field.basis))


def symmetrised_within_noise(mean_field: MeanField, known_Rab: np.ndarray) -> GroupAverage:
    """The average over the space group. If that would change F by more than noise, F is kept, with a warning.

    `known_Rab` marks the blocks that the source gave. Each block becomes the mean of the known blocks in its orbit.
    """
    averaged = _averaged(mean_field, known_Rab, space_group(mean_field.basis))
    if averaged.deviation < _ABSOLUTE_NOISE:
        return averaged
    warning = (
        f"The mean field breaks the symmetry of its crystal: F(R) is {averaged.deviation * HARTREE_EV:.3f} eV from its "
        "average over the space group, so it was left as it is. Set numerics.symmetry = false, or converge the SCF "
        "further."
    )
    description = {**mean_field.description, "symmetry": "broken"}
    broken = replace(mean_field, description=description, warnings=(*mean_field.warnings, warning))
    return _averaged(broken, known_Rab, [identity(mean_field.crystal.dimension)])


def _averaged(mean_field: MeanField, known_Rab: np.ndarray, operations: list[Operation]) -> GroupAverage:
    """The mean of each orbit under these operations and transposition."""
    actions = [OrbitalRepresentation.of(operation, mean_field.basis) for operation in operations]
    actions += [replace(action, transposes=True) for action in actions]
    slices, orbits, deviation = atom_slices(mean_field.basis), [], 0.0
    for (a, b), first_Rd in _first_blocks(mean_field, known_Rab, actions).items():
        shape = (slices[a].stop - slices[a].start, slices[b].stop - slices[b].start)
        step = max(1, _CHUNK_NUMBERS // (shape[0] * shape[1]))
        for start in range(0, len(first_Rd), step):
            cells_Rd = first_Rd[start : start + step]
            mean_sRmn, count_R = np.zeros((2, len(cells_Rd), *shape)), np.zeros(len(cells_Rd))
            found = [_known_images(mean_field, known_Rab, slices, action, (a, b), cells_Rd) for action in actions]
            for action, (known_R, where) in zip(actions, found, strict=True):
                blocks_sRmn = np.stack([mean_field.overlap_RMN[where], mean_field.fock_RMN[where]])
                mean_sRmn[:, known_R] += action.undo(a, b, blocks_sRmn)
                count_R += known_R
            mean_sRmn /= count_R[:, None, None]
            for action, (known_R, where) in zip(actions, found, strict=True):
                fock_Rmn = mean_field.fock_RMN[where]
                change_Rmn = abs(action.apply(a, b, mean_sRmn[1, known_R]) - fock_Rmn) - _RELATIVE_NOISE * abs(fock_Rmn)
                deviation = max(deviation, float(change_Rmn[fock_Rmn.any(axis=(1, 2))].max(initial=0)))
            orbits.append(_Orbits(a, b, cells_Rd, mean_sRmn))
    return GroupAverage(replace(mean_field, overlap_RMN=np.empty(0), fock_RMN=np.empty(0)), actions, orbits, deviation)


def _first_blocks(
    mean_field: MeanField, known_Rab: np.ndarray, actions: list[OrbitalRepresentation]
) -> dict[tuple[int, int], np.ndarray]:
    """One block of each orbit in which a known block does not vanish: its cells [R, d], by pair of atoms."""
    found: dict[tuple[int, int], list[np.ndarray]] = {}
    for (a, rows), (b, columns) in product(enumerate(atom_slices(mean_field.basis)), repeat=2):
        overlap_R, fock_R = (
            matrix_RMN[:, rows, columns].any(axis=(1, 2))
            for matrix_RMN in (mean_field.overlap_RMN, mean_field.fock_RMN)
        )
        filled_Rd = mean_field.cells_Rd[known_Rab[:, a, b] & (overlap_R | fock_R)]
        pair = min(action.pair(a, b) for action in actions)
        images_gRd = np.array([action.cells(a, b, filled_Rd) for action in actions if action.pair(a, b) == pair])
        found.setdefault(pair, []).append(images_gRd[_keys(images_gRd).argmin(axis=0), np.arange(len(filled_Rd))])
    return {pair: _unique_cells(np.concatenate(cells)) for pair, cells in found.items()}


def _known_images(
    mean_field: MeanField,
    known_Rab: np.ndarray,
    slices: list[slice],
    action: OrbitalRepresentation,
    pair: tuple[int, int],
    cells_Rd: np.ndarray,
) -> tuple[np.ndarray, tuple[np.ndarray, slice, slice]]:
    """Which of these blocks the action takes to known ones, and where those are in the mean field's matrices."""
    c, d = action.pair(*pair)
    index_R = cell_indices(mean_field.cells_Rd, action.cells(*pair, cells_Rd))
    known_R = (index_R >= 0) & known_Rab[index_R, c, d]
    return known_R, (index_R[known_R], slices[c], slices[d])


def _keys(cells_d: np.ndarray) -> np.ndarray:
    """One integer for each cell, in the order of their indices."""
    return cells_d @ (2**20) ** np.arange(cells_d.shape[-1], dtype=np.int64)[::-1]


def _unique_cells(cells_Rd: np.ndarray) -> np.ndarray:
    return cells_Rd[np.unique(_keys(cells_Rd), return_index=True)[1]]
