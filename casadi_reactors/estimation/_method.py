"""What a method of estimation must do so that `Estimator` can feed it rows and late samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arguments.deviations import Deviation
from ..arrays import Array, Mask
from ..attempts import Retry
from ..data.units import format_quantity
from ..errors import SolveError
from ..model.plant import Plant
from ..model.signals import Drive, Piecewise
from ..solvers.integrate.driver import Integration
from ..solvers.integrate.rodas import Rodas, Steps
from ..solvers.integrate.sundials import Settings
from ..solvers.tolerances import RTOL

Memory = dict[str, Any]
"""All that a method knows at its time ``"t"``: numbers, arrays and text. It is never changed in place."""

OUT_OF_RANGE = "coasts, as the correction leads out of the model's range"
NO_SOLUTION = "keeps the earlier inputs, as the model has no solution for these"


class Rows(NamedTuple):
    """Screened rows of a log.

    Attributes:
        given: The inputs, which hold until the next row; a bad one has its last good value.
        measured: The readings; a bad one is NaN.
        after_gap: Whether rows are missing before this one.
    """

    times: Array
    given: Array
    measured: Array
    after_gap: Mask

    def part(self, first: int, end: int) -> "Rows":
        rows = slice(first, end)
        return Rows(self.times[rows], self.given[rows], self.measured[rows], self.after_gap[rows])


class Fault(NamedTuple):
    variable: str
    reason: str


Faults = list[tuple[int, Fault]]
"""Each with the position of its row."""


class Progress(NamedTuple):
    """The memory after some rows, each row's outputs and trouble, if any, and the readings in doubt."""

    memory: Memory
    outputs: Array
    troubles: list[str]
    doubted: Faults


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
        ramps: Whether each input follows a straight line between rows, or else is held.
        sigma: The standard deviation of a reading, for all that can be read.
    """

    name: str
    model: Plant
    given: list[str]
    measured: list[str]
    ramps: Mask
    sigma: Mapping[str, Deviation]

    @property
    def columns(self) -> list[str]:
        """The names of the outputs, which begin with the estimates of the model's states."""

    def without(self, names: Sequence[str]) -> "Method":
        """A copy of the method, for which the measured ``names`` come from the laboratory alone."""

    def interpolating(self, names: Sequence[str]) -> "Method":
        """A copy of the method, in which the inputs ``names`` are `ramps`."""

    def start(self, t: float) -> Memory:
        """The first estimate."""

    def advance(self, memory: Memory, t: float, rows: Rows) -> Memory:
        """Move on to ``t``, which lies on the way to the first of ``rows``."""

    def read(self, memory: Memory, rows: Rows) -> Progress:
        """Move on to each row in turn and take it in. How rows are split into calls must not matter."""

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        """Act at the time when ``sample`` was drawn. It is called only once that has been reported."""

    def report(self, memory: Memory, sample: Sample) -> Memory:
        """Act at the time when it was reported."""


def input_slopes(method: Method, plant: Plant, starts: Array, given: Array, lengths: Array) -> Array:
    """The slopes of p that take the ramps from the ``plant``'s vectors ``starts`` to the inputs ``given``."""
    slopes = np.zeros(starts.shape)
    if method.ramps.any():
        inputs = [plant.index(name) for name in method.given]
        rises = method.ramps * (given - starts[:, inputs])
        slopes[:, inputs] = rises / np.where(lengths > 0, lengths, np.inf)[:, None]
    return slopes[:, plant.equations.nx + plant.equations.nz :]


def coast(
    stepper: Rodas, model: Plant, vector: Array, start: float, end: float, slopes: Array | float = 0.0
) -> Steps:
    """Follow the model alone. Where that fails, the estimator cannot go on.

    The driver is not tried on an observer, whose own switches could keep it busy for minutes.
    """
    path = stepper.cross(vector, end - start, slopes)
    if path is None and stepper.plant is model and Retry.STEPWISE_INTEGRATION.begin():
        path = _driven(model.at(vector), end - start, slopes)
    if path is None:
        names = model.names("state")
        values = ", ".join(f"{n} = {format_quantity(v)}" for n, v in zip(names, vector, strict=False))
        raise SolveError(
            f"The model cannot be followed beyond t = {format_quantity(start, model.time_unit, 6)}, where "
            f"the estimate is {values}. Bound the states, check the readings there, or correct more gently."
        )
    return path


def _driven(plant: Plant, length: float, slopes: Array | float) -> Steps | None:
    """One interval by the driver of `simulate`, which can follow two tanks that drain as one."""
    times, p = np.array([0.0, length]), plant.split()[2]
    courses = zip(plant.equations.names[len(plant.vector) - len(p) :], p, p + length * slopes, strict=False)
    ramps = {name: Piecewise(times, [now, then], True, now) for name, now, then in courses if now != then}
    try:
        rows = Integration(Drive(plant, ramps), 0.0, length, Settings(RTOL)).advance(plant.vector, times)
    except SolveError:
        return None
    return [(length, rows[-1])]


def after_change(stepper: Rodas, model: Plant, vector: Array, change: Array) -> Array | None:
    """``vector`` after a ``change`` of the model's states, kept within their bounds and settled."""
    nx, changed = model.equations.nx, vector.copy()
    changed[:nx] = model.box[:nx].advance(vector[:nx], change)
    return stepper.make_consistent(changed) if np.isfinite(changed).all() else None


def driving_names(model: Plant) -> list[str]:
    """The variables that an estimator reads beside its measurements."""
    return model.names("input", "disturbance", "reading")


def unknown_names(model: Plant) -> list[str]:
    """The variables that get an estimate, and that a laboratory may report."""
    return model.names("state", "algebraic", "output")


def filled_forward(values: Array, before: Array) -> Array:
    """``values`` with each NaN replaced by the last number above it, starting from the row ``before``."""
    values = np.vstack([before, values])
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
    return np.take_along_axis(values, latest, axis=0)[1:]
