"""Going downhill from a steady state in a trust region, where a free solve would leap elsewhere."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...solvers.box import Box
from .problem import Candidate, SteadyProblem

_FIRST_RADIUS = 0.1
_LEAST_RADIUS = 1e-4
_MOST_MOVES = 30


def descend(
    problem: SteadyProblem, start: Array, solve_within: Callable[[Array, Box], Candidate | None]
) -> Candidate | None:
    """The first answer of ``solve_within(centre, region)`` that is no worse and lies inside its region.

    Around a start that breaks a limit, the region grows until it holds a feasible point.
    """
    centre, radius = start, _FIRST_RADIUS
    cost = problem.assess(start[None])[0][0] if problem.feasible(start[None])[0] else np.inf
    box, scales = problem.box, problem.plant.scales[problem.positions]
    for _ in range(_MOST_MOVES):
        point = centre[problem.positions]
        reach = radius * np.fmin(np.abs(point) + scales, box.upper - box.lower)
        trial = solve_within(centre, Box(box.clip(point - reach), box.clip(point + reach)))
        if trial is None or not trial.converged or trial.is_worse_than(cost):
            radius *= 3 if np.isinf(cost) else 0.25
            if not _LEAST_RADIUS < radius < 1:
                break
        elif (np.abs(trial.vector[problem.positions] - point) <= 0.999 * reach).all():
            return trial
        else:
            centre, cost, radius = trial.vector, trial.cost, min(2 * radius, 1.0)
    return None
