"""States that sink below the absolute tolerance, such as 1e13 spores that are killed down to 0.001.

A state that decays in proportion to itself has a relative accuracy at any size, so its tolerance is lowered
to follow it. One that is a small difference of large terms is known no better than they are, and one that
runs out in finite time is simply zero; both keep their tolerance.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...data.units import format_quantity
from ...model.plant import Plant
from ..roots.consistency import polish, residuals_at
from ..tolerances import TRACE

DEEPER = 1e-20
"""The factor on the absolute tolerance of a state that is followed down."""

_SUNK = 1e-4 * TRACE  # of a scale: four digits are left there at the usual tolerance
_UNRESOLVED = 1e2 * _SUNK  # what is this small at its peak loses its four digits as it decays
_PROBE = 1e-12  # of a scale: well within the sunken range, and still felt beside a source
_NUDGE = 1e-6  # of the other states, which moves a rate without cancellation by about as much
_CANCELLING = 1e-3  # a rate that this nudge moves by more is a difference of terms a thousand times its size


class Depths:
    """Which states of one run are ``deep``: followed far below their scale."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._nx = plant, plant.equations.nx
        self._scales = plant.scales[: self._nx]
        self.deep = np.zeros(self._nx, dtype=bool)
        self._floors = _SUNK * self._scales
        # A seed may be sunk from the start. A state that rises from zero is merely passing through.
        self._has_risen = plant.vector[: self._nx] != 0

    @property
    def factors(self) -> Array:
        return np.where(self.deep, DEEPER, 1.0)

    @property
    def positions(self) -> tuple[int, ...]:
        return tuple(self.deep.nonzero()[0].tolist())

    def sinking(self, rows: Array) -> int | None:
        """The last of the next ``rows`` of the run in which a state has sunk that is not yet judged."""
        low = np.abs(rows[:, : self._nx].T) < self._floors[:, None]
        if not low.any():
            self._has_risen[:] = True
            return None
        risen = np.logical_or.accumulate(~low, axis=1) | self._has_risen[:, None]
        self._has_risen, counts = risen[:, -1], (low & risen).sum(axis=0)
        return len(rows) - 1 - int(np.argmax(counts[::-1])) if counts.any() else None

    def deepens(self, rows: Array) -> bool:
        """Whether the next ``rows`` show another state to follow down, so that they must be run again."""
        return (sunk := self.sinking(rows)) is not None and self.deepen(rows[sunk])

    @np.errstate(all="ignore")
    def deepen(self, vector: Array) -> bool:
        """Judge the states that have sunk in this (x, z, p), and tell whether any is followed from now on."""
        sunk = self._has_risen & (np.abs(vector[: self._nx]) < _SUNK * self._scales)
        probes = np.tile(vector, (4, 1))
        probes[3, : self._nx] *= 1 + _NUDGE * np.cos(np.arange(self._nx))
        probes[:, np.flatnonzero(sunk)] = np.outer([0, 1, 2, 0], self._probe()[sunk])
        at_zero, once, twice, nudged = self._rates(probes)
        proportional = np.abs(twice - 2 * once + at_zero) < 0.01 * np.abs(once - at_zero)
        # A source that would lift the state out of the sunken range shows that it is only passing through.
        stays = np.abs(at_zero) * _PROBE <= np.abs(once - at_zero) * TRACE
        followed = sunk & proportional & stays & (np.abs(nudged - at_zero) <= _CANCELLING * np.abs(at_zero))
        self._floors = np.where(sunk, 0.0, self._floors)
        is_new = bool((followed & ~self.deep).any())
        self.deep |= followed
        return is_new

    @np.errstate(all="ignore")
    def notes(self, times: Array, rows: Array) -> list[str]:
        """A sentence for each state that sinks out of even this reach, and would then grow again."""
        notes, plant = [], self._plant
        for state in self.positions:
            floor = _SUNK * DEEPER * self._scales[state]
            sizes = np.abs(rows[:, state])
            if not (lost := np.flatnonzero((sizes < floor) & (np.maximum.accumulate(sizes) > 0))).size:
                continue
            probes = np.stack([rows[lost], rows[lost]])
            probes[:, :, state] = [[0.0], [self._probe()[state]]]
            at_zero, beside = (self._rates(each)[:, state] for each in probes)
            if ((at_zero == 0) & (beside > 0)).any():
                variable = plant.variables[plant.equations.names[state]]
                notes.append(
                    f"{variable.name} sinks below {format_quantity(floor, variable.unit)}, the least that "
                    f"the run resolves, at about t = {format_quantity(times[lost[0]], plant.time_unit)}. Its "
                    "growth from there cannot be trusted; make its logarithm the state."
                )
        return notes

    def _probe(self) -> Array:
        # Unequal, so that the two sides of an equilibrium do not cancel.
        return np.asarray(_PROBE * self._scales * np.sqrt(2 + np.arange(self._nx)))

    def _rates(self, vectors: Array) -> Array:
        return residuals_at(self._plant, polish(self._plant, vectors).points)[:, : self._nx]


def unresolved_doses(plant: Plant, driven: Sequence[str], rows: Array) -> list[str]:
    """A sentence for each variable that starts at zero, and that events or signals keep far below its scale.

    The plant was built with no size for it to go by, so the tolerances of all that it feeds are too wide.
    """
    targets = (name for event in plant.events for name in event.targets)
    dosed = (plant.variables[name] for name in dict.fromkeys([*driven, *targets]) if plant[name] == 0)
    peaks = ((variable, np.abs(rows[:, plant.index(variable.name)]).max()) for variable in dosed)
    return [
        f"{variable.name} stays within {format_quantity(peak, variable.unit)}, too far below its scale of "
        f"{format_quantity(variable.scale, variable.unit)} for the run to resolve its effect. Declare it "
        "with a scale of its own size."
        for variable, peak in peaks
        if variable.scale == 1 and 0 < peak < _UNRESOLVED
    ]
