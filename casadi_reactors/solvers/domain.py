"""Where a plant's model is defined: the bounds that a solver must keep, where the others may be passed."""

import casadi as ca
import numpy as np

from ..arrays import Array, Mask
from ..box import Box
from ..model.evaluation import evaluate_rows
from ..model.plant import Plant
from .roots.consistency import residuals_at

_BEYOND = 1e-7  # of a scale: as far as a solver's iterates pass a bound, and less than any feature of a model


def domain_of(plant: Plant, others: ca.SX | None = None) -> Box:
    """The bounds of (x, z) that a program needs: those beyond which the model or ``others`` are undefined.

    All bounds of z are among them, since they choose its root.
    """
    nx = plant.equations.nx
    states = Box(_edges(plant, plant.lower[:nx], -1, others), _edges(plant, plant.upper[:nx], 1, others))
    return Box.joined(states, plant.box[nx : nx + plant.equations.nz])


def domain_of_runs(plant: Plant) -> Box:
    """`domain_of`, with the zero of a state that has no such bound, as a level under an outflow √h.

    An edge that the plant's own state has already passed holds nothing back.
    """
    nx, domain = plant.equations.nx, domain_of(plant)
    x, zeros = plant.vector[:nx], _edges(plant, np.zeros(nx), -1)
    lower = np.where(x >= [domain.lower[:nx], zeros], [domain.lower[:nx], zeros], -np.inf).max(axis=0)
    return Box.joined(Box(lower, np.where(x <= domain.upper[:nx], domain.upper[:nx], np.inf)), domain[nx:])


def defined_at(plant: Plant, vector: Array, values: Array, others: ca.SX | None = None) -> Mask:
    """Whether the model and ``others`` are numbers, with one unknown at a time moved to its ``values``."""
    probes = np.tile(vector, (len(values), 1))
    np.fill_diagonal(probes, values)
    results = [residuals_at(plant, probes)]
    if others is not None:
        results += evaluate_rows(ca.Function("others", [plant.equations.symbols], [others]), probes)
    return np.asarray(np.isfinite(np.hstack(results)).all(axis=1))


def _edges(plant: Plant, values: Array, outward: int, others: ca.SX | None = None) -> Array:
    """For each state its entry in ``values`` if the model is undefined just beyond, and else infinity."""
    beyond = values + outward * _BEYOND * plant.scales[: len(values)]
    return np.where(defined_at(plant, plant.vector, beyond, others), outward * np.inf, values)
