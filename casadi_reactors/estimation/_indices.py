"""Checking or choosing the indices of a geometric observer."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral

import numpy as np

from ..analysis.observability.observability import observability
from ..analysis.observability.output_map import (
    SINGULAR,
    ObservabilityMap,
    measurable,
)
from ..errors import InputError, listing
from ..model.plant import Plant
from ..solvers.box import bounds_of
from ..solvers.roots.consistency import nearby_consistent

_NEIGHBOURS = 8
_NEIGHBOURHOOD = 0.05  # of a scale


def read_indices(model: Plant, indices: Mapping[str, int] | None, measured: Sequence[str]) -> dict[str, int]:
    if indices is None:
        return _fewest_indices(model, measurable(model, measured))
    if measured or not isinstance(indices, Mapping):
        raise InputError("Give either indices, as in {'T': 2}, or the names in measured=[...].")
    for name in measurable(model, list(indices)):
        if not isinstance(indices[name], Integral) or indices[name] < 1:
            raise InputError(f"The index of {name} must be a whole number from 1, not {indices[name]!r}.")
    if sum(indices.values()) > model.equations.nx:
        raise InputError(
            f"The indices add up to {sum(indices.values())}, but only {listing(model.names('state'))} can be "
            "observed. Lower them, or add parameters with estimate=[...]."
        )
    return {name: int(index) for name, index in indices.items()}


def _fewest_indices(model: Plant, measured: list[str]) -> dict[str, int]:
    """The lowest that leave a stable complement, as each derivative amplifies noise; or else the highest."""
    richest = max(_maps(model, measured), key=lambda seen: len(seen.observable_directions()[0]))
    choices = observability(richest.plant, measured).indices
    choices = choices[(choices[measured] > 0).all(axis=1)]
    if choices.empty:
        raise InputError(f"One of {listing(measured)} adds nothing to the others. Leave it out, or use ekf.")
    stable = choices[choices["stable"]]
    best = choices.index[0] if stable.empty else stable[measured].sum(axis=1).idxmin()
    return {name: int(choices.loc[best, name]) for name in measured}


def regular_map(model: Plant, indices: Mapping[str, int]) -> ObservabilityMap:
    """The map at the model's values or, if only those are singular, beside them."""
    for seen in _maps(model, list(indices)):
        if seen.smallest_singular_value(indices) > SINGULAR:
            return seen
    basis, counts = seen.observable_directions()
    feasible = {name: count for name, count in counts.items() if count}
    raise InputError(
        f"The indices {dict(indices)} are not observable: the measurements determine {len(basis)} of the "
        f"{len(seen.states)} states. "
        + (f"The indices {feasible} work; observability() lists others." if feasible else "Measure more.")
    )


def _maps(model: Plant, measured: Sequence[str]) -> Iterator[ObservabilityMap]:
    """The maps at the model's values and around them: an empty tank or an idle heater hides states."""
    yield ObservabilityMap(model, measured)
    size = len(model.vector)
    movable = np.isin(model.equations.names[:size], model.names("state", "input", "disturbance"))
    shares = np.random.default_rng(0).uniform(-_NEIGHBOURHOOD, _NEIGHBOURHOOD, (_NEIGHBOURS, size))
    moves = movable * model.scales[:size] * np.where(model.vector == 0, np.abs(shares), shares)
    neighbours = nearby_consistent(model, bounds_of(model)[:size].advance(model.vector, moves))
    for vector in neighbours.points[neighbours.converged]:
        yield ObservabilityMap(model.at(vector), measured)
