import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import PchipInterpolator

import casadi_reactors as cr

POINTS, VALUES = [0.0, 1.0, 1.5, 4.0, 5.0], [1.0, 2.0, 6.0, 6.0, 7.0]
OUTSIDE = "table 'curve' is read at .*, outside its range of 0 to 5 m"


def filling(table=lambda b, h: b.lookup(h, POINTS, VALUES, name="curve")):
    """The level h follows u, and y is a table of it."""
    b = cr.PlantBuilder()
    h = b.state("h", 1.0, "m", (-10, 10))
    b.ode(h, b.parameter("gain", 1.0) * b.input("u", 2.0, bounds=(0, 8)) - h)
    b.output("y", table(b, h))
    return b.build()


def spline(_, h):
    grid = np.linspace(0, 5, 6)
    return ca.interpolant("curve", "bspline", [grid], grid + grid**2)(h)


@pytest.mark.parametrize("h", [*POINTS, 0.3, 1.2, 3.0, 4.9])
def test_value_and_slope_are_those_of_pchip_also_on_the_points(h):
    plant, truth = filling().replace(h=h), PchipInterpolator(POINTS, VALUES)
    assert plant["y"] == pytest.approx(truth(h))
    x = plant.equations.x
    slope = ca.Function("slope", [x], [ca.jacobian(plant.expression("y"), x)])
    assert float(slope(h)) == pytest.approx(truth(h, 1), abs=1e-12)


def test_a_run_does_not_step_over_a_narrow_peak():
    """With zero slopes at its three points, the peak has the area of its triangle."""
    b = cr.PlantBuilder()
    z, total = b.state("z", 0.0), b.state("total", 0.0, scale=1)
    b.ode(z, 1)
    b.ode(total, b.lookup(z, [0, 71.3, 71.31, 71.32, 100], [0, 0, 100, 0, 0]))
    assert cr.simulate(b.build(), [0, 99])["total"][99] == pytest.approx(1, rel=1e-5)


def test_a_steady_state_through_a_table_is_proved_to_be_the_only_one():
    b = cr.PlantBuilder()
    x, grid = b.state("x", 0.0, bounds=(0, 10)), np.linspace(0, 10, 21)
    b.ode(x, b.lookup(x, grid, np.exp(-grid / 3)) - 0.1)
    states = cr.steady_states(b.build())
    assert states.complete and [state["x"] for state in states] == pytest.approx([3 * np.log(10)], rel=1e-4)


def test_the_ends_are_held():
    assert [filling().replace(h=h)["y"] for h in (-3, 9)] == pytest.approx([1, 7])


def fitted(plant, top):
    """Synthetic: the level on its way to the top, read to three decimals."""
    t = np.linspace(0, 6, 9)
    data = pd.DataFrame({"time": t, "u": top, "h": np.round(top + (1 - top) * np.exp(-t), 3)})
    return cr.fit(plant.replace(gain=0.8), data, "gain", starts=1)


ANSWERS = {
    "fit": fitted,
    "predict": lambda plant, top: fitted(plant, 4).predict({"time": [0, 9], "u": top - 0.1}),
    "simulate": lambda plant, top: cr.simulate(plant, [0, 40], {"u": {0: top, 20: 1}}),
    "steady_states": lambda plant, top: cr.steady_states(plant.replace(u=top), starts=2),
    "optimize": lambda plant, top: cr.optimize(plant, maximize="h", free={"u": (1, top)}, starts=1),
    "continuation": lambda plant, top: cr.continuation(plant, "u", (1, top), starts=2),
    "optimal_control": lambda plant, top: cr.optimal_control(
        plant, 9, {"u": (1, top)}, maximize="h", intervals=2
    ),
}


@pytest.mark.parametrize("verb", ANSWERS)
def test_only_an_answer_outside_the_table_warns(verb):
    ANSWERS[verb](filling(), 5)
    with pytest.warns(UserWarning, match=OUTSIDE) as caught:
        answer = ANSWERS[verb](filling(), 7)
    assert str(caught[-1].message) in answer.notes


@pytest.mark.parametrize("verb", ["simulate", "steady_states"])
def test_a_spline_of_casadi_is_said_to_read_zero_outside_its_grid(verb):
    ANSWERS[verb](filling(spline).replace(h=0), 4)
    ANSWERS[verb](filling(lambda b, h: ca.if_else(h < 5, spline(b, h), 30)), 7)
    with pytest.warns(UserWarning, match="spline table 'curve' reads zero at"):
        ANSWERS[verb](filling(spline), 7)


def test_a_table_takes_a_vector_and_names_the_element():
    b = cr.PlantBuilder()
    b.output("y", b.lookup(b.input("x", [1.0, 6.0]), pd.Series(POINTS), VALUES))
    with pytest.warns(UserWarning, match=r"table 'R1.table\[1\]' is read at 6"):
        assert list(cr.simulate(b.build().named("R1"), [0])["R1.y"].iloc[0]) == pytest.approx([2, 7])


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "table 'cp' is not sorted: .* 2 is followed by 1"),
        ([0, 1, 1], [1, 2, 3], "table 'cp' is not sorted"),
        ([0, 1, 2], [1, 2], "table 'cp' .* 3 points and 2 values"),
        ([0, 1], [1, np.nan], "Row 2 of the table 'cp'"),
        (["a", "b"], [1, 2], "table 'cp' must be lists of numbers"),
    ],
)
def test_a_wrong_table_is_named(points, values, message):
    with pytest.raises(cr.InputError, match=message):
        filling(lambda b, h: b.lookup(h, points, values, name="cp"))


def test_a_curve_of_folds_and_a_portrait_warn_outside_the_table():
    b = cr.PlantBuilder()
    x, y = b.state("x", 1.0, bounds=(-4, 4)), b.state("y", 0.0, "m", (-1, 9))
    b.ode([x, y], [b.input("a", 1.0) - y - x**2, b.input("u", 1.0) - y])
    b.output("read", b.lookup(y, POINTS, VALUES, name="curve"))
    fold = cr.continuation(b.build(), "a", (0, 9)).folds[0]
    with pytest.warns(UserWarning, match=OUTSIDE):
        cr.bifurcation_curve(fold, {"a": (0, 9), "u": (0.5, 7)})
    with pytest.warns(UserWarning, match=OUTSIDE):
        cr.phase_portrait(b.build().replace(a=2), {"x": (-2, 2), "y": (0, 8)})


def test_a_design_that_measures_outside_the_table_warns():
    b = cr.PlantBuilder()
    T = b.input("T", 1.0)
    b.output("rate", b.parameter("k", 1.0) * T * b.lookup(T, [0, 1, 2], [1, 2, 3]))
    with pytest.warns(UserWarning, match="table"):
        cr.design_experiment(b.build(), ["k"], "rate", {"T": (0, 5)}, sigma=0.1)
