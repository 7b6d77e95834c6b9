"""The values that each parameter of a convergence may take, from the cheapest to the most accurate.

The spacing h of a k grid of N_1 × N_2 × N_3 points is its largest step, h = max_d |b_d| / N_d, in 1/Å.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from math import prod
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from aiida_gbse.convergence.basis_series import LAST_LEVEL, OrbitalBasis, has_same_moments, is_a_step, next_tolerance
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.settings import FittingSize, IntegralsInput, QuasiparticleInput, Sampling, ScreeningInput
from aiida_gbse.units import BOHR_ANGSTROM

GIVEN_BASIS = "given"
# Each grid is at least this much finer than the one before. An error that falls as h³ then more than halves, so the
# change between two grids is larger than the error that remains.
_REFINEMENT = 1.3
# By dimension: the spacings of the first grids, in 1/Å, and the most k points of the band survey.
_FIRST_SPACING = {1: 0.12, 2: 0.33, 3: 0.55}
_SCREENING_SPACING = {1: 0.1, 2: 0.5, 3: 0.7}
_SELF_ENERGY_SPACING = {1: 0.2, 2: 0.5, 3: 0.8}
_SURVEY_POINTS = {1: 24, 2: 36, 3: 64}
_SPINOR_TRANSITIONS = 4
_MOST_POINTS = 300_000
# The fields of ParameterSeries that checkpoints and the provenance hold under another name.
_STORED_KEYS = {"choices": "rungs", "first_trusted": "least"}


class Point(NamedTuple):
    """The settings of one run, as an index into each parameter's series. `Point()` is the cheapest run."""

    kgrid: int = 0
    screening: int = 0
    metric: int = 0
    fitting: int = 0
    bands: int = 0
    basis: int = 0
    quasiparticles: int = 0

    def at(self, parameter: str, index: int) -> "Point":
        """The same point, with one parameter at another index."""
        return self._replace(**{parameter: index})

    @property
    def of_quasiparticles(self) -> "Point":
        """The cheapest point that has the same quasiparticle stage."""
        return Point(fitting=self.fitting, basis=self.basis, quasiparticles=self.quasiparticles)


