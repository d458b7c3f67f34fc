import casadi as ca
import numpy as np
import pytest
from scipy.integrate import simpson

import casadi_reactors as cr

FINE_TIMES = np.linspace(0, 600, 60001)


def bubble_point(c):
    return 2428 / np.log((c * np.exp(21.31) + (1 - c) * np.exp(19.23)) / 501330)


def steady_inputs(c, M):
    """(Q, q, q_v) in closed form."""
    T = bubble_point(c)
    reaction = M * 5.8e8 * c * np.exp(-7300 / T)
    q_v = (840 * (1 - c) - reaction) / (c * np.exp(21.31 - 2428 / T) / 501330 - c)
    return 20120 * q_v + 840 * 83 * (T - 280) - 2090 * reaction, 840 - q_v, q_v


def started(form, c, M, **values):
    return cr.plants.flash(form).replace({"c": c, "M": M, "T": bubble_point(c), **values})


def most_profitable(plant, **limits):
    return cr.optimize(plant, maximize="profit", free=["Q", "q"], limits={"phi": (0, 1), **limits})


def test_the_inputs_that_hold_the_nominal_point():
    (state,) = cr.steady_states(cr.plants.flash().hold("M", by="q").hold("c", by="Q"))
    assert (state["Q"], state["q"]) == pytest.approx((2372.004e3, 830.1157), rel=3e-7)
    assert (state["T"], state["profit"]) == pytest.approx((326.0667, 29.2813), abs=1e-4)


def test_the_published_inputs_have_one_steady_state():
    (state,) = cr.steady_states(cr.plants.flash().replace(Q="2361 kW", q=830.61))
    assert (state["c"], state["M"]) == pytest.approx((0.403357, 11237.29), rel=2e-6)


@pytest.mark.parametrize(
    ("p_Q", "limits", "expected"),
    [
        (5e-6, {}, (0.072212, 5966.49, 4835.47e3, 45.3568)),
        (5e-6, {"q": (None, 830.61)}, (0.073452, 5937.47, 5009.83e3, 43.5109)),
        (2.19e-5, {"q": (None, 840)}, (0.403249, 11329.2, 2163.84e3, -5.6610)),
    ],
)
def test_the_most_profitable_steady_state(p_Q, limits, expected):
    best = most_profitable(cr.plants.flash().replace(p_Q=p_Q), **limits)
    assert (best["c"], best["M"], best["Q"], best.objective) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(("T_e", "p_Q"), [(278.15, 6e-6), (280, 4e-6), (288.15, 4e-6)])
def test_the_optimum_at_other_prices_agrees_with_a_scan_along_the_edge_of_boiling(T_e, p_Q):
    c = np.linspace(0.001, 0.5, 100_000)
    duty = 840 * 83 * (bubble_point(c) - T_e) - 2090 * 840 * (1 - c)
    best = most_profitable(cr.plants.flash().replace(T_e=T_e, p_Q=p_Q))
    assert best.objective == pytest.approx((84 * (1 - c) - 8.4 - p_Q * duty).max())


def test_the_full_form_has_no_optimum_as_an_endless_drum_needs_no_heat():
    with pytest.raises(cr.SolveError, match="no limit to M"):
        most_profitable(cr.plants.flash("full"))


def test_the_optimum_is_a_saddle_on_the_edge_of_boiling_which_has_a_price():
    best = most_profitable(cr.plants.flash())
    assert best.eigenvalues == pytest.approx([0.1026, -0.1328], abs=5e-5)
    tightened = most_profitable(cr.plants.flash(), phi=(1e-5, 1))
    assert best.active["phi"] == pytest.approx((tightened.objective - best.objective) / 1e-5, rel=1e-4)
    assert best.sensitivities.loc["objective", "p_Q"] == pytest.approx(-best["Q"])


@pytest.mark.parametrize(
    ("form", "c", "eigenvalues"),
    [
        ("quasi_steady", 0.4032, [0.062265, -0.012096]),
        ("boiling", 0.4032, [0.066453, -0.009891]),
        ("quasi_steady", 0.40, [0.063814, -0.012033]),
    ],
)
def test_eigenvalues(form, c, eigenvalues):
    Q, q, _ = steady_inputs(c, 11230)
    assert cr.linearize(started(form, c, 11230, Q=Q, q=q)).eigenvalues == pytest.approx(eigenvalues, abs=2e-6)


def test_every_boiling_steady_state_is_a_saddle():
    plant = cr.plants.flash()
    for c in np.linspace(0.02, 0.98, 20):
        empty, unit = steady_inputs(c, 0)[2], steady_inputs(c, 1)[2]
        for M in (840 * np.linspace(0, 1, 5) - empty) / (unit - empty):
            Q, q, q_v = steady_inputs(c, M)
            assert M < 0 or np.linalg.det(cr.linearize(plant.replace(c=c, M=M, Q=Q, q=q, q_v=q_v)).A) < 0


