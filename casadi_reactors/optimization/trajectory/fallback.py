"""When no mesh within reach follows the plant, the controls may be good all the same."""

import dataclasses
import math

import numpy as np

from ...solvers.batch import evaluate_rows
from ...solvers.collocation.tracing import Trace, replay
from ...solvers.programs.constraints import box_of
from .accuracy import DOUBTFUL, Accuracy
from .problem import ControlProblem

_SAME_COST = 1e-2


def as_simulated(accuracy: Accuracy) -> Accuracy | None:
    """The same controls, with the motion and the cost that the integrator gives them in one go.

    It is ``None`` unless that motion keeps every limit and costs about what was planned.
    """
    problem, attempt, plan = accuracy.problem, accuracy.attempt, accuracy.plan
    trace = replay(problem.drive, plan.mesh, plan.rows, restarts=np.arange(plan.mesh.intervals) == 0)
    if not np.isfinite(trace.samples).all() or not _ends_well(problem, trace):
        return None
    running = trace.integrals(trace.values(problem.function(problem.running_cost))[..., 0]).sum()
    cost = float(problem.function(problem.end_cost)(trace.rows[-1])) + float(running)
    solution = dataclasses.replace(attempt.solution, objective=cost)
    true_plan = dataclasses.replace(plan, rows=trace.rows)
    simulated = Accuracy(problem, dataclasses.replace(attempt, plan=true_plan, solution=solution))
    as_planned = math.isclose(cost, attempt.cost, rel_tol=_SAME_COST)
    return simulated if as_planned and not simulated.doubtful else None


def _ends_well(problem: ControlProblem, trace: Trace) -> bool:
    values = evaluate_rows(problem.function(problem.stack(problem.final)), trace.rows)[0]
    excess = box_of(problem.final).excess(values[-1])
    return bool((excess <= DOUBTFUL * np.fmax.reduce(np.abs(values))).all())
