import numpy as np
import pytest

from casadi_reactors import InputError
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem

PROBLEM = """\
format = 1
title = "Flash at 6.85 °C"
plant = "flash"

[values]
T_e = "6.85 °C"

[optimize]
maximize = "profit"
free = ["Q", "q"]
limits = { phi = [0, 1] }
starts = 1
"""


@pytest.fixture
def solve(tmp_path):
    def solve(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return run_problem(read_problem(path))

    return solve


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.encode("utf-16"),
        PROBLEM.encode("utf-16-le"),
        PROBLEM.encode("cp1252"),
        PROBLEM.replace("\n", "\r\n"),
        PROBLEM.replace("\n", "\r"),
        PROBLEM.replace(" = ", "\xa0= "),
        PROBLEM.replace("6.85 °C", "44.33 degF"),
        PROBLEM.replace("format = 1\n", ""),
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_was_saved(solve, content):
    assert solve(content).results["optimize"].objective == pytest.approx(45.3568, abs=1e-4)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("maximize", "maximise", r"In \[optimize\]: There is no key 'maximise'. Did you mean 'maximize'"),
        ("[optimize]", "[optimise]", "Did you mean 'optimize'"),
        ("title", "titel", "Did you mean 'title'"),
        ('free = ["Q", "q"]', "", "key 'free' is missing"),
        ("starts = 1", 'starts = "many"', "starts = 'many' is not valid"),
        ("[0, 1]", "[0]", r"limits.phi = \[0\] is not valid"),
        ("[0, 1]", "[1, 0]", r"In \[optimize\]: The range of phi is reversed"),
        ("[0, 1]", "[0, None]", "line 11.*inf or -inf"),
        ('"6.85 °C"', '"6.85 bar"', r"In \[values\]: T_e is in K"),
        ('"6.85 °C"', "6.85 °C", "line 6.*in quotes"),
        ('"6.85 °C"', "280,5", "line 6.*decimal point"),
        ('"profit"', "“profit”", "straight quotes"),
        ("T_e =", "Te =", r"In \[values\]:.*Did you mean 'T_e'"),
        ('"flash"', '"flsh"', "Did you mean 'flash'"),
        ('"flash"', '"gone.py:build"', "no plant file"),
        ("[values]", '[options]\nfrom = "full"\n[values]', "Did you mean 'form'"),
        ("[values]", '[options]\nform = "ful"\n[values]', "Did you mean 'full'"),
        ("[values]", "[simulate]\ntimes = 10\n[values]", "times = 10 is not valid.*end = 10"),
        ("[values]", "[optimize]\n[values]", "double brackets"),
        ("format = 1", "format = 2", "this release reads format 1"),
        ("[0, 1]", "[" * 5000 + "]" * 5000, "nested"),
        ("T_e =", "a." * 5000 + "b =", "nested"),
        ("format = 1", "#" * 1_100_000, "the limit is 1 MB"),
    ],
    ids=lambda text: text[:16],
)
def test_a_mistake_names_the_file_and_the_cause(solve, right, wrong, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        solve(PROBLEM.replace(right, wrong))


def test_verbs_run_in_order_on_the_held_plant_and_may_start_at_a_result(solve):
    results = solve("""
        plant = "flash"
        values = { V = "700 L" }
        hold = { V = "q" }
        bounds = { Q = [0, "5 MW"] }

        [[optimize]]
        name = "most heat"
        maximize = "Q"
        free = "Q"

        [simulate]
        at = "most heat"
        times = { end = "1 min", points = 7 }
        signals = { Q = { 20.5 = "5.1 MW", "0.5 min" = 5e6 } }
    """).results
    assert list(results) == ["most heat", "simulate"]
    run = results["simulate"]
    assert run["M"].to_numpy() == pytest.approx(0.7 * 17000)
    assert run["c"].loc[:20].to_numpy() == pytest.approx(results["most heat"]["c"])
    assert run["c"][30] != pytest.approx(results["most heat"]["c"])
    assert run.table.index.to_numpy() == pytest.approx(np.arange(0, 61, 10))
