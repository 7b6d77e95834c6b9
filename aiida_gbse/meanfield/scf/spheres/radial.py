"""Radial functions inside a sphere: their quadrature, their Fourier transforms, and the split into smooth and hard.

A function f(r) Y_L has the transform (−i)^l F(q) Y_L(q/|q|), with F(q) = 4π ∫ f(r) j_l(qr) r² dr.

To smooth f, its inside is replaced by r^l times the polynomial in r² that leaves the least of F at high q. That is the
idea of Rappe, Rabe, Kaxiras and Joannopoulos's pseudopotentials (Phys. Rev. B 41, 1227 (1990)).
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import spherical_jn

_POINTS, _POLYNOMIALS = 48, 8
CHEBYSHEV_TERMS = 22
"""Enough for j_l(qr) up to qr = 26."""
# The penalty on waves starts at this share of the limit, and rises to this share of the penalty beyond the limit.
_PENALTY_FROM, _PENALTY_AT_LIMIT = 0.35, 0.03
# Keeps the hard part small where the penalty does not care.
_DAMPING = 1e-4


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Gauss-Legendre points between 0 and `radius`, in bohr. A function is given by its values there."""

    radius: float

    @cached_property
    def r_r(self) -> np.ndarray:
        return self.radius * _unit_rule()[0]

    @cached_property
    def weight_r(self) -> np.ndarray:
        """The weights of ∫ r² dr."""
        return self.radius * _unit_rule()[1] * self.r_r**2

    def slope(self, f_nr: np.ndarray) -> np.ndarray:
        """df/dr at the points."""
        return f_nr @ _interpolation(tuple(_unit_rule()[0]), 1).T / self.radius

    def laplacian(self, l: int, f_nr: np.ndarray) -> np.ndarray:
        """The matrix [n, n] of −∇² between functions that vanish at the surface."""
        slope_nr = self.slope(f_nr)
        return (slope_nr * self.weight_r) @ slope_nr.T + l * (l + 1) * (f_nr * self.weight_r / self.r_r**2) @ f_nr.T

    def transform(self, l: int, f_nr: np.ndarray, q_q: np.ndarray) -> np.ndarray:
        """F[n, q] of functions that vanish outside the sphere."""
        return 4 * np.pi * (f_nr * self.weight_r) @ spherical_jn(l, np.outer(self.r_r, q_q))

    def bessel_series(self, l: int, limit: float) -> np.ndarray:
        """a[t, r] with j_l(qr) = (q/limit)^l Σ_t a_t(r) T_t(2q²/limit² − 1), for Chebyshev's T and q up to `limit`."""
        return _bessel_series(l, limit * self.radius)

    def polynomials(self, l: int, count: int, order: int) -> np.ndarray:
        """[n, r]: r^l times polynomials in r² that vanish at the surface to this order."""
        x_r = _unit_rule()[0]
        return legendre.legvander(2 * x_r**2 - 1, count - 1).T * x_r**l * (1 - x_r**2) ** order

    def orthonormal(self, f_nr: np.ndarray, smallest: float) -> np.ndarray:
        """Orthonormal functions [n, r] that span these, but for singular values below `smallest`."""
        mix_nn, size_n, _ = np.linalg.svd(f_nr * np.sqrt(self.weight_r), full_matrices=False)
        return (mix_nn[:, size_n > smallest] / size_n[size_n > smallest]).T @ f_nr


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Makes functions of one l as nearly free of waves above `limit`, in 1/bohr, as the sphere allows."""

    grid: RadialGrid
    l: int
    limit: float

    @cached_property
    def q_q(self) -> np.ndarray:
        """The waves that are penalised. They reach far beyond those of the polynomials, which could else hide there."""
        return np.linspace(_PENALTY_FROM * self.limit, 70 / self.grid.radius, 280)

    def hard_part(self, f_nr: np.ndarray, transform_nq: np.ndarray) -> np.ndarray:
        """δ[n, r], zero with its slope at the surface, such that f − δ is smooth. `transform_nq` is F at `q_q`."""
        x_r = _unit_rule()[0]
        value_n, slope_n = (f_nr @ _interpolation((1.0,), order).T for order in (0, 1))
        rest_nr = f_nr - x_r**self.l * (value_n + (slope_n - self.l * value_n) * (x_r**2 - 1) / 2)
        free_pr, penalised_ps = self._free
        target_ns = self._penalised(rest_nr)
        target_ns[:, : len(self.q_q)] -= transform_nq * self._penalty_q
        return rest_nr - np.linalg.lstsq(penalised_ps.T, target_ns.T, rcond=None)[0].T @ free_pr

    def unit_multipole(self) -> np.ndarray:
        """The smoothest g[r] inside the sphere that has ∫ g r^(l+2) dr = 1."""
        free_pr, penalised_ps = self._free
        moment_p = free_pr @ (self.grid.weight_r * self.grid.r_r**self.l)
        inverse_sp = np.linalg.pinv(penalised_ps)
        share_p = inverse_sp.T @ (inverse_sp @ moment_p)
        return share_p @ free_pr / (share_p @ moment_p)

    def left_over(self, transform_nq: np.ndarray, hard_nr: np.ndarray) -> np.ndarray:
        """The norm [n] of the waves above the limit that f − δ still has."""
        miss_nq = (transform_nq - hard_nr @ self._bessel_rq) * self._penalty_q
        return np.linalg.norm(miss_nq[:, self.q_q > self.limit], axis=1)

    @cached_property
    def _penalty_q(self) -> np.ndarray:
        rise_q = (self.q_q / self.limit - _PENALTY_FROM) / (1 - _PENALTY_FROM)
        measure_q = self.q_q * np.sqrt((self.q_q[1] - self.q_q[0]) / (2 * np.pi) ** 3)
        return measure_q * np.where(rise_q > 1, 1, _PENALTY_AT_LIMIT * rise_q**3)

    @cached_property
    def _bessel_rq(self) -> np.ndarray:
        return self.grid.transform(self.l, np.eye(_POINTS), self.q_q)

    @cached_property
    def _free(self) -> tuple[np.ndarray, np.ndarray]:
        free_pr = self.grid.polynomials(self.l, _POLYNOMIALS, 2)
        return free_pr, self._penalised(free_pr)

    def _penalised(self, f_nr: np.ndarray) -> np.ndarray:
        return np.hstack([f_nr @ self._bessel_rq * self._penalty_q, _DAMPING * f_nr * np.sqrt(self.grid.weight_r)])


@cache
def _unit_rule() -> tuple[np.ndarray, np.ndarray]:
    x_r, weight_r = legendre.leggauss(_POINTS)
    return (x_r + 1) / 2, weight_r / 2


@cache
def _interpolation(at: tuple[float, ...], order: int) -> np.ndarray:
    """The matrix from values at the unit rule's points to the derivative of this order at others."""
    series_nr = np.linalg.inv(legendre.legvander(2 * _unit_rule()[0] - 1, _POINTS - 1))
    return legendre.legval(2 * np.array(at) - 1, legendre.legder(series_nr, order, scl=2)).T


@lru_cache(maxsize=256)
def _bessel_series(l: int, largest: float) -> np.ndarray:
    x_q = chebyshev.chebpts1(CHEBYSHEV_TERMS)
    share_q = np.sqrt((x_q + 1) / 2)[:, None]
    bessel_qr = spherical_jn(l, largest * share_q * _unit_rule()[0])
    return chebyshev.chebfit(x_q, bessel_qr / share_q**l, CHEBYSHEV_TERMS - 1)
