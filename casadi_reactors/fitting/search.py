"""The best minimum: from the user's guess and, if that gives a poor one, from elsewhere."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..progress import tracked
from ..solvers.box import sample_box
from .descent import Minimum, Shooting
from .diagnostics import is_doubtful
from .instability import runs_away
from .problem import FitProblem
from .simultaneous import Simultaneous, collocate

_MOST_STARTS = 16
_CONFIDENT = 6
_CONFIRMATION = 3  # of confidence, where a start that merely finds nothing better gives 1
_SAMPLES = 48
_LONG_LOG = 5000  # rows, beyond which fewer points are sampled
_DECADES = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 9, -9)
_ROUGH_RTOL = 1e-4
_SAME = 1e-5


@dataclass
class Search:
    """``starts`` is the number of descents to make; ``None`` makes as many as the results call for."""

    problem: FitProblem
    starts: int | None
    seed: int
    best: Minimum | None = None
    made: int = 0

    def run(self) -> "Search":
        problem = self.problem
        self._offer(Shooting().descend(problem, problem.guess, problem.box))
        if self._is_open() and runs_away(problem, self.best):
            self._collocate()
        if self.starts or self._is_open():
            self._widen()
        return self

    def _is_open(self) -> bool:
        return self.best is None or not self.best.converged or is_doubtful(self.best.model)

    def _collocate(self) -> None:
        """Shooting has the last word if it can hold the same minimum, since it needs no mesh."""
        problem = self.problem
        found = collocate(problem)
        if found is None:
            return
        shot = Shooting().descend(problem, found.trial.values, problem.box)
        holds = (
            shot and shot.converged and shot.model.rank >= found.model.rank and not _beats(found, shot, 10)
        )
        self._offer(shot if holds else found)

    def _widen(self) -> None:
        problem, rng = self.problem, np.random.default_rng(self.seed)
        confidence, waiting = 0, []
        for _ in tracked(range((self.starts or _MOST_STARTS) - self.made), "Further starts"):
            collocated = self.best is not None and isinstance(self.best.method, Simultaneous)
            if not self.starts and (confidence >= _CONFIDENT or collocated):
                break
            waiting = waiting or self._promising(rng)
            if waiting:
                earlier = self.best
                shooting = Shooting(earlier.trial.sse) if earlier and earlier.converged else Shooting()
                found = self._offer(shooting.descend(problem, waiting.pop(0), problem.box))
                confidence = confidence + self._support(found) if self.best is earlier else 0

    def _offer(self, found: Minimum | None) -> Minimum | None:
        self.made += 1
        if found is not None and (self.best is None or _beats(found, self.best)):
            self.best = found
        return found

    def _support(self, found: Minimum | None) -> int:
        """A plateau, on which some unknown has no effect, is reached again and again, and proves nothing."""
        if found is None or self.best is None or not (self.best.converged and self.best.model.felt.all()):
            return 0
        return _CONFIRMATION if _tied(found, self.best) else 1

    def _promising(self, rng: np.random.Generator) -> list[Array]:
        """A few of many points around the guess: those with the best fit, among those that can move."""
        problem = self.problem
        count = max(_SAMPLES * _LONG_LOG // max(len(problem.misfit.measured), _LONG_LOG), 8)
        points = sample_box(problem.box, problem.guess, problem.scales, count, rng)
        signed = np.where(problem.guess != 0, problem.guess, problem.scales)
        # Rate constants tend to be wrong together, by the unit of time, or each by decades of its own.
        together = np.outer(10.0 ** np.array(_DECADES), signed)
        apart = signed * 10 ** (rng.normal(size=points.shape) * rng.choice([0.5, 1, 3], (count, 1)))
        points = np.vstack([together[: count // 2], apart[: count // 2], points[: count // 2]])
        ranked = []
        for point in np.unique(problem.box.clip(points), axis=0):
            if (trial := problem.attempt(point, _ROUGH_RTOL)) is not None:
                effects = np.linalg.norm(trial.jacobian, axis=0) * np.abs(point)
                ranked.append(((effects < 1e-6 * problem.misfit.level).sum(), trial.sse, point))
        return [point for *_, point in sorted(ranked, key=lambda entry: entry[:2])[:6]]


def _tied(one: Minimum, other: Minimum) -> bool:
    both_exact = one.model.exact and other.model.exact
    return both_exact or abs(one.trial.sse - other.trial.sse) <= _SAME * other.trial.sse


def _beats(new: Minimum, old: Minimum, margin: float = 1.0) -> bool:
    """A sound minimum yields only to one that is better by more than ``margin`` residual variances."""
    if _tied(new, old):
        return (new.converged, new.model.rank) > (old.converged, old.model.rank)
    worth = margin * new.trial.sse / len(new.trial.fitted)
    sound = [each.converged and each.model.rank == len(each.trial.values) for each in (new, old)]
    return new.trial.sse + worth * (sound[1] - (sound[0] and not sound[1])) < old.trial.sse
