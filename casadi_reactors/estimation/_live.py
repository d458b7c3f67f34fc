"""A geometric observer that is fed row by row."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices
from ..data.units import Quantity
from ..errors import InputError
from ..model.lie import responds_to
from ..model.plant import Plant
from ..solvers.batch import with_outputs
from ..solvers.rosenbrock import Stepper
from ._estimator import HISTORY, Estimator, sampled
from ._jumps import Jumps
from ._method import OUT_OF_RANGE, Memory, Row, Sample, coast, with_inputs
from ._observer import FLOOR, STRENGTH, Observer, inner_name
from ._screen import FROZEN_AFTER

_RTOL = 1e-6


def live(
    observer: Plant,
    period: Quantity | None = None,
    *,
    valid: Sequence[str] = (),
    frozen_after: int | None = FROZEN_AFTER,
    history: int = HISTORY,
) -> Estimator:
    """A `geometric` observer in the step-by-step form that `ekf` and `mhe` have.

    Args:
        observer: What `geometric` returned, with any values replaced.
        period: The time between steps, which only `simulate` needs.
        valid: Conditions that good readings meet, such as ``"T_in < T_out < T"``.
        frozen_after: The number of repeats after which a lively sensor counts as frozen; ``None`` for never.
        history: The number of rows that a laboratory sample may be late.
    """
    if not isinstance(observer, Observer):
        raise InputError(
            f"Expected an estimator made by estimation.geometric, ekf or mhe, not a {type(observer).__name__}. "
            "Give the observer alone, not connected to its plant."
        )
    return sampled(SampledObserver(observer), period, valid, frozen_after, history)


class SampledObserver:
    """Between two good rows a reading follows a straight line, unless it would jump with an input.

    The memory holds the observer's ``vector``, and the one that the model alone ``expected`` from the last row.
    """

    name = "geometric"

    def __init__(self, observer: Observer) -> None:
        self.observer, self.model = observer, observer.design.model
        self.given = list(observer.design.read)
        self.measured = [name for name in observer.design.chains if observer[inner_name("online", name)]]
        self._shown = observer.names("state", "algebraic", "output")
        self.columns = [*self._shown, *(f"{name}_predicted" for name in self.measured)]

        self._stepper = Stepper(observer, _RTOL)
        self._jumps = Jumps(observer, self._stepper)
        self._given = self._positions(self.given)
        self._readings = self._positions(self.measured)
        self._switches = self._positions([inner_name("online", name) for name in self.measured])
        equations = self.model.equations
        inputs = equations.stack(self.given)
        self._smooth = [not responds_to(equations, equations[name], inputs) for name in self.measured]

    def without(self, names: Sequence[str]) -> "SampledObserver":
        return SampledObserver(self.observer.replace({inner_name("online", name): 0.0 for name in names}))

    def start(self, t: float) -> Memory:
        vector = self._stepper.settle(self.observer.vector)
        if vector is None:
            raise InputError("The observer's algebraic equations have no solution at its starting values.")
        return {"t": t, "vector": vector, "expected": vector, "trouble": "", **self._jumps.start(t)}

    def advance(self, memory: Memory, t: float, row: Row) -> Memory:
        start, vector = memory["t"], memory["vector"]
        if t <= start:
            return memory
        uncorrected = vector.copy()
        uncorrected[self._switches] = 0.0
        expected = coast(self._stepper, self.model, uncorrected, start, t)[-1][1]
        if row.after_gap or not vector[self._switches].any():
            return memory | {"t": t, "vector": expected, "expected": expected}

        slopes = np.zeros(len(vector))
        for position, value, smooth in zip(self._readings, row.measured, self._smooth, strict=True):
            if smooth and not math.isnan(value):
                slopes[position] = (value - vector[position]) / (row.t - start)
        path = self._stepper.cross(vector, t - start, self.observer.split(slopes)[2])
        if path is None:
            return memory | {"t": t, "vector": expected, "expected": expected, "trouble": OUT_OF_RANGE}
        return memory | {"t": t, "vector": path[-1][1], "expected": expected}

    def read(self, memory: Memory, row: Row) -> Memory:
        if memory["vector"][self._given].tolist() != row.given:
            memory = with_inputs(self._stepper, memory, self._given, row, "vector", "expected")
        vector = memory["vector"].copy()
        for position, switch, value in zip(self._readings, self._switches, row.measured, strict=True):
            vector[switch] = good = not math.isnan(value)
            vector[position] = value if good else vector[position]
        return memory | {"vector": vector}

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        return self._jumps.draw(memory, sample)

    def report(self, memory: Memory, sample: Sample) -> Memory:
        return self._jumps.report(memory, sample)

    def outputs(self, memories: Sequence[Memory]) -> tuple[Array, list[str]]:
        values, expected = (
            with_outputs(self.observer, np.array([memory[key] for memory in memories]))
            for key in ("vector", "expected")
        )
        faded = values[:, self.observer.index(STRENGTH)] < self.observer[FLOOR]
        troubles = [
            "coasts, as the observability map is singular" if singular else memory["trouble"]
            for singular, memory in zip(faded, memories, strict=True)
        ]
        predicted = expected[:, self._positions([f"{name}_hat" for name in self.measured])]
        return np.hstack([values[:, self._positions(self._shown)], predicted]), troubles

    def _positions(self, names: Sequence[str]) -> Indices:
        return np.array([self.observer.index(name) for name in names], dtype=np.intp)
