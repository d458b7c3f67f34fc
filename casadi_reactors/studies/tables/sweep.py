"""[sweep], which runs the verb table nested in it, such as [sweep.simulate], over many cases."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pydantic import ConfigDict, Field

from ...data.units import Quantity
from ...errors import InputError, SolveError, unknown_name
from ...model.plant import Plant
from ...results import Result
from ..case_source import cases_in_file, cases_on_grid, drawn_cases
from ..data_source import DataSource, load_data
from ..problem import parse
from ..runner import run_verb
from ..sweeping.result import Sweep
from ..sweeping.sweep import sweep
from ..sweeping.worker import ERROR, WARNING, Row, figures_of
from ..table import ByName, Names, Study, VerbTable
from . import known_tables


@dataclass(frozen=True)
class _Case:
    """The function that is swept: one run of the verb, and the figures that are collected from it."""

    verb: VerbTable
    study: Study
    paths: Mapping[str, str]

    def __call__(self, /, **values: Quantity) -> Row:
        verb = self.verb.model_copy(update={"values": values})
        figures = figures_of(run_verb(verb, self.study))
        return {name: figures.get(path, float("nan")) for name, path in self.paths.items()} or figures


class SweepTable(VerbTable):
    heading = "sweep"
    model_config = ConfigDict(extra="allow")

    grid: dict[str, Any] | None = None
    random: dict[str, Any] | None = None
    table: DataSource | None = None
    count: int = Field(100, ge=1)
    seed: int = Field(0, ge=0)
    collect: Names | ByName[str] = Field(default_factory=list)
    scheduler: str | None = None
    workers: int | None = Field(None, ge=0, le=1024)
    save: str | None = None

    def run(self, plant: Plant, study: Study) -> Result:
        verb = self._verb()
        if verb.at is not None:
            raise InputError(f"Write at = {verb.at!r} in [sweep] itself, so that the cases start from there.")
        study = dataclasses.replace(study, plant=plant.replace(verb.values))
        cases = self._cases(study.plant, study)
        paths = self.collect if isinstance(self.collect, dict) else {path: path for path in self.collect}
        for name in paths.keys() & {*cases.columns, ERROR, WARNING}:
            raise InputError(f"{name!r} names a column of the sweep already. Collect it under another name.")
        _try_once(_Case(verb, study, {}), paths)

        save = study.path(self.save) if self.save else None
        table = sweep(_Case(verb, study, paths), cases, self.scheduler, workers=self.workers, save=save)
        if table[ERROR].notna().all():
            raise SolveError(f"Every case failed. The first: {table[ERROR].iloc[0]}", table)
        collected = [name for name in table.columns[cases.shape[1] :] if name not in (ERROR, WARNING)]
        units = {name: _unit(paths.get(name, name), plant) for name in table.columns}
        return Sweep(verb.heading, table, list(table.columns[: cases.shape[1]]), collected, units)

    def _verb(self) -> VerbTable:
        verbs = {
            heading: kind
            for heading, kind in known_tables().items()
            if issubclass(kind, VerbTable) and kind is not SweepTable
        }
        nested = self.model_extra or {}
        for key in nested.keys() - verbs.keys():
            raise unknown_name(key, [*SweepTable.model_fields, *verbs], "key or verb")
        if len(nested) != 1:
            raise InputError("Nest exactly one verb in the sweep, such as [sweep.simulate].")
        [(heading, keys)] = nested.items()
        return parse(verbs[heading], keys, f"sweep.{heading}")

    def _cases(self, plant: Plant, study: Study) -> pd.DataFrame:
        if self.grid and not (self.random or self.table):
            return cases_on_grid(self.grid, plant)
        if self.random and not (self.grid or self.table):
            return drawn_cases(self.random, self.count, self.seed, plant)
        if self.table and not (self.grid or self.random):
            return cases_in_file(load_data(self.table, study), plant)
        raise InputError("Give exactly one of grid, random and table.")


def _try_once(case: _Case, paths: Mapping[str, str]) -> None:
    """Mistakes in the file show in the nominal case, before the workers repeat them."""
    try:
        figures = case()
    except SolveError:
        return
    for path in paths.values():
        # Other cases may have more steady states or folds than this one.
        is_in_list = re.sub(r"\.\d+\b.*", ".count", path) in figures
        if path not in figures and not is_in_list:
            raise unknown_name(path, figures, "figure to collect called")


def _unit(path: str, plant: Plant) -> str:
    """The unit of a variable, or of the one in a path such as ``values.T.max``."""
    found = re.fullmatch(r"(?:.*\b(?:values|estimates|gains)\.)?(.+?)(?:\.(?:start|end|min|max))?", path)
    return plant.unit_of(found[1]) if found else ""
