"""Periodic orbits by Radau collocation on a mesh that follows the error, after Doedel's AUTO.

With the period T as the unit of time, on each interval of length h and at each of its Radau points j,

    Σ_i D_ij x_i = h T f(x_j, z_j, p),      0 = g(x_j, z_j, p),

where x_0 is the last point of the interval before, and the first interval follows the last. One more equation
fixes the phase, and one the place along a family of orbits. Newton's method eliminates the inner points of
each interval first, which leaves a small cyclic system and the interval's transition matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.evaluation import evaluate_rows
from ...model.plant import Plant
from ..mesh import Mesh

DEGREE = 5
"""The period is then of order 9 in the lengths of the intervals."""

_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 600  # a sine needs the first, and the sharpest spikes tried 150
_GRADING = 2.5  # the most by which the length that is wanted may change from one interval to the next
_ITERATIONS = 8  # a corrector that needs more has taken too long a step
_CONVERGED = 1e-7  # of a size: the error that such a step leaves is about its square
_LONGEST_CORRECTION = 2.0  # sizes: Newton's method has lost the orbit
_SAME_CYCLE = 1e-4  # of a size: far above the error of a mesh, even beside a fold
_STILL = 0.02  # of a value: a variable that moves less is not magnified further
_DEEPEST = 1e-6  # of its range: a positive variable is resolved by its decades down to here


@dataclass(frozen=True, eq=False)
class Orbit:
    """One turn on a ``mesh`` from 0 to 1, or a change of one.

    ``coordinates`` holds (x, z) at each Radau point, the logarithm of the period, and the parameter.
    """

    mesh: Mesh
    coordinates: Array

    @classmethod
    def of(cls, mesh: Mesh, points: Array, log_period: float, value: float) -> "Orbit":
        return cls(mesh, np.append(points, [log_period, value]))

    @property
    def points(self) -> Array:
        """(x, z) by interval and point."""
        return self.coordinates[:-2].reshape(self.mesh.intervals, DEGREE, -1)

    @property
    def period(self) -> float:
        return float(np.exp(self.coordinates[-2]))

    @property
    def value(self) -> float:
        return float(self.coordinates[-1])

    @cached_property
    def polynomials(self) -> Array:
        """The `points`, with the start of each interval in front."""
        return np.concatenate([np.roll(self.points[:, -1:], 1, axis=0), self.points], axis=1)

    @cached_property
    def derivatives(self) -> Array:
        """At the `points`, with each interval's own length as the unit of time."""
        return np.asarray(self.mesh.rule.differentiation.T @ self.polynomials)

    @property
    def mean(self) -> Array:
        """(x, z), averaged over time."""
        return np.asarray(self.mesh.lengths @ (self.mesh.rule.weights[1:] @ self.points))

    def at(self, phases: Array) -> Array:
        """Rows (x, z) at these shares of the period."""
        return self.mesh.interpolate(self.polynomials.reshape(-1, self.points.shape[2]), phases % 1.0)

    def on(self, mesh: Mesh) -> "Orbit":
        return Orbit.of(mesh, self.at(phases_of(mesh)), *self.coordinates[-2:])

    def halved(self) -> "Orbit":
        """The orbit on a mesh with each interval cut in two."""
        return self.on(self.mesh.split(np.full(self.mesh.intervals, 2)))

    def with_value(self, value: float) -> "Orbit":
        return Orbit(self.mesh, np.append(self.coordinates[:-1], value))

    def moved(self, direction: "Orbit", length: float) -> "Orbit":
        return Orbit(self.mesh, self.coordinates + length * direction.coordinates)


@dataclass(frozen=True)
class Corrected:
    """An ``orbit`` that solves the equations, and the ``tangent`` of length one to its family."""

    orbit: Orbit
    tangent: Orbit
    iterations: int


