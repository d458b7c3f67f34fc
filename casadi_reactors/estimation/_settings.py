"""Reading the tuning that estimators take for all variables at once or by name."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..data.units import Quantity, to_number
from ..errors import InputError, unknown_name
from ..model.plant import Plant

Setting = Quantity | Mapping[str, Quantity] | None
"""One value for all, or values by name."""


def by_name(setting: Setting, names: Sequence[str]) -> dict[str, Quantity]:
    if setting is None:
        return {}
    return dict(setting) if isinstance(setting, Mapping | pd.Series) else dict.fromkeys(names, setting)


def positive(
    setting: Setting, names: Sequence[str], what: str, unit: str = "", or_zero: bool = False
) -> dict[str, float]:
    """The numbers that ``setting`` gives for any of ``names``."""
    numbers = {}
    for name, quantity in by_name(setting, names).items():
        if name not in names:
            raise unknown_name(name, names, f"{what} for")
        numbers[name] = to_number(quantity, unit, f"the {what} of {name}")
        if not 0 <= numbers[name] < math.inf or not (numbers[name] or or_zero):
            raise InputError(f"The {what} of {name} must be a positive number, not {quantity}.")
    return numbers


def chosen(choice: bool | Sequence[str] | Mapping[str, bool], names: Sequence[str], what: str) -> set[str]:
    """All of ``names``, none, or those listed in ``choice``."""
    if isinstance(choice, bool | np.bool_):
        return set(names if choice else ())
    if isinstance(choice, Mapping):
        choice = [name for name, wanted in choice.items() if wanted]
    listed = [choice] if isinstance(choice, str) else list(choice)
    for name in listed:
        if name not in names:
            raise unknown_name(name, names, what)
    return set(listed)


def rate_unit(model: Plant) -> str:
    return f"1/{model.time_unit}" if model.time_unit else ""
