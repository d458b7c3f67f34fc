"""A plant's trajectory as variables and equations of a nonlinear program, by Radau collocation.

On an interval of length h the states are the polynomial through x_0 ... x_d, at its start and at the d Radau
points, of which the last is its end. With the rule's differentiation matrix D, for j = 1 ... d,

    Σ_i D_ij x_i = h f(x_j, z_j, p_j),      0 = g(x_j, z_j, p_j),      0 = g(x_0, z_0, p_0),

and x_0 equals the x_d of the interval before (Biegler, 2010). The error at the ends is of order 2d - 1. The
rule is L-stable, so fast modes need not be resolved, and an unstable plant cannot run away, because every
point is a variable of its own. Symbolic matrices hold one point a column, arrays one point a row.
"""

from collections.abc import Hashable
from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array, Mask
from ...box import Box
from ...model.equations import Equations
from ...model.plant import Plant
from ..mesh import edge_points, radau
from .program import Program, Start

IPOPT_OPTIONS: dict[str, Any] = {"ipopt.mumps_permuting_scaling": 0}
"""For a program with these residuals. The matching that MUMPS applies by default can fill its factors in."""

_AT_REST = 1e-9  # of a scale: a smaller peak is the solver's noise about zero


class Collocation:
    """The variables (x, z) at the points of a `Mesh`, and the ``residuals`` that vanish on a trajectory.

    Attributes:
        points: (x, z, p) at each point.
        defects: The differential and algebraic equations, one interval a column.
        gaps: The state just after each inner edge less that just before it.
        residuals: The defects and the gaps. They leave ``first_state`` free: fix it in `start`, or give it a
            cost.
    """

    def __init__(
        self,
        program: Program,
        name: Hashable,
        equations: Equations,
        lengths: Any,
        given: Any,
        degree: int = 3,
    ) -> None:
        """Add the variables to ``program``, as the block ``name``. The caller adds the equations.

        Args:
            equations: The plant's equations.
            lengths: The length of each interval, as numbers or MX expressions.
            given: p likewise, with one column in all, one for each interval, or one for each point.
            degree: The number of Radau points in an interval.
        """
        self.name, self.equations, self.degree = name, equations, degree
        self.lengths = ca.vec(ca.MX(lengths)).T
        self.intervals = self.lengths.numel()
        self.count = self.intervals * (degree + 1)
        self.unknowns = program.variables.symbol(name, equations.nx + equations.nz, self.count)
        self.points = ca.vertcat(self.unknowns, self._spread(given))
        # Most of p is plain numbers, and derivatives are several times cheaper without them.
        free = np.append(np.ones(self.unknowns.shape[0], dtype=bool), _symbolic_rows(ca.MX(given)))
        self._groups = [np.flatnonzero(free).tolist(), np.flatnonzero(~free).tolist()]
        states = self.unknowns[: equations.nx, :]
        starts = list(range(0, self.count, degree + 1))
        self.first_state: ca.MX = states[:, 0]
        self.gaps: ca.MX = states[:, starts[1:]] - states[:, [start - 1 for start in starts[1:]]]
        self.defects = self._defects(states, starts)
        self.residuals = ca.vertcat(ca.vec(self.defects), ca.vec(self.gaps))

    def at_points(self, expressions: ca.SX, which: Any = None) -> ca.MX:
        """A column of the plant's ``expressions`` at each point, or at those numbered in ``which``."""
        columns = list(range(self.count)) if which is None else [int(point) for point in which]
        symbols = [self.equations.symbols[rows, 0] for rows in self._groups]
        options: dict[str, Any] = {"cse": True, "is_diff_in": [True, False]}
        function = ca.Function("at_point", symbols, [ca.densify(expressions)], options)
        values: ca.MX = function.map(len(columns))(*(self.points[rows, columns] for rows in self._groups))
        return values

    def at_edges(self, expressions: ca.SX) -> ca.MX:
        """``expressions`` just after each edge, as `simulate` reports them, and just before the last."""
        return self.at_points(expressions, edge_points(self.intervals, self.degree))

    def at_end(self, expressions: ca.SX) -> ca.MX:
        return self.at_points(expressions, [self.count - 1])

    def at_limit_points(self, expression: ca.SX, jumping: ca.SX) -> ca.MX:
        """``expression`` where a limit is imposed: at the start of an interval too, if it can jump."""
        return self.at_points(expression, None if ca.depends_on(expression, jumping) else self.collocated)

    def integrals(self, expressions: ca.SX) -> ca.MX:
        """The integral of ``expressions`` over each interval."""
        weights = ca.kron(ca.DM.eye(self.intervals), ca.DM(radau(self.degree).weights[1:]))
        means = ca.mtimes(self.at_points(expressions, self.collocated), weights)
        return means * ca.repmat(self.lengths, expressions.numel(), 1)

    @property
    def collocated(self) -> list[int]:
        """The points at which the rates are met: all but the start of each interval."""
        return [point for point in range(self.count) if point % (self.degree + 1)]

    def start(
        self, rows: Array, sizes: Array, box: Box | None = None, first_state: Array | None = None
    ) -> Start:
        """The numbers of this block. All arguments but the last begin with (x, z).

        Args:
            rows: The guess, with one row for each point or one for all.
            sizes: The size of each variable.
            box: The bounds, which hold throughout.
            first_state: The x at which the trajectory must begin, if it must.
        """
        nx, size = self.equations.nx, self.unknowns.shape[0]
        box = Box.open(size) if box is None else box
        lower, upper = (np.tile(side[:size], (self.count, 1)) for side in (box.lower, box.upper))
        # A state at the start of an interval repeats the point before it, and so would its bound.
        lower[:: self.degree + 1, :nx], upper[:: self.degree + 1, :nx] = -np.inf, np.inf
        if first_state is not None:
            lower[0, :nx] = upper[0, :nx] = first_state
        return Start(self.pack(rows), self.pack(sizes), Box(lower.ravel(), upper.ravel()))

    def pack(self, rows: Array) -> Array:
        """The values of this block, from rows that begin with (x, z): one for each point, or one for all."""
        size = self.unknowns.shape[0]
        return np.broadcast_to(rows[..., :size], (self.count, size)).flatten()

    def unpack(self, values: Array) -> Array:
        """Rows of (x, z) from the values of this block."""
        return values.reshape(self.count, self.unknowns.shape[0])

    def _spread(self, values: Any) -> ca.MX:
        values = ca.MX(values)
        if not values.numel():
            return ca.MX(0, self.count)
        repeats = self.count // values.shape[1]
        spread: ca.MX = values[:, [point // repeats for point in range(self.count)]]
        return spread

    def _defects(self, states: ca.MX, starts: list[int]) -> ca.MX:
        nx, nz, collocated = self.equations.nx, self.equations.nz, self.collocated
        rates, violations = ca.vertsplit(
            self.at_points(self.equations.residuals, collocated), [0, nx, nx + nz]
        )
        derivatives = ca.mtimes(
            states, ca.kron(ca.DM.eye(self.intervals), ca.DM(radau(self.degree).differentiation))
        )
        lengths = ca.repmat(self._spread(self.lengths)[:, collocated], nx, 1)
        inner = ca.vertcat(derivatives - lengths * rates, violations)
        by_interval = ca.reshape(inner, (nx + nz) * self.degree, self.intervals)
        return ca.vertcat(self.at_points(self.equations.alg, starts), by_interval) if nz else by_interval


def _symbolic_rows(matrix: ca.MX) -> Mask:
    if matrix.is_constant() or not (symbols := ca.symvar(matrix)):
        return np.zeros(matrix.shape[0], dtype=bool)
    return np.array(ca.which_depends(ca.sum2(matrix), ca.veccat(*symbols), 1, True), dtype=bool)


def sizes_of(plant: Plant, rows: Array, least: float = 1e-2) -> Array:
    """For each column of ``rows``, which begin as the plant's vector does, its peak if it has one.

    No size is below the share ``least`` of the variable's scale.
    """
    peaks, scales = np.abs(rows).max(axis=0), plant.scales[: rows.shape[1]]
    return np.where(peaks > _AT_REST * scales, np.maximum(peaks, least * scales), scales)
