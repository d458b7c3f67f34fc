"""The errors of a solution of an optimal control problem, and the cuts of its mesh that would mend them.

The controls are simulated, and four errors are measured: of the states, of the limits, of the running cost's
integral, and of the objective because the controls are constant on each stage. Intervals are to be cut where
one of the first three is too large, and stages where the last is.
"""

import dataclasses
from functools import cached_property

import casadi as ca
import numpy as np
import pandas as pd

from ...arguments.limits import LIMIT_TOLERANCE
from ...arrays import Array, Indices, Mask, dense
from ...model.evaluation import evaluate_rows
from ...model.smoothing import has_kinks
from ...solvers.integrate.depths import Depths
from ...solvers.integrate.on_mesh import Trace, polynomials, resimulate
from ...solvers.roots.consistency import residuals_at
from .limit_checks import final_excess, path_excess
from .nlp import MeshSolution
from .problem import ControlProblem, logarithm_size

_STATE_TOLERANCE = 2e-6  # a stage's error, so that fifty of them leave the four digits promised
COST_TOLERANCE = 2e-5  # a fifth of the fourth digit
DOUBTFUL, _WRONG = 1e-4, 1e-2  # errors that cost the fourth digit, and warn; and those that make no answer
# Errors that halving would not mend: it gains 2⁵ in a state, 2³ in a limit.
_FAR_STATE, _FAR_LIMIT = 1e3 * _STATE_TOLERANCE, 8 * LIMIT_TOLERANCE
# Halving the worst interval of a stage divides its error by 2⁵. Only intervals that err more than what then
# remains are worth cutting with it.
_SHARE_OF_BLAME = 1 / 30
_INTEGRATOR_ERROR = 2e-8  # below this, a replay cannot tell whose error it is
_AMPLIFIED = 1e3  # times what its intervals add: a stage that ends further off is too long for its growth
_EARLY = 0.06  # of an interval: the error of Radau's rule in the time at which a cube root runs out
_NOISE = 1e-9  # of a size: what the tolerance of IPOPT leaves of a state
_SMALL = 1e-2  # of a peak: below this, errors count as absolute
_ABOVE_A_TRACE = 10  # sizes of a final limit: a limit that is no trace then changes nothing
_FAINTEST = 1e-9  # of a peak: the integrator's own absolute error would show in less
_AS_PLANNED = 1e-2  # a simulated cost that is farther off belongs to another optimum


