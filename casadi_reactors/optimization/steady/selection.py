"""Choosing the answer among the local solves, and holding it against every steady state seen."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...progress import tracked
from .descent import descend
from .infeasibility import never_stable, unfinished
from .kinks import best_on_a_kink
from .problem import Candidate, SteadyProblem
from .stable_search import best_stable_from, decays, default_margin
from .starts import promising


def select_best(problem: SteadyProblem, attempts: Sequence[Candidate], known: Array) -> Candidate:
    """The best local optimum. If a ``known`` steady state beats it, the search goes on from there."""
    best, rival = _best_local_optimum(attempts), _best_feasible(problem, known)
    if rival is not None and not _stands(problem, best, rival):
        best = best_on_a_kink(problem, rival, known)
    if rival is not None and not _stands(problem, best, rival):
        best = descend(problem, rival, lambda centre, region: problem.solve(centre, region=region))
    if best is None or not _stands(problem, best, rival):
        raise unfinished(problem, attempts, known[-1] if rival is None else rival)
    return best


def select_best_stable(problem: SteadyProblem, attempts: Sequence[Candidate], known: Array) -> Candidate:
    """The same among stable points. Unless the best of all is stable, that takes a search of its own."""
    plant, margin = problem.plant, default_margin(problem.plant, known)
    stable = known[[decays(plant, vector, margin) for vector in known]]
    rival = _best_feasible(problem, stable)
    optima = sorted((attempt for attempt in attempts if attempt.converged), key=lambda attempt: attempt.cost)
    candidates = [optimum for optimum in optima if decays(plant, optimum.vector, margin)]
    if not (candidates and candidates[0] is optima[0] and _stands(problem, candidates[0], rival)):
        unstable = {f"{o.cost:.6g}": o.vector for o in optima if o not in candidates}
        starts = [*promising(problem, stable, len(attempts)), *unstable.values()]
        ends = (best_stable_from(problem, start, margin) for start in tracked(starts, "Keeping stable"))
        candidates += [end for end in ends if end is not None]
    best = _best_local_optimum(candidates)
    if best is not None and _stands(problem, best, rival):
        return best
    if rival is not None:
        raise unfinished(problem, attempts, rival)
    raise never_stable(problem, optima[0].vector if optima else known[-1])


def _best_local_optimum(attempts: Sequence[Candidate]) -> Candidate | None:
    optima = sorted((attempt for attempt in attempts if attempt.converged), key=lambda attempt: attempt.cost)
    return next((optimum for optimum in optima if not optimum.optimality.is_saddle), None)


def _best_feasible(problem: SteadyProblem, vectors: Array) -> Array | None:
    feasible = vectors[problem.feasible(vectors)]
    return feasible[np.argmin(problem.assess(feasible)[0])] if len(feasible) else None


def _stands(problem: SteadyProblem, best: Candidate | None, rival: Array | None) -> bool:
    """Whether ``best`` is a true minimum that the feasible steady state ``rival`` does not beat."""
    if best is None or best.optimality.is_saddle:
        return False
    return rival is None or not best.is_worse_than(problem.assess(rival[None])[0][0])
