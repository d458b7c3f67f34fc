"""Where and why a branch or a curve ends before the end of its range."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...data.units import format_quantity
from ...errors import warn
from ...solvers.paths.tracing import FAILURES, End, Reason
from ...solvers.programs.defining import DefiningSystem
from ..steady_state import SteadyState

_DOMAIN_REMEDY = "Narrow the range or the bounds, or extend the law that fails."


@dataclass(frozen=True)
class Stop:
    """The last steady state of a branch, the ``reason`` in one word, and a ``message`` that explains it."""

    branch: int
    state: SteadyState
    reason: Reason
    message: str


def stops_of(system: DefiningSystem, ends: Iterable[End], branch: int, subject: str) -> list[Stop]:
    """Those of ``ends`` that are not on the end of a range. ``subject`` starts each message."""
    plant, stops = system.plant, []
    names = [plant.equations.names[position] for position in system.positions]
    for end in ends:
        if end.reason == "bound" and end.culprit >= system.count:
            continue
        state = SteadyState(plant.at(system.vectors(end.point)))
        where = ", ".join(
            f"{name} = {format_quantity(state[name], plant.unit_of(name), digits=6)}"
            for name in names[system.count :]
        )
        values = state.quote(plant.names("state") or plant.names("algebraic"))
        message = f"{subject} stops at {where} ({values}): {_cause(system, end, names)}"
        stops.append(Stop(branch, state, end.reason, message))
    return stops


def warn_of(stops: Sequence[Stop]) -> tuple[Stop, ...]:
    """``stops``, after a warning for each that the model does not account for."""
    for stop in stops:
        if stop.reason in FAILURES:
            warn(stop.message)
    return tuple(stops)


def _cause(system: DefiningSystem, end: End, names: list[str]) -> str:
    equation = system.plant.equations.residual_name(end.culprit % system.count)
    match end.reason:
        case "bound":
            return f"{names[end.culprit]} reaches its bound."
        case "limit":
            return f"{system.plant.names('output')[end.culprit]} reaches its bound."
        case "unbounded":
            return f"{names[end.culprit]} grows without limit."
        case "undefined":
            return f"it leaves the model's domain, and beyond it {equation} is not a number. {_DOMAIN_REMEDY}"
        case "jump":
            return f"{equation} jumps there, at a switch in the model."
    return "no step beyond it converges. Look for a singularity or a switch in the model there."
