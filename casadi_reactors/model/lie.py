"""Derivatives along a DAE of index 1, in which the algebraic variables follow the others."""

from typing import Protocol

import casadi as ca

from .elimination import solve_linear
from .equations import Equations


class Dynamics(Protocol):
    """dx/dt = ode, 0 = alg. A plant's ``equations`` are such."""

    @property
    def x(self) -> ca.SX: ...
    @property
    def z(self) -> ca.SX: ...
    @property
    def ode(self) -> ca.SX: ...
    @property
    def alg(self) -> ca.SX: ...


def total_jacobian(dynamics: Dynamics, expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """d(expression)/d(symbols) while 0 = g holds: e_s - e_z g_z⁻¹ g_s."""
    direct = ca.jacobian(expression, symbols)
    if dynamics.z.is_empty() or not ca.depends_on(expression, dynamics.z):
        return direct
    response, _ = solve_linear(ca.jacobian(dynamics.alg, dynamics.z), ca.jacobian(dynamics.alg, symbols))
    return ca.sparsify(direct - ca.jacobian(expression, dynamics.z) @ response)


def lie_derivative(dynamics: Dynamics, expression: ca.SX) -> ca.SX:
    """The time derivative of ``expression`` along the motion, at constant inputs."""
    return ca.densify(total_jacobian(dynamics, expression, dynamics.x) @ dynamics.ode)


def time_derivative(equations: Equations, name: str, order: int) -> ca.SX:
    """The variable ``name`` after ``order`` such derivatives. Each is worked out once for a plant."""
    known: list[ca.SX] = equations.compiled(("time derivatives", name), lambda: [equations[name]])
    while len(known) <= order:
        known.append(ca.cse(lie_derivative(equations, known[-1])))
    return known[order]


def responds_to(dynamics: Dynamics, expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether ``symbols`` enter ``expression``, directly or through the algebraic equations."""
    return not total_jacobian(dynamics, expression, symbols).is_zero()
