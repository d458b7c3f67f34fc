"""Dead time, as the Padé approximation of exp(-θs) of degrees n - 1 over n.

Think of the delay as a pipe of residence time θ. Its n states m are the coefficients of the profile along the
pipe in Legendre polynomials, and Galerkin's method with the inflow u as the upwind value gives

    θ dm_i/dt = (2i + 1) [(-1)^i u - Σ_{j>i} m_j - Σ_{j≤i} (-1)^(i-j) m_j],   outflow = Σ m_j.

Unlike a companion form this is well scaled at any order. At rest m = (u, 0, ..., 0). The outflow does not
jump with the inflow, so a loop through a delay is never algebraic. A θ that varies is a flow that varies.
"""

import dataclasses
from collections.abc import Sequence
from numbers import Integral

import casadi as ca
import numpy as np

from ..arrays import Array, dense, flat
from ..data.units import convert
from ..errors import InputError, listing, warn
from ..vectors import element_name
from .draft import Draft
from .equations import Equations, column, entries
from .variables import Variable, Watch

# Right to 0.1 % while the phase lag is below 8 rad, well past where any loop turns unstable.
DEFAULT_ORDER = 8
HIGHEST_ORDER = 50  # the states are all coupled, so the work grows with the square of the order

MEMORY = ".memory"
"""The delay ``pipe`` has the states ``pipe.memory[0]`` and so on."""

_SHORTEST = 1e-9  # of the declared dead time: keeps the equations defined where a search takes it to zero
_AT_REST = 1e-12  # of the terms in a residual, which is little more than rounding


def add_delay(draft: Draft, signal: ca.SX, theta: ca.SX, order: int, name: str, time_unit: str) -> ca.SX:
    """Declare the states of the delay ``name``, at rest, and return its outflow."""
    if not isinstance(order, Integral) or not 1 <= order <= HIGHEST_ORDER:
        raise InputError(
            f"The order of {name} must be a whole number from 1 to {HIGHEST_ORDER}, not {order!r}."
        )
    start, dead_time = draft.value_of(signal), draft.value_of(theta)
    if not 0 <= dead_time < np.inf:
        raise InputError(
            f"The dead time of {name} must be finite and not negative, but {theta} is {dead_time:g}."
        )
    if not theta.is_constant():
        _keep_positive(draft, theta, name)
        theta = _factor(draft, theta, time_unit) * (theta + _SHORTEST * (dead_time or 1.0))

    names = [element_name(name + MEMORY, i) for i in range(order)]
    values = [start if np.isfinite(start) else 0.0] + [0.0] * (order - 1)
    described = (Variable(each, "state", description=f"what {name} holds") for each in names)
    memory = column(map(draft.add, described, values))
    i, j = np.indices((order, order))
    outflow = ca.DM(np.where(j > i, 1.0, (-1.0) ** (i - j))) @ memory
    rates = ca.DM(2.0 * j[0] + 1) * (ca.DM((-1.0) ** j[0]) * signal - outflow) / theta
    draft.odes.update(zip(names, entries(rates), strict=True))
    return ca.sum1(memory)


def inflow_equation(equations: Equations, delay: str) -> ca.SX:
    """The rate of the first state of ``delay``, which reads its signal."""
    return equations.ode[equations.positions[element_name(delay + MEMORY, 0)]]


def is_memory(name: str) -> bool:
    """Whether ``name`` is a state of a delay, which tells a reader nothing."""
    return f"{MEMORY}[" in name


def _factor(draft: Draft, theta: ca.SX, time_unit: str) -> float:
    """What takes a dead time that is one variable from its own unit to the plant's."""
    variable = draft.variables.get(theta.name()) if theta.is_symbolic() else None
    if variable is None or not time_unit or variable.unit in ("", "-"):
        return 1.0
    return convert(1.0, variable.unit, time_unit, f"The dead time {variable.name}")


def _keep_positive(draft: Draft, theta: ca.SX, name: str) -> None:
    """Below zero the approximation is unstable, so searches must stay above it."""
    watch = Watch("dead time", 0.0, np.inf)
    if theta.is_symbolic() and (variable := draft.variables.get(theta.name())):
        draft.variables[variable.name] = dataclasses.replace(
            variable, lower=max(variable.lower, 0), watch=watch
        )
    else:
        draft.add_output(Variable(f"{name}.dead_time", "output", lower=0.0), theta)


def filled(
    equations: Equations, vector: Array, variables: Sequence[Variable], delays: Sequence[str]
) -> Array:
    """The values ``vector`` with each of the empty or evenly filled ``delays`` at the value of its inflow.

    An inflow may depend on other delays and on algebraic variables, which are then solved for with them.
    """
    positions, residuals = equations.compiled(("rest", tuple(delays)), lambda: _rest(equations, delays))
    scales, lower, upper = np.array([[v.scale, v.lower, v.upper] for v in variables])[positions].T
    errors, jacobian = residuals(vector)
    sizes = np.abs(dense(jacobian)) @ (np.abs(vector[positions]) + scales)
    # Where an equation is undefined, the verb that meets it says so better.
    if not np.isfinite(flat(errors) + sizes).all() or (np.abs(flat(errors)) <= _AT_REST * sizes).all():
        return vector
    from scipy.optimize import least_squares

    def moved(unknowns: Array) -> Array:
        values = vector.copy()
        values[positions] = unknowns * scales
        return values

    sizes = np.where(sizes > 0, sizes, 1.0)
    found = least_squares(
        lambda unknowns: flat(residuals(moved(unknowns))[0]) / sizes,
        np.clip(vector[positions], lower, upper) / scales,
        lambda unknowns: dense(residuals(moved(unknowns))[1]) * scales / sizes[:, None],
        bounds=(lower / scales, np.nextafter(upper / scales, np.inf)),
        xtol=_AT_REST,
        gtol=None,
    )
    if np.abs(found.fun).max() > np.sqrt(_AT_REST):
        warn(f"No value was found at which {listing(delays)} starts at rest. Give better algebraic guesses.")
        return vector
    return moved(found.x)


def _rest(equations: Equations, delays: Sequence[str]) -> tuple[list[int], ca.Function]:
    """The unknowns of rest, and their equations with the Jacobian. A state's equation has its position."""
    positions = [equations.positions[element_name(delay + MEMORY, 0)] for delay in delays]
    if equations.nz and ca.depends_on(equations.residuals[positions], equations.z):
        positions += range(equations.nx, equations.nx + equations.nz)
    residuals = equations.residuals[positions]
    jacobian = ca.jacobian(residuals, equations.symbols[positions])
    return positions, ca.Function("rest", [equations.symbols], [residuals, jacobian])
