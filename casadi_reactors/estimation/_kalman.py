"""The extended Kalman filter, continuous between readings and discrete at them."""

import copy
import functools
import math
import threading
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..analysis.observability.model import estimation_model, measurable
from ..arguments.settings import Choice, Setting
from ..arrays import Array, Mask
from ..box import Box
from ..data.units import Quantity
from ..model.evaluation import InPlace, evaluate_rows
from ..model.lie import total_jacobian
from ..model.plant import Plant, PlantLike
from ..model.variables import ESTIMATE
from ..solvers.integrate.rodas import Rodas, Steps, finite_or_zero
from ..solvers.tolerances import RTOL
from ..verbs import Count, Names, verb
from ._covariance import after, corrected, discretised, joined, nearest_within
from ._estimator import HISTORY, Estimator, estimator_of
from ._innovations import InnovationTest, accepted, faults_of
from ._method import (
    NO_SOLUTION,
    OUT_OF_RANGE,
    Faults,
    Memory,
    Progress,
    Rows,
    Sample,
    coast,
    driving_names,
    input_slopes,
    unknown_names,
)
from ._noise import Noise, read_noise
from ._screen import FROZEN_AFTER

_STEEPEST = 1e100  # for the outflow √h of an empty tank: with no slope there, the tank would seem unstable


@verb
def ekf(
    plant: PlantLike,
    measured: Names,
    *,
    estimate: Choice = (),
    sigma: Setting | None = None,
    drift: Setting | None = None,
    uncertainty: Setting | None = None,
    period: Quantity | None = None,
    valid: Names = (),
    frozen_after: Count | None = FROZEN_AFTER,
    history: Count = HISTORY,
) -> Estimator:
    """An extended Kalman filter for any ODE or DAE plant, as a sampled block.

    The model is dx = f dt + diag(drift) dW, read as y = h(x) + sigma·v. On a linear plant it is the Kalman
    filter of the exactly sampled model. A late sample is entered where it was drawn, and the filter is run
    again from there. A correction is the most probable one within the states' bounds. The outputs are the
    estimates ``c_hat`` and their standard deviations ``c_std``, which mean as much as the noise levels that
    you give. An outlier is left out and ``flagged``, and so is flagged a lasting disagreement.

    Args:
        plant: The model, or a steady state of it. Its values are the first estimate.
        measured: The variables that are read on line. The laboratory may report any others.
        estimate: Parameters or disturbances to follow as extra states.
        sigma: The standard deviations of readings and laboratory results, by name. Like the next
            two, each is a number, text with a unit, or a percentage of the value such as ``"3 %"``.
        drift: How far each state strays from the model in one unit of time, as a standard deviation.
        uncertainty: The standard deviation of each state's first estimate.
        period: The time between steps, which only `simulate` needs.
        valid: Conditions that good readings meet, such as ``"T_in < T_out < T"``.
        frozen_after: The number of repeats after which a lively sensor counts as frozen; ``None`` for never.
        history: The number of rows that a laboratory sample may be late in `Estimator.step`.

    Returns:
        An `Estimator`, for `replay`, for ``simulate(..., sampled=[...])`` or for your own loop.

    Examples:
        A first estimate of 0 ± 1 and a reading of 1 ± 1 combine to 1/2 ± 1/√2.

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> kalman = cr.estimation.ekf(mixer, measured=["c"], sigma=1, uncertainty=1)
        >>> state, estimates = kalman.step(kalman.start(), 0.0, {"c": 1.0, "c_in": 0.0})
        >>> print(f"{estimates['c_hat']:.3f} {estimates['c_std']:.3f}")
        0.500 0.707
    """
    model = estimation_model(plant, estimate)
    method = Kalman(model, measurable(model, measured), read_noise(model, sigma, drift, uncertainty))
    return estimator_of(method, period, valid, frozen_after, history)


class Reading(NamedTuple):
    """A ``value`` with its ``sigma``, its ``error`` against the prediction, and the gradient of that."""

    value: float
    sigma: float
    error: float
    gradient: Array


