"""Planning the next experiment: the measurements that determine a plant's parameters best."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Annotated, Any

import numpy as np
import pandas as pd

from .. import plots
from ..arguments.deviations import Deviation
from ..arguments.settings import Choice, Setting, by_name, read_choice, within_bounds_of
from ..arrays import Array
from ..box import Box
from ..errors import InputError, SolveError, listing, warn
from ..model.cautions import cautions_at, has_ranges
from ..model.operands import has_switch
from ..model.plant import Plant, PlantLike, plant_of
from ..model.variables import GIVEN_ROLES, Bounds, read_bounds
from ..results import Result, Summary, names_or_axes_first
from ..verbs import Between, Names, verb
from .branches import at_steady_state
from .data import MEASURABLE
from .design_search import DesignSearch
from .design_space import TIME, DesignSpace
from .misfit import read_sigma
from .prediction import axis_labels
from .result import Fit

_INVOLVED = 1e-4  # an estimate's share in a direction without information; rounding gives less
_SETTING_ERROR = 1e-3  # of a condition or its range: closer than most can be set
_UNTESTED = 1e-2  # of the least value measured so far: two decades beyond what the instrument has shown
_TRACE = 1e-6  # of the plant's own value: few instruments span more decades
_POINTS_A_CURVE = 120  # each may be a run of its own


@verb
def design_experiment(
    plant: PlantLike,
    estimate: Choice,
    measured: Names,
    over: Mapping[str, Bounds],
    *,
    points: Annotated[int, Between(1, 200)] | None = None,
    sigma: Setting | None = None,
    prior: Fit | None = None,
    steady: bool = False,
) -> "Design":
    """The D-optimal measurements: those that make the joint confidence region of ``estimate`` smallest.

    They maximise det(M₀ + Σ FᵢᵀFᵢ), where Fᵢ holds the sensitivities of measurement i in standard deviations
    and M₀ is the information of the ``prior``. The inverse of that sum is the covariance to expect. The
    design is local: it is the best for the present values, so design again when they have changed much.

    For a plant with states, a row is a sample at ``time`` from a run that starts at the plant's state at
    t = 0, under constant conditions. Rows that differ only in time can come from one run.

    Args:
        plant: The model at the best values known, or a fit of it.
        estimate: Parameters, constant inputs and initial states. A mapping may give their values.
        measured: What is measured in every row: states, algebraic variables and outputs.
        over: The range (lower, upper) of each thing that can be chosen: inputs, disturbances, parameters,
            initial states, and ``time``, which a plant with states needs unless ``steady`` is given.
        points: How many rows to plan; by default one for each estimate. Rows may repeat.
        sigma: The standard deviation of each measured variable, or one for all: a number, text with a unit,
            or a percentage of the value. By default it is the prior's, and without one 1.
        prior: An earlier fit. Its data count as measured already, and its estimates replace the plant's.
        steady: Whether each row is a steady state: the one that the plant's values lead to.

    Returns:
        A `Design`, with the measurements to make as a ``table``, and the ``stderr`` to expect.

    Examples:
        One sample tells most about a first-order rate constant at t = 1/k.

        >>> b = cr.PlantBuilder("batch")
        >>> c, k = b.state("c", 1.0), b.parameter("k", 1.0)
        >>> b.ode(c, -k * c)
        >>> batch = b.build()
        >>> design = cr.design_experiment(batch, {"k": 0.5}, "c", over={"time": (0, 10)}, sigma=0.01)
        >>> print(f"{design.table['time'].iloc[0]:.1f}")
        2.0
    """
    if not isinstance(prior, Fit | None):
        raise InputError(f"prior is the result of an earlier fit, not a {type(prior).__name__}.")
    plant, estimated = _read_plant(plant, estimate, prior, steady)
    channels = plant.require(measured, *MEASURABLE, purpose="measured")
    if not (estimated and channels and over):
        raise InputError("A design needs something to estimate, something measured, and something in over.")
    names, box = _read_ranges(plant, over, estimated)
    sigmas, notes = _read_sigmas(plant, channels, sigma, prior)
    differenced = bool(plant.equations.nx) and not plant.events and has_switch(plant.equations)
    differenced |= prior is not None and prior.linear_model.problem.by_differences
    space = DesignSpace(plant, names, box, estimated, sigmas, differenced, _detection_limits(channels, prior))
    known = np.empty((0, len(estimated))) if prior is None else _prior_rows(prior, estimated)
    count, tolerance = points or len(estimated), 1e-4 if differenced else 1e-7

    candidates, effects, alarms = _usable_candidates(space)
    average = np.vstack([known, *effects * np.sqrt(count / len(candidates))])
    remedy = "No measurements within these ranges can. Vary or measure something else, or estimate fewer."
    search = DesignSearch(space, known, _covariance_factor(average, estimated, tolerance, remedy))
    table = pd.DataFrame(search.best(candidates, effects, count), columns=names)
    table = table.sort_values(sorted(names, key=TIME.__eq__), ignore_index=True)
    rows = np.vstack([known, *space.effects(table.to_numpy())])
    factor = _covariance_factor(rows, estimated, tolerance, f"points={count} is too few. Give more.")
    alarms += [*_warnings_about_edges(space, table), *_warnings_about_traces(space, table, prior)]
    if has_ranges(plant):
        alarms += cautions_at(plant, space.vectors(table.to_numpy()))
    for alarm in alarms:
        warn(alarm)
    covariance = pd.DataFrame(factor @ factor.T, pd.Index(estimated, name="name"), estimated)
    before = None if prior is None else prior.stderr.reindex(covariance.index, fill_value=np.inf)
    return Design(table, covariance, before, space, (*alarms, *notes))


def _read_plant(
    given: PlantLike, estimate: Choice, prior: Fit | None, steady: bool
) -> tuple[Plant, list[str]]:
    """The plant at the prior's estimates. It is steady if the prior's was."""
    steady = steady or (
        prior is not None and not prior.linear_model.problem.dynamic and bool(prior.plant.equations.nx)
    )
    plant = plant_of(given, allow_events=True)
    if prior is not None:
        shared = [name for name in prior.estimates.index if name in plant.names("state", *GIVEN_ROLES)]
        plant = plant.replace(prior.estimates[shared])
    plant = at_steady_state(plant) if steady else plant
    return read_choice(plant, estimate, "state", *GIVEN_ROLES, purpose="estimated")


def _read_ranges(plant: Plant, over: Mapping[str, Bounds], estimated: Sequence[str]) -> tuple[list[str], Box]:
    if plant.equations.nx and TIME not in over:
        raise InputError(
            "The plant has states, so give the range of sampling times as over={'time': (0, ...)}, or "
            "steady=True if each row is a steady state."
        )
    if TIME in over and not plant.equations.nx:
        raise InputError("Nothing depends on time here, so leave it out of over.")
    ranges = {}
    for key, pair in over.items():
        for name in [key] if key == TIME else plant.require(key, "state", *GIVEN_ROLES, purpose="chosen"):
            if name in estimated:
                raise InputError(f"{name} is to be estimated, so it cannot be chosen too.")
            unit = plant.time_unit if name == TIME else plant.unit_of(name)
            lower, upper = ranges[name] = within_bounds_of(plant, name, read_bounds(pair, unit, name))
            if not (np.isfinite([lower, upper]).all() and lower < upper and (name != TIME or lower >= 0)):
                raise InputError(
                    f"The range of {name}, {lower:g} to {upper:g}, must be finite and have a width, and "
                    "times count from zero. To fix a value, set it in the plant."
                )
    return list(ranges), Box(*np.array(list(ranges.values())).T)


def _read_sigmas(
    plant: Plant, channels: Sequence[str], sigma: Setting | None, prior: Fit | None
) -> tuple[dict[str, Deviation], list[str]]:
    """The deviation of each channel, and a note if it is a mere unit."""
    if sigma is None and prior is None:
        note = "No sigma was given, so the errors are for a standard deviation of 1 in each measured unit."
        return dict.fromkeys(channels, Deviation(1.0)), [note]
    known = {}
    if prior is not None:
        relative = prior.linear_model.problem.misfit.kind != "absolute"
        known = {str(name): Deviation(amount, relative) for name, amount in prior.sigma.items()}
    for name, quantity in by_name(sigma, channels, "measured variable").items():
        known[name] = read_sigma(quantity, plant.unit_of(name), name)
    if lacking := [name for name in channels if name not in known]:
        raise InputError(f"sigma gives no standard deviation for {listing(lacking)}.")
    return {name: known[name] for name in channels}, []


def _detection_limits(channels: Sequence[str], prior: Fit | None) -> Box:
    """The widest that the prior's data show for each channel."""
    lower, upper = np.full(len(channels), -np.inf), np.full(len(channels), np.inf)
    for at, name in enumerate(channels):
        values, sides = _measured_in(prior, name)
        lower[at] = min(values[sides < 0], default=-np.inf)
        upper[at] = max(values[sides > 0], default=np.inf)
    return Box(lower, upper)


