"""The electron's density about a fixed hole. Lengths are in bohr.

With Ψ_s(r, r_h) = Σ_kvc A^s_kvc ψ_c,k+Q(r) ψ*_vk(r_h) (García-Blázquez and Palacios, arXiv:2410.19945, Sec. II B), it
is the conditional probability ρ(r) = Σ_s |Ψ_s(r, r_h)|² / Σ_s ∫ |Ψ_s(r′, r_h)|² dr′, over the states s of a level.

The conduction states are orthonormal, so the denominator needs no integral: it is the hole's own density,
Σ_skc |Σ_v A^s_kvc ψ*_vk(r_h)|², times the N cells of the k grid's supercell.

The numerator would cost a sum over k at every point of many cells. But ψ_ck(r) = Σ_RM e^{ik·R} c_kMc φ_M(r − R), in the
atomic orbitals φ. So Ψ_s(r, r_h) = Σ_RM b^s_RM φ_M(r − R), where

    b^s_RM = Σ_k e^{i(k+Q)·R} Σ_vc c_k+Q,Mc A^s_kvc ψ*_vk(r_h)

is one FFT over the k grid. Moving r by a lattice vector only shifts the index R of b, so the orbitals are evaluated in
one cell. On a grid of N points, ρ has the period of the supercell, and the hole has an image in each.

With spinors Ψ has four parts, for the electron's and the hole's spin, and every square is summed over them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.errors import GbseError
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.gaussians.libcint import Cluster
from aiida_gbse.lattice.cell import Cell, bloch_phases, lattice_points
from aiida_gbse.lattice.wigner_seitz import WignerSeitz
from aiida_gbse.runtime.atomic_files import atomic
from aiida_gbse.runtime.parallel import chunked
from aiida_gbse.units import BOHR_ANGSTROM

_SPACING = 0.25
# The spacing grows rather than let a file grow past about 40 MB.
_MOST_VOXELS = 3e6
# Beyond the outermost atoms and floating sites, where there is no lattice.
_MARGIN = 5.0
# From an atom to the places tried for the hole: outside its core, and inside its bonds.
_HOLE_DISTANCES = (0.7, 1.0, 1.4, 1.9)
_NODE = 1e-4
_NUDGE = 1e-4 * np.sqrt([2, 3, 5])


@dataclass(frozen=True, eq=False)
class Density:
    """`values`[a, b, c], in 1/bohr³, is at origin + (a, b, c) · steps. Over all space it would integrate to one.

    `reach` is the distance from the hole that the box covers.
    """

    crystal: Cell
    hole_x: np.ndarray
    reach: float
    origin_x: np.ndarray
    steps_3x: np.ndarray
    values: np.ndarray

    @property
    def contained(self) -> float:
        """The share of the electron that lies in the box."""
        return float(self.values.sum() * abs(np.linalg.det(self.steps_3x)))

    def atoms(self) -> Atoms:
        """Return the atoms in the box, in Å, with the box as their cell. Floating sites are left out."""
        crystal, box_3x = self.crystal.nuclei, self.steps_3x * np.array(self.values.shape)[:, None]
        radius = np.linalg.norm(box_3x, axis=1).sum() / 2 + np.ptp(crystal.positions_ax, axis=0).sum()
        middle_x = self.origin_x + box_3x.sum(axis=0) / 2 - crystal.positions_ax.mean(axis=0)
        shifts_Rx = lattice_points(crystal.lattice_dx, radius, middle_x) @ crystal.lattice_dx
        positions_ax = (shifts_Rx[:, None] + crystal.positions_ax).reshape(-1, 3)
        inside_a = (abs((positions_ax - self.origin_x) @ np.linalg.inv(box_3x) - 0.5 + 1e-9) < 0.5).all(axis=1)
        symbols = np.tile(crystal.symbols, len(shifts_Rx))[inside_a].tolist()
        return Atoms(symbols, positions_ax[inside_a] * BOHR_ANGSTROM, cell=box_3x * BOHR_ANGSTROM)

    def save(self, path: Path) -> None:
        """As .cube, in 1/bohr³, or as .xsf, in 1/nm³. The box starts at the origin, and a dummy atom X is the hole."""
        from ase.io.cube import write_cube
        from ase.io.xsf import write_xsf

        atoms = self.atoms() + Atoms("X", [self.hole_x * BOHR_ANGSTROM])
        atoms.translate(-self.origin_x * BOHR_ANGSTROM)
        with atomic(path) as temporary, temporary.open("w") as file:
            if path.suffix.lower() == ".cube":
                write_cube(file, atoms, self.values, comment="Electron density in 1/bohr^3, about a hole at the atom X")
            else:
                # ASE keeps six decimals, hence the unit. An XSF grid includes the far faces of its box.
                values = np.pad(self.values, (0, 1)) * (10 / BOHR_ANGSTROM) ** 3
                write_xsf(file, [atoms], data=values, origin=np.zeros(3), span_vectors=atoms.cell)


def hole_density(window: WindowBands, amplitude_skvc: np.ndarray, points_ix: np.ndarray) -> np.ndarray:
    """Return Σ_kc |Σ_v A ψ*_vk(r_i)|² [i] in 1/bohr³, averaged over the states. It integrates to one over a cell."""
    values = OrbitalValues(window.mean_field.basis, points_ix, 1e-6)
    matrix_kvw = np.einsum("skvc,skwc->kvw", amplitude_skvc, amplitude_skvc.conj()) / len(amplitude_skvc)
    parts = map(values.of, window.valence.split())
    return np.sum([(psi_kvi.conj() * (matrix_kvw @ psi_kvi)).real.sum(axis=(0, 1)) for psi_kvi in parts], axis=0)


def default_hole(window: WindowBands, amplitude_skvc: np.ndarray) -> np.ndarray:
    """Return the likeliest position [x] of the hole, among places around each atom along the axes and its bonds.

    The floating sites are among the places too, as the hole of an electride lies there.
    """
    sites = window.mean_field.crystal
    crystal, places = sites.nuclei, []
    for centre_x in crystal.positions_ax:
        between_ax = WignerSeitz(crystal.lattice_dx).fold(crystal.positions_ax - centre_x)
        length_a = np.linalg.norm(between_ax, axis=1)
        bonds = np.argsort(length_a.round(6), kind="stable")[1:5]
        directions_nx = np.vstack([np.eye(3)[::-1], -np.eye(3)[::-1], between_ax[bonds] / length_a[bonds, None]])
        places += [centre_x + distance * directions_nx for distance in _HOLE_DISTANCES]
        places.append(centre_x + between_ax[bonds] / 2)
    places_ix = np.concatenate([*places, sites.positions_ax[len(crystal.symbols) :]])
    density_i = np.concatenate([hole_density(window, amplitude_skvc, some) for some in chunked(places_ix, 200)])
    # Rounding must not choose among equivalent places.
    return places_ix[np.argmax(density_i > 0.99 * density_i.max())]


def electron_density(
    window: WindowBands, amplitude_skvc: np.ndarray, reach: float, hole_x: np.ndarray | None = None
) -> Density:
    """Return ρ(r) on a grid that extends at least `reach` from the hole, which is at `hole_x` or its likeliest place.

    On a k grid the hole has images. What is nearer to one of those is left out.
    """
    basis, grid = window.mean_field.basis, window.grid
    crystal, dimension = basis.crystal, basis.crystal.dimension
    best_x = default_hole(window, amplitude_skvc)
    hole_x = best_x if hole_x is None else hole_x
    at_hole, at_best = hole_density(window, amplitude_skvc, np.array([hole_x, best_x]))
    if at_hole < _NODE * at_best:
        raise GbseError(
            "The hole is almost never at that place, which is on a node or far from the atoms. Try --hole "
            + " ".join(f"{x:.3f}" for x in best_x * BOHR_ANGSTROM + 0.0)
            + "."
        )
    supercell = WignerSeitz(crystal.lattice_dx * np.array(grid.shape)[:, None])
    corners_cx = supercell.edges_e2x.reshape(-1, 3)
    reach = min(reach, np.linalg.norm(corners_cx, axis=1).max())
    to_cells_xd = crystal.reciprocal_dx.T / (2 * np.pi)
    # The cells cover a sheet's whole picture, a square. In bulk a sphere must do.
    half_d = np.minimum(
        reach * np.linalg.norm(to_cells_xd, 1 if dimension == 2 else 2, axis=0),
        abs(corners_cx @ to_cells_xd).max(axis=0),
    )
    count_d = np.ceil(2 * half_d).astype(int)
    origin_x, steps_3x, shape = _one_cell(crystal, hole_x, count_d)
    points_ix = origin_x + np.indices(shape.tolist()).reshape(3, -1).T @ steps_3x

    # Ψ(r, hole) = Σ_RM b[R, M] φ_M(r − R), where b is the Fourier transform of the coefficients over the grid.
    holes = [OrbitalValues(basis, hole_x[None]).of(part)[:, :, 0].conj() for part in window.valence.split()]
    electron_kcs = np.concatenate([np.einsum("skvc,kv->kcs", amplitude_skvc, hole_kv) for hole_kv in holes], axis=2)
    b_kMs = np.concatenate([part.c_kMn @ electron_kcs for part in window.conduction.split()], axis=2)
    b_kMs = b_kMs.compress(b_kMs.any(axis=(0, 1)), axis=2)  # A collinear magnet has no parts that flip the spin.
    b_RMs = np.fft.ifftn(b_kMs.reshape(*grid.shape, -1), axes=range(dimension), norm="forward").reshape(b_kMs.shape)
    cells_Cd = np.indices(count_d).reshape(dimension, -1).T
    cell_values_iC = _squared(basis, points_ix, cells_Cd, b_RMs, window)

    count = (*count_d, *[1] * (3 - dimension))
    values = cell_values_iC.reshape(*shape, *count).transpose(3, 0, 4, 1, 5, 2).reshape(np.multiply(shape, count))
    for a, plane in enumerate(values):
        from_hole_bcx = origin_x + a * steps_3x[0] + np.moveaxis(np.indices(plane.shape), 0, -1) @ steps_3x[1:] - hole_x
        # The nudge keeps only one of each pair of opposite faces.
        plane[~supercell.contains(from_hole_bcx + _NUDGE)] = 0
    return Density(crystal, hole_x, reach, origin_x, steps_3x, values / (len(grid) * len(amplitude_skvc) * at_hole))


def _one_cell(crystal: Cell, hole_x: np.ndarray, count_d: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin, steps and shape of the grid in the first of the cells that are centred on the hole."""
    dimension, positions_ax = crystal.dimension, crystal.positions_ax
    across_d = np.ptp(positions_ax, axis=0)[dimension:] + 2 * _MARGIN
    cell_3x = np.vstack([crystal.lattice_dx, across_d[:, None] * np.eye(3)[dimension:]])
    length_3 = np.linalg.norm(cell_3x, axis=1)
    spacing = max(_SPACING, (length_3.prod() * count_d.prod() / _MOST_VOXELS) ** (1 / 3))
    # An even number puts a point on the hole's axis.
    shape = 2 * np.ceil(length_3 / (2 * spacing)).astype(int)
    origin_x = hole_x - count_d @ crystal.lattice_dx / 2
    origin_x[dimension:] = positions_ax.min(axis=0)[dimension:] - _MARGIN
    return origin_x, cell_3x / shape[:, None], shape


