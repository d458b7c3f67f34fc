"""How well a loop did, from series against time. Between two rows a series is taken as a straight line."""

import numpy as np
import pandas as pd

from ..arrays import Array

SETTLING_BAND = 0.05


def last_time_outside(error: pd.Series, band: float) -> float:
    """When the size of ``error`` last exceeds ``band``; NaN if it still does at the end."""
    times, errors = error.index.to_numpy(), error.to_numpy()
    outside = np.flatnonzero(np.abs(errors) > band)
    if not outside.size:
        return float(times[0])
    if (k := outside[-1]) == len(times) - 1:
        return np.nan
    share = (errors[k] - np.copysign(band, errors[k])) / (errors[k] - errors[k + 1])
    return float(times[k] + share * (times[k + 1] - times[k]))


def error_integrals(error: pd.Series) -> dict[str, float]:
    """∫|e| dt, ∫e² dt and ∫t |e| dt, with t counted from the start."""
    times, size = error.index.to_numpy(), np.abs(error.to_numpy())
    integrands = {"IAE": size, "ISE": size**2, "ITAE": (times - times[0]) * size}
    return {name: float(np.trapezoid(values, times)) for name, values in integrands.items()}


def time_positive(times: Array, values: Array) -> float:
    """For how long ``values`` is above zero."""
    high, low = np.maximum(values[:-1], values[1:]), np.minimum(values[:-1], values[1:])
    crossing = (low < 0) & (high > 0)
    shares = (high > 0).astype(float)
    shares[crossing] = high[crossing] / (high[crossing] - low[crossing])
    return float(shares @ np.diff(times))
