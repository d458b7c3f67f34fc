import json
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import casadi_reactors as cr
from casadi_reactors.optimization.trajectory import solver
from tests.control_problems import (
    batch_reactor,
    catalyst_mixing,
    double_integrator,
    ethanol_fed_batch,
    fast_intermediate,
    first_order,
    penicillin_fed_batch,
    protein_fed_batch,
)
from tests.reference_plants import cooled_cstr

FOUR_DIGITS = 5e-5


@pytest.fixture(scope="module")
def batch():
    return cr.optimal_control(batch_reactor(), 1.0, controls=["T"], maximize="b")


def test_the_batch_reactor_gives_the_published_yield(batch):
    assert round(batch.objective, 4) == 0.6108
    assert np.interp(0.5, batch.table.index, batch["T"]) == pytest.approx(330.95, abs=0.3)


def test_simulating_the_controls_gives_the_objective(batch):
    run = cr.simulate(batch_reactor(), batch.table.index, batch.signals)
    assert run["b"].to_numpy() == pytest.approx(batch["b"].to_numpy(), abs=1e-5)
    assert run["b"].iloc[-1] == pytest.approx(batch.objective, rel=1e-6)


def test_the_result_prints_plots_and_pickles(batch):
    assert "Greatest final b: 0.6107" in repr(batch)
    assert "integral" not in repr(batch)
    assert json.loads(json.dumps(batch.to_dict()))["horizon"] == 1
    assert [ax.get_ylabel() for ax in batch.plot().axes] == ["T [K]", "a", "b"]
    assert pickle.loads(pickle.dumps(batch)).controls.equals(batch.controls)


@pytest.mark.parametrize(("intervals", "expected"), [(1, 0.6059466), (10, 0.6100704), (50, 0.6107084)])
def test_given_intervals_hold_the_controls_but_do_not_limit_the_accuracy(intervals, expected):
    best = cr.optimal_control(batch_reactor(), 1, ["T"], maximize="b", intervals=intervals)
    assert best.objective == pytest.approx(expected, abs=1e-6)
    assert best.controls.index.to_numpy() == pytest.approx(np.arange(intervals) / intervals)


def test_an_algebraic_variable_and_tiny_units_change_nothing(batch):
    best = cr.optimal_control(batch_reactor(algebraic=True, mole=1e-9), 1, ["T"], maximize="b")
    assert best.objective * 1e9 == pytest.approx(batch.objective, rel=1e-6)


def test_least_time_is_bang_bang():
    mass = double_integrator(1, 1, bounds=(-1, 1))
    best = cr.optimal_control(mass, (0, 100), ["u"], minimize="t", final={"x": 0, "v": 0})
    assert best.objective == pytest.approx(1 + np.sqrt(6), rel=FOUR_DIGITS)
    assert best.horizon == pytest.approx(best.objective)
    assert (best.controls["u"].abs() < 0.999).sum() <= 1
    assert "t" not in best


def test_a_singular_arc():
    best = cr.optimal_control(catalyst_mixing(), 1, ["u"], maximize="1 - x1 - x2")
    assert best.objective == pytest.approx(0.0480557, rel=FOUR_DIGITS)
    assert best["u"][0.3:0.6].mean() == pytest.approx(0.22714, abs=0.005)


def test_the_path_limit_of_bryson_and_denham_holds_between_the_points():
    mass, task = double_integrator(0, 1), {"limits": {"x": (None, 1 / 9)}, "final": {"x": 0, "v": -1}}
    best = cr.optimal_control(mass, 1, ["u"], running_cost="u^2/2", **task)
    assert best.objective == pytest.approx(4, rel=FOUR_DIGITS)
    assert cr.simulate(mass, np.linspace(0, 1, 1001), best.signals)["x"].max() < (1 + 2e-5) / 9


def test_a_plant_that_grows_by_a_factor_of_1e43_has_the_riccati_cost():
    best = cr.optimal_control(first_order(5), 20, ["u"], running_cost="x^2 + u^2")
    assert best.objective == pytest.approx(5 + np.sqrt(26), rel=FOUR_DIGITS)


def test_a_stiff_plant_has_the_optimum_of_its_slow_part():
    best = cr.optimal_control(fast_intermediate(), 1, ["u"], maximize="C")
    assert best.objective == pytest.approx(0.57354, rel=FOUR_DIGITS)  # Logsdon and Biegler (1989)


