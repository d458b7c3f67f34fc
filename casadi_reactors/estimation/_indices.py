"""Checking or choosing the indices of a geometric observer."""

from collections.abc import Mapping, Sequence
from numbers import Integral

from ..analysis.observability.choices import feasible_indices, lowest_indices
from ..analysis.observability.model import measurable
from ..analysis.observability.output_map import SINGULAR, ObservabilityMap, maps_around
from ..errors import InputError, listing
from ..model.plant import Plant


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
    """Each derivative amplifies noise, so no more are taken than a stable observer needs."""
    richest = max(maps_around(model, measured), key=lambda seen: len(seen.observable_directions()[0]))
    if indices := lowest_indices(feasible_indices(richest), measured):
        return indices
    raise InputError(f"One of {listing(measured)} adds nothing to the others. Leave it out, or use ekf.")


def regular_map(model: Plant, indices: Mapping[str, int]) -> ObservabilityMap:
    """The map at the model's values or, if only those are singular, beside them."""
    for seen in maps_around(model, list(indices)):
        if seen.smallest_singular_value(indices) > SINGULAR:
            return seen
    basis, counts = seen.observable_directions()
    feasible = {name: count for name, count in counts.items() if count}
    raise InputError(
        f"The indices {dict(indices)} are not observable: the measurements determine {len(basis)} of the "
        f"{len(seen.states)} states. "
        + (f"The indices {feasible} work; observability() lists others." if feasible else "Measure more.")
    )
