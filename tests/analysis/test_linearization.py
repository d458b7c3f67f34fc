import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import cooled_cstr, lag


def test_a_dae_is_linearised_with_its_algebraic_variable_eliminated():
    linear = cr.linearize(cooled_cstr().replace(r=9), inputs=["T_c", "k0"], outputs=["r", "conversion"])
    k = 7.2e10 * np.exp(-25)
    r_T, r_k0 = k * 0.5 * 8750 / 350**2, 0.5 * np.exp(-25)
    assert linear.A.to_numpy() == pytest.approx(np.array([[-1 - k, -r_T], [209.2 * k, 209.2 * r_T - 3.092]]))
    assert linear.B.to_numpy() == pytest.approx(np.array([[0, -r_k0], [2.092, 209.2 * r_k0]]), abs=0)
    assert linear.C.to_numpy() == pytest.approx(np.array([[k, r_T], [-1, 0]]))
    assert linear.D.loc["r", "k0"] == pytest.approx(r_k0, abs=0)


def test_it_converts_to_python_control():
    system = cr.linearize(lag(time_constant=4)).to_control()
    assert system.poles() == pytest.approx([-0.25])
    assert (system.dcgain(), system.input_labels) == (pytest.approx(1), ["u"])
