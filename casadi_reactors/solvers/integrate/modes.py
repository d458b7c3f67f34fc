"""What happens in no time: modes flip or start to slide, and events act."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices, Mask
from ...errors import InputError, SolveError, listing
from ...model.evaluation import evaluate_rows
from ...model.events import Event
from ...model.signals import Drive
from ..roots.consistency import consistent, polish
from ..tolerances import RTOL, TRACE
from .diagnosis import when
from .hybrid import Hybrid, Regime

_MOST_ROUNDS = 200  # of changes at one moment, beyond one for each mode and event
_MOST_FLIPS = 50_000  # of one comparison in one run, which takes some minutes
_FLIPS_A_FORECAST = 400  # enough to tell their pace, and done in seconds
_ON_SWITCH = 2.0  # times its noise: a gap that got no further never left the switch
_BARELY = 1e3  # times its noise: bounces that shrink even thirtyfold each time are seen below this
_LEAST_GROWTH, _ROOT_GROWTH = 1.2, 8.0  # 10ⁿ for the orders n from 0.08 to 0.9, clear of those of 0 and 1
_RIPPLE = 1e-2  # of the run: a longer period is a motion in its own right, however small
_SOON = 1e-4  # of the run: noise alone does not cross a threshold again within so short a time


class EndlessEvents(SolveError, InputError):
    """Events fire without end. That is a fault of the model, and a run that failed too."""


class Firing(NamedTuple):
    time: float
    event: str


class Listener:
    """Is told of what makes a run's sensitivities jump. This one does nothing."""

    def crossing(self, regime: Regime, point: Array, mode: int) -> None:
        """The gap of ``mode`` has reached zero at ``point``."""

    def firing(self, regime: Regime, point: Array, event: int) -> None:
        """The event of this number is about to act at ``point``."""


