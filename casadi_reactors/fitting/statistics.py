"""The linear model at a minimum, and what follows from it: rank, covariance, and tests of the residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from ..box import Box
from ..errors import InputError
from .problem import FitProblem, Trial

_INVOLVED = 1e-6  # an unknown's share in a null direction; the Jacobian's own error gives less
_NOISE_MARGIN = 100.0  # an integrator's global error can exceed its tolerance this much
POOR_FIT = 0.25  # the share of the variation that is left unexplained
_WEAK_CORRELATION = 0.1  # of long data: a pattern this faint hides no better minimum
_STRONG_CORRELATION = 0.5  # standard errors are then too small by a factor of 1.7
FEW_VALUES = 30  # fewer cannot show that the residuals are white


class LinearModel:
    """The singular value decomposition of the Jacobian, whose columns are first scaled to unit length.

    Attributes:
        sensitive: Whether each unknown has any effect on the residuals.
        lengths: By which each column was divided.
        sizes: The size of each value; near zero, the size at which it would matter.
    """

    def __init__(self, problem: FitProblem, trial: Trial) -> None:
        self.problem, self.trial = problem, trial
        lengths = np.linalg.norm(trial.jacobian, axis=0)
        largest = np.maximum(np.abs(trial.values), problem.scales)
        # Scaling a column of mere rounding errors to unit length would make it look like information.
        self.sensitive: Mask = lengths * largest > max(
            1e-3 * problem.resolution, 1e-14 * problem.misfit.level
        )
        self.lengths: Array = np.where(self.sensitive, lengths, 1 / largest)
        needed = np.sqrt(trial.sse) / self.lengths
        self.sizes: Array = np.where(self.sensitive, np.clip(needed, np.abs(trial.values), largest), largest)

        scaled = trial.jacobian * (self.sensitive / self.lengths)
        left, self.singular_values, self._right = np.linalg.svd(scaled, full_matrices=False)
        self.rank = int((self.singular_values > problem.rank_tolerance * self.singular_values[0]).sum())
        # The residuals and the scaled Jacobian, in the directions that the unknowns can act on.
        self._reachable = left[:, : self.rank].T @ trial.residuals
        self._effects = self.singular_values[: self.rank, None] * self._right[: self.rank]

    def step(self, box: Box, reach: float = np.inf) -> tuple[Array, float]:
        """Where Gauss-Newton leads within ``box`` and ``reach`` sizes, and the SSE it expects to gain."""
        values, room = self.trial.values, reach * (self.sizes + np.finfo(float).tiny)
        lower = np.maximum(box.lower - values, -room) * self.lengths
        upper = np.minimum(box.upper - values, room) * self.lengths
        moves = -self._right[: self.rank].T @ (self._reachable / self.singular_values[: self.rank])
        if ((moves < lower) | (moves > upper)).any():
            moves = self._bounded_moves(lower, upper)
        change = self._effects @ moves
        reached = box.clip(values + moves / self.lengths)
        for bound in (box.lower, box.upper):
            reached = np.where(np.abs(reached - bound) < 1e-12 * np.abs(values - bound), bound, reached)
        return reached, float(-change @ (2 * self._reachable + change))

    def _bounded_moves(self, lower: Array, upper: Array) -> Array:
        from scipy.optimize import lsq_linear

        moves, free = np.zeros(len(lower)), lower < upper
        if free.any():
            unit = np.linalg.norm(self._reachable)
            bounds = (lower[free] / unit, upper[free] / unit)
            found = lsq_linear(self._effects[:, free], -self._reachable / unit, bounds, "bvls", tol=1e-14)
            moves[free] = unit * found.x
        return moves

    def is_stationary(self, box: Box, share: float, reach: float = np.inf) -> bool:
        """Whether `step` would gain less than this ``share`` of the variance of one residual."""
        return self.is_negligible(self.step(box, reach)[1], share)

    def is_negligible(self, gain: float, share: float) -> bool:
        noise = (_NOISE_MARGIN * self.problem.resolution) ** 2
        return gain <= max(share * self.trial.sse / len(self.trial.fitted), noise)

    @property
    def unexplained(self) -> float:
        """The SSE that a step without bounds would leave."""
        return max(self.trial.sse - float(self._reachable @ self._reachable), 0.0)

    @property
    def exact(self) -> bool:
        """Whether the residuals are no more than the error of computing them."""
        return bool(self.trial.sse <= (_NOISE_MARGIN * self.problem.resolution) ** 2)

    @cached_property
    def observed(self) -> Mask:
        """Which values are observations. A detection limit is none, nor a repeat of a given initial state."""
        misfit, trial = self.problem.misfit, self.trial
        unmoved = ~trial.jacobian[: len(trial.fitted)].any(axis=1)
        met = np.isclose(trial.fitted, misfit.measured, rtol=1e-12, atol=0)
        return np.asarray(~misfit.censored & ~(unmoved & met & self.problem.dynamic))

    @property
    def active(self) -> dict[int, str]:
        """The side of each unknown that is on a bound, by its position."""
        box, values = self.problem.box, self.trial.values
        sides = {"lower": box.lower, "upper": box.upper}
        return {int(slot): side for side, bound in sides.items() for slot in np.flatnonzero(values == bound)}

    @property
    def condition(self) -> float:
        """The condition number of the part of the Jacobian that the data determine."""
        return float(self.singular_values[0] / self.singular_values[self.rank - 1]) if self.rank else np.inf

    @cached_property
    def undetermined(self) -> Mask:
        return self.is_unidentifiable(np.diag(self.lengths))

    def is_unidentifiable(self, sensitivities: Array) -> Mask:
        """Whether each quantity, whose ``sensitivities`` are a row, can move while the fit stays."""
        scaled = sensitivities / self.lengths
        hidden = np.linalg.norm(scaled @ self._right[self.rank :].T, axis=1)
        # The null space is known only to the ratio of the singular values on either side of the rank.
        null_space_error = self.singular_values[self.rank :].max(initial=0) / (
            self.singular_values[self.rank - 1] or 1
        )
        return np.asarray(
            hidden > np.clip(100 * null_space_error, _INVOLVED, 1e-3) * np.linalg.norm(scaled, axis=1)
        )

    def redundant(self, among: Mask) -> Mask:
        """Unknowns ``among`` those given whose effect, if they have one, the others can produce as well."""
        from scipy.linalg import qr

        if self.rank == len(among):
            return np.zeros(len(among), dtype=bool)
        triangle, order = qr(self._effects * among, mode="r", pivoting=True)
        independent = order[np.flatnonzero(np.abs(np.diag(triangle)) > 1e-10)]
        return ~np.isin(np.arange(len(among)), independent)

    @cached_property
    def covariance_factor(self) -> Array:
        """F with F Fᵀ = (JᵀJ)⁻¹, over the directions that the data determine."""
        scaled = self._right[: self.rank] / self.singular_values[: self.rank, None]
        return np.asarray(scaled / self.lengths).T

    @property
    def information_factor(self) -> Array:
        """R with RᵀR = JᵀJ, without the directions that the data do not determine."""
        return np.asarray(self._effects * self.lengths)

    def null_directions(self) -> Array:
        """Changes of the unknowns that leave the residuals as they are, one a row."""
        return _echelon(self._right[self.rank :] * self.undetermined, self.lengths)

    def determined_groups(self) -> Array:
        """The coefficients of the sums of undetermined unknowns that the data do fix, one sum a row."""
        involved = self._right[: self.rank] * self.undetermined
        count = int(self.undetermined.sum()) - (len(self.lengths) - self.rank)
        return _echelon(np.linalg.svd(involved)[2][:count], 1 / self.lengths)


def _echelon(rows: Array, lengths: Array) -> Array:
    """A basis of the same space in which each row has a column of its own, with the entry 1 once unscaled."""
    from scipy.linalg import qr

    if not len(rows):
        return rows
    # Of equal candidates the earlier one leads, as it would in a formula.
    pivots = np.sort(qr(rows * (1 - 1e-6 * np.arange(rows.shape[1])), pivoting=True)[2][: len(rows)])
    reduced = np.linalg.solve(rows[:, pivots], rows)
    return np.asarray(np.where(np.abs(reduced) > _INVOLVED, reduced, 0.0) / lengths * lengths[pivots, None])


@dataclass(frozen=True, eq=False)
class Inherited:
    """A ``model`` whose last unknowns were read from the data, and F with F Fᵀ the covariance of all."""

    model: LinearModel
    covariance_factor: Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance is ``variance`` (JᵀJ)⁻¹, unless it has ``inherited`` the errors of first readings.

    ``freedom`` is infinite if the variance was given.
    """

    model: LinearModel
    variance: float
    freedom: float
    inherited: Inherited | None = None

    @property
    def full_model(self) -> LinearModel:
        """The model whose unknowns are all that is uncertain. The estimates come first."""
        return self.inherited.model if self.inherited else self.model

    def errors(self, sensitivities: Array) -> Array:
        """The standard error of each quantity, whose ``sensitivities`` in the `full_model` are a row."""
        lengths = np.linalg.norm(sensitivities @ self._factor, axis=1)
        hidden = self.model.is_unidentifiable(sensitivities[:, : len(self.model.lengths)])
        return np.where(hidden, np.inf, np.sqrt(self.variance) * lengths)

    def variance_along(self, slot: int) -> float:
        """The rise of the SSE at one standard error of an estimate, when the others are fitted again."""
        plain, full = (each[slot] @ each[slot] for each in (self.model.covariance_factor, self._factor))
        return float(self.variance * (full / plain if plain else 1.0))

    @property
    def stderr(self) -> Array:
        return self.errors(np.eye(len(self.model.lengths), len(self._factor)))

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
    def _factor(self) -> Array:
        return (self.inherited or self.model).covariance_factor

    @property
    def _inverse(self) -> Array:
        undetermined = self.model.undetermined
        covariance_factor = np.where(undetermined[:, None], np.nan, self._factor[: len(undetermined)])
        covariance = covariance_factor @ covariance_factor.T
        return covariance if self.model.rank else np.full_like(covariance, np.nan)


