"""The built-in SCF, from a structure to a mean field.

The density is converged on the SCF's k grid, and the basis is checked against plane waves and, if it is automatic,
extended (`basis_check`). A hybrid does that with PBE first. Last, F(R) is built, and its bands are checked against
those computed directly.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pyscf
from ase import Atoms

from aiida_gbse.bands.mean_field import MeanField, SpinOrbitTerms
from aiida_gbse.bands.symmetrize_fock import with_equal_sublattices
from aiida_gbse.errors import AccuracyError, LinearDependenceError
from aiida_gbse.gaussians.basis import Basis, BasisSet
from aiida_gbse.isdf.coulomb import CoulombBox
from aiida_gbse.meanfield.open_shells import with_closed_shell_checked
from aiida_gbse.meanfield.scf.basis_check.automatic import converge_with_basis
from aiida_gbse.meanfield.scf.basis_check.whole_shells import splits_shell
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.cycles import MAX_CYCLES, CyclesStalled, ScfKPoints, ScfLoop, Solution
from aiida_gbse.meanfield.scf.gth import needed_cutoff
from aiida_gbse.meanfield.scf.hybrid import FockExchangeMatrix, hybrid_scf
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham
from aiida_gbse.meanfield.scf.lattice_fock import OFF_MESH_KD, alias_free_mesh, in_real_space, interpolation_error
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.meanfield.scf.spin.moments import MomentsVanished, atomic_moments, order_warnings
from aiida_gbse.remarks import note
from aiida_gbse.runtime.parallel import ParallelContext, free_memory, single_threaded
from aiida_gbse.settings import ScfInput
from aiida_gbse.units import HARTREE_EV

_log = logging.getLogger("aiida_gbse")

# Exchange weighs a wave by 1/G², so its grid may leave a large ripple in the density: this, in electrons/bohr³, over
# the share of Fock exchange.
_EXCHANGE_RIPPLE, _LEAST_EXCHANGE_CUTOFF = 0.025, 20.0
# bohr: how far the filled states extend beyond the outermost atoms of a sheet or a chain.
_EXCHANGE_MARGIN = 7.5
_WARNING_MESH_ERROR = 0.03 / HARTREE_EV
SAFE_OVERLAP = 1e-5
_INTERPOLATION_TOLERANCE = 0.01 / HARTREE_EV
# A compact d shell can keep waves near the orbitals' limit. Their aliased products then stall the plane waves' cycles.
_PATIENCE, _CUTOFF_STEP = 8, 1.25
_VANISHED = (
    "The magnetic moments vanished in the SCF, so the crystal was run as a closed shell. A magnet may need another "
    "order in mean_field.magnetic_moments, mean_field.hubbard_u or a hybrid functional."
)
_EMPTY_SPIN = (
    "One spin has no electrons, and a GGA's potential for it diverges. It was capped, so that spin's bands and any gap "
    "to them are arbitrary. Those of the filled spin are not. The LDA and Hartree-Fock have no such fault."
)


def run_scf(
    atoms: Atoms, settings: ScfInput, basis: BasisSet | None = None, parallel: ParallelContext | None = None
) -> MeanField:
    """The Kohn-Sham mean field of a structure: a magnet if it starts with moments and keeps them.

    `basis` overrides `settings.basis`. Of `parallel`, only this rank's threads and memory are used.
    """
    if parallel and parallel.size > 1:
        _log.warning(
            f"The built-in SCF does not run on MPI ranks: it uses the threads and the memory of one, while the other "
            f"{parallel.size - 1} wait. Give it threads instead, with `gbse bands` into the same folder first."
        )
    parallel = replace(parallel, comm=None) if parallel else ParallelContext(1, free_memory())
    cycles = ScfLoop(settings.max_cycles or MAX_CYCLES, settings.mixing)
    changed: dict[str, Any]
    notes: tuple[str, ...] = ()
    with single_threaded():
        # Each change rules out its own cause, so there are three tries at most.
        while True:
            plan = ScfPlan.of(atoms, settings, basis)
            try:
                return _run(replace(plan, changes=(*notes, *plan.changes)), cycles, settings.cutoff, parallel)
            except MomentsVanished:
                changed, remark = {"magnetic_moments": (0.0,) * len(atoms)}, _VANISHED
            except CyclesStalled:
                changed = {"cutoff": _CUTOFF_STEP * plan.system.model.grid.cutoff * HARTREE_EV}
                remark = f"The cutoff was raised to {changed['cutoff']:.0f} eV, as the SCF stalled with the protocol's."
            _log.info("Starting again. %s", remark)
            settings, notes = settings.model_copy(update=changed), (*notes, note(remark))


def _run(plan: ScfPlan, cycles: ScfLoop, cutoff_ev: float | None, parallel: ParallelContext) -> MeanField:
    description, functional = _description(plan), plan.system.functional
    _log.info(
        "SCF of %s with %s: %d orbitals, %d electrons, k grid %s, cutoff %s",
        *(plan.system.basis.crystal.formula, functional.name, plan.system.basis.size, plan.system.model.electrons),
        *(description["scf_kgrid"], description["scf_cutoff"]),
    )
    parallel.log_remark()
    system, solution, verdict = converge_with_basis(plan, cycles, parallel, 0 if cutoff_ev else _PATIENCE)
    (parallel, spare), exchange = ScfCost.of(plan, system.basis, []).allowed(parallel), None
    if functional.fock:
        ripple = _EXCHANGE_RIPPLE / max(abs(functional.fock.short), abs(functional.fock.long))
        cutoff = max(_LEAST_EXCHANGE_CUTOFF, *(needed_cutoff(one, ripple) for one in plan.species.values()))
        cutoff = min(cutoff, (cutoff_ev or np.inf) / HARTREE_EV)
        box = CoulombBox(system.basis.crystal, plan.mesh, cutoff, _EXCHANGE_MARGIN, functional.fock.interaction)
        margin_d = alias_free_mesh(system.basis)
        k_points = ScfKPoints(system, plan.mesh, parallel, spare)
        solution, exchange = hybrid_scf(k_points, solution, cycles, box, plan.precision.pair_error, margin_d)
        del k_points

    mean_field, warnings = in_real_space(system, solution, parallel), (*plan.changes, *plan.warnings)
    if exchange:
        mean_field = exchange.added_to(mean_field)
        description["exchange_mesh_error"] = f"{exchange.mesh_error * HARTREE_EV:.1e} eV"
        warnings += _mesh_warnings(exchange, description["scf_kgrid"])
    error = interpolation_error(mean_field, system, solution, exchange, parallel)
    _log.info("Bands from F(R) match those computed directly to %.2f meV", 1e3 * error * HARTREE_EV)
    if error > _INTERPOLATION_TOLERANCE:
        _refuse_near_dependence(system, error)
        raise AccuracyError(
            f"The bands from F(R) miss those computed directly by {1e3 * error * HARTREE_EV:.0f} meV. Raise "
            f"mean_field.cutoff{' or the protocol' if exchange else ''}, or use a basis with fewer diffuse functions."
        )
    description |= {"interpolation_error": f"{error * HARTREE_EV:.1e} eV", **verdict.description}
    if system.basis.crystal.dimension == 2:
        description["vacuum_step_ev"] = round(solution.potential.vacuum_step * HARTREE_EV, 4) + 0.0
    if plan.is_magnet:
        description["atomic_moments"], of_magnet = _moments(system, solution)
        mean_field, warnings = with_equal_sublattices(mean_field), warnings + of_magnet
    mean_field = with_closed_shell_checked(replace(mean_field, warnings=warnings + functional.remarks))
    spin_orbit, warnings = _spin_orbit(plan, system.basis), mean_field.warnings + verdict.remarks
    return replace(mean_field, description=description, warnings=warnings, spin_orbit=spin_orbit)


def _moments(system: KohnSham, solution: Solution) -> tuple[list[float], tuple[str, ...]]:
    """A magnet's moments by atom, and its warnings."""
    model = system.model
    moment_a = atomic_moments(model.grid, model.nuclei, model.magnetisation(solution.density_s))
    diverges = system.functional.has_gradient and 0 in solution.fillings.occupied_z
    return (moment_a.round(3) + 0.0).tolist(), order_warnings(model.nuclei, moment_a) + (_EMPTY_SPIN,) * diverges


