"""A plant that integrates its input shows whether any part of a signal was stepped over."""

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr


def integrating(algebraic):
    b = cr.PlantBuilder("meter", time_unit="s")
    total, u = b.state("total", 0.0, scale=1.0), b.input("u", 1.0, unit="kW")
    b.parameter("height", 4.0)
    if algebraic:
        flow = b.algebraic("flow", 0.0)
        b.equation(flow - u)
        u = flow
    b.ode(total, u)
    return b.build()


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(
    ("signal", "area"),
    [
        (2, 200),
        ("2000 W", 200),
        ("2 * height", 800),
        ({40: 3, 10: 0}, 10 + 180),
        ({50: "1 GW", 50.001: 0}, 50 + 1000),
        ("1e6*(abs(t - 33.3333) < 1e-6)", 2),
        ("5 if 20 < t < 20.001 else 0", 0.005),
        ("step(t - 99.5)", 0.5),
        ("t > 0", 100),
        ("t % 10 < 1", 10),
        ("min(t, 10)", 950),
        ("exp(-((t - 71.3)/0.5)^2)", 0.5 * np.sqrt(np.pi)),
        (pd.Series([2.0, np.nan, 4.0], [10, 20, 60]), 120 + 160),
        (cr.logged(pd.Series([2.0, 4.0], [10, 60]), interpolate=True), 20 + 150 + 160),
        (pd.Series(np.arange(200.0) % 2, np.arange(200) / 2), 50),
    ],
    ids=lambda value: str(value)[:24],
)
def test_the_area_under_a_signal(signal, area, algebraic):
    run = cr.simulate(integrating(algebraic), [0, 100], signals={"u": signal})
    assert run["total"].iloc[-1] == pytest.approx(area, rel=2e-6)


@pytest.mark.parametrize("signal", [{0.3: 5, 1: 7}, "1 + 4*step(t - 0.3) + 2*(t > 1)"])
def test_a_row_at_a_jump_has_the_new_values(signal):
    run = cr.simulate(integrating(algebraic=True), np.linspace(0, 1, 11), signals={"u": signal})
    assert run["u"].tolist() == [1] * 3 + [5] * 7 + [7]
    assert run["flow"].to_numpy() == pytest.approx(run["u"].to_numpy())


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"U": 1}, "Did you mean 'u'"),
        ({"total": 1}, "cannot be given a signal"),
        ({"u": "sin(total)"}, "signal of u, which may use t and parameters"),
        ({"u": "3 m"}, "u is in kW"),
        ({"u": np.sin}, "as text"),
        ({"u": pd.Series([1.0, 2.0], [5, 3])}, "backwards, from 5 to 3"),
    ],
)
def test_bad_signals_are_named(signals, message):
    with pytest.raises(cr.InputError, match=message):
        cr.simulate(integrating(algebraic=False), [0, 1], signals=signals)
