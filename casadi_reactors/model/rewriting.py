"""Rebuilding expressions one operation at a time, with some operations replaced."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from .equations import column, entries

Rule = Callable[[int, list[Any]], Any]
"""Takes an operation, such as ``ca.OP_SQRT``, and its operands to the expression that stands for it."""


def operations_in(code: ca.Function) -> set[int]:
    return set(map(code.instruction_id, range(code.n_instructions())))


def applied(operation: int, operands: list[Any]) -> Any:
    """The rule that changes nothing."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)


def rewritten(code: ca.Function, arguments: list[ca.SX], rule: Rule) -> list[ca.SX]:
    """The dense outputs of ``code`` at ``arguments``, with each operation carried out by ``rule``.

    ``code`` may not call another function, such as a look-up table.
    """
    inputs = [entries(argument) for argument in arguments]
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
            work[targets[0]] = rule(operation, [work[source] for source in sources])
    return [column(output[row] for row in sorted(output)) for output in outputs]
