"""What a verb is to optimise, and the time as a variable for costs and limits that mention it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import casadi as ca

from ..errors import InputError
from ..model.equations import entries
from ..model.plant import Plant
from ..model.variables import Variable

CLOCKS = ("t", "time")


@dataclass(frozen=True, eq=False)
class Goal:
    """``sign * expression`` is to be least. ``text`` is how the user wrote the expression."""

    text: str
    expression: ca.SX
    sign: float


def read_goal(plant: Plant, maximize: str | None, minimize: str | None) -> Goal:
    if maximize is not None and minimize is None:
        return Goal(maximize, plant.expression(maximize), -1.0)
    if minimize is not None and maximize is None:
        return Goal(minimize, plant.expression(minimize), 1.0)
    raise InputError("Give either maximize or minimize, as a variable's name or an expression.")


def with_clock(plant: Plant, texts: Iterable[object], horizon: float) -> Plant:
    """The plant with the state ``t`` or ``time``, from 0, if ``texts`` use it and it has no such variable."""
    missing = [name for name in names_in(texts) if name in CLOCKS and name not in plant]
    if not missing:
        return plant
    draft = plant.to_draft()
    for name in missing:
        draft.add(Variable(name, "state", plant.time_unit, scale=horizon), 0.0)
        draft.odes[name] = ca.SX(1)
    return plant.redrafted(draft)


def with_clocks_stopped(plant: Plant) -> Plant:
    """The plant with each state that only counts the time as a parameter, so that it can be at rest."""
    rates = zip(plant.names("state"), entries(plant.equations.ode), strict=True)
    if not (clocks := [name for name, rate in rates if rate.is_one()]):
        return plant
    draft = plant.to_draft()
    for name in clocks:
        del draft.odes[name]
        draft.recast(name, "parameter")
    return plant.redrafted(draft)


def names_in(texts: Iterable[object]) -> list[str]:
    """The words in ``texts``, each once. An entry is an expression, several of them, or ``None``."""
    parts = (part for text in texts for part in (text if isinstance(text, Mapping | list) else [text or ""]))
    return list(
        dict.fromkeys(word for part in parts for word in re.findall(r"(?:[\w.]|\[[^]]*\])+", str(part)))
    )
