"""Why a fit has no answer."""

import numpy as np
import pandas as pd

from ...data.units import format_quantity
from ...errors import InputError, SolveError
from ...model.plant import Plant
from ...model.signals import Drive, Piecewise
from ...solvers.integrators.integration import Integration
from ...solvers.integrators.log_integration import RTOL
from ...solvers.integrators.sensitivity import Sensitivity
from ..experiment import Experiment
from ..problem import FitProblem
from .descent import Minimum


def require_converged(problem: FitProblem, found: Minimum | None) -> Minimum:
    if found is None:
        raise _fails_everywhere(problem)
    if not found.converged:
        raise stopped_short(problem, found)
    return found


def stopped_short(problem: FitProblem, last: Minimum) -> SolveError:
    return SolveError(
        f"The fit stopped short of a minimum, at {problem.quote(last.trial.values)} with SSE "
        f"{format_quantity(last.trial.sse)}. The model may fail or jump just beyond. Bound the "
        "estimates where it holds, smooth its switches, or start from other values.",
        pd.Series(last.trial.values, problem.names),
    )


def _fails_everywhere(problem: FitProblem) -> SolveError:
    faults = (_fault(problem, experiment, plant) for experiment, plant in problem.runs(problem.guess))
    reason = next(filter(None, faults), "It, or its slope along an estimate, is not finite.")
    return SolveError(
        f"The model fails at the starting values, and at all others that were tried. {reason} "
        "Start from other values, or narrow the bounds of the estimates."
    )


def _fault(problem: FitProblem, experiment: Experiment, plant: Plant) -> str:
    """The equation or the row at which the model fails, if one can be named."""
    log = experiment.log
    try:
        if problem.dynamic:
            signals = {name: Piecewise(log.edges, log.held[:, j]) for j, name in enumerate(log.names)}
            integration = Integration(Drive(plant, signals), log.start, log.edges[-1], RTOL)
            integration.advance(integration.settle(plant.vector, log.start), log.edges)
        values = Sensitivity(plant, problem.channels, problem.estimated).along(log, plant.vector)[0]
    except (SolveError, InputError) as error:
        return f"For {experiment.columns.source}: {error}"
    faulty = ~np.isfinite(values) | ((values <= 0) & (problem.misfit.kind == "log"))
    cells = np.argwhere(faulty & experiment.present)
    if not len(cells):
        return ""
    row, channel = cells[0]
    place = experiment.place(problem.channels[channel], row)
    return f"For {place} it gives {format_quantity(values[row, channel])}."
