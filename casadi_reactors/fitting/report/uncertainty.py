"""Standard errors, correlations and the widths of intervals, from the linear model at the minimum."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..linear_model import LinearModel


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance is ``variance`` (JᵀJ)⁻¹. ``freedom`` is infinite if the variance was given."""

    model: LinearModel
    variance: float
    freedom: float

    def errors(self, slopes: Array) -> Array:
        """The standard error of each quantity, whose ``slopes`` along the unknowns are a row."""
        lengths = np.linalg.norm(slopes @ self.model.spread, axis=1)
        return np.where(self.model.slides(slopes), np.inf, np.sqrt(self.variance) * lengths)

    @property
    def stderr(self) -> Array:
        return self.errors(np.eye(len(self.model.lengths)))

    @property
    def covariance(self) -> Array:
        return self.variance * self._inverse

    @property
    def correlation(self) -> Array:
        deviations = np.sqrt(np.diag(self._inverse))
        return np.asarray(self._inverse / np.outer(deviations, deviations))

    def quantile(self, level: float) -> float:
        """How many standard errors an interval at this ``level`` reaches to each side, by Student's t."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"level is a share between 0 and 1, such as 0.95, not {level}.")
        return float(stdtrit(min(max(self.freedom, 1), 1e12), (1 + level) / 2))

    @property
    def _inverse(self) -> Array:
        spread = np.where(self.model.undetermined[:, None], np.nan, self.model.spread)
        return spread @ spread.T if self.model.rank else np.full((len(spread),) * 2, np.nan)


def degrees_of_freedom(model: LinearModel) -> int:
    """A value that merely repeats the given initial state is no observation, and is not counted."""
    problem, trial = model.problem, model.trial
    count = len(trial.fitted)
    if problem.dynamic:
        unmoved = ~trial.jacobian[:count].any(axis=1)
        met = np.isclose(trial.fitted, problem.misfit.measured, rtol=1e-12, atol=0)
        count -= int((unmoved & met).sum())
    return count - model.rank


def plain_uncertainty(model: LinearModel) -> Uncertainty:
    if model.problem.misfit.sigma_given:
        return Uncertainty(model, 1.0, np.inf)
    freedom = degrees_of_freedom(model)
    return Uncertainty(model, model.trial.sse / freedom if freedom > 0 else np.nan, freedom)
