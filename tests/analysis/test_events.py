"""Runs with events. The truth is a closed form throughout."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.studies.library import bundled_problems, load_plant

pytestmark = pytest.mark.usefixtures("either_stepping")

WARM_UP, COOLING, HEATING = 10 * np.log(50 / 15), 10 * np.log(35 / 25), 10 * np.log(25 / 15)


def switching_times(end):
    """T - 300 tends to 50 or to 0 with a time constant of 10, between the thresholds 25 and 35."""
    times = WARM_UP + np.cumsum([0, *np.tile([COOLING, HEATING], 200)])
    return times[times < end]


def thermostat(algebraic=False, low=325):
    b = cr.PlantBuilder("room", time_unit="min")
    T, on = b.state("T", 300.0, unit="K"), b.discrete("on", 1.0)
    heat, sensed = 5 * on, T
    if algebraic:
        heat, sensed = b.algebraic("heat", 1.0), b.algebraic("sensed", 290.0)
        b.equation(heat**3 + heat - 130 * on)
        b.equation(ca.log(sensed) - ca.log(T))
    b.ode(T, heat - 0.1 * (T - 300))
    b.when(sensed > 335, {"on": 0}, name="too hot")
    b.when(sensed < low, {"on": 1}, name="too cold")
    return b.build()


def batch():
    b = cr.PlantBuilder("batch", time_unit="h")
    n = b.state("n", 1.0, unit="mol")
    b.ode(n, -b.parameter("k", 0.2) * n)
    b.output("conversion", 1 - n)
    return b, n


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("times", [[0, 60], np.linspace(0, 60, 333)])
def test_a_thermostat_switches_on_time_whatever_the_output_times(algebraic, times):
    run = cr.simulate(thermostat(algebraic), times)
    assert run.events["time"].to_numpy() == pytest.approx(switching_times(60), abs=2e-6)
    assert run.events["event"].tolist()[:3] == ["too hot", "too cold", "too hot"]
    assert run.table.index.tolist() == list(times)
    assert "'too cold' is already true at the start" in run.notes[0]


def test_a_row_at_a_charge_holds_the_values_after_it():
    b, n = batch()
    b.when(b.time > 5, {"n": n + 0.5}, name="second charge")
    run = cr.simulate(pickle.loads(pickle.dumps(b.build())), [2, 5, 8])
    after = np.exp(-0.6) + 0.5
    assert run["n"].tolist() == pytest.approx([1, after, after * np.exp(-0.6)], rel=1e-8)
    assert run.events.to_dict("list") == {"time": [5], "event": ["second charge"]}
    assert run.to_dict()["events"] == [{"time": 5, "event": "second charge"}]
    assert "second charge" in str(run)


@pytest.mark.parametrize("due", [lambda t: ca.fmod(t, 2) > 1, lambda t: ca.sin(np.pi * t) < 0])
def test_no_dose_of_a_periodic_schedule_is_missed_by_a_plant_at_rest(due):
    b = cr.PlantBuilder()
    doses = b.discrete("doses", 0)
    b.when(due(b.time), {"doses": doses + 1})
    run = cr.simulate(b.build(), [0, 80.5])
    assert run.events["time"].to_numpy() == pytest.approx(np.arange(1, 80, 2), abs=1e-9)
    assert run["doses"].iloc[-1] == 40


def test_a_threshold_that_a_peak_barely_passes_is_found():
    b = cr.PlantBuilder()
    x, v = b.state("x", 0.0), b.state("v", 1.0)
    b.ode(x, v)
    b.ode(v, -x)
    b.when(x > 1 - 1e-5, {}, name="alarm")
    expected = np.arcsin(1 - 1e-5) + 2 * np.pi * np.arange(3)
    assert cr.simulate(b.build(), [0, 20]).events["time"].to_numpy() == pytest.approx(expected, abs=2e-5)


def test_a_relief_valve_trips_when_a_signal_jumps_or_ramps():
    b = cr.PlantBuilder()
    P, lifted = b.input("P", 350.0), b.discrete("lifted", 0)
    b.ode(b.state("vented", 0.0), lifted)
    b.when(ca.logic_and(P > 351, lifted < 1), {"lifted": 1}, name="trip")
    for signal in ({4: 360}, "350 + t/4"):
        run = cr.simulate(b.build(), [0, 10], signals={"P": signal})
        assert run.events["time"].tolist() == pytest.approx([4])
        assert run["vented"].iloc[-1] == pytest.approx(6)


def test_events_set_each_other_off_in_order():
    b = cr.PlantBuilder()
    n, stage = b.state("n", {"A": 1.0, "B": 0.0}), b.discrete("stage", 1)
    b.ode(n, {"A": -1, "B": 1})
    b.when(stage >= 2, {"n": {"A": n["B"], "B": n["A"]}}, name="swap")
    b.when(n["A"] <= 0.25, {"stage": stage + 1}, name="next")
    run = cr.simulate(b.build(), [0, 1])
    assert run.events["event"].tolist() == ["next", "swap"]
    assert run["n"].iloc[-1].tolist() == pytest.approx([0.5, 0.5])


def test_until_ends_the_run_at_that_moment():
    run = cr.simulate(batch()[0].build(), [0, 10, 1000], until="conversion >= 0.95")
    assert run.table.index.tolist() == pytest.approx([0, 10, np.log(20) / 0.2], abs=1e-7)
    assert run["conversion"].iloc[-1] == pytest.approx(0.95, abs=1e-10)
    assert run.events["event"].tolist() == ["conversion >= 0.95"]


def test_until_finds_a_tank_empty():
    b = cr.PlantBuilder()
    h = b.state("h", 1.0, bounds=(0, 2))
    b.ode(h, -ca.sqrt(h))
    assert cr.simulate(b.build(), [0, 5], until="h <= 0").table.index[-1] == pytest.approx(2, abs=5e-6)


@pytest.mark.parametrize(
    ("until", "message", "end"),
    [("n < 0.01", "without reaching n < 0.01", 3), ("n > 0.5", "already true", 0)],
)
def test_an_until_that_never_turns_true_is_reported(until, message, end):
    with pytest.warns(UserWarning, match=message):
        assert cr.simulate(batch()[0].build(), [0, 3], until=until).table.index[-1] == end


def test_until_must_be_a_comparison():
    with pytest.raises(cr.InputError, match="until must be one comparison"):
        cr.simulate(batch()[0].build(), [0, 3], until="conversion")


def test_an_event_that_the_start_has_skipped_warns():
    with pytest.warns(UserWarning, match="'too hot' is already true at the start"):
        assert cr.simulate(thermostat().replace(T=340), [0, 5]).events.empty


def test_the_equations_read_the_time_of_the_run():
    b = cr.PlantBuilder()
    b.ode(b.state("x", 0.0), ca.if_else(b.time > 3, b.time, 0))
    run = cr.simulate(b.build(), [2, 4])
    assert run["x"].iloc[-1] == pytest.approx(3.5, rel=1e-6)
    assert list(run.table) == ["x"]


def room_and_relay():
    b = cr.PlantBuilder("room", time_unit="min")
    T = b.state("T", 300.0, unit="K")
    b.ode(T, b.input("Q", 5.0, bounds=(0, 5)) - 0.1 * (T - 300))
    relay = cr.PlantBuilder("relay", time_unit="min")
    reading = relay.reading("T", 300.0, unit="K")
    relay.discrete("Q", 8.0)
    relay.when(reading > 335, {"Q": 0}, name="off")
    relay.when(reading < 325, {"Q": 8}, name="on")
    return b.build(), relay.build()


def test_a_relay_closes_a_loop_and_sees_the_error_of_its_sensor():
    loop = cr.connect(*room_and_relay())
    assert cr.simulate(loop, [0, 30]).events["time"].to_numpy() == pytest.approx(
        switching_times(30), abs=1e-6
    )
    assert cr.steady_states(loop)[0]["T"] == pytest.approx(350)
    biased = cr.simulate(loop.replace({"noise.T": 10}), [0, 8])
    assert biased.events["time"].tolist() == pytest.approx([10 * np.log(2)])


def test_events_fire_between_and_at_the_samples_of_a_block():
    class Counter:
        period = 0.7

        def start(self):
            return 0

        def step(self, state, t, readings):
            return state + 1, {"k": 0.2 if t < 6 else 0.4}

    b, n = batch()
    b.when(n < 0.5, {"n": 1.0}, name="refill")
    b.when("k > 0.3", {}, name="faster")
    run = cr.simulate(b.build(), [0, 100], sampled=[Counter()], until="t > 8 and n < 0.6")
    half_life = np.log(2) / 0.2
    second = 6.3 + (2 * half_life - 6.3) / 2
    assert run.events["time"].tolist() == pytest.approx([half_life, 6.3, second, 8.0])


def test_a_thermostat_without_hysteresis_fires_without_end():
    with pytest.raises(
        cr.SolveError, match=r"t = 12.03\d* min the events 'too hot', 'too cold' fire without"
    ):
        cr.simulate(thermostat(low=335), [0, 60])


@pytest.mark.parametrize("restitution", [0.2, 0.8])
def test_a_bouncing_ball_does_not_fall_through_the_floor(restitution):
    b = cr.PlantBuilder()
    h, v = b.state("h", 0.5), b.state("v", 0.0)
    b.ode(h, v)
    b.ode(v, -1)
    b.when(h < 0, {"v": -restitution * v}, name="bounce")
    with pytest.raises(cr.InputError, match="'bounce' fires without end") as failure:
        cr.simulate(b.build(), [0, 1, 20])
    last = failure.value.partial.events["time"].iloc[-1]
    assert last == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-3)


@pytest.mark.slow
def test_events_too_many_to_follow_are_refused_early():
    with pytest.raises(
        cr.SolveError, match="'too hot', 'too cold' fire without end, or over 25,000"
    ) as failure:
        cr.simulate(thermostat(), [0, 1e6])
    assert len(failure.value.partial.events) < 500


def test_events_that_undo_each_other_at_one_moment_are_named():
    b = cr.PlantBuilder()
    on = b.discrete("on", 0)
    b.when(ca.logic_and(b.time > 1, on < 0.5), {"on": 1}, name="set")
    b.when(on > 0.5, {"on": 0}, name="reset")
    with pytest.raises(cr.SolveError, match="t = 1 the events 'set', 'reset' fire without end"):
        cr.simulate(b.build(), [0, 2])


def test_a_sampled_relay_switches_at_the_first_sample_past_each_threshold():
    room, relay = room_and_relay()
    run = cr.simulate(room, np.arange(20.0), sampled=[cr.control.sampled(relay, 1.0)])
    # T passes 335 at 12.04, and from 336.37 at t = 13 it falls to 325 at 16.75.
    assert run["Q"].tolist() == [5] * 13 + [0] * 4 + [5] * 3


def test_the_bundled_recipe_doses_its_charge_and_keeps_its_balances():
    run = cr.simulate(
        load_plant("plants/semibatch.py:build", bundled_problems()["semibatch_recipe"].parent, {}),
        [0, 180],
        until="conversion >= 0.99",
    )
    assert run["n"].iloc[-1].tolist() == pytest.approx([20, 220, 1980])
    when = run.events.groupby("event")["time"].sum()
    # 440 L at 10 L/min take 44 min, besides the pauses.
    dosed_for = when["end dosing"] - when["start dosing"] - (when["resume feed"] - when["pause feed"])
    assert dosed_for == pytest.approx(44)
    assert when["start dosing"] == pytest.approx(2000 / 90 * np.log(62 / 25))


@pytest.mark.parametrize("feed", [0.7, 1.0, 1.5, 2.0, 3.0])
def test_a_tank_that_drains_by_gravity_is_seen_to_be_empty(feed):
    """Under dh/dt = -√h the level reaches zero from 4 in a time of 4, and stays there without crossing."""
    b = cr.PlantBuilder()
    h, draining = b.state("h", 0.0), b.discrete("draining", 0.0)
    b.ode(h, feed * (1 - draining) - draining * ca.sqrt(h))
    b.when(h >= 4, {"draining": 1}, name="full")
    b.when(ca.logic_and(draining == 1, h <= 0), {"draining": 0}, name="empty")
    expected = np.cumsum([4 / feed, 4] * 3)
    run = cr.simulate(b.build(), [0, expected[-1] + 1])
    assert run.events["time"].tolist() == pytest.approx(expected, abs=1e-6 * expected[-1])


@pytest.mark.parametrize("head", [0.5, 2.0, 3.0])
@pytest.mark.parametrize("guard", [lambda head: head, lambda head: ca.fmax(head, 0)])
def test_a_level_that_falls_to_its_nozzle_is_seen_to_arrive(head, guard):
    """A level known to 1e-8 tells the time of so flat an arrival to the root of that."""
    b = cr.PlantBuilder()
    h = b.state("h", 0.8 + head)
    b.ode(h, -ca.sqrt(guard(h - 0.8)))
    assert cr.simulate(b.build(), [0, 9], until="h <= 0.8").table.index[-1] == pytest.approx(
        2 * head**0.5, abs=2e-4
    )


def test_a_threshold_that_is_only_approached_is_not_reached():
    b = cr.PlantBuilder()
    c, made = b.state("c", 1.0), b.state("made", 0.0)
    b.ode(c, -c)
    b.ode(made, ca.sqrt(c))
    b.when(c <= 0, {}, name="gone")
    assert cr.simulate(b.build(), [0, 50]).events.empty


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_valve_is_seen_to_reach_and_to_leave_its_stops(algebraic):
    """The command is 2 sin t, and the valve follows it between 0 and 1."""
    b = cr.PlantBuilder()
    command = b.state("command", 2 * np.sin(0.1))
    b.ode(command, 2 * ca.cos(b.time))
    valve = clipped = ca.fmin(ca.fmax(command, 0), 1)
    if algebraic:
        valve = b.algebraic("valve", 0.2)
        b.equation(valve - clipped)
    b.when(valve >= 1, {}, name="open")
    b.when(valve < 1, {}, name="closing")
    b.when(valve <= 0, {}, name="shut")
    events = cr.simulate(b.build(), [0.1, 10]).events
    assert events["event"].tolist() == ["open", "closing", "shut"] * 2
    assert events["time"].tolist() == pytest.approx(np.pi / 6 * np.array([1, 5, 6, 13, 17, 18]), abs=1e-6)


def test_a_count_of_whole_periods_is_seen_to_reach_its_limit():
    b = cr.PlantBuilder()
    x = b.state("x", 0.0)
    b.ode(x, ca.if_else(ca.floor(b.time / 2) >= 1, 1, 0))
    b.when(ca.floor(b.time / 2) >= 3, {}, name="third")
    run = cr.simulate(b.build(), [0, 9])
    assert [*run.events["time"], run["x"].iloc[-1]] == pytest.approx([6, 7])


def test_a_run_whose_pace_is_hopeless_stops_early(monkeypatch):
    monkeypatch.setattr("casadi_reactors.solvers.integrate.walk._STEPS_A_FORECAST", 50)
    b = cr.PlantBuilder()
    x, v = b.state("x", 1.0), b.state("v", 0.0)
    b.ode(x, v)
    b.ode(v, -x)
    with pytest.raises(cr.SolveError, match="at this pace it would take over 250,000 steps"):
        cr.simulate(b.build(), np.linspace(0, 1e6, 10_001), until="x > 2", compiled=False)


def test_a_tank_whose_outflow_is_implicit_is_seen_to_be_empty():
    b = cr.PlantBuilder()
    h, q = b.state("h", 4.0), b.algebraic("q", 2.0, bounds=(0, None))
    b.equation(q**2 - h)
    b.ode(h, -q)
    assert cr.simulate(b.build(), [0, 7], until="h <= 0").table.index[-1] == pytest.approx(4, abs=7e-6)


@pytest.mark.parametrize(("top", "end"), [(0.3, 1.1), (350.0, 2.0), (0.7, 2.9)])
def test_a_ramp_that_ends_on_its_threshold_is_seen_to_reach_it(top, end):
    b = cr.PlantBuilder()
    x, u = b.state("x", 0.0), b.input("u", 0.0)
    b.ode(x, u - x)
    b.when(u >= top, {}, name="soak")
    ramp = cr.logged(pd.Series([0, top, top], [0, end, 4]), interpolate=True)
    assert cr.simulate(b.build(), [0, 4], {"u": ramp}).events["time"].tolist() == pytest.approx([end])


def ageing_catalyst():
    b = cr.PlantBuilder()
    A = b.state("A", 1.0)
    b.ode(A, 1 - A - 5 * ca.exp(-b.time / 100) * A)
    return b.build()


def test_the_end_of_a_run_keeps_its_time():
    aged = ageing_catalyst().replace(cr.simulate(ageing_catalyst(), [0, 300]).final)
    assert cr.linearize(aged).A.loc["A", "A"] == pytest.approx(-1 - 5 * np.exp(-3))


def test_a_plant_that_reads_the_time_has_no_steady_state():
    with pytest.raises(cr.InputError, match="reads the time"):
        cr.steady_states(ageing_catalyst())


def test_a_condition_that_holds_for_instants_is_refused():
    b = cr.PlantBuilder()
    c = b.state("c", 0.0)
    with pytest.raises(cr.InputError, match="no length of time"):
        b.when(ca.fmod(b.time, 24) <= 0, {c: c + 1})


def test_an_optimum_says_that_it_leaves_events_out():
    b = cr.PlantBuilder()
    T, on = b.state("T", 1.0, bounds=(0, 9)), b.discrete("on", 1.0)
    b.ode(T, on * b.input("Q", 1.0, bounds=(0, 5)) - T)
    b.when(T > 3, {on: 0})
    assert "events were left out" in str(cr.optimize(b.build(), maximize="T", free=["Q"]))


def test_a_minute_dose_by_an_event_warns_until_it_has_a_scale():
    def radicals(**scale):
        b = cr.PlantBuilder()
        R = b.state("R", 0.0, **scale)
        b.ode(R, -1e12 * R**2)
        b.when(b.time > 5, {R: R + 1e-12})
        return cr.simulate(b.build(), [0, 105], compiled=True).final["R"]

    with pytest.warns(UserWarning, match="R stays within"):
        radicals()
    assert 1e12 * radicals(scale=1e-12) == pytest.approx(1 / 101, rel=1e-5)


def test_a_minute_signal_warns_until_it_has_a_scale():
    def tracer(**scale):
        b = cr.PlantBuilder()
        c = b.state("c", 0.0)
        b.ode(c, b.input("feed", 0.0, **scale) - c)
        return cr.simulate(b.build(), [0, 7], {"feed": {5: 1e-15}}).final["c"]

    with pytest.warns(UserWarning, match="feed stays within"):
        tracer()
    assert 1e15 * tracer(scale=1e-15) == pytest.approx(1 - np.exp(-2), rel=1e-5)
