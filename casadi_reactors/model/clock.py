"""Time as a variable, for costs and limits that mention it."""

import re
from collections.abc import Iterable

import casadi as ca

from .plant import Plant
from .variables import Variable

_NAMES = ("t", "time")


def with_clock(plant: Plant, texts: Iterable[object], horizon: float) -> Plant:
    """The plant with the state ``t`` or ``time``, from 0, if ``texts`` use it and it has no such variable."""
    missing = [name for name in names_in(texts) if name in _NAMES and name not in plant]
    if not missing:
        return plant
    draft = plant.to_draft()
    for name in missing:
        draft.variables[name] = Variable(name, "state", plant.time_unit, scale=horizon)
        draft.values[name], draft.expressions[name], draft.odes[name] = 0.0, ca.SX.sym(name), ca.SX(1)
    return Plant.from_draft(draft, plant.name, plant.time_unit, plant.description)


def names_in(texts: Iterable[object]) -> list[str]:
    """The words of the expressions in ``texts``, each once."""
    return list(dict.fromkeys(word for text in texts for word in re.findall(r"[\w.]+", str(text))))
