"""Solving for the inputs that give the outputs' highest derivatives the values wanted."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca

from ..analysis.structure.chains import Chains
from ..errors import listing
from ..model.blocks import ModelCopy, algebraic_blocks, redeclare
from ..model.connection import clipped
from ..model.elimination import solve_linear
from ..model.equations import column, entries
from ..model.lie import total_jacobian
from ..model.singularity import declare_determinant

_MARGIN = 1e-4  # of an input's scale or range


def invert(model: ModelCopy, chains: Chains, misses: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The unclipped inputs at which ``misses`` vanish, and how much of each miss the limits leave undone.

    ``misses`` has one row for each output, and may hold symbols of both the plant and the block. If the
    inputs enter it affinely the answer is an expression; otherwise the block gets an equation for each.
    """
    plant, inputs = chains.plant, chains.inputs
    rows, driven = _driven_equations(model, inputs, misses)
    unknowns = plant.equations.stack([*inputs, *driven])
    residuals = ca.vertcat(misses, column(plant.equations.alg[row] for row in rows))
    slopes = ca.jacobian(residuals, unknowns)
    decoupling = total_jacobian(plant.equations, misses, plant.equations.stack(inputs))

    if ca.depends_on(slopes, unknowns):
        commands, undone = _invert_implicitly(model, chains, misses, decoupling)
    else:
        solution, _ = solve_linear(slopes, -ca.substitute(residuals, unknowns, ca.SX.zeros(unknowns.shape)))
        solved = entries(ca.densify(model(solution)))
        model.symbols.update(zip([*inputs, *driven], solved, strict=True))
        commands = column(solved[: len(inputs)])
        undone = model(decoupling) @ excess(chains, commands)
    _, determinant = solve_linear(decoupling, ca.SX(len(inputs), 1))
    declare_determinant(
        model, determinant, f"the control law of {listing(chains.outputs)} by {listing(inputs)}"
    )
    return commands, undone


def excess(chains: Chains, commands: ca.SX) -> ca.SX:
    """How far each command lies beyond the limits of its input."""
    variables = map(chains.plant.variable, chains.inputs)
    return column(u - clipped(u, variable) for u, variable in zip(entries(commands), variables, strict=True))


def _invert_implicitly(
    model: ModelCopy, chains: Chains, misses: ca.SX, decoupling: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """From just inside its limits on, an input acts along its tangent, so that any demand has a solution.

    The model itself could have none there, since a valve that is wide open passes no more. At the limit
    itself the slope of a law such as sqrt(q) or q² is of no use, and a trace of the nominal slope helps out
    where a law has gone flat.
    """
    plant, b = chains.plant, model.builder
    commands = column(redeclare(b.algebraic, plant, name, f"{model.prefix}.{name}") for name in chains.inputs)
    for v, command in zip(map(plant.variable, chains.inputs), entries(commands), strict=True):
        margin = _MARGIN * min(v.scale, v.upper - v.lower)
        model.symbols[v.name] = clipped(command, replace(v, lower=v.lower + margin, upper=v.upper - margin))
    inputs = plant.equations.stack(chains.inputs)
    nominal = ca.substitute(decoupling, inputs, column(plant[name] for name in chains.inputs))
    undone = model(decoupling + _MARGIN * nominal) @ (commands - model(inputs))
    for name, residual in zip(chains.outputs, entries(model(misses) + undone), strict=True):
        b.equation(residual, f"control law of {name}")
    return commands, undone


def _driven_equations(model: ModelCopy, inputs: Sequence[str], misses: ca.SX) -> tuple[list[int], list[str]]:
    """The algebraic equations, with their unknowns, that lie between ``inputs`` and ``misses``."""
    alg = model.plant.equations.alg
    blocks = [
        (rows, names, set(model.plant_names(alg[rows]))) for rows, names in algebraic_blocks(model.plant)
    ]
    driven, needed = set(inputs), set(model.plant_names(misses))
    for _, names, arguments in blocks:
        if arguments & driven:
            driven.update(names)
    for _, names, arguments in reversed(blocks):
        if needed.intersection(names):
            needed |= arguments
    between = [(rows, names) for rows, names, _ in blocks if names[0] in driven & needed]
    return [row for rows, _ in between for row in rows], [name for _, names in between for name in names]
