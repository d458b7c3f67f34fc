"""The states that can never turn negative, whether or not they were given a bound.

No motion passes such a floor, but IPOPT's iterates are not motions. Below it they meet the poles of rate
laws such as Monod's, and lose their way.
"""

import dataclasses

import numpy as np

from ...arrays import Array, Mask
from ...solvers.roots.consistency import nearby_consistent, residuals_at
from .problem import ControlProblem

_PROBES = 200
_DECADES = 3


def with_floors(problem: ControlProblem, rows: Array) -> ControlProblem:
    """The problem with a limit of 0 under each such state, as probes far around ``rows`` show them.

    States keep their sign if none of them can fall when it is zero and the others are positive.
    """
    plant, rng = problem.plant, np.random.default_rng(0)
    start = plant.split()[0]
    positive, unbounded = start >= 0, problem.box.lower[: len(start)] < 0
    while (positive & unbounded).any():
        probes = _probes(problem, rows, positive, rng)
        falling = [state for state in np.flatnonzero(positive).tolist() if _can_fall(problem, probes, state)]
        if not falling:
            break
        positive[falling] = False
    floors = {
        plant.equations.names[state]: (0.0, problem.box.upper[state])
        for state in np.flatnonzero(positive & unbounded)
    }
    return dataclasses.replace(problem, limits={**problem.limits, **floors})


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
