"""The closed-loop studies of the reactive flash, against values computed independently from its equations."""

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control, plants

pytestmark = pytest.mark.filterwarnings("ignore:.*passes its (lower|upper) bound")

MODEL = plants.flash("quasi_steady")
FULL = plants.flash("full")
OPEN = {"Q": (None, None), "q": (None, None)}
STARTS = {"c": [0.1, 0.3, 0.5, 0.7, 0.9], "M": [3000, 6000, 9000, 12000, 15000]}
FOLLOWING = {
    "T": "T_b",
    "control.chi_T": "control.chi_T - control.observer_rate_T*(T_b - T_sp)",
    "control.chi_V": "control.chi_V - control.observer_rate_V*(V - V_sp)",
}


def started(plant, c, M):
    bubble_point = 2428 / np.log((c * np.exp(21.31) + (1 - c) * np.exp(19.23)) / 501330)
    return plant.replace(c=c, M=M, T=bubble_point)


def state_feedback(model):
    return control.linearizing(model, {"c": 0.4032, "M": 11230}, ["Q", "q"], {"c": 0.15, "M": 0.05})


def observer_pi(model):
    setpoints = {"T": MODEL["T"], "V": MODEL["V"]}
    return control.observer_pi(model, setpoints, ["Q", "q"], {"T": 0.15, "V": 0.05})


def run(plant, law, c, M, times, bounds=None, **options):
    plant, model = (started(each, c, M).with_bounds(bounds) for each in (plant, MODEL))
    return cr.simulate(cr.connect(plant, law(model)), times, **options)


@pytest.mark.parametrize(
    ("plant", "law", "bounds", "at_20_s", "settling"),
    [
        (MODEL, state_feedback, OPEN, (0.412998, 10041.75), (20.0, 59.9)),
        (FULL, state_feedback, None, (0.417407, 9745.87), (22.8, 63.3)),
        (FULL, observer_pi, None, (0.409922, 9736.23), (18.1, 51.2)),
    ],
)
def test_recovery_from_a_rich_low_start(plant, law, bounds, at_20_s, settling):
    result = run(plant, law, 0.6, 8000, np.linspace(0, 200, 2001), bounds)
    assert (result["c"][20.0], result["M"][20.0]) == pytest.approx(at_20_s, rel=1e-4)
    found = result.settling_time("c", 0.4032), result.settling_time("M", 11230)
    assert found == pytest.approx(settling, abs=0.2)


def test_first_move_of_the_unclipped_state_feedback():
    first = run(MODEL, state_feedback, 0.6, 8000, [0], OPEN).table.iloc[0]
    assert (first["Q"], first["q"]) == pytest.approx((24.499e6, -446.07), rel=1e-4)


def test_equivalent_gains_and_reset_times():
    law = observer_pi(MODEL)
    assert (law["control.gain_T"], law["control.reset_time_T"]) == pytest.approx(
        (-1.05465e7, 7.3333), rel=1e-4
    )
    assert (law["control.gain_V"], law["control.reset_time_V"]) == pytest.approx((9350, 22))


def test_unclipped_observer_form_is_the_plain_pi():
    plant = started(plants.flash("boiling"), 0.41, 11000).with_bounds(OPEN)
    law = observer_pi(started(MODEL, 0.41, 11000).with_bounds(OPEN))
    b = cr.PlantBuilder("PI")
    for y, u, k in (("T", "Q", 0.15), ("V", "q", 0.05)):
        error = b.reading(y, plant[y]) - MODEL[y]
        integral = b.state(f"I_{y}", -(plant[y] - MODEL[y]) / k)
        b.ode(integral, error)
        b.output(u, MODEL[u] + law[f"control.gain_{y}"] * (error + integral / law[f"control.reset_time_{y}"]))
    times = np.linspace(0, 100, 51)
    ours, plain = (
        cr.simulate(cr.connect(plant, block), times, rtol=1e-10).table for block in (law, b.build())
    )
    assert ours[["c", "M"]].to_numpy() == pytest.approx(plain[["c", "M"]].to_numpy(), rel=1e-6)


