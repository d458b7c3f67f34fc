"""The result of following a plant in time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..arrays import Array
from ..data import units
from ..data.units import Quantity, to_difference, to_number
from ..errors import unknown_name
from ..model.plant import Plant, clocks_of
from ..model.variables import COMMAND, ESTIMATE, SET_POINT, Variable
from ..results import MOST_PANELS, Result, Summary, lazy_tables, names_or_axes_first
from ..vectors import Vectors
from ..verbs import Names, listed

_COMPANIONS = (SET_POINT, ESTIMATE)
_NEGLIGIBLE = 1e-7  # of a variable's size: what integration adds to an error
_SETTLING_BAND = 0.05  # the textbook's 5 %


@lazy_tables("table")
@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """A plant's trajectory. ``run["T"]`` is one variable against time; a vector is a DataFrame.

    Attributes:
        plant: The plant as it was given.
        table: Indexed by time, with a column for each variable. Constant parameters are left out.
        notes: What the run warned of, such as a variable that left its bounds.
        fired: The time and the name of each event; `events` has them as a table.
    """

    plant: Plant
    table: pd.DataFrame
    notes: tuple[str, ...] = field()
    fired: tuple[tuple[float, str], ...] = field(default=(), kw_only=True)

    def __getitem__(self, name: str) -> Any:
        return self.table[name] if name in self.table else self._vectors.gather(name, self._series)

    @cached_property
    def _vectors(self) -> Vectors:
        return Vectors([*self.table, *self.plant.names("parameter")])

    def _series(self, name: str) -> pd.Series:
        if name in self.table:
            return self.table[name]
        if name in self.plant.names("parameter"):
            return pd.Series(self.plant[name], self.table.index, name=name)
        raise unknown_name(name, self.table.columns)

    def __contains__(self, name: object) -> bool:
        return name in self.table or any(
            each in self.table for each in self._vectors.get(str(name), {}).values()
        )

    @property
    def events(self) -> pd.DataFrame:
        """The ``time`` and the name of each ``event`` that fired, in order. ``until`` counts as one."""
        return pd.DataFrame(list(self.fired), columns=["time", "event"]).astype({"time": float})

    @property
    def final(self) -> pd.Series:
        """The last row, less the outputs: ``plant.replace(run.final)`` carries on from there."""
        settable = set(self.plant.variables) - set(self.plant.names("output"))
        last = self.table.iloc[-1][[name for name in self.table if name in settable]]
        hidden = [name for name in clocks_of(self.plant) if name not in last]
        return pd.concat([last, pd.Series(last.name, hidden)]).rename(last.name) if hidden else last

    @property
    def time_saturated(self) -> pd.Series:
        """For how long each input that has limits stayed on one. Finer ``times`` make it more exact."""
        wired = [name for name in self.table if name + COMMAND in self]
        given = [name for name in self.plant.names("input") if not name.endswith(SET_POINT)]
        variables = map(self.plant.variable, wired + given)
        times = {v.name: self._time_on_limits(v) for v in variables if np.isfinite([v.lower, v.upper]).any()}
        return pd.Series(times, name="time saturated", dtype=float)

    @property
    def performance(self) -> pd.DataFrame:
        """For each variable with a set point: `settling_time`, the last error, and IAE, ISE and ITAE."""
        errors = {
            name: self[name] - self[name + SET_POINT] for name in self.table if name + SET_POINT in self
        }
        rows = {
            name: {"settling time": self.settling_time(name), "offset": e.iloc[-1], **_error_integrals(e)}
            for name, e in errors.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def settling_time(
        self, name: str, target: Quantity | None = None, within: Quantity | None = None
    ) -> float:
        """The time from the start after which ``name`` stays near its target; NaN if it ends outside.

        Args:
            name: Any variable.
            target: By default its set point, or its last value if it has none.
            within: How near, in its unit. The default is 5 % of the initial error or, in a run that starts
                on target, of the largest.
        """
        series, unit = self[name], self.plant.unit_of(name)
        default = self[name + SET_POINT] if name + SET_POINT in self else series.iloc[-1]
        error = series - (default if target is None else to_number(target, unit, "the target"))
        if within is None:
            first, largest = abs(error.iloc[0]), error.abs().max()
            noise = _NEGLIGIBLE * series.abs().max()
            within = max(_SETTLING_BAND * (first if first > _SETTLING_BAND * largest else largest), noise)
        return _last_time_outside(error, to_difference(within, unit, "within")) - float(error.index[0])

    def summary(self) -> Summary:
        start, end = self.table.index[[0, -1]]
        span = f"{units.format_quantity(start)} to {units.format_quantity(end, self.plant.time_unit)}"
        values, saturated = self._extremes(), self.time_saturated
        moving = (values["min"] < values["max"]) | values.index.isin(self.plant.names("state"))
        telling = moving & ~values.index.map(self.plant.is_inner).astype(bool)
        tables = {"Values": values[telling] if telling.any() else values}
        if not (performance := self.performance).empty:
            tables |= {"Control": performance, "On a limit": saturated[saturated > 0].to_frame()}
        if self.fired:
            times = self.events.groupby("event", sort=False)["time"]
            tables["Events"] = times.agg(["count", "first", "last"])
        return Summary(f"Run of {self.plant.name} from {span}", tables, self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        labels = self._labels()
        tables = {"run": self.table.rename(columns=labels).rename_axis(labels["time"])}
        if self.fired:
            tables["events"] = self.events.set_index("time").rename_axis(labels["time"])
        return tables

    @names_or_axes_first
    def plot(
        self,
        names: Names | None = None,
        ax: "plots.AxesLike" = None,
        *,
        label: str = "",
        vectors: "plots.VectorStyle" = None,
    ) -> "plots.Figure":
        """One panel for each of ``names``, with its set point and estimate, on the axes ``ax`` if given.

        The default is the states and whatever drives them. To compare runs, give each a ``label`` and the
        axes of the first: ``other.plot(names, figure.axes, label="tuned")``. A vector has one panel, with
        ``vectors`` choosing ``"curves"`` or a colour ``"map"``; the default is a map for a long profile.
        """
        names = listed(names) or self._main_names()
        groups = [[name, *(name + end for end in _COMPANIONS if name + end in self)] for name in names]
        table = {name: self[name] for group in groups for name in group}
        return plots.plot_series(table, groups, self._labels(), ax, label, vectors)

    def _record(self) -> Mapping[str, Any]:
        span = self.table.index[[0, -1]].tolist()
        record = {"times": span, "values": self._extremes(), "notes": self.notes}
        if not (performance := self.performance).empty:
            record |= {"performance": performance, "time_saturated": self.time_saturated}
        if self.fired:
            record["events"] = [{"time": t, "event": event} for t, event in self.fired]
        return record

    def _time_on_limits(self, variable: Variable) -> float:
        times = self.table.index.to_numpy()
        if variable.name + COMMAND in self:
            command = self[variable.name + COMMAND].to_numpy()
            beyond = [command - variable.upper, variable.lower - command]
            return sum(_time_positive(times, excess) for excess in beyond if np.isfinite(excess[0]))
        held = self[variable.name].to_numpy()[:-1]
        return float(np.diff(times) @ ((held <= variable.lower) | (held >= variable.upper)))

    def _extremes(self) -> pd.DataFrame:
        numbers = self.table.select_dtypes("number")
        first, last = numbers.iloc[0], numbers.iloc[-1]
        extremes = {"start": first, "end": last, "min": numbers.min(), "max": numbers.max()}
        return pd.DataFrame(extremes).assign(unit=[self.plant.unit_of(name) for name in numbers])

    def _labels(self) -> dict[str, str]:
        names = (*self.plant.variables, *self.table, *self._vectors)
        labels = {name: units.label(name, self.plant.unit_of(name)) for name in names}
        return labels | {"time": units.label("time", self.plant.time_unit)}

    def _main_names(self) -> list[str]:
        """States, then what moves. A block's inner variables have dotted names and are left out."""
        numbers = self.table.select_dtypes("number")
        moving = set(numbers.columns[numbers.max() > numbers.min()])
        wired = [name for name in self.table if name + COMMAND in self]
        controlled = [name for name in self.table if name + SET_POINT in self]
        driving = [*controlled, *wired, *self.plant.names("input", "disturbance", "discrete")]
        following = self.plant.names("algebraic", "output")
        names = [*self.plant.names("state"), *(name for name in (*driving, *following) if name in moving)]
        shown = [name for name in dict.fromkeys(names) if name in self and not self.plant.is_inner(name)]
        shown = self.plant.gathered(shown, apart=controlled)
        alone = [n for n in shown if not any(n == other + end for other in shown for end in _COMPANIONS)]
        return alone[:MOST_PANELS] or list(numbers.columns[:MOST_PANELS])


