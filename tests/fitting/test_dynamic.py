"""Plants with states: kinds of model, kinds of data, and where time starts."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import casadi_reactors as cr
from tests.fitting.models import power_law, power_law_data, series, series_data, simulated
from tests.reference_plants import cooled_cstr, lag

RATES, TRUE_RATES = ["k1", "k2"], [0.3, 0.1]
TIMES = np.arange(0.0, 31, 2)


def test_estimates_and_errors_are_those_of_the_closed_form():
    data = series_data(TIMES, noise=0.01)

    def closed_form(t, k1, k2, A0):
        return A0 * np.concatenate([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))])

    values = np.concatenate([data["A"], data["B"]])
    exact, covariance = optimize.curve_fit(
        closed_form, TIMES, values, [0.3, 0.1, 1.0], xtol=1e-13, ftol=1e-13
    )
    result = cr.fit(series(1.0, 0.5), data, [*RATES, "A"], ["A", "B"])
    np.testing.assert_allclose(result.estimates, exact, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    assert series().replace(result)["A"] == result["A"]


@pytest.mark.parametrize("guess", [0.0, 1e-7, 1e3])
def test_rates_that_start_at_zero_or_decades_away(guess):
    result = cr.fit(series(guess, guess), series_data(TIMES), RATES)
    np.testing.assert_allclose(result.estimates, TRUE_RATES, rtol=1e-6)


@pytest.mark.parametrize(
    ("order", "guess"), [(1.5, (1, 1e4, 1)), (1.5, (1e13, 5e4, 2)), (0.5, (1e8, 6e4, 1))]
)
def test_an_arrhenius_pair_and_an_order_from_several_batches(order, guess):
    data = [power_law_data(T, order) for T in (320.0, 335.0, 350.0)]
    result = cr.fit(power_law(*guess), data, ["k0", "E", "n"])
    np.testing.assert_allclose(result.estimates, [5e9, 7e4, order], rtol=1e-4)


def test_one_temperature_cannot_separate_an_arrhenius_pair():
    with pytest.warns(UserWarning, match="rank 2 of 3"):
        result = cr.fit(power_law(1e8, 6e4, 1), power_law_data(335.0), ["k0", "E", "n"])
    assert result.undetermined == ["k0", "E"]
    assert result["n"] == pytest.approx(1.5)


def robertson(k1, k2, k3):
    b = cr.PlantBuilder("robertson")
    y1, y2, y3 = b.state("y1", 1.0), b.state("y2", 0.0), b.algebraic("y3", 0.0)
    k1, k2, k3 = b.parameter("k1", k1), b.parameter("k2", k2), b.parameter("k3", k3)
    b.ode(y1, -k1 * y1 + k2 * y2 * y3)
    b.ode(y2, k1 * y1 - k2 * y2 * y3 - k3 * y2**2)
    b.equation(y1 + y2 + y3 - 1)
    return b.build()


def test_a_stiff_dae_with_rates_across_nine_decades():
    truth, sigma = [0.04, 1e4, 3e7], {"y2": 2e-7, "y3": 0.005}
    data = simulated(robertson(*truth), [0, *np.geomspace(1e-4, 1e4, 40)], sigma)
    result = cr.fit(robertson(1, 1, 1), data, ["k1", "k2", "k3"], sigma=sigma)
    assert (abs(result.estimates - truth) < 3 * result.stderr).all()
    assert (result.stderr < 0.02 * result.estimates).all()


def test_a_dae_whose_input_jumps_has_the_errors_of_finite_differences():
    plant, steps = cooled_cstr().replace(c=0.9, T=320.0, T_c=295.0), {"T_e": {1: 345.0, 2: 352.0}}
    times, sigma = np.arange(31) / 10, {"r": 0.002, "conversion": 0.002}
    data = simulated(plant, times, sigma, steps)
    result = cr.fit(plant.replace(k0=5e10), data, ["k0"], sigma=sigma)
    runs = [cr.simulate(plant.replace(k0=result["k0"] + dk), times, steps, rtol=1e-11) for dk in (1e6, -1e6)]
    slopes = (runs[0].table - runs[1].table)[list(sigma)] / 2e6 / 0.002
    assert result.stderr["k0"] == pytest.approx(1 / np.linalg.norm(slopes), rel=1e-4)
    assert abs(result["k0"] - 7.2e10) < 3 * result.stderr["k0"]


def test_each_experiment_has_its_own_initial_state():
    data = [series_data(TIMES, A0=1.0), series_data(TIMES[:7], A0=2.5).drop(columns="A")]
    estimated = cr.fit(series(1, 1), data, [*RATES, "A"])
    assert estimated.estimates.to_dict() == pytest.approx({"k1": 0.3, "k2": 0.1, "A[1]": 1.0, "A[2]": 2.5})
    assert [plant["A"] for plant in estimated.plants] == pytest.approx([1.0, 2.5])
    given = cr.fit(series(1, 1), data, RATES, initial=[{"A": "first"}, {"A": "2500 mmol/L"}])
    np.testing.assert_allclose(given.estimates, TRUE_RATES, rtol=1e-6)


def test_gaps_replicates_and_channels_at_different_rates():
    data = series_data([0, 0, 0.7, 3, 3, 3, 3 + 1e-11, 8.1, 20, 20])
    data.loc[::2, "A"], data.loc[[0, 1, 7], "B"] = np.nan, np.nan
    result = cr.fit(series(1, 1), data, RATES)
    np.testing.assert_allclose(result.estimates, TRUE_RATES, rtol=1e-6)
    assert len(result.residuals) == 12


@pytest.mark.parametrize(
    ("times", "clock", "told"),
    [
        (TIMES[1:], 0.0, "starts at t = 0"),
        pytest.param(TIMES[7:], 0.0, "starts at t = 0", marks=pytest.mark.slow),
        (TIMES, 1.0, "starts at that row"),
        (TIMES, 1.7e9, "starts at that row"),
        (TIMES, -5.0, ""),
    ],
    ids=["first sample later", "much later", "clock from one", "clock of an epoch", "clock from below zero"],
)
def test_the_start_is_found_from_the_data(times, clock, told):
    data = series_data(times, noise=1e-4).assign(time=times + clock)
    result = cr.fit(series(0.5, 0.2), data, RATES)
    np.testing.assert_allclose(result.estimates, TRUE_RATES, rtol=0.01)
    assert told in " ".join(result.notes)


def test_a_given_start_leaves_earlier_rows_out_and_says_so():
    data = series_data(np.arange(-6.0, 20, 2)).assign(time=lambda table: table["time"] + 60)
    result = cr.fit(series(1, 1), data, RATES, initial_time="1 h")
    np.testing.assert_allclose(result.estimates, TRUE_RATES, rtol=1e-6)
    assert "3 rows of the data lie before the start" in repr(result)


@pytest.mark.parametrize(("tau", "rows"), [(2.0, 4500), (1e-3, 30)], ids=["long", "stiff"])
def test_an_input_that_changes_at_every_uneven_row(tau, rows):
    rng = np.random.default_rng(0)
    gaps, u, x = rng.choice([0.3 * tau, 1.0], rows), rng.normal(size=rows), [0.0]
    u[5] = u[4]
    for gap, held in zip(gaps[:-1], u, strict=False):
        x.append(held + (x[-1] - held) * np.exp(-gap / tau))
    data = pd.DataFrame({"time": np.cumsum([0, *gaps[:-1]]), "u": u, "x": x})
    data.loc[5, "u"] = np.nan
    assert cr.fit(lag(3 * tau), data, ["tau"])["tau"] == pytest.approx(tau, rel=1e-6)


def test_an_order_is_fitted_through_a_concentration_of_zero():
    def tank(order):
        b = cr.PlantBuilder("start-up")
        c = b.state("c", 0.0)
        b.ode(c, b.input("feed", 0.0) - c - c ** b.parameter("n", order))
        return b.build()

    t = np.linspace(0, 4, 21)
    # At first order: dc/dt = 1 - 2c from t = 1.
    data = pd.DataFrame({"time": t, "feed": 1.0 * (t >= 1), "c": (1 - np.exp(-2 * np.maximum(t - 1, 0))) / 2})
    assert cr.fit(tank(1.7), data, ["n"])["n"] == pytest.approx(1.0, rel=1e-6)


def test_a_prediction_runs_from_the_start_and_marks_later_times():
    result = cr.fit(series(), series_data(TIMES, noise=0.002), RATES)
    prediction = result.predict({"time": [10.0, 30.0, 45.0]}, ["A"])
    A = np.exp(-result["k1"] * prediction["time"])
    np.testing.assert_allclose(prediction["A"], A, rtol=1e-5)
    np.testing.assert_allclose(
        prediction["A_stderr"], prediction["time"] * A * result.stderr["k1"], rtol=1e-4
    )
    assert prediction["extrapolated"].tolist() == [False, False, True]


def test_a_dead_time_has_the_error_of_the_closed_form():
    b = cr.PlantBuilder("lag with dead time")
    x, clock = b.state("x", 0.0), b.state("clock", 0.0)
    b.ode(x, ((clock > b.parameter("delay", 0.5)) - x) / b.parameter("tau", 1.0))
    b.ode(clock, 1)

    def response(t, delay, tau):
        return 1 - np.exp(-np.maximum(t - delay, 0) / tau)

    t = np.linspace(0, 10, 41)
    measured = response(t, 1.6, 2.0) + np.random.default_rng(0).normal(0, 0.01, 41)
    exact, covariance = optimize.curve_fit(response, t, measured, [1.6, 2.0])
    result = cr.fit(b.build(), pd.DataFrame({"time": t, "x": measured}), ["delay", "tau"])
    np.testing.assert_allclose(result.estimates, exact, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-2)


def test_a_start_at_the_first_reading_passes_on_the_error_of_that_reading():
    """Under dV/dt = q the estimate is Σ t (V - V₀)/Σ t², which is linear in the readings."""
    b = cr.PlantBuilder("filling")
    b.ode(b.state("V", 0.0), b.parameter("q", 1.0))
    t, rng = np.arange(8.0), np.random.default_rng(0)
    runs = [pd.DataFrame({"time": t, "V": start + 0.5 * t + rng.normal(0, 0.1, 8)}) for start in (3, 5)]
    result = cr.fit(b.build(), runs, "q", sigma=0.1, initial=[{"V": 3}, {"V": "first"}])
    weights = np.concatenate([t, [-t.sum()], t[1:]]) / (2 * t @ t)
    error = 0.1 * np.linalg.norm(weights)
    assert result.stderr["q"] == pytest.approx(error, rel=1e-6)
    assert np.ptp(result.profile("q").interval) == pytest.approx(2 * 1.95996 * error, rel=1e-3)
    bands = result.predict({"time": [0, 6]}, experiment=2)["V_stderr"]
    np.testing.assert_allclose(bands, [0.1, 0.1 * np.linalg.norm(6 * weights + np.eye(16)[8])], rtol=1e-6)
    # Without sigma, the noise is the scatter about the straight line.
    alone = cr.fit(b.build(), runs[1], "q", initial={"V": "first"})
    scatter = np.sqrt(np.polyfit(t, runs[1]["V"], 1, full=True)[1][0] / 6)
    assert alone.stderr["q"] == pytest.approx(
        scatter * np.hypot(t.sum(), np.linalg.norm(t)) / (t @ t), rel=1e-6
    )


@pytest.mark.parametrize(
    ("channel", "options"),
    [("impurity", {"residuals": "log"}), ("impurity", {"sigma": "5 %"}), ("decades", {})],
)
def test_a_washout_is_followed_as_deep_as_its_residuals_need(channel, options):
    """The second of two equal tanks holds (1 + q t) exp(-q t), here over 24 decades."""
    b = cr.PlantBuilder("rinse")
    first, second, q = b.state("upstream", 1.0), b.state("impurity", 1.0), b.parameter("q", 1.0)
    b.ode(first, -q * first)
    b.ode(second, q * (first - second))
    b.output("decades", ca.log10(second))
    t = np.linspace(0, 30, 11)
    left = (1 + 2 * t) * np.exp(-2 * t)
    data = pd.DataFrame({"time": t, "impurity": left, "decades": np.log10(left)})
    assert cr.fit(b.build(), data, "q", [channel], **options)["q"] == pytest.approx(2, rel=1e-6)


def test_what_a_conversion_leaves_is_resolved_in_logarithms():
    b = cr.PlantBuilder("scrubber")
    captured = b.state("captured", 0.0)
    b.ode(captured, b.parameter("k", 1.5) * b.output("slip", 1 - captured))
    t = np.linspace(0, 9, 7)
    data = pd.DataFrame({"time": t, "slip": np.exp(-2 * t)})
    assert cr.fit(b.build(), data, "k", residuals="log", starts=1)["k"] == pytest.approx(2, rel=1e-6)
