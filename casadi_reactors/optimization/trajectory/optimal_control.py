"""The best course of a plant's inputs in time."""

import dataclasses
from typing import Annotated

import casadi as ca
import pandas as pd

from ...analysis.run import Run
from ...arguments.limits import (
    LimitsLike,
    RateLimits,
    Targets,
    read_limited_choice,
    read_limits,
    read_rate_limits,
)
from ...arguments.objective import Goal, names_in, read_goal, with_clock
from ...arguments.settings import Choice, read_choice
from ...attempts import Retry
from ...data.units import Quantity
from ...errors import InputError, SolveError, listing, warn
from ...model.plant import Plant, PlantLike, plant_of
from ...model.signals import Drive, Signals
from ...model.variables import Bounds, Range
from ...solvers.roots.consistency import consistent, require_finite
from ...verbs import Between, verb
from .accuracy import as_simulated
from .doubts import doubts, inaccuracy_message, simulated_message
from .limit_checks import require_feasible_start
from .problem import ControlProblem, read_horizon
from .result import Trajectory, control_table, plan_table
from .search import search


@verb
def optimal_control(
    plant: PlantLike,
    horizon: Quantity | Bounds,
    controls: Choice,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    running_cost: str | None = None,
    limits: LimitsLike | None = None,
    final: Targets | None = None,
    intervals: Annotated[int, Between(1, 5000)] | None = None,
    rate_limits: RateLimits | None = None,
    signals: Signals | None = None,
    end_cost: str | None = None,
    elements: Annotated[int, Between(1, 100)] = 1,
    design: Choice | None = None,
    guess: Signals | Run | None = None,
    starts: Annotated[int, Between(1, 1000)] | None = None,
) -> Trajectory:
    """Find the piecewise constant ``controls`` that are best from the plant's values, by Radau collocation.

    The objective is ``minimize`` at the end plus the integral of ``running_cost``, or ``maximize`` at the
    end less that integral. Each answer is replayed through the integrator, and the mesh is refined until
    the two agree. The work is bounded: where refining stalls or grows costly, a warning says how far the
    answer may be off. The optimum is the best local one from several starts, some with controls that
    switch, and the result says how many optima they met. Expressions may use the time ``t``.

    Args:
        plant: A plant or a steady state. Its values are the initial state, and its bounds hold throughout.
        horizon: The final time, or its range (shortest, longest) to leave it free.
        controls: The inputs to choose, or a mapping of each to its range.
        maximize: A variable or an expression, read at the end.
        minimize: A variable or an expression, read at the end and to be least.
        running_cost: A variable or an expression, integrated over the horizon.
        limits: (lower, upper) for variables or expressions, or inequalities such as "T <= 350", at all times.
        final: A value, or (lower, upper), for variables or expressions at the end.
        intervals: The number of equal intervals on which the controls are constant. By default uneven ones
            are chosen, which give the objective to four digits.
        rate_limits: How fast a control may move from the plant's value on, or (fastest fall, fastest rise).
        signals: Known courses of other inputs and disturbances, as in `simulate`.
        end_cost: Another name for ``minimize``, as in `control.nmpc`.
        elements: The fewest intervals of collocation within each of the ``intervals``.
        design: Parameters, inputs or initial states that get one value each, or a mapping of each to its
            range. The range of a state holds at the start alone. With a design, ``controls`` may be empty.
        guess: The first start: signals for some of the controls, or an earlier result or run.
        starts: How many starts to make, the ``guess`` included. By default up to six, and six more if
            those meet several optima.

    Returns:
        A `Trajectory`. It is a run, so ``best["T"]`` is any variable against time, and it has the
            ``objective``, the ``controls`` and the ``horizon``.

    Raises:
        SolveError: It names the limits that conflict and when. ``partial`` is the nearest run.

    Examples:
        The quickest way to bring a tank to half of its richest feed is that feed throughout, for ln 2.

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> best = cr.optimal_control(mixer, (0.1, 5), {"c_in": (0, 2)}, minimize="t", final={"c": 1})
        >>> print(f"{best.horizon:.3f}")
        0.693
    """
    plant = plant_of(plant)
    span = read_horizon(horizon, plant.time_unit)
    if end_cost is not None and minimize is not None:
        raise InputError("end_cost is another name for minimize. Give one of them.")
    minimize = minimize if end_cost is None else end_cost
    timed = with_clock(plant, [maximize, minimize, running_cost, limits, final], span[1])
    controls, kept = read_limited_choice(
        timed, controls, limits, "input", "disturbance", "parameter", purpose="a control"
    )
    timed, ranges = _read_design(kept.plant, design or ())
    kept = dataclasses.replace(kept, plant=timed)
    goal = _read_end_goal(timed, maximize, minimize, running_cost)
    problem = ControlProblem(
        timed,
        signals or {},
        Drive(timed, signals),
        controls,
        ranges,
        span,
        end_cost=goal.sign * goal.expression,
        running_cost=ca.SX(0) if running_cost is None else timed.expression(running_cost),
        limits=kept,
        final=read_limits(timed, final),
        rates=read_rate_limits(timed, controls, rate_limits),
        elements=elements,
    )
    _require_well_posed(problem)
    found = search(problem, intervals, guess, starts)
    accuracy = found.accuracy
    notes = tuple(doubts(accuracy, own_stages=intervals is None))
    if accuracy.wrong and Retry.SIMULATED_CONTROLS.begin() and (simulated := as_simulated(accuracy)):
        accuracy, notes = simulated, (simulated_message(accuracy),)
    _, plan = accuracy.problem.as_written(accuracy.plan)
    table = plan_table(problem, plan)
    table = table[[name for name in table if name in plant]]
    chosen = pd.Series(plan.rows[0, problem.design_positions], list(ranges), float, "design")
    plant = plant.replace(chosen)
    if accuracy.wrong:
        raise SolveError(inaccuracy_message(accuracy), Run(plant, table, ()))
    notes = (*notes, *found.doubts())
    for note in notes:
        warn(note)
    costs = map(accuracy.problem.written_cost, (accuracy.solved.cost, *found.other_costs))
    optima = tuple(goal.sign * cost for cost in costs)
    return Trajectory(
        plant,
        table,
        notes,
        objective=optima[0],
        controls=control_table(problem, plan),
        errors=accuracy.errors(),
        _aim=_aim(maximize, minimize, running_cost),
        _limits=problem.path.ranges,
        design=chosen,
        optima=optima,
        starts=found.starts,
        _failed=found.failed,
        _unresolved=found.unresolved,
    )


