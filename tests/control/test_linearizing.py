import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control, estimation
from tests.control import made_up
from tests.control.made_up import chain, distance_from_assigned, valve
from tests.reference_plants import cooled_cstr, lag, van_de_vusse

TIMES = np.linspace(0, 8, 81)
VALVES = {
    "root": ca.sqrt,
    "square": lambda u: 2 * u**2,
    "flattening": lambda u: ca.tanh(6 * u),
    "saturating": lambda u: 1.5 * u / (0.5 + u),
    "equal percentage": lambda u: 50 ** (u - 1) - 0.02,
}


def closed(plant, *arguments, **options):
    return cr.connect(plant, control.linearizing(plant, *arguments, **options))


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("unit", "time"), [(1, 1), (1e-7, 1e4), (1e6, 1e-5)])
def test_error_follows_the_assigned_dynamics(degree, integral, unit, time):
    loop = closed(chain(degree, unit, time), {"x1": 1.2 * unit}, ["u"], {"x1": 1.5 / time}, integral=integral)
    error = cr.simulate(loop, TIMES * time)["x1"] / unit - 1.2
    assert error.iloc[0] == pytest.approx(-0.7)
    assert distance_from_assigned(TIMES, error, degree + integral, 1.5) < 1e-6


def test_second_order_error_matches_its_closed_form():
    plant = cooled_cstr().with_bounds(T_c=(None, None))
    loop = closed(plant, {"conversion": 0.55}, ["T_c"], 2.0, damping=1.0)
    run = cr.simulate(loop, TIMES)
    slope = run["r"].iloc[0] - 0.5
    expected = (-0.05 + (slope - 2 * 0.05) * TIMES) * np.exp(-2 * TIMES)
    assert (run["conversion"] - 0.55).to_numpy() == pytest.approx(expected, abs=1e-7)


def test_output_that_is_an_algebraic_variable():
    loop = closed(cooled_cstr().with_bounds(T_c=(None, None)), {"r": 0.52}, ["T_c"], 3.0)
    error = cr.simulate(loop, TIMES, rtol=1e-10)["r"] - 0.52
    assert distance_from_assigned(TIMES, error, 1, 3.0) < 1e-6


def test_the_law_keeps_to_the_physical_root():
    loop = closed(made_up.neutraliser(), {"pH": 7.0}, ["q"], 0.05)
    run = cr.simulate(loop, 20 * TIMES, rtol=1e-11)
    assert run["pH"].to_numpy() == pytest.approx(7 - 3 * np.exp(-TIMES), abs=1e-5)
    (rest,) = cr.steady_states(loop)
    assert rest["q"] == pytest.approx(1.0)


@pytest.mark.parametrize("integral", [False, True])
def test_inputs_that_enter_through_coupled_algebraic_equations(integral):
    loop = closed(
        made_up.coupled(), {"x1": 2e-6, "x2": 3e5}, ["u1", "u2"], {"x1": 1, "x2": 2}, None, integral
    )
    run = cr.simulate(loop, TIMES, rtol=1e-10)
    assert distance_from_assigned(TIMES, run["x1"] - 2e-6, 1 + integral, 1.0) < 1e-6
    assert distance_from_assigned(TIMES, run["x2"] - 3e5, 2 + integral, 2.0) < 1e-6


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("law", VALVES)
def test_non_affine_input(law, algebraic):
    run = cr.simulate(closed(valve(VALVES[law], algebraic=algebraic), {"h": 1.5}, ["opening"], 0.5), TIMES)
    assert run["h"].to_numpy() == pytest.approx(1.5 - 0.5 * np.exp(-0.5 * TIMES), abs=1e-6)


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("law", VALVES)
def test_non_affine_input_saturates_at_both_ends(law, algebraic, integral):
    plant = valve(VALVES[law], algebraic=algebraic)
    loop = closed(plant, {"h": 3.0}, ["opening"], 3.0, integral=integral)
    run = cr.simulate(loop, np.linspace(0, 40, 401), {"h_sp": {20: 0.5}})
    assert (run["opening"].min(), run["opening"].max()) == (0, 1)
    assert run["h"][0.5] == pytest.approx(cr.simulate(plant.replace(opening=1), [0, 0.5])["h"][0.5])
    assert run["h"].iloc[[199, -1]].to_numpy() == pytest.approx([3.0, 0.5], abs=1e-6)
    (rest,) = cr.steady_states(loop)
    assert rest["h"] == pytest.approx(3.0) and rest.stable


