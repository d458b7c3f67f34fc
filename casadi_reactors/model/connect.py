"""Joining plants into one plant: a closed loop, or a flowsheet."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import dense
from ..data.units import convert, format_quantity
from ..errors import InputError, nearest_name, warn
from ..verbs import verb
from .delays import inflow_equation
from .draft import Draft
from .equations import entries
from .events import Event
from .lie import coupled_blocks, responds_to
from .plant import Plant, PlantLike, plant_of
from .variables import COMMAND, SENSOR_ERROR, SET_POINT, Role, Variable, Watch
from .wires import carried, close_wires, computed, read_wires, unsolvable_loop

_SOURCES: tuple[Role, ...] = ("state", "algebraic", "output", "held", "parameter", "discrete")
_SINKS: tuple[Role, ...] = ("input", "disturbance", "reading")
_SENSED: tuple[Role, ...] = ("state", "algebraic", "output", "held", "disturbance")
_MOVING: tuple[Role, ...] = ("state", "algebraic", "discrete")
_MOST_NAMED = 5  # parts in the name of the whole, which heads every summary

SAMPLED_REMEDY = "A block with a sampling period goes to simulate(..., sampled=[...])."


@verb
def connect(plant: PlantLike, *blocks: PlantLike, wires: Mapping[str, Any] | None = None) -> Plant:
    """Join ``plant`` and ``blocks``, such as controllers or further units. Every verb works on the result.

    An input, disturbance or reading takes the value of the variable of the same name in another part.
    Parts that only read a name share it. An input ``Q`` that is wired so is clipped to its bounds and stays
    readable as an output, beside the unclipped ``Q.command``; on an algebraic loop it becomes an algebraic
    variable. A block's inputs whose names end in ``_sp`` are set points, and become the loop's inputs. For
    each reading ``T`` the loop has a parameter ``noise.T``, the sensor's error, which is zero until set.

    The limits are built into the loop's equations, so change them on the plant before it is connected.

    Args:
        plant: A plant, or a steady state of one.
        blocks: Controllers, observers or further plants. `Plant.named` keeps the names of each unit apart.
        wires: For any input, disturbance, reading or parameter, the variable that feeds it, whose unit is
            converted; or an expression, which is taken as it stands. A controller's output is clipped.
            Any other stream passes whole, and an answer warns if that breaks the bounds of what it feeds.

    Returns:
        One `Plant` with the variables and equations of all the parts.

    Examples:
        Two equal tanks in series answer a step with 1 - (1 + t) exp(-t).

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> train = cr.connect(mixer.named("R1"), mixer.named("R2"), wires={"R2.c_in": "R1.c"})
        >>> run = cr.simulate(train, [0, 1], signals={"R1.c_in": 1})
        >>> print(f"{run.final['R2.c']:.3f}")
        0.264
    """
    parts = [plant_of(part, SAMPLED_REMEDY, allow_events=True) for part in (plant, *blocks)]
    wiring = _Wiring(parts, wires or {})
    loop = wiring.joined()
    wiring.require_wired()
    return loop


def join(parts: Sequence[Plant]) -> Plant:
    """Like `connect`, but what no part supplies stays open without complaint."""
    return _Wiring(parts, {}).joined()


def clipped(command: ca.SX, variable: Variable) -> ca.SX:
    """``command`` within the bounds of ``variable``."""
    # if_else, unlike fmin and fmax, lets a NaN through to be reported and has the full derivative at a bound.
    if np.isfinite(variable.lower):
        command = ca.if_else(command < variable.lower, variable.lower, command)
    if np.isfinite(variable.upper):
        command = ca.if_else(command > variable.upper, variable.upper, command)
    return command


def off_zero(applied: ca.SX, variable: Variable) -> ca.SX:
    """A clipped input for use in equations, where at a shut valve sqrt(q) has the derivative 0 x inf."""
    return applied + 1e-100 if variable.lower == 0 else applied


class _Wiring:
    """The ``parts`` on their way into one ``draft``. What is wired stands as a symbol until all are in.

    Attributes:
        holders: For each name the parts that have it, first the one that determines it.
        controllers: The parts whose outputs are commands.
        sources: The source of each wire that the user gave.
        delivered: The expression that will take the place of each wired symbol.
    """

    def __init__(self, parts: Sequence[Plant], wires: Mapping[str, Any]) -> None:
        _require_compatible(parts)
        self.parts, self.draft = parts, Draft()
        self.controllers = set(filter(_is_controller, parts))
        self.holders: dict[str, list[Plant]] = defaultdict(list)
        self.delivered: dict[str, ca.SX] = {}
        for part in parts:
            for name in part.variables:
                self.holders[name].append(part)
        for name, holders in self.holders.items():
            holders.sort(key=functools.partial(_rank, name))
            self._declare(name, holders)
        self.sources = read_wires(self.draft, wires)
        for name in self.sources.keys() & self.delivered.keys():
            raise InputError(f"{name} has a wire, but {self.holders[name][0].name} sets it by name already.")
        self._declare_sensor_errors()

    def joined(self) -> Plant:
        for name, holders in self.holders.items():
            if len(holders) > 1 and name not in self.sources:
                _report_disagreement(name, holders)
        for part in self.parts:
            self._add_equations(part)
        for name, source in self.sources.items():
            self._add_wire(name, source)
        looped = close_wires(self.draft, self.delivered)
        names = [part.name for part in self.parts]
        loop = Plant.from_draft(
            self.draft,
            " + ".join(names if len(names) <= _MOST_NAMED else [*names[:2], "...", names[-1]]),
            next((part.time_unit for part in self.parts if part.time_unit), ""),
            self.parts[0].description,
            [event for part in self.parts for event in self._events_of(part)],
        )
        _require_solvable_loops(loop, looped)
        return loop.with_delays_at_rest([delay for part in self.parts for delay in self._resting(part)])

    def _resting(self, part: Plant) -> list[str]:
        """The delays that the whole fills. A controller first acts in the run, so its moves are steps."""
        inputs = ((name, self.sources.get(name, name)) for name in part.names("input"))
        moved = [n for n, s in inputs if n.endswith(SET_POINT) or (s in self.holders and self._is_command(s))]
        equations, moves = part.equations, part.equations.stack(moved)
        return [d for d in part.resting if not responds_to(equations, inflow_equation(equations, d), moves)]

    def require_wired(self) -> None:
        """Refuse a reading that nothing feeds, and warn of an open input outside a flowsheet."""
        for block in self.parts[1:]:
            for name in block.names("reading", "input"):
                variable, owner = block.variables[name], self.holders[name][0]
                is_shared = len(self.holders[name]) > 1 and owner.variables[name].role != "reading"
                may_stay_open = variable.role == "input" and (variable.instance or self.sources)
                if is_shared or may_stay_open or name in self.sources or name.endswith(SET_POINT):
                    continue
                others = (n for part in self.parts if part is not block for n in part.variables)
                message = f"{block.name} reads {name}, which is wired to nothing."
                message += f" Did you mean {nearest!r}?" if (nearest := nearest_name(name, others)) else ""
                if variable.role == "reading":
                    raise InputError(message)
                warn(f"{message} It stays an input of the loop, at {block[name]:g}.")

    def _declare(self, name: str, holders: Sequence[Plant]) -> None:
        owner, *sinks = holders
        variable = owner.variables[name]
        if sinks and sinks[0].variables[name].role in _SOURCES:
            raise InputError(
                f"The name {name} clashes: {owner.name} and {sinks[0].name} both define it. "
                "Rename it in one of them, or give each part a name of its own with named(...)."
            )
        for sink in sinks:
            _require_same_unit(name, variable.unit, sink.variables[name].unit)
        self.draft.expressions[name] = ca.SX.sym(name)
        if variable.role != "output":
            self.draft.values[name] = float(owner.vector[owner.index(name)])
        elif sinks:
            variable = _wired(variable, sinks[0].variables[name])
            self.draft.values[name], self.delivered[name] = sinks[0][name], self.draft.expressions[name]
        if sinks and variable.role in _MOVING and owner not in self.controllers:
            variable = dataclasses.replace(
                variable, watch=_clipping(sinks[0].variables[name]) or variable.watch
            )
        self.draft.variables[name] = variable

    def _declare_sensor_errors(self) -> None:
        readings = dict.fromkeys(name for part in self.parts[1:] for name in part.names("reading"))
        for name in (self.sources.get(name, name) for name in readings):
            error = SENSOR_ERROR + name
            units = [p for p in self.holders.get(name, ()) if p is self.parts[0] or p not in self.controllers]
            if (
                units
                and (v := units[0].variables[name]).role in _SENSED
                and error not in self.draft.variables
            ):
                description = f"error in the reading of {name}"
                self.draft.add(
                    Variable(error, "parameter", v.unit, scale=v.scale, description=description), 0.0
                )

    def _add_equations(self, part: Plant) -> None:
        draft = self.draft
        symbols = {name: draft.expressions[name] for name in part.variables}
        for name in part.names("reading"):
            symbols[name] += draft.expressions.get(SENSOR_ERROR + name, 0)
        for name in part.names("input"):
            variable = part.variables[name]
            if draft.variables[name].role in _MOVING:
                symbols[name] = off_zero(clipped(symbols[name], variable), variable)
            elif name in self.delivered or name in self.sources:
                symbols[name] = off_zero(symbols[name], variable)
        ode, alg, y = part.equations.substituted(symbols)
        draft.odes.update(zip(part.names("state"), entries(ode), strict=True))
        for name, residual in zip(part.equations.constraint_names, entries(alg), strict=True):
            draft.constraints[_unused(name, part.name, draft.constraints)] = residual
        for name, expression in zip(part.names("output"), entries(y), strict=True):
            if name in self.delivered:
                self.delivered[name] = self._limited(name, expression, quietly=part in self.controllers)
            else:
                draft.expressions[name] = expression

    def _add_wire(self, name: str, source: str) -> None:
        sink, symbols = self.draft.variables[name], self.draft.expressions
        if source in self.holders:
            error = symbols.get(SENSOR_ERROR + source, 0) if sink.role == "reading" else 0
            value = carried(symbols[source] + error, self.draft.variables[source], sink)
        else:
            value = computed(self.draft, source, sink)
        if sink.role == "input" and source in self.holders and self._is_command(source):
            self.delivered[name] = self._limited(name, value, quietly=True)
            return
        self.delivered[name] = value
        if np.isfinite([sink.lower, sink.upper]).any():
            # As bounds they would hide from a search the very steady state that breaks them.
            watch = Watch("stream", sink.lower, sink.upper)
            self.draft.variables[name] = dataclasses.replace(sink, lower=-np.inf, upper=np.inf, watch=watch)

    def _is_command(self, name: str) -> bool:
        owner = self.holders[name][0]
        return owner in self.controllers and owner.variables[name].role in _SOURCES

    def _limited(self, name: str, command: ca.SX, quietly: bool) -> ca.SX:
        """What a wire delivers. Where that is clipped, the command becomes an output of its own."""
        variable = self.draft.variables[name]
        if (watch := _clipping(variable)) is None:
            return command
        self.draft.variables[name + COMMAND] = Variable(
            name + COMMAND,
            "output",
            variable.unit,
            scale=variable.scale,
            description=f"{name} before its limits",
            watch=None if quietly else watch,
        )
        self.draft.expressions[name + COMMAND] = command
        return clipped(command, variable)

    def _events_of(self, part: Plant) -> list[Event]:
        noisy = [name for name in part.names("reading") if SENSOR_ERROR + name in self.draft.variables]
        return [event.with_sensor_errors(noisy) for event in part.events]


def _is_controller(part: Plant) -> bool:
    """Whether ``part`` has readings, or has set points without being a closed loop."""
    is_closed = any(SENSOR_ERROR in name or name.endswith(COMMAND) for name in part.variables)
    has_set_points = any(name.endswith(SET_POINT) for name in part.names("input"))
    return bool(part.names("reading")) or (has_set_points and not is_closed)


def _rank(name: str, part: Plant) -> int:
    role = part.variables[name].role
    return _SINKS.index(role) if role in _SINKS else -1


def _unused(name: str, part: str, taken: Collection[str]) -> str:
    while name in taken:
        name = f"{name} of {part}"
    return name


def _clipping(variable: Variable) -> Watch | None:
    """The range to which a wire by name clips ``variable``, if there is one."""
    is_limited = variable.role == "input" and np.isfinite([variable.lower, variable.upper]).any()
    return Watch("clipped", variable.lower, variable.upper) if is_limited else None


def require_same_units(plant: Plant, block: Plant) -> None:
    """Refuse a ``block`` that has the time, or a variable shared with the ``plant``, in another unit."""
    _require_compatible([plant, block])
    for name, variable in block.variables.items():
        if name in plant.variables and variable.role != "parameter":
            _require_same_unit(name, plant.variables[name].unit, variable.unit)


def _require_compatible(parts: Sequence[Plant]) -> None:
    timed = [part for part in parts if part.time_unit]
    for part in timed[1:]:
        _require_same_unit("time", part.time_unit, timed[0].time_unit)


def _require_same_unit(name: str, unit: str, other: str) -> None:
    if unit and other and not np.isclose(convert(1.0, unit, other, name), 1.0):
        raise InputError(f"One part has {name} in {unit} and another in {other}. Use one unit in both.")


def _report_disagreement(name: str, holders: Sequence[Plant]) -> None:
    """A reading's value is a stand-in, and so is that of an input which something that moves will feed."""
    owner, *others = holders
    variable = owner.variables[name]
    if variable.role not in ("input", "disturbance", "parameter", "held"):
        return
    for other in others:
        if other.variables[name].role != "reading" and not np.isclose(other[name], owner[name], 1e-9, 0):
            kept, dropped = (format_quantity(part[name], variable.unit, 10) for part in (owner, other))
            warn(
                f"{name} is {kept} in {owner.name} but {dropped} in {other.name}. The parts share that name, "
                f"so both get {kept}. To keep the two apart, give each part a name with named(...)."
            )


def _wired(output: Variable, sink: Variable) -> Variable:
    """An input keeps its role until the wires are closed. The narrower bounds of the two limit it."""
    if sink.role != "input":
        return output
    lower, upper = max(sink.lower, output.lower), min(sink.upper, output.upper)
    if lower > upper:
        raise InputError(f"The limits of {sink.name} in the block lie outside its bounds in the plant.")
    return dataclasses.replace(sink, lower=lower, upper=upper)


def _require_solvable_loops(loop: Plant, looped: Sequence[str]) -> None:
    if not looped:
        return
    equations, unknowns = loop.equations, loop.names("algebraic")
    derivatives = ca.jacobian(equations.alg, equations.z)
    jacobian = ca.Function("derivatives", [equations.symbols], [derivatives])(loop.vector)
    for rows, columns in coupled_blocks(derivatives.sparsity()):
        if not (cut := sorted({unknowns[position] for position in columns}.intersection(looped))):
            continue
        scaled = dense(jacobian[rows, columns]) * loop.split(loop.scales)[1][columns]
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        if np.isfinite(scaled).all() and (not sizes.all() or np.linalg.cond(scaled / sizes) > 1e12):
            raise unsolvable_loop(cut)
