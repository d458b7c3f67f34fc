"""What the residuals say about a fit: whether it is poor, and whether they hold a pattern."""

import numpy as np

from ..arrays import Array, Mask
from .linear_model import LinearModel

POOR_FIT = 0.25  # the share of the variation that is left unexplained
_WEAK_CORRELATION = 0.1
_STRONG_CORRELATION = 0.5
_FEW_VALUES = 30


def autocorrelations(model: LinearModel, order: Array | None = None) -> Array:
    """For each channel, the correlation of a residual with the next: by row, or by rising ``order``."""
    correlations = []
    for channel in range(len(model.problem.channels)):
        mine = np.flatnonzero(model.problem.channel_of_value == channel)
        residuals = model.trial.residuals[mine if order is None else mine[np.argsort(order[mine])]]
        correlations.append(residuals[1:] @ residuals[:-1] / (residuals @ residuals or np.inf))
    return np.array(correlations)


def strongly_autocorrelated(model: LinearModel) -> Mask:
    """For each channel. The rounding errors of an exact fit do not count."""
    return (autocorrelations(model) > _chance(model).clip(_STRONG_CORRELATION)) & (not model.exact)


def is_doubtful(model: LinearModel) -> bool:
    """Whether a better minimum may exist. Many values, fitted down to white noise, rule it out."""
    if model.undetermined.any():
        return True
    if model.exact:
        return False
    if model.active or len(model.trial.fitted) < _FEW_VALUES:
        return True
    # The rows of a correlation may be in any order, which would hide a pattern.
    orders = [None] if model.problem.dynamic else [None, model.trial.fitted]
    limits = _chance(model).clip(_WEAK_CORRELATION, _STRONG_CORRELATION)
    return any((autocorrelations(model, order) > limits).any() for order in orders) or explains_little(model)


def explains_little(model: LinearModel, share: float = POOR_FIT) -> bool:
    """Whether the SSE is more than this ``share`` of that about the mean of each channel."""
    misfit, channels = model.problem.misfit, model.problem.channel_of_value
    means = np.bincount(channels, misfit.measured) / model.problem.counts
    return bool(not model.exact and model.trial.sse > share * np.sum(misfit.residuals(means[channels]) ** 2))


def _chance(model: LinearModel) -> Array:
    """The autocorrelation that white noise exceeds about once in a thousand times."""
    return 3 / np.sqrt(model.problem.counts)
