"""Running an estimator over a recorded log."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..data.columns import Source
from ..errors import SolveError, warn
from ..model.plant import Plant
from ..progress import tracked
from ._estimator import Estimator
from ._live import live
from ._recording import Recording, read_recording
from ._replay_result import Replay, replay_result
from ._screen import Fault

_ROWS_AT_ONCE = 1000


def replay(
    estimator: Plant | Estimator,
    log: Source,
    lab: Source | None = None,
    *,
    columns: Mapping[str, str] | None = None,
) -> Replay:
    """The estimates at every row of a recorded log, each from what was known at its time.

    Inputs hold from one row to the next, and one without a column stays at the model's value. Through a
    missing, impossible or frozen reading the estimator coasts on its model; those rows are ``flagged``, listed
    in ``faults`` and warned of. To set what counts as a bad reading for a geometric observer, see `live`.

    Example:
        >>> run = replay(estimation.geometric(plant, indices={"T": 2}, rate=5.0), "log.csv", lab="lab.csv")
        >>> run["c_hat"]; run.prediction_errors; run.plot()

    Args:
        estimator: What `geometric`, `ekf`, `mhe` or `live` returned.
        log: A DataFrame or a file, with the column ``time`` and columns named as the plant's variables.
        lab: The same for laboratory samples, in any order, with ``time_drawn`` and ``time_reported``. A sample
            counts at the first and is never used before the second.
        columns: The headers of variables that the files call otherwise.

    Raises:
        SolveError: The model itself fails. ``partial`` is the replay up to there.
    """
    running = estimator if isinstance(estimator, Estimator) else live(estimator)
    recording = read_recording(running.method, log, lab, columns or {})
    running = dataclasses.replace(_for_columns(running, recording), history=recording.longest_delay())

    parts: list[pd.DataFrame] = []
    faults: list[Sequence[Fault]] = []
    try:
        for part, part_faults in _estimates(running, recording):
            parts.append(part)
            faults += part_faults
    except SolveError as error:
        partial = replay_result(running.method, recording, pd.concat(parts), faults) if parts else None
        raise SolveError(str(error), partial) from None
    result = replay_result(running.method, recording, pd.concat(parts), faults)
    if not result.faults.empty:
        warn(result.notes[0])
    return result


def _for_columns(estimator: Estimator, recording: Recording) -> Estimator:
    """The estimator that takes from the laboratory each measured variable that the log lacks."""
    offline = [name for name in estimator.method.measured if name not in recording.log]
    return dataclasses.replace(estimator, method=estimator.method.without(offline)) if offline else estimator


def _estimates(
    estimator: Estimator, recording: Recording
) -> Iterator[tuple[pd.DataFrame, list[list[Fault]]]]:
    """The outputs and the faults of one batch of rows after another; before a failure, of the last good rows."""
    state, names = estimator.start(), estimator.screen.names
    nominal = {name: channel.good for name, channel in zip(names, state.watch.channels, strict=True)}
    readings = pd.DataFrame(nominal | dict(recording.log.items()), recording.log.index)[names].to_numpy()
    times, arrivals, previous = recording.times.tolist(), recording.arrivals(), state.outputs
    for first in tracked(range(0, len(times), _ROWS_AT_ONCE), "Replaying"):
        states, failure = [], None
        try:
            for row, values in enumerate(readings[first : first + _ROWS_AT_ONCE].tolist(), first):
                state = estimator.take(state, times[row], values, arrivals.get(row, ()))
                states.append((state.timeline.memory, state.watch.channels, state.faults))
        except SolveError as error:
            failure = error
        if states:
            memories, channels, screened = zip(*states, strict=True)
            outputs, troubles = estimator.outputs(memories, previous)
            previous = np.array([outputs[name][-1] for name in estimator.method.columns])
            good = pd.DataFrame([[channel.good for channel in row] for row in channels], columns=names)
            yield (
                pd.DataFrame(outputs).join(good),
                [[*a, *b] for a, b in zip(screened, troubles, strict=True)],
            )
        if failure:
            raise failure
