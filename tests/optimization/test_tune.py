import json
import pickle

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize, minimize_scalar

import casadi_reactors as cr
from tests.control_problems import double_integrator, filtered_lag, first_order, state_feedback
from tests.reference_plants import cooled_cstr

BOTH = {"law.k_x": (-10, 10), "law.k_v": (-10, 10)}


def scalar_cost(gain, pole, start):
    """The integral of x² + u² for ever under u = -gain x."""
    return start**2 * (1 + gain**2) / (2 * (gain - pole))


@pytest.fixture(scope="module")
def regulator():
    loop = state_feedback(double_integrator(x=1), {"x": -1, "v": -1})
    return cr.tune(
        loop, BOTH, horizon=30, running_cost="2*x^2 + v^2 + 0.5*u^2", scenarios=[{}, {"x": 0, "v": 1}]
    )


def test_the_lqr_gain_is_recovered_from_unstable_gains(regulator):
    riccati = solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.diag([2.0, 1.0]), [[0.5]])
    assert regulator.gains.to_numpy() == pytest.approx(riccati[1] / 0.5, rel=1e-3)
    assert regulator.objective == pytest.approx(np.trace(riccati) / 2, rel=1e-5)
    assert regulator.objective_before > 1e9
    assert regulator.stable
    assert regulator.plant["law.k_x"] == regulator.gains["law.k_x"]


def test_the_result_prints_plots_and_pickles(regulator):
    assert "law.k_v" in repr(regulator)
    assert json.loads(json.dumps(regulator.to_dict(), allow_nan=False))["stable"]
    assert [ax.get_ylabel() for ax in regulator.plot().axes] == ["x", "v", "u"]
    assert pickle.loads(pickle.dumps(regulator)).gains.equals(regulator.gains)


@pytest.mark.parametrize(("worst", "combine"), [(False, np.mean), (True, max)])
def test_the_mean_or_the_worst_over_model_errors(worst, combine):
    loop, cases = state_feedback(first_order(1), {"x": 3}), [(2, 1), (-1, 3)]
    scenarios = [{"a": pole, "x": start} for pole, start in cases]
    tuned = cr.tune(loop, {"law.k_x": (0, None)}, 40, "x^2 + u^2", scenarios=scenarios, worst=worst)
    truth = minimize_scalar(lambda k: combine([scalar_cost(k, *case) for case in cases]), bounds=(2.01, 10))
    assert tuned.gains.item() == pytest.approx(truth.x, rel=1e-3)
    assert tuned.objective == pytest.approx(truth.fun, rel=1e-4)
    assert tuned.costs["before"].to_numpy() == pytest.approx(
        [scalar_cost(3, *case) for case in cases], rel=1e-5
    )


def test_itae_gives_the_damping_of_graham_and_lathrop():
    loop = state_feedback(double_integrator(x=1), {"x": 1, "v": 3})
    tuned = cr.tune(loop, {"law.k_v": (0.1, 50)}, 20, "t*abs(x)")
    assert tuned.gains.item() == pytest.approx(1.505, abs=0.003)


def test_a_limit_on_the_input_caps_the_gain():
    loop = state_feedback(first_order(1), {"x": 9})
    tuned = cr.tune(loop, {"law.k_x": (0, 100)}, 20, "x^2", limits={"u": (-4, 4)})
    assert tuned.gains.item() == pytest.approx(4, rel=1e-4)


def test_a_limit_on_the_overshoot_sets_the_damping():
    loop = state_feedback(double_integrator(x=1), {"x": 1, "v": 3})
    tuned = cr.tune(loop, {"law.k_v": (0.1, 50)}, 30, "x^2", limits={"x": (-0.05, None)})
    assert tuned.gains.item() / 2 == pytest.approx(np.log(20) / np.hypot(np.pi, np.log(20)), rel=1e-4)


def test_through_saturation_the_gain_is_that_of_a_scalar_search():
    loop, times = (
        state_feedback(double_integrator(x=3, bounds=(-1, 1)), {"x": 4, "v": 1}),
        np.linspace(0, 15, 3001),
    )

    def cost(gain):
        run = cr.simulate(loop.replace({"law.k_v": gain}), times)
        return np.trapezoid(run["x"] ** 2 + 0.1 * run["u"] ** 2, times)

    tuned = cr.tune(loop, {"law.k_v": (0.1, 50)}, 15, "x^2 + 0.1*u^2", limits={"u": (-1, 1)})
    truth = minimize_scalar(cost, bounds=(1, 10))
    assert tuned.gains.item() == pytest.approx(truth.x, rel=3e-3)
    assert tuned.objective == pytest.approx(truth.fun, rel=1e-4)


def test_a_pi_loop_on_three_lags_has_the_least_squared_error():
    b = cr.PlantBuilder("lags")
    inflow = b.input("u", 0.0)
    for name in ("first", "second", "y"):
        lag = b.state(name, 0.0)
        b.ode(lag, inflow - lag)
        inflow = lag
    law = cr.PlantBuilder("pi")
    error, integral = law.input("y_sp", 1.0) - law.reading("y", 0.0), law.state("I", 0.0)
    law.ode(integral, error)
    law.output("u", law.parameter("kp", 1.0) * error + law.parameter("ki", 0.1) * integral)

    def squared_error(gains):
        kp, ki = gains
        A = np.array([[-1, 0, -kp, ki], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, -1, 0]])
        start = -np.array([1, 1, 1, 1 / ki])
        return start @ solve_continuous_lyapunov(A.T, -np.diag([0.0, 0, 1, 0])) @ start

    tuned = cr.tune(cr.connect(b.build(), law.build()), {"kp": (0, 20), "ki": (0, 10)}, 60, "(y - y_sp)^2")
    truth = minimize(squared_error, [2, 0.4], method="Nelder-Mead")
    assert tuned.gains.to_numpy() == pytest.approx(truth.x, rel=1e-3)
    assert "set point" in [text.get_text() for text in tuned.plot().legends[0].get_texts()]


