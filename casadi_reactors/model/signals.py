"""Values that vary in time. Each declares its breakpoints, so that no integrator steps across one."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import pandas as pd

from ..arrays import Array, Indices, flat
from ..data.units import Quantity, to_number
from ..errors import InputError
from ..vectors import is_list
from ..verbs import verb
from .equations import column
from .evaluation import evaluate_rows
from .expressions import Expression, read_expression
from .function_signals import DEGREE, FunctionSignal
from .logs import log_in_array, log_in_file
from .plant import Plant

# A few milliseconds' work; two switches of one formula closer than this are missed.
_SWITCH_SEARCH_POINTS = 20_001
_BRIEF = 100  # of those points: a pulse that is any wider shows to a step of a hundredth of the span
_UNUSUAL, _ROUNDING = 100, 1e-11  # times the median of a second difference, and of the signal's size
_BISECTIONS = 60  # more than the bits of a number
_CONSTANT_IN_TEXT = re.compile(
    r"\s*[-+]?[\d.,]++(?:[eE][-+]?\d+)?+(?:\s*%?|\s*(?!if\b)(?:[^-+*/^<>%\s]).*)\s*"
)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Values at rising times, held or joined by straight lines. Made by `steps` and `logged`.

    Before the first time it has the value ``before``, or the plant's own if that is ``None``.
    """

    times: Array
    values: Sequence[Quantity] | Array
    linear: bool = False
    before: float | None = None

    def __post_init__(self) -> None:
        if not np.isfinite(self.times).all():
            raise InputError("The times of a signal must be finite numbers.")
        if (backwards := np.flatnonzero(np.diff(self.times) < 0)).size:
            earlier, later = self.times[backwards[0] : backwards[0] + 2]
            raise InputError(f"The times of a signal run backwards, from {earlier:g} to {later:g}.")


SignalLike: TypeAlias = (
    Quantity
    | Piecewise
    | Mapping[Any, Any]
    | pd.Series
    | np.ndarray
    | tuple[Any, ...]
    | list[Any]
    | Callable[[float], Quantity]
)
"""A constant, an expression in ``t``, `steps`, a data file, `logged` values, or a function of time."""

Signals: TypeAlias = Mapping[str, SignalLike]
"""A signal for each of some inputs, disturbances or parameters."""


def steps(changes: Mapping[Any, Quantity], time_unit: str, name: str) -> Piecewise:
    """The signal of ``name`` that jumps at each time in ``changes``: ``{5: 310, "20 min": 300}``.

    Until the first change the variable keeps the plant's value.
    """
    timed = (
        (to_number(time, time_unit, f"a time in the steps of {name}"), value)
        for time, value in changes.items()
    )
    ordered = sorted(timed, key=lambda pair: pair[0])
    return Piecewise(np.array([time for time, _ in ordered]), [value for _, value in ordered])


@verb
def logged(series: pd.Series, interpolate: bool = False) -> Piecewise:
    """A signal from logged values. Gaps are skipped, and the ends are held outside the log.

    Args:
        series: The values, indexed by time in the plant's unit.
        interpolate: Whether to join the values by straight lines. Otherwise each is held until the next.

    Returns:
        A signal, for the ``signals`` of `simulate` and of the other functions that take them.

    Examples:
        A tank answers the ramp c_in = t with t - 1 + exp(-t).

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> ramp = cr.logged(pd.Series([0.0, 2.0], index=[0, 2]), interpolate=True)
        >>> print(f"{cr.simulate(mixer, [0, 1], signals={'c_in': ramp}).final['c']:.3f}")
        0.368
    """
    present = series.dropna()
    if present.empty or not all(map(pd.api.types.is_numeric_dtype, (present, present.index))):
        raise InputError("A logged signal needs at least one number, indexed by time in the plant's unit.")
    values = present.to_numpy(dtype=float)
    return Piecewise(present.index.to_numpy(dtype=float), values, interpolate, before=values[0])


def varies(value: object) -> bool:
    """Whether ``value`` is a signal in time. A number followed by a word is a constant with a unit."""
    if not isinstance(value, str):
        return isinstance(value, Piecewise | Mapping | pd.Series) or callable(value)
    return _CONSTANT_IN_TEXT.fullmatch(value) is None


