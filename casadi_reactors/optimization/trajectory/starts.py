"""First guesses: simulations at constant controls, and a straight line to the end values."""

import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...model.signals import Drive
from ...solvers.collocation.mesh import Mesh
from ...solvers.collocation.tracing import follow
from ...solvers.collocation.transcription import given_rows
from ...solvers.integrators.integration import snapped
from ...solvers.roots.consistency import nearby_consistent
from .plan import Plan
from .problem import ControlProblem

_MESH_TOLERANCE = 3e-3
_FEWEST_INTERVALS = 16
_MOST_ADDED_INTERVALS = 300


def first_guesses(problem: ControlProblem, stages: int, even: bool) -> Iterator[Plan]:
    """Unless the stages must be ``even``, a new one begins wherever a signal jumps."""
    shortest, longest = problem.horizon
    for number, controls in enumerate(_constant_controls(problem)):
        duration = longest if number % 2 else (shortest + longest) / 2
        breakpoints = problem.drive.breakpoints(0.0, duration * (1 - 1e-9))
        knots = snapped(np.linspace(0, duration, stages + 1), breakpoints)
        cuts = np.full(stages, math.ceil(_FEWEST_INTERVALS / stages))
        edges = np.union1d(snapped(Mesh(knots).split(cuts).edges, breakpoints), breakpoints)
        vector = problem.plant.vector.copy()
        vector[problem.positions] = controls
        drive = Drive(problem.plant.at(vector), problem.signals)
        stage_mesh = Mesh(knots if even else edges)
        trace = follow(drive, edges, _MESH_TOLERANCE)
        if trace is not None and trace.mesh.intervals < len(edges) + _MOST_ADDED_INTERVALS:
            yield Plan(trace.mesh, stage_mesh.locate(trace.mesh.edges[:-1]), trace.rows)
        if number == 0:
            yield Plan(
                Mesh(edges), stage_mesh.locate(edges[:-1]), _straight_line(problem, drive, Mesh(edges))
            )


def _constant_controls(problem: ControlProblem) -> list[Array]:
    """The plant's own values, and a quarter and three quarters of each closed range."""
    box, scales = problem.box[problem.positions], problem.plant.scales[problem.positions]
    own = box.clip(problem.plant.vector[problem.positions])
    closed = np.isfinite(box.upper - box.lower)
    lower, upper = np.where(closed, box.lower, own - scales), np.where(closed, box.upper, own + scales)
    return [own, *(box.clip(lower + share * (upper - lower)) for share in (0.25, 0.75))]


def _straight_line(problem: ControlProblem, drive: Drive, mesh: Mesh) -> Array:
    """It is no motion, but it stays near an unstable state that every simulation leaves."""
    plant = drive.plant
    size = plant.equations.nx + plant.equations.nz
    end = plant.vector.copy()
    for name in problem.final.keys() & set(plant.names("state")):
        end[plant.index(name)] = np.clip(plant[name], *problem.final[name])
    rows = plant.vector + np.outer(mesh.times / mesh.edges[-1], end - plant.vector)
    rows[:, size:] = given_rows(drive, mesh)
    roots = nearby_consistent(plant, rows, problem.box[plant.equations.nx : size])
    return np.where(roots.converged[:, None], roots.points, rows)