def test_a_running_cost_is_taken_from_what_is_maximized():
    best = cr.optimal_control(first_order(0, x=0), 2, ["u"], maximize="x", running_cost="u^2")
    assert best.objective == pytest.approx(0.5)


def test_an_absolute_value_in_the_cost():
    best = cr.optimal_control(first_order(0, bounds=(-1, 1)), 2, ["u"], running_cost="abs(x)")
    assert best.objective == pytest.approx(0.5, rel=FOUR_DIGITS)


def test_a_rate_limit_makes_a_ramp_from_the_present_value():
    best = cr.optimal_control(first_order(0, x=0).replace(u=1), 2, ["u"], maximize="x", rate_limits={"u": 3})
    assert best.objective == pytest.approx(2 + 3 * 2**2 / 2)


def test_a_known_disturbance_is_met_ahead_of_time():
    best = cr.optimal_control(
        first_order(0, x=0), 1, ["u"], running_cost="u^2", final={"x": 0}, signals={"d": {0.337: 1}}
    )
    assert best["u"].to_numpy() == pytest.approx(-0.663)


def test_a_tank_fills_from_empty_where_its_slope_is_infinite():
    b = cr.PlantBuilder()
    level = b.state("h", 0.0, bounds=(0, 3))
    b.ode(level, b.input("q", 0.0, bounds=(0, 1)) - 0.4 * ca.sqrt(level))
    best = cr.optimal_control(b.build(), (0, 60), ["q"], minimize="time", final={"h": 2})
    share = 0.4 * np.sqrt(2)
    assert best.objective == pytest.approx(-12.5 * (np.log(1 - share) + share), rel=FOUR_DIGITS)


def test_two_tanks_in_series_fill_from_empty():
    b = cr.PlantBuilder()
    upper, lower = b.state("h", 0.0, bounds=(0, 3)), b.state("g", 0.0, bounds=(0, 3))
    b.ode(upper, b.input("q", 0.0, bounds=(0, 1)) - 0.4 * ca.sqrt(upper))
    b.ode(lower, 0.4 * ca.sqrt(upper) - 0.3 * ca.sqrt(lower))
    best = cr.optimal_control(b.build(), 3, ["q"], maximize="g", intervals=4)
    full_flow = cr.simulate(b.build().replace(q=1), [0, 3])
    assert best.objective == pytest.approx(full_flow["g"].iloc[-1], rel=FOUR_DIGITS)


def test_a_state_that_starts_positive_may_turn_negative_through_another():
    best = cr.optimal_control(double_integrator(1, 1, bounds=(-1, 1)), 4, ["u"], minimize="x", intervals=4)
    assert best.objective == pytest.approx(1 + 4 - 4**2 / 2)


def simulated_end(best):
    return cr.simulate(best.plant, [0, best.horizon], best.signals).final


# The three fed-batch objectives are the figures usually quoted, and were not checked against a publication.
def test_concentrations_need_no_bounds_to_keep_off_the_poles_of_their_rates():
    best = cr.optimal_control(ethanol_fed_batch(), 54, ["u"], maximize="P*V", limits={"V": (0, 200)})
    end = simulated_end(best)
    assert best.objective == pytest.approx(end["P"] * end["V"], rel=FOUR_DIGITS)
    assert best.objective > 20400
    # Other starts stick where the substrate runs out between the points of a coarse mesh.
    assert len(best.optima) == 1
    assert "too coarse" in best.search


@pytest.mark.slow
def test_a_product_that_starts_at_a_minute_rate_is_no_run_away():
    best = cr.optimal_control(protein_fed_batch(), 15, ["u"], maximize="secreted*V")
    assert best.objective == pytest.approx(32.69, abs=0.01)


def test_where_refining_stalls_the_controls_found_are_simulated():
    """No mesh within the budget follows the pendulum, on which the objective does not depend."""
    b = cr.PlantBuilder()
    x, angle, speed = b.state("x", 0.0), b.state("angle", 1.0), b.state("speed", 0.0)
    b.ode(x, b.input("u", 0.0, bounds=(0, 1)) - x)
    b.ode(angle, 200 * speed)
    b.ode(speed, -200 * angle)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="are the integrator's"):
        patch.setattr(solver, "_LEAST_BUDGET", 0)
        patch.setattr(solver, "_BUDGET_ITERATIONS", 20)
        best = cr.optimal_control(b.build(), 1, "u", maximize="x", intervals=2, starts=1)
    assert (best.objective, best["angle"].iloc[-1]) == pytest.approx((1 - np.exp(-1), np.cos(200)), rel=1e-5)


