"""The static χ₀ of `chi0`, for the fit by points.

A pair density's projections are then plain products, x_μ = ψ*_vk(r_μ) ψ_c,k+q(r_μ), and two things make the sum cheap.

The points have the crystal's symmetry. So only the k that are irreducible under the little group of q are summed, and
the sum is then averaged over that group.

The q that differ by points of the screening grid form a *class*, and share their states at k + q. Where a class has
many q or the cell many bands, the block between the points comes from `imaginary_time`, for all its q at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aiida_gbse.bands.bloch import Bands, solve_bands
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.engine.integrals.points.fit import PointFit, PointIntegrals
from aiida_gbse.engine.screening import imaginary_time
from aiida_gbse.engine.screening.chi0 import TERMS, exact_rows
from aiida_gbse.engine.screening.dyson import fitted_chi
from aiida_gbse.isdf.symmetric_points import Action, SymmetricPoints, symmetrised
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.space_group import Operation

# Transitions gathered before each rank update: enough for a fast matrix product.
_GATHERED = 1500
# The states of a whole grid are kept if all that goes with them takes less than this share of the memory.
_HELD_SHARE = 0.55


def held_bytes(k_points: int, orbitals: int, points: int, rows: float, parallel: ParallelContext) -> float | None:
    """Return the bytes of a grid's states, with the copies that making them needs and so many `rows` of χ at each q.

    None if a rank has no room for that.
    """
    held = k_points * (1.5 * orbitals * (8 * points + 16 * orbitals) + 8 * rows * points)
    return held if held < _HELD_SHARE * parallel.memory else None


def class_of(q_d: np.ndarray, grid: KGrid) -> tuple[float, ...]:
    """Return the fractional shift from the grid that q's class has in common."""
    return tuple(((q_d * grid.shape + 1e-9) % 1).round(7) / grid.shape)


@dataclass(frozen=True, eq=False)
class _States:
    """Bands, with their values ψ[k, μ, n] at the points in single precision."""

    bands: Bands
    psi_kun: np.ndarray

    def __getitem__(self, k: np.ndarray) -> "_States":
        return _States(self.bands[k], self.psi_kun[k])


