"""Matrix elements of plane waves and of the position between Bloch states, exact in the orbital basis.

The position is the q → 0 limit of a plane wave: r_vc = i ⟨u_v | ∂_k u_c⟩, with u = e^{−ik·r} ψ. The derivative acts on
the phases and on the coefficients, which gives

    r_vc = c_v† r(k) c_c + i c_v† ∂S c_c + i c_v† S ∂c_c          r(k) = Σ_R e^{ik·R} ⟨M in cell 0 | r | N in cell R⟩

Differentiating F c_c = ε_c S c_c, and projecting on c_v, gives c_v† S ∂c_c = c_v† (∂F − ε_c ∂S) c_c / (ε_c − ε_v). So

    r_vc = c_v† [r(k) + i (∂F − ε_v ∂S) / (ε_c − ε_v)] c_c          ∂F = i Σ_R R e^{ik·R} F(R)

This holds for a non-local F too. It is the velocity of García-Blázquez and Palacios (arXiv:2410.19945, "Optical
Absorption") divided by i (ε_v − ε_c).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import h5py
import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.gaussians.libcint import Cluster, cells_within_cutoff, two_centre
from aiida_gbse.lattice.cell import bloch_phases, bloch_sum
from aiida_gbse.runtime.parallel import chunked
from aiida_gbse.units import HARTREE_EV

_SUMMED_AT_A_TIME = 2**20
# Where filled and empty bands touch, r_vc diverges. It is then computed as if they were this far apart, in hartree.
_LEAST_APART = 1 / HARTREE_EV


@dataclass(frozen=True, eq=False)
class MatrixElements:
    """The real-space matrices from which the elements at any k follow. `position_RxMN` is in bohr.

    A printed S(R) is rounded, so the bands are not quite orthogonal under the true overlap, and a division by q would
    magnify that. The excess S(printed) − S(true) is therefore kept, as a point charge midway between each two orbitals.
    """

    mean_field: MeanField
    cells_Rd: np.ndarray
    excess_RMN: np.ndarray
    position_RxMN: np.ndarray

    @classmethod
    def compute(cls, mean_field: MeanField) -> Self:
        basis = mean_field.basis
        near_Rd = cells_within_cutoff(basis, basis.smallest_exponent_s.min() / 2)
        cells_Rd, where = np.unique(np.concatenate([mean_field.cells_Rd, near_Rd]), axis=0, return_inverse=True)
        true_RMN = two_centre(basis, cells_Rd)
        excess_RMN = -true_RMN
        excess_RMN[where.ravel()[: len(mean_field.cells_Rd)]] += mean_field.overlap_RMN
        kept = np.maximum(abs(true_RMN), abs(excess_RMN)).max(axis=(1, 2)) > 1e-10
        cells_Rd, excess_RMN = cells_Rd[kept], excess_RMN[kept]
        centre_xM, shift_Rx = basis.centres_Mx.T, cells_Rd @ basis.crystal.lattice_dx
        midway_RxMN = (centre_xM[:, :, None] + centre_xM[:, None, :] + shift_Rx[:, :, None, None]) / 2
        position_RxMN = two_centre(basis, cells_Rd, "int1e_r") + midway_RxMN * excess_RMN[:, None]
        return cls(mean_field, cells_Rd, excess_RMN, position_RxMN)

    def of(self, spin: MeanField) -> Self:
        """The same for one of the mean field's `spins`."""
        return self if spin is self.mean_field else replace(self, mean_field=spin)

    def plane_waves(self, waves_Gx: np.ndarray) -> np.ndarray:
        """F[G, R, M, N] = ⟨M in cell 0 | e^{−iG·r} | N in cell R⟩."""
        basis = self.mean_field.basis
        if not len(waves_Gx):
            return np.zeros((0, *self.excess_RMN.shape), complex)
        home, images = Cluster.of(basis), Cluster.of(basis, self.cells_Rd)
        f_GMb = (home + images).pair_fourier(waves_Gx, (0, len(home), len(home), len(home) + len(images)))
        centre_GM = np.exp(-0.5j * waves_Gx @ basis.centres_Mx.T)
        shift_GR = np.exp(-0.5j * waves_Gx @ (self.cells_Rd @ basis.crystal.lattice_dx).T)
        f_GRMN = (shift_GR[:, :, None] * centre_GM[:, None])[..., None] * centre_GM[:, None, None] * self.excess_RMN
        f_GRMN += f_GMb.reshape(len(waves_Gx), basis.size, -1, basis.size).swapaxes(1, 2)
        return f_GRMN

    def between(self, f_GRMN: np.ndarray, left: Bands, right: Bands) -> np.ndarray:
        """ρ[k, G, m, n] = ⟨m, left k | e^{−iG·r} | n, right k⟩ from `plane_waves`; G must carry the difference in k.

        That of spinors is the sum over their components.
        """
        count, cells, size, _ = f_GRMN.shape
        rho_kGmn = np.empty((len(right.k_kd), count, left.c_kMn.shape[2], right.c_kMn.shape[2]), complex)
        # The Bloch sum costs most, and a sample of states has each k several times.
        k_ud, place_k = np.unique(right.k_kd, axis=0, return_inverse=True)
        for some_u in chunked(range(len(k_ud)), _SUMMED_AT_A_TIME / size**2) if count else ():
            k = np.flatnonzero((place_k.ravel() >= some_u.start) & (place_k.ravel() < some_u.stop))
            phase_uR = bloch_phases(k_ud[some_u.start : some_u.stop], self.cells_Rd)
            left_kmM = left.c_kMn[k].conj().swapaxes(1, 2)
            right_ksNn = right.c_kMn[k].reshape(len(k), right.components, size, -1)
            for G, f_RMN in enumerate(f_GRMN):
                f_uMN = (phase_uR @ f_RMN.reshape(cells, -1)).reshape(-1, size, size)
                f_kMN = f_uMN[place_k.ravel()[k] - some_u.start]
                field_kmsN = (left_kmM.reshape(len(k), -1, size) @ f_kMN).reshape(left_kmM.shape)
                rho_kGmn[k, G] = field_kmsN @ right_ksNn.reshape(len(k), left_kmM.shape[2], -1)
        return rho_kGmn

    def position(self, valence: Bands, conduction: Bands) -> np.ndarray:
        """r[k, x, v, c] = ⟨vk | r | ck⟩ in bohr. The bands must have the mean field's energies, with no scissor."""
        left_kvM = valence.c_kMn.conj().swapaxes(1, 2)
        position, fock, overlap = (
            left_kvM[:, None] @ one_kxMN @ conduction.c_kMn[:, None] for one_kxMN in self.in_orbitals(valence.k_kd)
        )
        e_v, e_c = valence.energy_kn[:, None, :, None], conduction.energy_kn[:, None, None, :]
        apart = np.maximum(e_c - e_v, _LEAST_APART) if self.mean_field.bands_overlap else e_c - e_v
        return position - (fock - e_v * overlap) / apart

    def in_orbitals(self, k_kd: np.ndarray) -> Iterator[np.ndarray]:
        """Yield r(k), −i ∂F and −i ∂S, each as [k, x, M, N]."""
        mean_field = self.mean_field
        yield bloch_sum(k_kd, self.cells_Rd, self.position_RxMN)
        shift_xR = (mean_field.cells_Rd @ mean_field.crystal.lattice_dx).T
        phase_kxR = bloch_phases(k_kd, mean_field.cells_Rd)[:, None] * shift_xR
        for matrix_RMN in mean_field.fock_RMN, mean_field.overlap_RMN:
            real_kxMN, imaginary_kxMN = np.tensordot([phase_kxR.real, phase_kxR.imag], matrix_RMN, 1)
            yield real_kxMN + 1j * imaginary_kxMN

    def write(self, group: h5py.Group) -> None:
        group.update(cells=self.cells_Rd, overlap_excess=self.excess_RMN, position_bohr=self.position_RxMN)

    @classmethod
    def read(cls, group: h5py.Group, mean_field: MeanField) -> Self:
        return cls(mean_field, group["cells"][()], group["overlap_excess"][()], group["position_bohr"][()])
