"""A set of gains judged apart from the search: by the integrator, and by the loop's eigenvalues."""

import math
from dataclasses import dataclass

import numpy as np

from ...analysis.run import Run
from ...analysis.simulation import excursions, run_table
from ...analysis.steady_state import SteadyState
from ...arrays import Array
from ...solvers.batch import with_outputs
from ...solvers.roots.steady import settle
from .problem import TuningProblem
from .scenarios import Scenario

_MESH_TOLERANCE = 1e-4
_BOUND_TOLERANCE = 1e-6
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
    """The exact loop through CVODES or IDAS, where the search has only collocated a rounded one."""
    plant = scenario.plant.replace(problem.space.named(gains))
    if (trace := problem.trace(scenario, gains, _MESH_TOLERANCE)) is None:
        return Assessment()
    # The end of an interval gives way to the start of the next, which comes just after any jump.
    times = np.append(trace.times[:, :-1], problem.horizon)
    values = with_outputs(plant, np.vstack([*trace.samples[:, :-1], trace.samples[-1, -1]]))
    table = run_table(plant, times, values, varied=list(scenario.signals))
    run = Run(plant, table, excursions(plant, times, values, _BOUND_TOLERANCE))
    return Assessment(run, problem.cost_of(trace), _growth(scenario, run))


def _growth(scenario: Scenario, run: Run) -> float:
    ended = run.plant.replace(run.final.drop(list(scenario.noisy)))
    roots = settle(ended, ended.vector[None])
    eigenvalues = SteadyState(ended.at(roots.points[0]) if roots.converged[0] else ended).eigenvalues
    growth = float(eigenvalues.real.max(initial=-math.inf))
    return 0.0 if abs(growth) <= _NEUTRAL * np.abs(eigenvalues).max(initial=0.0) else growth
