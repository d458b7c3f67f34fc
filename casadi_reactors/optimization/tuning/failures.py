"""Why no gains were found."""

import warnings

import numpy as np

from ...analysis.simulation import simulate
from ...data.units import format_quantity
from ...errors import SolveError, listing
from ..misses import describe_miss
from .problem import LIMIT_TOLERANCE, Trial, TuningProblem


def runs_away(problem: TuningProblem) -> SolveError:
    """No gains that were tried gave a finite cost. The loop's own show how."""
    start = problem.space.named(problem.space.start)
    reason = "it is unstable and grows without limit, or the cost is not a number"
    for scenario in problem.scenarios:
        try:
            with warnings.catch_warnings(action="ignore"):
                simulate(scenario.plant.replace(start), [0, problem.horizon], scenario.signals)
        except SolveError as error:
            reason = f"{scenario.name} fails: {str(error).rstrip('.')}"
            break
    return SolveError(
        f"No values of {listing(start)} within their ranges were found that bring the loop through every "
        f"scenario. With its own, {reason}. Check the signs and ranges of the gains, or shorten the horizon."
    )


def infeasible(problem: TuningProblem, nearest: Trial) -> SolveError:
    """Name the limits that conflict, which the ``nearest`` gains pass by about the same amount."""
    loop, misses = problem.loop, []
    for number, (text, pair) in enumerate(problem.limits.items()):
        excesses = [problem.excesses(trace)[..., number] for trace in nearest.traces]
        worst = int(np.argmax([excess.max() for excess in excesses]))
        if excesses[worst].max() > LIMIT_TOLERANCE:
            trace, where = nearest.traces[worst], excesses[worst].argmax()
            miss = describe_miss(loop, text, trace.values(problem.watched)[..., 1 + number].flat[where], pair)
            time = format_quantity(trace.times.flat[where], loop.time_unit)
            misses.append(f"{miss} at t = {time} in {problem.scenarios[worst].name}")
    gains = problem.space.named(nearest.gains)
    quoted = listing(f"{name} = {format_quantity(value)}" for name, value in gains.items())
    return SolveError(
        f"No gains were found that meet the limits. With the nearest, {quoted}, {'; '.join(misses)}. "
        "Relax those limits, or widen the ranges of the gains.",
        loop.replace(gains),
    )
