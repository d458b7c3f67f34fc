import dataclasses
import pickle

import numpy as np
import pytest

import casadi_reactors as cr
from tests.reference_plants import cooled_cstr, lag, van_de_vusse


def test_replace_leaves_the_plant_alone_and_shares_what_is_compiled():
    plant = cooled_cstr()
    other = plant.replace({"T_e": 340}, T_c="36.85 degC")
    assert (plant["T_c"], other["T_e"]) == (300, 340)
    assert other["T_c"] == pytest.approx(310)
    assert other.equations is plant.equations


def test_a_plant_cannot_be_changed():
    plant = lag()
    with pytest.raises(dataclasses.FrozenInstanceError):
        plant.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        plant.vector[0] = 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Tc": 300}, "Did you mean 'T_c'"),
        ({"t": 300}, "Did you mean 'T'"),
        ({"conversion": 0.5}, "computed by the plant"),
        ({"T_c": "3 bar"}, "T_c is in K"),
        ({"T_c": "3 wibbles"}, "not known"),
        ({"T_c": "305,5 K"}, "decimal point"),
        ({"T_c": [300, 310]}, "one number"),
        ({"T_c": np.inf}, "finite"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(cr.InputError, match=message):
        cooled_cstr().replace(values)


def test_replace_moves_to_a_steady_state_of_the_held_plant():
    plant = cooled_cstr()
    (state,) = cr.steady_states(plant.replace(T=360).hold("T", by="T_c"))
    moved = plant.replace(state)
    assert moved["T"] == 360
    assert cr.simulate(moved, [0, 0.5])["T"].iloc[-1] == pytest.approx(360, abs=1e-4)


def test_the_table_lists_every_variable():
    table = cooled_cstr().table
    assert table.loc["T", ["role", "value", "unit", "lower", "upper"]].tolist() == [
        "state",
        350,
        "K",
        280,
        500,
    ]
    assert table.loc["conversion", "role"] == "output"


def test_a_plant_pickles_after_it_has_been_solved():
    plant = cooled_cstr()
    run = cr.simulate(plant, [0, 1])
    copy = pickle.loads(pickle.dumps(run)).plant
    assert copy.table.equals(plant.table)
    assert cr.simulate(copy, [0, 1]).table.equals(run.table)


def test_holding_a_state_gives_the_input_that_balances_it():
    run = cr.simulate(lag().replace(x=3).hold("x", by="u"), [0, 1])
    assert run.table.to_numpy() == pytest.approx(3)


def test_holding_an_output_fixes_the_state_behind_it():
    held = cr.plants.flash().hold("V", by="q").replace(V=0.7)
    assert cr.simulate(held, [0, 1])["M"].to_numpy() == pytest.approx(0.7 * 17000)


def test_holding_through_a_jacket_keeps_the_reactor_temperature_constant():
    plant = van_de_vusse().with_bounds(Q=(None, None)).replace(T=110)
    times = np.linspace(0, 0.2, 2001)
    held = cr.simulate(plant.hold("T", by="Q"), times)
    start = plant.replace(TK=held["TK"].iloc[0])
    replayed = cr.simulate(start, times, signals={"Q": cr.logged(held["Q"], interpolate=True)})
    assert replayed["T"].to_numpy() == pytest.approx(110, abs=1e-4)
    assert replayed["cB"].to_numpy() == pytest.approx(held["cB"].to_numpy(), rel=1e-5)


def test_an_input_without_effect_cannot_hold():
    b = cr.PlantBuilder()
    x, y = b.state("x", 1.0), b.state("y", 1.0)
    b.ode(x, -x)
    b.ode(y, b.input("u", 1.0) - y)
    with pytest.raises(cr.InputError, match="u has no effect on x"):
        b.build().hold("x", by="u")
