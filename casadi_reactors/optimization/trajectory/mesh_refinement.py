"""Refining the mesh of an optimal control problem until the integrator confirms the solution."""

import numpy as np

from ...model.smoothing import has_kinks
from .accuracy import Accuracy
from .nlp import MeshSolution
from .problem import Plan
from .solver import Solver

_MOST_ROUNDS = 12  # each may quarter an interval, so this resolves seven decades of time
_MOST_STAGES = 2500  # beyond this IPOPT needs seconds for an iteration


def refine(solver: Solver, solved: MeshSolution, cut_stages: bool) -> Accuracy:
    """Cut and solve again until the errors are small, the budget is spent, or IPOPT stalls.

    The last solution then stands, with its errors, unless a finer mesh has shown it to be infeasible. Without
    ``cut_stages`` the controls keep their stages, and only the intervals within them are cut.
    """
    if solved.converged and has_kinks(solver.problem.equations_and_expressions):
        sharper = solver.warm_start(solved.plan)
        solved = sharper if sharper.converged else solved
    history = [Accuracy(solver.problem, solved)]
    while history[0].solved.converged and len(history) <= _MOST_ROUNDS:
        # Without any accurate solution so far, more work is worth it: the budget is doubled.
        urgent = all(each.doubtful for each in history)
        if not (finer := _finer_plan(solver, history[-1], cut_stages, urgent)):
            break
        solved = solver.warm_start(finer, urgent)
        if solved.converged:
            history.append(Accuracy(solver.problem, solved))
        elif solved.infeasible and finer.stage_count == history[-1].plan.stage_count:
            return Accuracy(solver.problem, solved)
        else:
            break
    # The latest has the shortest stages, which may have left it less accurate than one before.
    return min(history[::-1], key=lambda each: (each.wrong, each.doubtful)) if history[1:] else history[0]


def _finer_plan(solver: Solver, accuracy: Accuracy, cut_stages: bool, urgent: bool) -> Plan | None:
    """The guess on the next mesh, or ``None`` if no cut is needed or the budget allows none.

    Stages that would only improve the objective wait for a trajectory that is roughly right.
    """
    plan, interval_parts = accuracy.plan, accuracy.interval_parts()
    stage_parts = np.where(accuracy.unstable_stages, 4, 1 if accuracy.wrong else accuracy.stage_parts())
    if cut_stages and plan.stage_count < stage_parts.sum() <= _MOST_STAGES:
        finer = plan.refined(interval_parts, stage_parts)
        if solver.affords(finer, urgent):
            return finer
    finer = plan.refined(interval_parts, np.ones_like(stage_parts))
    return finer if interval_parts.max() > 1 and solver.affords(finer, urgent) else None
