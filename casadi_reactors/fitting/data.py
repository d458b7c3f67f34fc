"""From the tables given to `fit` to its experiments: which columns drive the plant, and which measure it."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from ..arguments.settings import Selection, selected
from ..arrays import Array, Indices, Mask
from ..data.columns import Columns, no_column, read_columns
from ..data.places import row_place
from ..data.reader import Source
from ..data.timestamps import Clock
from ..data.units import Quantity, format_quantity, to_number
from ..errors import InputError, listing, unknown_name, warn
from ..model.equations import column
from ..model.evaluation import evaluate_rows
from ..model.plant import Plant
from ..model.variables import GIVEN_ROLES, Role
from ..solvers.integrate.log import Log
from .sheets import Sheet, read_sheets

Initial = Mapping[str, Quantity]

MEASURABLE: tuple[Role, ...] = ("state", "algebraic", "output")
DRIVING: tuple[Role, ...] = ("input", "disturbance", "reading")
FIRST = "first"

_HINTS = {
    "no column 'time'": "If each row is a steady state, give steady=True.",
    "time runs backwards": "If a column tells the runs apart, name it with by=.",
}


@dataclass(frozen=True, eq=False)
class Experiment:
    """``plant`` has this experiment's own values. ``measured`` is [row, channel], with NaN in its gaps.

    Attributes:
        rows: The position of each row in ``sheet``, which knows its place in the file.
        firsts: The values of ``plant`` that are first measurements, each with the name of what was measured.
    """

    plant: Plant
    log: Log
    measured: Array
    sheet: Sheet
    rows: Indices
    firsts: Mapping[str, str]

    @property
    def columns(self) -> Columns:
        return self.sheet.columns

    @property
    def present(self) -> Mask:
        """Where ``measured`` has no gap."""
        return ~np.isnan(self.measured)

    def with_log(self, **changes: Any) -> "Experiment":
        return dataclasses.replace(self, log=dataclasses.replace(self.log, **changes))

    def place(self, name: str, row: int) -> str:
        """The start of a message about one measured value."""
        if name in self.columns.headers:
            return self.columns.place(name, int(self.rows[row]))
        table = self.columns.table
        return f"{row_place(table, table.index[self.rows[row]])}, measured {name}"


@dataclass(frozen=True)
class Binding:
    """What the tables of one fit share.

    Attributes:
        measured: Names whose columns hold measurements.
        derived: Names whose measurements are these expressions of the driving columns.
        headers: The headers of names that the tables call otherwise.
        ramps: The driving variables whose rows are joined by straight lines.
    """

    plant: Plant
    estimated: Collection[str]
    measured: Sequence[str]
    derived: Mapping[str, str]
    headers: Mapping[str, str]
    ramps: Collection[str] = ()

    def read(self, source: Source, what: str = "the data") -> Columns:
        """The columns of time, measurements and driving variables that ``source`` has."""
        plant, dynamic = self.plant, bool(self.plant.equations.nx)
        wanted = {name: plant.unit_of(name) for name in (*self.measured, *self.drivers)}
        try:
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
        except InputError as error:
            hints = [hint for words, hint in _HINTS.items() if self.measured and words in str(error)]
            raise InputError(" ".join([str(error), *hints])) from None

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
        ramps = tuple(name for name in names if name in self.ramps)
        if np.isnan(values).any():
            values = _without_gaps(pd.DataFrame(values, times, names), ramps)
        return Log(names, values[rows], times[rows], min(begin, times[rows[0]]), ramps), rows

    def experiment(self, sheet: Sheet, initial: Initial, start: Quantity | None) -> Experiment:
        columns = sheet.columns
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
        sources = {
            name: _source(name, initial[name])
            for name in plant.names("state", *GIVEN_ROLES)
            if name in initial
        }
        firsts = {name: source for name, source in sources.items() if source in self.measured}
        return Experiment(plant, log, measured, sheet, rows, firsts)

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


def _without_gaps(table: pd.DataFrame, ramps: Sequence[str]) -> Array:
    """A value holds across a gap, or if it is one of ``ramps`` follows the line between its neighbours."""
    filled = table.ffill().bfill()
    for name in ramps:
        known = table[name].dropna()
        filled[name] = np.where(table[name].isna(), np.interp(table.index, known.index, known), table[name])
    return np.asarray(filled)


def _complete_rows(columns: Columns, names: Sequence[str], gaps: Mask) -> Indices:
    """A correlation cannot be evaluated in a row that lacks one of its arguments."""
    if (lacking := np.flatnonzero(gaps.any(axis=1))).size:
        first = columns.place(names[gaps[lacking[0]].argmax()], int(lacking[0]))
        warn(f"{first} is empty. Rows that lack an input are left out: {lacking.size} of {len(gaps)}.")
    return np.flatnonzero(~gaps.any(axis=1))


def _source(name: str, value: Quantity) -> str:
    """``"first"`` reads the column of ``name``, ``"first T"`` that of T, and any other value none."""
    words = str(value).split(maxsplit=1)
    if words[:1] != [FIRST]:
        return ""
    return words[1].strip() if len(words) > 1 else name


def _own_value(name: str, value: Quantity, columns: Columns, rows: Indices) -> Quantity:
    if not (source := _source(name, value)):
        return value
    values = _numbers(columns, [source])[rows]
    if np.isnan(values).all():
        raise InputError(f"{name} is to start at the first {source}, but {source} is not in the data used.")
    return float(values[~np.isnan(values)][0])


def read_tables(
    binding: Binding, data: Source | Sequence[Source], by: str | None, all_measured: bool
) -> tuple[Binding, list[Sheet]]:
    """One sheet for each experiment. Unless ``all_measured``, only what some sheet has stays measured."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("data is an empty list.")
    sheets = [
        sheet
        for number, source in enumerate(sources, start=1)
        for sheet in read_sheets(
            source, f"table {number}" if len(sources) > 1 else "the data", by, binding.read
        )
    ]
    for sheet in sheets:
        sheet.require_limits_only_in(binding.measured)
    tables = [sheet.columns for sheet in sheets]
    found = [name for name in binding.measured if any(name in each.table for each in tables)]
    if found and not all_measured:
        binding = dataclasses.replace(binding, measured=found)
    _require_columns(binding, tables)
    return binding, sheets