class Kalman:
    """The memory holds the model's ``vector`` and the ``covariance`` of its scaled states."""

    name = "ekf"

    def __init__(self, model: Plant, measured: list[str], noise: Noise) -> None:
        self.model, self.measured, self.noise = model, measured, noise
        self.sigma = noise.sigma
        self.given = driving_names(model)
        self.ramps: Mask = np.zeros(len(self.given), dtype=bool)
        self.unknown = unknown_names(model)
        self.scales = model.split(model.scales)[0]
        self._test = InnovationTest(self.unknown, noise.stated)
        self._stepper = Rodas(model, RTOL)
        self._given = np.array([model.index(name) for name in self.given], dtype=np.intp)
        self._box = model.box[: len(self.scales)]
        self._drifts = noise.drift / self.scales
        self._rates = _Linearised.of(model, "rates", model.equations.ode / ca.DM(self.scales), _STEEPEST)
        self._readout = _Linearised.of(model, "readout", model.equations.stack(self.unknown))

    @property
    def columns(self) -> list[str]:
        return [
            *(name + ESTIMATE for name in (*self.unknown, *self.model.names("held"))),
            *(f"{name}_std" for name in self.unknown),
            *(f"{name}_predicted" for name in self.measured),
        ]

    def without(self, names: Sequence[str]) -> "Kalman":
        other = copy.copy(self)
        other.measured = [name for name in self.measured if name not in names]
        return other

    def interpolating(self, names: Sequence[str]) -> "Kalman":
        other = copy.copy(self)
        other.ramps = np.isin(self.given, names)
        return other

    def start(self, t: float) -> Memory:
        vector = self.model.at_time(t).vector
        covariance = np.diag((self.noise.uncertainty / self.scales) ** 2)
        return {"t": t, "vector": vector, "covariance": covariance, "trouble": "", "suspect": np.empty(0)}

    def advance(self, memory: Memory, t: float, rows: Rows) -> Memory:
        return self._advanced(memory, t, rows, 0)

    def read(self, memory: Memory, rows: Rows) -> Progress:
        expected, vectors, covariances, troubles = [], [], [], []
        doubted: Faults = []
        for row, (t, measured) in enumerate(zip(rows.times.tolist(), rows.measured.tolist(), strict=True)):
            memory = self._with_inputs(self._advanced(memory, t, rows, row), rows.given[row])
            expected.append(memory["vector"])
            values = {
                n: value for n, value in zip(self.measured, measured, strict=True) if not math.isnan(value)
            }
            readings, innovations = self._compared(memory, values)
            memory, verdicts = self._test.judged(memory, t, innovations)
            memory = self.update(memory, {name: readings[name] for name in accepted(values, verdicts)})
            doubted += [(row, fault) for fault in faults_of(verdicts)]
            vectors.append(memory["vector"])
            covariances.append(memory["covariance"])
            troubles.append(memory["trouble"])
            memory = memory | {"trouble": ""}
        outputs = self._outputs(*map(np.array, (expected, vectors, covariances)))
        return Progress(memory, outputs, troubles, doubted)

    def draw(self, memory: Memory, sample: Sample) -> Memory:
        readings, innovations = self._compared(memory, sample.values)
        memory, sample = self._test.drawn(memory, sample, innovations)
        return self.update(memory, {name: readings[name] for name in sample.values})

    def report(self, memory: Memory, sample: Sample) -> Memory:
        return self._test.reported(memory, sample)[0]

    def follow(self, memory: Memory, path: Steps) -> Memory:
        """Carry the estimate along ``path``."""
        return self.carried(memory, path)[0]

    def carried(self, memory: Memory, path: Steps) -> tuple[Memory, Array]:
        """The estimate carried along ``path``, and the covariance of the noise that entered on the way."""
        rates = [self._rates.at(vector)[1] for vector in (memory["vector"], *(end for _, end in path))]
        passages = (
            discretised((early + late) / 2, self._drifts, length)
            for (length, _), (early, late) in zip(path, pairwise(rates), strict=True)
        )
        passage = functools.reduce(joined, passages)
        covariance = after(passage, memory["covariance"])
        return memory | {"vector": path[-1][1], "covariance": covariance}, passage[1]

    def update(self, memory: Memory, readings: Mapping[str, Reading]) -> Memory:
        """Correct the estimate within its bounds.

        Where a bound holds the estimate back by d, the covariance is that about the estimate: it gains d dᵀ.
        """
        if not readings:
            return memory
        jacobian = np.array([reading.gradient / reading.sigma for reading in readings.values()])
        errors = np.array([[reading.error / reading.sigma] for reading in readings.values()])
        change, covariance = corrected(jacobian, errors, memory["covariance"])

        vector = memory["vector"].copy()
        states, step = vector[: len(self.scales)], change[:, 0] * self.scales
        reached, is_finite = self._box.advance(states, step), math.isfinite(sum(step.tolist()))
        if is_finite and reached.tolist() != (states + step).tolist():
            reach = self._box.advance(states, np.array([[-np.inf], [np.inf]]))
            held_back = nearest_within(Box(*((reach - states - step) / self.scales)), covariance)
            reached = self._box.advance(states, step + held_back * self.scales)
            covariance = covariance + np.outer(held_back, held_back)
        states[:] = reached
        settled = self._stepper.make_consistent(vector) if is_finite else None
        if settled is None or math.isnan(sum(self._rates.at(settled)[0])):
            return memory | {"trouble": OUT_OF_RANGE}
        return memory | {"vector": settled, "covariance": covariance}

    def _advanced(self, memory: Memory, t: float, rows: Rows, row: int) -> Memory:
        """The memory at ``t``, which lies on the way to the given ``row``."""
        if t <= (now := memory["t"]):
            return memory
        vector, slopes = memory["vector"], 0.0
        if np.count_nonzero(self.ramps):
            ahead = rows.part(row, row + 1)
            slopes = input_slopes(self, self.model, vector[None], ahead.given, ahead.times - now)[0]
        return self.follow(memory, coast(self._stepper, self.model, vector, now, t, slopes)) | {"t": t}

    def _compared(
        self, memory: Memory, values: Mapping[str, float]
    ) -> tuple[dict[str, Reading], dict[str, float]]:
        """Each of ``values`` beside its prediction, and its innovation."""
        readings, innovations = {}, {}
        predictions, gradients = self._readout.at(memory["vector"])
        for name, value in values.items():
            predicted, gradient = predictions[row := self.unknown.index(name)], gradients[row]
            variance = abs(float(gradient.dot(memory["covariance"]).dot(gradient)))
            sigma = self.noise.of(name, predicted, variance, value)
            readings[name] = Reading(value, sigma, value - predicted, gradient)
            innovations[name] = (value - predicted) / math.sqrt(variance + sigma**2)
        return readings, innovations

    def _with_inputs(self, memory: Memory, given: Array) -> Memory:
        vector, size = self.model.vector.copy(), self.model.equations.nx + self.model.equations.nz
        vector[:size] = memory["vector"][:size]
        vector[self._given] = given
        settled = self._stepper.make_consistent(vector)
        return memory | ({"trouble": NO_SOLUTION} if settled is None else {"vector": settled})

    def _outputs(self, expected: Array, vectors: Array, covariances: Array) -> Array:
        values, jacobian = self._readout.at_each(vectors)
        deviations = np.sqrt(np.abs(((jacobian @ covariances) * jacobian).sum(axis=2)))
        constants = vectors[:, [self.model.index(name) for name in self.model.names("held")]]
        predicted = self._readout.at_each(expected)[0][
            :, [self.unknown.index(name) for name in self.measured]
        ]
        return np.hstack([values, constants, deviations, predicted])


