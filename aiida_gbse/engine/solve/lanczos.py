"""A broadened spectrum without the eigenvectors, by the Lanczos recursion.

Absorption needs only S(ω) = Σ_n |⟨n|d⟩|² δ(ω − E_n), for the vector d of the transitions' matrix elements. Starting
from v_0 = d/|d|, the recursion (Haydock, Comput. Phys. Commun. 20, 11 (1980))

    β_{s+1} v_{s+1} = H v_s − α_s v_s − β_s v_{s−1},        α_s = ⟨v_s|H|v_s⟩,

makes H tridiagonal. After s steps that matrix has the same moments ⟨d|Hʲ|d⟩ as H, for all j < 2s. So its eigenvalues,
weighted by |d|² times the squares of their vectors' first components, are the Gauss quadrature of S. These lines are
not excitons, but they give the same integral of any smooth function, such as a Gaussian line shape.

In the full BSE, M K m = E² m (see `diagonalize`), and M K is symmetric in the inner product ⟨a|K|b⟩. In that product
m_n has the squared norm E_n, and its overlap with d is E_n p_n · d. So the same recursion, with K as its *metric*, has
the nodes E² and the weights E |d · (X + Y)|². Exchanging M and K gives those of X − Y.

The vectors are real, unless a magnet has spin-orbit coupling.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from aiida_gbse.engine.solve.davidson import Operator
from aiida_gbse.engine.solve.spectrum import Lines, broaden
from aiida_gbse.runtime.checkpoints import Arrays

_TOLERANCE = 2e-4
_CHECK_EVERY = 10


@dataclass
class LanczosRecursion:
    """The state of one recursion for each polarisation x, after s steps.

    `weight_x` is the squared norm of d, and `dual_tx` is the metric times the current vectors. Orthogonality is not
    restored: its loss only splits a line's weight among copies of it.
    """

    weight_x: np.ndarray
    previous_tx: np.ndarray
    current_tx: np.ndarray
    dual_tx: np.ndarray
    alpha_sx: np.ndarray
    beta_sx: np.ndarray

    @classmethod
    def start(cls, vectors_xt: np.ndarray, metric: Operator | None) -> "LanczosRecursion":
        """Return the state before the first step, for the vectors d[x, t]. The Tamm-Dancoff problem has no `metric`."""
        dual_tx, count = metric(vectors_xt.T) if metric else vectors_xt.T, len(vectors_xt)
        weight_x = _products(vectors_xt.T, dual_tx).clip(0)
        norm_x = np.sqrt(np.where(weight_x > 0, weight_x, 1))
        vectors = np.zeros_like(dual_tx), vectors_xt.T / norm_x, dual_tx / norm_x
        return cls(weight_x, *vectors, np.zeros((0, count)), np.zeros((1, count)))

    def step(self, apply: Operator, metric: Operator | None) -> None:
        """Add one α and one β. `apply` multiplies vectors [t, x] by H, or by M where `metric` multiplies by K."""
        next_tx = apply(self.dual_tx) - self.beta_sx[-1] * self.previous_tx
        alpha_x = _products(next_tx, self.dual_tx)
        next_tx -= alpha_x * self.current_tx
        dual_tx = metric(next_tx) if metric else next_tx
        beta_x = np.sqrt(_products(next_tx, dual_tx).clip(0))
        beta_x[beta_x < 1e-7] = 0  # the recursion has spanned all the states that it can reach
        norm_x = np.where(beta_x > 0, beta_x, np.inf)
        self.previous_tx, self.current_tx, self.dual_tx = self.current_tx, next_tx / norm_x, dual_tx / norm_x
        self.alpha_sx, self.beta_sx = np.vstack([self.alpha_sx, alpha_x]), np.vstack([self.beta_sx, beta_x])

    def lines(self, steps: int, squared: bool) -> Lines:
        """Return the Gauss quadrature of S after so many steps. If `squared`, the recursion's own nodes are E²."""
        energies, weights = [], []
        for x, weight in enumerate(self.weight_x):
            energy_n, vectors_sn = eigh_tridiagonal(self.alpha_sx[:steps, x], self.beta_sx[1:steps, x])
            energies.append(np.sqrt(energy_n.clip(1e-12)) if squared else energy_n)
            weights.append(weight * vectors_sn[0] ** 2)
        lines = Lines(np.column_stack(energies), np.column_stack(weights))
        return lines.times_energy(-1) if squared else lines


def _products(left_tx: np.ndarray, right_tx: np.ndarray) -> np.ndarray:
    return (left_tx.conj() * right_tx).real.sum(axis=0)


def converged_lines(
    apply: Operator,
    metric: Operator | None,
    recursion: LanczosRecursion,
    width: float,
    on_check: Callable[[Arrays], None],
) -> Lines:
    """Return the lines, once further steps change no spectrum by more than _TOLERANCE of the highest peak.

    `width` is the broadening in hartree. `on_check` gets the recursion's arrays every few steps.
    """
    while True:
        for _ in range(_CHECK_EVERY):
            recursion.step(apply, metric)
        on_check(vars(recursion))
        steps = len(recursion.alpha_sx)
        fewer = max(1, min(steps - _CHECK_EVERY, int(0.9 * steps)))
        now, before = (recursion.lines(count, squared=metric is not None) for count in (steps, fewer))
        energy_w = np.arange(now.energy_nx.min() - width, now.energy_nx.max() + width, width / 2)
        new_wx, old_wx = broaden(now, energy_w, width), broaden(before, energy_w, width)
        if abs(new_wx - old_wx).max() <= _TOLERANCE * new_wx.max():
            return now
