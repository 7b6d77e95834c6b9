"""The error of a Gaussian basis for the states near the gap, against plane waves.

The n-th band in the basis lies δ_nk above the n-th in plane waves. Bands are matched by their numbers, so a state that
the basis lacks shows as a large δ. A transition's error is δ_c − δ_v, and the basis's error is the largest of those
between the states near the gap, of either spin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.basis_check.eigensolver import lowest_states, random_vectors
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.cycles import Solution
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham, spin_bands
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves
from aiida_gbse.meanfield.scf.potential import Potential
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Sampling
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.units import HARTREE_EV

WINDOW = 1.0 / HARTREE_EV
"""A state is near the gap if it is this near a band edge, or has a vertical transition this near the direct gap."""
LEAST_BINDING = 0.6 / HARTREE_EV
"""A state that lies less far below the vacuum level spreads over the whole box, whose size then sets its energy."""
GUARDS = 4
"""The random vectors beside the Gaussian states. They find a state that the basis lacks, however low it is."""
# How far up its valley the conduction band is checked. The margin is for a band that is no parabola.
_RIM = 0.8 * WINDOW
# Hartree: the error left in the states that are compared, and in the two guards above them.
_CONVERGED, _GUARD_CONVERGED = 1e-5, 3e-4


@dataclass(frozen=True, eq=False)
class BasisCheck:
    """The bands [z, k, n] in plane waves and in the basis, in hartree. Those that were not solved are NaN.

    `near_zkn` marks the states near the gap. Of those that spread into the vacuum it has only the lowest, if none is
    lower. `has_bound_empty_state` is then false. `near_states` has, for each k, the c and h of the marked states
    in plane waves.
    """

    k_kd: np.ndarray
    occupied_z: tuple[int, ...]
    exact_zkn: np.ndarray
    gaussian_zkn: np.ndarray
    near_zkn: np.ndarray
    has_bound_empty_state: bool
    near_states: list[tuple[np.ndarray, np.ndarray]]

    @property
    def error(self) -> float:
        """The largest error of a transition between states near the gap, in hartree."""
        return self.error_of(self.gaussian_zkn)

    def against(self, system: KohnSham, potential: Potential, parallel: ParallelContext) -> "BasisCheck":
        """The check of another basis, or of one in another potential, with the same bands in plane waves."""
        energy_zkn = _gaussian_bands(system, potential, self.k_kd, parallel)[0]
        return replace(self, gaussian_zkn=_padded(energy_zkn, self.exact_zkn.shape[2]))

    def error_of(self, energy_zkn: np.ndarray) -> float:
        """The largest |δ_c − δ_v| that these energies have near the gap."""
        miss_zkn, is_filled_zkn = energy_zkn - self.exact_zkn, _is_filled(energy_zkn, self.occupied_z)
        chosen_zkn = self.near_zkn & (energy_zkn < DROPPED_ENERGY)
        valence, conduction = miss_zkn[chosen_zkn & is_filled_zkn], miss_zkn[chosen_zkn & ~is_filled_zkn]
        return float(abs(conduction[:, None] - valence).max(initial=0))

    def worst_state(self) -> str:
        """The state near the gap whose error stands out most from that of the valence band's top, in words."""
        miss_zkn = self.gaussian_zkn - self.exact_zkn
        apart_zkn = abs(miss_zkn - miss_zkn[_extremes(self.exact_zkn, self.occupied_z)[0]])
        chosen_zkn = self.near_zkn & (self.gaussian_zkn < DROPPED_ENERGY)
        z, k, n = np.unravel_index(np.where(chosen_zkn, apart_zkn, -1).argmax(), miss_zkn.shape)
        above = n - self.occupied_z[z]
        band = f"conduction band {above + 1}" if above >= 0 else f"valence band {-above}"
        spin = f" of spin {SPINS[z]}" if len(miss_zkn) > 1 else ""
        return f"{band}{spin} at k = ({', '.join(f'{x + 0.0:.3g}' for x in self.k_kd[k])})"