def _squared(
    basis: Basis, points_ix: np.ndarray, cells_Cd: np.ndarray, b_RMs: np.ndarray, window: WindowBands
) -> np.ndarray:
    """Σ_s |Ψ_s(r_i + C)|². The orbitals are evaluated in one cell only: moving r by C moves the coefficients."""
    crystal, first_k_d = basis.crystal, window.conduction.k_kd[0]
    squared_iC = np.zeros((len(points_ix), len(cells_Cd)))
    reach = np.sqrt(14 / basis.smallest_exponent_s.min())
    for some in chunked(np.arange(len(points_ix)), 1000):
        middle_x = points_ix[some].mean(axis=0)
        radius = reach + np.linalg.norm(points_ix[some] - middle_x, axis=1).max()
        near = [lattice_points(crystal.lattice_dx, radius, middle_x - atom_x) for atom_x in crystal.positions_ax]
        near_Rd = np.unique(np.concatenate(near), axis=0)
        phi_ib = Cluster.of(basis, near_Rd).values(points_ix[some])
        kept_b = np.flatnonzero(abs(phi_ib).max(axis=0) > 1e-6)
        R_b, M_b = np.divmod(kept_b, basis.size)
        # A grid that does not start at Γ adds a phase, of which the part from C is lost in the square.
        phase_b, phi_ib = bloch_phases(first_k_d, near_Rd)[R_b], phi_ib[:, kept_b]
        for cells in chunked(np.arange(len(cells_Cd)), 100):
            moved_RC = window.grid.index(near_Rd[:, None] + cells_Cd[cells])
            b_bCs = b_RMs[moved_RC[R_b], M_b[:, None]] * phase_b[:, None, None]
            psi_iCs = (phi_ib @ b_bCs.reshape(len(kept_b), len(cells) * b_RMs.shape[2]).view(float)).reshape(
                len(some), len(cells), -1
            )
            squared_iC[np.ix_(some, cells)] = (psi_iCs**2).sum(axis=2)
    return squared_iC
