"""What a user must know about a fit beyond its numbers, in plain sentences."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ..arrays import Array, Mask
from ..data.units import format_quantity
from ..errors import listing
from .experiments import DRIVING
from .linear_model import LinearModel

_STRONG_CORRELATION = 0.5
_FEW_VALUES = 30


def autocorrelations(model: LinearModel, order: Array | None = None) -> Array:
    """For each channel, the correlation of a residual with the next: by row, or by rising ``order``."""
    correlations = []
    for channel in range(len(model.problem.channels)):
        mine = np.flatnonzero(model.problem.channel_of_value == channel)
        residuals = model.trial.residuals[mine if order is None else mine[np.argsort(order[mine])]]
        correlations.append(residuals[1:] @ residuals[:-1] / (residuals @ residuals or np.inf))
    return np.array(correlations)


def is_doubtful(model: LinearModel) -> bool:
    """Whether a better minimum may exist. Many values, fitted down to white noise, rule it out."""
    problem, trial = model.problem, model.trial
    if model.undetermined.any():
        return True
    if model.exact:
        return False
    on_bound = (trial.values == problem.box.lower) | (trial.values == problem.box.upper)
    if on_bound.any() or len(trial.fitted) < _FEW_VALUES:
        return True
    orders = [None] if problem.dynamic else [None, trial.fitted]
    limits = _chance(model).clip(0.1, _STRONG_CORRELATION)
    return any((autocorrelations(model, order) > limits).any() for order in orders) or explains_little(model)


def explains_little(model: LinearModel, share: float = 0.25) -> bool:
    """Whether the SSE is more than this ``share`` of that about the mean of each channel."""
    misfit, channels = model.problem.misfit, model.problem.channel_of_value
    means = np.bincount(channels, misfit.measured) / model.problem.counts
    return bool(not model.exact and model.trial.sse > share * np.sum(misfit.residuals(means[channels]) ** 2))


def warnings_about(model: LinearModel) -> Iterator[str]:
    if model.undetermined.any():
        yield _rank_statement(model)
    correlations = autocorrelations(model)
    strong = np.flatnonzero(correlations > _chance(model).clip(_STRONG_CORRELATION)).tolist()
    if strong and not model.exact:
        channels = listing(f"{model.problem.channels[j]} ({correlations[j]:.2f})" for j in strong)
        yield (
            f"The residuals are strongly autocorrelated, from each to the next: {channels}. The model misses "
            "something or the errors are not independent, so standard errors and intervals are too narrow."
        )


def remarks_on(model: LinearModel, errors: Array, twins: Sequence[Array]) -> Iterator[str]:
    """Facts that need no alarm."""
    problem, values = model.problem, model.trial.values
    for side, bounds in (("lower", problem.box.lower), ("upper", problem.box.upper)):
        for slot in np.flatnonzero(values == bounds):
            yield (
                f"{problem.names[slot]} is on its {side} bound, {format_quantity(bounds[slot])}, "
                "where standard errors are only a guide. Its profile gives the interval."
            )
    freedom = max(len(model.trial.fitted) - model.rank, 1)
    excess = np.sqrt(model.trial.sse / freedom)
    if problem.misfit.sigma_given and excess > 1.2 + 2.5 / np.sqrt(freedom):
        yield f"The residuals are {excess:.3g} times sigma. The standard errors follow sigma: too small."
    if problem.by_differences:
        yield "The equations jump, so slopes were taken by finite differences."
    for twin in twins[:1]:
        yield f"Other values fit equally well: {quote(problem.names, twin)}. Bounds can choose."
    if vague := _chosen(problem.names, np.isfinite(errors) & (errors > np.abs(values)) & (values != 0)):
        yield f"The standard error exceeds the estimate for {listing(vague)}."
    logged = {name for experiment in problem.experiments for name in experiment.log.names}
    unlogged = [n for n in problem.plant.names(*DRIVING) if n not in logged and n not in problem.estimated]
    if unlogged:
        yield f"No column drives {listing(unlogged)}, so the plant's own values hold."
    for experiment in problem.experiments:
        if problem.dynamic and (skipped := int(experiment.rows[0])):
            yield f"{skipped} rows of {experiment.columns.source} lie before the start and are left out."


def quote(names: Sequence[str], values: Array) -> str:
    return listing(f"{name} = {format_quantity(value)}" for name, value in zip(names, values, strict=True))


def _rank_statement(model: LinearModel) -> str:
    names, values = model.problem.names, model.trial.values
    sentences = [
        f"The fit is not identifiable (rank {model.rank} of {len(names)}): the data do not determine "
        f"{listing(_chosen(names, model.undetermined))}."
    ]
    for direction in model.null_directions():
        moving = _chosen(names, direction != 0)
        amounts = ", ".join(format_quantity(amount) for amount in direction[direction != 0])
        sliding = f"({', '.join(moving)}) can slide along ({amounts})."
        sentences.append(sliding if len(moving) > 1 else f"{moving[0]} has no effect here.")
    if groups := [_formula(names, values, group) for group in model.determined_groups()]:
        sentences.append(f"Near these values the data fix {'; '.join(groups)}.")
    return " ".join([*sentences, "Estimate fewer of them, or add data at other conditions."])


def _formula(names: Sequence[str], values: Array, coefficients: Array) -> str:
    """A product of powers if that has round exponents, and else a sum."""
    used = np.flatnonzero(coefficients).tolist()
    with np.errstate(all="ignore"):
        exponents = (coefficients * values)[used] / (coefficients * values)[used[0]]
    if exponents.all() and np.allclose(2 * exponents, np.round(2 * exponents), rtol=0, atol=1e-4):
        powers = [f"{names[j]}^{e:.2g}" for j, e in zip(used, exponents, strict=True)]
        return " * ".join(power.removesuffix("^1") for power in powers)
    terms = " ".join(f"{coefficients[j] / coefficients[used[0]]:+.4g} {names[j]}" for j in used)
    return terms.replace("+1 ", "+").replace("-1 ", "-").replace(" +", " + ").replace(" -", " - ").lstrip("+")


def _chance(model: LinearModel) -> Array:
    """The autocorrelation that white noise exceeds about once in a thousand times."""
    return 3 / np.sqrt(model.problem.counts)


def _chosen(names: Sequence[str], mask: Mask) -> list[str]:
    return list(compress(names, mask))
