"""The least-squares problem of a fit: its unknowns, and the residuals and their Jacobian at given values."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from ..box import Box
from ..data.units import format_quantity
from ..errors import InputError, SolveError, listing
from ..model.operands import EXPONENTS, enters, share_a_term
from ..model.plant import Plant
from ..solvers.integrate.sensitivity import Differences, Sensitivity
from ..solvers.tolerances import EPSILON, RTOL
from .branches import nearest_roots
from .data import Experiment
from .misfit import Misfit

_LARGEST = 1e100  # its square must not overflow
_ROWS_A_STEP = 10  # to evaluate so many rows takes about as long as one step
_ROOT_SEARCH = 4000  # steps, for the batches of Newton's method in `nearest_roots`


@dataclass(frozen=True, eq=False)
class Trial:
    """The model at one set of ``values`` of the unknowns."""

    values: Array
    fitted: Array
    residuals: Array
    jacobian: Array

    @cached_property
    def sse(self) -> float:
        return float(self.residuals @ self.residuals)


@dataclass(frozen=True, eq=False)
class FitProblem:
    """The unknowns are the ``estimated`` variables, of which the ``separate`` count once for each experiment.

    Sensitivities are exact, unless they are taken ``by_differences``.
    """

    experiments: Sequence[Experiment]
    estimated: Sequence[str]
    channels: Sequence[str]
    misfit: Misfit
    separate: Collection[str]
    by_differences: bool = False

    @property
    def plant(self) -> Plant:
        return self.experiments[0].plant

    @property
    def dynamic(self) -> bool:
        return bool(self.plant.equations.nx)

    @cached_property
    def variables(self) -> list[str]:
        """The plant's name for each unknown."""
        count = len(self.experiments)
        return [name for name in self.estimated for _ in range(count if name in self.separate else 1)]

    @cached_property
    def slots(self) -> Indices:
        """[experiment, estimated variable]: its position among the unknowns."""
        first = np.array([self.variables.index(name) for name in self.estimated])
        is_separate = [name in self.separate for name in self.estimated]
        return np.asarray(first + np.outer(np.arange(len(self.experiments)), is_separate))

    @cached_property
    def names(self) -> list[str]:
        """With several experiments, the separate c of the second is ``c[2]``."""
        return [
            f"{name}[{slot - self.variables.index(name) + 1}]" if self.variables.count(name) > 1 else name
            for slot, name in enumerate(self.variables)
        ]

    @property
    def units(self) -> list[str]:
        return [self.plant.unit_of(name) for name in self.variables]

    @property
    def logged(self) -> list[str]:
        """What a column drives in some experiment."""
        return list(dict.fromkeys(name for each in self.experiments for name in each.log.names))

    @cached_property
    def box(self) -> Box:
        return self.plant.box[np.array([self.plant.index(name) for name in self.variables])]

    @cached_property
    def guess(self) -> Array:
        """What the experiments share is taken from the first."""
        values = np.zeros(len(self.names))
        for experiment, slots in reversed(list(zip(self.experiments, self.slots, strict=True))):
            values[slots] = [experiment.plant[name] for name in self.estimated]
        return self.box.clip(values)

    @cached_property
    def scales(self) -> Array:
        """The size of each guess, or of an ordinary value where the guess is zero."""
        ordinary = [self.plant.variable(name).scale for name in self.variables]
        return np.where(self.guess != 0, np.abs(self.guess), ordinary)

    @cached_property
    def in_exponent(self) -> Mask:
        """Whether each unknown stands in an exponent, as an activation energy or an order does."""
        positions = [self.plant.index(name) for name in self.variables]
        return np.asarray(enters(self.plant.equations, EXPONENTS)[positions])

    @cached_property
    def coupled(self) -> Mask:
        """[unknown, unknown]: whether the two stand in one term, as a prefactor and its energy do."""
        among = [self.estimated.index(name) for name in self.variables]
        return np.asarray(share_a_term(self.plant.equations, self.estimated)[np.ix_(among, among)])

    @cached_property
    def resolution(self) -> float:
        """Changes of the residuals that are shorter than this are lost in the error of computing them."""
        return (RTOL if self.dynamic else 10 * EPSILON) * self.misfit.level

    @property
    def rank_tolerance(self) -> float:
        """Singular values below this share of the largest are lost in the error of the sensitivities."""
        if self.by_differences:
            return 1e-4
        return 1e-7 if self.dynamic else 1e-8

    @cached_property
    def channel_of_value(self) -> Indices:
        return np.concatenate([np.nonzero(each.present)[1] for each in self.experiments])

    @cached_property
    def counts(self) -> Indices:
        """The number of measured values in each channel."""
        return np.bincount(self.channel_of_value, minlength=len(self.channels))

    def plants(self, values: Array) -> list[Plant]:
        """The plant of each experiment with the unknowns at ``values``."""
        plants = []
        for experiment, slots in zip(self.experiments, self.slots, strict=True):
            vector = experiment.plant.vector.copy()
            vector[self._sensitivity.positions] = values[slots]
            plants.append(experiment.plant.at(vector))
        return plants

    def runs(self, values: Array) -> Iterator[tuple[Experiment, Plant]]:
        """Each experiment with its plant at ``values``."""
        return zip(self.experiments, self.plants(values), strict=True)

    def sizes_at(self, values: Array) -> Array:
        """The magnitudes of ``values``, kept away from zero."""
        return np.maximum(np.abs(values), 1e-2 * self.scales)

    def quote(self, values: Array) -> str:
        pairs = zip(self.names, values, strict=True)
        return listing(f"{name} = {format_quantity(value)}" for name, value in pairs)

    def attempt(self, values: Array, rtol: float = RTOL) -> Trial | None:
        """Single shooting: each experiment is run from its start. ``None`` if the model fails there."""
        key = (values.tobytes(), rtol)
        # A search often asks again for the values that it has just left off at.
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self._shoot(values, rtol)
        return self._latest[key]

    def _shoot(self, values: Array, rtol: float) -> Trial | None:
        fitted, sensitivities = [], []
        for experiment, slots, plant in zip(self.experiments, self.slots, self.plants(values), strict=True):
            try:
                observed, own_sensitivities = self.observe(experiment, plant, rtol)
            except (SolveError, InputError):
                return None
            present = experiment.present
            block = np.zeros((present.sum(), len(values)))
            block[:, slots] = own_sensitivities[present]
            fitted.append(observed[present])
            sensitivities.append(block)
        model = np.concatenate(fitted)
        with np.errstate(all="ignore"):
            residuals = self.misfit.residuals(model)
            jacobian = self.misfit.derivatives(model)[:, None] * np.vstack(sensitivities)
        usable = (np.abs(residuals) < _LARGEST).all() and (np.abs(jacobian) < _LARGEST).all()
        return Trial(values, model, residuals, jacobian) if usable else None

    def observe(self, experiment: Experiment, plant: Plant, rtol: float = RTOL) -> tuple[Array, Array]:
        """The channels [row, channel] of one experiment, and sensitivities [row, channel, estimated]."""
        return self._sensitivity.along(experiment.log, plant.vector, rtol, self.roots(experiment, plant))

    def roots(self, experiment: Experiment, plant: Plant) -> Array | None:
        """For a plant of algebraic equations alone, the root of each row that is nearest to its data."""
        if self.dynamic or not plant.equations.nz:
            return None
        return nearest_roots(plant, experiment.log, self.channels, experiment.measured)

    def weighted(self, factors: Array) -> "FitProblem":
        """The problem with each residual multiplied by its factor."""
        misfit = dataclasses.replace(self.misfit, weights=self.misfit.weights * factors)
        return dataclasses.replace(self, misfit=misfit)

    def sensitivity_of(self, names: Sequence[str]) -> Sensitivity | Differences:
        return (Differences if self.by_differences else Sensitivity)(
            self.plant, names, self.estimated, self.least_sizes
        )

    @cached_property
    def least_sizes(self) -> dict[str, float]:
        """For each channel, the least change that counts as much as missing a typical value by its size."""
        rates, steepest = np.abs(self.misfit.rates(self.misfit.measured)), np.zeros(len(self.channels))
        np.maximum.at(steepest, self.channel_of_value, rates)
        return dict(zip(self.channels, self.misfit.typical / steepest, strict=True))

    @property
    def work(self) -> int:
        """What its runs have cost so far, in steps of an explicit integrator."""
        return self._sensitivity.work

    @property
    def work_on_rows(self) -> int:
        """What one trial costs beside the integration, in the same measure."""
        rows = sum(len(each.log.times) for each in self.experiments)
        searches = len(self.experiments) if self.plant.equations.nz and not self.dynamic else 0
        return rows * (1 + 10 * self.plant.equations.nz) // _ROWS_A_STEP + _ROOT_SEARCH * searches

    @cached_property
    def _latest(self) -> dict[tuple[bytes, float], Trial | None]:
        return {}

    @cached_property
    def _sensitivity(self) -> Sensitivity | Differences:
        return self.sensitivity_of(self.channels)
