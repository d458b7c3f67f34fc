"""[sweep] in problem files, on a tank whose answers are known."""

import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors.errors import InputError
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem
from tests.conftest import ROOT

TANK = """
import casadi_reactors as cr

def build():
    b = cr.PlantBuilder("tank", time_unit="min")
    c, k = b.state("c", 1.0, "mol/L", (0, 2)), b.parameter("k", 1.0, "1/min", (0, None))
    b.ode(c, b.input("feed", 0.0, "mol/(L min)") - k * c)
    return b.build()
"""
SIMULATE = "[sweep.simulate]\ntimes = [0, 1]"


def run(folder, keys, verb=SIMULATE, workers=0):
    (folder / "tank.py").write_text(TANK)
    (folder / "study.toml").write_text(f'plant = "tank.py"\n[sweep]\nworkers = {workers}\n{keys}\n{verb}\n')
    return run_problem(read_problem(folder / "study.toml")).results["sweep"]


def test_a_grid_with_units_runs_in_a_worker_and_resumes(tmp_path):
    keys = 'grid = { k = { start = 0, end = "120 1/h", points = 3 }, c = [1, 2] }\nsave = "saved.jsonl"'
    for _ in range(2):
        result = run(tmp_path, keys + '\ncollect = { left = "values.c.end" }', workers=1)
        np.testing.assert_allclose(
            result.table["left"], np.outer(np.exp([0, -1, -2]), [1, 2]).flat, rtol=1e-6
        )
    assert list(result.tables()["cases"])[:3] == ["k [1/min]", "c [mol/L]", "left [mol/L]"]
    assert result.to_dict()["statistics"]["left"]["max"] == pytest.approx(2)


def test_random_values_stay_within_their_bounds(tmp_path):
    result = run(tmp_path, "random = { k = { relative_sigma = 2 }, feed = [0, 0.1] }\ncount = 40")
    k, feed = result.table["k"], result.table["feed"]
    assert k.min() > 0
    np.testing.assert_allclose(
        result.table["values.c.end"], feed / k + (1 - feed / k) * np.exp(-k), rtol=1e-5
    )


def test_a_table_of_cases_in_which_one_fails(tmp_path):
    (tmp_path / "cases.csv").write_text("feed;k [1/h]\n1;120\n0,5;\n9;60\n")
    keys = 'table = { path = "cases.csv", decimal = "," }\ncollect = { level = "states.0.values.c" }'
    result = run(tmp_path, keys, "[sweep.steady_states]")
    np.testing.assert_allclose(result.table["level"], [0.5, 0.5, np.nan])
    assert "2 of 3 cases solved" in repr(result)
    assert [ax.get_ylabel() for ax in result.plot().axes] == ["level [mol/L]"] * 2


@pytest.mark.parametrize(
    ("keys", "verb", "message"),
    [
        ("", SIMULATE, "exactly one of grid"),
        ("grid = { k = [1] }", "", "exactly one verb"),
        ("gird = { k = [1] }", SIMULATE, "Did you mean 'grid'"),
        ("grid = { kk = [1] }", SIMULATE, "Did you mean 'k'"),
        ("grid = { k = 1 }", SIMULATE, "Give k a list"),
        ("grid = { k = [1] }", "[sweep.simulate]\ntime = [1]", r"sweep.simulate.*Did you mean 'times'"),
        ('grid = { k = [1] }\ncollect = "values.c.ends"', SIMULATE, "Did you mean 'values.c.end'"),
        ("random = { feed = { relative_sigma = 0.1 } }", SIMULATE, "feed is zero"),
        ("random = { k = [0, 1] }\ncount = 2000000", SIMULATE, "the limit is"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, verb, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, keys, verb)


@pytest.mark.slow
def test_the_flash_keeps_its_composition_exactly_while_it_boils():
    table = run_problem(read_problem(ROOT / "problems/flash_robustness.toml")).results["sweep"].table
    nominal = cr.plants.flash()
    for name in "TV":
        np.testing.assert_allclose(table[f"final {name}"], nominal[name], rtol=1e-6)
    # Without vapour the drum is a stirred tank; with it, the temperature fixes the composition.
    damkoehler = table["k0"] * np.exp(-nominal["E"] / nominal["T"]) * nominal["M"] / nominal["q_e"]
    np.testing.assert_allclose(table["final c"], np.minimum(1 / (1 + damkoehler), nominal["c"]), rtol=1e-5)
    assert table["final vapour flow"][table["k0"] > 1.01 * nominal["k0"]].max() < 1e-6
