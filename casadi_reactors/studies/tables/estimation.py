"""[observability], the tables that make estimators, such as [estimation.geometric], and [replay]."""

from abc import abstractmethod
from typing import Any

from pydantic import Field

from ... import estimation, plants
from ...analysis.observability.observability import observability
from ...analysis.run import Run
from ...data.units import Quantity
from ...errors import InputError
from ...estimation._estimator import Estimator
from ...estimation._observer import Observer
from ...estimation._replay import replay
from ...model.plant import Plant
from ...results import Result
from ..data_source import DataSource, load_data
from ..table import BlockTable, ByName, Keys, Names, Study, VerbTable
from .control import Gains, Model
from .structure import part_of


class Observability(VerbTable):
    heading = "observability"

    measured: Names
    estimate: Names | None = None
    along: str | None = None

    def run(self, plant: Plant, study: Study) -> Result:
        run = None if self.along is None else study.result(self.along)
        if run is not None and not isinstance(run, Run):
            raise InputError(f"along = {self.along!r} names a result that is not a run.")
        return observability(part_of(plant, study.model), along=run, **self.arguments("along"))


class EstimatorTable(BlockTable):
    """The keys that all three estimators have. ``model`` is what the estimator believes."""

    model: Model = Model()
    measured: Names | None = None
    estimate: Names | None = None
    period: Quantity | None = None
    valid: Names | None = None
    frozen_after: int | None = None

    @abstractmethod
    def design(self, model: Plant, arguments: dict[str, Any]) -> Plant | Estimator: ...

    def build(self, study: Study) -> Plant | Estimator:
        return self.design(self.model.of(study), self.arguments("model"))


class Laboratory(Keys):
    outputs: Names | None = None
    deadbeat: bool | None = None
    spread: bool | None = None
    rewind: bool | None = None


class Geometric(EstimatorTable):
    """With any of the keys of `live`, the observer is sampled and not connected."""

    heading = "estimation.geometric"

    indices: ByName[int] | None = None
    rate: Gains | None = None
    damping: Gains | None = None
    integral: bool | Names | None = None
    settling: Gains | None = None
    lab: Names | Laboratory | None = None
    filters: ByName[Quantity] | None = None
    unmeasured: Names | None = None
    exact: bool | None = None

    def design(self, model: Plant, arguments: dict[str, Any]) -> Plant | Estimator:
        sampling = {
            key: arguments.pop(key) for key in ("period", "valid", "frozen_after") if key in arguments
        }
        if isinstance(self.lab, Laboratory):
            arguments["lab"] = estimation.Laboratory(**self.lab.model_dump(exclude_unset=True))
        observer = estimation.geometric(model, **arguments)
        return estimation.live(observer, **sampling) if sampling else observer


class Ekf(EstimatorTable):
    heading = "estimation.ekf"

    measured: Names
    sigma: Gains | None = None
    drift: Gains | None = None
    uncertainty: Gains | None = None

    def design(self, model: Plant, arguments: dict[str, Any]) -> Estimator:
        return estimation.ekf(model, **arguments)


class Mhe(Ekf):
    heading = "estimation.mhe"

    horizon: int | None = None

    def design(self, model: Plant, arguments: dict[str, Any]) -> Estimator:
        return estimation.mhe(model, **arguments)


class Replay(VerbTable):
    """Runs the file's one estimator."""

    heading = "replay"

    log: DataSource
    lab: DataSource | None = None
    columns: ByName[str] | None = None

    def run(self, plant: Plant, study: Study) -> Result:
        lab = None if self.lab is None else load_data(self.lab, study)
        return replay(self.estimator(plant, study), load_data(self.log, study), lab, columns=self.columns)

    def estimator(self, plant: Plant, study: Study) -> Plant | Estimator:
        found = [
            block for block in (*study.blocks, *study.sampled) if isinstance(block, Observer | Estimator)
        ]
        if len(found) != 1:
            raise InputError(
                f"A replay needs one estimator, and this file has {len(found)}. Give one of the tables "
                "[estimation.geometric], [estimation.ekf] and [estimation.mhe]."
            )
        if isinstance(found[0], Observer):
            return part_of(plant, found[0])
        if self.at or self.values:
            raise InputError("Give a sampled estimator its values in its own table, as model.values.")
        return found[0]


class AlkydSensor(Replay):
    """Replays a log through the soft sensor, whose ``laws`` are the names of earlier fits."""

    heading = "plants.alkyd_sensor"

    laws: Names = Field(default_factory=list)
    target: Quantity | None = None
    fouling: bool | None = None
    eta: Quantity | None = None
    k: Quantity | None = None

    def estimator(self, plant: Plant, study: Study) -> Estimator:
        laws: list[Any] = [plant, *map(study.result, self.laws)]
        return plants.alkyd_sensor(*laws, **self.arguments("laws", *Replay.model_fields))
