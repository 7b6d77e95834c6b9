"""The singlets and triplets at one momentum, and the lines of the spectrum.

This module runs `diagonalize`, `davidson` and `lanczos` on the `hamiltonian`, and keeps the iterations' checkpoints.
"""

import time

import numpy as np

from aiida_gbse.engine.solve.davidson import (
    Eigenpairs,
    Operator,
    Subspace,
    block_size,
    first_guess,
    lowest_states,
    widened,
)
from aiida_gbse.engine.solve.diagonalize import adjoint, modes_of, unstable_ground_state
from aiida_gbse.engine.solve.hamiltonian import Hamiltonian
from aiida_gbse.engine.solve.lanczos import LanczosRecursion, converged_lines
from aiida_gbse.engine.solve.optics import Optics
from aiida_gbse.excitons.lines import Lines
from aiida_gbse.runtime.checkpoints import Arrays, Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.runtime.progress import log

# Hartree. Davidson's method ends when every wanted residual is below this.
_RESIDUAL = 1e-5
# The name of the Lanczos recursion's checkpoint.
_LANCZOS = "recursion"


class Eigensolver:
    """Solves one Hamiltonian.

    Iterations save their state every `save_every_s` seconds, and log that unless they are `quiet`.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        checkpoints: Checkpoints,
        parallel: ParallelContext,
        save_every_s: float,
        quiet: bool,
    ) -> None:
        self._kernel, self._checkpoints, self._parallel = hamiltonian.kernel, checkpoints, parallel
        self._hamiltonian = hamiltonian
        self._save_every_s, self._saved_at, self._quiet = save_every_s, time.monotonic(), quiet

    def all_states(self, triplets: bool) -> list[Eigenpairs]:
        """Return every singlet, and then every triplet if they are wanted, by full diagonalisation."""
        unit_tt = np.eye(len(self._kernel.energy_t))
        triplet_htt = self._hamiltonian.triplet(unit_tt)
        rounding = abs(triplet_htt - adjoint(triplet_htt)).sum(axis=2).max()
        matrices = [triplet_htt + self._hamiltonian.exchange(unit_tt), triplet_htt][: 1 + triplets]
        solved = self._parallel.map(modes_of, matrices)
        return self._stable([Eigenpairs(modes.energy_n, modes.vectors_htn, 0.0, rounding) for modes in solved])

    def lowest_states(self, states: int, triplets: bool) -> list[Eigenpairs]:
        """Return at least the lowest `states` singlets, and then triplets if they are wanted, by Davidson's method."""
        hamiltonian, found, space = self._hamiltonian, [], None
        if triplets:
            lowest, space = self._lowest("triplets", hamiltonian.triplet, states, None)
            found.append(lowest)
        # The exchange is cheap and changes the states little, so the triplets' whole subspace starts the singlets.
        space = space and Subspace(space.basis_tn, space.image_htn + hamiltonian.exchange(space.basis_tn))
        name = f"{next(iter(self._kernel.exchange_weights))}s"
        return self._stable([self._lowest(name, hamiltonian.singlet, states, space)[0], *found])

    def _stable(self, found: list[Eigenpairs]) -> list[Eigenpairs]:
        if self._kernel.is_coupled and found[0].energy_n[0] < 0:
            raise unstable_ground_state()
        return found

    def lines(self, optics: Optics) -> tuple[Lines, Lines]:
        """Return lines that give the singlets' spectrum once broadened, and those of a shorter Lanczos recursion."""

        def matrix(which: int) -> Operator:
            return lambda u_tn: self._hamiltonian.singlet(u_tn)[which]

        metric = matrix(-1 - optics.which) if self._kernel.is_coupled else None
        saved = self._restore(_LANCZOS)
        recursion = LanczosRecursion(**saved) if saved else LanczosRecursion.start(optics.elements_xt.conj(), metric)

        def report(arrays: Arrays) -> None:
            self._keep(_LANCZOS, arrays, f"spectrum, {len(recursion.alpha_sxx)} Lanczos steps")

        return converged_lines(matrix(optics.which), metric, recursion, optics.broadening, report)

    def _lowest(self, name: str, apply: Operator, states: int, space: Subspace | None) -> tuple[Eigenpairs, Subspace]:
        if saved := self._restore(name):
            space = Subspace(**saved)
        elif space is None:
            guess_tn = first_guess(self._kernel.energy_t, states, self._kernel.is_real)
            space = Subspace(guess_tn, apply(guess_tn))
        if space.basis_tn.shape[1] < block_size(states):
            space = widened(space, first_guess(self._kernel.energy_t, states, self._kernel.is_real), apply)

        def report(ritz: Subspace, converged: int) -> None:
            finished = converged == states and not self._quiet
            self._keep(name, vars(ritz), f"{converged} of {states} {name}", finished)

        return lowest_states(apply, self._kernel.energy_t, space, states, _RESIDUAL, report)

    def _restore(self, name: str) -> Arrays | None:
        if not self._checkpoints.has_everywhere(name, self._parallel):
            return None
        log.info(f"solve: going on from a checkpoint of the {name}")
        return self._checkpoints.load(name)

    def _keep(self, name: str, arrays: Arrays, news: str, finished: bool = False) -> None:
        if self._parallel.rank == 0 and (finished or time.monotonic() - self._saved_at > self._save_every_s):
            self._checkpoints.save(name, arrays)
            self._saved_at = time.monotonic()
            if not self._quiet:
                log.info(f"solve: {news}")
