"""Numbers with units. A unit is free text until it has to be converted; only then is Pint loaded."""

import functools
import math
import re
from typing import Any, TypeVar

from ..arrays import Array
from ..errors import InputError

Quantity = float | str
"""A number in the variable's own unit, or text such as ``"6.85 degC"``."""

Numbers = TypeVar("Numbers", float, Array)

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
_LONGEST_UNIT = 60
_READ_IN_THOUSANDS = {"W": "kW", "J": "kJ", "Pa": "kPa"}
_SPELLINGS = (
    (r"^-$", ""),
    (r"(?i)(?:[°º]|\bdeg(?:rees?)?)[ _]?C\b|℃|^C$", "degC"),
    (r"(?i)(?:[°º]|\bdeg(?:rees?)?)[ _]?F\b|℉|^F$", "degF"),
    (r"[°º]K\b", "K"),
    (r"(?<=[A-Za-z])([23])\b", r"^\1"),
    (r"\$", "dollar"),
)


def to_number(quantity: object, unit: str, name: str) -> float:
    """The value of ``name`` in its ``unit``, from a number or from text with a unit."""
    if not isinstance(quantity, str):
        try:
            number = float(quantity)  # type: ignore[arg-type]
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"The value of {name} must be one number, not {quantity!r}.") from None
        if math.isnan(number):
            raise InputError(f"The value of {name} must be a number, not {quantity!r}.")
        return number
    match = _NUMBER_AND_UNIT.fullmatch(quantity.replace("−", "-"))
    if match is None:
        raise InputError(f"The value of {name}, {quantity!r}, is not a number with a unit, as in '25 degC'.")
    if re.match(r",?\d", match[2]) and not match[2].startswith("1/"):
        raise InputError(
            f"The value of {name}, {quantity!r}, is ambiguous: write the number with a decimal point "
            "and without a thousands separator."
        )
    return convert(float(match[1]), match[2], unit, name) if match[2] else float(match[1])


def convert(values: Numbers, given: str, wanted: str, name: str) -> Numbers:
    """``values`` of ``name``, taken from the unit ``given`` to the unit ``wanted``."""
    if given.strip() == wanted.strip():
        return values
    import pint

    try:
        converted: Numbers = _registry().convert(values, _parse(given, name), _parse(wanted, name))
    except pint.PintError:
        expected = f"is in {wanted}" if wanted else "is declared without a unit"
        raise InputError(f"{name} {expected}, so it cannot be given in {given or '-'}.") from None
    return converted


def format_quantity(value: float, unit: str = "", digits: int = 4) -> str:
    """A value as an engineer would quote it: ``4835 kW``, ``0.07221``, ``11230 mol``."""
    if unit in _READ_IN_THOUSANDS and abs(value) >= 1e5:
        value, unit = value / 1e3, _READ_IN_THOUSANDS[unit]
    number = f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"
    return number if unit in ("", "-") else f"{number} {unit}"


def label(name: str, unit: str) -> str:
    """The heading of an axis or a column: ``T [K]``."""
    return f"{name} [{unit}]" if unit else name


def _parse(unit: str, name: str) -> Any:
    spelling = unit.strip()
    for pattern, replacement in _SPELLINGS:
        spelling = re.sub(pattern, replacement, spelling)
    # Pint works out towers of powers in whole numbers, which would never end.
    tower = re.search(r"(\^|\*\*)[\s(+\-\d.]*[\s)]*(\^|\*\*)", spelling)
    try:
        if len(unit) > _LONGEST_UNIT or tower:
            raise ValueError(unit)
        return _registry().parse_units(spelling)
    except Exception:  # Pint lets the errors of Python's tokenizer and arithmetic through
        raise InputError(f"The unit {unit[:_LONGEST_UNIT]!r} of {name} is not known.") from None


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("dollar = [currency]")
    return registry
