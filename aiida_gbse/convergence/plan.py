"""Which run comes next.

The scan with the largest error is extended until the errors of the scans' limits fit the tolerance. Then the cheapest
point on the densest k grid whose error bar is within the tolerance is run. That run tests the error model, and may
widen the errors, in which case the search goes on.

The choice rests on energies and on a count of operations. Measured times enter only through the budget, so until that
is spent every machine makes the same runs.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from aiida_gbse.convergence.basis_series import LAST_LEVEL
from aiida_gbse.convergence.error_bars import OF_INTERPOLATION, OF_LEVEL, ErrorModel, axis_of, index_in
from aiida_gbse.convergence.extrapolation import grid_prediction
from aiida_gbse.convergence.parameter_series import Point

# The scans' limits may use this share of the tolerance. The rest is for the transfer errors of a cheaper last run.
_SHARE_OF_SCANS = 0.8
# A basis that is yet to be made is expected to have this many times the orbitals of the last.
_GROWTH_OF_BASIS = 1.3
# A level makes the SCF and every stage about this many times as dear.
_COST_OF_LEVEL = 3.0
# The work of a k point of the self-energy, in units of a k point of the excitons with one pair of bands. It is rough.
_WORK_OF_SELF_ENERGY = 200


@dataclass(frozen=True)
class Step:
    """A run to make.

    :param parameter: the one that it raises, or "all" if it raises several.
    :param predicted_ev: the energy that it is expected to give the first level.
    """

    parameter: str
    point: Point
    predicted_ev: float | None = None


@dataclass(frozen=True)
class Planner:
    """Chooses runs within the budget, of which `core_hours` have been spent."""

    model: ErrorModel
    core_hours: float

    def next_step(self) -> Step | None:
        """The next run, or None when no run that the budget allows would help."""
        if (parameter := self._scan_to_extend()) is not None:
            return self._next_in_scan(parameter)
        point = self.best_point()
        if point in self.model.runs:
            return None
        moved = [name for name, index in point._asdict().items() if index]
        return Step("all" if len(moved) > 1 else moved[0], point, float(self.model.prediction(point)[0]))

    def best_point(self) -> Point:
        """The point whose run gives the result. It is on the densest k grid.

        Of the points whose error is within the tolerance, it is the most accurate that has been run, or else the
        cheapest. If no point is within the tolerance, 1.2 times the least error takes the tolerance's place.
        """
        model = self.model
        lengths = {axis_of(name): len(scan.energy_il) for name, scan in model.scans.items()}
        choices = [range(lengths.get(name, 1)) for name in Point._fields[1:]]
        points = (Point(model.densest.kgrid, *rest) for rest in product(*choices))
        errors = {point: self._known_error(point) for point in points if point in model.runs or self._allows(point)}
        if model.series.raises_level:
            # The spectrum and the higher states are the best run's, and level 0 would leave them tenths of an eV off.
            errors = {point: error for point, error in errors.items() if point.basis} or errors
        least, tolerance = min(errors.values()), model.settings.tolerance
        good = [point for point, error in errors.items() if error <= (tolerance if least <= tolerance else 1.2 * least)]
        done = [point for point in good if point in model.runs]
        return min(done, key=errors.__getitem__) if done else min(good, key=self._work_left)

    def obstacle(self) -> str:
        """A sentence for the user on why the error could not be made smaller, with the remedy."""
        model = self.model
        errors = model.errors(point := self.best_point())
        name = max(errors, key=errors.__getitem__)
        floor = model.scans[OF_LEVEL].error(-1) if OF_LEVEL in errors else np.inf
        if np.isinf(floor) or (floor <= model.settings.tolerance and (name != OF_LEVEL or 2 * floor < errors[name])):
            return self._obstacle_to(name, errors, point)
        sentence = (
            f"The basis leaves the quasiparticle gap uncertain by {1e3 * floor:.0f} meV, and no run can lessen that: "
            f"basis_level {LAST_LEVEL} is the last. Take the result with its error bar, or raise convergence.tolerance."
        )
        # An error that was left as it is, because the basis's is larger, has met no obstacle.
        is_blocked = name != OF_LEVEL and (self._scan_behind(name) not in model.scans or not self._can_extend(name))
        return f"{sentence} {self._obstacle_to(name, errors, point)}" if is_blocked else sentence

    def _obstacle_to(self, name: str, errors: dict[str, float], point: Point) -> str:
        """The sentence on the largest of the `errors` of the best `point`."""
        model, settings = self.model, self.model.settings
        worst = f"The largest error, that of {name}, is " + (
            f"{1e3 * errors[name]:.1f} meV" if np.isfinite(errors[name]) else "unknown"
        )
        if name == "numerics":
            return f"{worst}: the approximations made for speed cannot meet this tolerance. Raise it."
        if (name := self._scan_behind(name)) not in model.scans:
            return f"{worst}, by the run's own estimate. {self._remedy_without_scan(name)}"
        axis = axis_of(name)
        has_ended = len(model.scans[name].energy_il) == len(model.series.choices.get(axis, ()))
        if axis == "basis" and has_ended and model.series.raises_level and len(model.series.bases) <= LAST_LEVEL:
            return (
                f"{worst}, and the SCF could not extend the basis to basis_level {len(model.series.bases)}. To "
                "converge the rest, name a basis in mean_field.basis."
            )
        if name == "basis" and has_ended and 2 * model.scans[name].error(-1) >= errors[name]:
            return f"{worst}, and {self._end_of_bases()}"
        if self._runs_made() >= settings.max_runs:
            return f"{worst}, and the budget of {settings.max_runs} runs is spent. Raise convergence.max_runs."
        index = index_in(name, point) + 1
        if index == len(model.scans[name].energy_il):
            point = Point()
        if (name == "bands" and model.survey is None) or self._has_failed(point.at(axis, index)):
            return f"{worst}, and the run that would lessen it failed: see the warnings."
        if index == len(model.survey["windows"] if name == "bands" else model.series.choices[axis]):  # type: ignore[index]
            return f"{worst}, and that parameter can go no further. Raise convergence.tolerance."
        return (
            f"{worst}, and the next run would exceed the budget of {settings.max_core_hours:g} core-hours. Raise "
            "convergence.max_core_hours."
        )

    def _scan_behind(self, error: str) -> str:
        """The parameter whose scan would lessen this error."""
        return "quasiparticles" if error == OF_INTERPOLATION else error

    def _remedy_without_scan(self, parameter: str) -> str:
        if parameter == "quasiparticles" and not self.model.has_self_energy:
            return "Give the table of quasiparticles.path more k points."
        key = "quasiparticles.kgrid" if parameter == "quasiparticles" else "fitting.size"
        return f'Raise {key}, or add "{parameter}" to convergence.parameters.'

    def _end_of_bases(self) -> str:
        """The end of a sentence on a series of bases that can go no further, with the remedies."""
        bases, remedies = self.model.series.bases, ["raise convergence.tolerance"]
        leave_out = 'leave "basis" out of convergence.parameters'
        if len(bases) == 1:
            return f"the SCF finds no better basis to compare the first with. To converge the rest, {leave_out}."
        has_quasiparticles = "opening_ev" in self.model.runs[Point()]
        is_mostly_of_gap = 2 * (bases[-1]["error_ev"] or 0) > self.model.scans["basis"].error(-1)
        is_free = not self.model.is_gap_fixed and not self.model.runs[Point()].get("has_gap_by_spin")
        if len(bases) > 2 and is_mostly_of_gap and is_free and not has_quasiparticles:
            remedies.insert(0, "fix the gap with excitons.gap")
        return (
            f"the SCF finds no better basis than that of {bases[-1]['orbitals']} orbitals. You can "
            f"{' or '.join([*remedies, leave_out])}."
        )

    def _known_error(self, point: Point) -> float:
        return sum(error for error in self.model.errors(point).values() if np.isfinite(error))

    def _scan_to_extend(self) -> str | None:
        """Of the scans that can go on, the one with the largest error; None if that would not be worth a run."""
        model, tolerance = self.model, self.model.settings.tolerance
        errors = {name: scan.error(-1) for name, scan in model.scans.items()}
        extendable = [name for name in (*Point._fields, OF_LEVEL) if name in errors and self._can_extend(name)]
        finest = model.densest.at("quasiparticles", len(model.runs_of_scan("quasiparticles")) - 1)
        for name, error in model.own_errors(finest).items():
            errors[self._scan_behind(name)] = errors.get(self._scan_behind(name), 0.0) + error
        if not extendable:
            return None
        worst = max(extendable, key=errors.__getitem__)
        if np.isinf(errors[worst]):
            return worst
        share = _SHARE_OF_SCANS if len(model.scans) > 1 else 1
        # There is no use in making one error far smaller than those that cannot be lessened.
        fixed = sum(error for name, error in errors.items() if name not in extendable)
        is_hopeless = fixed > tolerance and errors[worst] < max(tolerance, np.nan_to_num(fixed, posinf=0)) / 2
        is_enough = sum(errors.values()) <= share * tolerance or errors[worst] < tolerance / 20
        return None if is_enough or is_hopeless else worst

    def _can_extend(self, error: str) -> bool:
        if (axis := axis_of(self._scan_behind(error))) == "bands":
            return False
        index = len(self.model.runs_of_scan(axis))
        has_next = index < len(self.model.series.choices[axis]) and (error != OF_LEVEL or index <= LAST_LEVEL)
        return has_next and self._allows(Point().at(axis, index))

    def _next_in_scan(self, error: str) -> Step:
        energy_il, series, parameter = self.model.scans[error].energy_il, self.model.series, axis_of(error)
        point = Point().at(parameter, len(energy_il))
        if parameter != "kgrid" or len(energy_il) < 2:
            return Step(parameter, point)
        return Step(parameter, point, float(grid_prediction(energy_il, series.spacings, series.rate)[0]))

    def _allows(self, point: Point) -> bool:
        """Whether a run fits the budget, and is not expected to fail."""
        settings, (of_excitons, of_self_energy) = self.model.settings, self._hours_per_work
        expected = of_excitons * self._work(point) + of_self_energy * self._self_energy_work_left(point)
        if 0 < len(bases := self.model.series.bases) <= point.basis:
            expected += bases[-1]["core_hours"] * (_COST_OF_LEVEL if self._is_new_level(point) else 1)
        is_affordable = self._runs_made() < settings.max_runs and self.core_hours + expected <= settings.max_core_hours
        return is_affordable and not self._has_failed(point)

    @cached_property
    def _hours_per_work(self) -> tuple[float, float]:
        """The core-hours of a unit of work, of the excitons and of the self-energy.

        Start-up distorts the largest job's time least, so that one is taken.
        """
        runs = self.model.runs
        hours = {point: run["self_energy_hours"] for point, run in runs.items() if run.get("self_energy_hours")}
        largest = max(runs, key=self._work)
        of_excitons = (runs[largest]["core_hours"] - hours.get(largest, 0.0)) / self._work(largest)
        if not hours:
            return of_excitons, 0.0
        largest = max(hours, key=self._self_energy_work)
        return of_excitons, hours[largest] / self._self_energy_work(largest)

    def _runs_made(self) -> int:
        return len(self.model.runs) + len(self.model.failed)

    def _has_failed(self, point: Point) -> bool:
        """Whether a run has failed, as for lack of memory, that was no larger than this one in any parameter."""
        return any(all(a >= b for a, b in zip(point, failed, strict=True)) for failed in self.model.failed)

    def _work(self, point: Point) -> float:
        """A rough count of operations, of which only ratios are used.

        The screening sums over its own k points for each q of the exciton grid, and the kernel over the pairs of bands
        at each k. Each step of the auxiliary basis or the metric multiplies both, and so does the square of the number
        of orbitals. A pair of bands has up to two transitions in a magnet and four with spinors, and a magnet's
        screening sums over both spins. The constants are rough.
        """
        values, survey = self.model.series.values(point), self.model.survey
        first = self.model.runs[Point()]
        window = survey["windows"][point.bands] if survey else first
        transitions = first.get("transitions_per_pair", 1) * window["valence"] * window["conduction"]
        per_k = first.get("spins", 1) * prod(values["screening"]) / 18 + transitions**1.2
        return prod(values["kgrid"]) * per_k * 1.9**point.fitting * 1.5**point.metric * self._orbitals(point) ** 2

    def _self_energy_work(self, point: Point) -> float:
        """The same for the quasiparticle stage, which is linear in its k points and its spins."""
        first = self.model.runs[Point()]
        points = first.get("spins", 1) * prod(
            self.model.series.values(point)["quasiparticles"] or first["quasiparticle_kgrid"]
        )
        return _WORK_OF_SELF_ENERGY * points * 1.9**point.fitting * self._orbitals(point) ** 2

    def _self_energy_work_left(self, point: Point) -> float:
        """There is none where an earlier run has the stage's file."""
        is_needed = self.model.has_self_energy and point.of_quasiparticles not in self._self_energies_made
        return self._self_energy_work(point) if is_needed else 0.0

    @cached_property
    def _self_energies_made(self) -> set[Point]:
        return {point.of_quasiparticles for point in self.model.runs}

    def _work_left(self, point: Point) -> float:
        return self._work(point) + self._self_energy_work_left(point)

    def _orbitals(self, point: Point) -> float:
        orbitals = [basis["orbitals"] for basis in self.model.series.bases] or [1]
        if point.basis < len(orbitals):
            return orbitals[point.basis]
        return (_COST_OF_LEVEL**0.5 if self._is_new_level(point) else _GROWTH_OF_BASIS) * orbitals[-1]

    def _is_new_level(self, point: Point) -> bool:
        return self.model.series.raises_level and point.basis <= LAST_LEVEL
