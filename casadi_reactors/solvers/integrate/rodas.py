"""Crossing the short intervals between the rows of a log, by the Rosenbrock method RODAS.

RODAS (Hairer and Wanner, 1996) is of order 4 for stiff ODEs and DAEs of index 1. With the mass matrix M, each
of its six stages solves (M/(γh) - J) k_i = F(w + Σ a_ij k_j) + M Σ c_ij k_j/h + γ_i h F_t, and the last stage
estimates the error. Nothing is carried from one interval to the next, so a run can be resumed anywhere.

Restarting CVODES costs more than such an interval does. CasADi's own Rosenbrock method does not serve either:
it takes twice as long on small plants, and hides the accepted steps, along which the Kalman filter carries
its covariance and from which the moving-horizon estimator takes its mesh.

A state that runs out stays at the edge of the model's domain, as the level under an outflow √h does at zero.
The bounds of an algebraic variable choose its root, so no step may leap over them, and its error must be
small beside its distance from them, which for [H+] spans fourteen decades. A step that passes a pulse
which none of its stages has met is shortened.
"""

import threading
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array, Mask
from ...attempts import Retry
from ...box import Box
from ...errors import InputError, SolveError
from ...model.evaluation import InPlace, evaluate_rows
from ...model.lie import solve_linear
from ...model.plant import Plant
from ..domain import domain_of_runs
from ..roots.consistency import consistent
from ..tolerances import NEGLIGIBLE, ROUNDING
from .doubts import RowSurvey
from .tableaus import GREATEST_FACTOR, LEAST_FACTOR, RODAS_GAMMA, RODAS_STAGES, SAFETY, combined

_MOST_TRIES = 20_000  # a fraction of a second; a row that needs more chatters
_SHORTEST_SHARE = 1e-13  # of the interval: a shorter step is lost in the rounding of time
_LEAP = 1e-6  # of the interval: a root that passes its bound even in so short a step does leave it
_SHARE_OF_ROOM = 1e-3  # the error of a root over its distance from a bound: 0.0004 in a pH
_NEWTON_ITERATIONS = 6  # from a near guess, quadratic convergence needs no more
_LARGEST_INLINE = 12  # the written-out elimination grows with the cube of the size

Steps = list[tuple[float, Array]]
"""The length of each step, and the (x, z, p) at its end."""


