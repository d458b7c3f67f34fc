"""The gains that make a closed loop best."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ...arrays import Array
from ...data.units import Quantity, to_number
from ...errors import InputError, SolveError, listing, warn
from ...model.clock import names_in, with_clock
from ...model.goal import Range, read_limits
from ...model.plant import Plant
from ...model.variables import Bounds
from .assessment import Assessment, assess
from .gains import GainSpace
from .problem import TuningProblem
from .scenarios import Scenario, ScenarioLike, read_scenarios
from .search import idle_gains, search
from .tuning import Tuning

_AT_BOUND = 1e-3  # in the gains' coordinates
_MOST_PANELS = 12


def tune(
    loop: Plant,
    gains: Mapping[str, Bounds],
    horizon: Quantity,
    running_cost: str,
    limits: Mapping[str, Bounds] | None = None,
    scenarios: Sequence[ScenarioLike] | None = None,
    *,
    worst: bool = False,
    validation: Sequence[ScenarioLike] = (),
    seed: int = 0,
) -> Tuning:
    """Find the ``gains`` with the least integral of ``running_cost``, on the mean of the scenarios.

    The ranges are screened by simulation, so the loop's own gains need not be stable. From the best, IPOPT
    solves the collocation of all scenarios with exact derivatives, and a simulation confirms each step.
    The optimum is local. Without a cost on the inputs, a limit or noise, most gains run to their bounds.

    Example:
        >>> tuned = tune(loop, {"control.rate_T": (0.1, 20)}, 10, "(T - T_sp)^2 + 0.1*(T_c - 300)^2",
        ...              scenarios=[{"T": 360}, {"k0": 6e10}, {"T_e": {2: 355}, "noise": {"T": 0.2}}])

    Args:
        loop: A plant, usually from `connect`.
        gains: (lower, upper) for each parameter to tune.
        horizon: The length of each scenario.
        running_cost: A variable or an expression, which may use the time ``t``.
        limits: (lower, upper) for variables or expressions, at all times and in every scenario.
        scenarios: Each maps names to other values, or to signals as in `simulate`. Its entry "noise" maps
            sensors or disturbances to standard deviations; a sample is held for "noise_period", by default
            a hundredth of the horizon, and drawn from "seed". The default is the loop as it stands.
        worst: Minimise the cost of the worst scenario, not the mean.
        validation: More scenarios, which are reported but not tuned on.
        seed: Of the screening.

    Raises:
        SolveError: No gains keep the limits, or none keep the loop from running away.
    """
    length = to_number(horizon, loop.time_unit, "the horizon")
    if not 0 < length < math.inf:
        raise InputError(f"The horizon must be a positive time, not {horizon!r}.")
    texts = [running_cost, *(limits or {})]
    timed = with_clock(loop, texts, length)
    space = GainSpace(timed, gains)
    tuned_on = read_scenarios(timed, [] if scenarios is None else scenarios, length, space.names, "scenario")
    problem = TuningProblem(
        timed,
        space,
        length,
        timed.expression(running_cost),
        _unclipped(timed, read_limits(timed, limits)),
        tuned_on or [Scenario("scenario 1", timed, {}, ())],
        worst,
    )
    held_out = read_scenarios(timed, validation, length, space.names, "validation")
    best = search(problem, seed)
    idle = idle_gains(problem, best)
    if len(idle) == len(space.names):
        raise InputError(
            f"The cost does not depend on {listing(space.names)}. Check that it is wired to what the cost "
            "measures, and that a scenario moves the loop from rest."
        )
    found = best.gains.copy()
    found[idle] = space.start[idle]
    shown = [name for name in names_in(texts) if name in loop and loop.variables[name].role != "parameter"]
    return _describe(loop, problem, held_out, found, [space.names[which] for which in idle], shown)


def _unclipped(loop: Plant, limits: Mapping[str, Range]) -> dict[str, Range]:
    """A wired input cannot pass its bounds. As limits they would keep the search out of saturation."""
    ranges = dict(limits)
    for name, (lower, upper) in limits.items():
        if f"{name}.command" in loop:
            clip = loop.variables[name]
            ranges[name] = (
                lower if lower > clip.lower else -math.inf,
                upper if upper < clip.upper else math.inf,
            )
    return {name: pair for name, pair in ranges.items() if np.isfinite(pair).any()}


def _describe(
    loop: Plant,
    problem: TuningProblem,
    held_out: list[Scenario],
    found: Array,
    idle: list[str],
    shown: list[str],
) -> Tuning:
    space, scenarios = problem.space, [*problem.scenarios, *held_out]
    own = np.array([loop[name] for name in space.names])
    before, after = (
        {each.name: assess(problem, each, gains) for each in scenarios} for gains in (own, found)
    )
    costs = pd.DataFrame(
        [(before[name].cost, after[name].cost, after[name].growth) for name in after],
        pd.Index(after, name="scenario"),
        ["before", "after", "largest real part"],
    )
    tuned_costs, plant = costs.iloc[: len(problem.scenarios)], loop.replace(space.named(found))
    if not np.isfinite(tuned_costs["after"]).all():
        raise SolveError("The best gains fail in a closer simulation. Narrow their ranges.", plant)
    notes = (*_warnings(after, idle), *_bound_notes(space, found, idle))
    for note in _warnings(after, idle):
        warn(note)
    columns = {"before": own, "after": found, "lower": space.box.lower, "upper": space.box.upper}
    return Tuning(
        plant,
        pd.DataFrame(columns, pd.Index(space.names, name="name")),
        objective=problem.combined(tuned_costs["after"]),
        objective_before=problem.combined(tuned_costs["before"]),
        costs=costs,
        stable=not (costs["largest real part"] > 0).any(),
        undetermined=tuple(idle),
        runs={name: each.run for name, each in after.items() if each.run is not None},
        runs_before={name: each.run for name, each in before.items() if each.run is not None},
        shown=tuple([name for name in shown if not name.endswith("_sp")] or loop.names("state"))[
            :_MOST_PANELS
        ],
        notes=notes,
    )


def _warnings(after: Mapping[str, Assessment], idle: list[str]) -> Iterator[str]:
    if idle:
        yield f"The cost does not depend on {listing(idle)}, which was left as it was."
    if unstable := [name for name, each in after.items() if each.growth > 0]:
        yield (
            f"The tuned loop is unstable at the end of {listing(unstable)}. A longer horizon, or a cost on "
            "the variable that grows, lets the tuning see that."
        )
    for name, each in after.items():
        yield from (f"In {name}, {note}" for note in (() if each.run is None else each.run.notes))


def _bound_notes(space: GainSpace, found: Array, idle: list[str]) -> Iterator[str]:
    gaps = np.abs(space.coordinates(np.array([space.box.lower, space.box.upper])) - space.coordinates(found))
    at_bound = [name for name, gap in zip(space.names, gaps.min(axis=0), strict=True) if gap < _AT_BOUND]
    if ended := [name for name in at_bound if name not in idle]:
        yield f"On a bound: {listing(ended)}. A cost on the inputs, a limit or noise may be missing."
