"""The tolerances that a run needs for what is observed of it.

A state that sinks far below its scale is followed as deep as the observed values, or its own regrowth, need.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import Array, Mask
from ...model.evaluation import with_outputs
from ...model.plant import Plant
from ..roots.consistency import nearby_consistent, residuals_at
from ..tolerances import RTOL, TRACE
from .depths import Depths
from .log import Log

_DEEPEST = 1e-60  # beyond the span of any data, and few enough steps for a trial that decays without end
_CANCELLING = 1e2  # a difference such as 1 - α may magnify the errors of its terms this much without harm
_PROBE = 1e-4  # of a floor: above the error of any run, and small enough for a logarithm to be steep
_RAISE = 2.0  # of its magnitude: a state that is raised by this is positive, whatever its error was
_SPARE = 1e-2  # a tolerance that is too wide by no more than this factor still leaves enough digits


class Resolution:
    """How much finer than usual a run must be, for the ``observed`` to be right at their ``least`` sizes."""

    def __init__(self, plant: Plant, observed: Sequence[str], least: Mapping[str, float]) -> None:
        self._plant, self._nx = plant, plant.equations.nx
        self._observed = np.array([plant.index(name) for name in observed], dtype=np.intp)
        scales = plant.scales[self._observed]
        self._least = np.array([least.get(name, scale) for name, scale in zip(observed, scales, strict=True)])
        self._may_cancel = bool(((self._observed >= self._nx) & (_CANCELLING * self._least < scales)).any())

    def factors(self, log: Log, start: Array, unknowns: Array) -> Array:
        """On the relative tolerance, and on each state's absolute one, by the ``unknowns`` at the edges.

        They are whole decades, so that neighbouring trials are run alike.
        """
        nx, factors = self._nx, np.ones(1 + self._nx)
        floors = TRACE * self._plant.scales[:nx]
        heights = np.abs(unknowns[:, :nx]) / floors
        if not ((low := (heights < _SPARE) & (heights > 0)).any() or self._may_cancel):
            return factors
        rows = log.rows(self._plant.at(start), log.edges)
        rows[:, : unknowns.shape[1]] = unknowns
        if self._may_cancel:
            errors = RTOL * np.cos(np.arange(nx)) * rows[:, :nx]
            factors[0] = _CANCELLING * RTOL / self._effects(rows, errors).max()
        factors[1:] = self._depths(rows, heights, low, floors).min(axis=0, where=low, initial=1.0)
        return np.where(factors < _SPARE, 10 ** np.floor(np.log10(factors.clip(_DEEPEST))), 1.0)

    def _depths(self, rows: Array, heights: Array, low: Mask, floors: Array) -> Array:
        """[row, state]: the size against which its error must count where it is ``low``, in ``floors``."""
        depths = np.ones_like(heights)
        # A seed passes its relative error on to all that grows from it.
        seeds = low & (np.maximum.accumulate(heights[::-1])[::-1] > 1)
        if seeds.any() and (run := Depths(self._plant.at(rows[0]))).deepens(
            rows[: seeds.nonzero()[0][-1] + 1]
        ):
            depths = np.where(seeds & run.deep, heights, depths)
        # One test of all the states together spares most runs a test of each.
        elif (self._effects(rows, _PROBE * low * floors) <= _PROBE).all():
            return depths
        # What feeds a state that is followed must be followed too, and so on upstream.
        while True:
            followed = depths < _SPARE
            for alone in np.eye(self._nx, dtype=bool)[low.any(axis=0)]:
                effects = self._effects(rows, _RAISE * (low & alone) * heights * floors, followed & ~alone)
                depths = np.where(
                    low & alone, np.fmin(depths, heights / (effects[:, None] / _RAISE).clip(None, 1)), depths
                )
            if ((depths < _SPARE) == followed).all():
                return depths

    def _effects(self, rows: Array, changes: Array, followed: Mask | None = None) -> Array:
        """For each row, the most that ``changes`` of x move an observed value, or a ``followed`` rate.

        It is a share of their sizes.
        """
        both = np.vstack([rows, rows])
        both[len(rows) :, : self._nx] += changes
        if self._plant.equations.nz:
            both = nearby_consistent(self._plant, both).points
        before, after = np.split(with_outputs(self._plant, both)[:, self._observed], 2)
        moves = np.abs(after - before) / np.maximum(np.abs(before), self._least)
        # A logarithm has no value where the run's error has turned a state negative.
        moves[np.isnan(before) > np.isnan(after)] = np.inf
        if followed is not None and followed.any():
            before, after = np.split(residuals_at(self._plant, both)[:, : self._nx], 2)
            moves = np.hstack([moves, np.where(followed, np.abs(after / before - 1), 0.0)])
        return np.asarray(np.nan_to_num(moves).max(axis=1))
