"""Dates, times of day and durations as they are written in cells, and one time axis for them all."""

import datetime
import re
from dataclasses import dataclass, replace

import pandas as pd

from ..arrays import Array
from ..errors import InputError, warn
from .headers import split_header
from .options import settled_by
from .places import first_cell
from .units import convert

UNDATED = pd.Timestamp("1900-01-01")
"""The day on which times of day are put when they have no date."""
DAY = pd.Timedelta(days=1)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?:[a-z]{3,9},? )?"
    rf"(?:\d{{1,4}}[-/]\d\d?[-/]\d{{1,4}}|\d{{4}}\.\d\d?\.\d\d?|\d\d?\. ?\d\d?\. ?(?:\d\d){{1,2}}"
    rf"|\d{{1,4}}[-. ]*{_MONTH}[-, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
_TIME = (
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(rf"^(?P<date>{_DATE})?[\sT,_]*(?:{_TIME})?$", re.IGNORECASE)
_ELAPSED = re.compile(r"(?i)elapsed|duration|run[ _]?time")
_FIRST_SAMPLE = pd.Timedelta(hours=1)  # 0:10:00 is far more often ten minutes into a run than after midnight
_NOW = ("now", "today")
_DAY_AND_MONTH = re.compile(r"(?<![\d\-/.])(\d\d?)([-/.]) ?(\d\d?)[-/.]")


def is_timestamp(cell: object) -> bool:
    if isinstance(cell, str):
        return any(map(str.isdigit, cell)) and bool(_STAMP.match(cell))
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta) and cell is not pd.NaT


def holds_timestamps(column: pd.Series) -> bool:
    """Whether most of the first cells are dates, times of day or durations."""
    if column.dtype.kind in "mMfiub":
        return column.dtype.kind in "mM"
    return bool(column.dropna().head(20).astype(object).map(is_timestamp).mean() >= 0.5)


def read_timestamps(column: pd.Series, day_first: bool | None) -> pd.Series:
    """A column without gap marks as timestamps or durations, with NaT where a cell holds anything else."""
    if column.dtype.kind in "mM":
        return column
    is_text = isinstance(column.dtype, pd.StringDtype)
    text = column if is_text else column.astype(object).map(_as_text, na_action="ignore")
    # pandas would read the words "now" and "today" off the computer's clock.
    if re.match(r"\d{4}-\d\d-\d\d[ T\d:.]*$", str(text.dropna().iloc[0])) and not text.isin(_NOW).any():
        try:
            return pd.to_datetime(text, format="ISO8601")
        except ValueError:
            pass  # not every cell is as regular as the first
    parts = _taken_apart(text)
    if parts["date"].isna().all():
        return _without_date(parts, column)
    if day_first is None:
        day_first = _shows_day_first(parts["date"], column)
    days = {date: _day(date, day_first) for date in parts["date"].dropna().unique()}
    times = _since_midnight(parts).fillna(pd.Timedelta(0))
    stamps = pd.to_datetime(parts["date"].map(days)) + times.where(times <= DAY)
    if parts["zone"].notna().any():
        offsets = {zone: _offset(zone) for zone in parts["zone"].dropna().unique()}
        stamps = (stamps - pd.to_timedelta(parts["zone"].map(offsets))).dt.tz_localize("UTC")
    return stamps.rename(column.name)


