"""Linear plants, and the Kalman filter as the textbooks give it."""

import casadi as ca
import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm

import casadi_reactors as cr


def linear_plant(A, B, C, sizes=None, algebraic=False):
    """dx/dt = A x + B u, y = C x, in units that make the states ``sizes`` times as large."""
    sizes = np.ones(len(A)) if sizes is None else sizes
    b = cr.PlantBuilder("linear", time_unit="s")
    states = [b.state(f"x{i}", 0.0, scale=size) for i, size in enumerate(sizes)]
    x, u = ca.vertcat(*states) / ca.DM(sizes), b.input("u", 0.0, scale=1.0)
    for i, state in enumerate(states):
        b.ode(state, sizes[i] * (ca.dot(ca.DM(A[i]), x) + B[i] * u))
    for i, row in enumerate(C):
        if algebraic:
            b.equation(b.algebraic(f"y{i}", 0.0) - ca.dot(ca.DM(row), x))
        else:
            b.output(f"y{i}", ca.dot(ca.DM(row), x))
    return b.build()


def kalman_filter(A, B, drift, uncertainty, inputs, readings):
    """The mean and deviations after ``readings``, each (time, row of C, value, sigma), from 0 at time 0."""
    x, P, now = np.zeros(len(A)), np.diag(uncertainty**2), 0.0
    for t in np.union1d(inputs.index, [reading[0] for reading in readings]):
        if t > now:
            forced = quad_vec(lambda s: expm(A * s) @ B, 0, t - now)[0] * inputs[:now].iloc[-1]
            noise = quad_vec(lambda s: expm(A * s) @ np.diag(drift**2) @ expm(A.T * s), 0, t - now)[0]
            step = expm(A * (t - now))
            x, P, now = step @ x + forced, step @ P @ step.T + noise, t
        for _, c, value, sigma in (reading for reading in readings if reading[0] == t):
            gain = P @ c / (c @ P @ c + sigma**2)
            x, P = x + gain * (value - c @ x), P - np.outer(gain, c @ P)
    return x, np.sqrt(np.diag(P))
