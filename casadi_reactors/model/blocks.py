"""What controllers and observers share: their own copy of a plant's model, and their error dynamics."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from .builder import PlantBuilder
from .equations import entries
from .plant import Plant

DEFAULT_DAMPING = 0.71


def redeclare(declare: Callable[..., ca.SX], plant: Plant, name: str, new_name: str | None = None) -> ca.SX:
    """Declare a variable like the plant's ``name``, at its value, by a builder's method such as ``b.state``.

    Bounds are not copied: they would clip a wire, or hide a steady state of the loop.
    """
    variable = plant.variable(name)
    value = plant.evaluate()[plant.index(name)]
    return declare(new_name or name, value, variable.unit, None, variable.scale, variable.description)


def copy_model(
    b: PlantBuilder, plant: Plant, prefix: str, symbols: dict[str, ca.SX]
) -> Callable[[ca.SX], ca.SX]:
    """Give the block under construction in ``b`` its own model, and return the translation into it.

    ``symbols`` says what stands for the plant's states, inputs and so on. Any variable that it leaves out
    is declared as ``prefix.name``: an algebraic one with its equations, any other as a parameter. The
    function returned takes an expression in the plant's symbols to the same one in the block's.
    """
    symbols = dict(symbols)
    for name, variable in plant.variables.items():
        if name not in symbols and variable.role != "output":
            declare = b.algebraic if variable.role == "algebraic" else b.parameter
            symbols[name] = redeclare(declare, plant, name, f"{prefix}.{name}")
    theirs = plant.equations.stack(symbols)
    ours = ca.vertcat(*symbols.values())

    def translate(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, theirs, ours)

    for number, residual in enumerate(entries(translate(plant.equations.alg)), start=1):
        b.equation(residual, f"{prefix}.{number}")
    return translate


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
