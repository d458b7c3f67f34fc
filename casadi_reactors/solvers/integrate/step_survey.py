"""The search along one step's polynomial for the first gap that turns wrong, and for landmarks on the way."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...arrays import Array, Indices, Mask
from ..tolerances import EPSILON
from .landmarks import LADDER, crossings, dips

_SAMPLES = np.linspace(0, 1, 33)  # since steps grow fivefold at most, no wave of a gap can hide between these
_MOST_SAMPLES = 20_000  # in a step, which is enough for a hundred landmarks at once
_MOST_TURNS = 4  # of a gap within a step, which is as many as the polynomial itself can make
_CLEAR = 1e3  # times its noise, within a step: a gap that arrives with no slope falls by less
# Shares of an interval on both sides of a secant's zero. One pair brackets the true zero about as closely.
_CLOSING_IN = np.outer([-1, 1], 0.2 ** np.arange(1, 16)).ravel()

WRONG_AT_ZERO = -1e100
"""What stands for a gap of exactly zero whose mode is wrong there. It is beyond the noise in any unit."""


class StepSurvey:
    """Samples what ``watch`` gives at shares of a step, ever more finely about each zero and each dip.

    The first ``modes`` columns are gaps, which are positive while their modes are right. The others are
    landmarks. A change below a column's ``noise`` means nothing.

    Attributes:
        share: Where the first gap turns negative for good, or else 1.
        crossed: The modes that do so there.
    """

    def __init__(self, watch: Callable[[Array], Array], noise: Array, modes: int) -> None:
        self._noise, self._modes = noise, modes
        self._shares, self._values = _SAMPLES, watch(_SAMPLES)
        self._row, self.crossed = self._first_crossing()
        while len(self._shares) < _MOST_SAMPLES and (doubtful := self._doubtful()).any():
            more = self._finer(doubtful)
            self._shares, order = np.unique(np.concatenate([self._shares, more]), return_index=True)
            self._values = np.vstack([self._values, watch(more)])[order]
            self._row, self.crossed = self._first_crossing()
        self.share = float(self._shares[self._row])

    @property
    def reach(self) -> Array:
        """How far each gap gets up to `share`, in units of its noise."""
        return np.asarray(np.fmax.reduce(self._values[: self._row + 1]) / self._noise)[: self._modes]

    @property
    def resting(self) -> Indices:
        """The modes whose gaps end the step well within their noise of zero, or less than that beyond."""
        return np.flatnonzero((self._values[-1] <= self._noise / 2)[: self._modes])

    @property
    def is_clear_crossing(self) -> bool:
        """Whether some gaps turn wrong, each with a slope that its noise does not blur."""
        falls = (self._values[0] - self._values[-1]) / self._noise
        return bool(self.crossed.size and (falls[self.crossed] > _CLEAR).all())

    @property
    def is_resolved(self) -> bool:
        """Whether no column turns about so often that the samples may have missed a wave."""
        changes = np.diff(self._values, axis=0)
        signs = np.sign(changes) * (np.abs(changes) > 100 * self._noise)
        turning = signs[:, (signs > 0).any(axis=0) & (signs < 0).any(axis=0)].T
        return all(np.count_nonzero(np.diff(each[each != 0])) <= _MOST_TURNS for each in turning)

    @cached_property
    def landmarks(self) -> Array:
        """The shares at and about which a landmark comes closest to zero, and those halfway to the next."""
        marks = self._values[:, self._modes :]
        sizes, moving = np.abs(marks), np.ptp(marks, axis=0) > self._noise[self._modes :]
        closest = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & moving
        if not (places := self._shares[1:-1][closest.any(axis=1)]).size:
            return np.empty(0)
        edges = np.concatenate([[0.0], places, [1.0]])
        beside = np.add.outer(places, [-LADDER, LADDER])
        return np.concatenate([places, (edges[:-1] + edges[1:]) / 2, beside[(beside > 0) & (beside < 1)]])

    def _first_crossing(self) -> tuple[int, Indices]:
        """A gap counts once it is below its noise, and then from the row at which it changed sign."""
        gaps = self._values[:, : self._modes]
        # A gap that is about to leave zero may still round to it.
        gaps = np.where((gaps == WRONG_AT_ZERO) & ~np.logical_or.accumulate(gaps > 0), 0.0, gaps)
        beyond = gaps < -self._noise[: self._modes]
        if not (wrong := np.flatnonzero(beyond.any(axis=0))).size:
            return len(gaps) - 1, wrong
        rows = np.arange(len(gaps))[:, None]
        right = ~(gaps[:, wrong] < 0) & (rows < beyond[:, wrong].argmax(axis=0))
        turned = np.where(right, rows, -1).max(axis=0) + 1
        return int(turned.min()), wrong[turned == turned.min()]

    def _doubtful(self) -> Mask:
        """[interval, column]: where a zero or a dip is still to be closed in on."""
        doubtful = crossings(self._values, self._noise / 100) | dips(self._shares, self._values, self._noise)
        doubtful[self._row + 1 :] = False
        doubtful[np.diff(self._shares) < 100 * EPSILON] = False
        return doubtful

    def _finer(self, doubtful: Mask) -> Array:
        """More shares in each such interval: even ones for a jump or a dip, and others about a zero."""
        rows = np.flatnonzero(doubtful.any(axis=1))
        columns = doubtful[rows].argmax(axis=1)
        before, after = self._values[rows, columns], self._values[rows + 1, columns]
        about_zero = np.nan_to_num(before / (before - after))[:, None] + _CLOSING_IN
        parts = np.hstack([np.tile(_SAMPLES[2:-1:2], (len(rows), 1)), about_zero])
        shares = self._shares[rows, None] + np.diff(self._shares)[rows, None] * parts
        return np.asarray(shares[(parts > 0) & (parts < 1)])
