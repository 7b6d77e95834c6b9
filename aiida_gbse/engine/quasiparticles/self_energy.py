"""The G0W0 self-energy of the states near the gap, at the irreducible points of a k grid, and their energies.

    E = ε + Σ_x + Re Σ_c(E) − V_xc

(Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986)). V_xc includes a hybrid's Fock exchange. evGW0 puts these energies
into G, and repeats the step from them until they stand still (Shishkin and Kresse, Phys. Rev. B 75, 235102 (2007)).

The work is three passes, which the ranks and threads divide: χ₀ by time, W by q, and Σ by time. Checkpoints carry each
pass to the next.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY, Bands, solve_bands
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.engine.integrals.interface import by_spin
from aiida_gbse.engine.integrals.points.fit import PointFit, PointIntegrals
from aiida_gbse.engine.quasiparticles import space_time
from aiida_gbse.engine.quasiparticles.blocks import SymmetryBlocks
from aiida_gbse.engine.quasiparticles.correlation import Correlation
from aiida_gbse.engine.quasiparticles.dynamic_screening import dynamic_head, interactions, uniform_field
from aiida_gbse.engine.quasiparticles.frequencies import Frequencies
from aiida_gbse.engine.quasiparticles.rows import SymmetricRows
from aiida_gbse.engine.quasiparticles.space_time import GreenFunction
from aiida_gbse.engine.screening.dyson import Head
from aiida_gbse.errors import AccuracyError
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.checkpoints import Arrays, Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import Progress, log
from aiida_gbse.units import HARTREE_EV

# Hartree: how far beyond the band edges the empty and the filled states get a self-energy, and how far they may then
# move.
_ABOVE, _BELOW, _MOVED = 10 / HARTREE_EV, 25 / HARTREE_EV, 4 / HARTREE_EV
# evGW0 ends when no state within the first of its band edge has moved by the second.
_NEAR, _SETTLED, _MOST_ITERATIONS = 2 / HARTREE_EV, 1e-3 / HARTREE_EV, 12


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """The terms [irreducible k, n] in hartree, with NaN for the states beyond reach. Σ_c and Z are those at E."""

    k_kd: np.ndarray
    mean_field_kn: np.ndarray
    potential_kn: np.ndarray
    exchange_kn: np.ndarray
    correlation_kn: np.ndarray
    weight_kn: np.ndarray
    correction_kn: np.ndarray
    iterations: int


class _Spin:
    """The states of one spin at the irreducible k, and which of them are near enough to its gap for a self-energy."""

    def __init__(self, mean_field: MeanField, bands: Bands, psi_sun: np.ndarray, rows: SymmetricRows) -> None:
        self.bands, self.occupation, self._occupied, self._rows = (
            bands,
            mean_field.occupation,
            mean_field.occupied,
            rows,
        )
        self.top, self.bottom = self.edges(energy_sn := bands.energy_kn)
        self.is_near_sn = (energy_sn > self.top - _BELOW) & (energy_sn < self.bottom + _ABOVE)
        self.is_watched_sn = (energy_sn > self.top - _NEAR) & (energy_sn < self.bottom + _NEAR)
        self.reach = max(_ABOVE, self.top - energy_sn[self.is_near_sn].min()) + _MOVED
        self._bra_knu = rows.states(psi_sun)
        np.conjugate(self._bra_knu, out=self._bra_knu)

    def edges(self, energy_sn: np.ndarray) -> tuple[float, float]:
        return float(energy_sn[:, : self._occupied].max()), float(energy_sn[:, self._occupied :].min())

    def green(self, energy_sn: np.ndarray) -> list[GreenFunction]:
        """The filled and the empty states, with these energies."""
        (top, bottom), count = self.edges(energy_sn), self._occupied
        return [
            GreenFunction(self._rows, self._bra_knu[:, :count], top - energy_sn[:, :count]),
            GreenFunction(self._rows, self._bra_knu[:, count:], energy_sn[:, count:] - bottom),
        ]

    def padded(self, term_sn: np.ndarray, window: slice) -> np.ndarray:
        """A term of the window's states, as one of all bands with NaN beyond reach."""
        padding = (0, 0), (window.start, self.is_near_sn.shape[1] - window.stop)
        return np.where(self.is_near_sn, np.pad(term_sn, padding), np.nan)

    def continued(self, correction_sn: np.ndarray) -> np.ndarray:
        """The corrections of all states. Those beyond reach get the mean of the outer half of their side's others."""
        whole_sn, energy_sn = correction_sn.copy(), self.bands.energy_kn
        for side, sign in (slice(self._occupied), -1), (slice(self._occupied, None), 1):
            is_near_sn = self.is_near_sn[:, side]
            outwards_m = sign * energy_sn[:, side][is_near_sn]
            outer_m = correction_sn[:, side][is_near_sn][outwards_m >= np.median(outwards_m) - 1e-6]
            whole_sn[:, side][~is_near_sn] = outer_m.mean()
        return whole_sn

    def potential(self, mean_field: MeanField, window: slice, exchange_sn: np.ndarray) -> np.ndarray:
        """⟨V_xc⟩ of the window's states. A mean field without it is Hartree-Fock's, whose potential is Σ_x itself."""
        parts = [one for one in (mean_field.exchange_correlation_RMN, mean_field.fock_exchange_RMN) if one is not None]
        if not parts:
            return exchange_sn
        c_sMn = self.bands.c_kMn[:, :, window]
        potential_sMN = bloch_sum(self.bands.k_kd, mean_field.cells_Rd, sum(parts[1:], parts[0]))
        return (c_sMn.conj() * (potential_sMN @ c_sMn)).sum(axis=1).real


