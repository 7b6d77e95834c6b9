"""A k grid in the first Brillouin zone, and the names of places there. Wave vectors are Cartesian, in 1/bohr.

The first zone is the Wigner-Seitz cell of the reciprocal lattice b_d. A grid of N_d points along each b_d is itself a
lattice, b_d / N_d, and its Wigner-Seitz cell is the "patch" that one k point stands for. The high-symmetry points and
the path are ASE's.

ASE names one point of each star, so a k is named by comparing all its images under the lattice's point group. That
group is found with no table: an operation takes a reduced basis to another set of lattice vectors with the same
lengths and angles, and each such set is an operation. It is the lattice's group, not the crystal's, so K′ is named K,
unless the rotations that the bands obey are given and tell the two apart.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from aiida_gbse.lattice.cell import Cell, lattice_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.kpath import special_points
from aiida_gbse.lattice.wigner_seitz import WignerSeitz


def point_label(name: str) -> str:
    return "Γ" if name == "G" else name


@dataclass(frozen=True, eq=False)
class BrillouinZone:
    """The first zone of `crystal`, sampled by `grid`."""

    crystal: Cell
    grid: KGrid

    @cached_property
    def cell(self) -> WignerSeitz:
        """The first Brillouin zone."""
        return WignerSeitz(self.crystal.reciprocal_dx)

    @cached_property
    def patch(self) -> WignerSeitz:
        """The part of the zone that one k point stands for."""
        return WignerSeitz(self.crystal.reciprocal_dx / np.array(self.grid.shape)[:, None])

    def nearest(self, k_ix: np.ndarray) -> np.ndarray:
        """Return the index [i] of the grid point that is nearest to each wave vector [i, x]."""
        return self.grid.index(self.patch.nearest(k_ix))

    @cached_property
    def path(self) -> list[list[tuple[str, np.ndarray]]]:
        """ASE's path for the lattice, as unbroken runs of named points."""
        points, runs = special_points(self.crystal)
        return [[(point_label(name), points[name] @ self.crystal.reciprocal_dx) for name in run] for run in runs]

    def name(self, k_x: np.ndarray, rotations_odd: np.ndarray | None = None) -> str:
        """Return the name of the high-symmetry point at k, or else of the line, to within a k point's patch.

        A point gets a prime if the actions `rotations_odd` on fractional k take k to its opposite, and not to itself.
        """
        images_ix = self._images(k_x)
        points = dict(point for run in self.path for point in run)
        away = {name: self._distance(images_ix - at_x) for name, at_x in points.items()}
        nearest = min(away, key=lambda name: round(away[name], 6))
        if self._is_within_patch(images_ix - points[nearest]):
            if rotations_odd is None:
                return nearest
            own_ix = self.crystal.lattice_dx @ k_x / (2 * np.pi) @ rotations_odd @ self.crystal.reciprocal_dx
            is_there, is_opposite = (self._is_within_patch(own_ix - sign * points[nearest]) for sign in (1, -1))
            return nearest + "′" * (is_opposite and not is_there)
        lines = {}
        for (first, start_x), (second, end_x) in (pair for run in self.path for pair in pairwise(run)):
            along_x, from_start_ix = end_x - start_x, self._in_zone(images_ix) - start_x
            aside_ix = from_start_ix - (from_start_ix @ along_x / (along_x @ along_x)).clip(0, 1)[:, None] * along_x
            if self._is_within_patch(aside_ix):
                lines["–".join(sorted([first, second], key=lambda name: (name != "Γ", name)))] = self._distance(
                    aside_ix
                )
        return min(lines, key=lambda name: round(lines[name], 6), default=f"near {nearest}")

    def _distance(self, between_ix: np.ndarray) -> float:
        return float(np.linalg.norm(self.cell.fold(between_ix), axis=1).min())

    def _is_within_patch(self, between_ix: np.ndarray) -> bool:
        return bool(self.patch.contains(0.99 * self.cell.fold(between_ix)).any())

    def _in_zone(self, k_ix: np.ndarray) -> np.ndarray:
        """Return the wave vectors in the first zone and their images across the faces, as a line may lie on a face."""
        shifts_nx = np.vstack([np.zeros(3), self.cell.neighbours_nx])
        return (self.cell.fold(k_ix)[:, None] + shifts_nx).reshape(-1, 3)

    def _images(self, k_x: np.ndarray) -> np.ndarray:
        """Return the star of k under the lattice's point group, as [operation, x]."""
        return np.linalg.lstsq(self.cell.superbase_nx[:-1].T, k_x, rcond=None)[0] @ self._turned_bases_odx

    @cached_property
    def _turned_bases_odx(self) -> np.ndarray:
        """The reduced basis under each operation of the lattice: all sets of vectors with its lengths and angles."""
        basis_dx = self.cell.superbase_nx[:-1]
        length_d = np.linalg.norm(basis_dx, axis=1)
        vectors_nx = lattice_points(basis_dx, 1.01 * length_d.max()) @ basis_dx
        alike = [vectors_nx[abs(np.linalg.norm(vectors_nx, axis=1) / length - 1) < 2e-3] for length in length_d]
        bases_odx = np.array(list(product(*alike)))
        change_odd = (bases_odx @ bases_odx.swapaxes(1, 2) - basis_dx @ basis_dx.T) / np.outer(length_d, length_d)
        return bases_odx[abs(change_odd).max(axis=(1, 2)) < 2e-3]
