"""Differentiating each output until the inputs appear, and what the slopes of those derivatives tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..arrays import Array, Mask, flat
from ..errors import InputError
from ..model.lie import lie_derivative, responds_to
from ..model.plant import Plant
from ..solvers.box import bounds_of
from ..solvers.consistency import consistent, nearby_consistent, require_finite
from .linearization import Eigenvalues, eigenvalues_of, reduced_slopes

_LARGEST_DERIVATIVE = 30_000  # operations
_NEIGHBOURS = 3
_CANCELLED = 1e-11  # of the terms in a slope
_ROUNDING = 1e-14
_SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Chains:
    """For each output, its derivatives y, dy/dt, ... up to the first that the ``inputs`` enter.

    An output that they do not reach before the derivatives grow unmanageable has none.
    ``plant`` has consistent algebraic values.
    """

    plant: Plant
    outputs: list[str]
    inputs: list[str]

    @cached_property
    def degrees(self) -> dict[str, int | None]:
        """Judged around the plant's values too, so that a slope which is zero just there still counts."""
        return {name: self._degree(name) for name in self.outputs}

    def derivatives(self, name: str) -> list[ca.SX]:
        degree = self.degrees[name]
        return [] if degree is None else [self._derivative(name, order) for order in range(degree + 1)]

    @cached_property
    def decoupling(self) -> Array:
        """The slopes of each output's last derivative with respect to the inputs."""
        return self._last_slopes[:, self.plant.equations.nx :]

    @cached_property
    def singular_values(self) -> Array:
        """Those of the decoupling matrix, freed of units."""
        return np.asarray(np.linalg.svdvals(_balanced(self.decoupling)), dtype=float)

    @property
    def rank(self) -> int:
        return int((self.singular_values > _SINGULAR).sum())

    @property
    def regular(self) -> bool:
        return self.rank == len(self.outputs) == len(self.inputs)

    def dependence(self) -> tuple[list[str], list[str]]:
        """The outputs whose rows of the decoupling matrix depend on each other, and the inputs in those."""
        left = np.linalg.svd(_balanced(self.decoupling))[0]
        rows = np.flatnonzero(np.abs(left[:, self.rank :]).max(axis=1, initial=0.0) > 1e-6)
        columns = np.flatnonzero(self.decoupling[rows].any(axis=0))
        return [self.outputs[row] for row in rows], [self.inputs[column] for column in columns]

    def zero_dynamics(self) -> tuple[Eigenvalues, float]:
        """The eigenvalues of the motion left at constant outputs, and what rounding can add to one."""
        nx, point = self.plant.equations.nx, self._points[0]
        scales = np.abs(self.plant.vector[:nx]) + self.plant.scales[:nx]
        feedback = np.linalg.solve(self.decoupling, self._last_slopes[:, :nx])
        with np.errstate(invalid="ignore"):
            motion = (point.rates[:, :nx] - point.rates[:, nx:] @ feedback) * scales / scales[:, None]
        held = [
            self._slopes(name, order, point)[:nx] * scales
            for name, degree in self.degrees.items()
            for order in range(degree or 0)
        ]
        if not np.isfinite([*held, *motion]).all():
            return np.full(nx - len(held), np.nan, dtype=complex), 0.0
        rounding = 1e-12 * np.abs(point.rates[:, :nx] * scales / scales[:, None]).max(initial=0.0)
        free, directions = _null_space(np.reshape(held, (len(held), nx)))
        return eigenvalues_of(motion[free] @ directions), rounding

    @cached_property
    def _last_slopes(self) -> Array:
        nowhere = np.zeros(self.plant.equations.nx + len(self.inputs))
        rows = [
            nowhere if d is None else self._slopes(n, d, self._points[0]) for n, d in self.degrees.items()
        ]
        return np.array(rows)

    @cached_property
    def _points(self) -> list["_Point"]:
        """The plant's own point, then a few next to it."""
        plant, names = self.plant, [*self.plant.names("state"), *self.inputs]
        moved = [plant.index(name) for name in names]
        vectors = np.tile(plant.vector, (_NEIGHBOURS, 1))
        shifts = (
            1e-3 * plant.scales[moved] * np.random.default_rng(0).uniform(0.3, 1, (_NEIGHBOURS, len(moved)))
        )
        too_high = vectors[:, moved] + shifts > bounds_of(plant).upper[moved]
        vectors[:, moved] += np.where(too_high, -shifts, shifts)
        roots = nearby_consistent(plant, vectors)
        plants = [plant, *map(plant.at, roots.points[roots.converged])]
        return [_Point(each.vector, *reduced_slopes(each, names)) for each in plants]

    def _degree(self, name: str) -> int | None:
        nx = self.plant.equations.nx
        for order in range(nx + 1):
            if any(np.nan_to_num(self._slopes(name, order, point)[nx:]).any() for point in self._points):
                return order
            if name not in self._reached or ca.n_nodes(self._derivative(name, order)) > _LARGEST_DERIVATIVE:
                break
        return None

    @cached_property
    def _reached(self) -> set[str]:
        """The variables to which any path leads from the inputs. It spares differentiating in vain."""
        nx, points = self.plant.equations.nx, self._points
        links = np.any([point.rates != 0 for point in points], axis=0)
        reached = np.arange(links.shape[1]) >= nx
        for _ in range(nx):
            reached[:nx] |= links[:, reached].any(axis=1)
        moving = np.any([point.moves[:, reached] != 0 for point in points], axis=(0, 2))
        return {name for name, moves in zip(self.plant.variables, moving, strict=True) if moves}

    def _derivative(self, name: str, order: int) -> ca.SX:
        equations = self.plant.equations
        if order == 0:
            return equations[name]
        return equations.compiled(
            ("derivative", name, order),
            lambda: ca.cse(lie_derivative(equations, self._derivative(name, order - 1))),
        )

    @np.errstate(invalid="ignore")
    def _slopes(self, name: str, order: int, point: "_Point") -> Array:
        """Those of one derivative to the states and the inputs. Of the latter, mere rounding reads zero."""
        plant, nx = self.plant, self.plant.equations.nx
        terms = self._terms(name, order, point)
        slopes, gross = terms.sum(axis=0), np.abs(terms).sum(axis=0)
        if order:
            gross += np.abs(self._terms(name, order - 1, point).sum(axis=0)[:nx]) @ np.abs(point.rates)
        # Solving the algebraic equations spreads the rounding of each variable's slopes over all of them.
        moved = [*range(nx), *map(plant.index, self.inputs)]
        sizes = np.abs(point.vector[moved]) + plant.scales[moved]
        through_algebraics = np.nan_to_num(np.abs(terms[nx : nx + plant.equations.nz]), posinf=0.0)
        noise = _CANCELLED * gross + _ROUNDING * (through_algebraics @ sizes).sum() / sizes
        slopes[nx:][(np.abs(slopes) < noise)[nx:] | ~self._entering(name, order)] = 0.0
        return np.asarray(slopes)

    def _entering(self, name: str, order: int) -> Mask:
        """The inputs that stand in one derivative at all, or in the algebraic equations that it needs."""
        equations, derivative = self.plant.equations, self._derivative(name, order)
        return equations.compiled(
            ("entering", name, order, tuple(self.inputs)),
            lambda: np.array([responds_to(equations, derivative, equations[u]) for u in self.inputs]),
        )

    def _terms(self, name: str, order: int, point: "_Point") -> Array:
        """What each variable adds to those slopes, by the chain rule."""
        symbols = self.plant.equations.symbols

        def build() -> ca.Function:
            return ca.Function("gradient", [symbols], [ca.gradient(self._derivative(name, order), symbols)])

        gradient = flat(self.plant.equations.compiled(("gradient", name, order), build)(point.vector))
        moves = point.moves[: len(gradient)]
        return np.where(moves != 0, gradient[:, None] * moves, 0.0)


