"""The alkyd soft sensor on synthetic batches of the stand-in resin, against independently computed values."""

import functools

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.plants import alkyd, alkyd_sensor

TIMES = np.arange(601) / 2


@functools.cache
def truth():
    return cr.simulate(alkyd("batch"), TIMES).table


def errors(run):
    return 100 * (run["eta_hat"] / truth()["eta"] - 1)


def rms(series, start=60, end=240):
    return np.sqrt((series.loc[start:end] ** 2).mean())


def forecasts(run, column="time_to_target_hat"):
    return np.array([t + run[column].loc[t] for t in (60, 120, 180)])


@pytest.fixture(scope="module")
def log(reference_data):
    return pd.read_csv(reference_data / "alkyd" / "batch_log.csv")


def test_the_published_observer(log):
    run = cr.replay(alkyd_sensor(), log)
    found = errors(run)
    assert (found.abs() < 5).idxmax() == pytest.approx(11, abs=3)
    assert (found.min(), found.idxmin()) == (pytest.approx(-4.8, abs=0.3), pytest.approx(37, abs=3))
    assert found.index[found.abs() > 2].to_series().loc[:240].max() == pytest.approx(60, abs=3)
    assert rms(found) == pytest.approx(0.47, rel=0.15)
    assert rms(run["conversion_hat"] - truth()["conversion"]) == pytest.approx(0.0027, rel=0.15)
    assert run["eta_hat"].loc[[60, 120, 180, 240]].tolist() == pytest.approx(
        [360.9, 530.9, 751.8, 1060.6], rel=5e-3
    )
    assert (found.loc[240:] > 5).idxmax() == pytest.approx(269, abs=3)
    assert [found.loc[300], rms(found, 240, 300)] == pytest.approx([31, 13.2], abs=1)
    assert forecasts(run) == pytest.approx([233.0, 224.1, 229.1], abs=2)
    assert (forecasts(run, "time_to_target_low") < 230.3).all()
    assert (forecasts(run, "time_to_target_high") > 230.3).all()
    assert not run["weak_signal"].any()


def test_it_is_the_film_that_defeats_it(log):
    """The log with the film's effect on the water taken out keeps its noise and its wandering inputs."""
    logged = log.set_index("time [min]")
    inputs = {name: logged[f"{name} [degC]"] for name in ("T_r", "T_je")}
    clean, fouled = (
        cr.simulate(alkyd("batch"), TIMES, signals=inputs | {"R_f": film})["T_js"].to_numpy()
        for film in (0, "0.002*(max(t - 240, 0)/60)^2")
    )
    log = log.assign(**{"T_js [degC]": log["T_js [degC]"] + clean - fouled})
    assert rms(errors(cr.replay(alkyd_sensor(), log)), 240, 300) == pytest.approx(0.19, rel=0.15)


@pytest.mark.parametrize(("factor", "expected"), [(0.5, 2.08), (2, 0.34), (5, 0.53)])
def test_its_rate_trades_lag_against_noise(log, factor, expected):
    observer = cr.estimation.geometric(alkyd().replace(eta=300, k=0.00596), {"T_js": 2}, factor * 0.0596)
    assert rms(errors(cr.replay(observer, log))) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("law", "offset", "bias"),
    [({"a_N": 1.178 * 1.05}, 0, 12.8), ({"w_j": 0.0012 * 1.02}, 0, -5.5), ({}, 0.5, -4.9)],
)
def test_its_bias_from_a_wrong_coil(log, law, offset, bias):
    shifted = log.assign(**{"T_js [degC]": log["T_js [degC]"] + offset})
    assert errors(cr.replay(alkyd_sensor(law), shifted)).loc[60:240].mean() == pytest.approx(bias, abs=0.5)


@pytest.fixture(scope="module")
def fitted_laws(reference_data):
    held = alkyd("viscosity").replace(a2=120, b2=120, c2=120)
    estimate = ["a1", "a3", "b1", "b3", "c1", "c3"]
    viscosity = cr.fit(
        held, reference_data / "alkyd" / "lab_viscosity.csv", estimate, ["viscosity"], residuals="log"
    )
    coil = cr.fit(
        alkyd("coil").replace({name: viscosity.plant[name] for name in held.names("parameter")}),
        reference_data / "alkyd" / "coil_calibration.csv",
        ["a_N", "b_N", "c_N", "d_N"],
        {"h_r": "h_r_measured"},
        residuals="log",
    )
    return viscosity, coil


def test_it_takes_the_laws_straight_from_fit(log, fitted_laws):
    run = cr.replay(alkyd_sensor(*fitted_laws), log)
    assert rms(errors(run)) == pytest.approx(0.67, rel=0.15)
    assert rms(run["conversion_hat"] - truth()["conversion"]) == pytest.approx(0.0036, rel=0.15)


@pytest.mark.parametrize("fitted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_laboratory_corrects_the_fouling(log, reference_data, fitted_laws, fitted):
    laws = (*fitted_laws, {"k_v": 0.002, "c_e": 2.1}) if fitted else ()
    run = cr.replay(alkyd_sensor(*laws, fouling=True), log, reference_data / "alkyd" / "batch_lab.csv")
    assert abs(errors(run).loc[300]) < 31 / 2 and rms(errors(run)) < 2
    assert run["R_f_hat"].loc[300] == pytest.approx(0.002, rel=0.2)
    assert (forecasts(run, "time_to_target_low") < 230.3).all()
    assert (forecasts(run, "time_to_target_high") > 230.3).all()


def test_water_leaving_hotter_than_the_resin_is_reported():
    log = truth()[["T_r", "T_je", "T_js"]].loc[:100].copy()
    log.loc[80:82, "T_js"] = 130.0
    with pytest.warns(UserWarning, match="From t = 80 to 82 min T_js breaks T_je < T_js < T_r"):
        run = cr.replay(alkyd_sensor(), log)
    assert errors(run).loc[80:100].abs().max() < 1


def test_a_weak_signal_is_flagged():
    """With the water nearly as hot as the resin, the coil has little to measure."""
    log = cr.simulate(alkyd("batch"), TIMES[:41], signals={"T_je": {10: 120}}).table[["T_r", "T_je", "T_js"]]
    run = cr.replay(alkyd_sensor(eta=246.75), log)
    assert run["weak_signal"].tolist() == [0] * 20 + [1] * 21
    assert run["duty_slope_hat"].iloc[0] == pytest.approx(-0.2354, rel=2e-3)
