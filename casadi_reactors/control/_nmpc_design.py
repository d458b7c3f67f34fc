"""What a predictive controller is asked to do, and how that lies in time at one sample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..arguments.limits import Limits
from ..arrays import Array, Indices, Mask
from ..model.equations import column
from ..model.lie import responds_to
from ..model.plant import Plant
from ..model.signals import Drive, Signals
from ..model.variables import SET_POINT, Range
from ..solvers.integrate.dae import given_rows
from ..solvers.integrate.rodas import Rodas
from ..solvers.mesh import Mesh

LIMIT_MARGIN = 1e-3
"""A controller keeps a limit if it passes it by less than this share of its size."""

_CHECK_RTOL = 1e-6  # a fiftieth of the least error of a state that is tolerated
_SAME_INSTANT = 1e-9  # of a period, so that rounding does not put a sample beside a step of a signal
_MOST_BREAKS = 3  # in a period: a signal with more is a log, whose single rows are not worth an element each


@dataclass(frozen=True, eq=False)
class NmpcDesign:
    """The arguments of `nmpc` as numbers.

    Attributes:
        model: The plant, with its set points as inputs and the ``clocks`` as states.
        moves: The number of periods in which the inputs may move.
        limits: All limits but the inputs' bounds. Those that are ``stated`` are not mere bounds of the plant.
        hard: The limits that no plan may pass, because they move the bounds of an input.
        elements: The number of collocation intervals in a period, if the user has fixed it.
    """

    model: Plant
    inputs: list[str]
    clocks: list[str]
    signals: Signals
    period: float
    steps: int
    moves: int
    end_time: float
    weights: Mapping[str, float]
    move_weights: Array
    running_cost: str
    end_cost: str
    limits: Mapping[str, Range]
    stated: list[str]
    hard: list[str]
    penalties: Mapping[str, float]
    rates: Mapping[str, Range]
    elements: int | None
    degree: int

    def __reduce__(self) -> tuple[Any, ...]:
        return NmpcDesign, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def watched(self) -> list[str]:
        """What is tracked, then what is limited."""
        return [*self.weights, *self.limits]

    @cached_property
    def watch(self) -> ca.Function:
        """The ``watched`` values as a function of (x, z, p)."""
        values = column(map(self.model.expression, self.watched))
        return ca.Function("watched", [self.model.equations.symbols], [values])

    @cached_property
    def stepper(self) -> Rodas:
        """The exact model, against which a plan is checked."""
        return Rodas(self.model, _CHECK_RTOL)

    @cached_property
    def soft(self) -> Limits:
        return Limits(self.model, self.limits)

    @cached_property
    def size(self) -> int:
        """The number of states and algebraic variables."""
        return self.model.equations.nx + self.model.equations.nz

    @cached_property
    def moved(self) -> Indices:
        """The positions of the inputs in (x, z, p)."""
        return self._positions(self.inputs)

    @cached_property
    def driven(self) -> Indices:
        """The positions of what follows a signal within a period, as a set point does not."""
        return self._positions(list(self.course.names))

    @cached_property
    def course(self) -> Drive:
        return Drive(self.model, {n: s for n, s in self.signals.items() if n not in self.targets.names})

    @cached_property
    def targets(self) -> Drive:
        names = [name + SET_POINT for name in self.weights]
        return Drive(self.model, {name: self.signals[name] for name in names if name in self.signals})

    def meets_limits(self, plan: "Plan") -> bool:
        """Whether ``plan`` reaches any limit but those of the inputs."""
        return bool((self.soft.excess(plan.points) > -LIMIT_MARGIN).any())

    def responding(self, names: list[str]) -> Mask:
        """The limits whose values jump when one of the given ``names`` does."""
        equations = self.model.equations
        symbols = equations.stack(names)
        return np.array(
            [
                bool(names) and responds_to(equations, self.model.expression(text), symbols)
                for text in self.limits
            ],
            dtype=bool,
        )

    def _positions(self, names: list[str]) -> Indices:
        return np.array([self.model.index(name) for name in names], dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Offsets:
    """By how much the plant has been lying above the model.

    Attributes:
        states: In the states, as a period ends.
        early: In the watched values as a period begins, which is the error of the readout alone.
        late: In the watched values as it ends.
    """

    states: Array
    early: Array
    late: Array

    def at(self, shares: Array) -> Array:
        """In the watched values at ``shares`` of a period, one a row."""
        return np.asarray(self.early + shares[..., None] * (self.late - self.early))


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known at the sample at ``t``: the ``present`` (x, z, p), the ``offsets`` and the signals."""

    design: NmpcDesign
    t: float
    present: Array
    offsets: Offsets

    @cached_property
    def edges(self) -> Array:
        """Where the periods meet. Those after the end of the batch have no length."""
        design = self.design
        edges = self.t + design.period * np.arange(design.steps + 1)
        for mark in (*self._breakpoints, design.end_time):
            edges[np.abs(edges - mark) < _SAME_INSTANT * design.period] = mark
        return np.minimum(edges, max(design.end_time, edges[0]))

    @cached_property
    def periods(self) -> int:
        """The number of periods before the end of the batch."""
        return int(np.count_nonzero(np.diff(self.edges)))

    @cached_property
    def fewest_elements(self) -> int:
        """The least power of two that lets an element begin wherever a signal jumps or bends."""
        return 1 << max(map(len, self._breaks.values()), default=0).bit_length()

    @property
    def now(self) -> Array:
        """The present (x, z, p) with the signals as they are just after the sample."""
        return np.asarray(self.rows(self.mesh(1))[0, 0]) if self.design.signals else self.present

    def mesh(self, elements: int) -> Mesh:
        """So many ``elements`` in each period: even ones, or else with an edge at each break of a signal."""
        cuts = self.edges[:-1, None] + np.diff(self.edges)[:, None] / elements * np.arange(elements)
        for period, breaks in self._breaks.items():
            if len(breaks) < elements:
                edges = np.array([self.edges[period], *breaks, self.edges[period + 1]])
                while len(edges) <= elements:
                    longest = int(np.argmax(np.diff(edges)))
                    edges = np.insert(edges, longest + 1, edges[longest : longest + 2].mean())
                cuts[period] = edges[:-1]
        return Mesh(np.append(cuts, self.edges[-1]), self.design.degree)

    def rows(self, mesh: Mesh) -> Array:
        """The present (x, z, p) with the signals, by period and point. A set point is that at the end."""
        design = self.design
        rows = np.tile(self.present, (design.steps, mesh.intervals // design.steps * (mesh.degree + 1), 1))
        if design.course.names:
            given = given_rows(design.course, mesh)[:, design.driven - design.size]
            rows[:, :, design.driven] = given.reshape(*rows.shape[:2], -1)
        if design.targets.names:
            after = given_rows(design.targets, Mesh(self.edges + _SAME_INSTANT * design.period, 1))[1::2]
            for position in map(design.model.index, design.targets.names):
                rows[:, :, position] = after[:, position - design.size, None]
        return rows

    @cached_property
    def _breakpoints(self) -> Array:
        design = self.design
        if not design.course.names:
            return np.empty(0)
        margin = _SAME_INSTANT * design.period
        end = min(self.t + design.period * design.steps, max(design.end_time, self.t))
        return design.course.breakpoints(self.t - margin, end + margin)

    @cached_property
    def _breaks(self) -> dict[int, Array]:
        """By period, any times within it at which a signal jumps or bends, unless they are many."""
        times, edges = self._breakpoints, self.edges
        firsts, ends = np.searchsorted(times, edges[:-1], side="right"), np.searchsorted(times, edges[1:])
        few = np.flatnonzero((firsts < ends) & (ends - firsts <= _MOST_BREAKS))
        return {period: times[firsts[period] : ends[period]] for period in few.tolist()}


class Aim(NamedTuple):
    """What one solve seeks: the ``emphasis`` on the costs, and ``caps`` on the excess over each limit."""

    emphasis: float = 1.0
    caps: Array | float = math.inf

    @property
    def is_plain(self) -> bool:
        return self.emphasis == 1 and bool(np.isinf(self.caps).all())


@dataclass(frozen=True, eq=False)
class Plan:
    """A trajectory over the horizon.

    Attributes:
        points: (x, z, p) by period and point of collocation.
        excesses: By how much each period passes each limit.
        elements: The number of collocation intervals in a period.
        aim: What it was solved for.
        objective: The costs and penalties, in the program's own scale.
        periods: The number of periods before the end of the batch.
    """

    points: Array
    excesses: Array
    elements: int
    aim: Aim = field(default_factory=Aim)
    objective: float = math.inf
    periods: int = 0

    @property
    def ends(self) -> Array:
        """(x, z, p) as each period ends."""
        return self.points[:, -1]

    def shifted(self) -> "Plan":
        """One period later, with the last repeated."""
        points, excesses = (np.concatenate([rows[1:], rows[-1:]]) for rows in (self.points, self.excesses))
        return Plan(points, excesses, self.elements, self.aim, periods=self.periods)

    def remeshed(self, elements: int) -> "Plan":
        """A guess on another mesh, by straight lines, which keep within the bounds."""
        if elements == self.elements:
            return self
        degree = self.points.shape[1] // self.elements - 1
        old, new = (Mesh(np.linspace(0, 1, count + 1), degree).times for count in (self.elements, elements))
        weights = np.column_stack([np.interp(new, old, unit) for unit in np.eye(len(old))])
        return Plan(weights @ self.points, self.excesses, elements, self.aim)
