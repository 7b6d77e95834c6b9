"""An estimate of the error in the bands when CRYSTAL prints S(R) and F(R) for too few cells.

The size of the missing overlaps says little: 1e-4 can move silicon's bands by 10 eV, and 2e-3 those of MoS₂ by 0.02 eV.
To first order δε = c† (δF − ε δS) c, and c is large in a nearly dependent basis. So the bands are solved with and
without the missing blocks. δS is computed from the basis, and δF is modelled as a constant energy times δS.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from aiida_gbse.bands.gaps import coarse_bands, coarse_shape
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.symmetrize_fock import cell_indices
from aiida_gbse.errors import FormatError, LinearDependenceError
from aiida_gbse.gaussians.libcint import cells_within_cutoff, two_centre
from aiida_gbse.meanfield.crystal_files.properties_output import PRINT_REMEDY
from aiida_gbse.symmetry.orbital_rotation import atom_slices
from aiida_gbse.units import HARTREE_EV

_NOTICEABLE_MEV, _LARGEST_MEV, _LARGEST_QUOTED_MEV = 0.1, 5.0, 1e3
"""Limits on the estimate, which on real files has been as low as about a third of the true shift."""
_BANDS_EACH_SIDE = 2
_NEGLIGIBLE_OVERLAP = 1e-6
_CHUNK_NUMBERS = 2**20


def with_truncation_measured(mean_field: MeanField, path: Path, printed: int, needed: int | None) -> MeanField:
    """The mean field, with a warning if fewer cells are `printed` than CRYSTAL `needed`. A large error is refused.

    `needed` is None if the file does not say.
    """
    if needed is not None and printed >= needed:
        return mean_field
    missing_RMN, largest = _missing_overlaps(mean_field)
    shift_mev = 1e3 * HARTREE_EV * max(_band_shift(spin, missing_RMN) for spin in mean_field.spins)
    if needed is None and shift_mev < _NOTICEABLE_MEV:
        return mean_field
    amount = f"roughly {shift_mev:.{1 if shift_mev < 10 else 0}f} meV"
    if not _NOTICEABLE_MEV <= shift_mev < _LARGEST_QUOTED_MEV:
        amount = f"about {_NOTICEABLE_MEV} meV or less" if shift_mev < _NOTICEABLE_MEV else "more than 1 eV"
    message = (
        f"{path.name} is truncated: it prints {printed} cells{f' of {needed}' if needed else ''}, and leaves out "
        f"overlaps of up to {largest:.0e}. That moves the bands next to the gap by {amount}. "
        f"{PRINT_REMEDY}, with N = {needed or 'the MAX G-VECTOR INDEX of the SCF output'}."
    )
    if not shift_mev < _LARGEST_MEV:
        raise FormatError(message)
    return replace(mean_field, warnings=(*mean_field.warnings, message))


def _folded(shape_d: np.ndarray, cells_Rd: np.ndarray, matrices_RMN: np.ndarray) -> np.ndarray:
    """The matrices [R, M, N] summed over the cells that a k grid of this shape cannot tell apart."""
    folded = np.zeros((*shape_d, *matrices_RMN.shape[1:]))
    for cell_d, matrix_MN in zip(cells_Rd % shape_d, matrices_RMN, strict=True):
        folded[tuple(cell_d)] += matrix_MN
    return folded.reshape(-1, *matrices_RMN.shape[1:])


def _missing_overlaps(mean_field: MeanField) -> tuple[np.ndarray, float]:
    """The computed blocks of S that the mean field lacks, folded onto the coarse grid, and their largest element."""
    basis, shape_d = mean_field.basis, coarse_shape(mean_field.crystal)
    near_Rd = cells_within_cutoff(basis, basis.smallest_exponent_s.min() / 2, decay=20.0)
    total_RMN, largest = np.zeros((shape_d.prod(), basis.size, basis.size)), 0.0
    step = max(1, _CHUNK_NUMBERS // basis.size**2)
    for cells_Rd in np.split(near_Rd, range(step, len(near_Rd), step)):
        missing_RMN, index_R = two_centre(basis, cells_Rd), cell_indices(mean_field.cells_Rd, cells_Rd)
        for rows, columns in product(atom_slices(basis), repeat=2):
            present_R = (index_R >= 0) & mean_field.overlap_RMN[index_R, rows, columns].any(axis=(1, 2))
            missing_RMN[present_R, rows, columns] = 0
        total_RMN += _folded(shape_d, cells_Rd, missing_RMN)
        largest = max(largest, float(abs(missing_RMN).max()))
    return total_RMN, largest


def _band_shift(mean_field: MeanField, missing_RMN: np.ndarray) -> float:
    """How far the missing blocks would move the bands next to the gap, in hartree.

    The missing F is taken as −S times the ratio of the largest |F| and |S| in the farther half of the printed cells.
    """
    shape_d, matrices = coarse_shape(mean_field.crystal), (mean_field.overlap_RMN, mean_field.fock_RMN)
    far_overlap, far_fock = (max(abs(far_MN).max() for far_MN in all_RMN[len(all_RMN) // 2 :]) for all_RMN in matrices)
    energy = -far_fock / max(far_overlap, _NEGLIGIBLE_OVERLAP)
    overlap_RMN, fock_RMN = (_folded(shape_d, mean_field.cells_Rd, matrix_RMN) for matrix_RMN in matrices)
    cells_Rd = np.array(list(np.ndindex(*shape_d)))
    cut = replace(mean_field.without_separate_terms(), cells_Rd=cells_Rd, overlap_RMN=overlap_RMN, fock_RMN=fock_RMN)
    whole_kn = coarse_bands(
        replace(cut, overlap_RMN=overlap_RMN + missing_RMN, fock_RMN=fock_RMN + energy * missing_RMN)
    )
    near_gap = slice(max(mean_field.occupied - _BANDS_EACH_SIDE, 0), mean_field.occupied + _BANDS_EACH_SIDE)
    try:
        return float(abs(whole_kn - coarse_bands(cut))[:, near_gap].max())
    except LinearDependenceError:
        return np.inf
