"""[structure], [rank_outputs], and the checks of input limits."""

from ... import control
from ...analysis.structure.ranking import rank_outputs
from ...analysis.structure.structure import structure
from ...data.units import Quantity
from ...model.plant import Plant
from ...results import Result
from ..table import ByName, Names, Range, Study, VerbTable


class OpenLoopTable(VerbTable):
    """A verb that is about the plant without its controllers, at the values that the loop has."""

    @staticmethod
    def open_loop(plant: Plant, study: Study) -> Plant:
        given = list(plant.variables)[: len(plant.vector)]
        settable = set(study.model.variables) - set(study.model.names("output"))
        return study.model.replace({name: plant[name] for name in given if name in settable})


class Structure(OpenLoopTable):
    heading = "structure"

    outputs: Names
    inputs: Names

    def run(self, plant: Plant, study: Study) -> Result:
        return structure(self.open_loop(plant, study), **self.arguments())


class RankOutputs(OpenLoopTable):
    heading = "rank_outputs"

    candidates: list[str] | list[list[str]]
    inputs: Names

    def run(self, plant: Plant, study: Study) -> Result:
        return rank_outputs(self.open_loop(plant, study), **self.arguments())


class FoldCriterion(OpenLoopTable):
    heading = "control.fold_criterion"

    inputs: Names
    ranges: ByName[Range]

    def run(self, plant: Plant, study: Study) -> Result:
        return control.fold_criterion(self.open_loop(plant, study), **self.arguments())


class SaturationCheck(VerbTable):
    heading = "control.saturation_check"

    starts: ByName[list[Quantity]]
    horizon: Quantity | None = None
    following: ByName[str] | None = None

    def run(self, plant: Plant, study: Study) -> Result:
        return control.saturation_check(plant, **self.arguments())
