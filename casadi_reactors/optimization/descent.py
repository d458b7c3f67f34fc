"""Going downhill from a feasible steady state in a trust region, where a free solve would leap elsewhere."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..solvers.box import Box
from .steady_problem import Candidate, SteadyProblem

_FIRST_RADIUS = 0.1
_LEAST_RADIUS = 1e-4
_MOST_MOVES = 30


def descend(
    problem: SteadyProblem, start: Array, solve_within: Callable[[Array, Box], Candidate | None]
) -> Candidate | None:
    """The first answer of ``solve_within(centre, region)`` that is no worse and lies inside its region."""
    centre, cost, radius = start, problem.assess(start[None])[0][0], _FIRST_RADIUS
    box, scales = problem.box, problem.plant.scales[problem.positions]
    for _ in range(_MOST_MOVES):
        point = centre[problem.positions]
        reach = radius * np.fmin(np.abs(point) + scales, box.upper - box.lower)
        trial = solve_within(centre, Box(box.clip(point - reach), box.clip(point + reach)))
        if trial is None or not trial.converged or trial.is_worse_than(cost):
            radius /= 4
            if radius < _LEAST_RADIUS:
                break
        elif (np.abs(trial.vector[problem.positions] - point) <= 0.999 * reach).all():
            return trial
        else:
            centre, cost, radius = trial.vector, trial.cost, 2 * radius
    return None
