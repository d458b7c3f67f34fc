"""Why an integration cannot go on."""

import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...model.singularity import singular_laws
from ..roots.consistency import describe_arguments, nearby_consistent, residuals_at


@np.errstate(all="ignore")
def diagnosis(plant: Plant, rows: Array, leaps: Array) -> str:
    """Name the equation that fails just ahead, or else the state that moves fastest.

    ``rows`` repeat the last good (x, z, p), with the signals as they are ``leaps`` later, from 0.
    """
    plant, nx = plant.at(rows[0]), plant.equations.nx
    rates = residuals_at(plant, rows[:1])[0, :nx]
    ahead = rows.copy()
    ahead[1:, :nx] += leaps[1:, None] * rates
    residuals = residuals_at(plant, ahead)

    if (undefined := np.argwhere(~np.isfinite(residuals))).size:
        row = undefined[0, 1]
        reason = "stops being a number. Keep the arguments of roots, logarithms and powers positive"
    elif not nearby_consistent(plant, ahead).converged.all():
        row = nx + np.argmax(np.abs(residuals[-1] - residuals[0])[nx:])
        reason = "loses its solution. The model needs another regime beyond this point"
    else:
        row = np.argmax(np.abs(rates) / (np.abs(plant.vector[:nx]) + plant.scales[:nx]))
        reason = "runs away or chatters. Look for a singularity, or smooth a switch in the equations"
    cause = f"where {plant.equations.residual_name(row)} {reason}. There {describe_arguments(plant, row)}."
    return " ".join([cause, *singular_laws(plant)])
