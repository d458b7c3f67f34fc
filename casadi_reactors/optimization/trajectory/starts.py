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
    """Those simulations that get through, and the straight line."""
    shortest, longest = problem.horizon
    durations = [(shortest + longest) / 2, longest, (shortest + longest) / 2]
    starts = dict.fromkeys(zip(map(tuple, _constant_controls(problem)), durations, strict=True))
    for number, (controls, duration) in enumerate(starts):
        stage_mesh, mesh = _meshes(problem, duration, stages, even)
        vector = problem.plant.vector.copy()
        vector[problem.positions] = controls
        drive = Drive(problem.plant.at(vector), problem.signals)
        trace = follow(drive, mesh.edges, _MESH_TOLERANCE)
        if trace is not None and trace.mesh.intervals <= mesh.intervals + _MOST_ADDED_INTERVALS:
            yield Plan(trace.mesh, stage_mesh.locate(trace.mesh.edges[:-1]), trace.rows)
        if number == 0:
            yield Plan(mesh, stage_mesh.locate(mesh.edges[:-1]), _straight_line(problem, drive, mesh))


def _meshes(problem: ControlProblem, duration: float, stages: int, even: bool) -> tuple[Mesh, Mesh]:
    """That of the stages and that of the motion. Unless ``even``, a stage begins wherever a signal jumps."""
    breakpoints = problem.drive.breakpoints(0.0, duration * (1 - 1e-9))
    stage_mesh = Mesh(snapped(np.linspace(0, duration, stages + 1), breakpoints))
    cuts = np.full(stages, math.ceil(_FEWEST_INTERVALS / stages))
    mesh = Mesh(np.union1d(snapped(stage_mesh.split(cuts).edges, breakpoints), breakpoints))
    return stage_mesh if even else mesh, mesh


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
