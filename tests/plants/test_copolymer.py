import numpy as np
import pytest

import casadi_reactors as cr

X0 = {"m1": 0.005, "m2": 0.3, "i": 0.0005, "s": 0.3, "p1": 0.105, "p2": 0.25, "T": 368}
# López Arenas (1995): extinction, nominal, ignition
PUBLISHED = {
    "m1": (0.082111, 0.008137, 0.002646),
    "m2": (0.632716, 0.422947, 0.232502),
    "i": (0.001223, 0.000997, 0.000062),
    "s": (0.239637, 0.256432, 0.268400),
    "p1": (0.034334, 0.101477, 0.110981),
    "p2": (0.011202, 0.211007, 0.385471),
}
# From an independent implementation of the same equations
EXPECTED = {
    "q": (8.88601e-3, 8.30402e-3, 7.93373e-3),
    "conversion": (0.06794, 0.46841, 0.72270),
    "composition": (0.72156, 0.28907, 0.19577),
    "production": (28.52, 184.26, 280.17),
    "solids": (0.05709, 0.36880, 0.56075),
    "viscosity": (0.0021727, 0.37759, 1.4174),
    "U": (1.9156, 0.31586, 0.13365),
}
EIGENVALUES = (
    [-0.23406, -0.005539, -0.004698, *[-0.004443] * 3, -0.003820],
    [-0.051876, -0.014884, -0.004604, *[-0.004152] * 3, 0.030999],
    [-0.13019, -0.016365, -0.007934 - 0.060795j, -0.007934 + 0.060795j, *[-0.003967] * 3],
)


@pytest.fixture(scope="module")
def held():
    return cr.plants.copolymer().hold("V", by="q")


@pytest.fixture(scope="module")
def states(held):
    return sorted(cr.steady_states(held), key=lambda state: state["T"])


def test_the_published_steady_states(states):
    assert [state["T"] for state in states] == pytest.approx([337.94, 352.65, 389.57], abs=0.005)
    assert [state.stable for state in states] == [True, False, True]
    for name, values in PUBLISHED.items():
        assert [state[name] for state in states] == pytest.approx(values, abs=3e-6), name


def test_outputs_and_eigenvalues_of_the_steady_states(states):
    for name, values in EXPECTED.items():
        assert [state[name] for state in states] == pytest.approx(values, rel=2e-4), name
    for state, expected in zip(states, EIGENVALUES, strict=True):
        assert np.sort_complex(state.eigenvalues) == pytest.approx(expected, rel=2e-4)


def test_with_the_outflow_fixed_shrinkage_feeds_back_on_the_level(states):
    free = [cr.linearize(cr.plants.copolymer().replace(state)).eigenvalues for state in states]
    slowest = [min(eigenvalues, key=abs) for eigenvalues in free]
    assert slowest == pytest.approx([-5.3e-5, 8.6e-5, -1.06e-4], abs=5e-7)


def test_the_open_loop_start_flares_and_ignites(held):
    with pytest.warns(UserWarning, match=r"\bq\b"):
        run = cr.simulate(held.replace(X0), np.linspace(0, 1200, 12001))
    assert (run["T"].max(), run["T"].idxmax()) == pytest.approx((431.55, 32.2), abs=0.1)
    assert run.table.index[(run["T"] - 389.574).abs() > 1][-1] == pytest.approx(765, abs=5)
    at_600 = [0.0026719, 0.225006, 5.183e-5, 0.272256, 0.110954, 0.385482, 391.137]
    assert run.table.iloc[6000][list(X0)].tolist() == pytest.approx(at_600, rel=1e-4)
    assert (run["viscosity"].min(), run["viscosity"].max()) == pytest.approx((0.0364, 1.7815), abs=1e-4)
    assert run["q"].min() == pytest.approx(-0.015, abs=5e-4)


@pytest.mark.parametrize(("nudge", "final"), [(-0.1, 337.945), (0.1, 389.574)])
def test_a_tenth_of_a_kelvin_decides_between_extinction_and_ignition(held, nudge, final):
    plant = held.with_bounds(q=(None, None))
    run = cr.simulate(plant.replace(T=plant["T"] + nudge), [0, 5000])
    assert run["T"].iloc[-1] == pytest.approx(final, abs=0.01)


def test_the_walls_coincide_at_the_nominal_jacket_temperature_only():
    fixed, jacket = cr.plants.copolymer("fixed"), cr.plants.copolymer("jacket")
    assert jacket["U"] == pytest.approx(fixed["U"], rel=1e-12)
    assert fixed.replace(T_c=320)["U"] == fixed["U"]
    assert jacket.replace(T_c=320)["U"] == pytest.approx(fixed.replace(T_w=320)["U"], rel=1e-12)
    assert jacket.replace(T_c=320)["U"] < 0.9 * fixed["U"]


def test_an_impure_feed_leaves_the_fractions_short_of_one(held):
    run = cr.simulate(held.replace(m1_e=0.975), [0, 5000])
    assert run.table.iloc[-1][["m1", "m2", "s", "p1", "p2"]].sum() == pytest.approx(0.996, abs=1e-3)


def test_an_unknown_wall_names_the_choices():
    with pytest.raises(cr.InputError, match="Did you mean 'jacket'"):
        cr.plants.copolymer("jackt")
