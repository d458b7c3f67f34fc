"""Runs that an integrator gets wrong when it is left alone. The truth is a closed form unless named."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import casadi_reactors as cr

pytestmark = pytest.mark.usefixtures("either_stepping")

WIDTH = 0.004
ZONES = {
    "comparisons": (lambda d: ca.logic_and(d > -WIDTH, d < WIDTH), 2),
    "absolute value": (lambda d: ca.fabs(d) < WIDTH, 2),
    "signs": (lambda d: ca.sign(d + WIDTH) - ca.sign(d - WIDTH), 4),
    "hat": (lambda d: ca.fmax(0, 1 - ca.fabs(d) / WIDTH), 1),
    "arch": (lambda d: ca.fmax(0, (1 - d / WIDTH) * (1 + d / WIDTH)), 4 / 3),
    "Gaussian": (lambda d: ca.exp(-((d / WIDTH) ** 2)), np.sqrt(np.pi)),
    "tanh": (lambda d: ca.tanh(9 * (d / WIDTH + 1)) - ca.tanh(9 * (d / WIDTH - 1)), 4),
    "quartic": (lambda d: 1 / (1 + (d / WIDTH) ** 4), np.pi / np.sqrt(2)),
}


@pytest.mark.parametrize("zone", ZONES)
def test_a_narrow_hot_zone_of_a_conveyor_is_not_stepped_over(zone):
    shape, area = ZONES[zone]
    b = cr.PlantBuilder()
    position, moisture = b.state("position", 0.0), b.state("moisture", 1.0)
    b.ode(position, 2)
    b.ode(moisture, -100 * shape(position - 27.137) * moisture)
    end = cr.simulate(b.build(), [0, 20])["moisture"].iloc[-1]
    assert end == pytest.approx(np.exp(-50 * WIDTH * area), rel=1e-5)


def test_a_window_in_a_signal_is_not_stepped_over():
    b = cr.PlantBuilder()
    T = b.input("T", 300.0)
    b.ode(b.state("melted", 0.0), ca.logic_and(T > 341.2, T < 341.3))
    run = cr.simulate(b.build(), [0, 100], signals={"T": "300 + t"})
    assert run["melted"].iloc[-1] == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_zero_order_reaction_runs_dry_takes_what_is_fed_and_recovers(algebraic):
    b = cr.PlantBuilder()
    c, product, feed = b.state("c", 1.0, bounds=(0, None)), b.state("product", 0.0), b.input("feed", 0.5)
    rate = ca.if_else(c > 0, 1.5, 0)
    if algebraic:
        law, rate = rate, b.algebraic("rate", 1.0)
        b.equation(rate - law)
    else:
        b.output("rate", rate)
    b.ode(c, feed - rate)
    b.ode(product, rate)
    run = cr.simulate(b.build(), [0, 0.5, 2, 3, 5, 7, 8], signals={"feed": {3: 0, 5: 1, 7: 2}})
    assert run["c"].tolist() == pytest.approx([1, 0.5, 0, 0, 0, 0, 0.5], abs=1e-8)
    assert run["product"].tolist() == pytest.approx([0, 0.75, 2, 2.5, 2.5, 4.5, 6], abs=1e-7)
    assert run["rate"].tolist() == pytest.approx([1.5, 1.5, 0.5, 0, 1, 1.5, 1.5], abs=1e-5)


def test_a_level_slides_along_a_float_switch_until_the_pump_is_too_weak():
    b = cr.PlantBuilder()
    h, power = b.state("h", 2.0), b.state("energy", 0.0)
    pumped = ca.if_else(h > 2, 3, 0)
    b.ode(h, b.input("inflow", 0.0) - pumped)
    b.ode(power, pumped**2)
    run = cr.simulate(b.build(), [0, 3, 5], signals={"inflow": "t"})
    assert run["h"].tolist() == pytest.approx([2, 2, 4], abs=1e-6)
    # The pump runs at full flow for a share t/3 of the time, and not at a mean flow all the time.
    assert run["energy"].tolist() == pytest.approx([0, 13.5, 31.5], rel=1e-6)


def test_two_switches_slide_at_once():
    b = cr.PlantBuilder()
    x, y = b.state("x", 1.0), b.state("y", -3.0)
    b.ode(x, 0.5 - ca.sign(x))
    b.ode(y, 0.5 * ca.sign(x) - ca.sign(y))
    run = cr.simulate(b.build(), [0, 1, 10])
    assert run.table.to_numpy().ravel() == pytest.approx([1, -3, 0.5, -1.5, 0, 0], abs=1e-7)


@pytest.mark.parametrize("start", [-0.02, 0.02])
def test_a_rate_follows_the_hydroxide_through_neutrality_in_both_directions(start):
    def hydroxide(t):
        base = start * (1 - t / 2)
        root = np.hypot(base, 2e-7)
        return (base + root) / 2 if base > 0 else 2e-14 / (root - base)

    b = cr.PlantBuilder()
    base, OH = b.state("base", start), b.algebraic("OH", hydroxide(0), bounds=(0, None))
    b.ode(base, -start / 2)
    b.equation(OH * (OH - base) - 1e-14)
    b.ode(b.state("dose", 0.0), 14 + ca.log10(OH))
    times = [0, 1, 1.9, 2.1, 5]
    run = cr.simulate(b.build(), times)
    assert run["OH"].tolist() == pytest.approx(list(map(hydroxide, times)), rel=1e-7, abs=0)
    dose = quad(lambda t: 14 + np.log10(hydroxide(t)), 0, 5, points=[1.999, 2, 2.001], limit=200)[0]
    assert run["dose"].iloc[-1] == pytest.approx(dose, rel=1e-6)


def test_a_trace_beside_its_scale_is_reported_to_the_tolerance():
    b = cr.PlantBuilder()
    chloride, silver = b.state("chloride", 1e-3), b.algebraic("silver", 1.0, bounds=(0, None))
    b.ode(chloride, chloride)
    b.equation(silver * (silver + chloride) - 1.8e-10)
    run = cr.simulate(b.build(), np.linspace(0, 12, 7))
    assert (run["silver"] * (run["silver"] + run["chloride"])).to_numpy() == pytest.approx(
        1.8e-10, rel=1e-9, abs=0
    )


def test_an_algebraic_variable_that_truly_leaves_its_bounds_is_followed_and_reported():
    b = cr.PlantBuilder()
    x, z = b.state("x", 2.0), b.algebraic("z", 1.0, bounds=(0, None))
    b.ode(x, -1)
    b.equation(z**3 + z - x)
    with pytest.warns(UserWarning, match="z passes its lower bound"):
        assert cr.simulate(b.build(), [0, 4])["z"].iloc[-1] == pytest.approx(-1)


@pytest.mark.parametrize(
    "loss",
    [lambda q: q * ca.fabs(q), lambda q: ca.sign(q) * q**2, lambda q: ca.if_else(q > 0, q**2, -(q**2))],
)
def test_gas_starts_from_rest_comes_to_rest_and_flows_back(loss):
    b = cr.PlantBuilder()
    P, q = b.state("P", 1.0), b.algebraic("q", 0.0)
    b.equation(loss(q) - (b.input("header", 1.0) - P))
    b.ode(P, q)
    run = cr.simulate(b.build(), [0, 1, 3, 6, 8, 12], signals={"header": {1: 5, 7: 4}})
    assert run["P"].tolist() == pytest.approx([1, 1, 4, 5, 4.25, 4], abs=1e-6)
    assert run["q"].tolist() == pytest.approx([0, 2, 1, 0, -0.5, 0], abs=1e-3)


@pytest.mark.parametrize("power", [2, 1.75])
def test_a_check_valve_opens_from_rest_and_closes_for_good(power):
    b = cr.PlantBuilder()
    P, q = b.state("P", 1.0), b.algebraic("q", 0.0, bounds=(0, None))
    b.equation(q**power - ca.fmax(0, b.input("header", 1.0) - P))
    b.ode(P, q)
    run = cr.simulate(b.build(), [0, 1, 7, 12], signals={"header": {1: 5, 8: 4}})
    assert run["P"].tolist() == pytest.approx([1, 1, 5, 5], abs=1e-6)
    assert run["q"].tolist() == pytest.approx([0, 4 ** (1 / power), 0, 0], abs=1e-4)


def test_a_flow_passes_through_zero():
    """The truth is SciPy on the law solved for the flow."""
    b = cr.PlantBuilder()
    h, q = b.state("h", 0.0), b.algebraic("q", 0.0)
    b.equation(q * ca.fabs(q) - (b.input("tide", 0.0) - h))
    b.ode(h, 0.3 * q)
    times = np.linspace(0, 8, 5)
    run = cr.simulate(b.build(), times, signals={"tide": "sin(t)"})

    def rate(t, h):
        return 0.3 * np.sign(np.sin(t) - h) * np.sqrt(np.abs(np.sin(t) - h))

    truth = solve_ivp(rate, (0, 8), [0.0], t_eval=times, rtol=1e-11, atol=1e-13).y[0]
    assert run["h"].to_numpy() == pytest.approx(truth, abs=1e-6)


def washed_out(algebraic=False, events=False):
    b = cr.PlantBuilder()
    cells, T = b.state("cells", 1.0, bounds=(0, None)), b.state("T", 300.0)
    growth = b.input("mu", -1.0) * cells
    if algebraic:
        law, growth = growth, b.algebraic("growth", -1.0)
        b.equation(growth - law)
    b.ode(cells, growth)
    b.ode(T, 310 - T + 5 * cells)
    if events:
        b.when(cells < 1e-17, {}, name="sterile")
    return b.build()


@pytest.mark.parametrize("form", [{}, {"algebraic": True}, {"events": True}])
def test_a_culture_grows_back_from_far_below_its_scale(form):
    run = cr.simulate(washed_out(**form), [0, 45, 90], signals={"mu": {45: 1}})
    assert run["cells"].tolist() == pytest.approx([1, np.exp(-45), 1], rel=1e-4, abs=0)
    assert run.events["time"].tolist() == pytest.approx([17 * np.log(10)] * ("events" in form))


def test_growth_from_below_all_resolution_is_reported():
    with pytest.warns(UserWarning, match="cells sinks below 1e-29"):
        cr.simulate(washed_out().with_bounds(cells=(None, None)), [0, 100, 150], signals={"mu": {100: 1}})


def test_an_intermediate_is_followed_down_with_its_source():
    b = cr.PlantBuilder()
    A, B = b.state("A", 1.0), b.state("B", 0.0)
    b.ode(A, -A)
    b.ode(B, A - 3 * B)
    assert cr.simulate(b.build(), [0, 50])["B"].iloc[-1] == pytest.approx(np.exp(-50) / 2, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_run_that_is_merely_long_does_not_blame_the_model():
    b = cr.PlantBuilder()
    x, v = b.state("x", 0.0), b.state("v", 1.0)
    b.ode(x, v)
    b.ode(v, -x)
    with pytest.raises(
        cr.SolveError, match=r"limit of 10,000 steps between two output times.*more output times"
    ):
        cr.simulate(b.build(), [0, 1e7])


def test_a_cut_out_that_acts_through_a_jacket_holds_the_mean_and_lets_go():
    b = cr.PlantBuilder()
    T, jacket, outside = b.state("T", 349.9), b.state("jacket", 360.0), b.input("outside", 300.0)
    power = b.output("power", ca.if_else(T < 350, 20, 0))
    b.ode(jacket, power - (jacket - T))
    b.ode(T, (jacket - T) - 0.2 * (T - outside))
    run = cr.simulate(b.build(), [0, 40, 300], signals={"outside": {50: 200}})
    assert run.table.loc[40, ["T", "jacket", "power"]].tolist() == pytest.approx([350, 360, 10], rel=1e-6)
    assert run.table.loc[300, ["T", "jacket", "power"]].tolist() == pytest.approx([300, 320, 20], rel=1e-6)


def test_a_run_does_not_pass_a_pole():
    b = cr.PlantBuilder()
    V = b.state("V", 1.0)
    b.ode(V, -1)
    b.ode(b.state("T", 300.0), 10 / V)
    with pytest.raises(cr.SolveError, match=r"t = 1, where dT/dt runs away"):
        cr.simulate(b.build(), [0, 2])


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda d: ca.exp(-(d**8)), 2 * math.gamma(1 + 1 / 8)),
        (lambda d: ca.exp(-(ca.fabs(d) ** 2.5)), 2 * math.gamma(1 + 1 / 2.5)),
        (lambda d: 2 ** -(d**2), math.sqrt(math.pi / math.log(2))),
        (lambda d: (1 + d**2) ** -2.5, 4 / 3),
        (lambda d: 1 / (1 + d**2) ** 3, 3 * math.pi / 8),
    ],
)
def test_a_narrow_bell_that_is_written_with_a_power_is_not_stepped_over(shape, area):
    """The areas are the closed forms of the integrals over all d."""
    b = cr.PlantBuilder()
    z, heat = b.state("z", 1.0), b.state("heat", 1.0)
    b.ode(z, 1)
    b.ode(heat, shape((z - 4.337) / 5e-4) / 5e-4)
    assert cr.simulate(b.build(), [0, 7])["heat"].iloc[-1] == pytest.approx(1 + area, rel=1e-5)


@pytest.mark.parametrize("saturation", [1e-3, 1e-7])
@pytest.mark.parametrize("rows", [2, 121])
@pytest.mark.parametrize("algebraic", [False, True])
def test_an_enzyme_stops_when_its_substrate_is_gone(saturation, rows, algebraic):
    """Beyond the pole of S/(K + S) the rate is at its maximum again, so one step can pass unnoticed."""
    b = cr.PlantBuilder()
    substrate, product = b.state("substrate", 500.0), b.state("product", 0.0)
    rate = 4 * substrate / (saturation + substrate)
    if algebraic:
        law, rate = rate, b.algebraic("rate", 4.0)
        b.equation(rate - law)
    b.ode([substrate, product], [-rate, 2 * rate])
    assert cr.simulate(b.build(), np.linspace(0, 600, rows)).final["product"] == pytest.approx(1000)


def test_a_pole_in_a_branch_that_is_not_taken_is_passed():
    b = cr.PlantBuilder()
    x, y = b.state("x", 1.0), b.state("y", 0.0)
    b.ode([x, y], [-1, ca.if_else(x > 0, x / (0.5 + x), 0)])
    assert cr.simulate(b.build(), [0, 2]).final["y"] == pytest.approx(1 - np.log(3) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tide", "share"),
    [
        (lambda angle: ca.fmax(ca.cos(angle) - 0.5, 0), (3**0.5 - np.pi / 3) / (2 * np.pi)),
        (lambda angle: ca.cos(angle) < -0.5, 1 / 3),
    ],
)
def test_a_tide_counts_although_every_row_meets_it_in_one_phase(tide, share):
    b = cr.PlantBuilder()
    b.ode(b.state("flushed", 0.0), tide(2 * np.pi * b.time))
    assert cr.simulate(b.build(), [0.25, 100.25]).final["flushed"] == pytest.approx(100 * share, rel=2e-6)


def test_a_bell_of_a_state_itself_is_not_stepped_over():
    b = cr.PlantBuilder()
    offset, dose = b.state("offset", -613.0), b.state("dose", 0.0, scale=1)
    b.ode([offset, dose], [1, ca.exp(-(offset**2))])
    assert cr.simulate(b.build(), [0, 5000]).final["dose"] == pytest.approx(np.pi**0.5, rel=1e-5)


def test_two_tanks_that_have_run_dry_fill_again():
    b = cr.PlantBuilder()
    h1, h2, out = b.state("h1", 0.3), b.state("h2", 0.1), b.state("out", 0.0)
    between = ca.sign(h1 - h2) * ca.sqrt(ca.fabs(h1 - h2))
    b.ode([h1, h2, out], [b.input("q", 0.0) - between, between - 2 * ca.sqrt(h2), 2 * ca.sqrt(h2)])
    end = cr.simulate(b.build(), [0, 5, 30], {"q": {5: 0.5}}).final
    np.testing.assert_allclose(end[["h1", "h2", "out"]], [5 / 16, 1 / 16, 0.4 + 12.5 - 6 / 16], rtol=1e-6)
