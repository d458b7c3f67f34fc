"""The bound on the work of one fit, and the sign of life that it gives."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from typing import cast

from ..arrays import Array
from ..progress import tracked
from ..solvers.nlp.ipopt import Solution
from ..solvers.tolerances import RTOL
from .problem import FitProblem, Trial

_MOST_WORK = 2_500_000  # steps of an explicit integrator: half a minute for a small plant
_LEAST_TRIALS = 100  # however costly each is, since one descent from a poor guess needs that many
_MOST_PROGRAM_WORK = 6_000_000  # iterations of IPOPT times its unknowns: half a minute too
_LEAST_ITERATIONS = 450  # however large the mesh; a collocation that succeeds takes about half as many


class Effort:
    """Counts trials, the integrator's steps and IPOPT's iterations, so that no result depends on a clock.

    Shooting and collocation each have their own allowance, since either may succeed where the other fails.

    Attributes:
        failures: The values at which the model failed.
    """

    def __init__(self, progress: Iterator[int] | None = None) -> None:
        self._progress, self.trials, self._work = progress or itertools.count(), 0, 0
        self._iterations, self._program_work = 0, 0
        self.failures: list[Array] = []

    @property
    def spent(self) -> bool:
        return self.trials > _LEAST_TRIALS and self._work > _MOST_WORK

    @property
    def spent_on_collocation(self) -> bool:
        return self._iterations > _LEAST_ITERATIONS and self._program_work > _MOST_PROGRAM_WORK

    def count(self, solution: Solution) -> None:
        self._iterations += solution.iterations
        self._program_work += solution.iterations * len(solution.variables)

    def attempt(self, problem: FitProblem, values: Array, rtol: float = RTOL) -> Trial | None:
        self.trials, before = next(self._progress) + 1, problem.work
        trial = problem.attempt(values, rtol)
        self._work += problem.work - before + problem.work_on_rows
        if trial is None:
            self.failures.append(values)
        return trial


@contextlib.contextmanager
def shown_effort() -> Iterator[Effort]:
    """An `Effort` whose trials a progress bar counts, until the block ends."""
    progress = cast(Generator[int, None, None], tracked(itertools.count(), "Fitting, trials"))
    with contextlib.closing(progress):
        yield Effort(progress)
