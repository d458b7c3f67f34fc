"""Eigenvalues as variables of a program, so that stability is a smooth limit with exact derivatives.

With J = d(f, g)/d(x, z), and E to select the states, a real mode is (λ, v) with J v = λ E v and λ ≤ -m. A
reference vector r fixes v by r·v = 1.

Two real eigenvalues can meet and turn into a complex pair, and neither is smooth there. So a pair of either
kind is one mode, of its mean s and the product P = (λ_1 + m)(λ_2 + m), which are smooth throughout:

    (J - s E) v = h E w,      (J - s E) w = ((s + m)² - P) E v / h,      s ≤ -margin,      P ≥ 0.

Here h is the size of the pair, and two reference vectors fix v. The variable for P is -m - P/h, which near
a fold is the eigenvalue that is about to cross zero.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...analysis.spectrum import Eigenvalues, reduced_jacobians
from ...analysis.steady_state import SteadyState
from ...arrays import Array
from ...box import Box
from ...model.plant import Plant
from ...solvers.nlp.program import Program, Start

MARGIN_SHARE = 1e-4  # of the slowest usual rate: clearly stable, at no visible cost
# The distance from a fold goes with the square of the eigenvalue, so this one keeps 1e-6 of a range away.
_FOLD_FACTOR = 10
_WATCHED = 200  # margins: a mode at a fiftieth of the usual rate would be the next to cross the axis
_REPEATED = 1e-6  # relative: eigenvalues this close are those of like units, which never turn complex
_ANGLES = np.arange(4) * np.pi / 4  # of four directions in a plane, one is well off both eigenvectors
_MOST_MODES = 4  # more seldom bind at once, and each adds a copy of the unknowns


@dataclass(frozen=True)
class Mode:
    """The numbers of one mode in the program. ``name`` is what a result calls the limit on it.

    Its first variable is limited, and for a pair the second too. ``given`` holds its parameters.
    """

    name: str
    is_pair: bool
    start: Start
    given: Array


def default_margin(plant: Plant, vectors: Array) -> float:
    """A decay rate far below that of the slowest mode at a typical one of the steady ``vectors``."""
    rates = slowest_rates(plant, vectors)
    return MARGIN_SHARE * float(np.median(rates)) if rates.size else 0.0


def slowest_rates(plant: Plant, vectors: Array) -> Array:
    """The size of the least eigenvalue at each of the steady ``vectors`` where that is not zero."""
    if not plant.equations.nx:
        return np.empty(0)
    slowest = np.array([np.abs(SteadyState(plant.at(vector)).eigenvalues).min() for vector in vectors])
    return np.asarray(slowest[slowest > 0])


def decays(plant: Plant, vector: Array, margin: float) -> bool:
    state = SteadyState(plant.at(vector))
    return state.stable and bool((state.eigenvalues.real <= -0.99 * margin).all())


def critical_modes(plant: Plant, margin: float) -> list[Mode]:
    """The modes at the plant's values that decay no faster than ``margin``, bounded to that rate."""
    values, shapes = _eigenpairs(plant)
    critical = values.real > -1.001 * margin
    return _decaying(values[critical], shapes[critical], margin, margin)


def guarding_modes(plant: Plant, margin: float, stable: bool, at_fold: bool) -> list[Mode]:
    """The modes that keep the state at the plant's values from vanishing, and if ``stable`` from growing.

    Without that demand a real eigenvalue is only kept on its own side of zero, and so the state on its own
    side of a fold. ``at_fold`` says that the real eigenvalue nearest to zero is critical, whatever its size.
    """
    values, shapes = _eigenpairs(plant)
    real = values.imag == 0
    critical = values.real > -_WATCHED * margin if stable else real & (np.abs(values) < _WATCHED * margin)
    if at_fold and real.any():
        critical[np.argmin(np.where(real, np.abs(values), np.inf))] = True
    values, shapes, fold_margin = values[critical], shapes[critical], _FOLD_FACTOR * margin
    if stable:
        return _decaying(values, shapes, margin, fold_margin)
    return [
        _real_mode("fold", value, shape, fold_margin if value > margin else -fold_margin)
        for value, shape in zip(values.real[:_MOST_MODES], shapes.real, strict=False)
    ]


