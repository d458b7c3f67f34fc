"""How IPOPT is run on a mesh: from afar or from nearby, and within what budget of work."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arguments.limits import Limits
from ...arrays import Array, Mask
from ...attempts import Retry
from ...model.smoothing import has_kinks, meets_kinks
from ...solvers.roots.consistency import nearby_consistent, residuals_at
from .nlp import MeshSolution, solve_on_mesh
from .problem import ControlProblem, Plan


@dataclass(frozen=True)
class Policy:
    """One way to run IPOPT.

    Attributes:
        options: Its barrier strategy, and how far it first pushes the guess inside the bounds.
        iterations: The most that it may take.
        width: Kinks are smoothed over this share of the range of their argument.
        non_negative: Whether the states that cannot turn negative get a bound of zero. No trajectory passes
            it, but IPOPT's iterates do, and below it they meet the poles of rate laws such as Monod's.
        charged: Whether the run counts against the budget.
    """

    options: Mapping[str, object]
    iterations: int
    width: float
    non_negative: bool = False
    charged: bool = True


COLD = Policy(
    {"ipopt.mu_strategy": "adaptive", "ipopt.bound_push": 1e-3, "ipopt.bound_frac": 1e-3}, 300, 1e-2, True
)
"""From a guess that may be far off."""

BRIEF_COLD = dataclasses.replace(COLD, iterations=100)
"""From a further guess, when there is an answer already."""

LOCAL = Policy({"ipopt.mu_init": 1e-6}, 100, COLD.width, non_negative=True, charged=False)
"""To the optimum next to the guess. A strong first barrier would draw all guesses to the same middle."""

WARM = Policy({"ipopt.mu_init": 1e-6}, 100, 1e-6)
"""From the solution on a coarser mesh. Its kinks are as sharp as the limits' tolerance needs."""

# Beside a kink a model is nearly linear, and IPOPT would buy a lower cost with ever larger defects.
_NO_WORSE = {"ipopt.theta_max_fact": 1.0}
_RESTART_WIDTH = 1e-3  # on a new mesh, whose points cross the kinks at other places
_SHARPENING = 20  # the factor between two widths that a predicted guess can follow
_SHORTER = 5  # times: a step that fails is tried once more, so much shorter
SHARPEST = 2 * WARM.width  # where the third step from a restart ends
_UNCHANGED = 1e-5  # of the cost: a sharper kink then changes none of the four digits promised
_MOST_RESCALINGS = 6  # each gains up to nine decades
_USUAL_ITERATIONS = 40  # of a warm start
# Work is counted in iterations times unknowns, not in seconds, so that every machine gives the same answer.
_LEAST_BUDGET = 900_000  # some ten seconds
_BUDGET_ITERATIONS = 600  # on the first mesh, so that a large model gets two cold starts at least
_PROBES, _DECADES = 100, 3  # random points, and how far they range, to find a rate that can be negative
_MOST_ROUNDS = 4  # a longer chain of states that pull each other below zero gets no bounds


