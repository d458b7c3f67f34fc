"""The choices of observability indices that a geometric observer can work with."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from ...errors import require_free_names
from .output_map import SINGULAR, ObservabilityMap

CONDITION, COMPLEMENT, DECAYS = FACTS = ("condition number", "left to the model", "their error decays")

_MOST_CHOICES = 200


def feasible_indices(seen: ObservabilityMap) -> pd.DataFrame:
    """One choice a row: those that correct the most states first, and then by conditioning."""
    require_free_names(seen.measured, FACTS)
    rows = []
    for choice in _candidates(seen):
        indices = dict(zip(seen.measured, choice, strict=True))
        if seen.smallest_singular_value(indices) > SINGULAR:
            matrix = seen.matrix(indices)
            corrected = seen.corrected_states(matrix)
            complement = ", ".join(name for state, name in enumerate(seen.states) if state not in corrected)
            decays = not seen.undamped(seen.complement_eigenvalues(matrix, corrected))
            rows.append((choice, float(np.linalg.cond(matrix)), complement, decays))
    rows.sort(key=lambda row: (-sum(row[0]), row[1]))
    return pd.DataFrame([(*choice, *facts) for choice, *facts in rows], columns=[*seen.measured, *FACTS])


def lowest_indices(choices: pd.DataFrame, measured: Sequence[str]) -> dict[str, int]:
    """The lowest that use every sensor and leave a stable complement; or else the highest, if any."""
    names = list(measured)
    choices = choices[(choices[names] > 0).all(axis=1)]
    if choices.empty:
        return {}
    stable = choices[choices[DECAYS]]
    best = choices.index[0] if stable.empty else stable[names].sum(axis=1).idxmin()
    return {name: int(choices.loc[best, name]) for name in names}


def _candidates(seen: ObservabilityMap) -> list[tuple[int, ...]]:
    """With many outputs only some choices are tried, and the even one always."""
    basis, evenly = seen.observable_directions()
    if not len(basis):
        return []
    totals = range(len(basis), 0, -1)
    choices = (choice for total in totals for choice in _partitions(total, len(seen.measured)))
    return list(dict.fromkeys([tuple(evenly.values()), *islice(choices, _MOST_CHOICES)]))


def _partitions(total: int, parts: int) -> Iterator[tuple[int, ...]]:
    """The ways to write ``total`` as a sum of ``parts`` counts, the more even ones first."""
    if parts == 1:
        yield (total,)
        return
    for first in sorted(range(total + 1), key=lambda count: abs(count - total / parts)):
        yield from ((first, *rest) for rest in _partitions(total - first, parts - 1))
