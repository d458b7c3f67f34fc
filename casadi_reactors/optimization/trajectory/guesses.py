"""The first guesses of an optimal control problem: the user's, constant controls, and switching ones."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ...analysis.run import Run
from ...arguments.limits import LIMIT_TOLERANCE
from ...arrays import Array
from ...box import Box
from ...errors import InputError, listing
from ...model.evaluation import evaluate_rows
from ...model.signals import Drive, Piecewise, Signals
from ...solvers.integrate.dae import given_rows
from ...solvers.integrate.driver import snapped
from ...solvers.integrate.on_mesh import follow
from ...solvers.mesh import Mesh
from ...solvers.roots.consistency import nearby_consistent
from ..reach import with_reachable_scales
from .problem import ControlProblem, Plan

_FIRST_STAGES = 40  # enough to show the arcs of an optimum, and quick to solve
_MESH_TOLERANCE = 3e-3  # rough, since the optimal trajectory will differ from the guess
_FEWEST_INTERVALS = 16  # however few the stages, so that the first mesh shows the trajectory
_MOST_ADDED_INTERVALS = 300  # a guess that needs more oscillates or chatters, and is no help
_LOW, _HIGH = 0.1, 0.9  # of a range: the levels of a first switch, near the bounds where many plants stall
MOST_SWITCHES = 3  # in a random course, and that are shifted: the optima of reactors have few arcs
_WIDE = 1e3  # the ratio of two bounds between which even steps would all lie in the highest decade
_FAR_BEYOND = 3  # sizes of a limit: IPOPT brings back a guess that passes it by less
_LONG_AFTER = 0.9  # of a run: one whose best end comes later is as good a guess as it is
_MOST_MENDINGS = 4  # two of each kind, since the first is rough
_ASTRAY = 0.1  # of the sizes: a simulation that ends further from an earlier run has left an unstable course


@dataclass(frozen=True)
class Course:
    """The controls of a guess, as a function of shares of its ``duration``, one row for each share.

    ``vector`` is the plant's (x, z, p), with the values of the design.
    """

    controls: Callable[[Array], Array]
    duration: float
    vector: Array


class Guesses:
    """Makes the plans from which ``problem`` is solved: on ``stages`` equal stages, or on ones of its own."""

    def __init__(self, problem: ControlProblem, stages: int | None) -> None:
        self.problem, self._stages, self._even = problem, stages or _FIRST_STAGES, stages is not None
        self._middle = sum(problem.horizon) / 2
        self._chosen = np.concatenate([problem.positions, problem.design_positions])
        self._box = Box.joined(problem.box[problem.positions], problem.design_box)
        self._own = self._box.clip(problem.plant.vector[self._chosen])

    def well_scaled(self) -> ControlProblem:
        """The problem with no scale far beyond what its state can reach under the first guesses."""

        def runs() -> Iterator[Array]:
            plans = itertools.chain(self.constant(), itertools.islice(self.switching(), 2))
            return (plan.rows for plan in plans if plan)

        problem = self.problem
        plant = with_reachable_scales(problem.plant, problem.horizon[1], self._chosen, self._box, runs)
        return problem if plant is problem.plant else problem.on(plant)

    def constant(self) -> Iterator[Plan]:
        """The plant's own values, a straight line to the final ones, and a quarter and three quarters."""
        levels = map(tuple, [self._own, self.at_shares(np.array(0.25)), self.at_shares(np.array(0.75))])
        starts = dict.fromkeys(
            zip(levels, [self._middle, self.problem.horizon[1], self._middle], strict=True)
        )
        for number, (values, duration) in enumerate(starts):
            if (plan := self._fitting(np.array([values]), [], duration)) is not None:
                yield plan
            if number == 0:
                course = self._steps(np.array([values]), [], duration)
                yield self._through(course, partial(self._line, course.vector))

    def switching(self) -> Iterator[Plan | None]:
        """From low to high, from high to low, and then seeded random steps; ``None`` where the run fails."""
        for levels in ([_LOW, _HIGH], [_HIGH, _LOW]):
            yield self._fitting(self.at_shares(np.array(levels)[:, None]), [0.5], self._middle)
        rng = np.random.default_rng(0)
        for count in itertools.cycle(range(1, MOST_SWITCHES + 1)):
            values = self.at_shares(rng.uniform(size=(count + 1, len(self._chosen))))
            duration = self._middle + rng.uniform(-0.5, 1) * (self.problem.horizon[1] - self._middle)
            yield self._fitting(values, np.sort(rng.uniform(size=count)), duration)

    def varied(self, rows: Array, rng: np.random.Generator) -> Array:
        """``rows`` with the controls and the design at random, half of the time at an end of their range."""
        varied = rows.copy()
        varied[:, self._chosen] = self.at_shares(
            rng.uniform(-0.5, 1.5, (len(rows), len(self._chosen))).clip(0, 1)
        )
        return varied

    def evened(self, plan: Plan) -> Plan:
        """``plan`` on equal stages again."""
        mesh, course = plan.mesh, self.course_of(plan, plan.stage_rows[:, self.problem.positions])
        return self._through(course, lambda shares: mesh.interpolate(plan.rows, shares * mesh.edges[-1]))

    def given(self, guess: Signals | Run) -> Plan:
        """The user's guess: the course of some controls, or an earlier run, which is stretched to fit."""
        if isinstance(guess, Run):
            return self._like(guess)
        problem = self.problem
        if others := [name for name in guess if name not in problem.controls]:
            raise InputError(
                f"guess holds the course of controls, and {listing(others)} is none. Give the first guess "
                "of a design value in design, as {name: value}."
            )
        drive, rows = (
            Drive(problem.plant, guess),
            problem.positions - problem.plant.equations.unknowns.numel(),
        )

        def controls(shares: Array) -> Array:
            drive.breakpoints(0.0, self._middle)
            mesh = Mesh(np.append(shares, 1.0) * self._middle)
            return given_rows(drive, mesh)[mesh.edge_points[:-1]][:, rows]

        course = Course(controls, self._middle, problem.plant.vector)
        return self.simulated(course) or self._through(course, partial(self._line, course.vector))

    def _like(self, run: Run) -> Plan:
        problem, plant, table = self.problem, self.problem.plant, run.table
        if missing := [name for name in problem.controls if name not in run.plant]:
            raise InputError(f"The run that is the guess has no {listing(missing)}.")
        if len(table) < 2:
            raise InputError("The run that is the guess must have two rows at least.")
        times = table.index.to_numpy(dtype=float) - table.index[0]
        names = plant.equations.names[: len(plant.vector)]
        taken = {*plant.names("state", "algebraic"), *problem.controls, *problem.design} & set(
            run.plant.variables
        )
        rows = np.column_stack(
            [run[name] if name in taken else np.full(len(times), plant[name]) for name in names]
        )
        vector = plant.vector.copy()
        vector[problem.design_positions] = rows[0, problem.design_positions]

        def controls(shares: Array) -> Array:
            return np.asarray(
                rows[np.searchsorted(times, shares * times[-1], "right") - 1][:, problem.positions]
            )

        def between(shares: Array) -> Array:
            return np.column_stack([np.interp(shares * times[-1], times, values) for values in rows.T])

        course = Course(controls, float(np.clip(times[-1], *problem.horizon)), vector)
        states = np.flatnonzero([name in taken for name in plant.names("state")])
        plan = self.simulated(course)
        on_course = plan and (np.abs(plan.rows[-1] - rows[-1]) <= _ASTRAY * problem.sizes(rows))[states].all()
        return plan if plan and on_course else self._through(course, between)

    def at_shares(self, shares: Array) -> Array:
        """The controls and the design at ``shares`` of their ranges. An open one reaches a scale each way.

        A positive range of many decades is divided by its decades.
        """
        box, own, scales = self._box, self._own, self.problem.plant.scales[self._chosen]
        closed = np.isfinite(box.upper - box.lower)
        lower, upper = np.where(closed, box.lower, own - scales), np.where(closed, box.upper, own + scales)
        wide = closed & (lower > 0) & (upper > _WIDE * lower)
        ratios = np.divide(upper, lower, out=np.ones_like(lower), where=wide)
        return box.clip(np.where(wide, lower * ratios**shares, lower + shares * (upper - lower)))

    def _fitting(self, values: Array, switches: Sequence[float] | Array, duration: float) -> Plan | None:
        """The run under `_steps`, mended where the ranges are far wider than the problem needs.

        Values that pass a limit many times over are drawn towards the plant's own. A run that goes on long
        after its best time to stop has come to rest, where no gradient leads back, and so it is shortened.
        Where a state could run out long before a fixed end, a straight line stands for the run.
        """
        course = self._steps(values, switches, duration)
        if self.problem.heels.any() and not self.problem.is_free:
            return self._through(course, partial(self._line, course.vector))
        plan = self.simulated(course)
        for _ in range(_MOST_MENDINGS):
            if plan is None:
                break
            if (excess := self._excess(plan)) > _FAR_BEYOND and (values != self._own).any():
                values = self._own + (values - self._own) / min(1 + excess, _WIDE)
            elif (end := self._best_end(plan)) < _LONG_AFTER * duration:
                duration = end
            else:
                break
            plan = self.simulated(self._steps(values, switches, duration)) or plan
        return plan

    def _excess(self, plan: Plan) -> float:
        """By how many sizes ``plan`` passes any limit on its path."""
        return float(np.fmax.reduce(self.problem.path.along(plan.rows).excess(plan.rows), None, initial=0.0))

    def _best_end(self, plan: Plan) -> float:
        """The best time for ``plan`` to end: the cheapest of the edges nearest to the final limits.

        A run that is at its best when it starts shows no time to stop, and keeps its length.
        """
        problem, mesh = self.problem, plan.mesh
        if not problem.is_free:
            return float(mesh.edges[-1])
        costs = problem.function(ca.vertcat(problem.end_cost, problem.running_cost))
        at_end, running = evaluate_rows(costs, plan.rows)[0].T
        integrals = running.reshape(mesh.intervals, -1)[:, 1:] @ mesh.rule.weights[1:] * mesh.lengths
        totals = at_end[mesh.edge_points] + np.append(0.0, integrals.cumsum())
        misses = problem.final.along(plan.rows).excess(plan.rows[mesh.edge_points])
        best = np.lexsort([totals, misses.max(axis=1, initial=LIMIT_TOLERANCE)])[0]
        # One edge earlier, nothing has run out yet.
        return float(max(mesh.edges[max(best - 1, 1) if best else -1], problem.horizon[0]))

    def _steps(self, values: Array, switches: Sequence[float] | Array, duration: float) -> Course:
        """``values`` has a row of the controls and the design for each step. The first sets the design."""
        count, vector = len(self.problem.controls), self.problem.plant.vector.copy()
        vector[self._chosen] = values[0]
        return Course(lambda shares: values[np.searchsorted(switches, shares), :count], duration, vector)

    def course_of(self, plan: Plan, controls: Array) -> Course:
        """``controls`` has a row for each stage of ``plan``."""
        problem, end, vector = self.problem, plan.mesh.edges[-1], self.problem.plant.vector.copy()
        vector[problem.design_positions] = plan.rows[0, problem.design_positions]
        return Course(lambda shares: controls[Mesh(plan.knots).locate(shares * end)], end, vector)

    def simulated(self, course: Course) -> Plan | None:
        """The plan that the plant follows under ``course``; ``None`` where the run fails."""
        drive, stage_mesh, mesh = self._laid_out(course)
        trace = follow(drive, mesh.edges, _MESH_TOLERANCE)
        if trace is None or trace.mesh.intervals > mesh.intervals + _MOST_ADDED_INTERVALS:
            return None
        return Plan(trace.mesh, stage_mesh.locate(trace.mesh.edges[:-1]), trace.rows)

    def _through(self, course: Course, states: Callable[[Array], Array]) -> Plan:
        """A plan whose ``states``, rows (x, z, p) by share of the horizon, need not follow the equations."""
        problem, (drive, stage_mesh, mesh) = self.problem, self._laid_out(course)
        nx, size = problem.plant.equations.nx, problem.plant.equations.unknowns.numel()
        rows = np.hstack([states(mesh.times / mesh.edges[-1])[:, :size], given_rows(drive, mesh)])
        roots = nearby_consistent(drive.plant, rows, problem.box[nx:size])
        rows = np.where(roots.converged[:, None], roots.points, rows)
        return Plan(mesh, stage_mesh.locate(mesh.edges[:-1]), rows)

    def _line(self, start: Array, shares: Array) -> Array:
        """A straight line to the final values, which stays near an unstable state that runs would leave."""
        plant, final, end = self.problem.plant, self.problem.final, start.copy()
        for name in set(final) & set(plant.names("state")):
            end[plant.index(name)] = np.clip(start[plant.index(name)], *final.ranges[name])
        return start + np.outer(shares, end - start)

    def _laid_out(self, course: Course) -> tuple[Drive, Mesh, Mesh]:
        """The signals with the controls among them, the mesh of the stages, and that of the trajectory.

        Unless the stages are to be equal, each jump of a signal begins one.
        """
        problem, vector = self.problem, course.vector.copy()
        breakpoints = problem.drive.breakpoints(0.0, course.duration * (1 - 1e-9))
        stage_mesh = Mesh(snapped(np.linspace(0, course.duration, self._stages + 1), breakpoints))
        cuts = np.full(self._stages, max(math.ceil(_FEWEST_INTERVALS / self._stages), problem.elements))
        mesh = Mesh(np.union1d(snapped(stage_mesh.split(cuts).edges, breakpoints), breakpoints))
        stage_mesh = stage_mesh if self._even else mesh
        knots = stage_mesh.edges
        values = problem.box[problem.positions].clip(
            course.controls((knots[:-1] + knots[1:]) / 2 / knots[-1])
        )
        vector[problem.positions] = values[0]
        vector[problem.design_positions] = problem.design_box.clip(vector[problem.design_positions])
        moving = {
            name: Piecewise(knots[1:-1], steps[1:])
            for name, steps in zip(problem.controls, values.T, strict=True)
            if np.ptp(steps)
        }
        return Drive(problem.plant.at(vector), {**problem.signals, **moving}), stage_mesh, mesh
