"""The quasiparticle stage: corrections at the points of a grid, by `self_energy` or from a table, and the gaps that
they give.

G0W0 makes its own fit by points, whichever fit the BSE has. So it depends on the mean field alone.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_gbse.bands.corrections import Corrections, spin_group, write_corrections
from aiida_gbse.bands.gaps import SMALLEST_GAP, search_edges
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.engine.integrals.interface import load_integrals
from aiida_gbse.engine.integrals.points.fit import PointIntegrals
from aiida_gbse.engine.integrals.points.plan import PRECISIONS, FitPlan
from aiida_gbse.engine.integrals.points.stage import has_core
from aiida_gbse.engine.quasiparticles.self_energy import GW, SelfEnergy
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.screening.grids import ScreeningGrids
from aiida_gbse.errors import AccuracyError, MetalError, SettingsError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import log
from aiida_gbse.settings import IntegralsInput, QuasiparticleInput, Sampling
from aiida_gbse.symmetry.irreducible_k import distinct_on_k
from aiida_gbse.units import HARTREE_EV

_POOR_INTERPOLATION_EV = 0.05
# By basis level: how far a band edge typically lies above that of a complete basis (see benchmarks/quasiparticles.py).
_EDGE_ERROR_EV = (0.9, 0.4, 0.2)
# Below this Z, less than half of a state's weight is in its quasiparticle peak.
_LEAST_WEIGHT = 0.5
_REMEDY = 'Give another code\'s corrections with quasiparticles.method = "file", or use the built-in SCF.'


@dataclass(frozen=True, eq=False)
class QuasiparticleResult:
    """Each spin's corrections, and its terms of a self-energy by their datasets' names; and what the header gains."""

    corrections: list[Corrections]
    figures: dict[str, Any]
    warnings: list[str]
    terms: list[dict[str, np.ndarray]] = field(default_factory=list)


class _Writer:
    def write(self, result: QuasiparticleResult | None, file: h5py.File, header: hdf5.Header, _: Checkpoints) -> None:
        """Write what `Quasiparticles.load` reads, and put the corrected gaps in the place of the mean field's."""
        assert result is not None
        write_corrections(file, result.corrections)
        for spin, terms in enumerate(result.terms):
            spin_group(file, spin).update(terms)
        header.summary.update(
            {f"mean_field_{key}": header.summary[key] for key in ("direct_gap_ev", "indirect_gap_ev")}
        )
        header.summary.update(result.figures)
        header.warnings.extend(result.warnings)


class TableStage(_Writer):
    """Writes the corrections of a table, for each spin."""

    def __init__(self, mean_field: MeanField, corrections: list[Corrections]) -> None:
        self._mean_field, self._corrections = mean_field, corrections

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> QuasiparticleResult | None:
        """Return the gaps, on rank 0."""
        if parallel.rank:
            return None
        corrections = self._corrections
        figures, warnings = _interpolated(
            self._mean_field, corrections, "Check the table's signs and its unit.", "Give more k points."
        )
        if any(own.error is None or not own.covers_zone for own in corrections):
            warnings.append(
                "The table's k points leave much of the zone uncovered. Away from them the corrections are only a "
                "trend with the energy, whose error is not known. Give the points of a grid."
            )
        unknown = dict.fromkeys(("quasiparticle_kgrid", "quasiparticle_weight", "quasiparticle_iterations"))
        return QuasiparticleResult(corrections, {"quasiparticle_method": "file", **unknown, **figures}, warnings)