def check_basis(system: KohnSham, solution: Solution, potential: Potential, parallel: ParallelContext) -> BasisCheck:
    """The check in one potential, at the zone's centre, faces and corners, and at and near the edges of `solution`."""
    model, occupied_z = system.model, solution.fillings.occupied_z
    operations, highest = list(model.grid.operations), _highest_bound(model.nuclei, potential)
    valence_zk, conduction_zk = _edges(solution.energy_zkn, occupied_z)
    valence_k, conduction_k = valence_zk.max(axis=0), conduction_zk.min(axis=0)
    direct_k = (conduction_zk - valence_zk).min(axis=0)
    edges_kd = solution.k_kd[[valence_k.argmax(), conduction_k.argmin(), direct_k.argmin()]]
    rim_d = rim_of_valley(model.nuclei, operations, solution.k_kd, conduction_k)
    k_kd = _distinct(np.vstack([special_points(model.nuclei, operations), edges_kd, rim_d]), operations)
    gaussian_zkn, c_zkMn = _gaussian_bands(system, potential, k_kd, parallel)

    def bound(energy_zkn: np.ndarray) -> np.ndarray:
        return near_gap(energy_zkn, occupied_z) & (energy_zkn < highest)

    def needed(energy_zkn: np.ndarray) -> np.ndarray:
        empty_zk = (bound(energy_zkn) & ~_is_filled(energy_zkn, occupied_z)).sum(axis=2)
        return np.array(occupied_z)[:, None] + np.maximum(1, empty_zk)

    def solve(k: int) -> None:
        hamiltonian = PlaneWaveHamiltonian(PlaneWaves(model, k_kd[k]), system.projectors)
        for z in np.flatnonzero(is_open_zk[:, k]).tolist():
            count = count_zk[z, k]
            given = min(count, np.count_nonzero(gaussian_zkn[z, k] < DROPPED_ENERGY))
            start_ng = hamiltonian.spanning(system.basis, c_zkMn[z, k, :, :given])
            start_ng = np.vstack([start_ng, random_vectors(hamiltonian, count + GUARDS - given)])
            limit_n = np.repeat([_CONVERGED, _GUARD_CONVERGED, 10 * _GUARD_CONVERGED], [count, 2, GUARDS - 2])
            energy_n, x_ng = lowest_states(hamiltonian, potential.whole_z[z], start_ng, limit_n)
            found[z, k], states[z, k] = energy_n[: count + 2], hamiltonian.split(x_ng)

    count_zk = needed(gaussian_zkn)
    is_open_zk, found = np.ones(count_zk.shape, bool), dict[tuple[int, ...], np.ndarray]()
    states: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
    while is_open_zk.any():
        parallel.map(solve, np.flatnonzero(is_open_zk.any(axis=0)).tolist())
        padded = [_padded(found[at], count_zk.max() + 2, np.nan) for at in np.ndindex(count_zk.shape)]
        exact_zkn = np.reshape(padded, (*count_zk.shape, -1))
        # Where a guard has come down to the gap, the basis lacks states, and may lack more.
        needed_zk = needed(exact_zkn)
        is_open_zk, count_zk = needed_zk > count_zk, np.maximum(count_zk, needed_zk)
    near_zkn = bound(exact_zkn)
    is_bound = bool((near_zkn & ~_is_filled(exact_zkn, occupied_z)).any())
    for edge in _extremes(exact_zkn, occupied_z):
        near_zkn[edge] = True

    def marked(k: int, part: int) -> np.ndarray:
        return np.vstack([states[z, k][part][np.flatnonzero(near_n)] for z, near_n in enumerate(near_zkn[:, k])])

    near_states = [(marked(k, 0), marked(k, 1)) for k in range(len(k_kd))]
    gaussian_zkn = _padded(gaussian_zkn, exact_zkn.shape[2])
    return BasisCheck(k_kd, occupied_z, exact_zkn, gaussian_zkn, near_zkn, is_bound, near_states)


def _gaussian_bands(
    system: KohnSham, potential: Potential, k_kd: np.ndarray, parallel: ParallelContext
) -> tuple[np.ndarray, np.ndarray]:
    return spin_bands(system.fock(k_kd, potential, parallel), system.overlap(k_kd), system.overlap_cutoff)


