"""The electron-hole Hamiltonian at one momentum, applied to vectors.

With the transition energies Δ, the direct term D, the exchange X and the screened coupling C,

    singlets:    A = Δ − D + 2X,    B = −C + 2X
    triplets:    A = Δ − D,         B = −C

(García-Blázquez and Palacios, arXiv:2410.19945, Sec. II B, for A; docs/explanation/momentum.md for B). The Tamm-Dancoff
approximation keeps A alone. The full BSE needs A + B and A − B: see `diagonalize`.

Where a band holds one electron, there is one channel, with X in the place of 2X. It counts as the singlets here.
"""

from functools import cached_property

import numpy as np

from aiida_gbse.engine.kernel.file import Kernel
from aiida_gbse.engine.solve.adapted_basis import WindowSymmetry
from aiida_gbse.engine.solve.matvec_dense import StoredTerm
from aiida_gbse.engine.solve.matvec_fft import ConvolvedTerm
from aiida_gbse.engine.solve.matvec_symmetric import SymmetricTerm
from aiida_gbse.runtime.parallel import ParallelContext, chunked


class Hamiltonian:
    """Takes vectors u[t, n] to products [h, t, n] in hartree: [A u], or in the full BSE [(A + B) u, (A − B) u].

    The screened terms are `stored` as matrices, in the blocks of any `symmetry`, or else applied by FFT.
    """

    def __init__(
        self, kernel: Kernel, stored: bool, parallel: ParallelContext, symmetry: WindowSymmetry | None = None
    ) -> None:
        self.kernel, self._stored, self._parallel, self._symmetry = kernel, stored, parallel, symmetry

    @cached_property
    def _terms(self) -> list[list[StoredTerm | SymmetricTerm | ConvolvedTerm]]:
        """Each sector's D and any C. They are built on first use, which a resumed run may never come to."""
        if self._stored and self._symmetry:
            return [[SymmetricTerm(term, self._symmetry, self._parallel) for term in self.kernel.sectors[0]]]
        operator = StoredTerm if self._stored else ConvolvedTerm
        return [[operator(term, self._parallel) for term in terms] for terms in self.kernel.sectors]

    def _screened(self, which: int, u_tn: np.ndarray) -> np.ndarray:
        parts = zip(self._terms, self.kernel.by_sector(u_tn), strict=True)
        return np.concatenate([terms[which].apply(own_tn) for terms, own_tn in parts])

    def triplet(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the products with the triplets' matrices."""
        resonant_tn = self.kernel.energy_t[:, None] * u_tn - self._screened(0, u_tn)
        if not self.kernel.is_coupled:
            return resonant_tn[None]
        coupling_tn = self._screened(1, u_tn)
        return np.array([resonant_tn - coupling_tn, resonant_tn + coupling_tn])

    def exchange(self, u_tn: np.ndarray) -> np.ndarray:
        """Return what the singlets' products have more than the triplets': [2X u], or [4X u, 0], with X u = V†(V u)."""
        factor_Pt, parallel = self.kernel.exchange_factor_Pt, self._parallel
        single_tn, zero_tn = u_tn.astype(factor_Pt.dtype), np.zeros(u_tn.shape, np.result_type(factor_Pt, float))
        blocks = parallel.local_items(chunked(factor_Pt, len(factor_Pt), parallel.workers))
        x_tn = parallel.sum(
            sum(parallel.map(lambda v_Pt: (v_Pt.T @ (v_Pt @ single_tn).conj()).conj(), blocks), zero_tn)
        )
        x_tn *= self.kernel.occupation
        # A and B hold the same exchange, so A + B has it twice and A − B not at all.
        return np.array([2 * x_tn, zero_tn]) if self.kernel.is_coupled else x_tn[None]

    def singlet(self, u_tn: np.ndarray) -> np.ndarray:
        """Return the products with the singlets' matrices."""
        return self.triplet(u_tn) + self.exchange(u_tn)