def _spin_orbit(plan: ScfPlan, basis: Basis) -> SpinOrbitTerms | None:
    """The terms, if every element's pseudopotential has them."""
    if plan.without_spin_orbit:
        return None
    return Projectors(plan.system.model.nuclei, plan.spin_orbit_potentials).spin_orbit(basis)


def _description(plan: ScfPlan) -> dict[str, Any]:
    split = [symbol for symbol, one in plan.species.items() if splits_shell(one)]
    return {
        **({"split_shells": split} if split else {}),
        **({"hubbard_u_ev": plan.hubbard_u_ev} if plan.hubbard_u_ev else {}),
        "source": f"PySCF {pyscf.__version__}",
        "functional": plan.system.functional.name,
        "libxc": plan.system.functional.code,
        "basis": ", ".join(dict.fromkeys(one.basis_name for one in plan.species.values())),
        "pseudopotential": ", ".join(dict.fromkeys(one.pseudo_name for one in plan.species.values())),
        "scf_kgrid": str(plan.mesh),
        "scf_cutoff": f"{plan.system.model.grid.cutoff * HARTREE_EV:.0f} eV",
    }


def _mesh_warnings(exchange: FockExchangeMatrix, mesh: str) -> tuple[str, ...]:
    if exchange.mesh_error < _WARNING_MESH_ERROR:
        return ()
    return (
        f"Fock exchange reaches beyond the supercell of the SCF's {mesh} k grid: the gap may be wrong by "
        f"{exchange.mesh_error * HARTREE_EV:.2f} eV, and the masses with it. Use a denser mean_field.kgrid.",
    )


def _refuse_near_dependence(system: KohnSham, error: float) -> None:
    """An error in F is magnified by the inverse of the least eigenvalue of S that is kept."""
    size_kn = np.linalg.eigvalsh(system.overlap(OFF_MESH_KD[:, : system.basis.crystal.dimension]))
    if (least := size_kn[size_kn > system.overlap_cutoff].min()) < SAFE_OVERLAP:
        raise LinearDependenceError(
            f"The basis is nearly dependent, with an overlap eigenvalue of {least:.0e}, and its bands are uncertain by "
            f"{1e3 * error * HARTREE_EV:.0f} meV. Set mean_field.overlap_cutoff = {SAFE_OVERLAP}, or use a basis with "
            "fewer diffuse functions."
        )
