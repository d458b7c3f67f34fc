"""An optimal control problem in continuous time, and the plans that are its guesses and solutions."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from ...arguments.limits import Limits, as_pair
from ...arrays import Array, Indices
from ...box import Box
from ...data.units import Quantity
from ...errors import InputError
from ...model.evaluation import evaluate_rows
from ...model.plant import Plant
from ...model.signals import Drive, Signals
from ...model.variables import Bounds, Range, read_bounds
from ...solvers.domain import domain_of_runs
from ...solvers.mesh import Mesh
from ...solvers.nlp.collocation import sizes_of

_SHORTEST_SHARE = 1e-6  # of the longest horizon: a mesh of no length is singular
_LEAST_SIZE = 1e-4  # of a scale, which can be far too large for a product that starts at zero
_CONTROL_REACH = 0.5  # of its size: how far a control with distant bounds is taken to move
_HEEL = 1e-15  # of a scale: even its cube root leaves five digits of the time to run out
_MOST_FOLDS = 200  # a larger logarithm has fewer decimals within the tolerances of IPOPT and the integrator


@dataclass(frozen=True, eq=False)
class Logarithms:
    """How a problem whose residues are in logarithms stands to the one that was ``written``.

    Attributes:
        rows: Takes its (x, z, p) to those of the written problem.
        positions: Those of the states that are logarithms.
        of_cost: Whether its cost is the logarithm of the written one.
    """

    written: "ControlProblem"
    rows: ca.Function
    positions: list[int]
    of_cost: bool


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise ``end_cost`` plus the integral of ``running_cost``, over the ``controls`` and the final time.

    Attributes:
        drive: The ``signals``, bound to the plant.
        design: The range of each given value or initial state that is chosen once.
        horizon: The least and the most that the final time may be.
        limits: The user's limits at all times; the plant's bounds hold as well.
        final: The limits at the final time.
        rates: The range of d(control)/dt.
        elements: The fewest intervals in each stage.
    """

    plant: Plant
    signals: Signals
    drive: Drive
    controls: list[str]
    design: Mapping[str, Range]
    horizon: Range
    end_cost: ca.SX
    running_cost: ca.SX
    limits: Limits
    final: Limits
    rates: Mapping[str, Range]
    elements: int
    logarithms: Logarithms | None = None

    @property
    def has_logarithmic_cost(self) -> bool:
        return self.logarithms is not None and self.logarithms.of_cost

    def as_written(self, plan: "Plan") -> tuple["ControlProblem", "Plan"]:
        """The problem and its ``plan`` in the user's own states."""
        if self.logarithms is None:
            return self, plan
        (rows,) = evaluate_rows(self.logarithms.rows, plan.rows)
        return self.logarithms.written, dataclasses.replace(plan, rows=rows)

    def written_cost(self, cost: float) -> float:
        return math.exp(cost) if self.has_logarithmic_cost else cost

    @cached_property
    def positions(self) -> Indices:
        """The positions of the controls in the plant's vector."""
        return np.array([self.plant.index(name) for name in self.controls], dtype=np.intp)

    @cached_property
    def design_positions(self) -> Indices:
        return np.array([self.plant.index(name) for name in self.design], dtype=np.intp)

    @cached_property
    def design_box(self) -> Box:
        """The ranges of the design, narrowed by the limits."""
        ranges, limits = np.reshape(list(self.design.values()), (-1, 2)).T, self.box[self.design_positions]
        return Box(*limits.clip(ranges))

    @cached_property
    def designed_states(self) -> list[str]:
        """The part of the design that is initial states. The rest are `designed_constants`."""
        return [name for name in self.design if self.plant.variables[name].role == "state"]

    @cached_property
    def designed_constants(self) -> list[str]:
        return [name for name in self.design if name not in self.designed_states]

    @property
    def is_free(self) -> bool:
        """Whether the final time is chosen too."""
        return self.horizon[0] < self.horizon[1]

    def windows(self) -> list[Range]:
        """The parts of the horizon's range that lie between the breakpoints of the signals."""
        shortest, longest = self.horizon
        breakpoints = self.drive.breakpoints(0.0, longest)
        inner = breakpoints[(breakpoints > shortest) & (breakpoints < longest * (1 - _SHORTEST_SHARE))]
        if not (self.is_free and len(breakpoints)):
            return [self.horizon]
        edges = [shortest, *inner.tolist(), longest]
        return [(start + _SHORTEST_SHARE * (end - start), end) for start, end in pairwise(edges)]

    @cached_property
    def fixed_until(self) -> float:
        """A free horizon within one of the `windows` stretches only what follows the last breakpoint."""
        return float(self.drive.breakpoints(0.0, self.horizon[0]).max(initial=0.0)) if self.is_free else 0.0

    @cached_property
    def path(self) -> Limits:
        """All that must hold throughout, bounds included."""
        moving = [*self.plant.names("state", "algebraic", "output"), *self.controls]
        return self.limits.with_bounds(moving)

    @cached_property
    def box(self) -> Box:
        """The plant's bounds, narrowed by the limits on single variables."""
        return self.limits.as_bounds().box

    @cached_property
    def derived_limits(self) -> Limits:
        """The part of ``path`` that is not a bound on an unknown."""
        return self.path.without([*self.plant.names("state", "algebraic"), *self.controls, *self.design])

    @cached_property
    def heels(self) -> Array:
        """What each final limit leaves of a state that is to run out, as a level does under an outflow √h.

        The model has no derivative there, so the program stops just short. Other limits leave nothing.
        """
        heels, states = np.zeros(len(self.final)), self.plant.names("state")
        for number, (text, (_, upper)) in enumerate(self.final.ranges.items()):
            if text in states and upper == domain_of_runs(self.plant).lower[at := states.index(text)]:
                heels[number] = _HEEL * (self.plant.scales[at] + abs(upper))
        return heels

    @property
    def jumping(self) -> list[str]:
        """The variables that can change at once."""
        return [*self.plant.names("algebraic"), *self.controls, *self.signals]

    @cached_property
    def expressions(self) -> list[ca.SX]:
        """The two costs, and what is limited on the path and at the end."""
        return [self.end_cost, self.running_cost, self.derived_limits.expressions, self.final.expressions]

    @cached_property
    def equations_and_expressions(self) -> ca.SX:
        """All that the program evaluates, and so all in which a kink matters."""
        return ca.vertcat(self.plant.equations.residuals, *self.expressions)

    def on(self, plant: Plant) -> "ControlProblem":
        """The problem on a ``plant`` that has the same variables."""
        costs = [self.end_cost, self.running_cost]
        end, running = ca.substitute(costs, [self.plant.equations.symbols], [plant.equations.symbols])
        limits, final = (dataclasses.replace(each, plant=plant) for each in (self.limits, self.final))
        return dataclasses.replace(
            self,
            plant=plant,
            drive=Drive(plant, self.signals),
            end_cost=end,
            running_cost=running,
            limits=limits,
            final=final,
        )

    def sizes(self, rows: Array) -> Array:
        """The size of each of (x, z, p) in a trajectory with these ``rows``."""
        return sizes_of(self.plant, rows, _LEAST_SIZE)

    def with_extremes(self, rows: Array) -> Array:
        """``rows``, and two with what is chosen at its bounds. A value at rest shows no width for a kink."""
        chosen = np.concatenate([self.positions, self.design_positions])
        box, extremes = self.box[chosen], rows[[-1, -1]]
        sides = np.array([box.lower, box.upper])
        reach = _CONTROL_REACH * self.sizes(rows)[chosen]
        extremes[:, chosen] += np.clip(sides - extremes[:, chosen], -reach, reach)
        return np.vstack([rows, extremes])

    def function(self, expressions: ca.SX) -> ca.Function:
        """``expressions`` as a function of (x, z, p)."""
        return ca.Function("values", [self.plant.equations.symbols], [ca.densify(expressions)])