@dataclass(frozen=True, eq=False)
class PointPolarizability:
    """Sums χ over `grid`. `scissor` is in hartree, and `operations` are the symmetries that it may use."""

    integrals: PointIntegrals
    grid: KGrid
    scissor: float
    operations: Sequence[Operation]
    parallel: ParallelContext
    # The last class's empty states and any sums in time, as the next batch may have more of its q.
    _last: dict[tuple[float, ...], tuple[_States, imaginary_time.TransitionSums | None]] = field(default_factory=dict)

    @cached_property
    def _points(self) -> SymmetricPoints:
        """The points, with the operations that are allowed and keep the grid; or with none, if those are no group."""
        points = self.integrals.points
        allowed = {(sign * g.on_k_dd).tobytes() for g in self.operations for sign in (1, -1)}
        kept_g = [g.on_k_dd.tobytes() in allowed and self.grid.is_kept_by(g.on_k_dd) for g in points.operations]
        on_k = {g.on_k_dd.tobytes(): g.on_k_dd for g in points.subgroup(kept_g).operations}
        is_group = all((first @ second).tobytes() in on_k for first in on_k.values() for second in on_k.values())
        return points.subgroup(kept_g if is_group else [True])

    def _states(self, k_kd: np.ndarray, bands: slice) -> _States:
        window = solve_bands(self.integrals.mean_field, k_kd).window(bands)
        return _States(window, self.integrals.orbitals.states(window, np.complex64))

    def _on_grid(self, shift_d: np.ndarray, bands: slice) -> _States:
        """Return the states at every point of the shifted grid, on every rank."""
        grid, is_own = self.grid, not shift_d.any()
        chunks = chunked(grid.k_kd[grid.half] if is_own else grid.k_kd + shift_d, 64, self.parallel.workers)
        found = self.parallel.map_everywhere(lambda k_kd: self._states(k_kd, bands), chunks)
        arrays = [
            np.concatenate(column)
            for column in zip(*((s.bands.energy_kn, s.bands.c_kMn, s.psi_kun) for s in found), strict=True)
        ]
        del found
        energy_kn, c_kMn, psi_kun = map(grid.unfold, arrays) if is_own else arrays
        return _States(Bands(grid.k_kd + shift_d, energy_kn, c_kMn), psi_kun)

    @property
    def _filled(self) -> slice:
        return slice(self.integrals.mean_field.occupied)

    @property
    def _empty(self) -> slice:
        return slice(self.integrals.mean_field.occupied, None)

    @cached_property
    def _valence(self) -> _States:
        return self._on_grid(np.zeros(len(self.grid.shape)), self._filled)

    def _has_room(self, rows: int = 0) -> bool:
        return bool(
            held_bytes(len(self.grid), self.integrals.mean_field.basis.size, self.integrals.size, rows, self.parallel)
        )

    def at(self, fits: Sequence[PointFit]) -> list[np.ndarray]:
        """Return χ between the coefficients of each fit, on every rank. At q = 0 it has three more rows, for r."""
        classes: dict[tuple[float, ...], list[PointFit]] = {}
        for fit in fits:
            classes.setdefault(class_of(fit.q_d, self.grid), []).append(fit)
        found: dict[PointFit, np.ndarray] = {}
        alone = []
        for key, members in classes.items():
            summed = sum(len(self._wedge(fit.q_d)[0]) for fit in members)
            shift_d = members[0].q_d - np.floor(members[0].q_d * self.grid.shape + 1e-9) / self.grid.shape
            shift_d[abs(shift_d) < 1e-9] = 0
            rows = imaginary_time.count_rows(self._points, self.grid, shift_d)
            in_time = self._has_room(rows) and imaginary_time.pays(self.integrals, rows, self.grid, summed)
            if key not in self._last and (in_time or (self._has_room() and summed > len(self.grid))):
                self._last.clear()
                self._last[key] = self._of_class(shift_d, in_time)
            if key in self._last:
                found |= zip(members, self._summed(members, self._valence, *self._last[key]), strict=True)
            else:
                alone += members
        if alone:
            valence = self._valence if self._has_room() and len(alone) > 1 else None
            found |= zip(alone, self._summed(alone, valence, None, None), strict=True)
        if self.integrals.mean_field.occupation == 1:  # The other spin needs the room.
            self._last.clear()
        return [found[fit] for fit in fits]

    def _of_class(self, shift_d: np.ndarray, in_time: bool) -> tuple[_States, imaginary_time.TransitionSums | None]:
        valence, conduction = self._valence, self._on_grid(shift_d, self._empty)
        if not in_time:
            return conduction, None
        energies = valence.bands.energy_kn, conduction.bands.energy_kn
        sums = imaginary_time.TransitionSums.compute(
            self._points,
            self.grid,
            shift_d,
            (valence.psi_kun, conduction.psi_kun),
            energies,
            self.scissor,
            self.parallel,
        )
        return conduction, sums

    def _wedge(self, q_d: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Action]]:
        """Return the irreducible k under q's little group, by number; their multiplicities; and the group."""
        group = self._points.little_group(q_d)
        on_k = np.unique([action.on_k_dd for action in group], axis=0)
        first_k, count_k = np.unique(
            np.array([self.grid.image(one_dd) for one_dd in on_k]).min(axis=0), return_counts=True
        )
        return first_k, count_k, group

    def _summed(
        self,
        fits: list[PointFit],
        valence: _States | None,
        conduction: _States | None,
        in_time: imaginary_time.TransitionSums | None,
    ) -> list[np.ndarray]:
        """Return χ of each fit. States that are not given are computed, and so is the points' block without `in_time`.

        The workers divide the fits, or the k points if there is only one fit.
        """
        parallel, size = self.parallel, self.integrals.size

        def one(fit: PointFit, shared: ParallelContext) -> np.ndarray:
            first_k, count_k, group = self._wedge(fit.q_d)
            f_GRMN = self.integrals.matrix_elements.plane_waves(fit.waves_Gx)
            shares = shared.local_items([np.arange(n, len(first_k), shared.workers) for n in range(shared.workers)])
            parts = shared.map(
                lambda s: self._sum(fit, f_GRMN, first_k[s], count_k[s], valence, conduction, in_time is None), shares
            )
            chi = shared.sum(sum(parts[1:], parts[0]))
            if in_time:
                chi[:size, :size] = in_time.at(fit.q_d)
            chi *= -TERMS * self.integrals.mean_field.occupation / len(self.grid)
            return _averaged(fitted_chi(fit, chi), size, group)

        if len(fits) == 1:
            return [one(fits[0], parallel)]
        return parallel.map_everywhere(lambda fit: one(fit, ParallelContext(1, parallel.memory)), fits)

    def _sum(
        self,
        fit: PointFit,
        f_GRMN: np.ndarray,
        number_k: np.ndarray,
        count_k: np.ndarray,
        valence: _States | None,
        conduction: _States | None,
        with_points: bool,
    ) -> np.ndarray:
        """Return Σ_kvc count_k p p† / Δ over these k, between the projections p. Without `with_points`, the block
        between the points is left at zero."""
        grid, size, q_d, mean_field = self.grid, self.integrals.size, fit.q_d, self.integrals.mean_field
        exact = len(fit.waves_Gx) + (0 if q_d.any() else 3)
        chi = np.zeros((size + exact,) * 2, complex)
        if not (exact or with_points):
            return chi
        square_uu, cross_uu = np.zeros((2, size * with_points, size * with_points))
        pairs = mean_field.occupied * (mean_field.basis.size - mean_field.occupied)
        for some in chunked(np.arange(len(number_k)), min(64, 8e6 / (size * mean_field.basis.size))):
            k_kd = grid.k_kd[number_k[some]]
            left = valence[number_k[some]] if valence else self._states(k_kd, self._filled)
            if conduction:
                right = conduction[
                    grid.index(np.rint((k_kd + q_d - conduction.bands.k_kd[0]) * grid.shape).astype(int))
                ]
            else:
                right = self._states(k_kd + q_d, self._empty)
            delta_kvc = transition_energies(left.bands.energy_kn, right.bands.energy_kn, self.scissor)
            weight_kvc = count_k[some, None, None] / delta_kvc
            if exact:
                rho_kGvc = exact_rows(self.integrals.matrix_elements, f_GRMN, left.bands, right.bands, not q_d.any())
                weighted_kGvc = rho_kGvc.conj() * weight_kvc[:, None]
                chi[size:, size:] += np.einsum("kGvc,kHvc->GH", rho_kGvc, weighted_kGvc, optimize=True)
                field_kuGv = right.psi_kun @ weighted_kGvc.astype(np.complex64).reshape(
                    len(some), -1, delta_kvc.shape[2]
                ).swapaxes(1, 2)
                terms_kuG = field_kuGv.reshape(len(some), size, exact, -1) @ left.psi_kun.conj()[..., None]
                chi[:size, size:] += terms_kuG[..., 0].sum(axis=0, dtype=complex)
            for few in chunked(np.arange(len(some)), _GATHERED / pairs) if with_points else ():
                _add_transitions(left.psi_kun[few], right.psi_kun[few], weight_kvc[few], square_uu, cross_uu)
        if with_points:
            chi[:size, :size] = square_uu - cross_uu - cross_uu.T + 1j * (cross_uu - cross_uu.T)
        chi[size:, :size] = chi[:size, size:].conj().T
        return chi


