"""Late samples: the recent past is kept, and lived through again when the laboratory reports on it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from ._method import Memory, Method, Progress, Rows, Sample


class Stretch(NamedTuple):
    """Rows between which no sample is drawn or reported.

    Attributes:
        since: The time of the row before them.
        before: The memory then, which a saved state keeps for only a few stretches.
    """

    since: float
    rows: Rows
    before: Memory | None


class Timeline(NamedTuple):
    """The present ``memory``, the ``past`` rows, and the ``samples`` that were reported during them."""

    memory: Memory | None = None
    past: tuple[Stretch, ...] = ()
    samples: tuple[Sample, ...] = ()

    def reaches(self, t: float) -> bool:
        return t > self.past[0].since


def with_rows(timeline: Timeline, method: Method, rows: Rows) -> Timeline:
    """The timeline with ``rows`` appended to its past, but not yet taken in."""
    if timeline.memory is None:
        start = float(rows.times[0])
        stretch = Stretch(math.nextafter(start, -math.inf), rows, method.start(start))
    else:
        stretch = Stretch(timeline.memory["t"], rows, timeline.memory)
    return timeline._replace(past=(*timeline.past, stretch))


def caught_up(
    timeline: Timeline, method: Method, arrived: Sequence[Sample], kept: int
) -> tuple[Timeline, Progress]:
    """Take in the last stretch, after going back to the earliest of the samples that ``arrived`` with it.

    At least the last ``kept`` stretches stay within reach.
    """
    past = list(timeline.past)
    samples = sorted((*timeline.samples, *arrived), key=lambda sample: (sample.drawn, sample.reported))
    earliest = min((sample.drawn for sample in arrived), default=math.inf)
    first = min(bisect_left(past, earliest, key=lambda stretch: stretch.rows.times[0]), len(past) - 1)
    while (memory := past[first].before) is None:
        first -= 1
    for position in range(first, len(past)):
        past[position] = past[position]._replace(before=memory)
        progress = _through(method, memory, past[position], samples)
        memory = progress.memory

    oldest = max(len(past) - kept, 0)
    if past[oldest].before is not None:
        past = past[oldest:]
    current = (sample for sample in samples if sample.reported > past[0].since)
    return Timeline(memory, tuple(past), tuple(current)), progress


def _through(method: Method, memory: Memory, stretch: Stretch, samples: Sequence[Sample]) -> Progress:
    """The rows of ``stretch``, by way of what happened to samples just before them."""
    events = []
    for sample in samples:
        for t, act in ((sample.drawn, method.draw), (sample.reported, method.report)):
            if stretch.since < t <= stretch.rows.times[0]:
                events.append((t, act, sample))
    memory = memory | {"trouble": ""}
    for t, act, sample in sorted(events, key=lambda event: event[0]):
        memory = act(method.advance(memory, t, stretch.rows), sample)
    return method.read(memory, stretch.rows)
