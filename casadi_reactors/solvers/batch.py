"""Evaluating and solving for many points at once. Every array here has one point a row."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..model.plant import Plant
from .native import native

_ENTRIES_A_CALL = 10_000
_LARGEST_DENSE = 48
_REGULARISATION = 1e-15


def evaluate_rows(function: ca.Function, *arguments: Array) -> list[Array]:
    """The nonzeros of each output of an SX ``function``, for each row of the ``arguments``."""
    count = len(arguments[0])
    results = [np.zeros((count, function.nnz_out(i))) for i in range(function.n_out())]
    inputs = [np.broadcast_to(argument, (count, function.nnz_in(i))) for i, argument in enumerate(arguments)]
    # Making a long map takes more time than running it, so a short one serves many rows in turn.
    stride = max(_ENTRIES_A_CALL // max(function.nnz_in() + function.nnz_out(), 1), 1)
    buffers: dict[int, Any] = {}
    for first in range(0, count, stride):
        rows, size = slice(first, first + stride), min(stride, count - first)
        if size not in buffers:
            buffers[size] = _mapped(function, size).buffer()
        buffer, run = buffers[size]
        blocks = [np.ascontiguousarray(array[rows], dtype=float) for array in inputs]
        for i, array in enumerate(blocks):
            buffer.set_arg(i, array.ravel().data)
        for i, array in enumerate(results):
            buffer.set_res(i, array[rows].ravel().data)
        run()
    return results


@functools.lru_cache(maxsize=512)
def _mapped(function: ca.Function, size: int) -> ca.Function:
    return function.map(size)


def with_outputs(plant: Plant, vectors: Array, compiled: bool = False) -> Array:
    """Rows of (x, z, p) extended to (x, z, p, y)."""
    equations = plant.equations

    def build() -> ca.Function:
        function = ca.Function("y", [equations.symbols], [equations.y])
        return native(function) if compiled else function

    return np.hstack([vectors, *evaluate_rows(equations.compiled(("outputs", compiled), build), vectors)])


class MatrixPattern:
    """The sparsity that a batch of square matrices shares. A matrix is the row of its nonzeros."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        """``sparsity`` must hold the whole diagonal."""
        self.size = sparsity.size1()
        self.rows, self.columns = (np.array(part, dtype=np.intp) for part in sparsity.get_triplet())
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._column_starts = np.array(sparsity.colind())
        self._by_row = np.argsort(self.rows, kind="stable")
        self._row_starts = np.searchsorted(self.rows[self._by_row], np.arange(self.size))

    def term_sizes(self, matrices: Array, sizes: Array) -> Array:
        """For each equation, the sum over its unknowns of |slope| times size."""
        terms = np.abs(matrices) * sizes[:, self.columns]
        return np.add.reduceat(terms[:, self._by_row], self._row_starts, axis=1)

    def equilibrated(self, matrices: Array, sizes: Array) -> tuple[Array, Array]:
        """The matrices freed of units, and the size by which each of their rows was divided."""
        row_sizes = self.term_sizes(matrices, sizes)
        row_sizes[row_sizes == 0] = 1.0
        return matrices * sizes[:, self.columns] / row_sizes[:, self.rows], row_sizes

    def to_dense(self, matrices: Array) -> Array:
        full = np.zeros((len(matrices), self.size, self.size))
        full[:, self.rows, self.columns] = matrices
        return full

    def solve(self, matrices: Array, right_sides: Array, sizes: Array) -> Array:
        """Solve each system, whose unknowns are about ``sizes``. One that cannot be solved gives NaN."""
        scaled, row_sizes = self.equilibrated(matrices, sizes)
        # Relative to its column, the shift cannot hide an unknown whose slopes are all small.
        column_sizes = np.maximum.reduceat(np.abs(scaled), self._column_starts[:-1], axis=1)
        scaled[:, self.diagonal] -= _REGULARISATION * np.where(column_sizes > 0, column_sizes, 1.0)
        right_sides = right_sides / row_sizes
        if self.size <= _LARGEST_DENSE:
            return sizes * _solve_dense(self.to_dense(scaled), right_sides)
        solutions = [self._solve_sparse(*system) for system in zip(scaled, right_sides, strict=True)]
        return sizes * np.reshape(solutions, sizes.shape)

    def _solve_sparse(self, nonzeros: Array, right_side: Array) -> Array:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix = csc_array((np.ascontiguousarray(nonzeros), self.rows, self._column_starts))
        try:
            return np.asarray(splu(matrix).solve(right_side))
        except RuntimeError:
            return np.full(self.size, np.nan)


def _solve_dense(matrices: Array, right_sides: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrices, right_sides[..., None])[..., 0])
    except np.linalg.LinAlgError:  # one singular member fails the whole batch
        regular = np.linalg.slogdet(matrices).sign != 0
    solutions = np.full(right_sides.shape, np.nan)
    solutions[regular] = np.linalg.solve(matrices[regular], right_sides[regular, :, None])[..., 0]
    return solutions