def _measured_in(prior: Fit | None, name: str) -> tuple[Array, Array]:
    """The prior's values of one channel, and the side of each that is a detection limit."""
    if prior is None or name not in (problem := prior.linear_model.problem).channels:
        return np.empty(0), np.empty(0)
    own = problem.channel_of_value == problem.channels.index(name)
    return problem.misfit.measured[own], problem.misfit.sides[own]


def _warnings_about_edges(space: DesignSpace, table: pd.DataFrame) -> Iterator[str]:
    """Sensitivities are infinite where a branch of steady states ends, which draws the optimum there."""
    points, box = table.to_numpy(), space.box
    steps = _SETTING_ERROR * np.minimum(np.abs(points), box.upper - box.lower)
    sizes = np.linalg.norm(space.effects(points), axis=1)
    for at, name in enumerate(space.names):
        moves = steps * (np.arange(len(space.names)) == at)
        nearby = [np.linalg.norm(space.effects(box.clip(points + side * moves)), axis=1) for side in (-1, 1)]
        kept = (np.minimum(*nearby) > sizes / 2).any(axis=1)  # not so where the model fails
        for row in np.flatnonzero(sizes.any(axis=1) & ~kept)[:1]:
            yield (
                f"The row at {name} = {points[row, at]:.5g} lies on an edge of the model, such as the end of "
                "a branch of steady states: 0.1 % away it tells less than half as much. The errors to "
                f"expect do not hold there. Narrow the range of {name} to keep clear of it."
            )
            return


