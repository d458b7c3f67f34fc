"""Profile-likelihood intervals (Bates and Watts 1988): hold one estimate at other values and refit the rest.

The interval holds the values at which √((SSE - least SSE)/variance) stays below Student's t.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..arrays import Array
from ..box import Box
from ..data.units import format_quantity, label
from ..errors import SolveError, warn
from ..results import Result, Summary, names_or_axes_first
from .shooting import Minimum
from .statistics import Uncertainty

_STEPS_TO_THE_END = 4  # enough points to draw the profile, and each refit starts near
_MOST_STEPS = 80  # steps may triple, so these reach any distance that counts
_MOST_FAILURES = 12  # each cuts the step to a third, so after these it is a millionth
_FARTHEST = 1e4  # sizes of the estimate; a profile that is still low there counts as open


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """The interval of one estimate. An end that the data leave open is the bound, or infinite.

    Attributes:
        name: The estimate that was profiled, which has the value ``estimate`` in its ``unit``.
        lower: The lower end of the interval.
        upper: Its upper end.
        level: Its confidence level.
        table: The least SSE and the refitted other estimates, indexed by the value at which this one is held.
        threshold: The SSE at the ends of the interval.
    """

    name: str
    unit: str
    estimate: float
    lower: float
    upper: float
    level: float
    threshold: float
    table: pd.DataFrame
    notes: tuple[str, ...] = field()

    @property
    def interval(self) -> tuple[float, float]:
        return self.lower, self.upper

    def summary(self) -> Summary:
        headline = (
            f"{self.name} = {format_quantity(self.estimate, self.unit)}, with the {100 * self.level:g} % "
            f"profile interval {format_quantity(self.lower)} to {format_quantity(self.upper, self.unit)}"
        )
        return Summary(headline, notes=self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"profile": self.table}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The SSE along the profile, with the threshold and the interval, on the axes ``ax`` if given."""
        sse = self.table.iloc[:, 0]
        return plots.plot_profile(sse, self.threshold, self.interval, label(self.name, self.unit), ax)

    def _record(self) -> Mapping[str, Any]:
        return {key: getattr(self, key) for key in ("name", "estimate", "lower", "upper", "level", "notes")}


def trace_profile(minimum: Minimum, uncertainty: Uncertainty, slot: int, level: float) -> Profile:
    problem, trial = minimum.model.problem, minimum.trial
    name, quantile = problem.names[slot], uncertainty.quantile(level)
    if np.isnan(uncertainty.variance):
        raise SolveError("A profile needs the noise level. Give sigma, or more points than parameters.")
    walk = _Walk(minimum, slot, max(quantile**2 * uncertainty.variance_along(slot), problem.resolution**2))
    size = minimum.model.sizes[slot]
    first_step = max(np.fmin(quantile * uncertainty.stderr[slot], size) / _STEPS_TO_THE_END, 1e-14 * size)
    lower, upper = walk.end(-first_step), walk.end(first_step)

    least = min(sse for sse, _ in walk.points.values())
    if least < trial.sse - 0.01 * walk.allowance:
        walk.notes.append(f"The profile of {name} finds a lower SSE, {least:.6g}. Fit again from there.")
        warn(walk.notes[-1])
    rows = [[sse, *values] for sse, values in walk.points.values()]
    return Profile(
        name=name,
        unit=problem.units[slot],
        estimate=float(trial.values[slot]),
        lower=lower,
        upper=upper,
        level=level,
        threshold=trial.sse + walk.allowance,
        table=pd.DataFrame(rows, columns=["sse", *problem.names]).set_index(name).sort_index(),
        notes=tuple(walk.notes),
    )


class _Walk:
    """Steps away from the minimum until the SSE has risen by ``allowance``."""

    def __init__(self, minimum: Minimum, slot: int, allowance: float) -> None:
        self._minimum, self._slot, self._problem = minimum, slot, minimum.model.problem
        self.allowance = allowance
        self.points = {float(minimum.trial.values[slot]): (minimum.trial.sse, minimum.trial.values)}
        self.notes: list[str] = []

    def end(self, step: float) -> float:
        from scipy.optimize import brentq

        box, slot, name = self._problem.box, self._slot, self._problem.names[self._slot]
        side, bound = ("upper", box.upper[slot]) if step > 0 else ("lower", box.lower[slot])
        value = centre = float(self._minimum.trial.values[slot])
        height, failures = 0.0, 0
        for _ in range(_MOST_STEPS):
            if value == bound or abs(value - centre) > _FARTHEST * self._minimum.model.sizes[slot]:
                break
            ahead = float(np.clip(value + step, box.lower[slot], box.upper[slot]))
            try:
                reached = self._height(ahead)
                if reached >= 1:
                    tolerance = 1e-4 * min(abs(ahead - value), abs(value) or np.inf)
                    return float(brentq(lambda at: self._height(at) - 1, value, ahead, xtol=tolerance))
            except SolveError:
                step, failures = (ahead - value) / 3, failures + 1
                if failures > _MOST_FAILURES:
                    break
                continue
            step *= np.clip(1 / _STEPS_TO_THE_END / max(reached - height, 1e-9), 0.5, 3.0)
            value, height = ahead, reached
        reason = "its bound" if value == bound else "as far as it was followed"
        self.notes.append(
            f"The data give {name} no {side} limit: the fit is still good at {value:.4g}, {reason}."
        )
        return float(bound)

    def _height(self, value: float) -> float:
        """The root of the rise in SSE over that of the allowance, which is linear for a linear model."""
        if value not in self.points:
            self.points[value] = self._refit(value)
        return float(np.sqrt(max(self.points[value][0] - self._minimum.trial.sse, 0.0) / self.allowance))

    def _refit(self, value: float) -> tuple[float, Array]:
        box, held = self._problem.box, np.arange(len(self._problem.names)) == self._slot
        box = Box(np.where(held, value, box.lower), np.where(held, value, box.upper))
        nearest = self.points[min(self.points, key=lambda known: abs(known - value))][1]
        found = self._minimum.method.descend(self._problem, box.clip(nearest), box)
        if found is None or not found.converged:
            raise SolveError(f"No fit was found at {value:g}.")
        return found.trial.sse, found.trial.values
