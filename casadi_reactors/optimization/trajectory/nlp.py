"""The nonlinear program of an optimal control problem on one mesh.

The controls are constant on each *stage*. A stage is one or more *intervals* of the mesh, on each of which
the states are a polynomial. (The argument ``intervals`` of the verb counts stages, and ``elements`` counts
the intervals in a stage.) The plant's given values p are the controls, the design, the signals and constants.

The variables are the trajectory w = (x, z) at the Radau points, the controls u_k of each stage k, the design,
and the factor s that stretches the lengths h of the intervals, so that the final time is free:

    minimise    end_cost(w_end) + Σ_intervals s h Σ_points b_j running_cost(w_j, p_j)
    subject to  the collocation equations with lengths s h, from the plant's state or the design's;
                the bounds and limits at every point, and the final limits at the last;
                fall ≤ (u_k - u_(k-1)) / (the time between the middles of the two stages) ≤ rise.

A signal jumps at its own times, so s is 1 before the last breakpoint. Each control also has a *tilt* in each
stage, a straight rise across it. The tilts are parameters that are always zero: the gradient in them tells
what constant controls lose. Limits are imposed at the points only, and `limit_checks` looks between them.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...arguments.limits import LIMIT_TOLERANCE
from ...arrays import Array, dense, flat
from ...box import Box
from ...model.smoothing import smoothed
from ...solvers.domain import defined_at
from ...solvers.integrate.dae import given_rows
from ...solvers.mesh import Mesh
from ...solvers.nlp.collocation import IPOPT_OPTIONS, Collocation
from ...solvers.nlp.ipopt import Nlp, Solution
from ...solvers.nlp.program import Program, Start
from .problem import ControlProblem, Plan, logarithm_size

_OPTIONS = IPOPT_OPTIONS | {
    "ipopt.diverging_iterates_tol": 1e12,
    "ipopt.tol": 1e-9,
    "ipopt.acceptable_tol": 1e-7,
}
# A spent reactant or a clipped flow rests on its bound and leaves IPOPT no interior, so limits give way.
_LEEWAY = LIMIT_TOLERANCE / 100
_INSIDE = 1e-9  # of an interval: clear of rounding, and far below the error of a state
_NEGLIGIBLE_COST = 1e-4  # of the objective's scale, so that an optimum of zero has a size
_FAR_SMALLER = 1e-3  # of that scale: a sum of squares is only a hundred times flatter beside its zero


@dataclass(frozen=True, eq=False)
class MeshSolution:
    """Where IPOPT ended on one mesh.

    Attributes:
        width: That over which the kinks were smoothed.
        tilt_gradients: d(cost)/d(tilt), one stage a row.
        hamiltonians: Takes other controls, one stage a row, to the Hamiltonian's integral over each stage,
            with the states and the costates as they are.
        logarithmic: Whether the cost is the logarithm of the objective.
        overscaled: Whether the guess gave the cost a scale so far above that of this plan that IPOPT may have
            stopped short of the optimum.
    """

    plan: Plan
    solution: Solution
    width: float
    tilt_gradients: Array
    hamiltonians: Callable[[Array], Array]
    logarithmic: bool
    overscaled: bool = False

    @property
    def cost(self) -> float:
        return self.solution.objective

    @property
    def cost_size(self) -> float:
        """What a difference in the cost is measured against."""
        return max(self.own_size, _NEGLIGIBLE_COST * self.solution.scales.objective)

    @property
    def own_size(self) -> float:
        """What it would be measured against, if the scale of the program set no limit."""
        return float(logarithm_size(self.cost)) if self.logarithmic else abs(self.cost)

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def diverged(self) -> bool:
        return "diverging" in self.solution.status

    @property
    def infeasible(self) -> bool:
        return "infeasible" in self.solution.status


def solve_on_mesh(
    problem: ControlProblem, guess: Plan, width: float, options: Mapping[str, object], seen: Array
) -> MeshSolution:
    """Build the program on the mesh of ``guess``, and solve it.

    Each kink is smoothed over the share ``width`` of the range that its argument has in the rows ``seen``.
    """
    program, shape = Program(), (len(problem.controls), guess.stage_count)
    controls, stretch = ca.MX.sym("controls", *shape), ca.MX.sym("stretch")
    constants, tilts = (
        ca.MX.sym("design", len(problem.designed_constants)),
        program.parameters.symbol("tilts", *shape),
    )
    equations, (end_cost, running_cost, limited, final) = smoothed(
        problem.plant.equations, problem.expressions, problem.with_extremes(seen), width
    )
    lengths = ca.diff(_stretched(problem, guess.mesh.edges, stretch))
    given = _given(problem, guess, controls, tilts, constants, stretch)
    trajectory = Collocation(program, "trajectory", equations, lengths, given)
    for name, block in (("controls", controls), ("design", constants), ("stretch", stretch)):
        program.variables.add(name, block)

    program.subject_to("dynamics", trajectory.residuals)
    _add_path_limits(program, problem, guess, trajectory, limited)
    ends = problem.final.box
    program.subject_to("final", trajectory.at_end(final) - problem.heels, ends.lower, ends.upper)
    _add_rate_limits(program, problem, controls, _stretched(problem, guess.knots, stretch))
    integrals = trajectory.integrals(running_cost)
    cost = trajectory.at_end(end_cost) + ca.sum2(integrals)
    nlp = Nlp(program, cost, {**_OPTIONS, **options})
    solution = nlp.solve(_starts(problem, guess, trajectory))

    lagrangian = cost + ca.dot(ca.MX(ca.DM(solution.constraint_multipliers)), program.constraints.column)
    outputs = [trajectory.points.T, ca.gradient(lagrangian, tilts).T]
    answer = ca.Function("answer", [program.variables.column, tilts], outputs)
    rows, tilt_gradients = map(dense, answer(solution.variables, ca.DM.zeros(*shape)))
    mesh = Mesh(flat(_stretched(problem, guess.mesh.edges, float(solution["stretch"][0]))))
    plan = Plan(mesh, guess.stages, rows)
    hamiltonians = _hamiltonians(solution, plan, trajectory, integrals)
    solved = MeshSolution(plan, solution, width, tilt_gradients, hamiltonians, problem.has_logarithmic_cost)
    if solved.converged and solved.own_size < solved.cost_size:
        resized = dataclasses.replace(
            solution.scales, variables=program.packed(_starts(problem, plan, trajectory))[1]
        )
        scale = nlp.scales_at_end(dataclasses.replace(solution, scales=resized)).objective
        return dataclasses.replace(solved, overscaled=scale < _FAR_SMALLER * solution.scales.objective)
    return solved


def _hamiltonians(
    solution: Solution, plan: Plan, trajectory: Collocation, integrals: ca.MX
) -> Callable[[Array], Array]:
    """The multipliers of the collocation equations are the costates, times the weights of the quadrature."""
    program, defects = solution.program, trajectory.defects
    costates = solution.constraint_multipliers[program.constraints.spans["dynamics"]][: defects.numel()]
    terms = integrals + ca.sum1(defects * ca.reshape(ca.DM(costates), *defects.shape))
    function = ca.Function("hamiltonians", [program.variables.column, program.parameters.column], [terms])

    def at(controls: Array) -> Array:
        variables = solution.variables.copy()
        variables[program.variables.spans["controls"]] = controls.ravel()
        return np.add.reduceat(flat(function(variables, solution.parameters)), plan.first_intervals)

    return at


def _stretched(problem: ControlProblem, times: Array, stretch: ca.MX | float) -> Any:
    """Where ``times`` of the guess lie once the horizon is stretched, as a column."""
    fixed = np.minimum(times, problem.fixed_until)
    return ca.DM(fixed) + stretch * ca.DM(times - fixed)


def _given(
    problem: ControlProblem, guess: Plan, controls: ca.MX, tilts: ca.MX, constants: ca.MX, stretch: ca.MX
) -> ca.MX:
    """p at each point: the signals, the design, and each stage's controls, tilted about its middle."""
    knots, stages = guess.knots, np.repeat(guess.stages, guess.mesh.degree + 1)
    from_middle = (guess.mesh.times - knots[stages]) / np.diff(knots)[stages] - 0.5
    chosen = {
        name: controls[row, stages.tolist()] + ca.DM(from_middle).T * tilts[row, stages.tolist()]
        for row, name in enumerate(problem.controls)
    }
    chosen |= {name: constants[row] for row, name in enumerate(problem.designed_constants)}
    given = ca.MX(ca.DM(given_rows(problem.drive, guess.mesh).T))
    for name, values in (chosen | _moving_signals(problem, guess.mesh, stretch)).items():
        given[problem.plant.index(name) - problem.plant.equations.unknowns.numel(), :] = values
    return given


