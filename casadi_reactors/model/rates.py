"""Limits on how fast an input may move."""

from collections.abc import Mapping, Sequence, Sized

from ..data.units import Quantity, to_number
from ..errors import InputError, unknown_name
from .goal import Range
from .plant import Plant
from .variables import Bounds, read_bounds


def read_rate_limits(
    plant: Plant, controls: Sequence[str], rate_limits: Mapping[str, Quantity | Bounds] | None
) -> dict[str, Range]:
    """The range of d(control)/dt. One number limits the rise and the fall alike."""
    ranges = {}
    for name, limit in (rate_limits or {}).items():
        if name not in controls:
            raise unknown_name(name, controls, "control")
        unit = f"({plant.unit_of(name) or 1})/({plant.time_unit or 1})"
        if isinstance(limit, str) or not isinstance(limit, Sized):
            fall, rise = (sign * to_number(limit, unit, f"the rate of {name}") for sign in (-1, 1))
        else:
            fall, rise = read_bounds(limit, unit, f"the rate of {name}")
        if not fall <= 0 <= rise:
            raise InputError(
                f"The rate limit of {name} must be positive, or a range around 0, not {limit!r}."
            )
        ranges[name] = fall, rise
    return ranges