@pytest.mark.slow
def test_a_stiff_singular_arc_gets_three_digits_and_a_warning():
    # Which of the two limits on refining is met first depends on the machine's rounding.
    with pytest.warns(UserWarning, match="finest mesh|Refining stopped|starts failed") as caught:
        best = cr.optimal_control(penicillin_fed_batch(), 132, ["u"], maximize="P*V")
    assert any("starts failed" not in str(each.message) for each in caught)
    end = simulated_end(best)
    assert best.objective == pytest.approx(end["P"] * end["V"], rel=1e-3)
    assert best.objective == pytest.approx(88, rel=5e-3)


def test_a_spent_budget_leaves_the_last_plan_and_says_what_it_loses(monkeypatch):
    monkeypatch.setattr(solver, "_LEAST_BUDGET", 0)
    monkeypatch.setattr(solver, "_BUDGET_ITERATIONS", 20)
    with pytest.warns(UserWarning, match="Refining stopped at 40 intervals"):
        best = cr.optimal_control(batch_reactor(), 1, ["T"], maximize="b")
    loss = 1 - best.objective / 0.6108023
    assert loss / 3 < best.errors["objective"] < 3 * loss


def test_a_plant_without_states():
    b = cr.PlantBuilder()
    b.output("y", (b.input("u", 0.0) - b.disturbance("d", 1.0)) ** 2 + 1)
    best = cr.optimal_control(b.build(), 2, ["u"], running_cost="y", signals={"d": "sin(t)"})
    assert best.objective == pytest.approx(2, rel=FOUR_DIGITS)


def test_one_interval_through_an_ignition_matches_a_scalar_search():
    plant = cooled_cstr().replace(c=0.877, T=324.5).with_bounds(T_c=(300, 320))

    def cost(jacket):
        return cr.simulate(plant.replace(T_c=jacket), [0, 2])["c"].iloc[-1] + 0.01 * (jacket - 300)

    best = cr.optimal_control(plant, 2, ["T_c"], minimize="c + 0.01*(T_c - 300)", intervals=1)
    assert best.objective == pytest.approx(cost(best.controls["T_c"].iloc[0]), rel=FOUR_DIGITS)
    assert best.objective <= minimize_scalar(cost, bounds=(306, 320)).fun * (1 + FOUR_DIGITS)


def test_conflicting_limits_are_named_with_their_times():
    mass = double_integrator(bounds=(-1, 1))
    with pytest.raises(
        cr.SolveError, match=r"v reaches .* between t = .* x reaches .* u is at its upper"
    ) as failure:
        cr.optimal_control(mass, 2, ["u"], running_cost="u^2", limits={"v": (None, 0.3)}, final={"x": 1})
    assert failure.value.partial["x"].iloc[-1] < 1


@pytest.mark.parametrize(
    ("plant", "task", "message"),
    [
        (first_order(-1), {"maximize": "x"}, "u grew without limit"),
        (first_order(-1), {"minimize": "x^2", "limits": {"x": (2, 3)}}, "x reaches 1 .* at t = 0, before"),
        (first_order(2, bounds=(-1, 1)).with_bounds(x=(0, 3)), {"minimize": "x"}, r"x reaches .*at most 3\)"),
    ],
)
def test_what_has_no_answer_says_why(plant, task, message):
    with pytest.raises(cr.SolveError, match=message):
        cr.optimal_control(plant, 2, ["u"], intervals=10, **task)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": ["x"]}, "cannot be a control"),
        ({"controls": []}, "at least one control"),
        ({"horizon": -1}, "positive time"),
        ({"horizon": (1, None)}, "finite end"),
        ({"intervals": 2.5}, "whole number"),
        ({"minimize": None}, "Give an objective"),
        ({"final": {"X": 0}}, "Did you mean 'x'"),
        ({"rate_limits": {"u": -1}}, "must be positive"),
        ({"signals": {"u": 1}}, "follow a signal too"),
        ({"design": ["u"]}, "cannot have one value"),
        ({"design": ["a"], "signals": {"d": "a*t"}}, "signal cannot use a"),
        ({"guess": {"d": 1}}, "d is none"),
        ({"starts": 0}, "from 1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(cr.InputError, match=message):
        cr.optimal_control(first_order(-1), **{"horizon": 1, "controls": ["u"], "minimize": "x", **change})
