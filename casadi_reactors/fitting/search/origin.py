"""When the plant's values hold, if a table's first time is after zero and the user has not said.

Laboratory samples count from the start of the reaction, and the first is drawn later. A plant log counts
from wherever its clock stood. The spacing of the rows suggests which it is, and the data may overrule it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...data.units import format_quantity
from ..experiment import Experiment
from ..problem import FitProblem
from .descent import Minimum, Shooting
from .strategy import Search

_GAPS_BEFORE_FIRST_SAMPLE = 3
_DECISIVE = 12.0  # twice the logarithm of the ratio of likelihoods


def search_from_likely_start(
    problem: FitProblem, search: Callable[[FitProblem], Search]
) -> tuple[Search, list[str]]:
    """The search with the likelier origin of time, and a note that says which that is."""
    late = [experiment for experiment in problem.experiments if experiment.log.start > 0]
    if not (problem.dynamic and late):
        return search(problem), []
    experiments = [each.started_at(0.0) if each in late else each for each in problem.experiments]
    from_zero = dataclasses.replace(problem, experiments=experiments)
    expected, other = (from_zero, problem) if all(map(_counts_from_zero, late)) else (problem, from_zero)
    chosen = search(expected)
    if chosen.best is None or _is_overruled(chosen.best, other):
        chosen = search(other)

    first = format_quantity(late[0].log.start, problem.plant.time_unit, digits=6)
    began_at_zero = chosen.problem.experiments is experiments
    taken, remedy = ("t = 0", '"first"') if began_at_zero else ("that row", "0")
    return chosen, [
        f"The first row is at t = {first}. The run starts at {taken}; initial_time={remedy} changes that."
    ]


def _counts_from_zero(experiment: Experiment) -> bool:
    log = experiment.log
    return len(log.edges) < 2 or bool(log.start <= _GAPS_BEFORE_FIRST_SAMPLE * np.diff(log.edges).max())


def _is_overruled(found: Minimum, rival: FitProblem) -> bool:
    """Whether a descent from the estimates, or from the guess, fits the ``rival`` decisively better."""
    if found.model.exact:
        return False
    decisive = found.trial.sse * min(0.5, np.exp(-_DECISIVE / len(found.trial.fitted)))
    shooting = Shooting(to_beat=decisive, rounds=2)
    descents = (shooting.descend(rival, start, rival.box) for start in (found.trial.values, rival.guess))
    return any(other is not None and other.trial.sse < decisive for other in descents)
