"""Rows that are steady states or roots, each on the branch that its measurements lie on."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..model.evaluation import with_outputs
from ..model.plant import Plant
from ..solvers.integrate.log import Log
from ..solvers.roots.consistency import algebraic_system, nearby_consistent
from ..solvers.roots.steady import require_isolated

_NEAR = 0.02  # of a channel's range: branches lie further apart, except right at a fold
_OTHER_STARTS = 16  # each row that misses has these; the branches of a reactor draw a tenth of all or more


def at_steady_state(plant: Plant) -> Plant:
    """The plant with 0 = f in place of dx/dt = f. Its vector (x, z, p) keeps its order."""
    if not plant.equations.nx:
        return plant
    require_isolated(plant, plant.names("input", "disturbance"))  # the rows may open a flow that is closed
    draft = plant.to_draft()
    for name in plant.names("state"):
        draft.recast(name, "algebraic")
        draft.constraints[f"d{name}/dt = 0"] = draft.odes.pop(name)
    return plant.without_events().redrafted(draft)


def measured_rows(plant: Plant, log: Log, channels: Sequence[str], measured: Array) -> Array:
    """Rows of (z, p), with the ``measured`` values in place of the plant's guesses."""
    rows = log.rows(plant)
    for position, values in zip(map(plant.index, channels), measured.T, strict=True):
        if position < plant.equations.nz:
            rows[:, position] = np.where(np.isnan(values), rows[:, position], values)
    return rows


@np.errstate(all="ignore")
def nearest_roots(plant: Plant, log: Log, channels: Sequence[str], measured: Array) -> Array:
    """For each row, the z within the bounds at which the ``channels`` are nearest to ``measured``.

    Newton's method starts from the measured values. A row whose root misses them tries other starts too.
    """
    nz, positions = plant.equations.nz, [plant.index(name) for name in channels]
    box, rows = plant.box[:nz], measured_rows(plant, log, channels, measured)
    sizes = np.fmax.reduce(measured) - np.fmin.reduce(measured)
    sizes = np.where(sizes > 0, sizes, plant.scales[positions])

    def solved(starts: Array, targets: Array) -> tuple[Array, Array]:
        roots = nearby_consistent(plant, starts, box)
        misses = np.abs(with_outputs(plant, roots.points)[:, positions] - targets) / sizes
        misses = np.where(np.isnan(targets), 0.0, misses).max(axis=1)
        return roots.points[:, :nz], np.where(roots.converged & ~np.isnan(misses), misses, np.inf)

    roots, misses = solved(rows, measured)
    if (far := np.flatnonzero(misses > _NEAR)).size:
        starts = np.repeat(rows[far], _OTHER_STARTS, axis=0)
        spread = algebraic_system(plant).spread(plant.vector[:nz], box)[:_OTHER_STARTS]
        starts[:, :nz] = np.tile(spread, (len(far), 1))
        others, other_misses = solved(starts, np.repeat(measured[far], _OTHER_STARTS, axis=0))
        best = other_misses.reshape(len(far), -1).argmin(axis=1) + _OTHER_STARTS * np.arange(len(far))
        better = other_misses[best] < misses[far]
        roots[far[better]] = others[best[better]]
    return roots
