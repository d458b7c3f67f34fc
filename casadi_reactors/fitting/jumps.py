"""Rates that jump. Exact slopes do not see the moment of the jump move, as it does with a dead time."""

import dataclasses

import casadi as ca
import numpy as np

from ..arrays import Array
from .instability import runs_away
from .problem import FitProblem

_SWITCHES = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_DISAGREEMENT = 0.02


def slopes_miss_a_jump(problem: FitProblem, values: Array) -> bool:
    """Whether the equations hold a switch, and differences contradict the slopes at ``values``."""
    code = problem.plant.equations.function
    if not problem.dynamic or _SWITCHES.isdisjoint(map(code.instruction_id, range(code.n_instructions()))):
        return False
    if runs_away(problem, values):
        return False
    exact, differenced = (
        problem.attempt(values),
        dataclasses.replace(problem, by_differences=True).attempt(values),
    )
    if exact is None or differenced is None:
        return False
    sizes = np.maximum(np.abs(values), 1e-2 * problem.scales)
    gaps, lengths = (
        np.linalg.norm(m, axis=0) for m in (exact.jacobian - differenced.jacobian, exact.jacobian)
    )
    return bool(((gaps - _DISAGREEMENT * lengths) * sizes > 1e4 * problem.resolution).any())