class Drive:
    """The signals of one run, bound to its plant.

    Between breakpoints the given values are p(t) = level + slope (t - start), with the ``formulas`` put in.
    A name stands in ``ramps`` once for each power of t - start that it has, which for a function is several.
    An array has one value for each of ``times``.
    """

    def __init__(self, plant: Plant, signals: Signals | None = None, times: Array | None = None) -> None:
        self.plant = plant
        self.formulas: dict[str, str] = {}
        self._piecewise: dict[str, Piecewise] = {}
        self._functions: dict[str, FunctionSignal] = {}
        signals = plant.vectors.spread(signals or {}, "signal")
        plant.require(signals, "input", "disturbance", "reading", "parameter", purpose="given a signal")
        for name, signal in signals.items():
            self._add(name, signal, times)
        self.ramps = tuple(name for name, signal in self._piecewise.items() if signal.linear)
        self.ramps += tuple(name for name in self._functions for _ in range(DEGREE))
        self.names = tuple(signals)
        self.form = (tuple(self.formulas.items()), self.ramps)
        """All that a compiled integrator depends on."""
        if self.formulas:
            self._read_formulas(ca.SX.sym("t"))  # so that a mistake shows at once

    def breakpoints(self, start: float, end: float) -> Array:
        """The times after ``start``, up to ``end``, at which a signal jumps, bends or has a narrow peak."""
        if not self.names:
            return np.empty(0)
        found = [self._switching_times(start, end)]
        found.append(self._peaks(start, end, found[0]))
        found += [function.breakpoints(start, end) for function in self._functions.values()]
        for signal in self._piecewise.values():
            values = np.asarray(signal.values)
            changes = values != np.concatenate([[signal.before], values[:-1]])
            found.append(signal.times if signal.linear else signal.times[changes])
        times = np.unique(np.concatenate(found))
        return times[(times > start) & (times <= end)]

    def pieces(self, starts: Array, p: Array) -> tuple[Array, Array]:
        """The level of all of ``p``, and the slope of each of ``ramps``, just after each start; one a row."""
        offset = self.plant.equations.nx + self.plant.equations.nz
        levels = p[None].repeat(len(starts), axis=0)
        slopes = np.zeros((len(starts), len(self.ramps)))
        for name, signal in self._piecewise.items():
            latest = np.searchsorted(signal.times, starts, side="right")
            level = np.concatenate([[signal.before], signal.values])[latest]
            if signal.linear:
                gaps = np.diff(signal.times)
                rates = np.diff(signal.values) / np.where(gaps > 0, gaps, np.inf)
                slopes[:, self.ramps.index(name)] = slope = np.pad(rates, 1)[latest]
                level = level + slope * (starts - signal.times[np.maximum(latest - 1, 0)])
            levels[:, self.plant.index(name) - offset] = level
        for name, function in self._functions.items():
            expansions, first = function.expansions(starts), self.ramps.index(name)
            levels[:, self.plant.index(name) - offset] = expansions[:, 0]
            slopes[:, first : first + DEGREE] = expansions[:, 1:]
        return levels, slopes

    def given(self, t: ca.SX, elapsed: ca.SX, level: ca.SX, slope: ca.SX) -> ca.SX:
        """The symbolic p at time ``t``, which is ``elapsed`` into a piece."""
        equations = self.plant.equations
        offset = equations.nx + equations.nz
        p = ca.SX(equations.p)
        for row, name in enumerate(self.ramps):
            p[self.plant.index(name) - offset] += slope[row] * elapsed ** (1 + row - self.ramps.index(name))
        for name, formula in self._read_formulas(t).items():
            p[self.plant.index(name) - offset] = formula.value
        return ca.substitute(p, equations.p, level) if equations.np else p

    def _add(self, name: str, signal: SignalLike, times: Array | None) -> None:
        unit = self.plant.variable(name).unit
        if isinstance(signal, str) and varies(signal):
            self.formulas[name] = signal
        elif callable(signal):
            self._functions[name] = FunctionSignal(signal, unit, name)
        else:
            given = self._as_piecewise(name, signal, times)
            values = given.values
            if not isinstance(values, np.ndarray):
                values = np.array([to_number(value, unit, name) for value in values])
            before = self.plant[name] if given.before is None else given.before
            self._piecewise[name] = Piecewise(given.times, values, given.linear, before)

    def _as_piecewise(self, name: str, signal: Any, times: Array | None) -> Piecewise:
        if isinstance(signal, Piecewise):
            return signal
        if isinstance(signal, Mapping) and "path" in signal:
            return logged(log_in_file(signal, self.plant, name), signal.get("interpolate", False))
        if isinstance(signal, Mapping):
            return steps(signal, self.plant.time_unit, name)
        if isinstance(signal, pd.Series) or is_list(signal):
            return logged(log_in_array(signal, times, name) if is_list(signal) else signal)
        return Piecewise(np.empty(0), [], before=to_number(signal, self.plant.unit_of(name), name))

    def _read_formulas(self, t: ca.SX) -> dict[str, Expression]:
        if not self.formulas:
            return {}
        equations = self.plant.equations
        constants = {name: equations[name] for name in self.plant.names("parameter", "held")}
        symbols = {name: symbol for name, symbol in constants.items() if name not in self.names} | {"t": t}
        formulas = {}
        for name, text in self.formulas.items():
            try:
                formulas[name] = read_expression(text, symbols)
            except InputError as error:
                raise InputError(
                    f"In the signal of {name}, which may use t and parameters: {error}"
                ) from None
        return formulas

    def _switching_times(self, start: float, end: float) -> Array:
        t = ca.SX.sym("t")
        roots = np.empty(0)
        for formula in self._read_formulas(t).values():
            for switch in formula.switches:
                function = ca.Function("switch", [t, self.plant.equations.p], [switch])
                # The roots found so far join the grid, so that the pulse abs(t - 5) < 1e-9 is seen too.
                grid = np.union1d(np.linspace(start, end, _SWITCH_SEARCH_POINTS), roots)
                roots = np.union1d(roots, _sign_changes(function, grid, self.plant.split()[2]))
        return roots

    def _peaks(self, start: float, end: float, switches: Array) -> Array:
        """Where a formula is smooth, but turns so sharply that a long step could pass a whole pulse."""
        if not self.formulas:
            return np.empty(0)

        def build() -> ca.Function:
            t = ca.SX.sym("t")
            values = column(formula.value for formula in self._read_formulas(t).values())
            return ca.Function("formulas", [t, self.plant.equations.p], [ca.densify(values)])

        function = self.plant.equations.compiled(("formulas", self.form), build)
        grid, step = np.linspace(start, end, _SWITCH_SEARCH_POINTS, retstep=True)
        (values,) = evaluate_rows(function, grid[:, None], self.plant.split()[2][None])
        peaks = grid[np.concatenate(list(map(_sharp_turns, values.T)))]
        before, after = np.searchsorted(switches, [peaks - 2 * step, peaks + 2 * step])
        return np.asarray(peaks[before == after])


