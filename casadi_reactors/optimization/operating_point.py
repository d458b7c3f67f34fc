"""The best steady state of a plant."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..analysis.steady_state import SteadyState
from ..arrays import Array
from ..errors import InputError, SolveError, warn
from ..model.goal import read_goal, read_limits
from ..model.plant import Plant
from ..model.variables import GIVEN_ROLES, Bounds
from ..progress import tracked
from ..solvers.steady import require_isolated
from .infeasibility import infeasible, least_violation, unfinished, unsteady
from .optimum import Optimum, describe_optimum
from .stable_search import best_stable_from, decays, default_margin
from .starts import promising, survey
from .steady_problem import Candidate, SteadyProblem

_SAME_COST = 1e-6


def optimize(
    plant: Plant,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    free: Sequence[str],
    limits: Mapping[str, Bounds] | None = None,
    stable: bool = False,
    starts: int = 8,
    seed: int = 0,
) -> Optimum:
    """The best steady state within the plant's bounds and the ``limits``, by IPOPT from several starts.

    The starts are the plant's own values and the most promising steady states of a survey over the free
    variables. That finds optima on other branches, but it does not prove the best one global.

    Example:
        >>> best = optimize(plants.flash(), maximize="profit", free=["Q", "q"], limits={"phi": (0, 1)})
        >>> best["c"], best.objective, best.active, best.sensitivities["p_Q"]

    Args:
        plant: Hold a level that is a pure integrator first; see `Plant.hold`.
        maximize: A variable's name or an expression.
        minimize: The same, in place of ``maximize``.
        free: The inputs, disturbances or parameters to choose.
        limits: (lower, upper) by variable or expression, with ``None`` for an open side.
        stable: Keep to open-loop stable points. If the best one borders on instability, its slowest mode
            decays at about 1e-4 of the plant's usual slowest rate, and "stability" is an active limit.
        starts: How many local solves to run. With 1, only the plant's own values are tried.
        seed: The same seed gives the same answer.

    Raises:
        SolveError: No feasible, stable or finite optimum was found. ``partial`` is the nearest steady state.
    """
    free = plant.require(free, *GIVEN_ROLES, purpose="free")
    if not free or starts < 1:
        raise InputError("optimize needs at least one free variable and one start.")
    problem = SteadyProblem(plant, read_goal(plant, maximize, minimize), free, read_limits(plant, limits))
    require_isolated(plant)

    known = survey(problem, starts, seed) if starts > 1 else np.empty((0, len(plant.vector)))
    beginnings = [plant.vector, *promising(problem, known, starts - 1)]
    attempts = [problem.solve(start) for start in tracked(beginnings, "Optimising")]
    if not any(attempt.converged for attempt in attempts):
        known = np.vstack([known, _feasible_point(problem, beginnings, attempts)])
        attempts.append(problem.solve(known[-1]))
    ended = [attempt.vector for attempt in attempts if problem.is_steady(attempt.vector)]
    known = np.vstack([known, *ended])

    best = (_best_stable if stable else _confirmed_best)(problem, attempts, known)
    optimum = describe_optimum(best, _account(attempts, best, seed))
    if not best.optimality.is_unique:
        warn("The optimum is not a single point: some change of the free variables leaves it as good.")
    return optimum


def _feasible_point(problem: SteadyProblem, starts: Sequence[Array], failed: Sequence[Candidate]) -> Array:
    nearest = least_violation(problem, starts)
    if nearest is None:
        raise unsteady(problem, failed)
    if not problem.room(problem.assess(nearest[None])[1]).min() > -1e-5:
        raise infeasible(problem, nearest)
    return nearest


def _confirmed_best(problem: SteadyProblem, attempts: Sequence[Candidate], known: Array) -> Candidate:
    """The best local optimum, unless one of the ``known`` steady states shows that there is a better one."""
    rivals = known[problem.feasible(known)]
    costs = problem.assess(rivals)[0]
    optima = sorted((attempt for attempt in attempts if attempt.converged), key=lambda attempt: attempt.cost)
    best = next((optimum for optimum in optima if not optimum.optimality.is_saddle), None)
    if best is None or (costs < best.cost - _SAME_COST * best.solution.scales.objective).any():
        raise unfinished(problem, attempts, rivals[np.argmin(costs)] if len(rivals) else known[-1])
    return best


def _best_stable(problem: SteadyProblem, attempts: list[Candidate], known: Array) -> Candidate:
    plant = problem.plant
    if not plant.equations.nx:
        return _confirmed_best(problem, attempts, known)
    margin = default_margin(plant, known)
    stable = known[[decays(plant, vector, margin) for vector in known]]
    optima = [attempt for attempt in attempts if attempt.converged]
    accepted = [optimum for optimum in optima if decays(plant, optimum.vector, margin)]
    if not accepted or min(o.cost for o in accepted) > min(attempt.cost for attempt in attempts):
        unstable = {f"{o.cost:.6g}": o.vector for o in optima if o not in accepted}
        starts = [*promising(problem, stable, max(len(attempts) // 2, 1)), *unstable.values()]
        ends = (best_stable_from(problem, start, margin) for start in tracked(starts, "Keeping stable"))
        accepted += [end for end in ends if end is not None]
    if not accepted and not problem.feasible(stable).any():
        nearest = SteadyState(plant.at(min(optima, key=lambda o: o.cost).vector if optima else known[-1]))
        raise SolveError(
            f"No stable steady state was found within the limits. The best without that demand is at "
            f"{nearest.quote(problem.free)}. {nearest.stability_note()} Stabilise it with a controller.",
            nearest,
        )
    if not accepted:
        raise unfinished(problem, attempts, promising(problem, stable, 1)[0])
    return _confirmed_best(problem, accepted, stable)


def _account(attempts: Sequence[Candidate], best: Candidate, seed: int) -> str:
    tolerance = _SAME_COST * best.solution.scales.objective
    agreeing = sum(attempt.converged and abs(attempt.cost - best.cost) <= tolerance for attempt in attempts)
    reached = f"{agreeing} reached this point" if agreeing else "this is the best stable point near them"
    ran = f"IPOPT ran from {len(attempts)} starts (seed {seed})"
    return f"{ran}; {reached}. That is no proof of a global optimum."