@dataclass(frozen=True)
class ParameterSeries:
    """The series of all parameters. One that is not to be converged has a single value, the one that the user gave.

    :param choices: for `kgrid` and `screening` the grids' shapes; for `metric` the range parameter ω in 1/bohr, or None
        for the overlap metric; for `fitting` the size of the automatic auxiliary basis, or GIVEN_BASIS; for `basis`
        the tolerance of each of `bases` and, unless the series has ended, of the next; for `quasiparticles` the
        self-energy's grids, or None to keep it as it was given. The windows of `bands` are not here, as the band survey
        chooses them.
    :param first_trusted: the index that each parameter must reach before it gets an error bar. That takes three values,
        and for a grid one as dense as the user's.
    :param spacings: h of each exciton grid, in 1/Å.
    :param rate: the power p with which the exciton grid's error is taken to fall, E(h) = E∞ + C hᵖ.
    :param survey_kgrid: the shape of the band survey's grid.
    :param bases: the orbital bases that have been made. There are none unless the basis is mended or extended.
    :param self_energy_spacings: h of each grid of the self-energy, in 1/Å.
    :param raises_level: whether each basis is extended to one more level than the last, as far as there are levels.
    :param mends: whether each basis is mended to a tighter tolerance than the last.
    """

    choices: dict[str, list[Any]]
    first_trusted: dict[str, int]
    spacings: list[float]
    rate: int
    survey_kgrid: list[int]
    bases: list[OrbitalBasis] = field(default_factory=list)
    self_energy_spacings: list[float] = field(default_factory=list)
    raises_level: bool = False
    mends: bool = True

    @classmethod
    def of(
        cls,
        crystal: Cell,
        parameters: Sequence[str],
        integrals: IntegralsInput,
        screening: ScreeningInput,
        has_auxiliary_basis: bool,
        quasiparticles: QuasiparticleInput | None = None,
        raises_level: bool = False,
        has_spinors: bool = False,
    ) -> Self:
        """The series of a crystal, of which only `parameters` vary. The others stay as the stages have them.

        Spinors have four times the transitions at each k, so their survey gets a quarter of the k points.
        """
        choices: dict[str, list[Any]] = {"quasiparticles": [None]}
        first_trusted = dict.fromkeys(("metric", "fitting"), 2)
        grids = [
            ("kgrid", "excitons.kgrid", screening.exciton_grid, _FIRST_SPACING),
            ("screening", "screening.kgrid", screening.screening_grid, _SCREENING_SPACING),
        ]
        if quasiparticles is not None and "quasiparticles" in parameters:
            grids.append(("quasiparticles", "quasiparticles.kgrid", quasiparticles.grid, _SELF_ENERGY_SPACING))
        for name, key, sampling, first in grids:
            given = list(KGrid.for_crystal(sampling, crystal, key).shape)
            choices[name], at_given = _grids(crystal, first[crystal.dimension], given if sampling.kgrid else None)
            first_trusted[name] = max(2, at_given)
            if name not in parameters:
                choices[name] = [given]
        omega = integrals.omega
        choices["metric"] = [omega / 2**n for n in range(4)] if omega else [None, 1.0, 0.5, 0.25, 0.125]
        choices["fitting"] = [GIVEN_BASIS] * has_auxiliary_basis + list(get_args(FittingSize))
        first_trusted["fitting"] += has_auxiliary_basis
        if "metric" not in parameters:
            choices["metric"] = [omega]
        if "fitting" not in parameters:
            choices["fitting"] = [GIVEN_BASIS if has_auxiliary_basis else integrals.size]
        choices["basis"] = [None]
        shapes, most = _shapes(crystal), _SURVEY_POINTS[crystal.dimension] / (_SPINOR_TRANSITIONS if has_spinors else 1)
        small = [shape for shape in shapes if prod(shape) <= most] or shapes[:1]
        first_kgrid = choices["kgrid"][0]
        return cls(
            choices,
            first_trusted,
            [_spacing(crystal, shape) for shape in choices["kgrid"]],
            1 if screening.singularity == "displaced" else 3,
            min(first_kgrid, small[-1], key=prod),
            self_energy_spacings=[_spacing(crystal, shape) for shape in choices["quasiparticles"] if shape],
            raises_level=raises_level,
            mends="basis" in parameters or not raises_level,
        )

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """The series that `as_stored` gave, in this release or in one that had fewer parameters."""
        names = {key: name for name, key in _STORED_KEYS.items()}
        series = cls(**{names.get(key, key): value for key, value in stored.items()})
        return replace(series, choices={"basis": [None], "quasiparticles": [None], **series.choices})

    def as_stored(self) -> dict[str, Any]:
        """Plain data, under the keys that checkpoints and the provenance hold."""
        return {_STORED_KEYS.get(name, name): value for name, value in asdict(self).items()}

    def with_basis(self, new: OrbitalBasis) -> Self:
        """The series after an SCF has given `new`. It ends without `new` if that is no step from the last basis."""
        if self.raises_level and len(self.bases) <= LAST_LEVEL:
            is_step = new.get("level", 0) == len(self.bases)
        else:
            is_step = not self.bases or is_a_step(self.bases[-1], new)
        is_step = is_step and all(has_same_moments(first, new) for first in self.bases[:1])
        bases = self.bases + [new] * is_step
        goes_on = is_step and (self.mends or len(bases) <= LAST_LEVEL)
        tolerances = [one["tolerance_ev"] for one in bases] + [next_tolerance(new) if self.mends else None] * goes_on
        is_first_named = self.mends and bases[0]["tolerance_ev"] is None
        return replace(
            self,
            choices=self.choices | {"basis": tolerances},
            first_trusted=self.first_trusted | {"basis": 2 + is_first_named},
            bases=bases,
        )

    def level(self, index: int) -> int | None:
        """The level of the basis with this index, or None where it stays as it was given."""
        return min(index, LAST_LEVEL) if self.raises_level else None

    def values(self, point: Point) -> dict[str, Any]:
        """The value of each parameter but `bands` at a point."""
        return {name: choices[getattr(point, name)] for name, choices in self.choices.items()}


def _spacing(crystal: Cell, shape: Sequence[int]) -> float:
    """The largest step of a grid, 1/Å."""
    return float((np.linalg.norm(crystal.reciprocal_dx, axis=1) / shape).max() / BOHR_ANGSTROM)


def _shapes(crystal: Cell) -> list[list[int]]:
    """Every grid that follows the cell's shape and holds its high-symmetry points, from the coarsest."""
    shapes: list[list[int]] = []
    for spacing in np.geomspace(3, 1e-3, 400):
        shape = list(KGrid.for_crystal(Sampling(spacing=spacing), crystal, "").shape)
        if prod(shape) > _MOST_POINTS:
            break
        shapes += [shape] * (shape not in shapes[-1:])
    return shapes


def _grids(crystal: Cell, first_spacing: float, given: list[int] | None) -> tuple[list[list[int]], int]:
    """A series of grids, and the index in it of the coarsest grid that is as dense as `given`.

    The series grows both ways from that grid, down to `first_spacing`. With no grid given, it starts at that spacing.
    """
    shapes = _shapes(crystal)
    spacing = [_spacing(crystal, shape) for shape in shapes]
    anchor_spacing = 1.0001 * _spacing(crystal, given) if given else first_spacing
    chosen = [anchor := next((n for n, h in enumerate(spacing) if h <= anchor_spacing), len(shapes) - 1)]
    for n in range(anchor, len(shapes)):
        chosen += [n] * (_REFINEMENT * spacing[n] <= spacing[chosen[-1]])
    for n in reversed(range(anchor)):
        chosen = [n] * (_REFINEMENT * spacing[chosen[0]] <= spacing[n] <= first_spacing) + chosen
    return [shapes[n] for n in chosen], chosen.index(anchor)
