"""Powers and roots whose slopes stay finite where a concentration is zero.

At c = 0 the slope of cⁿ is 0·ln 0 along n, and for n < 1 infinite along c. Either would stop the fit or
the run of a reaction that starts without its reactant or uses it up.
"""

import dataclasses
from typing import Any

import casadi as ca

from .equations import Equations, entries
from .plant import Plant
from .rewriting import applied, operations_in, rewritten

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
    if _POWERS.isdisjoint(operations_in(code)) or ca.OP_CALL in operations_in(code):
        return equations
    states = {state.element_hash() for state in entries(equations.x)}

    def guard(operation: int, operands: list[Any]) -> Any:
        if operation not in _POWERS:
            return applied(operation, operands)
        base, exponent = operands[0], 0.5 if operation == ca.OP_SQRT else operands[1]
        if any_base or base.element_hash() in states:
            base = ca.if_else(ca.logic_and(base < 0, exponent != ca.floor(exponent)), 0, base)
        return applied(operation, [base + _TINY, *operands[1:]])

    arguments = [equations.x, equations.z, equations.p]
    function = ca.Function(
        "plant", arguments, rewritten(code, arguments, guard), code.name_in(), code.name_out()
    )
    return Equations(function, equations.names, equations.constraint_names)
