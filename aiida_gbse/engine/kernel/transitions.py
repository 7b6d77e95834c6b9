"""The part of the kernel that belongs to one exciton momentum Q.

A transition t = (k, v, c) takes an electron from the valence band v at k to the conduction band c at k + Q, and costs
Δ_t = E_c(k + Q) − E_v(k). For each, the kernel file needs that energy, the factor V[P, t] of the exchange X = V†V, the
two states' values at the ISDF points of the direct term, and at Q = 0 the position matrix element r_vc(k).
"""

from dataclasses import dataclass, replace
from functools import partial

import h5py
import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.quasiparticles import transition_energies
from aiida_gbse.bands.real_space import OrbitalValues
from aiida_gbse.engine.kernel.band_window import bands_between
from aiida_gbse.engine.kernel.momenta import Momentum
from aiida_gbse.engine.kernel.pair_densities import Products
from aiida_gbse.engine.kernel.real_basis import as_rows, rows_in_real_basis
from aiida_gbse.engine.kernel.singularity import Singularity, TermByK
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.kpath import is_whole
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.runtime.progress import Progress


@dataclass(frozen=True)
class SavedTransitions:
    """Where one momentum's arrays are: for each, the checkpoints of its chunks of k; and that of the states' values."""

    chunks: dict[str, list[str]]
    values: str


