"""The correlation part of the screened interaction, W − v, at complex frequencies and times.

Dyson's equation is that of `screening.dyson`, at each frequency z. So is the cell's polarizability α(z), from which the
head correction of that frequency follows. The bare interaction's own correction is subtracted from it, and goes into
the exchange. The singularity at q = 0 is thereby integrated at every frequency, in one, two and three dimensions.
"""

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY, solve_bands
from aiida_gbse.engine.integrals.points.fit import PointFit, PointIntegrals
from aiida_gbse.engine.quasiparticles.blocks import SymmetryBlocks
from aiida_gbse.engine.quasiparticles.frequencies import Frequencies, response
from aiida_gbse.engine.screening.dyson import Head, screen
from aiida_gbse.engine.screening.head_correction import head_corrections, thickness_of
from aiida_gbse.isdf.symmetric_points import symmetrised
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge

_NUMBERS_AT_A_TIME = 2**21


def uniform_field(
    integrals: PointIntegrals, grid: KGrid, frequency_j: np.ndarray, parallel: ParallelContext
) -> tuple[np.ndarray, np.ndarray]:
    """Return one spin's wings [j, μ, x] and head [j, x, x] of χ₀(q = 0), summed over `grid`. Every rank calls this."""
    mean_field, size = integrals.mean_field, integrals.size
    points = integrals.points.subgroup([grid.is_kept_by(g.on_k_dd) for g in integrals.points.operations])
    k_kd, weight_k = irreducible_wedge(grid, points.operations)
    filled, empty = slice(mean_field.occupied), slice(mean_field.occupied, None)

    def summed(k: np.ndarray) -> np.ndarray:
        bands, total_jxu = solve_bands(mean_field, k_kd[k]), np.zeros((6 * len(frequency_j), size + 3))
        position_kxvc = integrals.matrix_elements.position(bands.window(filled), bands.window(empty))
        psi_knu = integrals.orbitals.states(bands, np.complex64).swapaxes(1, 2)
        for weight, energy_n, r_xvc, psi_nu in zip(weight_k[k], bands.energy_kn, position_kxvc, psi_knu, strict=True):
            delta_t = (energy_n[empty].clip(max=DROPPED_ENERGY) - energy_n[filled, None]).ravel()
            f_jt, r_xt = mean_field.occupation * weight * response(delta_t, frequency_j[:, None]), r_xvc.reshape(3, -1)
            left_jxt = (np.vstack([f_jt.real, f_jt.imag])[:, None] * r_xt).astype(np.complex64, order="C")
            x_ut = (psi_nu[filled].T.conj()[:, :, None] * psi_nu[empty].T[:, None]).reshape(size, -1)
            # Time reversal keeps only Re(r* x).
            right_ut = np.ascontiguousarray(np.vstack([x_ut, r_xt], dtype=np.complex64))
            total_jxu += left_jxt.reshape(len(total_jxu), -1).view(np.float32) @ right_ut.view(np.float32).T
        return total_jxu

    chunks = chunked(np.arange(len(k_kd)), min(32, _NUMBERS_AT_A_TIME / (size * mean_field.basis.size)))
    total_jxu = np.zeros((6 * len(frequency_j), size + 3))
    for batch in chunked(chunks, 4 * parallel.workers):
        total_jxu += sum(parallel.map(summed, parallel.local_items(batch)))
    real_jxu, imaginary_jxu = parallel.sum(total_jxu).reshape(2, len(frequency_j), 3, -1)
    chi_jux = (real_jxu + 1j * imaginary_jxu).swapaxes(1, 2) / len(points.operations)
    wing_jux, head_jxx = np.zeros_like(chi_jux[:, :size]), np.zeros_like(chi_jux[:, size:])
    for operation, image_u in zip(points.operations, points.image_gu, strict=True):
        wing_jux[:, image_u] += chi_jux[:, :size] @ operation.rotation_xx.T
        head_jxx += operation.rotation_xx @ chi_jux[:, size:] @ operation.rotation_xx.T
    return wing_jux, head_jxx


def _mapped(matrix_mn: np.ndarray, sums_nuu: np.ndarray) -> np.ndarray:
    """Apply a map of `Frequencies` to matrices A + iB, whose Hermitian parts A and B it takes apart."""
    count, size = len(matrix_mn) // 2, sums_nuu.shape[1]
    from_a_mn, from_b_mn = np.hsplit(matrix_mn[:count] + 1j * matrix_mn[count:], 2)
    # A = (M + M†)/2 and B = (M − M†)/2i.
    direct_mn, adjoint_mn = (from_a_mn - 1j * from_b_mn) / 2, (from_a_mn + 1j * from_b_mn).conj() / 2
    flat_ni = sums_nuu.reshape(len(sums_nuu), -1)
    result_muu = (direct_mn.astype(np.complex64) @ flat_ni).reshape(count, size, size)
    for result_uu, other_i in zip(result_muu, adjoint_mn.astype(np.complex64) @ flat_ni, strict=True):
        result_uu += other_i.reshape(size, size).T.conj()
    return result_muu


