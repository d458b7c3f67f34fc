"""The worst cases of one choice of the free variables, over a region of uncertain values.

The steady state is followed along rays from the centre to the border. From the worst rows on them, each
hazard is then maximised over the region, by SLSQP, since a worst case need not lie in a corner. That search
is local, so it proves nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Indices, Mask
from .following import Lines, follow, growth_rates, jacobians, linearised
from .modes import MARGIN_SHARE, slowest_rates
from .problem import SteadyProblem
from .uncertainty import Region

_RANDOM_RAYS = 32  # for a small plant, where a batch of so many costs little more than one
_RAY_ENTRIES = 100_000  # of the Jacobians on all random rays: a large plant gets fewer
_FEWEST_ROWS = 32  # on all rays together, so that few rays get short steps
_FINE, _ROUGH = 1e-5, 0.05  # of a ray: where a fold shows its eigenvalue, and enough to see that there is one
_CLIMBS, _APART = 3, 0.5  # for each hazard, and the least distance between their starts
_NEAR = 0.25  # of the spread over the rays: a hazard further from its limit does not reach it between them
_NUDGE = 1e-7  # of the region: a difference over this is a derivative, even beside a fold
_WIDEST_MARGIN = 3e-3  # of the slowest rate in the region, whose mode is then not watched as a fold
_BROKEN = 1e6  # sizes: what a limit that is not a number counts as


@dataclass(frozen=True, eq=False)
class Case:
    """The steady ``row`` (x, z, p) at a ``point`` of the region. If it is ``lost``, the last on the way."""

    point: Array
    row: Array
    lost: bool
    excess: Array


@dataclass(frozen=True)
class WorstCases:
    """The worst of the ``cases`` for each hazard, by its number, and one in which the state is ``lost``."""

    cases: dict[int, Case]
    lost: Case | None

    def unsafe(self, tolerance: float) -> list[Array]:
        """The points at which the state is lost, or an excess is above ``tolerance``."""
        passed = [case.point for hazard, case in self.cases.items() if case.excess[hazard] > tolerance]
        return passed if self.lost is None else [*passed, self.lost.point]


class _Lost(Exception):
    """Ends a climb at the point, its only argument, at which the steady state is gone."""


@dataclass(frozen=True, eq=False)
class Hazards:
    """All that can go wrong in the ``region``, each measured by an excess that is positive if it does.

    The hazards are the lower sides of the problem's exposed ranges, their upper sides, a fold, and growth.
    The excess of a limit is in its sizes, that of growth in the plant's usual slowest rate. A fold has
    -|det J| over that at the centre, which reaches zero where the state vanishes.

    Attributes:
        stable: Whether growth is a hazard.
        margin: The rate at which a stable mode must decay.
    """

    problem: SteadyProblem
    region: Region
    stable: bool
    margin: float
    seed: int | None

    def within_slowest_rate(self, centre: Array) -> "Hazards":
        """With a margin that takes no mode for a fold where the plant is merely slow, as when it is cold."""
        lines = self._rays(centre, self.region.outline(0, np.random.default_rng(self.seed)), _FINE)
        rates = slowest_rates(self.problem.plant, lines.ends[~lines.lost])
        return replace(self, margin=min(self.margin, _WIDEST_MARGIN * rates.min(initial=np.inf)))

    def cases(self, centre: Array, points: Array) -> list[Case]:
        """What becomes of the steady row ``centre`` at each of ``points``."""
        lines = self._rays(centre, points, _FINE)
        excess = self._excess(centre, lines.ends)
        return [Case(*each) for each in zip(points, lines.ends, lines.lost, excess, strict=True)]

    def look_safe(self, centre: Array) -> bool:
        """A quick test, on the rays to the corners and the extremes alone."""
        lines = self._rays(centre, self.region.outline(0, np.random.default_rng(self.seed)), _ROUGH)
        return not lines.lost.any() and bool(self._excess(centre, lines.rows).max() <= 0)

    def worst(self, centre: Array, thorough: bool) -> WorstCases:
        """The worst cases of the steady row ``centre``.

        A hazard that is far from its limit is left out, unless the search is ``thorough`` and the user
        named it.
        """
        extra = min(_RANDOM_RAYS, _RAY_ENTRIES // (self.problem.unknowns**2 + 1))
        outline = self.region.outline(extra, np.random.default_rng(self.seed))
        outline = outline if len(outline) else np.zeros((1, len(self.region.names)))
        lines = self._rays(centre, outline, _FINE)
        points, excess = outline[lines.numbers] * lines.shares[:, None], self._excess(centre, lines.rows)
        with np.errstate(invalid="ignore"):
            near = excess.max(axis=0) + _NEAR * np.ptp(excess, axis=0) > 0
        hazards = np.flatnonzero((near | (thorough & self.named)) & np.isfinite(excess).all(axis=0)).tolist()
        if lines.lost.any():
            found = self.cases(centre, points[excess[:, hazards].argmax(axis=0)])
            return WorstCases(
                dict(zip(hazards, found, strict=True)), self._worst_loss(centre, outline, lines)
            )
        worst = {}
        for hazard in hazards:
            starts = _apart(points, np.argsort(-excess[:, hazard]), _CLIMBS if thorough else 1)
            peaks = [self._climb(centre, hazard, points[start], lines.rows[start]) for start in starts]
            worst[hazard] = max(peaks, key=lambda case: (case.lost, case.excess[hazard]))
        return WorstCases(worst, next((case for case in worst.values() if case.lost), None))

    @property
    def fold(self) -> int:
        """The number of that hazard. Growth comes after it."""
        return 2 * len(self.problem.ranges)

    @property
    def named(self) -> Mask:
        """The hazards that the user asked about: growth, and the limits but for the sides that are bounds."""
        problem = self.problem
        limited = np.array([text in problem.limits.ranges for text in problem.ranges])
        own = np.array([problem.ranges.box.lower, problem.ranges.box.upper]) != [
            problem.declared.lower,
            problem.declared.upper,
        ]
        return np.append(limited & (own | ~own.any(axis=0)), [False, True])

    def _rays(self, centre: Array, points: Array, shortest: float) -> Lines:
        longest = min(0.25, max(len(points), 1) / _FEWEST_ROWS if shortest == _FINE else 1.0)
        return follow(
            self.problem, centre, self.region.centre + self.region.shifts(points), longest, shortest
        )

    @np.errstate(all="ignore")
    def _excess(self, centre: Array, rows: Array) -> Array:
        """A column for each hazard, which is minus infinity for one that does not apply."""
        problem, ranges = self.problem, self.problem.ranges
        values = ranges.values(rows)
        sides = np.hstack([ranges.box.lower - values, values - ranges.box.upper]) / ranges.sizes.ravel()
        applies = np.tile(problem.exposed, 2) & np.isfinite([ranges.box.lower, ranges.box.upper]).ravel()
        sides = np.where(applies, np.nan_to_num(sides, nan=_BROKEN).clip(-_BROKEN, _BROKEN), -np.inf)
        matrices = jacobians(problem, np.vstack([centre, rows]))[..., : problem.unknowns]
        logarithms = np.linalg.slogdet(matrices).logabsdet
        fold = -np.exp(np.nan_to_num(logarithms[1:] - logarithms[0]).clip(max=np.log(_BROKEN)))
        return np.column_stack([sides, fold, self.growth(rows)])

    def growth(self, rows: Array) -> Array:
        """The excess of growth at each row. The program keeps a whole margin, and half of one is accepted."""
        if not self.stable:
            return np.full(len(rows), -np.inf)
        rates, usual_rate = growth_rates(self.problem, rows), self.margin / MARGIN_SHARE or 1.0
        return np.asarray(np.nan_to_num((rates + self.margin / 2) / usual_rate, nan=_BROKEN))

    def _gradient(self, centre: Array, hazard: int, row: Array) -> Array:
        """d(excess)/d(point), by central differences along the tangents, which never fall off a fold."""
        problem, axes = self.problem, self.region.axes
        moves = np.zeros((axes.shape[1], len(row)))
        moves[:, problem.uncertain_positions] = axes.T
        moves[:, : problem.unknowns] = (linearised(problem, row[None])[1][0] @ axes).T
        moves = np.nan_to_num(moves, posinf=0.0, neginf=0.0)
        sizes = np.abs(row) + problem.plant.scales[: len(row)]
        nudges = _NUDGE / np.maximum(np.abs(moves / sizes).max(axis=1), 1e-2)
        moves *= nudges[:, None]
        above, below = np.split(self._excess(centre, np.vstack([row + moves, row - moves]))[:, hazard], 2)
        return np.asarray((above - below) / (2 * nudges))

    def _worst_loss(self, centre: Array, outline: Array, lines: Lines) -> Case:
        """The point furthest beyond the nearest fold, along its normal; or else the ray that ends there."""
        nearest = int(np.argmin(lines.reached))
        normal = self._gradient(centre, self.fold, lines.ends[nearest])
        beyond, ray = self.cases(centre, np.array([self.region.furthest(normal), outline[nearest]]))
        return beyond if beyond.lost else ray

    def _climb(self, centre: Array, hazard: int, point: Array, row: Array) -> Case:
        """The local maximum of a hazard from ``row`` at ``point``, or a point where the state is lost."""
        from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

        region, steepness = self.region, np.linalg.norm(self._gradient(centre, hazard, row))
        best = latest = Case(point, row, False, self._excess(centre, row[None])[0])

        def descent(trial: Array) -> tuple[float, Array]:
            # Outside the region the state may not exist, so the excess is carried on along its gradient.
            nonlocal best, latest
            inside = region.inside(trial)
            line = follow(self.problem, latest.row, region.centre + region.shifts(inside[None]), 1.0, _FINE)
            if line.lost[0]:
                raise _Lost(inside)
            latest = Case(inside, line.ends[0], False, self._excess(centre, line.ends)[0])
            best = max(best, latest, key=lambda case: case.excess[hazard])
            gradient = self._gradient(centre, hazard, latest.row)
            return -(latest.excess[hazard] + gradient @ (trial - inside)) / steepness, -gradient / steepness

        borders = [
            NonlinearConstraint(lambda s: s @ s, -np.inf, 1.0, lambda s: 2 * s[None]),
            *(LinearConstraint(*each) for each in _walls(region)),
        ]
        try:
            if steepness > 0:
                minimize(
                    descent,
                    point,
                    jac=True,
                    method="SLSQP",
                    bounds=Bounds(region.box.lower, region.box.upper),
                    constraints=borders if region.is_round else (),
                    options={"ftol": 1e-10, "maxiter": 30},
                )
        except _Lost as lost:
            return self.cases(centre, lost.args[0][None])[0]
        return best


def _walls(region: Region) -> Iterator[tuple[Array, float, float]]:
    """The bounds of the variables that cut the region, as (normal, lower, upper) on a point."""
    for axis, lower, upper in zip(region.axes, region.room.lower, region.room.upper, strict=True):
        if min(-lower, upper) < (length := np.linalg.norm(axis)):
            yield axis / length, lower / length, upper / length


def _apart(points: Array, ranked: Indices, count: int) -> list[int]:
    """The first ``count`` of the ``ranked`` numbers whose points lie apart from each other."""
    chosen: list[int] = []
    for number in ranked.tolist():
        if len(chosen) < count and (np.abs(points[chosen] - points[number]).max(axis=1) > _APART).all():
            chosen.append(number)
    return chosen
