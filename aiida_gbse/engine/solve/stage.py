"""The solve stage: the excitons and the spectrum at the kernel's first momentum, and the energies along its path.

A small problem is diagonalised in full. A large one gets its lowest states from Davidson's method, and its spectrum
from the Lanczos recursion. The screened terms are stored as matrices if they fit in memory, and else applied by FFT.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Any

import h5py
import numpy as np

from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.spin import CHANNELS
from aiida_gbse.engine.kernel.file import Kernel, load_bands, load_path
from aiida_gbse.engine.solve.adapted_basis import WindowSymmetry
from aiida_gbse.engine.solve.davidson import Eigenpairs, largest_subspace
from aiida_gbse.engine.solve.eigensolver import Eigensolver
from aiida_gbse.engine.solve.hamiltonian import Hamiltonian
from aiida_gbse.engine.solve.matvec_dense import LEAST_BLOCKS, rows_at_a_time
from aiida_gbse.engine.solve.optics import Optics, spectrum_of
from aiida_gbse.engine.solve.outcome import estimate_errors, first_states, outcome_of
from aiida_gbse.engine.solve.outer_bands import outer_lines
from aiida_gbse.engine.solve.patch.levels import PatchLevels, PatchPlan
from aiida_gbse.excitons.binding import binding_figures
from aiida_gbse.excitons.brightness import bright_among
from aiida_gbse.excitons.irreps import point_images, symmetry_figures
from aiida_gbse.excitons.lines import Lines, OpticalLines
from aiida_gbse.excitons.radius import spread
from aiida_gbse.excitons.result import Dispersion, ExcitonResult
from aiida_gbse.excitons.spin_character import spin_character
from aiida_gbse.excitons.wavefunctions import Wavefunctions, WindowBands
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Arrays, Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import Progress, log
from aiida_gbse.settings import SolveInput
from aiida_gbse.units import HARTREE_EV

_DEGENERATE_EV = 1e-3
_SAVE_EVERY_S = 15
# The irreps' blocks are used if they take less than this share of the matrix.
MOST_SHARE = 0.7
# In search of a bright level, there may be so many times the states that were asked for.
_MOST_GROWTH = 8


def diagonalises_fully(transitions: int, states: int, real: bool = True) -> bool:
    """Return whether the problem is small enough to diagonalise in full.

    The limit is lower for a complex matrix, of finite momentum: it has no spectrum to give, and a path has many of
    them.
    """
    return transitions <= max(1200 * real, 4 * largest_subspace(states))


def uses_symmetry(transitions: int) -> bool:
    """Return whether the problem is so large that the blocks of its irreps pay for their basis."""
    return transitions > 8000


def memory_needed(
    transitions: int,
    k_points: int,
    points: list[tuple[int, int]],
    states: int,
    parallel: ParallelContext,
    real: bool = True,
    filled: float = 1.0,
) -> tuple[float, float]:
    """Return the bytes for each rank, with the screened terms stored and without.

    `points` has the numbers of ISDF points i and j of each term. The sectors' or the irreps' blocks are the share
    `filled` of a matrix.
    """
    per_k, w = transitions // k_points, 4.0 * k_points * sum(i * j for i, j in points)
    full, copies = diagonalises_fully(transitions, states, real), len(points) * (1 if real else 2)
    vectors = 8.0 * copies * transitions * (7 * transitions if full else 5 * largest_subspace(states))
    building = 16.0 * parallel.threads * min(rows_at_a_time(transitions, per_k), k_points) * per_k * transitions
    return 2.0 * (1 + 1 / LEAST_BLOCKS) * filled * copies * transitions**2 / parallel.size + max(
        vectors, building
    ), vectors + w / parallel.size


def stores_matrix(
    transitions: int,
    k_points: int,
    points: list[tuple[int, int]],
    states: int,
    parallel: ParallelContext,
    real: bool = True,
    filled: float = 1.0,
) -> bool:
    """Return whether to store the screened terms: if they fit in memory easily, or need less than the FFT."""
    stored, unstored = memory_needed(transitions, k_points, points, states, parallel, real, filled)
    return stored < max(0.7 * parallel.memory, unstored)


def _amplitudes(kernel: Kernel, u_tn: np.ndarray) -> np.ndarray:
    """Return A[n, k, v, c] of the solver's vectors. Each sector is a block of its own v and c."""
    blocks = [terms[0].amplitudes(own_tn) for terms, own_tn in zip(kernel.sectors, kernel.by_sector(u_tn), strict=True)]
    (_, v, c, _), last_kvcn = blocks[0].shape, blocks[-1]
    if len(blocks) > 1:
        last_kvcn = np.pad(last_kvcn, [(0, 0), (v, 0), (c, 0), (0, 0)])
        last_kvcn[:, :v, :c] = blocks[0]
    return np.moveaxis(last_kvcn, 3, 0)


