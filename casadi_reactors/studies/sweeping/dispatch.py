"""Handing out cases in batches, and again when a worker dies."""

import pickle
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from .packing import pack
from .pools import Pool
from .worker import Finished, Row

MOST_DEATHS = 3

# Long enough to hide the cost of sending, and short enough that an interruption loses little.
_BATCH_SECONDS = 0.2
_POLLING_SECONDS = 1.0


def dispatch(
    pool: Pool, cases: Sequence[Mapping[str, Any]], positions: Sequence[int]
) -> Iterator[tuple[int, Row | None]]:
    """The rows of the cases at ``positions`` as they finish; nothing for a case that kills every worker."""
    waiting, deaths = deque(positions), Counter[int]()
    suspects: deque[int] = deque()
    running: dict[Future[Finished], list[int]] = {}
    size = 1
    while waiting or suspects or running:
        capacity = pool.capacity()
        while (waiting or suspects) and len(running) < capacity:
            # Suspects run alone, to find the culprit. Towards the end batches shrink, to end together.
            fair = max(1, min(size, len(waiting) // (2 * capacity)))
            batch = [suspects.popleft()] if suspects else [waiting.popleft() for _ in range(fair)]
            running[pool.submit(pack({position: cases[position] for position in batch}, "cases"))] = batch

        for future in wait(running, _POLLING_SECONDS, FIRST_COMPLETED).done:
            batch, finished = running.pop(future), pool.collect(future)
            if finished is None:
                deaths.update(batch)
                suspects.extend(position for position in batch if deaths[position] < MOST_DEATHS)
                yield from ((position, None) for position in batch if deaths[position] == MOST_DEATHS)
            else:
                size = min(2 * size, 1 + int(_BATCH_SECONDS * len(batch) / (finished.seconds + 1e-6)))
                yield from ((position, pickle.loads(row)) for position, row in finished.rows.items())
