"""Any method of estimation as a sampled block, with late samples, bad readings and a state to save."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments.settings import positive
from ..arrays import Array
from ..data.units import Quantity, format_quantity, to_number
from ..errors import InputError, listing, require_free_names, unknown_name
from ..interrupts import watching_interrupts
from ..model.plant import Plant
from ._method import Fault, Faults, Method, Rows, Sample, filled_forward, unknown_names
from ._screen import FROZEN_AFTER, Screen, is_possible, noise_margin
from ._state import State, Timeline, caught_up, from_json, to_json, with_rows

FLAG = "flagged"
DRAWN, REPORTED = "time_drawn", "time_reported"
HISTORY = 2000  # rows: more than a day at one a minute
_ASTRAY = 2.0  # scales beyond a bound: no transient of a converging estimate goes so far

Outputs = dict[str, Array]


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """An estimator that takes one row of readings at a time: in `replay`, in `simulate`, or in your loop.

    It keeps no clock and no log: all that it knows is in the state that it hands back.

    Attributes:
        derived: Makes further outputs from the method's.

    Examples:
        A filter carries on from a saved state. The estimate 1/2 has decayed by 1/e at the next row.

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> kalman = cr.estimation.ekf(mixer, measured=["c"], sigma=1, uncertainty=1)
        >>> state, estimates = kalman.step(kalman.start(), 0.0, {"c": 1.0, "c_in": 0.0})
        >>> state = kalman.restore(kalman.save(state))
        >>> state, estimates = kalman.step(state, 1.0, {"c": np.nan, "c_in": 0.0})
        >>> print(f"{estimates['c_hat']:.3f}")
        0.184
    """

    method: Method
    period: float = math.nan
    valid: Sequence[str] = ()
    frozen_after: int | None = FROZEN_AFTER
    history: int = HISTORY
    derived: Callable[[Outputs], Outputs] | None = None

    def start(self) -> State:
        """The state before the first row."""
        return State(self.screen.start(), Timeline(), np.zeros(len(self.method.columns)))

    @watching_interrupts()
    def step(
        self,
        state: State,
        t: Quantity,
        readings: Mapping[str, float],
        lab: Sequence[Mapping[str, float]] = (),
    ) -> tuple[State, dict[str, float]]:
        """The next state and the estimates at ``t``. If they are ``flagged``, ``state.faults`` says why.

        Args:
            state: From `start`, `restore` or the previous step.
            t: The time of the readings, in the plant's unit.
            readings: Measured variables and inputs by name. An input that is left out keeps its value.
            lab: The samples reported since the previous step, as in ``{"time_drawn": 30, "Mn": 9.6e5}``.
        """
        t = self._time(state, t)
        kept = dict(zip(self.method.given, state.watch.good, strict=False))
        values = [_reading(readings.get(name, kept.get(name)), name) for name in self.screen.names]
        samples = [self._sample(entry, t) for entry in ([lab] if isinstance(lab, Mapping) else lab)]
        state, columns, _ = self.take(state, np.array([t]), np.array([values]), samples)
        estimates = {
            name: float(value) for name, (value,) in columns.items() if name not in self.screen.names
        }
        return state, estimates

    @watching_interrupts()
    def note_inputs(self, state: State, t: Quantity, inputs: Mapping[str, float]) -> State:
        """The state that predicts with these ``inputs`` from ``t`` on. `simulate` calls this by itself.

        A step takes the inputs among its readings to hold until the next. So call this whenever a controller
        has moved them since, as it does when it acts on the step's estimates.

        Args:
            state: From the previous step.
            t: The time from which the inputs are applied.
            inputs: Their values by name. Other names are passed over, as among the readings of a step.
        """
        t, method, good = self._time(state, t), self.method, state.watch.good.copy()
        for position, name in enumerate(method.given):
            if name in inputs:
                good[position] = _reading(inputs[name], name)
                if not is_possible(method.model.variables[name], good[position]):
                    raise InputError(f"The input {name} = {good[position]:g} cannot have been applied.")
        if np.array_equal(good, state.watch.good):
            return state
        unread = np.full((1, len(method.measured)), np.nan)
        row = Rows(np.array([t]), good[None, : len(method.given)], unread, np.zeros(1, dtype=bool))
        timeline, _ = caught_up(with_rows(state.timeline, method, row), method, (), self.history)
        return state._replace(watch=state.watch._replace(good=good), timeline=timeline)

    def save(self, state: State) -> str:
        """``state`` as JSON text, from which `restore` carries on with identical results."""
        return to_json(state, self.method)

    def restore(self, text: str) -> State:
        """The state that `save` wrote as ``text``, for an estimator that is built the same way."""
        return from_json(text, self.method)

    def __repr__(self) -> str:
        return (
            f"Estimator {self.method.name} of {self.method.model.name}, reading {listing(self.screen.names)}"
        )

    # What follows is shared with `replay`, which hands over many rows at once.

    @property
    def model(self) -> Plant:
        """The plant that it predicts with."""
        return self.method.model

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.method, self.valid, self.frozen_after)

    def take(
        self, state: State, times: Array, values: Array, samples: Sequence[Sample]
    ) -> tuple[State, Outputs, Faults]:
        """Take in rows of the ``values`` of the screen's names, and the ``samples`` known by the first.

        No sample that arrives later may have been drawn between these rows. The columns returned hold the
        outputs and the good readings. An output that is not a number keeps its last value.
        """
        watch, rows, good, faults = self.screen.take(state.watch, times, values)
        timeline = with_rows(state.timeline, self.method, rows)
        usable, refusals = self._usable(timeline, samples)
        faults += refusals
        timeline, (_, outputs, troubles, doubted) = caught_up(timeline, self.method, usable, self.history)
        faults += [(row, Fault("the estimator", trouble)) for row, trouble in enumerate(troubles) if trouble]
        faults += doubted + self._doubts(outputs)

        outputs = filled_forward(np.where(np.isfinite(outputs), outputs, np.nan), state.outputs)
        columns = dict(zip([*self.method.columns, *self.screen.names], [*outputs.T, *good.T], strict=True))
        columns |= self.derived(columns) if self.derived else {}
        columns[FLAG] = np.isin(np.arange(len(times)), [row for row, _ in faults]).astype(float)
        latest = [fault for row, fault in faults if row == len(times) - 1]
        return State(watch, timeline, outputs[-1], latest), columns, faults

    def _time(self, state: State, t: Quantity) -> float:
        t, memory = to_number(t, self.method.model.time_unit, "time"), state.timeline.memory
        if math.isinf(t) or (memory is not None and t < memory["t"]):
            raise InputError(f"Time must be finite and must not run backwards, as it does to {t:g}.")
        return t

    def _doubts(self, outputs: Array) -> Faults:
        """The outputs that are undefined, and the estimates of states that have run away."""
        model, names, nx = self.method.model, self.method.columns, self.method.model.equations.nx
        undefined = np.argwhere(~np.isfinite(outputs)).tolist()
        excess = model.box[:nx].excess(outputs[:, :nx])
        astray = np.argwhere(excess > _ASTRAY * model.scales[:nx]).tolist()
        return [
            *((row, Fault(names[i], "is undefined and keeps its last value")) for row, i in undefined),
            *((row, Fault(names[i], "is far outside its bounds")) for row, i in astray),
        ]

    def _usable(self, timeline: Timeline, samples: Sequence[Sample]) -> tuple[list[Sample], Faults]:
        """The ``samples`` without the results that cannot be used, and a fault for each of those."""
        usable, faults = [], []
        for sample in samples:
            reasons = {name: self._objection(timeline, sample, name) for name in sample.values}
            faults += [(0, Fault(name, reason)) for name, reason in reasons.items() if reason]
            if results := {name: value for name, value in sample.values.items() if not reasons[name]}:
                usable.append(sample._replace(values=results))
        return usable, faults

    def _objection(self, timeline: Timeline, sample: Sample, name: str) -> str:
        source = f"from the sample drawn at t = {format_quantity(sample.drawn, digits=6)}"
        if not is_possible(
            self.method.model.variables[name], sample.values[name], noise_margin(self.method, name)
        ):
            return f"{source} is impossible"
        return "" if timeline.reaches(sample.drawn) else f"{source} is older than the rows at hand"

    def _sample(self, entry: Mapping[str, Any], t: float) -> Sample:
        if DRAWN not in entry:
            raise InputError(f"A laboratory sample needs the key {DRAWN!r}, which {dict(entry)} lacks.")
        values = {name: _reading(value, name) for name, value in entry.items()}
        drawn, reported = values.pop(DRAWN), values.pop(REPORTED, t)
        if not drawn <= reported <= t:
            raise InputError(f"A sample drawn at {drawn:g} and reported at {reported:g} is no use at {t:g}.")
        for name in values.keys() - unknown_names(self.method.model):
            raise unknown_name(name, unknown_names(self.method.model))
        results = {name: value for name, value in values.items() if not math.isnan(value)}
        return Sample(drawn, reported, results)


def estimator_of(
    method: Method, period: Quantity | None, valid: Sequence[str], frozen_after: int | None, history: int
) -> Estimator:
    """The estimator that runs ``method``, once its options are checked."""
    interval = math.nan if period is None else positive(period, method.model.time_unit, "period")
    require_free_names([*method.given, *method.measured], [FLAG])
    estimator = Estimator(method, interval, valid, frozen_after, history)
    estimator.start()  # refuses a wrong condition now, not at the first row
    return estimator


def _reading(value: Any, name: str) -> float:
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(f"The reading of {name} must be a number, or NaN for none, not {value!r}.") from None
