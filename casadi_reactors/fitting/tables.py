"""The tables of a fit: its residuals, their sizes by channel, and its curves between the rows."""

import casadi as ca
import numpy as np
import pandas as pd

from ..arrays import Array
from ..model.evaluation import evaluate_rows
from ..solvers.integrate.log import Log
from ..solvers.integrate.sensitivity import Sensitivity
from ..solvers.mesh import Mesh
from ..solvers.roots.consistency import nearby_consistent
from .problem import FitProblem
from .statistics import LinearModel, autocorrelations

_MOST_DIGITS = 8  # an exact fit has errors of mere rounding, and the integrator gives no more
_POINTS_A_CURVE = 400  # about one for each pixel of a panel


def residual_table(problem: FitProblem, model: LinearModel) -> pd.DataFrame:
    """Under a robust loss, the problem of ``model`` has other weights than ``problem``."""
    parts = []
    for number, experiment in enumerate(problem.experiments, start=1):
        rows, channels = np.nonzero(experiment.present)
        part = {"experiment": number, "row": experiment.columns.table.index[experiment.rows[rows]]}
        part |= {name: values[rows] for name, values in _abscissae(problem, experiment.log).items()}
        parts.append(pd.DataFrame(part | {"variable": np.array(problem.channels)[channels]}))
    table = pd.concat(parts, ignore_index=True).assign(
        measured=problem.misfit.measured,
        fitted=model.trial.fitted,
        residual=-problem.misfit.residuals(model.trial.fitted),
        robust_weight=(model.problem.misfit.weights / problem.misfit.weights) ** 2,
    )
    if problem.misfit.censored.any():
        table["limit"] = np.array(["<", "", ">"])[problem.misfit.sides.astype(int) + 1]
    return table


def along_residuals(problem: FitProblem, values: Array, text: str) -> Array:
    """The expression ``text`` in each row of `residual_table`. It may not depend on a state."""
    function = ca.Function("along", [problem.plant.equations.symbols], [problem.plant.expression(text)])
    parts = []
    for experiment, plant in problem.runs(values):
        rows = experiment.log.rows(plant)
        if (roots := problem.roots(experiment, plant)) is not None:
            rows[:, : roots.shape[1]] = roots
        parts.append(evaluate_rows(function, rows[np.nonzero(experiment.present)[0]])[0][:, 0])
    return np.concatenate(parts)


def channel_table(model: LinearModel) -> pd.DataFrame:
    problem = model.problem
    misfit, misses = problem.misfit, problem.misfit.measured - model.trial.fitted
    # A fitted value beyond a detection limit misses nothing.
    squares = np.bincount(problem.channel_of_value, np.where(misfit.sides * misses < 0, 0.0, misses) ** 2)
    columns = {
        "count": problem.counts,
        "rms": np.sqrt(squares / problem.counts),
        "unit": [problem.plant.unit_of(name) for name in problem.channels],
        "autocorrelation": autocorrelations(model),
    }
    return pd.DataFrame(columns, problem.channels)


def curve_table(problem: FitProblem, values: Array) -> pd.DataFrame:
    """The fitted values of `residual_table`, between the rows too: along time, or along the only input."""
    sensitivity = Sensitivity(problem.plant, problem.channels, [], problem.least_sizes)
    parts = []
    for number, (experiment, plant) in enumerate(problem.runs(values), start=1):
        log = experiment.log
        if problem.dynamic:
            log = log.resampled(_filled_in(log.edges))
        elif log.names:
            inputs = _filled_in(np.unique(log.values))
            log = Log(log.names, inputs[:, None], inputs)
        for name, curve in zip(problem.channels, sensitivity.along(log, plant.vector)[0].T, strict=True):
            part = {"experiment": number, "variable": name, "fitted": curve}
            parts.append(pd.DataFrame(part | _abscissae(problem, log)))
    return pd.concat(parts, ignore_index=True)


def is_one_branch(problem: FitProblem, values: Array) -> bool:
    """Whether the plant's own guess leads to the root of every row, as it must for `curve_table`."""
    for experiment, plant in problem.runs(values):
        usual = nearby_consistent(plant, experiment.log.rows(plant), plant.box[: plant.equations.nz])
        roots = problem.roots(experiment, plant)
        if roots is not None and not np.allclose(usual.points[:, : roots.shape[1]], roots, atol=0):
            return False
    return True


def _abscissae(problem: FitProblem, log: Log) -> dict[str, Array]:
    return {"time": log.times} if problem.dynamic else log.columns


def _filled_in(points: Array) -> Array:
    """Rising ``points`` and more between them. Short gaps get their share, as the action is often there."""
    gaps = np.diff(points)
    shares = np.maximum(gaps / gaps.sum(), 1 / len(points))
    return Mesh(points).split(np.ceil(_POINTS_A_CURVE * shares).astype(np.intp)).edges


def to_supported_digits(table: pd.DataFrame) -> pd.DataFrame:
    """`Fit.table` with each row as text, down to the second digit of its standard error if it has one."""
    shown = table.astype(object)
    for name, error in table["stderr"].items():
        if 0 < error < np.inf:
            last = int(f"{error:.1e}".partition("e")[2]) - 1
            for column in ("estimate", "stderr", "lower", "upper"):
                shown.loc[name, column] = _down_to(table[column][name], last)
    return shown


def _down_to(value: float, last: int) -> str:
    """``value`` down to the digit of 10^``last``, with zeros that count kept."""
    first = int(np.floor(np.log10(max(abs(value), 10.0**last))))
    if first - last >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"
    if -5 < first < 6:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{round(value, -last):.{first - last}e}"
