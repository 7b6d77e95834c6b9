"""The kernel among the transitions of one set of bands: a closed shell's, those of one spin of a magnet, or spinors.

It chooses the bands (`band_window`), and prepares their `pair_densities`. From those come the `exchange` of each
momentum's `transitions`, and the `compression` of the direct term D and of the full BSE's coupling. W and its
compression do not depend on the exciton's momentum, so one file serves a whole path.
"""

from dataclasses import asdict, dataclass, replace
from json import dumps, loads

import h5py
import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.gaps import continuum_edges
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.bands.spinors import SpinorBands
from aiida_gbse.engine.integrals.interface import Integrals
from aiida_gbse.engine.integrals.points.fit import PointIntegrals
from aiida_gbse.engine.kernel.band_window import Window, solve_window, solved_points, unfolded
from aiida_gbse.engine.kernel.compression import Compressed, Compression
from aiida_gbse.engine.kernel.compression_samples import CompressionSamples, SideStates, shuffled_k
from aiida_gbse.engine.kernel.file import group_of
from aiida_gbse.engine.kernel.momenta import Momenta
from aiida_gbse.engine.kernel.pair_densities import GaussianPairs, PointPairs, Products, kept_coordinates
from aiida_gbse.engine.kernel.singularity import singularity_of
from aiida_gbse.engine.kernel.transitions import SavedTransitions, Transitions
from aiida_gbse.engine.screening.file import Screening
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import Progress, log
from aiida_gbse.settings import KernelInput
from aiida_gbse.units import HARTREE_EV

_SIDES = ("conduction", "valence")
# The share of numerics.tolerance that the screening and the compression leave for the solver.
_RESERVE = 0.02
# The coupling's part of what is left. Its error reaches an energy through 2|X||Y|, which is seldom more than MIXING.
_COUPLING_PART = 0.25
MIXING = 0.3
# How many k points of each momentum off the grid help to make the local functions.
_SKETCHED_K = 128


@dataclass(frozen=True, eq=False)
class SectorResult:
    """The band window; each momentum's transitions, and where their arrays are; the compressed `direct` term and any
    `coupling`; and for each finite momentum, the lowest transition over the zone, in hartree and with no scissor."""

    window: Window
    transitions: list[Transitions]
    saved: list[SavedTransitions]
    terms: dict[str, Compressed]
    continuum_edges: list[float]


