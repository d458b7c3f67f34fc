"""One table of data, bound to a plant: what drives it, what was measured, and where it starts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices, Mask
from ..data.columns import Columns
from ..model.plant import Plant
from ..solvers.integrators.log import Log


@dataclass(frozen=True, eq=False)
class Experiment:
    """``plant`` has this experiment's own values. ``measured`` is [row, channel], with NaN in its gaps.

    Attributes:
        rows: The position of each row in ``columns``, which knows its place in the file.
    """

    plant: Plant
    log: Log
    measured: Array
    columns: Columns
    rows: Indices

    @property
    def present(self) -> Mask:
        """Where ``measured`` has no gap."""
        return ~np.isnan(self.measured)

    def started_at(self, time: float) -> "Experiment":
        return dataclasses.replace(self, log=dataclasses.replace(self.log, start=time))

    def place(self, name: str, row: int) -> str:
        """The start of a message about one measured value."""
        if name in self.columns.headers:
            return self.columns.place(name, int(self.rows[row]))
        return f"{self.columns.source}, row {self.columns.table.index[self.rows[row]]}, measured {name}"
