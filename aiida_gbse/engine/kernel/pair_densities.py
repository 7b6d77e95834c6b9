"""How the kernel gets the projections of its pair densities, from either fit.

Each state of the window has a short vector of *coordinates*, and a pair density's projections are bilinear in those of
its two states. With Gaussians they are coordinates in a `local_basis`, between which the three-centre integrals are a
small array. With points they are the state's values there, and the projections are plain products.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.engine.integrals.file import GaussianIntegrals
from aiida_gbse.engine.integrals.points.fit import PointIntegrals
from aiida_gbse.engine.kernel.local_basis import LocalBasis, local_threshold
from aiida_gbse.engine.kernel.local_integrals import LocalIntegrals, fit_in_memory
from aiida_gbse.engine.screening.file import Screening
from aiida_gbse.lattice.kgrid import HalfGrid, KGrid
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import log


@dataclass(frozen=True, eq=False)
class PointValues:
    """The states' values at the `size` points of the fit, as their coordinates."""

    orbitals: OrbitalValues
    size: int

    def coordinates(self, bands: Bands) -> np.ndarray:
        """Return ψ[k, n, μ]."""
        return self.orbitals.of(bands)


@dataclass(frozen=True, eq=False)
class PointProducts:
    """The pair densities of any two sides. It has the members of `LocalIntegrals` that the kernel uses."""

    left: PointValues
    right: PointValues

    @property
    def auxiliary_functions(self) -> int:
        """The number of points."""
        return self.left.size

    def projections(self, left_sr: np.ndarray, rights: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield x[n, μ] = ψ*_s(r_μ) ψ_n(r_μ) for each left state s in turn, with its own ψ_n from `rights`."""
        return (left_r.conj() * right_nr for left_r, right_nr in zip(left_sr, rights, strict=True))


Products = LocalIntegrals | PointProducts


class PointPairs:
    """The coordinates of the `electrons` and the `holes`, and the products between them, for the fit by points."""

    def __init__(self, integrals: PointIntegrals) -> None:
        self.electrons = self.holes = PointValues(
            OrbitalValues(integrals.mean_field.basis, integrals.points.points_ux), integrals.size
        )

    def of_electrons(self) -> list[Products]:
        """Return the products of the conduction bands with themselves, and with the valence bands."""
        return [PointProducts(self.electrons, self.electrons), PointProducts(self.electrons, self.holes)]

    def of_holes(self) -> Products:
        """Return the products of the valence bands with themselves."""
        return PointProducts(self.holes, self.holes)


class GaussianPairs:
    """The same for the Gaussian fit. The products with the valence bands are made only if `needs_mixed`.

    `states` has the conduction and the valence bands that the local bases must span, first those at `grid.half`.
    `allowed` is the kernel's error in hartree.
    """

    def __init__(
        self,
        integrals: GaussianIntegrals,
        screening: Screening,
        states: list[list[Bands]],
        allowed: float,
        needs_mixed: bool,
        checkpoints: Checkpoints,
        parallel: ParallelContext,
    ) -> None:
        groups, self._needs_mixed, self._parallel = integrals.three_centre.groups(), needs_mixed, parallel
        threshold = local_threshold(integrals.smallest_eigenvalue_with(screening.settings.regularization), allowed)
        self.electrons, self.holes = bases = LocalBasis.of(groups, integrals.norm_P, states, threshold, parallel)
        for group, electrons, holes in zip(groups, bases[0].sizes, bases[1].sizes, strict=True):
            log.info(
                f"kernel: {electrons} and {holes} local functions stand for the {group.images} orbital images that "
                f"{group.auxiliary_functions} auxiliary functions overlap"
            )
        mapped = integrals.three_centre.stored_bytes + screening.packed_qPQ.nbytes
        self._scratch = self._place([side[0] for side in states], mapped, checkpoints)

    def _place(self, on_half: list[Bands], mapped: float, checkpoints: Checkpoints) -> Checkpoints | None:
        """Return the place on disk for the local integrals, or None if they fit in memory beside the `mapped` bytes."""
        size, electrons, holes = LocalIntegrals.bytes_of, self.electrons, self.holes
        # The mixed ones are freed before those among holes are made.
        local = size(electrons, electrons) + max(size(holes, holes), self._needs_mixed * size(electrons, holes))
        states = sum(
            2 * bands.c_kMn.nbytes + 16.0 * bands.energy_kn.size * sum(basis.sizes)
            for bands, basis in zip(on_half, (electrons, holes), strict=True)
        )
        scratch = checkpoints.within("local")
        self._parallel.on_root(scratch.discard)
        if fit_in_memory(local, states, mapped, self._parallel):
            return None
        log.info(f"kernel: the local integrals take {local / 1e9:.2g} GB, and are kept on disk to save memory")
        return scratch

    def of_electrons(self) -> list[Products]:
        rights = [self.electrons, self.holes] if self._needs_mixed else [self.electrons]
        return [*LocalIntegrals.of(self.electrons, rights, self._parallel, self._scratch)]

    def of_holes(self) -> Products:
        return LocalIntegrals.of(self.holes, [self.holes], self._parallel, self._scratch)[0]


def coordinates(basis: LocalBasis | PointValues, bands: Bands) -> np.ndarray:
    """Return y[k, n, r]. For spinors, r runs over each component's coordinates in turn."""
    return basis.coordinates(bands.flat()).reshape(len(bands.k_kd), bands.c_kMn.shape[2], -1)


def projections(local: Products, left_sr: np.ndarray, rights: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Return `local.projections` of states with these `coordinates`, summed over the components of spinors."""
    if (components := left_sr.shape[1] // local.left.size) == 1:
        return local.projections(left_sr, rights)
    parts = (part_nr for right_nr in rights for part_nr in np.hsplit(right_nr, components))
    each = local.projections(left_sr.reshape(-1, local.left.size), parts)
    return (up_nP + next(each) for up_nP in each)


def kept_half(grid: KGrid, bands: Bands) -> HalfGrid:
    """Return the points at which the bands' coordinates are kept. Only scalar ones have their conjugates at −k."""
    return HalfGrid(grid, grid.half if bands.components == 1 else np.arange(len(grid)))


def kept_coordinates(
    basis: LocalBasis | PointValues, grid: KGrid, bands: Bands, parallel: ParallelContext
) -> np.ndarray:
    """Return y[k, n, r] at `kept_half`, for bands on the whole grid. It can be the stage's largest array."""
    count, kept_k = bands.c_kMn.shape[2], kept_half(grid, bands).kept
    found_knr = np.empty((len(kept_k), count, bands.components * basis.size), complex)
    chunks, slots = (chunked(array, 128 / count) for array in (kept_k, found_knr))
    parallel.fill_everywhere(lambda k: coordinates(basis, bands[k]), chunks, slots)
    return found_knr
