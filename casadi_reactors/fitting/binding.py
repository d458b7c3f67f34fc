"""Which columns of a table drive a plant, and which measure it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..data.clock import Clock
from ..data.columns import Columns, Source, read_columns
from ..data.units import Quantity, format_quantity, to_number
from ..errors import InputError, listing, warn
from ..model.equations import column
from ..model.plant import Plant
from ..model.variables import GIVEN_ROLES, Role
from ..solvers.batch import evaluate_rows
from ..solvers.integrators.log import Log
from .experiment import Experiment

Initial = Mapping[str, Quantity]

MEASURABLE: tuple[Role, ...] = ("state", "algebraic", "output")
DRIVING: tuple[Role, ...] = ("input", "disturbance", "reading")
FIRST = "first"


@dataclass(frozen=True)
class Binding:
    """What the tables of one fit share.

    Attributes:
        measured: Names whose columns hold measurements.
        derived: Names whose measurements are these expressions of the driving columns.
        headers: The headers of names that the tables call otherwise.
    """

    plant: Plant
    estimated: Collection[str]
    measured: Sequence[str]
    derived: Mapping[str, str]
    headers: Mapping[str, str]

    def read(self, source: Source, what: str = "the data") -> Columns:
        """The columns of time, measurements and driving variables that ``source`` has."""
        plant, dynamic = self.plant, bool(self.plant.equations.nx)
        wanted = {name: plant.unit_of(name) for name in (*self.measured, *self.drivers)}
        return read_columns(
            source,
            {},
            wanted,
            columns=self.headers,
            times=["time"] if dynamic else [],
            clock=Clock(plant.time_unit),
            variables=plant.variables,
            what=what,
        )

    def log(self, columns: Columns, start: Quantity | None = None) -> tuple[Log, Indices]:
        """What drives the plant, and the positions of the rows that it comes from."""
        names = tuple(name for name in self.drivers if name in columns.table)
        values = _numbers(columns, names)
        for name, gaps in zip(names, np.isnan(values).T, strict=True):
            if gaps.all():
                raise InputError(f"{columns.place(name)} holds no numbers.")
        if not self.plant.equations.nx:
            rows = _complete_rows(columns, names, np.isnan(values))
            return Log(names, values[rows], rows.astype(float)), rows

        times = columns.table["time"].to_numpy()
        begin = times[0] if start in (None, FIRST) else to_number(start, self.plant.time_unit, "initial_time")
        rows = np.flatnonzero(times >= begin - 1e-12 * abs(begin))
        if not rows.size:
            raise InputError(f"{columns.source} ends at t = {format_quantity(times[-1])}, before the start.")
        if np.isnan(values).any():
            values = pd.DataFrame(values).ffill().bfill().to_numpy()
        return Log(names, values[rows], times[rows], min(begin, times[rows[0]])), rows

    def experiment(self, columns: Columns, initial: Initial, start: Quantity | None) -> Experiment:
        log, rows = self.log(columns, start)
        own_values = {name: _own_value(name, value, columns, rows) for name, value in initial.items()}
        plant = self.plant.replace(own_values)
        measured = _numbers(columns, self.measured)[rows]
        if self.derived:
            measured = np.hstack([measured, self._derive(plant, log)])
        if np.isnan(measured).all():
            raise InputError(
                f"{columns.source} has no measurements of {listing(self.channels)}. Its columns are: "
                f"{listing(columns.all_headers)}. Name the right ones with columns={{name: header}}."
            )
        return Experiment(plant, log, measured, columns, rows)

    @property
    def channels(self) -> list[str]:
        return [*self.measured, *self.derived]

    @property
    def drivers(self) -> list[str]:
        """A parameter follows a column only if the user says so."""
        chosen = [name for name in self.plant.names("parameter", "held") if name in self.headers]
        return [name for name in (*self.plant.names(*DRIVING), *chosen) if name not in self.estimated]

    def _derive(self, plant: Plant, log: Log) -> Array:
        known = set(plant.names(*GIVEN_ROLES)) - set(self.estimated)
        for name, text in self.derived.items():
            if others := [s.name() for s in ca.symvar(plant.expression(text)) if s.name() not in known]:
                raise InputError(
                    f"{text} stands for the measured {name}, so it must follow from the data alone, "
                    f"but it depends on {listing(others)}."
                )
        formulas = column(map(plant.expression, self.derived.values()))
        (values,) = evaluate_rows(
            ca.Function("derived", [plant.equations.symbols], [formulas]), log.rows(plant)
        )
        # A measurement that is not a number must be refused, not taken for a gap.
        return np.where(np.isnan(values), np.inf, values)


def _numbers(columns: Columns, names: Sequence[str]) -> Array:
    """[row, name], with NaN for a name that has no column."""
    numbers = np.full((len(columns.table), len(names)), np.nan)
    for position, name in enumerate(names):
        if name in columns.table:
            numbers[:, position] = columns.table[name].to_numpy()
    return numbers


def _complete_rows(columns: Columns, names: Sequence[str], gaps: Mask) -> Indices:
    """A correlation cannot be evaluated in a row that lacks one of its arguments."""
    if (lacking := np.flatnonzero(gaps.any(axis=1))).size:
        first = columns.place(names[gaps[lacking[0]].argmax()], int(lacking[0]))
        warn(f"{first} is empty. Rows that lack an input are left out: {lacking.size} of {len(gaps)}.")
    return np.flatnonzero(~gaps.any(axis=1))


def _own_value(name: str, value: Quantity, columns: Columns, rows: Indices) -> Quantity:
    """``"first"`` is the first value in the column of ``name``, and ``"first T"`` that in the column of T."""
    words = str(value).split(maxsplit=1)
    if words[:1] != [FIRST]:
        return value
    source = words[1].strip() if len(words) > 1 else name
    values = _numbers(columns, [source])[rows]
    if np.isnan(values).all():
        raise InputError(
            f"{name} is to start at the first {source}, but {source} is not among the data used."
        )
    return float(values[~np.isnan(values)][0])
