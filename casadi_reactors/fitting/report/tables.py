"""The fit beside its data: value by value, channel by channel, and as smooth curves."""

import numpy as np
import pandas as pd

from ...arrays import Array
from ...data.units import label
from ...model.plant import Plant
from ...solvers.collocation.mesh import Mesh
from ...solvers.integrators.log import Log
from ...solvers.integrators.sensitivity import Sensitivity
from ..linear_model import LinearModel
from ..problem import FitProblem
from ..quality import autocorrelations

_POINTS_A_CURVE = 400


def residual_table(problem: FitProblem, model: LinearModel) -> pd.DataFrame:
    """Under a robust loss, the problem of ``model`` has other weights than ``problem``."""
    parts = []
    for number, experiment in enumerate(problem.experiments, start=1):
        rows, channels = np.nonzero(experiment.present)
        part = {"experiment": number, "row": experiment.columns.table.index[experiment.rows[rows]]}
        part |= {name: values[rows] for name, values in _abscissae(problem, experiment.log).items()}
        parts.append(pd.DataFrame(part | {"variable": np.array(problem.channels)[channels]}))
    return pd.concat(parts, ignore_index=True).assign(
        measured=problem.misfit.measured,
        fitted=model.trial.fitted,
        residual=-problem.misfit.residuals(model.trial.fitted),
        robust_weight=(model.problem.misfit.weights / problem.misfit.weights) ** 2,
    )


def channel_table(model: LinearModel) -> pd.DataFrame:
    problem = model.problem
    squares = np.bincount(problem.channel_of_value, (problem.misfit.measured - model.trial.fitted) ** 2)
    columns = {
        "count": problem.counts,
        "rms": np.sqrt(squares / problem.counts),
        "unit": [problem.plant.unit_of(name) for name in problem.channels],
        "autocorrelation": autocorrelations(model),
    }
    return pd.DataFrame(columns, problem.channels)


def curve_table(problem: FitProblem, values: Array) -> pd.DataFrame:
    """The fitted values of `residual_table`, between the rows too: along time, or along the only input."""
    sensitivity = Sensitivity(problem.plant, problem.channels, problem.estimated)
    parts = []
    for number, (experiment, plant) in enumerate(problem.runs(values), start=1):
        log = experiment.log
        if problem.dynamic:
            times = _filled_in(log.edges)
            log = Log(log.names, log.held_at(times), times, log.start)
        elif log.names:
            inputs = _filled_in(np.unique(log.values))
            log = Log(log.names, inputs[:, None], inputs)
        for name, curve in zip(problem.channels, sensitivity.along(log, plant.vector)[0].T, strict=True):
            part = {"experiment": number, "variable": name, "fitted": curve}
            parts.append(pd.DataFrame(part | _abscissae(problem, log)))
    return pd.concat(parts, ignore_index=True)


def axis_labels(plant: Plant) -> dict[str, str]:
    labels = {name: variable.label for name, variable in plant.variables.items()}
    return {"time": label("time", plant.time_unit)} | labels


def _abscissae(problem: FitProblem, log: Log) -> dict[str, Array]:
    return {"time": log.times} if problem.dynamic else log.columns


def _filled_in(points: Array) -> Array:
    """Rising ``points`` and more between them. Short gaps get their share, as the action is often there."""
    gaps = np.diff(points)
    shares = np.maximum(gaps / gaps.sum(), 1 / len(points))
    return Mesh(points).split(np.ceil(_POINTS_A_CURVE * shares).astype(np.intp)).edges