class Accuracy:
    """The errors of one solution, from its controls run through the integrator.

    The run restarts from the planned state at each stage, since an unstable plant would otherwise leave any
    plan. Every error is relative, and infinite where the integrator failed.
    """

    def __init__(self, problem: ControlProblem, solved: MeshSolution) -> None:
        self.problem, self.solved, self.plan = problem, solved, solved.plan
        mesh = self.plan.mesh
        self._restarts = np.isin(mesh.edges[:-1], problem.drive.breakpoints(0.0, mesh.edges[-1]))
        self._restarts[self.plan.first_intervals] = True

    @cached_property
    def mismatches(self) -> pd.Series:
        """The discretisation errors: of the states, of the limits and of the running cost."""
        errors = self.end_errors.max(), self.limit_excess.max(), self.cost_errors.sum()
        return pd.Series(errors, index=["states", "limits", "running cost"])

    def errors(self) -> pd.Series:
        """The `mismatches`, with the error between the ends of intervals and the gain from shorter stages."""
        objective = max([self.stage_losses.sum(), *self.unresolved_residues.values()])
        others = {"states within intervals": self.state_errors.max(), "objective": objective}
        return pd.Series({**self.mismatches, **others})

    @property
    def doubtful(self) -> bool:
        return bool(self.mismatches.max() > DOUBTFUL)

    @property
    def wrong(self) -> bool:
        return bool(self.mismatches.max() > _WRONG)

    @property
    def unresolved(self) -> bool:
        """Whether the mesh misses a feature, such as a reactant running out, that can fake an optimum."""
        return self.doubtful and bool(self.state_errors.max() > _WRONG)

    def outranks(self, other: "Accuracy") -> bool:
        """Whether this solution is the better one: an accurate one comes before a cheap one."""
        ours, theirs = ((each.wrong, each.doubtful, each.solved.cost) for each in (self, other))
        return ours < theirs

    @cached_property
    def trace(self) -> Trace:
        return resimulate(self.problem.drive, self.plan.mesh, self.plan.rows, self._restarts)

    @cached_property
    def state_errors(self) -> Array:
        """The largest error among the states, at each sample of each interval."""
        return self._state_errors(self.trace)

    @cached_property
    def end_errors(self) -> Array:
        """For each interval, the error in the states that its stage ends with."""
        last = np.flatnonzero(np.append(self._restarts[1:], True))
        return np.asarray(self.state_errors[last, -1][np.cumsum(self._restarts) - 1])

    @cached_property
    def limit_excess(self) -> Array:
        """How far each interval passes a limit, between its points too.

        No replay shows whether a state has run out too early. That error shrinks with the last interval.
        """
        excess, mesh = path_excess(self.problem, self.plan, self.trace), self.plan.mesh
        if self.problem.heels.any():
            excess[-1] = max(excess[-1], _EARLY * mesh.lengths[-1] / mesh.edges[-1])
        return excess

    @property
    def heel_error(self) -> float:
        """The least that it would cost to remove the `ControlProblem.heels` too."""
        solution = self.solved.solution
        prices = solution.constraint_multipliers[solution.program.constraints.spans["final"]]
        return float(np.abs(prices) @ self.problem.heels / self.solved.cost_size)

    @cached_property
    def cost_errors(self) -> Array:
        """The error in the running cost's integral over each interval."""
        function = self.problem.function(self.problem.running_cost)
        errors = self.trace.integrals(self.trace.values(function)[..., 0]) - self._planned_integrals
        return np.nan_to_num(np.abs(errors) / self.solved.cost_size, nan=np.inf, posinf=np.inf)

    @property
    def smoothing_error(self) -> float:
        """What smoothed kinks leave in the objective, or let a final limit be passed by."""
        problem, rows = self.problem, self.plan.rows
        if not has_kinks(ca.vertcat(*problem.expressions)):
            return 0.0
        exact = float(problem.function(problem.end_cost)(rows[-1])) + self._planned_integrals.sum()
        excess = problem.final.along(rows).excess(rows[-1]).max(initial=0.0)
        return float(max(abs(exact - self.solved.cost) / self.solved.cost_size, excess))

    @cached_property
    def unresolved_residues(self) -> dict[str, float]:
        """The states that decay to IPOPT's noise, where that shows in the objective, and by what share."""
        problem, rows, plant = self.problem, self.plan.rows, self.problem.plant
        noise = _NOISE * problem.sizes(rows)[: plant.equations.unknowns.numel()]
        sunk = np.flatnonzero(np.abs(rows[-1, : len(noise)]) < noise / DOUBTFUL)
        ends = rows[[-1, -1, -1]]
        ends[:, sunk] = [0 * noise[sunk], noise[sunk], np.minimum(np.abs(rows[-1, sunk]), noise[sunk])]
        costs = evaluate_rows(problem.function(problem.end_cost), ends)[0].ravel()
        possible, change = np.abs(costs[1:] - costs[0]).tolist()
        # A sum of squares changes by far less than its scale suggests, and its least value is simply zero.
        is_linear = possible > _SMALL * _NOISE * self.solved.solution.scales.objective
        if not (is_linear and change > DOUBTFUL * self.solved.own_size):
            return {}
        depths = Depths(plant.at(np.abs(rows).max(axis=0)))
        depths.deepen(ends[0])
        # A state that some control can empty is zero too.
        rates = residuals_at(plant, problem.with_extremes(ends[:1])).min(axis=0)
        names = (plant.equations.names[state] for state in depths.positions if rates[state] >= 0)
        return dict.fromkeys(names, change / max(self.solved.own_size, change))

    @cached_property
    def _planned_integrals(self) -> Array:
        """The exact running cost's integral over each interval of the plan."""
        mesh, function = self.plan.mesh, self.problem.function(self.problem.running_cost)
        planned = evaluate_rows(function, self.plan.rows)[0].reshape(mesh.intervals, -1)
        return np.asarray(planned[:, 1:] @ mesh.rule.weights[1:] * mesh.lengths)

    @cached_property
    def stage_losses(self) -> Array:
        """An estimate of what each stage loses because its controls are constant.

        A control would rather tilt across the stage by r, as it does between its neighbours. With the
        Lagrangian's gradient G with respect to that tilt, a Newton step gains |G r|/2.
        """
        knots, controls = self.plan.knots, self.plan.stage_rows[:, self.problem.positions]
        derivatives = np.abs(np.diff(controls, axis=0)) / np.diff(self.plan.middles)[:, None]
        derivatives = np.pad(derivatives, ((1, 1), (0, 0)))
        tilts = np.maximum(derivatives[:-1], derivatives[1:]) * np.diff(knots)[:, None]
        return np.asarray(
            (np.abs(self.solved.tilt_gradients) * tilts).sum(axis=1) / 2 / self.solved.cost_size
        )

    @cached_property
    def unstable_stages(self) -> Mask:
        """The stages that end far off because the plant amplifies errors, which no finer mesh would mend."""
        first = self.plan.first_intervals
        errors = np.maximum.reduceat(self.end_errors, first)
        if errors.max() <= _STATE_TOLERANCE:
            return errors > _STATE_TOLERANCE
        made = np.minimum(np.add.reduceat(self._own_errors, first), 1.0)  # a larger error has grown already
        return np.asarray((errors > _STATE_TOLERANCE) & (errors > _AMPLIFIED * made))

    def interval_parts(self) -> Indices:
        """Into how many parts to cut each interval, to bring the `mismatches` within their tolerances."""
        coarse = self._blamed_for_states() | (self.limit_excess > LIMIT_TOLERANCE)
        if self.cost_errors.sum() > COST_TOLERANCE:
            coarse |= self.cost_errors > COST_TOLERANCE / len(coarse)
        far_off = (self.end_errors > _FAR_STATE) | (self.limit_excess > _FAR_LIMIT)
        return np.where(coarse, np.where(far_off, 4, 2), 1)

    def stage_parts(self) -> Indices:
        """Into how many parts n_k to cut each stage, whose loss L_k then falls to L_k/n_k².

        The fewest parts with Σ L_k/n_k² = tolerance/2 are n_k = L_k^(1/3) √(2 Σ L^(1/3) / tolerance), by
        Lagrange's rule. They are rounded to 1, 2 or 4, so that old edges stay and the estimate is not trusted
        too far.
        """
        if self.stage_losses.sum() <= COST_TOLERANCE:
            return np.ones(len(self.stage_losses), dtype=np.intp)
        roots = np.cbrt(self.stage_losses)
        fewest = roots * np.sqrt(roots.sum() / (COST_TOLERANCE / 2))
        return np.asarray(2 ** np.round(np.log2(np.clip(fewest, 1, 4))), dtype=np.intp)

    @cached_property
    def _small_values(self) -> Array:
        """Below these a state's error counts as absolute. A final limit on a trace needs it followed down."""
        problem, rows, final = self.problem, self.plan.rows, self.problem.final
        sizes = problem.sizes(rows)[: problem.plant.equations.nx]
        jacobian = ca.jacobian(final.expressions, problem.plant.equations.x)
        slopes = np.nan_to_num(np.abs(dense(problem.function(jacobian)(rows[-1]))), posinf=0.0)
        steepest = (slopes / final.along(rows).least_sizes[:, None]).max(axis=0, initial=0.0)
        needed = np.divide(_ABOVE_A_TRACE, steepest, out=np.full_like(sizes, np.inf), where=steepest > 0)
        return np.asarray(needed.clip(_FAINTEST * sizes, _SMALL * sizes))

    @np.errstate(over="ignore")
    def _state_errors(self, trace: Trace) -> Array:
        nx = self.problem.plant.equations.nx
        planned = polynomials(self.plan.mesh, self.plan.rows)[..., :nx]
        sizes = np.abs(planned) + self._small_values
        if logarithms := self.problem.logarithms:
            sizes[..., logarithms.positions] = logarithm_size(planned[..., logarithms.positions])
        return _largest(np.abs(trace.samples[..., :nx] - planned) / sizes)

    @cached_property
    def _own_errors(self) -> Array:
        """The error that each interval ends with, if it starts from the planned state."""
        if self._restarts.all():
            return self.end_errors
        alone = resimulate(self.problem.drive, self.plan.mesh, self.plan.rows, np.ones_like(self._restarts))
        return self._state_errors(alone)[:, -1]

    def _blamed_for_states(self) -> Mask:
        """In a stage that ends too far off, the intervals that add most error of their own."""
        failing = self.end_errors > _STATE_TOLERANCE
        if not failing.any() or self._restarts.all():
            return failing
        own = self._own_errors
        most = np.maximum.reduceat(own, np.flatnonzero(self._restarts))[np.cumsum(self._restarts) - 1]
        return np.asarray(failing & (own >= np.maximum(_SHARE_OF_BLAME * most, _INTEGRATOR_ERROR)))


