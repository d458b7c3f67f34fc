"""Calling a CasADi function on fixed arrays, for loops in which converting its arguments would cost most."""

from typing import Any

import casadi as ca
import numpy as np


class InPlace:
    """Write into ``arguments``, call ``run()``, and copy from ``results``. All hold nonzero entries only."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer: Any  # its stubs ask for a size that the Python binding does not take
        self._buffer, self.run = function.buffer()
        for i, array in enumerate(self.arguments):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.results):
            self._buffer.set_res(i, array.data)
