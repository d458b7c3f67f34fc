"""Nonlinear model predictive control, tracking or economic."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np

from ..analysis.linearization import linearize
from ..data.units import Quantity, to_number
from ..errors import InputError
from ..interrupts import interruptible
from ..model.connection import SET_POINT
from ..model.goal import read_limits
from ..model.plant import Plant, Point
from ..model.rates import read_rate_limits
from ..model.signals import Drive, SignalLike, varies
from ..model.variables import Bounds
from ..solvers.programs.constraints import ranges_with_bounds
from ..solvers.roots.consistency import consistent
from ._nmpc_block import ESTIMATE, PredictiveController
from ._nmpc_design import Design, enough_elements, gentle_moves, read_weights, with_set_points

_MOST_STEPS, _MOST_ELEMENTS, _HIGHEST_DEGREE = 1000, 100, 5


@interruptible
def nmpc(
    plant: Plant | Point,
    inputs: Sequence[str],
    period: Quantity,
    steps: int = 20,
    *,
    setpoints: Mapping[str, SignalLike] | None = None,
    weights: Mapping[str, float] | None = None,
    move_weights: Mapping[str, float] | None = None,
    running_cost: str | None = None,
    end_cost: str | None = None,
    limits: Mapping[str, Bounds] | None = None,
    penalties: Mapping[str, float] | None = None,
    rate_limits: Mapping[str, Quantity | Bounds] | None = None,
    signals: Mapping[str, SignalLike] | None = None,
    estimated: bool | Sequence[str] = False,
    feedforward: bool = True,
    offset_free: bool = True,
    elements: int | None = None,
    degree: int = 3,
) -> PredictiveController:
    """A sampled block that plans ``steps`` periods ahead at each sample, and applies the first move.

    Each period costs Σ weight·(y - y_sp)² at its end, Σ move_weight·Δu², the mean of ``running_cost``, and
    Σ penalty·(how far a limit is passed). If a solve fails the block warns, its output ``nmpc.solved`` is 0,
    and it applies the rest of its last good plan.

    Example:
        >>> mpc = nmpc(plant, ["T_c"], period=0.05, setpoints={"T": {2: 360}}, limits={"T": (None, 365)})
        >>> run = simulate(plant, np.linspace(0, 5, 501), sampled=[mpc])

    Args:
        plant: The model, or a steady state of it.
        inputs: Those to move.
        period: The time between samples.
        steps: The number of periods in the horizon.
        setpoints: By variable: a value, or a signal as in `simulate`, which is seen coming.
        weights: Of the squared errors; by default 1 over each variable's scale squared.
        move_weights: Of the squared moves; by default a tenth of the error that a move makes in a period.
        running_cost: A variable or an expression, such as ``"-profit"``.
        end_cost: The same, read at the end of the horizon.
        limits: (lower, upper), hard for ``inputs`` and soft for anything else, as are the plant's bounds.
        penalties: The cost of passing a soft limit by one unit; by default one that outweighs the rest.
        rate_limits: How fast an input may move, or (fastest fall, fastest rise).
        signals: The known future of disturbances.
        estimated: The names to read as ``c_hat`` from an estimator, parameters and disturbances included.
            ``True`` stands for all states.
        feedforward: Read the other disturbances, and expect them to stay.
        offset_free: Correct the model by what it has lately mispredicted.
        elements: Collocation intervals in a period; by default enough for the model's modes.
        degree: Radau points in each.
    """
    plant = consistent(plant if isinstance(plant, Plant) else plant.plant)
    inputs = plant.require(inputs, "input", purpose="moved")
    tracked = plant.require(setpoints or {}, "state", "algebraic", "output", "input", purpose="tracked")
    length = to_number(period, plant.time_unit, "the period")
    if not inputs or not (tracked or running_cost or end_cost):
        raise InputError("An NMPC needs inputs to move, and setpoints or a running_cost.")
    if not 0 < length < math.inf:
        raise InputError(f"A sampling period must be positive, not {period!r}.")

    model, signals = _with_targets(plant, setpoints or {}, signals or {}, inputs)
    ranges = read_limits(model, limits)
    model = model.with_bounds({name: pair for name, pair in ranges.items() if name in inputs})
    soft = {text: pair for text, pair in ranges.items() if text not in inputs}
    soft = ranges_with_bounds(model, model.names("state", "output"), soft)
    linear = linearize(plant, inputs, tracked)
    by_scales = {name: plant.variables[name].scale ** -2 for name in tracked}
    weights = read_weights(weights, by_scales, "set point")
    moves = read_weights(move_weights, gentle_moves(linear, weights, length), "input")
    read_weights(penalties, dict.fromkeys(soft, 0.0), "soft limit")
    elements = enough_elements(linear, length) if elements is None else elements
    design = Design(
        model,
        inputs,
        period=length,
        steps=_count("steps", steps, _MOST_STEPS),
        weights=weights,
        move_weights=np.array([moves[name] for name in inputs]),
        running_cost=running_cost or "0",
        end_cost=end_cost or "0",
        limits=soft,
        penalties=dict(penalties or {}),
        rates=read_rate_limits(model, inputs, rate_limits),
        elements=_count("elements", elements, _MOST_ELEMENTS),
        degree=_count("degree", degree, _HIGHEST_DEGREE),
    )
    for cost in (design.running_cost, design.end_cost):
        model.expression(cost)  # a bad one is refused now, not at the first sample
    sources = _sources(model, signals, estimated, feedforward)
    return PredictiveController(design, signals, sources, offset_free)


def _count(name: str, value: int, most: int) -> int:
    if not (isinstance(value, Integral) and 1 <= value <= most):
        raise InputError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
    return int(value)


def _with_targets(
    plant: Plant, setpoints: Mapping[str, SignalLike], signals: Mapping[str, SignalLike], inputs: list[str]
) -> tuple[Plant, dict[str, SignalLike]]:
    """The model with its constant set points, and the signals with the other set points."""
    targets = {name + SET_POINT: value for name, value in setpoints.items()}
    constant = {name: value for name, value in targets.items() if not varies(value)}
    model = with_set_points(plant, list(setpoints)).replace(constant)  # type: ignore[arg-type]
    previewed = {name: value for name, value in targets.items() if name not in constant} | dict(signals)
    for name in set(Drive(model, previewed).names) & set(inputs):
        raise InputError(f"{name} cannot be moved by the NMPC and follow a signal too.")
    return model, previewed


def _sources(
    model: Plant, signals: Mapping[str, SignalLike], estimated: bool | Sequence[str], feedforward: bool
) -> dict[str, str]:
    """Beside an estimator, outputs come from the model: a simulation would give away their true values."""
    if isinstance(estimated, bool):
        estimated = model.names("state") if estimated else []
    guessed = model.require(estimated, "state", "algebraic", "disturbance", "parameter", purpose="estimated")
    read = [*model.names("state", "input", "held"), *(model.names("disturbance") if feedforward else [])]
    read += [] if guessed else model.names("algebraic", "output")
    return {name: name for name in read if name not in signals} | {name: name + ESTIMATE for name in guessed}
