"""The measurements that an experiment may make, and what each would tell of the estimates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arguments.deviations import Deviation
from ..arrays import Array, Indices
from ..box import Box
from ..errors import SolveError
from ..model.plant import Plant
from ..solvers.integrate.log import Log
from ..solvers.integrate.sensitivity import Differences, Sensitivity
from .misfit import share_of_information

TIME = "time"

_RTOL = 1e-10  # the search differentiates the sensitivities once more
_ROWS, _RUNS, _TIMES = 2000, 60, 60  # candidates: each number costs about a fifth of a second
_MOST_LEVELS = 200  # of one variable: the optimum is then within the reach of a local search
_MOST_CORNERS = 6  # variables whose corners are all tried; of more, the random points reach many
_NEGLIGIBLE = 1e-12  # of a value's information: it lies over seven sigmas beyond a detection limit
_FINEST = 1e-6  # of a range from zero: where the geometric levels begin, unless something happens below
_RUNGS = 10.0 ** np.arange(-24, -5, 2)  # of such a range; a first-order transient is felt over three decades
_A_DECADE = 4  # levels, at least: one of them then shows 95 % of the peak of a first-order transient
_FELT = 1e-2  # of an effect's largest value


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """A point holds the values of ``names`` within ``box``. With states, each has a run of its own.

    ``detectable`` holds the detection limits of the channels.
    """

    plant: Plant
    names: Sequence[str]
    box: Box
    estimated: Sequence[str]
    sigmas: Mapping[str, Deviation]
    by_differences: bool
    detectable: Box

    @np.errstate(all="ignore")
    def effects(self, points: Array) -> Array:
        """[point, channel, estimate]: the sensitivities in standard deviations, NaN where the model fails."""
        values, sensitivities = self.responses(points)
        sigmas = np.column_stack(
            [each.at(column) for each, column in zip(self.sigmas.values(), values.T, strict=True)]
        )
        shares = share_of_information(self._margins(values))[..., None]
        effects = np.where(shares < _NEGLIGIBLE, 0.0, np.sqrt(shares) * sensitivities / sigmas[..., None])
        usable = np.asarray(np.isfinite(effects).all(axis=(1, 2)) & np.isfinite(values).all(axis=1))
        return np.where(usable[:, None, None], effects, np.nan)

    def responses(self, points: Array) -> tuple[Array, Array]:
        """The values [point, channel] and their sensitivities [point, channel, estimate]."""
        values = np.full((len(points), len(self.sigmas)), np.nan)
        sensitivities = np.full((*values.shape, len(self.estimated)), np.nan)
        runs = self._runs(points)
        while runs:
            rows, log, vector = runs.pop()
            try:
                values[rows], sensitivities[rows] = self._sensitivity.along(log, vector, _RTOL)
            except SolveError:
                # One row without a root, or one late time, fails all that share its call.
                for half in np.array_split(np.arange(len(rows)), 2) if len(rows) > 1 else ():
                    runs.append(
                        (rows[half], replace(log, values=log.values[half], times=log.times[half]), vector)
                    )
        return values, sensitivities

    def vectors(self, points: Array) -> Array:
        """The plant's (x, z, p) where each of ``points`` is measured, in any order."""
        runs = Sensitivity(self.plant, list(self.plant.variables)[: len(self.plant.vector)], [])
        return np.vstack([runs.along(log, vector, _RTOL)[0] for _, log, vector in self._runs(points)])

    def candidates(self) -> Array:
        """Points all over the box. With states, each setting of the conditions has the same many times."""
        if TIME not in self.names:
            return self._settings(range(len(self.names)), _ROWS)
        clock = self.names.index(TIME)
        settings = self._settings([at for at in range(len(self.names)) if at != clock], _RUNS)
        times = self._levels(clock, _TIMES // 2)
        return np.insert(
            np.repeat(settings, len(times), axis=0), clock, np.tile(times, len(settings)), axis=1
        )

    @cached_property
    def finest(self) -> Array:
        """For each variable, the least value and the least change that the search must resolve."""
        lower, widths = self.box.lower, self.box.upper - self.box.lower
        shares = [self._finest_share(at) if end == 0 else _FINEST for at, end in enumerate(lower)]
        return np.asarray(np.minimum(shares * widths, np.where(lower > 0, lower, np.inf)))

    def _finest_share(self, position: int) -> float:
        """The share of a range from zero below which the effects stay as they are at zero.

        A fast reaction may be over in a millionth of a generous range of times. The other variables are tried
        at their ends and their middle.
        """
        settings = np.linspace(self.box.lower, self.box.upper, 3)
        shares = np.append(_RUNGS, [1e-4, 1e-2, 1.0])
        points = np.repeat(settings[:, None], len(shares), axis=1)
        points[..., position] = shares * self.box.upper[position]
        effects = np.nan_to_num(self.effects(np.vstack([*points]))).reshape(*points.shape[:2], -1)
        felt = np.abs(effects - effects[:, :1]) > _FELT * np.abs(effects).max(axis=(0, 1))
        first = np.append(felt.any(axis=(0, 2)), True).argmax()
        # Effects that never settle, as those of a logarithm, have no scale of their own.
        return float(_RUNGS[first - 1]) if 1 < first < len(_RUNGS) else _FINEST

    def _margins(self, values: Array) -> Array:
        """[point, channel]: by how many standard deviations each value lies inside its detection limits."""
        margins = np.full(values.shape, np.inf)
        for side, limits in ((1, self.detectable.lower), (-1, self.detectable.upper)):
            for at in np.flatnonzero(np.isfinite(limits)):
                sigma, own = list(self.sigmas.values())[at], values[:, at]
                in_logarithms = sigma.relative and limits[at] > 0
                gaps = np.log(own.clip(0) / limits[at]) if in_logarithms else own - limits[at]
                sizes = sigma.amount if in_logarithms else sigma.at(own)
                margins[:, at] = np.fmin(margins[:, at], side * gaps / sizes)
        return margins

    def _settings(self, positions: Sequence[int], count: int) -> Array:
        """About ``count`` rows of values: the levels of one variable, or seeded points and the corners."""
        levels = [self._levels(at, min(count // 2, _MOST_LEVELS)) for at in positions]
        if len(levels) < 2:
            return np.array([*itertools.product(*levels)])
        # Optimal points lie mostly on the faces of the box, so a third of the values are put there.
        shares = np.random.default_rng(0).uniform(-0.25, 1.25, (count, len(levels))).clip(0, 1)
        if len(levels) <= _MOST_CORNERS:
            shares = np.vstack([shares, *itertools.product((0, 1), repeat=len(levels))])
        return np.unique(np.column_stack([*map(np.quantile, levels, shares.T)]), axis=0)

    def _levels(self, position: int, count: int) -> Array:
        """``count`` even values of one variable and, if it spans decades, as many geometric ones or more."""
        lower, upper = self.box.lower[position], self.box.upper[position]
        levels = np.linspace(lower, upper, count)
        if 0 <= 10 * lower < upper:
            least = lower or self.finest[position]
            count = max(count, round(_A_DECADE * np.log10(upper / least)))
            return np.union1d(levels, np.geomspace(least, upper, count))
        return levels

    def _runs(self, points: Array) -> list[tuple[Indices, Log, Array]]:
        """The positions among ``points`` that one call serves, with its log and the plant's vector."""
        plant, names = self.plant, tuple(self.names)
        if TIME not in names:
            rows = np.arange(len(points))
            return [(rows, Log(names, points, rows.astype(float)), plant.vector)]
        times, settings = points[:, names.index(TIME)], np.delete(points, names.index(TIME), axis=1)
        runs = []
        for setting in np.unique(settings, axis=0):
            rows = np.flatnonzero((settings == setting).all(axis=1))
            rows, vector = rows[np.argsort(times[rows])], plant.vector.copy()
            vector[[plant.index(name) for name in names if name != TIME]] = setting
            runs.append((rows, Log((), np.empty((len(rows), 0)), times[rows]), vector))
        return runs

    @cached_property
    def _sensitivity(self) -> Sensitivity | Differences:
        method = Differences if self.by_differences else Sensitivity
        return method(self.plant, list(self.sigmas), self.estimated)
