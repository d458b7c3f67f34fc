"""Small plants of no chemistry, each with one feature that a control law must cope with."""

import casadi as ca
import numpy as np
from scipy.linalg import expm

import casadi_reactors as cr


def chain(degree, unit=1.0, time=1.0):
    """A nonlinear chain from u to x1, with a stable state left over. ``unit`` and ``time`` rescale it."""
    b = cr.PlantBuilder("chain")
    states = [b.state(f"x{k + 1}", (0.5 + 0.1 * k) * unit ** (-1) ** k) for k in range(degree)]
    w, u, d = b.state("w", 0.3), b.input("u", 0.0), b.disturbance("d", 0.2)
    x = [state / unit ** (-1) ** k for k, state in enumerate(states)]
    gain = b.parameter("gain", 1.0)
    for k, after in enumerate([*x[1:], gain * u / unit + d + w]):
        b.ode(states[k], unit ** (-1) ** k * (ca.sin(x[0]) - x[k] + (2 + ca.cos(x[0])) * after) / time)
    b.ode(w, (x[0] ** 2 - 2 * w) / time)
    return b.build()


def neutraliser():
    """The pH is an output of an algebraic variable whose equation has a second, negative root."""
    b = cr.PlantBuilder("neutraliser", time_unit="s")
    acid, base = b.state("acid", 1e-3, "mol/L", (0, 1)), b.state("base", 9e-4, "mol/L", (0, 1))
    H = b.algebraic("H", 1e-4, "mol/L", (0, 1))
    q, feed = b.input("q", 0.9, "L/s", (0, 50)), b.disturbance("feed", 1.0, "L/s")
    b.equation(H**2 + (base - acid) * H - 1e-14)
    b.ode(acid, (feed * 2e-3 - (feed + q) * acid) / 100)
    b.ode(base, (q * 2e-3 - (feed + q) * base) / 100)
    b.output("pH", -ca.log10(H))
    return b.build()


def valve(law, bounds=(0, 1), algebraic=False):
    """A tank filled through a valve whose flow is ``law(opening)``, stated directly or by an equation."""
    b = cr.PlantBuilder("tank", time_unit="min")
    h, opening = b.state("h", 1.0, "m", (0, 10)), b.input("opening", 0.4, bounds=bounds)
    flow = law(opening) * ca.sqrt(1 + 0.1 * h)
    if algebraic:
        unknown = b.algebraic("flow", 0.5)
        b.equation(unknown + 0.1 * unknown**3 - flow)
        flow = unknown
    b.ode(h, flow - 0.4 * ca.sqrt(h))
    return b.build()


def coupled():
    """Two inputs of very different size, which enter through four algebraic equations solved together."""
    b = cr.PlantBuilder("coupled")
    x1, x2, x3 = b.state("x1", 1e-6), b.state("x2", 4e5), b.state("x3", 0.5)
    u1, u2 = b.input("u1", 1e7), b.input("u2", 1e-5)
    sizes = np.array([1e-8, 1.0, 1e6, 1e3])
    z = ca.vertcat(*(b.algebraic(f"z{k}", size) for k, size in enumerate(sizes))) / sizes
    mixing = ca.DM([[0, 2, 1, -1], [3, 0, 1, 0.5], [1, -1, 0, 2], [0.3, 1, 4, 0]])
    right = ca.vertcat(u1 / 1e7, u2 * 1e5 + 0.1 * ca.sin(u1 / 1e7), x1 * 1e6, x3)
    for residual, size in zip(ca.vertsplit(mixing @ z + 0.01 * z**3 - right), sizes[::-1], strict=True):
        b.equation(residual * size)
    b.ode(x1, 1e-6 * z[0] - x1)
    b.ode(x2, 4e5 * x3 - x2)
    b.ode(x3, z[1] - x3)
    return b.build()


def fading():
    """The input's effect on y passes through zero at t = 1."""
    b = cr.PlantBuilder("fading", time_unit="s")
    y, w, u = b.state("y", 0.0), b.state("w", 1.0), b.input("u", 0.0)
    b.ode(y, w * u)
    b.ode(w, -1)
    return b.build()


def linear_plant(A, B):
    """dx/dt = A x + B u, at rest."""
    b = cr.PlantBuilder("linear")
    x = [b.state(f"x{k + 1}", 0.0) for k in range(len(A))]
    u = [b.input(f"u{k + 1}", 0.0) for k in range(len(B[0]))]
    rates = ca.sparsify(ca.DM(A)) @ ca.vertcat(*x) + ca.sparsify(ca.DM(B)) @ ca.vertcat(*u)
    for k, state in enumerate(x):
        b.ode(state, rates[k])
    return b.build()


def distance_from_assigned(times, errors, order, rate, damping=0.71):
    """How far ``errors`` lie from the nearest solution of the assigned linear equation, over their size."""
    pair = [1, 2 * damping * rate, rate**2]
    polynomial = [1.0]
    for factor in [pair] * (order // 2) + [[1, rate]] * (order % 2):
        polynomial = np.polymul(polynomial, factor)
    companion = np.eye(order, k=1)
    companion[-1] = -polynomial[:0:-1]
    solutions = np.array([expm(companion * t)[0] for t in times]) * rate ** np.arange(order)
    errors = np.asarray(errors)
    fitted = solutions @ np.linalg.lstsq(solutions, errors)[0]
    return np.abs(errors - fitted).max() / np.abs(errors).max()
