"""Dynamic extension: integrators on the inputs that act too early for the others to be of use."""

import casadi as ca

from ...model.plant import Plant
from ...model.variables import Variable
from .chains import Chains

RATE = ".rate"
"""``q.rate`` is dq/dt, once the input ``q`` has become a state."""

_MOST_ROUNDS = 3


def extended(chains: Chains) -> Chains | None:
    """The same outputs on the plant with the integrators that make the decoupling matrix regular, if any do.

    Each round delays the inputs that enter the dependent rows. Combinations of inputs are not tried.
    """
    for _ in range(_MOST_ROUNDS):
        _, early = chains.dependence()
        if not 0 < len(early) < len(chains.inputs) or len(chains.inputs) != len(chains.outputs):
            break
        inputs = [name + RATE if name in early else name for name in chains.inputs]
        chains = Chains(with_integrators(chains.plant, early), chains.outputs, inputs)
        if chains.regular:
            return chains
    return None


def with_integrators(plant: Plant, inputs: list[str]) -> Plant:
    """Each of ``inputs`` becomes a state, and its rate a new input that starts at zero."""
    draft = plant.to_draft()
    for name in inputs:
        unit, rate = plant.unit_of(name), name + RATE
        rate_unit = f"({unit})/{plant.time_unit}" if unit and plant.time_unit else ""
        draft.recast(name, "state")
        draft.variables[rate] = Variable(rate, "input", rate_unit, description=f"rate of change of {name}")
        draft.values[rate] = 0.0
        draft.odes[name] = draft.expressions[rate] = ca.SX.sym(rate)
    return Plant.from_draft(draft, plant.name, plant.time_unit, plant.description)
