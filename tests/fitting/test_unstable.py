"""Plants on which single shooting runs away."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import casadi_reactors as cr
from casadi_reactors.fitting import effort
from casadi_reactors.solvers.nlp.ipopt import Nlp
from tests.fitting.models import simulated
from tests.reference_plants import cooled_cstr


@pytest.mark.parametrize(
    ("growth", "guess"),
    [(60, 1.0), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(60, 4.0), (45, 0.5), (90, 2.0)])],
)
def test_the_problem_of_bulirsch_and_bock(growth, guess):
    """x = sin(πt) solves it, beside a mode that grows as exp(growth t)."""
    b = cr.PlantBuilder("notorious")
    x, v, t, p = b.state("x", 0.0), b.state("v", np.pi), b.state("clock", 0.0), b.parameter("p", guess)
    b.ode(x, v)
    b.ode(v, growth**2 * x - (growth**2 + p**2) * ca.sin(p * t))
    b.ode(t, 1)
    times = np.linspace(0, 1, 11)
    result = cr.fit(b.build(), pd.DataFrame({"time": times, "x": np.sin(np.pi * times)}), ["p"])
    assert result.method == "collocation"
    assert result["p"] == pytest.approx(np.pi, rel=1e-5)
    drawn_times, drawn = result.plot().axes[0].lines[1].get_data()
    np.testing.assert_allclose(drawn, np.sin(np.pi * drawn_times), atol=1e-4)
    with pytest.warns(UserWarning, match=f"unstable .* cannot be predicted beyond t = {4 / growth:.3g}"):
        predicted = result.predict({"time": [0.04, 0.5, 1.0]})
    assert predicted["x"][0] == pytest.approx(np.sin(0.04 * np.pi), rel=1e-3)
    assert predicted.table.loc[1:, ["x", "x_stderr", "x_upper"]].isna().all(axis=None)


def unstable_lag(growth, gain):
    b = cr.PlantBuilder("unstable lag")
    x = b.state("x", 0.1)
    b.ode(x, b.parameter("growth", growth) * x + b.parameter("gain", gain) * b.input("u", 0.0))
    return b.build()


@pytest.mark.slow
def test_a_closed_loop_log_has_the_errors_of_its_bounded_solution():
    """Backwards in time the plant is stable, so its end state is the third unknown of an ordinary fit."""
    x, rows, rng = 0.1, [], np.random.default_rng(0)
    for row in range(200):
        u = -2 * x + np.sign(np.sin(row / 15))
        rows.append((row / 10, x + rng.normal(0, 0.01), u))
        x = np.exp(0.2) * x + np.expm1(0.2) / 2 * 1.5 * u
    log = pd.DataFrame(rows, columns=["time", "x", "u"])
    backwards = pd.DataFrame({"time": log["time"], "x": log["x"].to_numpy()[::-1]})
    backwards["u"] = np.roll(log["u"].to_numpy()[::-1], -1)

    result = cr.fit(unstable_lag(-1, 1), log, ["growth", "gain", "x"])
    exact = cr.fit(unstable_lag(-1, -1), backwards, ["growth", "gain", "x"])
    assert (result.method, exact.method) == ("collocation", "single shooting")
    np.testing.assert_allclose(result.estimates[:2], -exact.estimates[:2], rtol=1e-5)
    np.testing.assert_allclose(result.stderr[:2], exact.stderr[:2], rtol=1e-3)
    interval = pickle.loads(pickle.dumps(result)).profile("growth").interval
    np.testing.assert_allclose(interval, result.intervals.loc["growth"], rtol=1e-4)


def test_a_guess_that_blows_up_before_the_last_row():
    def prey_and_predator(*rates):
        b = cr.PlantBuilder("Lotka-Volterra")
        x, y = b.state("x", 0.4), b.state("y", 1.0)
        k1, k2, k3, k4 = (b.parameter(f"k{i}", rate) for i, rate in enumerate(rates, start=1))
        b.ode(x, -k1 * x + k2 * x * y)
        b.ode(y, k3 * y - k4 * x * y)
        return b.build()

    truth = [1, 1, 1, 0.1]
    data = simulated(prey_and_predator(*truth), np.linspace(0, 10, 21), {"x": 0.05, "y": 0.05})
    result = cr.fit(prey_and_predator(0.5, 0.5, 0.5, -0.2), data, ["k1", "k2", "k3", "k4"])
    assert (abs(result.estimates - truth) < 3 * result.stderr).all()
    assert result.s == pytest.approx(0.05, rel=0.25)


@pytest.mark.slow
def test_a_dae_held_at_its_unstable_state():
    plant, rows, rng = cooled_cstr(), [], np.random.default_rng(0)
    for row in range(200):
        T_c = 300 - 8 * (plant["T"] - 350 - 2 * np.sin(row / 12))
        rows.append((row / 20, plant["T"] + rng.normal(0, 0.05), T_c))
        plant = plant.replace(cr.simulate(plant.replace(T_c=T_c), [0, 0.05], rtol=1e-11).final)
    log = pd.DataFrame(rows, columns=["time", "T", "T_c"])
    result = cr.fit(cooled_cstr().replace(k0=5e10, T_e=345), log, ["k0", "T_e", "c"])
    assert result.method == "collocation"
    assert (abs(result.estimates - [7.2e10, 350, 0.5]) < 3 * result.stderr).all()
    assert result.s == pytest.approx(0.05, rel=0.15)


def growing(rate=0.5):
    """Synthetic samples of x = 0.1 exp(rate t)."""
    t = np.linspace(0, 4, 33)
    noise = np.random.default_rng(0).normal(0, 1e-3, len(t))
    return pd.DataFrame({"time": t, "u": 0.0, "x": 0.1 * np.exp(rate * t) + noise})


@pytest.mark.parametrize("end", [60, 5000], ids=["finite", "overflowing"])
def test_a_prediction_stops_where_a_plant_fitted_by_shooting_runs_away(end):
    result = cr.fit(unstable_lag(0.3, 1), growing(), "growth")
    assert result.method == "single shooting"
    assert result.predict({"time": [0, 8.5]})["x"][1] == pytest.approx(0.1 * np.exp(4.25), rel=0.01)
    with pytest.warns(UserWarning, match="unstable .* cannot be predicted beyond"):
        predicted = result.predict({"time": [0, 4, 20, end]})
    np.testing.assert_allclose(predicted["x"], [0.1, 0.1 * np.exp(2), np.nan, np.nan], rtol=0.01)


def test_growth_that_levels_off_is_predicted_to_its_end():
    b = cr.PlantBuilder("logistic")
    x = b.state("x", 0.1)
    b.ode(x, b.parameter("growth", 0.3) * x * (1 - x / 1e4))
    predicted = cr.fit(b.build(), growing().drop(columns="u"), "growth").predict({"time": [0, 60]})
    assert predicted["x"][1] == pytest.approx(1e4, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The residuals are strongly autocorrelated")
def test_a_ramp_that_is_held_warns_after_collocation_too():
    """dx/dt = 2 x + 1.5 u has the solution x = 0.1 + sin t under this u."""
    t = np.arange(0, 20, 0.2)
    x = 0.1 + np.sin(t)
    noise = np.random.default_rng(0).normal(0, 0.005, len(t))
    log = pd.DataFrame({"time": t, "u": (np.cos(t) - 2 * x) / 1.5, "x": x + noise})
    with pytest.warns(UserWarning, match=r"held between rows.*to about (1\.[45]|1\.9|2\.0)"):
        held = cr.fit(unstable_lag(1.5, 1), log, ["growth", "gain"])
    assert held.method == "collocation"


def test_a_prediction_stops_before_a_pole():
    """dx/dt = 0.1 x² has the solution 1/(1 - t/10)."""
    b = cr.PlantBuilder("explosion")
    x = b.state("x", 1.0)
    b.ode(x, b.parameter("k", 0.08) * x**2)
    t = np.linspace(0, 5, 11)
    result = cr.fit(b.build(), pd.DataFrame({"time": t, "x": 1 / (1 - t / 10)}), "k")
    with pytest.warns(UserWarning, match=r"cannot be predicted beyond t = 9\."):
        predicted = result.predict({"time": [0, 8, 30]})
    np.testing.assert_allclose(predicted["x"], [1, 5, np.nan], rtol=1e-5)


def culture(inoculum):
    b = cr.PlantBuilder("culture")
    cells = b.state("cells", inoculum, bounds=(0, None))
    b.ode(cells, b.parameter("mu", 1.5) * cells)
    return b.build()


def test_collocation_supplies_no_seed_that_the_plant_lacks():
    """Synthetic samples of 2e-9 exp(t). A sterile flask stays at zero, so its SSE is that of the data."""
    t = np.linspace(0, 20, 41)
    counts = 2e-9 * np.exp(t) + np.random.default_rng(0).normal(0, 0.002, len(t))
    data = pd.DataFrame({"time": t, "cells": counts})
    with (
        pytest.warns(UserWarning, match="autocorrelated"),
        pytest.warns(UserWarning, match="mu has no effect"),
    ):
        sterile = cr.fit(culture(0.0), data, "mu", starts=1)
    assert sterile.sse == pytest.approx(counts @ counts)
    seeded = cr.fit(culture(0.0), data, ["mu", "cells"], starts=1)
    exact = optimize.curve_fit(lambda t, mu, x: 1e-9 * x * np.exp(mu * t), t, counts, [1, 2])[0]
    np.testing.assert_allclose(seeded.estimates, exact * [1, 1e-9], rtol=1e-4)


def test_a_guess_that_outgrows_the_rows_is_left_to_other_starts():
    """Logistic growth in seconds, with a rate that was guessed in hours."""
    b = cr.PlantBuilder("logistic")
    x = b.state("x", 0.02)
    b.ode(x, b.parameter("mu", 0.4) * x * (1 - x / b.parameter("most", 10.0)))
    t = np.linspace(0, 5e4, 21)
    data = pd.DataFrame({"time": t, "x": 2 / (1 + 99 * np.exp(-1.2e-4 * t))})
    result = cr.fit(b.build(), data, ["mu", "most"])
    np.testing.assert_allclose(result.estimates, [1.2e-4, 2], rtol=1e-6)
    assert not result.attempts["method"].str.contains("collocation").any()


def test_collocation_ends_at_its_bound_on_work(monkeypatch):
    """The first of its programs spends the allowance, and the fit says that it has no answer."""
    solve, solved = Nlp.solve, []
    monkeypatch.setattr(Nlp, "solve", lambda *arguments: solved.append(1) or solve(*arguments))
    for bound in ("_MOST_WORK", "_LEAST_TRIALS", "_MOST_PROGRAM_WORK", "_LEAST_ITERATIONS"):
        monkeypatch.setattr(effort, bound, 0)
    with pytest.raises(cr.SolveError, match="bound on work"):
        cr.fit(unstable_lag(3, 1), growing(), "growth")
    assert len(solved) == 1
