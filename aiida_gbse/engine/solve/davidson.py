"""The lowest modes of a large Hamiltonian, by a block Davidson method (Davidson, J. Comput. Phys. 17, 87 (1975)).

Each iteration diagonalises H within a subspace, which gives approximate pairs (E, x) and their residuals r = Hx − Ex.
The exact correction to x would need (H − E)⁻¹. H is dominated by the transition energies Δ on its diagonal, so the
subspace grows by

    r / (|Δ − E| + 0.003 hartree),

whose denominator is kept positive and finite. A subspace that has grown too large restarts from its lowest modes. The
error of E is of second order: about |r|² over the distance to the states outside the block.

In the full BSE, X + Y and X − Y share one subspace, in which both A + B and A − B are projected (Stratmann, Scuseria
and Frisch, J. Chem. Phys. 109, 8218 (1998)). The residual of Y is divided by Δ + |E|.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_gbse.engine.solve.diagonalize import Modes, adjoint, modes_of
from aiida_gbse.errors import SolverError

Operator = Callable[[np.ndarray], np.ndarray]
_MOST_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal vectors [t, n], and each of the Hamiltonian's matrices applied to them, as [h, t, n]."""

    basis_tn: np.ndarray
    image_htn: np.ndarray


@dataclass(frozen=True, eq=False)
class Eigenpairs(Modes):
    """Modes, with two error estimates in hartree.

    `error` is how far the iteration may leave an energy from the matrix's own. `rounding` is the matrix's measured
    departure from symmetry, which is what single precision does to an energy.
    """

    error: float
    rounding: float


