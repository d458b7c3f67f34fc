"""A plant's values at the rows of a log, and their exact slopes along some of its own values."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.equations import column
from ..model.plant import Plant
from .batch import evaluate_rows
from .box import bounds_of
from .consistency import algebraic_system, consistent, nearby_consistent
from .log import Log
from .log_integration import RTOL, LogIntegration
from .powers import with_safe_powers


class Sensitivity:
    """The expressions ``observed`` and their slopes along ``varied``: given variables and initial states."""

    def __init__(self, plant: Plant, observed: Sequence[str], varied: Sequence[str]) -> None:
        self.plant = with_safe_powers(plant)
        self.positions = np.array([plant.index(name) for name in varied], dtype=np.intp)
        self._nx, self._unknowns = plant.equations.nx, plant.equations.nx + plant.equations.nz
        self._observe = self.plant.equations.compiled(
            ("observe", tuple(observed), tuple(varied)), lambda: self._observer(observed)
        )

    @np.errstate(all="ignore")
    def along(self, log: Log, vector: Array, rtol: float = RTOL) -> tuple[Array, Array]:
        """The values [row, observed] and slopes [row, observed, varied], from (x, z, p) = ``vector``."""
        rows = log.rows(self.plant.at(vector))
        motions = np.zeros((len(rows), self._nx, len(self.positions)))
        if self._nx:
            unknowns, motions = LogIntegration(self.plant, log.names, self.positions, rtol).run(log, rows[0])
            rows[:, : self._unknowns], motions = unknowns[log.edge_of_row], motions[log.edge_of_row]
        rows = self.settled(rows)
        slopes = [self._slope(rows, motions[..., j], position) for j, position in enumerate(self.positions)]
        values = evaluate_rows(self._observe, rows, np.zeros(rows.shape[1]))[0]
        # What is left of 0·∞ where the value is finite, as in exp(-b/x) at x = 0, is a slope of zero.
        return values, np.nan_to_num(np.stack(slopes, axis=2), nan=0.0, posinf=np.inf, neginf=-np.inf)

    def settled(self, rows: Array) -> Array:
        """Rows of (x, z, p) whose algebraic values agree with the rest."""
        if not self.plant.equations.nz:
            return rows
        algebraic = slice(self._nx, self._unknowns)
        # An integrator has chosen the root already; a correlation's is the one within the bounds.
        box = None if self._nx else bounds_of(self.plant)[algebraic]
        roots = nearby_consistent(self.plant, rows, box)
        while not roots.converged.all():
            unsolved = np.flatnonzero(~roots.converged)
            retried = rows[unsolved]
            retried[:, algebraic] = consistent(self.plant.at(retried[0])).vector[algebraic]
            again = nearby_consistent(self.plant, retried)
            roots.points[unsolved], roots.converged[unsolved] = again.points, again.converged
            roots.converged[unsolved[0]] = True
        return roots.points

    def _observer(self, observed: Sequence[str]) -> ca.Function:
        """(x, z, p) and a change of them to the observed values, their change and that of g."""
        equations = self.plant.equations
        moving = sorted({*range(self._unknowns), *self.positions.tolist()})
        change = ca.SX.sym("change", equations.symbols.numel())
        values = column(map(self.plant.expression, observed))
        changes = (ca.jtimes(of, equations.symbols[moving], change[moving]) for of in (values, equations.alg))
        return ca.Function("observe", [equations.symbols, change], [values, *map(ca.densify, changes)])

    def _slope(self, rows: Array, motion: Array, position: int) -> Array:
        change = np.zeros_like(rows)
        change[:, position] = 1.0
        change[:, : self._nx] = motion
        _, slope, violation = evaluate_rows(self._observe, rows, change)
        if not self.plant.equations.nz:
            return slope
        algebraic, system = slice(self._nx, self._unknowns), algebraic_system(self.plant)
        matrices = system.evaluate(rows[:, algebraic], np.delete(rows, algebraic, axis=1))[1]
        change[:, algebraic] = system.pattern.solve(matrices, -violation, system.sizes(rows[:, algebraic]))
        return evaluate_rows(self._observe, rows, change)[1]
