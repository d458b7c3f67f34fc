"""Fitting an unstable plant by collocation under IPOPT, on a mesh that is halved until the estimates stay.

The trajectory may jump, in the end by about 1e-4 of the residuals.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ..arrays import Array, flat
from ..box import Box
from ..model.plant import Plant
from ..model.smoothing import with_safe_powers
from ..solvers.integrate.log import Log
from ..solvers.mesh import Mesh
from ..solvers.nlp.collocation import IPOPT_OPTIONS, Collocation, sizes_of
from ..solvers.nlp.ipopt import Nlp, Solution
from ..solvers.nlp.program import Program, Start
from .data import Experiment
from .effort import Effort
from .growth import growth_rates, measured_trajectory
from .problem import FitProblem, Trial
from .shooting import Minimum
from .statistics import LinearModel

_MOST_UNKNOWNS = 200_000  # beyond this IPOPT needs gigabytes and minutes
_DEGREE = 3  # order five
_LEAST_INTERVALS = 30  # so that a few rows do not make a coarse mesh
_EARLY_SLACKS = (1.0, 1e-1, 1e-2)  # by decades, which each solve can follow from the last
_SLACK = 1e-4  # jumps this small do not show beside the noise of any measurement
_MOST_HALVINGS = 4  # at order five, these gain six digits
_MESH_CONVERGED = 0.05  # standard errors: a shift that changes no conclusion
_BESIDE_BOUND = 1e-7  # of a scale: an interior-point method ends this near the bounds that bind
_OPTIONS = {
    "ipopt.max_iter": 150,
    "ipopt.tol": 1e-9,
    "ipopt.acceptable_tol": 1e-6,
    # Pivots that MUMPS puts off fill its factors in, until one iteration takes minutes. So it scales each
    # matrix afresh, since the curvature changes by decades, and then takes all but the vanishing pivots.
    **IPOPT_OPTIONS,
    "ipopt.mumps_scaling": 8,
    "ipopt.mumps_pivtol": 1e-12,
    "ipopt.mumps_pivtolmax": 1e-12,
}


class Simultaneous:
    """Keeps its meshes and its latest trajectories, from which each later descent starts."""

    name = "collocation"

    def __init__(self, meshes: list[Mesh], trajectories: list[Array]) -> None:
        self._meshes, self._trajectories = meshes, trajectories
        self._transcription: Transcription | None = None

    def __reduce__(self) -> tuple[type, tuple[list[Mesh], list[Array]]]:
        # Symbols do not pickle.
        return Simultaneous, (self._meshes, self._trajectories)

    def descend(
        self, problem: FitProblem, start: Array, box: Box, slack: float = _SLACK, effort: Effort | None = None
    ) -> Minimum | None:
        effort = effort or Effort()
        if effort.spent_on_collocation:
            return None
        if self._transcription is None:
            self._transcription = Transcription(problem, self._meshes, self._trajectories)
        solution = self._transcription.solve(problem, start, self._trajectories, box, slack)
        effort.count(solution)
        if not solution.converged:
            return None
        self._trajectories = self._transcription.trajectories(solution)
        model = LinearModel(problem, self._transcription.trial(problem, solution))
        return Minimum(_settled_at_bounds(model, box), True, self)

    def halved(self) -> "Simultaneous":
        meshes = [mesh.split(np.full(mesh.intervals, 2)) for mesh in self._meshes]
        pairs = zip(self._meshes, self._trajectories, meshes, strict=True)
        return Simultaneous(meshes, [old.interpolate(rows, new.times) for old, rows, new in pairs])


def _settled_at_bounds(model: LinearModel, box: Box) -> LinearModel:
    """A Gauss-Newton step puts a value on a bound that binds, but not one that is tiny, as a seed is."""
    problem, values = model.problem, model.trial.values
    beside = np.minimum(values - box.lower, box.upper - values) < _BESIDE_BOUND * problem.scales
    if not beside.any():
        return model
    near = Box(*(box.clip(values + side * beside * _BESIDE_BOUND * problem.scales) for side in (-1, 1)))
    return LinearModel(problem, replace(model.trial, values=model.step(near)[0]))


def collocate(problem: FitProblem, start: Array, gradually: bool, effort: Effort) -> Minimum | None:
    """From ``start`` and the measured trajectory. The result is unconverged if no mesh was fine enough.

    ``gradually`` makes jumps cheap at first. That keeps the trajectory on the data however poor the start,
    but lets a good start wander off.
    """
    size = problem.plant.equations.nx + problem.plant.equations.nz
    most_intervals = _MOST_UNKNOWNS // (size * (_DEGREE + 1))
    if 2 * sum(len(experiment.log.edges) for experiment in problem.experiments) > most_intervals:
        return None
    if problem.misfit.censored.any():
        return None
    meshes = [_first_mesh(problem, experiment) for experiment in problem.experiments]
    trajectories = [
        measured_trajectory(problem, experiment, experiment.plant, mesh.times)[:, :size]
        for experiment, mesh in zip(problem.experiments, meshes, strict=True)
    ]
    method, values = Simultaneous(meshes, trajectories), start
    for slack in _EARLY_SLACKS if gradually else ():
        early = method.descend(problem, values, problem.box, slack, effort)
        values = early.trial.values if early else values
    if (found := method.descend(problem, values, problem.box, effort=effort)) is None:
        return None
    affordable = int(np.log2(most_intervals / sum(mesh.intervals for mesh in meshes)))
    return _refined(problem, method, found, min(_MOST_HALVINGS, affordable), effort)


def _refined(
    problem: FitProblem, method: Simultaneous, found: Minimum, halvings: int, effort: Effort
) -> Minimum:
    for _ in range(halvings):
        method = method.halved()
        if (finer := method.descend(problem, found.trial.values, problem.box, effort=effort)) is None:
            break
        if _agree(found, finer):
            return finer
        found = finer
    return Minimum(found.model, False, found.method)


def _first_mesh(problem: FitProblem, experiment: Experiment) -> Mesh:
    """An edge at every row, and no interval in which an error could grow much."""
    edges = experiment.log.edges
    # The last row may bring new inputs, which a trajectory shows only in the interval that follows.
    mesh = Mesh(np.append(edges, edges[-1] + 1e-6 * (np.ptp(edges) or 1.0)), _DEGREE)
    rates = growth_rates(experiment.plant, measured_trajectory(problem, experiment, experiment.plant, edges))
    parts = np.ceil(mesh.lengths * np.maximum(rates, _LEAST_INTERVALS / np.ptp(mesh.edges)))
    return mesh.split(parts.clip(1, _LEAST_INTERVALS).astype(np.intp))


def _agree(coarse: Minimum, fine: Minimum) -> bool:
    """Whether the fitted values and the estimates have both moved by a small part of their errors."""
    problem, trial = fine.model.problem, fine.trial
    noise = max(np.sqrt(trial.sse), 1e-5 * problem.misfit.level) / np.sqrt(len(trial.fitted))
    errors = np.maximum(noise * np.linalg.norm(fine.model.covariance_factor, axis=1), 1e-5 * fine.model.sizes)
    settled = (
        np.abs(trial.values - coarse.trial.values) <= _MESH_CONVERGED * errors
    ) | fine.model.undetermined
    moves = problem.misfit.residuals(trial.fitted) - problem.misfit.residuals(coarse.trial.fitted)
    return bool(settled.all() and np.sqrt(np.mean(moves**2)) <= _MESH_CONVERGED * noise)


class Transcription:
    """A fit as one sparse least-squares problem, in which the trajectory of each experiment is unknown too:

        minimise Σ residual² + Σ jump²   subject to the collocation equations and   gap/size = slack · jump.

    The states may jump at the start and between intervals, because with more unstable modes than estimates no
    exact trajectory stays near the data: rounding errors alone would carry it away. ``slack`` is the gap, as
    a share of its state, that costs as much as a measured value that is missed by its whole size.
    """

    def __init__(self, problem: FitProblem, meshes: Sequence[Mesh], trajectories: Sequence[Array]) -> None:
        """``trajectories`` hold (x, z) at the points of ``meshes``, and give each variable its size."""
        self._meshes, self._problem = meshes, problem
        self._plant, program = with_safe_powers(problem.plant), Program()
        self._unknowns = program.variables.symbol("unknowns", len(problem.names))
        self._sizes = [sizes_of(self._plant, rows) for rows in trajectories]
        self._collocations, fitted, relative_gaps = [], [], []
        for number, (experiment, plant) in enumerate(problem.runs(problem.guess)):
            collocation, start = self._collocate(program, number, plant)
            program.subject_to(("dynamics", number), collocation.defects)
            self._collocations.append(collocation)
            fitted.append(self._fitted(experiment, meshes[number], collocation))
            relative_gaps.append(_relative_gaps(collocation, start, self._sizes[number]))

        model, gaps, misfit = ca.vertcat(*fitted), ca.vertcat(*relative_gaps), problem.misfit
        jumps = program.variables.symbol("jumps", gaps.numel())
        program.subject_to("jumps", gaps - program.parameters.symbol("slack") * jumps)
        errors = ca.log(model / misfit.measured) if misfit.kind == "log" else model - misfit.measured
        residuals = ca.vertcat(program.parameters.symbol("weights", model.numel()) * errors, jumps)
        self._nlp = Nlp(program, ca.sumsqr(residuals), _OPTIONS)
        variables = program.variables.column
        jacobians = [ca.jacobian(each, variables) for each in (residuals, program.constraints.column)]
        self._linearised = ca.Function(
            "linearised", [variables, program.parameters.column], [model, residuals, *jacobians]
        )

    def trajectories(self, solution: Solution) -> list[Array]:
        return [each.unpack(solution[each.name]) for each in self._collocations]

    def solve(
        self, problem: FitProblem, guess: Array, trajectories: Sequence[Array], box: Box, slack: float
    ) -> Solution:
        """The minimum within ``box``. ``problem`` may have other weights than the one transcribed."""
        scales = self._problem.scales
        starts: dict[Hashable, Start] = {
            "unknowns": Start(guess, np.where(np.abs(guess) > 1e-6 * scales, np.abs(guess), scales), box)
        }
        for collocation, rows, sizes in zip(self._collocations, trajectories, self._sizes, strict=True):
            starts[collocation.name] = collocation.start(rows, sizes)
        return self._nlp.solve(
            starts, {"slack": slack, "weights": problem.misfit.weights / problem.misfit.typical}
        )

    def trial(self, problem: FitProblem, solution: Solution) -> Trial:
        """The residuals and jumps, with their sensitivities while the trajectory follows the unknowns."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        count, sizes = self._unknowns.numel(), solution.scales.variables
        model, residuals, *sensitivities = self._linearised(solution.variables, solution.parameters)
        of_residuals, of_constraints = (sparse.csc_array(each.sparse()) * sizes for each in sensitivities)
        of_constraints = of_constraints / abs(of_constraints).max(axis=1).toarray().reshape(-1, 1)
        # Least squares in the trajectory, under the linearised constraints, as one symmetric system.
        both = sparse.vstack([of_residuals, of_constraints], format="csc")
        diagonal = sparse.diags_array(-1.0 * (np.arange(both.shape[0]) < residuals.numel()))
        system = sparse.block_array([[diagonal, both[:, count:]], [both[:, count:].T, None]], format="csc")
        right_sides = np.pad(-both[:, :count].toarray(), ((0, len(sizes) - count), (0, 0)))
        jacobian = splu(system).solve(right_sides)[: residuals.numel()] / sizes[:count]
        unit = problem.misfit.typical
        return Trial(solution["unknowns"], flat(model), unit * flat(residuals), unit * jacobian)

    def _collocate(self, program: Program, number: int, plant: Plant) -> tuple[Collocation, ca.MX]:
        """The trajectory of one experiment, and the state at which it should start."""
        log, mesh = self._problem.experiments[number].log, self._meshes[number]
        vectors = ca.MX(ca.DM(_given_rows(log, plant, mesh).T))
        for name, slot in zip(self._problem.estimated, self._problem.slots[number], strict=True):
            vectors[plant.index(name), :] = self._unknowns[int(slot)]
        equations = self._plant.equations
        given = vectors[equations.nx + equations.nz :, :]
        collocation = Collocation(
            program, ("trajectory", number), equations, mesh.lengths, given, mesh.degree
        )
        return collocation, vectors[: equations.nx, 0]

    def _fitted(self, experiment: Experiment, mesh: Mesh, collocation: Collocation) -> ca.MX:
        rows, channels = np.nonzero(experiment.present)
        edges = np.searchsorted(mesh.edges, experiment.log.times[rows])
        at_edges = collocation.at_edges(self._plant.equations.stack(self._problem.channels))
        return ca.vec(at_edges)[(edges * at_edges.shape[0] + channels).tolist()]


def _given_rows(log: Log, plant: Plant, mesh: Mesh) -> Array:
    """(x, z, p) with the logged values: a row for each interval or, if they change within it, each point."""
    starts = mesh.edges[:-1]
    if not log.ramps:
        return log.rows(plant, starts)
    starts = np.repeat(starts, mesh.degree + 1)
    rows, logged = log.rows(plant, starts), [plant.index(name) for name in log.names]
    rows[:, logged] += log.slopes_at(starts) * (mesh.times - starts)[:, None]
    return rows


def _relative_gaps(collocation: Collocation, start: ca.MX, sizes: Array) -> ca.MX:
    """How far the states jump at the ``start`` and between intervals, as shares of their ``sizes``."""
    gaps = ca.horzcat(collocation.first_state - start, collocation.gaps)
    states, count = gaps.shape
    return ca.vec(gaps) / np.tile(sizes[:states], count)