@pytest.mark.parametrize("integral", [False, True])
def test_output_that_follows_the_input_at_once(integral):
    loop = closed(valve(ca.sqrt, algebraic=True), {"flow": 0.5}, ["opening"], 1.0, integral=integral)
    assert cr.simulate(loop, TIMES)["flow"].to_numpy() == pytest.approx(0.5, abs=1e-7)


def test_held_level_is_read_from_the_loop():
    plant = cr.plants.flash("boiling").hold("M", by="q").with_bounds(q=(None, None))
    loop = closed(plant, {"c": 0.41}, ["Q"], 0.1).replace(M=11000)
    run = cr.simulate(loop, 5 * TIMES, rtol=1e-10)
    assert run["c"].to_numpy() == pytest.approx(0.41 - 0.0068 * np.exp(-0.5 * TIMES), abs=1e-8)


def test_measured_disturbance_leaves_no_trace_and_an_unmeasured_one_an_offset():
    plant, signals = cooled_cstr(), {"T_e": {1: 355}}
    fed = cr.simulate(closed(plant, ["T"], ["T_c"], 10.0), TIMES, signals)
    blind = cr.simulate(closed(plant, ["T"], ["T_c"], 10.0, feedforward=[]), TIMES, signals)
    assert fed["T"].to_numpy() == pytest.approx(350, abs=1e-6)
    assert blind["T"].iloc[-1] == pytest.approx(350 + 5 / 10)


def test_integral_action_removes_the_offset_of_a_wrong_model():
    plant = cooled_cstr()
    law = control.linearizing(plant.replace(k0=6.5e10), {"r": 0.5}, ["T_c"], 8.0, integral=True)
    run = cr.simulate(cr.connect(plant, law), [0, 30])
    assert run["r"].iloc[-1] == pytest.approx(0.5, abs=1e-6)


def test_anti_windup_cuts_the_overshoot():
    plant = lag().with_bounds(u=(-1.2, 1.2))
    peaks = [
        cr.simulate(closed(plant, {"x": 1}, ["u"], 3.0, integral=True, anti_windup=on), TIMES)["x"].max()
        for on in (True, False)
    ]
    assert peaks[0] < 1.03 and peaks[1] > 1.12


def test_limits_narrow_the_bounds_and_the_run_times_the_saturation():
    run = cr.simulate(closed(lag(), {"x": 1}, ["u"], 2.0, limits={"u": (None, 2)}), np.linspace(0, 4, 401))
    # The command 4 - 3 x falls to the limit at x = 2/3, along x = 2 (1 - exp(-t/2)).
    assert run.time_saturated["u"] == pytest.approx(2 * np.log(1.5), abs=1e-3)
    assert run["u"].max() == 2 and run["u.command"].max() == pytest.approx(4)


def test_law_reads_an_observer():
    plant = cooled_cstr()
    law = control.linearizing(plant, {"T": 352}, ["T_c"], 5.0, estimated=["c"])
    observer = estimation.geometric(plant.replace(c=0.4), {"T": 2}, {"T": 10.0})
    run = cr.simulate(cr.connect(plant, law, observer), TIMES)
    assert "c" not in law and run["c_hat"].iloc[0] == pytest.approx(0.4)
    assert run["T"].iloc[-1] == pytest.approx(352, abs=1e-5)


