"""A geometric observer that is fed row by row."""

from collections.abc import Mapping, Sequence
from typing import cast

import casadi as ca
import numpy as np

from ..arguments.deviations import Deviation
from ..arrays import Array, Indices
from ..data.units import Quantity
from ..errors import InputError, SolveError
from ..model.evaluation import with_outputs
from ..model.lie import responds_to
from ..model.plant import Plant
from ..model.variables import ESTIMATE
from ..solvers.integrate.rodas import Rodas
from ..solvers.roots.consistency import nearby_consistent
from ..verbs import Count, Names, verb
from ._estimator import HISTORY, Estimator, estimator_of
from ._innovations import InnovationTest, Verdict, faults_of
from ._jumps import Jumps
from ._method import (
    NO_SOLUTION,
    OUT_OF_RANGE,
    Faults,
    Memory,
    Progress,
    Rows,
    Sample,
    coast,
    filled_forward,
    input_slopes,
    unknown_names,
)
from ._noise import default_sigma
from ._observer import MAP_SIGN, Observer, inner_name
from ._screen import FROZEN_AFTER

_RTOL = 1e-5  # the correction absorbs an error this small, and no sensor has five digits
_TRIES = 1000  # a correction that chatters is soon given up for the model alone
_PATIENCE = 10.0  # time constants of the slowest chain: a converging observer has long settled by then
_GROWTH = 4  # of a run of rows over the last: an outlier wastes the rest of its run
_LONGEST_TRAIL = 1000  # rows between two readings of a sensor; a slower one belongs in the laboratory's table


@verb
def live(
    observer: Plant,
    period: Quantity | None = None,
    *,
    valid: Names = (),
    frozen_after: Count | None = FROZEN_AFTER,
    history: Count = HISTORY,
) -> Estimator:
    """A `geometric` observer in the step-by-step form that `ekf` and `mhe` have.

    Args:
        observer: What `geometric` returned, with any values replaced.
        period: The time between steps, which only `simulate` needs.
        valid: Conditions that good readings meet, such as ``"T_in < T_out < T"``.
        frozen_after: The number of repeats after which a lively sensor counts as frozen; ``None`` for never.
        history: The number of rows that a laboratory sample may be late.

    Returns:
        An `Estimator`, for `replay`, for ``simulate(..., sampled=[...])`` or for your own loop.

    Examples:
        The first estimate is wrong by 1, and that error decays as exp(-ωt).

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> sensor = cr.estimation.live(cr.estimation.geometric(mixer.replace(c=1), {"c": 1}, rate=3))
        >>> state, estimates = sensor.step(sensor.start(), 0.0, {"c": 0.0, "c_in": 0.0})
        >>> state, estimates = sensor.step(state, 1.0, {"c": 0.0, "c_in": 0.0})
        >>> print(f"{estimates['c_hat']:.3f}")
        0.050
    """
    if not isinstance(observer, Observer):
        raise InputError(
            f"Expected what estimation.geometric, ekf or mhe returns, not a {type(observer).__name__}. "
            "Give the observer alone, not connected to its plant."
        )
    return estimator_of(SampledObserver(observer), period, valid, frozen_after, history)


def _with_model_bounds(observer: Observer) -> Plant:
    """The integrator needs the bounds, to keep to the right roots and to the model's domain."""
    model = observer.design.model
    variables = map(model.variable, model.names("state", "algebraic"))
    return observer.with_bounds({v.name + ESTIMATE: (v.lower, v.upper) for v in variables})


