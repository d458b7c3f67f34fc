"""Noticing that a control law has met a singularity.

A law that inverts a matrix has an output ``name.determinant``, relative to its value where the law was
designed. The description of that output names the law.
"""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..data.units import format_quantity
from .blocks import ModelCopy
from .plant import Plant

DETERMINANT = ".determinant"

_NEARLY_SINGULAR = 1e-3
_REMEDY = (
    "its decoupling matrix loses rank, and with it the inputs their effect. Keep the plant away from there."
)


def declare_determinant(model: ModelCopy, determinant: ca.SX, law: str) -> None:
    """Give a block the output that watches ``determinant``, an expression in the plant's symbols."""
    plant = model.plant
    at_design = ca.substitute(determinant, plant.equations.symbols, ca.SX(plant.vector))
    model.builder.output(
        model.prefix + DETERMINANT, model(determinant / at_design), scale=1.0, description=law
    )


def singular_laws(plant: Plant) -> list[str]:
    """A sentence for each law that is all but singular at the plant's values."""
    values = plant.evaluate()
    laws = [name for name in _determinants(plant) if abs(values[plant.index(name)]) < _NEARLY_SINGULAR]
    return [f"At that time {plant.variable(name).description} is singular: {_REMEDY}" for name in laws]


def singular_passages(plant: Plant, times: Array, values: Array) -> tuple[str, ...]:
    """A sentence for each law whose determinant reaches zero in these rows of (x, z, p, y)."""
    notes = []
    for name in _determinants(plant):
        series = values[:, plant.index(name)]
        known = np.isfinite(series)
        t, series = times[: len(known)][known], series[known]
        for k in np.flatnonzero(series * np.sign(series[:1]) <= 0)[:1]:
            when = t[k] - (t[k] - t[k - 1]) * series[k] / (series[k] - series[k - 1]) if k else t[0]
            notes.append(
                f"At about t = {format_quantity(when, plant.time_unit)} {plant.variable(name).description} "
                f"is singular: {_REMEDY}"
            )
    return tuple(notes)


def _determinants(plant: Plant) -> list[str]:
    return [name for name in plant.names("output") if name.endswith(DETERMINANT)]
