"""Fits to synthetic data from an independent implementation of the stand-in, against that one's results."""

import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr

LINEAR = ["a1", "a3", "b1", "b3", "c1", "c3"]
OFFSETS = ["a2", "b2", "c2"]
NUSSELT = ["a_N", "b_N", "c_N", "d_N"]


@pytest.fixture(scope="module")
def folder(reference_data):
    return reference_data / "alkyd"


@pytest.fixture(scope="module")
def calibration(folder):
    return pd.read_csv(folder / "coil_calibration.csv")


def fit_viscosity(folder, offset):
    plant = cr.plants.alkyd("viscosity").replace(dict.fromkeys(OFFSETS, offset))
    return cr.fit(plant, folder / "lab_viscosity.csv", LINEAR, ["viscosity"], residuals="log")


def fit_coil(rows, estimate):
    return cr.fit(cr.plants.alkyd("coil"), rows, estimate, {"h_r": "h_r_measured"}, residuals="log")


def assert_estimates(result, expected):
    """``expected`` holds (value, standard error) by name; those of a_N are of its logarithm."""
    for name, (value, error) in expected.items():
        estimate, stderr = result.estimates[name], result.stderr[name]
        if name == "a_N":
            estimate, stderr = np.log(estimate), stderr / estimate
        assert estimate == pytest.approx(value, abs=0.1 * error), name
        assert stderr == pytest.approx(error, rel=0.05), name


def test_the_viscosity_law_with_its_poles_held(folder):
    result = fit_viscosity(folder, 120)
    expected = [(1259, 157), (-0.21, 0.65), (-520, 238), (0.68, 0.98), (-68, 88), (0.35, 0.36)]
    assert_estimates(result, dict(zip(LINEAR, expected, strict=True)))
    assert (result.s, result.rank, result.condition) == pytest.approx((0.0180, 6, 4590), rel=0.01)
    assert result.plant.replace(acid_number=20, T=125)["viscosity"] == pytest.approx(581.2, abs=0.1)


@pytest.mark.parametrize(
    ("offset", "s", "cold"), [(120, 0.0180, 10510), (60, 0.0196, 16390), (273.15, 0.0220, 7110)]
)
def test_the_poles_hardly_matter_to_the_fit_but_decide_the_extrapolation(folder, offset, s, cold):
    result = fit_viscosity(folder, offset)
    assert result.s == pytest.approx(s, rel=0.01)
    assert result.plant.replace(acid_number=20, T=50)["viscosity"] == pytest.approx(cold, rel=1e-3)


def test_nine_coefficients_are_all_but_undetermined_at_the_true_values(folder):
    plant, data = cr.plants.alkyd("viscosity"), pd.read_csv(folder / "lab_viscosity.csv").to_numpy()
    names = [*LINEAR, *OFFSETS]

    def misfit(**values):
        return np.log([plant.replace(values, acid_number=a, T=T)["viscosity"] / mu for a, T, mu in data])

    J = np.column_stack(
        [(misfit(**{n: plant[n] + 1e-4}) - misfit(**{n: plant[n] - 1e-4})) / 2e-4 for n in names]
    )
    s = np.sqrt((misfit() ** 2).sum() / (40 - 9))
    errors = pd.Series(s * np.linalg.norm(np.linalg.pinv(J), axis=1), names)
    assert (s, np.linalg.cond(J / np.linalg.norm(J, axis=0))) == pytest.approx((0.0201, 1.79e5), rel=0.05)
    assert (errors["a2"], errors["c2"]) == pytest.approx((505, 3000), rel=0.05)
    assert all(errors[name] > abs(plant[name]) for name in names)


def test_with_nine_coefficients_free_a_pole_runs_to_its_bound(folder):
    data = folder / "lab_viscosity.csv"
    result = cr.fit(cr.plants.alkyd("viscosity"), data, [*LINEAR, *OFFSETS], ["viscosity"], residuals="log")
    assert "c2" in result.active
    assert np.sqrt(result.sse / (40 - 9)) == pytest.approx(0.0179, rel=0.05)


@pytest.mark.parametrize(
    ("speeds", "expected", "s", "condition"),
    [
        (
            [110, 170, 240],
            [(0.166, 0.045), (0.6682, 0.0044), (0.3323, 0.0037), (0.1381, 0.0028)],
            0.00715,
            104,
        ),
        ([110, 240], [(0.138, 0.054), (0.6716, 0.0054), (0.3334, 0.0043), (0.1347, 0.0038)], 0.00792, 90),
    ],
)
def test_the_nusselt_law_at_several_speeds(calibration, speeds, expected, s, condition):
    result = fit_coil(calibration[calibration["N [rpm]"].isin(speeds)], NUSSELT)
    assert_estimates(result, dict(zip(NUSSELT, expected, strict=True)))
    assert (result.s, result.rank, result.condition) == pytest.approx((s, 4, condition), rel=0.01)


