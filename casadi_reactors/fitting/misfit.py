"""How far fitted values are from measured ones, in standard deviations, and how likely the data are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..arguments.deviations import Deviation, read_deviation
from ..arguments.settings import Setting, by_name
from ..arrays import Array, Indices, Mask
from ..data.units import Quantity, to_number, unit_in
from ..errors import InputError, listing, warn
from ..model.plant import Plant
from .data import Experiment

Kind = Literal["absolute", "relative", "log"]

ESTIMATE = "estimate"
GIVEN = -1

_FIRST_SIGMA = 0.02  # of a channel's range, or as a share: usual in a laboratory, and soon corrected
_NOTHING = 1e-30  # of a detection limit: stands in for zero, which has no logarithm
_CERTAIN = 30.0  # standard deviations: the normal tail beyond underflows soon after


@dataclass(frozen=True, eq=False)
class Misfit:
    """The error e is ``weights`` times (model - measured), or times the difference of their logarithms.

    The residual of a plain value is e. Where only a limit is known, its square is -2 ln Φ(side · e), so that
    least squares still maximises the likelihood of Gaussian errors (the Tobit model).

    The arrays hold one entry for each measured value: experiment by experiment, and row by row.

    Attributes:
        sides: -1 where the true value lies below the measured one, 1 where above, and else 0.
        groups: Values with the same number share one unknown factor of their sigma. `GIVEN` marks the rest.
        in_sigmas: Whether the weights hold those factors too, so that the residuals have the variance 1.
    """

    kind: Kind
    measured: Array
    weights: Array
    sides: Array
    groups: Indices
    in_sigmas: bool

    @property
    def sigma_given(self) -> bool:
        return bool((self.groups == GIVEN).all())

    @cached_property
    def censored(self) -> Mask:
        return np.asarray(self.sides != 0)

    @np.errstate(all="ignore")
    def errors(self, fitted: Array) -> Array:
        errors = (
            np.log(self._positive(fitted) / self.measured) if self.kind == "log" else fitted - self.measured
        )
        return self.weights * errors

    @np.errstate(all="ignore")
    def rates(self, fitted: Array) -> Array:
        """The derivative of each error with respect to its own fitted value."""
        return self.weights / self._positive(fitted) if self.kind == "log" else self.weights

    def _positive(self, fitted: Array) -> Array:
        """A reactant that has run out lies below its detection limit, also in logarithms."""
        return np.where(self.sides < 0, np.maximum(fitted, _NOTHING * self.measured), fitted)

    def residuals(self, fitted: Array) -> Array:
        errors, limits = self.errors(fitted), self.censored
        if limits.any():
            errors[limits] = _beyond(errors[limits], self.sides[limits])[0]
        return errors

    def derivatives(self, fitted: Array) -> Array:
        """The derivative of each residual with respect to its own fitted value."""
        rates, limits = self.rates(fitted).copy(), self.censored
        if limits.any():
            rates[limits] *= _beyond(self.errors(fitted)[limits], self.sides[limits])[1]
        return rates

    @cached_property
    def level(self) -> float:
        """The length of the residuals if every fitted value were wrong by its own size."""
        return float(np.linalg.norm(self.rates(self.measured) * self.measured)) or 1.0

    @property
    def typical(self) -> float:
        """The residual of one measured value that is missed by its whole size."""
        return self.level / float(np.sqrt(len(self.measured)))

    def deviance(self, fitted: Array) -> float:
        """-2 ln of the likelihood of the measured values, with each unknown sigma at its likeliest.

        It allows for the weights and for logarithms, so it compares fits that differ in those.
        """
        errors, scales = self.errors(fitted), np.ones(len(fitted))
        for group in np.unique(self.groups[self.groups != GIVEN]):
            members = self.groups == group
            count = (members & ~self.censored).sum()
            scales[members] = max(likeliest_scale(errors[members], self.sides[members], count), 1e-150)
        sigmas = (scales / self.rates(self.measured))[~self.censored]
        return float(_squares(errors / scales, self.sides) + np.log(2 * np.pi * sigmas**2).sum())


def likeliest_scale(errors: Array, sides: Array, freedom: float) -> float:
    """The s that minimises ``freedom`` ln s² + the squared residuals of ``errors``/s."""
    from scipy.optimize import minimize_scalar

    plain = float(np.sqrt(np.sum(errors[sides == 0] ** 2) / freedom))
    if not (sides.any() and plain):
        return plain
    found = minimize_scalar(
        lambda shift: 2 * freedom * shift + _squares(errors / plain * np.exp(-shift), sides), (0.0, 0.1)
    )
    return plain * float(np.exp(found.x))


def _squares(errors: Array, sides: Array) -> float:
    limits = sides != 0
    return float(np.sum(errors[~limits] ** 2) + np.sum(_beyond(errors[limits], sides[limits])[0] ** 2))


@np.errstate(all="ignore")
def _beyond(errors: Array, sides: Array) -> tuple[Array, Array]:
    """The residuals of values that lie beyond a limit, and their derivatives with respect to the errors."""
    from scipy.special import erfcx, log_ndtr

    margins = np.minimum(sides * errors, _CERTAIN)
    lengths = np.sqrt(-2 * log_ndtr(margins))
    hazards = np.sqrt(2 / np.pi) / erfcx(-margins / np.sqrt(2))  # φ/Φ, which neither overflows nor cancels
    return -sides * lengths, hazards / lengths


def share_of_information(margins: Array) -> Array:
    """What is left of a value's information if it is expected so many sigmas inside a detection limit.

    For the margin z that is Φ(z) - z φ(z) + φ(z)²/Φ(-z), by the Tobit model.
    """
    from scipy.special import erfcx, ndtr

    z = margins.clip(-_CERTAIN, _CERTAIN)
    density, hazard = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
    return np.asarray(ndtr(z) + density * (hazard - z))


def read_misfit(
    plant: Plant, experiments: Sequence[Experiment], names: Sequence[str], kind: Kind, sigma: Setting | None
) -> Misfit:
    for experiment in experiments:
        _require_usable(experiment, names, kind)
    table = np.vstack([experiment.measured for experiment in experiments])
    sides = np.vstack([np.column_stack([*map(e.sheet.sides_of, names)])[e.rows] for e in experiments])
    units = ["" if kind != "absolute" else plant.unit_of(name) for name in names]
    present = ~np.isnan(table)
    if sigma is None:
        if len(set(units)) > 1:
            channels = listing(plant.variable(name).label for name in names)
            warn(
                f"The errors of {channels} are added as they stand, although their units differ. Give sigma, "
                f"or sigma={ESTIMATE!r}."
            )
        # Whether a model lies beyond a limit is a matter of standard deviations, so limits need a sigma.
        sigmas = np.full(table.shape, _first_sigma(table, kind) if sides.any() else 1.0)
        groups = np.zeros(table.shape, dtype=np.intp)
    else:
        given = by_name(sigma, names, "measured variable")
        if lacking := [name for name in names if name not in given]:
            raise InputError(f"sigma gives no standard deviation for {listing(lacking)}.")
        sigmas = np.column_stack(
            [_sigmas(experiments, at, name, units[at], kind, given[name]) for at, name in enumerate(names)]
        )
        unknown = [at if given[name] == ESTIMATE else GIVEN for at, name in enumerate(names)]
        groups = np.tile(unknown, (len(table), 1))
    measured = table[present]
    weights = 1 / (sigmas[present] * (np.abs(measured) if kind == "relative" else 1))
    in_sigmas = sigma is not None or bool(sides.any())
    return Misfit(kind, measured, weights, sides[present], groups[present], in_sigmas)


def read_sigma(quantity: Quantity, unit: str, name: str) -> Deviation:
    """As `read_deviation`, but a percentage of a variable that is itself a share counts in points."""
    if unit in ("%", "-") and unit_in(quantity) == "%":
        quantity = to_number(quantity, unit, name)
    return read_deviation(quantity, unit, f"sigma of {name}")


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


def _sigmas(
    experiments: Sequence[Experiment], channel: int, name: str, unit: str, kind: Kind, given: Quantity
) -> Array:
    """The standard deviation in each row of one channel, which for any but absolute residuals is a share."""
    values = np.concatenate([experiment.measured[:, channel] for experiment in experiments])
    if given == ESTIMATE:
        return np.full(len(values), _first_sigma(values, kind))
    if isinstance(given, str) and not re.match(r"\s*[-+−.\d]", given):
        return np.concatenate([_from_column(each, channel, name, unit, kind, given) for each in experiments])
    return _at(read_sigma(given, unit, name), values, name, unit, kind)


def _from_column(
    experiment: Experiment, channel: int, name: str, unit: str, kind: Kind, header: str
) -> Array:
    values, present = experiment.measured[:, channel], experiment.present[:, channel]
    if not present.any():
        return np.ones(len(values))
    numbers, stated = experiment.sheet.deviations(header, experiment.rows[present])
    numbers = numbers[experiment.rows]
    # A column that states no unit has that of the measurements beside it.
    if not stated and kind == "absolute":
        stated = experiment.sheet.stated_unit(name)
    if kind != "absolute" and stated not in ("", "-", "%"):
        raise InputError(f"With {kind} residuals sigma is a share, but the column {header!r} is in {stated}.")
    one = read_sigma(f"1 {stated}" if unit or stated == "%" else 1.0, unit, name)
    return numbers * _at(one, values, name, unit, kind)


def _at(deviation: Deviation, values: Array, name: str, unit: str, kind: Kind) -> Array:
    if kind != "absolute":
        return np.full(len(values), deviation.amount)
    if deviation.relative and (values == 0).any():
        raise InputError(
            f"The sigma of {name} is a percentage, but a measurement is zero. Give it in "
            f"{unit or 'its unit'}."
        )
    return deviation.at(values)


def _first_sigma(values: Array, kind: Kind) -> float:
    known = values[~np.isnan(values)]
    if kind != "absolute" or not known.size:
        return _FIRST_SIGMA
    return _FIRST_SIGMA * float(np.ptp(known) or np.abs(known).max() or 1.0)
