"""Events, which change states and discrete variables at the moment that a condition turns true.

An event knows its variables by name alone. So it stays valid when `hold` or `connect` gives one of them
another role, and it pickles as it is.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..data.units import to_number
from ..errors import InputError, listing, unknown_name
from .draft import Draft
from .equations import column, entries
from .expressions import read_expression
from .variables import SENSOR_ERROR, Variable

TIME = ca.SX.sym("time")
"""What ``b.time`` returns. All builders share it, as all parts of a flowsheet share one time."""

CLOCK = ".clock"
"""A plant ``tank`` whose equations read the time has it as the state ``tank.clock``."""

_LOGIC = (ca.OP_AND, ca.OP_OR, ca.OP_NOT)
_INEQUALITIES = (ca.OP_LT, ca.OP_LE)
_EQUALITIES = (ca.OP_EQ, ca.OP_NE)


@dataclass(frozen=True, eq=False)
class Event:
    """``function`` maps the values of ``reads`` and the time to the condition and the new ``targets``."""

    name: str
    reads: tuple[str, ...]
    targets: tuple[str, ...]
    function: ca.Function

    @classmethod
    def of(cls, name: str, condition: ca.SX, changes: Mapping[str, ca.SX]) -> "Event":
        """The event with these expressions, whose symbols bear the names of variables or are `TIME`."""
        values = column(changes.values())
        read = [s for s in ca.symvar(ca.vertcat(condition, values)) if not ca.is_equal(s, TIME)]
        function = ca.Function("event", [column(read), TIME], [condition, values])
        return cls(name, tuple(symbol.name() for symbol in read), tuple(changes), function)

    def written_in(self, expressions: Mapping[str, ca.SX], time: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The condition and the new values, in terms of the ``expressions`` of the variables."""
        condition, values = self.function.call([column(expressions[name] for name in self.reads), time])
        return condition, values

    def renamed(self, rename: Callable[[str], str]) -> "Event":
        """The event of a plant whose variables have other names. Its own name changes in the same way."""
        reads, targets = tuple(map(rename, self.reads)), tuple(map(rename, self.targets))
        return Event(rename(self.name), reads, targets, self.function)

    def with_sensor_errors(self, readings: Iterable[str]) -> "Event":
        """The event of a block that sees ``T + noise.T`` for each of these ``readings``."""
        errors = {name: ca.SX.sym(SENSOR_ERROR + name) for name in readings}
        seen = {name: ca.SX.sym(name) + errors.get(name, 0) for name in self.reads}
        condition, values = self.written_in(seen, TIME)
        return Event.of(self.name, condition, dict(zip(self.targets, entries(values), strict=True)))


def read_event(
    draft: Draft, earlier: Sequence[Event], condition: Any, changes: Mapping[Any, Any], name: str
) -> Event:
    """The event that `PlantBuilder.when` declares after the ``earlier`` ones."""
    if not isinstance(name, str):
        raise InputError(f"An event's name must be text, not {name!r}.")
    name = name or f"event {len(earlier) + 1}"
    if any(event.name == name for event in earlier):
        raise InputError(f"The event {name!r} is declared twice.")
    if not isinstance(changes, Mapping):
        raise InputError(f"Give what the event {name!r} changes as a mapping, such as {{'on': 0}}.")
    condition = read_condition(
        condition, draft.expressions, draft.variables, f"The condition of the event {name!r}"
    )
    values = {
        target: _new_value(value, draft.variables[target], name)
        for key, given in changes.items()
        for target, value in _elements(draft, key, given, name)
    }
    for symbol in ca.symvar(column([condition, *values.values()])):
        if not ca.is_equal(symbol, TIME) and not ca.is_equal(symbol, draft.expressions.get(symbol.name(), 0)):
            raise InputError(
                f"The event {name!r} uses {symbol.name()}, which this plant does not declare. "
                "Symbols must come from the same PlantBuilder."
            )
    event = Event.of(name, condition, values)
    require_settable([event], draft.variables)
    return event


