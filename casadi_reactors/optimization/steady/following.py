"""A steady state followed along straight lines in the uncertain values, many lines at once.

A step counts only if it stays on the branch: the determinant of J = d(f, g)/d(x, z) keeps its sign, and the
tangents at both ends explain the move. So a line ends at a fold, where the reactor would ignite or die.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...analysis.spectrum import eigenvalues_of, state_matrix
from ...arrays import Array, Indices, Mask
from ...model.evaluation import evaluate_rows
from ...solvers.tolerances import NEGLIGIBLE
from .problem import SteadyProblem

_MOST_CURVED = 2.5  # times what the tangent predicts: a step that ends on a fold moves twice as far
_UNNOTICED = 3e-3  # of a size: a move too short to be a jump to another branch
_MOST_STEPS = 200  # a line that needs more creeps along a singularity


@dataclass(frozen=True)
class Lines:
    """Where a steady state was followed to.

    Attributes:
        ends: The last row (x, z, p) on each line.
        reached: The share of each line at which that lies: less than 1 if the state was lost.
        rows: Every row that was passed, with the ``numbers`` of their lines and their ``shares``.
    """

    ends: Array
    reached: Array
    rows: Array
    numbers: Indices
    shares: Array

    @property
    def lost(self) -> Mask:
        return self.reached < 1


def follow(problem: SteadyProblem, origin: Array, targets: Array, longest: float, shortest: float) -> Lines:
    """Follow the steady row ``origin`` until its uncertain values are each of ``targets``, bounds aside.

    The steps are between the ``shortest`` and the ``longest`` share of a line.
    """
    count, uncertain = problem.unknowns, problem.uncertain_positions
    floors = NEGLIGIBLE * problem.plant.scales[:count]
    ends, moves = np.tile(origin, (len(targets), 1)), targets - origin[uncertain]
    (orientation,), tangents = linearised(problem, origin[None])
    speeds = np.abs(moves @ tangents[0].T)
    reached, steps = np.zeros(len(targets)), np.full(len(targets), longest)
    passed = [(ends[:1].copy(), np.zeros(1, dtype=np.intp), np.zeros(1))]
    for _ in range(_MOST_STEPS):
        if not (at := np.flatnonzero((reached < 1) & (steps >= shortest))).size:
            break
        shares, trials = np.minimum(reached[at] + steps[at], 1.0), ends[at]
        trials[:, uncertain] = origin[uncertain] + shares[:, None] * moves[at]
        trials, steady = problem.settled(trials)
        signs, tangents = linearised(problem, trials)
        new_speeds, lengths = np.abs(np.einsum("kij,kj->ki", tangents, moves[at])), shares - reached[at]
        allowed = _MOST_CURVED * np.fmin(speeds[at], new_speeds) * lengths[:, None]
        allowed = np.nan_to_num(allowed) + _UNNOTICED * (np.abs(trials[:, :count]) + floors)
        explained = (np.abs(trials - ends[at])[:, :count] <= allowed).all(axis=1)
        kept = steady & explained & (signs * orientation >= 0)
        ends[at[kept]], speeds[at[kept]], reached[at[kept]] = trials[kept], new_speeds[kept], shares[kept]
        passed.append((trials[kept], at[kept], shares[kept]))
        steps[at] = np.where(kept, np.minimum(2 * steps[at], longest), lengths / 4)
    return Lines(ends, reached, *map(np.concatenate, zip(*passed, strict=True)))


@np.errstate(all="ignore")
def linearised(problem: SteadyProblem, rows: Array) -> tuple[Array, Array]:
    """At each row, the sign of det J and the derivatives of (x, z) by the uncertain values; or 0 and NaN."""
    count, matrices = problem.unknowns, jacobians(problem, rows)
    regular = np.isfinite(matrices).all(axis=(1, 2))
    signs = np.zeros(len(rows))
    signs[regular] = np.linalg.slogdet(matrices[regular, :, :count]).sign
    tangents, solvable = np.full_like(matrices[..., count:], np.nan), matrices[signs != 0]
    tangents[signs != 0] = -np.linalg.solve(solvable[..., :count], solvable[..., count:])
    return signs, tangents


def growth_rates(problem: SteadyProblem, rows: Array) -> Array:
    """The largest real part of the eigenvalues at each row."""
    matrices, equations = jacobians(problem, rows)[..., : problem.unknowns], problem.plant.equations
    return np.array(
        [eigenvalues_of(each)[0].real for each in state_matrix(matrices, equations.nx, equations.nz)]
    )


def jacobians(problem: SteadyProblem, rows: Array) -> Array:
    """d(f, g)/d(x, z, uncertain values) at each row."""
    equations = problem.plant.equations

    def build() -> ca.Function:
        varied = ca.vertcat(equations.unknowns, equations.stack(problem.uncertain))
        jacobian = ca.densify(ca.jacobian(equations.residuals, varied).T)
        return ca.Function("jacobian", [equations.symbols], [jacobian], {"cse": True})

    (values,) = evaluate_rows(
        equations.compiled(("uncertain jacobian", tuple(problem.uncertain)), build), rows
    )
    return values.reshape(len(rows), problem.unknowns, problem.unknowns + len(problem.uncertain))
