"""The states that can never turn negative, whether or not they were given a bound.

No motion passes such a floor, but IPOPT's iterates are not motions. Below it they meet the poles of rate
laws such as Monod's, and lose their way.
"""

import dataclasses

import numpy as np

from ...arrays import Array, Mask
from ...solvers.roots.consistency import nearby_consistent, residuals_at
from .problem import ControlProblem

_PROBES = 100
_MOST_ROUNDS = 4
_DECADES = 3


def with_floors(problem: ControlProblem, rows: Array) -> ControlProblem:
    """The problem with a limit of 0 under each such state, as probes far around ``rows`` show them."""
    states, box = problem.plant.names("state"), problem.box
    unbounded = box.lower[: len(states)] < 0
    if not unbounded.any():
        return problem
    floored = np.flatnonzero(unbounded & _never_negative(problem, rows))
    floors = {states[state]: (0.0, box.upper[state]) for state in floored}
    return dataclasses.replace(problem, limits={**problem.limits, **floors})


def _never_negative(problem: ControlProblem, rows: Array) -> Mask:
    """A set of states keeps its sign if none of them can fall when it is zero and the others are positive.

    Each that can is struck off, which may let others fall in turn.
    """
    positive, rng = problem.plant.split()[0] >= 0, np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        count = positive.sum()
        for state in np.flatnonzero(positive).tolist():
            positive[state] = not _can_fall(problem, _probes(problem, rows, positive, rng), state)
        if positive.sum() == count:
            return positive
    return np.zeros_like(positive)


def _probes(problem: ControlProblem, rows: Array, positive: Mask, rng: np.random.Generator) -> Array:
    """Some of ``rows``, with the controls anywhere in their ranges and the states of any size."""
    probes = rows[rng.integers(len(rows), size=_PROBES)]
    sizes = np.maximum(np.abs(rows).max(axis=0), problem.plant.scales[: rows.shape[1]])
    anywhere = (
        sizes * 10 ** rng.uniform(-_DECADES, _DECADES, probes.shape) * rng.choice([-1, 1], probes.shape)
    )
    states, controls = anywhere[:, : len(positive)], anywhere[:, problem.positions]
    probes[:, : len(positive)] = np.where(positive, np.abs(states), states)
    probes[:, problem.positions] = problem.box[problem.positions].clip(controls)
    return probes


def _can_fall(problem: ControlProblem, probes: Array, state: int) -> bool:
    """Whether the rate of ``state`` at zero is ever negative, or is never a number."""
    emptied = probes.copy()
    emptied[:, state] = 0.0
    roots = nearby_consistent(problem.plant, emptied)
    rates = residuals_at(problem.plant, roots.points)[roots.converged, state]
    return bool((rates < 0).any() or np.isnan(rates).all())
