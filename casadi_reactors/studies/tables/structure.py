"""[structure], [rank_outputs], and the checks of input limits."""

from ... import control
from ...analysis.structure.ranking import rank_outputs
from ...analysis.structure.structure import structure
from ...data.units import Quantity
from ...model.plant import Plant
from ...model.variables import GIVEN_ROLES
from ...results import Result
from ..table import ByName, Names, Range, Study, VerbTable


def part_of(loop: Plant, part: Plant) -> Plant:
    """One ``part`` of the ``loop``, such as the plant without its blocks, at the values that the loop has."""
    given = dict(zip(loop.variables, loop.vector.tolist(), strict=False))
    settable = part.names("state", "algebraic", *GIVEN_ROLES)
    return part.replace({name: given[name] for name in settable if name in given})


class Structure(VerbTable):
    heading = "structure"

    outputs: Names
    inputs: Names

    def run(self, plant: Plant, study: Study) -> Result:
        return structure(part_of(plant, study.model), **self.arguments())


class RankOutputs(VerbTable):
    heading = "rank_outputs"

    candidates: list[str] | list[list[str]]
    inputs: Names

    def run(self, plant: Plant, study: Study) -> Result:
        return rank_outputs(part_of(plant, study.model), **self.arguments())


class FoldCriterion(VerbTable):
    heading = "control.fold_criterion"

    inputs: Names
    ranges: ByName[Range]

    def run(self, plant: Plant, study: Study) -> Result:
        return control.fold_criterion(part_of(plant, study.model), **self.arguments())


class SaturationCheck(VerbTable):
    heading = "control.saturation_check"

    starts: ByName[list[Quantity]]
    horizon: Quantity | None = None
    following: ByName[str] | None = None

    def run(self, plant: Plant, study: Study) -> Result:
        return control.saturation_check(plant, **self.arguments())
