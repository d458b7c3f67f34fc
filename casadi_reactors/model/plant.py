"""The plant: an immutable semi-explicit DAE of index 1 whose variables have names, values and bounds."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import casadi as ca
import numpy as np
import pandas as pd

from ..arrays import Array, flat, frozen
from ..box import Box
from ..data.units import Quantity
from ..errors import InputError, listing
from ..results import Summary
from ..vectors import Vectors, vectors_in
from .delays import MEMORY, filled
from .draft import Draft
from .equations import Equations, entries
from .events import CLOCK, Event, refuse_events, require_settable, with_clock_state
from .expressions import read_expression
from .hold import hold_in
from .variables import (
    ESTIMATE,
    Bounds,
    Role,
    Variable,
    instances_among,
    is_inner,
    read_bounds,
    require_instance_name,
)


@runtime_checkable
class Point(Protocol):
    """A result that stands for one operating point: a steady state, an optimum, a fit or a tuning."""

    def as_plant(self) -> "Plant":
        """The plant at that point."""


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """dx/dt = f(x, z, p), 0 = g(x, z, p), with outputs y(x, z, p). Make one with `PlantBuilder`.

    ``plant["T"]`` is a variable's value and ``plant.table`` shows them all. A plant never changes:
    `replace`, `with_bounds` and `hold` return new ones.

    Attributes:
        name: How tables and reports call the plant.
        time_unit: The unit of time in its equations.
        description: What it is, and what a user must know about its data.
        variables: The declarations by name, in the order x, z, p, y that every vector follows.
        vector: The values of x, z and p.
        events: What `PlantBuilder.when` declared.
        resting: The delays that have no history yet, and so start at rest whatever values are set.
    """

    name: str
    time_unit: str
    description: str
    equations: Equations
    variables: Mapping[str, Variable]
    vector: Array
    events: tuple[Event, ...] = field(default=(), kw_only=True)
    resting: tuple[str, ...] = field(default=(), kw_only=True)

    def replace(self, values: Mapping[str, Any] | Point | None = None, /, **named: Any) -> "Plant":
        """A copy of the plant with other values, which shares every compiled solver with it.

        Args:
            values: A mapping of names to values, or a steady state to move to.
            named: More values, by keyword. A value is a number, or text with a unit: ``"25 degC"``.
                A vector takes one value for all its elements, a list, or a mapping by species.

        Returns:
            The new plant. This one is unchanged.

        Examples:
            >>> plant = cr.plants.bulk_mma().replace(T="80 degC")
            >>> print(f"{plant['T']:.2f}")
            353.15
        """
        vector = self.vector.copy()
        settings = self.vectors.spread({**self._settings(values), **named})
        for name, quantity in settings.items():
            variable = self.variable(name)
            if variable.role == "output":
                raise InputError(f"{name} is computed by the plant, so its value cannot be set.")
            vector[self.index(name)] = variable.read(quantity)
        with_history = {name.rpartition(MEMORY)[0] for name in settings}
        return self.at(vector).with_delays_at_rest(
            [name for name in self.resting if name not in with_history]
        )

    def named(self, name: str) -> "Plant":
        """The plant as the unit ``name`` of a flowsheet, for `connect`. Its ``c`` is called ``name.c``.

        Args:
            name: The prefix of all its variables.

        Returns:
            The new plant. This one is unchanged.

        Examples:
            >>> b = cr.PlantBuilder("mixer")
            >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
            >>> b.ode(c, c_in - c)
            >>> mixer = b.build()
            >>> print(list(mixer.named("R1").table.index))
            ['R1.c', 'R1.c_in']
        """
        require_instance_name(name)
        variables = {v.name: v for v in (variable.within(name) for variable in self.variables.values())}
        constraints = [f"{constraint} of {name}" for constraint in self.equations.constraint_names]
        return dataclasses.replace(
            self,
            name=name,
            equations=Equations(self.equations.function, list(variables), constraints),
            variables=variables,
            events=tuple(event.renamed(lambda own: f"{name}.{own}") for event in self.events),
            resting=tuple(f"{name}.{delay}" for delay in self.resting),
        )

    def with_bounds(self, bounds: Mapping[str, Bounds] | None = None, /, **named: Bounds) -> "Plant":
        """A copy of the plant with other bounds, which may be narrower or wider than the present ones.

        Args:
            bounds: A mapping of names to (lower, upper). A side is a number, text with a unit, or ``None`` to
                leave it open.
            named: More bounds, by keyword.

        Returns:
            The new plant. This one is unchanged.

        Examples:
            >>> plant = cr.plants.bulk_mma().with_bounds(T=(300, "100 degC"))
            >>> print(f"{plant.table.loc['T', 'upper']:.2f}")
            373.15
        """
        variables = dict(self.variables)
        for name, pair in self.vectors.spread({**(bounds or {}), **named}, "range").items():
            lower, upper = read_bounds(pair, self.variable(name).unit, name)
            variables[name] = dataclasses.replace(variables[name], lower=lower, upper=upper)
        return dataclasses.replace(self, variables=variables)

    def hold(self, name: str, by: str) -> "Plant":
        """The plant under perfect control: ``name`` stays constant, and the input ``by`` keeps it there.

        Args:
            name: A state, an algebraic variable or an output. It keeps its present value, which `replace` can
                change afterwards.
            by: An input, a disturbance or a parameter. It becomes algebraic, and so does each state between
                the two.

        Returns:
            The new plant. This one is unchanged.

        Examples:
            To hold a level of 4, the feed must equal the outflow √4.

            >>> b = cr.PlantBuilder("tank")
            >>> h, q = b.state("h", 1.0, bounds=(0, 9)), b.input("q", 1.0, bounds=(0, 3))
            >>> b.ode(h, q - ca.sqrt(h))
            >>> tank = b.build()
            >>> held = tank.hold("h", by="q").replace(h=4)
            >>> print(f"{cr.steady_states(held)[0]['q']:.2f}")
            2.00
        """
        held, inputs = self.vectors.expand([name]), self.vectors.expand([by])
        self.require(held, "state", "algebraic", "output", purpose="held")
        self.require(inputs, "input", "disturbance", "parameter", purpose="used to hold a variable")
        if len(held) != len(inputs):
            raise InputError(f"{name} has {len(held)} elements, but {by}, which holds it, has {len(inputs)}.")
        draft, values = self.to_draft(), self.evaluate()
        for each, its_input in zip(held, inputs, strict=True):
            draft.values[each] = float(values[self.index(each)])
            hold_in(draft, each, its_input)
        return self.redrafted(draft).with_delays_at_rest(self.resting)

    def without_events(self) -> "Plant":
        """The plant with no events, whose discrete variables keep their values. Every function takes it.

        Returns:
            The new plant. This one is unchanged.

        Examples:
            Without its thermostat, a heater brings a room to 320 K.

            >>> b = cr.PlantBuilder()
            >>> T, on = b.state("T", 290.0), b.discrete("on", 1)
            >>> b.ode(T, 30 * on - (T - 290))
            >>> b.when(T > 295, {"on": 0})
            >>> print(f"{cr.steady_states(b.build().without_events())[0]['T']:.1f}")
            320.0
        """
        return dataclasses.replace(self, events=())

    def __getitem__(self, name: str) -> Any:
        return self.vectors.gather(name, self._value)

    def _value(self, name: str) -> float:
        if self.variable(name).role != "output":
            return float(self.vector[self.index(name)])
        if self.equations.nz and ca.depends_on(self.equations[name], self.equations.z):
            raise InputError(
                f"{name} depends on algebraic variables, whose values in a plant are only guesses. "
                "Read it from a steady state or from simulate(plant, [0])."
            )
        return float(self.evaluate()[self.index(name)])

    def __contains__(self, name: object) -> bool:
        return name in self.variables or name in self.vectors

    @property
    def table(self) -> pd.DataFrame:
        """The variables, one a row. Outputs have no value of their own."""
        table = pd.DataFrame(map(vars, self.variables.values())).set_index("name")
        table = table.drop(columns=["instance", "watch"])
        table.insert(1, "value", pd.Series(self.vector, index=table.index[: len(self.vector)]))
        return table

    def summary(self) -> Summary:
        timed = f", time in {self.time_unit}" if self.time_unit else ""
        notes = [self.description] if self.description else []
        if self.events:
            notes.append(f"Events: {listing(event.name for event in self.events)}.")
        shown = self.table.drop(columns="scale").replace([math.inf, -math.inf], math.nan)
        return Summary(f"Plant {self.name}{timed}", {"Variables": shown}, tuple(notes))

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()

    # What follows is how the verbs read a plant.

    def names(self, *roles: Role) -> list[str]:
        """The names of the variables that have one of ``roles``."""
        return [name for name, variable in self.variables.items() if variable.role in roles]

    @cached_property
    def vectors(self) -> Vectors:
        """The elements that each vector's name stands for."""
        return vectors_in(self.equations.names)

    def is_inner(self, name: str) -> bool:
        """Whether a block keeps ``name`` for itself, so that summaries and figures leave it out."""
        return is_inner(name, self._instances)

    @cached_property
    def _instances(self) -> set[str]:
        return instances_among(self.variables.values())

    def variable(self, name: str) -> Variable:
        if not isinstance(name, str) or name not in self.variables:
            raise self.vectors.unknown(name)
        return self.variables[name]

    def index(self, name: str) -> int:
        """The position of ``name`` in ``vector``, ``lower``, ``upper``, ``scales`` and ``evaluate()``."""
        return self.equations.positions[self.variable(name).name]

    def require(self, names: str | Iterable[str], *roles: Role, purpose: str) -> list[str]:
        """``names`` as a list, once each is known, has one of ``roles`` and stands there once."""
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if (role := self.variable(name).role) not in roles:
                raise InputError(
                    f"{name} has the role {role!r}, so it cannot be {purpose}. "
                    f"The choices are: {listing(self.names(*roles))}."
                )
            if names.count(name) > 1:
                raise InputError(f"{name} is listed twice.")
        return names

    def expression(self, text: str) -> ca.SX:
        """A variable's name, or arithmetic on names, in terms of the symbols of ``equations``."""
        return read_expression(text, self.equations.by_name).value

    def unit_of(self, text: str) -> str:
        """The unit of a variable, or the one that the elements of a vector share; an expression has none."""
        if text in self.variables:
            return self.variables[text].unit
        units = {self.variables[name].unit for name in self.vectors.get(text, {}).values()}
        return units.pop() if len(units) == 1 else ""

    def gathered(self, names: Iterable[str], apart: Collection[str] = ()) -> list[str]:
        """``names``, with each vector whose elements share a unit in their place, but for those ``apart``."""
        vector_of = {
            name: vector
            for vector, elements in self.vectors.items()
            if len(set(map(self.unit_of, elements.values()))) == 1
            for name in elements.values()
        }
        groups = ([vector_of.get(name, name), *([name] if name in apart else [])] for name in names)
        return list(dict.fromkeys(name for group in groups for name in group))

    @property
    def rate_unit(self) -> str:
        """The unit of a rate or an eigenvalue."""
        return f"1/{self.time_unit}" if self.time_unit else ""

    def at(self, vector: Array) -> "Plant":
        """A copy of the plant with the values of x, z and p taken from ``vector``."""
        return dataclasses.replace(self, vector=frozen(vector), resting=())

    def with_delays_at_rest(self, delays: Sequence[str]) -> "Plant":
        """A copy in which each of ``delays`` is filled with the present value of its signal."""
        states = self.equations.names[: self.equations.nx]
        if not (delays := [delay for delay in delays if f"{delay}{MEMORY}[0]" in states]):
            return self
        vector = filled(self.equations, self.vector, list(self.variables.values()), delays)
        return dataclasses.replace(self, vector=frozen(vector), resting=tuple(delays))

    def at_time(self, t: float) -> "Plant":
        """The plant for a run that starts at ``t``, which matters if its equations read the time."""
        clocks = clocks_of(self)
        return self.replace(dict.fromkeys(clocks, t)) if clocks else self

    def split(self, vector: Array | None = None) -> tuple[Array, Array, Array]:
        """The x, z and p of ``vector``, by default the plant's own."""
        vector = self.vector if vector is None else vector
        nx, nz = self.equations.nx, self.equations.nz
        return vector[:nx], vector[nx : nx + nz], vector[nx + nz : len(self.vector)]

    def evaluate(self) -> Array:
        """The values of x, z, p and y, taking the algebraic values as they are."""
        return np.concatenate([self.vector, flat(self.equations.function(*self.split())[2])])

    @cached_property
    def lower(self) -> Array:
        return frozen([variable.lower for variable in self.variables.values()])

    @cached_property
    def upper(self) -> Array:
        return frozen([variable.upper for variable in self.variables.values()])

    @cached_property
    def box(self) -> Box:
        """The bounds of (x, z, p, y)."""
        return Box(self.lower, self.upper)

    @cached_property
    def scales(self) -> Array:
        """Fixed when the plant is built, so a compiled solver may hold them."""
        return frozen([variable.scale for variable in self.variables.values()])

    def to_draft(self) -> Draft:
        equations = self.equations
        return Draft(
            variables=dict(self.variables),
            values=dict(zip(self.variables, self.vector.tolist(), strict=False)),
            expressions=dict(equations.by_name),
            odes=dict(zip(self.names("state"), entries(equations.ode), strict=True)),
            constraints=dict(zip(equations.constraint_names, entries(equations.alg), strict=True)),
        )

    def redrafted(self, draft: Draft) -> "Plant":
        """The plant that an edited `to_draft` describes, under this one's name."""
        return Plant.from_draft(draft, self.name, self.time_unit, self.description, self.events)

    @classmethod
    def from_draft(
        cls, draft: Draft, name: str, time_unit: str, description: str = "", events: Sequence[Event] = ()
    ) -> "Plant":
        require_settable(events, draft.variables)
        equations, variables, values = with_clock_state(draft, name, time_unit).finish()
        by_name = {variable.name: variable for variable in variables}
        return cls(name, time_unit, description, equations, by_name, frozen(values), events=tuple(events))

    def _settings(self, values: Any) -> Mapping[str, Quantity]:
        if values is None or isinstance(values, Mapping | pd.Series):
            return {} if values is None else dict(values)
        if isinstance(values, Point):
            # The point may belong to a held or connected form of this plant, which has other variables.
            other = values.as_plant()
            settable = set(list(self.variables)[: len(self.vector)])
            return {n: v for n, v in zip(other.variables, other.evaluate(), strict=True) if n in settable}
        raise InputError(
            f"replace takes a mapping or one steady state, not a {type(values).__name__}. The end of a run "
            "is run.final."
        )


PlantLike = Plant | Point
"""A plant, or a result that stands for one at an operating point."""


def clocks_of(plant: Plant) -> list[str]:
    """The states that stand for the time, where the equations read it, or an observer's copy of them does."""
    endings = CLOCK, CLOCK + ESTIMATE
    return plant.equations.compiled(
        "clocks", lambda: [n for n in plant.names("state") if n.endswith(endings)]
    )


def plant_of(given: PlantLike, remedy: str = "", *, allow_events: bool = False) -> Plant:
    """The plant itself, or the plant at an operating point. ``remedy`` ends the message for anything else.

    Every verb reads its plant here, so none can drop an event unawares. ``allow_events`` is for a verb that
    follows them, or that looks at steady states alone, where a discrete variable is a constant.
    """
    if isinstance(given, Plant | Point):
        plant = given if isinstance(given, Plant) else given.as_plant()
        if not allow_events:
            refuse_events(plant.events, plant.name)
        return plant
    if hasattr(given, "final"):
        remedy = "To go on from the end of a run, give plant.replace(run.final)."
    elif hasattr(given, "build"):
        remedy = "Call its build() first."
    raise InputError(f"Expected a plant or one steady state, not a {type(given).__name__}. {remedy}".rstrip())
