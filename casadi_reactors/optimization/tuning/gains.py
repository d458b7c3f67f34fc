"""The gains that are tuned, their ranges, and the coordinates in which they are moved."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.goal import read_limits
from ...model.plant import Plant
from ...model.variables import GIVEN_ROLES, Bounds
from ...solvers.box import Box, sample_box
from ...solvers.programs.constraints import box_of

_LINEAR_SHARE = 1e-2  # of a gain's size


class GainSpace:
    """A gain is unit·sinh(coordinate): a step of 1 is a factor e, but zero and either sign can be reached.

    Attributes:
        start: The loop's own values, moved into their ranges.
    """

    def __init__(self, loop: Plant, gains: Mapping[str, Bounds]) -> None:
        if not isinstance(gains, Mapping) or not gains:
            raise InputError("gains maps each name to its range, as in {'control.rate_T': (0.1, 10)}.")
        self.names = loop.require(gains, *GIVEN_ROLES, purpose="tuned")
        self.box = box_of(read_limits(loop, gains))
        positions = [loop.index(name) for name in self.names]
        self.start = self.box.clip(loop.vector[positions])
        self._sizes = np.where(self.start != 0, np.abs(self.start), loop.scales[positions])
        clearance = np.abs(self.box.clip(np.zeros(len(positions))))
        self._units = np.where(clearance > 0, clearance, _LINEAR_SHARE * self._sizes)

    def named(self, gains: Array) -> dict[str, float]:
        return dict(zip(self.names, gains.tolist(), strict=True))

    def coordinates(self, gains: Array) -> Array:
        return np.asarray(np.arcsinh(gains / self._units))

    def gains(self, coordinates: Array) -> Array:
        return self.box.clip(self._units * np.sinh(coordinates))

    def symbolic_gains(self, coordinates: ca.MX) -> Any:
        return ca.DM(self._units) * ca.sinh(coordinates)

    def around(self, gains: Array, radius: float | Array) -> Box:
        """The coordinates within ``radius`` of those of ``gains``, and within the ranges."""
        centre, whole = self.coordinates(gains), Box(*map(self.coordinates, (self.box.lower, self.box.upper)))
        return Box(whole.clip(centre - radius), whole.clip(centre + radius))

    def moved(self, gains: Array, which: int, step: float) -> Array:
        """``gains`` with one coordinate changed by ``step``."""
        coordinates = self.coordinates(gains)
        coordinates[which] += step
        return np.where(np.arange(len(gains)) == which, self.gains(coordinates), gains)

    def samples(self, count: int, rng: np.random.Generator) -> Array:
        """Gains over the whole of the ranges, one set a row: half of them spread evenly over the decades."""
        # On an open range the loop's own gain tells the size to expect, unless it is zero.
        guided = np.isinf(self.box.upper - self.box.lower) & (self.start != 0)
        decades = self.around(self.start, np.log(np.where(guided, 1e4, 1e18)))
        middle = (decades.lower + decades.upper) / 2
        spread = self.gains(sample_box(decades, middle, np.ones(len(middle)), count // 2, rng))
        return np.vstack([spread, sample_box(self.box, self.start, self._sizes, count - count // 2, rng)])
