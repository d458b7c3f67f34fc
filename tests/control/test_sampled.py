import pickle

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control, estimation
from tests.control.made_up import fading
from tests.reference_plants import cooled_cstr, lag

PERIOD = 0.25
INSTANTS = PERIOD * np.arange(21)


def pi():
    """u = 1 - 2 (4 e + 4 ∫e)."""
    return control.linear(lag(), {"x": 1.0}, ["u"], 2.0, damping=1.0)


class Counter:
    def __init__(self, period, name="count"):
        self.period, self.name = period, name

    def start(self):
        return 0

    def step(self, state, t, readings):
        return state + 1, {self.name: state + 1}


def test_sampled_pi_is_its_difference_equation():
    x, integral, expected = 0.0, 0.0, []
    for _ in INSTANTS:
        u = 1 - 8 * (x - 1) - 8 * integral
        expected.append((x, u))
        x, integral = u + (x - u) * np.exp(-PERIOD / 2), integral + PERIOD * (x - 1)
    run = cr.simulate(lag(), INSTANTS, sampled=[control.sampled(pi(), PERIOD)])
    assert run.table[["x", "u"]].to_numpy() == pytest.approx(np.array(expected), abs=1e-6)


def test_a_users_own_loop_gives_the_same_as_simulate_and_its_state_pickles():
    block = control.sampled(pi(), PERIOD)
    run, state = cr.simulate(lag(), INSTANTS, sampled=[block]), block.start()
    for t in INSTANTS:
        state, outputs = block.step(pickle.loads(pickle.dumps(state)), t, {"x": run["x"][t]})
        assert outputs["u"] == pytest.approx(run["u"][t])


def test_inputs_are_held_and_clipped_between_samples():
    run = cr.simulate(lag().with_bounds(u=(0, 2.5)), np.linspace(0, 4, 17), sampled=[Counter(1.0, "u")])
    assert run["u"].tolist() == [1] * 4 + [2] * 4 + [2.5] * 9
    assert run.time_saturated["u"] == 2


def test_blocks_keep_their_own_periods():
    run = cr.simulate(lag(), [0, 0.3, 0.9], sampled=[Counter(0.1, "fast"), Counter(0.3, "slow")])
    assert run.table[["fast", "slow"]].to_numpy().tolist() == [[1, 1], [4, 2], [10, 4]]


def test_noise_is_seeded_and_has_its_size():
    def noisy(seed):
        return cr.simulate(lag(), np.arange(400.0), sampled=[Counter(1.0)], noise={"x": 0.1}, seed=seed)

    first = noisy(1)["x_measured"]
    assert first.std() == pytest.approx(0.1, rel=0.15)
    assert first.equals(noisy(1)["x_measured"]) and not first.equals(noisy(2)["x_measured"])


def test_set_points_come_from_signals_or_readings():
    block = control.sampled(pi(), PERIOD, signals={"x_sp": {5: 2.0}})
    run = cr.simulate(lag(), [0, 4.9, 5, 30], sampled=[block])
    assert run["x_sp"].tolist() == [1, 1, 2, 2] and run.performance.loc["x", "offset"] == pytest.approx(
        0, abs=1e-6
    )
    block = control.sampled(pi(), PERIOD)
    assert block.step(block.start(), 0, {"x": 0, "x_sp": 2})[1]["u"] == pytest.approx(17)


def test_observer_and_controller_are_sampled_as_one():
    plant = cooled_cstr()
    law = control.linearizing(plant, {"T": 352}, ["T_c"], 5.0, estimated=["c"])
    observer = estimation.geometric(plant.replace(c=0.45), {"T": 2}, {"T": 10.0})
    run = cr.simulate(plant, [0, 6], sampled=[control.sampled([observer, law], "1.8 s")])
    assert (run["T"][6], run["c_hat"][6]) == pytest.approx((352, run["c"][6]), abs=1e-3)


def test_a_missing_value_keeps_the_last_and_faults_are_named():
    block = control.sampled(control.linearizing(lag(), {"x": 1.0}, ["u"], 2.0), PERIOD)
    state, first = block.step(block.start(), 1.0, {"x": 0.5})
    assert block.step(state, 2.0, {"x": np.nan})[1] == first
    with pytest.raises(cr.InputError, match="reads x, which is not among"):
        block.step(state, 2.0, {})
    with pytest.raises(cr.InputError, match="must come in order"):
        block.step(state, 0.0, {"x": 0.5})
    with pytest.raises(cr.InputError, match="must be positive"):
        control.sampled(pi(), 0)
    with pytest.raises(cr.InputError, match=r"control\.sampled"):
        cr.simulate(lag(), [0, 1], sampled=[pi()])


