"""A dose that lasts a small part of the time between two rows counts in every function that integrates."""

import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr

DOSED, WIDTH, DOSE, DECAY = 31.37, 0.002, 0.3, 0.05
TIMES = np.arange(0.0, 61, 5)


def logistic(d):
    return 1 / (1 + ca.exp(-d))


# Each has an area of one, and its mean at the given d.
SHAPES = {
    "window": (lambda d: ca.if_else(ca.logic_and(d > 0, d < 1), 1, 0), 0.5),
    "bolus": (lambda d: ca.if_else(d > 0, ca.exp(-d), 0), 1.0),
    "gamma": (lambda d: ca.fmax(d, 0) * ca.exp(-ca.fmax(d, 0)), 2.0),
    "sech²": (lambda d: (1 - ca.tanh(d) ** 2) / 2, 0.0),
    "logistic": (lambda d: logistic(d) * (1 - logistic(d)), 0.0),
    "Gumbel": (lambda d: ca.exp(-d - ca.exp(-d)), np.euler_gamma),
    "product": (lambda d: ca.exp(-d * (d + 1) - 0.25) / math.sqrt(math.pi), -0.5),
}


def dosed_tank(shape, k=DECAY, period=None):
    b = cr.PlantBuilder("tank")
    c, feed = b.state("c", 1.0), b.input("feed", 0.0, bounds=(0, 0.1))
    since = b.time - DOSED if period is None else ca.fmod(b.time, period)
    b.ode(c, DOSE * SHAPES[shape][0](since / WIDTH) / WIDTH - b.parameter("k", k) * c + feed)
    return b.build()


def exact(shape, doses=(DOSED,)):
    """The width of a dose changes this by less than 1e-8."""
    ages = TIMES[:, None] - doses - WIDTH * SHAPES[shape][1]
    return np.exp(-DECAY * TIMES) + DOSE * np.where(ages > 0, np.exp(-DECAY * ages), 0).sum(axis=1)


@pytest.mark.parametrize("options", [{}, {"compiled": True}, {"until": "c > 2"}], ids=str)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:.*c > 2")
def test_a_run(shape, options):
    np.testing.assert_allclose(cr.simulate(dosed_tank(shape), TIMES, **options)["c"], exact(shape), rtol=1e-5)


@pytest.mark.parametrize("shape", ["window", "Gumbel"])
def test_a_fit(shape):
    data = pd.DataFrame({"time": TIMES, "c": exact(shape)})
    assert cr.fit(dosed_tank(shape, k=0.08), data, ["k"], sigma=0.01)["k"] == pytest.approx(DECAY, rel=1e-5)


@pytest.mark.parametrize("method", [cr.estimation.ekf, cr.estimation.mhe])
def test_an_estimator_that_coasts(method):
    log = pd.DataFrame({"time": TIMES, "c": exact("window"), "feed": 0.0})
    estimates = cr.replay(method(dosed_tank("window"), ["c"], sigma=1e3), log)
    np.testing.assert_allclose(estimates["c_hat"], log["c"], rtol=1e-3)


def test_doses_that_recur_faster_than_the_rows():
    log = pd.DataFrame({"time": TIMES, "c": exact("window", np.arange(0, 60, 2.5)), "feed": 0.0})
    estimates = cr.replay(cr.estimation.ekf(dosed_tank("window", period=2.5), ["c"], sigma=1e3), log)
    np.testing.assert_allclose(estimates["c_hat"], log["c"], rtol=1e-3)


@pytest.mark.slow
def test_an_optimal_course():
    best = cr.optimal_control(dosed_tank("sech²"), TIMES[-1], ["feed"], minimize="c", starts=1)
    assert best.objective == pytest.approx(exact("sech²")[-1], rel=1e-4)
