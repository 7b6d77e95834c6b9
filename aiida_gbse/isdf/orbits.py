"""The choice of ISDF points that have a crystal's symmetry, orbit by orbit.

As in `points`, the squared error that is left at r is the Schur complement S(r, r) of the pair densities' covariance.
Adding the points of an orbit O lowers its integral by

    tr [S(O, O)⁻¹ ∫ S(O, r) S(r, O) dr]

and the orbit with the largest such gain for each of its points is taken next. The integral is a sum over random probes,
of which a symmetric error needs few. In each round some probes are drawn where the error is large, and moved onto any
mirror or axis nearby: an orbit in general position has many points at one distance from the nucleus, and wastes some.
The scheme is this project's own.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.isdf.points import MOST_POINTS, IsdfPoints, candidate_points, sampled_states
from aiida_gbse.lattice.cell import Cell, less_whole_cells
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.symmetry.symmetrize_cell import nearest_images

States = list[np.ndarray]
"""The left and the right weighted states at some points, each as [k, point, n]."""

_LEAST_PROBES = 2000
# Bohr. Nearer images are one point, and points that are nearer than the second say too little more than one.
_SAME, _APART = 2e-3, 0.08
# A round takes orbits while their gain is this share of its first one's.
_GOOD_ENOUGH = 0.3
# The Coulomb interaction feels an error the more, the more slowly it varies. That length goes as the density^(−1/3),
# down to this share of the highest density.
_THINNEST = 3e-3


def symmetric_points(
    crystal: Cell,
    operations: Sequence[Operation],
    states_at: Callable[[np.ndarray], States],
    residual: float,
    least: int,
    most: float = np.inf,
) -> tuple[np.ndarray, float]:
    """Return points [u, x] in bohr, in whole orbits, and the relative error that they leave in ψ*_mk ψ_nk.

    m is a left state and n a right one, and `states_at` evaluates them. The error is below `residual`. There are at
    `least` so many points, unless fewer leave a thirtieth of that. The choice ends early once there are `most`.
    """
    generator = np.random.default_rng(0)
    probes_ix, volume_i, _ = candidate_points(crystal, generator)
    kept = generator.permutation(len(probes_ix))[: max(_LEAST_PROBES, 2 * len(probes_ix) // len(operations))]
    probes_ix, probes = probes_ix[kept], states_at(probes_ix[kept])
    left_ki, right_ki = ((abs(psi_kin) ** 2).sum(axis=2) for psi_kin in probes)
    density_i = left_ki.mean(axis=0)
    weight_i = volume_i[kept] * (density_i + _THINNEST * density_i.max()) ** (-2 / 3)
    probes[0] *= weight_i[:, None] ** 0.5
    error_i = weight_i * (left_ki * right_ki).sum(axis=0)
    enough = residual**2 * error_i.sum()

    points_ux, lower_uu, factor_ui = np.empty((0, 3)), np.empty((0, 0)), np.empty((0, len(probes_ix)))
    chosen = [psi_kin[:, :0] for psi_kin in probes]
    while error_i.sum() > (goal := enough if len(points_ux) >= least else enough / 900) and len(points_ux) < most:
        drawn_nx = probes_ix[generator.choice(len(error_i), 2000, p=error_i / error_i.sum())]
        orbits = _orbits(crystal, operations, drawn_nx, max(200, 10 * len(crystal.symbols)), generator)
        if not (orbits := _unseen(crystal, orbits, points_ux)):
            continue
        trial_px = np.concatenate(orbits)
        trial = states_at(trial_px)
        known_up = (
            solve_triangular(lower_uu, _covariance(chosen, trial), lower=True)
            if len(points_ux)
            else lower_uu.reshape(0, len(trial_px))
        )
        whole_pp = _covariance(trial, trial)
        # All states of one parity vanish on a mirror.
        size_p = whole_pp.diagonal().clip(1e-12 * whole_pp.diagonal().max())
        schur_pp = whole_pp - known_up.T @ known_up + 1e-9 * np.diag(size_p)
        schur_pi = _covariance(trial, probes) - known_up.T @ factor_ui
        taken = _best(schur_pp.copy(), schur_pi @ schur_pi.T, list(map(len, orbits)), error_i.sum() - goal)
        corner_pp = np.linalg.cholesky(schur_pp[np.ix_(taken, taken)])
        new_pi = solve_triangular(corner_pp, schur_pi[taken], lower=True)
        lower_uu = np.block([[lower_uu, np.zeros((len(points_ux), len(taken)))], [known_up[:, taken].T, corner_pp]])
        factor_ui.resize((len(lower_uu), len(error_i)), refcheck=False)  # In place, so that it is not held twice.
        factor_ui[len(points_ux) :] = new_pi
        points_ux, error_i = np.vstack([points_ux, trial_px[taken]]), (error_i - (new_pi**2).sum(axis=0)).clip(0)
        chosen = [np.concatenate([old, new[:, taken]], axis=1) for old, new in zip(chosen, trial, strict=True)]
    return points_ux, residual * float(np.sqrt(error_i.sum() / enough))


def select_orbits(
    basis: Basis, operations: Sequence[Operation], left: Bands, right: Bands, residual: float
) -> IsdfPoints:
    """Return `IsdfPoints.select` in whole orbits of a group, the most important orbit first."""
    order_k = np.random.default_rng(0).permutation(len(left.k_kd))

    def states_at(points_ix: np.ndarray) -> States:
        values = OrbitalValues(basis, points_ix, 1e-7)
        left_is = sampled_states(values, left, order_k)
        return [left_is[None], (left_is.copy() if right is left else sampled_states(values, right, order_k))[None]]

    points_ux, _ = symmetric_points(basis.crystal, operations, states_at, residual, 0, MOST_POINTS)
    left_u, right_u = (np.linalg.norm(psi_kun[0], axis=1) for psi_kun in states_at(points_ux))
    return IsdfPoints(points_ux, left_u * right_u)


def _covariance(first: States, second: States) -> np.ndarray:
    """C[point of `first`, point of `second`] = Re Σ_k Π*(k) Π′(k), where Π and Π′ are the two sides' Σ_n ψ ψ*."""
    covariance = np.zeros((first[0].shape[1], second[0].shape[1]))
    for k in range(len(first[0])):
        left, right = (one[k].conj() @ other[k].T for one, other in zip(first, second, strict=True))
        covariance += left.real * right.real + left.imag * right.imag
    return covariance


