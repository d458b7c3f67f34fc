"""The errors of a fit that has no answer, each with its cause and, where one is at fault, its row."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.units import format_quantity
from ..errors import InputError, SolveError, listing
from ..model.plant import Plant
from ..solvers.integrate.sensitivity import Sensitivity
from ..solvers.roots.consistency import nearby_consistent
from .data import Experiment
from .problem import FitProblem
from .shooting import Minimum

_JUST_BEYOND = 1e-3  # of the sizes: a descent that is stopped by the model's edge comes nearer than this


def require_converged(problem: FitProblem, found: Minimum | None, spent: bool = False) -> Minimum:
    """``spent`` says that the search has reached its bound on work."""
    if found is None:
        reason = _fault(problem, problem.guess) or "It, or its sensitivity along an estimate, is not finite."
        raise SolveError(
            f"The model fails at the starting values, and at all others that were tried. {reason} "
            "Correct or leave out what the model cannot describe, or start from other values."
        )
    if not found.converged:
        raise stopped_short(problem, found, spent)
    return found


def stopped_short(problem: FitProblem, last: Minimum, spent: bool = False) -> SolveError:
    beyond = last.model.step(problem.box, _JUST_BEYOND)[0]
    if not last.collocated and (fault := _fault(problem, beyond)):
        cause = (
            f"The model fails just beyond. {fault} Correct that row, or bound the estimates where it holds."
        )
    elif spent:
        cause = "It has reached its bound on work. Go on from these values, in partial, or estimate fewer."
    else:
        cause = (
            "The model may fail or jump just beyond. Bound the estimates where it holds, smooth its "
            "switches, or start from other values."
        )
    return SolveError(
        f"The fit stopped short of a minimum, at {problem.quote(last.trial.values)} with SSE "
        f"{format_quantity(last.trial.sse)}. {cause}",
        pd.Series(last.trial.values, problem.names),
    )


def _fault(problem: FitProblem, values: Array) -> str:
    """The first row at which the model has no value, if there is one."""
    return next(filter(None, (_fault_in(problem, *run) for run in problem.runs(values))), "")


def _fault_in(problem: FitProblem, experiment: Experiment, plant: Plant) -> str:
    log, channels = experiment.log, problem.channels
    try:
        try:
            values = problem.observe(experiment, plant)[0]
        except SolveError:
            # A run without sensitivities ends in the driver of simulate, whose errors tell where and why.
            roots = problem.roots(experiment, plant)
            values = Sensitivity(plant, channels, [], problem.least_sizes).along(
                log, plant.vector, roots=roots
            )[0]
    except (SolveError, InputError) as error:
        row = _first_failing_row(problem, experiment, plant, getattr(error, "partial", None))
        return f"For {experiment.place(channels[experiment.present[row].argmax()], row)}: {error}"
    below_limit = np.column_stack([*map(experiment.sheet.sides_of, channels)])[experiment.rows] < 0
    without_logarithm = (values <= 0) & (problem.misfit.kind == "log") & ~below_limit
    faulty = (~np.isfinite(values) | without_logarithm) & experiment.present
    if not faulty.any():
        return ""
    row, channel = np.argwhere(faulty)[0]
    inputs = [f"{name} = {format_quantity(column[row], digits=6)}" for name, column in log.columns.items()]
    where = f", at {listing(inputs)}" if inputs else ""
    more = f" It fails in {count} rows in all." if (count := faulty.any(axis=1).sum()) > 1 else ""
    place = experiment.place(channels[channel], row)
    return f"For {place} it gives {format_quantity(values[row, channel])}{where}.{more}"


def _first_failing_row(
    problem: FitProblem, experiment: Experiment, plant: Plant, reached: Array | None
) -> int:
    """``reached`` holds the rows of a run up to its failure, one for each edge of the log."""
    log, roots = experiment.log, problem.roots(experiment, plant)
    if roots is None:
        return int(np.argmax(log.edge_of_row >= (0 if reached is None else len(reached))))
    rows = log.rows(plant)
    rows[:, : roots.shape[1]] = roots
    return int(np.argmin(nearby_consistent(plant, rows).converged))