class Solver:
    """Solves ``problem`` on one mesh after another, within a budget that suits the ``first`` guess.

    The budget is doubled for a solve that is ``urgent``, because no accurate solution is at hand yet.
    """

    def __init__(self, problem: ControlProblem, first: Plan) -> None:
        self.problem, self._non_negative = problem, _with_non_negative_states(problem, first.rows)
        self._budget = max(_LEAST_BUDGET, _BUDGET_ITERATIONS * self._unknowns(first))
        self._guard = _NO_WORSE if has_kinks(problem.equations_and_expressions) else {}
        self._spent, self._warm_starts_work = 0, True

    def affords(self, plan: Plan, urgent: bool) -> bool:
        """Whether there is work left for a usual solve on the mesh of ``plan``."""
        if self._iterations_left(plan, urgent=False) >= _USUAL_ITERATIONS:
            return True
        return self._iterations_left(plan, urgent) >= _USUAL_ITERATIONS and Retry.DOUBLED_BUDGET.begin()

    def solve(
        self, guess: Plan, policy: Policy, urgent: bool = True, seen: Array | None = None
    ) -> MeshSolution:
        """Run IPOPT, and again from its answer while that has a far smaller scale than the guess had.

        The rows ``seen``, by default the guess's own, give the kinks their ranges.
        """
        solved = self._run(guess, policy, urgent, seen)
        for _ in range(_MOST_RESCALINGS):
            if not (solved.overscaled and Retry.RESCALING.begin()):
                break
            if not (again := self._run(solved.plan, policy, urgent, seen)).converged:
                break
            solved = again
        return solved

    def _run(self, guess: Plan, policy: Policy, urgent: bool, seen: Array | None) -> MeshSolution:
        problem = self._non_negative if policy.non_negative else self.problem
        left = max(self._iterations_left(guess, urgent), _USUAL_ITERATIONS)
        iterations = min(policy.iterations, left) if policy.charged else policy.iterations
        options = {**policy.options, **self._guard, "ipopt.max_iter": iterations}
        solved = solve_on_mesh(problem, guess, policy.width, options, guess.rows if seen is None else seen)
        self._spent += policy.charged * solved.solution.iterations * self._unknowns(guess)
        return solved

    def warm_start(self, guess: Plan, urgent: bool = True) -> MeshSolution:
        """Solve from a ``guess`` that is nearly the answer, with any kinks ever sharper while that works."""
        problem = self.problem
        kinked = meets_kinks(
            problem.plant.equations.symbols,
            problem.equations_and_expressions,
            problem.with_extremes(guess.rows),
        )
        solved = self._restart(
            guess, dataclasses.replace(WARM, width=_RESTART_WIDTH) if kinked else WARM, urgent
        )
        return self._sharpened(solved, urgent) if kinked and solved.converged else solved

    def _sharpened(self, solved: MeshSolution, urgent: bool) -> MeshSolution:
        """Newton's method finds a point on a kink only from within its width.

        So the first step merely halves the width. The solution moves in proportion to it, and each further
        guess lies on the line through the last two.
        """
        before, factor = None, 2.0
        while solved.width > SHARPEST and factor >= 2:
            width, guess = solved.width / factor, solved.plan
            if before is not None:
                guess = guess.beyond(before.plan, (solved.width - width) / (before.width - solved.width))
            again = self.solve(guess, dataclasses.replace(WARM, width=width), urgent)
            if not again.converged:
                factor /= _SHORTER
            elif math.isclose(again.cost, solved.cost, rel_tol=_UNCHANGED):
                return again
            else:
                before, solved, factor = solved, again, _SHARPENING
        return solved

    def _restart(self, guess: Plan, policy: Policy, urgent: bool) -> MeshSolution:
        """A warm start is quickest, but where it has stalled once, as on a singular arc, it will again."""
        if self._warm_starts_work:
            warm = self.solve(guess, policy, urgent)
            if warm.converged or not self.affords(guess, urgent) or not Retry.COLD_RESTART.begin():
                return warm
        cold = self.solve(guess, COLD, urgent)
        self._warm_starts_work = not cold.converged or has_kinks(self.problem.equations_and_expressions)
        return cold

    def _iterations_left(self, plan: Plan, urgent: bool) -> int:
        return (self._budget * (2 if urgent else 1) - self._spent) // self._unknowns(plan)

    def _unknowns(self, plan: Plan) -> int:
        """The size of a program. Below four unknowns a point, an iteration is hardly any cheaper."""
        return len(plan.rows) * max(self.problem.plant.equations.unknowns.numel(), 4)


def _with_non_negative_states(problem: ControlProblem, rows: Array) -> ControlProblem:
    """The problem with a limit of 0 under each state that, by probes around ``rows``, stays positive."""
    states, box = problem.plant.names("state"), problem.box
    unbounded = box.lower[: len(states)] < 0
    chosen = np.flatnonzero(unbounded.any() and unbounded & _never_negative(problem, rows))
    if not (len(chosen) and Retry.NON_NEGATIVE_STATES.begin()):
        return problem
    floors = {states[state]: (0.0, box.upper[state]) for state in chosen}
    return dataclasses.replace(problem, limits=Limits(problem.plant, {**problem.limits.ranges, **floors}))


def _never_negative(problem: ControlProblem, rows: Array) -> Mask:
    """A set of states keeps its sign if none of them can fall when it is zero and the others are positive.

    Each that can is struck off, which may let others fall in turn.
    """
    least = problem.plant.vector.copy()
    least[problem.design_positions] = problem.design_box.lower
    positive, rng = problem.plant.split(least)[0] >= 0, np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        count = positive.sum()
        for state in np.flatnonzero(positive).tolist():
            positive[state] = not _can_fall(problem, _probes(problem, rows, positive, rng), state)
        if positive.sum() == count:
            return positive
    return np.zeros_like(positive)


def _probes(problem: ControlProblem, rows: Array, positive: Mask, rng: np.random.Generator) -> Array:
    """Some of ``rows``, with all that is chosen anywhere in its range and the states of any size."""
    probes = rows[rng.integers(len(rows), size=_PROBES)]
    sizes = np.maximum(np.abs(rows).max(axis=0), problem.plant.scales[: rows.shape[1]])
    anywhere = (
        sizes * 10 ** rng.uniform(-_DECADES, _DECADES, probes.shape) * rng.choice([-1, 1], probes.shape)
    )
    chosen = np.array(
        [problem.plant.index(name) for name in (*problem.controls, *problem.designed_constants)],
        dtype=np.intp,
    )
    states = anywhere[:, : len(positive)]
    probes[:, : len(positive)] = np.where(positive, np.abs(states), states)
    probes[:, chosen] = problem.box[chosen].clip(anywhere[:, chosen])
    return probes


def _can_fall(problem: ControlProblem, probes: Array, state: int) -> bool:
    """Whether the rate of ``state`` at zero is ever negative, or is never a number."""
    emptied = probes.copy()
    emptied[:, state] = 0.0
    roots = nearby_consistent(problem.plant, emptied)
    rates = residuals_at(problem.plant, roots.points)[roots.converged, state]
    return bool((rates < 0).any() or np.isnan(rates).all())
