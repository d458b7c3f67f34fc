"""Diagrams whose every feature is known in closed form."""

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import cooled_cstr, exothermic_cstr
from tests.sketches import sketch, values

LINE, PLANE, QUADRANT = {"x": (-5, 5)}, dict.fromkeys("xy"), dict.fromkeys("xy", (0, None))


@pytest.mark.parametrize("slope", [1e-2, 1e-6])
def test_a_narrow_hysteresis_loop(slope):
    found = cr.continuation(
        sketch(lambda x, p: p - 0.3 + slope * (x - 0.37) - (x - 0.37) ** 3, LINE), "p", (-5, 5)
    )
    assert np.array(values(found.points, "x")) - 0.37 == pytest.approx(np.sqrt(slope / 3) * np.array([1, -1]))


def test_a_loop_that_has_just_closed_has_no_folds():
    found = cr.continuation(exothermic_cstr(B=12), "D", (0, 1))
    assert [point.kind for point in found.points] == ["Hopf point"] * 2


@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_an_isola_beside_a_branch(radius):
    plant = sketch(lambda x, p: (radius**2 - (x - 2) ** 2 - (p - 0.7) ** 2) * (x + 1 + 0.2 * p), LINE)
    found = cr.continuation(plant, "p", (-3, 3))
    assert values(found.points) == pytest.approx([0.7 - radius, 0.7 + radius], abs=1e-9)
    isola = found.table[found.table["x"] > 1]
    assert isola["branch"].nunique() == 1 and found.table["branch"].nunique() == 2
    assert isola[["p", "x"]].iloc[0].tolist() == pytest.approx(isola[["p", "x"]].iloc[-1].tolist())


@pytest.mark.parametrize("decay", [0.05, 0.062499])
def test_the_isola_of_gray_and_scott_with_a_chain_of_products(decay):
    def balances(a, b, c, d, e, p):
        rate = a * b**2
        return (
            (1 - a) / p - rate,
            rate - b / p - decay * b,
            decay * b - c / p - c**2,
            c**2 - d / p - d,
            d - e / p,
        )

    found = cr.continuation(sketch(balances, dict.fromkeys("abcde", (0, None)), p=1), "p", (0.1, 1e4))
    assert values(found.folds) == pytest.approx(sorted(np.roots([4 * decay**2, 8 * decay - 1, 4])), rel=1e-9)


def test_the_mushroom_of_gray_and_scott():
    plant = sketch(
        lambda x, y, p: ((1 - x) / p - x * y**2, (1 / 15 - y) / p + x * y**2 - 0.06 * y), QUADRANT, p=1
    )
    found = cr.continuation(plant, "p", (0.1, 1e4))
    assert len(found.folds) == 4 and found.table["branch"].nunique() == 1
    for fold in found.folds:
        # The balance of A is a cubic in its conversion, which has a double root at a fold.
        cubic = fold["p"] * np.poly1d([-1, 1]) * np.poly1d([1, 1 / 15]) ** 2 / (1 + 0.06 * fold["p"]) ** 2
        cubic -= np.poly1d([1, 0])
        assert (cubic(1 - fold["x"]), cubic.deriv()(1 - fold["x"])) == pytest.approx((0, 0), abs=1e-10)


@pytest.mark.parametrize(
    ("rate", "folds"),
    [
        (lambda x, p: p * x - x**2, []),
        (lambda x, p: p * x - x**3, []),
        (lambda x, p: p * x + x**3 - x**5, [-0.25, -0.25]),
    ],
)
def test_crossings_and_forks_are_listed_once_and_not_as_folds(rate, folds):
    found = cr.continuation(sketch(rate, LINE), "p", (-1, 2))
    assert values(found.branch_points) == pytest.approx([0], abs=1e-8)
    assert values(found.folds) == pytest.approx(folds) and found.table["branch"].nunique() == 2


def test_branches_that_nearly_cross_are_kept_apart():
    found = cr.continuation(sketch(lambda x, p: p * x - x**2 - 1e-8, LINE), "p", (-1, 2))
    assert values(found.points) == values(found.folds) == pytest.approx([-2e-4, 2e-4])


def oscillator(growth, cubic):
    def rates(x, y, p):
        radial = growth(p) + cubic * (x**2 + y**2)
        return radial * x - 2 * y, radial * y + 2 * x

    return sketch(rates, PLANE)


def test_a_close_pair_of_hopf_points():
    found = cr.continuation(oscillator(lambda p: 1e-6 - (p - 0.321) ** 2, -1), "p", (-3, 3))
    assert values(found.hopfs) == pytest.approx([0.320, 0.322], abs=1e-10)


@pytest.mark.parametrize(
    ("cubic", "word"), [(-1.5, "supercritical"), (0.5, "subcritical"), (0, "degenerate")]
)
def test_criticality_of_the_normal_form(cubic, word):
    (hopf,) = cr.continuation(oscillator(lambda p: p, cubic), "p", (-1, 2)).hopfs
    assert (hopf.lyapunov, hopf.period, hopf.criticality) == (
        pytest.approx(cubic),
        pytest.approx(np.pi),
        word,
    )


def test_criticality_from_quadratic_terms():
    """Guckenheimer and Holmes (1983): here 16 a = f_xy (f_xx + f_yy) - f_xx g_xx = -4, and l₁ = 2a/ω."""
    plant = sketch(
        lambda x, y, p: (p * x - y + x**2 + x * y, x + p * y + 1.5 * x**2), dict.fromkeys("xy", (-0.1, 0.1))
    )
    (hopf,) = cr.continuation(plant, "p", (-0.5, 0.5)).hopfs
    assert hopf.lyapunov == pytest.approx(-0.5)