class GWStage(_Writer):
    """Computes and writes the G0W0 or evGW0 corrections of the mean field in a file."""

    def __init__(self, settings: QuasiparticleInput, mean_field_file: Path) -> None:
        self._settings, self._file = settings, mean_field_file
        self._mean_field = load_mean_field(mean_field_file)
        self._gap = hdf5.read_header(mean_field_file).summary["indirect_gap_ev"] / HARTREE_EV
        self._grid = KGrid.for_crystal(settings.grid, self._mean_field.crystal, "quasiparticles.kgrid")
        require_self_energy(self._mean_field)

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> QuasiparticleResult | None:
        """Return the corrections and the gaps, on rank 0."""
        integrals, grid = self._fit(checkpoints, parallel), self._grid
        operations = distinct_on_k(list(integrals.points.operations))
        elements = integrals.matrix_elements
        head_grid = ScreeningGrids.of(Sampling(protocol="fast"), None, True, elements, 0, operations, parallel).head
        own = checkpoints.within(hdf5.fingerprint(integrals.points.points_ux.tobytes()))
        gw = GW(integrals, grid, head_grid := max(grid, head_grid, key=len), self._gap, own, parallel)
        log.info(f"quasiparticles: {len(gw.frequencies.frequency_j)} frequencies on {grid}, and q = 0 on {head_grid}")
        terms = gw.solve(self._mean_field, iterates=self._settings.method == "evgw0")
        return None if parallel.rank else self._result(terms, integrals)

    def _fit(self, checkpoints: Checkpoints, parallel: ParallelContext) -> PointIntegrals:
        """The fit by points. Its file is one of the checkpoints."""
        path, settings = checkpoints.folder / "fit.h5", IntegralsInput(size=self._settings.size, method="points")
        parallel.on_root(lambda: checkpoints.folder.mkdir(parents=True, exist_ok=True))
        log.info("quasiparticles: the self-energy needs integrals of its own")
        STAGES["integrals"].run(settings, {"mean_field": self._file}, path, parallel)
        integrals = load_integrals(path)
        assert isinstance(integrals, PointIntegrals)
        return integrals

    def _result(self, found: list[SelfEnergy], integrals: PointIntegrals) -> QuasiparticleResult:
        mean_field = integrals.mean_field
        spins = list(zip(mean_field.spins, found, strict=True))
        corrections = [Corrections(spin, terms.k_kd, terms.correction_kn) for spin, terms in spins]
        figures, warnings = _interpolated(
            mean_field,
            corrections,
            "Start from another functional.",
            "Use a denser quasiparticles.kgrid.",
            has_zero=True,
        )
        energy_kn = np.hstack([terms.mean_field_kn + terms.correction_kn for terms in found])
        weight_kn = np.hstack([terms.weight_kn for terms in found])
        is_filled_n = np.concatenate([np.arange(mean_field.basis.size) < spin.occupied for spin, _ in spins])
        weights = {
            "valence": weight_kn[:, is_filled_n].flat[np.nanargmax(energy_kn[:, is_filled_n])],
            "conduction": weight_kn[:, ~is_filled_n].flat[np.nanargmin(energy_kn[:, ~is_filled_n])],
        }
        figures |= {
            "quasiparticle_method": self._settings.method,
            "quasiparticle_kgrid": list(self._grid.shape),
            "quasiparticle_weight": {side: float(weight) for side, weight in weights.items()},
            "quasiparticle_iterations": found[0].iterations,
        }
        names = "mean_field", "potential", "exchange", "correlation"
        arrays = [{f"{n}_hartree": getattr(own, f"{n}_kn") for n in names} | {"weight": own.weight_kn} for own in found]
        if (weight := min(weights.values())) < _LEAST_WEIGHT:
            warnings.append(
                f"A band edge has a quasiparticle weight of only {weight:.2f}, so G0W0 from this mean field is "
                "doubtful. Start from a hybrid functional, which opens the gap."
            )
        if corrections[0].error is None:
            warnings.append(
                f"The self-energy's {self._grid} grid has too few points to measure the error between them. Use a "
                "denser quasiparticles.kgrid, unless the cell is large."
            )
        if not all(self._grid.is_kept_by(g.on_k_dd) for g in integrals.points.operations):
            warnings.append(
                f"The self-energy's {self._grid} grid has less symmetry than the crystal, which may move the gap by "
                "tenths of an eV. Leave quasiparticles.kgrid out."
            )
        warnings += _basis_warnings(mean_field.description)
        return QuasiparticleResult(corrections, figures, warnings, arrays)