class Rodas:
    """Moves a plant's (x, z, p) over one interval, in which p is constant or changes linearly."""

    def __init__(self, plant: Plant, rtol: float) -> None:
        self.plant, self._rtol = plant, rtol
        self._z = slice(plant.equations.nx, plant.equations.nx + plant.equations.nz)
        box, error = plant.box[self._z], rtol * NEGLIGIBLE * plant.scales[self._z]
        self._roots = Box(box.lower - error, box.upper + error)
        self._has_bounded_roots = bool(np.isfinite([box.lower, box.upper]).any())
        self._survey = survey = RowSurvey.varying(
            plant, tuple(plant.names("input", "disturbance", "reading"))
        )
        compiled = plant.equations.compiled
        self._own = _OwnSteps(
            compiled("rodas", lambda: _rodas_step(plant, survey)),
            compiled("newton", lambda: _newton_step(plant)) if plant.equations.nz else None,
            domain_of_runs(plant),
            rtol,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Rodas, (self.plant, self._rtol)

    def make_consistent(self, vector: Array) -> Array | None:
        """``vector`` with algebraic values that agree with the rest; ``None`` if there are none."""
        if (newton := self._own.newton) is None:
            return vector
        newton.arguments[0][:] = vector
        for _ in range(_NEWTON_ITERATIONS):
            if newton.take() < 1:
                if self._has_bounded_roots and not self._is_inside(newton.vector):
                    break
                return newton.vector.copy()
            newton.arguments[0][:] = newton.vector
        try:
            return consistent(self.plant.at(vector)).vector.copy() if Retry.STEP_ROOT_SEARCH.begin() else None
        except (InputError, SolveError):
            return None

    def cross(
        self, vector: Array, length: float, slopes: Array | float = 0.0, tries: int = _MOST_TRIES
    ) -> Steps | None:
        """The steps from a consistent ``vector``, while p moves at ``slopes``; ``None`` on a failure."""
        rodas = self._own.rodas
        start, given_slopes, step = rodas.arguments[:3]
        start[:], given_slopes[:] = vector, slopes
        path: Steps = []
        left = step_size = length
        for _ in range(tries):
            step[0] = step_size = left if step_size > 0.99 * left else step_size
            error = rodas.take()
            if self._has_bounded_roots and step_size > _LEAP * length and self._leaves(start, rodas.vector):
                error = np.inf
            if error <= 1 and rodas.results[2][0] and step_size > _LEAP * length:
                hidden = self._survey.hidden_pulses(start[None], rodas.vector[None], self._rtol)[0]
                error = np.inf if hidden else error
            if error <= 1:
                start[:] = rodas.vector
                path.append((step_size, start.copy()))
                if (left := left - step_size) <= 0:
                    return path
            step_size *= _step_size_factor(error)
            if step_size < _SHORTEST_SHARE * length:
                break
        return None

    def cross_each(
        self, vectors: Array, lengths: Array, slopes: Array | float = 0.0, tries: int = _MOST_TRIES
    ) -> Array:
        """Where each of ``vectors`` is after its length of time, as in `cross`; NaN on a failure."""
        slopes = slopes + np.zeros((len(vectors), self.plant.equations.np))
        rodas = self._own.rodas
        arguments = vectors, slopes, lengths[:, None], *rodas.arguments[3:]
        ends, errors, passes = evaluate_rows(rodas.function, *arguments)
        if (rows := np.flatnonzero(passes)).size:
            errors[rows[self._survey.hidden_pulses(vectors[rows], ends[rows], self._rtol)]] = np.inf
        errors[self._leaves(vectors, ends)] = np.inf
        ends[lengths == 0] = vectors[lengths == 0]
        for row in np.flatnonzero(~(errors[:, 0] <= 1) & (lengths > 0)):
            path = self.cross(vectors[row], float(lengths[row]), slopes[row], tries)
            ends[row] = path[-1][1] if path else np.nan
        return ends

    def _is_inside(self, vectors: Array) -> Mask:
        """Whether the algebraic variables lie within their bounds."""
        z = vectors[..., self._z]
        return np.asarray(((z >= self._roots.lower) & (z <= self._roots.upper)).all(axis=-1))

    def _leaves(self, starts: Array, ends: Array) -> Mask:
        return self._is_inside(starts) & ~self._is_inside(ends)


class _OwnSteps(threading.local):
    """The steps work in place, so each thread gets arrays of its own."""

    def __init__(self, rodas: ca.Function, newton: ca.Function | None, box: Box, rtol: float) -> None:
        self.rodas, self.newton = (
            _Step(rodas, box, rtol),
            None if newton is None else _Step(newton, box, rtol),
        )


class _Step(InPlace):
    """A function that returns the next ``vector`` and the error of that step, of which 1 is tolerated.

    Its last arguments are the lower and upper ends of ``box``, which holds (x, z), and ``rtol``.
    """

    def __init__(self, function: ca.Function, box: Box, rtol: float) -> None:
        super().__init__(function)
        lower, upper, tolerance = self.arguments[-3:]
        lower[:], upper[:], tolerance[:] = box.lower, box.upper, rtol
        self.vector, self._error = self.results[:2]

    def take(self) -> float:
        """The error, which is NaN if the function fails."""
        self._error[0] = np.nan
        self.run()
        return float(self._error[0])


def _step_size_factor(error: float) -> float:
    """The step-size controller: h grows by safety · error^(-1/4), where 1 is the tolerated ``error``."""
    if not error < np.inf:
        return LEAST_FACTOR
    return float(min(GREATEST_FACTOR, max(LEAST_FACTOR, SAFETY * (error + 1e-9) ** -0.25)))


def rodas_stages(
    evaluate: Callable[[float, Any], Any],
    solve: Callable[[Any], Any],
    start: Any,
    h: Any,
    mass: ca.DM,
    drift: Any,
) -> tuple[Any, list[Any]]:
    """The end of a step, and its stages k_i.

    ``evaluate`` gives F at a share of the step and a point, ``solve`` inverts M/(γh) - J; ``drift`` is F_t.
    """
    stages: list[Any] = []
    for node, time_weight, weights, couplings in RODAS_STAGES:
        point = start + combined(stages, weights)
        stages.append(
            solve(evaluate(node, point) + mass * combined(stages, couplings) / h + time_weight * h * drift)
        )
    return point + stages[-1], stages


def _rodas_step(plant: Plant, survey: RowSurvey) -> ca.Function:
    """The `_Step` from (vector, slopes of p, length). A third result says whether it passes a landmark."""
    equations = plant.equations
    states, size = slice(equations.nx), equations.nx + equations.nz
    scales = ca.DM(plant.scales[:size])
    mass = ca.DM(np.arange(size) < equations.nx)
    direction = ca.SX.sym("direction", equations.np)
    residuals = ca.Function("residuals", [equations.unknowns, equations.p], [equations.residuals])
    derivatives = [
        ca.jacobian(equations.residuals, equations.unknowns),
        ca.jtimes(equations.residuals, equations.p, direction) if equations.np else ca.SX(size, 1),
    ]
    linear = ca.Function("linear", [equations.symbols, direction], list(map(finite_or_zero, derivatives)))

    symbol = _symbol_maker(size)
    vector, slopes, h = symbol("vector", len(plant.vector)), symbol("slopes", equations.np), symbol("h")
    start, p = ca.vertsplit(vector, [0, size, vector.numel()])
    lower, upper, _ = settings = _settings(symbol, size)

    def inside(point: Any) -> Any:
        (x, z), low, high = ca.vertsplit(point, [0, equations.nx, size]), lower[states], upper[states]
        return ca.vertcat(ca.fmin(ca.fmax(x, low), high), z)

    jacobian, drift = linear(ca.vertcat(inside(start), p), slopes)
    matrix = ca.diag(mass) / (RODAS_GAMMA * h) - jacobian
    end, stages = rodas_stages(
        lambda node, point: residuals(inside(point), p + node * h * slopes),
        lambda right_side: _solve(matrix, right_side, scales),
        start,
        h,
        mass,
        drift,
    )
    reached = ca.densify(ca.vertcat(inside(end), p + h * slopes))
    results = [reached, _error(plant, stages[-1], end, *settings), survey.passes_a_landmark(vector, reached)]
    return ca.Function("rodas", [vector, slopes, h, *settings], results, {"cse": True})


def _newton_step(plant: Plant) -> ca.Function:
    """The `_Step` of Newton's method on 0 = g. Its length counts as its error."""
    equations = plant.equations
    scales = ca.DM(plant.split(plant.scales)[1])
    linear = ca.Function("g", [equations.symbols], [ca.jacobian(equations.alg, equations.z), equations.alg])
    symbol = _symbol_maker(equations.nz)
    vector, settings = symbol("vector", len(plant.vector)), _settings(symbol, equations.nx + equations.nz)
    x, z, p = ca.vertsplit(vector, [0, equations.nx, equations.nx + equations.nz, vector.numel()])
    jacobian, residuals = linear(vector)
    step = _solve(jacobian, residuals, scales)
    error = _error(plant, ca.vertcat(ca.DM(equations.nx, 1), step), ca.vertcat(x, z), *settings)
    return ca.Function("newton", [vector, *settings], [ca.vertcat(x, z - step, p), error])


def _settings(symbol: Any, size: int) -> list[Any]:
    return [symbol("lower", size), symbol("upper", size), symbol("rtol")]


def _symbol_maker(size: int) -> Any:
    """A small linear system is quickest written out in SX, a large one as a call in MX."""
    return ca.SX.sym if size <= _LARGEST_INLINE else ca.MX.sym


def _solve(matrix: Any, right_side: Any, scales: ca.DM) -> Any:
    scaled = matrix @ ca.diag(scales)
    weights = 1 / ca.sum2(ca.fabs(scaled))
    system = ca.diag(weights) @ scaled, ca.densify(weights * right_side)
    inline = isinstance(matrix, ca.SX)
    return scales * (solve_linear(*system)[0] if inline else ca.solve(*system, "qr", {"eps": 0.0}))


def _error(plant: Plant, change: Any, values: Any, lower: Any, upper: Any, rtol: Any) -> Any:
    """The size of a ``change`` in the ``values`` of (x, z), of which 1 is tolerated."""
    scales = ca.DM(plant.scales[: values.numel()])
    tolerances = rtol * (ca.fabs(values) + NEGLIGIBLE * scales)
    room = ca.fmin(ca.fabs(values - lower), ca.fabs(upper - values))
    for i in range(plant.equations.nx, values.numel()):
        tolerances[i] = ca.fmin(tolerances[i], _SHARE_OF_ROOM * room[i] + ROUNDING * scales[i])
    return ca.densify(ca.norm_2(change / tolerances))


def finite_or_zero(slopes: ca.SX) -> ca.SX:
    """A derivative that is infinite, as that of a root at zero, is left to the control of the step."""
    return ca.if_else(ca.fabs(slopes) < np.inf, slopes, ca.SX(slopes.sparsity(), 0))