def test_a_gain_on_its_bound_is_named_with_the_side():
    tuned = cr.tune(state_feedback(first_order(1), {"x": 3}), {"law.k_x": (3, 9)}, 20, "x^2 + u^2")
    assert tuned.notes == ("On the lower bound: law.k_x. The cost may go on falling beyond it.",)


def test_more_noise_slows_an_observer():
    def rate(deviation):
        scenario = {"noise": {"x": deviation}, "noise_period": 0.1, "seed": 3}
        return cr.tune(filtered_lag(), {"w": (0.1, 1000)}, 4, "(x - x_hat)^2", scenarios=[scenario]).gains[
            "w"
        ]

    assert 1 < rate(0.3) < rate(0.1) < 100


def test_a_dae_loop_with_signals_is_reported_as_simulate_finds_it():
    plant, times = cooled_cstr(), np.linspace(0, 5, 5001)
    loop = cr.connect(plant, cr.control.linearizing(plant, {"T": 350}, ["T_c"], rate=1.0))
    tuned = cr.tune(
        loop,
        {"control.rate_T": (0.1, 50)},
        5,
        "(T - T_sp)^2 + 0.1*(T_c - 300)^2",
        scenarios=[{"T": "85 degC"}, {"k0": 6.5e10, "T_e": "350 + sin(t)"}],
        validation=[{"T": 345}],
    )
    run = cr.simulate(tuned.plant.replace(k0=6.5e10), times, {"T_e": "350 + sin(t)"})
    cost = np.trapezoid((run["T"] - 350) ** 2 + 0.1 * (run["T_c"] - 300) ** 2, times)
    assert tuned.costs["after"]["scenario 2"] == pytest.approx(cost, rel=1e-4)
    assert tuned.objective == pytest.approx(tuned.costs["after"].iloc[:2].mean())
    assert (tuned.costs["after"] < tuned.costs["before"]).all()


def test_a_gain_without_effect_is_named_and_kept():
    loop = state_feedback(first_order(1), {"x": 3, "d": 1})
    with pytest.warns(UserWarning, match=r"does not depend on law\.k_d"):
        tuned = cr.tune(loop, {"law.k_x": (0, 100), "law.k_d": (0, 5)}, 20, "x^2 + u^2")
    assert tuned.gains.to_numpy() == pytest.approx([1 + np.sqrt(2), 1], rel=1e-3)
    with pytest.raises(cr.InputError, match=r"does not depend on law\.k_x"):
        cr.tune(loop.replace(x=0), {"law.k_x": (2, 100)}, 20, "x^2 + u^2")


def test_a_horizon_too_short_to_see_an_instability_warns():
    with pytest.warns(UserWarning, match="unstable"):
        tuned = cr.tune(state_feedback(first_order(1), {"x": 3}), {"law.k_x": (0, 10)}, 0.2, "x^2 + u^2")
    assert not tuned.stable


def test_conflicting_limits_are_named():
    loop, limits = state_feedback(double_integrator(v=1), {"x": 1, "v": 1}), {"x": (None, 0.1), "u": (-1, 1)}
    with pytest.raises(cr.SolveError, match=r"x reaches .* at t = .* u reaches"):
        cr.tune(loop, BOTH, 20, "x^2", limits)


def test_ranges_without_a_stable_gain_say_so():
    with pytest.raises(cr.SolveError, match="unstable"):
        cr.tune(state_feedback(first_order(5), {"x": 0}), {"law.k_x": (0, 2)}, 20, "x^2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": {"law.kx": (0, 1)}}, "Did you mean 'law.k_x'"),
        ({"gains": {"x": (0, 1)}}, "cannot be tuned"),
        ({"gains": []}, "Name the gains"),
        ({"horizon": 0}, "must be positive"),
        ({"scenarios": [{}, {"X": 1}]}, "In scenario 2: .*Did you mean 'x'"),
        ({"scenarios": [{"law.k_x": 1}]}, "is being tuned"),
        ({"scenarios": [{"noise": {"u": 1}}]}, "No block reads u"),
        ({"scenarios": [{"noise": {"x": -1}}]}, "standard deviation"),
        ({"scenarios": [3]}, "as a mapping"),
    ],
)
def test_bad_input_is_named(change, message):
    task = {"gains": {"law.k_x": (0, 9)}, "horizon": 1, "running_cost": "x^2", **change}
    with pytest.raises(cr.InputError, match=message):
        cr.tune(state_feedback(first_order(1), {"x": 3}), **task)


def test_a_brief_smooth_pulse_counts_and_the_time_is_no_mode():
    b = cr.PlantBuilder()
    x, K, d = b.state("x", 0.0), b.parameter("K", 1.0), b.disturbance("d", 0.0)
    b.ode(x, d - K * x)
    pulse = {"d": "exp(-((t - 137) / 0.05)^2)"}
    tuned = cr.tune(b.build(), {"K": (0.5, 2)}, horizon=300, running_cost="t * x", scenarios=[pulse])
    # ∫ t x dt = A (t0 + 1/K)/K for a pulse of area A about t0.
    assert tuned.objective == pytest.approx(0.05 * np.sqrt(np.pi) * 137.5 / 2, rel=1e-3)
    assert tuned.costs["largest real part"].item() == pytest.approx(-2, rel=1e-3)
