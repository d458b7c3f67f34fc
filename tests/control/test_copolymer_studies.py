"""The control studies of the copolymer reactor, against values computed independently from its equations."""

import functools

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control, plants

PLANT = plants.copolymer()
INPUTS = ["q1", "q2", "q_s", "T_c", "q"]
CASES = {1: ["m1", "m2", "s", "T", "V"], 2: ["m1", "p2", "s", "T", "V"], 3: ["p1", "p2", "s", "T", "V"]}
START = {"m1": 0.005, "m2": 0.3, "i": 0.0005, "s": 0.3, "p1": 0.105, "p2": 0.25, "T": 368, "V": 2}
IMPURE_FEED = {"m1_e": "0.975 + 0.025*sin(pi*t/40)"}
MINUTES = np.arange(1001.0)


@functools.cache
def loop(design, case, integral, wall="fixed", **options):
    """The linear controllers are designed on the fixed wall, as published, whichever wall the plant has."""
    plant = plants.copolymer(wall).with_bounds(T_c=(None, None))
    model = PLANT.with_bounds(T_c=(None, None)) if design is control.linear else plant
    rate = dict.fromkeys(CASES[case], "T") | {"T": 2 * np.pi / 125, "V": 2 * np.pi / 25}
    law = design(model, CASES[case], INPUTS, rate, 0.7, integral, anti_windup=False, **options)
    return cr.connect(plant, law)


def run(closed, times=MINUTES, start=START, **options):
    return cr.simulate(closed.replace(start), times, **options)


def assert_values(row, names, expected):
    for name, value in zip(names, expected, strict=True):
        assert row[name] == pytest.approx(value, **({"abs": 0.01} if name[0] == "T" else {"rel": 1e-3})), name


def within_2_percent(result, name):
    return result.settling_time(name, PLANT[name], 0.02 * PLANT[name])


@pytest.mark.parametrize(
    ("case", "determinant", "zeros"),
    [(1, -1.42722e-3, [-0.004152, -0.004152, -0.007843]), (2, 9.63744e-4, [-0.003182, -0.004152, -0.007843])],
)
def test_decoupling_and_zero_dynamics(case, determinant, zeros):
    found = cr.structure(PLANT, CASES[case], INPUTS)
    assert found.solvable and set(found.relative_degrees.values()) == {1}
    assert np.linalg.det(found.decoupling) == pytest.approx(determinant, rel=1e-5)
    assert found.zero_dynamics == pytest.approx(zeros, abs=1e-6)


def test_both_polymers_cannot_be_controlled():
    found = cr.structure(PLANT, CASES[3], INPUTS)
    assert (found.solvable, found.rank, found.extension) == (False, 4, None)
    for design in (control.linearizing, control.linear):
        with pytest.raises(cr.InputError, match=r"singular \(rank 4 of 5\).*p1, p2 independently"):
            design(PLANT, CASES[3], INPUTS, 0.05)


def test_ranking_prefers_the_faster_zero_dynamics():
    ranking = cr.rank_outputs(PLANT, [CASES[3], CASES[2], CASES[1]], INPUTS)
    assert [list(found.relative_degrees) for found in ranking.structures] == list(CASES.values())


@pytest.mark.parametrize(
    ("case", "first_move", "composition_settles", "when_rescaled"),
    [
        (1, (1.8591e-3, 0.025066, 4.8808e-3, 330.81, 0.030870), 424, 426),
        (2, (1.8371e-3, 0.022026, 3.5615e-3, 327.38, 0.026472), 303, 531),
    ],
)
def test_proportional_linearizing_control(case, first_move, composition_settles, when_rescaled):
    result = run(loop(control.linearizing, case, False))
    assert_values(result.table.iloc[0], INPUTS, first_move)
    assert within_2_percent(result, "composition") == pytest.approx(composition_settles, abs=3)
    assert not result.time_saturated.any()
    whole = START | {name: START[name] / 0.96 for name in ("m1", "m2", "s", "p1", "p2")}
    result = run(loop(control.linearizing, case, False), start=whole)
    assert within_2_percent(result, "composition") == pytest.approx(when_rescaled, abs=3)


@pytest.mark.parametrize(
    ("case", "integral", "expected"),
    [
        (1, False, (5.4911e-4, 0.086902, 0.202954, 353.407)),
        (2, False, (0.400855, 5.6737e-4, 0.091684, 353.407)),
        (1, True, (5.7540e-4, 0.081810, 0.190858, 350.111)),
        (2, True, (0.421342, 5.9993e-4, 0.088272, 350.111)),
    ],
)
def test_linearizing_control_after_an_hour(case, integral, expected):
    free = [name for name in START if name not in CASES[case]]
    assert_values(run(loop(control.linearizing, case, integral), [0, 60]).final, [*free, "T"], expected)


