import pickle

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors.estimation import geometric
from tests.estimation.linear import linear_plant
from tests.reference_plants import cooled_cstr, lag, van_de_vusse


def assigned(order, rate, damping=0.71):
    return [*np.roots([1, 2 * damping * rate, rate**2])] * (order // 2) + [-rate] * (order % 2)


def random_plant(**options):
    rng = np.random.default_rng(1)
    return linear_plant(rng.normal(size=(5, 5)), np.ones(5), rng.normal(size=(2, 5)), **options)


@pytest.mark.parametrize("indices", [(3, 2), (4, 1), (1, 4)])
@pytest.mark.parametrize("integral", [False, True])
def test_the_error_of_a_linear_plant_has_the_assigned_poles(indices, integral):
    plant = random_plant(sizes=10.0 ** np.array([-8, 0, 6, -3, 2]), algebraic=integral)
    observer = geometric(plant, {"y0": indices[0], "y1": indices[1]}, {"y0": 2, "y1": 3}, integral=integral)
    poles = assigned(indices[0] + integral, 2) + assigned(indices[1] + integral, 3)
    assert np.poly(cr.linearize(observer).A) == pytest.approx(np.poly(poles).real, rel=1e-7)


def test_gains_are_parameters_and_survive_pickling():
    at_rest = cr.steady_states(cooled_cstr())[1]
    observer = geometric(at_rest, {"T": 2}, {"T": 5.0}, exact=True)
    changed = pickle.loads(pickle.dumps(observer.replace({"observer.rate_T": 8, "observer.damping_T": 1.2})))
    assert np.poly(cr.linearize(changed).A) == pytest.approx([1, 2 * 1.2 * 8, 64])


def test_a_settling_time_gives_the_rate():
    plant = random_plant()
    observer = geometric(plant, {"y0": 4, "y1": 1}, settling="2 min", damping={"y0": 0.5})
    assert observer["observer.rate_y0"] == pytest.approx(4 / (0.5 * 120))
    assert observer["observer.rate_y1"] == pytest.approx(4 / 120)


def test_the_estimates_of_a_dae_converge_under_moving_inputs():
    plant = cooled_cstr()
    loop = cr.connect(plant, geometric(plant.replace(c=0.3), indices={"T": 2}, rate={"T": 5.0}))
    end = cr.simulate(loop, [0, 8], signals={"T_c": "298 + 2*sin(t)"}).table.iloc[-1]
    for name in ("c", "T", "r", "conversion"):
        assert end[f"{name}_hat"] == pytest.approx(end[name], rel=1e-6)


def test_a_parameter_is_found_as_an_extra_state():
    plant = cooled_cstr().replace(T_c=290)
    observer = geometric(plant.replace(k0=5e10), {"T": 1, "conversion": 2}, 8.0, estimate=["k0"])
    assert cr.simulate(cr.connect(plant, observer), [0, 10])["k0_hat"].iloc[-1] == pytest.approx(
        7.2e10, rel=1e-6
    )


def test_integral_action_removes_the_offset_of_a_wrong_model():
    plant = cooled_cstr().replace(T_c=290)
    offsets = {}
    for integral in (False, True):
        observer = geometric(plant.replace(k0=6e10), {"T": 1}, 8.0, integral=integral)
        end = cr.simulate(cr.connect(plant, observer), [0, 30]).table.iloc[-1]
        offsets[integral] = abs(end["T_hat"] - end["T"])
    assert offsets[True] < 1e-6 < 1e-2 < offsets[False]


def test_the_defaults_observe_a_plant_from_its_sensors_alone():
    plant = van_de_vusse()
    observer = geometric(plant.replace(cA=2.0, cB=1.0), measured=["cB", "T", "TK"])
    end = cr.simulate(cr.connect(plant, observer), [0, 1]).table.iloc[-1]
    assert end["cA_hat"] == pytest.approx(end["cA"], rel=1e-5)


def test_the_default_indices_are_the_lowest_with_a_stable_complement():
    assert "observer.damping_T" not in geometric(cooled_cstr(), measured=["T"])
    assert "observer.damping_T" in geometric(cooled_cstr(), measured=["T"], estimate=["T_e"])


def test_the_complement_is_the_stable_one():
    plant = linear_plant(np.diag([1.0, -1.0]), [0, 0], [[1.0, 3.0]])
    observer = geometric(plant, {"y0": 1}, 4.0)
    assert (cr.linearize(observer).eigenvalues.real < 0).all()


def test_a_filter_supplies_the_derivative_that_the_chain_needs():
    b = cr.PlantBuilder()
    x, v, u = b.state("x", 1.0), b.state("v", 0.0), b.input("u", 1.0)
    b.ode(x, v)
    b.ode(v, -x)
    b.output("y", x * u)
    plant = b.build()
    loop = cr.connect(plant, geometric(plant.replace(x=0.5), {"y": 2}, 4.0, filters={"u": 10}))
    end = cr.simulate(loop, [0, 8], signals={"u": "1 + 0.5*t"}).table.iloc[-1]
    assert end["observer.derivative1_u"] == pytest.approx(0.5)
    assert end["v_hat"] == pytest.approx(-np.sin(8), abs=1e-5)


def test_an_unmeasured_disturbance_stays_at_the_models_value():
    observer = geometric(cooled_cstr(), {"T": 2}, 5.0, unmeasured=["T_e"])
    assert "T_e" not in observer and observer["observer.T_e"] == 350


def test_a_start_at_a_singular_point_coasts_until_the_input_moves():
    plant = lag(3.0)
    observer = geometric(lag(2.0), {"x": 2}, 2.0, estimate=["tau"])
    with pytest.warns(UserWarning, match="t = 0.* the observability map is singular"):
        run = cr.simulate(cr.connect(plant, observer), [0, 1, 16], signals={"u": "max(t - 1, 0)"})
    assert run["tau_hat"].tolist() == pytest.approx([2, 2, 3], rel=1e-4)


@pytest.mark.parametrize(
    ("heat", "when"), [({5: 0}, "5"), ({5: -1}, "4.99[0-9]"), ("exp(-t)", "9.[2-9][0-9]*")]
)
def test_a_singular_map_in_mid_run_is_reported_with_its_time(heat, when):
    """The heater's gain shows in proportion to Q, which stops, changes its sign, or fades below 1e-4."""
    b = cr.PlantBuilder("heater", time_unit="s")
    T, Q, gain = b.state("T", 1.0), b.input("Q", 1.0), b.parameter("gain", 2.0)
    b.ode(T, gain * Q - T)
    plant = b.build()
    loop = cr.connect(plant, geometric(plant, {"T": 2}, 3.0, estimate=["gain"]))
    with pytest.warns(UserWarning, match=f"t = {when} s the observability map is singular"):
        cr.simulate(loop, np.arange(1201) / 100, signals={"Q": heat})


def test_a_sum_that_acts_at_samples_alone_needs_its_outputs_named():
    with pytest.raises(cr.InputError, match="name the outputs"):
        cr.estimation.Laboratory(spread=False)


def test_an_observer_that_cannot_converge_warns():
    with pytest.warns(UserWarning, match="error grows"):
        geometric(linear_plant(np.diag([1.0, -1.0]), [0, 0], [[0.0, 1.0]]), {"y0": 1}, 4.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"indices": {"t": 2}}, "Did you mean 'T'"),
        ({"indices": {"T": 3}}, "add up to 3"),
        ({"indices": {"T": 1.5}}, "whole number"),
        ({"indices": {"T_c": 1}}, "cannot be measured"),
        ({"indices": {"c": 1, "conversion": 1}}, "not observable.*{'c': 2}"),
        ({"indices": {"T": 2}, "rate": {"c": 1}}, "no rate for 'c'"),
        ({"indices": {"T": 2}, "rate": -1}, "must be positive"),
        ({"indices": {"T": 2}, "rate": 1, "settling": 1}, "not both"),
        ({"indices": {"T": 1}, "estimate": ["k0"]}, "do not reach k0"),
        ({}, "at least one measured"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        geometric(cooled_cstr(), **arguments)


@pytest.mark.slow
def test_the_copolymer_is_held_at_its_unstable_state_on_noisy_estimates():
    plant = cr.plants.copolymer()
    outputs, inputs = ["m1", "m2", "s", "T", "V"], ["q1", "q2", "q_s", "T_c", "q"]
    rates = dict.fromkeys(outputs, 2 * np.pi / 125) | {"V": 2 * np.pi / 25}
    controller = cr.control.linearizing(plant, {n: plant[n] for n in outputs}, inputs, rates, estimated=True)
    guess = plant.replace(i=0.8 * plant["i"], p2=0.19, m2=0.44)
    observer = geometric(
        guess, {"T": 1, "V": 1, "conversion": 1}, rate={"T": 0.5, "V": 0.5, "conversion": 0.05}
    )
    blocks = [cr.estimation.live(observer, 1.0), cr.control.sampled(controller, 1.0)]
    noise = {"T": 0.1, "V": 0.002, "conversion": 0.002}
    run = cr.simulate(plant.replace(T=plant["T"] + 2), np.arange(0, 801, 5), sampled=blocks, noise=noise)
    assert (run["T"].loc[400:] - plant["T"]).abs().max() < 0.5
    assert run["composition"].iloc[-1] == pytest.approx(0.28907, rel=0.02)
