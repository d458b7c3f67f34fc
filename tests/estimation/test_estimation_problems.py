import io
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem
from tests.conftest import ROOT

PROBLEMS = ROOT / "problems"
GENERATOR = runpy.run_path(str(PROBLEMS / "data" / "make_alkyd_batch.py"))


def results(path):
    return list(run_problem(read_problem(path)).results.values())


def edited(folder, name, old, new):
    shutil.copytree(PROBLEMS / "data", folder / "data")
    text = (PROBLEMS / name).read_text("utf-8")
    assert old in text
    (folder / name).write_text(text.replace(old, new), "utf-8")
    return folder / name


def viscosity_errors(run):
    return 100 * (run["eta_hat"] / GENERATOR["batch"](0)[0]["eta"] - 1)


def test_the_example_data_are_what_their_script_writes():
    for name, text in GENERATOR["files"]().items():
        stored, written = (
            pd.read_csv(file, comment="#") for file in (PROBLEMS / "data" / name, io.StringIO(text))
        )
        pd.testing.assert_frame_equal(stored, written, atol=0.011)


def test_the_soft_sensor_sees_through_the_film():
    (run,) = results(PROBLEMS / "alkyd_soft_sensor.toml")
    assert viscosity_errors(run).loc[60:].abs().max() < 5
    assert any("stand-in" in note for note in run.notes)


@pytest.mark.parametrize("word", ["geometric", "ekf", pytest.param("mhe", marks=pytest.mark.slow)])
def test_one_word_changes_the_estimator(tmp_path, word):
    (run,) = results(edited(tmp_path, "alkyd_replay.toml", "[estimation.ekf]", f"[estimation.{word}]"))
    assert np.sqrt((viscosity_errors(run).loc[150:240] ** 2).mean()) < 3
    assert list(run.to_dict()["prediction_errors"]) == ["T_js", "eta", "acid_number"]


def test_a_table_says_how_samples_correct_an_observer(tmp_path):
    """The viscosity heads a chain of its own, so a deadbeat correction meets the sample exactly."""
    (tmp_path / "log.csv").write_text("time,T_r\n0,125\n1,125\n2,125\n")
    (tmp_path / "lab.csv").write_text("time_drawn,time_reported,eta\n2,2,400\n")
    (tmp_path / "p.toml").write_text(
        'format = 1\nplant = "alkyd"\n[estimation.geometric]\nindices = { eta = 1 }\nrate = 0.01\n'
        'lab = { outputs = ["eta"], deadbeat = true }\n[replay]\nlog = "log.csv"\nlab = "lab.csv"'
    )
    (run,) = results(tmp_path / "p.toml")
    assert run["eta_hat"].iloc[-1] == pytest.approx(400)


def test_a_replay_needs_an_estimator(tmp_path):
    (tmp_path / "p.toml").write_text('format = 1\nplant = "alkyd"\n[replay]\nlog = "log.csv"')
    with pytest.raises(cr.InputError, match="needs one estimator"):
        results(tmp_path / "p.toml")


def test_the_bulk_observer_converges():
    run, seen = results(PROBLEMS / "bulk_mma_observer.toml")
    assert run["Mn_hat"].iloc[-1] == pytest.approx(283549.0, rel=1e-3)
    assert (seen.rank, seen.unobservable) == (3, ["mu0", "mu2"]) and (seen.along > 0).all()
