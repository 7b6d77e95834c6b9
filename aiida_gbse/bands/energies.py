"""The energies ε_n(k) without their states, for searches and sums over the whole zone.

Three things make this cheaper than `solve_bands`. Each star of k is solved once. The Bloch sums are real: since
A(−R) = A(R)ᵀ, the symmetric part of Σ_R (cos k·R + sin k·R) A(R) is Re A(k), and the rest is Im A(k). And where no
direction of S(k) is dropped, a Cholesky factor takes the place of its eigenvectors.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from aiida_gbse.bands.bloch import (
    DROPPED_ENERGY,
    Bands,
    canonical_orthogonalisation,
    k_at_a_time,
    require_band_left,
    solve_bands,
)
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.runtime.parallel import chunked
from aiida_gbse.symmetry.irreducible_k import distinct_on_k
from aiida_gbse.symmetry.space_group import space_group

_GENERIC_POINTS = np.array([[0.1372, 0.3291, 0.2113], [0.4127, -0.0783, 0.3519]])
# In hartree: how closely the bands must obey an operation for it to be used.
_SYMMETRIC = 1e-6
# Points are told apart to one part in this many. The usual grids divide it, and its cube fits a 64-bit integer.
_RESOLUTION = 2**12 * 3**2 * 5 * 7


class BandEnergies:
    """Gives ε[k, n] at any k, and remembers what it has solved. It uses the symmetry that the bands prove to have.

    This class is for a closed shell, or for one spin of a magnet. `spin_models` gives the bands of any run.
    """

    components = 1
    corrects_states = False
    """Whether the energies differ from those that `states` gives."""

    def __init__(self, mean_field: MeanField) -> None:
        self.mean_field = mean_field
        self._known: dict[int, np.ndarray] = {}

    @property
    def occupied(self) -> int:
        """The number of filled bands, which come first."""
        return self.mean_field.occupied

    @property
    def occupation(self) -> int:
        """The electrons in each of them."""
        return self.mean_field.occupation

    @property
    def spins(self) -> Sequence["BandEnergies"]:
        """The sets of bands that do not mix: the two spins of a collinear magnet, or else these bands alone."""
        return (self,)

    @property
    def has_time_reversal(self) -> bool:
        """Whether the states at −k are the time-reversed ones of k. Those of one spin count as such."""
        return True

    @cached_property
    def rotations_odd(self) -> np.ndarray:
        """The actions [o, d, d] on k that keep the energies, those with time reversal included."""
        mean_field, on_k_odd = self.mean_field, np.eye(self.mean_field.crystal.dimension)[None]
        if mean_field.description.get("symmetry") != "broken":
            on_k_odd = np.array([g.on_k_dd for g in distinct_on_k(space_group(mean_field.basis))], float)
            on_k_odd = obeyed_rotations(on_k_odd, partial(solve_energies, mean_field), self.occupied)
        return np.concatenate([on_k_odd, -on_k_odd])

    def at(self, k_kd: np.ndarray) -> np.ndarray:
        """Return ε[k, n] at fractional k, in hartree. A dropped band has `DROPPED_ENERGY`.

        The filled bands ascend, and so do the empty ones.
        """
        energy_sn, star_k = self.by_star(k_kd)
        return energy_sn[star_k]

    def by_star(self, k_kd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ε[s, n] for each star among the fractional points, and the number [k] of each point's star."""
        energy_sn, star_k = self._of_stars(k_kd)
        return np.hstack([np.sort(side) for side in np.hsplit(energy_sn, [self.occupied])]), star_k

    def by_state(self, k_kd: np.ndarray) -> np.ndarray:
        """Return `at` before it is sorted. Corrections and spins can bring the states out of order."""
        energy_sn, star_k = self._of_stars(k_kd)
        return energy_sn[star_k]

    def states(self, k_kd: np.ndarray, bands: slice = slice(None)) -> tuple[np.ndarray, Bands]:
        """Return the energies [k, n] of all states, and the states `bands`. For a magnet, ask its `spins`."""
        solved = solve_bands(self.mean_field, k_kd)
        return solved.energy_kn, solved.window(bands)

    def position(self, elements: MatrixElements, valence: Bands, conduction: Bands) -> np.ndarray:
        """Return r[k, x, v, c] = ⟨vk | r | ck⟩ in bohr, between bands of `states`."""
        return elements.of(self.mean_field).position(valence, conduction)

    def spin_at(self, k_kd: np.ndarray) -> np.ndarray | None:
        """Return ⟨σ⟩[k, n] along the spin axis for the bands of `at`, or None where each band holds both spins."""
        return None

    def _of_stars(self, k_kd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key_s, first_s, star_k = np.unique(self._keys(k_kd), return_index=True, return_inverse=True)
        is_new_s = np.array([key not in self._known for key in key_s.tolist()])
        if is_new_s.any():
            self._known.update(zip(key_s[is_new_s].tolist(), self._solve(k_kd[first_s[is_new_s]]), strict=True))
        return np.array([self._known[key] for key in key_s.tolist()]), star_k

    def _solve(self, k_kd: np.ndarray) -> np.ndarray:
        return solve_energies(self.mean_field, k_kd)

    def count_stars(self, k_kd: np.ndarray) -> int:
        """Return how many of these fractional points are unlike each other by symmetry."""
        return len(np.unique(self._keys(k_kd)))

    def _keys(self, k_kd: np.ndarray) -> np.ndarray:
        """An integer [k] that is the same for all points of a star: the least of their rounded coordinates."""
        place_d = _RESOLUTION ** np.arange(k_kd.shape[1], dtype=np.int64)
        key_k = np.full(len(k_kd), np.iinfo(np.int64).max)
        for on_k_dd in self.rotations_odd:
            key_k = np.minimum(key_k, np.rint(_RESOLUTION * (k_kd @ on_k_dd)).astype(np.int64) % _RESOLUTION @ place_d)
        return key_k


class MagnetBands(BandEnergies):
    """The bands of both `spins` together. By state, the filled ones of up and of down precede the empty ones."""

    def __init__(self, mean_field: MeanField, spins: Sequence[BandEnergies]) -> None:
        super().__init__(mean_field)
        self._spins = spins

    @property
    def occupied(self) -> int:
        return self.mean_field.electrons

    @property
    def occupation(self) -> int:
        return 1

    @property
    def spins(self) -> Sequence[BandEnergies]:
        return self._spins

    @cached_property
    def rotations_odd(self) -> np.ndarray:
        up_odd, down_odd = (spin.rotations_odd for spin in self._spins)
        return up_odd[(up_odd[:, None] == down_odd).all(axis=(2, 3)).any(axis=1)]

    def spin_at(self, k_kd: np.ndarray) -> np.ndarray:
        energy_kn, size = self.by_state(k_kd), self.mean_field.basis.size
        order_kn = np.lexsort([energy_kn, np.broadcast_to(np.arange(2 * size) >= self.occupied, energy_kn.shape)])
        return self._merged([np.full((1, size), sign) for sign in (1.0, -1.0)])[0, order_kn]

    def _solve(self, k_kd: np.ndarray) -> np.ndarray:
        return self._merged([spin.by_state(k_kd) for spin in self._spins])

    def _merged(self, value_skn: list[np.ndarray]) -> np.ndarray:
        up, down = (np.hsplit(one_kn, [spin.occupied]) for one_kn, spin in zip(value_skn, self._spins, strict=True))
        return np.hstack([up[0], down[0], up[1], down[1]])


def solve_energies(mean_field: MeanField, k_kd: np.ndarray) -> np.ndarray:
    """Return the ε[k, n] of `solve_bands`, in hartree, at every one of the fractional points."""
    assert not mean_field.is_magnet, "A magnet's bands belong to each of its spins."
    size = mean_field.basis.size
    energy_kn = np.full((len(k_kd), size), DROPPED_ENERGY)
    for chunk in chunked(np.arange(len(k_kd)), k_at_a_time(size)):
        angle_kR = 2 * np.pi * (k_kd[chunk] @ mean_field.cells_Rd.T)
        weight_kR = (np.cos(angle_kR) + np.sin(angle_kR)) / 2
        fock_kMN, overlap_kMN = (
            (weight_kR @ matrix_RMN.reshape(len(matrix_RMN), -1)).reshape(-1, size, size)
            for matrix_RMN in (mean_field.fock_RMN, mean_field.overlap_RMN)
        )
        for k, fock_MN, overlap_MN in zip(chunk, fock_kMN, overlap_kMN, strict=True):
            energy_n = _eigenvalues(_hermitian(fock_MN), _hermitian(overlap_MN), mean_field.overlap_cutoff)
            energy_kn[k, : len(energy_n)] = energy_n
    require_band_left(mean_field, energy_kn)
    return energy_kn


def _hermitian(half_MN: np.ndarray) -> np.ndarray:
    """A(k) from the real matrix (Re A + Im A) / 2."""
    return (half_MN + half_MN.T) + 1j * (half_MN - half_MN.T)


def _eigenvalues(fock_MN: np.ndarray, overlap_MN: np.ndarray, cutoff: float) -> np.ndarray:
    """The ascending ε[n] of F c = ε S c, in the span of the directions of S that are above the cutoff."""
    # The factorisation succeeds exactly if every eigenvalue of S is above the cutoff.
    if scipy.linalg.lapack.zpotrf(overlap_MN - cutoff * np.eye(len(overlap_MN)))[1] == 0:
        return scipy.linalg.eigh(fock_MN, overlap_MN, eigvals_only=True, check_finite=False, driver="gv")
    x_kMn, _, dropped_k = canonical_orthogonalisation(overlap_MN[None], cutoff)
    x_Mn = x_kMn[0, :, dropped_k[0] :]
    return np.linalg.eigvalsh(x_Mn.conj().T @ fock_MN @ x_Mn)


def obeyed_rotations(on_k_odd: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], occupied: int) -> np.ndarray:
    """Return those actions [o, d, d] on k that keep the two bands at the gap, at two generic k. The identity is first.

    `solve` gives the energies [k, n]. A mean field can have less symmetry than its atoms, and a file need not say so.
    """
    dimension, top = on_k_odd.shape[1], max(occupied - 1, 0)
    images_okd = _GENERIC_POINTS[:, :dimension] @ on_k_odd
    energy_on = solve(images_okd.reshape(-1, dimension))[:, top : top + 2].reshape(len(on_k_odd), -1)
    return on_k_odd[abs(energy_on - energy_on[0]).max(axis=1) <= _SYMMETRIC]
