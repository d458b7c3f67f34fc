"""The map from the states to the measured outputs and their time derivatives, and its Jacobian.

Numbers here are freed of units: a column is a state divided by its scale.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Literal

import casadi as ca
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.lie import lie_derivative, total_jacobian
from ...model.plant import Plant, Point
from ...solvers.batch import evaluate_rows
from ...solvers.roots.consistency import consistent, require_finite
from ..linearization import Eigenvalues, eigenvalues_of, reduced_slopes

SINGULAR = 1e-11
_ROUNDING = 1e-15
_AT_REST = 1e-9
_HUGE = 1e250
_NEUTRAL = 1e-9  # of the fastest rate
_LARGEST_EXPRESSION = 20_000
_MOST_COMPLEMENTS = 300


def estimation_model(plant: Plant | Point, estimate: Sequence[str]) -> Plant:
    """The plant, consistent, with the parameters or disturbances in ``estimate`` as constant states."""
    plant = plant.plant if isinstance(plant, Point) else plant
    if not isinstance(plant, Plant):
        raise InputError(f"Expected a plant or a steady state, not a {type(plant).__name__}.")
    if names := plant.require(estimate, "parameter", "disturbance", "input", purpose="estimated"):
        draft = plant.to_draft()
        for name in names:
            draft.recast(name, "state")
            draft.odes[name] = ca.SX(0.0)
        plant = Plant.from_draft(draft, plant.name, plant.time_unit, plant.description)
    if not plant.equations.nx:
        raise InputError(f"{plant.name} has no states. Name the parameters to follow in estimate=[...].")
    plant = consistent(plant)
    require_finite(plant)
    return plant


def measurable(plant: Plant, measured: Sequence[str]) -> list[str]:
    names = plant.require(measured, "state", "algebraic", "output", purpose="measured")
    if not names:
        raise InputError("Name at least one measured variable.")
    return names


class ObservabilityMap:
    """The gradients of h, L_f h, L_f² h, ... for each ``measured`` output, at the plant's values.

    Attributes:
        rates: The Jacobian A of dx/dt.
        frozen: Whether the plant is linear or at rest, so that the gradient of L_f h is that of h times A.
    """

    def __init__(self, plant: Plant, measured: Sequence[str]) -> None:
        self.plant, self.measured = plant, list(measured)
        self.states = plant.names("state")
        self._scales = plant.split(plant.scales)[0]
        rates, values = reduced_slopes(plant, self.states)
        self.rates = _finite(rates * self._scales / self._scales[:, None])
        self._rows = {name: [_finite(values[plant.index(name)] * self._scales)] for name in measured}
        speeds = evaluate_rows(plant.equations.function, *(part[None] for part in plant.split()))[0][0]
        resting = np.abs(speeds / self._scales) <= _AT_REST * np.abs(self.rates).sum(axis=1)
        self.frozen = bool(resting.all()) or is_linear(plant, measured)

    def gradients(self, indices: Mapping[str, int]) -> Array:
        """The rows of all chains. One that is mere rounding is zero."""
        places = [(name, order) for name, count in indices.items() for order in range(count)]
        rows = np.array([self._row(*place) for place in places])
        rows[np.abs(rows).max(axis=1) <= [SINGULAR * self._terms(*place) for place in places]] = 0.0
        return rows

    def matrix(self, indices: Mapping[str, int]) -> Array:
        """The same, each divided by its length, which frees it of the units of the output and of time."""
        rows = self.gradients(indices)
        largest = np.abs(rows).max(axis=1, keepdims=True)
        rows = rows / np.where(largest > 0, largest, 1.0)
        return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0))

    def smallest_singular_value(self, indices: Mapping[str, int]) -> float:
        matrix = self.matrix(indices)
        too_many = len(matrix) > len(self.states)
        return 0.0 if too_many else float(np.linalg.svd(matrix, compute_uv=False)[-1])

    def observable_directions(self) -> tuple[Array, dict[str, int]]:
        """Orthonormal rows that span all gradients, and how many each output gave when they took turns."""
        basis = np.empty((0, len(self.states)))
        counts, latest = dict.fromkeys(self.measured, 0), dict.fromkeys(self.measured, np.empty(0))
        noise = SINGULAR
        for order in range(len(self.states)):
            for name in (name for name in self.measured if counts[name] == order):
                if order and self._gradient(name, order) is None:
                    # Arnoldi's process: powers of a stiff A would lose the slow directions.
                    row = latest[name] @ self.rates
                    terms = float(np.linalg.norm(np.abs(latest[name]) @ np.abs(self.rates)))
                else:
                    row, terms = self._row(name, order), self._terms(name, order)
                for _ in range(2):
                    row = row - (basis @ row) @ basis
                if len(basis) < len(self.states) and (length := np.linalg.norm(row)) > noise * terms:
                    # A direction that was a small remainder carries magnified rounding into the next.
                    latest[name], noise = row / length, max(noise, _ROUNDING * terms / float(length))
                    basis, counts[name] = np.vstack([basis, latest[name]]), order + 1
        return basis, counts

    def corrected_states(self, matrix: Array) -> list[int]:
        """The states that the rows of ``matrix`` are solved for. The rest, the complement, follow the model.

        The choice leaves the fewest modes of the complement undamped, and then has the best conditioning.
        """
        from scipy.linalg import qr

        count, size = matrix.shape
        pivots = qr(matrix, pivoting=True)[2].tolist()
        entering = [state for state in pivots if matrix[:, state].any()]
        few = math.comb(len(entering), count) <= _MOST_COMPLEMENTS
        choices = [sorted(choice) for choice in combinations(entering, count)] if few else []
        best = sorted(pivots[:count])
        conditions = [np.linalg.cond(matrix[:, choice]) for choice in choices]
        usable = 1e4 * np.linalg.cond(matrix[:, best])
        ranked = [
            (self.undamped(self.complement_eigenvalues(matrix, choice)), condition, choice)
            for choice, condition in zip(choices, conditions, strict=True)
            if condition < usable and count < size
        ]
        return min(ranked)[2] if ranked else best

    def complement_eigenvalues(self, matrix: Array, corrected: list[int]) -> Eigenvalues:
        """Those of the complement's error, once the errors in the rows of ``matrix`` are zero."""
        rest = [state for state in range(len(self.states)) if state not in corrected]
        response = -np.linalg.solve(matrix[:, corrected], matrix[:, rest])
        return eigenvalues_of(self.rates[np.ix_(rest, rest)] + self.rates[np.ix_(rest, corrected)] @ response)

    def undamped(self, eigenvalues: Eigenvalues) -> int:
        return int((eigenvalues.real >= -_NEUTRAL * np.abs(self.rates.diagonal()).max()).sum())

    def _row(self, name: str, order: int) -> Array:
        rows = self._rows[name]
        while len(rows) <= order:
            gradient = self._gradient(name, len(rows))
            if gradient is None:
                rows.append(np.clip(rows[-1] @ self.rates, -_HUGE, _HUGE))
            else:
                rows.append(_finite(evaluate_rows(gradient, self.plant.vector[None])[0][0] * self._scales))
        return rows[order]

    def _terms(self, name: str, order: int) -> float:
        """The size of what was summed into a row, against which rounding is measured."""
        summed = np.abs(self._row(name, order - 1)) @ np.abs(self.rates) if order else 0.0
        return float(max(np.max(summed), np.abs(self._row(name, order)).max()))

    def _gradient(self, name: str, order: int) -> ca.Function | None:
        """``None`` where the linear model serves, as it must once the derivatives have grown too large."""
        equations = self.plant.equations
        if self.frozen:
            return None
        chain: list[ca.SX] = equations.compiled(("output derivatives", name), lambda: [equations[name]])
        while len(chain) <= order:
            if ca.n_nodes(chain[-1]) > _LARGEST_EXPRESSION:
                return None
            chain.append(ca.cse(lie_derivative(equations, chain[-1])))

        def build() -> ca.Function:
            gradient = ca.densify(total_jacobian(equations, chain[order], equations.x))
            return ca.Function("gradient", [equations.symbols], [gradient])

        return equations.compiled(("output gradient", name, order), build)


def is_linear(plant: Plant, measured: Sequence[str]) -> bool:
    """Whether the equations and the measured outputs are linear in the states and algebraic variables."""
    equations = plant.equations
    slopes = ca.jacobian(ca.vertcat(equations.residuals, equations.stack(measured)), equations.unknowns)
    return not ca.depends_on(slopes, equations.unknowns)


def typical_rate(model: Plant, side: Literal["lower", "higher"] = "lower") -> float:
    """The median size of the nonzero eigenvalues, on ``side`` of a tie, or the fastest growth if more."""
    eigenvalues = eigenvalues_of(_finite(reduced_slopes(model, model.names("state"))[0]))
    rates = np.abs(eigenvalues)
    moving = rates[rates > _NEUTRAL * rates.max()]
    return float(max(np.quantile(moving, 0.5, method=side), eigenvalues[0].real)) if moving.size else 1.0


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)
