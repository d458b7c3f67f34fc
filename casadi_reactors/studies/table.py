"""What a table of a problem file is. The tables themselves are in ``tables/``, one method a file."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..analysis.sampled.loop import SampledBlock
from ..arrays import Array
from ..data.units import Quantity, to_number
from ..errors import InputError, unknown_name
from ..model.plant import Plant
from ..results import Result

Value = TypeVar("Value")


def _dotted(table: Any) -> Any:
    """TOML reads the key ``control.rate_T`` as a table within a table; join such keys again."""
    if not isinstance(table, dict):
        return table
    joined: dict[str, Any] = {}
    for key, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) and value else None
        joined |= {key: value} if inner is None else {f"{key}.{rest}": item for rest, item in inner.items()}
    return joined


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


ByName = Annotated[dict[str, Value], BeforeValidator(_dotted)]
Names = Annotated[list[str], BeforeValidator(_listed)]
Range = Annotated[list[Quantity], Field(min_length=2, max_length=2)]
"""[lower, upper]; TOML writes an open side as ``-inf`` or ``inf``."""
Signal = Quantity | ByName[Quantity]
"""A constant, an expression in t, or steps as a table from times to values."""


@dataclass
class Study:
    """What the tables of one file share.

    Attributes:
        model: The plant alone, after its values and holds. Blocks are built from it.
        plant: The model with its continuous ``blocks`` connected. Verbs run on it.
    """

    folder: Path
    model: Plant
    plant: Plant
    blocks: list[Plant] = field(default_factory=list)
    sampled: list[SampledBlock] = field(default_factory=list)
    results: dict[str, Result] = field(default_factory=dict)

    def result(self, name: str) -> Result:
        if name not in self.results:
            raise unknown_name(name, self.results, "earlier result")
        return self.results[name]

    def path(self, written: str) -> Path:
        return resolve(self.folder, written)

    def time(self, quantity: Quantity) -> float:
        return to_number(quantity, self.plant.time_unit, "time")

    def signals(self, signals: Mapping[str, Any]) -> dict[str, Any]:
        """``signals`` as `simulate` takes them: the times of steps are text in TOML."""
        return {
            name: {self.time(t): value for t, value in signal.items()} if isinstance(signal, dict) else signal
            for name, signal in signals.items()
        }


def resolve(folder: Path, written: str) -> Path:
    """A path in a problem file, which is relative to the file and may have been typed on Windows."""
    if not written.isprintable():
        raise InputError(f"The path {written!r} holds a backslash escape. Write it with forward slashes.")
    return folder / Path(written.replace("\\", "/")).expanduser()


class Keys(BaseModel):
    """A table that refuses unknown keys, and takes no text for a number or a switch."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Span(Keys):
    """Evenly spaced times."""

    start: Quantity = 0.0
    end: Quantity
    points: int = Field(501, ge=2, le=10_000_000)


def read_span(times: Span | list[Quantity], study: Study) -> Array:
    if isinstance(times, Span):
        return np.linspace(study.time(times.start), study.time(times.end), times.points)
    return np.array([study.time(time) for time in times])


class Table(Keys):
    """A subclass that sets ``heading``, such as ``"optimize"``, is the table of that name."""

    heading: ClassVar[str] = ""

    def arguments(self, *left_out: str) -> dict[str, Any]:
        """The keys that the file gives, for the function behind the table, whose own defaults then hold."""
        common = {*VerbTable.model_fields, *left_out} if isinstance(self, VerbTable) else set(left_out)
        return {key: value for key, value in self if key in self.model_fields_set - common}


class BlockTable(Table):
    """Makes a controller or an estimator, which joins the plant before any verb runs."""

    @abstractmethod
    def build(self, study: Study) -> Plant | SampledBlock: ...


class VerbTable(Table):
    """Runs a verb.

    Attributes:
        name: Names the result and its files; the default is the heading.
        at: An earlier result, such as an optimum, to move the plant to first.
        values: Other values for this verb alone.
        plot: The arguments of the result's ``plot``.
    """

    name: str | None = Field(None, pattern=r"^\w[\w -]{0,59}$")
    at: str | None = None
    values: ByName[Quantity] = Field(default_factory=dict)
    plot: dict[str, Any] = Field(default_factory=dict)

    @abstractmethod
    def run(self, plant: Plant, study: Study) -> Result: ...
