"""The best minimum: from the guess and, if that gives a doubtful one, by collocation or from elsewhere."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...progress import tracked
from ..problem import FitProblem
from ..quality import POOR_FIT, explains_little, is_doubtful
from .descent import Minimum, Shooting
from .instability import runs_away
from .jumps import slopes_miss_a_jump
from .simultaneous import collocate
from .starts import promising_starts

_MOST_STARTS = 16
_CONFIDENT = 6
_CONFIRMATION = 3  # of confidence, where a start that merely finds nothing better gives 1
_FIRST_ROUNDS = 2
_BRIEF_ROUNDS = 4
_ROUGH_FIT = 0.05  # unexplained; a stable model may be the best imitation of an unstable plant
_SAME = 1e-5  # relative difference of two SSE
_APART = 0.2  # sizes of an estimate


def find_minimum(problem: FitProblem, starts: int | None, seed: int) -> "Search":
    """With exact slopes, unless they miss a jump of the equations, at the guess or where they lead."""
    if not slopes_miss_a_jump(problem, problem.guess):
        search = Search(problem, starts, seed).run()
        if search.best is None or not slopes_miss_a_jump(problem, search.best.trial.values):
            return search
    return Search(replace(problem, by_differences=True), starts, seed).run()


@dataclass
class Search:
    """``starts`` is the number of descents to make; ``None`` makes as many as the results call for."""

    problem: FitProblem
    starts: int | None
    seed: int
    best: Minimum | None = None
    found: list[Minimum | None] = field(default_factory=list)

    def run(self) -> "Search":
        self._offer(self._descend(self.problem.guess, _FIRST_ROUNDS))
        unstable = self.problem.dynamic and self._is_open() and self._runs_away()
        if unstable:
            self._collocate_until_good()
        self._go_on(_BRIEF_ROUNDS)
        if self.starts or self._needs_further_starts():
            self._try_further_starts()
            self._go_on(None)
        if self.problem.dynamic and not unstable and self._is_open() and self._is_poor(_ROUGH_FIT):
            self._collocate(self.problem.guess, gently=True)
        return self

    def twins(self) -> list[Array]:
        """The values at separate minima that fit as well as the best."""
        best = self.best
        if best is None or best.model.undetermined.any():
            return []
        tied = (each.trial.values for each in self.found if each and each.converged and _tied(each, best))
        apart = _APART * best.model.sizes
        return [values for values in tied if (np.abs(values - best.trial.values) > apart).any()]

    def _is_open(self) -> bool:
        """Whether it is worth looking further."""
        return self.best is None or not self.best.converged or is_doubtful(self.best.model)

    def _needs_further_starts(self) -> bool:
        """They are shot, so they cannot improve on a good fit that only collocation could hold."""
        return self._is_open() and (self._is_poor(POOR_FIT) or not (self.best and self.best.collocated))

    def _is_poor(self, share: float) -> bool:
        return self.best is None or not self.best.converged or explains_little(self.best.model, share)

    def _runs_away(self) -> bool:
        problem, best = self.problem, self.best
        return best is None or runs_away(problem, problem.guess) or runs_away(problem, best.trial.values)

    def _descend(self, start: Array, rounds: int) -> Minimum | None:
        """Runs are costly, so only the best descent of a plant with states is followed to its end."""
        to_beat = self.best.trial.sse if self.best and self.best.converged else np.inf
        shooting = Shooting(to_beat, rounds if self.problem.dynamic else None)
        return shooting.descend(self.problem, start, self.problem.box)

    def _go_on(self, rounds: int | None) -> None:
        """Continue the best descent if it was cut short."""
        best, problem = self.best, self.problem
        if best and not best.converged and problem.dynamic and not best.collocated:
            self.best = Shooting(rounds=rounds).descend(problem, best.trial.values, problem.box)

    def _collocate_until_good(self) -> None:
        """Even a run that runs away may have found the right values, since they delay that longest."""
        shot = self.best
        self._collocate(self.problem.guess, gently=True)
        if shot is not None and self._is_poor(_ROUGH_FIT):
            self._collocate(shot.trial.values, gently=False)
        if self._is_poor(_ROUGH_FIT):
            self._collocate(self.problem.guess, gently=False)

    def _collocate(self, start: Array, gently: bool) -> None:
        """Shooting has the last word if it can hold the same minimum, since it needs no mesh."""
        problem, found = self.problem, collocate(self.problem, start, gently)
        if found is None:
            return
        shot = Shooting(rounds=2).descend(problem, found.trial.values, problem.box)
        stable = not runs_away(problem, found.trial.values)
        self._offer(shot if shot and (stable or _holds(shot, found)) else found)

    def _try_further_starts(self) -> None:
        waiting = promising_starts(self.problem, np.random.default_rng(self.seed))
        confidence = 0
        for _ in tracked(range((self.starts or _MOST_STARTS) - len(self.found)), "Further starts"):
            if confidence >= _CONFIDENT and not self.starts:
                break
            if (start := next(waiting, None)) is None:
                break
            earlier, found = self.best, self._descend(start, _BRIEF_ROUNDS)
            self._offer(found)
            confidence = confidence + self._support(found) if self.best is earlier else 0

    def _offer(self, found: Minimum | None) -> None:
        self.found.append(found)
        if found is not None and (self.best is None or _beats(found, self.best)):
            self.best = found

    def _support(self, found: Minimum | None) -> int:
        """A plateau, on which some unknown has no effect, is reached again and again, and proves little."""
        if found is None or self.best is None or not self.best.converged:
            return 0
        if self.best.model.undetermined.any() and explains_little(self.best.model):
            return 0
        return _CONFIRMATION if self.best.model.felt.all() and _tied(found, self.best) else 1


def _tied(one: Minimum, other: Minimum) -> bool:
    both_exact = one.model.exact and other.model.exact
    return both_exact or abs(one.trial.sse - other.trial.sse) <= _SAME * other.trial.sse


def _beats(new: Minimum, old: Minimum, margin: float = 1.0) -> bool:
    """A sound minimum yields only to one that is better by more than ``margin`` residual variances."""
    if _tied(new, old):
        return (new.converged, new.model.rank) > (old.converged, old.model.rank)
    worth = margin * new.trial.sse / len(new.trial.fitted)
    if _is_sound(old):
        return new.trial.sse + worth < old.trial.sse
    if _is_sound(new):
        return new.trial.sse - worth < old.trial.sse
    return new.trial.sse < old.trial.sse


def _holds(shot: Minimum, collocated: Minimum) -> bool:
    """Growing errors show in shooting as a worse fit, or as a rank that is lost."""
    return shot.converged and shot.model.rank >= collocated.model.rank and not _beats(collocated, shot, 10)


def _is_sound(minimum: Minimum) -> bool:
    return minimum.converged and not minimum.model.undetermined.any()
