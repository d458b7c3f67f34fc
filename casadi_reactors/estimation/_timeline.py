"""Late samples: the recent past is kept, and lived through again when the laboratory reports on it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from ._method import Memory, Method, Row, Sample


class Moment(NamedTuple):
    """A row, the time of the row before it, and the memory then, which a saved state has for few rows."""

    since: float
    row: Row
    before: Memory | None


class Timeline(NamedTuple):
    """The present ``memory``, the ``past`` rows, and the ``samples`` that were reported during them."""

    memory: Memory | None = None
    past: tuple[Moment, ...] = ()
    samples: tuple[Sample, ...] = ()

    def reaches(self, t: float) -> bool:
        return t > self.past[0].since


def with_row(timeline: Timeline, method: Method, row: Row) -> Timeline:
    """The timeline with ``row`` appended to its past, but not yet taken in."""
    if timeline.memory is None:
        moment = Moment(math.nextafter(row.t, -math.inf), row, method.start(row.t))
    else:
        moment = Moment(timeline.past[-1].row.t, row, timeline.memory)
    return Timeline(timeline.memory, (*timeline.past, moment), timeline.samples)


def lived(timeline: Timeline, method: Method, arrived: Sequence[Sample], kept: int) -> Timeline:
    """Take in the last row, after going back to the first of the samples that ``arrived`` with it.

    At least the last ``kept`` rows stay within reach.
    """
    past, samples = timeline.past, timeline.samples
    first = len(past) - 1
    if arrived:
        samples = tuple(sorted((*samples, *arrived), key=lambda sample: sample[:2]))
        first = bisect_left(past, min(sample.drawn for sample in arrived), key=lambda moment: moment.row.t)
    while (memory := past[first].before) is None:
        first -= 1
    revised = []
    for since, row, _ in past[first:]:
        revised.append(Moment(since, row, memory))
        memory = _through(method, memory, since, row, samples)
    past = (*past[:first], *revised) if arrived else past

    oldest = max(len(past) - kept, 0)
    if past[oldest].before is not None:
        past = past[oldest:]
        samples = tuple(sample for sample in samples if sample.reported > past[0].since)
    return Timeline(memory, past, samples)


def _through(method: Method, memory: Memory, since: float, row: Row, samples: Sequence[Sample]) -> Memory:
    """From the previous row to ``row``, by way of what happened to samples in between."""
    events = []
    for sample in samples:
        if since < sample.drawn <= row.t:
            events.append((sample.drawn, method.draw, sample))
        if since < sample.reported <= row.t:
            events.append((sample.reported, method.report, sample))
    memory = memory | {"trouble": ""}
    for t, act, sample in sorted(events, key=lambda event: event[0]):
        memory = act(method.advance(memory, t, row), sample)
    return method.read(method.advance(memory, row.t, row), row)
