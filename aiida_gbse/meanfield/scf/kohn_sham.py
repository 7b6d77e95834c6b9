"""The Kohn-Sham matrix in a Gaussian basis, with GTH pseudopotentials:

    F(k) = T(k) + V_nl(k) + ⟨φ_k | v_ion + v_H[ρ] + v_xc[ρ] | φ_k⟩ + V_U(k)

The overlap, the kinetic energy and the projectors, those of a Hubbard U too, are analytic integrals. The local
potential is summed over the uniform grid and the spheres.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_gbse.bands.bloch import diagonalise
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.gaussians.libcint import cells_within_cutoff, two_centre
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves
from aiida_gbse.meanfield.scf.potential import DensityModel, LocalOperator, Potential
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

    @property
    def spread(self) -> float:
        """How much farther than the overlap F reaches, as `Hubbard.spread`."""
        return self.model.hubbard.spread if self.model.hubbard else 0.0

    @cached_property
    def cells_Rd(self) -> np.ndarray:
        """The cells with whose orbitals those of the home cell are coupled."""
        softest = self.basis.smallest_exponent_s.min()
        return cells_within_cutoff(self.basis, softest / (2 + softest * self.spread))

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

    def fock(self, k_kd: np.ndarray, potential: Potential, parallel: ParallelContext) -> np.ndarray:
        """F[z, k, M, N] in hartree at any fractional k."""
        return self.kinetic_and_projectors(k_kd) + self.local(k_kd, potential.whole_z, parallel)


def spin_bands(
    fock_zkMN: Iterable[np.ndarray], overlap_kMN: np.ndarray, overlap_cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """The energies [z, k, n] in hartree, and the coefficients [z, k, M, n], of each spin's F."""
    by_spin = [diagonalise(fock_kMN, overlap_kMN, overlap_cutoff) for fock_kMN in fock_zkMN]
    return np.array([energy_kn for energy_kn, _ in by_spin]), np.array([c_kMn for _, c_kMn in by_spin])
