"""From the fit at the irreducible q of a mesh to its two parts in real space, which give J at any q.

    1/r = erfc(ηr)/r + erf(ηr)/r

The interpolation functions are local, so the first term's matrix J_μν(R) falls off with the distance between the two
points. It is transformed from the mesh, and each element is put at the image at which its points are nearest. The
second term needs only the smooth part of each function: see `long_range`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from aiida_gbse.engine.integrals.points.long_range import KEPT, SmoothFunctions, coarse_shape
from aiida_gbse.engine.integrals.points.plan import FitPlan, orbitals_at
from aiida_gbse.gaussians.lattice_matrix import LatticeMatrix
from aiida_gbse.isdf.box import UniformBox
from aiida_gbse.isdf.coulomb import short_range_kernel
from aiida_gbse.isdf.fit import Covariance, inverse_covariance
from aiida_gbse.isdf.symmetric_points import SymmetricPoints, symmetrised
from aiida_gbse.lattice.cell import lattice_points
from aiida_gbse.lattice.kgrid import FftHalfGrid, KGrid
from aiida_gbse.lattice.wigner_seitz import WignerSeitz
from aiida_gbse.runtime.checkpoints import Arrays
from aiida_gbse.runtime.parallel import ParallelContext, chunked

# Bohr². Images whose squared distances differ by less share an element.
_TIE = 2e-2
_LEAST_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class MeshFit:
    """The fit on the plan's mesh. If `at_gamma`, it is made at q = 0 alone, and holds only there."""

    plan: FitPlan
    points: SymmetricPoints
    ridge: float
    at_gamma: bool

    @classmethod
    def of(cls, plan: FitPlan, chosen: Arrays, at_gamma: bool = False) -> Self:
        """Return the fit on what `FitPlan.points` has `chosen`.

        Directions that the products have less of than the residual are damped: they would only make ζ less local.
        """
        points = SymmetricPoints.of(plan.mean_field.crystal, chosen["points"], plan.operations)
        return cls(plan, points, max(float(chosen["residual"]) ** 2 / 4, _LEAST_RIDGE), at_gamma)

    @cached_property
    def _box(self) -> UniformBox:
        """The plan's box, with the q that are fitted as its k grid."""
        box = self.plan.box
        return replace(box, kgrid=KGrid((1,) * box.crystal.dimension)) if self.at_gamma else box

    @cached_property
    def _group(self) -> SymmetricPoints:
        mesh = self.plan.box.kgrid
        return self.points.subgroup([mesh.is_kept_by(g.on_k_dd) for g in self.points.operations])

    @cached_property
    def _half(self) -> FftHalfGrid:
        return FftHalfGrid(self._box.kgrid)

    def _number(self, q_d: np.ndarray) -> int:
        return int(self._box.kgrid.index(np.rint(q_d * self._box.kgrid.shape).astype(int)))

    @cached_property
    def irreducible(self) -> list[int]:
        """The irreducible q, by their places in the mesh's `FftHalfGrid`."""
        stars = [min(self._number(q_d) for *_, q_d in self._group.images_of(k_d)) for k_d in self._half.k_kd]
        return sorted(np.unique(stars, return_index=True)[1].tolist())

    def solve(self, slots: list[int], save: Callable[[int, Arrays], None], parallel: ParallelContext) -> None:
        """Fit at these irreducible q, and `save` for each its short-range J[μ, ν] and its long waves σ[K, μ]."""
        plan, box, precision = self.plan, self.plan.box, self.plan.precision
        half, basis = FftHalfGrid(box.kgrid), plan.mean_field.basis
        sides = plan.weighted(half.k_kd)
        phi_kuM = orbitals_at(basis, half.k_kd, self.points.points_ux, parallel)
        if max(box.kgrid.shape) <= 2:
            sides, phi_kuM = [c_kMn.real.copy() for c_kMn in sides], phi_kuM.real.copy()

        def one_q(slot: int, c_uu: np.ndarray, z_ui: np.ndarray) -> None:
            q_d = half.k_kd[slot]
            is_real, spectrum = not (2 * q_d % 1).any(), box.spectrum(q_d, z_ui)
            inverse_uu, long = (
                inverse_covariance(c_uu.real if is_real else c_uu, self.ridge),
                spectrum.below(KEPT * precision.eta),
            )
            j_uu = spectrum.interaction(short_range_kernel(spectrum.square_G, precision.eta), is_real)
            del spectrum
            j_uu = symmetrised(inverse_uu @ j_uu @ inverse_uu, self._group.little_group(q_d))
            sigma_Ku = long.sigma_sG.T @ inverse_uu
            save(
                slot,
                {"short": j_uu.astype(np.complex64), "waves": long.waves_Gx, "long": sigma_Ku.astype(np.complex64)},
            )

        covariance = Covariance(basis, box, sides, [phi_kuM @ c_kMn for c_kMn in sides])
        covariance.for_each_q(np.array(slots, int), one_q, parallel, "integrals", np.array(self.irreducible))

    def short_range(self, load: Callable[[int], Arrays]) -> LatticeMatrix:
        """Return the matrix of erfc(ηr)/r between the interpolation functions, from what `solve` has saved."""
        half, size = self._half, len(self.points)
        j_quu, missing = np.empty((len(half.kept), size, size), np.complex64), set(half.kept.tolist())
        for slot in self.irreducible:
            j_uu = load(slot)["short"]
            for g, reverses, q_d in self._group.images_of(half.k_kd[slot]):
                if (number := self._number(q_d)) in missing:
                    missing.remove(number)
                    self._group.action(g, reverses, q_d).place(j_uu, np.arange(size), j_quu[half.slot_k[number]])
        images = self._images()
        cells_Rd = np.concatenate(images)
        blocks = [
            self._placed(half.to_cells(j_quu[:, u.start : u.stop, u.start :].conj()), u, images)
            for u in chunked(range(size), 64)
        ]
        return LatticeMatrix(cells_Rd, sparse.csr_array(sparse.vstack(blocks, format="csr")))

    def _images(self) -> list[np.ndarray]:
        """For each cell of the supercell, the images [R, d] at which two of the points can be nearest."""
        crystal, mesh = self._box.crystal, self._box.kgrid
        supercell_dx = self._box.supercell_xx[: crystal.dimension]
        neighbours_nx = WignerSeitz(supercell_dx).neighbours_nx
        across = np.linalg.norm(np.ptp(self.points.points_ux, axis=0)[: crystal.dimension])
        cells_Rd = lattice_points(crystal.lattice_dx, np.linalg.norm(supercell_dx) / 2 + across + 1e-3)
        limit_n = (neighbours_nx**2).sum(axis=1) / 2 + np.ptp(self.points.points_ux @ neighbours_nx.T, axis=0) + _TIE
        cells_Rd = cells_Rd[(cells_Rd @ crystal.lattice_dx @ neighbours_nx.T <= limit_n).all(axis=1)]
        number_R = mesh.index(cells_Rd)
        return [cells_Rd[number_R == number] for number in range(len(mesh))]

    def _placed(self, j_Ruu: np.ndarray, rows: range, images: list[np.ndarray]) -> sparse.csr_array:
        """Return the `LatticeMatrix.entries` of some rows, given from the diagonal on: only its upper triangle."""
        points_ux, size = self.points.points_ux, len(self.points)
        row_u, column_u = np.arange(rows.start, rows.stop), np.arange(rows.start, size)
        upper_uu = (1 + np.sign(column_u - row_u[:, None])).astype(np.float32) / 2
        first, found = 0, []
        for j_uu, cells_Rd in zip(j_Ruu, images, strict=True):
            shift_Rx = cells_Rd @ self._box.crystal.lattice_dx
            along_Ru = 2 * shift_Rx @ points_ux.T
            far_Ru = (along_Ru[:, column_u] + (shift_Rx**2).sum(axis=1)[:, None]).astype(np.float32)
            square_Ruu = far_Ru[:, None] - along_Ru[:, row_u, None].astype(np.float32)
            nearest_Ruu = (square_Ruu < square_Ruu.min(axis=0) + _TIE) & (upper_uu > 0)
            R, u, v = np.nonzero(nearest_Ruu)
            value = (j_uu * upper_uu / nearest_Ruu.sum(axis=0, dtype=np.float32).clip(1))[u, v]
            found.append((value, (u * size + column_u[v]).astype(np.int32), (first + R).astype(np.int32)))
            first += len(cells_Rd)
        value, pair, cell = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((value, (pair, cell)), shape=(len(rows) * size, first))

    def smooth_functions(self, load: Callable[[int], Arrays]) -> SmoothFunctions:
        """Return the smooth parts of the interpolation functions, from what `solve` has saved."""
        box, eta, points_ux = self._box, self.plan.precision.eta, self.points.points_ux
        dimension, shape_x = box.crystal.dimension, coarse_shape(box, eta)
        origin_ux = np.where(np.arange(3) < dimension, points_ux, box.middle_x)
        # A rotation about a chain's axis takes the box's waves off its grid, and relates no two q.
        group = self._group.subgroup([True]) if dimension == 1 else self._group
        total_nu, count_n = (
            np.zeros((shape_x.prod(), len(points_ux)), np.complex64),
            np.zeros(shape_x.prod(), np.float32),
        )
        for slot in self.irreducible:
            saved = load(slot)
            waves_Kx = saved["waves"]
            damping_K = np.exp(-(waves_Kx**2).sum(axis=1) / (8 * eta**2))
            s_Ku = (saved["long"] * np.exp(1j * waves_Kx @ origin_ux.T) * damping_K[:, None]).astype(np.complex64)
            for operation, image_u in zip(group.operations, group.image_gu, strict=True):
                n_Kx, moved_Ku = (
                    box.integers(waves_Kx @ operation.rotation_xx.T),
                    s_Ku.take(np.argsort(image_u), axis=1),
                )
                for sign in (1, -1):
                    place_K = np.ravel_multi_index(sign * n_Kx.T, shape_x, mode="wrap")
                    total_nu[place_K] += moved_Ku if sign > 0 else moved_Ku.conj()
                    count_n[place_K] += 1
        total_nu /= count_n.clip(1)[:, None]
        return SmoothFunctions.of(box, eta, points_ux, total_nu.reshape(*shape_x, -1))