def _best(schur_pp: np.ndarray, spread_pp: np.ndarray, size_o: list[int], wanted: float) -> np.ndarray:
    """Return the trial points [p] of the best orbits, until they gain `wanted` or the good ones are used up.

    `spread_pp` is ∫ S(p, r) S(r, p′) dr. Both matrices are updated in place, as each orbit is taken.
    """
    start_o, sizes_o = np.cumsum([0, *size_o[:-1]]), np.array(size_o)
    is_free_o, taken, least = np.ones(len(size_o), bool), list[np.ndarray](), 0.0
    while wanted > 0 and is_free_o.any():
        gain_o = np.full(len(size_o), -np.inf)
        for size in np.unique(sizes_o[is_free_o]):
            some = np.flatnonzero(is_free_o & (sizes_o == size))
            p_op = start_o[some, None] + np.arange(size)
            blocks = p_op[:, :, None], p_op[:, None]
            gain_o[some] = np.trace(np.linalg.solve(schur_pp[blocks], spread_pp[blocks]), axis1=1, axis2=2) / size
        best = int(gain_o.argmax())
        if taken and gain_o[best] < least:
            break
        own = start_o[best] + np.arange(size_o[best])
        share_po = np.linalg.solve(schur_pp[np.ix_(own, own)], schur_pp[own]).T
        half_pp = share_po @ (spread_pp[own] - spread_pp[np.ix_(own, own)] @ share_po.T / 2)
        spread_pp -= half_pp + half_pp.T
        schur_pp -= share_po @ schur_pp[own]
        is_free_o[best], least, wanted = False, least or _GOOD_ENOUGH * gain_o[best], wanted - len(own) * gain_o[best]
        taken.append(own)
    return np.concatenate(taken)


def _unseen(crystal: Cell, orbits: list[np.ndarray], points_ux: np.ndarray) -> list[np.ndarray]:
    """Return the orbits that repeat neither a point nor each other. A site of high symmetry is drawn many times."""
    kept = []
    for orbit_px in orbits:
        if (np.linalg.norm(less_whole_cells(crystal, points_ux - orbit_px[0]), axis=1) > _SAME).all():
            kept.append(orbit_px)
            points_ux = np.vstack([points_ux, orbit_px])
    return kept


def _orbits(
    crystal: Cell, operations: Sequence[Operation], drawn_nx: np.ndarray, points: int, generator: np.random.Generator
) -> list[np.ndarray]:
    """Return the orbits [p, x] of the first drawn points, up to about so many points, each next to a home atom."""
    rotation_gxx, translation_gx = (
        np.array([getattr(g, name) for g in operations]) for name in ("rotation_xx", "translation_x")
    )
    orbits: list[np.ndarray] = []
    for point_x in drawn_nx:
        radius = 1.6 * generator.random() * min(2.0, float(np.linalg.norm(nearest_images(crystal, point_x[None])[2])))
        # The mean of the near images lies nearer to the element that gives them, and soon on it.
        for _ in range(40):
            apart_gx = less_whole_cells(crystal, rotation_gxx @ point_x + translation_gx - point_x)
            step_x = apart_gx[np.linalg.norm(apart_gx, axis=1) < max(radius, _APART)].mean(axis=0)
            point_x = point_x + step_x
            if np.linalg.norm(step_x) < 1e-9:
                break
        images_gx = rotation_gxx @ point_x + translation_gx
        distance_gg = np.linalg.norm(less_whole_cells(crystal, images_gx[:, None] - images_gx), axis=2)
        if ((distance_gg > _SAME / 4) & (distance_gg < _APART)).any():
            continue
        images_px = images_gx[np.unique((distance_gg < _SAME).argmax(axis=1))]
        orbits.append(images_px - nearest_images(crystal, images_px)[1] @ crystal.lattice_dx)
        if sum(map(len, orbits)) >= points and len(orbits) >= 6:
            break
    return orbits
