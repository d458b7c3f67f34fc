"""Limit cycles and their families.

The normal forms have closed forms. The other periods, extremes and multipliers were computed by single
shooting with SciPy's DOP853 at a tolerance of 1e-12, and the ends of families by a separate collocation.
"""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casadi_reactors as cr
from tests.reference_plants import cooled_cstr, exothermic_cstr, lag
from tests.sketches import sketch, values


def tank(D=0.1, B=14, c=2):
    return exothermic_cstr(D, B, c).with_bounds(theta=(0, 20))


def circling(growth, turning=lambda x, y, p: 1, p=0.0):
    """r' = r growth(r², p), at an angular speed of ``turning``."""

    def rates(x, y, p):
        radial, angular = growth(x**2 + y**2, p), turning(x, y, p)
        return radial * x - angular * y, radial * y + angular * x

    return sketch(rates, dict.fromkeys("xy"), p=p)


def roessler(c):
    return sketch(lambda x, y, z, p: (-y - z, x + 0.2 * y, 0.2 + z * (x - p)), dict.fromkeys("xyz"), p=c)


def van_der_pol(mu):
    return sketch(lambda x, y, p: (y, p * (1 - x**2) * y - x), dict.fromkeys("xy"), p=mu)


@pytest.mark.parametrize(
    ("plant", "name", "period", "extremes", "multiplier"),
    [
        (lambda: tank(0.12), "theta", 2.672766140, (2.6828347, 6.9444393), 2.1154045e-6),
        (lambda: tank(0.11), "theta", 7.48172484, (0.9173372, 9.8991667), 0),
        (lambda: tank(0.2, 17, 3), "theta", 1.357283821, (2.9737107, 5.4202256), 0.07652389),
        (lambda: tank(0.15, 17, 3), "theta", 3.462696656, (0.9348584, 11.5749511), 0),
        (lambda: cooled_cstr().replace(T_c=305), "T", 2.192900831, (362.450990, 405.450729), 0.09856036),
        (lambda: cooled_cstr().replace(T_c=304), "T", 8.420735244, (332.279594, 466.831969), 0),
        (lambda: van_der_pol(1), "x", 6.663286859, (-2.0086199, 2.0086199), 8.596951e-4),
    ],
)
def test_period_extremes_and_multiplier(plant, name, period, extremes, multiplier):
    cycle = cr.limit_cycle(plant())
    assert cycle.period == pytest.approx(period, rel=1e-8) and cycle.stable
    assert cycle.extremes.loc[name, ["min", "max"]].tolist() == pytest.approx(extremes, rel=2e-7)
    assert cycle.multipliers == pytest.approx([1, multiplier], abs=1e-6)


def test_a_cycle_seeds_a_run_that_closes_and_it_pickles_and_plots():
    cycle = pickle.loads(pickle.dumps(cr.limit_cycle(cr.steady_states(cooled_cstr().replace(T_c=305))[0])))
    run = cr.simulate(cycle, [0, cycle.period])
    assert run["T"].tolist() == pytest.approx([cycle["T"].iloc[0]] * 2, abs=1e-3)
    # Over a period, what is fed and does not leave has reacted.
    assert cycle.extremes.loc["r", "mean"] == pytest.approx(1 - cycle.extremes.loc["c", "mean"], rel=1e-7)
    assert "stable" in repr(cycle) and cycle["T_c"] == 305 and len(cycle.plot("T").axes) == 1


def test_a_doubled_cycle_is_not_mistaken_for_the_unstable_one_within_it():
    single, double = cr.limit_cycle(roessler(2.5)), cr.limit_cycle(roessler(3.2))
    assert single.multipliers == pytest.approx([1, -0.76969364, -5.1743e-6], abs=1e-7)
    assert double.stable and double.period == pytest.approx(2 * single.period, rel=0.01)


def test_an_unstable_cycle_is_found_from_values_near_it():
    cycle = cr.limit_cycle(circling(lambda square, p: 0.05 * (square - 1)).replace(x=0.97, y=0))
    assert cycle.stability == "unstable" and cycle.multipliers == pytest.approx([np.exp(0.2 * np.pi), 1])


