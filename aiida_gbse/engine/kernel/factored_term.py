"""A screened term of the Hamiltonian as the solver gets it: the states at the ISDF points, and the matrices w(q).

With the electron's state ψ_c at k + Q and the hole's ψ_v at k, and primes for those of k′, `compression` gives

    direct      D = Σ_ij ψ*_c(r_i) ψ_v(r_j) w[k′ − k, i, j] ψ_c′(r_i) ψ*_v′(r_j)
    coupling    C = Σ_ij ψ*_c(r_i) ψ_v(r_j) w[−k − k′ − Q, i, j] ψ*_v′(r_i) ψ_c′(r_j)

C becomes a term of D's form when its columns are relabelled by κ = −k′ − Q and their two bands change places. `Factors`
is that common form, so that one code applies both.

Spinors have the values of each component in turn. Each product of two states at one point is then summed over them.
"""

from dataclasses import dataclass

import numpy as np

from aiida_gbse.engine.kernel.real_basis import from_real_basis
from aiida_gbse.lattice.kgrid import KGrid


@dataclass(frozen=True, eq=False)
class Factors:
    """Either term as T[k a b, κ A B] = Σ_ij row[k, a, i]* row[k, b, j]* w[κ − k, i, j] column[κ, A, i] column[κ, B, j].

    `row_order` and `column_order` transpose an array [k, v, c] into [k, a, b] and into [k′, A, B], and κ = kappa_k[k′].
    That map is its own inverse.
    """

    row_kai: np.ndarray
    row_kbj: np.ndarray
    column_kAi: np.ndarray
    column_kBj: np.ndarray
    w_qij: np.ndarray
    row_order: tuple[int, int, int]
    column_order: tuple[int, int, int]
    kappa_k: np.ndarray


@dataclass(frozen=True, eq=False)
class FactoredTerm:
    """D or C at one momentum, in hartree. `w_qij` is given at `grid.half`, and w(−q) = w(q)*.

    The coupling has a `crossed_k`, which is κ for each k′, and the same points for i and j. `onsite_kvcvc` adds to the
    k = k′ blocks. If `is_real`, the term is applied to vectors in the basis of `real_basis`.
    """

    grid: KGrid
    is_real: bool
    conduction_kci: np.ndarray
    valence_kvj: np.ndarray
    w_qij: np.ndarray
    onsite_kvcvc: np.ndarray | None = None
    crossed_k: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of k points, valence bands and conduction bands."""
        return len(self.grid), self.valence_kvj.shape[1], self.conduction_kci.shape[1]

    @property
    def components(self) -> int:
        """The components of each state."""
        return self.conduction_kci.shape[2] // self.w_qij.shape[1]

    def amplitudes(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the A[k, v, c, n] of the solver's vectors."""
        u_kvcn = u_tn.reshape(*self.shape, u_tn.shape[1])
        return from_real_basis(self.grid, u_kvcn, self.components > 1) if self.is_real else u_kvcn

    def factors(self, valence_first: bool) -> Factors:
        """Return the term in the common form, in which a is the valence band if `valence_first`, and else the other."""
        rows, orders = [self.conduction_kci, self.valence_kvj.conj()], [(0, 2, 1), (0, 1, 2)]
        if valence_first:
            rows, orders = rows[::-1], orders[::-1]
        w_qij = self.w_qij.swapaxes(1, 2) if valence_first else self.w_qij
        if self.crossed_k is None:
            return Factors(rows[0], rows[1], rows[0], rows[1], w_qij, orders[0], orders[0], np.arange(len(self.grid)))
        columns = rows[1][self.crossed_k], rows[0][self.crossed_k]
        return Factors(rows[0], rows[1], *columns, w_qij, orders[0], orders[1], self.crossed_k)
