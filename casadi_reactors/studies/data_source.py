"""How a problem file names a data file: by its path, or by a table with the path and how to read it."""

from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import Field

from ..data.reader import read_table
from .table import Keys, Names, Study


class DataFile(Keys):
    """A path with the keywords of `read_table`."""

    path: str
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    missing: Names = Field(default_factory=list)
    units: dict[str, str] | None = None
    historian: dict[str, str] | None = None


DataSource = str | DataFile


def load_data(source: DataSource, study: Study) -> Path | pd.DataFrame:
    """``source`` as the verbs take it."""
    if isinstance(source, str):
        return study.path(source)
    return read_table(study.path(source.path), **source.model_dump(exclude={"path"}))
