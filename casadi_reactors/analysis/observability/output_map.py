"""The map from the states to the measured outputs and their time derivatives, and its Jacobian.

Numbers here are freed of units: a column is a state divided by its scale.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice

import casadi as ca
import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import require_free_names
from ...model.evaluation import evaluate_rows
from ...model.lie import time_derivative, total_jacobian
from ...model.plant import Plant, clocks_of
from ...solvers.roots.consistency import nearby_consistent
from ...solvers.tolerances import EPSILON
from ..spectrum import Spectrum, reduced_jacobians
from .model import is_linear, uncertain_states

SINGULAR = 1e-11  # a row that is a remainder this small has fewer than five digits left
_AT_REST = 1e-9  # of the terms in a rate, as for a steady state
_HUGE = 1e250  # powers of A stop here, short of overflow
_LARGEST_EXPRESSION = 20_000  # nodes: the next Lie derivative would take seconds to build
_NEIGHBOURS = 8  # random points, of which one is regular unless the model is singular all around
_NEIGHBOURHOOD = 0.05  # of a scale: clear of a singularity, yet the same operating point
_MOST_COMPLEMENTS = 300  # each costs an eigenvalue problem
_WORSE_CONDITION = 1e4  # than the best: the price that may be paid for a stable complement

CONDITION, COMPLEMENT, DECAYS = FACTS = ("condition number", "left to the model", "their error decays")

_MOST_CHOICES = 200  # each costs a search among complements


class ObservabilityMap:
    """The gradients of h, L_f h, L_f² h, ... for each ``measured`` output, at the plant's values.

    Attributes:
        states: Those that are uncertain, one for each column. ``positions`` are theirs in the plant.
        rates: The Jacobian A of dx/dt.
        finite: Whether those and the outputs' derivatives are all finite. Any that is not counts as zero.
        as_linear: Whether the plant is linear or at rest, so that the gradient of L_f h is that of h times A.
    """

    def __init__(self, plant: Plant, measured: Sequence[str]) -> None:
        self.plant, self.measured = plant, list(measured)
        self.states = uncertain_states(plant)
        self.positions = [plant.index(name) for name in self.states]
        self._scales = plant.scales[self.positions]
        rates, values = reduced_jacobians(plant, self.states)
        rates = rates[self.positions]
        self.finite = bool(np.isfinite([*rates, *(values[plant.index(name)] for name in measured)]).all())
        self.rates = _finite(rates * self._scales / self._scales[:, None])
        self._rows = {name: [_finite(values[plant.index(name)] * self._scales)] for name in measured}
        speeds = evaluate_rows(plant.equations.function, *(part[None] for part in plant.split()))[0][0]
        resting = np.abs(speeds[self.positions] / self._scales) <= _AT_REST * np.abs(self.rates).sum(axis=1)
        self.as_linear = (bool(resting.all()) and not clocks_of(plant)) or is_linear(plant, measured)

    def gradients(self, indices: Mapping[str, int]) -> Array:
        """The rows of all chains. One that is mere rounding is zero."""
        places = [(name, order) for name, count in indices.items() for order in range(count)]
        rows = np.array([self._row(*place) for place in places])
        rows[np.abs(rows).max(axis=1) <= [SINGULAR * self._terms(*place) for place in places]] = 0.0
        return rows

    def matrix(self, indices: Mapping[str, int]) -> Array:
        """The `gradients`, each divided by its length to free it of the units of its output and of time."""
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
                    latest[name], noise = row / length, max(noise, 10 * EPSILON * terms / float(length))
                    basis, counts[name] = np.vstack([basis, latest[name]]), order + 1
        return basis, counts

    def corrected_states(self, matrix: Array) -> list[int]:
        """The states that the rows of ``matrix`` are solved for. The rest, the complement, follow the model.

        The choice leaves the fewest modes of the complement undamped, and then has the best conditioning.
        """
        from scipy.linalg import qr

        count, size = matrix.shape
        pivots = qr(matrix, pivoting=True)[2].tolist()
        best = sorted(pivots[:count])
        entering = [state for state in pivots if matrix[:, state].any()]
        if count == size or math.comb(len(entering), count) > _MOST_COMPLEMENTS:
            return best
        usable = _WORSE_CONDITION * np.linalg.cond(matrix[:, best])
        ranked = []
        for choice in map(sorted, combinations(entering, count)):
            if (condition := np.linalg.cond(matrix[:, choice])) < usable:
                undamped = int((self.complement_spectrum(matrix, choice).real_parts >= 0).sum())
                ranked.append((undamped, condition, choice))
        return min(ranked)[2] if ranked else best

    def complement_spectrum(self, matrix: Array, corrected: list[int]) -> Spectrum:
        """The spectrum of the complement's error, once the errors in the rows of ``matrix`` are zero."""
        rest = [state for state in range(len(self.states)) if state not in corrected]
        directions = np.eye(len(self.states))[:, rest]
        directions[corrected] = -np.linalg.solve(matrix[:, corrected], matrix[:, rest])
        return self.spectrum_between(np.eye(len(self.states))[rest], directions)

    def spectrum_between(self, rows: Array, columns: Array) -> Spectrum:
        """The spectrum of ``rows`` A ``columns``, two bases whose entries are known to within `SINGULAR`."""
        left, right, rates = np.abs(rows), np.abs(columns), np.abs(self.rates)
        uncertainty = (left @ rates).sum(axis=1)[:, None] * right.max(axis=0, initial=0.0)
        return Spectrum.of(rows @ self.rates @ columns, SINGULAR * uncertainty)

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
        lower = (time_derivative(equations, name, below) for below in range(order))
        if self.as_linear or any(ca.n_nodes(expression) > _LARGEST_EXPRESSION for expression in lower):
            return None

        def build() -> ca.Function:
            expression = time_derivative(equations, name, order)
            gradient = ca.densify(total_jacobian(equations, expression, equations.stack(self.states)))
            return ca.Function("gradient", [equations.symbols], [gradient])

        return equations.compiled(("output gradient", name, order), build)


