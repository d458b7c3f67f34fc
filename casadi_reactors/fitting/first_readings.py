"""The error that a fit inherits from values that ``initial`` takes from its first measurements.

With the errors ε of the measurements in standard deviations, those values are off by S ε. If G holds the
derivatives of the residuals along them, the estimates are off by (JᵀJ)⁻¹ Jᵀ (I - G S) ε.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import listing
from .problem import FitProblem
from .shooting import Minimum
from .statistics import Inherited, LinearModel, Uncertainty


def with_first_readings(minimum: Minimum, uncertainty: Uncertainty) -> tuple[Uncertainty, list[str]]:
    """The ``uncertainty`` with those errors in it or, where that cannot be had, with a warning."""
    model, problem = minimum.model, minimum.model.problem
    read = dict.fromkeys(name for each in problem.experiments for name in each.firsts)
    if not (names := [name for name in read if name not in problem.estimated]):
        return uncertainty, []
    wider = replace(problem, estimated=[*problem.estimated, *names], separate={*problem.separate, *names})
    count = len(problem.names)
    trial = None if minimum.collocated else wider.attempt(np.append(model.trial.values, wider.guess[count:]))
    if trial is None:
        return uncertainty, [
            f"The first readings that give {listing(names)} are taken as exact, so standard errors and "
            "intervals may be too narrow. Estimate these too."
        ]
    shifts = _shifts(wider, names)[count:]
    pulls = trial.jacobian[:, count:] * shifts.any(axis=1)
    inverse = model.covariance_factor @ (model.trial.jacobian @ model.covariance_factor).T
    errors = np.vstack([inverse - inverse @ pulls @ shifts, shifts])
    freed = LinearModel(wider, replace(trial, jacobian=np.hstack([model.trial.jacobian, pulls])))
    if not (problem.misfit.sigma_given or model.exact):
        # The misses that a wrong start causes are not noise, and would count that reading's error twice.
        errors *= np.sqrt(freed.unexplained / trial.sse)
    return replace(uncertainty, inherited=Inherited(freed, np.linalg.qr(errors.T).R.T)), []


def _shifts(wider: FitProblem, names: list[str]) -> Array:
    """[unknown, measured value]: how far one standard deviation of the value moves what is read from it."""
    deviations = 1 / wider.misfit.rates(wider.misfit.measured)
    shifts, start = np.zeros((len(wider.names), len(deviations))), 0
    for experiment, slots in zip(wider.experiments, wider.slots, strict=True):
        channels = np.nonzero(experiment.present)[1]
        for name in set(names) & set(experiment.firsts):
            value = start + np.argmax(channels == wider.channels.index(experiment.firsts[name]))
            shifts[slots[wider.estimated.index(name)], value] = deviations[value]
        start += len(channels)
    return shifts
