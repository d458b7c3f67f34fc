"""Following a plant in time."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Annotated, Any

import casadi as ca
import numpy as np
import pandas as pd

from ..arguments.deviations import read_deviations
from ..arguments.settings import Times, read_times
from ..arrays import Array, Indices, Mask
from ..data.units import Quantity, format_quantity
from ..errors import InputError, SolveError, warn
from ..model.blocks import singular_passages
from ..model.cautions import cautions_at
from ..model.evaluation import with_outputs
from ..model.events import CLOCK, Event, read_condition
from ..model.plant import Plant, PlantLike, plant_of
from ..model.signals import Drive, Signals
from ..model.variables import Variable
from ..solvers.integrate.depths import unresolved_doses
from ..solvers.integrate.diagnosis import when
from ..solvers.integrate.driver import Integration, snapped
from ..solvers.integrate.sundials import Settings
from ..solvers.roots.consistency import require_finite
from ..verbs import Between, Seed, verb
from .run import Run
from .sampled_loop import SampledBlock, SampledLoop

_LEAST_CHECKS = 101  # of the bounds, so that a run with two output times still shows an excursion
_MOST_NOTES = 10  # a run that breaks more bounds has one cause for all


@verb
def simulate(
    plant: PlantLike,
    times: Times,
    signals: Signals | None = None,
    sampled: Sequence[Any] | SampledBlock = (),
    rtol: Annotated[float, Between(1e-14, 0.1)] = 1e-8,
    *,
    noise: Mapping[str, Quantity] | None = None,
    seed: Seed = 0,
    compiled: bool = False,
    until: str | None = None,
) -> Run:
    """Integrate from the plant's values at ``times[0]``, by CVODES or, with algebraic variables, by IDAS.

    Consistent algebraic values are found first, and the integrator restarts wherever a signal jumps or
    bends. Events are located to the tolerance of the run, whatever the output times. A row at a jump or an
    event holds the values just after it. A run that leaves a variable's bounds warns.

    Args:
        plant: A plant or a steady state. Its values are the initial state; change them with `Plant.replace`.
        times: Rising times at which to report: numbers, or text with a unit.
        signals: For any input, disturbance or parameter: a constant, an expression in ``t``, a mapping
            from times to new values, a logged Series, an array with a value for each of ``times``, or a
            Python function of the time.
        sampled: Blocks that act at sampling instants, in this order. Their outputs are held in between.
        rtol: The integrator's relative tolerance. Absolute ones follow from it and the scales.
        noise: The standard deviation of Gaussian noise on what the sampled blocks read, by name: a
            number, text with a unit, or a percentage of the value.
        seed: The same seed gives the same noise.
        compiled: Step in machine code, by Dormand-Prince or RODAS. The first run takes a tenth of a second
            more, and later ones are several times faster.
        until: A condition that ends the run, such as ``"conversion >= 0.95"``. Its last row is that moment.

    Returns:
        A `Run`. ``run["T"]`` is one variable against time, ``table`` has them all, ``final`` is the last row,
            and ``plot()`` draws them.

    Raises:
        SolveError: It names the time and the equation, and ``partial`` is the run up to there.

    Examples:
        A stirred tank answers a step in its feed at t = 1 with 1 - exp(1 - t).

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> run = cr.simulate(mixer, np.linspace(0, 3, 4), signals={"c_in": {1: 1.0}})
        >>> print(run["c"].round(3).tolist())
        [0.0, 0.0, 0.632, 0.865]
    """
    plant = plant_of(plant, allow_events=True)
    times = read_times(times, plant.time_unit)
    if noise and not sampled:
        raise InputError("noise acts on what sampled blocks read, and none were given.")
    drive = Drive(plant, signals, times)
    ending = None if until is None else _ending(plant, until)
    integration = Integration(drive, times[0], times[-1], Settings(rtol, compiled=compiled), ending)
    loop = None
    if sampled:
        deviations = read_deviations(plant, noise, list(plant.variables), "noise", or_zero=True)
        loop = SampledLoop(integration, sampled, deviations, seed)
    start = integration.make_consistent(plant.at_time(times[0]).vector, times[0])
    require_finite(plant, start)

    checked = _with_checks(times)

    def run_of(vectors: Array) -> Run:
        reached, vectors, shown = _up_to_stop(integration, checked[: len(vectors)], vectors, times)
        values = with_outputs(plant, vectors)
        if integration.walk:
            integration.walk.mend_outputs(reached, values)
        varied = (*drive.names, *(loop.driven if loop else ()))
        records = loop.records(reached[shown]) if loop else {}
        table = partial(run_table, plant, reached[shown], values[shown], varied, records)
        warnings = (
            *excursions(plant, reached, values, tolerance=max(100 * rtol, 1e-9)),
            *singular_passages(plant, reached, values),
            *cautions_at(plant, values),
            *integration.depths.notes(reached, vectors),
            *unresolved_doses(plant, varied, vectors),
            *(loop.notes() if loop else ()),
        )
        return Run(plant, table, warnings, fired=_fired(integration, times))

    try:
        run = run_of((loop or integration).advance(start, checked))
    except SolveError as error:
        so_far = run_of(error.partial)
        raise type(error)(" ".join([str(error), *so_far.notes]), so_far) from None
    event_notes = _event_notes(integration, until, times)
    for note in (*run.notes, *(note for note, matters in event_notes.items() if matters)):
        warn(note)
    return dataclasses.replace(run, notes=(*run.notes, *event_notes)) if event_notes else run


def _ending(plant: Plant, until: str) -> Event:
    """The event that ends a run. Plants that share their equations share it, and so what is compiled."""

    def build() -> Event:
        symbols = {name: ca.SX.sym(name) for name in plant.variables}
        return Event.of(until, read_condition(until, symbols, plant.variables, "until"), {})

    return plant.equations.compiled(("until", until), build)


def _up_to_stop(
    integration: Integration, checked: Array, vectors: Array, times: Array
) -> tuple[Array, Array, Indices | slice]:
    """The times reached and their rows, which end where ``until`` did; and the positions of those to show."""
    if integration.stop is None and len(checked) == len(times) and checked[-1] == times[-1]:
        return checked, vectors, slice(None)
    if integration.stop is None:
        shown = np.searchsorted(checked, times)
        return checked, vectors, shown[shown < len(checked)]
    t, last = _tidy(integration.stop[0], times), integration.stop[1]
    before = checked < t
    shown = np.searchsorted(checked, [*times[times < t], t])
    return np.append(checked[before], t), np.vstack([vectors[before], last]), shown


def _fired(integration: Integration, times: Array) -> tuple[tuple[float, str], ...]:
    fired = integration.walk.modes.fired if integration.walk else []
    return tuple((_tidy(t, times), event) for t, event in fired)


def _tidy(t: float, times: Array) -> float:
    """An event's time without the digits that rounding decides, so that ``time > 5`` fires at 5."""
    rounded = float(f"{t:.12g}")
    is_harmless = abs(rounded - t) < 1e-9 * (t - times[0])  # it is not, late in a calendar's count of seconds
    return float(snapped(np.array([rounded if is_harmless else t]), times)[0])