def test_dynamic_extension_steers_a_boat_against_a_current():
    b = cr.PlantBuilder("boat")
    x, y, angle = b.state("x", 0.0), b.state("y", 0.0), b.state("angle", 0.3)
    speed, turn = b.input("speed", 1.0), b.input("turn", 0.0)
    for state, rate in ((x, speed * ca.cos(angle) - 0.5), (y, speed * ca.sin(angle)), (angle, turn)):
        b.ode(state, rate)
    task = b.build(), {"x": 4.0, "y": 3.0}, ["speed", "turn"], 0.3
    with pytest.raises(cr.InputError, match=r"integrators on speed.*extend=True"):
        control.linearizing(*task)
    run = cr.simulate(closed(*task, extend=True), TIMES)
    assert distance_from_assigned(TIMES, run["x"] - 4, 2, 0.3) < 1e-6
    assert distance_from_assigned(TIMES, run["y"] - 3, 2, 0.3) < 1e-6


def test_gains_and_set_points_belong_to_the_loop_and_every_verb_works():
    loop = closed(cooled_cstr(), {"T": "76.85 degC"}, ["T_c"], {"T": 2.0}, integral=True)
    loop = pickle.loads(pickle.dumps(loop)).replace({"control.rate_T": 3.0, "control.damping_T": 0.6})
    (rest,) = cr.steady_states(loop.replace(T_sp=352))
    assert rest["T"] == pytest.approx(352)
    assert rest.eigenvalues[np.argmax(rest.eigenvalues.imag)] == pytest.approx(-1.8 + 2.4j)
    best = cr.optimize(loop, maximize="conversion", free=["T_sp"], limits={"T": (None, 360)})
    assert best["T_sp"] == pytest.approx(360)
    branch = cr.continuation(loop, "T_sp", (340, 360)).table
    assert branch["T"].to_numpy() == pytest.approx(branch["T_sp"].to_numpy()) and branch["stable"].all()


def test_two_controllers_share_a_loop_under_two_names():
    plant = made_up.linear_plant([[-1, 0], [0, -2]], [[1, 0], [0, 1]])
    one = control.linearizing(plant, {"x1": 1}, ["u1"], 2.0)
    other = control.linearizing(plant, {"x2": 2}, ["u2"], 3.0, name="second")
    end = cr.simulate(cr.connect(plant, one, other), [0, 1]).final
    assert [end["x1"], end["x2"]] == pytest.approx([1 - np.exp(-2), 2 - 2 * np.exp(-3)])


