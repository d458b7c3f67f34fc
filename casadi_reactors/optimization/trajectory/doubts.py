"""How far an answer may be off, in words."""

from collections.abc import Iterator

from .accuracy import DOUBTFUL, Accuracy


def doubts(accuracy: Accuracy, own_stages: bool) -> Iterator[str]:
    """What stages lose is no fault if the user chose them."""
    if accuracy.doubtful:
        yield mismatch(accuracy)
    if own_stages and (loss := accuracy.stage_losses.sum()) > DOUBTFUL:
        yield (
            f"Refining stopped at {accuracy.plan.stage_count} intervals, as more were too costly or did not "
            f"converge. Shorter ones may better the objective by about {100 * loss:.2g} %. Give intervals= "
            "to choose their number."
        )


def mismatch(accuracy: Accuracy) -> str:
    return f"{_worst(accuracy)}. Look for a kink, a switch or a very fast mode, or shorten the horizon."


def unconfirmed(accuracy: Accuracy) -> str:
    return (
        f"{_worst(accuracy)}, so the run and the objective are the integrator's for the controls found. "
        "They keep the limits, but may not be quite the best."
    )


def _worst(accuracy: Accuracy) -> str:
    errors = accuracy.mismatches
    return f"The finest mesh solved leaves a relative error of {errors.max():.1e} in the {errors.idxmax()}"