def block_size(states: int) -> int:
    """Return the number of vectors to iterate for so many states.

    The extra ones are guards, which keep a degenerate set at the edge whole and speed up the last states.
    """
    return states + max(4, states // 5)


def largest_subspace(states: int) -> int:
    """Return the number of vectors beyond which the subspace restarts."""
    return max(120, 8 * block_size(states))


def first_guess(diagonal_t: np.ndarray, states: int, real: bool = True) -> np.ndarray:
    """Return orthonormal random vectors [t, n], which are largest on the lowest transitions.

    They have parts of every symmetry, so no kind of state is missed.
    """
    envelope_t, shape = (diagonal_t - diagonal_t.min() + 0.02) ** -2, (len(diagonal_t), block_size(states))
    generator = np.random.default_rng(2)
    noise_tn = generator.normal(size=shape) + (0 if real else 1j * generator.normal(size=shape))
    return np.linalg.qr(envelope_t[:, None] * noise_tn)[0]


def widened(space: Subspace, more_tn: np.ndarray, apply: Operator) -> Subspace:
    """Return a subspace with what some more vectors add to it."""
    new_tn = _orthonormal_to(space.basis_tn, _orthonormal_to(space.basis_tn, more_tn))
    return Subspace(np.hstack([space.basis_tn, new_tn]), np.concatenate([space.image_htn, apply(new_tn)], axis=2))


def lowest_states(
    apply: Operator,
    diagonal_t: np.ndarray,
    space: Subspace,
    states: int,
    tolerance: float,
    on_iteration: Callable[[Subspace, int], None],
) -> tuple[Eigenpairs, Subspace]:
    """Return the lowest `block_size(states)` modes, guards included, and the subspace in which they were found.

    `apply` takes vectors [t, n] to their products [h, t, n], and `diagonal_t` is Δ. The iteration starts from `space`,
    and ends when the first `states` residuals are below `tolerance`, in hartree. `on_iteration` gets the span of the
    current modes, and how many have converged. Raises SolverError if they do not.
    """
    block, basis_tn, image_htn = block_size(states), space.basis_tn, space.image_htn
    projected_hnn = adjoint(basis_tn) @ image_htn
    for _ in range(_MOST_ITERATIONS):
        modes = modes_of(projected_hnn)
        energy_n, wanted_hnn = modes.energy_n[:block], modes.vectors_htn[:, :, :block]
        span_nn = _span(wanted_hnn)
        ritz, within_hnn = Subspace(basis_tn @ span_nn, image_htn @ span_nn), adjoint(span_nn) @ wanted_hnn
        vectors_htn, images_htn = ritz.basis_tn @ within_hnn, ritz.image_htn @ within_hnn
        factor_hn = np.array([energy_n, abs(energy_n)][: len(image_htn)])
        residual_htn = images_htn - vectors_htn[::-1] * factor_hn[:, None]
        norm_n = np.linalg.norm(residual_htn, axis=(0, 1)) / np.sqrt(len(image_htn))
        on_iteration(ritz, int((norm_n[:states] < tolerance).sum()))
        # The first guard must be near enough to show that it does not belong among the states.
        goal_n = np.where(
            np.arange(block) < states, tolerance, np.maximum(tolerance, (energy_n - energy_n[states - 1]) / 4)
        )
        open_n = norm_n > goal_n
        if not open_n[: states + 1].any():
            skew_nn = (adjoint(wanted_hnn) @ (projected_hnn - adjoint(projected_hnn)) @ wanted_hnn).mean(axis=0)
            separation_n = np.maximum(energy_n[-1] - energy_n[:states], norm_n[:states] + 1e-300)
            error = (norm_n[:states] ** 2 / separation_n).max()
            found = Eigenpairs(energy_n, vectors_htn, error, float(np.linalg.norm(skew_nn, 2)))
            return found, Subspace(basis_tn, image_htn)

        new_tn = _corrections(residual_htn[:, :, open_n], diagonal_t, energy_n[open_n], goal_n[open_n])
        if basis_tn.shape[1] + new_tn.shape[1] > largest_subspace(states):
            kept_nn = _span(modes.vectors_htn[:, :, : (4 - len(image_htn)) * block])
            basis_tn, image_htn = basis_tn @ kept_nn, image_htn @ kept_nn
            projected_hnn = adjoint(kept_nn) @ projected_hnn @ kept_nn
        new_tn = _orthonormal_to(basis_tn, _orthonormal_to(basis_tn, new_tn / np.linalg.norm(new_tn, axis=0)))
        if not new_tn.shape[1]:
            break
        new_htn, new_nt = apply(new_tn), adjoint(new_tn)
        projected_hnn = np.block([[projected_hnn, adjoint(basis_tn) @ new_htn], [new_nt @ image_htn, new_nt @ new_htn]])
        basis_tn, image_htn = np.hstack([basis_tn, new_tn]), np.concatenate([image_htn, new_htn], axis=2)
    raise SolverError(
        f"The lowest {states} states did not converge: a residual of {norm_n[:states].max():.1e} hartree remains. "
        "Ask for fewer excitons.states."
    )


def _span(vectors_hnn: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the vectors of every h."""
    return vectors_hnn[0] if len(vectors_hnn) == 1 else np.linalg.qr(np.hstack(list(vectors_hnn)))[0]


def _corrections(
    residual_htn: np.ndarray, diagonal_t: np.ndarray, energy_n: np.ndarray, goal_n: np.ndarray
) -> np.ndarray:
    """Return new directions [t, n]: the preconditioned residuals of X, and those of Y that matter."""
    resonant_tn = residual_htn.mean(axis=0) / (abs(diagonal_t[:, None] - energy_n) + 0.003)
    if len(residual_htn) == 1:
        return resonant_tn
    backward_tn = (residual_htn[0] - residual_htn[1]) / 2
    matters_n = np.linalg.norm(backward_tn, axis=0) > goal_n / 2
    return np.hstack([resonant_tn, (backward_tn / (diagonal_t[:, None] + abs(energy_n)))[:, matters_n]])


def _orthonormal_to(basis_tn: np.ndarray, new_tn: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the new vectors add to `basis_tn`. Nearly dependent ones are dropped."""
    new_tn = new_tn - basis_tn @ (adjoint(basis_tn) @ new_tn)
    weight_n, rotation_nn = np.linalg.eigh(adjoint(new_tn) @ new_tn)
    kept = weight_n > 1e-12
    return new_tn @ (rotation_nn[:, kept] / np.sqrt(weight_n[kept]))
