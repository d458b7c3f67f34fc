"""Columns of cells as numbers or times. What is neither gets a message with its place."""

import numpy as np
import pandas as pd

from ..errors import InputError
from .headers import matches, split_header
from .numbers import read_numbers, without_gaps
from .options import Options, settled_by
from .places import LINE, cell_place, first_cell
from .timestamps import UNDATED, holds_timestamps, read_timestamps

_SPREADSHEET_DAYS = (36_526, 55_000)  # the years 2000 to 2050


def as_far_as_possible(column: pd.Series, options: Options) -> pd.Series:
    """Numbers and times where cells hold them. Other text stays, to be refused if the column is used."""
    is_time = holds_timestamps(column)
    values = read_timestamps(column, options.day_first) if is_time else read_numbers(column, options)
    unread = values.isna() & column.notna()
    return values.astype(object).mask(unread, column.astype(object)) if unread.any() else values


def as_numbers(column: pd.Series, options: Options) -> pd.Series:
    """Finite numbers, and NaN in the gaps."""
    if column.dtype == float and not options.missing and not np.isinf(column.to_numpy()).any():
        return column
    column = without_gaps(column, options.missing)
    numbers = read_numbers(column, options)
    wrong = (numbers.isna() & column.notna()) | np.isinf(numbers)
    if wrong.any():
        text = str(column[wrong].iloc[0])[:60]
        raise InputError(
            f"{first_cell(column, wrong)} is not a number. Correct it or, if it stands for a gap, "
            + settled_by(f"missing=[{text!r}]")
        )
    return numbers


def as_times(table: pd.DataFrame, header: str, options: Options) -> pd.Series:
    """Numbers, timestamps or durations, one in every row. Times of day join a column of dates."""
    column = without_gaps(table[header], ())
    if column.isna().any():
        raise InputError(f"{cell_place(column, int(column.isna().argmax()))}: the row has no time.")
    if not holds_timestamps(column):
        return _as_elapsed(column, options)
    times = _as_timestamps(column, options)
    is_duration = times.dtype.kind == "m"
    if not (is_duration or times.iloc[0].year == UNDATED.year):
        return times
    if (days := _dates_beside(table, header, options)) is None:
        return times
    since_midnight = times - (times.dt.floor("D") if is_duration else times.dt.normalize())
    return (days + since_midnight).rename(header)


def _dates_beside(table: pd.DataFrame, header: str, options: Options) -> pd.Series | None:
    """The one other column that is called date. People write a date only in its first row."""
    found = matches("date", [other for other in table.columns if other != header])
    if len(found) != 1:
        return None
    dates = without_gaps(table[found[0]], ()).ffill()
    return _as_timestamps(dates, options).dt.normalize() if holds_timestamps(dates) else None


def _as_elapsed(column: pd.Series, options: Options) -> pd.Series:
    times = as_numbers(column, options)
    if column.index.name != LINE or split_header(str(column.name))[1]:
        return times
    if times.between(*_SPREADSHEET_DAYS).all() and times.max() - times.min() < 366:
        raise InputError(
            f"{first_cell(column, times.notna())} is ambiguous: it may be a spreadsheet's number for a date. "
            "To state the unit, " + settled_by(f"units={{{column.name!r}: 'day'}} or another")
        )
    return times


def _as_timestamps(column: pd.Series, options: Options) -> pd.Series:
    stamps = read_timestamps(column, options.day_first)
    if stamps.isna().any():
        raise InputError(f"{first_cell(column, stamps.isna())} is not a date or a time like the others.")
    return stamps