def _largest(errors: Array) -> Array:
    return np.asarray(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=-1, initial=0.0))


def as_simulated(accuracy: Accuracy) -> Accuracy | None:
    """The controls found, with the trajectory and the cost that the integrator gives them in one go.

    Where no mesh within reach follows the plant, the controls may be good all the same. The result is
    ``None`` unless that trajectory keeps every limit and costs about what was planned.
    """
    problem, solved, plan = accuracy.problem, accuracy.solved, accuracy.plan
    trace = resimulate(problem.drive, plan.mesh, plan.rows, restarts=np.arange(plan.mesh.intervals) == 0)
    if not np.isfinite(trace.samples).all() or not final_excess(problem, trace) <= DOUBTFUL:
        return None
    running = trace.integrals(trace.values(problem.function(problem.running_cost))[..., 0]).sum()
    cost = float(problem.function(problem.end_cost)(trace.rows[-1])) + float(running)
    solution = dataclasses.replace(solved.solution, objective=cost)
    true_plan = dataclasses.replace(plan, rows=trace.rows)
    simulated = Accuracy(problem, dataclasses.replace(solved, plan=true_plan, solution=solution))
    as_planned = abs(cost - solved.cost) <= _AS_PLANNED * solved.own_size
    return simulated if as_planned and not simulated.doubtful else None
