"""From seeds to distinct branches."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from ...errors import warn
from ...solvers.paths.coverage import covered
from ...solvers.paths.path import Path
from ...solvers.paths.tracing import Trace, trace
from ...solvers.programs.defining import DefiningSystem, Units
from .detection import Row, read_rates, survey
from .points import BranchPoint, SpecialPoint
from .seeds import Seeds
from .stops import Stop, stops_of

_MOST_BRANCHES = 200
_FRINGE = 1e-4  # of the range
_SAME_POINT = 1e-5


@dataclass(frozen=True)
class Branch:
    rows: list[Row]
    stops: list[Stop]


def trace_branches(system: DefiningSystem, seeds: Seeds) -> list[Branch]:
    """One branch for each seed that lies on no earlier one."""

    def watch(point: Array, slopes: Array) -> Array:
        return read_rates(system, slopes)

    given = system.given(Units(system.plant.scales[: system.count]))
    path = Path(system.function, given, system.box(), system.limits(), seeds.metric, watch)
    branches = []
    for number, found in enumerate(_distinct_traces(system, path, seeds.points)):
        # An end of the range is often degenerate, as with no flow or no gain, and cannot quite be reached.
        ends = [end for end in found.ends if not (end.failed and _in_fringe(system, end.point))]
        stops = stops_of(system, ends, number, f"Branch {number}")
        branches.append(Branch(survey(system, path, found.nodes), stops))
    return branches


def special_points(system: DefiningSystem, branches: list[Branch]) -> tuple[SpecialPoint, ...]:
    """In rising order of the parameter. A point where branches cross is met on each, and is listed once."""
    points: list[SpecialPoint] = []
    crossings: list[Array] = []
    for point in (row.special for branch in branches for row in branch.rows if row.special):
        if isinstance(point, BranchPoint):
            place, scales = point.plant.vector[system.positions], point.plant.scales[system.positions]
            near = _SAME_POINT * (np.abs(place) + scales)
            if any((np.abs(other - place) < near).all() for other in crossings):
                continue
            crossings.append(place)
        points.append(point)
    return tuple(sorted(points, key=lambda point: point[system.parameters[0]]))


def _distinct_traces(system: DefiningSystem, path: Path, seeds: Array) -> list[Trace]:
    traces: list[Trace] = []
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
        # A seed next to a singular point is too blurred to be recognised, and repeats a branch.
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
