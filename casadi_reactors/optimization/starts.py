"""Where the local solves of a best steady state begin."""

import numpy as np

from ..analysis.steady_search import spread_starts
from ..arrays import Array
from ..solvers.box import sample_box
from ..solvers.steady import settle
from .steady_problem import SteadyProblem

_SAMPLES_A_START = 24
_APART = 0.1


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
    """The best ``count`` rows that are not close together. Feasible ones come first, then the nearly so."""
    costs, values = problem.assess(vectors)
    shortfall = np.nan_to_num(np.maximum(-problem.room(values), 0.0), nan=np.inf).sum(axis=1)
    # Ranks measure distance without units, and are not swayed by a far outlier.
    places = np.argsort(np.argsort(vectors[:, problem.positions], axis=0), axis=0) / max(len(vectors), 1)
    spread = np.ptp(vectors[:, problem.positions], axis=0) if len(vectors) else np.zeros(places.shape[1])
    places = places[:, spread > 1e-6 * problem.plant.scales[problem.positions]]
    chosen: list[int] = []
    for row in np.lexsort((np.nan_to_num(costs, nan=np.inf), shortfall)):
        if (
            len(chosen) < count
            and (np.abs(places[chosen] - places[row]).max(axis=1, initial=0) > _APART).all()
        ):
            chosen.append(int(row))
    return vectors[chosen]
