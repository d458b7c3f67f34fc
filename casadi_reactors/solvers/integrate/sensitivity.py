"""A plant's values at the rows of a log, and their sensitivities to given values and initial states.

The states and their forward sensitivities are integrated together. Those of z follow from
g_z dz = -(g_x dx + g_p dp). Where that cannot serve, `Differences` compares whole runs. A plant with events
is walked by `EventSensitivity`, and so is one from the moment that a pulse is found between two rows.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ...arrays import Array, Mask
from ...attempts import Retry
from ...errors import SolveError
from ...model.equations import column
from ...model.evaluation import evaluate_rows
from ...model.operands import POWERS, operands_in
from ...model.plant import Plant
from ...model.smoothing import with_safe_powers
from ..roots.consistency import algebraic_system, consistent, nearby_consistent
from ..tolerances import ROUNDING, RTOL
from .across_events import EventSensitivity
from .doubts import RowSurvey
from .driver import Integration
from .log import Log
from .one_step import FAILED, LogIntegration
from .resolution import Resolution
from .sundials import Settings

_OVERSHOOT = 1e3  # times the tolerance: by more than this no accepted step passes the end of a reactant
_DIFFERENCE = 1e-3  # of a value: wide enough that the integrator's error leaves five digits
_SIZING_RTOL = 1e-6  # for a run that only finds the sizes of the variables
_DRIVER_WORK = 3000  # explicit steps that cost about as much as a run by SUNDIALS
_RESTART_WORK = 100  # and as much as its restart at a logged row


class Sensitivity:
    """The variables ``observed`` and their sensitivities to ``varied``: given values and initial states.

    ``least`` holds the sizes against which errors of the observed count, where those are not their scales.
    """

    def __init__(
        self, plant: Plant, observed: Sequence[str], varied: Sequence[str], least: Mapping[str, float] = {}
    ) -> None:
        self._nx, self._size = plant.equations.nx, plant.equations.nx + plant.equations.nz
        self._true, self._observed = with_safe_powers(plant), tuple(observed)
        # A run may pass full conversion by its own error, where (1 - α)^n has no value; see _undefined.
        self._plant = with_safe_powers(plant, any_base=True) if self._nx else self._true
        self.positions = np.array([plant.index(name) for name in varied], dtype=np.intp)
        has_powers = self._true.equations is not plant.equations
        exponents = _exponents_of_rates(plant) if has_powers and self._nx else []
        self._exponents = self.positions[[name in exponents for name in varied]]
        self._algebraic = slice(self._nx, self._size)
        self._integrations: dict[Log, LogIntegration] = {}
        self._resolution = Resolution(self._plant, observed, least)
        self._factors: dict[Log, Array] = {}  # what the latest run needed, as the next one probably will
        self._driven: Plant | None = None
        self._walked = EventSensitivity(plant, observed, self.positions) if plant.events else None

    @property
    def work(self) -> int:
        """What all runs have cost, in explicit steps."""
        walked = self._walked.work if self._walked else 0
        return walked + sum(integration.work for integration in self._integrations.values())

    @np.errstate(all="ignore")
    def along(
        self, log: Log, vector: Array, rtol: float = RTOL, roots: Array | None = None
    ) -> tuple[Array, Array]:
        """The values [row, observed] and sensitivities [row, observed, varied], from ``vector``.

        Without states, the search for the algebraic values of each row starts from its ``roots``.
        """
        if self._walked:
            return self._walked.along(log, vector, rtol)
        vector = vector.copy()
        # A negative base has whole powers, but none near them, so no varied exponent of a rate is whole.
        vector[self._exponents] *= 1 + np.finfo(float).eps
        rows = log.rows(self._plant.at(vector))
        tangents = np.zeros((len(rows), len(self.positions), self._size))
        if self._nx:
            reached = self._integrate(log, rows[0], rtol)
            if self._hides_a_pulse(log, vector, reached[:, 0], rtol) and Retry.STEPWISE_INTEGRATION.begin():
                self._walked = EventSensitivity(self._true, self._observed, self.positions)
                return self._walked.along(log, vector, rtol)
            rows[:, : self._size] = reached[log.edge_of_row, 0]
            tangents[..., : self._nx] = reached[log.edge_of_row, 1:, : self._nx]
        elif roots is not None:
            rows[:, self._algebraic] = roots
        if self._plant.equations.nz:
            rows = self._consistent(rows)
        if self._plant.equations.nz and self.positions.size:
            tangents[..., self._algebraic] = self._algebraic_sensitivities(rows, tangents)
        values, sensitivities, _ = self._observe(rows, tangents)
        if self._plant.equations is not self._true.equations:
            values[self._undefined(rows, vector, rtol)] = np.nan
        # What is left of 0·∞ where the value is finite, as in exp(-b/x) at x = 0, is a sensitivity of zero.
        return values, np.where(np.isnan(sensitivities), 0.0, sensitivities).transpose(0, 2, 1)

    def _integrate(self, log: Log, vector: Array, rtol: float) -> Array:
        """[edge of the log, value or sensitivity, (x, z)], from ``vector``. Every experiment is run here."""
        if log not in self._integrations:
            self._integrations[log] = LogIntegration(self._plant, log, self.positions)
        start = consistent(self._true.at(vector)).vector
        if self._driven is None:
            try:
                return self._run_finely_enough(log, start, rtol)
            except SolveError:
                if self.positions.size:
                    raise
            # Without sensitivities the driver of `simulate` takes over, so whatever that runs can be fitted.
            self._driven = _scaled_to(self._true, _drive(self._true.at(start), log, _SIZING_RTOL))
        self._integrations[log].work += _DRIVER_WORK + _RESTART_WORK * len(log.edges) * bool(log.names)
        return _drive(self._driven.at(start), log, rtol)[:, None, : self._size]

    def _run_finely_enough(self, log: Log, start: Array, rtol: float) -> Array:
        factors = self._factors.pop(log, np.ones(1 + self._nx))
        while True:
            reached = self._integrations[log].run(start, max(rtol * factors[0], ROUNDING), factors[1:])
            needed = self._resolution.factors(log, start, reached[:, 0])
            if (needed >= factors).all():
                self._factors[log] = needed
                return reached
            factors = np.minimum(factors, needed)

    def _hides_a_pulse(self, log: Log, vector: Array, unknowns: Array, rtol: float) -> bool:
        """Whether the steps that gave these ``unknowns`` at the edges of ``log`` may have missed a pulse.

        A rough run only ranks a start, whose wild values must not slow down all later runs.
        """
        survey = RowSurvey.varying(self._true, log.ramps)
        if rtol > RTOL or not survey.edges:
            return False
        starts = log.rows(self._true.at(vector), log.edges[:-1])
        ends, logged = starts.copy(), [self._true.index(name) for name in log.names]
        starts[:, : self._size], ends[:, : self._size] = unknowns[:-1], unknowns[1:]
        ends[:, logged] += log.slopes_at(log.edges[:-1]) * np.diff(log.edges)[:, None]
        return bool(survey.hidden_pulses(starts, ends, rtol).any())

    def _undefined(self, rows: Array, start: Array, rtol: float) -> Mask:
        """[row, observed]: where the true model has no value, even with the run's overshoot taken back."""
        equations, unknowns = self._true.equations, slice(self._size)
        met = np.vstack([start, rows])[:, unknowns]
        drawn_in = rows.copy()
        drawn_in[:, unknowns] += _OVERSHOOT * rtol * ((met.min(axis=0) + met.max(axis=0)) / 2 - met[1:])

        def build() -> ca.Function:
            spoiled = equations.stack(self._observed) + ca.sum1(equations.residuals)
            return ca.Function("spoiled", [equations.symbols], [ca.densify(spoiled)])

        function = equations.compiled(("spoiled", self._observed), build)
        return np.asarray(np.isnan(evaluate_rows(function, drawn_in)[0]))

    def _consistent(self, rows: Array) -> Array:
        """Rows of (x, z, p) whose algebraic values agree with the rest."""
        # An integrator has chosen the root already; a correlation's is the one within the bounds.
        box = None if self._nx else self._plant.box[self._algebraic]
        roots = nearby_consistent(self._plant, rows, box)
        while (unsolved := np.flatnonzero(~roots.converged)).size:
            if not Retry.ROW_ROOT_SEARCH.begin():
                raise SolveError(FAILED)
            # One row gets the full search, and its root is the next guess of the others.
            retried = rows[unsolved]
            retried[:, self._algebraic] = consistent(self._plant.at(retried[0])).vector[self._algebraic]
            again = nearby_consistent(self._plant, retried)
            roots.points[unsolved], roots.converged[unsolved] = again.points, again.converged
            roots.converged[unsolved[0]] = True
        return roots.points

    def _algebraic_sensitivities(self, rows: Array, tangents: Array) -> Array:
        """The changes of z that keep 0 = g, given those of x in ``tangents``."""
        system, z = algebraic_system(self._plant), rows[:, self._algebraic]
        matrices = system.evaluate(z, np.delete(rows, self._algebraic, axis=1))[1]
        violations = self._observe(rows, tangents)[2].transpose(1, 0, 2)
        return np.stack(
            [system.pattern.solve(matrices, -each, system.sizes(z)) for each in violations], axis=1
        )

    def _observe(self, rows: Array, tangents: Array) -> tuple[Array, Array, Array]:
        """The observed values; and, as [row, varied, entry], their sensitivities and those of g."""
        equations, varied = self._plant.equations, self.positions.tolist()

        def build() -> ca.Function:
            values = equations.stack(self._observed)
            changes = ca.SX.sym("changes", self._size, len(varied))
            own = ca.DM(np.diag(self.positions >= self._size).astype(float))
            seeds = ca.vertcat(changes, ca.sparsify(own))
            moving = [*range(self._size), *varied]
            sensitivities = [
                ca.jacobian(of, equations.symbols)[:, moving] @ seeds if varied else ca.SX(0, 1)
                for of in (values, equations.alg)
            ]
            return ca.Function(
                "observe", [equations.symbols, changes], [values, *map(ca.densify, sensitivities)]
            )

        function = equations.compiled(("observe", self._observed, tuple(varied)), build)
        shape = tangents.shape[:2]
        flat_tangents = tangents.reshape(len(rows), len(varied) * self._size)
        values, sensitivities, violations = evaluate_rows(function, rows, flat_tangents)
        sensitivities = sensitivities.reshape(*shape, len(self._observed))
        return values, sensitivities, violations.reshape(*shape, equations.nz)