def _eigenpairs(plant: Plant) -> tuple[Eigenvalues, Eigenvalues]:
    """The eigenvalues, rightmost first and one of each pair, and their scaled moves of (x, z), one a row."""
    count = plant.equations.nx + plant.equations.nz
    rates, moves = reduced_jacobians(plant, plant.names("state"))
    if not (rates.size and np.isfinite(rates).all()):
        return np.empty(0, dtype=complex), np.empty((0, count), dtype=complex)
    values, vectors = np.linalg.eig(rates)
    order = [k for k in np.argsort(-values.real) if values[k].imag >= 0]
    shapes = (moves[:count] @ vectors[:, order]).T / plant.scales[:count]
    return values[order].astype(complex), shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def _decaying(values: Eigenvalues, shapes: Eigenvalues, margin: float, fold_margin: float) -> list[Mode]:
    """The modes that keep ``values`` to the left. The real ones are taken two at a time."""
    modes, real = [], np.flatnonzero(values.imag == 0)
    for value, shape in zip(values[values.imag > 0], shapes[values.imag > 0], strict=True):
        matrix = np.array([[value.real, value.imag], [-value.imag, value.real]])
        modes.append(_pair(matrix, np.column_stack([shape.real, shape.imag]), margin, fold_margin))
    for group in (real[first : first + 2] for first in range(0, len(real), 2)):
        rates, basis = values[group].real, shapes[group].real
        if len(group) == 2 and np.ptp(rates) > _REPEATED * np.abs(rates).max():
            modes.append(_pair(np.diag(rates), basis.T, margin, fold_margin))
        else:
            modes += [_real_mode("stability", *each, -fold_margin) for each in zip(rates, basis, strict=True)]
    return sorted(modes, key=lambda mode: -np.max(np.asarray(mode.start.guess)[: 1 + mode.is_pair]))[
        :_MOST_MODES
    ]


def _real_mode(name: str, value: float, shape: Array, limit: float) -> Mode:
    """The eigenvalue is kept beyond ``limit``, as seen from zero."""
    guess = np.append(value, shape)
    bounds, sizes = Box.open(len(guess)), np.ones(len(guess))
    (bounds.lower if limit > 0 else bounds.upper)[0] = limit
    sizes[0] = max(abs(value), 1e3 * abs(limit))
    return Mode(name, False, Start(guess, sizes, bounds), shape)


def _pair(matrix: Array, basis: Array, margin: float, fold_margin: float) -> Mode:
    """The two eigenvalues of ``matrix``, by which the plant moves the two columns of ``basis``."""
    plane, triangle = np.linalg.qr(basis)
    mean, size = matrix.trace() / 2, max(np.abs(np.linalg.eigvals(matrix)).max(), 10 * fold_margin)
    turn = triangle @ (matrix - mean * np.eye(2)) @ np.linalg.pinv(triangle)
    # v must not be an eigenvector, so it is the direction that is turned furthest.
    frames = [
        np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) for angle in _ANGLES
    ]
    frame = max(frames, key=lambda frame: abs(frame[:, 1] @ turn @ frame[:, 0]))
    v, w = plane @ frame[:, 0], plane @ turn @ frame[:, 0] / size
    product = np.linalg.det(matrix + fold_margin * np.eye(2))
    guess = np.concatenate([[mean, -fold_margin - product / size], v, w])
    bounds, sizes = Box.open(len(guess)), np.ones(len(guess))
    bounds.upper[:2] = -margin, -fold_margin
    sizes[:2], sizes[-len(w) :] = max(size, 1e3 * margin), max(np.abs(w).max(), 1.0)
    return Mode(
        "stability", True, Start(guess, sizes, bounds), np.append((plane @ frame).T, [size, fold_margin])
    )


def add_mode(
    program: Program, key: Hashable, plant: Plant, residuals: ca.SX, unknowns: ca.SX, is_pair: bool
) -> None:
    """Add a mode of the steady state ``unknowns``: variables, parameters and equations, all as ``key``."""
    count, parts = unknowns.numel(), 1 + is_pair
    limited, shape, reference = (ca.SX.sym("mode", rows, parts) for rows in (1, count, count))
    moves = ca.diag(ca.DM(plant.scales[:count])) @ shape
    of_states = ca.diag(ca.DM((np.arange(count) < plant.equations.nx).astype(float))) @ moves
    matrix, given = limited, ca.vec(reference)
    if is_pair:
        mean, size, margin = limited[0], ca.SX.sym("size"), ca.SX.sym("margin")
        matrix = ca.blockcat([[mean, (mean + margin) ** 2 / size + limited[1] + margin], [size, mean]])
        given = ca.vertcat(given, size, margin)
    normalised = reference.T @ shape[:, 0] - ca.DM.eye(parts)[:, 0]
    program.variables.add(key, ca.veccat(limited, shape))
    program.parameters.add(key, given)
    program.subject_to(key, ca.veccat(ca.jtimes(residuals, unknowns, moves) - of_states @ matrix, normalised))
