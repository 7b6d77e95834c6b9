"""The basis in which time reversal makes the Hamiltonian of zero momentum real.

The bands' phases are chosen such that ψ(−k) is the time-reversed ψ(k), so H[−k, −k′] = H[k, k′]*. H therefore maps
amplitudes with A(−k) = A(k)* to others of that kind, and its eigenvectors can be chosen among them. Re A is then even
in k and Im A odd, so the real numbers u = Re A + Im A hold both:

    A(k) = [(1 + i) u(k) + (1 − i) u(−k)] / 2,        u(k) = [(1 − i) A(k) + (1 + i) A(−k)] / 2.

This map is unitary, and H takes real u to real u: it is a real symmetric matrix, of half the bytes. At other momenta
time reversal leads from Q to −Q, and the solver works with A.

Reversing a spinor twice changes its sign, but a transition has two, so all this holds for spinors too. Where k ≡ −k
they come in `kramers` pairs, and "at −k" stands for the transition between the two partners.
"""

import numpy as np

from aiida_gbse.lattice.kgrid import KGrid


def between_partners(a_vc: np.ndarray) -> np.ndarray:
    """Return an array [v, c, ...] with each band exchanged for its Kramers partner: ψ₀ → ψ₁ and ψ₁ → −ψ₀."""
    v, c = np.arange(a_vc.shape[0])[:, None], np.arange(a_vc.shape[1])
    return a_vc[v ^ 1, c ^ 1] * (1 - 2 * ((v + c) % 2)).astype(np.int8).reshape(len(v), len(c), *[1] * (a_vc.ndim - 2))


def _at_minus_k(grid: KGrid, a_kvc: np.ndarray, kramers: bool) -> np.ndarray:
    found_kvc = a_kvc[grid.minus_k]
    for k in np.flatnonzero(grid.minus_k == np.arange(len(grid))) if kramers else ():
        found_kvc[k] = between_partners(a_kvc[k])
    return found_kvc


def from_real_basis(grid: KGrid, u_kvc: np.ndarray, kramers: bool) -> np.ndarray:
    """Return the amplitudes A[k, v, c, ...] of u[k, v, c, ...]. The map is linear, so u may be complex."""
    return ((1 + 1j) * u_kvc + (1 - 1j) * _at_minus_k(grid, u_kvc, kramers)) / 2


def to_real_basis(grid: KGrid, a_kvc: np.ndarray, kramers: bool) -> np.ndarray:
    """Return u[k, v, c, ...] of the amplitudes A[k, v, c, ...]. It is real if A(−k) = A(k)*."""
    return ((1 - 1j) * a_kvc + (1 + 1j) * _at_minus_k(grid, a_kvc, kramers)) / 2


def rows_in_real_basis(grid: KGrid, at_k: np.ndarray, at_minus_k: np.ndarray) -> np.ndarray:
    """Return the rows g[P, t] with g · u = Σ V A, from V[k, P, v, c] at `grid.half` and at the opposite points.

    They are real if V(−k) = V(k)*.
    """
    g_kPvc = np.empty((len(grid), *at_k.shape[1:]), at_k.dtype)
    g_kPvc[grid.minus_k[grid.half]] = ((1 - 1j) * at_k + (1 + 1j) * at_minus_k) / 2
    g_kPvc[grid.half] = ((1 + 1j) * at_k + (1 - 1j) * at_minus_k) / 2
    return as_rows(g_kPvc)


def as_rows(v_kPvc: np.ndarray) -> np.ndarray:
    """Return V[k, P, v, c] as [P, t], over the transitions t = (k, v, c)."""
    return v_kPvc.swapaxes(0, 1).reshape(v_kPvc.shape[1], -1)
