from pathlib import Path

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem

PROBLEMS = Path(__file__).parents[2] / "problems"


def solved(name):
    return list(run_problem(read_problem(PROBLEMS / f"{name}.toml")).results.values())


def written(folder, text):
    (folder / "study.toml").write_text(text)
    return list(run_problem(read_problem(folder / "study.toml")).results.values())


def test_flash_state_feedback():
    (run,) = solved("flash_state_feedback")
    assert run.performance["settling time"].tolist() == pytest.approx([22.8, 63.3], abs=0.2)


def test_flash_observer_pi():
    (run,) = solved("flash_observer_pi")
    assert run["M"].loc[600 - 40 * np.pi :].mean() == pytest.approx(12123.6, rel=1e-3)


@pytest.mark.slow
def test_flash_limits():
    assert solved("flash_saturation")[0].converged.sum() == 20
    assert solved("flash_fold_criterion")[0].table.loc["Q", "greatest"] == pytest.approx(18.3802e6, rel=1e-4)


def test_copolymer_structure():
    ranking, found = solved("copolymer_structure")
    assert ranking.table["solvable"].tolist() == [True, True, False]
    assert found.zero_dynamics[0] == pytest.approx(-0.003182, abs=1e-6)


def test_copolymer_loops():
    start, impure = solved("copolymer_linearizing")
    assert start["T"][60] == pytest.approx(350.111, abs=0.01)
    assert impure["composition"].loc[3121:].mean() / 0.28907 - 1 == pytest.approx(0.0088, abs=2e-4)
    assert solved("copolymer_linear_pi")[0]["T"][60] == pytest.approx(350.544, abs=0.01)


def test_copolymer_slowest_tuning():
    (hopf,) = solved("copolymer_slowest_tuning")[0].hopfs
    assert 2 * np.pi / hopf["control.rate_T"] == pytest.approx(243.9, abs=0.5)


def test_solution_reactor():
    assert solved("solution_mma_structure")[0].extension.solvable
    assert solved("solution_mma_state_feedback")[0]["Mn"][220] == pytest.approx(111451, rel=1e-4)
    assert solved("solution_mma_output_feedback")[0]["Mn"][220] == pytest.approx(110943, rel=1e-4)
    assert solved("solution_mma_model_error")[0]["Mn"][440] == pytest.approx(102057, rel=1e-4)


LEVEL_CONTROL = """
plant = "solution_mma"
[control.linearizing]
setpoints = ["V"]
inputs = ["q"]
rate = 0.1
signals = { V_sp = { 10 = 2001 } }
"""


def test_a_period_makes_the_controller_sampled(tmp_path):
    (run,) = written(tmp_path, LEVEL_CONTROL + 'period = "2 min"\n[simulate]\ntimes = [0, 10, 11, 12]')
    assert run["q"][10] == run["q"][11] != run["q"][12]
    assert run["V"][12] == pytest.approx(2000.2, abs=0.01)


def test_set_point_signals_of_a_continuous_controller_are_sent_to_simulate(tmp_path):
    with pytest.raises(cr.InputError, match=r"belong in \[simulate\]"):
        written(tmp_path, LEVEL_CONTROL + "[simulate]\ntimes = [0, 1]")
