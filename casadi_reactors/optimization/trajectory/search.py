"""The starts of an optimal control problem, and the choice among the local optima that they lead to."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...analysis.run import Run
from ...attempts import Retry, record_start
from ...model.signals import Signals
from ...progress import tracked
from .accuracy import Accuracy
from .guesses import Guesses
from .limit_checks import keeps_limits, least_violation, no_optimum_error, raise_if_limits_conflict
from .mesh_refinement import refine
from .nlp import MeshSolution
from .problem import ControlProblem, Plan
from .residues import in_logarithms
from .solver import BRIEF_COLD, COLD, LOCAL, Policy, Solver
from .variations import leaps, pulses, shifts

_LARGE_MODEL = 150  # operations: from here on a start takes seconds
_SAME_OPTIMUM = 1e-4  # relative: the four digits that are promised
_CLEARLY_BETTER = 1e-3  # relative: what refining the first mesh usually changes
_SWITCHING_STARTS = 2  # one up and one down, which show whether there are other optima
_FURTHER_STARTS = 6  # once other optima have shown
_FEWEST_TO_JUDGE = 3  # starts: whoever asks for fewer expects no search
_USUALLY_NEEDED = 40  # iterations: where the first answer took more, the other starts get more in proportion
_MOST_PATIENCE = 3  # which makes them as long as the first may be
_MOST_LEAPS = 12  # each may move a switch by one stage only
_MOST_PULSE_CUTS = 10  # each quarters a stage, so a pulse may be a millionth of the first
_FIRST_WINDOWS = 8  # of a free horizon; of more, those beside the best are found by bisection
_EVENINGS = 8  # each leaves a small share of the last change of the horizon
_EVEN = 1e-5  # of the horizon: stages that differ by less are equal to the digits promised


@dataclass(frozen=True)
class Found:
    """The best solution, how many ``starts`` were made, and the costs of the poorer optima that they met.

    Attributes:
        failed: How many of the starts did not converge.
        unresolved: How many more poorer ends were met, on meshes too coarse to tell whether they are optima.
    """

    accuracy: Accuracy
    starts: int
    other_costs: list[float]
    failed: int
    unresolved: int

    def doubts(self) -> list[str]:
        """The few starts that converge are no fair sample, so their agreement means little."""
        if self.starts < _FEWEST_TO_JUDGE or 2 * self.failed <= self.starts:
            return []
        return [
            f"{self.failed} of {self.starts} starts failed, so a better optimum may well have been missed. "
            "Give a guess or more starts, bounds that keep the model defined, or a scale for each variable "
            "that starts at zero."
        ]


def search(
    problem: ControlProblem, stages: int | None, guess: Signals | Run | None, starts: int | None
) -> Found:
    """The best of several starts, refined. A given number of ``stages`` stays as it is."""
    problem = in_logarithms(Guesses(Guesses(problem, stages).well_scaled(), stages))
    problem = _best_window(problem, stages, guess)
    guesses = Guesses(problem, stages)
    given = [] if guess is None else [guesses.given(guess)]
    plans = list(itertools.islice(itertools.chain(given, guesses.constant()), starts))
    trials = _Trials(problem, plans)
    trials.run_first(len(given), may_stop=starts is None)
    trials.run_further(guesses, None if starts is None else starts - len(plans))
    made, failed = len(trials.solutions), sum(not each.converged for each in trials.solutions)
    if starts != 1:
        trials.leap(guesses)
    optima = trials.optima()
    best = _best_refined(trials.solver, optima, stages is None) or _from_feasible(trials, stages is None)
    if stages is None:
        best = _with_pulses(guesses, trials.solver, best)
    elif problem.fixed_until > 0:
        best = _on_equal_stages(guesses, best)
    poorer = [each for each in optima[1:] if not _is_same(each, best.solved) and each.cost > best.solved.cost]
    others = [each.cost for each in poorer if not Accuracy(problem, each).unresolved]
    return Found(best, made, others, failed, len(poorer) - len(others))


class _Trials:
    """The solutions on the first meshes, one for each start. The first starts are ``plans``."""

    def __init__(self, problem: ControlProblem, plans: list[Plan]) -> None:
        self.plans, self.solver, self._most_intervals = (
            plans,
            Solver(problem, plans[0]),
            2 * plans[0].mesh.intervals,
        )
        # Costs compare only if every start smooths the kinks alike.
        self._seen = np.vstack([plan.rows for plan in plans])
        self.solutions: list[MeshSolution] = []

    def run_first(self, given: int, may_stop: bool) -> None:
        """Once there is an answer, a further guess gets less patience, and none if its mesh is much finer.

        The first ``given`` are the user's. A large model is spared the rest when two have led to the best.
        """
        large = self.solver.problem.plant.equations.function.n_instructions() > _LARGE_MODEL
        for number, plan in enumerate(tracked(self.plans, "Trying first guesses")):
            costs = sorted(solved.cost for solved in self.solutions if solved.converged)
            if may_stop and large and len(costs) > 1 and math.isclose(*costs[:2], rel_tol=_SAME_OPTIMUM):
                break
            if number < given and self._run(plan, LOCAL):
                continue
            if not (may_stop and costs and plan.mesh.intervals > self._most_intervals):
                self._run(plan, BRIEF_COLD if costs else COLD)

    def run_further(self, guesses: Guesses, count: int | None) -> None:
        """Controls that switch: ``count`` of them, or by default two, and more if the optima differ."""
        most = _SWITCHING_STARTS + _FURTHER_STARTS if count is None else count
        plans = guesses.switching()
        for number in tracked(range(most), "Trying switches"):
            if count is None and number == _SWITCHING_STARTS and len(self.optima()) < 2:
                break
            if (plan := next(plans)) and (count or plan.mesh.intervals <= self._most_intervals):
                self._run(plan, LOCAL)

    def leap(self, guesses: Guesses) -> None:
        """Go on from the best optimum by leaps, and by shifts if it has rivals, while that betters it."""
        for _ in range(_MOST_LEAPS if self.optima() else 0):
            best, *rivals = self.optima()
            plans = itertools.chain(leaps(guesses, best), shifts(guesses, best.plan) if rivals else ())
            for plan in filter(None, plans):
                self._run(plan, LOCAL)
                if not _is_same(self.optima()[0], best):
                    break
            else:
                return

    def optima(self) -> list[MeshSolution]:
        """One solution for each local optimum, the best first."""
        kept: list[MeshSolution] = []
        for solved in sorted((each for each in self.solutions if each.converged), key=lambda each: each.cost):
            if not kept or not _is_same(solved, kept[-1]):
                kept.append(solved)
        return kept

    def _run(self, plan: Plan, policy: Policy) -> bool:
        needed = next((each.solution.iterations for each in self.solutions if each.converged), 0)
        if (patience := min(needed / _USUALLY_NEEDED, _MOST_PATIENCE)) > 1:
            # A concave problem moves about one stage an iteration, so a slow start is no lost one.
            policy = dataclasses.replace(policy, iterations=int(patience * policy.iterations), charged=False)
        self.solutions.append(last := self.solver.solve(plan, policy, seen=self._seen))
        record_start("IPOPT", f"cost {last.cost:.6g}" if last.converged else last.solution.status)
        return last.converged


def _is_same(one: MeshSolution, other: MeshSolution) -> bool:
    """On two meshes one optimum has two costs, as far apart as refining would move either."""
    same_mesh = one.plan.mesh.intervals == other.plan.mesh.intervals
    return abs(one.cost - other.cost) <= (_SAME_OPTIMUM if same_mesh else _CLEARLY_BETTER) * one.cost_size


def _best_refined(solver: Solver, optima: list[MeshSolution], cut_stages: bool) -> Accuracy | None:
    """A coarse mesh can flatter an optimum, so the next is refined too if it then looks better."""
    best: Accuracy | None = None
    for solved in optima:
        if best is not None and solved.cost > best.solved.cost - _CLEARLY_BETTER * best.solved.cost_size:
            break
        refined = refine(solver, solved, cut_stages)
        if refined.solved.converged and (best is None or refined.outranks(best)):
            best = refined
    return best


def _with_pulses(guesses: Guesses, solver: Solver, best: Accuracy) -> Accuracy:
    """Shorten a pulse that is shorter than its stage, while that betters the optimum."""
    for _ in range(_MOST_PULSE_CUTS):
        tried = [
            each for plan in pulses(guesses, best.solved) if (each := solver.solve(plan, LOCAL)).converged
        ]
        if not tried:
            break
        again = refine(
            solver, solver.warm_start(min(tried, key=lambda each: each.cost).plan), cut_stages=True
        )
        if not (again.solved.converged and again.outranks(best)):
            break
        best = again
    return best


def _from_feasible(trials: _Trials, cut_stages: bool) -> Accuracy:
    """A trajectory that merely meets the limits is easier to find, or else it shows the conflict."""
    problem, plans = trials.solver.problem, trials.plans
    hopeless = all(solved.diverged for solved in trials.solutions[: len(plans)])
    if hopeless or not (Retry.FEASIBLE_TRAJECTORY.begin() and (nearest := least_violation(problem, plans))):
        raise no_optimum_error(problem, trials.solutions[0], keeps_limits(problem, plans))
    solver = Solver(problem, nearest)
    accuracy = refine(solver, solver.solve(nearest, COLD), cut_stages)
    if not accuracy.solved.converged:
        if not (feasible := keeps_limits(problem, [nearest, *plans])):
            raise_if_limits_conflict(problem, nearest)
        raise no_optimum_error(problem, accuracy.solved, feasible)
    return accuracy


def _best_window(problem: ControlProblem, stages: int | None, guess: Signals | Run | None) -> ControlProblem:
    """The problem with its horizon kept to the most promising window between two breakpoints.

    Each window tried is solved on a first mesh. If none of them has a solution, the last is taken.
    """
    windows = [dataclasses.replace(problem, horizon=window) for window in problem.windows()]
    costs: dict[int, float] = {}
    untried = set(np.linspace(0, len(windows) - 1, _FIRST_WINDOWS).round().astype(int).tolist())
    best = len(windows) - 1
    while untried and len(windows) > 1:
        for number in tracked(sorted(untried), "Trying horizons"):
            costs[number] = _rough_cost(windows[number], stages, guess)
        tried = sorted(costs)
        best = min(reversed(tried), key=costs.__getitem__)
        place = tried.index(best)
        untried = {(best + other) // 2 for other in tried[max(place - 1, 0) : place + 2]} - costs.keys()
    return windows[best]


def _rough_cost(problem: ControlProblem, stages: int | None, guess: Signals | Run | None) -> float:
    """The cost on a first mesh, from the first guess that leads to a solution."""
    guesses = Guesses(problem, stages)
    for plan in itertools.chain([] if guess is None else [guesses.given(guess)], guesses.constant()):
        solved = Solver(problem, plan).solve(plan, BRIEF_COLD)
        record_start("IPOPT, between two breakpoints", "a solution" if solved.converged else "none")
        if solved.converged:
            return solved.cost
    return math.inf


def _on_equal_stages(guesses: Guesses, best: Accuracy) -> Accuracy:
    """A solve stretches only the time after the last breakpoint. So even the stages, until they stay so."""
    for _ in range(_EVENINGS):
        if np.ptp(np.diff(best.plan.knots)) < _EVEN * best.plan.knots[-1]:
            break
        solver = Solver(guesses.problem, plan := guesses.evened(best.plan))
        if not (again := refine(solver, solver.warm_start(plan), cut_stages=False)).solved.converged:
            break
        best = again
    return best
