"""The result of `fit`."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..data.reader import Source
from ..data.units import format_quantity, label
from ..errors import InputError, SolveError, unknown_name
from ..interrupts import watching_interrupts
from ..model.plant import Plant
from ..results import Result, Summary, names_or_axes_first
from ..vectors import Vectors
from .cautions import cautions_of
from .data import Binding
from .misfit import likeliest_scale
from .prediction import Prediction, axis_labels, predict
from .problem import FitProblem
from .profile import Profile, trace_profile
from .replicates import lack_of_fit
from .shooting import Minimum
from .statistics import LinearModel, Uncertainty, degrees_of_freedom
from .tables import (
    along_residuals,
    channel_table,
    curve_table,
    is_one_branch,
    residual_table,
    to_supported_digits,
)

_LEVEL = 0.95  # the customary one
_LARGEST_MATRIX_SHOWN = 10  # a wider one does not fit a terminal
_RECORDED = (
    "estimates", "stderr", "intervals", "correlation", "sse", "s", "rank", "condition",
    "undetermined", "combinations", "active", "method", "starts", "notes", "sigma", "lack_of_fit",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Estimates, and how well the data determine them. ``result["k"]`` is one estimate.

    Attributes:
        estimates: The estimated values, by name.
        stderr: Their standard errors.
        intervals: Their 95 % confidence intervals.
        residuals: A row for each measured value.
        plant: The plant at the estimates.
        loss: The loss that was minimised.
        starts: How many descents were made.
        notes: What it warned of, and what else bears on the numbers.
    """

    _given: Plant
    _binding: Binding
    _problem: FitProblem
    _minimum: Minimum
    _uncertainty: Uncertainty
    loss: str
    starts: int
    notes: tuple[str, ...] = field()

    def __getitem__(self, name: str) -> Any:
        values = self._minimum.trial.values
        return Vectors(self._problem.names).gather(name, lambda each: float(values[self._slot(each)]))

    @property
    def estimates(self) -> pd.Series:
        return pd.Series(self._minimum.trial.values, self._names, name="estimate")

    @property
    def stderr(self) -> pd.Series:
        """Standard errors. That of an undetermined parameter is infinite."""
        return pd.Series(self._uncertainty.stderr, self._names, name="stderr")

    @property
    def intervals(self) -> pd.DataFrame:
        """The 95 % confidence intervals of the linearised model, cut off at the bounds."""
        reach = self._uncertainty.quantile(_LEVEL) * self.stderr
        ends = {"lower": self.estimates - reach, "upper": self.estimates + reach}
        return pd.DataFrame({side: self._problem.box.clip(end) for side, end in ends.items()})

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._uncertainty.covariance, self._names, self._problem.names)

    @property
    def correlation(self) -> pd.DataFrame:
        return pd.DataFrame(self._uncertainty.correlation, self._names, self._problem.names)

    @property
    def table(self) -> pd.DataFrame:
        """Each estimate with its standard error, interval and unit."""
        return pd.concat([self.estimates, self.stderr, self.intervals], axis=1).assign(
            unit=self._problem.units
        )

    @property
    def plants(self) -> list[Plant]:
        """The plant at the estimates, with the initial state and the own values of each experiment."""
        return [self._given.at(each.vector) for each in self._problem.plants(self._minimum.trial.values)]

    @property
    def plant(self) -> Plant:
        """The first of `plants`."""
        return self.plants[0]

    def as_plant(self) -> Plant:
        """The plant at the estimates, which is how a verb takes this result."""
        return self.plant

    @property
    def sse(self) -> float:
        """The sum of the squared residuals, weighted by sigma if that was given."""
        return float(np.sum(self._problem.misfit.residuals(self._minimum.trial.fitted) ** 2))

    @property
    def s(self) -> float:
        """The standard deviation of the residuals, √(SSE/(n - rank)). A right sigma makes it about 1."""
        freedom = degrees_of_freedom(self._minimum.model)
        misfit = self._problem.misfit
        errors = misfit.errors(self._minimum.trial.fitted)
        return likeliest_scale(errors, misfit.sides, freedom) if freedom > 0 else np.nan

    @property
    def sigma(self) -> pd.Series:
        """The standard deviation of each measured variable, as given or estimated.

        It is a share for relative and logarithmic residuals, and the root mean square where it varies.
        """
        problem, misfit = self._problem, self._problem.misfit
        sigmas = (1.0 if misfit.in_sigmas else self.s) / misfit.weights
        if misfit.kind == "relative":
            sigmas = sigmas / np.abs(misfit.measured)
        squares = np.bincount(problem.channel_of_value, sigmas**2) / problem.counts
        return pd.Series(np.sqrt(squares), list(problem.channels), name="sigma")

    @cached_property
    def lack_of_fit(self) -> pd.Series | None:
        """The F test of the model against the scatter of replicates; ``None`` if there are none.

        It holds ``F``, its ``p_value``, and the degrees of freedom ``lack_of_fit`` and ``pure_error``.
        """
        return lack_of_fit(self._minimum.model)

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of the variance behind `covariance`; infinite where sigma was given."""
        return float(self._uncertainty.freedom)

    @property
    def rank(self) -> int:
        return self._minimum.model.rank

    @property
    def condition(self) -> float:
        """The condition number of the Jacobian with columns of unit length, within its rank."""
        return self._minimum.model.condition

    @property
    def undetermined(self) -> list[str]:
        """The estimates that can change without changing the fit."""
        return list(self._names[self._minimum.model.undetermined])

    @property
    def combinations(self) -> pd.DataFrame:
        """The directions in which they can change together, one a row."""
        return pd.DataFrame(self._minimum.model.null_directions(), columns=self._problem.names)

    @property
    def active(self) -> dict[str, str]:
        """The side, ``"lower"`` or ``"upper"``, of each estimate that is on a bound."""
        return {self._problem.names[slot]: side for slot, side in self._minimum.model.active.items()}

    @property
    def active_limits(self) -> pd.DataFrame:
        """A row for each estimate that is on a bound, as in `Optimum`: its side, the limit and its unit."""
        table = self.table.loc[list(self.active)]
        return pd.DataFrame(
            {"side": self.active, "limit": table["estimate"], "unit": table["unit"]}, table.index
        )

    @property
    def method(self) -> str:
        return self._minimum.method.name if self._problem.dynamic else "least squares"

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each measured value. Its residual is measured less fitted, as it enters `sse`."""
        return residual_table(self._problem, self._minimum.model)

    @property
    def linear_model(self) -> LinearModel:
        """The Jacobian at the minimum, for the verbs that take a fit."""
        return self._minimum.model

    @property
    def full_model(self) -> LinearModel:
        """`linear_model`, with the values that were taken from first readings as further unknowns."""
        return self._uncertainty.full_model

    @property
    def variance(self) -> float:
        """The factor of (JᵀJ)⁻¹ in the covariance."""
        return self._uncertainty.variance

    @watching_interrupts()
    def profile(self, name: str, *, level: float = _LEVEL) -> Profile:
        """The profile-likelihood interval of one estimate, which needs no linear model.

        Args:
            name: The estimate.
            level: The confidence level.
        """
        return trace_profile(self._minimum, self._uncertainty, self._slot(name), level)

    def predict(
        self,
        conditions: Source | Mapping[str, Any],
        names: Sequence[str] | None = None,
        *,
        level: float = _LEVEL,
        experiment: int = 1,
    ) -> Prediction:
        """The fitted plant at other conditions, with bands, marked where these lie outside the data.

        Args:
            conditions: A table of inputs and, for a plant with states, times. In a mapping, each is a
                number, text with a unit, or a list of them.
            names: What to predict; by default what was measured.
            level: The confidence level of the bands.
            experiment: The number of the one whose initial state and own estimates are used.
        """
        if experiment not in range(1, len(self._problem.experiments) + 1):
            raise InputError(f"experiment is from 1 to {len(self._problem.experiments)}, not {experiment!r}.")
        binding, number = self._binding, int(experiment) - 1
        return predict(binding, self._minimum, self._uncertainty, conditions, names, level, number)

    def summary(self) -> Summary:
        headline = (
            f"Fit of {self.plant.name} to {len(self._minimum.trial.fitted)} values: "
            f"SSE {format_quantity(self.sse, digits=6)}, s {format_quantity(self.s)}\n"
            f"rank {self.rank} of {len(self._names)}, condition {format_quantity(self.condition, digits=3)}"
        )
        tables = {
            "Estimates, with 95 % intervals": to_supported_digits(self.table),
            "Measured less fitted": channel_table(self._minimum.model),
        }
        if self._problem.misfit.in_sigmas and not self._problem.misfit.sigma_given:
            tables["Estimated standard deviations"] = self.sigma.to_frame()
        known = self.correlation.dropna(how="all").dropna(how="all", axis=1)
        if 1 < len(known) <= _LARGEST_MATRIX_SHOWN:
            tables["Correlations"] = known.round(4)
        robust = "" if self.loss == "squares" else f" with the {self.loss} loss"
        starts = f"{self.starts} starts" if self.starts > 1 else "1 start"
        search = f"Found by {self.method}{robust}, from {starts}."
        return Summary(headline, tables, (*self.notes, search))

    def tables(self) -> dict[str, pd.DataFrame]:
        residuals = self.residuals.set_index("experiment")
        return {"estimates": self.table, "correlation": self.correlation, "residuals": residuals}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None, *, against: str | None = None) -> "plots.Figure":
        """For each measured variable, the data with the fit, and beside them the residuals.

        Args:
            ax: Two axes for each measured variable.
            against: What is on the horizontal axis: time or a logged input or, for a correlation, also an
                expression such as ``"flow^-0.8"``. With several inputs its default is the fitted value.
        """
        problem, points = self._problem, self.residuals
        inputs = ["time"] if problem.dynamic else problem.logged
        against = against or (inputs[0] if len(inputs) == 1 else "fitted")
        curves = self._curves() if inputs == [against] else None
        if against not in (*inputs, "fitted"):
            if problem.dynamic and against not in problem.logged:
                raise unknown_name(against, [*inputs, *problem.logged, "fitted"], "axis")
            points = points.assign(**{against: along_residuals(problem, self._minimum.trial.values, against)})
            curves = points if problem.dynamic else None
        headings = {name: self._residual_label(name) for name in problem.channels}
        labels = {against: against} | axis_labels(problem.plant)
        legends = [
            each.sheet.group or f"experiment {n}" for n, each in enumerate(problem.experiments, start=1)
        ]
        return plots.plot_fit(
            points, curves, against, labels, headings, legends, ax, problem.misfit.kind == "log"
        )

    def _curves(self) -> pd.DataFrame | None:
        """Where the plant cannot be run between the rows, the curves join its values at them.

        Roots may lie on several branches, which no one curve joins.
        """
        problem = self._problem
        if not problem.dynamic and not is_one_branch(problem, self._minimum.trial.values):
            return None
        if not self._minimum.collocated:
            with contextlib.suppress(SolveError):
                return curve_table(problem, self._minimum.trial.values)
        return self.residuals

    def _residual_label(self, channel: str) -> str:
        misfit = self._problem.misfit
        if misfit.in_sigmas:
            return "residual / sigma"
        if misfit.kind == "absolute":
            return label("residual", self._problem.plant.unit_of(channel))
        return f"{misfit.kind} residual"

    def _cautions(self) -> tuple[str, ...]:
        return cautions_of(self._minimum, self._given.resting)

    def _record(self) -> Mapping[str, Any]:
        record = {key: getattr(self, key) for key in _RECORDED}
        return record | {"loss": self.loss, "channels": channel_table(self._minimum.model)}

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._problem.names, name="name")

    def _slot(self, name: str) -> int:
        if name not in self._problem.names:
            raise unknown_name(name, self._problem.names, "estimate")
        return self._problem.names.index(name)