def _is_filled(energy_zkn: np.ndarray, occupied_z: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(np.arange(energy_zkn.shape[2]) < np.array(occupied_z)[:, None, None], energy_zkn.shape)


def _edges(energy_zkn: np.ndarray, occupied_z: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The highest filled and the lowest empty band of each spin, as [z, k]. The first is −∞ without electrons."""
    is_filled_zkn = _is_filled(energy_zkn, occupied_z)
    return np.where(is_filled_zkn, energy_zkn, -np.inf).max(axis=2), energy_zkn[range(len(occupied_z)), :, occupied_z]


def _extremes(energy_zkn: np.ndarray, occupied_z: Sequence[int]) -> list[tuple[int, int, int]]:
    """The z, k and n of the highest filled state, and those of the lowest empty one."""
    top_zk, bottom_zk = _edges(energy_zkn, occupied_z)
    places = (divmod(int(at), top_zk.shape[1]) for at in (top_zk.argmax(), bottom_zk.argmin()))
    return [(z, k, occupied_z[z] + step) for (z, k), step in zip(places, (-1, 0), strict=True)]


def _padded(energy_n: np.ndarray, count: int, filler: float = DROPPED_ENERGY) -> np.ndarray:
    """The first `count` bands [..., n], filled up if there are fewer."""
    padding = [(0, 0)] * (energy_n.ndim - 1) + [(0, max(0, count - energy_n.shape[-1]))]
    return np.pad(energy_n[..., :count], padding, constant_values=filler)


def special_points(crystal: Cell, operations: list[Operation]) -> np.ndarray:
    """The irreducible k [k, d] that equal −k, and the corners of a hexagonal zone."""
    is_hexagonal_d = np.array(KGrid.for_crystal(Sampling(spacing=1e3), crystal, "").shape) == 3
    halves_kd = irreducible_wedge(KGrid((2,) * crystal.dimension), operations)[0]
    if not is_hexagonal_d.any():
        return halves_kd
    thirds_kd = irreducible_wedge(KGrid(tuple(np.where(is_hexagonal_d, 3, 2))), operations)[0]
    # The corners are the points farthest from the axis.
    folds_nd = KGrid((3,) * crystal.dimension).integers_kd - 1
    length_k = np.linalg.norm((thirds_kd[:, None] * is_hexagonal_d + folds_nd) @ crystal.reciprocal_dx, axis=2).min(
        axis=1
    )
    return np.vstack([halves_kd, thirds_kd[length_k > 0.99 * length_k.max()]])


def rim_of_valley(crystal: Cell, operations: list[Operation], k_kd: np.ndarray, energy_k: np.ndarray) -> np.ndarray:
    """A k [d] at which a band, given on an irreducible grid, is still just near the gap.

    A basis's error often grows away from the band's minimum. The band is taken to be a parabola from there to the
    grid's next point.
    """
    lowest = energy_k.argmin()
    step_id = (_images(k_kd, operations) - k_kd[lowest]).reshape(-1, crystal.dimension)
    step_id -= np.rint(step_id)
    length_i = np.linalg.norm(step_id @ crystal.reciprocal_dx, axis=1).round(9)
    nearest = np.where(length_i > 0, length_i, np.inf).argmin()
    rise = energy_k[nearest % len(k_kd)] - energy_k[lowest]
    return k_kd[lowest] + step_id[nearest] * np.sqrt(_RIM / max(rise, _RIM))


def _images(k_kd: np.ndarray, operations: list[Operation]) -> np.ndarray:
    """The images [g, k, d] under the operations and time reversal."""
    return np.array([sign * k_kd @ operation.on_k_dd for operation in operations for sign in (1, -1)])


def _distinct(k_kd: np.ndarray, operations: list[Operation]) -> np.ndarray:
    """The first of each set of points that symmetry and time reversal make alike."""
    apart_gkkd = _images(k_kd, operations)[:, :, None] - k_kd
    is_alike_kk = (abs(apart_gkkd - np.rint(apart_gkkd)).max(axis=3) < 1e-9).any(axis=0)
    return k_kd[is_alike_kk.argmax(axis=0) == np.arange(len(k_kd))]


def near_gap(energy_zkn: np.ndarray, occupied_z: Sequence[int]) -> np.ndarray:
    """Which of the bands [z, k, n] are near the gap. Its edges are of either spin, but a transition keeps the spin."""
    top_zk, bottom_zk = _edges(energy_zkn, occupied_z)
    reach = (bottom_zk - top_zk).min() + WINDOW
    lowest_zk = np.minimum(top_zk.max() - WINDOW, bottom_zk - reach)
    highest_zk = np.maximum(bottom_zk.min() + WINDOW, top_zk + reach)
    is_filled_zkn = _is_filled(energy_zkn, occupied_z)
    return np.where(is_filled_zkn, energy_zkn > lowest_zk[..., None], energy_zkn < highest_zk[..., None])


def _highest_bound(crystal: Cell, potential: Potential) -> float:
    return np.inf if crystal.dimension == 3 else -abs(potential.vacuum_step) / 2 - LEAST_BINDING
