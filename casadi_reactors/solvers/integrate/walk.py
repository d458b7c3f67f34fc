"""A run taken step by step, which watches what lies within each step.

It serves where SUNDIALS cannot be left alone: with events, along a switch, across a narrow window or peak, on
a root that hugs its bound, and up to a failure whose cause must be told. Each step's polynomial is searched
for the first gap that changes sign, and its error is tested at every landmark on the way.

In a compiled run, machine code takes the steps of each leg, and only one in which a gap closes is searched
here. Radau's method takes a leg that slides, that ends in anything but a clear crossing, or on which the
machine code fails.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from ...box import Box
from ...errors import SolveError
from ...model.evaluation import evaluate_rows
from ...model.events import Event
from ...model.signals import Drive
from ..roots.consistency import onto_zero, polish, residuals_at
from ..roots.polish import UNDERFLOW
from ..tolerances import EPSILON, ROUNDING, TRACE
from . import doubts
from .dae import dae_scales, piece_parameters
from .depths import Depths
from .diagnosis import failure, too_long, too_slow
from .hybrid import Regime
from .landmarks import LADDER
from .machine_run import MachineRun
from .machine_steppers import March
from .modes import Listener, Modes
from .radau import CHECKS, STAGES, Accuracy, Step, Stepper
from .step_survey import StepSurvey
from .tableaus import GREATEST_FACTOR, LEAST_FACTOR, SAFETY

_MOST_STEPS = 10_000  # between two output times or events: some hundreds of oscillations, and seconds of work
_MOST_STEPS_A_RUN = 250_000  # which take a quarter of an hour
_STEPS_A_FORECAST = 20_000  # twice what one interval may take, so that a single burst does not set the pace
_STEPS_A_START = 100  # after each jump or event are not counted: those have limits of their own
_TIGHTEST = 1e-12  # of rtol: below this, an estimate of the error is rounding
_ALGEBRAIC_RTOL = 1e-4  # keeps z on its root. What is reported is polished, and its effect on x is tested
_SHARE_NOISE = 1e-6  # of a sliding mode's share: ten times what rounding does to it
_FIRST_STEP = 1e-4  # of the run
_BRIEF = 1e-9  # of the run: the first step of a flow that starts as √t must be allowed some length
_READINGS_A_STEP = 4  # of a signal by a Radau step, for one by a compiled step that is sure to count
_AHEAD = 1e-2  # as a tolerance: a flow that dies away as √t stalls the steps some 1e-8 of its scale from zero


class Follower(Listener):
    """Is told of every step too."""

    def stepping(self, regime: Regime, stepper: Stepper, step: Step, share: float) -> None:
        """``step`` has been taken, up to this ``share`` of it."""


@dataclass(frozen=True)
class _Stride:
    """An accepted ``step``, which counts up to ``share``, where the modes ``crossed`` turn wrong."""

    step: Step
    share: float
    crossed: Indices

    @property
    def end(self) -> float:
        return self.step.start + self.share * self.step.length


class Walk:
    """One run of a driven plant over ``span``, which the event ``until`` may end.

    Attributes:
        sliding_outputs: The outputs at the output times at which the motion slid, as means over both sides.
        longest_step: A bound for signals that may hold a smooth pulse.
    """

    def __init__(
        self,
        drive: Drive,
        span: tuple[float, float],
        rtol: float,
        until: Event | None = None,
        depths: Depths | None = None,
        follower: Follower | None = None,
        machine: MachineRun | None = None,
    ) -> None:
        self._drive, self._plant, self._rtol = drive, drive.plant, max(rtol, _TIGHTEST)
        self._start, self._duration, self._follower = span[0], span[1] - span[0], follower or Follower()
        self.modes = Modes(drive, until, span, self._rtol, self._follower)
        self.depths = depths or Depths(self._plant)
        self._machine, self._row_survey = machine, doubts.RowSurvey.of(drive)
        self.sliding_outputs: dict[float, Array] = {}
        self.longest_step = np.inf
        self._length = _FIRST_STEP * self._duration
        self._steps, self._counted_from = 0, self._start

    def settle(self, vector: Array, t: float) -> Array:
        """(x, z, p) after a change from outside at ``t``, and after the events that it sets off."""
        vector = self.modes.settle(vector, t)
        if self.modes.regime.sliding:
            self._renew_shares(vector, t)
            vector = self.modes.settle(vector, t)
        self._note_outputs(self.modes.point(vector, t)[None], np.array([t]))
        return vector

    def mend_outputs(self, times: Array, values: Array) -> None:
        """Put the `sliding_outputs` into rows of (x, z, p, y), where rounding has picked one side."""
        for row, t in enumerate(times.tolist() if self.sliding_outputs else ()):
            if t in self.sliding_outputs:
                values[row, len(self._plant.vector) :] = self.sliding_outputs[t]

    def cross(self, vector: Array, times: Array) -> Generator[Array, None, Array]:
        """From a settled ``vector`` to the one at the last of ``times``, while no signal jumps.

        It yields blocks of the rows at the times in between. After ``until`` they repeat the last values.
        """
        t, end, inner = float(times[0]), float(times[-1]), times[1:-1]
        while t < end and not self.modes.stop:
            points, last = self._marched_leg(vector, t, end, inner) or self._leg(vector, t, end, inner)
            reported = len(points) - isinstance(last, _Stride)
            self._note_outputs(points[:reported], inner[:reported])
            yield points[:reported, : len(vector)]
            if isinstance(last, SolveError):
                raise last
            t = points[-1, -1] = min(t + last.end, end) if last.crossed.size else end
            vector, inner = self.modes.arrive(points[-1], last.crossed), inner[reported:]
        self._note_outputs(self.modes.point(vector, end)[None], times[-1:])
        yield np.tile(vector, (len(inner), 1))
        return vector

    @np.errstate(all="ignore")
    def _leg(self, vector: Array, t: float, end: float, times: Array) -> tuple[Array, _Stride | SolveError]:
        """Go on until a mode turns wrong. The points at the ``times`` passed, then the one where it ended."""
        regime, (stepper, first) = self.modes.regime, self._stepper(vector, t, end)
        wanted, done, steps = np.maximum(times - t, 0.0), 0, 0
        blocks = [np.empty((0, regime.point.numel()))]
        try:
            for number, stride in enumerate(self._strides(stepper, first, end - t)):
                passed = wanted[done : np.searchsorted(wanted, stride.end)]
                shares = np.append((passed - stride.step.start) / stride.step.length, stride.share)
                self._follower.stepping(regime, stepper, stride.step, stride.share)
                if passed.size:
                    blocks.append(self._points(stepper, stride.step, shares[:-1]))
                done, steps = done + len(passed), 0 if passed.size else steps + 1
                if steps > _MOST_STEPS:
                    raise too_long(self._plant, t + stride.end, _MOST_STEPS)
                if number >= _STEPS_A_START:
                    self._count_step(t + stride.end)
        except SolveError as error:
            return self._finished(np.vstack(blocks)), error
        return self._finished(np.vstack([*blocks, self._points(stepper, stride.step, shares[-1:])])), stride

    @np.errstate(all="ignore")
    def _marched_leg(self, vector: Array, t: float, end: float, times: Array) -> tuple[Array, _Stride] | None:
        """As `_leg`, in machine code; ``None`` where that does not apply, fails or leaves a doubt."""
        regime, plant, deep = self.modes.regime, self._plant, self.depths.positions
        if self._machine is None or regime.sliding:
            return None
        (stepper, first), scales = self._stepper(vector, t, end), dae_scales(plant, deep)
        grid = np.append(np.maximum(times - t, 0.0), end - t)
        march = self._machine.leg(regime, grid, self.longest_step / _READINGS_A_STEP, deep)
        march.begin(first / scales, stepper.given)
        if not self._machine.go_on(march) or (ending := self._ending(march, stepper, scales)) is None:
            return None
        stride, reach = ending
        passed = slice(np.searchsorted(grid[:-1], stride.end))
        clocks = np.append(grid[passed], stride.end)[:, None]
        unknowns = np.vstack([march.rows[passed] * scales, stride.step.at(np.array([stride.share]))])
        points = self._finished(evaluate_rows(regime.to_point, clocks, unknowns, stepper.given)[0])
        vectors = np.vstack([vector, points[:, : len(vector)]])
        if not self._is_defined(vectors) or (plant.equations.nz and doubts.left_its_root(plant, vectors)):
            return None
        if self._row_survey.passes_a_pole(vectors):
            return None
        if self.depths.deepens(vectors):
            return self._marched_leg(vector, t, end, times)
        self.modes.reach = np.fmax(self.modes.reach, reach)
        return points, stride

    def _ending(self, march: March, stepper: Stepper, scales: Array) -> tuple[_Stride, Array] | None:
        """The last stride and the reach of each gap, unless one has closed by a creep or a touch."""
        start, length, coefficients = march.last_step()
        step = Step.of_polynomial(start, length, coefficients * scales)
        noise = self._noise(stepper, step)
        reach = march.peaks / noise[: len(march.peaks)]
        if not march.has_halted:
            return _Stride(step, 1.0, np.empty(0, dtype=np.intp)), reach
        survey = self._survey(stepper, step, noise)
        if survey.is_clear_crossing:
            return _Stride(step, survey.share, survey.crossed), np.fmax(reach, survey.reach)
        return None

    def _count_step(self, t: float) -> None:
        """Give up early on a run whose pace would take it past the limit."""
        self._steps += 1
        if self._steps % _STEPS_A_FORECAST == 0:
            since, self._counted_from, left = self._counted_from, t, self._start + self._duration - t
            if left * _STEPS_A_FORECAST > (_MOST_STEPS_A_RUN - self._steps) * (t - since):
                raise too_slow(self._plant, t, _MOST_STEPS_A_RUN)

    def _stepper(self, vector: Array, t: float, end: float) -> tuple[Stepper, Array]:
        """For the present modes from ``t`` to ``end``, with the unknowns that it starts from."""
        regime, unknowns = self.modes.regime, len(vector) - self._plant.equations.np
        piece = piece_parameters(self._drive, vector[unknowns:], np.array([t]), np.array([end]), np.ones(1))
        stepper = Stepper(regime.dae, np.concatenate([piece[0], self.modes.given]), self._accuracy(regime))
        first = np.resize([*vector[:unknowns], *self.modes.values[regime.sliding], 0.0], regime.dae.size)
        return stepper, first

    @np.errstate(all="ignore")
    def _renew_shares(self, vector: Array, t: float) -> None:
        """The shares of the sliding modes jump with the inputs. A short trial step shows where to."""
        length, sliding = _FIRST_STEP * self._duration, self.modes.regime.sliding
        stepper, first = self._stepper(vector, t, t + length)
        if step := stepper.step(0.0, length, first, None):
            self.modes.values[sliding] = np.clip(self._after_jump(step).first[-len(sliding) :], 0, 1)

    def _after_jump(self, step: Step) -> Step:
        """A share jumps with the inputs, and takes the algebraic variables along."""
        step = Step.after_jump(step.start, step.length, step.first[: self._plant.equations.nx], step.stages)
        first, soon = (each[-len(self.modes.regime.sliding) :] for each in (step.first, step.stages[0]))
        # A share that shoots out at one end points back to anywhere, even beyond the other.
        np.copyto(first, soon, where=(np.minimum(first, soon) < 0) & (np.maximum(first, soon) > 1))
        return step

    def _strides(self, stepper: Stepper, first: Array, duration: float) -> Iterator[_Stride]:
        """The accepted steps, up to ``duration`` or to the first mode that turns wrong."""
        regime, clock, errors = self.modes.regime, 0.0, np.zeros(len(first))
        last: Step | None = None
        while True:
            wish = min(self._length, self.longest_step)
            is_final = clock + 1.05 * wish >= duration
            length = duration - clock if is_final else wish
            if not is_final and length < max(4 * EPSILON * clock, UNDERFLOW * self._duration):
                yield self._at_impasse(stepper, first, clock, errors)
                return
            step = stepper.step(clock, length, first, last.continued(length) if last else None)
            stride, errors = self._tested(regime, stepper, step) if step else (None, errors)
            factor = np.clip(SAFETY * errors.max() ** (-1 / (STAGES + 1)), LEAST_FACTOR, GREATEST_FACTOR)
            if stride is None:
                self._length, last = length * (min(factor, 0.5) if step else 0.25), last if step else None
                continue
            # A step that was cut short says nothing about longer ones.
            is_cut = is_final or stride.share < 1
            self._length = wish if is_cut and factor >= 1 else length * factor
            yield stride
            if is_final or stride.crossed.size:
                return
            clock, first, last = clock + length, stride.step.stages[-1], stride.step
            if self.depths.sinking(first[None]) is not None:
                self.depths.deepen(self._points(stepper, last, np.ones(1))[0, : len(self._plant.vector)])
                stepper.accuracy = self._accuracy(regime)

    def _tested(self, regime: Regime, stepper: Stepper, step: Step) -> tuple[_Stride | None, Array]:
        """The stride, if ``step`` is accurate as far as it counts, and the error of each equation."""
        step = self._after_jump(step) if regime.sliding else step
        lenient = step.length < _BRIEF * self._duration
        # What a switch or an event has just set off may be over long before the first of the usual checks.
        checks = CHECKS if step.start or lenient else np.append(CHECKS, LADDER[2:])
        errors = stepper.errors(step, checks, lenient)
        if errors.max() > 1:
            return None, errors
        survey = self._survey(stepper, step, self._noise(stepper, step))
        if survey.landmarks.size:
            errors = np.maximum(errors, stepper.errors(step, survey.landmarks, lenient))
        if errors.max() > 1 or not (lenient or survey.is_resolved):
            return None, errors
        ends = self._points(stepper, step, np.array([0.0, survey.share]))[:, : len(self._plant.vector)]
        if self._row_survey.passes_a_pole(ends) or not self._is_defined(ends[1:]):
            return None, errors
        self.modes.reach = np.fmax(self.modes.reach, survey.reach)
        crossed = survey.crossed
        if not crossed.size and survey.resting.size:
            crossed = self.modes.run_out(self._points(stepper, step, np.ones(1))[0], survey.resting)
        return _Stride(step, survey.share, crossed), errors

    def _survey(self, stepper: Stepper, step: Step, noise: Array) -> StepSurvey:
        regime, reads_z = self.modes.regime, self.modes.hybrid.gaps_read_z
        if not noise.size:
            return StepSurvey(lambda shares: np.empty((len(shares), 0)), noise, 0)

        def watch(shares: Array) -> Array:
            points = self._points(stepper, step, shares)
            return evaluate_rows(regime.watched, self._polished(points) if reads_z else points)[0]

        return StepSurvey(watch, noise, len(self.modes.values))

    def _noise(self, stepper: Stepper, step: Step) -> Array:
        """That of each gap and landmark within ``step``."""
        regime = self.modes.regime
        if not regime.watched.numel_out(0):
            return np.empty(0)
        ends = self._points(stepper, step, np.array([0.0, 1.0] if self.modes.hybrid.gaps_read_z else [0.0]))
        noise: Array = np.max([self.modes.noise(point) for point in ends], axis=0)
        noise[regime.sliding] = _SHARE_NOISE
        return noise

    def _at_impasse(self, stepper: Stepper, w: Array, clock: float, errors: Array) -> _Stride:
        """No step succeeds. A switch just ahead is crossed, since this side's equations may end there."""
        self._length = _FIRST_STEP * self._duration
        still = Step(clock, self._length, w, np.tile(w, (STAGES, 1)))
        point, count = self._points(stepper, still, np.zeros(1))[0], len(self.modes.values)
        signed = evaluate_rows(self.modes.regime.watched, point[None])[0][0, :count]
        near = signed < self.modes.noise(point, _AHEAD)[:count]
        if (ahead := np.flatnonzero(near & (self.modes.reach > 1 / _AHEAD))).size:
            return _Stride(still, 0.0, ahead)
        t, vector = float(point[-1]), point[: len(self._plant.vector)]
        raise failure(self._drive, vector, t, t - self._start or self._duration, errors)

    def _is_defined(self, vectors: Array) -> bool:
        """Whether the true equations are numbers there. The steps take a negative base of a root for 0."""
        if not self.modes.hybrid.has_roots:
            return True
        return bool(np.isfinite(residuals_at(self._plant, onto_zero(self._plant, vectors, self._rtol))).all())

    def _points(self, stepper: Stepper, step: Step, shares: Array) -> Array:
        arguments = step.clocks(shares)[:, None], step.at(shares), stepper.given[None]
        return evaluate_rows(self.modes.regime.to_point, *arguments)[0]

    def _polished(self, points: Array) -> Array:
        equations = self._plant.equations
        if not equations.nz:
            return points
        points = polish(self._plant, points, self.modes.regime.algebraic).points
        z = slice(equations.nx, equations.nx + equations.nz)
        points[:, z][np.abs(points[:, z]) < UNDERFLOW * self._plant.scales[z]] = 0.0  # so that z <= 0 holds
        return points

    def _finished(self, points: Array) -> Array:
        """``points`` as they are reported."""
        size, states = len(self._plant.vector), points[:, : self._plant.equations.nx]
        # The linear solves leave a trace of their rounding in a state that is still exactly zero.
        states[np.abs(states) < ROUNDING * self.modes.floors[: states.shape[1]]] = 0.0
        if self.modes.hybrid.has_roots:
            points[:, :size] = onto_zero(self._plant, points[:, :size], self._rtol)
        return self._polished(points)

    def _note_outputs(self, points: Array, times: Array) -> None:
        if self.modes.regime.sliding:
            outputs = evaluate_rows(self.modes.regime.output_function, points)[0]
            self.sliding_outputs.update(zip(times.tolist(), outputs, strict=True))
        elif times.size:
            self.sliding_outputs.pop(times[0], None)

    def _accuracy(self, regime: Regime) -> Accuracy:
        nx, nz = self._plant.equations.nx, self._plant.equations.nz
        shares = regime.dae.size - nx - nz
        scales = np.concatenate([self._plant.scales[: nx + nz], np.ones(shares)])
        relative = np.full(len(scales), max(_ALGEBRAIC_RTOL, self._rtol))
        relative[:nx] = self._rtol
        floors = scales * np.concatenate(
            [TRACE * self.depths.factors, np.full(nz, UNDERFLOW), np.ones(shares)]
        )
        self.modes.floors[:nx] = floors[:nx]
        box = Box.joined(Box.open(nx), self._plant.box[nx : nx + nz], Box.open(shares))
        return Accuracy(relative, floors, scales, box)
