"""From CRYSTAL's matrices, printed or in GRED.DAT, to a mean field.

The file's S(R) is checked against the one computed from its basis. The geometry and the matrices are then given their
exact symmetry, the effect of any missing cells is estimated, a metal is refused, and a likely magnet gets a warning.
A magnet's symmetry is that which keeps each spin.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_gbse import limits
from aiida_gbse.bands.gaps import coarse_points, refuse_metal
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.symmetrize_fock import cell_indices, symmetrised_within_noise, with_equal_sublattices
from aiida_gbse.errors import FormatError, MetalError
from aiida_gbse.gaussians.basis import Basis, BasisSet
from aiida_gbse.gaussians.libcint import two_centre
from aiida_gbse.lattice.cell import Cell, bloch_sum
from aiida_gbse.meanfield.crystal_files.edited_output import as_printed
from aiida_gbse.meanfield.crystal_files.gred import Gred, is_gred, parse_gred
from aiida_gbse.meanfield.crystal_files.properties_output import (
    PrintedMatrices,
    parse_printed_matrices,
    triangle_indices,
)
from aiida_gbse.meanfield.from_crystal.exact_inputs import POSITION_TOLERANCE, in_printed_frame, with_exact_shells
from aiida_gbse.meanfield.from_crystal.printed_overlap import fitted_to_overlap, overlap_error
from aiida_gbse.meanfield.from_crystal.truncation import with_truncation_measured
from aiida_gbse.meanfield.from_crystal.two_spins import from_two_spins, joined
from aiida_gbse.meanfield.open_shells import with_closed_shell_checked
from aiida_gbse.symmetry.symmetrize_cell import symmetrised, with_round_origin
from aiida_gbse.text import read_utf8

_log = logging.getLogger("aiida_gbse")

_PRINTED_OVERLAP_TOLERANCE = 5e-3
"""Exponents of four digits and CRYSTAL's own screening explain a tenth of this; a wrong order of orbitals gives 0.1."""
_TYPED_POSITION_TOLERANCE = 1e-4
"""How far from symmetry, in bohr, a deck's 0.333333 can put an atom."""
_LEAST_CUTOFF = 1e-7


def read_crystal_mean_field(
    path: Path,
    exact_basis: BasisSet | str | None = None,
    exact_crystal: Cell | None = None,
    overlap_cutoff: float = 0.0,
) -> MeanField:
    """The mean field in a `properties` output or a GRED.DAT.

    The exact shells and geometry, if given, replace the printed ones. GRED.DAT has its own, which they must match.
    `overlap_cutoff` is that of the SCF's LDREMO.
    """
    data = as_printed(read_utf8(path, "mean-field file", limits.MATRICES_BYTES))
    parsed = parse_gred(data, path) if is_gred(data) else parse_printed_matrices(data, path)
    # A large file is freed in each form as soon as the next one exists.
    del data
    if parsed.basis.crystal.dimension == 1 and parsed.basis.crystal.lattice_dx[:, 1:].any():
        raise FormatError(f"The chain in {path} is not along x, as CRYSTAL's polymers are. Run the SCF as a POLYMER.")
    if isinstance(parsed, Gred):
        mean_field, known_Rab = _from_gred(parsed, path, exact_basis, exact_crystal)
        extent = None
    else:
        mean_field, known_Rab = _from_printed(parsed, path, exact_basis, exact_crystal)
        overlap_cutoff = max(overlap_cutoff, parsed.overlap_cutoff)
        extent = (len(parsed.cells_Rd), parsed.cells_needed)
    moment = parsed.moment
    del parsed
    rounding_cutoff = mean_field.overlap_cutoff
    mean_field = replace(mean_field, overlap_cutoff=max(rounding_cutoff, overlap_cutoff))
    if mean_field.fock_RMN.ndim == 4:
        mean_field = from_two_spins(mean_field, moment, path)
    averaged = [symmetrised_within_noise(spin, known_Rab) for spin in mean_field.spins]
    del mean_field
    mean_field = joined([spin.mean_field() for spin in averaged])
    del averaged
    if extent:
        mean_field = with_truncation_measured(mean_field, path, *extent)
    if mean_field.is_magnet:
        mean_field = _with_overlap_marked(with_equal_sublattices(mean_field))
    else:
        mean_field = with_closed_shell_checked(mean_field)
    if rounding_cutoff > max(overlap_cutoff, _LEAST_CUTOFF) and _loses_directions(mean_field):
        warning = (
            f"{path.name} has too few digits for its nearly dependent basis, so its bands lack directions that the SCF "
            "had. That can raise the lowest empty band by 0.2 eV in parts of the zone, and higher ones by more. Use "
            "the GRED.DAT of this SCF, or a less diffuse basis."
        )
        return replace(mean_field, warnings=(*mean_field.warnings, warning))
    return mean_field


def _with_overlap_marked(magnet: MeanField) -> MeanField:
    """The magnet, marked if it has no gap. The stages then refuse it, unless a scissor opens one."""
    try:
        refuse_metal(magnet)
    except MetalError:
        up, down = (spin.electrons for spin in magnet.spins)
        warning = (
            f"{magnet.crystal.formula} is a metal in this mean field: its {up} filled bands of spin up and {down} of "
            "spin down overlap the empty ones. Under SPINLOCK, CRYSTAL fills them all the same, and reports an "
            "insulating state. A scissor can part the bands, but they stay a metal's states, so no exciton, strength "
            "or dielectric constant from them can be trusted. Run the SCF with a hybrid functional."
        )
        description = magnet.description | {"bands_overlap": True}
        return replace(magnet, description=description, warnings=(warning, *magnet.warnings))
    return magnet


