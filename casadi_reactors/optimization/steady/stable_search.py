"""The best steady state among the stable ones. It mostly lies just inside a fold or a Hopf point."""

import numpy as np

from ...analysis.steady_state import SteadyState
from ...arrays import Array
from ...model.plant import Plant
from ...solvers.box import Box
from .descent import descend
from .modes import critical_modes
from .problem import Candidate, SteadyProblem

_MARGIN_SHARE = 1e-4
_EXCHANGES = 4


def default_margin(plant: Plant, vectors: Array) -> float:
    """A decay rate far below that of the slowest mode at a typical one of the steady ``vectors``."""
    slowest = np.array([np.abs(SteadyState(plant.at(vector)).eigenvalues).min() for vector in vectors])
    usable = slowest[slowest > 0]
    return _MARGIN_SHARE * float(np.median(usable)) if usable.size else 0.0


def decays(plant: Plant, vector: Array, margin: float) -> bool:
    state = SteadyState(plant.at(vector))
    return state.stable and bool((state.eigenvalues.real <= -0.99 * margin).all())


def best_stable_from(problem: SteadyProblem, start: Array, margin: float) -> Candidate | None:
    """A stable local optimum near ``start``, if there is one.

    From a stable start it moves in a trust region, so as not to leap over a band of instability.
    """
    if not decays(problem.plant, start, margin):
        return _stabilised(problem, start, problem.box, margin)
    return descend(problem, start, lambda centre, region: _stabilised(problem, centre, region, margin))


def _stabilised(problem: SteadyProblem, start: Array, region: Box, margin: float) -> Candidate | None:
    """Solve, and solve again with the modes that turned out too slow kept to the left."""
    for _ in range(_EXCHANGES):
        trial = problem.solve(start, critical_modes(problem.plant.at(start), margin), region)
        if not trial.converged:
            return None
        if decays(problem.plant, trial.vector, margin):
            return trial
        start = trial.vector
    return None