def _as_text(cell: object) -> str:
    if not isinstance(cell, datetime.timedelta):
        return str(cell)
    minutes, seconds = divmod(cell.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _taken_apart(text: pd.Series) -> pd.DataFrame:
    """The groups of `_STAMP`. A long log repeats its dates and its times of day, though not the pairs."""
    space = text.dropna().iloc[0].find(" ")
    if space > 0:
        dates, times = _groups(text.str[:space]), _groups(text.str[space:])
        if (dates["date"].notna() & times["hours"].notna() & text.str[space].eq(" ")).all():
            return times.assign(date=dates["date"])
    return _groups(text)


def _groups(text: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    groups = pd.Series(distinct, dtype=object).str.extract(_STAMP)
    groups["fraction"] = groups["fraction"].map(lambda digits: f"0.{digits}", na_action="ignore")
    numbers = dict.fromkeys(["hours", "minutes", "seconds", "fraction"], float)
    return groups.astype(numbers).iloc[codes].set_axis(text.index)


def _since_midnight(parts: pd.DataFrame) -> pd.Series:
    hours, minutes, seconds = parts["hours"], parts["minutes"], parts["seconds"]
    if parts["half"].notna().any():
        afternoon = parts["half"].isin(["p", "P"])
        hours = hours.where(parts["half"].isna(), hours % 12 + 12 * afternoon)
    whole = 3600 * hours.where(hours < 1e6) + 60 * minutes + seconds.fillna(0)
    return pd.to_timedelta(whole, unit="s") + _fraction(parts)


def _fraction(parts: pd.DataFrame) -> pd.Series:
    return pd.to_timedelta(parts["fraction"].fillna(0).mul(1e6).round().astype(int), unit="us")


def _without_date(parts: pd.DataFrame, column: pd.Series) -> pd.Series:
    """Durations, or times of day, which may pass midnight."""
    name, unit = split_header(str(column.name))
    times, form = _since_midnight(parts), unit.casefold()
    first = times.dropna().head(1)
    is_duration = times.max() >= DAY or first.eq(pd.Timedelta(0)).all() or bool(_ELAPSED.search(name))
    if parts["seconds"].isna().all():
        if re.fullmatch(r"m+(in)?:s+(ec)?", form) or parts["fraction"].notna().any():
            return ((times - _fraction(parts)) / 60 + _fraction(parts)).rename(column.name)
        if is_duration and not form.startswith("h"):
            raise InputError(
                f"{first_cell(column, times.eq(times.max()))} is ambiguous: it may be hours and minutes, or "
                "minutes and seconds. To say which, " + settled_by(f"units={{{name!r}: 'hh:mm'}} or 'mm:ss'")
            )
    elif parts["half"].isna().all():
        is_duration |= first.lt(_FIRST_SAMPLE).all()
    times += DAY * times.ffill().diff().lt(-DAY / 2).cumsum()
    return (times if is_duration else UNDATED + times).rename(column.name)


def _shows_day_first(dates: pd.Series, column: pd.Series) -> bool:
    """A number above 12 is a day, and so is the first in a date with points."""
    found = list(filter(None, map(_DAY_AND_MONTH.search, dates.dropna().unique())))
    if any(int(match[1]) > 12 or match[2] == "." for match in found):
        return True
    if found and all(int(match[3]) <= 12 for match in found):
        raise InputError(
            f"{first_cell(column, dates.eq(found[0].string))} is ambiguous: the day or the month may "
            "come first. To say which, " + settled_by("day_first=True or day_first=False")
        )
    return False


def _day(date: str, day_first: bool) -> pd.Timestamp:
    match = _DAY_AND_MONTH.search(date)
    if match:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = date[match.end() :].strip()
        date = f"{year if len(year) == 4 else '20' + year}-{month}-{day}"
    return pd.to_datetime(date, format="%Y-%m-%d" if match else "mixed", errors="coerce")


def _offset(zone: str) -> pd.Timedelta:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if zone[0] == "-" else 1) * pd.Timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))


@dataclass(frozen=True)
class Clock:
    """How times become numbers. The first column of times settles whatever is still open.

    Attributes:
        unit: The plant's time unit, if it has one.
        origin: The timestamp of time zero.
        running: Whether times have been read, so that it is too late to choose an origin.
    """

    unit: str = ""
    origin: pd.Timestamp | None = None
    running: bool = False

    def read(self, times: pd.Series, unit: str) -> "tuple[Array, Clock]":
        """Timestamps, durations or numbers in ``unit`` as elapsed time, and the clock for the next column."""
        origin = self.origin
        if times.dtype.kind == "M":
            if origin is None and not self.running:
                origin = times.iloc[0]
            times = _since(origin, times)
        if times.dtype.kind == "m":
            # After durations, a later file's 0:30:00 is a duration too, though it looks like a time of day.
            origin = UNDATED if origin is None else origin
            times, unit = times / pd.Timedelta(seconds=1), "s"
        if unit and not self.unit and not self.running:
            warn(f"The plant has no time_unit, so the times of {times.name!r} are counted in {unit}.")
        wanted = self.unit or unit
        elapsed = convert(times.to_numpy(), unit or wanted, wanted, "time")
        return elapsed, replace(self, unit=wanted, origin=origin, running=True)


def _since(origin: pd.Timestamp | None, stamps: pd.Series) -> pd.Series:
    if origin is None:
        raise InputError("These are clock times, but the times read before them are elapsed. Use one kind.")
    if (origin.tz is None) != (stamps.dt.tz is None):
        raise InputError("Some timestamps have a time zone and others have none. Write them all alike.")
    if stamps.iloc[0].year != UNDATED.year:
        if origin.year == UNDATED.year:
            raise InputError("These times have a date, but the times read before them have none.")
        return stamps - origin
    elapsed = stamps - UNDATED - (origin - origin.normalize())
    return elapsed + DAY if elapsed.iloc[0] < -DAY / 2 else elapsed
