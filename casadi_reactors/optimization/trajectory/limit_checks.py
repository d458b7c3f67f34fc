"""Whether a course keeps its limits on the exact model, and if none can, which limits conflict and when.

The program imposes a limit at its Radau points only. Here it is read on the integrator's trajectory, between
those points too, and `mesh_refinement` cuts the intervals in which it is passed. An excess is counted in
the size of its limit, which `Limits` defines.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ...analysis.run import Run
from ...arguments.limits import LIMIT_TOLERANCE, Limits
from ...arrays import Array
from ...attempts import Retry
from ...data.units import format_quantity
from ...errors import SolveError, listing
from ...model.plant import Plant
from ...solvers.integrate.on_mesh import Trace, resimulate
from .nlp import MeshSolution
from .problem import ControlProblem, Plan
from .result import plan_table
from .solver import COLD, Solver

_TOUCHING = 1e-4  # of a size: an interior-point method ends this near a limit that binds
_NEARLY_AS_FAST = 1e-2  # of a rate limit, which a relaxed solve does not quite reach
_PATH_WEIGHT = 10  # against the final limits, since a mean over time dilutes a brief excess
_RUNAWAY = 1e6  # scales: IPOPT gives up on a diverging problem before much more


def path_excess(problem: ControlProblem, plan: Plan, trace: Trace) -> Array:
    """By how many sizes ``trace`` passes any limit in each interval; infinite where the run failed."""
    excess = problem.path.along(plan.rows).excess(trace.samples)
    # An output such as a mean chain length is 0/0 in an empty reactor.
    excess[0, 0] = np.nan_to_num(excess[0, 0])
    return np.asarray(np.nan_to_num(excess, nan=np.inf, posinf=np.inf).max(axis=(1, 2), initial=0.0))


def final_excess(problem: ControlProblem, trace: Trace) -> float:
    """By how many sizes the end of ``trace`` misses any final limit."""
    return float(problem.final.along(trace.rows).excess(trace.rows[-1]).max(initial=0.0))


def require_feasible_start(problem: ControlProblem) -> None:
    """No control can mend a limit on the states that is broken from the start."""
    plant = problem.plant
    movable = plant.equations.stack([*problem.jumping, *problem.design])
    fixed = problem.path.on(
        text for text in problem.path if not ca.depends_on(plant.expression(text), movable)
    )
    for miss in _misses(fixed, plant.vector[None], np.zeros(1)):
        raise SolveError(f"The limits cannot be met: {miss}, before any control can act. Relax that limit.")


def least_violation(problem: ControlProblem, guesses: Sequence[Plan]) -> Plan | None:
    """The trajectory with the least squared excess over the limits, or ``None`` if none is found.

    It keeps the plant's bounds, unless no trajectory is found that does.
    """
    rows = np.vstack([guess.rows for guess in guesses])
    unbounded = problem.plant.with_bounds(dict.fromkeys(problem.plant.names("state", "output"), (None, None)))
    for plant, eased in ((problem.plant, problem.limits), (unbounded, problem.path)):
        if plant is unbounded and not Retry.WITHOUT_BOUNDS.begin():
            break
        shortfall = eased.without([*problem.controls, *problem.designed_constants]).along(rows).shortfall()
        relaxed = dataclasses.replace(
            problem,
            plant=plant,
            end_cost=problem.final.along(rows).shortfall(),
            running_cost=shortfall * _PATH_WEIGHT / problem.horizon[1],
            limits=Limits(plant, problem.limits.on([*problem.controls, *problem.designed_constants]).ranges),
            final=Limits(plant, {}),
            logarithms=None,
        )
        solver = Solver(relaxed, guesses[0])
        if solved := [each for guess in guesses if (each := solver.solve(guess, COLD)).converged]:
            return solver.warm_start(min(solved, key=lambda each: each.cost).plan).plan
    return None


def keeps_limits(problem: ControlProblem, plans: Sequence[Plan]) -> bool:
    """Whether the controls of any of ``plans``, simulated in one go, show that the limits can be met."""
    for plan in plans:
        trace = resimulate(problem.drive, plan.mesh, plan.rows, restarts=np.arange(plan.mesh.intervals) == 0)
        excess = np.append(path_excess(problem, plan, trace), final_excess(problem, trace))
        in_reach = all(
            fall <= rate <= rise
            for name, (fall, rise) in problem.rates.items()
            for rate in _rates(problem.plant, plan, name)
        )
        if in_reach and (excess <= LIMIT_TOLERANCE).all():
            return True
    return False


def raise_if_limits_conflict(problem: ControlProblem, nearest: Plan) -> None:
    """Name the limits that ``nearest``, the result of `least_violation`, misses. Return if it keeps all."""
    binding = "; ".join(_binding(problem, nearest))
    problem, nearest = problem.as_written(nearest)
    times = nearest.mesh.times
    on_path = _misses(problem.path.along(nearest.rows), nearest.rows, times)
    at_end = _misses(problem.final.along(nearest.rows), nearest.rows[-1:], times[-1:])
    misses = [*on_path, *(f"{miss}, the end" for miss in at_end)]
    if misses:
        chosen = listing([*problem.controls, *problem.design])
        raise SolveError(
            f"No course of {chosen} was found that meets the limits. In the nearest, "
            f"{'; '.join(misses)}. {f'Meanwhile {binding}. ' if binding else ''}"
            "The search is local, so that is no proof that none exists. Relax one of these, change the "
            "horizon, or give a guess that meets them.",
            Run(problem.plant, plan_table(problem, nearest), ()),
        )


def no_optimum_error(problem: ControlProblem, solved: MeshSolution, feasible: bool) -> SolveError:
    """The error for ``solved``, which did not converge, with the likeliest cause.

    ``feasible`` says whether some run is known to meet the limits.
    """
    binding = "; ".join(_binding(problem, solved.plan))
    problem, plan = problem.as_written(solved.plan)
    plant = problem.plant
    far = np.flatnonzero(np.abs(plan.rows).max(axis=0) > _RUNAWAY * plant.scales[: len(plant.vector)])
    if far.size:
        reason = f"{listing(plant.equations.names[i] for i in far)} grew without limit. Give bounds"
    elif solved.infeasible and binding and not feasible:
        reason = f"the bounds seem to conflict: {binding}. Widen one of them, or change the horizon"
    else:
        reason = (
            f"IPOPT ended with {solved.solution.status!r}. Smooth any kink or switch in the model and the "
            "costs, keep away from singular values with bounds, or give a guess"
        )
    partial = Run(plant, plan_table(problem, plan), ())
    known = ", although the limits can be met" if feasible and (problem.limits or problem.final) else ""
    return SolveError(f"No optimal course was confirmed{known}: {reason}.", partial)


def _misses(limits: Limits, rows: Array, times: Array) -> Iterator[str]:
    """A phrase for each limit that is passed at any of ``rows``: by how much, and when."""
    for number, excess in enumerate(np.nan_to_num(limits.excess(rows)).T):
        if (missed := excess > LIMIT_TOLERANCE / 10).any():
            yield f"{limits.describe(number, rows[np.argmax(excess)])} {_when(limits.plant, times[missed])}"


def _binding(problem: ControlProblem, plan: Plan) -> Iterator[str]:
    """The limits that a plan rests on, and when."""
    path = problem.path.along(plan.rows)
    values = path.values(plan.rows)
    for number, (text, pair) in enumerate(path.ranges.items()):
        for side, limit, size in zip(("lower", "upper"), pair, path.sizes[:, number], strict=True):
            touching = np.abs(values[:, number] - limit) < _TOUCHING * size
            if touching.sum() > plan.mesh.degree:
                quantity = format_quantity(limit, problem.plant.unit_of(text), 6)
                when = _when(problem.plant, plan.mesh.times[touching])
                yield f"{text} is at its {side} limit of {quantity} {when}"
    for name, pair in problem.rates.items():
        rates = _rates(problem.plant, plan, name)
        fastest = np.isclose(rates[:, None], pair, rtol=_NEARLY_AS_FAST, atol=0).any(axis=1)
        if fastest.any():
            yield f"{name} moves at its rate limit {_when(problem.plant, plan.knots[:-1][fastest])}"


def _rates(plant: Plant, plan: Plan, control: str) -> Array:
    changes = np.diff(plan.stage_rows[:, plant.index(control)], prepend=plant[control])
    return np.asarray(changes / np.diff(plan.middles, prepend=0.0))


def _when(plant: Plant, times: Array) -> str:
    last = format_quantity(times[-1], plant.time_unit)
    if times[0] == times[-1]:
        return f"at t = {last}"
    return f"between t = {format_quantity(times[0])} and {last}"
