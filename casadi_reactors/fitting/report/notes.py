"""What a user must know about a fit beyond its numbers, in plain sentences."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ...arrays import Array
from ...data.headers import split_header
from ...data.units import format_quantity
from ...errors import listing
from ..binding import DRIVING
from ..experiment import Experiment
from ..linear_model import LinearModel
from ..problem import FitProblem
from ..quality import autocorrelations, strongly_autocorrelated
from .identifiability import rank_statement
from .poles import remarks_on_poles
from .uncertainty import Uncertainty

_FALSE_START = 0.1  # of the range of a channel's measurements


def warnings_about(model: LinearModel) -> Iterator[str]:
    if model.undetermined.any():
        yield rank_statement(model)
    if (strong := strongly_autocorrelated(model)).any():
        pairs = compress(zip(model.problem.channels, autocorrelations(model), strict=True), strong)
        channels = listing(f"{name} ({correlation:.2f})" for name, correlation in pairs)
        yield (
            f"The residuals are strongly autocorrelated, from each to the next: {channels}. The model misses "
            "something or the errors are not independent, so standard errors and intervals are too narrow."
        )


def remarks_on(uncertainty: Uncertainty, twins: Sequence[Array]) -> Iterator[str]:
    """Facts that need no alarm. ``twins`` are other values that fit as well."""
    model = uncertainty.model
    yield from _on_errors(model, uncertainty.stderr)
    if twins:
        yield f"Other values fit equally well: {model.problem.quote(twins[0])}. Bounds can choose."
    yield from remarks_on_poles(model.problem, model.trial.values)
    yield from _on_columns(model.problem)
    if model.problem.dynamic:
        yield from _on_starts(model.problem)


def _on_errors(model: LinearModel, errors: Array) -> Iterator[str]:
    problem, values = model.problem, model.trial.values
    for slot, side in model.active.items():
        yield (
            f"{problem.names[slot]} is on its {side} bound, {format_quantity(values[slot])}, "
            "where standard errors are only a guide. Its profile gives the interval."
        )
    freedom = max(len(model.trial.fitted) - model.rank, 1)
    scatter = np.sqrt(model.trial.sse / freedom)
    if problem.misfit.sigma_given and scatter > 1.2 + 2.5 / np.sqrt(freedom):
        yield f"The residuals are {scatter:.3g} times sigma. The standard errors follow sigma: too small."
    if problem.by_differences:
        yield "The equations jump, so slopes were taken by finite differences."
    vague = np.isfinite(errors) & (errors > np.abs(values)) & (values != 0)
    if vague.any():
        yield f"The standard error exceeds the estimate for {listing(compress(problem.names, vague))}."


def _on_columns(problem: FitProblem) -> Iterator[str]:
    plant, settled = problem.plant, {*problem.logged, *problem.estimated}
    if unlogged := [name for name in plant.names(*DRIVING) if name not in settled]:
        holding = "values hold" if len(unlogged) > 1 else "value holds"
        yield f"No column drives {listing(unlogged)}, so the plant's own {holding}."
    for each in problem.experiments:
        if lacking := [name for name in problem.logged if name not in each.log.names]:
            yield f"{each.columns.source} has no {listing(lacking)}, so the plant's own values hold there."
    unused = {split_header(header)[0] for each in problem.experiments for header in each.columns.unused}
    for name in plant.names("parameter"):
        if name in unused and name not in settled:
            yield f"The column {name} is not read, as it is a parameter. Give columns={{{name!r}: {name!r}}}."


def _on_starts(problem: FitProblem) -> Iterator[str]:
    given_states = set(problem.plant.names("state")) - set(problem.estimated)
    for experiment in problem.experiments:
        source = experiment.columns.source
        if skipped := int(experiment.rows[0]):
            yield f"{skipped} rows of {source} lie before the start and are left out."
        for name in problem.channels:
            if name in given_states and _starts_elsewhere(experiment, name, problem.channels.index(name)):
                yield (
                    f"{name} starts at {format_quantity(experiment.plant[name])}, far from its first value "
                    f'in {source}. Estimate {name} too, or give initial={{"{name}": "first"}}.'
                )


def _starts_elsewhere(experiment: Experiment, state: str, channel: int) -> bool:
    """Whether a value measured at the start misses the given one by more than noise would explain."""
    values = experiment.measured[experiment.present[:, channel], channel]
    if (
        len(values) < 2
        or experiment.log.times[0] > experiment.log.start
        or not experiment.present[0, channel]
    ):
        return False
    typical_change = np.median(np.abs(np.diff(values)))
    miss = abs(values[0] - experiment.plant[state])
    return bool(miss > max(_FALSE_START * np.ptp(values), 4 * typical_change))