@dataclass(frozen=True)
class _Point:
    """The slopes of dx/dt and of every variable with respect to the states and the inputs, at ``vector``."""

    vector: Array
    rates: Array
    moves: Array


def _null_space(matrix: Array) -> tuple[list[int], Array]:
    """Coordinates that ``matrix`` v = 0 leaves free, and the v for each. Unlike an SVD this keeps zeros."""
    rows, pivots = matrix.copy(), []
    for k in range(len(rows)):
        pivots.append(pivot := int(np.argmax(np.abs(rows[k]))))
        unit_row = rows[k] / rows[k, pivot]
        rows -= np.outer(rows[:, pivot], unit_row)
        rows[k] = unit_row
    free = [column for column in range(matrix.shape[1]) if column not in pivots]
    directions = np.eye(matrix.shape[1])[:, free]
    directions[pivots] = -rows[:, free]
    return free, directions


def _balanced(matrix: Array) -> Array:
    """``matrix`` with its rows and columns scaled so that the product of the entries in each is about one."""
    present = np.isfinite(matrix) & (matrix != 0)
    rows, columns = np.nonzero(present)
    balanced = np.zeros(matrix.shape)
    if not rows.size:
        return balanced
    # Least squares on the logarithms (Curtis and Reid, 1972) gives the same matrix in any units.
    incidence = np.hstack([np.eye(matrix.shape[0])[rows], np.eye(matrix.shape[1])[columns]])
    factors = incidence @ np.linalg.lstsq(incidence, np.log(np.abs(matrix[present])))[0]
    balanced[present] = matrix[present] * np.exp(-factors)
    for axis in (1, 0):
        balanced /= np.maximum(np.abs(balanced).max(axis=axis, keepdims=True), 1e-300)
    return balanced


def chains_of(plant: Plant, outputs: Sequence[str], inputs: Sequence[str]) -> Chains:
    """Check the names, and make the plant's algebraic values consistent."""
    outputs = plant.require(outputs, "state", "algebraic", "output", purpose="controlled")
    inputs = plant.require(inputs, "input", "disturbance", purpose="an input")
    if not outputs or not inputs:
        raise InputError("Name at least one output and one input.")
    plant = consistent(plant)
    require_finite(plant)
    return Chains(plant, outputs, inputs)
