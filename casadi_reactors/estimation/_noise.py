"""The noise that an estimator expects of its readings and its model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.observability.model import typical_rate, uncertain_states
from ..arguments.deviations import Deviation, absolute, read_deviations
from ..arguments.settings import Setting
from ..arrays import Array
from ..data.units import absolute_zero
from ..model.equations import entries
from ..model.plant import Plant
from ._method import unknown_names

# Shares of a variable's size. The drifts are those over the plant's typical time constant.
_SIGMA = 0.005
_UNCERTAINTY = 0.3  # a first guess is seldom better
_DRIFT = 0.01  # a model is taken to be twice as wrong as a sensor
_DRIFT_OF_A_CONSTANT = 0.05  # an estimated parameter has no equation to follow, so it must move faster
_TEMPERATURE_SWING = 0.1  # of an absolute temperature: some 30 K, a wide range for a reactor


@dataclass(frozen=True)
class Noise:
    """Standard deviations: ``sigma`` for each variable that can be read, and the others for each state.

    Attributes:
        stated: The variables whose ``sigma`` the user has given.
    """

    sigma: Mapping[str, Deviation]
    drift: Array
    uncertainty: Array
    stated: Sequence[str]

    def of(self, name: str, predicted: float, variance: float, reading: float) -> float:
        """The deviation of one reading, where the true value is ``predicted`` with this ``variance``.

        A percentage is taken of the true value's root mean square. Taken of the ``reading``, it would give
        low readings more weight; that serves only where the value is held to be exactly zero.
        """
        return self.sigma[name].at(math.sqrt(predicted**2 + variance) or reading or 1.0)


def default_sigma(model: Plant) -> dict[str, Deviation]:
    return {name: Deviation(_SIGMA * _size(model, name)) for name in unknown_names(model)}


def read_noise(
    model: Plant, sigma: Setting | None, drift: Setting | None, uncertainty: Setting | None
) -> Noise:
    stated = read_deviations(model, sigma, unknown_names(model), "sigma")
    constant = np.array([rate.is_zero() for rate in entries(model.equations.ode)])
    drifts = np.where(constant, _DRIFT_OF_A_CONSTANT, _DRIFT) * math.sqrt(typical_rate(model))
    return Noise(
        default_sigma(model) | stated,
        _by_state(model, drift, "drift", drifts),
        _by_state(model, uncertainty, "uncertainty", _UNCERTAINTY),
        list(stated),
    )


def _by_state(model: Plant, setting: Setting | None, what: str, shares: Array | float) -> Array:
    """The levels that are given, and ``shares`` of their sizes for the other states but a clock."""
    states = model.names("state")
    deviations = read_deviations(model, setting, states, what, or_zero=True)
    given = {name: absolute(each, model[name], f"{what} of {name}") for name, each in deviations.items()}
    is_uncertain = np.isin(states, uncertain_states(model))
    defaults = shares * is_uncertain * np.array([_size(model, name) for name in states])
    return np.array([given.get(name, default) for name, default in zip(states, defaults, strict=True)])


def _size(model: Plant, name: str) -> float:
    """How much a variable may change. An absolute temperature never moves by anything like its value."""
    variable = model.variables[name]
    zero, size = absolute_zero(variable.unit), variable.scale
    if zero is not None:
        absolute_value = model.evaluate()[model.index(name)] - zero
        size = _TEMPERATURE_SWING * np.fmax(absolute_value, 0.0 if zero else size)  # K may be a difference
    return min(size, variable.upper - variable.lower) or size
