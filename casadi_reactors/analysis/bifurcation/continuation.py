"""All steady states of a plant as one parameter moves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, SolveError, warn
from ...model.plant import Plant, Point
from ...model.variables import Bounds
from ...solvers.consistency import residuals_at
from ...solvers.defining import DefiningSystem, Units
from ...solvers.paths.coverage import covered
from ...solvers.paths.metric import Metric
from ...solvers.paths.path import Path
from ...solvers.paths.tracing import Trace, trace
from ...solvers.steady import require_isolated
from .detection import Row, read_rates, survey
from .diagram import Diagram
from .points import SpecialPoint, values_table
from .ranges import range_of, with_ranges
from .seeds import find_seeds
from .stops import Stop, stops_of

_MOST_BRANCHES = 200
_SAME_POINT = 1e-4


def continuation(
    plant: Plant | Point, parameter: str, span: Bounds, *, starts: int | None = None, seed: int = 0
) -> Diagram:
    """Every branch of steady states within the plant's bounds, with its stability, folds and Hopf points.

    It needs no starting point and no step size. A search like that of `steady_states` finds states all over
    the range, on isolas too, and pseudo-arclength continuation follows each one that lies on no branch so
    far. IPOPT then solves the defining equations of each fold and Hopf point. A search is not a proof:
    narrower bounds or more ``starts`` make it stronger.

    A branch that ends inside the range is kept, and ``stops`` says where and why it ends. If that is because
    the model stops being a number, or for no reason that can be named, there is a warning too.

    Example:
        >>> diagram = continuation(plant, "T_c", (280, 320))
        >>> [fold["T_c"] for fold in diagram.folds], diagram.hopfs[0].frequency

    Args:
        plant: A plant, a closed loop or a steady state. Hold a level that is a pure integrator first.
        parameter: Any input, disturbance, parameter or held variable.
        span: Its range (lower, upper), which takes the place of its bounds.
        starts: How many points the search has. The default is 768, and fewer for a large plant.
        seed: The same seed gives the same answer.

    Raises:
        SolveError: No steady state was found anywhere in the range.
    """
    plant = with_ranges(plant if isinstance(plant, Plant) else plant.plant, {parameter: span})
    system = DefiningSystem(plant, "steady", (parameter,))
    count = int(np.clip(8192 // system.count, 24, 768)) if starts is None else starts
    if count < 1:
        raise InputError(f"starts must be at least 1, not {starts}.")
    require_isolated(_at_ordinary_value(plant, parameter))

    seeds = find_seeds(plant, parameter, count, np.random.default_rng(seed))[:, system.positions]
    branches: list[list[Row]] = []
    stops: list[Stop] = []
    if len(seeds):
        path = _steady_path(system, seeds)
        for number, found in enumerate(_traces(path, seeds)):
            branches.append(survey(system, path, found.nodes))
            stops += stops_of(system, found.ends, number, f"Branch {number}")
    if not branches:
        lower, upper = range_of(plant, parameter)
        raise SolveError(
            f"No steady state of {plant.name} was found for {parameter} from {lower:g} to {upper:g}, from "
            f"{count} starts. Check that the range lies in the model's domain, and widen the plant's bounds."
        )

    for stop in stops:
        if not stop.expected:
            warn(stop.message)
    points = _distinct([row.special for rows in branches for row in rows if row.special], system, path.metric)
    return Diagram(plant, parameter, _table(plant, parameter, branches), tuple(points), tuple(stops))


def _at_ordinary_value(plant: Plant, parameter: str) -> Plant:
    """The plant where it can be judged. Its own value may be outside the range, or a gain or flow of zero."""
    lower, upper = range_of(plant, parameter)
    values = [*(lower + share * (upper - lower) for share in (0.43, 0.07, 0.93)), plant[parameter]]
    candidates = [plant.replace({parameter: value}) for value in values]
    finite = np.isfinite(residuals_at(plant, np.array([each.vector for each in candidates]))).all(axis=1)
    return candidates[int(np.argmax(finite))]


def _steady_path(system: DefiningSystem, seeds: Array) -> Path:
    plant = system.plant
    ends = np.tile(seeds[0], (2, 1))
    ends[:, -1] = range_of(plant, *system.parameters)
    scales = np.append(plant.scales[: system.count], np.abs(ends[:, -1]).max() * 1e-6)
    metric = Metric.around(np.vstack([seeds, ends]), scales)
    given = system.given(Units(scales[:-1]))
    return Path(
        system.function, given, system.box(), system.limits(), metric, lambda _, J: read_rates(system, J)
    )


def _traces(path: Path, seeds: Array) -> Iterator[Trace]:
    """One for each seed that lies on no earlier trace."""
    count = 0
    while len(seeds):
        found, seeds = trace(path, seeds[0]), seeds[1:]
        if found is None:
            continue
        if (count := count + 1) > _MOST_BRANCHES:
            warn(
                f"There are more than {_MOST_BRANCHES} branches, and no more were traced. Narrow the bounds."
            )
            return
        yield found
        seeds = seeds[~covered(path, found.nodes, seeds)]


def _distinct(points: list[SpecialPoint], system: DefiningSystem, metric: Metric) -> list[SpecialPoint]:
    """In rising order of the parameter. A point where branches cross is met on each, and is listed once."""
    kept: list[SpecialPoint] = []
    for point in points:
        place = point.plant.vector[system.positions]
        others = (each.plant.vector[system.positions] for each in kept if each.kind == point.kind)
        repeated = any((np.abs(other - place) < _SAME_POINT * metric.sizes(place)).all() for other in others)
        if not (repeated and point.kind == "branch point"):
            kept.append(point)
    return sorted(kept, key=lambda point: point[system.parameters[0]])


def _table(plant: Plant, parameter: str, branches: list[list[Row]]) -> pd.DataFrame:
    rows = [row for branch in branches for row in branch]
    table = values_table(plant, [parameter], [row.vector for row in rows])
    table["stable"] = [row.stable for row in rows]
    table["largest real part"] = [row.growth for row in rows]
    table["point"] = [row.special.kind if row.special else "" for row in rows]
    table.insert(0, "branch", np.repeat(np.arange(len(branches)), [len(branch) for branch in branches]))
    return table
