"""Bad input, failures, and what a result offers."""

import json
import pickle
import re

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casadi_reactors as cr
from casadi_reactors.studies.problem import read_problem
from casadi_reactors.studies.runner import run_problem
from tests.conftest import ROOT
from tests.fitting.models import line, line_data, series, series_data, simulated
from tests.fitting.nist import correlation
from tests.reference_plants import cooled_cstr

RATES = ["k1", "k2"]
DATA = series_data(np.arange(0.0, 31, 2), noise=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimate": ["K1"]}, "Did you mean 'k1'"),
        ({"estimate": []}, "The parameters are: k1, k2"),
        ({"measured": ["k1"]}, "cannot be measured"),
        ({"data": DATA.drop(columns="B"), "measured": ["A", "B"]}, "no column 'B'.*The columns are: time, A"),
        ({"data": DATA.drop(columns="time")}, "no column 'time'"),
        ({"data": DATA.assign(B=np.nan), "measured": ["A", "B"]}, "column 'B' holds no numbers"),
        ({"data": DATA.iloc[::-1]}, "time runs backwards"),
        ({"data": DATA.iloc[3:4], "measured": ["A"]}, "fewer points than parameters: 1 measured"),
        ({"data": DATA.rename(columns={"A": "A [kg]"})}, r"column 'A \[kg\]'.*mol/L"),
        ({"data": []}, "empty list"),
        ({"columns": {"a": "A"}}, "Did you mean 'A'"),
        ({"sigma": {"A": 0.1}}, "no standard deviation for B"),
        ({"sigma": {"A": 0.1, "B": 0.0}}, "sigma of B must be a positive"),
        ({"residuals": "logarithm"}, "Did you mean 'log'"),
        ({"residuals": "log", "data": series_data([0, 1, 2])}, "row 0, column 'B' is not positive"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"initial": [{}, {}]}, "2 entries, but there are 1"),
        ({"initial_time": 99}, "before the start"),
        ({"measured": {"A": "2*B"}}, "must follow from the data alone"),
    ],
)
def test_bad_input_names_its_place(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.fit(series(), **{"data": DATA, "estimate": RATES} | arguments)


def test_a_correlation_needs_a_column_to_drive_it():
    with pytest.raises(cr.InputError, match=r"no column 'x'.*The columns are: y, flow"):
        cr.fit(line(), line_data().rename(columns={"x": "flow"}), ["slope"])


def test_rows_without_an_input_are_reported():
    data = line_data()
    data.loc[4, "x"] = np.nan
    with pytest.warns(UserWarning, match="row 4, column 'x' is empty.*1 of 12"):
        result = cr.fit(line(), data, ["slope", "offset"])
    assert result.sse == pytest.approx(cr.fit(line(), data.dropna(), ["slope", "offset"]).sse)


def test_mixed_units_warn_unless_sigma_weighs_them():
    plant = cooled_cstr().replace(c=0.9, T=320.0, T_c=295.0)
    data = simulated(plant, np.linspace(0, 3, 40), {"c": 0.01, "T": 0.5})
    with pytest.warns(UserWarning, match="units differ"):
        cr.fit(plant, data, ["k0"])
    in_words = cr.fit(plant, data, ["k0"], sigma={"c": "10 mmol/L", "T": "0.5 degC"})
    assert in_words.sse == pytest.approx(cr.fit(plant, data, ["k0"], sigma={"c": 0.01, "T": 0.5}).sse)


def test_a_model_that_is_nowhere_a_number_names_the_row():
    plant = correlation(lambda x, b1: b1 * ca.log(x - 2), [1.0])
    with pytest.raises(cr.SolveError, match="row 0, column 'y' it gives nan"):
        cr.fit(plant, line_data(), ["b1"])


def test_a_fit_that_is_stopped_by_a_jump_in_the_model_is_no_answer():
    plant = correlation(lambda x, b1: ca.if_else(b1 < 1, b1, -5) * x, [0.5])
    with pytest.raises(cr.SolveError, match="stopped short of a minimum") as caught:
        cr.fit(plant, line_data(), ["b1"], starts=2)
    assert caught.value.partial["b1"] == pytest.approx(1.0)


def test_a_second_minimum_that_fits_as_well_is_named():
    plant = correlation(lambda x, b1: (b1 - 2) ** 2 * x, [3.0])
    result = cr.fit(plant, pd.DataFrame({"x": [1, 2, 3.0], "y": [1.1, 1.9, 3.0]}), ["b1"], starts=10)
    assert result["b1"] > 2
    assert f"Other values fit equally well: b1 = {4 - result['b1']:.4g}" in repr(result)


def test_conditions_may_be_text_with_a_unit():
    result = cr.fit(series(1, 1), series_data(np.arange(0.0, 31, 2)), RATES)
    prediction = result.predict({"time": ["30 s", 10, "0.5 h"]})
    np.testing.assert_allclose(prediction["A"], np.exp(-0.3 * np.array([0.5, 10, 30])), rtol=1e-5)
    with pytest.raises(cr.InputError, match="time is in min, so it cannot be given in kg"):
        result.predict({"time": "1 kg"})


def test_curves_follow_the_model_between_sparse_samples_in_the_colour_of_their_experiment():
    batches = [series_data([0, 2, 15, 30], A0) for A0 in (1.0, 2.0)]
    lines = cr.fit(series(1, 1), batches, [*RATES, "A"]).plot().axes[2].lines
    for A0, dots, curve in zip((1.0, 2.0), lines[::2], lines[1::2], strict=True):
        assert curve.get_color() == dots.get_color()
        assert curve.get_ydata().max() == pytest.approx(A0 / np.sqrt(3), rel=1e-4)  # the peak of B


def test_the_curve_of_a_correlation_runs_between_its_rows():
    data = pd.DataFrame({"x": [1, 9, 4.0], "y": [2, 6, 4.0]})
    x, y = (
        cr.fit(correlation(lambda x, b1: b1 * x**0.5, [1.0]), data, ["b1"]).plot().axes[0].lines[1].get_data()
    )
    assert len(x) > 100
    np.testing.assert_allclose(y, 2 * np.sqrt(x))


def test_a_loss_of_rank_is_told_as_a_change_in_the_units_of_the_estimates():
    b = cr.PlantBuilder("wall")
    U, A = b.parameter("U", 500.0, "W/(m^2 K)"), b.parameter("A", 2.0, "m^2")
    b.output("Q", U * A * b.input("dT", 1.0))
    data = pd.DataFrame({"dT": [1, 2, 3.0], "Q": [1e3, 2e3, 3e3]})
    with pytest.warns(UserWarning, match=r"U rises by 5 W/\(m\^2 K\) while A falls by 0.02 m\^2.*fix U \* A"):
        cr.fit(b.build(), data, ["U", "A"])


@pytest.mark.parametrize(("pole", "told"), [(86.0, ["T = 86"]), (-110.0, [])])
def test_a_pole_near_the_data_is_noted(pole, told):
    b = cr.PlantBuilder("Vogel")
    b.output("mu", ca.exp(b.parameter("b", 20.0) / (b.input("T", 125.0) - b.parameter("T0", 50.0))))
    T = np.linspace(100, 150, 11)
    result = cr.fit(b.build(), pd.DataFrame({"T": T, "mu": np.exp(30 / (T - pole))}), ["b", "T0"])
    assert re.findall(r"pole near (T = \d+)", " ".join(result.notes)) == told


def test_a_column_named_as_a_parameter_is_not_passed_over_in_silence():
    data = line_data().assign(offset=3.0)
    assert "columns={'offset': 'offset'}" in " ".join(cr.fit(line(offset=2.9), data, ["slope"]).notes)
    assert not cr.fit(line(), data, ["slope"], columns={"offset": "offset"}).notes


def test_a_table_that_lacks_an_input_of_the_others_is_noted():
    tables = [line_data(), pd.DataFrame({"X1": [0.0], "y": [3.0]})]
    assert "table 2 has no x" in " ".join(cr.fit(line(), tables, ["slope", "offset"]).notes)


def test_an_experiment_that_starts_elsewhere_than_the_plant_is_noted():
    with pytest.warns(UserWarning, match="autocorrelated"):
        result = cr.fit(series(), [DATA, series_data(np.arange(0.0, 31, 2), A0=2.0)], RATES)
    assert re.findall(
        r"(\w) starts at 1, far from its first value in (table \d)", " ".join(result.notes)
    ) == [("A", "table 2")]


def test_results_pickle_print_plot_and_become_json():
    result = pickle.loads(pickle.dumps(cr.fit(series(), [DATA, DATA], [*RATES, "A"])))
    assert json.loads(json.dumps(result.to_dict()))["estimates"]["A[2]"] == result["A[2]"]
    assert result.sse == pytest.approx((result.residuals["residual"] ** 2).sum())
    labels = [axes.get_ylabel() for axes in result.plot().axes]
    assert labels == ["A [mol/L]", "residual [mol/L]", "B [mol/L]", "residual [mol/L]"]
    for other, across in ((result.profile("k1"), "k1 [1/min]"), (result.predict(DATA), "time [min]")):
        assert pickle.loads(pickle.dumps(other)).plot().axes[0].get_xlabel() == across
        assert json.dumps(other.to_dict(), allow_nan=False) and "<p>" in other._repr_html_()


def test_a_problem_file_fits_several_files(tmp_path):
    for name, A0 in (("low", 1.0), ("high", 2.0)):
        series_data(np.arange(0.0, 20, 2), A0).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.py").write_text("from tests.fitting.models import series as build\n")
    (tmp_path / "study.toml").write_text(
        'plant = "model.py:build"\n[fit]\ndata = ["low.csv", { path = "high.csv", decimal = "." }]\n'
        'estimate = ["k1", "k2"]\nvalues = { k1 = 1.0 }\ninitial = { A = "first" }\n'
    )
    result = run_problem(read_problem(tmp_path / "study.toml")).results["fit"]
    np.testing.assert_allclose(result.estimates, [0.3, 0.1], rtol=1e-6)


@pytest.mark.slow
def test_the_bundled_plant_test_gives_back_its_parameters():
    result = run_problem(read_problem(ROOT / "problems" / "copolymer_fit.toml")).results["fit"]
    truth = [cr.plants.copolymer(wall="jacket")[name] for name in result.estimates.index]
    assert (abs(result.estimates - truth) < 2 * result.stderr).all()
    assert result.s == pytest.approx(1.0, abs=0.15)


@pytest.mark.parametrize(
    ("factor", "shown"), [(1, "2.000 0.025 1.950 2.050"), (1e9, "2.000e+09 2.5e+07 1.950e+09 2.050e+09")]
)
def test_the_summary_shows_the_digits_that_the_error_supports(factor, shown):
    """One point gives the error sigma/x, and the interval 1.96 times that."""
    result = cr.fit(
        line(offset=0), pd.DataFrame({"x": [4.0], "y": [8 * factor]}), "slope", sigma=0.1016 * factor
    )
    assert f"slope {shown}" in " ".join(repr(result).split())


def test_the_rows_of_a_steady_fit_may_open_a_closed_vessel():
    b = cr.PlantBuilder()
    A, B = b.state("A", 1.0, bounds=(0, None)), b.state("B", 0.0, bounds=(0, None))
    q, k = b.input("q", 0.0), b.parameter("k", 3.0)
    b.ode([A, B], [q * (2 - A) - k * A + B, k * A - B - q * B])
    flows = np.array([0.1, 0.5, 1, 2])
    rows = pd.DataFrame({"q": flows, "B": 2 / (2 + flows)})
    assert cr.fit(b.build(), rows, ["k"], steady=True)["k"] == pytest.approx(1)
