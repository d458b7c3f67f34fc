"""The noise levels of the Kalman filter and the moving-horizon estimator, and their defaults."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..analysis.observability.model import typical_rate
from ..arrays import Array
from ..model.equations import entries
from ..model.plant import Plant
from ..model.settings import Setting, by_name, positive_by_name
from ._method import unknown_names

# Shares of a variable's size. The drifts are those over the plant's typical time constant.
_SIGMA = 0.005
_UNCERTAINTY = 0.3
_DRIFT = 0.01
_DRIFT_OF_A_CONSTANT = 0.05
_KELVIN = 0.1


@dataclass(frozen=True)
class Noise:
    """Standard deviations.

    Attributes:
        sigma: For each variable that can be read; for those in ``relative``, as a share of the reading.
        drift: For each state, as is ``uncertainty``.
    """

    sigma: Mapping[str, float]
    relative: Collection[str]
    drift: Array
    uncertainty: Array

    def of(self, name: str, reading: float) -> float:
        return self.sigma[name] * ((abs(reading) or 1.0) if name in self.relative else 1.0)


def read_noise(
    model: Plant, sigma: Setting | None, drift: Setting | None, uncertainty: Setting | None
) -> Noise:
    readable = unknown_names(model)
    sigmas = {name: _SIGMA * _size(model, name) for name in readable}
    sigmas |= positive_by_name(sigma, readable, "sigma")
    written = by_name(sigma, readable, "sigma for")
    relative = {name for name, level in written.items() if str(level).strip().endswith("%")}

    constant = np.array([rate.is_zero() for rate in entries(model.equations.ode)])
    drifts = np.where(constant, _DRIFT_OF_A_CONSTANT, _DRIFT) * math.sqrt(typical_rate(model))
    return Noise(
        sigmas,
        relative,
        _by_state(model, drift, "drift", drifts),
        _by_state(model, uncertainty, "uncertainty", _UNCERTAINTY),
    )


def _by_state(model: Plant, setting: Setting | None, what: str, shares: Array | float) -> Array:
    """The levels that are given, and ``shares`` of their sizes for the other states."""
    states = model.names("state")
    given = positive_by_name(setting, states, what, or_zero=True)
    defaults = shares * np.array([_size(model, name) for name in states])
    return np.array([given.get(name, default) for name, default in zip(states, defaults, strict=True)])


def _size(model: Plant, name: str) -> float:
    """How much a variable may change. An absolute temperature never moves by anything like its value."""
    variable = model.variables[name]
    size = variable.scale * (_KELVIN if variable.unit == "K" else 1.0)
    return min(size, variable.upper - variable.lower) or size
