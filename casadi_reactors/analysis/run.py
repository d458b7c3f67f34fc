"""The result of following a plant in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..data.units import format_quantity, label
from ..errors import unknown_name
from ..model.plant import Plant
from ..results import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.style import AxesLike

_MOST_PANELS = 12
_COMPANIONS = ("_sp", "_hat")


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """A plant's motion. ``run["T"]`` is one variable against time.

    Attributes:
        plant: The plant as it was given.
        table: Indexed by time, with a column for each variable. Constant parameters are left out.
        notes: What the run warned of, such as a variable that left its bounds.
    """

    plant: Plant
    table: pd.DataFrame
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.table:
            return self.table[name]
        if name in self.plant.names("parameter"):
            return pd.Series(self.plant[name], self.table.index, name=name)
        raise unknown_name(name, self.table.columns)

    def __contains__(self, name: object) -> bool:
        return name in self.table

    @property
    def final(self) -> pd.Series:
        """The last row, less the outputs: ``plant.replace(run.final)`` carries on from there."""
        settable = set(self.plant.variables) - set(self.plant.names("output"))
        return self.table.iloc[-1][[name for name in self.table if name in settable]]

    def summary(self) -> Summary:
        start, end = self.table.index[[0, -1]]
        span = f"{format_quantity(start)} to {format_quantity(end, self.plant.time_unit)}"
        return Summary(f"Run of {self.plant.name} from {span}", {"Values": self._extremes()}, self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        labels = self._labels()
        return {"run": self.table.rename(columns=labels).rename_axis(labels["time"])}

    def plot(self, names: str | Sequence[str] | None = None, ax: "AxesLike" = None) -> "Figure":
        """One panel for each of ``names``, with its set point and estimate, on the axes ``ax`` if given.

        The default is the states and whatever drives them.
        """
        from ..plots.series import plot_series

        names = [names] if isinstance(names, str) else names or self._main_names()
        groups = [[name, *(name + end for end in _COMPANIONS if name + end in self)] for name in names]
        table = pd.DataFrame({name: self[name] for group in groups for name in group})
        return plot_series(table, groups, self._labels(), ax)

    def _record(self) -> Mapping[str, Any]:
        return {"times": self.table.index[[0, -1]].tolist(), "values": self._extremes(), "notes": self.notes}

    def _extremes(self) -> pd.DataFrame:
        numbers = self.table.select_dtypes("number")
        extremes = {
            "start": numbers.iloc[0],
            "end": numbers.iloc[-1],
            "min": numbers.min(),
            "max": numbers.max(),
        }
        return pd.DataFrame(extremes).assign(unit=[self.plant.unit_of(name) for name in numbers])

    def _labels(self) -> dict[str, str]:
        labels = {
            name: label(name, self.plant.unit_of(name)) for name in (*self.plant.variables, *self.table)
        }
        return labels | {"time": label("time", self.plant.time_unit)}

    def _main_names(self) -> list[str]:
        """States, then what moves. A block's inner variables have dotted names and are left out."""
        numbers = self.table.select_dtypes("number")
        moving = set(numbers.columns[numbers.max() > numbers.min()])
        driving = self.plant.names("input", "disturbance")
        following = self.plant.names("algebraic", "output")
        names = [*self.plant.names("state"), *(name for name in (*driving, *following) if name in moving)]
        shown = [name for name in names if name in self and "." not in name]
        alone = [n for n in shown if not any(n == other + end for other in shown for end in _COMPANIONS)]
        return alone[:_MOST_PANELS] or list(numbers.columns[:_MOST_PANELS])
