"""The lowest bands in plane waves, by a block Davidson method with a kinetic-energy preconditioner.

The subspace grows by K r, where r = Hx − εx and K = 1 / (T + T_x) with T_x the state's own kinetic energy. Then r† K r
is about what is left of the error of ε.
"""

import numpy as np

from aiida_gbse.errors import SolverError
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian

GUARDS, LARGEST_SUBSPACE = 4, 4
"""The random vectors beside the given ones, and the subspace's largest size as a multiple of the block's."""
# Hartree: the error left in a given state, and in the first two guards.
_CONVERGED, _GUARD_CONVERGED = 4e-6, 3e-5
_LEAST_KINETIC, _MOST_ITERATIONS = 0.2, 200


def lowest_energies(hamiltonian: PlaneWaveHamiltonian, start_ng: np.ndarray) -> np.ndarray:
    """The lowest energies in hartree: two more than there are starting vectors.

    The guards have parts of every symmetry and lie everywhere in the box, so they find a state that is missing from the
    start, however low it is.
    """
    kinetic_g, wanted = hamiltonian.kinetic_g, len(start_ng)
    noise_cng = np.random.default_rng(0).standard_normal((2, GUARDS, len(kinetic_g)), np.float32)
    guards_ng = (noise_cng[0] + 1j * noise_cng[1]) / (0.3 + kinetic_g) ** 3
    limit_n = np.repeat([_CONVERGED, _GUARD_CONVERGED, np.inf], [wanted, 2, GUARDS - 2])
    block, size = len(limit_n), 0
    basis_mg, image_mg = np.empty((2, LARGEST_SUBSPACE * block, len(kinetic_g)), np.complex64)
    projected_mm, new_ng = np.zeros((len(basis_mg),) * 2, complex), np.vstack([start_ng, guards_ng])
    for _ in range(_MOST_ITERATIONS):
        new_ng = _orthonormal(_orthonormal(new_ng, basis_mg[:size]), basis_mg[:size])
        new = slice(size, size := size + len(new_ng))
        basis_mg[new], image_mg[new] = new_ng, hamiltonian(new_ng)
        projected_mm[new, :size] = image_mg[new].conj() @ basis_mg[:size].T
        energy_m, turn_mm = np.linalg.eigh(projected_mm[:size, :size], "L")
        turn_nm = turn_mm.T.astype(np.complex64)
        x_ng = turn_nm[:block] @ basis_mg[:size]
        residual_ng = turn_nm[:block] @ image_mg[:size] - energy_m[:block, None].astype(np.float32) * x_ng
        own_n = np.maximum((x_ng.real**2 + x_ng.imag**2) @ kinetic_g, _LEAST_KINETIC)
        new_ng = residual_ng / (kinetic_g + own_n[:, None])
        error_n = np.einsum("ng,ng->n", residual_ng.view(np.float32), new_ng.view(np.float32))
        if np.all(error_n < limit_n):
            return energy_m[: wanted + 2]
        new_ng = new_ng[error_n > np.minimum(limit_n, _GUARD_CONVERGED) / 2]
        if size + len(new_ng) > len(basis_mg):
            kept = slice(2 * block)
            basis_mg[kept], image_mg[kept] = turn_nm[kept] @ basis_mg[:size], turn_nm[kept] @ image_mg[:size]
            size, projected_mm[kept, kept] = kept.stop, np.diag(energy_m[kept])
    raise SolverError(
        f"The check of the basis in plane waves did not converge in {_MOST_ITERATIONS} iterations. Raise "
        "mean_field.cutoff, or check the structure."
    )


def _orthonormal(new_ng: np.ndarray, basis_mg: np.ndarray) -> np.ndarray:
    """Orthonormal vectors that span what the new ones add to the basis."""
    new_ng = new_ng / np.linalg.norm(new_ng, axis=1, keepdims=True)
    new_ng -= (new_ng.conj() @ basis_mg.T).conj() @ basis_mg
    size_n, turn_nn = np.linalg.eigh((new_ng.conj() @ new_ng.T).astype(complex))
    return (turn_nn[:, size_n > 1e-5] / np.sqrt(size_n[size_n > 1e-5])).T.astype(np.complex64) @ new_ng
