"""The constraints of a program, gathered with their limits."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ...model.goal import Range
from ..box import Box


class Constraints:
    """``column`` is to stay within ``limits``."""

    def __init__(self) -> None:
        self._columns: list[ca.MX] = []
        self._limits: list[Box] = []

    def add(self, values: ca.MX, lower: float, upper: float) -> None:
        """Keep every entry of ``values`` between ``lower`` and ``upper``."""
        self._columns.append(ca.vec(values))
        self._limits.append(Box(np.full(values.numel(), lower), np.full(values.numel(), upper)))

    @property
    def column(self) -> ca.MX:
        return ca.vertcat(*self._columns)

    @property
    def limits(self) -> Box:
        return Box.joined(*self._limits)


def box_of(ranges: Mapping[str, Range]) -> Box:
    return Box(*np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T)
