"""A loss of rank in words: what the data leave open, and what they do fix."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ...arrays import Array
from ...data.units import format_quantity
from ...errors import listing
from ..linear_model import LinearModel

_EXAMPLE_CHANGE = 0.01  # of the estimate that moves most


def rank_statement(model: LinearModel) -> str:
    names, values = model.problem.names, model.trial.values
    sentences = [
        f"The fit is not identifiable (rank {model.rank} of {len(names)}): the data do not determine "
        f"{listing(compress(names, model.undetermined))}."
    ]
    sentences += [_sliding(model, direction) for direction in model.null_directions()]
    if groups := [_formula(names, values, group) for group in model.determined_groups()]:
        sentences.append(f"Near these values the data fix {' and '.join(groups)}.")
    return " ".join([*sentences, "Estimate fewer of them, or add data at other conditions."])


def _sliding(model: LinearModel, direction: Array) -> str:
    """A small step along ``direction``, in the units of the estimates."""
    names, units = model.problem.names, model.problem.units
    moving = np.flatnonzero(direction).tolist()
    if len(moving) == 1:
        return f"{names[moving[0]]} has no effect here."
    sizes = np.where(model.trial.values == 0, model.problem.scales, model.trial.values)
    step = _EXAMPLE_CHANGE * direction / np.abs(direction / sizes).max()
    first, *others = (
        f"{names[j]} {'rises' if step[j] > 0 else 'falls'} by {format_quantity(abs(step[j]), units[j], 3)}"
        for j in moving
    )
    return f"It is as good if {first} while {' and '.join(others)}."


def _formula(names: Sequence[str], values: Array, coefficients: Array) -> str:
    """A product of powers if that has round exponents, and else a sum."""
    used = np.flatnonzero(coefficients).tolist()
    members = [names[slot] for slot in used]
    with np.errstate(all="ignore"):
        exponents = (coefficients * values)[used] / (coefficients * values)[used[0]]
    if exponents.all() and np.allclose(2 * exponents, np.round(2 * exponents), rtol=0, atol=1e-4):
        powers = (f"{name}^{exponent:.2g}" for name, exponent in zip(members, exponents, strict=True))
        return " * ".join(power.removesuffix("^1") for power in powers)
    factors = coefficients[used] / coefficients[used[0]]
    return " ".join([members[0], *map(_term, factors[1:], members[1:])])


def _term(factor: float, name: str) -> str:
    size = f"{abs(factor):.4g} {name}".removeprefix("1 ")
    return f"{'+' if factor > 0 else '-'} {size}"
