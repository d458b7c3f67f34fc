"""Rates that jump. Exact slopes do not see the moment of the jump move, as it does with a dead time."""

import dataclasses

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.rewriting import operations_in
from ..problem import FitProblem
from .instability import runs_away

_SWITCHES = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_DISAGREEMENT = 0.02
_NOISE_OF_DIFFERENCES = 1e4  # times the resolution of the residuals


def slopes_miss_a_jump(problem: FitProblem, values: Array) -> bool:
    """Whether the equations hold a switch, and differences contradict the slopes at ``values``."""
    if not problem.dynamic or _SWITCHES.isdisjoint(operations_in(problem.plant.equations.function)):
        return False
    if runs_away(problem, values):
        return False
    exact = problem.attempt(values)
    differenced = dataclasses.replace(problem, by_differences=True).attempt(values)
    if exact is None or differenced is None:
        return False
    gaps = np.linalg.norm(exact.jacobian - differenced.jacobian, axis=0)
    allowed = _DISAGREEMENT * np.linalg.norm(exact.jacobian, axis=0)
    excess = (gaps - allowed) * problem.sizes_at(values)
    return bool((excess > _NOISE_OF_DIFFERENCES * problem.resolution).any())
