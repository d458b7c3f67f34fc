"""The control studies of the solution reactor, against values computed independently from its equations."""

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors import control, plants

NOMINAL = plants.solution_mma()
PLANT = NOMINAL.replace(T=353, T_j=346, V=2010, m=645, Mn=120000, I=1.14, s=497, mu2=2.1e6)
OUTPUTS, INPUTS = ["T", "V", "m", "Mn"], ["q_j", "q", "q_m", "w_i"]
RATES = {"T": 2 / 220, "V": 0.025, "m": 1 / 220, "Mn": 1 / 220, "T_j": 0.025, "I": 4 / 660}
WRONG = {"C_m": 0.86 * NOMINAL["C_m"], "C_s": 0.86 * NOMINAL["C_s"], "f": 0.95 * NOMINAL["f"]}
TIMES = np.arange(0.0, 2201, 2)


def loop(plant=PLANT, model=None, **options):
    return cr.connect(plant, plants.passive_cascade(model or plant, start=plant, **options))


def assert_values(row, **expected):
    for name, value in expected.items():
        tolerance = {"T": {"abs": 0.005}, "w_i": {"abs": 1e-6}}.get(name, {"rel": 1e-4})
        assert row[name] == pytest.approx(value, **tolerance), name


def assert_decays(error, name, tolerance=1e-6):
    assert (error / error.iloc[0]).to_numpy() == pytest.approx(np.exp(-RATES[name] * TIMES), abs=tolerance), (
        name
    )


def test_static_decoupling_fails_and_two_integrators_mend_it():
    found = cr.structure(NOMINAL, OUTPUTS, INPUTS)
    assert list(found.relative_degrees.values()) == [1, 1, 1, 2] and not found.solvable
    assert np.linalg.matrix_rank(found.decoupling.iloc[:3]) == 2
    assert "integrators on q, q_m" in found.reason
    longer = found.extension
    assert list(longer.relative_degrees.values()) == [2, 2, 2, 2] and longer.rank == 4 and longer.solvable
    assert longer.zero_dynamics == pytest.approx([-0.003440, -0.004046], rel=5e-4)


def test_the_general_builder_controls_it_by_dynamic_extension():
    law = control.linearizing(NOMINAL, OUTPUTS, INPUTS, 0.02, damping=1, extend=True)
    run = cr.simulate(cr.connect(NOMINAL, law).replace(Mn_sp=NOMINAL["Mn"] + 100), TIMES, rtol=1e-10)
    expected = 100 * (1 + 0.02 * TIMES) * np.exp(-0.02 * TIMES)
    assert (run["Mn_sp"] - run["Mn"]).to_numpy() == pytest.approx(expected, abs=1e-3)
    assert run["T"].to_numpy() == pytest.approx(NOMINAL["T"], abs=1e-6)


def test_state_feedback():
    run = cr.simulate(loop(), TIMES, rtol=1e-11)
    assert_values(run.table.loc[0], q_j=19.6391, q=8.89267, q_m=7.50589, w_i=0.001004)
    assert run["control.T_j_target"][0] == pytest.approx(345.675, abs=0.005)
    assert run["control.I_target"][0] == pytest.approx(0.682828, rel=1e-4)
    assert_values(run.table.loc[220], T=351.981, V=2000.041, m=650.910, Mn=111451, I=1.07398)
    for name, target in {
        "V": "V_sp",
        "m": "m_sp",
        "T_j": "control.T_j_target",
        "I": "control.I_target",
    }.items():
        assert_decays(run[name] - run[target], name)
    assert run.performance["settling time"].tolist() == pytest.approx([403, 119, 659, 288], rel=0.03)
    assert not run.time_saturated.any()


def test_outer_errors_decay_exactly_when_the_inner_loops_start_on_target():
    run = cr.simulate(loop(PLANT.replace(T_j=347.975184, I=0.682828)), TIMES, rtol=1e-11)
    assert_values(run.table.loc[220], T=351.807, Mn=113922)
    for name in ("T", "Mn"):
        assert_decays(run[name] - run[f"{name}_sp"], name, 1e-5)  # the start is known to six digits


def test_closed_loop_eigenvalues_are_the_gains_and_the_zero_dynamics():
    expected = sorted([-0.003440, -0.004046, *(-rate for rate in RATES.values())], reverse=True)
    assert cr.linearize(loop(NOMINAL)).eigenvalues == pytest.approx(expected, rel=5e-3)


def test_the_larger_initiator_target_is_taken_whatever_the_guess():
    run = cr.simulate(loop().replace({"control.I_target": 0.05}), [0])
    assert run["control.I_target"][0] == pytest.approx(0.682828, rel=1e-4)


def test_a_rise_in_molar_mass_that_no_initiator_can_make_is_reported():
    with pytest.raises(cr.SolveError, match="initiator that moves Mn"):
        cr.simulate(loop(NOMINAL, setpoints={"Mn": 1.05 * 110384}), [0, 1])


def test_output_feedback():
    closed = loop(feedback="output")
    run = cr.simulate(closed, np.arange(0.0, 8801, 2))
    assert len(closed.names("state")) == 8 + 13
    assert_values(run.table.loc[0], q_j=20.3153, q=8.89267, q_m=7.50589, w_i=0.005342)
    assert_values(run.table.loc[220], T=351.922, V=2000.031, m=651.405, Mn=110943, I=1.18230)
    assert run.performance["settling time"].tolist() == pytest.approx([943, 121, 573, 576], rel=0.03)
    ranges = run.table[["q_j", "w_i"]].agg(["min", "max"]).to_numpy().T
    assert ranges == pytest.approx(np.array([[19.66, 21.47], [0.00443, 0.00748]]), rel=0.01)


def test_errors_in_the_controller_need_a_slower_initiator_filter():
    closed = loop(model=PLANT.replace(WRONG), feedback="output")
    run = cr.simulate(closed.replace({"control.filter_rate_I": 0.05}), [0, 440, 8800])
    assert_values(run.table.loc[440], T=352.692, m=650.392, Mn=102057)
    end = run.table.iloc[-1]
    assert 100 * (end["Mn"] / end["Mn_sp"] - 1) == pytest.approx(-10.04, abs=0.02)
    assert end[["q_j", "q_m", "w_i"]].tolist() == pytest.approx([92.52, 10.525, 0.017666], rel=1e-3)
    rest = cr.steady_states(closed.replace(run.final), starts=1)[0]
    assert rest.eigenvalues[0].real == pytest.approx(0.00954, rel=5e-3)
    assert abs(rest.eigenvalues[0].imag) == pytest.approx(0.1601, rel=5e-3)


def test_errors_in_the_plant_leave_an_offset_in_molar_mass():
    run = cr.simulate(loop(PLANT.replace(WRONG), PLANT, feedback="output"), [0, 440, 8800])
    assert_values(run.table.loc[440], T=351.370, m=653.706, Mn=120537)
    assert 100 * (run["Mn"][8800] / 110384 - 1) == pytest.approx(12.04, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"feedback": "outpt"}, "Did you mean 'output'"), ({"setpoints": {"I": 1}}, "no controlled output")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        plants.passive_cascade(PLANT, **arguments)
