"""The choice of what to add to a basis, in a fixed potential.

S and H are computed once between all orbitals and all candidates. Any choice of candidates then costs one small
eigenvalue problem at each k of the check. The one that gains most for its cost is added, again and again, until the
error is small enough. Last, those that later ones have made needless are taken out.

A large cell has too many candidates for that, so the choice is made from a `shortlist`, and from another if need be.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from aiida_gbse.meanfield.scf.basis_check.candidates import (
    LEAST_OVERLAP,
    Addition,
    extended,
    least_overlap,
    overlap_floor,
)
from aiida_gbse.meanfield.scf.basis_check.check import BasisCheck
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.basis_check.shortlist import Shortlists
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham, spin_bands
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves, products
from aiida_gbse.meanfield.scf.potential import Potential
from aiida_gbse.runtime.parallel import ParallelContext, chunked, single_threaded
from aiida_gbse.units import HARTREE_EV

_log = logging.getLogger("aiida_gbse")

ORBITALS_AT_A_TIME = 64
MOST_TRIED = 1400
"""Candidates with more functions than this in all are shortlisted."""
_MOST_SHORTLISTS = 3
# The least share of the misfit that a step must remove.
_LEAST_GAIN, _MOST_STEPS = 0.02, 16


def choose_additions(
    system: KohnSham,
    potential: Potential,
    check: BasisCheck,
    offered: Sequence[Addition],
    target: float,
    parallel: ParallelContext,
) -> list[Addition]:
    """Those of the offered additions that bring the error down to `target` hartree, or as near to it as they can."""
    if sum(one.size for one in offered) <= MOST_TRIED:
        return _best_of(system, potential, check, offered, target, parallel)[0]
    shortlists, added, error = Shortlists(system, check, offered, parallel), list[Addition](), check.error
    for _ in range(_MOST_SHORTLISTS):
        if error <= target or not (listed := shortlists.next(added)):
            break
        _log.info("Trying %d candidates, with %d functions", len(listed), sum(one.size for one in listed))
        tried = [one for one in offered if one in added or one in listed]
        better, lower = _best_of(system, potential, check, tried, target, parallel)
        if lower > (1 - _LEAST_GAIN) * error:
            break
        added, error = better, lower
        _log.info("With %d more functions, the error is %.3f eV", sum(one.size for one in added), error * HARTREE_EV)
    return added


def _best_of(
    system: KohnSham,
    potential: Potential,
    check: BasisCheck,
    offered: Sequence[Addition],
    target: float,
    parallel: ParallelContext,
) -> tuple[list[Addition], float]:
    """The choice among all of these additions, and the error that it leaves, in hartree."""
    everything, (own_M, *offered_cM) = extended(system.basis, offered)

    def matrices(k: int) -> tuple[np.ndarray, np.ndarray]:
        hamiltonian = PlaneWaveHamiltonian(PlaneWaves(system.model, check.k_kd[k]), system.projectors)
        gaussians, y_My = hamiltonian.embedded_parts(everything)
        x_Mg = np.hstack([gaussians.written_out(np.complex64), y_My.astype(np.complex64)])
        fock_zMN = np.zeros((system.model.spins, len(x_Mg), len(x_Mg)), complex)
        for z in np.flatnonzero(check.near_zkn[:, k].any(axis=1)):
            for some in chunked(range(len(x_Mg)), ORBITALS_AT_A_TIME):
                image_mg = hamiltonian.apply(potential.whole_z[z], x_Mg[some.start : some.stop])
                fock_zMN[z][: some.stop, some] = products(image_mg, x_Mg[: some.stop], hamiltonian.is_real).conj().T
        # The small eigenvalues of S need double precision.
        return gaussians.gram(gaussians) + y_My.conj() @ y_My.T, _hermitian(fock_zMN)

    overlap_kMN, fock_kzMN = map(np.array, zip(*parallel.map(matrices, range(len(check.k_kd))), strict=True))
    trials = _Trials(check, overlap_kMN, fock_kzMN.swapaxes(0, 1), own_M, offered_cM, system.overlap_cutoff)
    cost_c = np.array([one.cost for one in offered])
    with single_threaded():
        chosen = trials.greedy(cost_c, target)
        reached = max(target, trials.error(chosen))
        for c in sorted(chosen, key=lambda c: -cost_c[c]):
            if trials.error(fewer := [other for other in chosen if other != c]) <= reached:
                chosen = fewer
        return [offered[c] for c in sorted(chosen)], trials.error(chosen)


def _hermitian(upper_zMN: np.ndarray) -> np.ndarray:
    return np.triu(upper_zMN) + np.triu(upper_zMN, 1).conj().swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class _Trials:
    """S and H between all functions. `own_M` numbers the basis's, and `offered_cM[c]` those of candidate c."""

    check: BasisCheck
    overlap_kMN: np.ndarray
    fock_zkMN: np.ndarray
    own_M: np.ndarray
    offered_cM: list[np.ndarray]
    overlap_cutoff: float

    def greedy(self, cost_c: np.ndarray, target: float) -> list[int]:
        """The numbers of the candidates, in the order in which they were taken."""
        chosen: list[int] = []
        floor, lost_k = overlap_floor(self.overlap_kMN, self.own_M, self.overlap_cutoff)
        left = set(range(len(cost_c)))
        while len(chosen) < _MOST_STEPS and self.error(chosen) > target:
            bands, gain_c = self._bands(chosen), np.zeros(len(cost_c))
            misfit = self._misfit(bands[0])
            for c in left:
                gain_c[c] = 1 - self._misfit(self._with_one_more(chosen, bands, c)) / misfit
            for c in np.argsort(-(gain_c / np.sqrt(cost_c)).round(6), kind="stable").tolist():
                if gain_c[c] > _LEAST_GAIN:
                    left.remove(c)
                    if least_overlap(self.overlap_kMN, self._functions([*chosen, c]), lost_k) > floor:
                        chosen.append(c)
                        break
            else:
                break
        return chosen

    def error(self, chosen: list[int]) -> float:
        """The basis's error with these candidates, in hartree."""
        return self.check.error_of(self._bands(chosen)[0][..., : self.check.exact_zkn.shape[2]])

    def _misfit(self, energy_zkn: np.ndarray) -> float:
        """The norm of δ over the states near the gap. Unlike the error, it falls with every function that is added."""
        miss_zkn = energy_zkn[..., : self.check.exact_zkn.shape[2]] - self.check.exact_zkn
        return float(np.linalg.norm(miss_zkn[self.check.near_zkn]))

    def _functions(self, chosen: list[int]) -> np.ndarray:
        return np.concatenate([self.own_M, *(self.offered_cM[c] for c in chosen)])

    def _bands(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        used_M = self._functions(chosen)
        block = (slice(None), used_M[:, None], used_M)
        return spin_bands(
            [fock_kMN[block] for fock_kMN in self.fock_zkMN], self.overlap_kMN[block], self.overlap_cutoff
        )

    def _with_one_more(self, chosen: list[int], bands: tuple[np.ndarray, np.ndarray], c: int) -> np.ndarray:
        """The bands [z, k, n] with candidate c too. It is made orthogonal to the present eigenstates."""
        used_M, new_m, count = self._functions(chosen), self.offered_cM[c], self.check.exact_zkn.shape[2]
        lowered_zkn = bands[0][..., :count].copy()
        for z, k in np.argwhere(self.check.near_zkn.any(axis=2)):
            energy_n, c_Mn, fock_MN = bands[0][z, k], bands[1][z, k], self.fock_zkMN[z, k]
            s_nm, h_nm = (c_Mn.conj().T @ a_MN[np.ix_(used_M, new_m)] for a_MN in (self.overlap_kMN[k], fock_MN))
            size_m, x_mm = np.linalg.eigh(self.overlap_kMN[k][np.ix_(new_m, new_m)] - s_nm.conj().T @ s_nm)
            x_mm = x_mm[:, size_m > LEAST_OVERLAP] / np.sqrt(size_m[size_m > LEAST_OVERLAP])
            across_nm = h_nm - energy_n[:, None] * s_nm
            own_mm = fock_MN[np.ix_(new_m, new_m)] - s_nm.conj().T @ across_nm - h_nm.conj().T @ s_nm
            border_nm = across_nm @ x_mm
            whole_nn = np.block([[np.diag(energy_n), border_nm], [border_nm.conj().T, x_mm.conj().T @ own_mm @ x_mm]])
            lowered_zkn[z, k] = eigh(whole_nn, eigvals_only=True, check_finite=False)[:count]
        return lowered_zkn
