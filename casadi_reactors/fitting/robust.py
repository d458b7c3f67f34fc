"""A robust loss, minimised by iteratively reweighted least squares (Huber 1981)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array
from .descent import Minimum

Loss = Literal["squares", "huber", "cauchy"]

# In standard deviations; each keeps 95 % of the efficiency of least squares on Gaussian noise.
_THRESHOLDS = {"huber": 1.345, "cauchy": 2.385}
_MEDIAN_TO_DEVIATION = 1.4826
_MOST_ROUNDS = 200
_SETTLED = 1e-4


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The minimum under the final ``weights``, and the ``variance`` that scales its (JᵀJ)⁻¹."""

    minimum: Minimum
    weights: Array
    variance: float


def reweighted(minimum: Minimum, loss: Loss) -> Reweighted:
    """From the ``minimum`` of plain least squares to that of ``loss``."""
    problem = minimum.model.problem
    weights = np.ones(len(minimum.trial.fitted))
    for _ in range(_MOST_ROUNDS):
        residuals = problem.misfit.residuals(minimum.trial.fitted)
        # With few points the fit draws some residuals to zero, so as many as it has unknowns are ignored.
        typical = np.median(np.sort(np.abs(residuals))[minimum.model.rank - 1 :])
        deviation = 1.0 if problem.misfit.sigma_given else _MEDIAN_TO_DEVIATION * typical
        distances = np.abs(residuals) / (_THRESHOLDS[loss] * max(deviation, problem.resolution))
        earlier, (weights, curvatures) = weights, _weights(distances, loss)
        found = minimum.method.descend(problem.weighted(np.sqrt(weights)), minimum.trial.values, problem.box)
        if found is None:
            break
        minimum = found
        if np.abs(weights - earlier).max() < _SETTLED:
            pulls = weights * residuals
            spread = pulls @ pulls / max(len(pulls) - minimum.model.rank, 1)
            return Reweighted(minimum, weights, spread * weights.mean() / max(curvatures.mean(), 1e-3) ** 2)
    return Reweighted(Minimum(minimum.model, False, minimum.method), weights, np.nan)


def _weights(distances: Array, loss: Loss) -> tuple[Array, Array]:
    """The slope of the loss over the residual, and its second derivative, at ``distances`` in thresholds."""
    if loss == "huber":
        return 1 / np.maximum(distances, 1.0), (distances <= 1).astype(float)
    return 1 / (1 + distances**2), (1 - distances**2) / (1 + distances**2) ** 2