def _exponents_of_rates(plant: Plant) -> list[str]:
    """The variables in an exponent of the equations that are integrated."""
    equations = plant.equations

    def build() -> list[str]:
        exponents = column(operands_in(equations, equations.residuals, POWERS))
        return [symbol.name() for symbol in ca.symvar(exponents)]

    return equations.compiled("exponents of rates", build)


def _drive(plant: Plant, log: Log, rtol: float) -> Array:
    """Rows of (x, z, p) at the edges of ``log``."""
    integration = Integration(log.drive(plant), log.start, log.edges[-1], Settings(rtol))
    return integration.advance(plant.vector, log.edges)


def _scaled_to(plant: Plant, rows: Array) -> Plant:
    """The plant with no scale below the peak of its variable in ``rows``.

    The scale of a product that starts at zero may be far too small. Its tolerance is then finer than the
    rounding of its rate, and runs fail at random.
    """
    draft = plant.to_draft()
    for name in plant.names("state", "algebraic"):
        variable, peak = draft.variables[name], np.abs(rows[:, plant.index(name)]).max()
        draft.variables[name] = dataclasses.replace(variable, scale=float(max(variable.scale, peak)))
    return plant.redrafted(draft)


class Differences:
    """As `Sensitivity`, by central differences: for equations that jump, or that only `simulate` can run."""

    def __init__(
        self, plant: Plant, observed: Sequence[str], varied: Sequence[str], least: Mapping[str, float] = {}
    ) -> None:
        self._runs = Sensitivity(plant, observed, [], least)
        self.positions = np.array([plant.index(name) for name in varied], dtype=np.intp)
        values = plant.vector[self.positions]
        self._least_sizes = 1e-2 * np.where(values != 0, np.abs(values), plant.scales[self.positions])
        self._box = plant.box[self.positions]

    @property
    def work(self) -> int:
        return self._runs.work

    def along(
        self, log: Log, vector: Array, rtol: float = RTOL, roots: Array | None = None
    ) -> tuple[Array, Array]:
        def run(values: Array) -> Array:
            moved = vector.copy()
            moved[self.positions] = values
            return self._runs.along(log, moved, rtol, roots)[0]

        centre = vector[self.positions]
        observed, sensitivities = run(centre), []
        for step in np.diag(_DIFFERENCE * np.maximum(np.abs(centre), self._least_sizes)):
            ahead, behind = self._box.clip(centre + step), self._box.clip(centre - step)
            sensitivities.append((run(ahead) - run(behind)) / (np.sum(ahead - behind) or 1.0))
        return observed, np.stack(sensitivities, axis=-1)
