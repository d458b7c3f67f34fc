"""A plant's values at the rows of a log, and their exact slopes along some of its own values."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...model.powers import with_safe_powers
from ..batch import evaluate_rows
from ..box import bounds_of
from ..roots.consistency import algebraic_system, consistent, nearby_consistent
from .log import Log
from .log_integration import RTOL, LogIntegration


class Sensitivity:
    """The variables ``observed`` and their slopes along ``varied``: given variables and initial states."""

    def __init__(self, plant: Plant, observed: Sequence[str], varied: Sequence[str]) -> None:
        self._plant, self._observed = with_safe_powers(plant), tuple(observed)
        self.positions = np.array([plant.index(name) for name in varied], dtype=np.intp)
        self._nx, self._size = plant.equations.nx, plant.equations.nx + plant.equations.nz
        self._algebraic = slice(self._nx, self._size)
        self._integrations: dict[tuple[Log, float], LogIntegration] = {}

    @np.errstate(all="ignore")
    def along(self, log: Log, vector: Array, rtol: float = RTOL) -> tuple[Array, Array]:
        """The values [row, observed] and slopes [row, observed, varied], from (x, z, p) = ``vector``."""
        rows = log.rows(self._plant.at(vector))
        motions = np.zeros((len(rows), len(self.positions), self._size))
        if self._nx:
            if (log, rtol) not in self._integrations:
                self._integrations[log, rtol] = LogIntegration(self._plant, log, self.positions, rtol)
            reached = self._integrations[log, rtol].run(rows[0])
            rows[:, : self._size] = reached[log.edge_of_row, 0]
            motions[..., : self._nx] = reached[log.edge_of_row, 1:, : self._nx]
        if self._plant.equations.nz:
            rows = self._settled(rows)
            motions[..., self._algebraic] = self._algebraic_slopes(rows, motions)
        values, slopes, _ = self._observe(rows, motions)
        # What is left of 0·∞ where the value is finite, as in exp(-b/x) at x = 0, is a slope of zero.
        return values, np.where(np.isnan(slopes), 0.0, slopes).transpose(0, 2, 1)

    def _settled(self, rows: Array) -> Array:
        """Rows of (x, z, p) whose algebraic values agree with the rest."""
        # An integrator has chosen the root already; a correlation's is the one within the bounds.
        box = None if self._nx else bounds_of(self._plant)[self._algebraic]
        roots = nearby_consistent(self._plant, rows, box)
        while (unsolved := np.flatnonzero(~roots.converged)).size:
            # One row gets the full search, and its root is the next guess of the others.
            retried = rows[unsolved]
            retried[:, self._algebraic] = consistent(self._plant.at(retried[0])).vector[self._algebraic]
            again = nearby_consistent(self._plant, retried)
            roots.points[unsolved], roots.converged[unsolved] = again.points, again.converged
            roots.converged[unsolved[0]] = True
        return roots.points

    def _algebraic_slopes(self, rows: Array, motions: Array) -> Array:
        """The changes of z that keep 0 = g, given those of x in ``motions``."""
        system, z = algebraic_system(self._plant), rows[:, self._algebraic]
        matrices = system.evaluate(z, np.delete(rows, self._algebraic, axis=1))[1]
        violations = self._observe(rows, motions)[2].transpose(1, 0, 2)
        return np.stack(
            [system.pattern.solve(matrices, -each, system.sizes(z)) for each in violations], axis=1
        )

    def _observe(self, rows: Array, motions: Array) -> tuple[Array, Array, Array]:
        """The observed values; and, as [row, varied, entry], their slopes and those of g."""
        equations, varied = self._plant.equations, self.positions.tolist()

        def build() -> ca.Function:
            values = equations.stack(self._observed)
            changes = ca.SX.sym("changes", self._size, len(varied))
            own = ca.DM(np.diag(self.positions >= self._size).astype(float))
            seeds = ca.vertcat(changes, ca.sparsify(own))
            moving = [*range(self._size), *varied]
            slopes = [ca.jacobian(of, equations.symbols)[:, moving] @ seeds for of in (values, equations.alg)]
            return ca.Function("observe", [equations.symbols, changes], [values, *map(ca.densify, slopes)])

        function = equations.compiled(("observe", self._observed, tuple(varied)), build)
        values, slopes, violations = evaluate_rows(function, rows, motions.reshape(len(rows), -1))
        shape = motions.shape[:2]
        return values, slopes.reshape(*shape, -1), violations.reshape(*shape, equations.nz)
