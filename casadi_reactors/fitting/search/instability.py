"""Whether a plant amplifies errors along its measured motion so much that shooting cannot follow it."""

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...solvers.batch import evaluate_rows
from ...solvers.roots.consistency import nearby_consistent
from ..experiment import Experiment
from ..problem import FitProblem

_PROBES = 40
_RUN_AWAY = 4.0  # the logarithm of the amplification


def runs_away(problem: FitProblem, values: Array) -> bool:
    """With the unknowns at ``values``, whether an error could grow fifty-fold in some experiment."""
    for experiment, plant in problem.runs(values):
        times = np.linspace(experiment.log.start, experiment.log.edges[-1], _PROBES)
        rates = growth_rates(plant, measured_motion(problem, experiment, plant, times))
        if rates.mean() * np.ptp(times) > _RUN_AWAY:
            return True
    return False


def measured_motion(problem: FitProblem, experiment: Experiment, plant: Plant, times: Array) -> Array:
    """Rows of (x, z, p) that follow the data. What is not measured keeps its initial value."""
    log = experiment.log
    rows = log.rows(plant, times)
    for name, values in zip(problem.channels, experiment.measured.T, strict=True):
        if plant.variable(name).role != "output" and (present := ~np.isnan(values)).any():
            rows[:, plant.index(name)] = np.interp(times, log.times[present], values[present])
    roots = nearby_consistent(plant, rows)
    return np.where(roots.converged[:, None], roots.points, rows)


def growth_rates(plant: Plant, rows: Array) -> Array:
    """The largest real part of the eigenvalues at each row of (x, z, p), or zero if that is negative."""
    equations, nx = plant.equations, plant.equations.nx

    def build() -> ca.Function:
        slopes = ca.densify(ca.jacobian(equations.residuals, equations.unknowns))
        return ca.Function("slopes", [equations.symbols], [slopes.T])

    size = nx + equations.nz
    slopes = evaluate_rows(equations.compiled("dense slopes", build), rows)[0].reshape(-1, size, size)
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    f_x, f_z = slopes[:, :nx, :nx], slopes[:, :nx, nx:]
    g_x, g_z = slopes[:, nx:, :nx], slopes[:, nx:, nx:]
    eigenvalues = np.linalg.eigvals(f_x - f_z @ np.linalg.pinv(g_z) @ g_x)
    return np.asarray(eigenvalues.real.max(axis=1).clip(0))
