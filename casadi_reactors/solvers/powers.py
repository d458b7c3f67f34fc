"""Powers and roots whose slopes stay finite where a concentration is zero.

At c = 0 the slope of cⁿ is 0·ln 0 along n, and for n < 1 infinite along c. Either would stop a fit of a
reaction that starts without its reactant or uses it up.
"""

import dataclasses
from typing import Any

import casadi as ca

from ..model.equations import Equations, column, entries
from ..model.plant import Plant

_POWERS = {ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT}
_TINY = 1e-40


def with_safe_powers(plant: Plant, any_base: bool = False) -> Plant:
    """The plant with 1e-40 added to every base.

    Under a root, a state that undershoots counts as zero. With ``any_base`` so does any expression, and the
    caller must then check that the motion stays in the true model's domain.
    """
    safe = plant.equations.compiled(("safe powers", any_base), lambda: _safe(plant.equations, any_base))
    return dataclasses.replace(plant, equations=safe)


def _safe(equations: Equations, any_base: bool) -> Equations:
    code = equations.function
    operations = set(map(code.instruction_id, range(code.n_instructions())))
    # A call to another function, such as a look-up table, cannot be replayed.
    if _POWERS.isdisjoint(operations) or ca.OP_CALL in operations:
        return equations
    arguments = [equations.x, equations.z, equations.p]
    function = ca.Function(
        "plant", arguments, _replayed(code, arguments, any_base), code.name_in(), code.name_out()
    )
    return Equations(function, equations.names, equations.constraint_names)


def _replayed(code: ca.Function, arguments: list[ca.SX], any_base: bool) -> list[ca.SX]:
    """The outputs of ``code``, rebuilt one instruction at a time."""
    inputs = [entries(argument) for argument in arguments]
    states = {state.element_hash() for state in inputs[0]}
    outputs: list[dict[int, ca.SX]] = [{} for _ in range(code.n_out())]
    work: dict[int, Any] = {}
    for step in range(code.n_instructions()):
        operation = code.instruction_id(step)
        sources, targets = code.instruction_input(step), code.instruction_output(step)
        if operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(code.instruction_constant(step))
        elif operation == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif operation == ca.OP_OUTPUT:
            outputs[targets[0]][targets[1]] = work[sources[0]]
        else:
            operands = [work[source] for source in sources]
            if operation in _POWERS:
                operands[0] = _safe_base(*operands, clamped=any_base or operands[0].element_hash() in states)
            apply: Any = ca.SX.binary if len(operands) == 2 else ca.SX.unary
            work[targets[0]] = apply(operation, *operands)
    return [column(output[row] for row in sorted(output)) for output in outputs]


def _safe_base(base: ca.SX, exponent: Any = 0.5, *, clamped: bool) -> ca.SX:
    if clamped:
        base = ca.if_else(ca.logic_and(base < 0, exponent != ca.floor(exponent)), 0, base)
    return base + _TINY
