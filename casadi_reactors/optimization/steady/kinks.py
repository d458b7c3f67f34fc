"""An optimum on a kink, such as that of abs or max, around which IPOPT would cycle."""

import dataclasses

import casadi as ca
import numpy as np

from ...arrays import Array
from ...solvers.programs.rounding import has_kinks, rounded
from ...solvers.roots.steady import settle
from .problem import Candidate, SteadyProblem

_WIDTHS = np.geomspace(1e-2, 1e-8, 7)  # as shares of the range that the kink's argument covers


def best_on_a_kink(problem: SteadyProblem, start: Array, known: Array) -> Candidate | None:
    """Solve with the kinks rounded off ever less, and return to the true plant at the free values found."""
    plant, goal = problem.plant, problem.goal
    if not has_kinks(ca.vertcat(plant.equations.residuals, goal.expression)):
        return None
    best = None
    for width in _WIDTHS:
        equations, (expression,) = rounded(plant.equations, [goal.expression], known, width)
        smooth = SteadyProblem(
            dataclasses.replace(plant, equations=equations),
            dataclasses.replace(goal, expression=expression),
            problem.free,
            problem.limits,
        )
        if not (trial := smooth.solve(start)).converged:
            break
        best, start = trial, trial.vector
    roots = settle(plant, start[None])
    if best is None or not (roots.converged & problem.feasible(roots.points))[0]:
        return None
    return dataclasses.replace(best, problem=problem, vector=roots.points[0])