def test_a_lean_full_drum_recovers_only_if_boiling_may_stop():
    end = run(FULL, observer_pi, 0.3, 13000, [0, 100]).final
    assert (end["c"], end["M"]) == pytest.approx((0.388328, 12000.0), rel=1e-4)
    end = run(plants.flash("boiling"), observer_pi, 0.3, 13000, [0, 100]).final
    assert (end["M"], end["q_v"]) == pytest.approx((45211.3, -316.99), rel=1e-4)


def test_a_low_drum_sticks_dry():
    end = run(FULL, observer_pi, 0.5, 3000, [0, 100]).table.iloc[-1]
    assert (end["Q"], end["T"], end["M"]) == pytest.approx((2e7, 324.455, 1.0), rel=1e-4)


def check(law, bounds=None):
    loop = cr.connect(FULL.with_bounds(bounds), law(MODEL.with_bounds(bounds)))
    following = {name: text for name, text in FOLLOWING.items() if name in loop}
    return control.saturation_check(loop, STARTS, 1500, following=following)


@pytest.mark.parametrize("law", [state_feedback, pytest.param(observer_pi, marks=pytest.mark.slow)])
def test_the_published_limits_leave_a_dry_attractor(law):
    found = check(law)
    lost = set(found.starts.loc[~found.converged, ["c", "M"]].itertuples(index=False, name=None))
    assert lost == {(0.3, 3000), (0.5, 3000), (0.7, 3000), (0.9, 3000), (0.9, 6000)}
    (dry,) = found.attractors
    assert (dry["Q"], dry["T"], dry["M"]) == pytest.approx((2e7, 324.455, 1.0), rel=1e-4)
    assert found.plot().axes[0].get_ylabel() == "M [mol]"


@pytest.mark.slow
@pytest.mark.parametrize("law", [state_feedback, observer_pi])
def test_a_duty_that_cannot_keep_the_drum_dry_removes_it(law):
    found = check(law, {"Q": (0, 17e6)})
    assert found.converged.all() and not found.attractors


@pytest.mark.slow
def test_the_published_limits_meet_the_fold_criterion_and_the_safe_ones_do_not():
    held, ranges = MODEL.hold("M", by="q"), {"Q": (0, 3e7), "M": (1000, 20000)}
    found = control.fold_criterion(held, ["Q", "q"], ranges)
    assert found.met
    assert found.table.loc["Q", ["least", "greatest"]].tolist() == pytest.approx(
        [1.66109e6, 18.3802e6], rel=1e-4
    )
    assert found.table.loc["q", ["least", "greatest"]].tolist() == pytest.approx([111.8, 840], rel=5e-3)
    assert not control.fold_criterion(held.with_bounds(Q=(0, 17e6)), ["Q", "q"], ranges).met


def test_bad_limits_let_the_drum_fill():
    with pytest.warns(UserWarning, match=r"out of reach: at rest it needs Q = 2372 kW.* q = 830.1"):
        result = run(FULL, state_feedback, 0.6, 8000, [0, 599, 600], {"Q": (3e6, 2e7), "q": (50, 800)})
    end = result.final
    assert (end["c"], end["M"], end["T"]) == pytest.approx((0.060769, 31348.1, 346.680), rel=1e-4)
    assert end["M"] - result["M"][599] == pytest.approx(40)


def test_sinusoidal_feed():
    feed = {"T_e": "280 + 5*sin(t/2)", "q_e": "840 + 100*sin(t/2)", "c_e": "0.95 + 0.05*sin(t/2)"}
    times = np.append(0, np.linspace(600 - 40 * np.pi, 600, 1001))
    last = run(FULL, observer_pi, 0.4032, 11230, times, signals=feed).table.iloc[1:]
    assert last["c"].agg(["mean", "min", "max"]).tolist() == pytest.approx(
        [0.36866, 0.35326, 0.38413], rel=1e-3
    )
    assert last["M"].agg(["mean", "min", "max"]).tolist() == pytest.approx(
        [12123.6, 11958.9, 12310.1], rel=1e-3
    )
    assert (last["T"] - last["T_sp"]).abs().max() < 0.0085 and last["q_v"].max() == 0
    assert (last["q"] == 850).mean() == pytest.approx(0.65, abs=0.02)