def _last_time_outside(error: pd.Series, band: float) -> float:
    """When the size of ``error`` last exceeds ``band``; NaN if it still does at the end."""
    times, errors = error.index.to_numpy(), error.to_numpy()
    outside = np.flatnonzero(np.abs(errors) > band)
    if not outside.size:
        return float(times[0])
    if (k := outside[-1]) == len(times) - 1:
        return np.nan
    share = (errors[k] - np.copysign(band, errors[k])) / (errors[k] - errors[k + 1])
    return float(times[k] + share * (times[k + 1] - times[k]))


def _error_integrals(error: pd.Series) -> dict[str, float]:
    """∫|e| dt, ∫e² dt and ∫t |e| dt, with t counted from the start."""
    times, size = error.index.to_numpy(), np.abs(error.to_numpy())
    integrands = {"IAE": size, "ISE": size**2, "ITAE": (times - times[0]) * size}
    return {name: float(np.trapezoid(values, times)) for name, values in integrands.items()}


def _time_positive(times: Array, values: Array) -> float:
    """For how long ``values`` is above zero."""
    high, low = np.maximum(values[:-1], values[1:]), np.minimum(values[:-1], values[1:])
    crossing = (low < 0) & (high > 0)
    shares = (high > 0).astype(float)
    shares[crossing] = high[crossing] / (high[crossing] - low[crossing])
    return float(shares @ np.diff(times))
