"""The choices for a geometric observer whose chains are corrected by laboratory samples."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ..errors import InputError


@dataclass(frozen=True)
class Laboratory:
    """How samples correct a `geometric` observer, as its argument ``lab``.

    The error of a sampled output gets the poles exp(s·Δ), for the roots s of its polynomial and the time Δ
    since the last sample.

    Example:
        >>> geometric(plant, {"T": 1, "Mn": 1}, {"T": 0.5}, lab=Laboratory(["Mn"], deadbeat=True))

    Args:
        outputs: Those in ``indices`` that come from samples. `replay` finds them by itself; `live` cannot.
        deadbeat: Whether they are corrected in the fewest possible samples, whatever their rate.
        spread: Whether their integral states act between samples, or only at them.
        rewind: Whether a sample corrects the estimate where it was drawn, and the observer runs again from
            there. Otherwise the estimate jumps at the report, as published; that rings if the plant is quick.
    """

    outputs: Sequence[str] = ()
    _: KW_ONLY
    deadbeat: bool = False
    spread: bool = True
    rewind: bool = True

    def __post_init__(self) -> None:
        if not self.spread and not self.outputs:
            raise InputError("With spread=False, name the outputs that come from the laboratory.")
