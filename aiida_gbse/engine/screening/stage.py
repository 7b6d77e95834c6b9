"""The screening stage: the static W(q) in the auxiliary basis, at the irreducible q points of the exciton grid.

For each q, `chi0` sums the polarizability χ(q) over the screening grid, and `dyson` turns it into W(q). On a dense
exciton grid χ is summed only at the nodes of a coarse mesh, and `q_interpolation` gives it elsewhere. A q whose
interpolation is not good enough is summed after all.

Γ is always summed, and first: it gives the cell's polarizability, and so the head correction of every other q.
"""

from dataclasses import dataclass

import h5py
import numpy as np

from aiida_gbse.bands.band_symmetry import usable_operations
from aiida_gbse.bands.gaps import SMALLEST_GAP
from aiida_gbse.bands.polarizability import POORLY_SAMPLED, sampling_error
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.engine.integrals.density_fit import DensityFit, constraint_vectors
from aiida_gbse.engine.integrals.file import Integrals
from aiida_gbse.engine.screening.chi0 import batch_size, bytes_per_q, polarizability
from aiida_gbse.engine.screening.dyson import (
    Head,
    cell_polarizability,
    fitted_chi,
    macroscopic_response,
    screened_interaction,
)
from aiida_gbse.engine.screening.file import pack, unpack
from aiida_gbse.engine.screening.head_correction import head_correction, thickness_of
from aiida_gbse.engine.screening.q_interpolation import QMesh
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Arrays, Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import Progress, log
from aiida_gbse.settings import BandStructureInput, ScreeningInput
from aiida_gbse.symmetry.irreducible_k import Stars
from aiida_gbse.symmetry.space_group import identity
from aiida_gbse.units import HARTREE_EV

_INTERPOLATED_AT_A_TIME = 24
# The name of Γ's checkpoint, and the folder of all. Those that earlier releases left beside it lack the head.
_GAMMA, _FOLDER = "q0", "corrected"


def scissor_ev(settings: ScreeningInput | BandStructureInput, direct_gap_ev: float, indirect_gap_ev: float) -> float:
    """Return the scissor that the settings ask for, given the mean field's gaps. One that closes the gap is refused."""
    shift = settings.gap - direct_gap_ev if settings.gap else settings.scissor or 0.0
    if with_scissor(indirect_gap_ev, shift) < SMALLEST_GAP * HARTREE_EV:
        raise SettingsError(
            f"A scissor of {shift:.3f} eV closes the gap of {indirect_gap_ev:.3f} eV. Raise excitons.scissor or "
            "excitons.gap."
        )
    return shift


def displacements(settings: ScreeningInput, grid: KGrid) -> np.ndarray:
    """Return one of each pair ±Δk of the displaced treatment, as fractional [n, d]. The default has none."""
    dimension = len(grid.shape)
    if settings.singularity != "displaced":
        return np.zeros((0, dimension))
    given = settings.displacements or np.diag(1 / np.array(grid.shape, float).clip(2)).tolist()
    if any(len(shift) < dimension or any(shift[dimension:]) for shift in given):
        raise SettingsError(
            f"Each of excitons.displacements needs {dimension} numbers, one for each periodic direction."
        )
    return np.array(list(dict.fromkeys(max(tuple(s[:dimension]), tuple(-x for x in s[:dimension])) for s in given)))


def coarse_mesh(settings: ScreeningInput, crystal: Cell, stars: Stars) -> QMesh | None:
    """Return the mesh from which χ is interpolated, or None if every q is to be summed."""
    if settings.model != "rpa":
        return None
    return QMesh.where_it_pays(crystal, stars.grid.k_kd[stars.irreducible], settings.tolerance)


@dataclass(frozen=True, eq=False)
class ScreeningResult:
    """The cell's polarizability α[x, x] in bohr³, and for each q that was interpolated, by its number, how far that may
    move an energy, in hartree. `grid_error` is the `sampling_error` of the screening grid, or None with no
    screening. The matrices W are in the checkpoints."""

    polarizability_xx: np.ndarray
    interpolation_errors: dict[int, float]
    grid_error: float | None