class _Linearised(threading.local):
    """Some expressions of a model, and their derivatives with respect to its scaled states."""

    def __init__(self, function: ca.Function) -> None:
        self._own = InPlace(function)
        self._jacobian = self._own.results[1].reshape(function.size_out(1)[::-1])

    @classmethod
    def of(cls, model: Plant, key: str, expressions: ca.SX, steepest: float = 0.0) -> "_Linearised":
        """An infinite derivative counts as ``steepest``, with its sign."""
        equations = model.equations

        def build() -> ca.Function:
            slopes = total_jacobian(equations, expressions, equations.x)
            jacobian = finite_or_zero(
                ca.if_else(ca.fabs(slopes) < np.inf, slopes, steepest * ca.sign(slopes))
            )
            scaled = jacobian @ ca.diag(ca.DM(model.split(model.scales)[0]))
            results = [ca.densify(expressions), ca.densify(scaled).T]
            return ca.Function(key, [equations.symbols], results, {"cse": True})

        return cls(equations.compiled(("kalman", key), build))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Linearised, (self._own.function,)

    def at(self, vector: Array) -> tuple[list[float], Array]:
        own = self._own
        own.arguments[0][:] = vector
        own.run()
        return own.results[0].tolist(), self._jacobian.copy()

    def at_each(self, vectors: Array) -> tuple[Array, Array]:
        values, jacobians = evaluate_rows(self._own.function, vectors)
        return values, jacobians.reshape(*values.shape, -1)
