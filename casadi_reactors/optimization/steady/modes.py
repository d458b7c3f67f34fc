"""Eigenvalues as unknowns of a program, so that stability is a smooth limit with exact derivatives.

A mode is (λ, v) with J v = λ E v, where J = d(f, g)/d(x, z) and E selects the states. The eigenvector is
fixed by r* v = 1 for a reference vector r. A complex mode has its real and imaginary parts stacked.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...analysis.linearization import reduced_slopes
from ...arrays import Array
from ...model.plant import Plant
from ...solvers.box import Box

_MOST_MODES = 4


@dataclass(frozen=True)
class Mode:
    """The numbers that go with `mode_equations`. The first unknown is the eigenvalue's real part."""

    oscillates: bool
    guess: Array
    reference: Array
    bounds: Box
    sizes: Array


@dataclass(frozen=True)
class ModeEquations:
    unknowns: ca.SX
    reference: ca.SX
    residuals: ca.SX


def critical_modes(plant: Plant, margin: float) -> list[Mode]:
    """The modes at the plant's values that decay no faster than ``margin``, bounded to that rate."""
    count = plant.equations.nx + plant.equations.nz
    rates, moves = reduced_slopes(plant, plant.names("state"))
    if not np.isfinite(rates).all():
        return []
    values, vectors = np.linalg.eig(rates)
    critical = [
        k for k in np.argsort(-values.real) if values[k].real > -1.001 * margin and values[k].imag >= 0
    ]
    modes = []
    for k in critical[:_MOST_MODES]:
        shape = moves[:count] @ vectors[:, k] / plant.scales[:count]
        shape /= np.linalg.norm(shape)
        oscillates = bool(values[k].imag > 0)
        eigenvalue = [values[k].real, values[k].imag][: 1 + oscillates]
        reference = np.concatenate([shape.real, shape.imag][: 1 + oscillates])
        guess = np.concatenate([eigenvalue, reference])
        bounds, sizes = Box.open(len(guess)), np.ones(len(guess))
        bounds.upper[0] = -margin
        sizes[: len(eigenvalue)] = max(abs(values[k]), 1e3 * margin)
        modes.append(Mode(oscillates, guess, reference, bounds, sizes))
    return modes


def mode_equations(plant: Plant, oscillates: bool) -> ModeEquations:
    equations, parts = plant.equations, 1 + oscillates
    count = equations.nx + equations.nz
    eigenvalue, shape, reference = (ca.SX.sym("mode", rows, parts) for rows in (1, count, count))
    moves = ca.diag(ca.DM(plant.scales[:count])) @ shape
    of_states = ca.diag(ca.DM((np.arange(count) < equations.nx).astype(float))) @ moves
    response = ca.jtimes(equations.residuals, equations.unknowns, moves)
    overlap = reference.T @ shape
    if oscillates:
        real, imaginary = eigenvalue[0], eigenvalue[1]
        growth = of_states @ ca.blockcat([[real, imaginary], [-imaginary, real]])
        normalised = ca.vertcat(ca.trace(overlap) - 1, overlap[0, 1] - overlap[1, 0])
    else:
        growth, normalised = of_states * eigenvalue, overlap - 1
    return ModeEquations(
        ca.vertcat(ca.vec(eigenvalue), ca.vec(shape)),
        ca.vec(reference),
        ca.vertcat(ca.vec(response - growth), normalised),
    )
