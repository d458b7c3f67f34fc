"""Tables written so that a spreadsheet takes no text for a formula."""

from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """``table`` as CSV. A byte-order mark is added only where a spreadsheet needs it to read the text."""
    safe = table.rename(index=_as_text, columns=_as_text).rename_axis(index=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].map(_as_text))
    text: str = safe.to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell != "-" and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
