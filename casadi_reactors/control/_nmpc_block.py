"""A predictive controller as a sampled block: what it reads, what it remembers, and what a failure does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.units import format_quantity
from ..errors import InputError, listing, warn
from ..model.connection import SET_POINT
from ..model.signals import Drive, SignalLike
from ..solvers.batch import evaluate_rows
from ..solvers.collocation.mesh import Mesh
from ..solvers.collocation.transcription import given_rows
from ..solvers.roots.consistency import nearby_consistent
from ._nmpc_design import Design
from ._nmpc_planner import Plan, Planner

ESTIMATE = "_hat"
_OFFSET_GAIN = 0.3
_JUST_AFTER = 1e-9  # of a period, so that rounding does not put a sample before a step of a signal


@dataclass(frozen=True, eq=False)
class Memory:
    """What one sample leaves for the next.

    Attributes:
        plan: The last good one, from the period that now begins.
        offsets: By how much the plant has been ending a period above the model: states, then watched values.
        failures: Of the solves in a row.
    """

    offsets: Array
    plan: Plan | None = None
    failures: int = 0

    @property
    def remaining(self) -> Plan | None:
        """The plan as it stands at the next sample."""
        return None if self.plan is None else self.plan.shifted()


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveController:
    """See `control.nmpc`. ``_sources`` gives, for each variable that is read, the name that it is read by."""

    _design: Design
    _signals: Mapping[str, SignalLike]
    _sources: Mapping[str, str]
    _offset_free: bool

    @property
    def period(self) -> float:
        """The time between samples."""
        return self._design.period

    def start(self) -> Memory:
        """The state before the first sample."""
        return Memory(np.zeros(self._design.model.equations.nx + len(self._design.watched)))

    def step(self, state: Memory, t: float, readings: Mapping[str, float]) -> tuple[Memory, dict[str, float]]:
        """The next ``state`` and the inputs to hold from the time ``t`` on, from the ``readings`` then."""
        model = self._design.model
        present = self._read(model.vector if state.plan is None else state.plan.ends[0], readings)
        unknown = [name for name in model.names("state") if not math.isfinite(present[model.index(name)])]
        if unknown:
            return self._fall_back(state, t, present, f"the reading of {listing(unknown)} is not a number")
        if (roots := nearby_consistent(model, present[None])).converged[0]:
            present = roots.points[0]
        offsets = self._offsets(state, present, readings)
        plan = self._planner.solve(present, self._preview(present, t), offsets, state.remaining)
        if plan is None:
            return self._fall_back(state, t, present, "neither fatrop nor IPOPT found a plan")
        return Memory(offsets, plan), self._outputs(plan.ends[0], solved=True)

    def forecast(self, state: Memory) -> pd.DataFrame:
        """The plan in ``state``: the values as each period ends, by the time since the last sample."""
        model = self._design.model
        rows = np.empty((0, len(model.vector))) if state.plan is None else state.plan.ends
        ahead = pd.Index(self.period * np.arange(1, len(rows) + 1), name="time")
        table = pd.DataFrame(rows, ahead, model.equations.names[: len(model.vector)])
        return table.drop(columns=model.names("parameter"))

    def __repr__(self) -> str:
        design = self._design
        period = format_quantity(design.period, design.model.time_unit)
        horizon = f"{design.steps} periods of {period}"
        return f"NMPC of {design.model.name}, moving {listing(design.inputs)} over {horizon}"

    def __reduce__(self) -> tuple[Any, ...]:
        return PredictiveController, (self._design, self._signals, self._sources, self._offset_free)

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._design)

    @cached_property
    def _drive(self) -> Drive:
        return Drive(self._design.model, self._signals)

    def _read(self, expected: Array, readings: Mapping[str, float]) -> Array:
        """(x, z, p) now. A given value that is missing or not a number stays as it was."""
        model, present = self._design.model, expected.copy()
        for name, source in self._sources.items():
            role = model.variables[name].role
            if role == "state" and source not in readings:
                hint = " Put its estimator before it in sampled=[...]." if source != name else ""
                raise InputError(f"The NMPC reads {source}, which is not among the readings.{hint}")
            value = readings.get(source, math.nan)
            if role == "state" or (role != "output" and math.isfinite(value)):
                present[model.index(name)] = value
        return present

    def _offsets(self, state: Memory, present: Array, readings: Mapping[str, float]) -> Array:
        """They settle where the corrected model predicts what is read, so a plan at rest has no offset."""
        if not self._offset_free or state.plan is None or state.failures:
            return state.offsets
        nx, vectors = self._design.model.equations.nx, np.array([state.plan.ends[0], present])
        predicted, actual = np.hstack([vectors[:, :nx], *evaluate_rows(self._planner.watched, vectors)])
        for number, text in enumerate(self._design.watched):
            actual[nx + number] = readings.get(self._sources.get(text, ""), actual[nx + number])
        surprises: Array = actual - predicted - state.offsets
        return state.offsets + _OFFSET_GAIN * np.where(np.isfinite(surprises), surprises, 0.0)

    def _preview(self, present: Array, t: float) -> Array:
        """p for each period: the mean of a signal's two ends, and a set point's value at the later."""
        model, steps = self._design.model, self._design.steps
        size = model.equations.unknowns.numel()
        given = np.tile(present[size:], (steps, 1))
        if self._signals:
            rows = given_rows(self._drive, Mesh(t + self.period * (np.arange(steps + 1) + _JUST_AFTER), 1))
            for name in self._signals:
                starts, ends = rows[:, model.index(name) - size].reshape(steps, 2).T
                given[:, model.index(name) - size] = ends if name.endswith(SET_POINT) else (starts + ends) / 2
        return given

    def _fall_back(
        self, state: Memory, t: float, present: Array, reason: str
    ) -> tuple[Memory, dict[str, float]]:
        model, plan = self._design.model, state.remaining
        if not state.failures:
            when = format_quantity(t, model.time_unit)
            remedy = "The inputs stay as they are" if plan is None else "The rest of the last plan is applied"
            warn(f"At t = {when} the NMPC failed: {reason}. {remedy} until it recovers.")
        outputs = self._outputs(present if plan is None else plan.ends[0], solved=False)
        return Memory(state.offsets, plan, state.failures + 1), outputs

    def _outputs(self, vector: Array, solved: bool) -> dict[str, float]:
        model = self._design.model
        values = np.clip(vector, model.lower[: len(vector)], model.upper[: len(vector)])
        names = [*self._design.inputs, *(name + SET_POINT for name in self._design.weights)]
        return {name: float(values[model.index(name)]) for name in names} | {"nmpc.solved": float(solved)}
