"""The self-consistent cycles of the built-in SCF.

Each cycle solves F(k) c = ε S(k) c at the irreducible k, in the potential of an input density, and forms

    ρ_out(r) = Σ_k w_k Σ_n f_nk |ψ_nk(r)|², averaged over the space group

The next input comes from Pulay's mixing (Chem. Phys. Lett. 73, 393 (1980)): Σ_j a_j (ρ_in,j + mixing · Δ_j), where Δ =
ρ_out − ρ_in, and the a_j sum to one and minimise |Σ_j a_j Δ_j|. The norm weighs a wave by 4π/G², as the Hartree energy
does. A hybrid's exchange matrices are mixed along with the density.

A magnet's bands are smeared at first, for as long as they have hardly any gap. Its flat d or f bands would otherwise
fill and empty by turns.

The equations are those of PySCF's KRKS and KUKS. Those evaluate every orbital's lattice sum again in each cycle, at
each k of the grid; here the orbitals are made once, at the irreducible k.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY, canonical_orthogonalisation
from aiida_gbse.bands.gaps import SMALLEST_GAP
from aiida_gbse.bands.spin import occupied_bands
from aiida_gbse.errors import LinearDependenceError, MetalError, ScfConvergenceError
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.open_shells import magnetic_hint
from aiida_gbse.meanfield.scf.functional import Functional
from aiida_gbse.meanfield.scf.kohn_sham import KohnSham
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves, States
from aiida_gbse.meanfield.scf.potential import DensityModel, Potential
from aiida_gbse.meanfield.scf.spin.fillings import Fillings
from aiida_gbse.meanfield.scf.spin.moments import MomentsVanished
from aiida_gbse.runtime.parallel import ParallelContext, chunked
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.units import HARTREE_EV

_log = logging.getLogger("aiida_gbse")

CONVERGED, ROUGHLY_CONVERGED = 2e-6, 5e-4
"""Limits on the residual's norm, √((Δρ | v | Δρ) / electrons), which is about the error of a level in hartree."""
MAX_CYCLES, HISTORY = 60, 12
_MIXING, _FIRST_RESIDUAL = 0.6, 1e-2
# A magnet's first smearing, and the residual below which it ends.
_SMEARING, _SETTLED = 0.3 / HARTREE_EV, 5e-3
# A magnet's first step is this share of the others. A whole one overshoots, as d shells answer strongly.
_FIRST_STEP = 0.3
# A cell with fewer unpaired electrons is a closed shell.
_LEAST_UNPAIRED = 0.05
_MAGNET_HINT = (
    " The SCF keeps the symmetry of the atoms and their starting moments, so atoms with equal moments stay alike, and "
    "degenerate orbitals stay equally filled. A gap may need another order in mean_field.magnetic_moments, perhaps in "
    "a larger cell, a distorted structure, mean_field.hubbard_u or a hybrid functional."
)


@dataclass(frozen=True, eq=False)
class Solution:
    """The bands at the irreducible k in one potential, their fillings, and their density [s].

    All is in atomic units. A solution in plane waves has an empty `c_zkMn`.
    """

    k_kd: np.ndarray
    potential: Potential
    energy_zkn: np.ndarray
    c_zkMn: np.ndarray
    fillings: Fillings
    density_s: np.ndarray


class BandSolver(Protocol):
    """What the cycles need of a basis: a model of the density, the weights of the irreducible k, and the bands."""

    model: DensityModel
    weight_k: np.ndarray

    def solve(
        self,
        potential: Potential,
        exchange_zknn: np.ndarray | float = 0.0,
        residual: float = 0.0,
        smearing: float = 0.0,
    ) -> Solution:
        """The bands and the density. `residual` is that of the last cycle, and tells how exact they need to be."""