class Modes:
    """The discrete side of one run from ``start`` to ``end``. A point is (x, z, p, modes, t).

    Attributes:
        fired: The events so far.
        stop: The time and the (x, z, p) at which the event ``until`` ended the run.
        floors: The size of each of (x, z) below which its tolerance is absolute.
        reach: How far each gap has been on its side since its mode last flipped, in units of its noise.
    """

    def __init__(
        self, drive: Drive, until: Event | None, span: tuple[float, float], rtol: float, listener: Listener
    ) -> None:
        self._plant, self._until, self._span, self._rtol = drive.plant, until, span, rtol
        self._events = (*self._plant.events, *([until] if until else []))
        self.hybrid, self._listener = Hybrid.of(drive, self._events), listener
        count, self._size = self.hybrid.modes.numel(), len(self._plant.vector)
        self.values, self.reach = np.zeros(count), np.full(count, np.inf)
        self.floors = TRACE * np.concatenate(self.hybrid.scales[:2])
        self.fired: list[Firing] = []
        self._true_at_start: dict[int, bool] = {}
        self.stop: tuple[float, Array] | None = None
        self._sliding: dict[int, tuple[float, float]] = {}
        self._leads: dict[int, float] = {}
        self._flipped_at = np.full((count, 2), -np.inf)  # the last two times
        self._gaps, self._has_begun = np.zeros(count), False
        self._true = np.zeros(len(self._events), dtype=bool)
        self._last_fired = np.full(len(self._events), -np.inf)
        self._flips: Counter[int] = Counter()
        self._counted_from = np.full(count, span[0])

    @property
    def regime(self) -> Regime:
        return self.hybrid.regime(tuple(sorted(self._sliding)), tuple(sorted(self._leads.items())))

    @property
    def given(self) -> Array:
        """What a `Stepper` is given after the parameters of the piece."""
        return np.concatenate([self.values, *np.transpose([self._sliding[m] for m in sorted(self._sliding)])])

    def idle_events(self, still_true: bool = False) -> dict[str, bool]:
        """A sentence on each event that did not act at the start, with whether that made a difference."""
        return {
            f"The condition of the event {self._events[number].name!r} is already true at the start. The "
            "event does not act until the condition has been false and turns true again.": matters
            for number, matters in self._true_at_start.items()
            if self._true[number] or not still_true
        }

    def point(self, vector: Array, t: float) -> Array:
        return np.concatenate([vector, self.values, [t]])

    def noise(self, point: Array, rtol: float | None = None) -> Array:
        """How far the run's tolerance, or ``rtol``, leaves each gap and each landmark uncertain."""
        tolerances = (rtol or self._rtol) * (np.abs(point[: len(self.floors)]) + self.floors)
        if self.hybrid.gaps_read_z:  # near a double root, z is far less certain than the states are
            nx, moved = self._plant.equations.nx, np.tile(point, (2, 1))
            moved[1, :nx] += tolerances[:nx] * np.cos(np.arange(nx))
            roots = polish(self._plant, moved, self.regime.algebraic).points
            tolerances[nx:] += 10 * np.abs(roots[1] - roots[0])[nx : len(tolerances)]
        return evaluate_rows(self.regime.noise, point[None], tolerances[None])[0].ravel()

    def arrive(self, point: Array, crossed: Indices) -> Array:
        """The (x, z, p) just after the motion has reached ``point``, where these modes have turned wrong."""
        vector, t = point[: self._size], float(point[-1])
        self.values = point[self._size : -1].copy()
        self._gaps, noise, _, _ = self._logic(vector, t)
        if not crossed.size:
            return vector
        self._listener.crossing(self.regime, point, int(crossed[0]))
        barely = bool((self.reach[crossed] < _BARELY).all())
        leads = dict(self._leads)
        for mode in crossed.tolist():
            self._flip(mode, t, noise[mode])
        if self._leads != leads:
            self._gaps = self._logic(vector, t)[0]
        return self.settle(vector, t, barely)

    def run_out(self, point: Array, resting: Indices) -> Indices:
        """The ``resting`` modes whose gaps have reached zero at ``point``, never to cross it.

        A gap g with dg/dt = -gⁿ does so if n < 1, as the level of a tank that drains by gravity. With n ≥ 1
        it only tends to zero. The rates at three distances from zero tell n.
        """
        if not (self.hybrid.has_roots or self._plant.equations.nz):
            return resting[:0]
        arrived = (
            mode for mode in resting.tolist() if self.reach[mode] > _BARELY and mode not in self._sliding
        )
        return np.array([mode for mode in arrived if self._closes_as_a_root(point, mode)], dtype=np.intp)

    def _closes_as_a_root(self, point: Array, mode: int) -> bool:
        nx, closing = self._plant.equations.nx, self.regime.closing(mode)
        widening = np.sign(evaluate_rows(closing, point[None])[1][0])
        probes = np.tile(point, (3, 1))
        probes[:, :nx] += np.outer([1, 10, 100], widening * self._rtol * (abs(point[:nx]) + self.floors[:nx]))
        if self._plant.equations.nz:
            probes = polish(self._plant, probes, self.regime.algebraic).points
        near, middle, far = evaluate_rows(closing, probes)[0].ravel()
        return bool(0 < _LEAST_GROWTH * near < middle < far < middle + _ROOT_GROWTH * (middle - near))

    def settle(self, vector: Array, t: float, barely: bool = False) -> Array:
        """``vector`` once the modes agree with it, and every event that has turned true has acted.

        Events that turn true together act in the order of their declaration, each on what the last one left.
        """
        if not self._has_begun:
            self._begin(vector, t)
        due: deque[int] = deque()
        wrong = np.zeros(len(self.values), dtype=bool)
        for _ in range(_MOST_ROUNDS + len(self.values) + len(self._events)):
            if self.stop:
                return self.stop[1]
            vector = self._consistent(vector, t)
            gaps, noise, truths, conditions = self._logic(vector, t)
            # A gap that has not jumped lies where the motion left it, which may be a hair off its side.
            jumped = ~(np.abs(gaps - self._gaps) <= noise) | ((gaps == 0) & (self._gaps != 0))
            # A ramp may end on the threshold of an event, whose gap then rests at zero.
            jumped[self.hybrid.switches :] |= ((gaps == 0) & (self.reach > _BARELY))[self.hybrid.switches :]
            self._gaps, wrong = gaps, jumped & (truths != self.values)
            if wrong.any():
                self._correct(wrong, truths)
                continue
            due.extend(np.flatnonzero((conditions != 0) & ~self._true).tolist())
            self._true = conditions != 0
            if not due:
                return vector
            vector = self._fire(due.popleft(), vector, t, barely)
        raise self._endless(t, np.flatnonzero(wrong).tolist())

    def _flip(self, mode: int, t: float, noise: float) -> None:
        reach, self.reach[mode] = self.reach[mode], 0.0
        period, self._flipped_at[mode] = t - self._flipped_at[mode, 0], (self._flipped_at[mode, 1], t)
        self._count_flip(mode, t)
        if self._sliding.pop(mode, None):
            self.values[mode] = self.values[mode] > 0.5
            self._leads.pop(mode, None)
        elif mode in self._leads and reach > _BARELY**2:  # it has been away, and its true gap decides again
            del self._leads[mode]
            self.reach[mode] = reach
        elif mode < self.hybrid.switches and reach < _ON_SWITCH:
            # Below this width, rounding in the gap would show in the share.
            self._sliding[mode] = self._gaps[mode], noise * max(RTOL / self._rtol, 1.0)
            self.values[mode] = 0.5
        else:
            self.values[mode] = 1 - self.values[mode]
            is_ripple = reach < _BARELY and 0 < period < _RIPPLE * (self._span[1] - self._span[0])
            if is_ripple and mode < self.hybrid.switches and self.hybrid.acts_through_a_lag(mode):
                self._leads.setdefault(mode, 2.0 ** np.ceil(np.log2(period)))  # few regimes are compiled

    def _begin(self, vector: Array, t: float) -> None:
        for _ in range(len(self.values) + 1):  # comparisons may be nested
            self._gaps, _, truths, conditions = self._logic(vector, t)
            if np.array_equal(truths, self.values):
                break
            self.values = truths
        self._true, self._has_begun = conditions != 0, True
        for number in np.flatnonzero(self._true).tolist():
            if self._events[number] is self._until:
                self._fire(number, vector, t, barely=False)
            else:
                changed = self._changed(number, vector, t)
                self._true_at_start[number] = not np.array_equal(changed, vector)

    def _logic(self, vector: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """The gaps, their noise, the truth of each comparison, and that of each condition."""
        point = self.point(vector, t)
        gaps, truths, conditions = evaluate_rows(self.regime.logic, point[None])
        return gaps[0], self.noise(point)[: len(self.values)], truths[0], conditions[0]

    def _correct(self, wrong: Mask, truths: Array) -> None:
        self.values[wrong], self.reach[wrong] = truths[wrong], 0.0
        self._sliding = {mode: anchor for mode, anchor in self._sliding.items() if not wrong[mode]}
        self._leads = {mode: lead for mode, lead in self._leads.items() if not wrong[mode]}

    def _consistent(self, vector: Array, t: float) -> Array:
        plant, z = self._plant, slice(self._plant.equations.nx, self._size - self._plant.equations.np)
        if not plant.equations.nz:
            return vector
        roots = polish(plant, self.point(vector, t)[None], self.regime.algebraic)
        solved, box = roots.points[0, : self._size], plant.box[z]
        if roots.converged[0] and (box.excess(vector[z]).any() or not box.excess(solved[z]).any()):
            return solved
        # A level that has run out may lie a hair below zero, where q² = h has no root.
        states, vector = vector[: z.start], vector.copy()
        vector[: z.start][(states < 0) & (states > -self._rtol * self.floors[: z.start])] = 0.0
        try:
            return consistent(plant.at(vector), double_roots=True).vector
        except SolveError as error:
            raise SolveError(f"At {when(self._plant, t)}: {error}") from None

    def _changed(self, number: int, vector: Array, t: float) -> Array:
        changed = vector.copy()
        targets = [self._plant.index(name) for name in self._events[number].targets]
        changed[targets] = evaluate_rows(self.regime.changes[number], self.point(vector, t)[None])[0][0]
        return changed

    def _fire(self, number: int, vector: Array, t: float, barely: bool) -> Array:
        event = self._events[number]
        if barely and t - self._last_fired[number] < _SOON * (self._span[1] - self._span[0]):
            raise self._endless(t, [], since=self._last_fired[number])
        self._last_fired[number] = t
        self.fired.append(Firing(t, event.name))
        self._listener.firing(self.regime, self.point(vector, t), number)
        if event is self._until:
            self.stop = t, vector
        changed = self._changed(number, vector, t)
        for position in np.flatnonzero(~np.isfinite(changed))[:1]:
            name, value = self._plant.equations.names[position], changed[position]
            raise SolveError(f"At {when(self._plant, t)} the event {event.name!r} sets {name} to {value}.")
        return changed

    def _count_flip(self, mode: int, t: float) -> None:
        """Give up early on a comparison whose pace would take it past the limit."""
        self._flips[mode] += 1
        if self._flips[mode] % _FLIPS_A_FORECAST == 0:
            since, self._counted_from[mode] = self._counted_from[mode], t
            if (self._span[1] - t) * _FLIPS_A_FORECAST > (_MOST_FLIPS - self._flips[mode]) * (t - since):
                raise self._endless(t, [mode], since)

    def _endless(self, t: float, modes: Sequence[int], since: float | None = None) -> SolveError:
        """The error that names the events which have fired ``since`` then, or else the switch."""
        counts = Counter(event for time, event in self.fired if time >= (t if since is None else since))
        rows = [row for mode in modes if mode < self.hybrid.switches for row in self.hybrid.readers[mode]]
        if rows:
            return SolveError(
                f"The integration stopped at {when(self._plant, t)}, where a switch in "
                f"{self._plant.equations.residual_name(rows[0])} chatters: at this pace it would flip over "
                f"{_MOST_FLIPS:,} times. Give it hysteresis by discrete and when, or smooth it by ca.tanh."
            )
        names = [repr(name) for name, count in counts.items() if 2 * count >= max(counts.values())]
        subject = f"events {listing(names)} fire" if len(names) > 1 else f"event {listing(names)} fires"
        return EndlessEvents(
            f"From {when(self._plant, t)} the {subject} without end, or over {_MOST_FLIPS // 2:,} times. "
            "Leave a gap between the thresholds that switch on and off, or let an event move the plant "
            "clear of its own condition."
        )