def test_a_loop_that_saturates_matches_a_run():
    def rates(x, y, z, p, clip=lambda u: ca.fmin(ca.fmax(u, -1), 1)):
        return clip(-p * z) - x, x - y, y - z

    cycle = cr.limit_cycle(sketch(rates, dict.fromkeys("xyz"), p=12))

    def rising(t, u):
        return u[2]

    rising.direction = 1
    run = solve_ivp(
        lambda t, u: rates(*u, 12, lambda v: np.clip(v, -1, 1)),
        (0, 80),
        [0.5] * 3,
        "DOP853",
        events=rising,
        rtol=1e-11,
        atol=1e-12,
    )
    assert cycle.period == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-6) and cycle.stable


def test_a_closed_oscillator_keeps_its_total():
    def rates(x, y, w, p):
        return (dx := 1 + x * x * y - 4 * x), 3 * x - x * x * y, -dx

    cycle = cr.limit_cycle(sketch(rates, dict.fromkeys("xyw")).replace(w=10))
    assert (cycle["x"] + cycle["w"]).to_numpy() == pytest.approx(10.5) and cycle.stable
    assert cycle.plant.names("state") == list("xyw")


def test_a_plant_that_settles_says_where():
    with pytest.raises(cr.SolveError, match=r"settles at c = 0\.877") as caught:
        cr.limit_cycle(cooled_cstr())
    assert caught.value.partial.stable


@pytest.mark.slow
def test_orbits_of_any_amplitude_are_no_limit_cycle():
    with pytest.raises(cr.SolveError, match="any amplitude"):
        cr.limit_cycle(sketch(lambda x, y, p: (x - x * y, x * y - y), dict.fromkeys("xy")))


def test_a_cycle_that_leaves_the_bounds_warns():
    with pytest.warns(UserWarning, match="takes x beyond its bounds"):
        cr.limit_cycle(van_der_pol(1).with_bounds(x=(-1, 3)))


def test_what_can_have_no_cycle_of_its_own_is_refused():
    with pytest.raises(cr.InputError, match="two states or more"):
        cr.limit_cycle(lag())
    b = cr.PlantBuilder()
    x, y, on = b.state("x", 1.0), b.state("y", 0.0), b.discrete("on", 1.0)
    b.ode(x, on - y - b.input("p", 0.0))
    b.ode(y, x - y)
    b.when(y > 1, {"on": 0}, name="too hot")
    for call in (
        cr.limit_cycle,
        cr.phase_portrait,
        lambda plant: cr.continuation(plant, "p", (0, 1), cycles=True),
    ):
        with pytest.raises(cr.InputError, match="too hot"):
            call(b.build())


def test_a_subcritical_family_turns_stable_at_its_fold():
    """p + 2 r² - r⁴ = 0 has a fold at p = -1 and r = 1, and the period is 2π/(1 + r²)."""
    plant = circling(lambda square, p: p + 2 * square - square**2, lambda x, y, p: 1 + x**2 + y**2)
    diagram = pickle.loads(pickle.dumps(cr.continuation(plant, "p", (-2, 1), cycles=True)))
    (fold,) = diagram.cycle_folds
    assert (fold["p"], fold.period, fold.stable) == (pytest.approx(-1), pytest.approx(np.pi), False)
    outer, inner = diagram.cycles_at(-0.75)
    assert [outer.period, inner.period] == pytest.approx(2 * np.pi / np.array([2.5, 1.5]))
    assert (outer.stability, inner.stability) == ("stable", "unstable")
    assert diagram.cycles_at(-1e-12)[-1].period == pytest.approx(2 * np.pi)
    assert diagram.cycles_at(-1.5) == [] and len(diagram.cycles_at(1)) == 1
    labels = {line.get_label() for line in diagram.plot("x").axes[0].lines}
    assert {"stable cycles", "unstable cycles", "fold of cycles"} <= labels
    assert "fold of cycles" in repr(diagram) and diagram.to_dict()["cycle_folds"][0]["values"] == {
        "p": fold["p"]
    }


def test_a_family_between_two_hopf_points_is_followed_once():
    diagram = cr.continuation(circling(lambda square, p: 1 - p**2 - square), "p", (-2, 2), cycles=True)
    assert [(end.family, end.reason, round(end.value, 8)) for end in diagram.cycle_ends] == [
        (0, "Hopf point", -1),
        (0, "Hopf point", 1),
    ]
    table = diagram.cycle_table
    assert (table["max x"] ** 2 + table["p"] ** 2).to_numpy() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_period_grows_without_bound_where_a_fold_appears_on_the_cycle():
    """On the unit circle the angle obeys θ' = p - sin θ, whose period is 2π/√(p² - 1)."""
    plant = circling(lambda square, p: 1 - square, lambda x, y, p: p - y)
    diagram = cr.continuation(plant, "p", (0.5, 2), cycles=True)
    (end,) = diagram.cycle_ends
    assert (end.reason, end.value) == ("unbounded period", pytest.approx(1, abs=1e-6))
    assert diagram.cycles_at(1.25)[0].period == pytest.approx(2 * np.pi / 0.75) and not diagram.cycle_folds


