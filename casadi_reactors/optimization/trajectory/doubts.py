"""What the user is told about a solution of an optimal control problem whose errors stay large."""

from collections.abc import Iterator

import numpy as np

from ...errors import listing
from .accuracy import COST_TOLERANCE, DOUBTFUL, Accuracy
from .solver import SHARPEST

_UNEVEN = 1e-2  # of a stage: a difference that a user would notice


def doubts(accuracy: Accuracy, own_stages: bool) -> Iterator[str]:
    """The warnings about an answer. What stages lose counts only if they are the verb's own."""
    if accuracy.doubtful:
        yield inaccuracy_message(accuracy)
    if accuracy.solved.width > SHARPEST and (error := accuracy.smoothing_error) > DOUBTFUL:
        yield (
            f"A kink in the costs or the final limits could be solved only when rounded, which leaves a "
            f"relative error of {error:.1e} in them."
        )
    if residues := accuracy.unresolved_residues:
        yield (
            f"The objective depends on a residue of {listing(residues)} that is too small to be resolved, so "
            "neither it nor the controls can be trusted. Make the logarithm of the residue the state."
        )
    if (error := accuracy.heel_error) > COST_TOLERANCE:
        yield (
            "A state that is to run out does so very slowly. Its last traces are left, and removing them "
            f"would change the objective by more than {100 * error:.2g} %. Give it a small final limit."
        )
    if not own_stages and np.ptp(lengths := np.diff(accuracy.plan.knots)) > _UNEVEN * lengths.mean():
        yield "The intervals are not equal: beside the signals' breakpoints, equal ones found no horizon."
    if own_stages and (loss := accuracy.stage_losses.sum()) > DOUBTFUL:
        yield (
            f"Refining stopped at {accuracy.plan.stage_count} intervals, as more were too costly or did not "
            f"converge. Shorter ones may better the objective by about {100 * loss:.2g} %. Give intervals= "
            "to choose their number."
        )


def inaccuracy_message(accuracy: Accuracy) -> str:
    """For a solution that the integrator does not confirm."""
    return f"{_worst(accuracy)}. Look for a kink, a switch or a very fast mode, or shorten the horizon."


def simulated_message(accuracy: Accuracy) -> str:
    """For a solution whose trajectory was replaced by `as_simulated`."""
    return (
        f"{_worst(accuracy)}, so the run and the objective are the integrator's for the controls found. "
        "They keep the limits, but may not be quite the best."
    )


def _worst(accuracy: Accuracy) -> str:
    errors = accuracy.mismatches
    return f"The finest mesh solved leaves a relative error of {errors.max():.1e} in the {errors.idxmax()}"
