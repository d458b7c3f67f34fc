import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import chemostat, cooled_cstr, exothermic_cstr, lag, williams_otto

HOPF, FOLD = 0.130900045, 0.105738978


def central_difference(solve, value, share=1e-4):
    step = share * abs(value)
    above, below = solve(value + step), solve(value - step)
    slopes = (above.values - below.values) / (2 * step)
    return (above.objective - below.objective) / (2 * step), slopes


def test_williams_otto():
    best = cr.optimize(williams_otto(), maximize="profit", free=["FB", "T"])
    assert (best["FB"], best["T"]) == pytest.approx((4.787647, 89.702677), abs=2e-6)
    assert best.objective == pytest.approx(191.019534, abs=1e-6)
    assert best.active.empty
    assert best.stable


@pytest.mark.parametrize("sense", ["maximize", "minimize"])
@pytest.mark.parametrize(
    ("name", "side", "limit"), [("xG", 1, 0.08), ("T", 0, 95), ("xP/xE", 0, 0.42), ("profit/FB", 0, 44)]
)
def test_shadow_prices_agree_with_finite_differences(sense, name, side, limit):
    plant, goal = williams_otto(), {sense: "profit" if sense == "maximize" else "-profit"}

    def solve(value):
        limits = {name: (None, value) if side else (value, None)}
        return cr.optimize(plant, **goal, free=["FB", "T"], limits=limits, starts=1)

    assert solve(limit).active.to_dict() == pytest.approx(
        {name: central_difference(solve, limit)[0]}, rel=1e-5
    )


@pytest.mark.parametrize("limits", [{}, {"xG": (0, 0.08), "xA": (0, 0.5)}, {"T": (70, 85)}])
@pytest.mark.parametrize("name", ["FA", "W", "price"])
def test_sensitivities_agree_with_finite_differences(name, limits):
    plant = williams_otto()

    def solve(value):
        other = plant.replace({name: value})
        return cr.optimize(other, maximize="profit", free=["FB", "T"], limits=limits, starts=1)

    found = solve(plant[name]).sensitivities[name]
    objective, slopes = central_difference(solve, plant[name])
    assert found["objective"] == pytest.approx(objective, rel=1e-6)
    assert found.drop("objective").to_numpy() == pytest.approx(slopes[found.index[1:]], rel=1e-4, abs=1e-9)


def test_the_best_of_many_local_optima_is_found():
    b = cr.PlantBuilder()
    x, u = b.state("x", 0.5), b.input("u", 0.5, bounds=(0, 20))
    b.ode(x, u - x)
    b.output("gain", ca.sin(3 * x) - (x - 13) ** 2 / 50)
    grid = np.linspace(0, 20, 2_000_001)
    truth = (np.sin(3 * grid) - (grid - 13) ** 2 / 50).max()
    assert cr.optimize(b.build(), maximize="gain", free=["u"]).objective == pytest.approx(truth)


def test_a_start_on_a_maximum_is_not_taken_for_the_minimum():
    best = cr.optimize(lag(), minimize="(x^2 - 1)^2", free="u")
    assert abs(best["x"]) == pytest.approx(1)


def test_a_correlation_has_an_optimum():
    b = cr.PlantBuilder()
    u = b.input("u", 1.0, bounds=(0, 10))
    b.output("y", u * ca.exp(-u / b.parameter("a", 3.0)))
    best = cr.optimize(b.build(), maximize="y", free=["u"], stable=True)
    assert (best["u"], best.sensitivities.loc["u", "a"]) == pytest.approx((3, 1))


def test_the_best_stable_point_lies_just_beyond_a_hopf_point():
    problem = {"maximize": "x - 5*D", "free": ["D"]}
    assert not cr.optimize(exothermic_cstr(), **problem).stable
    best = cr.optimize(exothermic_cstr(), **problem, stable=True)
    assert best.stable
    assert HOPF < best["D"] < HOPF + 1e-4
    assert "stability" in best.active


def test_the_best_stable_point_lies_just_before_a_fold_on_another_branch():
    best = cr.optimize(exothermic_cstr(), maximize="x", free=["D"], limits={"D": (0, 0.125)}, stable=True)
    assert best.stable
    assert (best["D"], best["x"]) == pytest.approx((FOLD, 0.3110178), abs=1e-4)


def test_the_stable_optimum_of_a_dae_moves_with_its_hopf_point():
    def solve(T_e):
        plant = cooled_cstr().replace(T_e=T_e)
        return cr.optimize(plant, minimize="T", free=["T_c"], limits={"conversion": (0.5, 1)}, stable=True)

    # The feed and the coolant enter as T_e + 2.092 T_c, so the one makes up for the other.
    slopes = solve(350).sensitivities["T_e"]
    assert slopes[["objective", "T_c"]].tolist() == pytest.approx([0, -1 / 2.092], abs=1e-6)


def test_stability_costs_nothing_where_the_optimum_has_it():
    problem = {"maximize": "productivity", "free": ["D"]}
    free, kept = cr.optimize(chemostat(), **problem), cr.optimize(chemostat(), **problem, stable=True)
    assert kept.objective == pytest.approx(free.objective)


