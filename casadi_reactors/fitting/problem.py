"""The least-squares problem of a fit: its unknowns, and the residuals and their Jacobian at given values."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from ..data.units import format_quantity
from ..errors import InputError, SolveError, listing
from ..model.plant import Plant
from ..solvers.box import Box, bounds_of
from ..solvers.integrators.log_integration import RTOL
from ..solvers.integrators.sensitivity import Sensitivity
from .experiment import Experiment
from .misfit import Misfit

_ROUNDING = 1e-15
_DIFFERENCE = 1e-3
_LARGEST = 1e100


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
    """The unknowns are the ``estimated`` variables, of which a state counts once for each experiment.

    Slopes are exact, unless they are taken ``by_differences`` because the equations jump.
    """

    experiments: Sequence[Experiment]
    estimated: Sequence[str]
    channels: Sequence[str]
    misfit: Misfit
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
        states, count = self.plant.names("state"), len(self.experiments)
        return [name for name in self.estimated for _ in range(count if name in states else 1)]

    @cached_property
    def slots(self) -> Indices:
        """[experiment, estimated variable]: its position among the unknowns."""
        first = np.array([self.variables.index(name) for name in self.estimated])
        is_state = np.isin(self.estimated, self.plant.names("state"))
        return np.asarray(first + np.outer(np.arange(len(self.experiments)), is_state))

    @cached_property
    def names(self) -> list[str]:
        """With several experiments, the initial state c of the second is ``c[2]``."""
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
        return bounds_of(self.plant)[np.array([self.plant.index(name) for name in self.variables])]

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
    def resolution(self) -> float:
        """Changes of the residuals that are shorter than this are lost in the error of computing them."""
        return (RTOL if self.dynamic else _ROUNDING) * self.misfit.level

    @property
    def rank_tolerance(self) -> float:
        """Singular values below this share of the largest are lost in the error of the slopes."""
        if self.by_differences:
            return 1e-4
        return 1e-7 if self.dynamic else 1e-8

    @cached_property
    def channel_of_value(self) -> Indices:
        return np.concatenate([np.nonzero(each.present)[1] for each in self.experiments])

    @cached_property
    def counts(self) -> Indices:
        """Of the measured values in each channel."""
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

    def attempt(self, values: Array) -> Trial | None:
        """Single shooting: each experiment is run from its start. ``None`` if the model fails there."""
        trial = self.shoot(values)
        return self._differenced(trial) if trial and self.by_differences else trial

    def _differenced(self, trial: Trial) -> Trial | None:
        columns = []
        for step in np.diag(_DIFFERENCE * self.sizes_at(trial.values)):
            ahead = self.shoot(self.box.clip(trial.values + step))
            behind = self.shoot(self.box.clip(trial.values - step))
            if ahead is None or behind is None:
                return None
            width = np.sum(ahead.values - behind.values) or 1.0
            columns.append((ahead.residuals - behind.residuals) / width)
        return dataclasses.replace(trial, jacobian=np.column_stack(columns))

    def shoot(self, values: Array, rtol: float = RTOL) -> Trial | None:
        """As `attempt`, but always with the slopes of the equations."""
        fitted, slopes = [], []
        for experiment, slots, plant in zip(self.experiments, self.slots, self.plants(values), strict=True):
            try:
                observed, own_slopes = self._sensitivity.along(experiment.log, plant.vector, rtol)
            except (SolveError, InputError):
                return None
            present = experiment.present
            block = np.zeros((present.sum(), len(values)))
            block[:, slots] = own_slopes[present]
            fitted.append(observed[present])
            slopes.append(block)
        model = np.concatenate(fitted)
        with np.errstate(all="ignore"):
            residuals = self.misfit.residuals(model)
            jacobian = self.misfit.slopes(model)[:, None] * np.vstack(slopes)
        usable = (np.abs(residuals) < _LARGEST).all() and (np.abs(jacobian) < _LARGEST).all()
        return Trial(values, model, residuals, jacobian) if usable else None

    def weighted(self, factors: Array) -> "FitProblem":
        """The problem with each residual multiplied by its factor."""
        misfit = dataclasses.replace(self.misfit, weights=self.misfit.weights * factors)
        return dataclasses.replace(self, misfit=misfit)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.plant, self.channels, self.estimated)
