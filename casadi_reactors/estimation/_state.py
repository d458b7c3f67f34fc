"""The state of a running estimator, and its form as JSON. Every number comes back to the last bit."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..results import plain
from ._method import Fault, Memory, Method, Rows, Sample
from ._screen import Watch
from ._timeline import Stretch, Timeline

STATE_FORMAT = 1
_ROWS_A_MEMORY = 50


class State(NamedTuple):
    """All that an estimator knows. ``faults`` lists what was wrong at the latest step."""

    watch: Watch
    timeline: Timeline
    outputs: Array
    faults: Sequence[Fault] = ()


def to_json(state: State, method: Method) -> str:
    """Only a few past rows keep their memory: the others' follow from those."""
    memory, past, samples = state.timeline
    thinned, last_kept = [], -_ROWS_A_MEMORY
    for position, stretch in enumerate(past):
        keep = stretch.before is not None and position - last_kept >= _ROWS_A_MEMORY
        thinned.append(stretch if keep else stretch._replace(before=None))
        last_kept = position if keep else last_kept
    record = {
        "format": STATE_FORMAT,
        "estimator": _identity(method),
        "watch": state.watch,
        "memory": memory,
        "past": thinned,
        "samples": samples,
        "outputs": state.outputs,
    }
    return json.dumps(plain(record), separators=(",", ":"))


def from_json(text: str, method: Method) -> State:
    try:
        record = json.loads(text)
        if record["format"] > STATE_FORMAT:
            raise InputError(f"This state has format {record['format']}, so it needs a later release.")
        for key, ours in _identity(method).items():
            if (theirs := record["estimator"][key]) != ours:
                raise InputError(
                    f"This state belongs to another estimator: its {key} is {theirs}, not {ours}."
                )
        past = tuple(Stretch(since, _rows(*rows), _memory(before)) for since, rows, before in record["past"])
        timeline = Timeline(_memory(record["memory"]), past, tuple(Sample(*s) for s in record["samples"]))
        return State(Watch(*map(_array, record["watch"])), timeline, _array(record["outputs"]))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"This text is not a whole saved state of an estimator ({error}).") from None


def _identity(method: Method) -> dict[str, Any]:
    return {
        "method": method.name,
        "list of readings": [*method.given, *method.measured],
        "list of outputs": method.columns,
        "list of variables": list(method.model.variables),
    }


def _rows(times: Any, given: Any, measured: Any, after_gap: Any) -> Rows:
    return Rows(_array(times), _array(given), _array(measured), np.array(after_gap, dtype=bool))


def _memory(record: dict[str, Any] | None) -> Memory | None:
    if record is None:
        return None
    return {key: _array(value) if isinstance(value, list) else value for key, value in record.items()}


def _array(numbers: Any) -> Array:
    """JSON's null becomes NaN."""
    return np.array(numbers, dtype=float)
