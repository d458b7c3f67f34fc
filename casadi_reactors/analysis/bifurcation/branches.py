"""From steady states all over a parameter's range to distinct branches with their special points."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from ...arrays import Array, Indices, Mask
from ...errors import warn
from ...model.plant import Plant
from ...model.smoothing import is_kinked
from ...solvers.continuation.path import Metric, Node, Path
from ...solvers.continuation.projection import is_self_amplifying, project, relaxed, roundoff
from ...solvers.continuation.sign_changes import Bracket, above_noise, refined, sign_changes
from ...solvers.continuation.tracing import TracedPath, covered, trace
from ...solvers.roots.steady import record_roots, solve_steady, steady_violations
from ...solvers.tolerances import ROUNDING
from ..spectrum import Spectrum, state_matrix
from ..steady_search import spread_starts
from .defining import DefiningSystem, Units
from .locating import locate_fold, locate_hopf
from .points import BranchPoint, Corner, SpecialPoint, Stop, stops_of
from .ranges import range_of, spread_over

_INSIDE = 1e-6  # of the range: off a degenerate end, yet within any branch that reaches it
_BESIDE = 1e-4  # of the range: off a round value, yet on the branch of the plant's own state
_MOST_ROUNDOFF = 1e-9  # of value and scale: the corrector could not converge from a less certain seed
_FARTHEST = 1e15  # scales: beyond this, terms of ordinary size are lost in rounding
_MOST_BRANCHES = 200  # more cannot be told apart in a figure, and mostly are a continuum
_FRINGE = 1e-4  # of the range: this near an end, a model without flow or gain is too singular to follow
_UNRESOLVED = 1e-2  # of a floor or an extent: less than half of the longest step
_MOST_DEEPENINGS = 8  # each follows some eight decades more
_SAME_CROSSING = 1e-5  # of a size: bisection places a crossing no better

# The test functions: the parameter's derivative, the orientation, and then the real parts of the eigenvalues.
_TURN, _CROSSING, _RATES = 0, 1, 2
_VERTICAL = 1e-9  # a derivative of the parameter below this has no sign
_ABRUPT = 1e-2  # of its usual size: a real part that changes by more has jumped
_CROSSING_UNCERTAINTY = 1e-4  # the length of path over which a crossing is uncertain


@dataclass(frozen=True)
class Seeds:
    """Rows (x, z, parameter) that are steady, and the metric that suits the branches through them."""

    points: Array
    metric: Metric


def find_seeds(system: DefiningSystem, starts: int, rng: np.random.Generator) -> Seeds | None:
    """The starts are those of `steady_states`, at values all over the range.

    A small isola lies between those values, so further starts have the parameter set free.
    """
    plant, (parameter,) = system.plant, system.parameters
    vectors, pinned = spread_starts(plant, starts, rng)
    vectors[:, plant.index(parameter)] = _values(plant, parameter, starts, rng)
    rested = relaxed(plant, vectors, pinned)
    searches = (
        solve_steady(plant, np.vstack([vectors[::3], rested])),
        project(plant, parameter, *_isola_starts(plant, parameter, rested, pinned, rng)),
    )
    for method, roots in zip(
        ("Newton's method", "Newton's method with the parameter free"), searches, strict=True
    ):
        record_roots(method, roots)
    found = np.vstack([roots.points[roots.converged] for roots in searches])

    # No branch can be followed from a singular point, such as an integrator that has wound up.
    points, scales = found[:, system.positions], plant.scales[system.positions]
    roundoffs = roundoff(plant, parameter, found)
    usable = (roundoffs < _MOST_ROUNDOFF * (np.abs(points) + scales)) & (np.abs(points) < _FARTHEST * scales)
    points, roundoffs = points[usable.all(axis=1)], roundoffs[usable.all(axis=1)]
    return (
        Seeds(points, _metric(points, roundoffs, scales, range_of(plant, parameter))) if len(points) else None
    )


def _values(plant: Plant, parameter: str, count: int, rng: np.random.Generator) -> Array:
    """The first is near the plant's own. The ends get many, since a branch may barely reach the range."""
    lower, upper = range_of(plant, parameter)
    shares = (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
    values = rng.permutation(spread_over(lower, upper, shares))
    # Round values are often degenerate: with no flow or no gain, steady states may form a continuum.
    first = lower + _INSIDE * min(upper - lower, abs(lower) or np.inf)
    last = upper - _INSIDE * min(upper - lower, abs(upper) or np.inf)
    own = plant[parameter] + _BESIDE * min(upper - lower, plant.variable(parameter).scale)
    values[0::16] = np.clip(own, first, last)
    values[5::16], values[10::16] = first, last
    return values


def _isola_starts(
    plant: Plant, parameter: str, rested: Array, pinned: Indices, rng: np.random.Generator
) -> tuple[Array, Indices]:
    """Half of an isola consists of saddles, so most of these starts lie around rows that would run away."""
    count, promising = len(rested), np.flatnonzero(is_self_amplifying(plant, rested, pinned))
    parents = rng.choice(promising, count // 2) if promising.size else promising
    children, rows = rested[parents], np.arange(len(parents))
    parameter_columns = np.full_like(parents, plant.index(parameter))
    for columns, spread in ((pinned[parents], 0.1), (parameter_columns, 0.5)):
        values = children[rows, columns]
        reach = np.fmin(np.abs(values), (plant.upper - plant.lower)[columns])
        moves = spread * reach * rng.standard_normal(len(rows))
        children[rows, columns] = plant.box[columns].advance(values, moves)
    vectors = np.vstack([rested[::4], relaxed(plant, children, pinned[parents])])
    return vectors, np.append(pinned[::4], pinned[parents])


def _metric(points: Array, roundoffs: Array, scales: Array, span: tuple[float, float]) -> Metric:
    """A metric that covers the whole range, wherever the seeds lie."""
    ends = np.column_stack([points[[0, 0], :-1], span])
    scales = np.append(scales[:-1], min(scales[-1], _INSIDE * np.abs(span).max()))
    return Metric.around(np.vstack([points, ends]), scales, np.vstack([roundoffs, roundoffs[[0, 0]]]))


@dataclass(frozen=True)
class Branch:
    rows: "list[Row]"
    stops: list[Stop]


def trace_branches(system: DefiningSystem, seeds: Seeds) -> list[Branch]:
    """One branch for each seed that lies on no earlier one.

    How many decades a coordinate needs shows only on the way, so the branches may be traced more than once.
    """
    metric = seeds.metric
    for _ in range(_MOST_DEEPENINGS):
        branches = _branches(system, seeds.points, metric)
        floors = np.min(
            [metric.floors, *(_floors_needed(system, metric, branch) for branch in branches)], axis=0
        )
        if (floors == metric.floors).all():
            break
        metric = replace(metric, floors=floors)
    return branches


def _floors_needed(system: DefiningSystem, metric: Metric, branch: Branch) -> Array:
    """The floors of the metric, lowered where the branch does something far below them.

    That is so if the states still move while the parameter is all but zero, as on the way to extinction, and
    if a model without a switch seems to have a corner.
    """
    points = np.array([row.vector[system.positions] for row in branch.rows])
    deep = (points != 0) & (np.abs(points) < _UNRESOLVED * metric.floors)
    needed, (lower, upper) = np.zeros(deep.shape, dtype=bool), range_of(system.plant, *system.parameters)
    moves = (np.abs(np.diff(points, axis=0)) / metric.extents)[deep[:-1, -1] & deep[1:, -1], :-1].sum(axis=0)
    needed[:, -1] = lower * upper >= 0 and moves.max(initial=0.0) > _UNRESOLVED
    corners = [isinstance(row.special, Corner) for row in branch.rows]
    if any(corners) and not is_kinked(system.plant.equations):
        needed[corners] = True
    smallest = np.where(deep & needed, np.abs(points), np.inf).min(axis=0)
    return np.asarray(np.minimum(metric.floors, _UNRESOLVED * smallest))


def _branches(system: DefiningSystem, seeds: Array, metric: Metric) -> list[Branch]:
    given = system.given(Units(system.plant.scales[: system.count]))
    watch, kinked = partial(read_rates, system), system.count * is_kinked(system.plant.equations)
    path = Path(system.function, given, system.box(), system.limits(), metric, watch, kinked)
    branches = []
    for number, found in enumerate(_distinct_traces(system, path, seeds)):
        # An end of the range is often degenerate, as with no flow or no gain, and cannot quite be reached.
        ends = [end for end in found.ends if not (end.failed and _in_fringe(system, end.point))]
        stops = stops_of(system, ends, number, f"Branch {number}")
        branches.append(Branch(branch_rows(system, path, _without_wandering(system, found.nodes)), stops))
    return branches


def _without_wandering(system: DefiningSystem, nodes: list[Node]) -> list[Node]:
    """Beside a continuum at an end of the range, as with no flow, rounding turns a path to and fro."""
    is_lost = _in_fringe(system, np.array([node.point for node in nodes]))
    is_lost[is_lost] = [_row(system, node).undecided for node in compress(nodes, is_lost)]
    turns = np.diff([node.tangent[-1] > 0 for node in nodes])
    kept = np.flatnonzero(~is_lost)
    return nodes[kept[0] : kept[-1] + 1] if (turns & is_lost[1:]).any() and len(kept) > 1 else nodes


def special_points(system: DefiningSystem, branches: list[Branch]) -> tuple[SpecialPoint, ...]:
    """In rising order of the parameter. A point where branches cross is met on each, and is listed once."""
    points: list[SpecialPoint] = []
    crossings: list[Array] = []
    for point in (row.special for branch in branches for row in branch.rows if row.special):
        if isinstance(point, BranchPoint):
            place, scales = point.plant.vector[system.positions], point.plant.scales[system.positions]
            near = _SAME_CROSSING * (np.abs(place) + scales)
            if any((np.abs(other - place) < near).all() for other in crossings):
                continue
            crossings.append(place)
        points.append(point)
    return tuple(sorted(points, key=lambda point: point[system.parameters[0]]))


def _distinct_traces(system: DefiningSystem, path: Path, seeds: Array) -> list[TracedPath]:
    traces: list[TracedPath] = []
    while len(seeds) and len(traces) < _MOST_BRANCHES:
        found, seeds = trace(path, seeds[0]), seeds[1:]
        if found is None:
            continue
        seeds = seeds[~covered(path, found.nodes, seeds)]
        failures = [end.point for end in found.ends if end.failed]
        if any(_in_fringe(system, point) for point in failures):
            seeds = seeds[~_in_fringe(system, seeds)]
        places = np.array([node.point for node in found.nodes])
        if failures and _in_fringe(system, places).all():
            continue
        # A seed next to a singular point is too uncertain to be recognised, and repeats a branch.
        samples = places[np.array([1, 3, 5]) * len(places) // 6]  # the middle of each third
        if not any(covered(path, earlier.nodes, samples).all() for earlier in traces):
            traces.append(found)
    if len(seeds):
        warn(f"There are more than {_MOST_BRANCHES} branches, and no more were traced. Narrow the bounds.")
    return traces


def _in_fringe(system: DefiningSystem, points: Array) -> Mask:
    """Whether the parameter is all but at an end of its range."""
    variable, values = system.plant.variable(*system.parameters), points[..., -1]
    fringe = _FRINGE * min(variable.upper - variable.lower, variable.scale)
    return np.asarray(np.minimum(values - variable.lower, variable.upper - values) < fringe)


@dataclass(frozen=True)
class Row:
    """One row of a diagram: the plant's (x, z, p), the rightmost real part, and the special point if any."""

    vector: Array
    growth: float
    stable: bool
    special: SpecialPoint | None = None
    undecided: bool = False


def read_rates(system: DefiningSystem, point: Array, jacobian: Array) -> Array:
    """The real parts of the eigenvalues, rightmost first, and in a second row the error of each."""
    equations = system.plant.equations
    spectrum = Spectrum.if_clear(state_matrix(jacobian, equations.nx, equations.nz))
    spectrum = spectrum or Spectrum.at(system.plant.at(system.vectors(point)))
    return np.array([spectrum.eigenvalues.real, spectrum.errors])


def branch_rows(system: DefiningSystem, path: Path, nodes: list[Node]) -> list[Row]:
    """The rows of a branch: its nodes, more where two special points may hide, and those points.

    Counting the eigenvalues on the right of the axis cannot mistake a neutral saddle for a Hopf point.
    """
    typical = np.median(np.abs([node.readings[0] for node in nodes]), axis=0)

    def test_functions(node: Node) -> Array:
        rates, noise = node.readings
        turn = above_noise(node.tangent[-1:] / node.sizes[-1], _VERTICAL)
        return np.concatenate([turn, [node.orientation], above_noise(rates, noise + ROUNDING * typical)])

    nodes = refined(path, nodes, lambda node: np.delete(test_functions(node), _CROSSING))
    rows = [[_row(system, node)] for node in nodes]
    found = sign_changes(path, nodes, test_functions)
    for bracket in found:
        if _turns_at_a_fork(path, bracket, found):
            continue
        if point := _identify(system, path, bracket, typical):
            growth = max(point.eigenvalues.real, default=np.nan)
            rows[bracket.interval].append(Row(point.plant.vector, growth, False, point))
    return [row for group in rows for row in group]


def _row(system: DefiningSystem, node: Node) -> Row:
    rates, noise = node.readings
    stable, unstable = bool((rates < -noise).all()), (rates > noise).any()
    return Row(
        system.vectors(node.point), max(rates, default=np.nan), stable, undecided=not (stable or unstable)
    )


def _turns_at_a_fork(path: Path, bracket: Bracket, others: list[Bracket]) -> bool:
    """The side branch of a pitchfork turns where it crosses, and that is no fold."""
    if bracket.changed[_CROSSING] or not bracket.changed[_TURN]:
        return False
    crossings = (other.first for other in others if other.changed[_CROSSING])
    return any(
        path.length(bracket.first.point - node.point, node) < _CROSSING_UNCERTAINTY for node in crossings
    )


def _identify(system: DefiningSystem, path: Path, bracket: Bracket, typical: Array) -> SpecialPoint | None:
    """What happens in ``bracket``. ``typical`` holds the usual size of each eigenvalue's real part."""
    plant, (parameter,), sizes = system.plant, system.parameters, bracket.first.sizes
    modes = np.flatnonzero(bracket.changed[_RATES:])
    which = _RATES + modes[0] if modes.size else np.argmax(bracket.changed)
    point = bracket.root(int(which))
    if bracket.changed[_CROSSING]:
        return _unrefined(BranchPoint, system, point)
    corner = _unrefined(Corner, system, _kink(path, bracket))
    if path.bends_sharply(bracket.first, bracket.second):
        return corner
    if bracket.changed[_TURN]:
        return locate_fold(plant, parameter, bracket.root(_TURN), sizes) or corner

    critical = Spectrum.at(plant.at(system.vectors(point))).eigenvalues[modes[0]]
    if abs(critical.imag) > abs(critical.real):
        return locate_hopf(plant, parameter, point, sizes, abs(critical.imag)) or corner
    if (np.abs(bracket.after - bracket.before)[_RATES:] > _ABRUPT * typical)[modes].any():
        return corner
    # One real eigenvalue belongs to a fold or a crossing nearby. With a symmetry two cross at once.
    return _unrefined(BranchPoint, system, point) if modes.size > 1 else None


def _kink(path: Path, bracket: Bracket) -> Array:
    """Tracing leaves one of the two nodes on the kink, and the other's tangent points at it."""
    first, second = bracket.first, bracket.second
    chord = second.point - first.point
    misses = [
        path.length(chord - path.length(chord, first) * node.tangent, first) for node in (second, first)
    ]
    return first.point if misses[0] < misses[1] else second.point


def _unrefined(kind: type[SpecialPoint], system: DefiningSystem, point: Array) -> SpecialPoint:
    """A point that has no defining system, where bisection left it."""
    vector = system.vectors(point)
    residual = float(steady_violations(system.plant, vector[None]).max())
    return kind(system.plant.at(vector), system.parameters, residual)
