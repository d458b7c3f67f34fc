"""From the arguments of `fit` to its experiments."""

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..data.columns import Columns, Source, no_column
from ..data.units import Quantity
from ..errors import InputError, unknown_name
from ..model.plant import Plant
from .binding import DRIVING, MEASURABLE, Binding, Initial
from .experiment import Experiment


def read_tables(
    plant: Plant,
    data: Source | Sequence[Source],
    estimated: Sequence[str],
    measured: Sequence[str] | Mapping[str, str] | None,
    headers: Mapping[str, str],
) -> tuple[Binding, list[Columns]]:
    """Without ``measured``, everything that the plant computes and some table has is measured."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("data is an empty list.")
    binding = _bind(plant, estimated, plant.names(*MEASURABLE) if measured is None else measured, headers)
    tables = [
        binding.read(source, f"table {number}" if len(sources) > 1 else "the data")
        for number, source in enumerate(sources, start=1)
    ]
    found = [name for name in binding.measured if any(name in each.table for each in tables)]
    if measured is None and found:
        binding = dataclasses.replace(binding, measured=found)
    _require_columns(binding, tables)
    return binding, tables


def experiments_from(
    binding: Binding,
    tables: Sequence[Columns],
    initial: Initial | Sequence[Initial] | None,
    initial_time: Quantity | Sequence[Quantity] | None,
) -> list[Experiment]:
    values = _for_each(initial or {}, "initial", len(tables))
    times = _for_each(initial_time, "initial_time", len(tables))
    return [
        binding.experiment(table, own or {}, time)
        for table, own, time in zip(tables, values, times, strict=True)
    ]


def _bind(
    plant: Plant,
    estimated: Sequence[str],
    measured: Sequence[str] | Mapping[str, str],
    headers: Mapping[str, str],
) -> Binding:
    for name in headers:
        if name != "time" and name not in plant.variables:
            raise unknown_name(name, ["time", *plant.variables])
    names = plant.require(measured, *MEASURABLE, purpose="measured")
    formulas = measured if isinstance(measured, Mapping) else {}
    derived = {name: formula for name, formula in formulas.items() if formula != name}
    return Binding(plant, estimated, [name for name in names if name not in derived], derived, headers)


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