def read_condition(
    condition: Any, expressions: Mapping[str, ca.SX], variables: Mapping[str, Variable], place: str
) -> ca.SX:
    """``condition``, an expression or text, once it is a comparison or logic on comparisons."""
    if isinstance(condition, str):
        condition = read_expression(condition, {"t": TIME, "time": TIME, **expressions}).value
    is_scalar = isinstance(condition, ca.SX) and condition.is_scalar(True)
    if not is_scalar or condition.op() not in (*_LOGIC, *_INEQUALITIES, *_EQUALITIES):
        raise InputError(
            f"{place} must be one comparison of the plant's variables, such as T > 335, not "
            f"{str(condition)[:80]}. Join several with ca.logic_and and ca.logic_or."
        )
    for term in _terms(condition):
        roles = {variables[s.name()].role if s.name() in variables else "state" for s in ca.symvar(term)}
        if term.op() not in _INEQUALITIES and roles & {"state", "algebraic"}:
            raise InputError(
                f"{place} holds {str(term)[:80]}, which is not an inequality. Compare what moves by <, <=, > "
                "or >=, since it passes through any one value in no time."
            )
        if _is_an_instant(term):
            raise InputError(
                f"{place} holds {str(term)[:80]}, which is true for no length of time. Give it a window, as "
                "in ca.fmod(b.time, 24) < 1."
            )
    return ca.SX(condition)


def _is_an_instant(term: ca.SX) -> bool:
    """Whether ``term`` is fmod(t, period) <= 0."""
    if not (term.is_op(ca.OP_LE) and term.dep(0).is_op(ca.OP_FMOD)):
        return False
    return bool(term.dep(1).is_zero() and ca.depends_on(term, TIME))


def require_settable(events: Iterable[Event], variables: Mapping[str, Variable]) -> None:
    """Refuse an event that sets anything but a state or a discrete variable."""
    for event in events:
        for target in event.targets:
            if (role := variables[target].role) not in ("state", "discrete"):
                raise InputError(
                    f"The event {event.name!r} sets {target}, which has the role {role!r}. An event can set "
                    "only states, and variables declared by discrete(...)."
                )


def refuse_events(events: Sequence[Event], plant: str, reason: str = "This function") -> None:
    """Raise the error of a method that cannot follow ``events``, if there are any."""
    if events:
        raise InputError(
            f"{reason} cannot follow the event{'s' * (len(events) > 1)} "
            f"{listing(repr(event.name) for event in events)} of {plant}. To leave "
            "them out, and keep each discrete variable constant, give plant.without_events()."
        )


def with_clock_state(draft: Draft, plant: str, time_unit: str) -> Draft:
    """``draft``, with a state in place of `TIME` if its equations or outputs read that."""
    tables = {name: getattr(draft, name) for name in ("odes", "constraints", "expressions")}
    if not any(ca.depends_on(column(table.values()), TIME) for table in tables.values()):
        return draft
    draft = dataclasses.replace(draft, variables=copy.copy(draft.variables), values=copy.copy(draft.values))
    name = plant.lstrip("[") + CLOCK
    clock = ca.SX.sym(name)
    for field, table in tables.items():
        timed = entries(ca.substitute(column(table.values()), TIME, clock))
        setattr(draft, field, dict(zip(table, timed, strict=True)))
    draft.variables[name], draft.values[name] = Variable(name, "state", time_unit, description="time"), 0.0
    draft.expressions[name], draft.odes[name] = clock, ca.SX(1)
    return draft


def _terms(condition: ca.SX) -> Iterator[ca.SX]:
    """What the logic of a condition joins."""
    if condition.op() not in _LOGIC:
        yield condition
        return
    for operand in range(condition.n_dep()):
        yield from _terms(condition.dep(operand))


def _elements(draft: Draft, key: Any, given: Any, event: str) -> Iterable[tuple[str, Any]]:
    """The variables that ``key`` means, a name or a symbol or a vector's name, each with its new value."""
    name = key.name() if isinstance(key, ca.SX) and key.is_scalar() and key.is_symbolic() else str(key)
    if name in draft.variables:
        return [(name, given)]
    elements = [other for other in draft.variables if other.startswith(f"{name}[")]
    if not elements:
        settable = draft.names("state", "discrete")
        raise InputError(f"In the event {event!r}: {unknown_name(name, settable)}")
    if isinstance(given, Mapping):
        return [pair for k, value in given.items() for pair in _elements(draft, f"{name}[{k}]", value, event)]
    values = entries(ca.vec(given)) if isinstance(given, ca.SX) else list(np.ravel(np.array(given, object)))
    if len(values) not in (1, len(elements)):
        raise InputError(
            f"The event {event!r} gives {len(values)} values for {name}, which has {len(elements)} elements."
        )
    return zip(elements, values * (len(elements) // len(values)), strict=True)


def _new_value(value: Any, target: Variable, event: str) -> ca.SX:
    place = f"{target.name} in the event {event!r}"
    if not isinstance(value, ca.SX):
        value = ca.SX(to_number(float(value) if isinstance(value, bool) else value, target.unit, place))
    if not value.is_scalar() or (value.is_constant() and not value.is_regular()):
        raise InputError(f"The value of {place} must be one finite number or one expression, not {value}.")
    return column([value])
