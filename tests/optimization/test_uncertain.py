"""Safe optima, against closed forms and against brute force on the scalar heat balance of a cooled tank."""

import itertools
import json
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

import casadi_reactors as cr
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem
from tests.conftest import ROOT
from tests.optimization import safe_mma
from tests.reference_plants import lag


def rate_constant(T):
    return 7.2e10 * np.exp(-8750 / T)


def tank(c=0.5, T=350.0, **values):
    """A first-order exothermic reaction in a cooled tank, in minutes, kelvin and mol/L."""
    b = cr.PlantBuilder("tank", time_unit="min")
    c, T = b.state("c", c, "mol/L", (0, 1)), b.state("T", T, "K", (250, 600))
    given = {"q": 1.0, "c_f": 1.0, "T_f": 350.0, "T_c": 300.0, "a": 2.1} | values
    q, c_f, T_f, T_c, a = (b.input(name, value, "K" if "T" in name else "") for name, value in given.items())
    rate = 7.2e10 * ca.exp(-8750 / T) * c
    b.ode(c, q * (c_f - c) - rate)
    b.ode(T, q * (T_f - T) + 209.2 * rate + a * (T_c - T))
    return b.build()


EDGE = {
    "maximize": "200*(c_f - c) - 30*c_f - 0.02*(350 - T_c)^2",
    "free": {"c_f": (0.05, 0.6), "T_c": (300, 350)},
    "limits": "T <= 360",
    "stable": True,
}


def best_on_the_edge(jacket):
    """The closed form of the objective at q = 4 and a = 2.1, for the warmest ``jacket`` at each feed."""

    def cost(c_f):
        def conversion(T):
            return rate_constant(T) / (4 + rate_constant(T))

        T_c = min(jacket(c_f), 350)
        T = brentq(lambda T: 4 * (350 - T) + 4 * 209.2 * c_f * conversion(T) + 2.1 * (T_c - T), 300, 360.001)
        return -(200 * c_f * conversion(T) - 30 * c_f - 0.02 * (350 - T_c) ** 2)

    return -minimize_scalar(cost, bounds=(0.15, 0.3), options={"xatol": 1e-9}).fun


@pytest.fixture(scope="module")
def edge():
    return cr.optimize(tank(q=4, c_f=0.3), **EDGE, uncertain={"q": (1, 7), "a": (1.8, 2.4)})


def test_a_limit_binds_inside_an_edge_of_the_box(edge):
    """T = 360 is reached first at a = 1.8 and q = k (√(20.92 c_f) - 1), which gives the warmest jacket."""
    k = rate_constant(360)
    truth = best_on_the_edge(lambda c_f: 360 - k * (np.sqrt(209.2 * c_f) - np.sqrt(10)) ** 2 / 1.8)
    assert edge.objective == pytest.approx(truth, abs=1e-5)
    assert (edge["c_f"], edge["T_c"]) == (
        pytest.approx(0.2240515, abs=1e-4),
        pytest.approx(344.9016, abs=0.01),
    )
    worst = edge.worst_cases.loc["T"]
    assert worst[["worst", "q", "a"]].tolist() == pytest.approx([360, 2.33283, 1.8], abs=2e-3)
    assert edge.worst_cases["binds"].to_dict() == {"T": True, "stability": False}


def test_the_price_of_safety_and_of_each_uncertainty(edge):
    k = rate_constant(360)
    flow_known = best_on_the_edge(lambda c_f: 360 - (4 * 209.2 * c_f * k / (4 + k) - 40) / 1.8)
    wall_known = best_on_the_edge(lambda c_f: 360 - k * (np.sqrt(209.2 * c_f) - np.sqrt(10)) ** 2 / 2.1)
    costs = {"q": flow_known - edge.objective, "a": wall_known - edge.objective}
    assert edge.uncertainties["cost"].to_dict() == pytest.approx(costs, abs=2e-3)
    assert edge.given_up == pytest.approx(8.97785 - 5.91873, abs=1e-4)
    assert f"uncertainty of {max(costs, key=costs.get)} costs most" in " ".join(edge.notes)


def test_a_safe_optimum_prints_pickles_and_owns_that_it_is_no_proof(edge):
    assert "no proof that none is worse" in edge.search
    assert "Worst cases" in repr(pickle.loads(pickle.dumps(edge)))
    assert json.loads(json.dumps(edge.to_dict()))["worst_cases"]["T"]["binds"] is True
    assert edge.sensitivities.loc["T_c"].isna().all()


