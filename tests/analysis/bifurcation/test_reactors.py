"""Diagrams of reactors, against published points and independently computed ones."""

import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import chemostat, cooled_cstr, exothermic_cstr
from tests.sketches import sketch, values


@pytest.fixture(scope="module")
def diagram():
    return cr.continuation(exothermic_cstr(), "D", (0, 0.3))


@pytest.mark.parametrize(
    ("B", "c", "folds", "hopfs", "frequencies"),
    [
        (14, 2, [0.088931846, 0.105738978], [0.130900045], [4.007775]),
        (17, 3, [0.117014750, 0.121901161], [0.120865720, 0.217080510], [0.652063, 5.529450]),
    ],
)
@pytest.mark.parametrize("span", [(0, 0.3), (1e-8, 1e4)])
def test_the_seven_points_of_the_exothermic_cstr_and_no_others(B, c, folds, hopfs, frequencies, span):
    found = cr.continuation(exothermic_cstr(B=B, c=c), "D", span)
    assert values(found.folds, "D") == pytest.approx(folds, abs=1e-9)
    assert values(found.hopfs, "D") == pytest.approx(hopfs, abs=1e-9)
    assert [hopf.frequency for hopf in found.hopfs] == pytest.approx(frequencies, abs=1e-6)
    assert len(found.points) == len(folds) + len(hopfs) and not found.stops
    assert found.table["D"].iloc[[0, -1]].tolist() == list(span)


def test_each_point_states_its_residual_and_critical_eigenvalues(diagram):
    (hopf,) = diagram.hopfs
    assert hopf.critical_eigenvalues == pytest.approx([4.007775j, -4.007775j], abs=1e-6)
    assert [abs(fold.critical_eigenvalues[0]) for fold in diagram.folds] == pytest.approx([0, 0], abs=1e-9)
    assert max(point.residual for point in diagram.points) < 1e-12


def test_every_row_is_steady_and_has_the_stability_of_its_jacobian(diagram):
    rows = diagram.table[diagram.table["point"] == ""]
    x, theta, D = rows["x"], rows["theta"], rows["D"]
    assert np.abs(D * (1 - x) * np.exp(theta) - x).max() < 1e-10
    trace, determinant = -1 / (1 - x) - 3 + 14 * x, 3 / (1 - x) - 14 * x
    assert (rows["stable"] == ((trace < 0) & (determinant > 0))).all()


def test_result_prints_plots_and_pickles(diagram):
    copy = pickle.loads(pickle.dumps(diagram))
    assert "supercritical" in repr(copy) and "Hopf point of exothermic CSTR: D = 0.1309" in repr(
        copy.hopfs[0]
    )
    assert copy.to_dict()["hopfs"][0]["frequency"] == pytest.approx(4.007775)
    (axes,) = copy.plot("theta").axes
    lines = [line for line in axes.lines if line.get_label() in ("stable", "unstable")]
    assert [line.get_linestyle() for line in lines[:: len(lines) - 1]] == ["-", "-"]
    dashed = np.concatenate([line.get_xdata() for line in lines if line.get_linestyle() == "--"])
    assert (dashed[0], dashed[-1]) == pytest.approx((0.105738978, 0.130900045))


def test_an_algebraic_rate_changes_nothing():
    def substituted(c, T, T_c):
        r = 7.2e10 * ca.exp(-8750 / T) * c
        return 1 - c - r, 350 - T + 209.2 * r + 2.092 * (T_c - T)

    ode = sketch(substituted, {"c": (0, 1), "T": (280, 500)}, T_c=300).replace(T=350)
    explicit, implicit = (cr.continuation(p, "T_c", (250, 350)) for p in (ode, cooled_cstr()))
    assert len(implicit.points) == 3
    assert values(implicit.points, "T_c") == pytest.approx(values(explicit.points, "T_c"), rel=1e-10)
    assert implicit.hopfs[0].lyapunov == pytest.approx(explicit.hopfs[0].lyapunov, rel=1e-7)
    assert [axes.get_ylabel() for axes in implicit.plot().axes] == ["c [mol/L]", "T [K]"]


def test_units_change_nothing():
    def awkward(x, t, p):
        rate = p * (1e-9 - x) * ca.exp((t - 1e5) / 10)
        return 1e-6 * (1e-9 * rate - x), 1e-6 * (140 * rate - 3 * (t - 1e5))

    plant = sketch(awkward, {"x": (0, 1e-9), "t": (1e5 - 1, 1e5 + 100)}, p=1e8).replace(x=0, t=1e5)
    found = cr.continuation(plant, "p", (1e6, 3e8))
    assert values(found.points) == pytest.approx([88931846, 105738978, 130900045], abs=1)
    assert found.hopfs[0].frequency == pytest.approx(4.007775e-6)


@pytest.mark.parametrize("speed", [1e9, 1e12])
def test_a_very_fast_intermediate_changes_nothing(speed):
    def balances(x, theta, r, p):
        return r - x, 14 * r - 3 * theta, speed * (p * (1 - x) * ca.exp(theta) - r)

    found = cr.continuation(sketch(balances, {"x": (0, 1), "theta": (0, 10), "r": (0, 1)}), "p", (0, 0.3))
    assert [point.kind for point in found.points] == ["fold", "fold", "Hopf point"]
    assert values(found.points) == pytest.approx([0.088931846, 0.105738978, 0.130900045], abs=1e-8)


