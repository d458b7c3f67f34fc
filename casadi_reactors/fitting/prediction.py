"""The fitted plant at other conditions, with the bands that the uncertainty of the estimates gives it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..data.columns import Source
from ..data.units import label
from ..errors import InputError, listing, unknown_name
from ..model.plant import Plant
from ..results import Result, Summary
from ..solvers.integrators.log import Log
from ..solvers.integrators.sensitivity import Sensitivity
from .experiments import MEASURABLE, Layout
from .problem import FitProblem
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.style import AxesLike


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """``prediction["y"]`` is one column of ``table``.

    Attributes:
        table: The conditions; for each of ``names``, such as y, the columns ``y``, ``y_stderr``, ``y_lower``
            and ``y_upper``; and ``extrapolated``. The bands are for the model's value, without the noise of
            a new measurement. They are infinite where that value depends on what is undetermined.
    """

    plant: Plant
    conditions: tuple[str, ...]
    names: tuple[str, ...]
    level: float
    table: pd.DataFrame

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.table:
            raise unknown_name(name, self.table.columns, "column")
        return self.table[name]

    def summary(self) -> Summary:
        outside = int(self.table["extrapolated"].sum())
        note = f"{outside} of {len(self.table)} rows lie outside the data, where the model is untested."
        headline = f"Prediction of {listing(self.names)}, with {100 * self.level:g} % bands"
        return Summary(headline, {"Values": self.table}, (note,) if outside else ())

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"prediction": self.table.rename_axis("row")}

    def plot(self, ax: "AxesLike" = None) -> "Figure":
        """Each band against time or the first condition that varies, on the axes ``ax`` if given."""
        from ..plots.fits import plot_bands

        against = next(
            (name for name in self.conditions if self.table[name].nunique() > 1), self.conditions[0]
        )
        labels = {name: variable.label for name, variable in self.plant.variables.items()}
        labels.setdefault("time", label("time", self.plant.time_unit))
        return plot_bands(self.table, against, {name: labels[name] for name in (against, *self.names)}, ax)

    def _record(self) -> Mapping[str, Any]:
        return {"level": self.level, "values": self.table.to_dict("list")}


def predict(
    layout: Layout,
    problem: FitProblem,
    uncertainty: Uncertainty,
    conditions: Source | Mapping[str, Any],
    names: Sequence[str] | None,
    level: float,
) -> Prediction:
    """A plant with states runs from the start and the initial state of the first experiment."""
    plant = problem.plants(uncertainty.model.trial.values)[0]
    names = plant.require(problem.channels if names is None else names, *MEASURABLE, purpose="predicted")
    log = _read_conditions(layout, conditions, problem.experiments[0].log.start)
    values, own_slopes = Sensitivity(plant, names, problem.estimated).along(log, plant.vector)
    slopes = np.zeros((*values.shape, len(problem.names)))
    slopes[..., problem.slots[0]] = own_slopes

    given = ({"time": log.times} if problem.dynamic else {}) | dict(zip(log.names, log.values.T, strict=True))
    table = pd.DataFrame(given)
    for column, name in enumerate(names):
        errors = uncertainty.errors(slopes[:, column])
        reach = uncertainty.quantile(level) * errors
        table[name], table[f"{name}_stderr"] = values[:, column], errors
        table[f"{name}_lower"], table[f"{name}_upper"] = table[name] - reach, table[name] + reach
    table["extrapolated"] = _extrapolated(problem, plant, log)
    return Prediction(plant, tuple(given), tuple(names), level, table)


def _read_conditions(layout: Layout, conditions: Source | Mapping[str, Any], start: float) -> Log:
    """They may use the plant's names, or the headers of the data."""
    if isinstance(conditions, Mapping):
        for name in conditions.keys() - {"time", *layout.drivers}:
            raise unknown_name(name, [*layout.drivers, "time"], "condition")
        try:
            columns = np.broadcast_arrays(*map(np.atleast_1d, conditions.values()))
            conditions = pd.DataFrame(dict(zip(conditions, columns, strict=True)))
        except ValueError:
            raise InputError("Each condition is one number, or a list as long as the others.") from None
    own_names = set(conditions.columns) if isinstance(conditions, pd.DataFrame) else set()
    headers = {name: name if name in own_names else header for name, header in layout.headers.items()}
    layout = dataclasses.replace(layout, measured=[], headers=headers)
    log = layout.log(layout.read(conditions, "the conditions"))[0]
    if not (log.names or layout.plant.equations.nx):
        raise InputError(f"The conditions have no column for any of {listing(layout.drivers)}.")
    return dataclasses.replace(log, start=min(start, log.start))


def _extrapolated(problem: FitProblem, plant: Plant, log: Log) -> Mask:
    """Rows with an input outside its range in the data. A run stays marked, as it is after the last time."""
    outside = np.zeros(len(log.times), dtype=bool)
    for name in {*log.names, *(name for each in problem.experiments for name in each.log.names)}:
        seen = np.concatenate([_values_of(name, each.plant, each.log) for each in problem.experiments])
        values, slack = _values_of(name, plant, log), 1e-9 * np.abs(seen).max()
        outside |= (values < seen.min() - slack) | (values > seen.max() + slack)
    if problem.dynamic:
        longest = max(each.log.times[-1] - each.log.start for each in problem.experiments)
        outside = np.logical_or.accumulate(outside) | (log.times - log.start > longest * (1 + 1e-9))
    return outside


def _values_of(name: str, plant: Plant, log: Log) -> Array:
    return log.values[:, log.names.index(name)] if name in log.names else np.full(len(log.times), plant[name])
