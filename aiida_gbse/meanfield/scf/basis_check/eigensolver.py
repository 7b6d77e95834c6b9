"""The lowest bands in plane waves, by a block Davidson method with a kinetic-energy preconditioner.

The subspace grows by K r, where r = Hx − εx and K = 1 / (T + T_x) with T_x the state's own kinetic energy. Then r† K r
is about what is left of the error of ε.
"""

import numpy as np

from aiida_gbse.errors import SolverError
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.potential import LocalOperator

LARGEST_SUBSPACE = 4
"""As a multiple of the number of states."""
_LEAST_KINETIC, _MOST_ITERATIONS = 0.2, 200


def random_vectors(hamiltonian: PlaneWaveHamiltonian, count: int) -> np.ndarray:
    """Smooth vectors [n, g] that have parts of every symmetry, and lie everywhere in the box."""
    noise_cng = np.random.default_rng(0).standard_normal((2, count, len(hamiltonian.kinetic_g)), np.float32)
    return (noise_cng[0] + 1j * noise_cng[1]) / (0.3 + hamiltonian.kinetic_g) ** 3


def lowest_states(
    hamiltonian: PlaneWaveHamiltonian, potential: LocalOperator, start_ng: np.ndarray, limit_n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest energies [n] and their vectors [n, g]. Each energy's error is below its limit; all are in hartree."""
    kinetic_g = hamiltonian.kinetic_g
    block, size = len(limit_n), 0
    basis_mg, image_mg = np.empty((2, LARGEST_SUBSPACE * block, len(kinetic_g)), np.complex64)
    projected_mm, new_ng = np.zeros((len(basis_mg),) * 2, complex), start_ng
    for _ in range(_MOST_ITERATIONS):
        new_ng = _orthonormal(_orthonormal(new_ng, basis_mg[:size]), basis_mg[:size])
        new = slice(size, size := size + len(new_ng))
        basis_mg[new], image_mg[new] = new_ng, hamiltonian.apply(potential, new_ng)
        projected_mm[new, :size] = image_mg[new].conj() @ basis_mg[:size].T
        energy_m, turn_mm = np.linalg.eigh(projected_mm[:size, :size], "L")
        turn_nm = turn_mm.T.astype(np.complex64)
        x_ng = turn_nm[:block] @ basis_mg[:size]
        residual_ng = turn_nm[:block] @ image_mg[:size] - energy_m[:block, None].astype(np.float32) * x_ng
        own_n = np.maximum((x_ng.real**2 + x_ng.imag**2) @ kinetic_g, _LEAST_KINETIC)
        new_ng = residual_ng / (kinetic_g + own_n[:, None])
        error_n = np.einsum("ng,ng->n", residual_ng.view(np.float32), new_ng.view(np.float32))
        if np.all(error_n < limit_n):
            return energy_m[:block], x_ng
        new_ng = new_ng[error_n > limit_n / 2]
        if size + len(new_ng) > len(basis_mg):
            kept = slice(2 * block)
            basis_mg[kept], image_mg[kept] = turn_nm[kept] @ basis_mg[:size], turn_nm[kept] @ image_mg[:size]
            size, projected_mm[kept, kept] = kept.stop, np.diag(energy_m[kept])
    raise SolverError(
        f"The bands in plane waves did not converge in {_MOST_ITERATIONS} iterations. Raise "
        "mean_field.cutoff, or check the structure."
    )


def _orthonormal(new_ng: np.ndarray, basis_mg: np.ndarray) -> np.ndarray:
    """Orthonormal vectors that span what the new ones add to the basis."""
    new_ng = new_ng / np.linalg.norm(new_ng, axis=1, keepdims=True)
    new_ng -= (new_ng.conj() @ basis_mg.T).conj() @ basis_mg
    size_n, turn_nn = np.linalg.eigh((new_ng.conj() @ new_ng.T).astype(complex))
    return (turn_nn[:, size_n > 1e-5] / np.sqrt(size_n[size_n > 1e-5])).T.astype(np.complex64) @ new_ng