def test_it_says_when_nothing_is_stable():
    with pytest.raises(cr.SolveError, match="No stable steady state") as failure:
        cr.optimize(exothermic_cstr(), maximize="x", free=["D"], limits={"x": (0.4, 0.8)}, stable=True)
    assert failure.value.partial["x"] == pytest.approx(0.8)


def test_an_infeasible_problem_names_its_worst_violations():
    with pytest.raises(cr.SolveError, match=r"xP = 0\.1\d+ \(wanted at least 0.3\)") as failure:
        cr.optimize(
            williams_otto(), maximize="profit", free=["FB", "T"], limits={"xP": (0.3, 1), "xA": (0, 1)}
        )
    assert "xA" not in str(failure.value)


def test_bounds_that_admit_no_steady_state_name_the_equation():
    with pytest.raises(cr.SolveError, match="furthest from balance are dx/dt"):
        cr.optimize(lag().with_bounds(x=(0, 1), u=(2, 3)), maximize="x", free=["u"])


@pytest.mark.parametrize("goal", ["x", "-1/(1 + x^2)"])
def test_an_optimum_at_infinity_is_no_answer(goal):
    with pytest.raises(cr.SolveError, match="no limit to x, u"):
        cr.optimize(lag(), maximize=goal, free=["u"])


@pytest.mark.parametrize("goal", ["abs(x - 1.5*tau)", "3*max(x - 1.5*tau, 0) - min(x - 1.5*tau, 0)"])
def test_an_optimum_on_a_kink_moves_with_it(goal):
    best = cr.optimize(lag().with_bounds(u=(0, 10)), minimize=goal, free=["u"])
    assert (best["x"], best.objective) == pytest.approx((3, 0), abs=1e-5)
    assert best.sensitivities.loc["x", "tau"] == pytest.approx(1.5)


def test_a_far_limit_is_not_taken_for_infinity():
    assert cr.optimize(lag(), maximize="x", free=["u"], limits={"x": (0, 1e9)})["u"] == pytest.approx(1e9)


def test_a_limit_on_a_logarithm_binds_at_its_price():
    b = cr.PlantBuilder()
    base, H, q = (
        b.state("base", 0.0, bounds=(0, 1)),
        b.algebraic("H", 1e-7, bounds=(0, None)),
        b.input("q", 0.5),
    )
    b.ode(base, 0.01 * (q - 1) - base)
    b.equation(H + base - 1e-14 / H)
    b.output("pH", -ca.log10(H))
    plant = b.build().with_bounds(base=(-1, 1), q=(0, 3))
    best = cr.optimize(plant, minimize="q", free=["q"], limits={"pH": (6.5, 8)})
    assert best.active.to_dict() == pytest.approx({"pH": 100 * np.log(10) * (10**-6.5 + 10**-7.5)})


def test_a_free_variable_without_effect_warns():
    with pytest.warns(UserWarning, match="not a single point"):
        best = cr.optimize(lag().with_bounds(tau=(1, 3)), minimize="(x - 1)^2", free=["u", "tau"])
    assert best["u"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maximize": "proft"}, "Did you mean 'profit'"),
        ({"minimize": "profit"}, "either maximize or minimize"),
        ({"free": ["xA"]}, "cannot be free"),
        ({"free": ["T", "T"]}, "twice"),
        ({"free": []}, "at least one"),
        ({"limits": {"T": (90, 80)}}, "reversed"),
        ({"limits": {"T": (None, "3 kg")}}, "T is in degC"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.optimize(williams_otto(), **{"maximize": "profit", "free": ["T"], **arguments})


def test_an_optimum_pickles_and_plots_its_slice():
    best = pickle.loads(pickle.dumps(cr.optimize(williams_otto(), maximize="profit", free=["T"])))
    (ax,) = best.plot().axes
    assert ax.get_xlabel() == "T [degC]"
    assert np.nanmax(ax.lines[0].get_ydata()) == pytest.approx(best.objective, rel=1e-4)


def test_a_flow_that_is_free_may_start_closed():
    b = cr.PlantBuilder()
    A, B, q = b.state("A", 1.0, bounds=(0, None)), b.state("B", 0.0, bounds=(0, None)), b.input("q", 0.0)
    b.ode([A, B], [q * (1 - A) - 3 * A + B, 3 * A - B - q * B])
    best = cr.optimize(b.build(), maximize="q * B - 0.75 * q / 4", free={"q": (0, 10)})
    assert best["q"] == pytest.approx(4, rel=1e-6)  # B = 3/(4 + q)


def test_the_figure_of_a_stable_optimum_counts_unstable_points_as_out():
    """The Brusselator is stable while B < 1 + A² = 2."""
    b = cr.PlantBuilder()
    x, y, B = b.state("x", 1.0, bounds=(0, 9)), b.state("y", 1.0, bounds=(0, 9)), b.input("B", 1.0)
    b.ode([x, y], [1 - (B + 1) * x + x**2 * y, B * x - x**2 * y])
    best = cr.optimize(b.build(), maximize="y", free={"B": (0.5, 3)}, stable=True)
    (solid,) = (line for line in best.plot().axes[0].lines if line.get_linestyle() == "-")
    assert solid.get_xdata()[np.isfinite(solid.get_ydata())].max() == pytest.approx(2, abs=0.03)
