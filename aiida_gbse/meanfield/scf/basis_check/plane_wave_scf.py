"""The bands and the density in plane waves, for the SCF's cycles. They start from a solution in Gaussians."""

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.basis_check.eigensolver import lowest_states, random_vectors
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.cycles import Solution, summed_density
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves, States
from aiida_gbse.meanfield.scf.potential import Potential
from aiida_gbse.meanfield.scf.spin.fillings import Fillings
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge

EMPTY_BANDS = 2
"""They show a metal, and speed up the highest filled band."""
# A state's error is this share of the last cycle's residual. Single precision allows no energy's error below the least.
_SHARE, _LEAST_ERROR, _EMPTY_ERROR = 0.02, 1e-11, 2e-3


class PlaneWaveKPoints:
    """The irreducible k, each with its states. Hamiltonians that do not fit into `spare` bytes are made anew."""

    def __init__(
        self, system: KohnSham, kgrid: KGrid, start: Solution, parallel: ParallelContext, spare: float
    ) -> None:
        self.model, self._projectors, self._parallel = system.model, system.projectors, parallel
        self._k_kd, self.weight_k = irreducible_wedge(kgrid, system.model.grid.operations)
        self._occupied_z, self._stored = start.fillings.occupied_z, dict[int, PlaneWaveHamiltonian]()
        self._bands_z = np.maximum(self._occupied_z, start.fillings.reached_z) + EMPTY_BANDS

        def first_states(k: int) -> list[np.ndarray]:
            hamiltonian = self._hamiltonian(k)
            if (k + 1) * hamiltonian.bytes < spare:
                self._stored[k] = hamiltonian
            lowest = (c_Mn[:, :count] for c_Mn, count in zip(start.c_zkMn[:, k], self._bands_z, strict=True))
            return [hamiltonian.spanning(system.basis, c_Mn[:, c_Mn.any(axis=0)]) for c_Mn in lowest]

        self._x_kzng = parallel.map(first_states, range(len(self._k_kd)))

    def solve(
        self,
        potential: Potential,
        exchange_zknn: np.ndarray | float = 0.0,
        residual: float = 0.0,
        smearing: float = 0.0,
    ) -> Solution:
        """The lowest bands and their density. The empty ones are rough."""
        # A magnet's moment may have changed.
        self._bands_z = np.maximum(self._bands_z, np.add(self._occupied_z, EMPTY_BANDS))
        energy_zkn = np.full((self.model.spins, len(self._k_kd), self._bands_z.max()), DROPPED_ENERGY)
        filled_error = max((_SHARE * residual) ** 2, _LEAST_ERROR)

        def refine(k: int) -> None:
            hamiltonian, x_zng = self._hamiltonian(k), self._x_kzng[k]
            for z, count in enumerate(self._bands_z):
                limit_n = np.where(np.arange(count) < self._occupied_z[z], filled_error, _EMPTY_ERROR)
                if count > len(x_zng[z]):
                    x_zng[z] = np.vstack([x_zng[z], random_vectors(hamiltonian, count - len(x_zng[z]))])
                energy_zkn[z, k, :count], x_zng[z] = lowest_states(hamiltonian, potential.whole_z[z], x_zng[z], limit_n)

        def filled_states(k: int, share_zn: list[np.ndarray]) -> tuple[PlaneWaves, list[States]]:
            hamiltonian, by_spin = self._hamiltonian(k), zip(self._x_kzng[k], share_zn, strict=True)
            x_zng = (x_ng[: len(share_n)] * share_n[:, None].astype(np.float32) for x_ng, share_n in by_spin)
            return hamiltonian.waves, [hamiltonian.states(x_ng) for x_ng in x_zng]

        self._parallel.map(refine, range(len(self._k_kd)))
        fillings = Fillings.of(energy_zkn, self.weight_k, self.model.electrons, smearing)
        self._occupied_z = fillings.occupied_z
        density_s = summed_density(self, fillings, filled_states, self._parallel)
        return Solution(self._k_kd, potential, energy_zkn, np.empty((0, 0, 0, 0)), fillings, density_s)

    def _hamiltonian(self, k: int) -> PlaneWaveHamiltonian:
        return self._stored.get(k) or PlaneWaveHamiltonian(PlaneWaves(self.model, self._k_kd[k]), self._projectors)
