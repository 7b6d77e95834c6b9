"""The built-in SCF, from a structure to a mean field.

The density is converged on the SCF's k grid. Its potential then gives F(k) at any k, without self-consistency, and

    F(R) = (1/N) Σ_k e^{−ik·R} F(k)

A sum over N points adds to F(R) its images in the other supercells. A local F(R) falls off as the overlap does, so on a
second grid whose supercell is twice that cutoff radius wide the images vanish. Last, the bands from F(R) are checked
against those computed directly.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pyscf
from ase import Atoms

from aiida_gbse.bands.bloch import diagonalise, solve_bands
from aiida_gbse.bands.gaps import refuse_odd_electrons
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.symmetrize_fock import group_average
from aiida_gbse.errors import AccuracyError, LinearDependenceError, SettingsError
from aiida_gbse.gaussians.basis import Basis, BasisSet
from aiida_gbse.isdf.coulomb import CoulombBox
from aiida_gbse.lattice.cell import Cell, bloch_phases, lattice_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.inputs.scf_kgrid import scf_kgrid, symmetric_kgrid
from aiida_gbse.meanfield.inputs.structure import crystal_for_scf
from aiida_gbse.meanfield.open_shells import with_closed_shell_checked
from aiida_gbse.meanfield.scf.cycles import ScfKPoints, ScfLoop, Solution
from aiida_gbse.meanfield.scf.density_grid import DensityGrid
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.gth import Species, choose_species, needed_cutoff
from aiida_gbse.meanfield.scf.hybrid import FockExchangeMatrix, hybrid_scf
from aiida_gbse.meanfield.scf.kohn_sham import OVERLAP_CUTOFF, KohnSham
from aiida_gbse.meanfield.scf.pyscf_cell import basis_of_cell, build_cell
from aiida_gbse.runtime.parallel import ParallelContext, free_memory
from aiida_gbse.settings import ScfInput
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.symmetry.symmetrize_cell import keeping_box
from aiida_gbse.units import BOHR_ANGSTROM, HARTREE_EV

_log = logging.getLogger("aiida_gbse")


@dataclass(frozen=True)
class _Precision:
    """What a protocol sets.

    These are the spacing of k in 1/Å, the ripple that the cutoff may leave in the density in electrons/bohr³, the least
    cutoff in hartree, and the relative error of the pair densities in Fock exchange.
    """

    spacing: float
    ripple: float
    least_cutoff: float
    pair_error: float


_PRECISION = {
    "fast": _Precision(0.5, 1e-2, 65, 6e-3),
    "balanced": _Precision(0.35, 1e-2, 80, 3e-3),
    "stringent": _Precision(0.25, 2e-3, 110, 1.5e-3),
}
_MAX_CYCLES = 60
# By dimension: exchange extends as far as the density matrix does, so a hybrid needs a denser k grid.
_HYBRID_SPACING = {1: 0.7, 2: 0.5, 3: 0.7}
# Exchange weighs a wave by 1/G², so its grid may leave a larger ripple: this, over the share of Fock exchange.
_EXCHANGE_RIPPLE, _LEAST_EXCHANGE_CUTOFF = 0.025, 20.0
# bohr: how far the filled states extend beyond the outermost atoms of a sheet or a chain.
_EXCHANGE_MARGIN = 7.5
_WARNING_MESH_ERROR = 0.03 / HARTREE_EV
SAFE_OVERLAP = 1e-5
_WARNING_RIPPLE, _LARGEST_RIPPLE = 3e-2, 0.5
_LEAST_CUTOFF_EV = 300.0
_LEAST_VACUUM = 10 / BOHR_ANGSTROM
# The two most diffuse Gaussians overlap by e^−decay across the vacuum, and where F(R) is cut off.
_VACUUM_DECAY, _RANGE_DECAY = 18.0, 24.0
_OFF_MESH_KD = np.array([[0.137, 0.291, 0.419], [0.443, -0.071, 0.229]])
_INTERPOLATION_TOLERANCE = 0.01 / HARTREE_EV


def run_scf(
    atoms: Atoms, settings: ScfInput, basis: BasisSet | None = None, parallel: ParallelContext | None = None
) -> MeanField:
    """The closed-shell Kohn-Sham mean field of a structure. `basis` overrides `settings.basis`.

    Of `parallel`, only this rank's threads are used.
    """
    parallel = replace(parallel, comm=None) if parallel else ParallelContext(1, free_memory())
    crystal, warnings = crystal_for_scf(atoms, settings.dimension, settings.keep_cell)
    if atoms.get_initial_magnetic_moments().any():
        warnings += ("The structure's magnetic moments were ignored: the SCF is closed-shell.",)
    precision, functional = _PRECISION[settings.protocol], Functional.named(settings.functional or "pbe")
    spacing = precision.spacing * (_HYBRID_SPACING[crystal.dimension] if functional.fock else 1)
    mesh = scf_kgrid(crystal, settings.kgrid, spacing)
    species = species_of(crystal, settings, basis)
    cutoff, cutoff_warnings = _cutoff(species, settings)
    system = _kohn_sham(crystal, species, cutoff, functional)
    system = replace(system, overlap_cutoff=settings.overlap_cutoff or OVERLAP_CUTOFF)
    if functional.fock and (symmetric := symmetric_kgrid(mesh, system.grid.operations)) != mesh:
        mesh = symmetric
        if settings.kgrid:
            warnings += (f"mean_field.kgrid was raised to {list(mesh)}: Fock exchange needs the crystal's symmetry.",)
    description = {
        "source": f"PySCF {pyscf.__version__}",
        "functional": functional.name,
        "libxc": functional.code,
        "basis": ", ".join(dict.fromkeys(one.basis_name for one in species.values())),
        "pseudopotential": ", ".join(dict.fromkeys(one.pseudo_name for one in species.values())),
        "scf_kgrid": " x ".join(map(str, mesh)),
        "scf_cutoff": f"{cutoff * HARTREE_EV:.0f} eV",
    }
    _log.info(
        "SCF of %s with %s: %d orbitals, %d electrons, k grid %s, cutoff %s",
        *(crystal.formula, system.functional.name, system.basis.size, system.cell.nelectron),
        *(description["scf_kgrid"], description["scf_cutoff"]),
    )
    parallel.log_remark()
    k_points, cycles = (
        ScfKPoints(system, KGrid(mesh), parallel),
        ScfLoop(settings.max_cycles or _MAX_CYCLES, settings.mixing),
    )
    margin_d, exchange = _alias_free_mesh(crystal, 2 * _cutoff_radii(system.basis).max()), None
    if functional.fock:
        ripple = _EXCHANGE_RIPPLE / max(abs(functional.fock.short), abs(functional.fock.long))
        exchange_cutoff = max(_LEAST_EXCHANGE_CUTOFF, *(needed_cutoff(one, ripple) for one in species.values()))
        box = CoulombBox(
            crystal, KGrid(mesh), min(cutoff, exchange_cutoff), _EXCHANGE_MARGIN, functional.fock.interaction
        )
        solution, exchange = hybrid_scf(k_points, cycles, box, precision.pair_error, margin_d)
    else:
        solution = cycles.converge(k_points, system, system.atomic_density())
    del k_points

    mean_field = _in_real_space(system, solution.potential_i, margin_d, parallel)
    if exchange:
        mean_field = exchange.added_to(mean_field)
        description["exchange_mesh_error"] = f"{exchange.mesh_error * HARTREE_EV:.1e} eV"
        warnings += _mesh_warnings(exchange, description["scf_kgrid"])
    error = _interpolation_error(mean_field, system, solution, exchange, parallel)
    _log.info("Bands from F(R) match those computed directly to %.2f meV", 1e3 * error * HARTREE_EV)
    if error > _INTERPOLATION_TOLERANCE:
        _refuse_near_dependence(system, error)
        raise AccuracyError(
            f"The bands from F(R) miss those computed directly by {1e3 * error * HARTREE_EV:.0f} meV. Raise "
            f"mean_field.cutoff{' or the protocol' if exchange else ''}, or use a basis with fewer diffuse functions."
        )
    mean_field = with_closed_shell_checked(
        replace(mean_field, warnings=warnings + cutoff_warnings + functional.remarks)
    )
    description["interpolation_error"] = f"{error * HARTREE_EV:.1e} eV"
    return replace(mean_field, description=description)


def _mesh_warnings(exchange: FockExchangeMatrix, mesh: str) -> tuple[str, ...]:
    if exchange.mesh_error < _WARNING_MESH_ERROR:
        return ()
    return (
        f"Fock exchange reaches beyond the supercell of the SCF's {mesh} k grid: the gap may be wrong by "
        f"{exchange.mesh_error * HARTREE_EV:.2f} eV, and the masses with it. Use a denser mean_field.kgrid.",
    )


def _refuse_near_dependence(system: KohnSham, error: float) -> None:
    """An error in F is magnified by the inverse of the least eigenvalue of S that is kept."""
    size_kn = np.linalg.eigvalsh(system.overlap(_OFF_MESH_KD[:, : system.basis.crystal.dimension]))
    if (least := size_kn[size_kn > system.overlap_cutoff].min()) < SAFE_OVERLAP:
        raise LinearDependenceError(
            f"The basis is nearly dependent, with an overlap eigenvalue of {least:.0e}, and its bands are uncertain by "
            f"{1e3 * error * HARTREE_EV:.0f} meV. Set mean_field.overlap_cutoff = {SAFE_OVERLAP}, or use a basis with "
            "fewer diffuse functions."
        )


def species_of(crystal: Cell, settings: ScfInput, basis: BasisSet | None = None) -> dict[str, Species]:
    """Each element's basis and pseudopotential. `basis` overrides that of the settings.

    What cannot be run is refused: the functional, a mismatched pair, or an odd number of electrons.
    """
    family = Functional.named(settings.functional or "pbe").pseudopotential_family
    species = {
        symbol: choose_species(symbol, settings.protocol, family, basis or settings.basis_of(symbol), settings.pseudo)
        for symbol in sorted(set(crystal.symbols))
    }
    refuse_odd_electrons(crystal, sum(species[symbol].valence for symbol in crystal.symbols))
    return species


def _cutoff(species: dict[str, Species], settings: ScfInput) -> tuple[float, tuple[str, ...]]:
    """The plane-wave cutoff in hartree, and a warning if the one asked for is low."""
    precision = _PRECISION[settings.protocol]
    if settings.cutoff is None:
        return max(precision.least_cutoff, *(needed_cutoff(one, precision.ripple) for one in species.values())), ()
    usable, advised = (
        np.ceil(max(needed_cutoff(one, ripple) for one in species.values()) * HARTREE_EV)
        for ripple in (_LARGEST_RIPPLE, _WARNING_RIPPLE)
    )
    finding = f"A cutoff of {settings.cutoff:.0f} eV is too low for the density of these elements"
    remedy = (
        f"Set mean_field.cutoff, which is in eV, to {max(advised, 2 * _LEAST_CUTOFF_EV):.0f} or more, or leave it out."
    )
    if settings.cutoff < max(usable, _LEAST_CUTOFF_EV):
        raise SettingsError(f"{finding}. {remedy}")
    warnings = (f"{finding}: the gap may be wrong by 0.1 eV. {remedy}",) if settings.cutoff < advised else ()
    return settings.cutoff / HARTREE_EV, warnings


def _kohn_sham(crystal: Cell, species: dict[str, Species], cutoff: float, functional: Functional) -> KohnSham:
    """The Kohn-Sham operators.

    A sheet or a chain gets a box so large that its orbitals do not overlap with its images'.
    """
    box_xx, shells = crystal.lattice_dx, {symbol: one.shells for symbol, one in species.items()}
    if crystal.dimension < 3:
        smallest = Basis.from_set(crystal, shells).smallest_exponent_s.min()
        vacuum = max(_LEAST_VACUUM, np.sqrt(2 * _VACUUM_DECAY / smallest))
        box_xx = np.vstack([box_xx, np.diag(np.ptp(crystal.positions_ax, axis=0) + vacuum)[crystal.dimension :]])
    cell = build_cell(crystal, box_xx, shells, {symbol: one.pseudopotential for symbol, one in species.items()})
    basis = replace(basis_of_cell(cell), crystal=crystal)
    operations = keeping_box(space_group(basis), box_xx) if crystal.dimension == 1 else space_group(basis)
    return KohnSham(basis, cell, DensityGrid(box_xx, cutoff, operations), functional)


def _cutoff_radii(basis: Basis) -> np.ndarray:
    """The distances [a, b], in bohr, beyond which a local operator does not couple the orbitals of two atoms."""
    atoms = range(len(basis.crystal.symbols))
    inverse_a = np.array([1 / basis.smallest_exponent_s[basis.atom_s == a].min() for a in atoms])
    return np.sqrt(_RANGE_DECAY * (inverse_a[:, None] + inverse_a))


def _in_real_space(
    system: KohnSham, potential_i: np.ndarray, mesh_d: list[int], parallel: ParallelContext
) -> MeanField:
    """The mean field with the F(R) of a local potential, from a k grid of the shape `mesh_d`.

    The sum runs over the irreducible k; the average over the space group supplies the others.
    """
    basis, crystal = system.basis, system.basis.crystal
    apart_abx = crystal.positions_ax - crystal.positions_ax[:, None]
    distance_Rab = np.linalg.norm((system.cells_Rd @ crystal.lattice_dx)[:, None, None] + apart_abx, axis=3)
    atom_M = np.repeat(basis.atom_s, 2 * basis.l_s + 1)
    inside_RMN = (distance_Rab.round(6) <= _cutoff_radii(basis))[:, atom_M[:, None], atom_M]

    k_kd, weight_k = irreducible_wedge(KGrid(tuple(mesh_d)), system.grid.operations)
    _log.info("Building F(R) from the converged potential at %d k points", len(k_kd))
    phase_Rk = bloch_phases(k_kd, system.cells_Rd).conj().T * weight_k
    fock_RMN = np.tensordot(phase_Rk, system.fock(k_kd, potential_i, parallel), 1).real
    matrices = (system.overlap_RMN * inside_RMN, fock_RMN * inside_RMN)
    return group_average(
        MeanField(basis, system.cells_Rd, *matrices, int(system.cell.nelectron), system.overlap_cutoff)
    )


def _alias_free_mesh(crystal: Cell, length: float) -> list[int]:
    """The shape of a k grid whose supercell has no lattice vector shorter than `length` bohr."""
    edge_d = np.linalg.norm(crystal.lattice_dx, axis=1).round(6)
    mesh_d = np.ceil(length / edge_d).astype(int)
    while len(lattice_points(mesh_d[:, None] * crystal.lattice_dx, length)) > 1:
        mesh_d = mesh_d + (mesh_d * edge_d == (mesh_d * edge_d).min())
    return mesh_d.tolist()


def _interpolation_error(
    mean_field: MeanField,
    system: KohnSham,
    solution: Solution,
    exchange: FockExchangeMatrix | None,
    parallel: ParallelContext,
) -> float:
    """The largest error, in hartree, of the four bands on each side of the gap that F(R) gives.

    They are compared with the SCF's own bands, and with those of F(k) computed directly at two k that are on no grid.
    """
    k_kd, occupied = _OFF_MESH_KD[:, : mean_field.crystal.dimension], mean_field.occupied
    fock_kMN = system.fock(k_kd, solution.potential_i, parallel) - (exchange.at(k_kd) if exchange else 0)
    direct_kn = np.vstack([diagonalise(fock_kMN, system.overlap(k_kd), system.overlap_cutoff)[0], solution.energy_kn])
    miss_kn = solve_bands(mean_field, np.vstack([k_kd, solution.k_kd])).energy_kn - direct_kn
    return float(abs(miss_kn)[:, max(occupied - 4, 0) : occupied + 4].max())
