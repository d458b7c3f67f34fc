"""Optimal control over many decades: of a residue, of growth, of the ranges given. All have closed forms."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import casadi_reactors as cr
from casadi_reactors.optimization.trajectory import search
from tests.control_problems import first_order

FOUR_DIGITS = 5e-5
FEW = {"intervals": 3, "starts": 2}


def near(expected):
    return pytest.approx(expected, rel=FOUR_DIGITS, abs=0)


def stripper(matrix, start, algebraic=False):
    """dm/dt = steam · matrix m. The least ∫steam³ for a given ∫steam is that of a constant flow."""
    b = cr.PlantBuilder()
    m, steam = b.state("m", np.array(start), bounds=(0, None)), b.input("steam", 0.2, bounds=(0, 5))
    rates = steam * ca.DM(matrix) @ m
    if algebraic:
        flux = b.algebraic("flux", np.zeros(len(start)))
        b.equation(flux - rates)
    b.ode(m, flux if algebraic else rates)
    b.ode(b.state("bill", 0.0), steam**3)
    return b.build()


@pytest.mark.parametrize(
    ("matrix", "start", "algebraic"),
    [
        ([[-25.0]], [300.0], False),
        ([[-25.0]], [300.0], True),
        ([[-40.0, 10], [40, -70]], [300.0, 0], False),
        ([[-20.0, 0], [0, -12]], [300.0, 1e-3], False),
    ],
    ids=["alone", "algebraic rate", "two phases", "two populations"],
)
def test_the_least_residue_has_four_digits(matrix, start, algebraic):
    plant = stripper(matrix, start, algebraic)
    best = cr.optimal_control(plant, 1, "steam", minimize="sum(m)", final="bill <= 8", **FEW)
    left = expm(2 * np.array(matrix)) @ start
    assert best.objective == near(left.sum())
    assert best["m[0]"].iloc[-1] == near(left[0])
    assert best.controls["steam"].to_numpy() == near(2)


@pytest.mark.parametrize("limit", ["m[0] <= 3e-58", "log10(m[0]/300) <= -60", {"m[0]/3": 1e-58}])
def test_a_final_limit_sixty_decades_down_binds(limit):
    best = cr.optimal_control(stripper([[-50.0]], [300.0]), 1, "steam", minimize="bill", final=limit, **FEW)
    assert best.objective == near((np.log(1e60) / 50) ** 3)


@pytest.mark.slow
def test_a_residue_is_weighed_against_another_cost():
    best = cr.optimal_control(stripper([[-25.0]], [1.0]), 1, "steam", minimize="1e18*m[0] + bill", **FEW)
    assert best.objective == near(minimize_scalar(lambda u: 1e18 * np.exp(-25 * u) + u**3, bounds=(1, 3)).fun)


@pytest.mark.slow
def test_a_residue_out_of_reach_is_named_as_it_was_written():
    with pytest.raises(
        cr.SolveError, match=r"m\[0\] reaches 1.92\d*e-22 \(wanted at most 1e-25\)"
    ) as failure:
        cr.optimal_control(stripper([[-10.0]], [1.0]), 1, "steam", minimize="bill", final="m <= 1e-25", **FEW)
    assert failure.value.partial["m[0]"].iloc[-1] == pytest.approx(np.exp(-50), rel=1e-3, abs=0)


def test_a_residue_that_a_control_feeds_is_said_to_be_unresolved():
    with pytest.warns(UserWarning, match="residue of x that is too small"):
        best = cr.optimal_control(first_order(-4, bounds=(0, 1)), 8, "u", minimize="x", **FEW)
    assert best.errors["objective"] > 1e-2


@pytest.mark.parametrize("goal", ["x", "x^2"])
def test_an_optimum_of_zero_is_no_residue(goal):
    plant = first_order(-4, bounds=(-1, 1)).with_bounds(x=(0, None))
    assert cr.optimal_control(plant, 8, "u", minimize=goal, **FEW).objective == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_the_gentlest_kill_is_a_flash_far_shorter_than_a_first_interval():
    """The kill goes with heat² and the damage with heat, so all of it is done at the greatest heat."""
    b = cr.PlantBuilder()
    heat, cells = b.input("heat", 5.0, bounds=(0, 100)), b.state("cells", 1e9)
    b.ode(cells, -(heat**2) * cells)
    b.ode(b.state("damage", 0.0), heat)
    best = cr.optimal_control(b.build(), 1, "heat", minimize="damage", final="cells <= 1e-3")
    assert best.objective == pytest.approx(np.log(1e12) / 100, rel=1e-4)


def dissolver(order):
    """A solid that is gone after 8^(1 - order) / (1 - order) at full speed."""
    b = cr.PlantBuilder()
    mass = b.state("mass", 8.0, bounds=(0, None))
    b.ode(mass, -b.input("speed", 0.3, bounds=(0, 1)) * mass**order)
    return b.build()


@pytest.mark.parametrize("order", [0.4, pytest.param(2 / 3, marks=pytest.mark.slow)])
def test_the_least_time_in_which_a_state_runs_out(order):
    best = cr.optimal_control(dissolver(order), (0, 500), "speed", minimize="t", final={"mass": 0}, **FEW)
    assert best.objective == near(8 ** (1 - order) / (1 - order))


@pytest.mark.slow
def test_a_state_that_hardly_runs_out_warns():
    with pytest.warns(UserWarning, match="last traces are left|starts failed") as caught:
        best = cr.optimal_control(dissolver(0.8), (0, 50), "speed", minimize="t", final={"mass": 0})
    assert any("last traces" in str(each.message) for each in caught)
    assert best.objective == pytest.approx(8**0.2 / 0.2, rel=1e-2)


@pytest.mark.slow
def test_a_plant_that_would_grow_by_e_to_the_6000_has_the_riccati_cost():
    best = cr.optimal_control(first_order(3), 2000, "u", running_cost="4*x^2 + u^2")
    assert best.objective == near(3 + np.sqrt(13))


@pytest.mark.slow
def test_a_guess_that_runs_away_leaves_no_false_optimum():
    best = cr.optimal_control(
        first_order(2, bounds=(-30, 30)), 6, "u", running_cost="x^2 + u^2", intervals=12
    )
    assert best.search.startswith("6 starts met one optimum.")


def test_every_start_converges_on_a_horizon_far_too_long():
    """The intermediate peaks at t = ln 2, at a quarter of the charge."""
    b = cr.PlantBuilder()
    first, second = b.state("first", 1.0), b.state("second", 0.0)
    b.ode(first, -first)
    b.ode(second, first - 2 * second)
    best = cr.optimal_control(
        b.build(), (0, 2e4), [], design={"first": (1, 6)}, maximize="second", intervals=1
    )
    assert (best.objective, best.horizon) == near((1.5, np.log(2)))
    assert "failed" not in best.search


def test_every_start_converges_with_a_pump_far_too_large():
    """The vessel is best filled at once, and ∫ 1 - 1/volume then tends to 2/3 of the time."""
    b = cr.PlantBuilder()
    volume = b.state("volume", 1.0)
    b.ode(volume, b.input("flow", 0.1, bounds=(0, 1e5)))
    b.ode(b.state("made", 0.0), 1 - 1 / volume)
    best = cr.optimal_control(b.build(), 4, "flow", maximize="made", limits="volume <= 3", intervals=4)
    assert best.objective == near(1 - np.log(3) / 2 + 2)
    assert "failed" not in best.search


def test_a_solver_that_fails_does_not_blame_limits_that_a_start_meets(monkeypatch):
    for name in ("COLD", "BRIEF_COLD", "LOCAL"):
        monkeypatch.setattr(search, name, dataclasses.replace(getattr(search, name), iterations=0))
    with pytest.raises(cr.SolveError, match="although the limits can be met"):
        cr.optimal_control(first_order(-1), 1, "u", running_cost="(u - 1)^2", final="x <= 0.5", **FEW)
