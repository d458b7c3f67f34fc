"""Estimating a plant's parameters and initial state from data."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Annotated

from ..arguments.settings import Choice, Selection, Setting, read_choice, selected
from ..data.reader import Source
from ..data.units import Quantity
from ..errors import InputError, listing, warn
from ..model.plant import PlantLike, plant_of
from ..model.variables import GIVEN_ROLES
from ..verbs import Between, Names, Seed, verb
from .branches import at_steady_state
from .data import MEASURABLE, Initial, bind, experiments_from, read_tables
from .failures import require_converged
from .first_readings import with_first_readings
from .misfit import Kind, read_misfit
from .notes import remarks_on, warnings_about
from .problem import FitProblem
from .result import Fit
from .reweighting import Loss, with_estimated_sigma, with_robust_loss
from .search import Search, find_minimum
from .shooting import Minimum
from .statistics import Uncertainty, degrees_of_freedom, is_doubtful, plain_uncertainty
from .timing import search_from_likely_start, warnings_about_holding

_CUT_SHORT = (
    "The search reached its bound on work while this minimum was still in doubt, so a better one may exist. "
    "Bound the estimates, or start from other values."
)


@verb
def fit(
    plant: PlantLike,
    data: Source | Sequence[Source],
    estimate: Choice,
    measured: Names | Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    sigma: Setting | None = None,
    *,
    residuals: Kind = "absolute",
    loss: Loss = "squares",
    initial: Initial | Sequence[Initial | None] | None = None,
    initial_time: Quantity | Sequence[Quantity | None] | None = None,
    starts: Annotated[int, Between(1, 1000)] | None = None,
    seed: Seed = 0,
    interpolate: Selection | None = None,
    steady: bool = False,
    by: str | None = None,
    per_experiment: Names = (),
) -> Fit:
    """Minimise Σ ((model - measured)/sigma)² over the variables in ``estimate``, within their bounds.

    The plant may be a correlation, an ODE or a DAE, and its values are the first guess. Columns named as
    inputs or disturbances drive it, each value held until the next row. Empty cells are gaps, and a cell
    such as ``<0.01`` counts by the probability of lying beyond that limit. If the first minimum is doubtful
    further starts are made, and a plant that runs away is fitted by collocation.

    Without ``sigma`` the covariance is (JᵀJ)⁻¹ SSE/(n - rank); with it, (JᵀJ)⁻¹. Both assume independent
    errors, so strongly autocorrelated residuals warn. So do parameters that the data do not determine.

    Args:
        plant: The model at the first guess, or a steady state or an earlier fit of it.
        data: A DataFrame or a path, or a list of them for several experiments. A plant with states needs
            the column ``time``, unless ``steady`` is given.
        estimate: Parameters, constant inputs and initial states. Experiments share all but the states.
            A mapping gives each a range (lower, upper) or a first guess.
        measured: States, algebraic variables and outputs; by default all that have a column. A mapping
            such as ``{"h": "Q/(A*dT)"}`` computes a measurement from the driving columns.
        columns: The headers of variables, and of ``time``, that the data call otherwise.
        sigma: The standard deviation of each measured variable, or one for all: a number, text with a unit,
            or a percentage of each measurement. For a variable declared in % or -, that counts in points.
            Other text is the header of a column of them, and ``"estimate"`` finds one from the residuals.
        residuals: ``"relative"`` divides each by its measurement, and ``"log"`` compares logarithms.
            ``sigma`` is then a share, such as 0.02.
        loss: ``"huber"`` limits the pull of outliers, and ``"cauchy"`` all but ignores them.
        initial: Values that replace the plant's, or a list of them by experiment. ``"first"`` is the
            variable's first value in the data, and ``"first T"`` is that of T. If that is a measurement,
            its error enters the covariance.
        initial_time: When those values hold, or ``"first"`` for the first row, or a list by experiment.
            By default it is zero or the first row, whichever suits the data; a note says which.
        starts: How many descents to make. By default, as many as the results call for, up to 16.
        seed: The same seed gives the same further starts.
        interpolate: ``True``, or the names of the driving columns whose rows are joined by straight lines.
            By default all are held, with a warning if that moves an estimate by more than its standard
            error; ``False`` holds them without one.
        steady: Whether each row is a steady state. Of several, it is the one nearest to its measurements.
        by: The header of a column that splits a table into experiments, numbered as they first appear.
        per_experiment: Estimates of which each experiment has its own: ``UA[1]``, ``UA[2]``.

    Returns:
        A `Fit`, with the ``estimates``, their ``stderr`` and ``intervals``, and the ``residuals``. Its
            ``profile`` and ``predict`` go further, and any function takes it in place of a plant.

    Raises:
        SolveError: No minimum was reached. ``partial`` holds the best values found, if there are any.

    Examples:
        These synthetic data are exp(-t/2) to three decimals.

        >>> b = cr.PlantBuilder("batch")
        >>> c, k = b.state("c", 1.0), b.parameter("k", 1.0)
        >>> b.ode(c, -k * c)
        >>> batch = b.build()
        >>> data = pd.DataFrame({"time": [1, 2, 3, 4], "c": [0.607, 0.368, 0.223, 0.135]})
        >>> result = cr.fit(batch, data, estimate=["k"])
        >>> print(f"{result['k']:.3f}")
        0.500
    """
    given = plant_of(plant, allow_events=True)
    roles = GIVEN_ROLES if steady else ("state", *GIVEN_ROLES)
    given, estimated = read_choice(given, estimate, *roles, purpose="estimated")
    plant = at_steady_state(given) if steady else given
    channels = plant.names(*MEASURABLE) if measured is None else measured
    binding = bind(plant, estimated, channels, columns or {}, interpolate or False)
    binding, sheets = read_tables(binding, data, by, all_measured=measured is not None)
    experiments = experiments_from(binding, sheets, initial, initial_time)
    misfit = read_misfit(plant, experiments, binding.channels, residuals, sigma)
    separate = {*plant.names("state"), *selected(per_experiment, estimated, "estimate for per_experiment")}
    problem = FitProblem(experiments, estimated, binding.channels, misfit, separate)
    _require_enough_data(problem)

    find = partial(find_minimum, starts=starts, seed=seed)
    search, notes = search_from_likely_start(problem, find) if initial_time is None else (find(problem), [])
    problem, minimum, uncertainty = _weighed(search, loss)

    uncertainty, alarms = with_first_readings(minimum, uncertainty)
    alarms += warnings_about(minimum.model)
    if interpolate is None:
        alarms += warnings_about_holding(minimum, uncertainty)
    if (search.effort.spent or search.effort.spent_on_collocation) and is_doubtful(minimum.model):
        alarms.append(_CUT_SHORT)
    for alarm in alarms:
        warn(alarm)
    notes = [*alarms, *remarks_on(uncertainty, search.twins()), *notes]
    return Fit(given, binding, problem, minimum, uncertainty, loss, len(search.found), tuple(notes))


def _weighed(search: Search, loss: Loss) -> tuple[FitProblem, Minimum, Uncertainty]:
    """The problem with each sigma known, and its minimum under ``loss``."""
    minimum = require_converged(search.problem, search.best, search.effort.spent)
    misfit = search.problem.misfit
    if misfit.in_sigmas and not misfit.sigma_given:
        minimum = with_estimated_sigma(minimum, loss)
    problem = minimum.model.problem
    if loss == "squares":
        return problem, minimum, plain_uncertainty(minimum.model)
    minimum, variance = with_robust_loss(minimum, loss)
    return problem, minimum, Uncertainty(minimum.model, variance, degrees_of_freedom(minimum.model))


def _require_enough_data(problem: FitProblem) -> None:
    if not problem.estimated:
        raise InputError(
            f"estimate is empty. The parameters are: {listing(problem.plant.names('parameter'))}."
        )
    if unmeasured := list(compress(problem.channels, problem.counts == 0)):
        raise InputError(f"No measurement of {listing(unmeasured)} is left in the rows that can be used.")
    count, unknowns = int((~problem.misfit.censored).sum()), len(problem.names)
    if count < unknowns:
        sources = listing(experiment.columns.source for experiment in problem.experiments)
        raise InputError(
            f"There are fewer points than parameters: {count} measured values in {sources}, "
            f"and {unknowns} to estimate ({listing(problem.names)})."
        )
