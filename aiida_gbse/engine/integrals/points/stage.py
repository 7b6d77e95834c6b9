"""The integrals stage of the fit by points: the points, and the Coulomb matrix of their interpolation functions."""

from collections.abc import Callable

import h5py

from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.mean_field_file import write_mean_field
from aiida_gbse.engine.integrals.interface import by_spin
from aiida_gbse.engine.integrals.points.check import relative_errors
from aiida_gbse.engine.integrals.points.fit import PointIntegrals
from aiida_gbse.engine.integrals.points.mesh import MeshFit
from aiida_gbse.engine.integrals.points.plan import PRECISIONS, FitPlan, Precision, orbitals_at
from aiida_gbse.errors import SettingsError
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Arrays, Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import log
from aiida_gbse.settings import IntegralsInput
from aiida_gbse.units import HARTREE_EV

# Hartree. A state this far below the gap is a core state, whose neighbours have nodes that no uniform grid resolves.
_CORE = 5.0


def has_core(plan: FitPlan) -> bool:
    """Return whether the mean field has core states. The built-in SCF has none, however deep its shells."""
    return plan.depth > _CORE and not plan.mean_field.description.get("source", "").startswith("PySCF")


def require_no_core(plan: FitPlan) -> None:
    """Raise a SettingsError if the mean field has core states."""
    if has_core(plan):
        raise SettingsError(
            f'fitting.method = "points" needs pseudopotentials, and this mean field has core states, '
            f'{plan.depth * HARTREE_EV:.0f} eV below the gap. Use method = "gaussians".'
        )


class PointsStage:
    """Computes and writes the fit by points of one mean field."""

    def __init__(self, settings: IntegralsInput, mean_field: MeanField) -> None:
        self._plan = FitPlan.of(mean_field, PRECISIONS[settings.size])
        require_no_core(self._plan)

    def compute(
        self, checkpoints: Checkpoints, parallel: ParallelContext
    ) -> tuple[PointIntegrals, dict[str, float]] | None:
        """Return the fit and its relative errors, on rank 0. The ranks divide the mesh's q, and save each."""
        plan = self._plan
        if not checkpoints.has_everywhere("points", parallel):
            parallel.on_root(checkpoints.discard)
            parallel.on_root(lambda: checkpoints.save("points", plan.points(parallel)))
        mesh = MeshFit.of(plan, checkpoints.load("points"))
        log.info(
            f"integrals: {plan.mean_field.basis.size} orbitals, {len(mesh.points)} points, on a {plan.box.kgrid} mesh "
            f"with a cutoff of {plan.cutoff * HARTREE_EV:.0f} eV"
        )
        missing = parallel.on_root(lambda: [slot for slot in mesh.irreducible if not checkpoints.has(f"q{slot}")])
        if mine := list(parallel.local_items(missing)):
            mesh.solve(mine, lambda slot, arrays: checkpoints.save(f"q{slot}", arrays), parallel)
        parallel.on_root(lambda: None)
        if parallel.rank:
            return None
        integrals = _assembled(mesh, lambda slot: checkpoints.load(f"q{slot}"), parallel)
        errors = [relative_errors(own, plan.box, parallel) for own in by_spin(integrals)]
        return integrals, {kind: max(own[kind] for own in errors) for kind in errors[0]}

    def write(
        self,
        result: tuple[PointIntegrals, dict[str, float]] | None,
        file: h5py.File,
        header: hdf5.Header,
        _: Checkpoints,
    ) -> None:
        """Write what `load_integrals` reads, and add the fit's size and errors to the header."""
        assert result is not None
        integrals, errors = result
        write_mean_field(file.create_group("mean_field"), integrals.mean_field)
        integrals.matrix_elements.write(file.create_group("moments"))
        integrals.write(file.create_group("points"))
        header.summary.update(
            fitting_method="points",
            auxiliary_functions=integrals.size,
            metric=None,
            omega_per_bohr=None,
            smallest_metric_eigenvalue=None,
            damped_auxiliary_functions=0,
            fitting_kgrid=list(self._plan.box.kgrid.shape),
            fitting_cutoff_ev=self._plan.cutoff * HARTREE_EV,
            fitting_relative_errors=errors,
        )


def fit_at_gamma(mean_field: MeanField, precision: Precision, parallel: ParallelContext) -> PointIntegrals:
    """Return a fit that holds at q = 0 alone, made on this rank's threads and kept in memory."""
    plan, saved = FitPlan.of(mean_field, precision), dict[int, Arrays]()
    mesh = MeshFit.of(plan, plan.points(parallel), at_gamma=True)
    mesh.solve(mesh.irreducible, saved.__setitem__, parallel)
    return _assembled(mesh, saved.__getitem__, parallel)


def _assembled(mesh: MeshFit, load: Callable[[int], Arrays], parallel: ParallelContext) -> PointIntegrals:
    plan, points = mesh.plan, mesh.points
    phi_kuM = orbitals_at(plan.mean_field.basis, plan.k_kd, points.points_ux, parallel)
    typical_u = (abs(phi_kuM @ plan.weighted()[0]) ** 2).sum(axis=2).mean(axis=0)[points.image_gu].mean(axis=0)
    elements = MatrixElements.compute(plan.mean_field)
    return PointIntegrals(
        plan.mean_field, points, typical_u, mesh.short_range(load), mesh.smooth_functions(load), elements
    )
