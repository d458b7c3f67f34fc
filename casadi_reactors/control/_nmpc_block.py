"""A predictive controller as a sampled block: what it reads, remembers and reports."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.units import format_quantity
from ..errors import InputError, listing, warn
from ..model.evaluation import evaluate_rows
from ..model.plant import Plant
from ..model.variables import SET_POINT
from ..solvers.roots.consistency import nearby_consistent
from ._nmpc_check import Check, limit_sizes
from ._nmpc_design import LIMIT_MARGIN, NmpcDesign, Offsets, Outlook, Plan
from ._nmpc_planner import Planner

_OFFSET_GAIN = 0.3  # of each surprise: an offset is learnt in ten samples, and noise is more than halved
_DOUBTFUL = 10.0  # tolerances: 5 % of a state's travel is an error that shows in a run


@dataclass(frozen=True, eq=False)
class NmpcMemory:
    """What one sample leaves for the next.

    Attributes:
        plan: The last good one, from the period that now begins.
        guess: Where the next solve starts, and ``expected`` the (x, z, p) then; neither outlasts a failure.
        troubled: Whether the last sample had no plan that it could trust.
        lost: When each limit was last passed.
        due: The time of the next sample.
        was_late: Whether the last sample came after others had been missed.
    """

    offsets: Offsets
    plan: Plan | None = None
    guess: Plan | None = None
    expected: Array | None = None
    troubled: bool = False
    lost: Mapping[str, float] = field(default_factory=dict)
    due: float = math.inf
    was_late: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveController:
    """The sampled block that `control.nmpc` returns. All its memory is in the state."""

    _design: NmpcDesign
    _sources: Mapping[str, str]  # for each variable that is read, the name that it is read by
    _offset_free: bool

    @property
    def period(self) -> float:
        """The time between samples."""
        return self._design.period

    @property
    def model(self) -> Plant:
        """The plant that it predicts with."""
        return self._design.model

    def start(self) -> NmpcMemory:
        """The state before the first sample."""
        none = np.zeros(len(self._design.watched))
        return NmpcMemory(Offsets(np.zeros(self._design.model.equations.nx), none, none))

    def step(
        self, state: NmpcMemory, t: float, readings: Mapping[str, float]
    ) -> tuple[NmpcMemory, dict[str, float]]:
        """The next ``state`` and the inputs to hold from the time ``t`` on, from the ``readings`` then."""
        if state.due == math.inf and t >= self._design.end_time:
            warn(
                f"The NMPC first acts at t = {self._when(t)}, when its batch has ended already: end_time = "
                f"{self._when(self._design.end_time)} counts from zero, and not from the first sample."
            )
        missed = round((t - state.due) / self.period) if t > state.due else 0
        memory, outputs = self._step(self._after_missed(state, t, missed) if missed else state, t, readings)
        return dataclasses.replace(memory, due=t + self.period, was_late=missed > 0), outputs

    def forecast(self, state: NmpcMemory) -> pd.DataFrame:
        """The plan in ``state``: the values as each period ends, by the time since the last sample."""
        model = self._design.model
        rows = (
            np.empty((0, len(model.vector))) if state.plan is None else state.plan.ends[: state.plan.periods]
        )
        ahead = pd.Index(self.period * np.arange(1, len(rows) + 1), name="time")
        table = pd.DataFrame(rows, ahead, model.equations.names[: len(model.vector)])
        return table.drop(columns=model.names("parameter"))

    def __repr__(self) -> str:
        design = self._design
        horizon = f"{design.steps} periods of {self._when(design.period)}"
        return f"NMPC of {design.model.name}, moving {listing(design.inputs)} over {horizon}"

    def __reduce__(self) -> tuple[Any, ...]:
        return PredictiveController, (self._design, self._sources, self._offset_free)

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._design)

    def _after_missed(self, state: NmpcMemory, t: float, missed: int) -> NmpcMemory:
        """What the plant did in the ``missed`` periods is no error of the model."""
        if not state.was_late:
            warn(
                f"At t = {self._when(t)} the NMPC has missed the sample at {self._when(state.due)}. It plans "
                f"for one every {self._when(self.period)}, and learns no offset across a longer interval."
            )
        plan = state.plan
        for _ in range(min(missed, self._design.steps)):
            plan = plan and plan.shifted()
        return dataclasses.replace(state, plan=plan, guess=None, expected=None)

    def _step(
        self, state: NmpcMemory, t: float, readings: Mapping[str, float]
    ) -> tuple[NmpcMemory, dict[str, float]]:
        model, readings = self._design.model, {**readings, **dict.fromkeys(self._design.clocks, t)}
        present = self._read(model.vector if state.plan is None else state.plan.ends[0], readings)
        outlook = Outlook(self._design, t, present, state.offsets)
        if unknown := [
            name for name in model.names("state") if not math.isfinite(present[model.index(name)])
        ]:
            return self._without_plan(state, outlook, f"the reading of {listing(unknown)} is not a number")
        present = outlook.now
        if (roots := nearby_consistent(model, present[None])).converged[0]:
            present = roots.points[0]
        outlook = Outlook(self._design, t, present, self._offsets(state, present, readings))
        if not outlook.periods:
            return self._without_plan(dataclasses.replace(state, plan=None), outlook)
        if (found := self._planner.plan(outlook, state.guess)) is None:
            return self._without_plan(state, outlook, "no solver found a plan")

        plan, check = found
        if (doubt := self._doubt(plan, check)) and not state.troubled:
            warn(f"At t = {self._when(t)} the NMPC applies a doubtful plan: {doubt}.")
        guess, lost = self._planner.next_guess(plan, check), self._lost(state, t, check.excesses)
        memory = NmpcMemory(outlook.offsets, plan, guess, check.expected, bool(doubt), lost)
        return memory, self._outputs(plan.ends[0], check.excesses, solved=not doubt)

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

    def _offsets(self, state: NmpcMemory, present: Array, readings: Mapping[str, float]) -> Offsets:
        """They settle where the corrected model predicts what is read, so a plan at rest has no offset."""
        design, offsets = self._design, state.offsets
        if not self._offset_free or state.expected is None:
            return offsets
        # Both get the given values of the present: a signal that has just jumped is no error of the model.
        expected = np.concatenate([state.expected[: design.size], present[design.size :]])
        expected = nearby_consistent(design.model, expected[None]).points[0]
        predicted, computed = evaluate_rows(design.watch, np.array([expected, present]))[0]
        pairs = zip(design.watched, computed, strict=True)
        read = np.array([readings.get(self._sources.get(text, ""), value) for text, value in pairs])
        nx = design.model.equations.nx
        return Offsets(
            _filtered(offsets.states, present[:nx] - expected[:nx]),
            _filtered(offsets.early, read - computed),
            _filtered(offsets.late, read - predicted),
        )

    def _doubt(self, plan: Plan, check: Check) -> str:
        if math.isnan(check.error):
            return "the exact model cannot be followed under it"
        if check.error > _DOUBTFUL:
            remedy = "Leave out elements, or shorten" if self._design.elements else "Shorten"
            return f"the exact model departs from it with {plan.elements} elements. {remedy} the period"
        return (
            "" if plan.aim.emphasis else "it serves the limits, but none was found that also heeds the costs"
        )

    def _lost(self, state: NmpcMemory, t: float, excesses: Array) -> dict[str, float]:
        """A limit is warned of again only after it has been kept for a whole horizon."""
        design, lost = self._design, dict(state.lost)
        for (text, pair), excess in zip(design.limits.items(), excesses.tolist(), strict=True):
            if not excess:
                continue
            if t - lost.get(text, -math.inf) > (design.steps + 0.5) * design.period:
                unit = design.model.unit_of(text)
                lower, upper = (format_quantity(side, unit, 6) for side in pair)
                wanted = f"{lower} <= " * (pair[0] > -math.inf) + text + f" <= {upper}" * (pair[1] < math.inf)
                verb = "does not, at its penalty," if text in design.penalties else "cannot"
                warn(
                    f"At t = {self._when(t)} the NMPC {verb} keep {wanted}: within this period it is passed "
                    f"by {format_quantity(excess, unit, 3)}. The output nmpc.limits_kept shows for how long."
                )
            lost[text] = t
        return lost

    def _without_plan(
        self, state: NmpcMemory, outlook: Outlook, failure: str = ""
    ) -> tuple[NmpcMemory, dict[str, float]]:
        """After a ``failure`` or the end of the batch. The limits are judged by the present alone."""
        design, plan = self._design, None if state.plan is None else state.plan.shifted()
        if failure and not state.troubled:
            remedy = "The inputs stay as they are" if plan is None else "The rest of the last plan is applied"
            warn(f"At t = {self._when(outlook.t)} the NMPC failed: {failure}. {remedy} until it recovers.")
        now = outlook.now[None]
        excesses = design.soft.box.excess(design.soft.values(now)[0])
        excesses = np.where(excesses > LIMIT_MARGIN * limit_sizes(design, now), excesses, 0.0)
        lost = self._lost(state, outlook.t, excesses) if failure else state.lost
        outputs = self._outputs(now[0] if plan is None else plan.ends[0], excesses, solved=not failure)
        return NmpcMemory(state.offsets, plan, troubled=bool(failure), lost=lost), outputs

    def _outputs(self, vector: Array, excesses: Array, solved: bool) -> dict[str, float]:
        design, model = self._design, self._design.model
        values = np.clip(vector, model.lower[: len(vector)], model.upper[: len(vector)])
        names = [*design.inputs, *(name + SET_POINT for name in design.weights)]
        passed = dict(zip(design.limits, excesses.tolist(), strict=True))
        return {
            **{name: float(values[model.index(name)]) for name in names},
            "nmpc.solved": float(solved),
            "nmpc.limits_kept": float(not excesses.any()),
            **{f"nmpc.excess_{text}": passed[text] for text in design.stated},
        }

    def _when(self, t: float) -> str:
        return format_quantity(t, self._design.model.time_unit)


def _filtered(offsets: Array, errors: Array) -> Array:
    return offsets + _OFFSET_GAIN * np.where(np.isfinite(errors), errors - offsets, 0.0)
