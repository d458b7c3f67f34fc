"""Poles that its parameters put in or near the data of a correlation, as c does in exp(b/(T + c))."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array
from ...data.units import format_quantity
from ...model.plant import Plant
from ...model.rewriting import applied, operations_in, rewritten
from ...solvers.batch import evaluate_rows
from ...solvers.box import bounds_of
from ..problem import FitProblem

_POINTS = 600


def remarks_on_poles(problem: FitProblem, values: Array) -> Iterator[str]:
    """Each input is varied alone, with the others at their medians."""
    if problem.dynamic or (divisors := _divisors(problem)) is None:
        return
    rows = np.vstack([experiment.log.rows(plant) for experiment, plant in problem.runs(values)])
    for name in problem.logged:
        position, unit = problem.plant.index(name), problem.plant.unit_of(name)
        seen = rows[:, position]
        line = np.tile(np.median(rows, axis=0), (_POINTS, 1))
        line[:, position] = _surroundings(problem.plant, name, seen)
        poles = _zeros(line[:, position], evaluate_rows(divisors, line)[0])
        if poles.size:
            nearest = poles[np.abs(poles - np.median(seen)).argmin()]
            yield (
                f"The fitted model has a pole near {name} = {format_quantity(nearest, unit, 3)}, and the "
                f"data span {format_quantity(seen.min())} to {format_quantity(seen.max(), unit)}. Do not "
                "use the model near it, or choose bounds and held values that move it."
            )


def _divisors(problem: FitProblem) -> ca.Function | None:
    """Of (x, z, p): what the channels divide by, where that depends on a parameter and on no unknown."""
    equations, found = problem.plant.equations, []

    def collect(operation: int, operands: list[Any]) -> Any:
        if operation in (ca.OP_DIV, ca.OP_INV):
            found.append(operands[-1])
        return applied(operation, operands)

    channels = ca.Function("channels", [equations.symbols], [equations.stack(problem.channels)])
    if ca.OP_CALL in operations_in(channels):
        return None
    rewritten(channels, [equations.symbols], collect)
    parameters = equations.stack(problem.plant.names("parameter"))
    movable = [
        each for each in found if ca.depends_on(each, parameters) and not ca.depends_on(each, equations.z)
    ]
    return ca.Function("divisors", [equations.symbols], [ca.vertcat(*movable)]) if movable else None


def _surroundings(plant: Plant, name: str, seen: Array) -> Array:
    """The range ``seen`` and as much again to each side, within the bounds. What is positive stays so."""
    lowest, highest = seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)
    if seen.min() >= 0:
        lowest = max(lowest, 0.0)
    bounds, position = bounds_of(plant), plant.index(name)
    return np.linspace(max(lowest, bounds.lower[position]), min(highest, bounds.upper[position]), _POINTS)


@np.errstate(all="ignore")
def _zeros(points: Array, curves: Array) -> Array:
    """Where any of the ``curves``, one a column, changes its sign between ``points``."""
    row, column = np.nonzero(curves[:-1] * curves[1:] < 0)
    before, after = curves[row, column], curves[row + 1, column]
    return np.asarray(points[row] + np.diff(points)[row] * before / (before - after))
