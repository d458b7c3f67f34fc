"""What to optimise and within which limits, read from a user's arguments."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca

from ..errors import InputError, SolveError
from .plant import Plant
from .variables import Bounds, read_bounds

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Goal:
    """``sign * expression`` is to be least. ``text`` is how the user wrote the expression."""

    text: str
    expression: ca.SX
    sign: float


def read_goal(plant: Plant, maximize: str | None, minimize: str | None) -> Goal:
    if maximize is not None and minimize is None:
        return Goal(maximize, plant.expression(maximize), -1.0)
    if minimize is not None and maximize is None:
        return Goal(minimize, plant.expression(minimize), 1.0)
    raise InputError("Give either maximize or minimize, as a variable's name or an expression.")


def read_limits(plant: Plant, limits: Mapping[str, Bounds] | None) -> dict[str, Range]:
    """Limits on variables or expressions, as numbers. They narrow a variable's bounds, never widen them."""
    ranges = {}
    for text, pair in (limits or {}).items():
        plant.expression(text)
        lower, upper = read_bounds(pair, plant.unit_of(text), text)
        if variable := plant.variables.get(text):
            if lower > variable.upper or upper < variable.lower:
                raise SolveError(
                    f"The limits on {text}, {lower:g} to {upper:g}, cannot be met within its bounds, "
                    f"{variable.lower:g} to {variable.upper:g}. Plant.with_bounds changes those."
                )
            lower, upper = max(lower, variable.lower), min(upper, variable.upper)
        ranges[text] = lower, upper
    return ranges
