"""The tables that make controllers, such as [control.linearizing]."""

from abc import abstractmethod
from typing import Any, Literal

from pydantic import Field

from ... import control, estimation, plants
from ...analysis.sampled.loop import SampledBlock
from ...data.units import Quantity
from ...errors import InputError
from ...model.plant import Plant
from ..plant_source import load_plant
from ..table import BlockTable, ByName, Keys, Names, Range, Signal, Study

Gains = Quantity | ByName[Quantity]


class Model(Keys):
    """What a controller believes: another ``plant`` with its ``options``, or other ``values``."""

    plant: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    values: ByName[Quantity] = Field(default_factory=dict)

    def of(self, study: Study) -> Plant:
        if self.plant is None:
            if self.options:
                raise InputError("A model with options must name its plant too.")
            return study.model.replace(self.values)
        model, true = load_plant(self.plant, study.folder, self.options), study.model
        inputs = [v for v in map(true.variable, true.names("input")) if v.name in model]
        model = model.with_bounds({v.name: (v.lower, v.upper) for v in inputs})
        shared = {name: true[name] for name in list(true.variables)[: len(true.vector)] if name in model}
        return model.replace(
            {n: v for n, v in shared.items() if n not in model.names("output")} | self.values
        )


class Controller(BlockTable):
    """With a ``period`` the controller is sampled, and ``signals`` move its set points."""

    model: Model = Model()
    period: Quantity | None = None
    signals: dict[str, Signal] = Field(default_factory=dict)

    @abstractmethod
    def design(self, model: Plant, study: Study, arguments: dict[str, Any]) -> Plant: ...

    def build(self, study: Study) -> Plant | SampledBlock:
        block = self.design(self.model.of(study), study, self.arguments(*Controller.model_fields))
        if self.period is not None:
            return control.sampled(block, self.period, signals=study.signals(self.signals))
        if self.signals:
            raise InputError("Without a period, the signals of set points belong in [simulate].")
        return block


class DerivedController(Controller):
    setpoints: ByName[Quantity] | Names
    inputs: Names
    rate: Gains
    limits: ByName[Range] | None = None
    name: str | None = None


class PolynomialController(DerivedController):
    damping: Gains | None = None
    integral: bool | None = None
    anti_windup: bool | None = None


class Linearizing(PolynomialController):
    heading = "control.linearizing"

    feedforward: Names | None = None
    estimated: Names | bool | None = None
    extend: bool | None = None

    def design(self, model: Plant, study: Study, arguments: dict[str, Any]) -> Plant:
        return control.linearizing(model, **arguments)


class Linear(PolynomialController):
    heading = "control.linear"

    decentralized: bool | None = None

    def design(self, model: Plant, study: Study, arguments: dict[str, Any]) -> Plant:
        return control.linear(model, **arguments)


class ObserverPi(DerivedController):
    heading = "control.observer_pi"

    observer_rate: Gains | None = None

    def design(self, model: Plant, study: Study, arguments: dict[str, Any]) -> Plant:
        return control.observer_pi(model, **arguments)


class PassiveCascade(Controller):
    heading = "plants.passive_cascade"

    setpoints: ByName[Quantity] | None = None
    feedback: Literal["state", "output"] | None = None

    def design(self, model: Plant, study: Study, arguments: dict[str, Any]) -> Plant:
        return plants.passive_cascade(model, start=study.model, **arguments)


class Calorimetric(BlockTable):
    heading = "estimation.calorimetric"

    capacities: ByName[Quantity]
    inflows: ByName[Quantity]
    rate: Quantity
    damping: float | None = None
    released: str | None = None
    exchanged: str | None = None

    def build(self, study: Study) -> Plant:
        return estimation.calorimetric(study.model, **self.arguments())
