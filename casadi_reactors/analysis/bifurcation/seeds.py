"""Steady states all over a parameter's range, from which to trace branches."""

import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...solvers.paths.projection import project
from ...solvers.steady import settle
from ..steady_search import spread_starts
from .ranges import range_of, spread_over

_INSIDE = 1e-6


def find_seeds(plant: Plant, parameter: str, starts: int, rng: np.random.Generator) -> Array:
    """Rows (x, z, p) that are steady.

    The starts are those of `steady_states`, at values all over the range. A small isola lies between those
    values, so each start that finds nothing at its own value goes on with the parameter set free.
    """
    column = plant.index(parameter)
    vectors, pinned = spread_starts(plant, starts, rng)
    vectors[:, column] = _values(plant, parameter, starts, rng)
    direct, relaxed = settle(plant, vectors[::3]), settle(plant, vectors, pinned)
    freed = project(plant, parameter, vectors[::2], pinned[::2])
    found = [roots.points[roots.converged] for roots in (direct, relaxed, freed)]
    return np.vstack(found)


def _values(plant: Plant, parameter: str, count: int, rng: np.random.Generator) -> Array:
    """The first is the plant's own. The ends get many, since a branch may only just reach into the range."""
    lower, upper = range_of(plant, parameter)
    # The ends themselves are often degenerate: with no flow or no gain, steady states form a continuum.
    first, last = spread_over(lower, upper, np.repeat([_INSIDE, 1 - _INSIDE], 2))[[1, 2]]
    own = float(np.clip(plant[parameter], first, last))
    values = spread_over(lower, upper, (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count)
    values = rng.permutation(values)
    for offset, value in ((0, own), (5, first), (10, last)):
        values[offset::16] = value
    return values
