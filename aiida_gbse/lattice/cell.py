"""The geometry of a crystal, and sums over its direct and reciprocal lattices.

Lengths are in bohr. A cell R = Σ_d n_d a_d is given by its integers n, and a wave vector k = Σ_d k_d b_d by its
fractions, so that k·R = 2π Σ_d k_d n_d. The sign convention of a Bloch sum is A(k) = Σ_R e^{ik·R} A(R).
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from aiida_gbse import limits

FLOATING = "X"
"""The symbol of a site that has basis functions and no nucleus."""


@dataclass(frozen=True, eq=False)
class Cell:
    """Atoms on a lattice, in bohr, with one lattice vector for each periodic direction and no vacuum.

    A sheet has two vectors, in the xy plane. A chain has one, along x. Sites with the symbol `FLOATING` count as atoms
    wherever only the centres of functions matter. They come after the real atoms.

    A magnet has `moments`, one for each of the real atoms, in Bohr magnetons. They are labels for the symmetry: an
    operation maps an atom only onto one with the same number, so it keeps each spin's Fock matrix.
    """

    lattice_dx: np.ndarray
    symbols: tuple[str, ...]
    positions_ax: np.ndarray
    moments: tuple[float, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.lattice_dx)

    @cached_property
    def reciprocal_dx(self) -> np.ndarray:
        """The reciprocal vectors b[d, x] in 1/bohr, with a_i · b_j = 2π δ_ij."""
        return dual(self.lattice_dx)

    @cached_property
    def volume(self) -> float:
        """The cell's volume, a sheet's area or a chain's period, in bohr^dimension."""
        return cell_volume(self.lattice_dx)

    @property
    def nuclei(self) -> "Cell":
        """The same cell without its floating sites."""
        real_a = [a for a, symbol in enumerate(self.symbols) if symbol != FLOATING]
        return Cell(self.lattice_dx, tuple(self.symbols[a] for a in real_a), self.positions_ax[real_a], self.moments)

    @property
    def kinds(self) -> tuple[tuple[str, float], ...]:
        """For each site, its symbol and its moment. Symmetry can relate only sites of one kind."""
        return tuple(zip_longest(self.symbols, self.moments, fillvalue=0.0))  # type: ignore[arg-type]

    @property
    def formula(self) -> str:
        """The elements in alphabetical order with their counts, such as "MoS2"."""
        counts = sorted(Counter(self.nuclei.symbols).items())
        return "".join(f"{symbol}{n if n > 1 else ''}" for symbol, n in counts)


def dual(lattice_dx: np.ndarray) -> np.ndarray:
    """The vectors b[d, x] with a_i · b_j = 2π δ_ij that lie in the span of the a: b = 2π (a aᵀ)⁻¹ a."""
    return 2 * np.pi * np.linalg.solve(lattice_dx @ lattice_dx.T, lattice_dx)


def cell_volume(lattice_dx: np.ndarray) -> float:
    """The length, area or volume that the vectors span: √det(a aᵀ)."""
    return float(np.sqrt(np.linalg.det(lattice_dx @ lattice_dx.T)))


def fractional(crystal: Cell, vectors_x: np.ndarray) -> np.ndarray:
    """The coordinates [..., d] of Cartesian vectors along the lattice.

    What is across a sheet or a chain is left out.
    """
    return vectors_x @ crystal.reciprocal_dx.T / (2 * np.pi)


def less_whole_cells(crystal: Cell, vectors_x: np.ndarray) -> np.ndarray:
    """Vectors [..., x] less a lattice vector: their shortest images, if those are short."""
    return vectors_x - np.rint(fractional(crystal, vectors_x)) @ crystal.lattice_dx


def lattice_points(lattice_dx: np.ndarray, radius: float, centre_x: np.ndarray | None = None) -> np.ndarray:
    """The integer vectors n[R, d] with |n · lattice − centre| ≤ radius, nearest first.

    The search covers a box that holds the sphere: n_d = b_d · r / 2π varies over it by ± radius |b_d| / 2π.
    """
    centre_x = np.zeros(3) if centre_x is None else centre_x
    dual_dx = dual(lattice_dx) / (2 * np.pi)
    middle_d, half_d = dual_dx @ centre_x, radius * np.linalg.norm(dual_dx, axis=1)
    limits.LATTICE_POINTS.check(np.prod(2 * half_d + 2), "The range of an integral")
    axes = [np.arange(np.floor(m - h), np.ceil(m + h) + 1, dtype=int) for m, h in zip(middle_d, half_d, strict=True)]
    n_Rd = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    distance_R = np.linalg.norm(n_Rd @ lattice_dx - centre_x, axis=1)
    order = np.argsort(distance_R.round(9), kind="stable")
    return n_Rd[order[distance_R[order] <= radius]]


def bloch_phases(k_kd: np.ndarray, cells_Rd: np.ndarray) -> np.ndarray:
    """e^{ik·R} as [k, R], for fractional k and integer R."""
    angle_kR = 2 * np.pi * (k_kd @ cells_Rd.T)
    phase_kR = np.empty(angle_kR.shape, complex)
    phase_kR.real, phase_kR.imag = np.cos(angle_kR), np.sin(angle_kR)
    return phase_kR


def bloch_sum(k_kd: np.ndarray, cells_Rd: np.ndarray, real_R: np.ndarray) -> np.ndarray:
    """A(k) = Σ_R e^{ik·R} A(R) as [k, ...], for fractional k and a real A[R, ...]."""
    phase_kR = bloch_phases(k_kd, cells_Rd)
    parts = np.concatenate([phase_kR.real, phase_kR.imag]) @ real_R.reshape(len(cells_Rd), -1)
    summed = np.empty((len(k_kd), parts.shape[1]), complex)
    summed.real, summed.imag = parts[: len(k_kd)], parts[len(k_kd) :]
    return summed.reshape(len(k_kd), *real_R.shape[1:])


def waves_within(crystal: Cell, q_d: np.ndarray, radius: float) -> np.ndarray:
    """The Cartesian q + G, as [G, x] in 1/bohr, that are no longer than `radius`, shortest first. q is fractional."""
    reciprocal_dx = crystal.reciprocal_dx
    return (q_d + lattice_points(reciprocal_dx, radius, -q_d @ reciprocal_dx)) @ reciprocal_dx