def even_mesh(intervals: int = _FEWEST_INTERVALS) -> Mesh:
    return Mesh(np.linspace(0, 1, intervals + 1), DEGREE)


def phases_of(mesh: Mesh) -> Array:
    """Where the points of an `Orbit` lie."""
    return mesh.times_at(mesh.rule.shares[1:])


class PeriodicSystem:
    """The equations of a plant's periodic orbits, as one ``parameter`` moves, or with none."""

    def __init__(self, plant: Plant, parameter: str | None = None) -> None:
        self.plant, self.parameter = plant, parameter
        self.nx, self.count = plant.equations.nx, plant.equations.nx + plant.equations.nz

    def vectors(self, rows: Array, value: float) -> Array:
        """The plant's (x, z, p) for each of the ``rows`` (x, z), with the parameter at ``value``."""
        vectors = np.tile(self.plant.vector, (rows.size // self.count, 1))
        vectors[:, : self.count] = rows.reshape(-1, self.count)
        if self.parameter is not None:
            vectors[:, self.plant.index(self.parameter)] = value
        return vectors

    def sizes(self, orbit: Orbit) -> Array:
        """What a change in each of (x, z) is measured against: the range that it covers."""
        values = np.abs(orbit.points).max(axis=(0, 1)) + 0.1 * self.plant.scales[: self.count]
        return np.asarray(np.maximum(np.ptp(orbit.points, axis=(0, 1)), _STILL * values))

    def weights(self, orbit: Orbit) -> Array:
        """The weights of the inner product of changes. Intervals count alike, so a spike is not lost."""
        points = np.broadcast_to(np.arange(self.count) < self.nx, orbit.points.shape) / self.sizes(orbit) ** 2
        return np.append(
            points / (self.nx * orbit.mesh.intervals * DEGREE), [1.0, self.parameter_size(orbit.value) ** -2]
        )

    def swing(self, orbit: Orbit, sized_by: Orbit | None = None) -> Array:
        """x(t) - x(t + T/2) at the points, in sizes: zero at rest, and for two turns of a shorter cycle."""
        opposite = orbit.at(phases_of(orbit.mesh) + 0.5).reshape(orbit.points.shape)
        return np.ravel(((orbit.points - opposite) / self.sizes(sized_by or orbit))[..., : self.nx])

    def amplitude(self, orbit: Orbit) -> float:
        return float(np.abs(self.swing(orbit)).max())

    def same(self, first: Orbit, second: Orbit) -> bool:
        """Whether two orbits at one value of the parameter are the same cycle, in any phase."""
        spreads = (
            np.sqrt(each.mesh.lengths @ (each.mesh.rule.weights[1:] @ (each.points - each.mean) ** 2))
            for each in (first, second)
        )
        gaps = np.abs([first.mean - second.mean, np.subtract(*spreads)]) / self.sizes(first)
        return bool(max(gaps.max(), abs(first.period / second.period - 1)) < _SAME_CYCLE)

    def defects(self, orbit: Orbit) -> Array:
        """How far the derivative jumps at the start of each interval, times its length and relative to size.

        That is of order 6 in the length, and about a hundred times the error within the interval.
        """
        mesh, states = orbit.mesh, orbit.polynomials[..., : self.nx]
        leaving = np.linalg.inv(np.vander(mesh.rule.shares))[-2] @ (states - states[:, :1])
        arriving = np.roll(orbit.derivatives[:, -1, : self.nx] / mesh.lengths[:, None], 1, axis=0)
        sizes = self.sizes(orbit)[: self.nx]
        positive = states.min(axis=(0, 1)) > -_DEEPEST * sizes
        sizes = np.where(positive, np.minimum(sizes, np.abs(states).max(axis=1) + _DEEPEST * sizes), sizes)
        return np.asarray((np.abs(leaving - arriving * mesh.lengths[:, None]) / sizes).max(axis=1))

    def adapted_mesh(self, orbit: Orbit, tolerance: float) -> Mesh:
        """The mesh on which each of the `defects` would be about ``tolerance``."""
        lengths = orbit.mesh.lengths
        densities = np.maximum(
            (self.defects(orbit) / tolerance) ** (1 / (DEGREE + 1)) / lengths, _FEWEST_INTERVALS
        )
        for _ in range(3):
            densities = np.maximum(
                densities, np.maximum(np.roll(densities, 1), np.roll(densities, -1)) / _GRADING
            )
        counts = np.append(0.0, np.cumsum(densities * lengths))
        cuts = np.linspace(0, counts[-1], min(round(counts[-1]), _MOST_INTERVALS) + 1)
        return Mesh(np.interp(cuts, counts, orbit.mesh.edges), DEGREE)

    @np.errstate(all="ignore")
    def correct(self, guess: Orbit, direction: Orbit | None = None, far: bool = False) -> Corrected | None:
        """The orbit in the plane through ``guess`` normal to ``direction``, or else at its parameter.

        Unless it may be ``far`` from the guess, a long correction counts as a failure.
        """
        weights, orbit = self.weights(guess), guess
        sizes = np.append(
            np.broadcast_to(self.sizes(guess), guess.points.shape), [1.0, self.parameter_size(guess.value)]
        )
        along = np.eye(1, len(weights), len(weights) - 1)[0] if direction is None else direction.coordinates
        borders = weights * np.array([np.append(guess.derivatives, [0.0, 0.0]), along])
        for iteration in range(1, _ITERATIONS + 1):
            step, tangent = self.condensed(orbit).solve(borders)
            if not (length := np.abs(step / sizes).max()) < (np.inf if far else _LONGEST_CORRECTION):
                return None
            orbit = Orbit(guess.mesh, orbit.coordinates + step)
            if length < _CONVERGED:
                return Corrected(orbit, Orbit(guess.mesh, tangent / np.sqrt(weights @ tangent**2)), iteration)
        return None

    def condensed(self, orbit: Orbit, sizes: Array | None = None) -> "Condensed":
        """The equations at ``orbit``, linearised and solved within each interval, by default in its sizes."""
        nx, n, mesh, sizes = self.nx, self.count, orbit.mesh, self.sizes(orbit) if sizes is None else sizes
        residuals, jacobians = evaluate_rows(self._function, self.vectors(orbit.points, orbit.value))
        is_state, D = np.arange(n) < nx, mesh.rule.differentiation
        factors = (np.where(is_state, orbit.period * mesh.lengths[:, None], 1.0) / sizes)[:, None]
        rates = factors * residuals.reshape(-1, DEGREE, n)
        jacobians = factors[..., None] * jacobians.reshape(-1, DEGREE, n + 1, n).swapaxes(2, 3)

        matrices = np.tile(np.kron(D[1:].T, np.diag(is_state)), (mesh.intervals, 1, 1))
        for j in range(DEGREE):
            matrices[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= jacobians[:, j, :, :n] * sizes
        sides = np.empty((mesh.intervals, DEGREE, n, nx + 3))
        sides[..., :nx] = -D[0, :, None, None] * np.eye(n, nx)
        sides[..., nx], sides[..., nx + 1] = is_state * rates, jacobians[..., n]
        sides[..., nx + 2] = rates - is_state * orbit.derivatives / sizes
        row_sizes = np.abs(matrices).max(axis=2, keepdims=True)
        try:
            responses = np.linalg.solve(
                matrices / row_sizes, sides.reshape(-1, DEGREE * n, nx + 3) / row_sizes
            )
        except np.linalg.LinAlgError:
            responses = np.full(sides.shape, np.nan)
        return Condensed(np.reshape(responses, sides.shape), sizes)

    def parameter_size(self, value: float) -> float:
        """The parameter's range, or in a range of positive decades a few times its value."""
        if self.parameter is None:
            return 1.0
        variable = self.plant.variable(self.parameter)
        return min(variable.upper - variable.lower, 4 * abs(value) if variable.lower > 0 else np.inf)

    @property
    def _function(self) -> ca.Function:
        equations, parameter = self.plant.equations, self.parameter

        def build() -> ca.Function:
            varied = ca.SX.sym("unused") if parameter is None else equations[parameter]
            jacobian = ca.jacobian(equations.residuals, ca.vertcat(equations.unknowns, varied))
            results = [ca.densify(equations.residuals), ca.densify(jacobian)]
            return ca.Function("periodic", [equations.symbols], results, {"cse": True})

        return equations.compiled(("periodic", parameter), build)


@dataclass(frozen=True)
class Condensed:
    """How each point moves, in units of ``sizes``, by interval, point and variable.

    The last axis of ``responses`` is the cause: each state at the start of the interval, the logarithm of the
    period, the parameter, and the residuals.
    """

    responses: Array
    sizes: Array

    @property
    def transitions(self) -> Array:
        """For each interval, the derivative of the states at its end by those at its start."""
        nx = self.responses.shape[-1] - 3
        return self.responses[:, -1, :nx, :nx]

    def solve(self, borders: Array) -> tuple[Array, Array]:
        """Newton's step, normal to both ``borders``, and the tangent whose product with the last is 1."""
        from scipy.sparse.linalg import splu

        intervals, nx = self.transitions.shape[:2]
        inner = (borders[:, :-2].reshape(2, *self.responses.shape[:-1]) * self.sizes).reshape(
            2, intervals, -1
        )
        effects = np.einsum("biv,ivc->bic", inner, self.responses.reshape(intervals, -1, nx + 3))
        rows = np.hstack(
            [effects[..., :nx].reshape(2, -1), effects[..., nx:-1].sum(axis=1) + borders[:, -2:]]
        )
        sides = np.zeros((intervals * nx + 2, 2))
        sides[:, 0] = np.append(self.responses[:, -1, :nx, -1], -effects[..., -1].sum(axis=1))
        sides[-1, 1] = 1.0
        # With small rows for the borders, they are the last to be pivots, and the factors stay sparse.
        shrink = 1e-3 / np.abs(rows).max(axis=1, keepdims=True)
        sides[-2:] *= shrink
        try:
            solutions = splu(self._cyclic_matrix(shrink * rows), "NATURAL").solve(sides)
        except RuntimeError:
            solutions = np.full(sides.shape, np.nan)
        step, tangent = (self.expanded(each, share) for each, share in zip(solutions.T, (1, 0), strict=True))
        return step, tangent

    def expanded(self, solution: Array, share: float = 0.0) -> Array:
        """All coordinates from the ``solution`` of the cyclic system, and a ``share`` of the residuals."""
        intervals = len(self.responses)
        causes = np.hstack(
            [solution[:-2].reshape(intervals, -1), np.tile([*solution[-2:], share], (intervals, 1))]
        )
        return np.append(np.einsum("ipvc,ic->ipv", self.responses, causes) * self.sizes, solution[-2:])

    def _cyclic_matrix(self, borders: Array) -> Any:
        """In each row, the start of the next interval less the end of this one. The ``borders`` follow."""
        from scipy.sparse import csc_array

        intervals, nx = self.transitions.shape[:2]
        size, own = intervals * nx, np.arange(intervals * nx)[:, None]
        columns = np.hstack(
            [own - own % nx + np.arange(nx), np.tile([size, size + 1], (size, 1)), (own + nx) % size]
        )
        entries = np.hstack([-self.responses[:, -1, :nx, :-1].reshape(size, -1), np.ones((size, 1))])
        rows = np.append(np.repeat(own, nx + 3), np.repeat([size, size + 1], size + 2))
        return csc_array(
            (np.append(entries, borders), (rows, np.append(columns, np.tile(np.arange(size + 2), 2))))
        )
