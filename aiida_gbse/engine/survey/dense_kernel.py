"""Rows of the kernel at zero momentum, element by element, on a grid so small that every band can be afforded.

With the fitted pair densities B (García-Blázquez and Palacios, arXiv:2410.19945, Sec. III A),

    D[k v c, k′ v′ c′] = B_vv′† W(k′ − k) B_cc′ / N,        X[k v c, k′ v′ c′] = B_vc† J(0) B_v′c′ / N.

There is no local basis and no ISDF, whose cost rises steeply with the bands. Time reversal gives scalar bands
the rows of −k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.engine.integrals.interface import Fit, Integrals
from aiida_gbse.engine.kernel.pair_densities import kept_half
from aiida_gbse.engine.screening.file import Screening
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class DenseKernel:
    """D in hartree, with fewer bands in its rows than in its columns, and the factors of X: B_vc, and J(0) / N."""

    direct_kvckvc: np.ndarray
    density_kvcP: np.ndarray
    coulomb_PQ: np.ndarray

    @classmethod
    def compute(
        cls,
        integrals: Integrals,
        screening: Screening,
        sides: tuple[Bands, Bands],
        rows: tuple[int, int],
        parallel: ParallelContext,
    ) -> Self:
        """Return the kernel whose rows have the first `rows` valence and conduction bands of `sides`.

        `sides` are those bands on the whole grid, scalar ones with ψ(−k) = ψ(k)*. The screening must hold one of every
        pair ±q.
        """
        grid, (valence, conduction) = screening.stars.grid, sides
        v, c = (side.c_kMn.shape[2] for side in sides)
        both_kMn, half = np.concatenate([valence.c_kMn, conduction.c_kMn], axis=2), kept_half(grid, valence)
        both = Bands(grid.k_kd, np.zeros((len(grid), 0)), both_kMn, valence.components)
        left, interactions = both.window(slice(v + rows[1])), _interactions(integrals, screening, parallel)
        direct_kvckvc = np.zeros((len(half.kept), *rows, len(grid), v, c), np.complex64)
        density_kvcP = np.zeros((len(half.kept), v, c, integrals.size), complex)
        progress = Progress("survey, k points", len(half.kept), 0)

        def fill(slot: int) -> None:
            k = half.kept[slot]
            shifted = both[grid.plus(k, np.arange(len(grid)))]
            parts = map(integrals.projections_from, left[k : k + 1].split(), shifted.split())
            for q, by_component in enumerate(zip(*parts, strict=True)):
                l_nPm = sum(by_component[1:], by_component[0])
                other, (fitted, f_GRMN, w_PQ) = int(grid.plus(k, q)), interactions[q]
                rho_Gmn = integrals.matrix_elements.between(f_GRMN, left[k : k + 1], both[other : other + 1])[0]
                given_mnP = np.concatenate([l_nPm.transpose(2, 0, 1), rho_Gmn.transpose(1, 2, 0)], axis=2)
                field_vvP = np.tensordot(fitted(given_mnP[: rows[0], :v]).conj(), w_PQ, 1)
                electrons_ccP = fitted(given_mnP[v:, v:])
                direct_vvcc = np.tensordot(field_vvP.astype(np.complex64), electrons_ccP.astype(np.complex64), (2, 2))
                direct_kvckvc[slot, :, :, other] = direct_vvcc.transpose(0, 2, 1, 3) / len(grid)
                if q == 0:
                    density_kvcP[slot] = fitted(given_mnP[:v, v:])
            progress.advance(parallel.size)

        parallel.map(fill, parallel.local_items(range(len(half.kept))))
        whole_kvckvc = half.unfold(parallel.sum(direct_kvckvc))
        for k in np.setdiff1d(np.arange(len(grid)), half.kept):
            whole_kvckvc[k] = whole_kvckvc[k][:, :, grid.minus_k]
        coulomb_PQ = screening.fit(integrals, 0).coulomb().real / len(grid)
        return cls(whole_kvckvc, half.unfold(parallel.sum(density_kvcP)), coulomb_PQ)

    def direct(self, rows: tuple[int, int]) -> np.ndarray:
        """Return D[t, t′] among the transitions of the first `rows` bands."""
        v, c = rows
        return self.direct_kvckvc[:, :v, :c, :, :v, :c].reshape(len(self.direct_kvckvc) * v * c, -1)

    def densities(self, rows: tuple[int, int]) -> np.ndarray:
        """Return B[t, P] of the same transitions."""
        return self.density_kvcP[:, : rows[0], : rows[1]].reshape(-1, len(self.coulomb_PQ))

    def couplings(self, states_tn: np.ndarray, potential_nP: np.ndarray) -> np.ndarray:
        """Return ⟨n|K|k v c⟩ as [n, k, v, c], given the states' parts in the rows and their exchange potentials."""
        direct_nt = states_tn.conj().T.astype(np.complex64) @ self.direct_kvckvc.reshape(len(states_tn), -1)
        exchange_nkvc = np.tensordot(potential_nP, self.density_kvcP, (1, 3))
        return exchange_nkvc - direct_nt.reshape(exchange_nkvc.shape)


_Interaction = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]


def _interactions(integrals: Integrals, screening: Screening, parallel: ParallelContext) -> list[_Interaction]:
    """Return for every q of the grid what takes projections to coefficients, the fit's plane waves, and W."""
    grid = screening.stars.grid

    def at(q: int) -> _Interaction:
        number = screening.stars.irreducible.index(grid.half[grid.slot_k[q]])
        fit, w_PQ = screening.fit(integrals, number), screening.screened(number)
        if q == screening.stars.irreducible[number]:
            return partial(_fitted, fit), integrals.matrix_elements.plane_waves(fit.waves_Gx), w_PQ
        f_GRMN = integrals.matrix_elements.plane_waves(-fit.waves_Gx)
        return lambda given_mnP: _fitted(fit, given_mnP.conj()).conj(), f_GRMN, w_PQ.conj()

    return parallel.map(at, range(len(grid)))


def _fitted(fit: Fit, given_mnP: np.ndarray) -> np.ndarray:
    return fit.coefficients(given_mnP.reshape(-1, given_mnP.shape[2])).reshape(*given_mnP.shape[:2], -1)
