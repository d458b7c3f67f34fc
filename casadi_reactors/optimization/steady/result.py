"""The result of `optimize`: a steady state, with what binds there and what it depends on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ... import plots
from ...analysis.spectrum import plant_jacobian
from ...analysis.steady_state import WITHOUT_EVENTS, SteadyState
from ...arguments.objective import Goal
from ...arrays import Array
from ...box import Box
from ...data.units import Quantity, format_quantity, label
from ...model.cautions import cautions_at
from ...model.variables import Bounds, Range
from ...results import Summary, lazy_tables, names_or_axes_first
from ...verbs import Names
from .nlp import Candidate
from .problem import SteadyProblem

_MOST_LEADING = 8  # states; more would push the free variables out of the headline
_MOST_INFLUENTIAL = 6  # the rest are in the sensitivities
_NO_LOSS = 1e-7  # of the objective: two solves of one optimum differ by this


@lazy_tables("active_limits", "sensitivities", "worst_cases", "uncertainties")
@dataclass(frozen=True, eq=False, repr=False)
class Optimum(SteadyState):
    """The best steady state found.

    Attributes:
        objective: The value of ``goal``, with the user's sign.
        active_limits: A row for each limit or bound that binds: its side, value and shadow price.
        sensitivities: d(row)/d(column) as the optimum moves. The rows are "objective" and the variables,
            and the columns are all values that were not free.
        search: How it was looked for.
        worst_cases: Under uncertainty, a row for each limit: its ``worst`` value, whether it ``binds``, and
            the uncertain values at which that is met. For "stability" it is the largest real part.
        uncertainties: A row for each uncertain value, the costliest first: its range, and as ``cost`` what
            the objective would gain if that value alone were known.
        nominal: Under uncertainty, the optimum without it.
    """

    goal: str
    maximized: bool
    objective: float
    free: tuple[str, ...]
    limits: Mapping[str, Range]
    active_limits: pd.DataFrame
    sensitivities: pd.DataFrame
    search: str
    worst_cases: pd.DataFrame = field(default_factory=lambda: pd.DataFrame)
    uncertainties: pd.DataFrame = field(default_factory=lambda: pd.DataFrame)
    nominal: "Optimum | None" = None
    _worst_rows: tuple[Array, ...] = ()

    @property
    def given_up(self) -> float:
        """By how much safety makes the objective poorer than that of the ``nominal`` optimum."""
        gain = 0.0 if self.nominal is None else self.nominal.objective - self.objective
        return max(0.0, gain if self.maximized else -gain)

    @property
    def active(self) -> pd.Series:
        """The shadow price d(objective)/d(limit) of each limit that binds. Of two that coincide, one pays."""
        return self.active_limits["shadow price"]

    def summary(self) -> Summary:
        value = format_quantity(self.objective, self.plant.unit_of(self.goal))
        headline = (
            f"Best {'safe ' if self.nominal else ''}steady state of {self.plant.name}: {self.goal} {value}\n"
            f"{self.quote(self._leading())}"
        )
        tables = {
            "Values": self.table,
            "Active limits (shadow price: change of the objective per unit of the limit)": self.active_limits,
            "Worst cases": self.worst_cases,
            "Uncertain values (cost: the gain if this one were known)": self.uncertainties,
            "What matters most (change of the objective per 1 % of the value)": self._influences(),
        }
        unlimited = ("No limit binds.",) if self.active_limits.empty else ()
        events = (WITHOUT_EVENTS,) if self.plant.events else ()
        notes = (*unlimited, *events, *self._price_of_safety(), self.stability_note(), self.search)
        return Summary(headline, tables, notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "values": self.table,
            "active_limits": self.active_limits,
            "sensitivities": self.sensitivities,
            **self._safety_tables(),
        }

    @names_or_axes_first
    def plot(
        self,
        ax: "plots.AxesLike" = None,
        *,
        over: Sequence[str] | Mapping[str, Bounds] | None = None,
        marks: Mapping[str, Mapping[str, Quantity]] | None = None,
        names: Names | None = None,
    ) -> "plots.Figure":
        """The objective over the steady states around the optimum, grey where a limit is broken.

        Where stability binds, unstable points are grey too.

        Args:
            ax: Axes to draw on.
            over: The variables on the axes, or a mapping of them to ranges. Two give a map, any other
                number a slice each. They are free variables, or as many of any kind as were free.
            marks: Other points to show: ``{"today": {"c": 0.4, "M": 11000}}``. Under uncertainty the
                default is the nominal optimum. The grey is that of the plant's own values.
            names: Vectors to draw along their index, in place of the objective.
        """
        if names:
            return super().plot(ax, names=names)
        from .landscape import landscapes

        goal = Goal(self.goal, self.plant.expression(self.goal), -1.0 if self.maximized else 1.0)
        problem = SteadyProblem(self.plant, goal, self.free, self.limits)
        heading = label(self.goal, self.plant.unit_of(self.goal))
        if marks is None and self.nominal is not None:
            marks = {"without uncertainty": self.nominal.values.to_dict()}
        views = landscapes(problem, over or self.free, marks or {}, "stability" in self.active_limits.index)
        return plots.plot_landscapes(views, heading, ax)

    def _record(self) -> Mapping[str, Any]:
        return {
            "goal": self.goal,
            "objective": self.objective,
            "free": self.free,
            **super()._record(),
            "active": self.active_limits,
            "sensitivities": self.sensitivities,
            "search": self.search,
            **self._safety_tables(),
            **(
                {"nominal_objective": self.nominal.objective, "given_up": self.given_up}
                if self.nominal
                else {}
            ),
        }

    def _leading(self) -> list[str]:
        """The states and the free variables. Where the states are many, what was asked for comes first."""
        states = self.plant.names("state")
        return [*states, *self.free] if len(states) <= _MOST_LEADING else [*self.free, *states]

    def _cautions(self) -> tuple[str, ...]:
        """A worst case may leave the range of a table or a correlation that the point itself keeps."""
        return cautions_at(self.plant, np.array([self.plant.vector, *self._worst_rows]))

    def _safety_tables(self) -> dict[str, pd.DataFrame]:
        return {"worst_cases": self.worst_cases, "uncertainties": self.uncertainties} if self.nominal else {}

    def _price_of_safety(self) -> Iterator[str]:
        if self.nominal is None:
            return
        costs, unit = self.uncertainties["cost"], self.plant.unit_of(self.goal)
        if self.given_up < _NO_LOSS * abs(self.objective):
            yield "The optimum without uncertainty is safe as it is."
            return
        yield (
            f"Safety gives up {format_quantity(self.given_up, unit)} against the nominal optimum, "
            f"{format_quantity(self.nominal.objective, unit)} at {self.nominal.quote(self.free)}."
            + (
                f" The uncertainty of {costs.index[0]} costs most."
                if len(costs) > 1 and costs.iloc[0] > 0
                else ""
            )
        )

    def _influences(self) -> pd.DataFrame:
        derivatives = self.sensitivities.iloc[0]
        table = pd.DataFrame({"value": self.values[derivatives.index], "derivative": derivatives})
        table["per 1 %"] = table["derivative"] * table["value"] / 100
        strengths = table["per 1 %"].abs()
        return table.loc[strengths[strengths > 1e-9 * strengths.max()].nlargest(_MOST_INFLUENTIAL).index]


def describe_optimum(best: Candidate, search: str) -> Optimum:
    problem, optimality, solution = best.problem, best.optimality, best.solution
    sign, ranges = problem.goal.sign, Box.joined(solution.bounds, solution.limits)
    limits = np.where(optimality.at_upper, ranges.upper[optimality.active], ranges.lower[optimality.active])

    # An interior-point method ends a hair inside the bounds that bind.
    vector, on_bound = best.vector.copy(), optimality.active < len(problem.decisions)
    vector[problem.positions[optimality.active[on_bound]]] = limits[on_bound]
    if on_bound.any() and not problem.is_steady(vector):
        vector = best.vector
    return Optimum(
        problem.plant.at(vector),
        goal=problem.goal.text,
        maximized=sign < 0,
        objective=sign * float(problem.costs(vector[None])[0]),
        free=tuple(problem.free),
        limits=problem.limits.ranges,
        active_limits=lambda: _active_limits(best, limits),
        sensitivities=lambda: _sensitivities(best),
        search=search,
    )


def _active_limits(best: Candidate, limits: Array) -> pd.DataFrame:
    problem, optimality = best.problem, best.optimality
    names = [best.entries[entry] for entry in optimality.active]
    columns = {
        "side": np.where(optimality.at_upper, "upper", "lower"),
        "limit": limits,
        "unit": [problem.plant.unit_of(name) for name in names],
        "shadow price": problem.goal.sign * optimality.prices + 0.0,
    }
    return _merged(pd.DataFrame(columns, pd.Index(names, name="name")))


def _merged(active: pd.DataFrame) -> pd.DataFrame:
    """One row for each limit, which may bind in several scenarios or modes, or even on both its sides."""
    if active.index.is_unique:
        return active
    rules = {"limit": "first", "unit": "first", "shadow price": "sum"}
    merged = active.groupby(["name", "side"], sort=False).agg(rules).reset_index("side")
    again = merged.index.duplicated()
    return merged.set_axis(
        pd.Index(np.where(again, merged.index + ", " + merged["side"], merged.index), name="name")
    )


def _sensitivities(best: Candidate) -> pd.DataFrame:
    problem, (of_objective, of_variables) = best.problem, best.optimality.sensitivities()
    plant, count = problem.plant.at(best.vector), len(problem.given)
    moves = np.zeros((len(plant.vector), count))
    moves[problem.positions] = of_variables[: len(problem.decisions), :count]
    moves[[plant.index(name) for name in problem.given], np.arange(count)] = 1.0
    with np.errstate(invalid="ignore"):
        outputs = plant_jacobian(plant)[plant.equations.nx + plant.equations.nz :] @ moves
    rows = np.vstack([problem.goal.sign * of_objective[:count], moves[problem.positions], outputs])
    names = pd.Index(["objective", *problem.decisions, *plant.names("output")], name="name")
    return pd.DataFrame(rows + 0.0, names, problem.given)
