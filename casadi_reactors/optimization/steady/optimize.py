"""The best steady state of a plant."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from ...arguments.limits import LimitsLike, read_limited_choice
from ...arguments.objective import read_goal
from ...arguments.settings import Choice
from ...arrays import Array
from ...attempts import record_start
from ...errors import InputError, warn
from ...model.plant import Plant, PlantLike, plant_of
from ...model.variables import GIVEN_ROLES, Bounds
from ...progress import tracked
from ...solvers.roots.steady import require_isolated, solve_steady
from ...verbs import Between, Seed, verb
from .local import solve
from .modes import default_margin
from .nlp import Candidate, Task
from .problem import SteadyProblem
from .result import Optimum, describe_optimum
from .robust import best_safe
from .safety import has_moving_worst_case, uncertainty_table, worst_case_table
from .search import feasible_point, local_optima, promising, stable_optima, survey
from .uncertainty import Estimates, read_uncertain
from .worst_cases import Hazards


@verb
def optimize(
    plant: PlantLike,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    free: Choice,
    limits: LimitsLike | None = None,
    stable: bool = False,
    starts: Annotated[int, Between(1, 100_000)] = 8,
    seed: Seed = 0,
    uncertain: Mapping[str, Bounds] | Estimates | None = None,
) -> Optimum:
    """The best steady state within the plant's bounds and the ``limits``, by IPOPT from several starts.

    The starts are the plant's own values and the most promising steady states of a survey over the free
    variables. That finds optima on other branches, but it does not prove the best one global.

    With ``uncertain`` the free variables are set once, and the objective is taken at the plant's values. The
    steady state must then persist, keep every limit and, if ``stable``, stay stable for all the uncertain
    values. The worst cases are found by local searches, which are no proof either.

    Args:
        plant: A plant or a steady state. Hold a level that is a pure integrator first; see `Plant.hold`.
        maximize: A variable's name or an expression.
        minimize: A name or an expression to be least, in place of ``maximize``.
        free: The inputs, disturbances or parameters to choose, or a mapping of each to its range.
        limits: (lower, upper) by variable or expression, with ``None`` for an open side; or inequalities,
            such as ``["c <= 0.2", "T <= 80 degC"]``.
        stable: Keep to open-loop stable points. If the best one borders on instability, its slowest mode
            decays at about 1e-4 of the plant's usual slowest rate, and "stability" is an active limit.
        starts: How many local solves to run. With 1, only the plant's own values are tried.
        seed: The same seed gives the same answer.
        uncertain: The range (lower, upper) of each value that is not known, which must hold the plant's own.
            Or the result of `fit`: the plant then takes its estimates, and they range over their joint
            95 % confidence region.

    Returns:
        An `Optimum`. It is a steady state, so ``best["T"]`` is any variable's value, and it has the
            ``objective``, the shadow prices of the ``active`` limits, and the ``sensitivities``.

    Raises:
        SolveError: No feasible, stable or finite optimum was found. ``partial`` is the nearest steady state.
            If nothing is safe for all the uncertain values, it says how far their ranges must shrink.

    Examples:
        For A → B → C in a CSTR, the yield of B is greatest at the dilution rate √(k1 k2).

        >>> b = cr.PlantBuilder()
        >>> A, B = b.state("A", 0.5, bounds=(0, 1)), b.state("B", 0.2, bounds=(0, 1))
        >>> D, k1, k2 = b.input("D", 1.0), b.parameter("k1", 4.0), b.parameter("k2", 1.0)
        >>> b.ode([A, B], [D * (1 - A) - k1 * A, k1 * A - (k2 + D) * B])
        >>> best = cr.optimize(b.build(), maximize="B", free={"D": (0.1, 10)})
        >>> print(f"{best['D']:.2f} {best.objective:.3f}")
        2.00 0.444

        If k1 may be as low as 3, a conversion of 75 % is safe only up to D = 1.

        >>> safe = cr.optimize(
        ...     b.build(), maximize="D", free={"D": (0.1, 10)}, limits="A <= 0.25", uncertain={"k1": (3, 5)}
        ... )
        >>> print(f"{safe['D']:.2f}")
        1.00
    """
    free, kept = read_limited_choice(
        plant_of(plant, allow_events=True), free, limits, *GIVEN_ROLES, purpose="free"
    )
    if not free:
        raise InputError("optimize needs at least one free variable.")
    plant, region = read_uncertain(kept.plant, uncertain, free) if uncertain else (kept.plant, None)
    goal = read_goal(plant, maximize, minimize)
    problem = SteadyProblem(plant, goal, free, kept.ranges, region.names if region else ())
    require_isolated(plant, free)

    solves, known = _from_each_start(problem, starts, seed)
    stable = stable and plant.equations.nx > 0
    margin = default_margin(plant, known) if stable or region else 0.0
    optima = stable_optima(problem, solves, known, margin) if stable else local_optima(problem, solves, known)
    optimum, best = describe_optimum(optima[0], _account(solves, optima[0], seed)), optima[0]
    if region is not None:
        optimum, best = _made_safe(Hazards(problem, region, stable, margin, seed), optimum, optima, known)
    if not best.optimality.is_unique:
        warn("The optimum is not a single point: some change of the free variables leaves it as good.")
    return optimum


def _made_safe(
    hazards: Hazards, nominal: Optimum, optima: Sequence[Candidate], known: Array
) -> tuple[Optimum, Candidate]:
    hazards = hazards.within_slowest_rate(optima[0].vector)
    safe = best_safe(hazards, optima, known)
    extent = "the fit's joint 95 % confidence region" if hazards.region.is_round else "the uncertain ranges"
    search = (
        f"{nominal.search} Worst cases were sought along rays through {extent} and by local searches from "
        "there. That is no proof that none is worse."
    )
    optimum = describe_optimum(safe.optimum, search)
    sensitivities = optimum.sensitivities.copy()
    if has_moving_worst_case(hazards, safe):
        sensitivities.iloc[1:] = np.nan
    optimum = dataclasses.replace(
        optimum,
        sensitivities=sensitivities,
        worst_cases=worst_case_table(hazards, safe, optimum.active_limits),
        uncertainties=uncertainty_table(hazards, safe, optima[0]),
        nominal=nominal,
        _worst_rows=tuple(case.row for case in safe.worst.values()),
    )
    return optimum, safe.optimum


def _from_each_start(problem: SteadyProblem, starts: int, seed: Seed) -> tuple[list[Candidate], Array]:
    """Where each start ends, and all steady states that are known by then."""
    plant = problem.plant
    problem.seen = surveyed = (
        survey(problem, starts, seed) if starts > 1 else np.empty((0, len(plant.vector)))
    )
    beginnings = [plant.vector, *promising(problem, surveyed, starts - 1)]
    solves = [solve(problem, Task.at(start)) for start in tracked(beginnings, "Optimising")]
    for each in solves:
        reached = f"{problem.goal.text} = {problem.goal.sign * each.cost:.6g}"
        record_start("IPOPT", reached if each.converged else each.solution.status)
    known = np.vstack([surveyed, _steady_ends(plant, solves)])
    if not any(each.converged for each in solves):
        known = np.vstack([known, feasible_point(problem, beginnings, solves, known)])
    return solves, known


def _steady_ends(plant: Plant, solves: Sequence[Candidate]) -> Array:
    """Where a failed solve ended counts only once Newton's method has found a steady state there."""
    ends = np.array([each.vector for each in solves])
    converged = np.array([each.converged for each in solves])
    if converged.all():
        return ends
    roots = solve_steady(plant, ends[~converged])
    return np.vstack([ends[converged], roots.points[roots.converged]])


def _account(solves: Sequence[Candidate], best: Candidate, seed: Seed) -> str:
    agreeing = sum(
        a.converged and not (a.is_worse_than(best.cost) or best.is_worse_than(a.cost)) for a in solves
    )
    reached = f"{agreeing} reached this point" if agreeing else "a search near the best of them led here"
    ran = f"IPOPT ran from {len(solves)} starts (seed {seed})"
    return f"{ran}; {reached}. That is no proof of a global optimum."
