"""Changes to an optimal course that no gradient would make, and that may lead to a better optimum."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from .guesses import MOST_SWITCHES, Guesses
from .nlp import MeshSolution
from .problem import Plan

_LEVELS = 9  # of each control, at which the Hamiltonian is read: one lies in any basin of a low polynomial
_WORTH_A_LEAP = 3e-4  # of the cost: a smaller gain hardly shows in the four digits promised
_WORTH_A_PULSE = 1e-5  # of the cost: as little as refining the stages goes after
_SWITCH = 0.25  # of a range: a smooth course moves less between two stages
_SHIFT = 0.1  # of the horizon: far enough that a solve does not simply move the switch back


def leaps(guesses: Guesses, solved: MeshSolution) -> Iterator[Plan | None]:
    """``solved`` with a control moved far in the stages where that lowers the Hamiltonian.

    By Pontryagin's principle the best course has the least Hamiltonian of all controls at each time,
    while a local optimum need only beat those nearby. The first plan takes all the larger gains, and the
    second the largest alone.
    """
    controls = solved.plan.stage_rows[:, guesses.problem.positions]
    levels = _levels(guesses, _LEVELS)
    moved = np.eye(controls.shape[1], dtype=bool)
    rivals = np.array([controls, *(np.where(which, level, controls) for which in moved for level in levels)])
    values = np.array([solved.hamiltonians(rival) for rival in rivals])
    gains = np.nan_to_num(values[0] - values, posinf=0.0)
    best, gain = rivals[gains.argmax(axis=0), np.arange(len(controls))], gains.max(axis=0)
    if gain.sum() < _WORTH_A_LEAP * solved.cost_size:
        return
    for leaping in np.unique([gain >= gain.max() / 2, gain == gain.max()], axis=0)[::-1]:
        yield guesses.simulated(guesses.course_of(solved.plan, np.where(leaping[:, None], best, controls)))


def pulses(guesses: Guesses, solved: MeshSolution) -> Iterator[Plan]:
    """``solved`` with a stage cut up, if it stands for a shorter and stronger pulse, as in flash heating.

    The Hamiltonian of such a stage falls towards both ends of a control's range, and has no tilt to show.
    In each plan one of its four parts keeps its value, with those before it high and those after it low.
    """
    plan, positions = solved.plan, guesses.problem.positions
    controls, ends = plan.stage_rows[:, positions], _levels(guesses, 2)
    for control, which in enumerate(np.eye(len(positions), dtype=bool)):
        rivals = [solved.hamiltonians(np.where(which, end, controls)) for end in ends]
        gains = np.nan_to_num(solved.hamiltonians(controls) - rivals, posinf=0.0, neginf=0.0)
        lesser = gains.min(axis=0).clip(0)
        # A gain that many stages share calls for endless switching, not for a pulse.
        if lesser[stage := lesser.argmax()] > max(_WORTH_A_PULSE * solved.cost_size, lesser.sum() / 2):
            parts = np.where(np.arange(plan.stage_count) == stage, 4, 1)
            finer = plan.refined(np.ones_like(plan.stages), parts)
            part = np.repeat(finer.stages, plan.mesh.degree + 1) - stage
            lower, upper = ends[:, control]
            for raised in range(4):
                rows = finer.rows.copy()
                rows[(part >= 0) & (part < raised), positions[control]] = upper
                rows[(part > raised) & (part < 4), positions[control]] = lower
                yield dataclasses.replace(finer, rows=rows)


def shifts(guesses: Guesses, plan: Plan) -> Iterator[Plan | None]:
    """``plan`` with each of its largest switches made earlier, and later. No gradient moves a switch."""
    controls, count = plan.stage_rows[:, guesses.problem.positions], plan.stage_count
    ranges = np.ptp(_levels(guesses, 2), axis=0)
    jumps = (np.abs(np.diff(controls, axis=0)) / np.where(ranges > 0, ranges, 1)).max(axis=1, initial=0.0)
    step = math.ceil(_SHIFT * count)
    for last in np.argsort(-jumps)[: min((jumps > _SWITCH).sum(), MOST_SWITCHES)].tolist():
        earlier, later = controls.copy(), controls.copy()
        earlier[max(last + 1 - step, 0) : last + 1] = controls[last + 1]
        later[last + 1 : last + 1 + step] = controls[last]
        yield from (guesses.simulated(guesses.course_of(plan, shifted)) for shifted in (earlier, later))


def _levels(guesses: Guesses, count: int) -> Array:
    """``count`` rows of the controls, from one end of their ranges to the other."""
    return guesses.at_shares(np.linspace(0, 1, count)[:, None])[:, : len(guesses.problem.controls)]
