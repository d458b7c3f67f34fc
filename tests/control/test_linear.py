import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control
from tests.control.made_up import chain, distance_from_assigned, linear_plant
from tests.reference_plants import cooled_cstr, lag

TIMES = np.linspace(0, 8, 81)
CROSSED = linear_plant(-np.eye(2), [[0, 1], [1, 0]])


def test_linear_pi_decouples_integrators_exactly():
    plant = linear_plant(np.zeros((2, 2)), [[1, 2], [3, -1]])
    law = control.linear(plant, {"x1": 1, "x2": -2}, ["u1", "u2"], {"x1": 1, "x2": 3})
    run = cr.simulate(cr.connect(plant, law), TIMES)
    assert distance_from_assigned(TIMES, run["x1"] - 1, 2, 1) < 1e-6
    assert distance_from_assigned(TIMES, run["x2"] + 2, 2, 3) < 1e-6


def test_the_bias_holds_the_set_point_without_integral_action():
    law = control.linear(cooled_cstr(), {"T": 355}, ["T_c"], 20.0, integral=False)
    assert cr.simulate(cr.connect(cooled_cstr(), law), [0, 20])["T"][20] == pytest.approx(355)


def test_anti_windup_cuts_the_overshoot():
    plant = lag().with_bounds(u=(-1.5, 1.5))
    laws = (control.linear(plant, {"x": 1}, ["u"], 3.0, anti_windup=on) for on in (True, False))
    calm, wound = (cr.simulate(cr.connect(plant, law), TIMES)["x"].max() for law in laws)
    assert calm - 1 < (wound - 1) / 3


def test_observer_pi_has_its_two_rates_as_poles_and_starts_without_a_bump():
    plant = linear_plant([[0]], [[4]]).replace(u1=0.3)
    loop = cr.connect(plant, control.observer_pi(plant, ["x1"], ["u1"], 2.0, 7.0))
    assert cr.linearize(loop).eigenvalues == pytest.approx([-2, -7])
    assert loop["u1"] == pytest.approx(0.3)


def test_observer_pi_leaves_a_limit_as_soon_as_the_set_point_is_within_reach():
    plant = lag().with_bounds(u=(0, 1))
    loop = cr.connect(plant, control.observer_pi(plant, {"x": 0.5}, ["u"], 1.0))
    run = cr.simulate(loop, [0, 499, 501], {"x_sp": {0: 5, 500: 0.9}})
    assert run["u"][499] == 1 and run["u"][501] < 1


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: control.linear(chain(2), ["x1"], ["u"], 1.0), "relative degree 2"),
        (lambda: control.observer_pi(CROSSED, ["x1", "x2"], ["u1", "u2"], 1.0), "another order"),
        (lambda: control.linear(CROSSED, ["x1", "x2"], ["u1", "u2"], 1, decentralized=True), "another order"),
        (lambda: control.linear(CROSSED, ["x1"], ["u1", "u2"], 1.0), "Each output needs one input"),
    ],
)
def test_refusals(design, message):
    with pytest.raises(cr.InputError, match=message):
        design()