def _add_transitions(
    valence_kuv: np.ndarray,
    conduction_kuc: np.ndarray,
    weight_kvc: np.ndarray,
    square_uu: np.ndarray,
    cross_uu: np.ndarray,
) -> None:
    """Add the products S and K of `chi0`, for the transitions of a few k."""
    count, size, empty = conduction_kuc.shape
    for v in chunked(np.arange(valence_kuv.shape[2]), 2 * _GATHERED / (count * empty)):
        x_ukvc = valence_kuv[:, :, v].conj().swapaxes(0, 1)[..., None] * conduction_kuc.swapaxes(0, 1)[:, :, None]
        root_kvc = np.sqrt(weight_kvc[:, v], dtype=np.float32)
        a_ut, b_ut = (np.multiply(part, root_kvc, order="C").reshape(size, -1) for part in (x_ukvc.real, x_ukvc.imag))
        cross_uu += b_ut @ a_ut.T
        a_ut += b_ut
        square_uu += a_ut @ a_ut.T


def _averaged(chi: np.ndarray, size: int, group: list[Action]) -> np.ndarray:
    """Return the mean of χ's images under the little group. Any rows beyond the `size` points turn as a vector does."""
    chi[:size, :size] = symmetrised(chi[:size, :size], group)
    if len(chi) > size:
        wing_ux, head_xx = np.zeros((size, 3)), np.zeros((3, 3))
        for action in group:
            rotation_xx = action.operation.rotation_xx
            wing_ux[action.image_u] += chi[:size, size:].real @ rotation_xx.T / len(group)
            head_xx += rotation_xx @ chi[size:, size:].real @ rotation_xx.T / len(group)
        chi[:size, size:], chi[size:, :size], chi[size:, size:] = wing_ux, wing_ux.T, head_xx
    return chi
