"""The starts and retries behind an answer, which every result lists as ``attempts``."""

import contextlib
import enum
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Attempt(NamedTuple):
    """A row of `Result.attempts`. Its ``kind`` is "start" or "retry"."""

    kind: str
    method: str
    outcome: str = ""


_LOGS: ContextVar[tuple[Counter[Attempt], ...]] = ContextVar("attempts", default=())


class Retry(enum.Enum):
    """Everything that is tried only after a first method has failed or left a doubt.

    Mend the first method before you add one. ``tests/test_retries.py`` must hold a problem for each, which is
    solved with it and not without it.
    """

    CAUTIOUS_INTEGRATION = "integration with a tiny first step, and roots made safe at zero"
    STEPWISE_INTEGRATION = "integration step by step, where a quicker method fails or leaves a doubt"
    IMPLICIT_SENSITIVITIES = "Rosenbrock's method, where Dormand-Prince needs too many steps"
    ROOT_SEARCH = "Newton's method from many starts within the bounds"
    ROOT_OUTSIDE_BOUNDS = "Newton's method from many starts outside the bounds"
    ROW_ROOT_SEARCH = "a search for the algebraic values of rows that Newton's method missed"
    STEP_ROOT_SEARCH = "a search for the algebraic values of an estimate"
    IPOPT_AFTER_FATROP = "IPOPT, where fatrop fails or does not suit"
    RESCALING = "a solve with the variables scaled at the last answer"
    SMOOTHED_KINK = "solves with the kinks smoothed ever less"
    TRUST_REGION = "descent in a trust region from the best steady state seen"
    NON_NEGATIVE_STATES = "bounds of zero under the states that cannot turn negative"
    COLD_RESTART = "a cold start on a finer mesh, where the warm start stalls"
    DOUBLED_BUDGET = "more work than the budget, while no solution is accurate"
    FEASIBLE_TRAJECTORY = "a solve from the trajectory nearest to the limits"
    WITHOUT_BOUNDS = "the nearest trajectory with the bounds of the states relaxed too"
    SIMULATED_CONTROLS = "the integrator's trajectory for the controls found"
    WIDER_SCREENING = "four times as many gains screened"
    COORDINATE_SEARCH = "moving one gain at a time, where IPOPT stalls"
    FINITE_DIFFERENCES = (
        "sensitivities by finite differences, where the equations jump or only simulate runs them"
    )
    COLLOCATION = "collocation, for a plant that amplifies errors"
    COLLOCATION_FROM_SHOOTING = "collocation from the values that shooting found"
    LATE_COLLOCATION = "collocation, where every start of shooting fits poorly"
    FURTHER_STARTS = "further starts, where the first minimum is doubtful"
    OTHER_INITIAL_TIME = "a fit from the other origin of time"

    def begin(self) -> bool:
        """Record that this retry is made, and return True: ``if failed and Retry.TRUST_REGION.begin():``."""
        _record(Attempt("retry", self.value))
        return True


def record_start(method: str, outcome: str, count: int = 1) -> None:
    """Record that ``method`` ran from ``count`` starts, which ended with this ``outcome``."""
    _record(Attempt("start", method, outcome), count)


@contextlib.contextmanager
def recording() -> Iterator[Counter[Attempt]]:
    """Count the attempts that this thread makes within the block. Those of a nested block count in both."""
    log: Counter[Attempt] = Counter()
    token = _LOGS.set((*_LOGS.get(), log))
    try:
        yield log
    finally:
        _LOGS.reset(token)


def _record(attempt: Attempt, count: int = 1) -> None:
    for log in _LOGS.get() if count else ():
        log[attempt] += count
