"""The result of replaying a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.run import Run
from ..arrays import Array
from ..data import units
from ..errors import unknown_name
from ..results import Summary
from ._estimator import DRAWN, FLAG, REPORTED, Columns
from ._method import Fault, Faults, Method
from ._recording import Recording
from ._screen import GAP

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.style import AxesLike

_MOST_PANELS = 12
_MOST_FAULTS_TOLD = 5
_ENDINGS = ("_hat", "_std", "_predicted")


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Run):
    """Estimates over a log: ``run["c_hat"]``. The table holds no NaN; a bad reading shows the last good one.

    Attributes:
        plant: The estimator's model.
        faults: One row for each stretch of ``flagged`` rows: its variable, reason, start, end and rows.
        prediction_errors: The root mean square, for each measured variable, of the good readings less their
            predictions from the row before; for a laboratory variable, of the samples less the estimates
            that stood when they were drawn.
        lab: The laboratory samples.
    """

    faults: pd.DataFrame
    prediction_errors: pd.Series
    lab: pd.DataFrame

    @property
    def final(self) -> pd.Series:
        """The last estimates and inputs by the plant's names: ``plant.replace(run.final)`` starts there."""
        last = self.table.iloc[-1]
        names = self.plant.names("state", "algebraic", "input", "disturbance")
        values = {name: last.get(f"{name}_hat", last.get(name)) for name in names}
        return pd.Series(values, dtype=float).dropna()

    def summary(self) -> Summary:
        errors = self.prediction_errors.to_frame("root mean square")
        errors["unit"] = [self.plant.unit_of(name) for name in errors.index]
        estimates = self._extremes().loc[[name for name in self.table if name.endswith("_hat")]]
        tables = {"Estimates": estimates, "Prediction errors": errors, "Faults": self.faults}
        headline = f"Replay of {len(self.table)} rows and {len(self.lab)} samples of {self.plant.name}"
        return Summary(headline, tables, self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"faults": self.faults}

    def plot(
        self, names: str | Sequence[str] | None = None, ax: "AxesLike" = None, *, label: str = ""
    ) -> "Figure":
        """One panel for each of ``names``, with its readings and samples, on the axes ``ax`` if given.

        The default is the states and whatever was measured. Flagged rows are shaded. A ``label`` names the
        estimates, to compare several replays on the same axes.
        """
        from ..plots.estimates import plot_estimates

        default = list(dict.fromkeys([*self.plant.names("state"), *self.prediction_errors.index]))
        names = [names] if isinstance(names, str) else names or default[:_MOST_PANELS]
        names = [name.removesuffix("_hat") for name in names]
        for name in (name for name in names if f"{name}_hat" not in self and name not in self):
            raise unknown_name(name, self.table.columns)
        samples = self.lab.set_index(DRAWN)
        flagged = self.table[FLAG].to_numpy() > 0
        return plot_estimates(self.table, samples, flagged, names, self._labels(), ax, label or "estimate")

    def _record(self) -> Mapping[str, Any]:
        return {**super()._record(), "faults": self.faults, "prediction_errors": self.prediction_errors}

    def _unit(self, name: str) -> str:
        stems = (name.removesuffix(ending) for ending in ("", *_ENDINGS))
        return next((self.plant.unit_of(stem) for stem in stems if stem in self.plant), "")

    def _extremes(self) -> pd.DataFrame:
        return super()._extremes().assign(unit=[self._unit(name) for name in self.table])

    def _labels(self) -> dict[str, str]:
        return super()._labels() | {name: units.label(name, self._unit(name)) for name in self.table}


def replay_result(method: Method, recording: Recording, parts: Sequence[Columns], faults: Faults) -> Replay:
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    table.index = pd.Index(recording.times[: len(table)], name="time")
    errors = _prediction_errors(method, table, recording.lab, faults)
    fault_table = _fault_table(recording.times, faults)
    notes = (_fault_note(fault_table, method.model.time_unit), *recording.notes, method.model.description)
    return Replay(method.model, table, tuple(filter(None, notes)), fault_table, errors, recording.lab)


def _prediction_errors(method: Method, table: pd.DataFrame, lab: pd.DataFrame, faults: Faults) -> pd.Series:
    times, errors = table.index.to_numpy(), {}
    for name in method.measured:
        bad = [0, *(row for row, fault in faults if fault.variable == name or fault == GAP)]
        errors[name] = (table[name] - table[f"{name}_predicted"]).reset_index(drop=True).drop(index=bad)
    within = lab[lab[DRAWN].between(times[0], times[-1])]
    for name in within.columns.difference([DRAWN, REPORTED, *errors], sort=False):
        errors[name] = within[name] - np.interp(within[DRAWN], times, table[f"{name}_hat"])
    sizes = {name: np.sqrt((error**2).mean()) for name, error in errors.items()}
    return pd.Series(sizes, dtype=float).dropna()


def _fault_table(times: Array, faults: Faults) -> pd.DataFrame:
    """Consecutive rows with the same fault, as one row each. A gap starts at the row before it."""
    spans: list[tuple[Fault, list[int]]] = []
    latest: dict[Fault, list[int]] = {}
    for row, fault in sorted(faults):
        if fault not in latest or latest[fault][1] < row - 1:
            latest[fault] = [row, row]
            spans.append((fault, latest[fault]))
        latest[fault][1] = row
    rows = [
        (*fault, times[first - (fault == GAP)], times[last], last - first + 1)
        for fault, (first, last) in spans
    ]
    return pd.DataFrame(rows, columns=["variable", "reason", "start", "end", "rows"])


def _fault_note(stretches: pd.DataFrame, time_unit: str) -> str:
    sentences = []
    for variable, reason, start, end, _ in stretches.head(_MOST_FAULTS_TOLD).itertuples(index=False):
        span = "At t =" if start == end else f"From t = {units.format_quantity(start, digits=6)} to"
        sentences.append(f"{span} {units.format_quantity(end, time_unit, digits=6)} {variable} {reason}.")
    if (more := len(stretches) - len(sentences)) > 0:
        sentences.append(f"The table of faults has {more} more.")
    return " ".join(sentences)
