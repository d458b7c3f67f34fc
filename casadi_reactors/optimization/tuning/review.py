"""The gains that were found beside the loop's own, and what a user should know about them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import SolveError, listing, warn
from ...model.plant import Plant
from .assessment import Assessment, assess
from .gains import GainSpace
from .problem import TuningProblem
from .scenarios import Scenario
from .tuning import GROWTH, Tuning

_AT_BOUND = 1e-3  # in the gains' coordinates


def review(
    loop: Plant,
    problem: TuningProblem,
    held_out: Sequence[Scenario],
    found: Array,
    undetermined: Sequence[str],
    shown: tuple[str, ...],
) -> Tuning:
    """Assess both sets of gains in every scenario, those ``held_out`` of the tuning too."""
    space, scenarios = problem.space, [*problem.scenarios, *held_out]
    own, tuned_loop = np.array([loop[name] for name in space.names]), loop.replace(space.named(found))
    before = {scenario.name: assess(problem, scenario, own) for scenario in scenarios}
    after = {scenario.name: assess(problem, scenario, found) for scenario in scenarios}
    costs = pd.DataFrame(
        [(before[name].cost, after[name].cost, after[name].growth) for name in after],
        pd.Index(after, name="scenario"),
        ["before", "after", GROWTH],
    )
    tuned_on = costs.iloc[: len(problem.scenarios)]
    if not np.isfinite(tuned_on["after"]).all():
        raise SolveError("The best gains fail in a closer simulation. Narrow their ranges.", tuned_loop)
    warnings = list(_warnings(after, undetermined))
    for warning in warnings:
        warn(warning)
    columns = {"before": own, "after": found, "lower": space.box.lower, "upper": space.box.upper}
    return Tuning(
        tuned_loop,
        pd.DataFrame(columns, pd.Index(space.names, name="name")),
        objective=problem.combined(tuned_on["after"]),
        objective_before=problem.combined(tuned_on["before"]),
        costs=costs,
        undetermined=tuple(undetermined),
        runs={name: each.run for name, each in after.items() if each.run is not None},
        runs_before={name: each.run for name, each in before.items() if each.run is not None},
        notes=(*warnings, *_bound_notes(space, found, undetermined)),
        _shown=shown,
    )


def _warnings(after: Mapping[str, Assessment], undetermined: Sequence[str]) -> Iterator[str]:
    if undetermined:
        yield f"The cost does not depend on {listing(undetermined)}, which was left as it was."
    if unstable := [name for name, each in after.items() if each.growth > 0]:
        yield (
            f"The tuned loop is unstable at the end of {listing(unstable)}. A longer horizon, or a cost on "
            "the variable that grows, lets the tuning see that."
        )
    for name, each in after.items():
        if each.run is not None:
            yield from (f"In {name}, {note}" for note in each.run.notes)


def _bound_notes(space: GainSpace, found: Array, undetermined: Sequence[str]) -> Iterator[str]:
    for side, bounds in (("lower", space.box.lower), ("upper", space.box.upper)):
        near = np.abs(space.coordinates(bounds) - space.coordinates(found)) < _AT_BOUND
        names = [space.names[which] for which in np.flatnonzero(near & (space.box.lower < space.box.upper))]
        if ended := [name for name in names if name not in undetermined]:
            yield f"On the {side} bound: {listing(ended)}. The cost may go on falling beyond it."
