"""The result of `tune`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...analysis.run import Run
from ...data.units import label
from ...errors import unknown_name
from ...model.connection import SET_POINT
from ...model.plant import Plant
from ...results import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plots.style import AxesLike

GROWTH = "largest real part"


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
    notes: tuple[str, ...]
    _shown: tuple[str, ...]

    @property
    def gains(self) -> pd.Series:
        return self.table["after"].rename("gain")

    @property
    def stable(self) -> bool:
        """Whether no scenario ends with an eigenvalue in the right half-plane."""
        return not (self.costs[GROWTH] > 0).any()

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

    def plot(
        self, names: str | Sequence[str] | None = None, ax: "AxesLike" = None, *, scenario: str | None = None
    ) -> "Figure":
        """The runs before and after tuning, with the set points.

        Args:
            names: The variables to show; by default those in the cost and the limits.
            ax: Axes to draw on.
            scenario: The one to show, such as "scenario 2"; by default all.
        """
        from ...plots.courses import plot_comparison

        if scenario is not None and scenario not in self.runs:
            raise unknown_name(scenario, self.runs, "scenario")
        names = [names] if isinstance(names, str) else names or self._shown
        targets = {name: name + SET_POINT for name in names if name + SET_POINT in self.plant}

        def courses(runs: Mapping[str, Run]) -> dict[str, pd.DataFrame]:
            chosen = {key: run for key, run in runs.items() if scenario in (None, key)}
            columns = [*names, *targets.values()]
            return {key: pd.DataFrame({name: run[name] for name in columns}) for key, run in chosen.items()}

        labels = {name: label(name, self.plant.unit_of(name)) for name in names}
        time_label = label("time", self.plant.time_unit)
        return plot_comparison(courses(self.runs_before), courses(self.runs), labels, targets, time_label, ax)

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