def experiments_from(
    binding: Binding,
    tables: Sequence[Sheet],
    initial: Initial | Sequence[Initial | None] | None,
    initial_time: Quantity | Sequence[Quantity | None] | None,
) -> list[Experiment]:
    values = _for_each(initial or {}, "initial", len(tables))
    times = _for_each(initial_time, "initial_time", len(tables))
    return [
        binding.experiment(table, own or {}, time)
        for table, own, time in zip(tables, values, times, strict=True)
    ]


def bind(
    plant: Plant,
    estimated: Sequence[str],
    measured: Sequence[str] | Mapping[str, str],
    headers: Mapping[str, str],
    interpolate: Selection,
) -> Binding:
    for name in headers:
        if name != "time" and name not in plant.variables:
            raise unknown_name(name, ["time", *plant.variables])
    names = plant.require(measured, *MEASURABLE, purpose="measured")
    formulas = measured if isinstance(measured, Mapping) else {}
    derived = {name: formula for name, formula in formulas.items() if formula != name}
    binding = Binding(plant, estimated, [name for name in names if name not in derived], derived, headers)
    return dataclasses.replace(binding, ramps=selected(interpolate, binding.drivers, "input to interpolate"))


def _require_columns(binding: Binding, tables: Sequence[Columns]) -> None:
    """One experiment may lack a channel that another has. A correlation needs something to vary."""
    plant, first = binding.plant, tables[0]
    filled: set[str] = set()
    for each in tables:
        filled.update(compress(each.headers, np.isfinite(each.table.to_numpy()).any(axis=0)))
    needed = list(binding.measured)
    if not plant.equations.nx and filled.issubset(needed):
        needed += [name for name in plant.names(*DRIVING) if name not in binding.estimated]
    for name in needed:
        if name in filled:
            continue
        if name in first.headers:
            raise InputError(f"{first.place(name)} holds no numbers.")
        raise no_column(name, name, first.source, first.all_headers, first.unused)


def _for_each(value: Any, keyword: str, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{keyword} has {len(value)} entries, but there are {count} experiments.")
    return list(value)
