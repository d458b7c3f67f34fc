"""The stand-in resin is assumed, so the expected values are an independent implementation's."""

import numpy as np
import pytest

import casadi_reactors as cr

COLUMNS = ["eta", "k", "conversion", "T_js", "Q", "T_w", "U", "h_r"]
# (time, T_r): those columns, then dh/d(eta) and d ln h/d ln eta
BATCH = {
    (0, 125): (246.75, 0.00717, 0, 61.49, 208.13, 66.38, 121.64, 171.23, -0.2354, -0.2791),
    (120, 125): (531.37, 0.00591, 0.5672, 53.42, 167.62, 57.02, 92.68, 118.92, -0.0985, -0.3124),
    (240, 125): (1055.75, 0.00561, 0.7483, 46.46, 132.71, 49.11, 70.23, 84.33, -0.04294, -0.3416),
    (300, 125): (1476.64, 0.00558, 0.7999, 43.30, 116.88, 45.56, 60.70, 70.96, -0.02809, -0.3549),
    (120, 210): (531.37, 0.00591, 0.5672, 106.15, 432.12, 117.00, 146.13, 224.10, -0.1477, -0.1816),
}
FORMS = ["growth", "batch", "viscosity", "coil"]


@pytest.fixture(scope="module")
def batch():
    return cr.plants.alkyd("batch")


@pytest.fixture(scope="module")
def coil():
    return cr.plants.alkyd("coil")


@pytest.mark.parametrize(
    ("nusselt", "grouped"),
    [
        ((1.178, 2 / 3, 1 / 3, 0.14), (137, -0.1933, 0.14)),
        ((1.5833, 2 / 3, 1 / 3, 0.1795), (184, -0.1538, 0.1795)),
        ((0.2889, 0.8542, 0.4766, 0.2945), (190, -0.0831, 0.2945)),
        ((15.3289, 0.3805, 0.1855, 0.2931), (247, 0.0981, 0.2931)),
        ((0.1525, 0.6971, 0.6822, 0.5035), (514, 0.4886, 0.5035)),
    ],
)
def test_the_grouped_coefficients_of_perez_correa(coil, nusselt, grouped):
    plant = coil.replace(dict(zip(["a_N", "b_N", "c_N", "d_N"], nusselt, strict=True)))
    assert plant["a_h"] == pytest.approx(grouped[0], abs=1)
    assert (plant["b_h"], plant["c_h"]) == pytest.approx(grouped[1:], abs=1e-4)
    assert plant["h_r"] == pytest.approx(
        plant["a_h"] * plant["mu"] ** plant["b_h"] / plant["mu_w"] ** nusselt[3]
    )


@pytest.mark.parametrize(("time", "T_r"), BATCH)
def test_the_nominal_batch(batch, coil, time, T_r):
    end = cr.simulate(batch.replace(T_r=T_r), np.unique([0, time])).table.iloc[-1]
    assert end[COLUMNS].tolist() == pytest.approx(BATCH[time, T_r][:-2], rel=1e-3)
    gauge = coil.replace(end[["T_r", "T_js"]])
    slope = (gauge.replace(eta=end["eta"] + 0.01)["h"] - gauge.replace(eta=end["eta"] - 0.01)["h"]) / 0.02
    assert (slope, slope * end["eta"] / end["Q"]) == pytest.approx(BATCH[time, T_r][-2:], rel=1e-3)


def test_the_stand_in_has_the_published_reynolds_numbers_and_shares(batch):
    run = cr.simulate(batch, np.linspace(0, 300, 61)).table
    assert list(7.4 / run["mu"].iloc[[0, -1]]) == pytest.approx([29.99, 5.01], rel=1e-3)
    share = 1 - run["U"] / run["h_r"]
    assert (share.iloc[0], share.iloc[-1], share.mean()) == pytest.approx((0.29, 0.145, 0.21), rel=0.02)
    assert (run["mu"][120], run["mu_w"][120] / run["mu"][120]) == pytest.approx((0.531, 12.4), rel=2e-3)


def test_the_water_side_coefficient_agrees_with_hausen(batch):
    Re = 4 * batch["w_j"] / (np.pi * batch["D_i"] * 1e-3)
    Gz = Re * (batch["cp_j"] * 1e-3 / 0.6) * batch["D_i"] / batch["L_c"]
    h_j = (3.66 + 0.0668 * Gz * (1 / 0.86) ** 0.14 / (1 + 0.04 * Gz ** (2 / 3))) * 0.6 / batch["D_i"]
    assert (Re, h_j) == pytest.approx((306, batch["h_j"]), rel=0.01)


def test_the_kinetics_match_their_closed_form(batch):
    times = np.linspace(0, 300, 7)
    x = cr.simulate(batch, times)["conversion"].to_numpy()
    elapsed = (np.log((2 - x) / (2 * (1 - x))) - 1 / (2 - x) + 1 / 2) / 0.00255
    assert elapsed == pytest.approx(times, rel=1e-6)


@pytest.mark.parametrize("c1", [-170, 0, 20])
def test_the_inverse_law_holds_whatever_the_sign_of_its_curvature(coil, c1):
    law = cr.plants.alkyd("viscosity").replace(c1=c1, c3=0.0, b3=1.0)
    for acid_number in (3, 20, 50):
        eta = law.replace(acid_number=acid_number)["viscosity"]
        assert coil.replace(c1=c1, c3=0.0, b3=1.0, eta=eta)["acid_number"] == pytest.approx(acid_number)


def test_the_viscosity_when_cold():
    assert cr.plants.alkyd("viscosity").replace(T="323.15 K")["viscosity"] == pytest.approx(2897.5, abs=0.05)


def test_the_growth_form_starts_where_the_batch_does_and_is_exponential(batch):
    run = cr.simulate(cr.plants.alkyd(), [0, 100]).table
    start = cr.simulate(batch, [0]).table.iloc[0]
    assert run.iloc[0][COLUMNS].tolist() == pytest.approx(start[COLUMNS].tolist(), rel=1e-4, abs=1e-9)
    assert run["eta"][100] == pytest.approx(run["eta"][0] * np.exp(100 * run["k"][0]), rel=1e-6)


def test_a_film_adds_its_resistance(batch):
    fouled = cr.simulate(batch.replace(R_f=0.002), [0]).table.iloc[0]
    assert 1 / fouled["U"] == pytest.approx(1 / fouled["h_r"] + 0.006 / (0.005 * 504) + 0.002)
    assert fouled["h"] == pytest.approx(fouled["Q"])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_shares_its_parameters_and_says_that_they_are_assumed(batch, form):
    plant = cr.plants.alkyd(form)
    assert all(plant[name] == batch[name] for name in plant.names("parameter"))
    assert "assumed stand-in, not measured" in plant.description


def test_an_unknown_form_names_the_nearest():
    with pytest.raises(cr.InputError, match="Did you mean 'coil'"):
        cr.plants.alkyd("coils")
