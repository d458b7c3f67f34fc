"""What counts as a long way along a path."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array

_RELATIVE = 4.0
_NARROWEST = 1e-4  # of a value: finer than this, rounding would show as bends
_DEEPEST = 1e-7  # of an extent
_ZERO = 1e-10  # of a scale
_HORIZON = 1e4


@dataclass(frozen=True)
class Metric:
    """Each coordinate is measured against its extent, or against its own value where that is smaller.

    So a temperature that moves by two kelvin is resolved, and so is each decade of a concentration.
    """

    lowest: Array
    highest: Array
    extents: Array
    floors: Array
    horizon: Array

    @classmethod
    def around(cls, points: Array, scales: Array) -> "Metric":
        """The metric for paths through ``points``, one a row."""
        lowest, highest, magnitudes = points.min(axis=0), points.max(axis=0), np.abs(points)
        largest, significant = magnitudes.max(axis=0), magnitudes > _ZERO * scales
        extents = np.where(
            significant.any(axis=0), np.maximum(highest - lowest, _NARROWEST * largest), scales
        )
        smallest = np.where(significant, magnitudes, extents).min(axis=0)
        floors = np.maximum(smallest, _DEEPEST * extents)
        return cls(lowest, highest, extents, floors, _HORIZON * np.maximum(largest, scales))

    def sizes(self, points: Array) -> Array:
        """The change in each coordinate that has length one, at each of ``points``."""
        beyond = np.maximum(self.lowest - points, points - self.highest)
        return np.minimum(
            np.maximum(self.extents, _RELATIVE * beyond), _RELATIVE * (np.abs(points) + self.floors)
        )
