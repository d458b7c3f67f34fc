"""What controllers and observers share: their copy of a plant's model, error dynamics and singularities.

A block that inverts a matrix has an output that reaches zero there, and whose description names what is
singular: a law's ``determinant``, relative to its value at the design, or the ``sign`` of an observer's.
"""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..data.units import format_quantity
from .builder import PlantBuilder
from .equations import column
from .lie import coupled_blocks
from .plant import Plant

DEFAULT_DAMPING = 0.71  # 1/√2, as the sources use: the fastest response without a resonant peak

DETERMINANT, SIGN = ".determinant", ".sign"

_NEARLY_SINGULAR = 1e-3  # of the determinant at the design: the inputs must then be a thousand times larger
_REMEDIES = {
    DETERMINANT: "its decoupling matrix loses rank, and with it the inputs their effect. Keep the plant away "
    "from there.",
    SIGN: "the measurements do not show the states there, so the observer coasts on its model.",
}


def redeclare(declare: Callable[..., ca.SX], plant: Plant, name: str, new_name: str | None = None) -> ca.SX:
    """Declare a variable like the plant's ``name``, at its value, by a builder's method such as ``b.state``.

    Bounds are not copied: they would clip a wire, or hide a steady state of the loop.
    """
    variable = plant.variable(name)
    value = plant.evaluate()[plant.index(name)]
    return declare(new_name or name, value, variable.unit, None, variable.scale, variable.description)


class ModelCopy:
    """A block's own copy of a plant's model. Calling it translates an expression into the block's symbols.

    Variables are declared as they are first needed: as readings, or else as ``prefix.name``, which is an
    algebraic variable with its equations or a parameter.

    ``readings`` maps each of the plant's variables that the block may read to the name it is read under.
    ``symbols`` holds what stands for each variable so far; enter there whatever the block itself supplies.
    """

    def __init__(self, b: PlantBuilder, plant: Plant, prefix: str, readings: Mapping[str, str]) -> None:
        self.builder, self.plant, self.prefix, self.readings = b, plant, prefix, readings
        self.symbols: dict[str, ca.SX] = {}

    def __call__(self, expression: ca.SX) -> ca.SX:
        """``expression``, which may hold the symbols of both, in those of the block alone."""
        names = self.plant_names(expression)
        ours = column(self[name] for name in names)
        return ca.substitute(expression, self.plant.equations.stack(names), ours)

    def __getitem__(self, name: str) -> ca.SX:
        if name in self.symbols:
            return self.symbols[name]
        b, plant = self.builder, self.plant
        if name in self.readings:
            self.symbols[name] = redeclare(b.reading, plant, name, self.readings[name])
        elif plant.variable(name).role == "algebraic":
            self._copy_equations(name)
        else:
            self.symbols[name] = redeclare(b.parameter, plant, name, f"{self.prefix}.{name}")
        return self.symbols[name]

    def plant_names(self, expression: ca.SX) -> list[str]:
        """The plant's variables in ``expression``."""
        theirs = self.plant.equations.by_name
        found = (s.name() for s in ca.symvar(expression) if ca.is_equal(s, theirs.get(s.name(), ca.SX(0))))
        return sorted(found, key=self.plant.index)

    def _copy_equations(self, name: str) -> None:
        """Declare the algebraic ``name`` and those solved with it. Their bounds pick the physical root."""
        plant = self.plant
        rows, unknowns = next(block for block in algebraic_blocks(plant) if name in block[1])
        for v in map(plant.variable, unknowns):
            self.symbols[v.name] = self.builder.algebraic(
                f"{self.prefix}.{v.name}", plant[v.name], v.unit, (v.lower, v.upper), v.scale, v.description
            )
        for row in rows:
            self.builder.equation(self(plant.equations.alg[row]), f"{self.prefix}.{row + 1}")


def algebraic_blocks(plant: Plant) -> list[tuple[list[int], list[str]]]:
    """The numbers and the unknowns of each group of algebraic equations, in solving order."""
    equations, names = plant.equations, plant.names("algebraic")
    blocks = coupled_blocks(ca.jacobian_sparsity(equations.alg, equations.z)) if names else []
    return [(rows, [names[position] for position in columns]) for rows, columns in blocks]


def derivative_filters(block: Plant) -> list[int]:
    """The positions of the states that filter the derivative of a `control.pid`. They are sampled apart."""
    return [
        block.index(name)
        for name in block.names("state")
        if ".filtered_" in name and name.replace(".filtered_", ".derivative_time_", 1) in block
    ]


def error_polynomial(order: int, rate: Any, damping: Any) -> list[Any]:
    """c_1 ... c_n of sⁿ + c_1 sⁿ⁻¹ + ... + c_n, for numbers or symbols.

    It is ⌊n/2⌋ factors s² + 2ζωs + ω², times s + ω when n is odd.
    """
    factors = [[1, 2 * damping * rate, rate**2]] * (order // 2) + [[1, rate]] * (order % 2)
    product: list[Any] = [1]
    for factor in factors:
        product = [
            sum(a * product[power - i] for i, a in enumerate(factor) if 0 <= power - i < len(product))
            for power in range(len(product) + len(factor) - 1)
        ]
    return product[1:]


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
