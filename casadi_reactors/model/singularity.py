"""Noticing that a control law or an observer has met a singularity.

A block that inverts a matrix has an output that reaches zero there, and whose description names what is
singular: a law's ``determinant``, relative to its value at the design, or the ``sign`` of an observer's.
"""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..data.units import format_quantity
from .blocks import ModelCopy
from .plant import Plant

DETERMINANT, SIGN = ".determinant", ".sign"

_NEARLY_SINGULAR = 1e-3
_REMEDIES = {
    DETERMINANT: "its decoupling matrix loses rank, and with it the inputs their effect. Keep the plant away "
    "from there.",
    SIGN: "the measurements do not show the states there, so the observer coasts on its model.",
}


def declare_determinant(model: ModelCopy, determinant: ca.SX, law: str) -> None:
    """Give a block the output that watches ``determinant``, an expression in the plant's symbols."""
    plant = model.plant
    at_design = ca.substitute(determinant, plant.equations.symbols, ca.SX(plant.vector))
    model.builder.output(
        model.prefix + DETERMINANT, model(determinant / at_design), scale=1.0, description=law
    )


def singular_laws(plant: Plant) -> list[str]:
    """A sentence for each block that is all but singular at the plant's values."""
    values = plant.evaluate()
    laws = [name for name in _determinants(plant) if abs(values[plant.index(name)]) < _NEARLY_SINGULAR]
    return [f"At that time {_verdict(plant, name)}" for name in laws]


def singular_passages(plant: Plant, times: Array, values: Array) -> tuple[str, ...]:
    """A sentence for each block whose determinant reaches zero in these rows of (x, z, p, y)."""
    notes = []
    for name in _determinants(plant):
        series = values[:, plant.index(name)]
        known = np.isfinite(series)
        t, series = times[: len(known)][known], series[known]
        for k in np.flatnonzero(series * np.sign(series[:1]) <= 0)[:1]:
            when = t[k] - (t[k] - t[k - 1]) * series[k] / (series[k] - series[k - 1]) if k else t[0]
            notes.append(f"At about t = {format_quantity(when, plant.time_unit)} {_verdict(plant, name)}")
    return tuple(notes)


def _determinants(plant: Plant) -> list[str]:
    return [name for name in plant.names("output") if name.endswith(tuple(_REMEDIES))]


def _verdict(plant: Plant, name: str) -> str:
    ending = name[name.rindex(".") :]
    return f"{plant.variable(name).description} is singular: {_REMEDIES[ending]}"
