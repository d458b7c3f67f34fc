"""What a predictive controller optimises, and the settings that follow from its model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..analysis.linearization import Linearization
from ..arrays import Array
from ..errors import InputError, unknown_name
from ..model.connection import SET_POINT
from ..model.goal import Range
from ..model.plant import Plant

_MOVE_SHARE = 0.1
_MOST_ELEMENTS = 10
_DIES_OUT = -5.0  # a mode's real part times the period


@dataclass(frozen=True, eq=False)
class Design:
    """The arguments of `nmpc` as numbers. ``model`` has the set points among its inputs."""

    model: Plant
    inputs: list[str]
    period: float
    steps: int
    weights: Mapping[str, float]
    move_weights: Array
    running_cost: str
    end_cost: str
    limits: Mapping[str, Range]
    penalties: Mapping[str, float]
    rates: Mapping[str, Range]
    elements: int
    degree: int

    @property
    def watched(self) -> list[str]:
        """What is tracked, then what is limited."""
        return [*self.weights, *self.limits]


def with_set_points(plant: Plant, outputs: Sequence[str]) -> Plant:
    """The plant with an input ``T_sp`` for each output, at that output's present value."""
    draft, values = plant.to_draft(), plant.evaluate()
    for output in outputs:
        if (name := output + SET_POINT) not in plant:
            draft.variables[name] = replace(plant.variables[output], name=name, role="input")
            draft.values[name], draft.expressions[name] = values[plant.index(output)], ca.SX.sym(name)
    return Plant.from_draft(draft, plant.name, plant.time_unit)


def read_weights(
    given: Mapping[str, float] | None, defaults: Mapping[str, float], what: str
) -> dict[str, float]:
    for name, weight in (given or {}).items():
        if name not in defaults:
            raise unknown_name(name, defaults, what)
        if isinstance(weight, str) or not 0 <= weight < math.inf:
            raise InputError(f"The weight of the {what} {name} must be a number from 0, not {weight!r}.")
    return {**defaults, **(given or {})}


def gentle_moves(linear: Linearization, weights: Mapping[str, float], period: float) -> dict[str, float]:
    """Weights with which a move costs a tenth of the error that it makes in one period."""
    from scipy.linalg import expm

    A, B, C, D = (np.nan_to_num(table.to_numpy(), posinf=0, neginf=0) for table in linear.tables().values())
    held = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
    responses = C @ expm(held * period)[: len(A), len(A) :] + D
    costs = np.array(list(weights.values())) @ responses**2
    return dict(zip(linear.B.columns, (_MOVE_SHARE * costs).tolist(), strict=True))


def enough_elements(linear: Linearization, period: float) -> int:
    """Intervals in a period, so that each mode that outlasts it turns or grows by at most 2 in one."""
    modes = np.nan_to_num(linear.eigenvalues) * period
    fastest = np.abs(modes[modes.real > _DIES_OUT]).max(initial=0.0)
    return int(np.clip(math.ceil(fastest / 2), 1, _MOST_ELEMENTS))