def degrees_of_freedom(model: LinearModel) -> int:
    return int(model.observed.sum()) - model.rank


def plain_uncertainty(model: LinearModel) -> Uncertainty:
    misfit, freedom = model.problem.misfit, degrees_of_freedom(model)
    if misfit.in_sigmas:
        return Uncertainty(model, 1.0, np.inf if misfit.sigma_given else freedom)
    return Uncertainty(model, model.trial.sse / freedom if freedom > 0 else np.nan, freedom)


def autocorrelations(model: LinearModel, order: Array | None = None) -> Array:
    """For each channel, the correlation of a residual with the next: by row, or by rising ``order``."""
    correlations = []
    for channel in range(len(model.problem.channels)):
        mine = np.flatnonzero((model.problem.channel_of_value == channel) & ~model.problem.misfit.censored)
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
    if model.active or len(model.trial.fitted) < FEW_VALUES:
        return True
    return has_pattern(model) or explains_little(model)


def has_pattern(model: LinearModel) -> bool:
    """Whether neighbouring residuals are more alike than those of white noise."""
    # The rows of a correlation may be in any order, which would hide a pattern.
    orders = [None] if model.problem.dynamic else [None, model.trial.fitted]
    limits = _chance(model).clip(_WEAK_CORRELATION, _STRONG_CORRELATION)
    return not model.exact and any((autocorrelations(model, order) > limits).any() for order in orders)


def explains_little(model: LinearModel, share: float = POOR_FIT) -> bool:
    """Whether the SSE is more than this ``share`` of that about the mean of each channel."""
    misfit, channels = model.problem.misfit, model.problem.channel_of_value
    means = np.bincount(channels, misfit.measured) / model.problem.counts
    return bool(not model.exact and model.trial.sse > share * np.sum(misfit.residuals(means[channels]) ** 2))


def _chance(model: LinearModel) -> Array:
    """The autocorrelation that white noise exceeds about once in a thousand times."""
    return 3 / np.sqrt(model.problem.counts)