def logarithm_size(values: Array | float) -> Array:
    """What an error of a logarithm is measured against: 1, which makes it relative to the number itself."""
    return np.asarray(np.maximum(np.abs(values) / _MOST_FOLDS, 1.0))


def read_horizon(horizon: Quantity | Bounds, unit: str) -> Range:
    """A fixed final time, or the range of a free one."""
    shortest, longest = read_bounds(as_pair(horizon), unit, "the horizon")
    if not 0 < longest < math.inf:
        raise InputError(f"The horizon must be a positive time or have a finite end, not {horizon!r}.")
    return max(shortest, _SHORTEST_SHARE * longest), longest


@dataclass(frozen=True, eq=False)
class Plan:
    """The controls are constant on each stage, which spans one interval of the mesh or several.

    Attributes:
        stages: The stage of each interval.
        rows: (x, z, p) at the points of the mesh.
    """

    mesh: Mesh
    stages: Indices
    rows: Array

    @property
    def first_intervals(self) -> Indices:
        """The number of the first interval of each stage."""
        return np.flatnonzero(np.diff(self.stages, prepend=-1))

    @property
    def stage_count(self) -> int:
        return int(self.stages[-1]) + 1

    @property
    def knots(self) -> Array:
        """The edges of the stages."""
        return np.take(self.mesh.edges, np.append(self.first_intervals, -1))

    @property
    def middles(self) -> Array:
        """The time at the middle of each stage."""
        return (self.knots[:-1] + self.knots[1:]) / 2

    @property
    def stage_rows(self) -> Array:
        """(x, z, p) as each stage begins."""
        return self.rows[self.first_intervals * (self.mesh.degree + 1)]

    def beyond(self, other: "Plan", share: float) -> "Plan":
        """The plan that lies further on from ``other`` to this one, by a ``share`` of their difference."""
        edges = self.mesh.edges + share * (self.mesh.edges - other.mesh.edges)
        return Plan(Mesh(edges), self.stages, self.rows + share * (self.rows - other.rows))

    def refined(self, interval_parts: Indices, stage_parts: Indices) -> "Plan":
        """The plan with its intervals and stages cut into equal parts. No edge is lost."""
        edges, knots = self.mesh.split(interval_parts).edges, Mesh(self.knots).split(stage_parts).edges
        # Parts come in powers of two, so a new knot is on an edge, but for rounding, or well clear of it.
        nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, knots)]
        knots = np.where(np.abs(nearest - knots) < 1e-12 * edges[-1], nearest, knots)
        mesh = Mesh(np.union1d(edges, knots))
        inside = mesh.times_at(np.clip(mesh.rule.shares, 1e-6, 1 - 1e-6))
        return Plan(mesh, Mesh(knots).locate(mesh.edges[:-1]), self.mesh.interpolate(self.rows, inside))
