"""The best minimum: from the guess and, if that gives a doubtful one, by collocation or from elsewhere."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..attempts import Retry, record_start
from ..model.operands import has_switch
from ..verbs import Seed
from .collocation import collocate
from .effort import Effort, shown_effort
from .growth import amplifies_errors, is_reproducible, outruns_the_rows
from .kinks import beyond_a_jump
from .problem import FitProblem
from .shooting import Minimum, Shooting
from .starts import promising_starts
from .statistics import FEW_VALUES, POOR_FIT, LinearModel, explains_little, has_pattern, is_doubtful

_MOST_STARTS = 16  # a minimum that draws a fifth of the starts is then missed 3 times in 100
_CONFIDENT = 6  # two starts that confirm the best, or six that find nothing better
_CONFIRMATION = 3  # of confidence, where a start that merely finds nothing better gives 1
_FIRST_ROUNDS = 2  # in two kinds of coordinates, before instability is looked for
_BRIEF_ROUNDS = 4  # most descents that converge at all do so in these
_LONG_ROUNDS = 7  # for a descent that is nearly there; three are in the coordinates that suit it
_ROUGH_FIT = 0.05  # unexplained; a stable model may be the best imitation of an unstable plant
_SAME = 1e-5  # relative difference of two SSE: what a converged descent may still lack
_APART = 0.2  # sizes of an estimate: nearer values are one flat minimum
_FAILING = 0.15  # of the trials: a descent that merely oversteps a model's range fails less often
_DISAGREEMENT = 0.02  # central differences of a smooth model are a hundred times nearer
_NOISE_OF_DIFFERENCES = 1e4  # times the resolution of the residuals, which the short step magnifies


def find_minimum(problem: FitProblem, starts: int | None, seed: Seed) -> "Search":
    """With exact sensitivities, unless they fail at the guess or where they lead, and differences do not."""
    with shown_effort() as effort:
        search = Search(problem, starts, seed, effort)
        unfit = _needs_differences(problem, problem.guess) or _is_obstructed(search.begin())
        if not (unfit or _is_misled(search.finish())):
            return search
    if not Retry.FINITE_DIFFERENCES.begin():
        return search
    with shown_effort() as effort:
        return Search(replace(problem, by_differences=True), starts, seed, effort).begin().finish()


def _is_misled(search: "Search") -> bool:
    """Whether exact sensitivities fail where the search has ended."""
    if search.best is None or search.best.collocated:
        return False
    return _needs_differences(search.problem, search.best.trial.values) or _is_obstructed(search)


def _is_obstructed(search: "Search") -> bool:
    """Whether the search is held up by trials that fail only for their sensitivities."""
    failures, arrived = search.effort.failures, search.best is not None and search.best.converged
    if arrived or len(failures) <= _FAILING * search.effort.trials:
        return False
    return _needs_differences(search.problem, failures[-1])


def _needs_differences(problem: FitProblem, values: Array) -> bool:
    """Whether only plain runs succeed at ``values``, or they contradict the sensitivities across a switch."""
    if not problem.dynamic or problem.plant.events:  # with events, sensitivities cross every switch
        return False
    exact = problem.attempt(values)
    if exact is not None and (not has_switch(problem.plant.equations) or amplifies_errors(problem, values)):
        return False
    differenced = replace(problem, by_differences=True).attempt(values)
    if exact is None or differenced is None:
        return differenced is not None
    gaps = np.linalg.norm(exact.jacobian - differenced.jacobian, axis=0)
    allowed = _DISAGREEMENT * np.linalg.norm(exact.jacobian, axis=0)
    excess = (gaps - allowed) * problem.sizes_at(values)
    return bool((excess > _NOISE_OF_DIFFERENCES * problem.resolution).any())


@dataclass
class Search:
    """``starts`` is the number of descents to make; ``None`` makes as many as the results call for."""

    problem: FitProblem
    starts: int | None
    seed: Seed
    effort: Effort
    best: Minimum | None = None
    found: list[Minimum | None] = field(default_factory=list)

    def begin(self) -> "Search":
        """A short descent from the guess."""
        self._offer(self._descend(self.problem.guess, _FIRST_ROUNDS))
        return self

    def finish(self) -> "Search":
        unstable = self.problem.dynamic and self._is_open() and self._looks_unstable()
        if unstable and Retry.COLLOCATION.begin():
            self._collocate_until_good()
        self._go_on(_BRIEF_ROUNDS)
        self._cross_jumps()
        if self.starts or (self._needs_further_starts() and Retry.FURTHER_STARTS.begin()):
            self._try_further_starts()
            self._go_on(None)
            self._cross_jumps()
        if (
            self.problem.dynamic
            and not unstable
            and self._is_open()
            and self._is_poor(_ROUGH_FIT)
            and Retry.LATE_COLLOCATION.begin()
        ):
            self._collocate(self.problem.guess, gradually=True)
        if self.best is not None and not self.best.collocated:
            self.best = _with_signs_of_guess(self.best)
        return self

    def twins(self) -> list[Array]:
        """The values at separate minima that fit as well as the best."""
        best = self.best
        if best is None or best.model.undetermined.any():
            return []
        tied = (each.trial.values for each in self.found if each and each.converged and _tied(each, best))
        apart = _APART * best.model.sizes
        return [values for values in tied if (np.abs(values - best.trial.values) > apart).any()]

    @property
    def _is_costly(self) -> bool:
        """Whether a trial integrates, or solves equations."""
        return bool(self.problem.plant.equations.unknowns.numel())

    def _cross_jumps(self) -> None:
        while (best := self.best) is not None:
            if (better := beyond_a_jump(best.model, self.problem.box, self.effort)) is None:
                return
            if (lower := self._descend(better, _FIRST_ROUNDS)) is None or not lower.converged:
                return
            self.best = lower

    def _is_open(self) -> bool:
        """Whether it is worth looking further."""
        return self.best is None or not self.best.converged or is_doubtful(self.best.model)

    def _needs_further_starts(self) -> bool:
        """They are shot, so they cannot improve on a good fit that only collocation could hold."""
        return self._is_open() and (self._is_poor(POOR_FIT) or not (self.best and self.best.collocated))

    def _is_poor(self, share: float) -> bool:
        return self.best is None or not self.best.converged or explains_little(self.best.model, share)

    def _is_far_off(self) -> bool:
        return self.best is None or explains_little(self.best.model, _ROUGH_FIT)

    def _looks_unstable(self) -> bool:
        """Only measured states or algebraic variables show along which course to look.

        Growth that no rows could show tells of wild values, so other starts go first.
        """
        problem, best = self.problem, self.best
        if all(problem.plant.variable(name).role == "output" for name in problem.channels):
            return False
        return best is None or any(
            amplifies_errors(problem, values) and not outruns_the_rows(problem, values)
            for values in (problem.guess, best.trial.values)
        )

    def _descend(self, start: Array, rounds: int) -> Minimum | None:
        """Where trials are costly, only the best descent is followed to its end."""
        to_beat = self.best.trial.sse if self.best and self.best.converged else np.inf
        shooting = Shooting(to_beat, rounds if self._is_costly else None, self.effort)
        return shooting.descend(self.problem, start, self.problem.box)

    def _go_on(self, rounds: int | None) -> None:
        """Continue the best descent if it was cut short."""
        best, problem = self.best, self.problem
        if best and not best.converged and self._is_costly and not best.collocated:
            shooting = Shooting(rounds=rounds, effort=self.effort)
            self.best = shooting.descend(problem, best.trial.values, problem.box)

    def _collocate_until_good(self) -> None:
        """Even a run that runs away may have found the right values, since they delay that longest."""
        shot = self.best
        self._collocate(self.problem.guess, gradually=True)
        if shot is not None and self._is_poor(_ROUGH_FIT) and Retry.COLLOCATION_FROM_SHOOTING.begin():
            self._collocate(shot.trial.values, gradually=False)

    def _collocate(self, start: Array, gradually: bool) -> None:
        """Shooting has the last word if it can hold the same minimum, since it needs no mesh.

        It has it too if a plain run is to be trusted. Where that differs, the jumps of the collocation have
        supplied what the plant lacks, such as the seed of an autocatalysis.
        """
        if self.problem.plant.events:  # collocation would leave them out
            return
        problem, found = self.problem, collocate(self.problem, start, gradually, self.effort)
        if found is None:
            return
        values = found.trial.values
        shot = Shooting(rounds=2).descend(problem, values, problem.box)
        trusted = not amplifies_errors(problem, values) or is_reproducible(problem, found.trial)
        self._offer(shot if shot and (trusted or _holds(shot, found)) else found)

    def _try_further_starts(self) -> None:
        waiting = promising_starts(self.problem, np.random.default_rng(self.seed), self.effort)
        confidence = 0
        for _ in range((self.starts or _MOST_STARTS) - len(self.found)):
            if self.effort.spent or not (self.starts or (confidence < _CONFIDENT and self._is_open())):
                break
            if (start := next(waiting, None)) is None:
                break
            earlier, found = self.best, self._descend(start, _BRIEF_ROUNDS)
            self._offer(found)
            if self.best is not earlier and not self._is_far_off():
                self._go_on(_LONG_ROUNDS)
            confidence = confidence + self._support(found) if self.best is earlier else 0

    def _offer(self, found: Minimum | None) -> None:
        self.found.append(found)
        if found is None:
            record_start(Shooting.name, "the model fails there")
        else:
            ending = "a minimum" if found.converged else "cut short"
            record_start(found.method.name, f"{ending}, with SSE {found.trial.sse:.6g}")
        if found is not None and (self.best is None or _beats(found, self.best)):
            self.best = found

    def _support(self, found: Minimum | None) -> int:
        """A poor minimum may be wide, as a plateau is, so to meet it twice is no evidence for it."""
        if found is None or self.best is None or not self.best.converged:
            return 0
        model, again = self.best.model, _tied(found, self.best)
        if has_pattern(model):
            return int(again and not self._is_poor(_ROUGH_FIT))
        if self._is_poor(_ROUGH_FIT):
            return int(len(model.trial.fitted) >= FEW_VALUES and not model.undetermined.any())
        return _CONFIRMATION if again and model.sensitive.all() else 1


def _with_signs_of_guess(minimum: Minimum) -> Minimum:
    """A model may be blind to the sign of a width or a relaxation time. The guess then tells it."""
    problem, values = minimum.model.problem, minimum.trial.values
    crossed = np.sign(values) * np.sign(problem.guess) < 0
    # Some signs cancel only together, as those of an amplitude and its frequency do.
    together = [crossed] if crossed.sum() > 1 else []
    for group in [*together, *np.diag(crossed)[crossed]]:
        mirrored = np.where(group, -values, minimum.trial.values)
        trial = problem.attempt(problem.box.clip(mirrored))
        if trial and np.linalg.norm(trial.residuals - minimum.trial.residuals) <= problem.resolution:
            minimum = replace(minimum, model=LinearModel(problem, trial))
    return minimum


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