@np.errstate(invalid="ignore")
def _sharp_turns(values: Array) -> Indices:
    """The brief peaks of the second difference that stand far above its usual size, as a wave's do not."""
    bends = np.abs(np.diff(values, 2))
    least = max(_UNUSUAL * np.median(bends[::7]), _ROUNDING * np.abs(values).max())
    at = 1 + np.flatnonzero((bends[1:-1] > least) & (bends[1:-1] > bends[:-2]) & (bends[1:-1] >= bends[2:]))
    nearby = bends.take([at - _BRIEF, at + _BRIEF], mode="clip").min(axis=0)
    return np.asarray(1 + at[bends[at] > 2 * nearby])


def _sign_changes(function: ca.Function, grid: Array, p: Array) -> Array:
    """Where ``function(t, p)`` changes sign between the points of ``grid``, to the last digit."""

    def sign(times: Array) -> Array:
        return np.sign(flat(function.map(len(times))(times[None, :], p)))

    signs = sign(grid)
    crossing = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    left, right = grid[crossing], grid[crossing + 1]
    for _ in range(_BISECTIONS if crossing.size else 0):
        middle = (left + right) / 2
        before = sign(middle) == signs[crossing]
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    padded = np.pad(signs, 1, constant_values=math.nan)
    touching = (signs == 0) & ((padded[:-2] != 0) | (padded[2:] != 0))
    return np.concatenate([right, grid[touching]])