class GW:
    """G0W0 on `grid`. The head at q = 0 is summed over `head_grid`, and `gap` is the mean field's least, in hartree.

    Both spins of a magnet screen, and each has its own Σ. An array's index z is the spin.
    """

    def __init__(
        self,
        integrals: PointIntegrals,
        grid: KGrid,
        head_grid: KGrid,
        gap: float,
        checkpoints: Checkpoints,
        parallel: ParallelContext,
    ) -> None:
        self._integrals, self._head_grid = integrals, head_grid
        self._checkpoints, self._parallel = checkpoints, parallel
        self._rows, spins = SymmetricRows.of(integrals.points, grid), integrals.mean_field.spins
        # Every rank must have the same states, and a restart the same nodes.
        solved = parallel.on_root(lambda: [solve_bands(spin, self._rows.k_sd) for spin in spins])
        psi_zsun = np.array([integrals.orbitals.states(bands, np.complex64) for bands in solved])
        self._spins = [_Spin(*own, self._rows) for own in zip(spins, solved, psi_zsun, strict=True)]
        self._start_zsn = np.array([bands.energy_kn for bands in solved])
        self._reach = max(spin.reach for spin in self._spins)
        near_n = np.flatnonzero(np.any([spin.is_near_sn for spin in self._spins], axis=(0, 1)))
        self._window = slice(int(near_n[0]), int(near_n[-1]) + 1)
        self._psi_zsun = np.ascontiguousarray(psi_zsun[..., self._window])
        least = min(gap, *(spin.bottom - spin.top for spin in self._spins))
        widest = np.ptp(self._start_zsn[self._start_zsn < DROPPED_ENERGY])
        self.frequencies: Frequencies = parallel.on_root(lambda: self._saved_frequencies(0.97 * least, 1.3 * widest))
        self._blocks = [SymmetryBlocks.of(self._rows.points, q_d) for q_d in self._rows.k_sd]

    def _saved_frequencies(self, gap: float, widest: float) -> Frequencies:
        if not self._checkpoints.has("frequencies"):
            self._checkpoints.discard()
            self._checkpoints.save("frequencies", vars(Frequencies.of(gap, widest, self._reach)))
        saved = self._checkpoints.load("frequencies")
        return Frequencies(float(saved.pop("gap")), **saved)

    def _green(self, energy_zsn: np.ndarray) -> list[list[GreenFunction]]:
        return [spin.green(energy_sn) for spin, energy_sn in zip(self._spins, energy_zsn, strict=True)]

    def _pass(self, what: str, saved: Checkpoints, count: int, task: Callable[[int], Arrays]) -> None:
        """Save `task` of each number below `count`, unless that is done. No rank goes on before all are."""
        missing = self._parallel.on_root(lambda: saved.missing("part", count))
        progress = Progress(f"quasiparticles, {what}", count, count - len(missing))

        def one(number: int) -> None:
            saved.save(f"part{number}", task(number))
            progress.advance(self._parallel.size)

        self._parallel.map(one, self._parallel.local_items(missing))
        self._parallel.on_root(lambda: None)

    @cached_property
    def _screened(self) -> Checkpoints:
        """The checkpoints of W: one for each q, with the blocks of "bare" and of each of Σ's times."""
        integrals, frequencies, rows, parallel = self._integrals, self.frequencies, self._rows, self._parallel
        chi, screened, count = self._checkpoints.within("chi"), self._checkpoints.within("w"), len(rows.irreducible)
        if not parallel.on_root(lambda: screened.missing("part", count)):
            return screened
        green = self._green(self._start_zsn)

        def at_time(t: int) -> Arrays:
            time = frequencies.chi_time_t[t]
            factors = [s.occupation * np.exp(-time * (s.bottom - s.top - frequencies.gap)) for s in self._spins]
            chi_suu = space_time.polarizability(green, time, factors)
            return {str(q): blocks.packed(chi_suu[q]) for q, blocks in enumerate(self._blocks)}

        def chi_at(q: int) -> np.ndarray:
            return np.array([chi.load(f"part{t}", str(q))[str(q)] for t in range(len(frequencies.chi_time_t))])

        def save_head(field: tuple[np.ndarray, np.ndarray]) -> None:
            found = dynamic_head(integrals, rows.grid, self._blocks[0], frequencies, chi_at(0), field)
            self._checkpoints.save("head", {"n_Gd": found.n_Gd, "delta_G": found.delta_G})

        self._pass("χ at complex times", chi, len(frequencies.chi_time_t), at_time)
        if not self._checkpoints.has_everywhere("head", parallel):
            fields = [
                uniform_field(own, self._head_grid, frequencies.frequency_j, parallel) for own in by_spin(integrals)
            ]
            wing_jux, head_jxx = (np.sum(parts, axis=0) for parts in zip(*fields, strict=True))
            parallel.on_root(partial(save_head, (wing_jux, head_jxx)))
        head = Head(integrals.mean_field.crystal, rows.grid, **self._checkpoints.load("head"))

        def at_q(q: int) -> Arrays:
            bare_i, w_ti = interactions(
                PointFit(integrals, rows.k_sd[q]), self._blocks[q], frequencies, chi_at(q), head
            )
            return {"bare": bare_i} | {str(t): w_i for t, w_i in enumerate(w_ti)}

        self._pass("W at each q", screened, count, at_q)
        parallel.on_root(chi.discard)
        return screened

    def _sums(self, name: str, keys: list[str], time_t: np.ndarray, spins: list[list[GreenFunction]]) -> np.ndarray:
        """`space_time.self_energy` as [z, t, side, irreducible k, n], with the interaction of each key at its time."""
        screened, saved = self._screened, self._checkpoints.within(name)
        sides, psi_gsun = [side for own in spins for side in own], self._psi_zsun.repeat(len(spins[0]), axis=0)

        def at_time(t: int) -> Arrays:
            w_suu = np.empty((len(self._blocks), *(self._integrals.size,) * 2), np.complex64)
            for q, blocks in enumerate(self._blocks):
                w_suu[q] = blocks.whole(screened.load(f"part{q}", keys[t])[keys[t]])
            return {"sums": space_time.self_energy(sides, w_suu, time_t[t], psi_gsun)}

        self._pass(name.rstrip("0123456789"), saved, len(keys), at_time)
        sums_tgsn = np.array([saved.load(f"part{t}")["sums"] for t in range(len(keys))])
        return np.array(np.split(sums_tgsn, len(spins), axis=1))

    def _step(self, static_zsn: np.ndarray, energy_zsn: np.ndarray, iteration: int) -> np.ndarray:
        """E, Σ_c and Z of the window's states as [3, z, irreducible k, n], with these energies in G."""
        time_t, found = self.frequencies.sigma_time_t, []
        keys = list(map(str, range(len(time_t))))
        sums_ztgsn = self._sums(f"correlation{iteration}", keys, time_t, self._green(energy_zsn))
        for spin, sums_tgsn, static_sn, energy_sn in zip(self._spins, sums_ztgsn, static_zsn, energy_zsn, strict=True):
            correlation = Correlation(self.frequencies, sums_tgsn, *spin.edges(energy_sn), self._reach)
            found.append(correlation.solved(static_sn, energy_sn[:, self._window]))
        return np.stack(found, axis=1)

    def solve(self, mean_field: MeanField, iterates: bool) -> list[SelfEnergy]:
        """Return each spin's terms on every rank. `mean_field` has its separate terms. evGW0 `iterates`."""
        window, start_zsn, spins = self._window, self._start_zsn, self._spins
        filled = [sides[:1] for sides in self._green(start_zsn)]
        exchange_zsn = -self._sums("exchange", ["bare"], np.zeros(1), filled)[:, 0, 0].real
        potential_zsn = np.array(
            [s.potential(mean_field.spins[z], window, exchange_zsn[z]) for z, s in enumerate(spins)]
        )
        static_zsn = start_zsn[..., window] + (exchange_zsn - potential_zsn)
        is_watched_zsn = np.array([spin.is_watched_sn for spin in spins])
        energy_zsn, correction_zsn = start_zsn, np.zeros(start_zsn.shape)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            solved_zsn, correlation_zsn, weight_zsn = self._step(static_zsn, energy_zsn, iteration)
            correction_zsn[..., window] = solved_zsn - start_zsn[..., window]
            moved = abs(start_zsn + correction_zsn - energy_zsn)[is_watched_zsn].max()
            if not iterates or moved < _SETTLED:
                terms = {
                    "mean_field_kn": start_zsn[..., window],
                    "potential_kn": potential_zsn,
                    "exchange_kn": exchange_zsn,
                    "correlation_kn": correlation_zsn,
                    "weight_kn": weight_zsn,
                    "correction_kn": correction_zsn[..., window],
                }
                padded = (
                    {name: s.padded(term[z], window) for name, term in terms.items()} for z, s in enumerate(spins)
                )
                return [SelfEnergy(self._rows.k_sd, **own, iterations=iteration) for own in padded]
            log.info(f"quasiparticles: step {iteration} moved the energies by {1e3 * moved * HARTREE_EV:.1f} meV")
            energy_zsn = start_zsn + [spin.continued(correction_zsn[z]) for z, spin in enumerate(spins)]
        raise AccuracyError(
            f"evGW0 still moves the energies by {1e3 * moved * HARTREE_EV:.0f} meV after {_MOST_ITERATIONS} steps. Use "
            'a denser quasiparticles.kgrid, or method = "g0w0".'
        )
