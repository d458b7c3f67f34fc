"""D-optimal designs, against closed forms and published optima."""

import json
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from tests.conftest import ROOT
from tests.fitting.models import line, line_data, series
from tests.fitting.nist import correlation

BOTH = ["slope", "offset"]


def test_the_sampling_times_of_box_and_lucas():
    """Box and Lucas (1959). The digits are from a search on the closed form."""
    design = cr.design_experiment(series(0.7, 0.2), ["k1", "k2"], "B", {"time": (0, 20)})
    np.testing.assert_allclose(design.table["time"], [1.229471, 6.857689], rtol=2e-6)
    assert np.linalg.det(design.covariance) ** -0.5 == pytest.approx(0.8104159, rel=1e-6)


@pytest.mark.parametrize(("K", "most"), [(0.06412, 1.1), (2e-4, 50.0)])
def test_michaelis_menten_has_its_closed_form(K, most):
    plant = correlation(lambda x, b1, b2: b1 * x / (b2 + x), [212.68, K])
    design = cr.design_experiment(plant, ["b1", "b2"], "y", {"x": (0, most)}, points=4)
    np.testing.assert_allclose(design.table["x"], np.repeat([K * most / (2 * K + most), most], 2), rtol=1e-5)


def test_a_cubic_is_measured_at_the_ends_and_the_extremes_of_a_legendre_polynomial():
    plant = correlation(lambda x, b1, b2, b3, b4: b1 + b2 * x + b3 * x**2 + b4 * x**3, np.ones(4))
    design = cr.design_experiment(plant, plant.names("parameter"), "y", {"x": (-1, 1)})
    np.testing.assert_allclose(design.table["x"], [-1, -(5**-0.5), 5**-0.5, 1], rtol=1e-5)


@pytest.mark.parametrize("algebraic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_first_order_decay_is_sampled_after_one_time_constant_at_either_end_of_the_temperatures(algebraic):
    b = cr.PlantBuilder("decay", time_unit="min")
    c, T = b.state("c", 1.0), b.input("T", 330.0, "K")
    rate = b.parameter("k", 0.1) * ca.exp(-b.parameter("E", 6000.0) * (1 / T - 1 / 330)) * c
    if algebraic:
        b.equation((r := b.algebraic("r", 0.1)) - rate)
    b.ode(c, -(r if algebraic else rate))
    over = {"time": (0, "2 h"), "T": ("40 degC", 350)}
    design = cr.design_experiment(b.build(), ["k", "E"], "c", over, sigma=0.01)
    T = np.array([313.15, 350])
    np.testing.assert_allclose(design.table, np.c_[10 * np.exp(6000 * (1 / T - 1 / 330)), T], rtol=1e-4)
    assert design.stderr["E"] == pytest.approx(0.01 * np.e * 2**0.5 / np.ptp(1 / T), rel=1e-5)


def test_a_design_follows_a_second_charge():
    """After a charge of 9 at t = 5, the best sample is 1/k later, less the shift by what was left."""
    b = cr.PlantBuilder("fed")
    c = b.state("c", 1.0)
    b.ode(c, -b.parameter("k", 0.5) * c)
    b.when(b.time > 5, {"c": c + 9})
    left = np.exp(-2.5)
    design = cr.design_experiment(b.build(), "k", "c", {"time": (0, 20)})
    assert design.table["time"][0] == pytest.approx(7 - 5 * left / (left + 9), rel=1e-4)


def test_a_steady_tank_is_best_run_at_half_conversion():
    b = cr.PlantBuilder("tank")
    c = b.state("c", 0.5, bounds=(0, 1))
    b.ode(c, (1 - c) / b.input("tau", 1.0) - b.parameter("k", 0.25) * c)
    design = cr.design_experiment(b.build(), "k", "c", {"tau": (0.1, 100)}, steady=True)
    np.testing.assert_allclose(design.expected, [[4, 0.5]], rtol=1e-5)


@pytest.mark.parametrize("estimate", [BOTH, ["slope"]])
def test_the_errors_to_expect_are_those_of_a_fit_of_old_and_new_rows(estimate):
    prior = cr.fit(line(), line_data(), BOTH)
    design = cr.design_experiment(line(), estimate, "y", {"x": (0, 9)}, points=3, prior=prior)
    together = cr.fit(prior, [line_data(), design.expected], estimate, sigma=prior.s)
    np.testing.assert_allclose(design.covariance, together.covariance, rtol=1e-8)


def test_what_the_old_runs_had_each_for_itself_stays_unknown():
    tables = [line_data(), line_data(seed=1)]
    prior = cr.fit(line(), tables, BOTH, per_experiment="offset")
    design = cr.design_experiment(prior, "slope", "y", {"x": (0, 9)}, prior=prior)
    assert design.stderr["slope"] == pytest.approx((prior.stderr["slope"] ** -2 + 81 / prior.s**2) ** -0.5)


def test_a_coil_calibrated_at_one_speed_is_to_be_run_at_others():
    table, names = (
        cr.read_table(ROOT / "problems/data/alkyd_coil_synthetic.csv"),
        ["a_N", "b_N", "c_N", "d_N"],
    )
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        prior = cr.fit(
            cr.plants.alkyd("coil"),
            table[table["N [rpm]"] == 170],
            names,
            {"h_r": "h_r_measured"},
            residuals="log",
        )
    design = cr.design_experiment(prior, names, "h_r", {"N": (110, 240), "eta": (265, 1500)}, prior=prior)
    assert set(design.table["N"]) == {110, 240}
    assert np.isinf(design.prior_stderr["b_N"]) and design.stderr["b_N"] < 0.01
    with pytest.raises(cr.InputError, match=r"cannot determine a_N, b_N, c_N \(rank 3 of 4\)"):
        cr.design_experiment(prior, names, "h_r", {"eta": (265, 1500)}, prior=prior)


def test_conditions_without_a_value_are_avoided_with_a_warning():
    plant = correlation(lambda x, b1: b1 * x * ca.sqrt(3 - x), [1.0])
    with pytest.warns(UserWarning, match="fails at .* of the conditions"):
        assert cr.design_experiment(plant, "b1", "y", {"x": (0, 5)}).table["x"][0] == pytest.approx(
            2, rel=1e-5
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": 1}, "cannot determine k1, k2 .* points=1 is too few"),
        ({"measured": "A"}, r"cannot determine k2 \(rank 1 of 2\). No measurements"),
        ({"over": {"A": (0, 1)}}, "range of sampling times"),
        ({"over": {"time": (0, None)}}, "must be finite"),
        ({"over": {"time": (0, 9), "k1": (0, 1)}}, "k1 is to be estimated"),
        ({"sigma": 0}, "must be a positive"),
        ({"prior": "earlier"}, "result of an earlier fit"),
    ],
)
def test_bad_input_is_named(arguments, message):
    usual = {"estimate": ["k1", "k2"], "measured": "B", "over": {"time": (0, 20)}}
    with pytest.raises(cr.InputError, match=message):
        cr.design_experiment(series(), **usual | arguments)


