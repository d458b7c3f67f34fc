"""From a screening of the ranges to gains that simulation confirms as a local optimum.

A mesh suits only gains near those it was made for. So each step stays within a radius, and its answer is
simulated afresh, which both judges it and gives the next mesh.
"""

import math
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...progress import tracked
from .failures import infeasible, runs_away
from .problem import Trial, TuningProblem
from .program import Step, improve


class _Level(NamedTuple):
    """How closely a step looks: the tolerance of its meshes, and the width over which it rounds kinks."""

    tolerance: float
    width: float


_FINE, _ROUGH = 1e-4, 3e-2
_LEVELS = (_Level(5e-3, 1e-2), _Level(5e-4, 1e-3), _Level(_FINE, 1e-4))
_WIDEST_RADIUS, _NARROWEST_RADIUS = 3.0, 0.02
_MOST_STEPS = 30
_SAME_COST = 1e-5
_SLIGHT = 0.05
_HARDLY_LESS = 0.99
_FIRST_POLL = 0.3
_PATIENCE = 6  # steps in a row that find nothing better


def search(problem: TuningProblem, seed: int) -> Trial:
    start = _screen(problem, seed)
    if not start.feasible:
        start, _ = _descend(problem, start, limits_only=True)
    if not start.feasible:
        raise infeasible(problem, start)
    best, confirmed = _descend(problem, start, limits_only=False)
    return best if confirmed else _poll(problem, best)


def idle_gains(problem: TuningProblem, best: Trial) -> list[int]:
    """The gains that change neither the cost nor an excess, whichever way they are moved."""

    def same(which: int, step: float) -> bool:
        trial = problem.trial(problem.space.moved(best.gains, which, step), _FINE, rival=best)
        return trial.feasible and math.isclose(trial.cost, best.cost, rel_tol=_SAME_COST / 10)

    box = problem.space.box
    movable = np.flatnonzero(box.lower < box.upper).tolist()
    return [which for which in movable if all(same(which, step) for step in (-2.0, 2.0, -10.0, 10.0))]


def _screen(problem: TuningProblem, seed: int) -> Trial:
    """The best of the loop's own gains and of a sample, which grows while every run fails."""
    space, rng = problem.space, np.random.default_rng(seed)
    count = min(8 + 4 * len(space.names), 24)
    for candidates in ([space.start, *space.samples(count, rng)], space.samples(4 * count, rng)):
        trials = [Trial(space.start)]
        for gains in tracked(candidates, "Screening gains"):
            trials.append(problem.trial(gains, _ROUGH, rival=min(trials, key=lambda trial: trial.rank)))
        for trial in sorted((trial for trial in trials if trial.traces), key=lambda trial: trial.rank):
            if (closer := problem.trial(trial.gains, _LEVELS[0].tolerance)).traces:
                return closer
    raise runs_away(problem)


def _descend(problem: TuningProblem, trial: Trial, limits_only: bool) -> tuple[Trial, bool]:
    """The best trial reached, and whether it is where IPOPT converged on a mesh that is true."""
    best, radius, level, fruitless = trial, _WIDEST_RADIUS, 0, 0
    for _ in tracked(range(_MOST_STEPS), "Tuning"):
        step = improve(problem, trial, radius, _LEVELS[level].width, limits_only)
        arrived = step.converged and not step.confined
        next_level = min(level + arrived, len(_LEVELS) - 1)
        reached = problem.trial(step.gains, _LEVELS[next_level].tolerance)
        best, fruitless = (reached, 0) if reached.rank < best.rank else (best, fruitless + 1)
        no_nearer = arrived and level > 0 and best.excess > _HARDLY_LESS * trial.excess
        if limits_only and (best.feasible or no_nearer):
            return best, True
        if arrived and not limits_only and _settled(step, trial, reached, best, level):
            return reached, True
        if reached.rank < trial.rank or (not limits_only and _promising(step, trial, reached)):
            trial, level = reached, next_level
            radius = min(radius * (2 if step.converged else 0.5), _WIDEST_RADIUS)
        else:
            radius /= 4
        if radius < _NARROWEST_RADIUS or fruitless > _PATIENCE:
            break
    return best, False


def _promising(step: Step, before: Trial, reached: Trial) -> bool:
    """A step may pass a limit slightly, or cost a little more, and still be the place for the next mesh."""
    as_foreseen = math.isclose(step.cost, reached.cost, rel_tol=_SLIGHT)
    return step.converged and reached.excess < _SLIGHT and (as_foreseen or reached.cost < before.cost)


def _settled(step: Step, before: Trial, reached: Trial, best: Trial, level: int) -> bool:
    """The simulation agrees with the program, or a finer program found nothing new."""
    if not reached.feasible or reached.cost - best.cost > 10 * _SAME_COST * abs(best.cost):
        return False
    unchanged = level > 0 and math.isclose(before.cost, reached.cost, rel_tol=_SAME_COST)
    return unchanged or math.isclose(step.cost, reached.cost, rel_tol=_SAME_COST / 10)


def _poll(problem: TuningProblem, best: Trial) -> Trial:
    """Where IPOPT stalls, as on a switch, move one gain at a time until no small move helps."""
    space, step = problem.space, _FIRST_POLL
    best = problem.trial(best.gains, _FINE)
    for _ in tracked(range(_MOST_STEPS), "Confirming the gains"):
        before = best
        for which in range(len(space.names)):
            moves = (problem.trial(space.moved(before.gains, which, sign * step), _FINE) for sign in (-1, 1))
            best = min(best, *moves, key=lambda trial: trial.rank)
        if before.feasible and math.isclose(best.cost, before.cost, rel_tol=_SAME_COST):
            step /= 4
        if step < _NARROWEST_RADIUS / 2:
            return best
    raise SolveError(
        "No optimum of the gains was confirmed: the cost was still falling. Narrow their ranges, or smooth "
        "any switch in the loop. The partial result is the loop with the best gains so far.",
        problem.loop.replace(space.named(best.gains)),
    )
