"""The plant is a calibrated reconstruction, so the expected values are an independent implementation's."""

import numpy as np
import pytest

import casadi_reactors as cr

X0 = {"T": 353, "T_j": 346, "V": 2010, "m": 645, "Mn": 120000, "I": 1.14, "s": 497, "mu2": 2.1e6}
# extinction, nominal, ignition
EXPECTED = {
    "T": (329.747, 351.620, 373.932),
    "T_j": (329.596, 345.229, 352.491),
    "m": (1218.18, 654.353, 278.964),
    "Mn": (421608, 110384, 30531.7),
    "I": (1.37584, 1.13912, 0.287487),
    "s": (452.299, 496.879, 526.561),
    "mu2": (1331072, 1890048, 805725),
    "q": (8.88851, 8.09102, 7.63494),
    "conversion": (0.114852, 0.567196, 0.825888),
    "solids": (0.086443, 0.426897, 0.621600),
    "PDI": (1.99976, 1.99909, 1.99672),
}


def test_the_three_steady_states():
    states = cr.steady_states(cr.plants.solution_mma().hold("V", by="q"))
    for name, values in EXPECTED.items():
        assert list(states.table[name]) == pytest.approx(values, rel=1e-5), name
    rightmost = [state.eigenvalues[0] for state in states]
    assert rightmost == pytest.approx([-0.004444, 0.013922, -0.003817], abs=1e-6)
    assert [states[1][name] for name in "QHU"] == pytest.approx([1998.08, 1482.62, 231.978], rel=1e-5)
    assert list(states.table["PDI"]) == pytest.approx(list(2 - 100.12 / states.table["Mn"]), rel=1e-9)


def test_the_rates_away_from_a_steady_state():
    plant = cr.plants.solution_mma().replace(X0, q_j=20, q=8, q_m=7, w_i=0.006)
    rates = plant.equations.function(*plant.split())[0].full().ravel()
    expected = [0.0166485, 0.00765955, 0.136781, -0.122096, -95.5822, -4.5573e-4, 0.0320215, -683.223]
    assert rates == pytest.approx(expected, rel=2e-5)


def test_the_open_loop_runs_away():
    plant = cr.plants.solution_mma().hold("V", by="q").replace(X0)
    T = cr.simulate(plant, np.linspace(0, 2200, 11001))["T"]
    assert (T.max(), T.iloc[-1]) == pytest.approx((386.917, 373.971), abs=0.005)
    assert T.idxmax() == pytest.approx(185.4, abs=0.5)


def test_the_plant_says_that_it_is_a_reconstruction():
    assert "calibrated reconstruction" in " ".join(repr(cr.plants.solution_mma()).split())