@dataclass(frozen=True, eq=False)
class SolveResult:
    """At the first momentum: each channel's states, the spectrum's lines, and whether the matrix was stored. For every
    momentum: its `outcome_of`. With a `patch`, the states are those of its points."""

    states: list[Eigenpairs]
    lines: OpticalLines | None
    is_stored: bool
    outcomes: list[Arrays]
    patch: PatchLevels | None = None


class SolveStage:
    """Solves a kernel file at each of its momenta, and writes the excitons."""

    def __init__(self, settings: SolveInput, kernel: Kernel, parallel: ParallelContext) -> None:
        self._settings, self._kernel, self._parallel = settings, kernel, parallel
        self._path, self._number_p = load_path(kernel.source)
        self._grid_states, self._path_states = (
            min(states, len(kernel.energy_t)) for states in (settings.states, settings.dispersion_states)
        )
        self._optics = Optics(settings.absorption, kernel)

    @cached_property
    def _window(self) -> WindowBands:
        return load_bands(self._kernel.source)

    @cached_property
    def _elements(self) -> MatrixElements:
        return MatrixElements.compute(self._window.mean_field)

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> SolveResult:
        """Return the states and lines at the first momentum, and the energies at all."""
        on_path = 0 in self._number_p
        states = max(self._grid_states, self._path_states * on_path)
        is_stored = self._stores(self._kernel, states)
        log.info("solve: the matrix " + ("is stored" if is_stored else "does not fit, so it is applied by FFT"))
        # The patch is small, and stays on the rank that writes.
        has_patch = parallel.on_root(lambda: self._patch is not None)
        patch = self._patch if parallel.rank == 0 else None
        found, inner = self._solve(self._kernel, states, checkpoints, first=True, only_lines=has_patch)
        found, states = patch.states if patch else found, max(states, self._grid_states)
        lines = inner and self._optics.all_lines(*inner, outer_lines(self._window, self._elements, parallel))
        outcomes = (
            [outcome_of(patch.kernel, found, patch.count) if patch else outcome_of(self._kernel, found, states)]
            if found
            else []
        )

        count = max(self._number_p, default=0)
        missing = parallel.on_root(lambda: [n for n in range(1, count + 1) if not checkpoints.has(f"point{n}")])
        progress = Progress("solve, momenta of the path", count, count - len(missing))
        for number in missing:
            self._solve_on_path(number, checkpoints)
            progress.advance()
        outcomes += [checkpoints.load(f"point{number}") for number in range(1, count + 1)]
        return SolveResult(found, lines, is_stored, outcomes, patch)

    @property
    def _states(self) -> int:
        """How many states of each channel the result has."""
        return self._patch.count if self._patch else self._grid_states

    @cached_property
    def _patch(self) -> PatchLevels | None:
        if self._settings.patch == "never":
            return None
        kernel, summary = self._kernel, hdf5.read_header(self._kernel.source).summary
        plan = PatchPlan.of(self._settings, kernel, self._window, summary, self._path is not None)
        wanted = self._settings.states, self._settings.triplets
        return plan.levels(kernel, self._elements, *wanted, self._parallel) if plan else None

    def _solve_on_path(self, number: int, checkpoints: Checkpoints) -> None:
        kernel, own = Kernel.load(self._kernel.source, number), checkpoints.within(f"momentum{number}")
        found, _ = self._solve(kernel, self._path_states, own, first=False)

        def finish() -> None:
            checkpoints.save(f"point{number}", outcome_of(kernel, found, self._path_states))
            own.discard()

        self._parallel.on_root(finish)

    def _problem(self, kernel: Kernel, states: int) -> tuple[Any, ...]:
        """Return the arguments of `memory_needed`."""
        count, points = len(kernel.energy_t), [term.w_qij.shape[1:] for term in kernel.sectors[0]]
        filled = sum((prod(terms[0].shape) / count) ** 2 for terms in kernel.sectors)
        if kernel is self._kernel and self._symmetry:
            filled = self._symmetry.share
        return count, len(kernel.grid), points, states, self._parallel, kernel.is_real, filled

    def _stores(self, kernel: Kernel, states: int) -> bool:
        return stores_matrix(*self._problem(kernel, states))

    @cached_property
    def _symmetry(self) -> WindowSymmetry | None:
        """That of the first momentum, if its blocks are worth the making."""
        kernel = self._kernel
        if not (kernel.is_symmetric and uses_symmetry(len(kernel.energy_t))):
            return None
        found = WindowSymmetry.of(self._window, point_images(self._window, hdf5.read_header(kernel.source).summary))
        return found if found and found.share < MOST_SHARE else None

    def _solve(
        self, kernel: Kernel, states: int, checkpoints: Checkpoints, first: bool, only_lines: bool = False
    ) -> tuple[list[Eigenpairs], tuple[Lines, Lines | None] | None]:
        """Return each channel's states, with one more if there is one, and if wanted the spectrum's lines with those of
        any shorter recursion."""
        settings, triplets = self._settings, self._settings.triplets and len(kernel.exchange_weights) > 1
        is_stored, symmetry = self._stores(kernel, states), self._symmetry if first else None
        hamiltonian = Hamiltonian(kernel, is_stored, self._parallel, symmetry)
        solver = Eigensolver(hamiltonian, checkpoints, self._parallel, _SAVE_EVERY_S, quiet=not first)
        absorbs = first and kernel.has_optics and settings.absorption.enabled
        if is_full := diagonalises_fully(len(kernel.energy_t), states, kernel.is_real):
            found = solver.all_states(triplets)
        else:
            found = [] if only_lines else solver.lowest_states(states, triplets)
        while first and not only_lines and self._parallel.on_root(partial(self._needs_more, found[0], is_stored)):
            log.info(f"solve: all {self._grid_states} states are dark, so twice as many are sought")
            self._grid_states *= 2
            states = max(states, self._grid_states)
            found = found if is_full else solver.lowest_states(states, triplets)
        lines: tuple[Lines, Lines | None] | None = None
        if absorbs:
            lines = (self._optics.lines(found[0]), None) if is_full else solver.lines(self._optics)
        return [first_states(each, states + 1) for each in found], lines

    def _needs_more(self, found: Eigenpairs, is_stored: bool) -> bool:
        """Return whether the first momentum's states are all dark, and twice as many are allowed and fit."""
        kernel, more = self._kernel, 2 * self._grid_states
        if not (self._settings.until_bright and kernel.has_optics):
            return False
        needed = memory_needed(*self._problem(kernel, more))[not is_stored]
        if (
            more > min(_MOST_GROWTH * self._settings.states, len(kernel.energy_t) // 4)
            or needed > self._parallel.memory
        ):
            return False
        wanted = first_states(found, self._grid_states)
        is_mixed = len(kernel.exchange_weights) == 1
        shares = spin_character(self._window, _amplitudes(kernel, wanted.resonant_tn)) if is_mixed else {}
        figures = wanted.energy_n * HARTREE_EV, self._optics.strengths(wanted), shares.get("singlet")
        return not bright_among(*figures, len(self._window.mean_field.crystal.nuclei.symbols))

    def _by_channel(self, arrays: list[np.ndarray], empty: np.ndarray, suffix: str) -> dict[str, Any]:
        """Return the channels' arrays by their fields' names. Singlets and triplets are `empty` if not solved."""
        given = dict(zip(self._kernel.exchange_weights, arrays, strict=False))
        return {f"{name}{suffix}": array for name, array in (dict.fromkeys(CHANNELS, empty) | given).items()}

    def _excitons(self, solved: SolveResult) -> ExcitonResult:
        found = [first_states(each, self._states) for each in solved.states]
        optics = Optics(self._settings.absorption, solved.patch.kernel) if solved.patch else self._optics
        waves = self._wavefunctions(found, optics, solved.patch)
        return ExcitonResult(
            **self._by_channel([each.energy_n * HARTREE_EV for each in found], np.zeros(0), "_ev"),
            oscillator_strength=optics.strengths(found[0]),
            spectrum=spectrum_of(solved.lines, self._settings.absorption, self._window) if solved.lines else {},
            wavefunctions=waves,
            dispersion=self._dispersion(solved.outcomes),
            spin_character={} if waves.exciton_skvc is None else spin_character(waves.bands, waves.exciton_skvc),
            lines=solved.lines,
            spread=solved.patch.spread if solved.patch else spread(waves.bands, waves.all_skvc, self._elements),
        )

    def _wavefunctions(self, found: list[Eigenpairs], optics: Optics, patch: PatchLevels | None) -> Wavefunctions:
        kernel, window, amplitudes = self._kernel, patch.window if patch else self._window, dict[str, Any]()
        shape = -1, *window.valence.energy_kn.shape, window.conduction.energy_kn.shape[1]
        for part, suffix in (("resonant_tn", "_skvc"), ("antiresonant_tn", "_antiresonant_skvc"))[
            : 1 + kernel.is_coupled
        ]:
            by_spin = [getattr(each, part) * ((each.energy_n > 0) | (not kernel.is_coupled)) for each in found]
            arrays = [u_tn.T.reshape(shape) if patch else _amplitudes(kernel, u_tn) for u_tn in by_spin]
            amplitudes |= self._by_channel(arrays, arrays[0][:0], suffix)
        return Wavefunctions(window, optics.dipoles(found[0]).astype(complex), **amplitudes)

    def _dispersion(self, by_momentum: list[Arrays]) -> Dispersion | None:
        if self._path is None:
            return None
        outcomes = [by_momentum[number] for number in self._number_p]
        energy_zps = np.stack([outcome["energy_ev"][:, : self._path_states] for outcome in outcomes], axis=1)
        return Dispersion(
            **vars(self._path),
            **self._by_channel(list(energy_zps), energy_zps[0, :, :0], "_ev"),
            continuum_ev=np.array([outcome["continuum_ev"] for outcome in outcomes]),
        )

    def write(self, solved: SolveResult, file: h5py.File, header: hdf5.Header, checkpoints: Checkpoints) -> None:
        """Write what `load_result` reads, and add the energies, the error estimates and any warnings to the header."""
        result, states, summary = self._excitons(solved), self._states, header.summary
        result.write(file)
        summary.update(
            {f"{name}_ev": getattr(result, f"{name}_ev").tolist() for name in (*CHANNELS, *result.channels)},
            **binding_figures(result, summary),
            **symmetry_figures(
                result.wavefunctions, {name: getattr(result, f"{name}_ev") for name in result.channels}, summary
            ),
            unstable_triplets=int((result.triplet_ev < 0).sum()) if self._kernel.is_coupled else 0,
            kernel_stored=solved.is_stored,
        )
        for name, found in zip(result.channels, solved.states, strict=False):
            step_ev = np.diff(found.energy_n[states - 1 : states + 1]) * HARTREE_EV
            summary[f"last_{name}_level_is_cut"] = bool((step_ev < _DEGENERATE_EV).any())
        if along := result.dispersion:
            lowest_p = getattr(along, key := f"{result.channels[0]}_ev")[:, 0]
            minimum = {key: float(lowest_p.min()), "momentum": along.momentum_pd[lowest_p.argmin()].tolist()}
            summary.update(dispersion_points=len(along.labels), dispersion_minimum=minimum)
        estimate_errors(self._kernel, solved.outcomes, header)
        header.warnings.extend(self._warnings(result, solved.outcomes, "quasiparticle_method" in summary))
        if solved.patch:
            solved.patch.add_to(header, result)

    def _only_flips_are_negative(self, result: ExcitonResult) -> bool:
        """Whether a magnet's levels below zero are all magnons, whose energies mean little in any case."""
        bands, is_negative_s = result.wavefunctions.bands, result.exciton_ev <= 0
        if not is_negative_s.any():
            return False
        return bool(
            bands.spin_axis
            and bands.mean_field.is_magnet
            and (result.spin_character["flip"][is_negative_s] > 0.5).all()
        )

    def _warnings(self, result: ExcitonResult, outcomes: list[Arrays], is_corrected: bool) -> list[str]:
        warnings = []
        if self._states < self._settings.states:
            warnings.append(f"{self._settings.states} states were asked for, but there are only {self._states}.")
        if self._settings.absorption.enabled and not self._kernel.is_at_rest:
            warnings.append("Light makes no excitons of finite momentum, so there is no spectrum and no strength.")
        lowest_ev = [outcome["energy_ev"].min() for outcome in outcomes]
        if min(lowest_ev) <= 0 and self._kernel.is_coupled:
            worst = int(np.argmin(lowest_ev))
            along = result.dispersion
            momentum_d = along.momentum_pd[self._number_p.index(worst)] if along and worst else self._kernel.momentum_d
            warnings.append(
                f"The ground state has a triplet instability: at the momentum {momentum_d.round(4).tolist()} a triplet "
                f"has the imaginary energy {-lowest_ev[worst]:.3f}i eV. Imaginary energies are listed as negative. "
                "A magnetic state lies below this mean field, or its gap is too small; if so, set excitons.gap."
            )
        elif min(lowest_ev) <= 0 and not self._only_flips_are_negative(result):
            remedy = "A semilocal gap is too small; set excitons.gap."
            if is_corrected:
                remedy = "The corrected gap is still too small; start from a hybrid functional or mean_field.hubbard_u."
            warnings.append(
                "An exciton has a negative energy: the binding exceeds the gap, so this ground state is unstable and "
                f"the results mean little. {remedy}"
            )
        return warnings
