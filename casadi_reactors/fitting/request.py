"""From the arguments of `fit` to its experiments."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.columns import Columns, Source
from ..data.units import Quantity
from ..errors import InputError, listing, nearest_name, unknown_name
from ..model.plant import Plant
from .experiments import DRIVING, MEASURABLE, Experiment, Initial, Layout


def read_experiments(
    plant: Plant,
    data: Source | Sequence[Source],
    estimated: Sequence[str],
    measured: Sequence[str] | Mapping[str, str] | None,
    headers: Mapping[str, str],
    initial: Initial | Sequence[Initial] | None,
    start: Quantity | Sequence[Quantity] | None,
) -> tuple[Layout, list[Experiment]]:
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("data is an empty list.")
    for name in headers.keys() - {"time", *plant.variables}:
        raise unknown_name(name, ["time", *plant.variables])
    names = plant.require(
        plant.names(*MEASURABLE) if measured is None else measured, *MEASURABLE, purpose="measured"
    )
    derived = {n: text for n, text in measured.items() if text != n} if isinstance(measured, Mapping) else {}
    layout = Layout(plant, estimated, [name for name in names if name not in derived], derived, headers)

    numbered = len(sources) > 1
    tables = [
        layout.read(each, f"table {n}" if numbered else "the data") for n, each in enumerate(sources, 1)
    ]
    found = [name for name in layout.measured if any(name in table.table for table in tables)]
    if measured is None and found:
        layout = dataclasses.replace(layout, measured=found)
    _require_columns(layout, tables)
    initials, starts = (
        _for_each(v, name, len(tables)) for v, name in ((initial, "initial"), (start, "start"))
    )
    own = zip(tables, initials, starts, strict=True)
    return layout, [layout.experiment(table, values or {}, time) for table, values, time in own]


def _require_columns(layout: Layout, tables: Sequence[Columns]) -> None:
    """One experiment may lack a channel that another has. A correlation needs something to vary."""
    plant, first = layout.plant, tables[0]
    present = {
        name for each in tables for name in each.table.columns[~np.isnan(each.table.to_numpy()).all(axis=0)]
    }
    lacking = [name for name in layout.measured if name not in present]
    if not plant.equations.nx and present.issubset(layout.measured):
        lacking += [name for name in plant.names(*DRIVING) if name not in layout.estimated]
    for name in lacking[:1]:
        if name in first.headers:
            raise InputError(f"{first.place(name)} holds no numbers.")
        raise InputError(
            f"There is no column {name!r} in {first.source}. The columns are: "
            f"{listing([*first.headers.values(), *first.unused])}. Name the right one with "
            f"columns={{{name!r}: {nearest_name(name, first.unused) or 'its header'!r}}}."
        )


def _for_each(value: Any, keyword: str, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{keyword} has {len(value)} entries, but there are {count} experiments.")
    return list(value)