class SampledObserver:
    """Between two good rows a reading follows a straight line, unless it would jump with an input.

    Without a reading at both ends of an interval the observer coasts. When the sensor reads again, the rows
    since its last reading are lived through once more, with its error on a straight line in between. So a
    slow sensor corrects all the time, with the designed gains.

    The memory holds the observer's ``vector``, in which the switch of a sensor without a reading is off, and
    the ``trail`` of the earlier rows that may be needed again: (time, whether a gap follows, vector).
    """

    name = "geometric"

    def __init__(self, observer: Observer, ramps: Sequence[str] = ()) -> None:
        self.observer, self.model = observer, observer.design.model
        self.given = list(observer.design.read)
        self.ramps = np.isin(self.given, ramps)
        self.measured = [name for name in observer.design.chains if observer[inner_name("online", name)]]
        self._shown = [name for name in observer.names("state", "algebraic", "output") if name != MAP_SIGN]
        self.columns = [*self._shown, *(f"{name}_predicted" for name in self.measured)]

        self.sigma: Mapping[str, Deviation] = default_sigma(self.model)
        chains = observer.design.chains
        slowest = min(observer[inner_name("rate", n)] * min(chain.damping, 1) for n, chain in chains.items())
        self._test = InnovationTest(unknown_names(self.model), patience=_PATIENCE / slowest if slowest else 0)
        self._stepper = Rodas(_with_model_bounds(observer), _RTOL)
        self._jumps = Jumps(observer, self._stepper)
        self._given, self._readings = self._positions(self.given), self._positions(self.measured)
        self._switches = self._positions([inner_name("online", name) for name in self.measured])
        self._estimates = self._positions([name + ESTIMATE for name in self.measured])
        equations = self.model.equations
        inputs = equations.stack(self.given)
        held = equations.stack(name for name in self.given if name not in ramps)
        responding = [responds_to(equations, equations[name], held) for name in self.measured]
        self._follows_inputs = np.array(responding, dtype=bool)
        self._inputs_in_algebra = bool(equations.nz and self.given and ca.depends_on(equations.alg, inputs))

    def without(self, names: Sequence[str]) -> "SampledObserver":
        switched_off = self.observer.replace({inner_name("online", name): 0.0 for name in names})
        return SampledObserver(cast(Observer, switched_off))

    def interpolating(self, names: Sequence[str]) -> "SampledObserver":
        return SampledObserver(self.observer, names)

    def start(self, t: float) -> Memory:
        vector = self._stepper.make_consistent(self.observer.at_time(t).vector)
        if vector is None:
            raise InputError("The observer's algebraic equations have no solution at its starting values.")
        nothing = dict.fromkeys(("trail", "suspect"), np.empty(0))
        return {"t": t, "vector": vector, "trouble": "", **nothing, **self._jumps.start(t)}

    def advance(self, memory: Memory, t: float, rows: Rows) -> Memory:
        if t <= memory["t"]:
            return memory
        vector, row = memory["vector"], self._screened(memory, rows.part(0, 1))[1]
        passed = (t - memory["t"]) / (row.times[0] - memory["t"])
        share = ~self._follows_inputs * passed
        given = vector[self._given] + self.ramps * passed * (row.given - vector[self._given])
        last = np.where(vector[self._switches], vector[self._readings], np.nan)
        on_the_way = Rows(np.array([t]), given, last + share * (row.measured - last), row.after_gap)
        reached, troubles = self._run(vector, memory["t"], on_the_way)
        trail = np.vstack([self._trail(memory, row), np.concatenate([[t, 0], reached[-1]])])
        return memory | self._ending(trail) | {"trouble": troubles[0] or memory["trouble"]}

    def read(self, memory: Memory, rows: Rows) -> Progress:
        """Predictions cost least in bulk, so a run of complete rows is taken in first and tested then."""
        parts: list[Progress] = []
        doubted: Faults = []
        done, reach = 0, len(rows.times)
        while done < len(rows.times):
            ahead = rows.part(done, done + reach)
            parts.append(self._complete_rows(memory, ahead) or self._single_row(memory, ahead.part(0, 1)))
            memory, count = parts[-1].memory | {"trouble": ""}, len(parts[-1].troubles)
            doubted += [(done + row, fault) for row, fault in parts[-1].doubted]
            done, reach = done + count, _GROWTH * count
        troubles = [trouble for part in parts for trouble in part.troubles]
        return Progress(memory, np.vstack([part.outputs for part in parts]), troubles, doubted)

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        errors = zip(sample.values, self._jumps.errors(memory["vector"], sample.values).tolist(), strict=True)
        innovations = {name: error / self.sigma[name].amount for name, error in errors}
        return self._after_jump(memory, self._jumps.draw(*self._test.drawn(memory, sample, innovations)))

    def report(self, memory: Memory, sample: Sample) -> Memory:
        return self._after_jump(memory, self._jumps.report(*self._test.reported(memory, sample)))

    def _after_jump(self, before: Memory, memory: Memory) -> Memory:
        """Going back would undo a jump. So a sensor between readings counts as read, without error."""
        vector = memory["vector"].copy()
        if np.array_equal(vector, before["vector"]):
            return memory
        unread = vector[self._switches] == 0
        vector[self._readings[unread]] = self._readouts(vector[None])[0, unread]
        vector[self._switches] = 1.0
        return memory | {"vector": vector, "trail": np.empty(0)}

    def _complete_rows(self, memory: Memory, rows: Rows) -> Progress | None:
        """The first of ``rows`` in which every sensor has a good reading, if there are several."""
        count = int(np.cumprod(~np.isnan(rows.measured).any(axis=1) & ~rows.after_gap).sum())
        if count < 2 or not memory["vector"][self._switches].all():
            return None
        try:
            vectors, troubles = self._run(memory["vector"], memory["t"], rows := rows.part(0, count))
        except SolveError:
            return None  # an outlier may be to blame
        lengths = np.diff(rows.times, prepend=memory["t"])
        predicted = self._predicted(vectors[:-1], lengths, rows.given)
        doubted: Faults = []
        for row, (t, errors) in enumerate(
            zip(rows.times.tolist(), (rows.measured - predicted).tolist(), strict=True)
        ):
            tested, verdicts = self._test.judged(memory, t, self._innovations(errors))
            if Verdict.OUTLIER in verdicts.values():
                count = row
                break
            memory = tested
            doubted += [(row, fault) for fault in faults_of(verdicts)]
        if not count:
            return None
        troubles = [troubles[0] or memory["trouble"], *troubles[1:count]]
        outputs = np.hstack(
            [self._outputs(vectors[: count + 1], lengths[:count], troubles), predicted[:count]]
        )
        memory = memory | {"t": float(rows.times[count - 1]), "vector": vectors[count]}
        return Progress(memory, outputs, troubles, doubted)

    def _single_row(self, memory: Memory, row: Rows) -> Progress:
        tested, row, predicted, verdicts = self._screened(memory, row)
        trail = self._trail(memory, row)
        first, rows = self._bridged(trail, row, predicted[0])
        vectors, troubles = self._run(trail[first, 2:], trail[first, 0], rows)
        again = np.column_stack([[trail[first, 0], *rows.times], [*rows.after_gap, 0], vectors])
        troubles = [troubles[-1] or memory["trouble"]]
        outputs = np.hstack([self._outputs(vectors[-2:], row.times - memory["t"], troubles), predicted])
        doubted = [(0, fault) for fault in faults_of(verdicts)]
        return Progress(tested | self._ending(np.vstack([trail[:first], again])), outputs, troubles, doubted)

    def _screened(self, memory: Memory, row: Rows) -> tuple[Memory, Rows, Array, dict[str, Verdict]]:
        """The memory after testing one row, the row without outliers, its prediction and the verdicts."""
        predicted = self._predicted(memory["vector"][None], row.times - memory["t"], row.given)
        # Across a gap the error grows by an unknown amount.
        innovations = {} if row.after_gap[0] else self._innovations((row.measured - predicted)[0].tolist())
        memory, verdicts = self._test.judged(memory, float(row.times[0]), innovations)
        outliers = [verdicts.get(name) == Verdict.OUTLIER for name in self.measured]
        return memory, row._replace(measured=np.where(outliers, np.nan, row.measured)), predicted, verdicts

    def _innovations(self, errors: Sequence[float]) -> Mapping[str, float]:
        return {
            name: error / self.sigma[name].amount for name, error in zip(self.measured, errors, strict=True)
        }

    def _trail(self, memory: Memory, row: Rows) -> Array:
        """The trail up to the present, which ``row`` is to follow."""
        present = np.concatenate([[memory["t"], row.after_gap[0]], memory["vector"]])
        return np.vstack([np.reshape(memory["trail"], (-1, len(present))), present])

    def _ending(self, trail: Array) -> Memory:
        """The memory's part for a ``trail`` that ends at the present, from each sensor's last reading on."""
        trail = trail[-_LONGEST_TRAIL:]
        lasts = [np.flatnonzero(read)[-1] for read in trail[:, 2 + self._switches].T if read.any()]
        earlier = trail[min(lasts, default=len(trail)) : -1]
        return {"t": float(trail[-1, 0]), "vector": trail[-1, 2:], "trail": earlier}

    def _bridged(self, trail: Array, row: Rows, predicted: Array) -> tuple[int, Rows]:
        """Where in the ``trail`` to start again, and the rows from there to ``row``, with gaps filled."""
        vectors, times = trail[:, 2:], np.append(trail[:, 0], row.times)
        measured = np.where(vectors[:, self._switches], vectors[:, self._readings], np.nan)
        first = len(trail) - 1
        for sensor in np.flatnonzero(np.isnan(measured[-1]) & ~np.isnan(row.measured[0])):
            for last in np.flatnonzero(~np.isnan(measured[:, sensor]))[-1:].tolist():
                estimates = self._readouts(vectors[last:])[:, sensor]
                errors = [measured[last, sensor] - estimates[0], row.measured[0, sensor] - predicted[sensor]]
                between = np.interp(times[last + 1 : -1], times[[last, -1]], errors)
                measured[last + 1 :, sensor], first = estimates[1:] + between, min(first, last)
        given, measured = np.vstack([vectors[:, self._given], row.given]), np.vstack([measured, row.measured])
        return first, Rows(
            times[first + 1 :], given[first + 1 :], measured[first + 1 :], trail[first:, 1] > 0
        )

    def _run(self, vector: Array, t: float, rows: Rows) -> tuple[Array, list[str]]:
        """The ``vector`` at ``t`` and those at the ``rows``, and what went wrong on the way to each."""
        levels, slopes = self._plan(vector, t, rows)
        times, size = [t, *rows.times.tolist()], len(vector) - levels.shape[1]
        vectors, troubles, complete = [vector], [], np.asarray(~np.isnan(rows.measured).any(axis=1)).tolist()
        for row, after_gap in enumerate(rows.after_gap.tolist()):
            start = vectors[-1]
            if not complete[row]:
                start = start.copy()
                start[self._switches[np.isnan(rows.measured[row])]] = 0.0
            reached, trouble = self._cross(start, times[row], times[row + 1], slopes[row], after_gap)
            vector = reached.copy()
            vector[size:] = levels[row]
            settled = self._stepper.make_consistent(vector) if self._inputs_in_algebra else vector
            if settled is None:
                vector[self._given], trouble = reached[self._given], NO_SOLUTION
            vectors.append(vector if settled is None else settled)
            troubles.append(trouble)
        return np.array(vectors), troubles

    def _plan(self, vector: Array, t: float, rows: Rows) -> tuple[Array, Array]:
        """The observer's p at each row, and its slopes on the way there from ``vector`` at ``t``."""
        # The gains come from the observer, not the memory, so that a restored state takes on new ones.
        levels = np.vstack([vector, np.tile(self.observer.vector, (len(rows.times), 1))])
        levels[1:, self._given] = rows.given
        levels[1:, self._readings] = filled_forward(rows.measured, levels[0, self._readings])
        levels[1:, self._switches] = ~np.isnan(rows.measured)
        ramps = np.append(self._readings[~self._follows_inputs], self._given[self.ramps])
        lengths = np.diff(rows.times, prepend=t)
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
        path = coast(self._stepper, self.model, self._uncorrected(vector), start, end, slopes)
        return path[-1][1], "" if blind else OUT_OF_RANGE

    def _outputs(self, vectors: Array, lengths: Array, troubles: list[str]) -> Array:
        """The outputs at all ``vectors`` but the first. A singular map is entered in ``troubles``."""
        values = with_outputs(self.observer, vectors)
        signs = values[:, self.observer.index(MAP_SIGN)]
        for row in np.flatnonzero((signs[:-1] * signs[1:] < 0) & (lengths > 0)):
            troubles[row] = "has passed a point where the observability map is singular"
        for row in np.flatnonzero(signs[1:] == 0):
            troubles[row] = "coasts, as the observability map is singular"
        return values[1:, self._positions(self._shown)]

    def _predicted(self, vectors: Array, lengths: Array, given: Array) -> Array:
        """The readings the model alone expects so long after ``vectors``, at the ``given`` inputs."""
        slopes = input_slopes(self, self.observer, vectors, given, lengths)
        expected = self._stepper.cross_each(self._uncorrected(vectors), lengths, slopes)
        expected[:, self._given] = given
        if self._follows_inputs.any():
            expected = nearby_consistent(self.observer, expected).points
        return self._readouts(expected)

    def _readouts(self, vectors: Array) -> Array:
        return with_outputs(self.observer, vectors)[:, self._estimates]

    def _uncorrected(self, vectors: Array) -> Array:
        vectors = vectors.copy()
        vectors[..., self._switches] = 0.0
        return vectors

    def _positions(self, names: Sequence[str]) -> Indices:
        return np.array([self.observer.index(name) for name in names], dtype=np.intp)