def test_washout_is_a_branch_point_and_no_fold():
    def growth(S):
        return 0.53 * S / (0.12 + S + 0.4545 * S**2)

    found = cr.continuation(chemostat(), "D", (0, 1))
    assert values(found.folds, "D") == pytest.approx([growth(np.sqrt(0.12 / 0.4545))], rel=1e-10)
    assert values(found.branch_points, "D") == pytest.approx([growth(4.0)], rel=1e-8)
    washout = found.table[(found.table["X"] == 0) & (abs(found.table["D"] - growth(4.0)) > 1e-6)]
    assert (washout["stable"] == (washout["D"] > growth(4.0)))[washout["D"] > 0].all()
    assert [stop.reason for stop in found.stops] == ["bound"] and len(found.points) == 2


def test_copolymer_feed_scale():
    found = cr.continuation(cr.plants.copolymer().hold("V", by="q"), "alpha", (0.3, 2))
    assert [point.kind for point in found.points] == ["fold", "Hopf point", "fold"]
    assert values(found.points, "alpha") == pytest.approx([0.5800, 1.1148, 1.3899], abs=1e-4)
    assert values(found.points, "T") == pytest.approx([339.31, 386.65, 372.19], abs=0.01)
    assert found.hopfs[0].frequency == pytest.approx(0.05294, abs=1e-5) and found.hopfs[0].supercritical
    assert {stop.reason for stop in found.stops} == {"jump"} and "dT/dt jumps" in found.stops[0].message
    assert sorted(stop.state["alpha"] for stop in found.stops) == pytest.approx([0.5150, 0.7124], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "span", "branches", "where", "temperatures", "frequency"),
    [
        ("T_c", (275, 420), 2, [325.773, 330.466], [371.539, 364.909], 0.07364),
        ("q_e", (3, 200), 1, [6.409, 43.176, 47.205], [315.977, 373.331, 363.560], 0.10172),
    ],
)
def test_bulk_mma(name, span, branches, where, temperatures, frequency):
    found = cr.continuation(cr.plants.bulk_mma().hold("V", by="q"), name, span)
    assert values(found.points, name) == pytest.approx(where, abs=1e-3)
    assert values(found.points, "T") == pytest.approx(temperatures, abs=1e-3)
    (hopf,) = found.hopfs
    assert (hopf.frequency, hopf.criticality) == (pytest.approx(frequency, abs=1e-5), "subcritical")
    assert found.table["branch"].nunique() == branches


@pytest.mark.slow
def test_flash_folds_at_a_fixed_draw_only_with_more_heat_of_reaction():
    flash = cr.plants.flash().replace(q=800)
    assert not cr.continuation(flash, "Q", (0, 4e6)).folds
    (fold,) = cr.continuation(flash.replace(Theta=5000), "Q", (0, 5e6)).folds
    assert (fold["c"], fold["M"], fold["Q"]) == pytest.approx((0.559703, 12358.3, 1493190), rel=1e-5)


def test_a_loop_that_saturates_in_its_gain():
    plant = cooled_cstr().with_bounds(T_c=(299, 301))
    for integral in (False, True):
        law = cr.control.linearizing(plant, {"T": 350}, ["T_c"], {"T": 2.0}, integral=integral)
        found = cr.continuation(cr.connect(plant, law), "control.rate_T", (0, 20)).table
        held = found[(abs(found["T"] - 350) < 1e-3) & (found["control.rate_T"] > 1e-3)]
        assert held["stable"].all() and held["branch"].nunique() == 1 and held["control.rate_T"].max() == 20
        # With the coolant stuck on its upper limit, the cold state is one of the open loop.
        cold = cr.steady_states(plant.replace(T_c=301))[-1]["T"]
        assert np.isclose(found["T"], cold).any()


def two_tanks():
    def balances(x1, t1, x2, t2, p):
        first, second = p * (1 - x1) * ca.exp(t1), 0.2 * p * (1 - x2) * ca.exp(t2)
        return first - x1, 14 * first - 3 * t1, 0.1 * x1 - x2 + second, 0.1 * t1 + 22 * second - 3 * t2

    return sketch(balances, {"x1": (0, 1), "t1": (0, 10), "x2": (0, 1), "t2": (0, 10)}, p=0.1)


@pytest.mark.parametrize(
    ("make", "name", "span"),
    [
        (lambda rng: exothermic_cstr(B=rng.uniform(13, 22), c=rng.uniform(1, 2)), "D", (0.01, 0.15)),
        (lambda rng: chemostat().replace(S_in=rng.uniform(1, 8)), "D", (0.01, 0.5)),
        pytest.param(lambda rng: cooled_cstr(), "T_c", (290, 310), marks=pytest.mark.slow),
        pytest.param(lambda rng: two_tanks(), "p", (0.05, 0.2), marks=pytest.mark.slow),
        pytest.param(
            lambda rng: cr.plants.copolymer().hold("V", "q"), "alpha", (0.4, 1.6), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda rng: cr.plants.bulk_mma().hold("V", "q"), "T_c", (290, 340), marks=pytest.mark.slow
        ),
    ],
)
def test_the_diagram_has_as_many_branches_as_there_are_steady_states(make, name, span):
    rng = np.random.default_rng(4)
    plant = make(rng)
    branches = cr.continuation(plant, name, span).table.groupby("branch")[name]
    for value in rng.uniform(*span, 8):
        crossings = sum(np.count_nonzero(np.diff(along.to_numpy() > value)) for _, along in branches)
        assert crossings == len(cr.steady_states(plant.replace({name: value}))), value
