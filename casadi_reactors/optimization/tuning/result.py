"""The result of `tune`: the gains found beside the loop's own, both judged by an independent simulation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ... import plots
from ...analysis.run import Run
from ...analysis.simulate import excursions, run_table
from ...analysis.spectrum import Spectrum
from ...arguments.objective import with_clocks_stopped
from ...arrays import Array
from ...data.units import label
from ...errors import SolveError, listing, unknown_name, warn
from ...model.cautions import cautions_at
from ...model.evaluation import with_outputs
from ...model.plant import Plant
from ...model.variables import SET_POINT
from ...results import Result, Summary, names_or_axes_first
from ...solvers.roots.steady import solve_steady
from ...verbs import Names, listed
from .problem import GainSpace, Scenario, TuningProblem

GROWTH = "largest real part"

_AT_BOUND = 1e-3  # in the gains' coordinates, so a tenth of a percent
_MESH_TOLERANCE = 1e-4  # as on the finest mesh of the search
_BOUND_TOLERANCE = 1e-6  # of a scale: a hundred times the integrator's tolerance, as in simulate


class _NameTuple(tuple[str, ...]):
    """Names that compare equal to a list too, which is what `Fit.undetermined` is."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple) and list(self) == list(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """Tuned gains, and how the loop did before and after in an independent simulation.

    Attributes:
        plant: The loop with the tuned gains.
        table: For each gain its value before and after, and its range.
        objective: The mean or the worst cost of the scenarios; ``objective_before`` is that of the old gains.
        costs: For each scenario, those for validation too, the cost before and after, and the largest real
            part of the tuned loop's eigenvalues. A run-away costs infinity.
        undetermined: The gains on which nothing depends. They keep their values.
        runs: By scenario, with the tuned gains; ``runs_before`` has those of the old gains that got through.
    """

    plant: Plant
    table: pd.DataFrame
    objective: float
    objective_before: float
    costs: pd.DataFrame
    undetermined: tuple[str, ...]
    runs: Mapping[str, Run]
    runs_before: Mapping[str, Run]
    notes: tuple[str, ...] = field()
    _shown: tuple[str, ...]

    @property
    def gains(self) -> pd.Series:
        return self.table["after"].rename("gain")

    @property
    def stable(self) -> bool:
        """Whether no scenario ends with an eigenvalue in the right half-plane."""
        return not (self.costs[GROWTH] > 0).any()

    def as_plant(self) -> Plant:
        """The plant with the tuned gains, which is how a verb takes this result."""
        return self.plant

    def summary(self) -> Summary:
        headline = f"Tuning of {self.plant.name}: cost {self.objective:.4g}, from {self.objective_before:.4g}"
        per_time = f"1/{self.plant.time_unit}" if self.plant.time_unit else ""
        captions = {
            "before": "cost before",
            "after": "cost after",
            GROWTH: label("largest real part of an eigenvalue", per_time),
        }
        tables = {"Gains": self.table, "Scenarios": self.costs.rename(columns=captions)}
        stable = ("The tuned loop is stable at the end of every scenario.",) if self.stable else ()
        return Summary(headline, tables, (*stable, *self.notes))

    def tables(self) -> dict[str, pd.DataFrame]:
        runs = {name.replace(" ", "_"): run.tables()["run"] for name, run in self.runs.items()}
        return {"gains": self.table, "costs": self.costs, **runs}

    @names_or_axes_first
    def plot(
        self, names: Names | None = None, ax: "plots.AxesLike" = None, *, scenario: str | None = None
    ) -> "plots.Figure":
        """The runs before and after tuning, with the set points.

        Args:
            names: The variables to show; by default those in the cost and the limits.
            ax: Axes to draw on.
            scenario: The one to show, such as "scenario 2"; by default all.
        """
        if scenario is not None and scenario not in self.runs:
            raise unknown_name(scenario, self.runs, "scenario")
        names = self.plant.vectors.expand(listed(names)) or self._shown
        targets = {name: name + SET_POINT for name in names if name + SET_POINT in self.plant}

        def courses(runs: Mapping[str, Run]) -> dict[str, pd.DataFrame]:
            chosen = {key: run for key, run in runs.items() if scenario in (None, key)}
            columns = [*names, *targets.values()]
            return {key: pd.DataFrame({name: run[name] for name in columns}) for key, run in chosen.items()}

        labels = {name: label(name, self.plant.unit_of(name)) for name in names}
        time_label = label("time", self.plant.time_unit)
        return plots.plot_comparison(
            courses(self.runs_before), courses(self.runs), labels, targets, time_label, ax
        )

    def _cautions(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(note for run in self.runs.values() for note in cautions_at(run.plant, run.table))
        )

    def _record(self) -> Mapping[str, Any]:
        return {
            "objective": self.objective,
            "objective_before": self.objective_before,
            "gains": self.gains,
            "costs": self.costs,
            "stable": self.stable,
            "undetermined": self.undetermined,
            "notes": self.notes,
        }


def review(
    loop: Plant,
    problem: TuningProblem,
    held_out: Sequence[Scenario],
    found: Array,
    undetermined: Sequence[str],
    shown: tuple[str, ...],
) -> Tuning:
    """Assess both sets of gains in every scenario, those ``held_out`` of the tuning too."""
    space, scenarios = problem.space, [*problem.scenarios, *held_out]
    own, tuned_loop = np.array([loop[name] for name in space.names]), loop.replace(space.named(found))
    before = {scenario.name: assess(problem, scenario, own) for scenario in scenarios}
    after = {scenario.name: assess(problem, scenario, found) for scenario in scenarios}
    costs = pd.DataFrame(
        [(before[name].cost, after[name].cost, after[name].growth) for name in after],
        pd.Index(after, name="scenario"),
        ["before", "after", GROWTH],
    )
    tuned_on = costs.iloc[: len(problem.scenarios)]
    if not np.isfinite(tuned_on["after"]).all():
        raise SolveError("The best gains fail in a closer simulation. Narrow their ranges.", tuned_loop)
    warnings = list(_warnings(after, undetermined))
    for warning in warnings:
        warn(warning)
    columns = {"before": own, "after": found, "lower": space.box.lower, "upper": space.box.upper}
    return Tuning(
        tuned_loop,
        pd.DataFrame(columns, pd.Index(space.names, name="name")),
        objective=problem.combined(tuned_on["after"]),
        objective_before=problem.combined(tuned_on["before"]),
        costs=costs,
        undetermined=_NameTuple(undetermined),
        runs={name: each.run for name, each in after.items() if each.run is not None},
        runs_before={name: each.run for name, each in before.items() if each.run is not None},
        notes=(*warnings, *_bound_notes(space, found, undetermined)),
        _shown=shown,
    )


def _warnings(after: "Mapping[str, Assessment]", undetermined: Sequence[str]) -> Iterator[str]:
    if undetermined:
        yield f"The cost does not depend on {listing(undetermined)}, which was left as it was."
    if unstable := [name for name, each in after.items() if each.growth > 0]:
        yield (
            f"The tuned loop is unstable at the end of {listing(unstable)}. A longer horizon, or a cost on "
            "the variable that grows, lets the tuning see that."
        )
    for name, each in after.items():
        if each.run is not None:
            yield from (f"In {name}, {note}" for note in each.run.notes)


def _bound_notes(space: GainSpace, found: Array, undetermined: Sequence[str]) -> Iterator[str]:
    for side, bounds in (("lower", space.box.lower), ("upper", space.box.upper)):
        near = np.abs(space.coordinates(bounds) - space.coordinates(found)) < _AT_BOUND
        names = [space.names[which] for which in np.flatnonzero(near & (space.box.lower < space.box.upper))]
        if ended := [name for name in names if name not in undetermined]:
            yield f"On the {side} bound: {listing(ended)}. The cost may go on falling beyond it."


@dataclass(frozen=True, eq=False)
class Assessment:
    """One scenario. After a run-away there is no ``run``, and the figures are infinite.

    Attributes:
        growth: The largest real part of the eigenvalues where the run comes to rest, or else where it ends.
    """

    run: Run | None = None
    cost: float = math.inf
    growth: float = math.inf


def assess(problem: TuningProblem, scenario: Scenario, gains: Array) -> Assessment:
    """The exact loop through CVODES or IDAS, where the search has only collocated a smoothed one."""
    plant = scenario.plant.replace(problem.space.named(gains))
    if (trace := problem.trace(scenario, gains, _MESH_TOLERANCE)) is None:
        return Assessment()
    # The end of an interval gives way to the start of the next, which comes just after any jump.
    times = np.append(trace.times[:, :-1], problem.horizon)
    values = with_outputs(plant, np.vstack([*trace.samples[:, :-1], trace.samples[-1, -1]]))
    table = run_table(plant, times, values, varied=list(scenario.signals))
    run = Run(plant, table, excursions(plant, times, values, _BOUND_TOLERANCE))
    return Assessment(run, problem.cost_of(trace), _growth(scenario, run))


def _growth(scenario: Scenario, run: Run) -> float:
    ended = with_clocks_stopped(run.plant.replace(run.final.drop(list(scenario.noisy))))
    roots = solve_steady(ended, ended.vector[None])
    return Spectrum.at(ended.at(roots.points[0]) if roots.converged[0] else ended).growth