def test_unstable_zero_dynamics_are_refused():
    plant = made_up.linear_plant([[-1, 1], [1, 2]], [[1], [0]])
    with pytest.raises(cr.InputError, match="At the set point, the zero dynamics are unstable"):
        control.linearizing(plant, {"x1": 1}, ["u1"], 1.0)
    with pytest.warns(UserWarning, match=r"zero dynamics are unstable.*Another loop, on u2"):
        control.linearizing(made_up.linear_plant([[-1, 1], [1, 2]], np.eye(2)), {"x1": 1}, ["u1"], 1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"setpoints": {"T": 350, "c": 0.5}}, "Each output needs one input"),
        ({"setpoints": {"T": 600}}, "out of reach"),
        ({"setpoints": {"t": 350}}, "Did you mean 'T'"),
        ({"inputs": ["c"]}, "cannot be moved"),
        ({"rate": {"c": 1.0}}, "no controlled output 'c'"),
        ({"rate": {}}, "Give a rate for T"),
        ({"rate": -1}, "must be positive"),
        ({"limits": {"T_c": (400, 500)}}, "outside its bounds"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(cr.InputError, match=message):
        control.linearizing(
            cooled_cstr(), **{"setpoints": {"T": 350}, "inputs": ["T_c"], "rate": 1} | changes
        )


def test_set_point_out_of_reach_is_flagged():
    with pytest.warns(UserWarning, match=r"needs T_c = 3[5-9].*outside its limits"):
        control.linearizing(cooled_cstr(), {"T": 440}, ["T_c"], 1.0)
    with pytest.warns(UserWarning, match="cB = 3 mol/L seems out of reach"):
        control.linearizing(van_de_vusse(), {"cB": 3.0}, ["Q"], 10.0)


def test_a_batch_is_not_blamed_for_having_no_steady_state():
    b = cr.PlantBuilder("fed batch")
    V, T, Q = b.state("V", 1.0), b.state("T", 300.0), b.input("Q", 0.0)
    b.ode(V, 0.1)
    b.ode(T, (Q + 0.1 * (290 - T)) / V)
    run = cr.simulate(closed(b.build(), {"T": 310}, ["Q"], 1.0), TIMES)
    assert run["T"].to_numpy() == pytest.approx(310 - 10 * np.exp(-TIMES))


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_batch_that_runs_out_is_not_blamed_either(order):
    b = cr.PlantBuilder("batch")
    c, T, T_c = (
        b.state("c", 2.0, bounds=(0, 2)),
        b.state("T", 300.0),
        b.input("T_c", 300.0, bounds=(250, 400)),
    )
    rate = 0.02 * ca.exp(5000 * (1 / 300 - 1 / T)) * c**order
    b.ode(c, -rate)
    b.ode(T, 30 * rate + T_c - T)
    run = cr.simulate(closed(b.build(), {"T": 310}, ["T_c"], 1.0), TIMES)
    assert run["T"].to_numpy() == pytest.approx(310 - 10 * np.exp(-TIMES))


@pytest.mark.parametrize("bounds", [(None, None), (-5, 5)])
def test_singularity_in_mid_run_says_when_and_which(bounds):
    loop = closed(made_up.fading().with_bounds(u=bounds), {"y": 1}, ["u"], 1.0)
    with pytest.warns(UserWarning, match="t = 1 s the control law of y by u is singular"):
        cr.simulate(loop, np.linspace(0, 2.5, 7))


def test_a_start_on_the_singularity_is_flagged_even_where_limits_hide_it():
    loop = closed(made_up.fading().with_bounds(u=(-5, 5)), {"y": 1}, ["u"], 1.0)
    with pytest.warns(UserWarning, match="t = 0 s the control law of y by u is singular"):
        cr.simulate(loop.replace(w=0), [0])


def test_two_non_affine_inputs_saturate_together():
    b = cr.PlantBuilder("mixer")
    h, T = b.state("h", 1.0), b.state("T", 320.0)
    hot, cold = b.input("hot", 0.5, bounds=(0, 1)) ** 2, 0.5 * ca.sqrt(b.input("cold", 0.5, bounds=(0, 1)))
    b.ode(h, hot + cold - 0.5 * ca.sqrt(h))
    b.ode(T, (hot * (360 - T) + cold * (290 - T)) / h)
    loop = closed(b.build(), {"h": 2, "T": 340}, ["hot", "cold"], 3.0, integral=True)
    run = cr.simulate(loop, np.arange(41.0), {"h_sp": {20: 0.5}, "T_sp": {20: 300}})
    assert run.time_saturated.min() > 1
    assert run.table.loc[[19, 40], ["h", "T"]].to_numpy() == pytest.approx(np.array([[2, 340], [0.5, 300]]))


@pytest.mark.slow
def test_singularity_that_stops_the_run_names_the_law():
    b = cr.PlantBuilder("exhausted", time_unit="s")
    y, fuel, u = b.state("y", 0.0), b.state("fuel", 1.0), b.input("u", 0.0)
    b.ode(y, fuel * u)
    b.ode(fuel, -u)
    loop = closed(b.build(), {"y": 1}, ["u"], 1.0)
    # fuel² = 1 - 2 y runs out at y = 1/2, which is t = ln 2.
    with pytest.raises(cr.SolveError, match=r"t = 0.693.*control law of y by u is singular"):
        cr.simulate(loop, TIMES)


def test_outputs_that_are_tied_together_at_rest_put_a_set_point_out_of_reach():
    """The matrix is regular, but a zero at the origin keeps x1 = x2 at every steady state."""
    plant = made_up.linear_plant(
        [[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]], [[1, 0], [0, 1], [0, 1], [1, 0]]
    )
    with pytest.warns(UserWarning, match="seems out of reach"):
        control.linearizing(plant, {"x1": 1, "x2": 2}, ["u1", "u2"], 1.0)