def _coulomb(fit: PointFit, blocks: SymmetryBlocks) -> np.ndarray:
    """The blocks of J, averaged over the little group. Rows and blocks need exact symmetry, which J lacks in a chain,
    and where the fit's mesh has less of it than the grid."""
    return blocks.packed(symmetrised(fit.coulomb(), blocks.group))


def dynamic_head(
    integrals: PointIntegrals,
    grid: KGrid,
    blocks: SymmetryBlocks,
    frequencies: Frequencies,
    chi_ti: np.ndarray,
    field: tuple[np.ndarray, np.ndarray],
) -> Head:
    """Return the head corrections δ[G, t] in hartree: first that of v, then those of W − v at Σ's times.

    `chi_ti` has the `blocks` of χ₀ at q = 0, and `field` is what `uniform_field` returns.
    """
    crystal, (wing_jux, head_jxx) = integrals.mean_field.crystal, field
    coulomb_i, alpha_jxx = _coulomb(PointFit(integrals, grid.k_kd[0]), blocks), -head_jxx
    t_ua = blocks.t_ua.toarray()
    for coulomb_aa, chi_taa, own_ua in zip(
        blocks.split(coulomb_i), blocks.split(chi_ti), np.hsplit(t_ua, blocks.start_b[1:-1]), strict=True
    ):
        screen(coulomb_aa, w_jaa := _mapped(frequencies.to_frequencies, chi_taa))
        alpha_jxx -= wing_jux.swapaxes(1, 2) @ own_ua @ (coulomb_aa + w_jaa) @ (own_ua.conj().T @ wing_jux)
    alpha_jxx = np.concatenate([np.zeros((1, 3, 3)), (alpha_jxx + alpha_jxx.swapaxes(1, 2)) / 2])
    n_Gd, delta_Gj = head_corrections(crystal, grid, alpha_jxx, thickness_of(integrals.mean_field, grid))
    screened_jG = (delta_Gj[:, 1:] - delta_Gj[:, :1]).T
    real_tG, imaginary_tG = np.vsplit(frequencies.to_times @ np.vstack([screened_jG.real, screened_jG.imag]), 2)
    return Head(crystal, grid, n_Gd, np.c_[delta_Gj[:, 0].real, (real_tG + 1j * imaginary_tG).T])


def interactions(
    fit: PointFit, blocks: SymmetryBlocks, frequencies: Frequencies, chi_ti: np.ndarray, head: Head
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks of v [i] and of the poles of W − v at Σ's times [t, i], with their head corrections, in
    hartree.

    `chi_ti` has the blocks of χ₀ at the q of `fit`. `head` is that of `dynamic_head`.
    """
    coulomb_i = _coulomb(fit, blocks)
    found_ti = np.empty((1 + len(frequencies.sigma_time_t), len(coulomb_i)), np.complex64)
    found_ti[0], (waves_Gx, delta_Gt) = coulomb_i, head.at(fit.q_d)
    # The head's term is averaged over the little group too.
    sigma_Gu, images_gGu = fit.fourier(waves_Gx), np.empty((len(blocks.group), len(waves_Gx), fit.size), complex)
    for image_Gu, action in zip(images_gGu, blocks.group, strict=True):
        image_Gu[:, action.image_u] = (sigma_Gu.conj() if action.reverses else sigma_Gu) * action.phase_u.conj()
    sigma_Ga = (np.concatenate(images_gGu) @ blocks.t_ua).astype(np.complex64)
    delta_Gt = np.tile(delta_Gt / len(blocks.group), (len(blocks.group), 1))
    parts = zip(
        *map(blocks.split, (coulomb_i, chi_ti, found_ti)), np.hsplit(sigma_Ga, blocks.start_b[1:-1]), strict=True
    )
    for coulomb_aa, chi_taa, found_taa, own_Ga in parts:
        screen(coulomb_aa, w_jaa := _mapped(frequencies.to_frequencies, chi_taa))
        found_taa[1:] = _mapped(frequencies.to_times, w_jaa)
        for matrix_aa, delta_G in zip(found_taa, delta_Gt.T.astype(np.complex64), strict=True) if len(own_Ga) else ():
            matrix_aa += (own_Ga.conj().T * delta_G) @ own_Ga
    return found_ti[0], found_ti[1:]