class ScfKPoints:
    """The irreducible k of the SCF, each with its canonically orthonormalised orbitals X[k][M, n].

    Orthonormal orbitals do not magnify rounding errors, so their plane waves are kept in single precision. Those that
    do not fit into `spare` bytes are made anew in each cycle.
    """

    def __init__(self, system: KohnSham, kgrid: KGrid, parallel: ParallelContext, spare: float) -> None:
        self.system, self.parallel, self.model = system, parallel, system.model
        self.k_kd, self.weight_k = irreducible_wedge(kgrid, system.model.grid.operations)
        overlap_kMN = system.overlap(self.k_kd)
        x_kMn, eigenvalue_kn, dropped_k = canonical_orthogonalisation(overlap_kMN, system.overlap_cutoff)
        # Where k = −k the orbitals are kept real, which halves their cost.
        is_real_k = (2 * self.k_kd == np.rint(2 * self.k_kd)).all(axis=1)
        x_kMn[is_real_k] = canonical_orthogonalisation(overlap_kMN[is_real_k].real, system.overlap_cutoff)[0]
        self.x_kMn = [x_Mn[:, dropped:] for x_Mn, dropped in zip(x_kMn, dropped_k, strict=True)]
        self._require_empty_band(occupied_bands(self.model.electrons + self.model.is_magnet))
        self.least_overlap = float(eigenvalue_kn[np.arange(len(dropped_k)), dropped_k].min())
        self._fixed_knn = self.orthonormal(system.kinetic_and_projectors(self.k_kd))
        waves = len(PlaneWaves(system.model, self.k_kd[0]).q_Gx)
        each = 8 * (system.basis.size + 3) * (waves + sum(self.model.size_a))
        self._stored = parallel.map(self._made_orbitals, range(int(min(len(self.k_kd), max(spare, 0) / each))))

    def orthonormal(self, matrix_kMN: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """X† A X as [k, n, n], filled up with zeros where orbitals were dropped."""
        matrix_knn = np.zeros(np.shape(matrix_kMN), complex)
        for x_Mn, matrix_MN, matrix_nn in zip(self.x_kMn, matrix_kMN, matrix_knn, strict=True):
            matrix_nn[: x_Mn.shape[1], : x_Mn.shape[1]] = x_Mn.conj().T @ matrix_MN @ x_Mn
        return matrix_knn

    def solve(
        self,
        potential: Potential,
        exchange_zknn: np.ndarray | float = 0.0,
        residual: float = 0.0,
        smearing: float = 0.0,
    ) -> Solution:
        """The bands and the density in a potential, less a hybrid's orthonormalised K[z, k, n, n]."""
        rest_zknn = np.broadcast_to(self._fixed_knn - exchange_zknn, (self.model.spins, *self._fixed_knn.shape))
        energy_zkn = np.full(rest_zknn.shape[:3], DROPPED_ENERGY)
        u_zknn, c_zkMn = np.zeros(rest_zknn.shape, complex), np.zeros(rest_zknn.shape, complex)

        def diagonalise(k: int) -> None:
            n, (waves, orbitals) = self.x_kMn[k].shape[1], self._orbitals(k)
            fock_znn = rest_zknn[:, k, :n, :n] + waves.matrices(orbitals, potential.whole_z)
            energy_zkn[:, k, :n], u_zknn[:, k, :n, :n] = np.linalg.eigh(fock_znn)
            c_zkMn[:, k] = self.x_kMn[k] @ u_zknn[:, k, :n]

        def filled_states(k: int, share_zn: list[np.ndarray]) -> tuple[PlaneWaves, list[States]]:
            waves, orbitals = self._orbitals(k)
            by_spin = zip(u_zknn[:, k, : self.x_kMn[k].shape[1]], share_zn, strict=True)
            return waves, [orbitals.combined(u_nn[:, : len(share_n)] * share_n) for u_nn, share_n in by_spin]

        self.parallel.map(diagonalise, range(len(self.k_kd)))
        fillings = Fillings.of(energy_zkn, self.weight_k, self.model.electrons, smearing)
        self._require_empty_band(max(fillings.occupied_z))
        density_s = summed_density(self, fillings, filled_states, self.parallel)
        return Solution(self.k_kd, potential, energy_zkn, c_zkMn, fillings, density_s)

    def _require_empty_band(self, occupied: int) -> None:
        if min(x_Mn.shape[1] for x_Mn in self.x_kMn) <= occupied:
            raise LinearDependenceError(
                f"The basis leaves no empty band above the {occupied} filled. Use a larger one."
            )

    def _made_orbitals(self, k: int) -> tuple[PlaneWaves, States]:
        waves = PlaneWaves(self.system.model, self.k_kd[k])
        return waves, waves.orbitals(self.system.basis).combined(self.x_kMn[k]).in_single_precision()

    def _orbitals(self, k: int) -> tuple[PlaneWaves, States]:
        return self._stored[k] if k < len(self._stored) else self._made_orbitals(k)


def summed_density(
    solver: BandSolver,
    fillings: Fillings,
    filled_states: Callable[[int, list[np.ndarray]], tuple[PlaneWaves, list[States]]],
    parallel: ParallelContext,
) -> np.ndarray:
    """The density [s].

    `filled_states` takes a k's number, and factors [n] for each spin, to its lowest states times those factors.
    """
    model = solver.model

    def at(k: int) -> list[list[np.ndarray]]:
        # A spin without electrons has one state of no weight.
        filling_zn = (own_n if len(own_n := fillings.at(z, k)) else np.zeros(1) for z in range(model.spins))
        waves, states_z = filled_states(k, [np.sqrt(solver.weight_k[k] * filling_n) for filling_n in filling_zn])
        return [
            [waves.density(states.smooth_nG, states.are_real)]
            + [(own_nj.conj().T @ own_nj).real.astype(float) for own_nj in states.sphere_anj]
            for states in states_z
        ]

    totals_z = [[np.zeros(model.grid.points), *(np.zeros((size, size)) for size in model.size_a)]] * model.spins
    for some in chunked(range(len(solver.weight_k)), 2 * parallel.threads):
        by_spin = zip(totals_z, *parallel.map(at, some), strict=True)
        totals_z = [[np.sum(parts, axis=0) for parts in zip(*own, strict=True)] for own in by_spin]
    return model.density(totals_z)


class CyclesStalled(Exception):
    """An insulator's residual has stopped falling. It is no error: `run_scf` then raises the cutoff."""


@dataclass(frozen=True)
class ScfLoop:
    """The largest number of cycles, and the fraction of each residual that is mixed in.

    With a `patience`, so many cycles in a row that do not halve the residual raise CyclesStalled.
    """

    most: int
    mixing: float | None = None
    patience: int = 0

    def converge(
        self,
        k_points: BandSolver,
        functional: Functional,
        density_s: np.ndarray,
        exchange: tuple[np.ndarray, Callable[[Solution], np.ndarray]] | None = None,
        tolerance: float = CONVERGED,
        refuses: bool = True,
    ) -> Solution:
        """The self-consistent solution, from a first density [s].

        For a hybrid, `exchange` is the first K[z, k, n, n] and the function that gives K from a solution. A metal is
        refused as soon as it is evident, and a magnet that loses its moments raises MomentsVanished. Unless it
        `refuses`, the last solution is returned whatever it is.
        """
        model, size = k_points.model, len(density_s)
        weight_s, inputs, residuals, error = model.weight_s, [density_s], [], _FIRST_RESIDUAL
        smearing, errors = _SMEARING * model.is_magnet, list[float]()
        hint = _MAGNET_HINT if model.is_magnet else magnetic_hint(model.nuclei.symbols)
        if exchange:
            first_zknn, exchange_of = exchange
            inputs = [np.append(density_s, first_zknn.view(float))]
            weight_k = np.sqrt(k_points.weight_k / (model.spins * first_zknn.shape[2]))
            weight_s = np.append(weight_s, np.tile(np.repeat(weight_k, 2 * first_zknn[0, 0].size), model.spins))
        for cycle in range(1, self.most + 1):
            exchange_zknn = inputs[-1][size:].view(complex).reshape(first_zknn.shape) if exchange else 0.0
            solution = k_points.solve(model.potential(inputs[-1][:size], functional), exchange_zknn, error, smearing)
            residuals.append(
                np.append(solution.density_s, exchange_of(solution).view(float) if exchange else []) - inputs[-1]
            )
            error, gap = float(np.linalg.norm(weight_s * residuals[-1])), solution.fillings.gap
            unpaired = model.unpaired(solution.density_s) if model.is_magnet else np.inf
            of_spin = f", {unpaired:.2f} unpaired electrons" if model.is_magnet else ""
            _log.info("SCF cycle %d: residual %.1e, gap on the mesh %.3f eV%s", cycle, error, gap * HARTREE_EV, of_spin)
            if not refuses and (error < tolerance or cycle == self.most):
                return solution
            if refuses and smearing and (error < max(tolerance, _SETTLED) or cycle > self.most / 2):
                smearing = 0.0
                if solution.fillings.is_smeared:
                    # The earlier residuals are those of another equation.
                    inputs, residuals = inputs[-1:], []
                    continue
            if refuses and gap < SMALLEST_GAP and (error < ROUGHLY_CONVERGED or cycle == self.most >= 20):
                raise MetalError(
                    f"{model.nuclei.formula} is a metal or a semimetal with {functional.name}: its gap "
                    f"on the SCF's k grid is {gap * HARTREE_EV:.3f} eV. Only insulators and semiconductors are "
                    "supported. Check the structure, or bring a mean field that opens a gap." + hint
                )
            if (
                refuses
                and unpaired < _LEAST_UNPAIRED
                and error < max(tolerance, ROUGHLY_CONVERGED)
                and gap >= SMALLEST_GAP
            ):
                raise MomentsVanished
            if error < tolerance and gap >= SMALLEST_GAP:
                return solution
            errors.append(error)
            earlier = errors[: -self.patience]  # empty with no patience
            if earlier and gap >= SMALLEST_GAP and min(errors) > min(earlier) / 2:
                raise CyclesStalled
            inputs, residuals = inputs[-HISTORY:], residuals[-HISTORY:]
            share = _FIRST_STEP if model.is_magnet and len(residuals) == 1 else 1
            inputs.append(_pulay_step(inputs, residuals, weight_s, share * (self.mixing or _MIXING)))
        raise ScfConvergenceError(
            f"The SCF did not converge in {self.most} cycles: its residual is {error:.0e}, above {tolerance:.0e}. "
            "Raise mean_field.max_cycles or mean_field.cutoff, lower mean_field.mixing, or check the structure." + hint
        )


def _pulay_step(
    inputs: list[np.ndarray], residuals: list[np.ndarray], weight_s: np.ndarray, mixing: float
) -> np.ndarray:
    """The next input, from the combination of the earlier ones whose residual is least."""
    apart_ns = np.empty((len(residuals) - 1, len(weight_s)))
    for apart_s, residual_s in zip(apart_ns, residuals, strict=False):
        apart_s[:] = weight_s * (residuals[-1] - residual_s)
    share_n = np.linalg.lstsq(apart_ns.T, weight_s * residuals[-1], rcond=1e-7)[0]
    terms = zip([*share_n, 1 - share_n.sum()], inputs, residuals, strict=True)
    return sum(
        (share * (input_s + mixing * residual_s) for share, input_s, residual_s in terms), np.zeros(len(weight_s))
    )
