"""From the two Fock matrices of a spin-polarised run of CRYSTAL to a magnet, or to the closed shell that it is.

CRYSTAL's files do not say which atoms its symmetry kept apart. Mulliken's moments of the filled bands do:

    m_a = (1/N) Σ_k Σ_{M on a} [P↑(k) S(k) − P↓(k) S(k)]_MM          P(k) = Σ_filled c c†
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_gbse.bands.bloch import k_at_a_time, solve_bands
from aiida_gbse.bands.gaps import coarse_bands, require_empty_band
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.symmetrize_fock import cell_indices
from aiida_gbse.errors import MetalError, SpinError
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.inputs.moments import as_labels
from aiida_gbse.remarks import note

# In hartree, and as a share of an element. Moments of 0.01 split the spins by about the first. The second is rounding.
_ABSOLUTE_NOISE, _RELATIVE_NOISE = 4e-4, 2e-4
_MOST_SPLITTING = 0.5
"""Exchange splits an orbital's level by less than a hartree plus this share of it."""
_SAME_MOMENT = 0.01
_SUPERCELL_BOHR = 22.0


def from_two_spins(both: MeanField, moment: float | None, path: Path) -> MeanField:
    """Return the magnet, with `Cell.moments` and `atomic_moments`, or the closed shell if the two spins are alike.

    `both` has F as [spin, R, M, N], and no moment yet. `moment` is N↑ − N↓ as the file gives it, if it does.
    """
    up_RMN, down_RMN = both.fock_RMN
    if all(np.allclose(*pair, _RELATIVE_NOISE, _ABSOLUTE_NOISE) for pair in zip(up_RMN, down_RMN, strict=True)):
        remark = note(f"{path.name} is of a spin-polarised SCF with no spin density, and was read as a closed shell.")
        return replace(both, fock_RMN=(up_RMN + down_RMN) / 2, warnings=(*both.warnings, remark))
    _refuse_unlike_matrices(both, path)
    if moment is None:
        moment = _moment_of_lowest_states(both)
        warning = (
            f"{path.name} does not give its magnetic moment, so the lowest states of either spin were filled, which "
            f"makes it {moment}. Compare that with the SUMMED SPIN DENSITY of the SCF's output: SPINLOCK can hold "
            "another."
        )
        both = replace(both, warnings=(*both.warnings, warning))
    if abs((filled := (both.electrons + moment) / 2) - round(filled)) > 5e-3 or abs(moment) > both.electrons + 0.01:
        raise MetalError(
            f"{both.crystal.formula} is a metal in this mean field: its {both.electrons} electrons with a moment of "
            f"{moment:.3f} do not fill whole bands. Check the structure, or use a functional that opens a gap."
        )
    magnet = replace(both, moment=round(moment))
    require_empty_band(max(spin.occupied for spin in magnet.spins), magnet.basis.size)
    shape_d = np.ceil(_SUPERCELL_BOHR / np.linalg.norm(magnet.crystal.lattice_dx, axis=1)).astype(int)
    moment_a = mulliken_moments(magnet, KGrid(tuple(shape_d.tolist())).k_kd)
    rounding = min(_SAME_MOMENT, max(0.1 * abs(moment_a).max(), 1e-4))
    crystal = replace(magnet.crystal, moments=as_labels(magnet.crystal.symbols, moment_a, rounding))
    description = {**magnet.description, "atomic_moments": (moment_a.round(3) + 0.0).tolist()}
    return replace(magnet, basis=replace(magnet.basis, crystal=crystal), description=description)


def mulliken_moments(magnet: MeanField, k_kd: np.ndarray) -> np.ndarray:
    """Return the moment [a] of each atom in Bohr magnetons, from the fractional points of a whole grid."""
    basis, moment_M = magnet.basis, np.zeros(magnet.basis.size)
    step = k_at_a_time(basis.size)
    for some_kd in np.split(k_kd, range(step, len(k_kd), step)):
        overlap_kMN = bloch_sum(some_kd, magnet.cells_Rd, magnet.overlap_RMN)
        for sign, spin in zip((1, -1), magnet.spins, strict=True):
            c_kMn = solve_bands(spin, some_kd).c_kMn[:, :, : spin.occupied]
            moment_M += sign * (c_kMn.conj() * (overlap_kMN @ c_kMn)).real.sum(axis=(0, 2)) / len(k_kd)
    return np.bincount(np.repeat(basis.atom_s, 2 * basis.l_s + 1), moment_M, len(basis.crystal.symbols))


def joined(spins: Sequence[MeanField]) -> MeanField:
    """Return the magnet of two spins that were symmetrised apart, or the closed shell that is its own only spin."""
    if len(spins) == 1:
        return spins[0]
    up, down = spins
    cells_Rd = np.concatenate([up.cells_Rd, down.cells_Rd[cell_indices(up.cells_Rd, down.cells_Rd) < 0]])

    def on_all_cells(spin: MeanField) -> MeanField:
        index_R = cell_indices(spin.cells_Rd, cells_Rd)
        overlap_RMN, fock_RMN = (x[index_R] * (index_R >= 0)[:, None, None] for x in (spin.overlap_RMN, spin.fock_RMN))
        return replace(spin, cells_Rd=cells_Rd, overlap_RMN=overlap_RMN, fock_RMN=fock_RMN)

    # Where both break the symmetry, one warning is enough.
    source = up if "symmetry" in up.description else down
    magnet = MeanField.magnet(on_all_cells(up), on_all_cells(down))
    return replace(magnet, description=source.description, warnings=source.warnings)


def _refuse_unlike_matrices(both: MeanField, path: Path) -> None:
    """`properties` prints two real matrices from a two-component wavefunction too, and does not say so."""
    up_M, down_M = both.fock_RMN[:, np.flatnonzero(~both.cells_Rd.any(axis=1))[0]].diagonal(axis1=1, axis2=2)
    if not (up_M.any() and down_M.any()) or np.any(abs(up_M - down_M) > 1 + _MOST_SPLITTING * abs(up_M)):
        raise SpinError(
            f"The two Fock matrices in {path} are too unlike to be those of two spins, so it is damaged or of a "
            "two-component mean field. Run the SCF without TWOCOMPON, and `properties` again."
        )


def _moment_of_lowest_states(both: MeanField) -> int:
    """Return N↑ − N↓ with one Fermi level for both spins, to the nearest whole bands."""
    spins = (replace(both, fock_RMN=fock_RMN, electrons=0, occupation=1) for fock_RMN in both.fock_RMN)
    mean_sn = np.array([coarse_bands(spin).mean(axis=0) for spin in spins])
    return 2 * int(np.sum(np.argsort(mean_sn.ravel())[: both.electrons] < both.basis.size)) - both.electrons