def test_one_speed_gives_rank_3_of_4(calibration):
    with pytest.warns(UserWarning, match="rank 3 of 4"):
        result = fit_coil(calibration[calibration["N [rpm]"] == 170], NUSSELT)
    assert sorted(result.undetermined) == ["a_N", "b_N", "c_N"]
    assert not np.isfinite(result.stderr[["a_N", "b_N", "c_N"]]).any()
    assert_estimates(result, {"d_N": (0.1454, 0.0035)})
    assert result.s == pytest.approx(0.00504, rel=0.01)
    plant = result.plant
    slid = plant.replace(a_N=plant["a_N"] * np.exp(-1.148), b_N=plant["b_N"] + 0.1, c_N=plant["c_N"] + 0.1)
    assert slid["h_r"] == pytest.approx(plant["h_r"], rel=1e-3)


@pytest.mark.parametrize(
    ("T_r", "expected", "errors", "s"),
    [
        ((100, 150), (4.937, -0.1852, 0.1454), (0.011, 0.0065, 0.0035), 0.00504),
        ((120, 130), (4.74, -0.31, 0.086), (0.32, 0.21, 0.097), 0.00732),
    ],
)
def test_one_speed_determines_the_grouped_coefficients(calibration, T_r, expected, errors, s):
    rows = calibration[(calibration["N [rpm]"] == 170) & calibration["T_r [degC]"].between(*T_r)]
    result = fit_coil(rows, ["a_N", "c_N", "d_N"])
    plant, stderr = result.plant, result.stderr.to_numpy()
    grouped = np.array([np.log(plant["a_h"]), plant["b_h"], plant["c_h"]])
    assert (np.abs(grouped - expected) < 0.1 * np.array(errors)).all()
    slopes = np.array([[1 / plant["a_N"], np.log(plant["G_Pr"]), 0], [0, 1, 1], [0, 0, 1]]) * stderr
    assert np.sqrt(np.diag(slopes @ result.correlation.to_numpy() @ slopes.T)) == pytest.approx(
        errors, rel=0.05
    )
    assert result.s == pytest.approx(s, rel=0.01)


def test_the_factor_alone(calibration):
    result = fit_coil(calibration, ["a_N"])
    assert_estimates(result, {"a_N": (0.1654, 0.0010)})
    assert result.s == pytest.approx(0.00699, rel=0.01)


def test_the_kinetics_from_acid_numbers(folder):
    plant, data = cr.plants.alkyd("batch"), folder / "batch_lab.csv"
    result = cr.fit(plant, data, ["k_v", "c_e"], ["acid_number"], columns={"time": "time_drawn"})
    assert_estimates(result, {"k_v": (0.00248, 0.00027), "c_e": (2.015, 0.086)})
    assert (result.s, result.rank, result.condition) == pytest.approx((0.313, 2, 26), rel=0.05)


def test_the_mean_growth_rate_is_that_of_the_published_run(folder):
    result = cr.fit(
        cr.plants.alkyd(),
        folder / "batch_lab.csv",
        ["eta", "k"],
        ["eta"],
        {"time": "time_drawn"},
        residuals="log",
    )
    assert_estimates(result, {"k": (0.00592, 0.00010)})
    assert result.estimates["k"] == pytest.approx(1 / (60 * 2.7965), rel=0.02)


def test_the_batch_follows_the_independent_one(folder):
    truth = pd.read_csv(folder / "batch_truth.csv")
    run = cr.simulate(cr.plants.alkyd("batch"), truth["time [min]"])
    assert list(run["eta"]) == pytest.approx(list(truth["eta [cP]"]), abs=0.006)
    assert list(run["k"]) == pytest.approx(list(truth["k [1/min]"]), abs=6e-7)


def test_fitted_values_pass_to_another_form(folder, calibration):
    viscosity, coil = fit_viscosity(folder, 120), fit_coil(calibration, NUSSELT)
    plant = (
        cr.plants.alkyd().replace(viscosity.estimates, **dict.fromkeys(OFFSETS, 120)).replace(coil.estimates)
    )
    assert cr.simulate(plant.replace(eta=531.37), [0])["T_js"].iloc[0] == pytest.approx(53.42, abs=0.5)
