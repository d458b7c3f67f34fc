"""Curves of folds, Hopf points and branch points as two parameters move, and several of them on one map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import plots
from ...arrays import Array
from ...errors import InputError, SolveError, listing, require_free_names
from ...model.cautions import cautions_at
from ...model.plant import Plant
from ...model.variables import Bounds
from ...results import Result, Summary, names_or_axes_first
from ...solvers.continuation.path import Metric, Node, Path
from ...solvers.continuation.sign_changes import refined, sign_changes
from ...solvers.continuation.tracing import TracedPath, trace
from ...verbs import verb
from .defining import DefiningSystem, Kind
from .locating import Guess, expansion_at, fold_test_functions, locate_degeneracy, solve_near, start_at
from .points import (
    BogdanovTakens,
    BranchPoint,
    Cusp,
    Fold,
    Hopf,
    SpecialPoint,
    Stop,
    points_overview,
    points_table,
    stops_of,
    tabled_names,
    values_table,
    warn_of,
)
from .ranges import outside_ranges, range_of, spans_decades, with_two_ranges

_DEGENERACIES: tuple[Kind, Kind] = ("cusp", "bogdanov_takens")
_KINDS: dict[type[SpecialPoint], Kind] = {Fold: "fold", Hopf: "hopf", BranchPoint: "branch"}
_OWN_COLUMNS, _HOPF_COLUMNS = ("residual", "point"), ("frequency", "lyapunov")
_CROSSING = 1e-8  # of its terms: an equation that needs a larger shift has branches that only come close


@dataclass(frozen=True)
class _Row:
    vector: Array
    facts: Mapping[str, float]
    special: SpecialPoint | None = None


@verb
def bifurcation_curve(point: Fold | Hopf | BranchPoint, ranges: Mapping[str, Bounds]) -> "BifurcationCurve":
    """The curve of folds, Hopf points or branch points through ``point``, in the plane of two parameters.

    Pseudo-arclength steps follow the point's defining equations, and IPOPT solves them for each row. A curve
    of folds passes through its cusps and Bogdanov-Takens points, which are located by their own equations.
    A curve of Hopf points ends at a Bogdanov-Takens point, since beyond it lie only neutral saddles. A branch
    point has a curve if the crossing survives a change of both parameters, as washout does.

    Args:
        point: One of the ``folds``, ``hopfs`` or ``branch_points`` of a `continuation`.
        ranges: Two inputs, disturbances or parameters, each with a range (lower, upper) that holds the point.

    Returns:
        A `BifurcationCurve`, whose ``table`` has the points in order along the curve, and whose ``cusps`` and
            ``bogdanov_takens`` are its special points.

    Examples:
        Ignition and extinction of an adiabatic CSTR meet in a cusp at B = 4 and Da = exp(-2).

        >>> b = cr.PlantBuilder("adiabatic CSTR")
        >>> x = b.state("x", 0.0, bounds=(0, 1))
        >>> Da, B = b.input("Da", 0.02, bounds=(0.001, 0.1)), b.parameter("B", 8.0)
        >>> b.ode(x, Da * (1 - x) * ca.exp(B * x) - x)
        >>> fold = cr.continuation(b.build(), "Da", (0.001, 0.1)).folds[0]
        >>> (cusp,) = cr.bifurcation_curve(fold, {"Da": (0.001, 0.2), "B": (3, 9)}).cusps
        >>> print(f"{cusp['B']:.3f} {cusp['Da']:.4f}")
        4.000 0.1353
    """
    start = _start(point, ranges)
    system, path = start.system, _path(start)
    found = trace(path, start.guess)
    if found is None:
        raise SolveError(
            f"No curve leads away from this {point.kind} within the ranges and the plant's bounds. It may be "
            "degenerate; start from another point, or vary other parameters."
        )
    rows = {"fold": _fold_rows, "hopf": _hopf_rows, "branch": _crossing_rows}[system.kind](start, path, found)

    # The bound on κ is the Bogdanov-Takens point, which is no early stop.
    ends = [end for end in found.ends if end.reason != "bound" or end.culprit < len(system.positions)]
    stops = warn_of(stops_of(system, ends, 0, "The curve"))
    table = values_table(system.plant, system.parameters, [row.vector for row in rows])
    table = pd.concat([table, pd.DataFrame([row.facts for row in rows])], axis=1)
    table["point"] = [row.special.kind if row.special else "" for row in rows]
    points = tuple(row.special for row in rows if row.special)
    return BifurcationCurve(system.plant, point.kind, system.parameters, table, points, stops)


def _start(point: Fold | Hopf | BranchPoint, ranges: Mapping[str, Bounds]) -> Guess:
    if type(point) not in _KINDS:
        raise InputError(
            f"A curve starts at one of the folds or hopfs of a continuation, or at a branch point, "
            f"not at a {type(point).__name__}."
        )
    plant = with_two_ranges(point.plant, ranges)
    for name in outside_ranges(point, plant, ranges):
        lower, upper = range_of(plant, name)
        raise InputError(f"The {point.kind} has {name} = {point[name]:g}, outside {lower:g} to {upper:g}.")
    system = DefiningSystem(plant, _KINDS[type(point)], tuple(ranges))
    require_free_names(
        tabled_names(plant, system.parameters),
        (*_OWN_COLUMNS, *(_HOPF_COLUMNS if isinstance(point, Hopf) else ())),
    )
    place = plant.vector[system.positions]
    frequency = point.frequency if isinstance(point, Hopf) else 0.0
    return start_at(system, place, _metric(system).sizes(place), frequency)


def _metric(system: DefiningSystem) -> Metric:
    """Nothing is known of the curve but one point, so the states may go as far as their own size."""
    plant, count = system.plant, system.count
    place, box = plant.vector[system.positions], system.box()[: len(system.positions)]
    scales = plant.scales[system.positions]
    reach = 0.5 * np.where(np.abs(place) > 1e-3 * scales, np.abs(place), scales)
    reach[count:] = np.inf
    return Metric.around(box.clip(np.array([place - reach, place, place + reach])), scales)


def _path(start: Guess) -> Path:
    system, box = start.system, start.system.box()
    metric = _metric(system)
    if system.kind == "hopf":
        box.lower[-1] = 0.0

    def watch(point: Array, jacobian: Array) -> Array:
        return fold_test_functions(start, metric, point, jacobian) if system.kind == "fold" else np.empty(0)

    return Path(system.function, system.given(start.units), box, system.limits(), metric, watch)


def _fold_rows(start: Guess, path: Path, found: TracedPath) -> list[_Row]:
    def test_functions(node: Node) -> Array:
        return node.readings

    nodes = refined(path, found.nodes, test_functions)
    rows = [_solved(start, path, node) for node in nodes]
    for bracket in sign_changes(path, nodes, test_functions):
        for which in np.flatnonzero(bracket.changed):
            root = bracket.root(int(which))
            rows[bracket.interval] += _special(_DEGENERACIES[which], start, path, root, {})
    return [row for group in rows for row in group]


def _hopf_rows(start: Guess, path: Path, found: TracedPath) -> list[_Row]:
    rows = []
    for node in found.nodes:
        if node.point[-1] > 0:
            rows += _solved(start, path, node)
        else:
            rows += _special("bogdanov_takens", start, path, node.point, {"frequency": 0.0})
    return rows


def _crossing_rows(start: Guess, path: Path, found: TracedPath) -> list[_Row]:
    if max(abs(node.point[-1]) for node in found.nodes) > _CROSSING:
        raise SolveError(
            f"This branch point has no curve: the branches part as {listing(start.system.parameters)} change."
        )
    return [row for node in found.nodes for row in _solved(start, path, node)]


def _special(kind: Kind, start: Guess, path: Path, point: Array, facts: Mapping[str, float]) -> list[_Row]:
    """The row of a cusp or a Bogdanov-Takens point; none if a test function only jumped at a switch."""
    place = point[path.coordinates]
    special = locate_degeneracy(kind, start.system, place, path.metric.sizes(place))
    return [_Row(special.plant.vector, {**facts, "residual": special.residual}, special)] if special else []


def _solved(start: Guess, path: Path, node: Node) -> list[_Row]:
    """The row that IPOPT finds with one coordinate pinned; none where the node is singular."""
    system, sizes = start.system, node.sizes[path.coordinates]
    # The fastest coordinate crosses the curve best, but one that has arrived on its bound must stay there.
    on_bound = (node.point == path.box.lower) | (node.point == path.box.upper)
    speeds = np.abs(node.tangent / node.sizes) * np.where(on_bound, 1e3, 1.0)
    found = solve_near(Guess(system, node.point, start.units), sizes, int(speeds[path.coordinates].argmax()))
    if found is None:
        return []
    facts = {}
    if system.kind == "hopf":
        facts["frequency"] = start.units.rate * float(np.sqrt(found.point[-1]))
        facts["lyapunov"] = expansion_at(system, found.point, sizes).lyapunov(facts["frequency"])
    return [_Row(system.vectors(found.point), {**facts, "residual": found.residual})]


@dataclass(frozen=True, eq=False, repr=False)
class BifurcationCurve(Result):
    """The points of one ``kind``, such as folds, in the plane of two ``parameters``.

    Attributes:
        plant: The plant whose points these are.
        kind: The kind of point that the curve is made of.
        parameters: The names of the two parameters.
        table: The points in order along the curve: their values, the ``residual`` of their equations, and the
            kind of special ``point`` if the row is one. Hopf points have ``frequency`` and ``lyapunov`` too.
        points: The special points, in the same order.
        stops: Where and why the curve ends inside the ranges.
    """

    plant: Plant
    kind: str
    parameters: tuple[str, ...]
    table: pd.DataFrame
    points: tuple[SpecialPoint, ...]
    stops: tuple[Stop, ...]

    @property
    def cusps(self) -> list[Cusp]:
        return [point for point in self.points if isinstance(point, Cusp)]

    @property
    def bogdanov_takens(self) -> list[BogdanovTakens]:
        return [point for point in self.points if isinstance(point, BogdanovTakens)]

    def holds(self, point: SpecialPoint) -> bool:
        """Whether ``point`` is of this kind and lies on the curve, as nearly as its rows can tell."""
        names = [*self.parameters, *self.plant.names("state", "algebraic")]
        rows, place = self.table[names].to_numpy(), point.values[names].to_numpy()
        sizes = np.ptp(rows, axis=0) + 1e-6 * self.plant.scales[[self.plant.index(name) for name in names]]
        distances = np.linalg.norm((rows - place) / sizes, axis=1)
        chords = np.linalg.norm(np.diff(rows, axis=0) / sizes, axis=1)
        return point.kind == self.kind and bool((distances[:-1] + distances[1:] <= 1.02 * chords).any())

    def summary(self) -> Summary:
        headline = f"Curve of {self.kind}s of {self.plant.name} in {' and '.join(self.parameters)}"
        tables = {"Ends": self._ends(), "Special points": points_overview(self.points)}
        return Summary(headline, tables, tuple(stop.message for stop in self.stops))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"curve": self.table.rename_axis("row"), "points": points_table(self.points)}

    @names_or_axes_first
    def plot(self, x: str | None = None, y: str | None = None, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The curve in the plane of ``x`` and ``y``, by default its two parameters, on ``ax`` if given."""
        return OperatingMap([self]).plot(x, y, ax)

    def _ends(self) -> pd.DataFrame:
        names = [*self.parameters, *self.plant.names("state")]
        ends = self.table[names].iloc[[0, -1]].set_axis(["first", "last"])
        return ends.rename(columns=lambda name: self.plant.variable(name).label).T

    def _cautions(self) -> tuple[str, ...]:
        return cautions_at(self.plant, self.table)

    def _record(self) -> Mapping[str, Any]:
        return {
            "kind": self.kind,
            "ranges": {name: range_of(self.plant, name) for name in self.parameters},
            "cusps": [point.to_dict() for point in self.cusps],
            "bogdanov_takens": [point.to_dict() for point in self.bogdanov_takens],
            "stops": [stop.message for stop in self.stops],
        }


