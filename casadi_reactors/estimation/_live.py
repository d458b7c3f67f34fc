"""A geometric observer that is fed row by row."""

from collections.abc import Sequence
from typing import cast

import casadi as ca
import numpy as np

from ..arrays import Array, Indices
from ..data.units import Quantity
from ..errors import InputError
from ..interrupts import interruptible
from ..model.lie import responds_to
from ..model.plant import Plant
from ..solvers.batch import with_outputs
from ..solvers.integrators.rosenbrock import Stepper
from ..solvers.roots.consistency import nearby_consistent
from ._estimator import HISTORY, Estimator, estimator_of
from ._jumps import Jumps
from ._method import NO_SOLUTION, OUT_OF_RANGE, Memory, Progress, Rows, Sample, coast, filled_forward
from ._observer import SIGN, Observer, inner_name
from ._screen import FROZEN_AFTER

_RTOL = 1e-5
_TRIES = 1000  # a correction that chatters is soon given up for the model alone


@interruptible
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
            f"Expected what estimation.geometric, ekf or mhe returns, not a {type(observer).__name__}. "
            "Give the observer alone, not connected to its plant."
        )
    return estimator_of(SampledObserver(observer), period, valid, frozen_after, history)


class SampledObserver:
    """Between two good rows a reading follows a straight line, unless it would jump with an input.

    The memory holds the observer's ``vector``, in which the switch of a bad reading is off.
    """

    name = "geometric"

    def __init__(self, observer: Observer) -> None:
        self.observer, self.model = observer, observer.design.model
        self.given = list(observer.design.read)
        self.measured = [name for name in observer.design.chains if observer[inner_name("online", name)]]
        self._shown = [name for name in observer.names("state", "algebraic", "output") if name != SIGN]
        self.columns = [*self._shown, *(f"{name}_predicted" for name in self.measured)]

        self._stepper = Stepper(observer, _RTOL)
        self._jumps = Jumps(observer, self._stepper)
        self._given, self._readings = self._positions(self.given), self._positions(self.measured)
        self._switches = self._positions([inner_name("online", name) for name in self.measured])
        equations = self.model.equations
        inputs = equations.stack(self.given)
        responding = [responds_to(equations, equations[name], inputs) for name in self.measured]
        self._follows_inputs = np.array(responding, dtype=bool)
        self._inputs_in_algebra = bool(equations.nz and self.given and ca.depends_on(equations.alg, inputs))

    def without(self, names: Sequence[str]) -> "SampledObserver":
        switched_off = self.observer.replace({inner_name("online", name): 0.0 for name in names})
        return SampledObserver(cast(Observer, switched_off))

    def start(self, t: float) -> Memory:
        vector = self._stepper.settle(self.observer.vector)
        if vector is None:
            raise InputError("The observer's algebraic equations have no solution at its starting values.")
        return {"t": t, "vector": vector, "trouble": "", **self._jumps.start(t)}

    def advance(self, memory: Memory, t: float, rows: Rows) -> Memory:
        slopes = self._plan(memory, rows)[1][0]
        vector, trouble = self._cross(memory["vector"], memory["t"], t, slopes, rows.after_gap[0])
        return memory | {"t": t, "vector": vector, "trouble": trouble or memory["trouble"]}

    def read(self, memory: Memory, rows: Rows) -> Progress:
        levels, slopes = self._plan(memory, rows)
        times, size = [memory["t"], *rows.times.tolist()], len(memory["vector"]) - levels.shape[1]
        vectors, troubles = [memory["vector"]], []
        for row, after_gap in enumerate(rows.after_gap.tolist()):
            reached, trouble = self._cross(vectors[-1], times[row], times[row + 1], slopes[row], after_gap)
            vector = reached.copy()
            vector[size:] = levels[row]
            settled = self._stepper.settle(vector) if self._inputs_in_algebra else vector
            if settled is None:
                vector[self._given], trouble = reached[self._given], NO_SOLUTION
            vectors.append(vector if settled is None else settled)
            troubles.append(trouble)
        troubles[0] = troubles[0] or memory["trouble"]

        outputs = self._outputs(np.array(vectors), np.diff(times), troubles)
        return Progress(memory | {"t": times[-1], "vector": vectors[-1]}, outputs, troubles)

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        return self._jumps.draw(memory, sample)

    def report(self, memory: Memory, sample: Sample) -> Memory:
        return self._jumps.report(memory, sample)

    def _plan(self, memory: Memory, rows: Rows) -> tuple[Array, Array]:
        """The observer's p at each row, and its slopes on the way there."""
        # The gains come from the observer, not the memory, so that a restored state takes on new ones.
        levels = np.vstack([memory["vector"], np.tile(self.observer.vector, (len(rows.times), 1))])
        levels[1:, self._given] = rows.given
        levels[1:, self._readings] = filled_forward(rows.measured, levels[0, self._readings])
        levels[1:, self._switches] = ~np.isnan(rows.measured)
        ramps = self._readings[~self._follows_inputs]
        lengths = np.diff(rows.times, prepend=memory["t"])
        slopes = np.zeros(levels[1:].shape)
        slopes[:, ramps] = np.diff(levels[:, ramps], axis=0) / np.where(lengths > 0, lengths, np.inf)[:, None]
        size = self.observer.equations.nx + self.observer.equations.nz
        return levels[1:, size:], slopes[:, size:]

    def _cross(
        self, vector: Array, start: float, end: float, slopes: Array, blind: bool
    ) -> tuple[Array, str]:
        if end <= start:
            return vector, ""
        if not blind and (path := self._stepper.cross(vector, end - start, slopes, _TRIES)):
            return path[-1][1], ""
        path = coast(self._stepper, self.model, self._uncorrected(vector), start, end)
        return path[-1][1], "" if blind else OUT_OF_RANGE

    def _outputs(self, vectors: Array, lengths: Array, troubles: list[str]) -> Array:
        """Those of all ``vectors`` but the first. A singular map is entered in ``troubles``."""
        values = with_outputs(self.observer, vectors)
        signs = values[:, self.observer.index(SIGN)]
        for row in np.flatnonzero((signs[:-1] * signs[1:] < 0) & (lengths > 0)):
            troubles[row] = "has passed a point where the observability map is singular"
        for row in np.flatnonzero(signs[1:] == 0):
            troubles[row] = "coasts, as the observability map is singular"
        return np.hstack([values[1:, self._positions(self._shown)], self._predicted(vectors, lengths)])

    def _predicted(self, vectors: Array, lengths: Array) -> Array:
        """The readings that the model alone expects at each vector, from the one before."""
        expected = self._stepper.cross_each(self._uncorrected(vectors[:-1]), lengths)
        expected[:, self._given] = vectors[1:, self._given]
        if self._follows_inputs.any():
            expected = nearby_consistent(self.observer, expected).points
        return with_outputs(self.observer, expected)[:, self._positions([f"{n}_hat" for n in self.measured])]

    def _uncorrected(self, vectors: Array) -> Array:
        vectors = vectors.copy()
        vectors[..., self._switches] = 0.0
        return vectors

    def _positions(self, names: Sequence[str]) -> Indices:
        return np.array([self.observer.index(name) for name in names], dtype=np.intp)