def maps_around(model: Plant, measured: Sequence[str]) -> Iterator[ObservabilityMap]:
    """The maps at the model's values and around them: an empty tank or an idle heater hides states."""
    yield ObservabilityMap(model, measured)
    size = len(model.vector)
    movable = np.isin(model.equations.names[:size], model.names("state", "input", "disturbance"))
    shares = np.random.default_rng(0).uniform(-_NEIGHBOURHOOD, _NEIGHBOURHOOD, (_NEIGHBOURS, size))
    moves = movable * model.scales[:size] * np.where(model.vector == 0, np.abs(shares), shares)
    neighbours = nearby_consistent(model, model.box[:size].advance(model.vector, moves))
    for vector in neighbours.points[neighbours.converged]:
        yield ObservabilityMap(model.at(vector), measured)


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def feasible_indices(seen: ObservabilityMap) -> pd.DataFrame:
    """One choice a row: those that correct the most states first, and then by conditioning."""
    require_free_names(seen.measured, FACTS)
    rows = [row for choice in _candidates(seen) if (row := _assessed(seen, choice))]
    rows.sort(key=lambda row: (-sum(row[0]), row[1]))
    return pd.DataFrame([(*choice, *facts) for choice, *facts in rows], columns=[*seen.measured, *FACTS])


def _assessed(
    seen: ObservabilityMap, choice: tuple[int, ...]
) -> tuple[tuple[int, ...], float, str, bool] | None:
    """The ``choice`` of indices with its `FACTS`, unless it is singular."""
    indices = dict(zip(seen.measured, choice, strict=True))
    if not seen.smallest_singular_value(indices) > SINGULAR:
        return None
    matrix = seen.matrix(indices)
    corrected = seen.corrected_states(matrix)
    complement = ", ".join(name for state, name in enumerate(seen.states) if state not in corrected)
    return (
        choice,
        float(np.linalg.cond(matrix)),
        complement,
        seen.complement_spectrum(matrix, corrected).stable,
    )


def lowest_stable(seen: ObservabilityMap) -> dict[str, int]:
    """The lowest indices that use every sensor and leave a stable complement, sought from 1 upwards."""
    sensors, budget = len(seen.measured), _MOST_CHOICES
    for extra in range(len(seen.states) - sensors + 1):
        choices = [tuple(1 + more for more in part) for part in islice(_partitions(extra, sensors), budget)]
        regular = [row for choice in choices if (row := _assessed(seen, choice))]
        if stable := [(condition, choice) for choice, condition, _, decays in regular if decays]:
            return dict(zip(seen.measured, min(stable)[1], strict=True))
        if not regular or not (budget := budget - len(choices)):
            break
    return {}


def lowest_indices(choices: pd.DataFrame, measured: Sequence[str]) -> dict[str, int]:
    """The lowest that use every sensor and leave a stable complement; or else the highest, if any."""
    names = list(measured)
    choices = choices[(choices[names] > 0).all(axis=1)]
    if choices.empty:
        return {}
    stable = choices[choices[DECAYS]]
    best = choices.index[0] if stable.empty else stable[names].sum(axis=1).idxmin()
    return {name: int(choices.loc[best, name]) for name in names}


def _candidates(seen: ObservabilityMap) -> list[tuple[int, ...]]:
    """With many outputs only some choices are tried, and always the even one and the lowest."""
    basis, evenly = seen.observable_directions()
    if not len(basis):
        return []
    totals = range(len(basis), 0, -1)
    choices = (choice for total in totals for choice in _partitions(total, len(seen.measured)))
    always = filter(None, (tuple(indices.values()) for indices in (evenly, lowest_stable(seen))))
    return list(dict.fromkeys([*always, *islice(choices, _MOST_CHOICES)]))


def _partitions(total: int, parts: int) -> Iterator[tuple[int, ...]]:
    """The ways to write ``total`` as a sum of ``parts`` counts, the more even ones first."""
    if parts == 1:
        yield (total,)
        return
    for first in sorted(range(total + 1), key=lambda count: abs(count - total / parts)):
        yield from ((first, *rest) for rest in _partitions(total - first, parts - 1))
