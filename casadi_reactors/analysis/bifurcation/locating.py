"""From a point near a fold or a Hopf point to the point itself."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.plant import Plant
from ...solvers.programs.defining import DefiningSystem, Located, Units
from ..linearization import plant_slopes
from .local import Expansion
from .points import Fold, Hopf

_NEAR = 1e-2  # of a size: a solution that lies farther off is another one
_LEAST_KAPPA = 1e-6  # of its guess


@dataclass(frozen=True)
class Start:
    """A guess for a defining system, and the units in which its eigenvectors are of order one."""

    system: DefiningSystem
    guess: Array
    units: Units


def expansion_at(system: DefiningSystem, point: Array, sizes: Array) -> Expansion:
    vector = system.vectors(point)
    slopes = plant_slopes(system.plant.at(vector))[: system.count, system.positions]
    return Expansion(system.plant, vector, np.nan_to_num(slopes, posinf=0.0, neginf=0.0), sizes)


def start_at(system: DefiningSystem, point: Array, sizes: Array, frequency: float = 0.0) -> Start:
    """``point`` is (x, z, parameters), which have ``sizes``. A fold has no ``frequency``."""
    local = expansion_at(system, point, sizes)
    if not frequency:
        return Start(system, np.append(point, local.eigenvectors()[0] / local.sizes), Units(local.sizes))
    q = local.eigenvectors(1j * frequency)[0] / local.sizes
    # The oscillation is an ellipse. Its short axis is v, which keeps v and w apart as the ellipse flattens.
    q = 1j * q * np.exp(-0.5j * np.angle(q @ q))
    v, w = np.array([q.real, -q.imag]) / np.linalg.norm(q.real)
    stretch = float(np.linalg.norm(w))
    guess = np.concatenate([point, v, w / stretch, [1 / stretch**2]])
    return Start(system, guess, Units(local.sizes, frequency * stretch))


def solve_near(start: Start, sizes: Array, pinned: int | None = None) -> Located | None:
    """The solution, unless IPOPT fails or wanders off to another one."""
    found = start.system.solve(start.guess, start.units, sizes, pinned)
    if found is None or np.abs((found.point - start.guess)[: len(sizes)] / sizes).max() > _NEAR:
        return None
    return found


def locate_fold(plant: Plant, parameter: str, point: Array, sizes: Array) -> Fold | None:
    start = start_at(DefiningSystem(plant, "fold", (parameter,)), point, sizes)
    found = solve_near(start, sizes)
    if found is None:
        return None
    return Fold(plant.at(start.system.vectors(found.point)), (parameter,), found.residual)


def locate_hopf(plant: Plant, parameter: str, point: Array, sizes: Array, frequency: float) -> Hopf | None:
    start = start_at(DefiningSystem(plant, "hopf", (parameter,)), point, sizes, frequency)
    found = solve_near(start, sizes)
    # A negative κ is a neutral saddle: two real eigenvalues that sum to zero.
    if found is None or found.point[-1] < _LEAST_KAPPA * start.guess[-1]:
        return None
    frequency = start.units.rate * float(np.sqrt(found.point[-1]))
    local = expansion_at(start.system, found.point, sizes)
    return Hopf(plant.at(local.vector), (parameter,), found.residual, frequency, local.lyapunov(frequency))