def _warnings_about_traces(space: DesignSpace, table: pd.DataFrame, prior: Fit | None) -> Iterator[str]:
    """With a sigma that is a share, the least trace seems as measurable as any other value."""
    expected = np.abs(space.responses(table.to_numpy())[0]).min(axis=0)
    for (name, sigma), least in zip(space.sigmas.items(), expected, strict=True):
        seen = np.abs(_measured_in(prior, name)[0])
        trace = _UNTESTED * seen.min() if seen.size else _TRACE * abs(space.plant[name])
        if sigma.relative and least < trace:
            yield (
                f"The design counts on measuring {name} = {least:.3g} to {100 * sigma.amount:.2g} % of "
                "itself. If that is too small to measure, give sigma in its unit, or narrow the ranges."
            )


def _prior_rows(prior: Fit, estimated: Sequence[str]) -> Array:
    """Rows P with PᵀP the prior's information on ``estimated``, with all else that is shared held.

    What its experiments had each for itself, such as an initial state, stays unknown.
    """
    model, variance = prior.full_model, prior.variance
    if not variance > 0 or (model.exact and not model.problem.misfit.sigma_given):
        raise InputError("The prior fits exactly, so its noise is not known. Fit it again with sigma.")
    names = model.problem.names
    if not set(names) & set(estimated):
        raise InputError(f"The prior estimated {listing(names)}, and none of those is in estimate.")
    rows = model.information_factor / np.sqrt(variance)
    pairs, tolerance = zip(names, model.problem.variables, strict=True), model.problem.rank_tolerance
    own = (rows / model.lengths)[:, [n not in estimated and v in model.problem.separate for n, v in pairs]]
    left = rows - own @ np.linalg.lstsq(own, rows, tolerance)[0]
    rows = left * (np.linalg.norm(left, axis=0) > tolerance * np.linalg.norm(rows, axis=0))
    return np.column_stack(
        [rows[:, names.index(n)] if n in names else np.zeros(len(rows)) for n in estimated]
    )


