"""What input limits do to a loop: the steady states that they add, and the starts that end there."""

import itertools
import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
import pandas as pd

from ..analysis.steady_search import steady_states
from ..analysis.steady_state import SteadyState
from ..arrays import flat
from ..data.units import Quantity, to_number
from ..errors import InputError, SolveError, require_free_names
from ..interrupts import interruptible
from ..model.connection import SET_POINT
from ..model.equations import column
from ..model.plant import Plant
from ..model.settings import positive
from ..model.signals import Drive
from ..progress import tracked
from ..solvers.integrators.integration import Integration
from ..solvers.roots.consistency import consistent
from ..solvers.roots.steady import settle
from ._saturation_result import FACTS, INTENDED, SaturationCheck, controlled, saturated, shown_names

_MOST_STARTS = 10_000
_TIME_CONSTANTS = 100
_ARRIVED, _SAME_STATE = 1e-2, 1e-5  # distances, relative to each state's size


@interruptible
def saturation_check(
    loop: Plant,
    starts: Mapping[str, Sequence[Quantity]],
    horizon: Quantity | None = None,
    *,
    following: Mapping[str, str] | None = None,
) -> SaturationCheck:
    """Find the steady states of a closed loop, and follow a grid of starts to see which of them each reaches.

    Example:
        >>> check = saturation_check(loop, starts={"c": [0.1, 0.5, 0.9], "T": [320, 350, 380]})
        >>> check.converged.all(), check.attractors

    Args:
        loop: A plant connected to its controller.
        starts: Values for some states. Every combination is a start, up to 10,000.
        horizon: How long to follow each. The default is 100 of the loop's slowest time constants.
        following: States that are computed at each start, as expressions: ``{"T": "T_b"}``.
    """
    if not controlled(loop):
        raise InputError(f"{loop.name} has no set point. Connect it to a controller first.")
    require_free_names(shown_names(loop), FACTS)
    grid, following = _grid(loop, starts), following or {}
    loop.require(following, "state", purpose="computed at a start")
    expressions = column(map(loop.expression, following.values()))
    formulas = ca.Function("start", [loop.equations.symbols], [expressions])

    found = sorted(steady_states(loop), key=_set_point_error)
    known = {INTENDED: found[0]} if found and not saturated(found[0]) else {}
    for state in found:
        _label(state, known)
    span = _horizon(loop, found, horizon)

    outcomes = []
    for _, values in tracked(grid.iterrows(), "Starts", len(grid)):
        try:
            start = consistent(loop.replace(values))
            start = start.replace(dict(zip(following, flat(formulas(start.vector)), strict=True)))
            outcomes.append(_outcome(start, span, known))
        except (SolveError, InputError):
            outcomes.append("failed")
    return SaturationCheck(loop, known, grid.assign(outcome=outcomes), span)


def _grid(loop: Plant, starts: Mapping[str, Sequence[Quantity]]) -> pd.DataFrame:
    names = loop.require(starts, "state", purpose="given a start")
    require_free_names(names, ["outcome"])
    axes = [
        [to_number(value, loop.unit_of(name), name) for value in np.atleast_1d(starts[name]).tolist()]
        for name in names
    ]
    count = math.prod(map(len, axes)) if axes else 0
    if not 0 < count <= _MOST_STARTS:
        raise InputError(f"Give values that make 1 to {_MOST_STARTS:,} starts, not {count:,}.")
    return pd.DataFrame(itertools.product(*axes), columns=names).rename_axis("start")


def _horizon(loop: Plant, found: list[SteadyState], given: Quantity | None) -> float:
    if given is not None:
        return positive(given, loop.time_unit, "horizon")
    if not found or not found[0].stable:
        raise InputError(
            "The loop has no stable steady state at its set point to time it by. Give a horizon."
        )
    return float(_TIME_CONSTANTS / np.abs(found[0].eigenvalues.real).min())


def _outcome(start: Plant, span: float, known: dict[str, SteadyState]) -> str:
    """Where ``start`` ends, which may be a steady state that the search missed."""
    integration = Integration(Drive(start), 0.0, span, rtol=1e-8)
    end = integration.advance(integration.settle(start.vector, 0.0), np.linspace(0, span, 21))[-1]
    roots = settle(start, end[None])
    rest = SteadyState(start.at(roots.points[0]))
    near = _ARRIVED if rest.stable else _SAME_STATE
    if not roots.converged[0] or _distance(rest.plant, start.at(end)) > near:
        return "unsettled"
    return _label(rest, known)


def _label(state: SteadyState, known: dict[str, SteadyState]) -> str:
    """The key of ``state`` in ``known``, which it joins if it is new."""
    for label, other in known.items():
        if _distance(state.plant, other.plant) < _SAME_STATE:
            return label
    label = f"extra {len(known.keys() - {INTENDED}) + 1}"
    known[label] = state
    return label


def _distance(one: Plant, other: Plant) -> float:
    x, scales = one.split()[0], one.split(one.scales)[0]
    return float((np.abs(x - other.split()[0]) / (np.abs(x) + scales)).max(initial=0.0))


def _set_point_error(state: SteadyState) -> tuple[bool, float, bool]:
    """Least for the intended state: within the limits, on target, and stable."""
    errors = (
        abs(state[n] - state[n + SET_POINT]) / state.plant.variable(n).scale for n in controlled(state.plant)
    )
    return bool(saturated(state)), round(max(errors), 6), not state.stable