def _read_end_goal(
    plant: Plant, maximize: str | None, minimize: str | None, running_cost: str | None
) -> Goal:
    if maximize is not None or minimize is not None:
        return read_goal(plant, maximize, minimize)
    if running_cost is None:
        raise InputError("Give an objective: maximize or minimize, running_cost, or one of each.")
    return Goal("0", ca.SX(0), 1.0)


def _read_design(plant: Plant, design: Choice) -> tuple[Plant, dict[str, Range]]:
    """The plant at the design's first guesses, and the ranges. Those of states must not become bounds."""
    narrowed, names = read_choice(
        plant, design, "state", "input", "disturbance", "parameter", purpose="designed"
    )
    ranges = {name: (narrowed.variables[name].lower, narrowed.variables[name].upper) for name in names}
    constants = {name: pair for name, pair in ranges.items() if plant.variables[name].role != "state"}
    return plant.at(narrowed.vector).with_bounds(constants), ranges


def _require_well_posed(problem: ControlProblem) -> None:
    plant, drive = problem.plant, problem.drive
    if not (problem.controls or problem.design):
        raise InputError(f"Name at least one control, of the inputs {listing(plant.names('input'))}.")
    if twice := [name for name in problem.controls if name in drive.names]:
        raise InputError(f"{listing(twice)} cannot be a control and follow a signal too.")
    if twice := [name for name in problem.design if name in (*problem.controls, *drive.names)]:
        raise InputError(f"{listing(twice)} cannot have one value, as design says, and vary in time too.")
    if used := [name for name in names_in(drive.formulas.values()) if name in problem.design]:
        raise InputError(
            f"A signal cannot use {listing(used)} of the design. Write its formula into the plant."
        )
    if constants := [name for name in problem.controls if plant.variables[name].role == "parameter"]:
        warn(
            f"The parameter {listing(constants)} is among the controls, so it varies in time. To choose one "
            f"value for the whole run, give design={constants!r}."
        )
    require_finite(consistent(problem.plant))
    require_feasible_start(problem)


def _aim(maximize: str | None, minimize: str | None, running_cost: str | None) -> str:
    """The objective in words."""
    integral = [] if running_cost is None else [f"integral of {running_cost}"]
    if maximize is not None:
        return "Greatest " + ", less the ".join([f"final {maximize}", *integral])
    final = [] if minimize is None else [f"final {minimize}"]
    return "Least " + ", plus the ".join([*final, *integral])
