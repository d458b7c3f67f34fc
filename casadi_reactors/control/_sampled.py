"""A continuous controller or observer, run at a sampling period as a computer would run it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..arguments.settings import positive
from ..arrays import Array
from ..data.units import Quantity
from ..errors import InputError, SolveError, warn
from ..model.blocks import derivative_filters, singular_passages
from ..model.connect import join
from ..model.evaluation import evaluate_rows
from ..model.plant import Plant, PlantLike, plant_of
from ..model.signals import Drive, Signals
from ..model.variables import SET_POINT
from ..solvers.integrate.driver import Integration
from ..solvers.integrate.sundials import Settings
from ..solvers.tolerances import RTOL
from ..verbs import verb


@verb
def sampled(
    block: PlantLike | Sequence[PlantLike], period: Quantity, *, signals: Signals | None = None
) -> "Sampled":
    """Run a continuous block at a sampling period, in ``simulate(..., sampled=[...])`` or your own loop.

    At each sample the block's states are brought up to date with the previous readings held. Then it takes
    the new readings and gives its outputs, within their limits. A reading that is NaN keeps its last value.
    The filter of a `pid`'s derivative alone sees a straight line between the readings, so that a filter much
    faster than the period gives the backward difference.

    Args:
        block: A controller or an observer, or several to be wired together, such as one of each.
        period: The time between samples.
        signals: The block's set points against time, as in `simulate`. In your own loop, a set point may
            come among the readings instead.

    Returns:
        The sampled block. Its ``start()`` gives the first state, and ``step(state, t, readings)`` the next
            state and the outputs.

    Examples:
        A proportional controller adds twice the error of 0.25 to the present feed of 1.

        >>> b = cr.PlantBuilder("tank")
        >>> h, q = b.state("h", 1.0, bounds=(0, 9)), b.input("q", 1.0, bounds=(0, 3))
        >>> b.ode(h, q - ca.sqrt(h))
        >>> tank = b.build()
        >>> digital = cr.control.sampled(cr.control.pid(tank, {"h": 1}, ["q"], gain=2), period=0.1)
        >>> state, outputs = digital.step(digital.start(), 0.0, {"h": 0.75})
        >>> print(f"{outputs['q']:.2f}")
        1.50
    """
    parts = [
        plant_of(part, allow_events=True) for part in (block if isinstance(block, Sequence) else [block])
    ]
    if not parts:
        raise InputError("Give at least one block to sample.")
    block = parts[0] if len(parts) == 1 else join(parts)
    period = positive(period, block.time_unit, "sampling period")
    Drive(block, signals)  # refuses a wrong signal now, not at the first sample
    return Sampled(block, period, dict(signals or {}))


@dataclass(frozen=True, eq=False)
class SampledMemory:
    """The block's variables just after the sample at ``t``, which is ``None`` before the first.

    ``since_reading`` is the time from the last readings to ``t``, if only inputs were noted then.
    """

    t: float | None
    vector: Array
    since_reading: float = 0.0


@dataclass(frozen=True, eq=False)
class Sampled:
    """``block`` as a sampled block; see `control.sampled`. All its memory is in the state."""

    block: Plant
    period: float
    signals: Signals

    @property
    def model(self) -> Plant:
        """The continuous block."""
        return self.block

    def start(self) -> SampledMemory:
        """The state before the first sample."""
        return SampledMemory(None, self.block.vector)

    def step(
        self, state: SampledMemory, t: float, readings: Mapping[str, float]
    ) -> tuple[SampledMemory, dict[str, float]]:
        """The next ``state`` and the outputs at the time ``t``, from the ``readings`` at that time."""
        block = self.block
        for name in block.names("reading"):
            if name not in readings and name not in self.signals:
                raise InputError(f"{block.name} reads {name}, which is not among the readings.")
        state, values = self._advanced(state, t, readings)
        return state, self._outputs(values, t)

    def note_inputs(self, state: SampledMemory, t: float, inputs: Mapping[str, float]) -> SampledMemory:
        """The ``state`` that holds these of the plant's ``inputs`` from ``t`` on, as an observer must."""
        if np.array_equal(self._with_readings(state.vector, inputs), state.vector):
            return state
        return replace(self._advanced(state, t, inputs)[0], since_reading=_since_reading(state, t))

    def _advanced(
        self, state: SampledMemory, t: float, readings: Mapping[str, float]
    ) -> tuple[SampledMemory, Array]:
        """The state at ``t`` with the ``readings`` taken, and the values of all the block's variables."""
        block, since = self.block, t if state.t is None else state.t
        if t < since:
            raise InputError(f"Samples must come in order, but t = {t:g} follows t = {since:g}.")
        integration = Integration(Drive(block, self.signals), since, t, Settings(RTOL))
        before = block.at_time(t).vector if state.t is None else state.vector
        if block.events or (t > since and block.equations.nx):
            before = integration.advance(before, np.unique([since, t]))[-1]
        vector = integration.make_consistent(self._with_readings(before, readings), t)
        if derivative_filters(block):
            vector = integration.make_consistent(
                _on_ramps(block, before, vector, _since_reading(state, t)), t
            )
        if block.events:  # the new readings may set some off
            vector = integration.advance(vector, np.array([t]))[0]
        if integration.walk and state.t is None:
            idle = integration.walk.modes.idle_events(still_true=True)
            for note in (note for note, matters in idle.items() if matters):
                warn(note)
        values = block.at(vector).evaluate()
        if state.t is not None:
            rows = np.vstack([block.at(state.vector).evaluate(), values])
            for note in singular_passages(block, np.array([since, t]), rows):
                warn(note)
        return SampledMemory(t, vector), values

    def _with_readings(self, vector: Array, readings: Mapping[str, float]) -> Array:
        block, vector = self.block, vector.copy()
        for name in block.names("reading", "input", "disturbance"):
            if name in readings and math.isfinite(readings[name]):
                vector[block.index(name)] = readings[name]
        return vector

    def _outputs(self, values: Array, t: float) -> dict[str, float]:
        block = self.block
        limited = np.clip(values, block.lower, block.upper)
        outputs = {name: float(values[block.index(name)]) for name in block.names("state", "algebraic")}
        outputs |= {name: float(limited[block.index(name)]) for name in block.names("output", "discrete")}
        outputs |= {n: float(values[block.index(n)]) for n in block.names("input") if n.endswith(SET_POINT)}
        for name in (
            name for name, value in outputs.items() if not math.isfinite(value) and not block.is_inner(name)
        ):
            raise SolveError(
                f"At t = {t:g} {block.name} gives {name} = {outputs[name]}: its law is singular."
            )
        return outputs


def _since_reading(state: SampledMemory, t: float) -> float:
    return 0.0 if state.t is None else state.since_reading + t - state.t


def _on_ramps(block: Plant, held: Array, read: Array, elapsed: float) -> Array:
    """``read``, with the derivatives' filters where straight lines from the ``held`` readings lead them.

    A lag that has run for a of its time constants on a held reading gains Δy (1 - (1 - exp(-a))/a) from a
    ramp by Δy. Where no time has ``elapsed``, as at the first sample, no slope is known: it gains all of Δy.
    """
    equations, filters, vector = block.equations, derivative_filters(block), read.copy()

    def build() -> ca.Function:
        slopes = equations.ode[filters]
        rates = -ca.diag(ca.jacobian(slopes, equations.x[filters]))
        return ca.Function("filters", [equations.symbols], [ca.densify(slopes), ca.densify(rates)])

    slopes, rates = evaluate_rows(equations.compiled("derivative filters", build), np.array([held, read]))
    for position, jump, rate in zip(filters, slopes[1] - slopes[0], rates[1], strict=True):
        if rate > 0:
            lags = rate * elapsed
            vector[position] += jump / rate * (1 + math.expm1(-lags) / lags if lags > 0 else 1)
    return vector
