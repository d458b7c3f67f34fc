"""A log and a laboratory file, read for one estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, Indices
from ..data.clock import Clock
from ..data.columns import Columns, Source, read_columns
from ..errors import InputError, listing, unknown_name
from ._estimator import DRAWN, REPORTED
from ._method import Method, Sample, unknown_names


@dataclass(frozen=True, eq=False)
class Recording:
    """The numbers of both, in the model's units.

    Attributes:
        log: The variables that were logged, indexed by time.
        lab: The two times and the results of each sample.
        notes: What was absent or left unused.
    """

    log: pd.DataFrame
    lab: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def times(self) -> Array:
        return np.asarray(self.log.index, dtype=float)

    def arrivals(self) -> dict[int, list[Sample]]:
        """The samples by the first row at which they are known."""
        arrivals: dict[int, list[Sample]] = {}
        for _, results in self.lab.iterrows():
            sample = Sample(results[DRAWN], results[REPORTED], dict(results.drop([DRAWN, REPORTED]).dropna()))
            arrivals.setdefault(int(np.searchsorted(self.times, sample.reported)), []).append(sample)
        return arrivals

    def stretches(self, longest: int) -> Indices:
        """The first row of each stretch, within which no sample is drawn or reported."""
        events = np.searchsorted(self.times, self.lab[[DRAWN, REPORTED]].to_numpy().ravel())
        return np.union1d(np.arange(0, len(self.times), longest), events[events < len(self.times)])

    def longest_delay(self, starts: Indices) -> int:
        """The most stretches that must be gone through again for one sample."""
        drawn, reported = (np.searchsorted(self.times[starts], self.lab[name]) for name in (DRAWN, REPORTED))
        return int((reported - drawn)[reported < len(starts)].max(initial=0)) + 1


def read_recording(method: Method, log: Source, lab: Source | None, columns: Mapping[str, str]) -> Recording:
    """A measured variable may come from either file."""
    model, known = method.model, ["time", DRAWN, REPORTED, *method.given, *unknown_names(method.model)]
    for name in columns.keys() - known:
        raise unknown_name(name, known)
    units = {name: variable.unit for name, variable in model.variables.items()}

    if isinstance(log, pd.DataFrame):
        log = log.replace([np.inf, -np.inf], np.nan)

    def read_log(required: Sequence[str]) -> Columns:
        return read_columns(
            log,
            {name: units[name] for name in required},
            {name: units[name] for name in (*method.given, *method.measured)},
            columns=columns,
            times=["time"],
            clock=Clock(model.time_unit),
            variables=units,
            what="the log",
        )

    logged = read_log(())
    absent = [name for name in method.given if name not in logged.table]
    notes = [f"Not in the log, and kept at the model's values: {listing(absent)}."] if absent else []
    samples, unused = _read_samples(method, lab, logged, columns)
    notes += unused
    if lacking := [name for name in method.measured if name not in logged.table and name not in samples]:
        read_log(lacking)  # for the reader's message, which names the nearest header
    table = logged.table.set_index("time")
    unlogged = [
        name for name in method.measured if name in table and name in samples and table[name].isna().all()
    ]
    return Recording(table.drop(columns=unlogged), samples, tuple(notes))


def _read_samples(
    method: Method, lab: Source | None, logged: Columns, columns: Mapping[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """The laboratory's table on the clock of the log, and a note of any columns that are not used."""
    model = method.model
    if lab is None:
        return pd.DataFrame(columns=[DRAWN, REPORTED], dtype=float), []
    if isinstance(lab, pd.DataFrame) and lab.empty:
        expected = [name for name in lab if name in model]
        return pd.DataFrame(columns=[DRAWN, REPORTED, *expected], dtype=float), []
    units = {name: variable.unit for name, variable in model.variables.items()}
    reported = read_columns(
        lab,
        {},
        {name: units[name] for name in unknown_names(model)},
        columns={name: header for name, header in columns.items() if name not in logged.table},
        times=[DRAWN, REPORTED],
        clock=logged.clock,
        ordered=False,
        variables=units,
        what="the laboratory table",
    )
    _require_samples(reported, method)
    notes = [f"Not used from {reported.source}: {listing(reported.unused)}."] if reported.unused else []
    return reported.table, notes


def _require_samples(lab: Columns, method: Method) -> None:
    if set(lab.table) == {DRAWN, REPORTED}:
        raise InputError(
            f"No column of {lab.source} names a variable of the model. It has {listing(lab.unused)}; "
            f"name one of {listing(unknown_names(method.model))} with columns={{name: header}}."
        )
    for position in np.flatnonzero(lab.table[REPORTED] < lab.table[DRAWN])[:1]:
        raise InputError(f"{lab.place(REPORTED, position)}: the sample is reported before it was drawn.")
