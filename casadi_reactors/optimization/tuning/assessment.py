"""A set of gains judged apart from the search: by `simulate`, and by the loop's eigenvalues."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...analysis.run import Run
from ...analysis.simulation import simulate
from ...analysis.steady_state import SteadyState
from ...arrays import Array
from ...errors import SolveError
from ...solvers.steady import settle
from ...solvers.tracing import Trace
from .problem import TuningProblem
from .scenarios import Scenario

_MESH_TOLERANCE = 3e-4
_NEUTRAL = 1e-9  # of the fastest eigenvalue


@dataclass(frozen=True, eq=False)
class Assessment:
    """One scenario. After a run-away there is no ``run``, and the figures are infinite.

    Attributes:
        growth: The largest real part of the eigenvalues where the run comes to rest, or else where it ends.
    """

    run: Run | None = None
    cost: float = math.inf
    growth: float = math.inf


def assess(problem: TuningProblem, scenario: Scenario, gains: Array) -> Assessment:
    """The search's own simulation lends only the times at which the cost is sampled."""
    plant = scenario.plant.replace(problem.space.named(gains))
    if (guide := problem.trace(scenario, gains, _MESH_TOLERANCE)) is None:
        return Assessment()
    times, positions = np.unique(guide.times, return_inverse=True)
    try:
        with quietly():
            run = simulate(plant, times, scenario.signals, rtol=1e-9)
    except SolveError:
        return Assessment()
    rows = np.column_stack([run[name] for name in plant.equations.names[: len(plant.vector)]])
    trace = Trace(guide.mesh, rows[positions.reshape(guide.times.shape)])
    cost = float(trace.integrals(trace.values(problem.watched)[..., 0]).sum())
    return Assessment(run, cost, _growth(scenario, run))


def _growth(scenario: Scenario, run: Run) -> float:
    ended = run.plant.replace(run.final.drop(list(scenario.noisy)))
    roots = settle(ended, ended.vector[None])
    eigenvalues = SteadyState(ended.at(roots.points[0]) if roots.converged[0] else ended).eigenvalues
    growth = float(eigenvalues.real.max(initial=-math.inf))
    return 0.0 if abs(growth) <= _NEUTRAL * np.abs(eigenvalues).max(initial=0.0) else growth


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A run keeps its warnings as notes, and those of discarded gains are of no interest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
