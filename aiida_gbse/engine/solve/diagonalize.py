"""The modes of a Hamiltonian that is small enough to be diagonalised, and the reduction of the full BSE.

In the Tamm-Dancoff approximation the problem is A X = E X. The full BSE couples the resonant amplitudes X to the
antiresonant Y:

    A X + B Y = E X,        B X + A Y = −E Y.

It has this form, with Hermitian A and B, because each transition is paired with its time-reversed copy
(docs/explanation/momentum.md; the blocks in Appendix C of arXiv:2410.19945 differ in signs and indices). With M = A +
B, K = A − B, p = X + Y and m = X − Y, the sum and the difference of the two equations are

    M p = E m,        K m = E p.

If K is positive definite, K = L L†, and p = L z / √E turns K M p = E² p into the Hermitian problem

    L† M L z = E² z,        with m = √E L⁻† z.

|z| = 1 gives the norm p†m = |X|² − |Y|² = 1. A negative E² is an instability of the ground state.
"""

from dataclasses import dataclass

import numpy as np

from aiida_gbse.errors import SettingsError


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the Hermitian conjugate over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class Modes:
    """Ascending energies in hartree, and their vectors [h, t, n]: X alone, or in the full BSE p = X + Y and m = X − Y.

    In the full BSE a negative E stands for the imaginary energy i|E| of an instability. Then M p = E m and K m = |E| p.
    """

    energy_n: np.ndarray
    vectors_htn: np.ndarray

    @property
    def resonant_tn(self) -> np.ndarray:
        """The amplitudes X."""
        return self.vectors_htn.mean(axis=0)

    @property
    def antiresonant_tn(self) -> np.ndarray:
        """The amplitudes Y, which are zero in the Tamm-Dancoff approximation."""
        return (self.vectors_htn[0] - self.vectors_htn[-1]) / 2


def modes_of(matrices_htt: np.ndarray) -> Modes:
    """Return all modes of [A], or of [A + B, A − B]. Raises SettingsError unless A − B is positive definite."""
    hermitian_htt = (matrices_htt + adjoint(matrices_htt)) / 2
    if len(hermitian_htt) == 1:
        energy_n, vectors_tn = np.linalg.eigh(hermitian_htt[0])
        return Modes(energy_n, vectors_tn[None])
    try:
        lower_tt = np.linalg.cholesky(hermitian_htt[1])
    except np.linalg.LinAlgError:
        raise unstable_ground_state() from None
    square_n, z_tn = np.linalg.eigh(adjoint(lower_tt) @ hermitian_htt[0] @ lower_tt)
    size_n = np.sqrt(abs(square_n)).clip(1e-8)
    vectors = lower_tt @ z_tn / np.sqrt(size_n), np.linalg.solve(adjoint(lower_tt), z_tn) * np.sqrt(size_n)
    return Modes(np.copysign(size_n, square_n), np.array(vectors))


def unstable_ground_state() -> SettingsError:
    """Return the error for a full BSE that has no real spectrum of singlets."""
    return SettingsError(
        "The ground state has a triplet instability and a singlet one too, or is an unstable magnet: the attraction of "
        "electron and hole exceeds the gap, so the full BSE has no real spectrum. A semilocal gap is too small; set "
        "excitons.gap. Or set excitons.tamm_dancoff = true."
    )