class OperatingMap(Result, list[BifurcationCurve]):
    """Curves in the same two parameters, as a list. They part the plane into regions of like behaviour.

    Each item is a `BifurcationCurve`, and ``plot()`` draws them together.

    Attributes:
        notes: What bears on the curves, in sentences.
    """

    def summary(self) -> Summary:
        curves = ", ".join(f"one of {curve.kind}s" for curve in self)
        headline = f"Curves of {self[0].plant.name} in {' and '.join(self[0].parameters)}: {curves}"
        notes = tuple(stop.message for curve in self for stop in curve.stops)
        return Summary(headline, {"Special points": points_overview(self._distinct_points())}, notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        curves = pd.concat(dict(enumerate(curve.table for curve in self)), names=["curve", "row"])
        return {"curves": curves, "points": points_table(self._distinct_points())}

    @names_or_axes_first
    def plot(self, x: str | None = None, y: str | None = None, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The curves in the plane of ``x`` and ``y``, by default their two parameters, on ``ax`` if given."""
        plant, parameters = self[0].plant, self[0].parameters
        x = x or next(name for name in parameters if name != y)
        y = y or next(name for name in parameters if name != x)
        others = [name for name in (x, y) if name not in parameters]
        plant.require(others, "state", "algebraic", "output", purpose="an axis")
        labels = {name: plant.variable(name).label for name in (x, y)}
        logs = [name in parameters and spans_decades(*range_of(plant, name)) for name in labels]
        return plots.plot_map([(curve.kind, curve.table) for curve in self], labels, logs, ax)

    def _distinct_points(self) -> list[SpecialPoint]:
        """A Bogdanov-Takens point lies on two curves, and is listed once."""
        by_place: dict[tuple[str, ...], SpecialPoint] = {}
        for point in (point for curve in self for point in curve.points):
            by_place.setdefault(tuple(f"{point[name]:.6g}" for name in point.parameters), point)
        return list(by_place.values())

    def _cautions(self) -> tuple[str, ...]:
        return cautions_at(self[0].plant, pd.concat([curve.table for curve in self]))

    def _record(self) -> Mapping[str, Any]:
        return {"curves": [curve.to_dict() for curve in self]}
