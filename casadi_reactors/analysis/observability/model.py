"""The model that an estimator works with: its extra states, its sensors and its pace."""

from collections.abc import Sequence
from typing import Literal

import casadi as ca
import numpy as np

from ...arguments.settings import Choice, read_choice
from ...errors import InputError
from ...model.plant import Plant, PlantLike, clocks_of, plant_of
from ...solvers.roots.consistency import consistent, require_finite
from ..spectrum import Spectrum, reduced_jacobians


def estimation_model(plant: PlantLike, estimate: Choice) -> Plant:
    """The plant, consistent, with the parameters or disturbances in ``estimate`` as constant states."""
    plant, names = read_choice(
        plant_of(plant), estimate, "parameter", "disturbance", "input", purpose="estimated"
    )
    if names:
        draft = plant.to_draft()
        for name in names:
            draft.recast(name, "state")
            draft.odes[name] = ca.SX(0.0)
        plant = plant.redrafted(draft)
    if not plant.equations.nx:
        raise InputError(f"{plant.name} has no states. Name the parameters to follow in estimate=[...].")
    plant = consistent(plant)
    require_finite(plant)
    return plant


def uncertain_states(model: Plant) -> list[str]:
    """The states that are to be estimated, which the time is not."""
    return [name for name in model.names("state") if name not in clocks_of(model)]


def measurable(plant: Plant, measured: Sequence[str]) -> list[str]:
    names = plant.require(measured, "state", "algebraic", "output", purpose="measured")
    if not names:
        raise InputError("Name at least one measured variable.")
    return names


def is_linear(plant: Plant, measured: Sequence[str]) -> bool:
    """Whether the equations and the measured outputs are linear in the states and algebraic variables."""
    equations = plant.equations
    jacobian = ca.jacobian(ca.vertcat(equations.residuals, equations.stack(measured)), equations.unknowns)
    return not ca.depends_on(jacobian, equations.unknowns)


def typical_rate(model: Plant, side: Literal["lower", "higher"] = "lower") -> float:
    """The median size of the nonzero eigenvalues, on ``side`` of a tie, or the fastest growth if more."""
    spectrum = Spectrum.at(model)
    if np.isnan(spectrum.growth):
        spectrum = Spectrum.of(
            np.nan_to_num(reduced_jacobians(model, model.names("state"))[0], posinf=0.0, neginf=0.0)
        )
    rates = np.abs(spectrum.nonzero)
    return float(max(np.quantile(rates, 0.5, method=side), spectrum.growth)) if rates.size else 1.0
