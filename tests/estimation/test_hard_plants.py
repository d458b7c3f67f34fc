"""Plants that start cold, run dry, or have roots that span decades, against their closed forms."""

import dataclasses

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.estimation import ekf, geometric, mhe
from casadi_reactors.estimation._moving_horizon import MovingHorizon

pytestmark = pytest.mark.filterwarnings("ignore:(From|At) t = :UserWarning")  # the flags are tested


def curing(T):
    """dc/dt = -k c², with k = 0.01 at 420 K and 2e-12 at 260 K."""
    b = cr.PlantBuilder()
    c, T = b.state("c", 2.0), b.input("T", T)
    b.ode(c, -0.01 * ca.exp(15000 * (1 / 420 - 1 / T)) * c**2)
    return b.build()


def test_a_default_observer_from_a_cold_start_keeps_up_once_heated():
    times = np.arange(0, 300.0, 2)
    log = pd.DataFrame({"c": 3 / (1 + 0.03 * times), "T": 420.0}, times)
    observer = geometric(curing(260), measured=["c"])
    assert cr.replay(observer, log)["c_hat"].loc[100:].tolist() == pytest.approx(log["c"].loc[100:], abs=1e-3)
    loop = cr.simulate(cr.connect(curing(260).replace(c=3), observer), [0, 100], {"T": 420})
    assert loop.final["c_hat"] == pytest.approx(0.75, abs=1e-3)


def test_an_observer_too_slow_to_heed_its_sensor_is_flagged():
    log = pd.DataFrame({"c": 3.0, "T": 260.0}, np.arange(20.0))
    with pytest.warns(UserWarning, match="c keeps disagreeing"):
        run = cr.replay(geometric(curing(260), measured=["c"]), log)
    assert run["flagged"].iloc[10:].all()


@pytest.mark.parametrize(("method", "bounds"), [(ekf, None), (mhe, (0, 5)), (geometric, (0, None))])
def test_a_particle_dissolves_wholly(method, bounds):
    """dm/dt = -3 m^(2/3) gives m = (1 - t)³, and nothing after t = 1."""
    b = cr.PlantBuilder()
    b.ode(m := b.state("m", 1.0, bounds=bounds), -3 * m ** (2 / 3))
    times = np.arange(14) / 10
    log = pd.DataFrame({"m": np.maximum(1 - times, 0) ** 3}, times)
    run = cr.replay(method(b.build(), measured=["m"]), log)
    assert run["m_hat"].tolist() == pytest.approx(log["m"], abs=5e-3 if method is geometric else 1e-5)


def precipitation():
    """Silver is titrated with chloride at a steady rate: Ag - K/Ag is the excess of silver."""
    b = cr.PlantBuilder()
    excess, silver = b.state("excess", 0.05), b.algebraic("Ag", 0.05, bounds=(0, None))
    b.ode(excess, -0.004)
    b.equation(silver - 1.8e-10 / silver - excess)
    b.output("pAg", -ca.log10(silver))
    times = np.arange(25.0)
    left = 0.05 - 0.004 * times
    return b.build(), pd.DataFrame({"pAg": -np.log10((left + np.sqrt(left**2 + 7.2e-10)) / 2)}, times)


@pytest.mark.parametrize("method", [ekf, mhe])
def test_a_titration_is_followed_through_its_end_point(method):
    plant, log = precipitation()
    run = cr.replay(method(plant, measured=["pAg"], sigma={"pAg": 0.02}), log)
    assert run["pAg_hat"].tolist() == pytest.approx(log["pAg"], abs=1e-3)


def test_a_window_that_misses_the_readings_gives_way_to_the_filter(monkeypatch):
    solved = MovingHorizon._solved

    def astray(self, memory, elements):
        solution = solved(self, memory, elements)
        return dataclasses.replace(solution, variables=2 * solution.variables)

    monkeypatch.setattr(MovingHorizon, "_solved", astray)
    plant, log = precipitation()
    with pytest.warns(UserWarning, match="misses the readings"):
        run = cr.replay(mhe(plant, measured=["pAg"], sigma={"pAg": 0.02}), log.iloc[:3])
    assert run["flagged"].all() and run["pAg_hat"].tolist() == pytest.approx(log["pAg"].iloc[:3], abs=1e-3)


def ramped_batch(charge):
    b = cr.PlantBuilder("batch")
    c, T = b.state("c", charge, bounds=(0, None)), b.state("T", 300.0, unit="K")
    rate = 0.05 * ca.exp(3000 * (1 / 300 - 1 / T)) * c
    b.ode([c, T], [-rate, 100 * rate + 0.5 * (300 + 0.5 * b.time - T)])
    return b.build()


@pytest.mark.parametrize("method", [cr.estimation.ekf, cr.estimation.mhe, cr.estimation.geometric])
def test_the_time_is_not_estimated(method):
    truth = cr.simulate(ramped_batch(1.0), np.arange(0, 10, 0.25))
    options = {"indices": {"T": 2}, "rate": 1} if method is cr.estimation.geometric else {"measured": ["T"]}
    estimates = cr.replay(method(ramped_batch(0.8), **options), truth.table[["T"]])
    np.testing.assert_allclose(estimates["batch.clock_hat"], truth.table.index, atol=1e-8)
    assert estimates["c_hat"].iloc[-1] == pytest.approx(truth["c"].iloc[-1], abs=0.02)


def test_the_time_need_not_be_observable():
    seen = cr.observability(ramped_batch(1.0), ["T"])
    assert seen.observable
    assert seen.best == {"T": 2}


@pytest.mark.filterwarnings("ignore:.*the estimator coasts")
def test_a_filter_follows_two_tanks_that_run_dry_and_fill_again():
    def tanks(level):
        b = cr.PlantBuilder()
        h1, h2 = b.state("h1", level, bounds=(0, None)), b.state("h2", 0.3, bounds=(0, None))
        between = 2 * ca.sqrt(h1 - h2)
        b.ode([h1, h2], [b.input("q", 0.0) - between, between - 0.7 * ca.sqrt(h2)])
        return b.build()

    truth = cr.simulate(tanks(0.6), np.arange(0, 16, 0.2), {"q": {10: 1}})
    log = truth.table[["h2", "q"]].copy()
    log["h2"] += np.random.default_rng(0).normal(0, 0.01, len(log))
    estimates = cr.replay(cr.estimation.ekf(tanks(0.5), ["h2"], sigma=0.01), log)
    np.testing.assert_allclose(estimates["h1_hat"].loc[1:], truth["h1"].loc[1:], atol=0.03)


def test_estimators_that_start_at_noon_know_the_time_of_day():
    b = cr.PlantBuilder("tank", time_unit="h")
    T = b.state("T", 300.0, "K", (250, 400))
    b.ode(T, 0.5 * (300 + 10 * ca.sin(2 * np.pi * b.time / 24) - T))
    plant, times = b.build(), np.linspace(12, 20, 17)
    filtered = cr.simulate(plant, times, sampled=[cr.estimation.ekf(plant, ["T"], period=0.5)])
    observed = cr.simulate(cr.connect(plant, cr.estimation.geometric(plant, measured=["T"])), times)
    for run in (filtered, observed):
        np.testing.assert_allclose(run["T_hat"], run["T"], atol=1e-3)
