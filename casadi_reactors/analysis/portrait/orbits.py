"""Orbits by arc length, which needs no time horizon and spaces points evenly however fast the motion is."""

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.builder import PlantBuilder
from ...model.plant import Plant
from ...model.signals import Drive
from ...solvers.box import Box, bounds_of
from ...solvers.integrators.sundials import Settings, run_piece
from ...solvers.roots.consistency import nearby_consistent

_STRETCH = np.linspace(0, 0.1, 16)
_SETTINGS = Settings(1e-7)
_MARGIN = 1.0  # in widths of the window
_OVER_THE_BOUND = 1e-2
_AT_REST = 1e-5


class Orbits:
    """The plant's motion at unit speed, where ``window`` is one unit wide in each state.

    An orbit slows down where the plant is slower than ``least_speed``. It ends when it rests, leaves the
    plant's bounds, or is so far outside the window in one of the ``axes`` that it will hardly return.
    """

    def __init__(self, plant: Plant, window: Box, axes: list[int], least_speed: float) -> None:
        self._states, self._widths = slice(plant.equations.nx), window.upper - window.lower
        self._paced = _paced(plant, self._widths, least_speed)
        bounds, slack = bounds_of(plant)[self._states], _OVER_THE_BOUND * self._widths
        margin = np.where(np.isin(np.arange(len(slack)), axes), _MARGIN * self._widths, np.inf)
        self._room = Box(
            np.maximum(window.lower - margin, np.minimum(window.lower, bounds.lower) - slack),
            np.minimum(window.upper + margin, np.maximum(window.upper, bounds.upper) + slack),
        )

    def follow(self, vector: Array, length: float) -> Array:
        """Rows (x, z) from the (x, z, p) in ``vector`` on, and back in time if ``length`` is negative."""
        start = nearby_consistent(self._paced, np.append(vector, np.sign(length))[None]).points[0]
        count, drive = self._paced.equations.unknowns.numel(), Drive(self._paced.at(start), None)
        rows = [start[None, :count]]
        for _ in range(round(abs(length) / _STRETCH[-1])):
            stretch = run_piece(drive, np.append(rows[-1][-1], start[count:]), _STRETCH, _SETTINGS)
            if stretch is None:
                break
            states = stretch[:, self._states]
            inside = np.logical_and.accumulate(~self._room.excess(states).any(axis=1))
            rows.append(stretch[inside])
            if not inside.all() or (np.ptp(states, axis=0) < _AT_REST * self._widths).all():
                break
        return np.vstack(rows)


def _paced(plant: Plant, widths: Array, least_speed: float) -> Plant:
    """The plant with arc length for time, and its ``direction`` as one more parameter."""
    b, symbols = PlantBuilder(plant.name), dict[str, ca.SX]()
    for name, value, scale in zip(plant.variables, plant.vector, plant.scales, strict=False):
        declare = {"state": b.state, "algebraic": b.algebraic}.get(plant.variable(name).role, b.parameter)
        symbols[name] = declare(f"v{len(symbols)}", value, scale=scale)
    rates, constraints, _ = plant.equations.substituted(symbols)
    pace = b.parameter("direction", 1.0) / ca.sqrt(ca.sumsqr(rates / ca.DM(widths)) + least_speed**2)
    for k, name in enumerate(plant.names("state")):
        b.ode(symbols[name], pace * rates[k])
    for k in range(plant.equations.nz):
        b.equation(constraints[k])
    return b.build()