def _usable_candidates(space: DesignSpace) -> tuple[Array, Array, list[str]]:
    """The candidates at which the model has values, their effects, and a warning if many have none."""
    candidates = space.candidates()
    effects = space.effects(candidates)
    usable = np.asarray(~np.isnan(effects).any(axis=(1, 2)))
    if not usable.any():
        raise SolveError("The model has no finite value anywhere in these ranges. simulate tells why.")
    alarms = []
    # A bound itself, such as a time or a concentration of zero, is often singular.
    if not usable[((candidates > space.box.lower) & (candidates < space.box.upper)).all(axis=1)].all():
        share = f"{1 - usable.mean():.0%}"
        alarms.append(f"The model fails at {share} of the conditions tried, which the design avoids.")
    return candidates[usable], effects[usable], alarms


def _covariance_factor(rows: Array, names: Sequence[str], tolerance: float, remedy: str) -> Array:
    """C with C Cᵀ = (rowsᵀ rows)⁻¹, once that exists."""
    lengths = np.linalg.norm(rows, axis=0).clip(1e-300)
    padded = np.vstack([rows / lengths, np.zeros((len(names), len(names)))])
    _, singular_values, right = np.linalg.svd(padded, full_matrices=False)
    if (hidden := singular_values <= tolerance * singular_values[0]).any():
        undetermined = compress(names, np.linalg.norm(right[hidden], axis=0) > _INVOLVED)
        raise InputError(
            f"The design cannot determine {listing(undetermined)} "
            f"(rank {(~hidden).sum()} of {len(names)}). {remedy}"
        )
    return np.asarray((right / singular_values[:, None] / lengths).T)


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """The measurements to make, and the errors to expect from them together with the prior's data.

    Attributes:
        table: The conditions of each measurement, one a row.
        covariance: That of the estimates.
        prior_stderr: The standard errors of the prior, if there is one.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    prior_stderr: pd.Series | None
    _space: DesignSpace
    notes: tuple[str, ...] = field()

    @property
    def stderr(self) -> pd.Series:
        """The standard errors to expect."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.covariance.index, name="stderr")

    @property
    def expected(self) -> pd.DataFrame:
        """``table``, with what the model expects to be measured in each row."""
        return self._with_values(self.table)

    def summary(self) -> Summary:
        space = self._space
        headline = f"D-optimal design of {len(self.table)} measurements for {listing(space.estimated)}"
        tables = {
            "Measurements, with the values to expect": self.expected,
            "Errors to expect": self._errors(),
        }
        return Summary(headline, tables, self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"design": self.expected.rename_axis("row"), "errors": self._errors()}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The planned measurements on the model's curves along each chosen variable, on ``ax`` if given."""
        space, curves = self._space, {}
        for name, lower, upper in zip(space.names, space.box.lower, space.box.upper, strict=True):
            along = np.union1d(np.linspace(lower, upper, _POINTS_A_CURVE), self.table[name])
            settings = self.table.assign(**{name: 0.0}).drop_duplicates()
            lines = (settings.loc[[row] * len(along)].assign(**{name: along}) for row in settings.index)
            curves[self._heading(name)] = [self._with_values(line) for line in lines]
        labels = axis_labels(space.plant)
        labels |= {f"initial {name}": f"initial {text}" for name, text in labels.items()}
        return plots.plot_design(self.expected, curves, list(space.sigmas), labels, ax)

    def _with_values(self, points: pd.DataFrame) -> pd.DataFrame:
        values = dict(zip(self._space.sigmas, self._space.responses(points.to_numpy())[0].T, strict=True))
        return points.rename(columns=self._heading).assign(**values)

    def _heading(self, name: str) -> str:
        """A state may be chosen at the start, and measured later."""
        return f"initial {name}" if name in self._space.sigmas else name

    def _errors(self) -> pd.DataFrame:
        plant, names = self._space.plant, self._space.estimated
        before = {} if self.prior_stderr is None else {"prior stderr": self.prior_stderr}
        columns = {"value": [plant[name] for name in names], **before, "stderr": self.stderr}
        return pd.DataFrame(columns | {"unit": [plant.unit_of(name) for name in names]}, self.stderr.index)

    def _record(self) -> Mapping[str, Any]:
        return {"measurements": self.table.to_dict("list"), "stderr": self.stderr, "notes": self.notes}
