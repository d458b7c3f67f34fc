"""The algebra of a Kalman filter's covariance: how it grows with time, and shrinks with a reading."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..box import Box
from ..model.evaluation import InPlace
from ..model.lie import solve_linear
from ..solvers.nlp.quadratic import least_distance

_LARGEST_WRITTEN_OUT = 6  # rows or columns: from there on, NumPy's arithmetic repays the cost of its calls
_LONGEST_REACH, _POWERS = 0.25, 12  # of |A h|, and in the series: the first term left out is below 1e-16
_AT_ONCE = 1e10  # of |A h|: a faster state, as under √h at zero, is slowed to this, lest it overflow
# Each multiplies the highest power so far by so many of the first.
_DOUBLINGS = ((1, 1), (2, 2), (4, 4), (8, 4))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)  # which within that reach leave 1e-15
_SERIES = np.vander([1, *(_NODES + 1) / 2], _POWERS + 1, increasing=True) / np.cumprod(
    [1.0, *range(1, _POWERS + 1)]
)
_SERIES[1:] *= np.sqrt(_WEIGHTS / 2)[:, None]

Formula = Callable[..., Sequence[Any]]
Passage = Sequence[Array]
"""The transition matrix of an interval, and the covariance of the noise that enters in it."""


class _WrittenOut(threading.local):
    """A formula in matrices. While the first is small, it runs as one SX function for each shape."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._calls: dict[tuple[int, ...], Formula] = {}

    def __call__(self, *matrices: Array) -> Sequence[Array]:
        if (shape := matrices[0].shape) not in self._calls:
            is_small = max(shape) <= _LARGEST_WRITTEN_OUT
            self._calls[shape] = self._in_place(matrices) if is_small else self._formula
        return self._calls[shape](*matrices)

    def _in_place(self, examples: Sequence[Array]) -> Formula:
        function = _traced(self._formula, *(matrix.shape for matrix in examples))
        own = InPlace(function)
        places = [a.reshape(function.size_in(i), order="F") for i, a in enumerate(own.arguments)]
        results = [a.reshape(function.size_out(i), order="F") for i, a in enumerate(own.results)]

        def call(*matrices: Array) -> list[Array]:
            for place, matrix in zip(places, matrices, strict=True):
                place[:] = matrix
            own.run()
            return [result.copy() for result in results]

        return call


@functools.cache
def _traced(formula: Formula, *shapes: tuple[int, int]) -> ca.Function:
    symbols = [ca.SX.sym("matrix", *shape) for shape in shapes]
    return ca.Function("formula", symbols, list(map(ca.densify, formula(*symbols))), {"cse": True})


def discretised(rates: Array, drifts: Array, length: float) -> Passage:
    """exp(A h), and the covariance ∫ exp(A s) diag(drifts²) exp(Aᵀ s) ds that noise builds up in that time.

    One series gives exp(A s) at the end and at the points of Gauss's rule. It converges quickly only for a
    small A h; so h is halved, then doubled.
    """
    size, reaches = len(rates), np.abs(rates).sum(axis=1) * length
    if (reach := reaches.max()) > _AT_ONCE:
        rates, reach = rates * (_AT_ONCE / np.maximum(reaches, _AT_ONCE))[:, None], _AT_ONCE
    halvings = max(math.frexp(reach / _LONGEST_REACH)[1], 0)
    length = math.ldexp(length, -halvings)
    powers = np.zeros((_POWERS + 1, size, size))
    powers[0].flat[:: size + 1], powers[1] = 1.0, rates.T * length
    for known, more in _DOUBLINGS:
        powers[1 : more + 1].reshape(-1, size).dot(
            powers[known], powers[known + 1 : known + more + 1].reshape(-1, size)
        )
    transposed = _SERIES.dot(powers.reshape(_POWERS + 1, -1)).reshape(-1, size, size)
    root = (transposed[1:] * (drifts * math.sqrt(length))[:, None]).reshape(-1, size)
    passage: Passage = transposed[0].T, root.T.dot(root)
    for _ in range(halvings):
        passage = joined(passage, passage)
    return passage


def joined(first: Passage, second: Passage) -> Passage:
    return second[0].dot(first[0]), after(second, first[1])


def after(passage: Passage, covariance: Array) -> Array:
    step, added = passage
    return np.asarray(step.dot(covariance).dot(step.T) + added)


@_WrittenOut
def corrected(jacobian: Any, errors: Any, covariance: Any) -> tuple[Any, Any]:
    """The change of the states and their covariance, after a column of ``errors`` of unit variance.

    Joseph's form keeps the covariance positive.
    """
    seen = jacobian @ covariance
    spread = seen @ jacobian.T + _identity(jacobian)
    gain = (solve_linear(spread, seen)[0] if isinstance(seen, ca.SX) else np.linalg.solve(spread, seen)).T
    kept = _identity(covariance) - gain @ jacobian
    return gain @ errors, kept @ covariance @ kept.T + gain @ gain.T


def _identity(matrix: Any) -> Any:
    return (ca.SX.eye if isinstance(matrix, ca.SX) else np.eye)(matrix.shape[0])


def root_of(covariance: Array) -> Array:
    """S with S Sᵀ = ``covariance``, which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0.0)))


def nearest_within(box: Box, covariance: Array) -> Array:
    """The most probable point of ``box`` for a Gaussian about zero. Where it has none, the nearest point."""
    root = root_of(covariance)
    found = least_distance(root, box)
    return box.clip(np.zeros(len(root)) if found is None else root @ found[0])