def test_both_subcritical_points_of_the_lorenz_system():
    plant = sketch(
        lambda x, y, z, p: (10 * (y - x), x * (p - z) - y, x * y - 8 / 3 * z), dict.fromkeys("xyz")
    )
    found = cr.continuation(plant, "p", (0, 30))
    assert values(found.points) == pytest.approx([1, 470 / 19, 470 / 19])
    assert [hopf.criticality for hopf in found.hopfs] == ["subcritical"] * 2


def test_a_centre_is_not_a_row_of_hopf_points():
    assert not cr.continuation(
        sketch(lambda x, y, p: (x * (p - y), y * (x - 1)), QUADRANT), "p", (0.5, 3)
    ).points


@pytest.mark.parametrize(("gain", "corner"), [(3, 2 / 3), (1000, 0.999)])
def test_a_clip_turns_the_branch_at_corners(gain, corner):
    found = cr.continuation(
        sketch(lambda x, p: ca.fmin(1, ca.fmax(-1, gain * (x + p))) - x, LINE), "p", (-5, 5)
    )
    assert values(found.points) == values(found.corners) == pytest.approx([-corner, corner], abs=1e-7)
    assert found.table["branch"].nunique() == 1


def test_a_plant_without_states():
    found = cr.continuation(sketch(lambda z, p: p + z - z**3, {}, {"z": None}), "p", (-1, 1))
    assert values(found.folds) == pytest.approx(np.array([-2, 2]) / 27**0.5)
    assert "fold" in repr(found) and found.plot().axes[0].get_ylabel() == "z"


@pytest.mark.parametrize(
    ("rate", "reason", "places"),
    [
        (lambda x, p: p - x - ca.if_else(x > 1, 1e-3, 0), "jump", [1, 1.001]),
        (lambda x, p: 1 - p * x, "unbounded", [0, 0]),
    ],
)
def test_a_branch_that_stops_says_where_and_why(rate, reason, places):
    stops = cr.continuation(sketch(rate, {"x": None}, p=1), "p", (-1, 2)).stops
    assert [stop.reason for stop in stops] == [reason] * 2
    assert sorted(stop.state["p"] for stop in stops) == pytest.approx(places, abs=1e-6)


def test_the_bound_of_an_output_ends_a_branch():
    (stop,) = cr.continuation(cooled_cstr().with_bounds(conversion=(0, 0.2)), "T_c", (250, 350)).stops
    assert "conversion reaches its bound" in stop.message and stop.state["c"] == pytest.approx(0.8)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_range_that_leaves_the_domain_warns_and_keeps_the_branch(bounds):
    with pytest.warns(
        UserWarning, match=r"stops at p = 1 .*leaves the model's domain.*dx/dt is not a number"
    ):
        table = cr.continuation(sketch(lambda x, p: ca.sqrt(1 - p) - x, {"x": bounds}), "p", (-1, 2)).table
    assert (table["p"].min(), table["p"].max()) == pytest.approx((-1, 1))


def test_a_range_wholly_outside_the_domain():
    with pytest.raises(cr.SolveError, match=r"No steady state.*from 2 to 3.*domain"):
        cr.continuation(sketch(lambda x, p: ca.sqrt(1 - p) - x, LINE), "p", (2, 3))


@pytest.mark.parametrize(
    ("name", "span", "message"),
    [
        ("T_c", (300, 300), "range of T_c is empty"),
        ("T_c", (320, 280), "range of T_c is reversed"),
        ("T_c", (280, None), "two finite ends"),
        ("T_c", (280, np.nan), "T_c"),
        ("T_c", 300, "as a pair"),
        ("Tc", (280, 320), "Did you mean 'T_c'"),
        ("T", (280, 320), "role 'state'"),
    ],
)
def test_bad_input(name, span, message):
    with pytest.raises(cr.InputError, match=message):
        cr.continuation(cooled_cstr(), name, span)


def test_a_parameter_without_effect_and_a_free_level_are_refused():
    with pytest.raises(cr.InputError, match=r"do not depend on price.*choices are: p"):
        cr.continuation(sketch(lambda x, p, price: p - x, LINE, p=0, price=1), "price", (0, 2))
    with pytest.raises(cr.InputError, match="pure integrator"):
        cr.continuation(sketch(lambda x, y, p: (p - x, 1 - p), PLANE), "p", (0, 2))


@pytest.mark.parametrize("name", ["branch", "stable", "point"])
def test_a_state_named_as_a_column_of_the_diagram_is_refused(name):
    plant = sketch(lambda **values: values["p"] - values[name], {name: (-5, 5)})
    with pytest.raises(cr.InputError, match=f"needs the name '{name}'"):
        cr.continuation(plant, "p", (0, 1))


def test_so_are_those_named_as_a_column_of_a_curve_or_a_portrait():
    plant = sketch(lambda x, p, residual: p + residual - x**2, LINE, p=1, residual=0)
    (fold,) = cr.continuation(plant, "p", (-1, 1)).folds
    with pytest.raises(cr.InputError, match="needs the name 'residual'"):
        cr.bifurcation_curve(fold, {"p": (-1, 1), "residual": (-1, 1)})
    with pytest.raises(cr.InputError, match="needs the name 'kind'"):
        cr.phase_portrait(sketch(lambda x, kind, p: (-x, -kind), {"x": None, "kind": None}))


def test_the_summary_is_narrow_and_the_table_of_points_states_their_accuracy():
    found = cr.continuation(cooled_cstr(), "T_c", (280, 320))
    assert "residual" not in repr(found) and max(map(len, repr(found).splitlines())) < 80
    points = found.tables()["points"]
    assert (points["residual"] < 1e-9).all()
    assert np.abs(np.real(points["critical eigenvalue"].to_numpy())).max() < 1e-8
