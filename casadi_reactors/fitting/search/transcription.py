"""A fit as one sparse least-squares problem, in which the motion of each experiment is unknown too.

The motion may jump at the start and between intervals, at a price. With more unstable modes than estimates
no exact motion stays near the data, since rounding errors alone would carry it away.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...arrays import Array, flat
from ...model.plant import Plant
from ...model.powers import with_safe_powers
from ...solvers.box import Box
from ...solvers.collocation.mesh import Mesh
from ...solvers.collocation.transcription import Collocation, sizes_of
from ...solvers.programs.ipopt import Nlp
from ..experiment import Experiment
from ..problem import FitProblem, Trial

_OPTIONS = {"ipopt.max_iter": 150, "ipopt.tol": 1e-9, "ipopt.acceptable_tol": 1e-6}


class Transcription:
    """Its variables are the unknowns of the fit, then (x, z) at the points of each mesh, then the jumps.

    A jump's variable is scaled to cost as much as a residual. ``slack`` is the jump, as a share of its state,
    that costs as much as a measured value that is missed by its whole size.
    """

    def __init__(self, problem: FitProblem, meshes: Sequence[Mesh], motions: Sequence[Array]) -> None:
        """``motions`` hold (x, z) at the points of ``meshes``, and give each variable its size."""
        self._meshes, self._problem = meshes, problem
        self._plant = with_safe_powers(problem.plant)
        self._unknowns = ca.MX.sym("unknowns", len(problem.names))
        self._motions, fitted, gaps, sizes = [], [], [], []
        for number, (experiment, plant) in enumerate(problem.runs(problem.guess)):
            motion, start = self._collocate(number, plant)
            own_sizes = sizes_of(self._plant, motions[number])
            self._motions.append(motion)
            fitted.append(self._fitted(experiment, meshes[number], motion))
            gaps.append(_relative_gaps(motion, start, own_sizes))
            sizes.append(motion.pack(own_sizes))
        self._sizes = np.concatenate([*sizes, np.ones(sum(gap.numel() for gap in gaps))])
        self._compile(ca.vertcat(*fitted), ca.vertcat(*gaps))

    def _compile(self, model: ca.MX, gaps: ca.MX) -> None:
        """The program, and the function that gives the ``model``, the residuals and all slopes."""
        slack, weights = ca.MX.sym("slack"), ca.MX.sym("weights", model.numel())
        jumps = ca.MX.sym("jumps", gaps.numel())
        variables = ca.vertcat(self._unknowns, *(motion.variables for motion in self._motions), jumps)
        given = ca.vertcat(slack, weights)

        misfit = self._problem.misfit
        errors = ca.log(model / misfit.measured) if misfit.kind == "log" else model - misfit.measured
        residuals = ca.vertcat(weights * errors, jumps)
        constraints = ca.vertcat(*(ca.vec(motion.defects) for motion in self._motions), gaps - slack * jumps)
        slopes = (ca.jacobian(residuals, variables), ca.jacobian(constraints, variables))
        self._nlp = Nlp(variables, given, ca.sumsqr(residuals), constraints, _OPTIONS)
        self._linearised = ca.Function("linearised", [variables, given], [model, residuals, *slopes])
        self._zero = Box(*np.zeros((2, constraints.numel())))

    def pack(self, values: Array, motions: Sequence[Array]) -> Array:
        """The variables, without jumps."""
        packed = np.concatenate([values, *(rows.ravel() for rows in motions)])
        return np.pad(packed, (0, len(values) + len(self._sizes) - len(packed)))

    def motions(self, variables: Array) -> list[Array]:
        ends = np.cumsum([self._unknowns.numel(), *(motion.variables.numel() for motion in self._motions)])
        return [motion.unpack(variables[first:]) for motion, first in zip(self._motions, ends, strict=False)]

    def solve(self, problem: FitProblem, guess: Array, box: Box, slack: float) -> Array | None:
        """The variables at the minimum. ``problem`` may have other weights than the one transcribed."""
        bounds = Box.joined(box, Box.open(len(self._sizes)))
        found = self._nlp.solve(guess, _given(problem, slack), bounds, self._zero, self._sizes_at(guess))
        return found.variables if found.converged else None

    def trial(self, problem: FitProblem, variables: Array, slack: float) -> Trial:
        """The residuals and jumps, with their slopes while the motion follows the unknowns."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        count, sizes = self._unknowns.numel(), self._sizes_at(variables)
        model, residuals, *slopes = self._linearised(variables, _given(problem, slack))
        of_residuals, of_constraints = (sparse.csc_array(each.sparse()) * sizes for each in slopes)
        of_constraints = of_constraints / abs(of_constraints).max(axis=1).toarray().reshape(-1, 1)
        # Least squares in the motion, under the linearised constraints, as one symmetric system.
        both = sparse.vstack([of_residuals, of_constraints], format="csc")
        diagonal = sparse.diags_array(-1.0 * (np.arange(both.shape[0]) < residuals.numel()))
        system = sparse.block_array([[diagonal, both[:, count:]], [both[:, count:].T, None]], format="csc")
        right_sides = np.pad(-both[:, :count].toarray(), ((0, len(sizes) - count), (0, 0)))
        jacobian = splu(system).solve(right_sides)[: residuals.numel()] / sizes[:count]
        unit = _typical(problem)
        return Trial(variables[:count], flat(model), unit * flat(residuals), unit * jacobian)

    def _sizes_at(self, variables: Array) -> Array:
        values, scales = np.abs(variables[: self._unknowns.numel()]), self._problem.scales
        return np.concatenate([np.where(values > 1e-6 * scales, values, scales), self._sizes])

    def _collocate(self, number: int, plant: Plant) -> tuple[Collocation, ca.MX]:
        """The motion of one experiment, and the state at which it should start."""
        log, mesh = self._problem.experiments[number].log, self._meshes[number]
        vectors = ca.MX(ca.DM(log.rows(plant, mesh.edges[:-1]).T))
        for name, slot in zip(self._problem.estimated, self._problem.slots[number], strict=True):
            vectors[plant.index(name), :] = self._unknowns[int(slot)]
        equations = self._plant.equations
        given = vectors[equations.nx + equations.nz :, :]
        return Collocation(equations, mesh.lengths, given, mesh.degree), vectors[: equations.nx, 0]

    def _fitted(self, experiment: Experiment, mesh: Mesh, motion: Collocation) -> ca.MX:
        rows, channels = np.nonzero(experiment.present)
        edges = np.searchsorted(mesh.edges, experiment.log.times[rows])
        at_edges = motion.at_edges(self._plant.equations.stack(self._problem.channels))
        return ca.vec(at_edges)[(edges * at_edges.shape[0] + channels).tolist()]


def _relative_gaps(motion: Collocation, start: ca.MX, sizes: Array) -> ca.MX:
    """How far the states jump at the ``start`` and between intervals, as shares of their ``sizes``."""
    gaps = ca.horzcat(motion.start - start, motion.gaps)
    states, count = gaps.shape
    return ca.vec(gaps) / np.tile(sizes[:states], count)


def _typical(problem: FitProblem) -> float:
    """The residual of a measured value that is missed by its whole size."""
    return problem.misfit.level / float(np.sqrt(len(problem.misfit.measured)))


def _given(problem: FitProblem, slack: float) -> Array:
    return np.concatenate([[slack], problem.misfit.weights / _typical(problem)])
