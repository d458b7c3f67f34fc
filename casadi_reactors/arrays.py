"""The array types of the package, and the step from CasADi's matrices to NumPy's."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_FILLED_BY_CASADI = 2500  # entries; it is slow to write out the zeros of a larger sparse matrix


def dense(matrix: Any) -> Array:
    """A CasADi matrix as a two-dimensional array."""
    matrix = matrix if isinstance(matrix, ca.DM) else ca.DM(matrix)
    if matrix.numel() < _FILLED_BY_CASADI or matrix.is_dense():
        return np.asarray(matrix.full(), dtype=float)
    array = np.zeros(matrix.shape)
    array[tuple(matrix.sparsity().get_triplet())] = matrix.nonzeros()
    return array


def flat(column: Any) -> Array:
    """A CasADi column as a one-dimensional array; compared as it is, a column broadcasts wrongly."""
    return dense(column).ravel()


def frozen(values: Any) -> Array:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