def test_a_sampled_law_reports_its_singularity():
    block = control.sampled(control.linearizing(fading(), {"y": 1}, ["u"], 1.0), 0.3)
    with pytest.warns(UserWarning, match="t = 1 s the control law of y by u is singular"):
        cr.simulate(fading(), [0, 2], sampled=[block])
    with pytest.raises(cr.SolveError, match=r"At t = 4 .* singular"):
        block.step(block.start(), 4.0, {"y": 0.0, "w": 0.0})


@pytest.mark.parametrize("lead", [1e-3, 0.3, 8.0])
def test_the_derivative_of_a_ramp_is_that_of_the_continuous_filter(lead):
    """From rest, the filtered derivative of y = 0.4 + 3t is 3 (1 - exp(-10 t/τ_D))."""
    block = control.sampled(control.pid(lag(), {"x": 1.0}, ["u"], gain=2, derivative_time=lead), PERIOD)
    state, times = block.start(), np.array([0, 0.25, 0.5, 0.6, 1.5])
    for t in times:
        state, outputs = block.step(state, t, {"x": 0.4 + 3 * t})
        expected = lag()["u"] + 2 * (0.6 - 3 * t - 3 * lead * -np.expm1(-10 * t / lead))
        assert outputs["u"] == pytest.approx(expected, abs=1e-5)
        state = block.note_inputs(state, t + 0.05, {"x_sp": 2.0})
        state = block.note_inputs(state, t + 0.06, {"x_sp": 1.0})


def heater(time_unit="min", rate=1.0):
    b = cr.PlantBuilder("heater", time_unit=time_unit)
    T, Q = b.state("T", 300.0, "K"), b.input("Q", 0.0, "W", (0, 5000))
    b.ode(T, rate * (Q / 1000 - 0.1 * (T - 300)))
    return b.build()


def proportional(reads="K", gives="W", output="Q"):
    b = cr.PlantBuilder("law", time_unit="min")
    b.output(output, 100 * (320 - b.reading("T", 320.0, reads)), gives)
    return cr.control.sampled(b.build(), 1)


@pytest.mark.parametrize(
    ("block", "unit"),
    [
        (lambda: proportional(reads="degC"), "degC"),
        (lambda: proportional(gives="kW"), "kW"),
        (
            lambda: cr.control.sampled(cr.control.pid(heater("s", 1 / 60), {"T": 320}, ["Q"], 500, 120), 6),
            "s",
        ),
        (lambda: cr.control.nmpc(heater("s", 1 / 60), ["Q"], 6, setpoints={"T": 320}), "s"),
        (lambda: cr.estimation.ekf(heater("s", 1 / 60), ["T"], period=6), "s"),
    ],
)
def test_a_block_in_other_units_than_the_plant_is_refused(block, unit):
    with pytest.raises(cr.InputError, match=rf" in {unit}\b"):
        cr.simulate(heater(), [0, 10], sampled=[block()])


def test_an_output_that_misses_its_input_by_its_case_warns():
    with pytest.warns(UserWarning, match="gives q, which sets nothing.*'Q'"):
        cr.simulate(heater(), [0, 2], sampled=[proportional(output="q")])


def test_a_sampled_relay_that_never_acts_warns():
    b = cr.PlantBuilder("relay", time_unit="min")
    b.discrete("Q", 0.0, "W")
    b.when(b.reading("T", 300.0, "K") < 315, {"Q": 5000}, name="on")
    with pytest.warns(UserWarning, match="'on' is already true"):
        cr.simulate(heater(), [0, 2], sampled=[cr.control.sampled(b.build(), 1)])


def test_an_nmpc_that_starts_after_its_batch_warns():
    late = cr.control.nmpc(heater(), ["Q"], 0.5, end_cost="-T", end_time=1)
    with pytest.warns(UserWarning, match="batch has ended already"):
        cr.simulate(heater(), [8, 9], sampled=[late])
