import numpy as np
import pytest

import casadi_reactors as cr

# From an independent implementation: extinction, middle, ignition
EXPECTED = {
    "I": (0.002001454, 0.001839406, 0.0003237818),
    "m": (0.9933019, 0.5809439, 0.4330489),
    "T": (314.6209, 349.5821, 377.0694),
    "q": (39.90754, 34.93604, 33.44186),
    "mu0": (3.688851e-6, 5.225718e-4, 2.399378e-3),
    "mu2": (3494.265, 96544.29, 38482.79),
    "conversion": (0.008994131, 0.492603, 0.6379509),
    "Mn": (2178930, 962293.3, 283549.0),
    "PDI": (1.999954, 1.999896, 1.999647),
    "viscosity": (8.071699, 30228.14, 113552.6),
    "U": (556.2166, 63.45149, 41.99353),
    "lam0": (6.487942e-9, 3.030796e-7, 3.333214e-7),
}
EIGENVALUES = (
    [-0.61269, -0.02004, -0.01998],
    [-0.11608, -0.01679, 0.11553],
    [-0.06810, -0.02326 - 0.13613j, -0.02326 + 0.13613j],
)
# (starting volume, time): I, m, V, T, mu0, mu2
FORCED = {
    (1500, 30): (0.00191360, 0.728517, 1808.55, 321.610, 3.18078e-4, 69751.9),
    (1500, 600): (0.00200145, 0.993299, 2000, 314.621, 3.69217e-6, 3494.90),
    (2000, 60): (2.47728e-4, 0.448327, 2000, 372.178, 2.47534e-3, 77488.5),
    (2000, 120): (3.42315e-4, 0.445996, 2000, 373.197, 2.36749e-3, 56019.3),
    (2000, 600): (3.23783e-4, 0.433049, 2000, 377.069, 2.39938e-3, 38489.3),
}


@pytest.fixture(scope="module")
def held():
    return cr.plants.bulk_mma().hold("V", by="q")


@pytest.fixture(scope="module")
def states(held):
    return sorted(cr.steady_states(held), key=lambda state: state["T"])


def forced_run(V0, times):
    """The outflow fills the tank to 2000 L along an exponential, while the feed's temperature rings."""
    plant = cr.plants.bulk_mma()
    b = cr.PlantBuilder("level", time_unit="min")
    V, q_e, r = (b.reading(name, plant[name], plant.unit_of(name)) for name in ("V", "q_e", "r"))
    b.output("q", q_e - 0.257 * r * V - (2000 - V) * 4 / 125, "L/min")
    loop = cr.connect(plant, b.build())
    return cr.simulate(loop.replace(V=V0), times, {"T_e": "300 + 10*exp(-t/30)*sin(2*pi*t/60)"})


def test_the_three_steady_states(states):
    assert [state.stable for state in states] == [True, False, True]
    for name, values in EXPECTED.items():
        assert [state[name] for state in states] == pytest.approx(values, rel=1e-6, abs=0), name


def test_the_published_steady_states(states):
    """Hernández Escoto (1998)."""
    assert [state["T"] for state in states] == pytest.approx([314.62, 349.58, 377.06], abs=0.02)
    assert [state["Mn"] for state in states] == pytest.approx([2178827.9, 962123.1, 283570.7], rel=5e-4)
    assert [state["mu2"] for state in states] == pytest.approx([3494.10, 96540.02, 38496.11], rel=5e-4)


def test_the_moments_add_the_washout_rate_to_the_eigenvalues(states):
    for state, expected in zip(states, EIGENVALUES, strict=True):
        expected = np.sort_complex([*expected, *[-state["q"] / 2000] * 2])
        assert np.sort_complex(state.eigenvalues) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("V0", "time"), FORCED)
def test_the_forced_runs(V0, time):
    end = forced_run(V0, [0, time]).table.iloc[-1]
    assert end[["I", "m", "V", "T", "mu0", "mu2"]].tolist() == pytest.approx(FORCED[V0, time], rel=5e-5)


def test_the_peak_of_the_run_that_ignites():
    T = forced_run(2000, np.linspace(0, 60, 1201))["T"]
    assert (T.max(), T.idxmax()) == (pytest.approx(399.65, abs=0.02), pytest.approx(45.3, abs=0.1))


def test_termination_by_combination_gives_a_polydispersity_of_three_halves(held, states):
    run = cr.simulate(held.replace(states[0], f_tc=1), [0, 2000])
    assert run["PDI"].iloc[-1] == pytest.approx(1.5, abs=1e-3)
    assert run["Mn"].iloc[-1] == pytest.approx(2 * states[0]["Mn"], rel=1e-5)