def _moving_signals(problem: ControlProblem, mesh: Mesh, stretch: ca.MX) -> dict[str, ca.MX]:
    """The signals that vary between their breakpoints, at points that move with a free horizon."""
    drive, plant = problem.drive, problem.plant
    if not (problem.is_free and (names := list(dict.fromkeys([*drive.formulas, *drive.ramps])))):
        return {}
    symbols = [ca.SX.sym("signal", size) for size in (1, 1, plant.equations.np, len(drive.ramps))]
    rows = [plant.index(name) - plant.equations.unknowns.numel() for name in names]
    function = ca.Function("signals", symbols, [drive.given(*symbols)[rows]])
    # A formula that switches on an edge is read on the side of its own interval.
    times = _stretched(problem, mesh.times_at(np.clip(mesh.rule.shares, _INSIDE, 1 - _INSIDE)), stretch).T
    starts = np.repeat(mesh.edges[:-1], mesh.degree + 1)
    levels, slopes = drive.pieces(starts, plant.split()[2])
    values = function.map(len(starts))(times, times - ca.DM(starts).T, ca.DM(levels.T), ca.DM(slopes.T))
    return dict(zip(names, ca.vertsplit(values), strict=True))


def _add_path_limits(
    program: Program, problem: ControlProblem, guess: Plan, trajectory: Collocation, limited: ca.SX
) -> None:
    """``limited`` are the smoothed expressions. One that the design moves must hold at the start too."""
    path, equations = problem.derived_limits.along(guess.rows), trajectory.equations
    jumping, design = equations.stack(problem.jumping), equations.stack(problem.design)
    for number, text in enumerate(path):
        values = trajectory.at_limit_points(limited[number], jumping)
        if values.numel() < trajectory.count and ca.depends_on(limited[number], design):
            values = ca.horzcat(trajectory.at_points(limited[number], [0]), values)
        program.subject_to_each(("path", text), path.constraints(number, values, _LEEWAY))


