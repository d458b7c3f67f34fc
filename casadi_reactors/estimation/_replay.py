"""Running an estimator over a recorded log."""

import dataclasses
from collections.abc import Iterator, Mapping
from itertools import pairwise

import pandas as pd

from ..arrays import Indices
from ..data.columns import Source
from ..errors import SolveError, warn
from ..interrupts import interruptible
from ..model.plant import Plant
from ..progress import tracked
from ._estimator import Columns, Estimator
from ._live import live
from ._method import Faults
from ._recording import Recording, read_recording
from ._replay_result import Replay, replay_result

_ROWS_AT_ONCE = 500


@interruptible
def replay(
    estimator: Plant | Estimator,
    log: Source,
    lab: Source | None = None,
    *,
    columns: Mapping[str, str] | None = None,
) -> Replay:
    """The estimates at every row of a recorded log, each from what was known at its time.

    Inputs hold from one row to the next, and one without a column stays at the model's value. Through a
    missing, impossible or frozen reading the estimator coasts on its model. Those rows are ``flagged``,
    listed in ``faults`` and warned of. `live` sets what counts as a bad reading for a geometric observer.

    Example:
        >>> run = replay(estimation.geometric(plant, indices={"T": 2}, rate=5.0), "log.csv", lab="lab.csv")
        >>> run["c_hat"]; run.prediction_errors; run.plot()

    Args:
        estimator: What `geometric`, `ekf`, `mhe` or `live` returned.
        log: A DataFrame or a file, with the column ``time`` and columns named as the plant's variables.
        lab: The same for laboratory samples, in any order, with ``time_drawn`` and ``time_reported``.
            A sample counts at the first and is never used before the second.
        columns: The headers of variables that the files call otherwise.

    Raises:
        SolveError: The model itself fails. ``partial`` is the replay up to there.
    """
    running = estimator if isinstance(estimator, Estimator) else live(estimator)
    recording = read_recording(running.method, log, lab, columns or {})
    offline = [name for name in running.method.measured if name not in recording.log]
    starts = recording.stretches(_ROWS_AT_ONCE)
    running = dataclasses.replace(
        running,
        method=running.method.without(offline) if offline else running.method,
        history=recording.longest_delay(starts),
    )

    parts: list[Columns] = []
    faults: Faults = []
    try:
        for first, part, found in _estimates(running, recording, starts):
            parts.append(part)
            faults += [(first + row, fault) for row, fault in found]
    except SolveError as error:
        partial = replay_result(running.method, recording, parts, faults) if parts else None
        raise SolveError(str(error), partial) from None
    result = replay_result(running.method, recording, parts, faults)
    if faults:
        warn(result.notes[0])
    return result


def _estimates(
    estimator: Estimator, recording: Recording, starts: Indices
) -> Iterator[tuple[int, Columns, Faults]]:
    """The first row, the columns and the faults of one stretch after another."""
    state, names = estimator.start(), estimator.screen.names
    nominal = dict(zip(names, state.watch.good, strict=True))
    readings = pd.DataFrame(nominal, recording.log.index).assign(**recording.log)[names].to_numpy()
    times, arrivals = recording.times, recording.arrivals()
    for first, end in tracked(list(pairwise([*starts.tolist(), len(times)])), "Replaying"):
        samples = arrivals.get(first, ())
        try:
            state, columns, faults = estimator.take(state, times[first:end], readings[first:end], samples)
        except SolveError:
            # Row by row the failure comes again, after the last rows that can be had.
            for row in range(first, end):
                single = slice(row, row + 1)
                state, columns, faults = estimator.take(state, times[single], readings[single], samples)
                samples = ()
                yield row, columns, faults
            raise
        yield first, columns, faults
