"""Cusps and Bogdanov-Takens points: the folds at which J w = -B(v, v), or J w = E v, has a solution."""

import numpy as np

from ...arrays import Array
from ...solvers.paths.events import above_noise
from ...solvers.paths.metric import Metric
from ...solvers.programs.defining import DefiningSystem, Kind, Units
from .local import Expansion
from .locating import Start, expansion_at, solve_near
from .points import BogdanovTakens, Cusp, SpecialPoint

_ROUNDING = 1e-12


def fold_gauges(start: Start, metric: Metric, point: Array, slopes: Array) -> Array:
    """p·B(v, v) and p·E v at a point of a curve of folds, where p is the left null vector of J.

    The first vanishes at a cusp, and the second at a Bogdanov-Takens point.
    """
    system, coordinates = start.system, len(start.system.positions)
    sizes = metric.sizes(point[:coordinates])
    local = Expansion(system.plant, system.vectors(point), slopes[: system.count, :coordinates], sizes)
    v = point[coordinates:] * start.units.sizes
    v /= np.linalg.norm(v / local.sizes)
    p = local.eigenvectors()[1]
    # The sign of p is arbitrary. The one that keeps this determinant positive is continuous along the curve.
    bordered = np.block([[local.scaled(), (p * local.row_sizes)[:, None]], [v / local.sizes, 0.0]])
    p = p * np.linalg.slogdet(bordered)[0]
    sides = np.array([local.derivative(v, v).real, local.selected * v])
    return above_noise(sides @ p, _ROUNDING * np.abs(sides / local.row_sizes).max(axis=1))


def locate_degeneracy(kind: Kind, curve: DefiningSystem, place: Array, sizes: Array) -> SpecialPoint | None:
    """The cusp or the Bogdanov-Takens point near ``place``, which is (x, z, parameters) on ``curve``."""
    system = DefiningSystem(curve.plant, kind, curve.parameters)
    local = expansion_at(system, place, sizes)
    v = local.eigenvectors()[0]
    source = -local.derivative(v, v).real if kind == "cusp" else local.selected * v
    matrix = np.vstack([local.scaled(), v / local.sizes])
    w = np.linalg.lstsq(matrix, np.append(source / local.row_sizes, 0.0))[0]
    rate = 1.0 if kind == "cusp" else 1 / float(np.linalg.norm(w) or 1.0)
    guess = np.concatenate([place, v / local.sizes, rate * w])
    found = solve_near(Start(system, guess, Units(local.sizes, rate)), sizes)
    if found is None:
        return None
    special = Cusp if kind == "cusp" else BogdanovTakens
    return special(system.plant.at(system.vectors(found.point)), system.parameters, found.residual)
