"""From first guesses to a solution on a mesh that is fine enough."""

import math

import numpy as np

from ...progress import tracked
from ...solvers.programs.rounding import has_kinks
from .accuracy import Accuracy
from .infeasibility import least_violation, require_met, unsolved
from .plan import Plan
from .problem import ControlProblem
from .program import Attempt, solve_closely, solve_roughly
from .starts import first_guesses

_FIRST_STAGES = 40
_ITERATIONS_FOR_A_RIVAL = 100
_LARGE_MODEL = 150  # operations
_SAME_OPTIMUM = 1e-4
_CLEARLY_BETTER = 1e-3
_MOST_ROUNDS = 12
_MOST_UNKNOWNS = 150_000
_MOST_STAGES = 2500


def search(problem: ControlProblem, intervals: int | None) -> Accuracy:
    """The best of several starts, refined. With ``intervals`` the stages stay as they are."""
    guesses = list(first_guesses(problem, intervals or _FIRST_STAGES, even=intervals is not None))
    attempts = _attempts(problem, guesses)
    if (best := _best_refined(problem, attempts, cut_stages=intervals is None)) is not None:
        return best
    if all("diverging" in attempt.solution.status for attempt in attempts):
        raise unsolved(problem, attempts[0])

    # A motion that merely meets the limits is easier to find. If there is none, it shows the conflict.
    nearest = least_violation(problem, guesses)
    if nearest is None:
        raise unsolved(problem, attempts[0])
    attempt = solve_roughly(problem, nearest)
    if not attempt.converged:
        stage_parts = np.full(len(nearest.knots) - 1, 4 if intervals is None else 1)
        attempt = solve_roughly(problem, nearest.refined(np.full(nearest.mesh.intervals, 4), stage_parts))
    accuracy = _refine(problem, attempt, cut_stages=intervals is None)
    if not accuracy.attempt.converged:
        require_met(problem, nearest)
        raise unsolved(problem, accuracy.attempt)
    return accuracy


def _attempts(problem: ControlProblem, guesses: list[Plan]) -> list[Attempt]:
    """Once there is an answer, a further guess gets less patience, and none if its mesh is much finer.

    A large model is spared the rest when two guesses have led to the best answer.
    """
    large = problem.plant.equations.function.n_instructions() > _LARGE_MODEL
    attempts: list[Attempt] = []
    for guess in tracked(guesses, "Trying first guesses"):
        costs = sorted(attempt.cost for attempt in attempts if attempt.converged)
        if large and len(costs) > 1 and math.isclose(costs[0], costs[1], rel_tol=_SAME_OPTIMUM):
            break
        if not costs:
            attempts.append(solve_roughly(problem, guess))
        elif guess.mesh.intervals <= 2 * guesses[0].mesh.intervals:
            attempts.append(solve_roughly(problem, guess, _ITERATIONS_FOR_A_RIVAL))
    return attempts


def _best_refined(problem: ControlProblem, attempts: list[Attempt], cut_stages: bool) -> Accuracy | None:
    """A coarse mesh can flatter an optimum, so the next is refined too if it then looks better."""
    best: Accuracy | None = None
    for attempt in _distinct([attempt for attempt in attempts if attempt.converged]):
        if best is not None and attempt.cost > best.attempt.cost - _CLEARLY_BETTER * best.cost_size:
            break
        refined = _refine(problem, attempt, cut_stages)
        if refined.attempt.converged and (best is None or refined.attempt.cost < best.attempt.cost):
            best = refined
    return best


def _distinct(attempts: list[Attempt]) -> list[Attempt]:
    """One attempt for each local optimum, the best first."""
    kept: list[Attempt] = []
    for attempt in sorted(attempts, key=lambda attempt: attempt.cost):
        if not kept or not math.isclose(attempt.cost, kept[-1].cost, rel_tol=_SAME_OPTIMUM):
            kept.append(attempt)
    return kept


def _refine(problem: ControlProblem, attempt: Attempt, cut_stages: bool) -> Accuracy:
    """Cut and solve again until the errors are small, the program is too large, or a solve fails."""
    if attempt.converged and has_kinks(problem.everything):
        attempt = solve_closely(problem, attempt.plan)
    accuracy = Accuracy(problem, attempt)
    for _ in range(_MOST_ROUNDS):
        finer = _finer_plan(accuracy, cut_stages) if accuracy.attempt.converged else None
        if finer is None:
            break
        attempt = solve_closely(problem, finer)
        if attempt.converged or len(finer.knots) == len(accuracy.plan.knots):
            accuracy = Accuracy(problem, attempt)
        else:
            cut_stages = False  # the result will say how much these stages lose
    return accuracy


def _finer_plan(accuracy: Accuracy, cut_stages: bool) -> Plan | None:
    plan, interval_parts, stage_parts = accuracy.plan, accuracy.interval_parts(), accuracy.stage_parts()
    if not cut_stages or stage_parts.sum() > _MOST_STAGES:
        stage_parts = np.ones_like(stage_parts)
    if interval_parts.max() == 1 and stage_parts.max() == 1:
        return None
    finer = plan.refined(interval_parts, stage_parts)
    unknowns = len(finer.rows) * max(accuracy.problem.plant.equations.unknowns.numel(), 4)
    return finer if unknowns <= _MOST_UNKNOWNS else None
