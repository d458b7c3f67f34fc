"""Where the local solves of a best steady state begin."""

from itertools import zip_longest

import numpy as np

from ...analysis.steady_search import spread_starts
from ...arrays import Array
from ...solvers.box import sample_box
from ...solvers.roots.steady import settle
from .problem import SteadyProblem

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
    """The ``count`` best starts: in turn a feasible row, and a nearly feasible one that would be better."""
    if len(vectors) <= count:
        return vectors
    costs, values = problem.assess(vectors)
    costs = np.nan_to_num(costs, nan=np.inf)
    shortfall = np.nan_to_num(np.maximum(-problem.room(values), 0.0), nan=np.inf).sum(axis=1)
    ranked = np.lexsort((costs, shortfall))
    tempting = costs[ranked] < costs[ranked[0]]
    queues = [_summits_first(problem, vectors[ranked[part]]) for part in (~tempting, tempting)]
    in_turn = [row for rows in zip_longest(*queues) for row in rows if row is not None]
    return np.array(in_turn[:count])


def _summits_first(problem: SteadyProblem, ranked: Array) -> Array:
    """A row that beats its neighbours stands for a hill of its own, so it comes before those that do not.

    This is the topographical method of Törn and Viitanen (1994).
    """
    # Distance is counted in ranks, which have no unit and are not swayed by a far outlier.
    points = np.round(ranked[:, problem.positions] / problem.plant.scales[problem.positions], 6)
    places = np.column_stack([np.searchsorted(np.sort(values), values) for values in points.T])
    is_summit = np.ones(len(ranked), dtype=bool)
    for row in range(1, len(ranked)):
        distances = np.abs(places - places[row]).max(axis=1)
        is_summit[row] = (distances < distances[:row].min()).sum() > 2 * len(problem.free)
    return np.vstack([ranked[is_summit], ranked[~is_summit]])