@pytest.mark.parametrize(("c", "psi"), [(0.4032, 0.145825), (0.0915, 0.34826), (1e-9, 0), (1 - 1e-9, 0)])
def test_neglecting_stored_heat_speeds_c_by_one_plus_psi(c, psi):
    def rate_of_c(form):
        run = cr.simulate(started(form, c, 11230, Q=2e7), [0])
        first = run.table.iloc[0]
        reaction = 11230 * 5.8e8 * c * np.exp(-7300 / first["T"])
        return 840 * (1 - c) - reaction - first["q_v"] * (first["c_v"] - c)

    assert rate_of_c("quasi_steady") / rate_of_c("boiling") == pytest.approx(1 + psi, abs=5e-6)


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("boiling", {"c": 0.619476, "M": 10100.50, "q_v": 44.615}),
        ("full", {"c": 0.619476, "M": 10100.50, "q_v": 44.615}),
        ("quasi_steady", {"c": 0.599681, "M": 10646.38}),
    ],
)
def test_the_run_away_from_the_saddle(form, expected):
    end = cr.simulate(started(form, 0.42, 11230), [0, 60]).table.iloc[-1]
    assert end[list(expected)].to_dict() == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    ("form", "c", "settled"),
    [
        ("boiling", 0.45, 136.2),
        ("boiling", 0.9, 89.4),
        ("quasi_steady", 0.45, 127.0),
        ("quasi_steady", 0.9, 86.6),
    ],
)
def test_settling_at_a_fixed_level(form, c, settled):
    error = (cr.simulate(started(form, c, 11230).hold("M", by="q"), FINE_TIMES[::5])["c"] - 0.720069).abs()
    assert error[error > 0.05 * error.iloc[0]].index[-1] == pytest.approx(settled, abs=0.3)


def test_boiling_stops():
    run = cr.simulate(started("full", 0.40, 11230), FINE_TIMES).table
    assert run.index[run["q_v"] > 0][-1] == pytest.approx(33.88, abs=0.05)
    assert run.iloc[-1][["c", "M", "T"]].tolist() == pytest.approx([0.211641, 16948.8, 333.873], rel=1e-4)


def test_the_boiling_form_warns_when_boiling_stops():
    with pytest.warns(UserWarning, match=r"q_v passes its lower bound of 0 mol/s at about t = 33.8\d s"):
        cr.simulate(started("boiling", 0.40, 11230), [0, 40])


def test_a_cold_start_boils_for_a_while():
    run = cr.simulate(started("full", 1, 14000, T=280, Q=2.6e6, q=800), FINE_TIMES).table
    assert run.index[run["q_v"] > 0][[0, -1]].tolist() == pytest.approx([10.38, 157.19], abs=0.05)
    assert run.iloc[-1][["c", "M", "T"]].tolist() == pytest.approx([0.087459, 31515.5, 340.270], rel=1e-4)


@pytest.mark.parametrize(
    ("c", "Q", "empty", "after"),
    [(0.42, 2372003.877, 279.62, [296.641, 60.228, 779.772]), (0.4032, 2e7, 15.35, [324.455, 840, 0])],
    ids=["drained", "dry"],
)
def test_the_drum_empties(c, Q, empty, after):
    run = cr.simulate(started("full", c, 11230, Q=Q), FINE_TIMES).table
    assert run.index[run["q_out"] < run["q"] - 1e-3][0] == pytest.approx(empty, abs=0.05)
    assert run.iloc[-1][["T", "q_v", "q_out"]].tolist() == pytest.approx(after, rel=1e-4, abs=1e-6)


def test_the_enthalpy_balance_closes_with_another_vapour_pressure_law():
    def antoine(b, T):
        shift = b.parameter("C", -20.0, "K")
        return ca.exp(21.31 - 2270 / (T + shift)), ca.exp(19.23 - 2290 / (T + shift))

    run = cr.simulate(cr.plants.flash(vapour_pressures=antoine).replace(Q=4e6), np.linspace(0, 20, 2001))
    c, M, T, q_v = (run[name].to_numpy() for name in ("c", "M", "T", "q_v"))
    heat = 840 * 83 * (280 - T) + 2090 * M * 5.8e8 * c * np.exp(-7300 / T) + 4e6 - 20120 * q_v
    assert simpson(heat / (83 * M), dx=0.01) == pytest.approx(T[-1] - T[0], rel=1e-6)
    assert c[0] * np.exp(21.31 - 2270 / (T[0] - 20)) / 501330 == pytest.approx(run["c_v"].iloc[0])
