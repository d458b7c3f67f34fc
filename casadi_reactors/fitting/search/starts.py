"""Where the further descents of a fit begin."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...solvers.box import sample_box
from ..problem import FitProblem

_SAMPLES_OF_A_KIND = 24
_LEAST_SAMPLES = 4
_MANY_VALUES = 2000  # beyond which fewer points are sampled
_KEPT = 6
_DECADES = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 9, -9)
_SPREADS = (0.3, 1, 3)  # decades
_ROUGH_RTOL = 1e-4
_FAINT = 1e-6


def promising_starts(problem: FitProblem, rng: np.random.Generator) -> Iterator[Array]:
    """Of each batch of points around the guess, the few with the best fit. It ends if a batch has none."""
    affordable = _SAMPLES_OF_A_KIND * _MANY_VALUES // len(problem.misfit.measured)
    count = int(np.clip(affordable, _LEAST_SAMPLES, _SAMPLES_OF_A_KIND))
    centre = np.where(problem.guess != 0, problem.guess, problem.scales)
    # Rate constants tend to be wrong together, by the unit of time, or each by decades of its own.
    together = np.outer(10.0 ** np.array(_DECADES[:count]), centre)
    points = np.vstack([together, _scattered(problem, centre, count, rng)])
    while best := _ranked(problem, np.unique(problem.box.clip(points), axis=0)):
        yield from best[:_KEPT]
        points = _scattered(problem, centre, count, rng)


def _scattered(problem: FitProblem, centre: Array, count: int, rng: np.random.Generator) -> Array:
    """``count`` points that lie decades from the ``centre``, and as many that fill the bounds."""
    decades = rng.normal(size=(count, len(centre))) * rng.choice(_SPREADS, (count, 1))
    return np.vstack(
        [centre * 10**decades, sample_box(problem.box, problem.guess, problem.scales, count, rng)]
    )


def _ranked(problem: FitProblem, points: Array) -> list[Array]:
    """By their SSE, except that a point at which some unknowns have no effect comes late: it cannot move."""
    scored = []
    for point in points:
        if (trial := problem.shoot(point, _ROUGH_RTOL)) is not None:
            effects = np.linalg.norm(trial.jacobian, axis=0) * np.abs(point)
            scored.append(((effects < _FAINT * problem.misfit.level).sum(), trial.sse, point))
    return [point for *_, point in sorted(scored, key=lambda entry: entry[:2])]