def _event_notes(integration: Integration, until: str | None, times: Array) -> dict[str, bool]:
    """Sentences on conditions that never turned true, each with whether it calls for a warning."""
    if integration.walk is None:
        return {}
    notes = integration.walk.modes.idle_events()
    if until is not None and integration.stop is None:
        notes[f"The run ends at {when(integration.plant, times[-1])} without reaching {until}."] = True
    elif integration.stop and integration.stop[0] == times[0]:
        notes[f"{until} is already true at the start, so the run ends there."] = True
    return notes


def run_table(
    plant: Plant,
    times: Array,
    values: Array,
    varied: Sequence[str] = (),
    more: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Rows of (x, z, p, y) and ``more`` columns as a `Run` has them, with only the ``varied`` parameters."""
    shown = [name for name, v in plant.variables.items() if v.role != "parameter" or name in varied]
    shown = [name for name in shown if not name.endswith(CLOCK)]
    columns = [plant.equations.positions[name] for name in shown]
    header = _header(tuple(shown)).view()  # its own, since a user may name it
    table = pd.DataFrame(values[:, columns], pd.Index(times, name="time", copy=False), header, copy=False)
    for name, column in (more or {}).items():
        table[name] = column
    return table


@lru_cache(maxsize=16)
def _header(names: tuple[str, ...]) -> pd.Index:
    """Kept, because an index of text takes as long to build as the rest of a small table."""
    return pd.Index(names)


def excursions(plant: Plant, times: Array, values: Array, tolerance: float) -> tuple[str, ...]:
    """A sentence for each variable that leaves its bounds by more than ``tolerance`` of its scale."""
    slack = tolerance * plant.scales
    outside = (values < plant.lower - slack) | (values > plant.upper + slack)
    if not outside.any():
        return ()
    variables = list(plant.variables.values())
    return tuple(
        _excursion(variables[column], times, values[:, column], outside[:, column], plant.time_unit)
        for column in np.flatnonzero(outside.any(axis=0))[:_MOST_NOTES]
    )


def _excursion(variable: Variable, times: Array, series: Array, outside: Mask, time_unit: str) -> str:
    first = int(np.argmax(outside))
    if series[first] < variable.lower:
        side, bound, extreme = "lower", variable.lower, np.nanmin(series)
    else:
        side, bound, extreme = "upper", variable.upper, np.nanmax(series)
    before = max(first - 1, 0)
    share = (bound - series[before]) / (series[first] - series[before]) if first else 0.0
    moment = times[before] + np.clip(np.nan_to_num(share), 0, 1) * (times[first] - times[before])
    return (
        f"{variable.name} passes its {side} bound of {format_quantity(bound, variable.unit)} at about "
        f"t = {format_quantity(moment, time_unit)}, and reaches {format_quantity(extreme, variable.unit)}."
    )


def _with_checks(times: Array) -> Array:
    """``times`` and, where they are few, others between them at which the bounds are checked too."""
    if len(times) >= _LEAST_CHECKS:
        return times
    return np.union1d(times, snapped(np.linspace(times[0], times[-1], _LEAST_CHECKS), times))