def test_a_design_pickles_prints_plots_and_becomes_json():
    design = cr.design_experiment(series(), ["k1", "k2"], ["A", "B"], {"time": (0, 30), "A": (0.5, 2)})
    design = pickle.loads(pickle.dumps(design))
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(json.dumps(design.to_dict()))["measurements"]), design.table
    )
    assert "standard deviation of 1" in " ".join(design.notes) and "initial A" in repr(design)
    assert [axes.get_xlabel() for axes in design.plot().axes] == ["time [min]", "initial A [mol/L]"] * 2


def decay():
    b = cr.PlantBuilder("decay")
    b.output("c", ca.exp(-b.parameter("k", 1.0) * b.input("age", 0.0)))
    return b.build()


def test_a_design_keeps_within_the_detection_limit_of_its_prior():
    """At 2 % each, ln c tells k to 0.02/age: the later the better, until c = 0.01 at the age ln 100."""
    samples = pd.DataFrame({"age": [1, 2, 9], "c": [np.exp(-1), np.exp(-2), "<0.01"]})
    prior = cr.fit(decay(), samples, "k", sigma=0.02, residuals="log")
    design = cr.design_experiment(prior, "k", "c", {"age": (0, 30)}, prior=prior)
    assert 0.98 * np.log(100) < design.table["age"][0] < np.log(100)
    assert design.stderr["k"] == pytest.approx(0.02 / np.sqrt(1 + 4 + np.log(100) ** 2), rel=0.02)


def test_a_design_that_counts_on_measuring_a_trace_warns():
    with pytest.warns(UserWarning, match=r"counts on measuring c = 9\.36e-14 to 2 %"):
        cr.design_experiment(decay(), "k", "c", {"age": (0, 30)}, sigma="2 %")


def test_a_design_at_the_end_of_a_branch_warns():
    """The steady states of dx/dt = u - a + x - x³/3 fold at u = a - 2/3."""
    b = cr.PlantBuilder("switch")
    x = b.state("x", 2.0)
    b.ode(x, b.input("u", 2.0) - b.parameter("a", 2.0) + x - x**3 / 3)
    with pytest.warns(UserWarning, match=r"u = 1\.33\d* lies on an edge"):
        cr.design_experiment(b.build(), "a", "x", {"u": (1, 3)}, sigma=0.01, steady=True)


def test_a_generous_range_of_times_hides_no_fast_step():
    """A first-order decay is best sampled at t = 1/k, with the error e k σ."""
    b = cr.PlantBuilder("flash photolysis")
    flash = b.state("radical", 1.0)
    b.ode(flash, -b.parameter("k", 5e6) * flash)
    design = cr.design_experiment(b.build(), "k", "radical", {"time": (0, 1e4)}, sigma=0.01)
    assert design.table["time"][0] == pytest.approx(2e-7, rel=1e-3)
    assert design.stderr["k"] == pytest.approx(np.e * 5e4, rel=1e-5)


def test_a_generous_range_of_pressures_hides_no_strong_adsorption():
    """Langmuir's isotherm tells most about K at half coverage, p = 1/K."""
    b = cr.PlantBuilder("isotherm")
    p, K = b.input("p", 1.0), b.parameter("K", 3e8)
    b.output("coverage", K * p / (1 + K * p))
    design = cr.design_experiment(b.build(), "K", "coverage", {"p": (0, 1e5)})
    assert design.table["p"][0] == pytest.approx(1 / 3e8, rel=1e-3)
