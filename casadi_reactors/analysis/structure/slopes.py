"""The slopes of the time derivatives of a plant's variables, with rounding errors told from true ones."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...arrays import Array, Mask, flat
from ...model.lie import responds_to, time_derivative
from ...model.plant import Plant
from ...solvers.roots.consistency import nearby_consistent
from ..linearization import reduced_slopes

_NEIGHBOURS, _DISTANCE = 3, 1e-3
_CANCELLED = 1e-11  # of the terms in a slope
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Slopes:
    """Slopes at the values of ``plant``. Each array has a column for each state, then for each input."""

    plant: Plant
    inputs: list[str]

    @property
    def rates(self) -> Array:
        """Those of dx/dt."""
        return self._reduced[0]

    @property
    def moves(self) -> Array:
        """Those of every variable."""
        return self._reduced[1]

    @property
    def sizes(self) -> Array:
        """What a change in each column's variable is measured against."""
        return np.abs(self.plant.vector[self._positions]) + self.plant.scales[self._positions]

    @np.errstate(invalid="ignore")
    def of(self, name: str, order: int) -> Array:
        """Those of one derivative. A slope to an input that is mere rounding reads zero."""
        nx, nz = self.plant.equations.nx, self.plant.equations.nz
        terms = self._terms(name, order)
        slopes, gross = terms.sum(axis=0), np.abs(terms).sum(axis=0)
        if order:
            gross += np.abs(self._terms(name, order - 1).sum(axis=0)[:nx]) @ np.abs(self.rates)
        # Solving the algebraic equations spreads the rounding of each variable's slopes over all of them.
        through_algebraics = np.nan_to_num(np.abs(terms[nx : nx + nz]), posinf=0.0) @ self.sizes
        noise = _CANCELLED * gross + _ROUNDING * through_algebraics.sum() / self.sizes
        spurious = (np.abs(slopes) < noise)[nx:] | ~self._entering(name, order)
        slopes[nx:][spurious] = 0.0
        return np.asarray(slopes)

    def nearby(self) -> list["Slopes"]:
        """The same at a few points next to this one."""
        plant, moved = self.plant, self._positions
        shares = np.random.default_rng(0).uniform(0.3, 1, (_NEIGHBOURS, len(moved)))
        shifts = _DISTANCE * plant.scales[moved] * shares
        vectors = np.tile(plant.vector, (_NEIGHBOURS, 1))
        vectors[:, moved] += np.where(vectors[:, moved] + shifts > plant.upper[moved], -shifts, shifts)
        roots = nearby_consistent(plant, vectors)
        return [Slopes(plant.at(vector), self.inputs) for vector in roots.points[roots.converged]]

    @cached_property
    def _positions(self) -> list[int]:
        return [*range(self.plant.equations.nx), *map(self.plant.index, self.inputs)]

    @cached_property
    def _reduced(self) -> tuple[Array, Array]:
        return reduced_slopes(self.plant, [*self.plant.names("state"), *self.inputs])

    def _entering(self, name: str, order: int) -> Mask:
        """The inputs that stand in one derivative at all, or in the algebraic equations that it needs."""
        equations = self.plant.equations
        expression = time_derivative(equations, name, order)
        return equations.compiled(
            ("entering", name, order, tuple(self.inputs)),
            lambda: np.array([responds_to(equations, expression, equations[u]) for u in self.inputs]),
        )

    def _terms(self, name: str, order: int) -> Array:
        """What each of x, z and p adds to the slopes of one derivative, by the chain rule."""
        plant, symbols = self.plant, self.plant.equations.symbols

        def build() -> ca.Function:
            expression = time_derivative(plant.equations, name, order)
            return ca.Function("gradient", [symbols], [ca.gradient(expression, symbols)])

        gradient = flat(plant.equations.compiled(("gradient", name, order), build)(plant.vector))
        moves = self.moves[: len(gradient)]
        return np.where(moves != 0, gradient[:, None] * moves, 0.0)
