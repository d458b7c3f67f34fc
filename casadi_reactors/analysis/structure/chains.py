"""Differentiating each output until the inputs appear, and what the slopes of those derivatives tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.lie import time_derivative
from ...model.plant import Plant
from ...solvers.roots.consistency import consistent, require_finite
from ..linearization import Eigenvalues, eigenvalues_of
from .slopes import Slopes

_LARGEST_DERIVATIVE = 30_000  # operations
_SINGULAR = 1e-9
_ROUNDING = 1e-13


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
        orders = range(0 if degree is None else degree + 1)
        return [time_derivative(self.plant.equations, name, order) for order in orders]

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
        sizes = point.sizes[:nx]
        feedback = np.linalg.solve(self.decoupling, self._last_slopes[:, :nx])
        with np.errstate(invalid="ignore"):
            open_loop, through_inputs = point.rates[:, :nx], -point.rates[:, nx:] @ feedback
            parts = np.array([open_loop, through_inputs]) * sizes / sizes[:, None]
            motion = parts.sum(axis=0)
        lower = [(name, order) for name, degree in self.degrees.items() for order in range(degree or 0)]
        held = [point.of(name, order)[:nx] * sizes for name, order in lower]
        if not np.isfinite([*held, *motion]).all():
            return np.full(nx - len(held), np.nan, dtype=complex), 0.0
        free, directions = _null_space(np.reshape(held, (len(held), nx)))
        return eigenvalues_of(motion[free] @ directions), _ROUNDING * np.abs(parts).max(initial=0.0)

    @cached_property
    def _last_slopes(self) -> Array:
        nowhere = np.zeros(self.plant.equations.nx + len(self.inputs))
        own = self._points[0]
        return np.array([nowhere if d is None else own.of(name, d) for name, d in self.degrees.items()])

    @cached_property
    def _points(self) -> list[Slopes]:
        own = Slopes(self.plant, self.inputs)
        return [own, *own.nearby()]

    def _degree(self, name: str) -> int | None:
        nx = self.plant.equations.nx
        for order in range(nx + 1):
            if any(np.nan_to_num(point.of(name, order)[nx:]).any() for point in self._points):
                return order
            unwieldy = ca.n_nodes(time_derivative(self.plant.equations, name, order)) > _LARGEST_DERIVATIVE
            if unwieldy or name not in self.reached:
                break
        return None

    @cached_property
    def reached(self) -> set[str]:
        """The variables to which any path leads from the inputs. It spares differentiating in vain."""
        nx, points = self.plant.equations.nx, self._points
        links = np.any([point.rates != 0 for point in points], axis=0)
        reached = np.arange(links.shape[1]) >= nx
        for _ in range(nx):
            reached[:nx] |= links[:, reached].any(axis=1)
        moving = np.any([point.moves[:, reached] != 0 for point in points], axis=(0, 2))
        return {name for name, moves in zip(self.plant.variables, moving, strict=True) if moves}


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