def test_a_hopf_point_binds_in_a_corner():
    """The figures are those of a scan of the heat balance, with trace and determinant on an 11 by 11 grid."""
    best = cr.optimize(
        tank(c=0.08, T=390.0),
        maximize="100*q*(1 - c) - 40*q^2 - 0.5*(T - 350)",
        free={"q": (0.5, 2), "T_c": (280, 340)},
        stable=True,
        uncertain={"T_f": (345, 355), "a": (1.9, 2.3)},
    )
    assert (best["q"], best.objective) == pytest.approx((1.04152, 33.087786), abs=1e-4)
    assert best["T_c"] == pytest.approx(313.0006, abs=2e-3)
    assert best.worst_cases.loc["stability", ["T_f", "a"]].tolist() == pytest.approx([345, 2.3])
    assert best.nominal.objective == pytest.approx(33.195649, abs=1e-4)


def igniting_jacket(q, T_f, a):
    """The warmest jacket with a cold state: the first maximum of T_c along the heat balance."""
    T = np.linspace(300, 380, 40_001)
    jackets = T - q * (T_f - T + 209.2 * rate_constant(T) / (q + rate_constant(T))) / a
    return jackets[np.argmax(np.diff(jackets) < 0)]


@pytest.mark.parametrize("stable", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_fold_binds(stable):
    """With a weak wall the cold state ignites at a fold, without oscillating first."""
    box = {"T_f": (325, 335), "a": (0.8, 1.2), "q": (0.9, 1.1)}
    problem = {"maximize": "T_c", "free": {"T_c": (250, 330)}, "limits": "T <= 345"}
    best = cr.optimize(tank(0.9, 320.0, T_f=330, a=1.0), **problem, stable=stable, uncertain=box)
    grid = list(itertools.product(*(np.linspace(*box[name], 5) for name in ("q", "T_f", "a"))))
    jackets = [igniting_jacket(*values) for values in grid]
    assert best["T_c"] == pytest.approx(min(jackets), abs=1e-3)
    worst = best.worst_cases.loc["stability" if stable else "fold", ["q", "T_f", "a"]]
    assert worst.tolist() == pytest.approx(grid[np.argmin(jackets)])


@pytest.mark.slow
@pytest.mark.parametrize(("T_f", "a"), [(334.4, 1.36), (353.1, 1.18)])
def test_a_fold_and_a_hopf_point_lie_close_together(T_f, a):
    """Two eigenvalues are near zero. The cold state is stable until trace or determinant changes sign."""
    T, q = np.linspace(300, 340, 400_001), 0.5
    k = rate_constant(T)
    release = 209.2 * k * q / (q + k)
    runaway = release * 8750 / T**2
    stable = (runaway < 2 * q + k + a) & ((q + k) * (q + a - runaway) + k * runaway > 0)
    jackets = T - (q * (T_f - T) + release) / a
    best = cr.optimize(
        tank(0.9, 320.0, q=q, T_f=T_f - 5, a=1.1 * a),
        maximize="T_c",
        free={"T_c": (270, 340)},
        limits="T <= 340",
        stable=True,
        uncertain={"T_f": (T_f - 10, T_f), "a": (a, 1.2 * a)},
    )
    assert best["T_c"] == pytest.approx(jackets[np.argmin(stable)], abs=2e-3)


@pytest.mark.parametrize("inhibition", [pytest.param(1.5, marks=pytest.mark.slow), 1e9])
def test_a_culture_is_not_washed_out(inhibition):
    """It dies where the dilution passes the fastest growth: at a fold, or at the rate in the feed."""
    b = cr.PlantBuilder()
    S, X = b.state("S", 1.0, bounds=(0, None)), b.state("X", 2.0, bounds=(0, None))
    D, growth = (
        b.input("D", 0.1, bounds=(0.01, 1)),
        b.parameter("m", 0.53) * S / (0.12 + S + S**2 / inhibition),
    )
    b.ode(S, D * (b.parameter("feed", 4.0) - S) - growth * X / 0.4)
    b.ode(X, (growth - D) * X)
    best = cr.optimize(b.build(), maximize="D*X", free="D", uncertain={"m": (0.4, 0.6), "feed": (3, 5)})
    S = min(np.sqrt(0.12 * inhibition), 3)
    assert best["D"] == pytest.approx(0.4 * S / (0.12 + S + S**2 / inhibition), rel=1e-3)
    assert best.uncertainties.index[0] == "m"


def test_a_trace_limit_holds_throughout_the_box():
    b = cr.PlantBuilder()
    tau, feed, k = b.input("tau", 1.0, bounds=(0, 1e4)), b.parameter("feed", 1.0), b.parameter("k", 1.0)
    for j in range(5):
        c = b.state(f"c{j}", 1.0, bounds=(0, 2))
        b.ode(c, (feed - c) / tau - k * c)
        feed = c
    box = {"k": (0.7, 1.2), "feed": (0.5, 1.5)}
    best = cr.optimize(b.build(), minimize="tau", free="tau", limits="c4 <= 1e-9", uncertain=box, starts=2)
    assert best.objective == pytest.approx((1.5e9**0.2 - 1) / 0.7, rel=1e-6)
    assert best.worst_cases.loc["c4", ["side", "k", "feed"]].tolist() == ["upper", 0.7, 1.5]


@pytest.mark.slow
def test_random_points_confirm_the_bundled_safe_optimum_and_refute_the_nominal_one():
    best = run_problem(read_problem(ROOT / "problems" / "bulk_mma_safe_optimum.toml")).results["safe"]
    assert safe_mma.unsafe_points(best, 1000) == []
    assert len(safe_mma.unsafe_points(best.nominal, 50)) > 25
    assert best.worst_cases["binds"].sum() == len(best.free)


def peaked():
    """y is greatest at (a, b) = (0.37, -0.21), in the very inside of the box."""
    b = cr.PlantBuilder()
    u, first, second = b.input("u", 0.1, bounds=(0, 9)), b.parameter("a", 0.0), b.parameter("b", 0.0)
    b.output(
        "y", u * ca.exp(-3 * (first - 0.37) ** 2 - (second + 0.21) ** 2 - (first - 0.37) * (second + 0.21))
    )
    return b.build()


def test_a_worst_case_in_the_very_inside_and_a_plant_without_states():
    best = cr.optimize(
        peaked(), maximize="u", free="u", limits="y <= 2", uncertain={"a": (-1, 1), "b": (-1, 2)}
    )
    assert (best.objective, best.active["y"]) == pytest.approx((2, 1), rel=1e-6)
    assert best.worst_cases.loc["y", ["a", "b"]].tolist() == pytest.approx([0.37, -0.21], abs=1e-3)


def offset():
    """x = u + d."""
    b = cr.PlantBuilder()
    x = b.state("x", 0.0)
    b.ode(x, b.input("u", 0.0, bounds=(-10, 10)) + b.disturbance("d", 0.0, "m") - x)
    return b.build()


def test_a_safe_optimum_in_a_corner_moves_with_the_box():
    best = cr.optimize(offset(), maximize="x", free="u", limits="abs(x) <= 3", uncertain={"d": (-1, "50 cm")})
    assert (best["u"], best.given_up, best.sensitivities.loc["u", "d"]) == pytest.approx((2.5, 0.5, -1))


def test_an_optimum_that_is_safe_already_costs_nothing():
    best = cr.optimize(
        offset(), minimize="(x - 1)^2 + 1", free="u", limits="x <= 3", uncertain={"d": (-1, 1)}
    )
    assert (best["u"], best.worst_cases.loc["x", "worst"], best.given_up) == pytest.approx(
        (1, 2, 0), abs=1e-7
    )
    assert "safe as it is" in repr(best)


def test_a_narrow_best_window_gives_way_to_a_wide_poorer_one():
    """The limit holds for x up to 2, and again from 4.9 to 5.1, where d does not fit."""
    limit = "(x - 2)*(x - 4.9)*(x - 5.1) <= 0"
    best = cr.optimize(offset(), maximize="x", free="u", limits=limit, uncertain={"d": (-0.5, 0.5)})
    assert (best.objective, best.nominal.objective) == pytest.approx((1.5, 5.1))


def test_a_box_in_which_nothing_is_safe_says_how_far_it_must_shrink():
    with pytest.raises(
        cr.SolveError, match=r"shrink to (39\.9|40) %.*d from -0\.79?\d* to 1\.\d+ m"
    ) as error:
        cr.optimize(offset(), maximize="x", free="u", limits="1 <= x <= 3", uncertain={"d": (-2, 3)})
    assert error.value.partial["u"] == pytest.approx(1.8, abs=1e-4)


def test_a_worst_case_beyond_a_table_warns():
    b = cr.PlantBuilder()
    gain = b.lookup(b.parameter("a", 2.0), [0, 1, 2, 3], [0, 1, 2, 3], name="gain")
    b.output("y", gain * b.input("u", 1.0, bounds=(0, 9)))
    with pytest.warns(UserWarning, match="gain"):
        cr.optimize(b.build(), maximize="u", free="u", limits="y <= 6", uncertain={"a": (1, 3.5)})


def line():
    b = cr.PlantBuilder("line")
    b.output("y", b.parameter("a", 1.0) + b.parameter("b", 1.0, "1/s") * b.input("u", 1.0, bounds=(0, 50)))
    return b.build()


@pytest.fixture(scope="module")
def readings():
    """Synthetic: y = 2 + 0.5 u with a seeded noise of 0.1."""
    u = np.linspace(1, 8, 9)
    return pd.DataFrame({"u": u, "y": 2 + 0.5 * u + np.random.default_rng(1).normal(0, 0.1, 9)})


def test_a_fit_stands_for_its_confidence_region(readings):
    """The worst case of a straight line is its confidence band by Working and Hotelling."""
    u, y = readings["u"], readings["y"]
    slope, intercept = np.polyfit(u, y, 1)
    s = np.sqrt(((y - intercept - slope * u) ** 2).sum() / 7)

    def band(at):
        error = s * np.sqrt(1 / 9 + (at - u.mean()) ** 2 / ((u - u.mean()) ** 2).sum())
        return intercept + slope * at + np.sqrt(2 * stats.f.ppf(0.95, 2, 7)) * error

    fitted = cr.fit(line(), readings, ["a", "b"])
    best = cr.optimize(line(), maximize="u", free="u", limits="y <= 9", uncertain=fitted)
    assert best["u"] == pytest.approx(brentq(lambda at: band(at) - 9, 1, 50), rel=1e-6)
    assert best["b"] == pytest.approx(slope)


def test_a_fit_serves_another_plant_in_other_units(readings):
    fitted = cr.fit(line(), readings, ["a", "b"])
    b = cr.PlantBuilder()
    b.output("y", b.parameter("b", 1.0, "1/min") * b.input("u", 1.0, bounds=(0, 50)))
    best = cr.optimize(b.build(), maximize="u", free="u", limits="y <= 60", uncertain=fitted)
    assert best["u"] == pytest.approx(1 / fitted.intervals.loc["b", "upper"], rel=1e-6)
    with pytest.raises(cr.InputError, match="None of the fit's estimates"):
        cr.optimize(lag(), maximize="x", free="u", uncertain=fitted)


def test_a_problem_file_goes_from_data_to_a_safe_point(readings, tmp_path):
    readings.to_csv(tmp_path / "line.csv", index=False)
    (tmp_path / "line.py").write_text("from tests.optimization.test_uncertain import line\n")
    (tmp_path / "safe.toml").write_text(
        'plant = "line.py:line"\n[fit]\ndata = "line.csv"\nestimate = ["a", "b"]\n'
        '[optimize]\nmaximize = "u"\nfree = "u"\nlimits = "y <= 9"\nuncertain = "fit"\n'
    )
    best = run_problem(read_problem(tmp_path / "safe.toml")).results["optimize"]
    assert best.worst_cases.loc["y", "worst"] == pytest.approx(9)
    assert best["y"] < 8.9


@pytest.mark.parametrize(
    ("uncertain", "message"),
    [
        ({"u": (-1, 1)}, "u cannot be both free and uncertain"),
        ({"d": (1, 2)}, "leaves out the plant's value, 0"),
        ({"d": (-1, None)}, "two finite ends"),
        ({"d": (1, -1)}, "reversed"),
        ({"x": (-1, 1)}, "cannot be uncertain"),
        ({"D": (-1, 1)}, "Did you mean 'd'"),
        ({"d": 0.1}, "pair"),
    ],
)
def test_bad_uncertainty_is_named(uncertain, message):
    with pytest.raises(cr.InputError, match=message):
        cr.optimize(offset(), maximize="x", free="u", uncertain=uncertain)


def test_a_plant_that_is_slow_when_cold_has_no_fold_there():
    b = cr.PlantBuilder()
    c, feed, T = b.state("c", 0.1, bounds=(0, None)), b.input("feed", 1.0), b.disturbance("T", 450.0)
    k = ca.exp(1.8e4 * (1 / 340 - 1 / T))
    b.ode(c, feed - c - k * c)
    safe = cr.optimize(
        b.build(), maximize="feed", free={"feed": (0, 50)}, limits="c <= 2", uncertain={"T": (340, 460)}
    )
    assert safe["feed"] == pytest.approx(4, rel=1e-6)  # c = feed/(1 + k), and k = 1 at the coldest
