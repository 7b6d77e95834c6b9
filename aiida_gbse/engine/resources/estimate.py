"""The sizes, memory and time of a run, without doing it.

`inputs` are those of the run's stages by name, as `registry.stage_inputs` gives them.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, prod
from typing import Any

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.spin import occupied_bands
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.bands.spinors import source_axes
from aiida_gbse.engine.cost_model import Sizes
from aiida_gbse.engine.environment.images import require_sheet
from aiida_gbse.engine.integrals.points.plan import PRECISIONS, FitPlan
from aiida_gbse.engine.kernel import compression
from aiida_gbse.engine.kernel.band_window import Window, require_bands, window_by_sector
from aiida_gbse.engine.kernel.momenta import Momenta
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.resources import fit_sizes
from aiida_gbse.engine.screening import stage as screening
from aiida_gbse.engine.screening.grids import Workload, cheapest_body, classes
from aiida_gbse.engine.screening.q_interpolation import likely_nodes
from aiida_gbse.engine.solve.patch.levels import crystal_obstacle, refusal
from aiida_gbse.errors import OutOfMemoryError
from aiida_gbse.gaussians.basis import Basis, BasisSet
from aiida_gbse.gaussians.libcint import cells_within_cutoff
from aiida_gbse.isdf.points import IsdfPoints
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, single_threaded
from aiida_gbse.settings import IntegralsInput, QuasiparticleInput
from aiida_gbse.symmetry.irreducible_k import distinct_on_k
from aiida_gbse.symmetry.space_group import Operation, primitive_cells, space_group
from aiida_gbse.units import HARTREE_EV

# Operations per second that one core sustains in these stages, measured by benchmarks/.
_RATE = 1.3e10
_INTERPRETER_BYTES = 2e8
# The compact states of the built-in SCF's crystals need the points of a residual this many times smaller.
_MORE_POINTS = 8
_MANY_ORBITALS = 200
_UNLISTED = ("first_momentum_is_zero", "has_irreps", "spins", "components", "by_points", "self_energy")
SCF_MEMORY_REMEDY = "a lower protocol, a lower mean_field.cutoff or a smaller cell"


def estimate(
    inputs: Mapping[str, Any], mean_field: MeanField, parallel: ParallelContext, auxiliary: BasisSet | None = None
) -> dict[str, Any]:
    """The run's `memory_gb`, `disk_gb`, `time_s` and `sizes`, and the figures of each of its `stages`.

    `memory_gb` is the peak of all ranks together. The band window and the ISDF points are found on a coarse k grid.
    Every rank must call this.
    """
    basis, sides = mean_field.basis, _coarse_window(inputs, mean_field)
    residual = 2 * compression.first_residual(inputs["kernel"].tolerance / HARTREE_EV)
    if inputs["integrals"].method == "points":
        residual /= _MORE_POINTS
    points = parallel.map(lambda side: len(IsdfPoints.select(basis, side, side, residual)), [s.flat() for s in sides])
    return _estimate(inputs, basis, _filled(mean_field), _counts(sides), points, parallel, auxiliary, mean_field)


def require_room(
    inputs: Mapping[str, Any], mean_field: MeanField, parallel: ParallelContext, auxiliary: BasisSet | None = None
) -> None:
    """Refuse a run that cannot fit in memory.

    Choosing the ISDF points and prescreening the integrals take a moment, so a generous bound is tried first.
    """
    basis, bands = mean_field.basis, _counts(_coarse_window(inputs, mean_field))
    points = [3 * count for count in _guessed_points(basis, bands)]
    rough = _estimate(inputs, basis, _filled(mean_field), bands, points, parallel, auxiliary, mean_field, generous=True)
    if rough["memory_gb"] > parallel.memory * parallel.size / 1e9:
        require_fit(estimate(inputs, mean_field, parallel, auxiliary), parallel)


def _coarse_window(inputs: Mapping[str, Any], mean_field: MeanField) -> tuple[Bands, Bands]:
    """The conduction and the valence bands of the window, on a coarse k grid.

    Of a collinear magnet, they are those of the spin with more transitions.
    """
    grid = KGrid({1: (48,), 2: (12, 12), 3: (6, 6, 6)}[mean_field.crystal.dimension])
    if mean_field.basis.size > _MANY_ORBITALS:
        grid = KGrid(tuple(n // 2 for n in grid.shape))
    coupling, found = inputs["kernel"].spin_orbit, []
    if coupling:
        grid = KGrid(tuple(n // 2 for n in grid.shape))
    spins = band_energies(mean_field, axis=coupling and coupling.axis).spins
    for energies, settings in zip(spins, window_by_sector(inputs["kernel"], spins), strict=True):
        if top := energies.occupied:
            with single_threaded():
                energy_kn, bands = energies.states(grid.k_kd)
            window = Window.choose(settings, energy_kn, top, step=energies.components)
            sides = slice(top, top + window.conduction), slice(top - window.valence, top)
            found.append((bands.window(sides[0]), bands.window(sides[1])))
    return max(found, key=lambda both: prod(_counts(both)))


def _filled(mean_field: MeanField) -> list[int]:
    return [spin.occupied for spin in mean_field.spins]


def _counts(sides: tuple[Bands, Bands]) -> tuple[int, int]:
    return sides[0].c_kMn.shape[2], sides[1].c_kMn.shape[2]


def _guessed_points(basis: Basis, bands: tuple[int, int]) -> list[int]:
    return [
        int(12 * basis.crystal.dimension * count * (1 + len(basis.crystal.nuclei.symbols)) ** 0.7) for count in bands
    ]


def estimate_for_basis(
    inputs: Mapping[str, Any],
    basis: Basis,
    electrons: int,
    parallel: ParallelContext,
    auxiliary: BasisSet | None = None,
    is_magnet: bool = False,
) -> dict[str, Any]:
    """As `estimate`, before the SCF and without its cost. It is rougher, as it guesses the bands and ISDF points."""
    occupied, wanted = occupied_bands(electrons + is_magnet), inputs["kernel"]
    if not is_magnet:
        require_bands(wanted, occupied, basis.size)
    bands = (wanted.conduction or min(2, basis.size - occupied), wanted.valence or min(3, occupied))
    step, filled = 2 if wanted.spin_orbit else 1, [occupied] * (1 + is_magnet)
    points = _guessed_points(basis, bands)
    return _estimate(inputs, basis, filled, (step * bands[0], step * bands[1]), points, parallel, auxiliary)


def require_fit(estimate: dict[str, Any], parallel: ParallelContext) -> None:
    available = parallel.memory * parallel.size / 1e9
    for name, stage in sorted(estimate["stages"].items(), key=lambda item: -item[1]["memory_gb"]):
        # The SCF has one rank, and that rank's share.
        own = available if name in STAGES else parallel.memory / 1e9
        if stage["memory_gb"] > own * (1 + 1e-9):
            raise OutOfMemoryError(
                f"The {name} stage needs about {stage['memory_gb']:.3g} GB, but the run has {own:.3g} GB. Give it more "
                f"memory, or use {STAGES[name].memory_remedy if name in STAGES else SCF_MEMORY_REMEDY}."
            )


def _estimate(
    inputs: Mapping[str, Any],
    basis: Basis,
    filled: list[int],
    bands: tuple[int, int],
    points: list[int],
    parallel: ParallelContext,
    given: BasisSet | None,
    mean_field: MeanField | None = None,
    generous: bool = False,
) -> dict[str, Any]:
    screened, crystal, rpa = inputs["screening"], basis.crystal, inputs["screening"].model == "rpa"
    occupied, grid = max(filled), KGrid.for_crystal(screened.exciton_grid, crystal, "excitons.kgrid")
    own_grid = KGrid.for_crystal(screened.screening_grid, crystal, "screening.kgrid")
    screening.displacements(screened, grid)
    if "environment" in inputs:
        require_sheet(crystal, screened.singularity == "displaced")
    if inputs["solve"].patch == "always" and (cause := crystal_obstacle(crystal.dimension, is_magnet=bool(filled[1:]))):
        raise refusal(cause)
    group, turning = distinct_on_k(space_group(basis)), inputs["kernel"].spin_orbit if filled[1:] else None
    is_broken = mean_field is not None and mean_field.description.get("symmetry") == "broken"
    used = _keeping(group, [grid, own_grid] if rpa else [grid]) if screened.symmetry and not is_broken else group[:1]
    momenta, operations = Momenta.of(inputs["kernel"], crystal, grid, not turning), len(used)
    repeats = len(source_axes(turning.axis, used)) if turning else 1
    irreducible = _irreducible(len(grid), operations, crystal.dimension)
    nodes = likely_nodes(crystal, screened.tolerance, operations, irreducible) if rpa else 0
    if inputs["integrals"].method == "points":
        if screened.screening_grid.protocol:
            own_grid = cheapest_body(own_grid, grid, Workload(basis.size, occupied, operations, nodes))
        cutoff = FitPlan.of(mean_field, PRECISIONS[inputs["integrals"].size]).cutoff if mean_field else None
        fit = fit_sizes.of_points(basis, occupied, inputs["integrals"], cutoff, classes(own_grid, grid))
    else:
        constrained = screened.singularity == "integrated"
        fit = fit_sizes.of_gaussians(basis, inputs["integrals"], given, constrained, generous, parallel)
    sizes = Sizes(
        orbitals=basis.size,
        occupied_bands=occupied,
        **vars(fit),
        cells=len(cells_within_cutoff(basis, basis.smallest_exponent_s.min() / 2, decay=24)),
        dimension=len(grid.shape),
        k_points=len(grid),
        screening_k_points=len(own_grid) if rpa else 0,
        operations=operations,
        has_irreps=operations == len(group) and primitive_cells(basis) == 1 and screened.singularity == "integrated",
        irreducible_q_points=irreducible,
        q_mesh_nodes=nodes,
        conduction=bands[0],
        valence=bands[1],
        conduction_points=points[0],
        valence_points=points[1],
        # Products across the gap are of about as many kinds as those of the two sides together.
        coupling_points=0 if inputs["kernel"].tamm_dancoff else sum(points),
        momenta=len(momenta.distinct),
        finite_momenta=sum(not momentum.is_zero for momentum in momenta.distinct),
        sampled_k_points=repeats * len(momenta.sampled_grids(crystal, grid)),
        first_momentum_is_zero=momenta.distinct[0].is_zero,
        spins=len(filled),
        components=2 if inputs["kernel"].spin_orbit else 1,
    )
    more: dict[str, Any] = {}
    if (asked := inputs.get("quasiparticles")) and asked.method != "file":
        own = KGrid.for_crystal(asked.grid, crystal, "quasiparticles.kgrid")
        sizes = replace(sizes, self_energy=_self_energy_sizes(sizes, asked, own, basis, mean_field))
        more["quasiparticle_kgrid"] = list(own.shape)
    costs = {name: STAGES[name].cost(sizes, inputs, parallel) for name in inputs}
    stages = {
        name: {
            "memory_gb": (cost.memory + parallel.size * _INTERPRETER_BYTES) / 1e9,
            "gflop": cost.operations / 1e9,
            "time_s": 1 + cost.operations / (_RATE * cost.speed * parallel.workers),
        }
        for name, cost in costs.items()
    }
    return {
        "memory_gb": max(stage["memory_gb"] for stage in stages.values()),
        # Checkpoints stand beside a file until it is complete.
        "disk_gb": sum(2 * cost.file_bytes + cost.scratch_bytes for cost in costs.values()) / 1e9,
        "time_s": sum(stage["time_s"] for stage in stages.values()),
        "sizes": {
            **{name: count for name, count in vars(sizes).items() if name not in _UNLISTED},
            "kgrid": list(grid.shape),
            "screening_kgrid": list(own_grid.shape),
            "transitions": sizes.transitions,
            **more,
        },
        "stages": stages,
    }


def _self_energy_sizes(
    sizes: Sizes, asked: QuasiparticleInput, grid: KGrid, basis: Basis, mean_field: MeanField | None
) -> Sizes:
    cutoff = FitPlan.of(mean_field, PRECISIONS[asked.size]).cutoff if mean_field else None
    fit = fit_sizes.of_points(basis, sizes.occupied_bands, IntegralsInput(size=asked.size), cutoff, 1)
    used = _keeping(distinct_on_k(space_group(basis)), [grid])
    irreducible = _irreducible(len(grid), len(used), basis.crystal.dimension)
    return replace(sizes, **vars(fit), k_points=len(grid), irreducible_q_points=irreducible)


def _keeping(group: list[Operation], grids: list[KGrid]) -> list[Operation]:
    return [operation for operation in group if all(grid.is_kept_by(operation.on_k_dd) for grid in grids)]


def _irreducible(k_points: int, operations: int, dimension: int) -> int:
    """About how many irreducible k points there are: those of the wedge, and half of those on its surface.

    An exact count would take long on a grid that is about to be refused.
    """
    wedge = k_points / (2 * operations)
    return min(k_points, ceil((wedge ** (1 / dimension) + (dimension - 1) * 0.8) ** dimension))
