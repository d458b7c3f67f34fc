"""What a diagram gives at one value, and diagrams that reach over many decades or keep a total."""

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import cooled_cstr
from tests.sketches import sketch, values


@pytest.mark.parametrize("span", [(1e-25, 1), (0, 1)])
def test_folds_that_lie_twenty_decades_apart(span):
    """Heat removal θ against p (A - θ) exp(θ) has its folds where θ² - A θ + A = 0."""
    A = 55
    diagram = cr.continuation(sketch(lambda x, p: p * (A - x) * ca.exp(x) - x, {"x": (0, A)}), "p", span)
    turns = np.roots([1, -A, A])
    assert values(diagram.points) == pytest.approx(turns / (A - turns) * np.exp(-turns), rel=1e-8, abs=0)
    assert len(diagram.folds) == 2 and len(diagram.at(1e-20)) == 3


@pytest.mark.parametrize("p", [-1, 0, 0.2, 2 / 27**0.5 - 1e-9])
def test_the_states_at_one_value_are_the_roots_of_the_cubic(p):
    diagram = cr.continuation(sketch(lambda x, p: p + x - x**3, {"x": None}), "p", (-1, 1), starts=32)
    roots = np.roots([-1, 0, 1, p])
    assert values(diagram.at(p, prove=False), "x") == pytest.approx(np.sort(roots[roots.imag == 0].real))


def test_a_value_may_have_a_unit_and_must_lie_in_the_span():
    diagram = cr.continuation(cooled_cstr(), "T_c", (290, 310), starts=32)
    states = diagram.at("26.85 degC")
    assert len(states) == 3 and states.complete and states[0]["T_c"] == pytest.approx(300)
    with pytest.raises(cr.InputError, match="to 310, not 320"):
        diagram.at(320)


def test_a_closed_vessel_is_followed_at_its_initial_total():
    plant = sketch(lambda x, y, p: (y - p * x, p * x - y), dict.fromkeys("xy", (0, None)), p=1)
    diagram = cr.continuation(plant, "p", (0.1, 5), starts=16)
    assert diagram.table["x"].to_numpy() == pytest.approx(1 / (1 + diagram.table["p"]))
    assert diagram.table["stable"].all() and "x + y = 1" in repr(diagram)


def test_a_branch_whose_stability_cannot_be_told_says_so():
    centre = sketch(lambda x, y, p: (y, p - x), dict.fromkeys("xy"))
    assert "cannot tell" in repr(cr.continuation(centre, "p", (0, 1), starts=8))


def test_the_continuum_at_no_flow_gives_no_folds():
    b = cr.PlantBuilder()
    A, B, q = b.state("A", 1.0, bounds=(0, None)), b.state("B", 0.0, bounds=(0, None)), b.input("q", 0.0)
    b.ode([A, B], [q * (2 - A) - A + B, A - B - q * B])
    diagram = cr.continuation(b.build(), "q", (0, 1))
    assert not diagram.folds
    np.testing.assert_allclose(diagram.table["B"], 2 / (2 + diagram.table["q"]), rtol=1e-3)
