"""A continuous plant under blocks that act at sampling instants."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..arguments.deviations import Deviation
from ..arrays import Array
from ..errors import InputError, SolveError
from ..model.connect import require_same_units
from ..model.evaluation import with_outputs
from ..model.plant import Plant
from ..model.variables import GIVEN_ROLES
from ..solvers.integrate.driver import Integration, snapped
from ..verbs import Seed

_MOST_INSTANTS = 10_000_000  # their schedule alone takes a gigabyte


@runtime_checkable
class SampledBlock(Protocol):
    """A controller or estimator that acts every ``period``. All its memory is in the state it hands back."""

    @property
    def period(self) -> float: ...

    def start(self) -> Any:
        """The state before the first sample."""

    def step(self, state: Any, t: float, readings: Mapping[str, float]) -> tuple[Any, Mapping[str, float]]:
        """The next state and the outputs at ``t``, from the readings at ``t``."""


@runtime_checkable
class Predicting(Protocol):
    """A block that predicts with the plant's inputs, and so must learn of each move, whenever it is made."""

    def note_inputs(self, state: Any, t: float, inputs: Mapping[str, float]) -> Any:
        """The state that predicts with these ``inputs`` from ``t`` on."""


@runtime_checkable
class Reporting(Protocol):
    """A block that draws laboratory samples for the loop's estimators."""

    def reported(self, state: Any, t: float) -> Sequence[Mapping[str, float]]:
        """All samples that are known by ``t``, in the order of their reports."""