@pytest.mark.parametrize(
    ("case", "diagonal"), [(1, (2.05208, 4.70700, 3.64123, 27.3683, -1)), (2, (2, -6.97065, 2, 27.3683, -1))]
)
def test_decentralized_gains(case, diagonal):
    law = control.linear(PLANT, CASES[case], INPUTS, 1.0, integral=False, decentralized=True)
    gains = cr.linearize(law, inputs=[f"{name}_sp" for name in CASES[case]], outputs=INPUTS).D
    assert gains.to_numpy() == pytest.approx(np.diag(diagonal), rel=1e-5)


@pytest.mark.parametrize(
    ("decentralized", "integral", "expected", "settles"),
    [
        (False, False, (0.010916, 0.204824, 0.257249, 349.186, 2.00129), 471),
        (True, False, (0.010654, 0.206222, 0.255087, 349.561, 1.99640), 488),
        (False, True, (0.009606, 0.202744, 0.249973, 349.707, 1.99992), 141),
        (True, True, (0.010099, 0.197662, 0.262962, 350.544, 1.99730), 130),
    ],
)
def test_linear_control(decentralized, integral, expected, settles):
    result = run(loop(control.linear, 2, integral, decentralized=decentralized))
    assert_values(result.table.loc[60], CASES[2], expected)
    all_states = max(within_2_percent(result, name) for name in START)
    assert (result.settling_time("T", within=0.5) if integral else all_states) == pytest.approx(
        settles, abs=3
    )
    if decentralized and integral:
        assert result.time_saturated[["q2", "q_s"]].all()
    elif decentralized:
        assert result.time_saturated["q_s"] == pytest.approx(9, abs=1)


@pytest.mark.parametrize(("decentralized", "T"), [(False, 349.289), (True, 349.813)])
def test_linear_control_with_the_wall_at_the_jacket_temperature(decentralized, T):
    result = run(loop(control.linear, 2, True, "jacket", decentralized=decentralized), [0, 60])
    assert result.final["T"] == pytest.approx(T, abs=0.01)


def test_linearizing_control_inverts_the_jacket_wall_too():
    result = run(loop(control.linearizing, 2, False, "jacket"), MINUTES[:200])
    decay = (368 - PLANT["T"]) * np.exp(-2 * np.pi / 125 * MINUTES[:200])
    assert (result["T"] - PLANT["T"]).to_numpy() == pytest.approx(decay, abs=1e-4)


def last_cycle(closed):
    return run(
        closed, np.append(np.arange(0, 3120, 10), np.linspace(3120, 3200, 161)), signals=IMPURE_FEED
    ).table.loc[3120:]


@pytest.mark.parametrize(("case", "percent"), [(1, 0.0), (2, 0.88)])
def test_impure_feed_shifts_the_composition(case, percent):
    mean = last_cycle(loop(control.linearizing, case, True))["composition"].mean()
    assert 100 * (mean / PLANT["composition"] - 1) == pytest.approx(percent, abs=0.02)


@pytest.mark.parametrize(("decentralized", "percent"), [(False, 1.85), (True, 1.87)])
def test_impure_feed_swings_the_monomer_under_linear_control(decentralized, percent):
    m1 = last_cycle(loop(control.linear, 2, True, decentralized=decentralized))["m1"]
    assert 50 * (m1.max() - m1.min()) / PLANT["m1"] == pytest.approx(percent, abs=0.02)


@pytest.mark.parametrize(
    ("wall", "decentralized", "minutes"),
    [("fixed", False, 243.9), ("fixed", True, 219.1), ("jacket", False, 235.1), ("jacket", True, 207.8)],
)
def test_largest_stable_settling_time_by_continuation(wall, decentralized, minutes):
    closed = loop(control.linear, 2, True, wall, decentralized=decentralized)
    # One start follows the set point's own branch. Another steady state has the same outputs.
    (hopf,) = cr.continuation(closed, "control.rate_T", (2 * np.pi / 300, 2 * np.pi / 125), starts=1).hopfs
    assert 2 * np.pi / hopf["control.rate_T"] == pytest.approx(minutes, abs=0.5)


@pytest.mark.parametrize(("decentralized", "minutes"), [(False, 43.3), (True, 64.6)])
def test_smallest_settling_time_that_survives_the_start(decentralized, minutes):
    closed = loop(control.linear, 2, True, "jacket", decentralized=decentralized)
    slower, faster = (
        closed.replace({"control.rate_T": 2 * np.pi / t}) for t in (minutes + 0.5, minutes - 0.5)
    )
    assert run(slower).final["T"] == pytest.approx(PLANT["T"], abs=0.01)
    with pytest.raises(cr.SolveError):
        run(faster)