def require_self_energy(mean_field: MeanField) -> None:
    """Raise a SettingsError if G0W0 cannot start from this mean field, loaded with its separate terms."""
    source, functional = mean_field.description.get("source", ""), str(mean_field.description.get("functional"))
    has_potential = mean_field.exchange_correlation_RMN is not None or mean_field.fock_exchange_RMN is not None
    if not has_potential and functional.lower() not in ("hf", "hartree-fock"):
        if source.startswith("PySCF"):
            raise SettingsError(
                "G0W0 needs the exchange-correlation potential, which the SCF of release 0.1.0 did not keep. Run "
                "the SCF again from the structure."
            )
        raise SettingsError(
            f"G0W0 needs the exchange-correlation potential apart from the Fock matrix, and the files of "
            f"{source or 'this mean field'} do not give it. {_REMEDY}"
        )
    if len(mean_field.filled_spins) < len(mean_field.spins):
        raise SettingsError(
            f"G0W0 needs electrons of both spins, and all those of {mean_field.crystal.formula} have one. Remove "
            "[quasiparticles], and set excitons.gap."
        )
    if has_core(FitPlan.of(mean_field, PRECISIONS["small"])):
        raise SettingsError(f"G0W0 needs pseudopotentials, and this mean field has core states. {_REMEDY}")


def _basis_warnings(description: dict[str, Any]) -> list[str]:
    """What a mean field with this description lacks for G0W0."""
    warnings, remedy = (
        [],
        "Use the built-in SCF's automatic basis, with protocol balanced or quasiparticles.basis_level = 1.",
    )
    if split := description.get("split_shells"):
        warnings.append(
            f"The pseudopotential of {' and '.join(split)} keeps a d shell without the s and p electrons beneath it. "
            f"G0W0 then gives a gap that can be 1 eV too small. {remedy} Leave mean_field.pseudo out."
        )
    if not description.get("basis_level") or "not_extended" in description:
        which = f" of {' and '.join(description['not_extended'])}" if "not_extended" in description else ""
        warnings.append(
            f"The orbital basis{which} was not extended for the self-energy's high empty states. That typically "
            f"leaves the gap off by 0.05 to 0.4 eV. {remedy}"
        )
    return warnings


def _interpolated(
    mean_field: MeanField, corrections: list[Corrections], if_closed: str, if_poor: str, has_zero: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """The corrected gaps over the whole zone and the interpolation's error, and warnings with these remedies.

    A sheet also gets its band edges against the vacuum, if the corrections are absolute, as `has_zero` says.
    """
    bands, errors = band_energies(mean_field, corrections), [own.error for own in corrections]
    try:
        edges = search_edges(bands)
    except MetalError:
        raise AccuracyError(
            f"The quasiparticle corrections leave a gap of less than {SMALLEST_GAP * HARTREE_EV:.2f} eV. {if_closed}"
        ) from None
    error_ev = None if None in errors else max(error or 0.0 for error in errors) * HARTREE_EV
    figures = {
        "direct_gap_ev": edges.direct_gap * HARTREE_EV,
        "direct_gap_k": list(edges.direct_k),
        "indirect_gap_ev": edges.indirect_gap * HARTREE_EV,
        "quasiparticle_interpolation_error_ev": error_ev,
    }
    if has_zero and "vacuum_step_ev" in (described := mean_field.description):
        top_n, bottom_n = HARTREE_EV * bands.at(np.array([edges.valence_k, edges.conduction_k]))
        figures |= {
            "valence_edge_ev": float(top_n[bands.occupied - 1]),
            "conduction_edge_ev": float(bottom_n[bands.occupied]),
            "band_edge_error_ev": _EDGE_ERROR_EV[0 if "not_extended" in described else described.get("basis_level", 0)],
        }
    if error_ev is None or error_ev < _POOR_INTERPOLATION_EV:
        return figures, []
    return figures, [
        f"Between their k points, the quasiparticle corrections are uncertain by {error_ev:.2f} eV. {if_poor}"
    ]