class Sector:
    """Computes and writes the kernel of the bands `energies`, at all `momenta`.

    The `scissor` is in hartree. So is `narrower`, by which the window is narrowed as another spin has a smaller gap.
    """

    def __init__(
        self,
        settings: KernelInput,
        integrals: Integrals,
        screening: Screening,
        momenta: Momenta,
        energies: BandEnergies,
        scissor: float,
        narrower: float,
    ) -> None:
        self._settings, self._integrals, self._screening, self._momenta = settings, integrals, screening, momenta
        self._energies, self._scissor, self._narrower, self._grid = energies, scissor, narrower, screening.stars.grid
        # A star's other q are fitted to the images of the sample, so these must include the magnet as it is.
        self._copies: list[BandEnergies] = [energies]
        if isinstance(energies, SpinorBands) and not energies.has_time_reversal:
            self._copies = [*energies.turned(screening.stars.operations)]
        self._sampled = replace(
            momenta.sampled_grids(integrals.mean_field.crystal, self._grid), repeats=len(self._copies)
        )
        self._singularity = singularity_of(integrals, screening)

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> SectorResult:
        """Save the kernel's arrays as checkpoints, and return where they are."""
        integrals, screening, sampled = self._integrals, self._screening, self._sampled
        window, bands = self._load_bands(checkpoints, parallel)
        transitions = self._make_transitions(window, bands, checkpoints, parallel)
        coupled = not self._settings.tamm_dancoff
        log.info(
            f"kernel: {window.valence} valence and {window.conduction} conduction bands on {self._grid}, "
            f"{len(self._grid) * window.valence * window.conduction} transitions"
            + (f" at each of {len(transitions)} momenta" if len(transitions) > 1 else "")
        )
        allowed = ((1 - _RESERVE) * self._settings.tolerance - screening.error_ev) / HARTREE_EV
        finite = [each.momentum.total_d for each in transitions if not each.momentum.is_zero]
        densities = self._pair_densities(bands, transitions, allowed, checkpoints, parallel)
        local, *mixed = densities.of_electrons()
        chunks = self._compute_by_k(transitions, mixed[0] if mixed else None, parallel)

        conduction, valence = (
            SideStates(bands[side], getattr(window, side), kept_coordinates(basis, sampled, bands[side], parallel))
            for side, basis in zip(_SIDES, (densities.electrons, densities.holes), strict=True)
        )
        order_k = shuffled_k(conduction.bands.energy_kn[:, 0] - valence.bands.energy_kn[:, window.valence - 1])

        def compress(pairs: list[tuple[SideStates, SideStates, Products]], goal: float) -> Compressed:
            samples = [CompressionSamples.draw(sampled, *pair, order_k) for pair in pairs]
            return Compression(integrals, screening, samples, checkpoints, parallel).compute(goal)

        terms = {}
        if coupled:
            terms["coupling"] = compress([(conduction, valence, mixed[0])], _COUPLING_PART * allowed / MIXING)
            allowed *= 1 - _COUPLING_PART
        del mixed
        among_holes = densities.of_holes()
        terms["direct"] = compress([(conduction, conduction, local), (valence, valence, among_holes)], allowed)
        values = self._compute_values(transitions, terms, parallel)
        edges = continuum_edges(self._energies, finite, parallel) if finite else []
        return SectorResult(window, transitions, list(map(SavedTransitions, chunks, values)), terms, edges)

    def _load_bands(self, checkpoints: Checkpoints, parallel: ParallelContext) -> tuple[Window, dict[str, Bands]]:
        """Return the window, and its bands on the sampled grids by side, partners included.

        Every other checkpoint depends on the bands' arbitrary phases, so the bands are solved once and saved.
        """
        sampled = self._sampled
        if not checkpoints.has_everywhere("bands", parallel):
            parallel.on_root(checkpoints.discard)
            window, *sides = solve_window(self._copies, sampled, self._settings, self._narrower, parallel)
            arrays = {"window": np.array(dumps(asdict(window)))}
            for side, half in zip(_SIDES, sides, strict=True):
                arrays |= {f"{side} energy": half.energy_kn, side: half.c_kMn}
            parallel.on_root(lambda: checkpoints.save("bands", arrays))
        saved = checkpoints.load("bands")
        bands = {s: unfolded(self._energies, sampled, saved[f"{s} energy"], saved[s]) for s in _SIDES}
        return Window(**loads(str(saved["window"]))), bands

    def _make_transitions(
        self, window: Window, bands: dict[str, Bands], checkpoints: Checkpoints, parallel: ParallelContext
    ) -> list[Transitions]:
        """Return each distinct momentum's transitions, with their bands solved."""
        on_grid = {s: bands[s][: len(self._grid)].window(slice(getattr(window, s))) for s in _SIDES}
        transitions = [
            Transitions(
                momentum,
                self._energies,
                self._integrals.matrix_elements,
                self._scissor,
                self._grid,
                on_grid,
                checkpoints.within(f"momentum{number}"),
            )
            for number, momentum in enumerate(self._momenta.distinct)
        ]
        for each in transitions:
            each.solve_bands(parallel)
        return transitions

    def _pair_densities(
        self,
        bands: dict[str, Bands],
        transitions: list[Transitions],
        allowed: float,
        checkpoints: Checkpoints,
        parallel: ParallelContext,
    ) -> GaussianPairs | PointPairs:
        """Return the source of the window's pair densities, for an `allowed` error in hartree."""
        if isinstance(self._integrals, PointIntegrals):
            return PointPairs(self._integrals)
        some_k, states = np.random.default_rng(3).permutation(len(self._grid))[:_SKETCHED_K], []
        for side in _SIDES:
            off_grid = [each.bands(side)[some_k] for each in transitions if each.is_off_grid(side)]
            on_grid = bands[side][solved_points(self._energies, self._sampled)]
            states.append([one.flat() for one in (on_grid, *off_grid)])
        needs_mixed = not self._settings.tamm_dancoff or any(
            map(self._singularity.needs_mixed_integrals, self._momenta.distinct)
        )
        return GaussianPairs(self._integrals, self._screening, states, allowed, needs_mixed, checkpoints, parallel)

    def _compute_by_k(
        self, transitions: list[Transitions], mixed: Products | None, parallel: ParallelContext
    ) -> list[dict[str, list[str]]]:
        """Compute the terms that need one k at a time, and return each momentum's `SavedTransitions.chunks`."""
        # Its own, so that the displaced terms' matrices are freed before the compression.
        singularity = singularity_of(self._integrals, self._screening)
        chunks, progress = [], Progress("kernel, momenta", len(transitions))
        for each in transitions:
            chunks.append(each.compute_by_k(singularity, mixed, parallel))
            progress.advance()
        return chunks

    def _compute_values(
        self, transitions: list[Transitions], terms: dict[str, Compressed], parallel: ParallelContext
    ) -> list[str]:
        """Compute the states at the ISDF points, and return each momentum's `SavedTransitions.values`."""
        basis = self._integrals.mean_field.basis
        orbitals = {
            ("coupling_" if name == "coupling" else "") + side: OrbitalValues(basis, points_ix)
            for name, term in terms.items()
            for side, points_ix in zip(_SIDES, term.points, strict=True)
        }
        identity = hdf5.fingerprint(*(points.tobytes() for term in terms.values() for points in term.points))
        return [each.compute_values(orbitals, identity, parallel) for each in transitions]

    def write(self, result: SectorResult, group: h5py.Group) -> None:
        """Write this sector's part of what `Kernel.load` reads."""
        coupling, edges = result.terms.get("coupling"), iter(result.continuum_edges)
        for number, (each, saved) in enumerate(zip(result.transitions, result.saved, strict=True)):
            each.write(saved, self._singularity, own := group_of(group, number), coupled=bool(coupling))
            if not each.momentum.is_zero:
                own["continuum_hartree"] = min(with_scissor(next(edges), self._scissor), each.energies().min())
        for name, term in result.terms.items():
            self._write_term(group, name, term)
        if coupling:
            group["coupling_error_hartree"] = coupling.error

    def _write_term(self, group: h5py.Group, name: str, term: Compressed) -> None:
        grid = self._grid
        stored = group.create_dataset(name, (len(grid.half), *map(len, term.points)), np.complex64)
        stored[0] = 0
        for number, w_mij in term.w_by_star():
            for (q, _), w_ij in zip(self._screening.stars.members[number], w_mij, strict=True):
                stored[grid.slot_k[q]] = w_ij
