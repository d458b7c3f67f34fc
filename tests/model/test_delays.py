import math

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr


def late_lag(theta=1.0, tau=2.0, **options):
    b = cr.PlantBuilder("late lag", "s")
    y, u = b.state("y", 0.0), b.input("u", 0.0)
    late = b.output("late", b.delay(u, b.parameter("theta", theta, "s"), **options))
    b.ode(y, (b.parameter("K", 1.0) * late - y) / b.parameter("tau", tau, "s", (0, None)))
    return b.build()


def response(plant, s):
    linear = cr.linearize(plant, "u", "late")
    A, B, C = (matrix.to_numpy() for matrix in (linear.A, linear.B, linear.C))
    return (C @ np.linalg.solve(s * np.eye(len(A)) - A, B)).item()


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_the_approximation_is_that_of_pade(n):
    """The closed form of the Padé table of the exponential."""

    def polynomial(degree, x):
        return sum(math.comb(degree, k) / math.perm(2 * n - 1, k) * x**k for k in range(degree + 1))

    s = 0.3 + 4j
    assert response(late_lag(order=n), s) == pytest.approx(polynomial(n - 1, -s) / polynomial(n, s), rel=1e-6)


def test_delayed_negative_feedback_oscillates_from_half_pi():
    """s = -k exp(-s) has the roots ±iπ/2 at k = π/2."""
    b = cr.PlantBuilder()
    x = b.state("x", 0.1)
    b.ode(x, -b.parameter("k", 1.0) * b.delay(x, 1))
    (hopf,) = cr.continuation(b.build(), "k", (0.5, 3), starts=2).hopfs
    assert hopf["k"] == pytest.approx(np.pi / 2, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*residuals")  # exact data leave only the ripple of the approximation
@pytest.mark.parametrize("tau", [1.0, 10.0])
def test_fit_recovers_the_dead_time_of_a_step_response(tau):
    t = np.linspace(0, 4 + 5 * tau, 81)
    y = 2 - 2 * np.exp(-(t - t[4] - 3).clip(0) / tau)
    data = pd.DataFrame({"time": t, "u": 1.0 * (t >= t[4]), "y": y})
    found = cr.fit(late_lag(), data, ["theta", "K", "tau"], "y", starts=1)
    assert found["theta"] == pytest.approx(3, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*residuals")
def test_a_fit_tells_when_an_estimate_would_change_the_history():
    b = cr.PlantBuilder()
    y = b.state("y", 2.0)
    b.ode(y, b.delay(b.parameter("K", 1.0) * b.input("u", 1.0), 1) - y)
    with pytest.warns(UserWarning, match="signal of delay depends on an estimate"):
        cr.fit(b.build(), pd.DataFrame({"time": range(9), "y": 2.0}), "K", starts=1)


def test_a_delay_starts_at_rest_until_it_has_a_history():
    assert cr.simulate(late_lag().replace(u=5), [0, 0.5])["late"].to_numpy() == pytest.approx(5)
    steady = cr.steady_states(late_lag().replace(u=2), starts=1)[0].plant
    assert cr.simulate(steady.replace(u=5), [0, 9])["late"].to_numpy() == pytest.approx([2, 5])


def test_a_delay_rests_on_the_algebraic_value_and_on_what_is_wired_to_it():
    b = cr.PlantBuilder("root", "s")
    z = b.algebraic("z", 1.0, bounds=(0, None))
    b.equation(z**2 - b.input("a", 9.0))
    b.output("out", b.delay(b.delay(z, "2 min"), 1))
    pair = cr.connect(b.build(), late_lag().named("next"), wires={"next.u": "out"})
    assert cr.simulate(pair, [0, 0.5])["next.late"].to_numpy() == pytest.approx(3)
    assert cr.simulate(pair.replace(a=16), [0, 0.5])["next.late"].to_numpy() == pytest.approx(4)


def test_a_dead_time_is_converted_to_the_unit_of_time():
    b = cr.PlantBuilder(time_unit="s")
    b.output("out", b.delay(b.input("u", 0.0), b.parameter("theta", 0.5, "min")))
    assert cr.simulate(b.build(), [0, 300], {"u": "t"})["out"][300] == pytest.approx(270)


def test_a_dead_time_that_varies_is_that_of_a_pipe():
    """The fluid that leaves at t entered when the volume passed, t + t²/2, was less by the pipe's."""
    b = cr.PlantBuilder()
    b.output("out", b.delay(b.input("entry", 0.0), 2 / b.input("q", 1.0)))
    run = cr.simulate(b.build(), [0, 6], {"entry": "t", "q": "1 + t"})
    assert run["out"][6] == pytest.approx(np.sqrt(1 + 2 * (24 - 2)) - 1, rel=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: late_lag(theta=-1, name="pipe"), "dead time of pipe .* not negative, but theta is -1"),
        (lambda: late_lag().replace(theta=-1), "theta is the dead time of a delay"),
        (lambda: late_lag(order=0), "order of delay must be a whole number from 1 to 50"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(cr.InputError, match=message):
        mistake()


def test_the_first_move_of_a_controller_waits_for_the_dead_time():
    b = cr.PlantBuilder()
    y = b.state("y", 2.0)
    b.ode(y, (2 * b.delay(b.input("u", 1.0), 20.0) - y) / 50)
    plant = b.build()
    run = cr.simulate(cr.connect(plant, cr.control.pid(plant, {"y": 3}, ["u"], 0.5)), [0, 10, 35])
    np.testing.assert_allclose(run["y"], [2, 2, 3 - np.exp(-15 / 50)], atol=0.005)
