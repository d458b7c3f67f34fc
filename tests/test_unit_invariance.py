"""Restating a plant in other units changes no answer."""

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr

NAMES = ["c", "T", "r", "product", "T_c", "q", "profit"]


def restated(factor):
    """Each variable is ``factor[name]`` times its value in the original units; so are time and 0 = g."""
    b = cr.PlantBuilder()

    def declare(kind, name, value, bounds=(None, None)):
        scaled = [None if side is None else side * factor[name] for side in bounds]
        return kind(name, value * factor[name], bounds=scaled)

    symbols = [
        declare(b.state, "c", 0.5, (0, 1)),
        declare(b.state, "T", 350, (280, 500)),
        declare(b.algebraic, "r", 0, (0, None)),
        declare(b.state, "product", 0),
        declare(b.input, "T_c", 300, (270, 350)),
        declare(b.input, "q", 1, (0.1, 2)),
    ]
    c, T, r, product, T_c, q = (symbol / factor[symbol.name()] for symbol in symbols)
    b.equation(factor["g"] * (r - 7.2e10 * ca.exp(-8750 / T) * c))
    rates = {0: q * (1 - c) - r, 1: q * (350 - T) + 209.2 * r + 2.092 * (T_c - T), 3: r - q * product}
    for position, rate in rates.items():
        b.ode(symbols[position], rate * factor[NAMES[position]] / factor["time"])
    b.output("profit", factor["profit"] * q * (product - 0.7))
    return b.build()


def answers(factor):
    plant, factors = restated(factor), np.array([factor[name] for name in NAMES])
    signals = {"T_c": {factor["time"]: 290 * factor["T_c"]}}
    run = cr.simulate(
        plant.replace(c=0.8 * factor["c"], T=330 * factor["T"]), np.arange(5) * factor["time"], signals
    )
    states = cr.steady_states(plant)
    best = cr.optimize(plant, maximize="profit", free=["q", "T_c"], limits={"T": (None, 390 * factor["T"])})
    return {
        "run": run.table[NAMES].to_numpy() / factors,
        "states": np.array([state.values[NAMES] for state in states]) / factors,
        "eigenvalues": np.array([state.eigenvalues for state in states]) * factor["time"],
        "optimum": best.values[NAMES].to_numpy() / factors,
        "prices": np.array([price * factor[name] / factor["profit"] for name, price in best.active.items()]),
    }


@pytest.fixture(scope="module")
def original():
    return answers(dict.fromkeys([*NAMES, "time", "g"], 1.0))


@pytest.mark.parametrize("seed", range(8))
def test_units_change_no_answer(seed, original):
    rng = np.random.default_rng(seed)
    other = answers({name: 10 ** rng.uniform(-9, 9) for name in [*NAMES, "time", "g"]})
    assert len(original["states"]) == 3
    for key, truth in original.items():
        assert other[key] == pytest.approx(truth, rel=2e-6, abs=1e-9), key
