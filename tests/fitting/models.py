"""Small plants to fit, and seeded synthetic data from them."""

import casadi as ca
import numpy as np
import pandas as pd

import casadi_reactors as cr


def line(slope=1.0, offset=1.0, bounds=None):
    b = cr.PlantBuilder("line")
    x = b.input("x", 0.0)
    b.output("y", b.parameter("slope", slope, bounds=bounds) * x + b.parameter("offset", offset))
    return b.build()


def line_data(count=12, noise=0.1, seed=0):
    x = np.linspace(1, 5, count)
    return pd.DataFrame({"x": x, "y": 2 * x + 3 + np.random.default_rng(seed).normal(0, noise, count)})


def series(k1=0.3, k2=0.1):
    """A → B → C in a batch."""
    b = cr.PlantBuilder("series", time_unit="min")
    A, B = b.state("A", 1.0, "mol/L"), b.state("B", 0.0, "mol/L")
    k1, k2 = b.parameter("k1", k1, "1/min", (0, None)), b.parameter("k2", k2, "1/min", (0, None))
    b.ode(A, -k1 * A)
    b.ode(B, k1 * A - k2 * B)
    return b.build()


def series_data(times, A0=1.0, noise=0.0, seed=0):
    """From the closed form, with k1 = 0.3 and k2 = 0.1."""
    t = np.asarray(times, dtype=float)
    exact = A0 * np.column_stack([np.exp(-0.3 * t), 1.5 * (np.exp(-0.1 * t) - np.exp(-0.3 * t))])
    values = exact + np.random.default_rng(seed).normal(0, noise, exact.shape)
    return pd.DataFrame({"time": t, "A": values[:, 0], "B": values[:, 1]})


def power_law(k0, E, n):
    b = cr.PlantBuilder("power law")
    c, T = b.state("c", 2.0), b.input("T", 330.0)
    b.ode(c, -b.parameter("k0", k0) * ca.exp(-b.parameter("E", E) / (8.314 * T)) * c ** b.parameter("n", n))
    return b.build()


def power_law_data(T, n=1.5):
    """From the closed form, with k0 = 5e9 and E = 7e4. Below first order the reactant runs out."""
    t, k = np.linspace(5, 60, 12), 5e9 * np.exp(-7e4 / (8.314 * T))
    c = np.maximum(2 ** (1 - n) + (n - 1) * k * t, 0) ** (1 / (1 - n))
    return pd.DataFrame({"time": t, "T": T, "c": c})


def simulated(plant, times, noise, signals=None, seed=0):
    """``noise`` maps the measured names to their standard deviations."""
    table = cr.simulate(plant, times, signals, rtol=1e-11).table[[*noise, *(signals or {})]]
    rng = np.random.default_rng(seed)
    noisy = {name: table[name] + rng.normal(0, size, len(table)) for name, size in noise.items()}
    return table.assign(**noisy).reset_index()
