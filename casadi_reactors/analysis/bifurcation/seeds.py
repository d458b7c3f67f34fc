"""Steady states all over a parameter's range, from which to trace branches."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...solvers.defining import DefiningSystem
from ...solvers.paths.metric import Metric
from ...solvers.paths.projection import blur, project
from ...solvers.steady import settle
from ..steady_search import spread_starts
from .ranges import range_of, spread_over

_INSIDE = 1e-6
_BESIDE = 1e-4
_MOST_BLUR = 1e-9  # of value and scale
_FARTHEST = 1e15  # scales


@dataclass(frozen=True)
class Seeds:
    """Rows (x, z, parameter) that are steady, and the metric that suits the branches through them."""

    points: Array
    metric: Metric


def find_seeds(system: DefiningSystem, starts: int, rng: np.random.Generator) -> Seeds | None:
    """The starts are those of `steady_states`, at values all over the range.

    A small isola lies between those values, so half of the starts are also tried with the parameter set free.
    """
    plant, (parameter,) = system.plant, system.parameters
    vectors, pinned = spread_starts(plant, starts, rng)
    vectors[:, plant.index(parameter)] = _values(plant, parameter, starts, rng)
    direct, relaxed = settle(plant, vectors[::3]), settle(plant, vectors, pinned)
    freed = project(plant, parameter, vectors[::2], pinned[::2])
    found = np.vstack([roots.points[roots.converged] for roots in (direct, relaxed, freed)])

    # No branch can be followed from a singular point, such as an integrator that has wound up.
    points, scales = found[:, system.positions], plant.scales[system.positions]
    blurs = blur(plant, parameter, found)
    usable = (blurs < _MOST_BLUR * (np.abs(points) + scales)) & (np.abs(points) < _FARTHEST * scales)
    points, blurs = points[usable.all(axis=1)], blurs[usable.all(axis=1)]
    return Seeds(points, _metric(points, blurs, scales, range_of(plant, parameter))) if len(points) else None


def _values(plant: Plant, parameter: str, count: int, rng: np.random.Generator) -> Array:
    """The first is near the plant's own. The ends get many, since a branch may barely reach the range."""
    lower, upper = range_of(plant, parameter)
    values = rng.permutation(
        spread_over(lower, upper, (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count)
    )
    # Round values are often degenerate: with no flow or no gain, steady states may form a continuum.
    first = lower + _INSIDE * min(upper - lower, abs(lower) or np.inf)
    last = upper - _INSIDE * min(upper - lower, abs(upper) or np.inf)
    own = plant[parameter] + _BESIDE * min(upper - lower, plant.variable(parameter).scale)
    values[0::16], values[5::16], values[10::16] = np.clip(own, first, last), first, last
    return values


def _metric(points: Array, blurs: Array, scales: Array, span: tuple[float, float]) -> Metric:
    """It covers the whole range, wherever the seeds lie."""
    ends = np.column_stack([points[[0, 0], :-1], span])
    scales = np.append(scales[:-1], min(scales[-1], _INSIDE * np.abs(span).max()))
    return Metric.around(np.vstack([points, ends]), scales, np.vstack([blurs, blurs[[0, 0]]]))
