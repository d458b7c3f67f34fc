"""[optimal_control], [tune] and [control.nmpc]."""

from typing import Any

from pydantic import Field, TypeAdapter

from ... import control
from ...analysis.sampled.loop import SampledBlock
from ...data.units import Quantity
from ...errors import InputError
from ...model.plant import Plant
from ...optimization.trajectory.optimal_control import optimal_control
from ...optimization.tuning.tune import tune
from ...results import Result
from ..table import BlockTable, ByName, Keys, Names, Range, Signal, Study, VerbTable
from .control import Model


class OptimalControl(VerbTable):
    heading = "optimal_control"

    horizon: Quantity | Range
    controls: Names
    maximize: str | None = None
    minimize: str | None = None
    running_cost: str | None = None
    limits: ByName[Range] | None = None
    final: ByName[Quantity | Range] | None = None
    intervals: int | None = None
    rate_limits: ByName[Quantity | Range] | None = None
    signals: dict[str, Signal] = Field(default_factory=dict)

    def run(self, plant: Plant, study: Study) -> Result:
        return optimal_control(plant, signals=study.signals(self.signals), **self.arguments("signals"))


class Scenario(Keys):
    """Any key but these is a variable's name, with a value or a formula."""

    model_config = Keys.model_config | {"extra": "allow"}

    signals: dict[str, Signal] = Field(default_factory=dict)
    noise: ByName[float] = Field(default_factory=dict)
    noise_period: Quantity | None = None
    seed: int | None = Field(None, ge=0)

    def entries(self, study: Study) -> dict[str, Any]:
        values = TypeAdapter(ByName[Any]).validate_python(self.model_extra)
        settings = self.model_dump(include=set(Scenario.model_fields), exclude_none=True)
        return {"values": values, **settings, "signals": study.signals(self.signals)}


class Tune(VerbTable):
    heading = "tune"

    gains: ByName[Range]
    horizon: Quantity
    running_cost: str
    limits: ByName[Range] | None = None
    scenarios: list[Scenario] = Field(default_factory=list)
    validation: list[Scenario] = Field(default_factory=list)
    worst: bool | None = None
    seed: int | None = Field(None, ge=0)

    def run(self, plant: Plant, study: Study) -> Result:
        if study.sampled:
            raise InputError("Only continuous blocks can be tuned. Leave out the period of each.")
        return tune(
            plant,
            scenarios=[scenario.entries(study) for scenario in self.scenarios],
            validation=[scenario.entries(study) for scenario in self.validation],
            **self.arguments("scenarios", "validation"),
        )


class Nmpc(BlockTable):
    heading = "control.nmpc"

    model: Model = Model()
    inputs: Names
    period: Quantity
    steps: int | None = None
    setpoints: dict[str, Signal] = Field(default_factory=dict)
    weights: ByName[float] | None = None
    move_weights: ByName[float] | None = None
    running_cost: str | None = None
    end_cost: str | None = None
    limits: ByName[Range] | None = None
    penalties: ByName[float] | None = None
    rate_limits: ByName[Quantity | Range] | None = None
    signals: dict[str, Signal] = Field(default_factory=dict)
    estimated: Names | bool | None = None
    feedforward: bool | None = None
    offset_free: bool | None = None
    elements: int | None = None
    degree: int | None = None

    def build(self, study: Study) -> SampledBlock:
        return control.nmpc(
            self.model.of(study),
            setpoints=study.signals(self.setpoints),
            signals=study.signals(self.signals),
            **self.arguments("model", "setpoints", "signals"),
        )
