"""Fitting an unstable plant by collocation under IPOPT, on a mesh that is halved until the estimates stay.

The motion may jump, in the end by about 1e-4 of the residuals.
"""

import numpy as np

from ...arrays import Array
from ...solvers.box import Box
from ...solvers.collocation.mesh import Mesh
from ..experiment import Experiment
from ..linear_model import LinearModel
from ..problem import FitProblem
from .descent import Minimum
from .instability import growth_rates, measured_motion
from .transcription import Transcription

MOST_UNKNOWNS = 200_000
_DEGREE = 3
_LEAST_INTERVALS = 30
_EARLY_SLACKS = (1.0, 1e-1, 1e-2)
_SLACK = 1e-4
_MOST_HALVINGS = 4
_SETTLED = 0.05  # standard errors


class Simultaneous:
    """Keeps its meshes and its latest motions, from which each later descent starts."""

    name = "collocation"

    def __init__(self, meshes: list[Mesh], motions: list[Array]) -> None:
        self._meshes, self._motions = meshes, motions
        self._transcription: Transcription | None = None

    def __reduce__(self) -> tuple[type, tuple[list[Mesh], list[Array]]]:
        # Symbols do not pickle.
        return Simultaneous, (self._meshes, self._motions)

    def descend(self, problem: FitProblem, start: Array, box: Box, slack: float = _SLACK) -> Minimum | None:
        if self._transcription is None:
            self._transcription = Transcription(problem, self._meshes, self._motions)
        program = self._transcription
        variables = program.solve(problem, program.pack(start, self._motions), box, slack)
        if variables is None:
            return None
        # An interior-point method ends a hair inside the bounds that bind.
        values = variables[: len(start)]
        for bound in (box.lower, box.upper):
            values[:] = np.where(np.abs(values - bound) < 1e-7 * problem.scales, bound, values)
        self._motions = program.motions(variables)
        return Minimum(LinearModel(problem, program.trial(problem, variables, slack)), True, self)

    def halved(self) -> "Simultaneous":
        meshes = [mesh.split(np.full(mesh.intervals, 2)) for mesh in self._meshes]
        pairs = zip(self._meshes, self._motions, meshes, strict=True)
        return Simultaneous(meshes, [old.interpolate(rows, new.times) for old, rows, new in pairs])


def collocate(problem: FitProblem, start: Array, gently: bool) -> Minimum | None:
    """From ``start`` and the measured motion. The result is unconverged if no mesh was fine enough.

    ``gently`` makes jumps cheap at first. That keeps the motion on the data however poor the start, but
    lets a good start wander off.
    """
    size = problem.plant.equations.nx + problem.plant.equations.nz
    most_intervals = MOST_UNKNOWNS // (size * (_DEGREE + 1))
    if 2 * sum(len(experiment.log.edges) for experiment in problem.experiments) > most_intervals:
        return None
    meshes = [_first_mesh(problem, experiment) for experiment in problem.experiments]
    motions = [
        measured_motion(problem, experiment, experiment.plant, mesh.times)[:, :size]
        for experiment, mesh in zip(problem.experiments, meshes, strict=True)
    ]
    method, values = Simultaneous(meshes, motions), start
    for slack in _EARLY_SLACKS if gently else ():
        early = method.descend(problem, values, problem.box, slack)
        values = early.trial.values if early else values
    if (found := method.descend(problem, values, problem.box)) is None:
        return None
    affordable = int(np.log2(most_intervals / sum(mesh.intervals for mesh in meshes)))
    return _refined(problem, method, found, min(_MOST_HALVINGS, affordable))


def _refined(problem: FitProblem, method: Simultaneous, found: Minimum, halvings: int) -> Minimum:
    for _ in range(halvings):
        method = method.halved()
        if (finer := method.descend(problem, found.trial.values, problem.box)) is None:
            break
        if _agree(found, finer):
            return finer
        found = finer
    return Minimum(found.model, False, found.method)


def _first_mesh(problem: FitProblem, experiment: Experiment) -> Mesh:
    """An edge at every row, and no interval in which an error could grow much."""
    edges = experiment.log.edges
    # The last row may bring new inputs, which a motion shows only in the interval that follows.
    mesh = Mesh(np.append(edges, edges[-1] + 1e-6 * (np.ptp(edges) or 1.0)), _DEGREE)
    rates = growth_rates(experiment.plant, measured_motion(problem, experiment, experiment.plant, edges))
    parts = np.ceil(mesh.lengths * np.maximum(rates, _LEAST_INTERVALS / np.ptp(mesh.edges)))
    return mesh.split(parts.clip(1, _LEAST_INTERVALS).astype(np.intp))


def _agree(coarse: Minimum, fine: Minimum) -> bool:
    """Whether the fitted values and the estimates have both moved by a small part of their errors."""
    problem, trial = fine.model.problem, fine.trial
    noise = max(np.sqrt(trial.sse), 1e-5 * problem.misfit.level) / np.sqrt(len(trial.fitted))
    errors = np.maximum(noise * np.linalg.norm(fine.model.spread, axis=1), 1e-5 * fine.model.sizes)
    settled = (np.abs(trial.values - coarse.trial.values) <= _SETTLED * errors) | fine.model.undetermined
    moves = problem.misfit.residuals(trial.fitted) - problem.misfit.residuals(coarse.trial.fitted)
    return bool(settled.all() and np.sqrt(np.mean(moves**2)) <= _SETTLED * noise)
