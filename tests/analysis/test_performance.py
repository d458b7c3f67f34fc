import json

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control
from tests.reference_plants import lag

LOOP = cr.connect(lag(), control.linearizing(lag(), {"x": 3.0}, ["u"], 2.0))


def test_measures_of_an_exponential_decay():
    run = cr.simulate(LOOP, np.linspace(5, 15, 2001))
    expected = {"settling time": np.log(20) / 2, "offset": 0, "IAE": 3 / 2, "ISE": 9 / 4, "ITAE": 3 / 4}
    assert run.performance.loc["x"].to_dict() == pytest.approx(expected, abs=2e-4)
    assert run.settling_time("x", within=0.03) == pytest.approx(np.log(100) / 2, abs=1e-4)
    assert json.loads(json.dumps(run.to_dict()))["performance"]["x"]["IAE"] == pytest.approx(1.5, rel=1e-4)


def test_a_run_that_starts_on_target_is_measured_against_its_largest_error():
    run = cr.simulate(LOOP.replace(x=3), np.linspace(0, 10, 1001), {"x_sp": {4: 5}})
    assert run.settling_time("x") == pytest.approx(4 + np.log(20) / 2, abs=1e-3)
    assert cr.simulate(LOOP.replace(x=3), [0, 1]).settling_time("x") == 0


def test_a_run_that_ends_too_early_has_no_settling_time():
    assert np.isnan(cr.simulate(LOOP, [0, 0.5]).settling_time("x"))


def test_an_open_loop_run_settles_to_its_last_value_and_reports_no_control():
    run = cr.simulate(lag().replace(u=1), np.linspace(0, 40, 801))
    assert run.settling_time("x") == pytest.approx(2 * np.log(20), abs=1e-3)
    assert run.performance.empty and "Control" not in repr(run)
