"""The residuals as a linear function of the unknowns, near one trial: steps, rank and covariance."""

from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from ..solvers.box import Box
from .problem import FitProblem, Trial

_INVOLVED = 1e-6
_NOISE_MARGIN = 100.0


class LinearModel:
    """The singular value decomposition of the Jacobian, whose columns are first scaled to unit length.

    Attributes:
        felt: Whether each unknown has any effect on the residuals.
        lengths: By which each column was divided.
        sizes: That of each value; near zero, that at which it would matter.
    """

    def __init__(self, problem: FitProblem, trial: Trial) -> None:
        self.problem, self.trial = problem, trial
        lengths = np.linalg.norm(trial.jacobian, axis=0)
        largest = np.maximum(np.abs(trial.values), problem.scales)
        # Scaling a column of mere rounding errors to unit length would make it look like information.
        self.felt: Mask = lengths * largest > max(1e-3 * problem.resolution, 1e-14 * problem.misfit.level)
        self.lengths: Array = np.where(self.felt, lengths, 1 / largest)
        needed = np.sqrt(trial.sse) / self.lengths
        self.sizes: Array = np.where(self.felt, np.clip(needed, np.abs(trial.values), largest), largest)

        scaled = trial.jacobian * (self.felt / self.lengths)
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
    def exact(self) -> bool:
        """Whether the residuals are no more than the error of computing them."""
        return bool(self.trial.sse <= (_NOISE_MARGIN * self.problem.resolution) ** 2)

    @property
    def active(self) -> dict[int, str]:
        """The side of each unknown that is on a bound, by its position."""
        box, values = self.problem.box, self.trial.values
        sides = {"lower": box.lower, "upper": box.upper}
        return {int(slot): side for side, bound in sides.items() for slot in np.flatnonzero(values == bound)}

    @property
    def condition(self) -> float:
        """Of the part that the data determine."""
        return float(self.singular_values[0] / self.singular_values[self.rank - 1]) if self.rank else np.inf

    @cached_property
    def undetermined(self) -> Mask:
        return self.slides(np.diag(self.lengths))

    def slides(self, slopes: Array) -> Mask:
        """Whether each quantity, whose ``slopes`` along the unknowns are a row, moves while the fit stays."""
        scaled = slopes / self.lengths
        hidden = np.linalg.norm(scaled @ self._right[self.rank :].T, axis=1)
        # The null space is known only to the ratio of the singular values on either side of the rank.
        blur = self.singular_values[self.rank :].max(initial=0) / (self.singular_values[self.rank - 1] or 1)
        return np.asarray(hidden > np.clip(100 * blur, _INVOLVED, 1e-3) * np.linalg.norm(scaled, axis=1))

    def redundant(self, among: Mask) -> Mask:
        """Unknowns ``among`` those given whose effect, if they have one, the others can produce as well."""
        from scipy.linalg import qr

        if self.rank == len(among):
            return np.zeros(len(among), dtype=bool)
        triangle, order = qr(self._effects * among, mode="r", pivoting=True)
        independent = order[np.flatnonzero(np.abs(np.diag(triangle)) > 1e-10)]
        return ~np.isin(np.arange(len(among)), independent)

    @cached_property
    def spread(self) -> Array:
        """F with F Fᵀ = (JᵀJ)⁻¹, over the directions that the data determine."""
        scaled = self._right[: self.rank] / self.singular_values[: self.rank, None]
        return np.asarray(scaled / self.lengths).T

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
