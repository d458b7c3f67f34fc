"""Telling good readings from missing, impossible and frozen ones, by what came before them alone."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import casadi as ca

from ..arrays import flat
from ..data.units import format_quantity
from ..errors import InputError
from ..model.equations import column
from ..model.expressions import read_expression
from ..model.variables import Variable
from ._method import Method, Row

FROZEN_AFTER = 10
_NOISE_MARGIN = 0.1  # of a scale: noise may carry a reading this far past a bound
_LIVELY = 0.7
_FORGETTING = 0.8
_ROUNDING = 1e-7  # of a scale
_INTERVALS_KEPT = 8


class Fault(NamedTuple):
    variable: str
    reason: str


class Channel(NamedTuple):
    """The past of one sensor.

    Attributes:
        repeats: How often the ``last`` reading has come again.
        activity: The share of the readings before those that differed from their predecessor.
    """

    good: float
    last: float
    repeats: float = 0.0
    activity: float = 0.0


class Watch(NamedTuple):
    """What the screen remembers: the latest times, and each sensor."""

    times: Sequence[float]
    channels: Sequence[Channel]


class Screen:
    """A reading is frozen if it stops dead; one that was at rest or came to rest gradually is not."""

    def __init__(self, method: Method, valid: Sequence[str], frozen_after: int | None) -> None:
        if frozen_after is not None and not frozen_after >= 1:
            raise InputError(f"frozen_after counts readings, so it cannot be {frozen_after}.")
        model, self._given = method.model, len(method.given)
        self.names = [*method.given, *method.measured]
        self._variables = [model.variables[name] for name in self.names]
        self._nominal = model.evaluate()[[model.index(name) for name in self.names]].tolist()
        self._frozen_after = math.inf if frozen_after is None else frozen_after

        symbols = {name: ca.SX.sym(name) for name in self.names}
        tests = {
            text: read_expression(text, symbols).value
            for text in ([valid] if isinstance(valid, str) else valid)
        }
        self._suspects = {text: [symbol.name() for symbol in ca.symvar(test)] for text, test in tests.items()}
        self._holds = ca.Function("valid", [column(symbols.values())], [column(tests.values())])

    def start(self) -> Watch:
        return Watch((), [Channel(value, value) for value in self._nominal])

    def take(self, watch: Watch, t: float, values: Sequence[float]) -> tuple[Watch, Row, list[Fault]]:
        """Judge the ``values`` of ``names`` at ``t``."""
        judged = [self._judge(*each) for each in zip(range(len(values)), watch.channels, values, strict=True)]
        channels, reasons = [channel for channel, _ in judged], [reason for _, reason in judged]
        if self._suspects:
            holding = flat(self._holds([channel.good for channel in channels]))
            for text in (text for text, holds in zip(self._suspects, holding, strict=True) if not holds):
                for i in map(self.names.index, self._suspects[text]):
                    channels[i] = channels[i]._replace(good=watch.channels[i].good)
                    reasons[i] = reasons[i] or f"breaks {text}"
        faults = [Fault(name, reason) for name, reason in zip(self.names, reasons, strict=True) if reason]
        after_gap = _is_gap(watch.times, t)
        if after_gap:
            faults.append(
                Fault("the log", f"has a gap since t = {format_quantity(watch.times[-1], digits=6)}")
            )
        given = [channel.good for channel in channels[: self._given]]
        measured = [math.nan if reasons[i] else values[i] for i in range(self._given, len(values))]
        times = (*watch.times[-_INTERVALS_KEPT:], t)
        return Watch(times, channels), Row(t, given, measured, after_gap), faults

    def _judge(self, position: int, channel: Channel, value: float) -> tuple[Channel, str]:
        variable = self._variables[position]
        if math.isnan(value):
            return channel, "is missing"
        if not is_possible(variable, value):
            return channel, "is impossible"
        if value != channel.last:
            lively = abs(value - channel.last) > _ROUNDING * variable.scale
            activity = channel.activity * _FORGETTING ** (channel.repeats + 1) + (1 - _FORGETTING) * lively
            return Channel(value, value, 0.0, activity), ""
        channel = Channel(value, value, channel.repeats + 1, channel.activity)
        frozen = channel.repeats >= self._frozen_after and channel.activity > _LIVELY
        return channel, "is frozen" if frozen and variable.role != "input" else ""


def is_possible(variable: Variable, value: float) -> bool:
    margin = _NOISE_MARGIN * variable.scale
    return variable.lower - margin < value < variable.upper + margin


def _is_gap(times: Sequence[float], t: float) -> bool:
    """Whether ``t`` comes much later than the log's rhythm allows, which is looser for an uneven log."""
    if len(times) < _INTERVALS_KEPT // 2 or t - times[-1] <= times[-1] - times[-2]:
        return False
    intervals = sorted(later - earlier for earlier, later in pairwise(times))
    usual = intervals[-2]  # the longest may be a gap itself
    return usual > 0 and t - times[-1] > 3.5 * usual + 10 * (usual - intervals[0])