class SampledLoop:
    """At each instant a block reads the plant's variables and the latest outputs of all blocks.

    An output named as an input, disturbance or parameter of the plant sets it until the next instant; an
    input is clipped to its bounds. Any other output is recorded, as is each noisy reading, under its name
    and ``_measured``. Once all have acted, the blocks that predict are told the inputs that were applied.
    A block that has a plant as its ``model`` must use the same units.
    """

    def __init__(
        self,
        integration: Integration,
        blocks: Sequence[Any] | SampledBlock,
        noise: Mapping[str, Deviation],
        seed: Seed,
    ) -> None:
        self._integration, self._plant = integration, integration.plant
        self._blocks: list[Any] = [blocks] if isinstance(blocks, SampledBlock) else list(blocks)
        for block in self._blocks:
            if not isinstance(block, SampledBlock):
                raise InputError(
                    f"A sampled block needs period, start() and step(state, t, readings), which a "
                    f"{type(block).__name__} lacks. Wire a continuous block in by connect, or give it a "
                    "period with control.sampled(block, period)."
                )
            if not 0 < block.period < np.inf:
                raise InputError(f"A sampling period must be positive, not {block.period}.")
            if isinstance(model := getattr(block, "model", None), Plant):
                require_same_units(self._plant, model)
        self._noise, self._rng = noise, np.random.default_rng(seed)
        self._settable = set(self._plant.names(*GIVEN_ROLES))
        self._latest: dict[str, float] = {}
        self._log: dict[float, dict[str, float]] = {}
        self._predicting = [n for n, block in enumerate(self._blocks) if isinstance(block, Predicting)]
        self._reporting = [n for n, block in enumerate(self._blocks) if isinstance(block, Reporting)]
        inputs = set(self._plant.names("input")) - set(noise)
        self._programmed = inputs.intersection(integration.drive.names) if self._predicting else set()
        self._delivered = {
            (number, lab): 0
            for number in self._predicting
            for lab in self._reporting
            if "lab" in inspect.signature(self._blocks[number].step).parameters
        }
        self.driven: set[str] = set()

    def advance(self, vector: Array, times: Array) -> Array:
        """Like `Integration.advance`. A row at an instant has the values after the blocks have acted."""
        schedule = self._schedule(times)
        states = [block.start() for block in self._blocks]
        instants = sorted(schedule)
        rows = [np.empty((0, len(vector)))]
        try:
            for now, later in zip(instants, [*instants[1:], np.inf], strict=True):
                vector = self._act(vector, now, schedule[now], states)
                wanted = times[np.searchsorted(times, now) : np.searchsorted(times, later)]
                stops = np.union1d(wanted, [now, min(later, times[-1])])
                reached = self._integration.advance(vector, stops)
                rows.append(reached[np.searchsorted(stops, wanted)])
                vector = reached[-1]
                if self._integration.stop:
                    break
        except SolveError as error:
            done = np.vstack(rows)
            raise SolveError(str(error), done if len(done) else vector[None]) from None
        return np.vstack(rows)

    def records(self, times: Array) -> dict[str, pd.Series]:
        """The outputs that do not go to the plant, as they stood at ``times``."""
        if not self._log:
            return {}
        table = pd.DataFrame.from_dict(self._log, orient="index").reindex(times, method="ffill")
        return dict(table.items())

    def notes(self) -> list[str]:
        """A sentence for each recorded output that is an open input but for its case."""
        open_inputs = set(self._plant.names("input")) - self.driven - set(self._integration.drive.names)
        return [
            f"A sampled block gives {output}, which sets nothing in the plant. Did you mean {name!r}?"
            for output in self._latest
            for name in sorted(open_inputs)
            if name.casefold() == output.casefold()
        ]

    def _schedule(self, times: Array) -> dict[float, list[int]]:
        """The blocks due at each instant. Instants that differ by rounding alone are one."""
        schedule: dict[float, list[int]] = {}
        for number, block in enumerate(self._blocks):
            count = int((times[-1] - times[0]) / block.period * (1 + 1e-12)) + 1
            if count > _MOST_INSTANTS:
                raise InputError(f"A period of {block.period:g} makes over {_MOST_INSTANTS:,} samples.")
            marks = np.union1d(times, list(schedule))
            for instant in snapped(times[0] + block.period * np.arange(count), marks).tolist():
                schedule.setdefault(min(instant, times[-1]), []).append(number)
        if self._programmed:  # a step between two samples is a move like any other
            for instant in snapped(self._integration.breakpoints, np.union1d(times, list(schedule))).tolist():
                schedule.setdefault(min(instant, times[-1]), [])
        return schedule

    def _act(self, vector: Array, t: float, due: list[int], states: list[Any]) -> Array:
        plant = self._plant
        readings = dict(zip(plant.variables, with_outputs(plant, vector[None])[0].tolist(), strict=True))
        for name, deviation in self._noise.items() if due else ():
            readings[name] += deviation.at(readings[name]) * self._rng.standard_normal()
            self._latest[f"{name}_measured"] = readings[name]
        vector = vector.copy()
        for number in due:
            arguments = (states[number], t, readings | self._latest)
            states[number], outputs = self._blocks[number].step(*arguments, **self._news(number, t, states))
            for name, value in outputs.items():
                if name not in plant:
                    self._latest[name] = value
                    continue
                self._require_settable(name, value, t)
                variable = plant.variables[name]
                if variable.role == "input":
                    value = min(max(value, variable.lower), variable.upper)
                vector[plant.index(name)] = readings[name] = value
        applied = {name: float(vector[plant.index(name)]) for name in self.driven | self._programmed}
        for number in self._predicting if applied else ():
            states[number] = self._blocks[number].note_inputs(states[number], t, applied)
        self._log[t] = dict(self._latest)
        return self._integration.make_consistent(vector, t)

    def _news(self, number: int, t: float, states: list[Any]) -> dict[str, Any]:
        """The argument ``lab`` of a block's step, if there are samples that it takes and has not had."""
        samples = []
        for lab in (lab for lab in self._reporting if (number, lab) in self._delivered):
            known = self._blocks[lab].reported(states[lab], t)
            samples += known[self._delivered[number, lab] :]
            self._delivered[number, lab] = len(known)
        return {"lab": samples} if samples else {}

    def _require_settable(self, name: str, value: float, t: float) -> None:
        if name not in self._settable or name in self._integration.drive.names:
            raise InputError(f"A sampled block sets {name}, which the plant or a signal already determines.")
        if not np.isfinite(value):
            raise SolveError(f"At t = {t:g} a sampled block set {name} to {value}.")
        self.driven.add(name)
