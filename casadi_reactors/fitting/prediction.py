"""The fitted plant at other conditions, with the bands that the uncertainty of the estimates gives it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..arrays import Array, Mask
from ..data.reader import Source
from ..data.units import format_quantity, label, to_number
from ..errors import InputError, listing, unknown_name, warn
from ..model.cautions import cautions_at, has_ranges
from ..model.plant import Plant
from ..results import Result, Summary, names_or_axes_first
from ..solvers.integrate.log import Log
from ..solvers.roots.consistency import nearby_consistent
from ..vectors import Vectors
from ..verbs import listed
from .cautions import rows_along
from .data import MEASURABLE, Binding
from .growth import time_of_escape, time_to_run_away
from .problem import FitProblem
from .shooting import Minimum
from .statistics import Uncertainty

_MOST_SHOWN = 20  # rows of a summary, which are still taken in at a glance
_ROOTS_TRIED = 12  # rows of the data from whose roots other branches are looked for


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """``prediction["y"]`` is one column of ``table``.

    Attributes:
        table: The conditions; for each predicted name, such as y, the columns ``y``, ``y_stderr``,
            ``y_lower`` and ``y_upper``; and ``extrapolated``. The bands are for the model's value, without
            the noise of a new measurement. They are infinite where it depends on what is undetermined.
    """

    table: pd.DataFrame
    level: float
    _conditions: tuple[str, ...]
    _names: tuple[str, ...]
    _labels: Mapping[str, str]
    _warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Any:
        return Vectors(self.table).gather(name, self._column)

    def _column(self, name: str) -> pd.Series:
        if name not in self.table:
            raise unknown_name(name, self.table.columns, "column")
        return self.table[name]

    def summary(self) -> Summary:
        outside = int(self.table["extrapolated"].sum())
        note = f"{outside} of {len(self.table)} rows lie outside the data, where the model is untested."
        headline = f"Prediction of {listing(self._names)}, with {100 * self.level:g} % bands"
        count, shown = len(self.table), {"Values": self.table}
        if count > _MOST_SHOWN:
            rows = self.table.iloc[np.linspace(0, count - 1, _MOST_SHOWN).round().astype(int)]
            shown = {f"Values, in {_MOST_SHOWN} of the {count:,} rows of table": rows}
        return Summary(headline, shown, (*self._warnings, *[note] * bool(outside)))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"prediction": self.table.rename_axis("row")}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """Each band against time or the first condition that varies, on the axes ``ax`` if given."""
        varying = (name for name in self._conditions if self.table[name].nunique() > 1)
        return plots.plot_bands(self.table, next(varying, self._conditions[0]), self._names, self._labels, ax)

    def _record(self) -> Mapping[str, Any]:
        return {"level": self.level, "values": self.table.to_dict("list")}


def predict(
    binding: Binding,
    minimum: Minimum,
    uncertainty: Uncertainty,
    conditions: Source | Mapping[str, Any],
    names: Sequence[str] | None,
    level: float,
    experiment: int,
) -> Prediction:
    """A plant with states runs from the start and the initial state of the ``experiment``, counted from 0."""
    problem = minimum.model.problem
    plant = problem.plants(minimum.trial.values)[experiment]
    names = problem.channels if names is None else plant.vectors.expand(listed(names))
    plant.require(names, *MEASURABLE, purpose="predicted")
    log = _read_conditions(binding, conditions, problem.experiments[experiment].log.start)
    count, unstable = _foreseeable_rows(minimum, plant, log)
    roots, ambiguous = _roots_near_the_data(minimum, plant, log)
    values = np.full((len(log.times), len(names)), np.nan)
    full = uncertainty.full_model.problem
    sensitivities = np.zeros((*values.shape, len(full.names)))
    cautions: tuple[str, ...] = ()
    if count:
        foreseeable = dataclasses.replace(log, values=log.values[:count], times=log.times[:count])
        values[:count], own = full.sensitivity_of(names).along(foreseeable, plant.vector, roots=roots)
        sensitivities[:count, :, full.slots[experiment]] = own
        if has_ranges(plant):
            cautions = cautions_at(plant, rows_along(problem, plant, foreseeable, roots))
    for message in (warnings := tuple(filter(None, [unstable, ambiguous, *cautions]))):
        warn(message)

    given = ({"time": log.times} if problem.dynamic else {}) | log.columns
    table = pd.DataFrame(given)
    for column, name in enumerate(names):
        errors = np.where(np.isnan(values[:, column]), np.nan, uncertainty.errors(sensitivities[:, column]))
        reach = uncertainty.quantile(level) * errors
        table[name], table[f"{name}_stderr"] = values[:, column], errors
        table[f"{name}_lower"], table[f"{name}_upper"] = table[name] - reach, table[name] + reach
    table["extrapolated"] = _extrapolated(problem, plant, log)
    return Prediction(table, level, tuple(given), tuple(names), axis_labels(plant), warnings)


def _foreseeable_rows(minimum: Minimum, plant: Plant, log: Log) -> tuple[int, str]:
    """How many rows a run can reach before its errors take over, and a warning if that is not all."""
    problem, values, horizon = minimum.model.problem, minimum.trial.values, np.inf
    if minimum.collocated:
        horizon = log.start + time_to_run_away(problem, values)
    elif problem.dynamic:
        horizon = time_of_escape(problem, values, plant, log)
    if (count := int(np.searchsorted(log.times, horizon, side="right"))) == len(log.times):
        return count, ""
    return count, (
        "The plant is unstable and a prediction has no feedback, so it cannot be predicted beyond t = "
        f"{format_quantity(horizon, problem.plant.time_unit, 3)}, where errors have grown fifty-fold. Later "
        "rows are empty. The fitted course is in residuals. To go further, simulate a closed loop."
    )


def _roots_near_the_data(minimum: Minimum, plant: Plant, log: Log) -> tuple[Array | None, str]:
    """For a plant of algebraic equations alone, the root of each row on the branch of the nearest data.

    It comes with a warning if other data lead to other roots.
    """
    problem, nz = minimum.model.problem, plant.equations.nz
    if problem.dynamic or not nz:
        return None, ""
    runs, rows = list(problem.runs(minimum.trial.values)), log.rows(plant)
    known = np.vstack([np.asarray(problem.roots(*run)) for run in runs])
    seen = np.vstack([experiment.log.rows(own) for experiment, own in runs])[:, nz:]
    spans = np.ptp(seen, axis=0)
    spans[spans == 0] = np.inf
    nearest = [np.abs((seen - row[nz:]) / spans).sum(axis=1).argmin() for row in rows]
    others = np.argsort(known[:, 0])[np.linspace(0, len(known) - 1, _ROOTS_TRIED).astype(int)]
    chosen, several = np.full((len(rows), nz), np.nan), np.zeros(len(rows), dtype=bool)
    for starts in (known[nearest], *known[others]):
        rows[:, :nz] = starts
        found = nearby_consistent(plant, rows, plant.box[:nz])
        points = found.points[:, :nz]
        chosen = np.where(found.converged[:, None] & np.isnan(chosen), points, chosen)
        several |= found.converged & (np.abs(points - chosen) > 1e-5 * plant.scales[:nz]).any(axis=1)
    warning = (
        f"At {several.sum()} of the {len(rows)} conditions the plant has several solutions. Each row shows "
        "the branch of the nearest data; steady_states and continuation find them all."
    )
    return np.where(np.isnan(chosen), known[nearest], chosen), warning if several.any() else ""


def _read_conditions(binding: Binding, conditions: Source | Mapping[str, Any], start: float) -> Log:
    """They may use the plant's names, or the headers of the data."""
    if isinstance(conditions, Mapping):
        conditions = _as_table(binding, conditions)
    own_names = set(conditions.columns) if isinstance(conditions, pd.DataFrame) else set()
    headers = {name: name if name in own_names else header for name, header in binding.headers.items()}
    binding = dataclasses.replace(binding, measured=[], headers=headers)
    log = binding.log(binding.read(conditions, "the conditions"))[0]
    if not (log.names or binding.plant.equations.nx):
        raise InputError(f"The conditions have no column for any of {listing(binding.drivers)}.")
    return dataclasses.replace(log, start=min(start, log.start))