class ScreeningStage:
    """Computes and writes W(q). `parent` is the header of the integrals file, which has the mean field's gaps."""

    def __init__(self, settings: ScreeningInput, integrals: Integrals, parent: hdf5.Header) -> None:
        self._settings, self._integrals = settings, integrals
        mean_field = integrals.mean_field
        self._grid = grid = KGrid.for_crystal(settings.exciton_grid, mean_field.crystal, "excitons.kgrid")
        self._own_grid = KGrid.for_crystal(settings.screening_grid, mean_field.crystal, "screening.kgrid")
        self._scissor_ev = scissor_ev(settings, parent.summary["direct_gap_ev"], parent.summary["indirect_gap_ev"])
        self._screening_scissor = self._scissor_ev / HARTREE_EV if settings.scissor_in_screening else 0.0
        grids = [grid, self._own_grid] if settings.model == "rpa" else [grid]
        operations, self._asymmetry, self._warnings = usable_operations(
            mean_field, grids, settings.tolerance / 4 / HARTREE_EV
        )
        if not settings.symmetry:
            operations, self._asymmetry = [identity(mean_field.crystal.dimension)], 0.0
        self._stars = Stars.of(grid, operations)
        self._q_qd = np.concatenate([grid.k_kd[self._stars.irreducible], displacements(settings, grid)])
        self._integrated = settings.singularity == "integrated"

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> ScreeningResult:
        """Save W at every q as a checkpoint, and return the polarizability and the errors of the interpolation."""
        log.info(
            f"screening: {len(self._q_qd)} irreducible q points of {self._grid}, each summed over {self._own_grid}"
        )
        checkpoints, errors = checkpoints.within(_FOLDER), {}
        if mesh := coarse_mesh(self._settings, self._integrals.auxiliary.crystal, self._stars):
            nodes = {f"node{number}": node_d for number, node_d in enumerate(mesh.nodes_nd)}
            self._sum_exactly("nodes of the coarse q mesh", {_GAMMA: self._q_qd[0], **nodes}, checkpoints, parallel)
            errors = self._interpolate(mesh, checkpoints, parallel)
        rest = {f"q{number}": q_d for number, q_d in enumerate(self._q_qd) if number not in errors}
        self._sum_exactly("q points", rest, checkpoints, parallel)
        grid_error = None
        if self._settings.model == "rpa":
            elements, operations = self._integrals.matrix_elements, self._stars.operations
            grid_error = sampling_error(elements, self._own_grid, self._screening_scissor, operations, parallel)
        return ScreeningResult(checkpoints.load("head")["polarizability"], errors, grid_error)

    def _fit(self, q_d: np.ndarray) -> DensityFit:
        return DensityFit(self._integrals, q_d, self._settings.regularization, self._integrated)

    def _sum_exactly(
        self, what: str, wanted: dict[str, np.ndarray], checkpoints: Checkpoints, parallel: ParallelContext
    ) -> None:
        """Sum χ at each of the q points `wanted` that has no checkpoint of its name. Save χ for a node, and else W."""
        integrals = self._integrals
        missing = parallel.on_root(lambda: [name for name in wanted if not _is_done(name, checkpoints)])
        progress = Progress(f"screening, {what}", len(wanted), len(wanted) - len(missing))
        mean_field, cells = integrals.mean_field, len(integrals.matrix_elements.cells_Rd)
        generic_d = np.full(mean_field.crystal.dimension, 0.2)
        waves = len(constraint_vectors(mean_field.crystal, generic_d, self._integrated))
        per_q = bytes_per_q(
            integrals.auxiliary.size, mean_field.basis.size, mean_field.occupied, cells * waves, parallel.threads
        )

        def compute(names: list[str]) -> None:
            q_qd = np.array([wanted[name] for name in names])
            chis = self._polarizabilities(q_qd, checkpoints.within("chi0"), parallel)
            if names[0] == _GAMMA:
                parallel.on_root(lambda: self._save_head(chis[0], checkpoints))
            head = self._head(checkpoints)

            def save(n: int) -> None:
                fit = self._fit(q_qd[n])
                if names[n].startswith("node"):
                    checkpoints.save(names[n], _smooth_chi(fit, chis[n]))
                else:
                    w_PQ = screened_interaction(fit, fitted_chi(fit, chis[n]), head).corrected_PQ
                    checkpoints.save(names[n], {"w": pack(w_PQ)})

            parallel.map(save, parallel.local_items(range(len(names))))

        for batch in chunked(missing, batch_size(per_q, integrals.three_centre.stored_bytes, parallel)):
            compute(batch)
            progress.advance(len(batch))

    def _polarizabilities(self, q_qd: np.ndarray, checkpoints: Checkpoints, parallel: ParallelContext) -> list:
        """Return χ at each q, on every rank, or None for each where the interaction is not screened."""
        if self._settings.model != "rpa":
            return [None] * len(q_qd)
        waves = [constraint_vectors(self._integrals.auxiliary.crystal, q_d, self._integrated) for q_d in q_qd]
        return polarizability(
            self._integrals, self._own_grid, self._screening_scissor, q_qd, waves, parallel, checkpoints
        )

    def _save_head(self, chi: np.ndarray | None, checkpoints: Checkpoints) -> None:
        """Save the cell's polarizability and the head correction that follows from it, given χ at Γ."""
        if checkpoints.has("head"):
            return
        mean_field = self._integrals.mean_field
        arrays = {"polarizability": cell_polarizability(self._fit(self._q_qd[0]), chi)}
        if self._integrated:
            thickness = thickness_of(mean_field, self._own_grid)
            arrays["n"], arrays["delta"] = head_correction(
                mean_field.crystal, self._grid, arrays["polarizability"], thickness
            )
        checkpoints.save("head", arrays)

    def _head(self, checkpoints: Checkpoints) -> Head | None:
        """Return the saved head correction. The displaced treatment has none."""
        if not self._integrated:
            return None
        saved = checkpoints.load("head")
        return Head(self._integrals.mean_field.crystal, self._grid, saved["n"], saved["delta"])

    def _interpolate(self, mesh: QMesh, checkpoints: Checkpoints, parallel: ParallelContext) -> dict[int, float]:
        """Interpolate at every irreducible q, and return the errors of those that are accepted."""
        targets, head = len(self._stars.irreducible), self._head(checkpoints)
        missing = parallel.on_root(lambda: checkpoints.missing("interpolated", targets))
        progress = Progress("screening, interpolated q points", targets, targets - len(missing))

        def one_chunk(numbers: list[int]) -> None:
            self._interpolate_at(numbers, mesh, head, checkpoints)
            progress.advance(parallel.size * len(numbers))

        parallel.map(one_chunk, parallel.local_items(chunked(missing, _INTERPOLATED_AT_A_TIME, parallel.workers)))
        return parallel.on_root(lambda: self._accepted(checkpoints))

    def _interpolate_at(self, numbers: list[int], mesh: QMesh, head: Head | None, checkpoints: Checkpoints) -> None:
        """Save W at these q, and its error: the norm of δW = W δχ W between unit charges on the atoms, in hartree."""
        node_n, weight_txn = mesh.matrices(np.array(numbers))
        chi_nPQ = np.array([checkpoints.load(f"node{node}")["chi"] for node in node_n])
        chi_txPQ = np.tensordot(weight_txn.astype(np.float32), chi_nPQ, 1)
        for number, (value_PQ, check_PQ) in zip(numbers, chi_txPQ, strict=True):
            fit = self._fit(self._q_qd[number])
            to_smooth_PQ = fit.to_smooth()
            chi_PQ = to_smooth_PQ.conj().T @ unpack(value_PQ).astype(np.complex64) @ to_smooth_PQ
            w = screened_interaction(fit, chi_PQ, head)
            potential_Pa = to_smooth_PQ @ (w.dyson_PQ @ fit.unit_charges())
            wrong_aa = potential_Pa.conj().T @ unpack(check_PQ) @ potential_Pa
            error = np.linalg.norm(wrong_aa, 2) if wrong_aa.size else np.inf
            checkpoints.save(f"interpolated{number}", {"w": pack(w.corrected_PQ), "error": np.array(error)})

    def _accepted(self, checkpoints: Checkpoints) -> dict[int, float]:
        """Return the best interpolated q points by number, each with its part of the mean error over the grid, in
        hartree.

        That mean is how far an energy can move. It may use up a quarter of the tolerance. Γ is never accepted.
        """
        number_q = np.arange(1, len(self._stars.irreducible))
        error_q = np.array([checkpoints.load(f"interpolated{n}", "error")["error"] for n in number_q])
        number_q, error_q = number_q[np.argsort(error_q)], np.sort(error_q)
        part_q = error_q * np.array([self._stars.weight(number) for number in number_q.tolist()]) / len(self._grid)
        accepted = np.cumsum(part_q) < self._settings.tolerance / 4 / HARTREE_EV
        return dict(zip(number_q[accepted].tolist(), part_q[accepted].tolist(), strict=True))

    def write(self, result: ScreeningResult, file: h5py.File, header: hdf5.Header, checkpoints: Checkpoints) -> None:
        """Write what `Screening.load` reads, and add the corrected gaps and the macroscopic response to the header."""
        integrals, grid, operations = self._integrals, self._grid, self._stars.operations
        crystal, size = integrals.auxiliary.crystal, integrals.auxiliary.size
        file["q"] = self._q_qd
        file["rotations"] = [operation.rotation_xx for operation in operations]
        file["translations_bohr"] = [operation.translation_x for operation in operations]
        file["rotations_on_k"] = [operation.on_k_dd for operation in operations]
        stored = file.create_dataset("screened_hartree", (len(self._q_qd), size, size), np.float32)
        for number in range(len(self._q_qd)):
            origin = "interpolated" if number in result.interpolation_errors else "q"
            stored[number] = checkpoints.within(_FOLDER).load(f"{origin}{number}", "w")["w"]
        header.summary.update(
            kgrid=list(grid.shape),
            screening_kgrid=list(self._own_grid.shape),
            screening_grid_error=result.grid_error,
            screening_model=self._settings.model,
            singularity=self._settings.singularity,
            irreducible_q_points=len(self._stars.irreducible),
            interpolated_q_points=len(result.interpolation_errors),
            scissor_ev=self._scissor_ev,
            direct_gap_ev=with_scissor(header.summary["direct_gap_ev"], self._scissor_ev),
            indirect_gap_ev=with_scissor(header.summary["indirect_gap_ev"], self._scissor_ev),
            **macroscopic_response(crystal, result.polarizability_xx),
        )
        header.summary["error_estimates_ev"] = {
            "symmetry": float(self._asymmetry) * HARTREE_EV,
            "q_interpolation": sum(result.interpolation_errors.values()) * HARTREE_EV,
        }
        header.warnings.extend(self._warnings)
        # Release 0.1.0 stored this for chains alone, and the list is hashed. Others are warned of from the summary.
        if crystal.dimension == 1 and (error := abs(result.grid_error or 0)) > POORLY_SAMPLED:
            header.warnings.append(
                f"The screening grid of {self._own_grid} points is too coarse for this chain: its polarizability is "
                f"about {error:.0%} off, which may move excitons by 0.1 eV. Raise screening.kgrid."
            )


def _is_done(name: str, checkpoints: Checkpoints) -> bool:
    """Return whether a q needs no more work. Γ also needs the head that comes from it: a crash can lose either file."""
    return checkpoints.has(name) and (name != _GAMMA or checkpoints.has("head"))


def _smooth_chi(fit: DensityFit, chi: np.ndarray) -> Arrays:
    """Return a node's χ, packed, in the basis in which it is interpolated."""
    to_smooth = fit.to_smooth() @ fit.matrix
    rows = to_smooth.shape[1]
    return {"chi": pack(to_smooth @ chi[:rows, :rows] @ to_smooth.conj().T)}
