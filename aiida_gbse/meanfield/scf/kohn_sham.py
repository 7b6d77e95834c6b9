"""The Kohn-Sham matrix in a Gaussian basis, with GTH pseudopotentials:

    F(k) = T(k) + V_nl(k) + ⟨φ_k | v_ion + v_H[ρ] + v_xc[ρ] | φ_k⟩

The overlap, the kinetic energy and the non-local projectors are analytic integrals. The local potential is summed over
the uniform grid and the spheres.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.gaussians.libcint import cells_within_cutoff, two_centre
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves
from aiida_gbse.meanfield.scf.potential import DensityModel, LocalOperator
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.runtime.parallel import ParallelContext

OVERLAP_CUTOFF = 1e-7


@dataclass(frozen=True, eq=False)
class KohnSham:
    """The operators of one crystal. The first sites of `basis` are the nuclei of `model`."""

    basis: Basis
    model: DensityModel
    functional: Functional
    overlap_cutoff: float = OVERLAP_CUTOFF

    @cached_property
    def projectors(self) -> Projectors:
        spheres = self.model.spheres.items()
        return Projectors(self.model.nuclei, {symbol: sphere.species.pseudopotential for symbol, sphere in spheres})

    @cached_property
    def projections(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells [R, d], and the projectors' overlaps [R, p, M] with the orbitals there."""
        return self.projectors.on_orbitals(self.basis)

    @cached_property
    def cells_Rd(self) -> np.ndarray:
        """The cells with whose orbitals those of the home cell overlap."""
        return cells_within_cutoff(self.basis, self.basis.smallest_exponent_s.min() / 2)

    @cached_property
    def overlap_RMN(self) -> np.ndarray:
        return two_centre(self.basis, self.cells_Rd)

    @cached_property
    def _kinetic_RMN(self) -> np.ndarray:
        return two_centre(self.basis, self.cells_Rd, "int1e_kin")

    def overlap(self, k_kd: np.ndarray) -> np.ndarray:
        """S[k, M, N] at fractional k."""
        return bloch_sum(k_kd, self.cells_Rd, self.overlap_RMN)

    def kinetic_and_projectors(self, k_kd: np.ndarray) -> np.ndarray:
        """T + V_nl as [k, M, N], in hartree: the non-local part of F, which does not depend on the density."""
        return bloch_sum(k_kd, self.cells_Rd, self._kinetic_RMN) + self.projectors.matrix(self.projections, k_kd)

    def local(self, k_kd: np.ndarray, operators: list[LocalOperator], parallel: ParallelContext) -> np.ndarray:
        """The matrices [operator, k, M, N] of local potentials, in hartree, at any fractional k."""

        def at(k_d: np.ndarray) -> np.ndarray:
            waves = PlaneWaves(self.model, k_d)
            return waves.matrices(waves.orbitals(self.basis), operators)

        return np.stack(parallel.map(at, k_kd), axis=1)

    def fock(self, k_kd: np.ndarray, potential: LocalOperator, parallel: ParallelContext) -> np.ndarray:
        """F[k, M, N] in hartree at any fractional k."""
        return self.kinetic_and_projectors(k_kd) + self.local(k_kd, [potential], parallel)[0]
