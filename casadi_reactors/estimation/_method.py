"""What a method of estimation must do so that `Estimator` can feed it rows and late samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Indices
from ..data.units import format_quantity
from ..errors import SolveError
from ..model.plant import Plant
from ..solvers.box import Box
from ..solvers.rosenbrock import Path, Stepper

Memory = dict[str, Any]
"""All that a method knows at its time ``"t"``: numbers, arrays and text. It is never changed in place."""

OUT_OF_RANGE = "coasts, as the correction leads out of the model's range"


class Row(NamedTuple):
    """One screened row of a log.

    Attributes:
        given: The inputs, which hold until the next row; a bad one has its last good value.
        measured: The readings; a bad one is NaN.
        after_gap: Whether rows are missing before this one.
    """

    t: float
    given: Sequence[float]
    measured: Sequence[float]
    after_gap: bool


class Sample(NamedTuple):
    """What the laboratory found in one sample."""

    drawn: float
    reported: float
    values: Mapping[str, float]


class Method(Protocol):
    """A geometric observer, a Kalman filter or a moving-horizon estimator.

    Attributes:
        name: Identifies it in a saved state.
        given: The names of a row's inputs.
        measured: The names of its readings.
    """

    name: str
    model: Plant
    given: list[str]
    measured: list[str]

    @property
    def columns(self) -> list[str]:
        """The names of the `outputs`."""

    def without(self, names: Sequence[str]) -> "Method":
        """The same method, for which the measured ``names`` come from the laboratory alone."""

    def start(self, t: float) -> Memory:
        """The first estimate."""

    def advance(self, memory: Memory, t: float, row: Row) -> Memory:
        """Move on to ``t``, which lies on the way to ``row``."""

    def read(self, memory: Memory, row: Row) -> Memory:
        """Take in ``row``, at its time."""

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        """Act at the time when ``sample`` was drawn. It is called only once that has been reported."""

    def report(self, memory: Memory, sample: Sample) -> Memory:
        """Act at the time when it was reported."""

    def outputs(self, memories: Sequence[Memory]) -> tuple[Array, list[str]]:
        """For each memory a row of ``columns``, and what went wrong, if anything did."""


def coast(stepper: Stepper, model: Plant, vector: Array, start: float, end: float) -> Path:
    """Follow the model alone. An estimate from which that fails is first moved inside the bounds."""
    path = stepper.cross(vector, end - start)
    if path is None:
        nx, inside = model.equations.nx, vector.copy()
        nominal = model.vector[:nx]
        inside[:nx] = state_bounds(model).advance(nominal, vector[:nx] - nominal)
        settled = stepper.settle(inside)
        path = None if settled is None else stepper.cross(settled, end - start)
    if path is None:
        names = model.names("state")
        values = ", ".join(f"{n} = {format_quantity(v)}" for n, v in zip(names, vector, strict=False))
        raise SolveError(
            f"The model cannot be followed beyond t = {format_quantity(start, model.time_unit, 6)}, where "
            f"the estimate is {values}. Bound the states, check the readings there, or correct more gently."
        )
    return path


def moved(stepper: Stepper, model: Plant, vector: Array, change: Array) -> Array | None:
    """``vector`` after a ``change`` of the model's states, kept within their bounds and settled."""
    nx, changed = model.equations.nx, vector.copy()
    changed[:nx] = state_bounds(model).advance(vector[:nx], change)
    return stepper.settle(changed) if np.isfinite(changed).all() else None


def state_bounds(model: Plant) -> Box:
    return Box(model.lower[: model.equations.nx], model.upper[: model.equations.nx])


def unknown_names(model: Plant) -> list[str]:
    """The variables that get an estimate, and that a laboratory may report."""
    return model.names("state", "algebraic", "output")


def with_inputs(stepper: Stepper, memory: Memory, positions: Indices, row: Row, *keys: str) -> Memory:
    """``memory`` with the row's inputs in its vectors ``keys``, unless the model has no solution for them."""
    changed = {}
    for key in keys:
        vector = memory[key].copy()
        vector[positions] = row.given
        changed[key] = stepper.settle(vector)
    unsolved = any(vector is None for vector in changed.values())
    return memory | (
        {"trouble": "keeps the earlier inputs, as the model has no solution"} if unsolved else changed
    )
