import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.estimation import ekf, mhe
from tests.estimation.linear import kalman_filter, linear_plant
from tests.reference_plants import cooled_cstr, robertson

A = np.array([[-0.5, 1.0, 0.0], [-1.0, -0.2, 0.4], [0.0, 0.3, -0.1]])
B = np.array([0.0, 1.0, 0.5])
C = np.array([[1.0, 0.0, 0.2], [0.0, 1.0, -1.0]])
DRIFT, UNCERTAINTY = np.array([0.1, 0.0, 0.05]), np.array([1.0, 2.0, 0.5])
SIZES = np.array([1e-6, 1.0, 1e5])


@pytest.mark.parametrize("method", [ekf, mhe])
@pytest.mark.parametrize("algebraic", [False, True])
def test_on_a_linear_plant_it_is_the_kalman_filter(method, algebraic):
    rng = np.random.default_rng(2)
    times = np.append(0, np.cumsum(rng.uniform(0.1, 0.4, 24)))
    log = pd.DataFrame({"time": times, "u": rng.normal(size=25), "y0": rng.normal(size=25)})
    log.loc[[4, 5], "y0"] = np.nan
    lab = pd.DataFrame({"time_drawn": [2.0, 0.7, 3.1], "time_reported": [2.6, 4.0, 3.1], "y1": [0.3, -1, 2]})
    states = ["x0", "x1", "x2"]
    estimator = method(
        linear_plant(A, B, C, SIZES, algebraic),
        ["y0"],
        sigma={"y0": 0.3, "y1": 0.1},
        drift=dict(zip(states, DRIFT * SIZES, strict=True)),
        uncertainty=dict(zip(states, UNCERTAINTY * SIZES, strict=True)),
    )
    with pytest.warns(UserWarning, match="y0 is missing"):
        run = cr.replay(estimator, log, lab)

    for t in times[[3, 13, 24]]:
        seen, known = log[log.time <= t], lab[lab.time_reported <= t]
        readings = [(row.time, C[0], row.y0, 0.3) for row in seen.dropna().itertuples()]
        readings += [(row.time_drawn, C[1], row.y1, 0.1) for row in known.itertuples()]
        mean, deviations = kalman_filter(A, B, DRIFT, UNCERTAINTY, seen.set_index("time").u, readings)
        assert [run[f"{name}_hat"][t] for name in states] / SIZES == pytest.approx(mean, abs=1e-6)
        assert [run[f"{name}_std"][t] for name in states] / SIZES == pytest.approx(deviations, rel=1e-6)


def test_on_a_large_linear_plant_with_many_sensors_it_is_the_kalman_filter():
    rng, size, times = np.random.default_rng(3), 9, np.arange(5.0)
    rates, gains, ones = (
        rng.normal(size=(size, size)) - 3 * np.eye(size),
        rng.normal(size=size),
        np.ones(size),
    )
    sensors, names = rng.normal(size=(2, size)), ["y0", "y1"]
    log = pd.DataFrame(0.3 * rng.normal(size=(5, 3)), pd.Index(times, name="time"), ["u", *names])
    run = cr.replay(ekf(linear_plant(rates, gains, sensors), names, sigma=0.3, drift=1, uncertainty=1), log)
    readings = [(t, row, log[name][t], 0.3) for t in times for row, name in zip(sensors, names, strict=True)]
    mean, deviations = kalman_filter(rates, gains, ones, ones, log.u, readings)
    assert [run[f"x{i}_hat"].iloc[-1] for i in range(size)] == pytest.approx(mean, abs=1e-6)
    assert [run[f"x{i}_std"].iloc[-1] for i in range(size)] == pytest.approx(deviations, rel=1e-9)


def test_one_filter_serves_several_threads_and_survives_pickling():
    estimator, times = ekf(linear_plant(A, B, C), ["y0"], sigma=1.0), np.arange(300) / 10
    logs = [pd.DataFrame({"time": times, "y0": np.sin(pace * times) / 2}) for pace in (1, 2, 3)]
    alone = [cr.replay(pickle.loads(pickle.dumps(estimator)), log).table for log in logs]
    with ThreadPoolExecutor(3) as pool:
        together = pool.map(lambda log: cr.replay(estimator, log).table, logs)
    assert all(one.equals(other) for one, other in zip(alone, together, strict=True))


@pytest.mark.parametrize("method", [ekf, mhe])
def test_the_defaults_find_a_state_and_a_parameter_of_a_dae(method):
    plant = cooled_cstr()
    truth = cr.simulate(plant, np.linspace(0, 6, 61), signals={"T_c": {2: 296}}).table
    log = truth[["T", "T_c"]] + np.random.default_rng(0).normal(size=(61, 2)) * [0.1, 0]
    run = cr.replay(method(plant.replace(c=0.3, k0=6e10), measured=["T"], estimate=["k0"]), log)
    assert run["c_hat"].iloc[-1] == pytest.approx(truth.c.iloc[-1], rel=0.01)
    assert run["k0_hat"].iloc[-1] == pytest.approx(7.2e10, rel=0.03)


@pytest.mark.parametrize(("value", "unit"), [(350, "K"), (76.85, "degC")])
def test_the_default_noise_of_a_temperature_does_not_depend_on_its_unit(value, unit):
    b = cr.PlantBuilder()
    b.ode(b.state("T", value, unit, scale=10), 0)
    kalman = ekf(b.build(), "T")
    assert kalman.step(kalman.start(), 0.0, {"T": value})[1]["T_std"] == pytest.approx(0.005 * 35, rel=1e-3)


def test_a_stiff_plant_does_not_overflow_the_covariance():
    truth = cr.simulate(robertson(), np.linspace(0, 100, 11)).table
    run = cr.replay(ekf(robertson(), ["y3"], sigma=0.01, uncertainty={"y2": 0}), truth[["y3"]])
    assert run["y2_hat"].to_numpy() == pytest.approx(truth.y2.to_numpy(), rel=1e-4)


def test_the_moving_horizon_gives_the_best_estimate_within_the_bounds():
    """With y = x0 + x1 read as -1 and x0 >= 0, the optimum of x0² + x1² + (y + 1)² is (0, -1/2)."""
    plant = linear_plant(np.zeros((2, 2)), [0, 0], [[1.0, 1.0]]).with_bounds(x0=(0, None))
    estimator = mhe(plant, ["y0"], sigma=1, uncertainty=1)
    _, estimates = estimator.step(estimator.start(), 0, {"y0": -1.0})
    assert [estimates["x0_hat"], estimates["x1_hat"]] == pytest.approx([0, -0.5], abs=1e-6)


def test_a_failed_solve_is_flagged_and_gives_the_filters_estimate():
    plant = linear_plant([[0.0]], [1.0], [[1.0]]).with_bounds(x0=(-1, 1))
    log = pd.DataFrame({"time": [0, 5], "u": 1.0, "y0": [0.0, 5.0]})
    with pytest.warns(UserWarning, match="At t = 5 s the estimator gives the filter's estimate"):
        run = cr.replay(mhe(plant, ["y0"], drift=0), log)
    assert run["flagged"].tolist() == [0, 1]


def test_it_runs_as_a_sampled_block_and_finds_a_disturbance():
    plant = cooled_cstr().replace(T_c=290)
    estimator = ekf(plant, ["T", "c"], estimate=["T_e"], period=0.1)
    run = cr.simulate(plant.replace(T_e=345), [0, 10], sampled=[estimator])
    assert run["T_e_hat"].iloc[-1] == pytest.approx(345, abs=0.01)
