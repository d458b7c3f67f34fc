"""One time axis for the columns of a file, and for files that belong together."""

from dataclasses import dataclass, replace

import pandas as pd

from ..arrays import Array
from ..errors import InputError, warn
from .timestamps import DAY, UNDATED
from .units import convert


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

    def read(self, times: pd.Series, unit: str) -> tuple[Array, "Clock"]:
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
