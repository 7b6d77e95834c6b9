"""The sizes of a run, and what a stage costs. Each stage's package has a function from the one to the other.

benchmarks/paper_size.py compares those functions with measurements.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Cost(NamedTuple):
    """The bytes of all ranks together, and the operations in double precision. One in single counts as half."""

    memory: float
    operations: float
    speed: float = 1.0
    """Relative to that of the stages which are mostly matrix products."""
    file_bytes: float = 0.0
    """Of the file that the stage writes."""
    scratch_bytes: float = 0.0
    """What it keeps on disk for want of memory."""


@dataclass(frozen=True)
class PointSizes:
    """The further counts of a fit by points. Their number is `Sizes.auxiliary_functions`."""

    grid_points: int
    smooth_points: int  # of the coarse grid, over the mesh's supercell
    mesh_points: int
    irreducible_mesh_points: int
    is_real: bool
    group_order: int
    exact_waves: float  # the mean over q
    classes: int  # of the exciton grid's q, with χ summed over the screening grid


@dataclass(frozen=True)
class Sizes:
    """The counts that the costs follow from. Bands and ISDF points are those of the exciton's window."""

    orbitals: int
    occupied_bands: int
    auxiliary_functions: int
    three_centre_integrals: int
    orbital_images: int
    shell_groups: int
    cells: int
    long_waves: int  # The number of constraint vectors, under its key in `gbse estimate --json`.
    k_points: int
    screening_k_points: int
    operations: int
    irreducible_q_points: int
    q_mesh_nodes: int
    valence: int
    conduction: int
    conduction_points: int
    valence_points: int
    coupling_points: int
    momenta: int
    finite_momenta: int
    sampled_k_points: int
    first_momentum_is_zero: bool
    spins: int = 1  # 2 for a magnet. The bands are those of the spin with more.
    components: int = 1  # 2 for spinors. The window then counts those.
    dimension: int = 2
    has_irreps: bool = True  # Whether the cell and the screening allow the solver its irreps' blocks.
    by_points: PointSizes | None = None
    self_energy: "Sizes | None" = None  # The same with the fit and the k grid of G0W0.

    @property
    def transitions(self) -> int:
        return self.sectors * self.k_points * self.valence * self.conduction

    @property
    def sectors(self) -> int:
        return self.spins if self.components == 1 else 1

    @property
    def is_real(self) -> bool:
        """Whether time reversal makes the Hamiltonian of zero momentum real."""
        return self.spins == 1 or self.components == 1

    @property
    def points(self) -> list[tuple[int, int]]:
        """The ISDF points of the two sides of the direct term, and of the coupling if there is one."""
        pairs = [(self.conduction_points, self.valence_points), (self.coupling_points, self.coupling_points)]
        return [pair for pair in pairs if pair[0]]

    @property
    def direct_bytes(self) -> float:
        return 4.0 * self.sectors * self.k_points * sum(i * j for i, j in self.points)

    @property
    def exchange_bytes(self) -> float:
        return (8.0 if self.finite_momenta or not self.is_real else 4.0) * self.transitions * self.auxiliary_functions

    @property
    def momentum_bytes(self) -> float:
        """What each momentum adds to the kernel file."""
        at_points = sum(self.conduction * i + self.valence * j for i, j in self.points)
        return self.exchange_bytes + 8.0 * self.sectors * self.components * self.k_points * at_points

    @property
    def screening_bytes(self) -> float:
        return 4.0 * self.irreducible_q_points * self.auxiliary_functions**2

    @property
    def integrals_bytes(self) -> float:
        if fit := self.by_points:
            return 4.0 * self.auxiliary_functions * (self.auxiliary_functions * fit.mesh_points + fit.smooth_points)
        return 8.0 * self.three_centre_integrals