@pytest.mark.parametrize(
    ("plant", "parameter", "span", "ends"),
    [
        (tank, "D", (0, 0.3), [0.10550707]),
        pytest.param(
            lambda: tank(0.1, 17, 3), "D", (0, 0.3), [0.12010170, 0.11945482], marks=pytest.mark.slow
        ),
        (cooled_cstr, "T_c", (280, 320), [303.22422]),
    ],
)
def test_homoclinic_ends_are_no_folds(plant, parameter, span, ends):
    diagram = cr.continuation(plant(), parameter, span, cycles=True)
    found = [end.value for end in diagram.cycle_ends if end.reason == "unbounded period"]
    assert found == pytest.approx(ends, rel=1e-7) and not diagram.cycle_folds
    # The family of large cycles is stable as far as it is followed, by the integral of the Jacobian's trace.
    assert "unstable" not in set(diagram.cycle_table.query("family == family.max()")["stability"])


@pytest.mark.slow
def test_the_cascade_of_roessler():
    diagram = cr.continuation(roessler(2.5), "p", (2, 4), cycles=True)
    assert values(diagram.period_doublings) == pytest.approx([2.83244503, 3.83735817], rel=1e-8)
    assert [cycle.period for cycle in diagram.period_doublings] == pytest.approx([5.769820017, 11.572688805])
    assert [cycle.stable for cycle in diagram.cycles_at(3.9)] == [False, False, True]


@pytest.mark.slow
def test_the_folds_within_two_explosions_of_amplitude_mirror_each_other():
    """The model of FitzHugh and Nagumo is symmetric about p = 0.875, with two subcritical Hopf points."""
    plant = sketch(lambda x, y, p: (x - x**3 / 3 - y + p, 0.08 * (x + 0.7 - 0.8 * y)), dict.fromkeys("xy"))
    first, second = cr.continuation(plant, "p", (0, 2), cycles=True).cycle_folds
    assert (first["p"] + second["p"], first.period) == pytest.approx((1.75, second.period))


@pytest.mark.slow
def test_a_closed_family_without_a_hopf_point_is_found_by_a_run():
    """Besides the cycle at r² = 4, those at (r² - 1)² + p² = 1/4 form an isola with a stable inner half."""
    plant = circling(
        lambda square, p: 0.2 * ((square - 1) ** 2 + p**2 - 0.25) * (4 - square) / (1 + square**3)
    )
    diagram = cr.continuation(plant, "p", (-1, 1), cycles=True, starts=16)
    assert values(diagram.cycle_folds) == pytest.approx([-0.5, 0.5]) and not diagram.cycle_ends
    assert sorted(cycle.extremes.loc["x", "max"] ** 2 for cycle in diagram.cycles_at(0.3)) == pytest.approx(
        [0.6, 1.4, 4]
    )


def test_a_plant_that_runs_away_says_so():
    with pytest.raises(cr.SolveError, match="runs away"):
        cr.limit_cycle(circling(lambda square, p: 0.1))


def test_a_diagram_without_cycles_says_how_to_get_them():
    with pytest.raises(cr.InputError, match="cycles=True"):
        cr.continuation(tank(), "D", (0.2, 0.3), starts=8).cycles_at(0.25)


def test_a_cycle_is_found_while_a_large_tank_behind_it_still_fills():
    b = cr.PlantBuilder()
    x, y, z = b.state("x", 0.5), b.state("y", 0.0), b.state("z", 0.0)
    growth = 1 - x**2 - y**2
    b.ode([x, y, z], [growth * x - y, growth * y + x, (3 + x - z) / 5e4])
    with pytest.warns(UserWarning, match="still drifts"):
        cycle = cr.limit_cycle(b.build())
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-6)
    assert cycle.extremes.loc["z", "mean"] == pytest.approx(3, rel=1e-6)
