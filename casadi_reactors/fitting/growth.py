"""How fast a plant amplifies errors along the course that its data show, or that a prediction takes."""

from dataclasses import replace

import numpy as np

from ..analysis.spectrum import state_matrix
from ..arrays import Array
from ..errors import SolveError
from ..model.plant import Plant
from ..solvers.integrate.log import Log
from ..solvers.roots.consistency import nearby_consistent
from ..solvers.roots.steady import steady_system
from ..solvers.tolerances import RTOL
from .cautions import rows_along
from .data import Experiment
from .problem import FitProblem, Trial

_PROBES = 40  # times at which the growth rate is read, for a rough integral
_RUN_AWAY = 4.0  # the logarithm of the amplification: fifty-fold turns 2 % of noise into the whole signal
_FAR = 10.0  # ranges of the fitted course: sound growth, as of a culture, can be followed this far beyond it
_MOST_RUNS = 16  # in search of the time at which a run overflows; each failure is costly
_NEARLY = 0.95  # of that time: by then a second-order run-away has amplified errors 400-fold
_UNSEEN = 30.0  # the logarithm of an amplification from one row to the next that lifts rounding to full size
_NUDGE = 1e-5  # of each given value: about the largest jump that a good collocation makes
_FAINT = 1e-2  # of a run's miss: where errors that grow have caused it, the nudge moves the run by far more


def amplifies_errors(problem: FitProblem, values: Array) -> bool:
    """With the unknowns at ``values``, whether an error could grow fifty-fold in some experiment.

    An autocatalytic batch amplifies errors for a while and then forgets them, so the growth must last.
    """
    for experiment, plant in problem.runs(values):
        rates, duration = _probed_rates(problem, experiment, plant)
        if rates.mean() * duration > _RUN_AWAY and rates[-_PROBES // 4 :].any():
            return True
    return False


def outruns_the_rows(problem: FitProblem, values: Array) -> bool:
    """Whether errors grow too fast for any controller that acts once a row to have kept the data bounded."""
    gap = max(np.diff(each.log.edges).max(initial=0.0) for each in problem.experiments)
    return bool(_RUN_AWAY * gap > _UNSEEN * time_to_run_away(problem, values))


def is_reproducible(problem: FitProblem, collocated: Trial) -> bool:
    """Whether a plain run misses the ``collocated`` one by far more than errors of its own could explain.

    Those show when the parameters, inputs and estimates are nudged, and the integrator takes other steps.
    """
    count = len(problem.plant.vector)
    nudges = 1 + _NUDGE * np.cos(np.arange(count))
    given = np.where(np.arange(count) < problem.plant.equations.nx, 1.0, nudges)
    experiments = [
        replace(
            each.with_log(values=each.log.values * (1 + _NUDGE)),
            plant=each.plant.at(each.plant.vector * given),
        )
        for each in problem.experiments
    ]
    values = collocated.values * nudges[[problem.plant.index(name) for name in problem.variables]]
    plain = problem.attempt(collocated.values)
    if (
        plain is None
        or (nudged := replace(problem, experiments=experiments).attempt(values, RTOL / 10)) is None
    ):
        return False
    miss = plain.residuals - collocated.residuals[: len(plain.residuals)]
    return bool(np.abs(nudged.residuals - plain.residuals).max() < _FAINT * np.abs(miss).max())


def time_to_run_away(problem: FitProblem, values: Array) -> float:
    """How long an error takes to grow fifty-fold, at the mean rate of the least stable experiment."""
    fastest = max(_probed_rates(problem, *run)[0].mean() for run in problem.runs(values))
    return float(_RUN_AWAY / fastest) if fastest else np.inf


def time_of_escape(problem: FitProblem, values: Array, plant: Plant, log: Log) -> float:
    """The last time before a run of ``log`` is both far from the fitted course and amplified fifty-fold.

    It is infinite unless the growth lasts, as it does not after an ignition or on a limit cycle.
    """
    times, rows = _course_until_failure(problem, plant, log)
    if not growth_rates(plant, rows[-1:])[0]:  # which spares a stable plant the other eigenvalues
        return np.inf
    probes = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _PROBES)))
    rates = growth_rates(plant, rows[probes])
    if not rates[-_PROBES // 4 :].all():
        return np.inf
    growth = np.cumsum(np.interp(times, times[probes], rates) * np.diff(times, prepend=times[0]))
    if growth[-1] <= _RUN_AWAY:
        return np.inf
    nx = plant.equations.nx
    fitted = [rows_along(problem, own, experiment.log, None) for experiment, own in problem.runs(values)]
    seen = np.vstack([rows[:1], *fitted])[:, :nx]
    beyond = np.maximum(rows[:, :nx] - seen.max(axis=0), seen.min(axis=0) - rows[:, :nx])
    escaped = (growth > _RUN_AWAY) & (beyond > _FAR * np.ptp(seen, axis=0)).any(axis=1)
    return float(times[escaped.argmax() - 1]) if escaped.any() else np.inf


def _course_until_failure(problem: FitProblem, plant: Plant, log: Log) -> tuple[Array, Array]:
    """Times, and (x, z, p) at each, over all of ``log`` or, by bisection, nearly all that can be run."""
    course = log.edges[:1], log.rows(plant, log.edges[:1])
    reached, failed, duration = 0.0, np.ptp(log.edges), np.ptp(log.edges)
    for _ in range(_MOST_RUNS):
        grid = log.start + np.linspace(0, duration, 4 * _PROBES)
        times = np.union1d(grid, log.edges[log.edges < grid[-1]])
        try:
            course, reached = (times, rows_along(problem, plant, log.resampled(times), None)), duration
        except SolveError:
            failed = duration
        if reached >= _NEARLY * failed:
            break
        duration = (reached + failed) / 2
    return course


def _probed_rates(problem: FitProblem, experiment: Experiment, plant: Plant) -> tuple[Array, float]:
    times = np.linspace(experiment.log.start, experiment.log.edges[-1], _PROBES)
    return growth_rates(plant, measured_trajectory(problem, experiment, plant, times)), float(np.ptp(times))


def measured_trajectory(problem: FitProblem, experiment: Experiment, plant: Plant, times: Array) -> Array:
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
    system, nx, nz = steady_system(plant), plant.equations.nx, plant.equations.nz
    jacobians = system.pattern.to_dense(system.evaluate(rows[:, : nx + nz], rows[:, nx + nz :])[1])
    matrices = state_matrix(np.nan_to_num(jacobians, posinf=0.0, neginf=0.0), nx, nz)
    return np.asarray(np.linalg.eigvals(np.nan_to_num(matrices)).real.max(axis=1).clip(0))
