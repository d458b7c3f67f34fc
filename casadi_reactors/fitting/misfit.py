"""How the distance from a measurement to the model becomes a residual."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from ..arrays import Array
from ..data.units import Quantity, to_number
from ..errors import InputError, listing, unknown_name, warn
from ..model.plant import Plant
from .experiment import Experiment

Kind = Literal["absolute", "relative", "log"]
Sigma = Quantity | Mapping[str, Quantity] | None


@dataclass(frozen=True, eq=False)
class Misfit:
    """Residuals are ``weights`` times (model - measured), or times the difference of their logarithms.

    The arrays hold one entry for each measured value: experiment by experiment, and row by row.
    """

    kind: Kind
    measured: Array
    weights: Array
    sigma_given: bool

    @np.errstate(all="ignore")
    def residuals(self, fitted: Array) -> Array:
        errors = np.log(fitted / self.measured) if self.kind == "log" else fitted - self.measured
        return self.weights * errors

    @np.errstate(all="ignore")
    def slopes(self, fitted: Array) -> Array:
        """Of each residual along its own fitted value."""
        return self.weights / fitted if self.kind == "log" else self.weights

    @property
    def level(self) -> float:
        """The length of the residuals if every fitted value were wrong by its own size."""
        return float(np.linalg.norm(self.slopes(self.measured) * self.measured)) or 1.0


def read_misfit(
    plant: Plant, experiments: Sequence[Experiment], names: Sequence[str], kind: Kind, sigma: Sigma
) -> Misfit:
    if kind not in get_args(Kind):
        raise unknown_name(kind, get_args(Kind), "kind of residuals")
    for experiment in experiments:
        _require_usable(experiment, names, kind)
    table = np.vstack([experiment.measured for experiment in experiments])
    units = ["" if kind != "absolute" else plant.unit_of(name) for name in names]
    if sigma is None and len(set(units)) > 1:
        channels = listing(plant.variable(name).label for name in names)
        warn(f"The errors of {channels} are added as they stand, although their units differ. Give sigma.")
    present = ~np.isnan(table)
    weights = np.broadcast_to(1 / _read_sigma(sigma, names, units), table.shape)[present]
    measured = table[present]
    if kind == "relative":
        weights = weights / np.abs(measured)
    return Misfit(kind, measured, weights, sigma_given=sigma is not None)


def _require_usable(experiment: Experiment, names: Sequence[str], kind: Kind) -> None:
    values = experiment.measured
    faults = {
        "is not a finite number": np.isinf(values),
        "is zero, so it has no relative residual": (values == 0) & (kind == "relative"),
        "is not positive, so it has no logarithm": (values <= 0) & (kind == "log"),
    }
    for reason, faulty in faults.items():
        if faulty.any():
            row, channel = np.argwhere(faulty)[0]
            place = experiment.place(names[channel], row)
            raise InputError(f"{place} {reason}. Correct it or leave it empty.")


def _read_sigma(sigma: Sigma, names: Sequence[str], units: Sequence[str]) -> Array:
    if sigma is None:
        return np.ones(len(names))
    by_name = dict(sigma.items()) if hasattr(sigma, "items") else dict.fromkeys(names, sigma)
    if unknown := [name for name in by_name if name not in names]:
        raise unknown_name(unknown[0], names, "measured variable")
    if lacking := [name for name in names if name not in by_name]:
        raise InputError(f"sigma gives no standard deviation for {listing(lacking)}.")
    return np.array([_deviation(by_name[name], unit, name) for name, unit in zip(names, units, strict=True)])


def _deviation(quantity: Quantity, unit: str, name: str) -> float:
    number = to_number(quantity, unit, f"the sigma of {name}")
    if isinstance(quantity, str):
        # A deviation is a difference: 0.5 degC is 0.5 K.
        number -= to_number("0 " + quantity.lstrip(" +-.0123456789eE"), unit, name)
    if not 0 < number < math.inf:
        raise InputError(f"The sigma of {name} must be a positive number, not {quantity!r}.")
    return number