def _loses_directions(mean_field: MeanField) -> bool:
    """Whether S(k) has an eigenvalue below the overlap cutoff somewhere on the coarse grid."""
    k_kd = coarse_points(mean_field.crystal)
    for some_kd in np.array_split(k_kd, 4):
        overlap_kMN = bloch_sum(some_kd, mean_field.cells_Rd, mean_field.overlap_RMN)
        if np.linalg.eigvalsh(overlap_kMN).min() < mean_field.overlap_cutoff:
            return True
    return False


def _from_gred(
    gred: Gred, path: Path, exact_basis: BasisSet | str | None, exact_crystal: Cell | None
) -> tuple[MeanField, np.ndarray]:
    """The mean field, and which blocks [R, a, b] the file gives: all of them."""
    basis = gred.basis
    if exact_basis is not None:
        with_exact_shells(basis, exact_basis, path)
    if exact_crystal is not None:
        in_printed_frame(exact_crystal, basis.crystal, path)
    error = float(abs(two_centre(basis, gred.cells_Rd) - gred.overlap_RMN)[gred.stored_RMN].max())
    # CRYSTAL leaves out primitives by its first tolerance, which has cost up to twice that.
    _check_overlap(error, min(max(100 * gred.neglected_overlap, 1e-6), _PRINTED_OVERLAP_TOLERANCE), basis, path)
    basis = replace(basis, crystal=symmetrised(basis, _TYPED_POSITION_TOLERANCE))
    description = {"source": "CRYSTAL", "functional": gred.functional, "basis": "as in GRED.DAT"}
    mean_field = MeanField(
        basis, gred.cells_Rd, gred.overlap_RMN, _one_or_two(gred.fock_sRMN), gred.electrons, description=description
    )
    atoms = len(basis.crystal.symbols)
    return mean_field, np.ones((len(gred.cells_Rd), atoms, atoms), bool)


def _from_printed(
    printed: PrintedMatrices, path: Path, exact_basis: BasisSet | str | None, exact_crystal: Cell | None
) -> tuple[MeanField, np.ndarray]:
    """The mean field, and which blocks [R, a, b] the file gives whole."""
    basis = printed.basis if exact_basis is None else with_exact_shells(printed.basis, exact_basis, path)
    if exact_crystal is None:
        crystal = symmetrised(replace(basis, crystal=fitted_to_overlap(basis, printed)), POSITION_TOLERANCE)
        crystal = with_round_origin(crystal, 2 * printed.rounding)
    else:
        crystal = in_printed_frame(exact_crystal, basis.crystal, path)
    basis = replace(basis, crystal=crystal)
    _check_overlap(overlap_error(basis, printed), _PRINTED_OVERLAP_TOLERANCE, basis, path)
    description = {
        "source": printed.program,
        "functional": printed.functional,
        "basis": "as printed" if exact_basis is None else "as printed, with exact exponents",
    }
    mean_field, known_Rab = _unfolded(basis, printed)
    return replace(mean_field, description=description), known_Rab


def _one_or_two(fock_sRMN: np.ndarray) -> np.ndarray:
    return fock_sRMN[0] if len(fock_sRMN) == 1 else fock_sRMN


def _check_overlap(error: float, tolerance: float, basis: Basis, path: Path) -> None:
    if not error < tolerance:
        raise FormatError(
            f"The overlap matrix in {path} differs by {error:.1e} from that of its basis and geometry, so the file is "
            "damaged or orders its orbitals in an unknown way. Run `properties` again."
        )
    _log.info("%s: %d orbitals, overlap reproduced to %.0e", path.name, basis.size, error)


def _unfolded(basis: Basis, printed: PrintedMatrices) -> tuple[MeanField, np.ndarray]:
    """Whole matrices from A(−R) = A(R)ᵀ, and which blocks [R, a, b] the file gives whole."""
    unpaired_R = cell_indices(printed.cells_Rd, -printed.cells_Rd) < 0
    cells_Rd = np.concatenate([printed.cells_Rd, -printed.cells_Rd[unpaired_R]])
    opposite_R = cell_indices(cells_Rd, -cells_Rd)
    row_t, column_t = triangle_indices(basis)
    overlap_RMN = np.zeros((len(cells_Rd), basis.size, basis.size))
    fock_sRMN = np.zeros((len(printed.fock_sRt), *overlap_RMN.shape))
    for matrix_RMN, triangle_Rt in zip((overlap_RMN, *fock_sRMN), (printed.overlap_Rt, *printed.fock_sRt), strict=True):
        for cell, triangle_t in enumerate(triangle_Rt):
            matrix_RMN[cell, row_t, column_t] = matrix_RMN[opposite_R[cell], column_t, row_t] = triangle_t
    b = np.arange(len(basis.crystal.symbols))
    a = b[:, None]
    given_R = np.zeros(len(cells_Rd), bool)
    given_R[: len(printed.cells_Rd)] = True
    known_Rab = (given_R[:, None, None] | (a < b)) & (given_R[opposite_R, None, None] | (a > b))
    # Rounding moves the eigenvalues of S(k) by a few units of the last digit.
    cutoff = max(5 * 10.0**-printed.digits, _LEAST_CUTOFF)
    return MeanField(basis, cells_Rd, overlap_RMN, _one_or_two(fock_sRMN), printed.electrons, cutoff), known_Rab