def _as_table(binding: Binding, conditions: Mapping[str, Any]) -> pd.DataFrame:
    units = {name: binding.plant.unit_of(name) for name in binding.drivers} | {
        "time": binding.plant.time_unit
    }
    columns = []
    for name, values in conditions.items():
        if name not in units:
            raise unknown_name(name, units, "condition")
        cells = np.atleast_1d(values)
        if cells.dtype.kind in "UO":
            cells = np.array([to_number(cell, units[name], name) for cell in cells.tolist()])
        columns.append(cells)
    try:
        return pd.DataFrame(dict(zip(conditions, np.broadcast_arrays(*columns), strict=True)))
    except ValueError:
        raise InputError("Each condition is one number, or a list as long as the others.") from None


def _extrapolated(problem: FitProblem, plant: Plant, log: Log) -> Mask:
    """Rows with an input outside its range in the data. A run stays marked, as it is after the last time."""
    outside = np.zeros(len(log.times), dtype=bool)
    for name in {*log.names, *problem.logged}:
        seen = np.concatenate([_values_of(name, each.plant, each.log) for each in problem.experiments])
        values, slack = _values_of(name, plant, log), 1e-9 * np.abs(seen).max()
        outside |= (values < seen.min() - slack) | (values > seen.max() + slack)
    if problem.dynamic:
        longest = max(each.log.times[-1] - each.log.start for each in problem.experiments)
        outside = np.logical_or.accumulate(outside) | (log.times - log.start > longest * (1 + 1e-9))
    return outside


def _values_of(name: str, plant: Plant, log: Log) -> Array:
    return log.columns.get(name, np.full(len(log.times), plant[name]))


def axis_labels(plant: Plant) -> dict[str, str]:
    labels = {name: variable.label for name, variable in plant.variables.items()}
    return {"time": label("time", plant.time_unit)} | labels
