import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import estimation, plants
from tests.control.made_up import distance_from_assigned


def jacketed():
    b = cr.PlantBuilder("jacketed", time_unit="s")
    T, T_j = b.state("T", 330.0, "K"), b.state("T_j", 320.0, "K")
    heat, passed = b.parameter("heat", 5e3, "W"), b.parameter("passed", 2e3, "W")
    b.ode(T, (heat - passed + 100 * (300 - T)) / b.parameter("C", 4e4))
    b.ode(T_j, (passed + b.input("w", 200.0) * (290 - T_j)) / 1e4)
    return b.build()


def test_errors_in_constant_heat_flows_obey_the_assigned_polynomial():
    inflows = {"T": "100*(300 - T)", "T_j": "w*(290 - T_j)"}
    observer = estimation.calorimetric(jacketed(), {"T": "C", "T_j": 1e4}, inflows, 0.1)
    times = np.linspace(0, 200, 51)
    run = cr.simulate(cr.connect(jacketed(), observer), times, {"w": "200 + 50*sin(t/10)"}, rtol=1e-11)
    assert (run["Q_hat"][0], run["H_hat"][0]) == pytest.approx((9e3, 6e3))
    assert distance_from_assigned(times, run["Q_hat"] - 5e3, 2, 0.1) < 1e-6
    assert distance_from_assigned(times, run["H_hat"] - 2e3, 2, 0.1) < 1e-6


def test_it_finds_the_heat_of_polymerization_without_kinetics():
    plant = plants.solution_mma().hold("V", by="q").replace(T=353)
    capacities = {"T": "c_m*(m + P) + c_s*s", "T_j": "C_J"}
    inflows = {"T": "(rho_m*q_m*c_m + rho_s*q_s*c_s)*(T_e - T)", "T_j": "rho_j*c_j*q_j*(T_je - T_j)"}
    observer = estimation.calorimetric(plant, capacities, inflows, 1.0)
    end = cr.simulate(cr.connect(plant, observer), [0, 60]).table.iloc[-1]
    assert "calorimeter.a_p" not in observer
    assert (end["Q_hat"], end["H_hat"]) == pytest.approx((end["Q"], end["H"]), rel=0.01)


@pytest.mark.parametrize(
    ("capacities", "message"),
    [({"T": "C"}, "two temperatures"), ({"T": "C", "T_j": 0}, "must all be positive")],
)
def test_bad_capacities(capacities, message):
    with pytest.raises(cr.InputError, match=message):
        estimation.calorimetric(jacketed(), capacities, {}, 0.1)