def _add_rate_limits(program: Program, problem: ControlProblem, controls: ca.MX, knots: ca.MX) -> None:
    """A stage stands for the value at its middle of a ramp, which starts from the plant's value."""
    gaps = ca.diff(ca.vertcat(0, (knots[:-1] + knots[1:]) / 2)).T
    for name, pair in problem.rates.items():
        course = ca.horzcat(problem.plant[name], controls[problem.controls.index(name), :])
        program.subject_to(("rate", name), (course[1:] - course[:-1]) / gaps, *pair)


def _starts(problem: ControlProblem, guess: Plan, trajectory: Collocation) -> dict[str, Start]:
    sizes, positions = problem.sizes(guess.rows), np.tile(problem.positions, guess.stage_count)
    states = trajectory.start(guess.rows, sizes, _eased_bounds(problem, guess), problem.plant.split()[0])
    design, box = problem.design_positions, problem.design_box
    initial = design < problem.plant.equations.nx
    assert states.bounds is not None
    states.bounds.lower[design[initial]], states.bounds.upper[design[initial]] = (
        box.lower[initial],
        box.upper[initial],
    )
    stretches = (np.array(problem.horizon) - problem.fixed_until) / (
        guess.mesh.edges[-1] - problem.fixed_until
    )
    return {
        "trajectory": states,
        "controls": Start(
            guess.stage_rows[:, problem.positions].ravel(), sizes[positions], problem.box[positions]
        ),
        "design": Start(
            guess.rows[0, design[~initial]], sizes[design[~initial]], box[np.flatnonzero(~initial)]
        ),
        "stretch": Start(1.0, bounds=Box.between(*stretches)),
    }


def _eased_bounds(problem: ControlProblem, guess: Plan) -> Box:
    """The bounds of (x, z) with some leeway, except those beyond which the model is not a number."""
    plant, others = problem.plant, ca.vertcat(*problem.expressions)
    bounds = problem.limits.on(plant.names("state", "algebraic")).along(guess.rows)
    strict, eased = bounds.box, bounds.eased(_LEEWAY)
    return Box(
        np.where(defined_at(plant, guess.rows[-1], eased.lower, others), eased.lower, strict.lower),
        np.where(defined_at(plant, guess.rows[-1], eased.upper, others), eased.upper, strict.upper),
    )
