"""Atoms as CRYSTAL has them: ångström, periodic along the first axes, and numbered with hundreds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase import Atoms

from aiida_gbse import limits
from aiida_gbse.errors import StructureError

NOT_PERIODIC_ANGSTROM = 500.0
_SAME_SITE_ANGSTROM = 0.02


def count_ghosts(numbers: np.ndarray | list[int]) -> int:
    return int(np.sum(np.asarray(numbers) % 100 == 0))


def refuse_ghosts(origin: object, ghosts: int) -> None:
    if ghosts:
        raise StructureError(
            f"{origin} has {ghosts} ghost atom(s), which carry basis functions and no nucleus. Ghosts are not "
            "supported: remove those sites (GHOSTS, or the atomic number 0), and run the SCF without them."
        )


def refuse_molecule(origin: object, dimension: int | None) -> None:
    if dimension == 0:
        raise StructureError(
            f"{origin} is a molecule. Only chains, sheets and bulk crystals are supported: give one of those."
        )


@dataclass(frozen=True, eq=False)
class Sites:
    """A cell in ångström, with CRYSTAL's number for each atom. `lattice_dx` holds only the periodic vectors.

    `listed_a`, where it is known, says of which atom in the file each one is an image.
    """

    lattice_dx: np.ndarray
    number_a: np.ndarray
    positions_ax: np.ndarray
    listed_a: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        return len(self.lattice_dx)

    @property
    def cell_xx(self) -> np.ndarray:
        return np.vstack([self.lattice_dx, NOT_PERIODIC_ANGSTROM * np.eye(3)[self.dimension :]])

    @property
    def ghosts(self) -> int:
        return count_ghosts(self.number_a)

    @property
    def atoms(self) -> Atoms:
        """The real atoms, without the ghosts."""
        atoms = Atoms(self.number_a % 100, self.positions_ax, cell=self.cell_xx, pbc=np.arange(3) < self.dimension)
        return atoms[atoms.numbers > 0]

    def distances(self, point_x: np.ndarray) -> np.ndarray:
        """How far [a] each atom is from a point, with whole cells taken off. Exact for those that are close to it."""
        apart_ax = self.positions_ax - point_x
        apart_ax -= np.rint(apart_ax @ np.linalg.inv(self.cell_xx)[:, : self.dimension]) @ self.lattice_dx
        return np.linalg.norm(apart_ax, axis=1)

    def with_ghosts(self, labels: list[int]) -> Self | None:
        """These sites with the atoms of CRYSTAL's labels as ghosts. None if we cannot tell which atoms those are.

        CRYSTAL counts all images of the first listed atom, then those of the second, each in an order of its own.
        """
        if self.listed_a is None or not 1 <= min(labels) <= max(labels) <= len(self.listed_a):
            return None
        is_ghost_a = np.isin(self.listed_a, np.sort(self.listed_a)[np.array(labels) - 1])
        is_whole = is_ghost_a.sum() == len(set(labels))
        return replace(self, number_a=np.where(is_ghost_a, 0, self.number_a)) if is_whole else None

    def signs_of(self, spins: dict[int, int]) -> np.ndarray | None:
        """The sign [a] of each atom's spin, from those of CRYSTAL's labels. None if we cannot tell which has which.

        We can where the images of each listed atom agree, or where two opposite spins are all there are.
        """
        if self.listed_a is None or not 1 <= min(spins) <= max(spins) <= len(self.listed_a):
            return None
        sign_a = np.zeros(len(self.listed_a))
        sign_a[np.argsort(self.listed_a, kind="stable")[np.array(list(spins)) - 1]] = np.sign(list(spins.values()))
        mixed_a = np.isin(self.listed_a, [n for n in self.listed_a if np.ptp(sign_a[self.listed_a == n])])
        is_pair = mixed_a.sum() == 2 and np.array_equal(mixed_a, sign_a != 0)
        return sign_a if is_pair or not mixed_a.any() else None

    def completed(self, rotation_gxx: np.ndarray, translation_gx: np.ndarray) -> Self:
        """These atoms, then whatever others r → rotation · r + translation makes of them."""
        images_agx = np.einsum("gxy,ay->agx", rotation_gxx, self.positions_ax) + translation_gx
        candidates_nx = np.vstack([self.positions_ax, images_agx.reshape(-1, 3)])
        listed_a = np.arange(len(self.number_a))
        listed_n = np.concatenate([listed_a, np.repeat(listed_a, len(rotation_gxx))])
        number_n = self.number_a[listed_n]
        kept: list[int] = []
        for n, candidate_x in enumerate(candidates_nx):
            distance_a = replace(self, positions_ax=candidates_nx[kept]).distances(candidate_x)
            if not np.any((distance_a < _SAME_SITE_ANGSTROM) & (number_n[kept] == number_n[n])):
                kept.append(n)
                limits.ATOMS.check(len(kept), "The structure")
        return replace(self, number_a=number_n[kept], positions_ax=candidates_nx[kept], listed_a=listed_n[kept])
