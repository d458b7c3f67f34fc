"""What counts as a long way along a path."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array

_RELATIVE = 4.0  # a change by this many times a value has length one
_NARROWEST = 1e-3  # of a value
_SIGNIFICANT = 1e5  # times the blur
_SMOOTH = 1e11  # times the blur: at a finer scale, rounding would show as bends
_DEEPEST = 1e-7  # of an extent
_THROUGH_ZERO = 0.02  # of an extent: what changes its sign has no decades to resolve
_ZERO = 1e-10  # of a scale
_HORIZON = 1e4  # times the largest value: a path that gets there has no end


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
    def around(cls, points: Array, scales: Array, blur: Array | None = None) -> "Metric":
        """The metric for paths through ``points``, one a row, which rounding leaves uncertain by ``blur``."""
        blur = np.zeros(points.shape) if blur is None else blur
        points = np.where(np.abs(points) > _ZERO * scales + _SIGNIFICANT * blur, points, 0.0)
        lowest, highest, magnitudes = points.min(axis=0), points.max(axis=0), np.abs(points)
        largest = magnitudes.max(axis=0)
        narrowest = np.maximum(_NARROWEST * largest, _SMOOTH * np.median(blur, axis=0))
        extents = np.maximum(np.where(largest > 0, highest - lowest, scales), narrowest)
        smallest = np.where(magnitudes > 0, magnitudes, extents).min(axis=0)
        signed = (lowest < 0) & (highest > 0)
        floors = np.maximum(smallest, np.where(signed, _THROUGH_ZERO, _DEEPEST) * extents)
        return cls(lowest, highest, extents, floors, _HORIZON * np.maximum(largest, scales))

    def sizes(self, points: Array) -> Array:
        """The change in each coordinate that has length one, at each of ``points``."""
        beyond = np.maximum(self.lowest - points, points - self.highest)
        return np.minimum(
            np.maximum(self.extents, _RELATIVE * beyond), _RELATIVE * (np.abs(points) + self.floors)
        )
