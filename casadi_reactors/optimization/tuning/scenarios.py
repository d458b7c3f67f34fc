"""The situations in which a loop is to do well: starts, disturbances, model errors and noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...data.units import to_number
from ...errors import InputError, listing
from ...model.connection import SENSOR_ERROR
from ...model.plant import Plant, Point
from ...model.signals import Drive, Piecewise, SignalLike, varies
from ...model.variables import GIVEN_ROLES

ScenarioLike: TypeAlias = Mapping[str, Any] | Point
"""Values and signals by name, and perhaps the entries "noise", "noise_period" and "seed"."""

_SETTINGS = ("values", "signals", "noise", "noise_period", "seed")
_NOISE_SAMPLES = 100
_MOST_NOISE_SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Scenario:
    """``plant`` is the loop at this scenario's values. The ``noisy`` ones of its signals are noise."""

    name: str
    plant: Plant
    signals: Mapping[str, SignalLike]
    noisy: tuple[str, ...]

    def drive(self, gains: Mapping[str, float]) -> Drive:
        return Drive(self.plant.replace(gains), self.signals)


def read_scenarios(
    loop: Plant, entries: Sequence[ScenarioLike], horizon: float, gains: Sequence[str], label: str
) -> list[Scenario]:
    """Each is named by ``label`` and its number. The same name gives the same noise unless it has a seed."""
    if isinstance(entries, pd.DataFrame):
        entries = [row.dropna().to_dict() for _, row in entries.iterrows()]
    scenarios = []
    for number, entry in enumerate([entries] if isinstance(entries, Mapping) else entries, start=1):
        try:
            scenarios.append(_read_scenario(loop, entry, horizon, f"{label} {number}", gains))
        except InputError as error:
            raise InputError(f"In {label} {number}: {error}") from None
    return scenarios


def _read_scenario(
    loop: Plant, entry: ScenarioLike, horizon: float, name: str, gains: Sequence[str]
) -> Scenario:
    if isinstance(entry, Point):
        return Scenario(name, loop.replace(entry), {}, ())
    if not isinstance(entry, Mapping | pd.Series):
        raise InputError(
            f"A scenario maps names to values or signals, as in {{'T': 360}}; {entry!r} does not."
        )
    settings = {
        key: entry[key] for key in _SETTINGS if key in entry and not _sets_variable(loop, key, entry[key])
    }
    named = {key: value for key, value in entry.items() if key not in settings} | dict(
        settings.get("values", {})
    )
    signals = {
        key: value for key, value in named.items() if varies(value) and loop.variable(key).role in GIVEN_ROLES
    }
    plant = loop.replace({key: value for key, value in named.items() if key not in signals})
    signals |= settings.get("signals", {})
    noise = _noise_signals(plant, settings, horizon, name)
    if twice := signals.keys() & noise.keys():
        raise InputError(f"{listing(twice)} cannot have both a signal and noise.")
    if tuned := [gain for gain in gains if gain in named or gain in signals]:
        raise InputError(f"{listing(tuned)} is being tuned, so a scenario cannot set it.")
    scenario = Scenario(name, plant, signals | noise, tuple(noise))
    scenario.drive({})
    return scenario


def _sets_variable(loop: Plant, key: str, value: object) -> bool:
    """A plant may have a variable called noise or seed. Only a mapping by names is then the setting."""
    return key in loop and not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value))


def _noise_signals(
    plant: Plant, settings: Mapping[str, Any], horizon: float, name: str
) -> dict[str, Piecewise]:
    """Gaussian samples, each held for a period: on a sensor that a block reads, or on a given value."""
    period = to_number(
        settings.get("noise_period", horizon / _NOISE_SAMPLES), plant.time_unit, "noise_period"
    )
    if not period >= horizon / _MOST_NOISE_SAMPLES:
        raise InputError(
            f"noise_period must be at least the horizon over {_MOST_NOISE_SAMPLES}, not {period:g}."
        )
    seed, noise = settings.get("seed"), settings.get("noise", {})
    if not isinstance(noise, Mapping) or not (
        seed is None or (isinstance(seed, int | np.integer) and seed >= 0)
    ):
        raise InputError("noise maps names to standard deviations, and seed is a whole number from 0.")
    rng = np.random.default_rng(list(name.encode()) if seed is None else seed)
    times = period * np.arange(math.ceil(horizon / period - 1e-9), dtype=np.float64)
    signals = {}
    for sensed, deviation in noise.items():
        plant.variable(sensed)
        target = SENSOR_ERROR + sensed if SENSOR_ERROR + sensed in plant else sensed
        if plant.variable(target).role not in GIVEN_ROLES:
            raise InputError(f"No block reads {sensed}, so noise on it would have no effect.")
        if not 0 <= to_number(deviation, "", f"the noise on {sensed}") < np.inf:
            raise InputError(f"The noise on {sensed} must be a standard deviation, not {deviation}.")
        signals[target] = Piecewise(times, plant[target] + float(deviation) * rng.standard_normal(len(times)))
    return signals
