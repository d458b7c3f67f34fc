"""The noise levels of the Kalman filter and the moving-horizon estimator, and their defaults."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.observability.output_map import typical_rate
from ..arrays import Array
from ..model.equations import entries
from ..model.plant import Plant
from ._method import unknown_names
from ._settings import Setting, by_name, positive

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


def read_noise(model: Plant, sigma: Setting, drift: Setting, uncertainty: Setting) -> Noise:
    states, unknown = model.names("state"), unknown_names(model)
    constant = np.array([rate.is_zero() for rate in entries(model.equations.ode)])
    drifts = np.where(constant, _DRIFT_OF_A_CONSTANT, _DRIFT) * math.sqrt(typical_rate(model))

    def levels(setting: Setting, names: Sequence[str], what: str, shares: Array | float) -> dict[str, float]:
        defaults = shares * np.array([_size(model, name) for name in names])
        return dict(zip(names, defaults, strict=True)) | positive(
            setting, names, what, or_zero=what != "sigma"
        )

    written = by_name(sigma, unknown).items()
    return Noise(
        levels(sigma, unknown, "sigma", _SIGMA),
        {name for name, level in written if isinstance(level, str) and level.strip().endswith("%")},
        np.array(list(levels(drift, states, "drift", drifts).values())),
        np.array(list(levels(uncertainty, states, "uncertainty", _UNCERTAINTY).values())),
    )


def _size(model: Plant, name: str) -> float:
    """How much a variable may change. An absolute temperature never moves by anything like its value."""
    variable = model.variables[name]
    size = variable.scale * (_KELVIN if variable.unit == "K" else 1.0)
    return min(size, variable.upper - variable.lower) or size
