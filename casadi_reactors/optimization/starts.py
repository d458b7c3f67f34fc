"""Where the local solves of a best steady state begin."""

import numpy as np

from ..analysis.steady_search import spread_starts
from ..arrays import Array
from ..solvers.box import sample_box
from ..solvers.steady import settle
from .steady_problem import SteadyProblem

_SAMPLES_A_START = 24


def survey(problem: SteadyProblem, starts: int, seed: int) -> Array:
    """Steady states, on any branch, at values of the free variables that cover their ranges."""
    plant, rng = problem.plant, np.random.default_rng(seed)
    count = max(starts, min(_SAMPLES_A_START * starts, 8192 // len(problem.decisions)))
    vectors, pinned = spread_starts(plant, count, rng)
    free = slice(len(problem.decisions) - len(problem.free), None)
    at = problem.positions[free]
    vectors[1:, at] = sample_box(problem.box[free], plant.vector[at], plant.scales[at], count - 1, rng)
    roots = settle(plant, vectors, pinned)
    return roots.points[roots.converged]


def promising(problem: SteadyProblem, vectors: Array, count: int) -> Array:
    """The ``count`` best starts. Feasible rows rank first, then the nearly so.

    A row that beats its neighbours stands for a hill of its own, and comes before a better one that does
    not: the topographical method of Törn and Viitanen (1994).
    """
    if len(vectors) <= count:
        return vectors
    costs, values = problem.assess(vectors)
    shortfall = np.nan_to_num(np.maximum(-problem.room(values), 0.0), nan=np.inf).sum(axis=1)
    ranked = vectors[np.lexsort((np.nan_to_num(costs, nan=np.inf), shortfall))]

    # Distance is counted in ranks, which have no unit and are not swayed by a far outlier.
    points = np.round(ranked[:, problem.positions] / problem.plant.scales[problem.positions], 6)
    places = np.column_stack([np.searchsorted(np.sort(values), values) for values in points.T])
    nearer_than_a_better = np.full(len(ranked), len(ranked))
    for row in range(1, len(ranked)):
        distances = np.abs(places - places[row]).max(axis=1)
        nearer_than_a_better[row] = (distances < distances[:row].min()).sum()
    is_summit = nearer_than_a_better > 2 * len(problem.free)
    return np.vstack([ranked[is_summit], ranked[~is_summit]])[:count]