class Transitions:
    """Computes and writes the arrays of one momentum.

    All that it computes goes into `checkpoints`, so a long path takes no more memory than one momentum. A `side` is
    "valence" or "conduction".
    """

    def __init__(
        self,
        momentum: Momentum,
        energies: BandEnergies,
        elements: MatrixElements,
        scissor: float,
        grid: KGrid,
        on_grid: dict[str, Bands],
        checkpoints: Checkpoints,
    ) -> None:
        """`on_grid` holds the window's valence and conduction bands among `energies`. The `scissor` is in hartree."""
        self.momentum, self._energies, self._elements, self._scissor = momentum, energies, elements, scissor
        self._grid, self._on_grid, self._checkpoints = grid, on_grid, checkpoints
        self._shifts = {"valence": momentum.hole_d, "conduction": momentum.electron_d}
        self._is_real = momentum.is_zero and energies.has_time_reversal
        self.shape = len(grid), on_grid["valence"].c_kMn.shape[2], on_grid["conduction"].c_kMn.shape[2]

    def is_off_grid(self, side: str) -> bool:
        """Return whether this side's states lie between the points of the grid."""
        return not is_whole(self._shifts[side] * self._grid.shape)

    def solve_bands(self, parallel: ParallelContext) -> None:
        """Solve and save any bands that are off the grid, once: every other checkpoint depends on their phases."""
        top, (_, v, c) = self._energies.occupied, self.shape
        off_grid = [side for side in self._shifts if self.is_off_grid(side)]
        if parallel.on_root(lambda: all(map(self._checkpoints.has, off_grid))):
            return
        parallel.on_root(self._checkpoints.discard)
        numbers = {"valence": slice(top - v, top), "conduction": slice(top, top + c)}
        found = {
            s: bands_between(self._energies, self._grid.k_kd + self._shifts[s], numbers[s], parallel) for s in off_grid
        }
        for side in off_grid:
            arrays = {name: getattr(found[side], name) for name in ("k_kd", "energy_kn", "c_kMn")}
            parallel.on_root(partial(self._checkpoints.save, side, arrays))

    def bands(self, side: str) -> Bands:
        """Return this side's bands for each k of the grid. The electrons' are further than the holes' by Q."""
        if self.is_off_grid(side):
            return Bands(**self._checkpoints.load(side), components=self._energies.components)
        grid, shift_d = self._grid, self._shifts[side]
        moved_k = grid.index(grid.integers_kd + np.rint(shift_d * grid.shape).astype(int))
        return replace(self._on_grid[side][moved_k], k_kd=grid.k_kd + shift_d)

    def compute_by_k(
        self, singularity: Singularity, mixed: Products | None, parallel: ParallelContext
    ) -> dict[str, list[str]]:
        """Compute the terms that need one k at a time, and return the `chunks` of `SavedTransitions`."""
        terms = singularity.terms(self.momentum, mixed, sum(self.shape[1:]))
        if self.momentum.is_zero:
            position = partial(self._energies.position, self._elements)
            terms = [TermByK("position", ("position",), lambda *sides: {"position": position(*sides)}), *terms]
        chunks: dict[str, list[str]] = {}
        for term in terms:
            chunks |= dict.fromkeys(term.gives, self._compute_in_chunks(term, parallel))
        return chunks

    def _compute_in_chunks(self, term: TermByK, parallel: ParallelContext) -> list[str]:
        """Return the names of the checkpoints. In the real basis, half of the grid is enough."""
        chunks = chunked(self._grid.half if self._is_real else np.arange(len(self._grid)), term.k_at_a_time)
        names = [f"{term.name}{number}" for number in range(len(chunks))]
        if not (missing := parallel.on_root(lambda: self._checkpoints.missing(term.name, len(chunks)))):
            return names
        valence, conduction = self.bands("valence"), self.bands("conduction")
        progress = Progress(f"kernel, {term.name}", len(chunks), len(chunks) - len(missing))

        def one_chunk(number: int) -> None:
            self._checkpoints.save(names[number], term.compute(valence[chunks[number]], conduction[chunks[number]]))
            progress.advance(parallel.size)

        parallel.map(one_chunk, parallel.local_items(missing))
        return names

    def compute_values(self, orbitals: dict[str, OrbitalValues], identity: str, parallel: ParallelContext) -> str:
        """Compute the states ψ[k, n, i] at the ISDF points, and return the name of their checkpoint.

        Each key of `orbitals` ends in the side that it is for. `identity` is a hash of the points.
        """
        name = f"values{identity}"
        if parallel.on_root(lambda: self._checkpoints.has(name)):
            return name

        def values(at_points: OrbitalValues, bands: Bands) -> np.ndarray:
            if self.momentum.is_zero:
                return at_points.on_grid(self._grid, bands, parallel)
            return at_points.at(bands, np.arange(len(self._grid)), parallel)

        arrays = {key: values(at_points, self.bands(key.rpartition("_")[2])) for key, at_points in orbitals.items()}
        parallel.on_root(lambda: self._checkpoints.save(name, arrays))
        return name

    def energies(self) -> np.ndarray:
        """Return the quasiparticle transition energies Δ[k, v, c], in hartree."""
        valence_kv, conduction_kc = (self.bands(side).energy_kn for side in self._shifts)
        if self._energies.corrects_states:
            top = self._energies.occupied
            holes_kn, electrons_kn = (self._energies.by_state(self._grid.k_kd + s_d) for s_d in self._shifts.values())
            valence_kv = holes_kn[:, top - valence_kv.shape[1] : top]
            conduction_kc = electrons_kn[:, top : top + conduction_kc.shape[1]]
        return transition_energies(valence_kv, conduction_kc, self._scissor)

    def write(self, saved: SavedTransitions, singularity: Singularity, group: h5py.Group, coupled: bool) -> None:
        """Write this momentum's arrays. Those over transitions are in the real basis, where there is one."""

        def gather(key: str) -> np.ndarray:
            return np.concatenate([self._checkpoints.load(name, key)[key] for name in saved.chunks[key]])

        grid = self._grid
        group["transition_energy_hartree"] = self.energies().ravel()
        group.update({f"{key}_at_points": psi_kni for key, psi_kni in self._checkpoints.load(saved.values).items()})
        if coupled:
            group["crossed_k"] = self.momentum.crossed_k(grid)
        if "onsite" in saved.chunks:
            group["onsite"] = grid.unfold(gather("onsite")) if self.momentum.is_zero else gather("onsite")
        group["exchange_factor"] = (singularity.real_exchange_factor if self._is_real else as_rows)(gather("exchange"))
        if not self.momentum.is_zero:
            group["momentum"] = self.momentum.total_d
            return
        r_kxvc = gather("position")
        group["position_bohr"] = (
            rows_in_real_basis(grid, r_kxvc, r_kxvc.conj()).real if self._is_real else as_rows(r_kxvc)
        )
