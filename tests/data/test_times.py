"""Timestamps, one clock for several files, and the exports of historians."""

import numpy as np
import pandas as pd
import pytest

from casadi_reactors.data.columns import read_columns
from casadi_reactors.data.reader import read_table
from casadi_reactors.data.timestamps import Clock
from casadi_reactors.errors import InputError

LAB_TIMES = ["time_drawn", "time_reported"]


def log(folder, *times, header="time"):
    path = folder / "log.csv"
    path.write_text(f"{header};x\n" + "".join(f"{time};1\n" for time in times))
    return path


def minutes(source):
    return read_columns(source, {}, times=["time"], clock=Clock("min")).table["time"].tolist()


@pytest.mark.parametrize(
    "times",
    [
        ("2024-02-29 23:30:00", "2024-03-01T01:00:00.000"),
        ("2024/02/29 23:30", "2024/3/1 1:00"),
        ("29/02/2024 23:30", "01/03/2024 01:00"),
        ("2/29/24 11:30:00 PM", "3/1/24 1:00:00 AM"),
        ("01.02.2024 23:30:00,5", "02.02.2024 01:00:00,5"),
        ("29-Feb-24 23:30", "1 March 2024 01:00"),
        ("Feb 29, 2024 10:30 pm", "Mar 1, 2024 12:00 am"),
        ("2024-03-01", "2024-03-01 01:30"),
        ("2024-10-27T02:00:00+02:00", "2024-10-27T02:30:00+01:00"),
        ("23:30", "01:00"),
        ("23:30:10", "1:00:10"),
        ("0:00:00", "1:30:00"),
    ],
    ids=lambda times: times[0],
)
def test_clock_times_count_from_the_first_row(tmp_path, times):
    path = log(tmp_path, *times)
    assert minutes(path) == minutes(read_table(path)) == pytest.approx([0, 90])


def test_durations_keep_their_zero(tmp_path):
    assert minutes(log(tmp_path, "1:00:00", "30:00:30")) == [60, 1800.5]
    assert minutes(log(tmp_path, "0:10:00", "1:20:00")) == [10, 80]
    assert minutes(log(tmp_path, "2:00:00", "4:00:00", header="Elapsed time")) == [120, 240]
    assert minutes(log(tmp_path, "12:10:00 AM", "1:20:00 AM")) == [0, 70]


def test_dates_and_times_in_two_columns(tmp_path):
    path = log(tmp_path, "2024-01-01;00:00:00", ";06:00:00", "2024-01-03;05:00:00", header="Date;Time")
    assert minutes(path) == minutes(read_table(path)) == [0, 360, 53 * 60]


@pytest.mark.parametrize(
    ("times", "option", "expected"),
    [
        (("01/02/2024", "02/02/2024"), {"day_first": True}, 1440),
        (("01/02/2024", "02/02/2024"), {"day_first": False}, 31 * 1440),
        (("00:00", "01:30"), {"units": {"time": "mm:ss"}}, 1.5),
        (("00:00", "01:30"), {"units": {"time": "hh:mm"}}, 90),
        (("45362.25", "45362.5"), {"units": {"time": "day"}}, 360),
    ],
)
def test_doubtful_times_are_refused_until_an_option_settles_them(tmp_path, times, option, expected):
    path = log(tmp_path, *times)
    with pytest.raises(
        InputError, match=rf"log.csv, line \d, column 'time'.*ambiguous.*{next(iter(option))}="
    ):
        minutes(path)
    assert np.diff(minutes(read_table(path, **option))) == pytest.approx([expected])


@pytest.mark.parametrize("wrong", ["2024-02-30 10:00", "soon", "2024-02-28 25:00"])
def test_a_wrong_timestamp_names_its_line(tmp_path, wrong):
    with pytest.raises(InputError, match=r"line 4.*not a date"):
        minutes(log(tmp_path, "2024-02-28 10:00", "2024-02-28 11:00", wrong))


@pytest.mark.parametrize("samples", [("2024-05-01 23:30", "2024-05-02 00:15"), ("23:30", "00:15"), (30, 75)])
def test_a_laboratory_sheet_shares_the_zero_of_its_log(tmp_path, samples):
    logged = read_columns(log(tmp_path, "2024-05-01 23:00"), {}, times=["time"], clock=Clock("min"))
    lab = read_columns(pd.DataFrame([samples], columns=LAB_TIMES), {}, times=LAB_TIMES, clock=logged.clock)
    assert lab.table.to_numpy().tolist() == [[30, 75]]


def test_durations_in_a_log_and_in_its_laboratory_sheet(tmp_path):
    logged = read_columns(log(tmp_path, "0:00:00", "2:00:00"), {}, times=["time"], clock=Clock("min"))
    lab = read_columns(log(tmp_path, "0:30:00"), {}, times=["time"], clock=logged.clock)
    assert lab.table["time"].item() == 30


def test_clock_times_cannot_join_an_elapsed_log(tmp_path):
    logged = read_columns(log(tmp_path, 0, 1), {}, times=["time"], clock=Clock("min"))
    with pytest.raises(InputError, match="Use one kind"):
        read_columns(log(tmp_path, "2024-05-01 23:00"), {}, times=["time"], clock=logged.clock)


def test_without_a_time_unit_the_first_file_sets_it():
    with pytest.warns(UserWarning, match="no time_unit.*counted in min"):
        logged = read_columns(pd.DataFrame({"time [min]": [5]}), {}, times=["time"])
    later = read_columns(pd.DataFrame({"time [h]": [1]}), {}, times=["time"], clock=logged.clock)
    assert (logged.table["time"].item(), later.table["time"].item()) == (5, 60)


EXPORT = """Tag,Timestamp,Value,Raw,Unit,Quality
TI1,2024-05-01 10:00,20,1,°C,Good
TI1,2024-05-01 10:02,22,2,°C,Good
FI2,2024-05-01 10:01,60,3,L/h,Good
FI2,2024-05-01 10:02,120,4,L/h,Good
Pump,2024-05-01 10:00,Running,5,,Good
"""


def tags(folder, text, **options):
    (folder / "export.csv").write_text(text, encoding="utf-8")
    table = read_table(folder / "export.csv", **options)
    wanted, columns = {"T": "K", "q": "L/min"}, {"T": "TI1", "q": "FI2"}
    return read_columns(table, wanted, columns=columns, times=["time"], clock=Clock("min")).table


def test_an_export_becomes_a_column_for_each_tag(tmp_path):
    np.testing.assert_allclose(tags(tmp_path, EXPORT), [[0, 293.15, np.nan], [1, np.nan, 1], [2, 295.15, 2]])
    assert tags(tmp_path, EXPORT, historian={"value": "Raw"})["T"].iloc[0] == 274.15


def test_values_of_bad_quality_are_gaps(tmp_path):
    with pytest.warns(UserWarning, match="line 3: values of bad quality"):
        assert np.isnan(tags(tmp_path, EXPORT.replace("22,2,°C,Good", "0,2,°C,Bad"))["T"].iloc[2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("120", "I/O Timeout", "line 5, column 'FI2"),
        ("10:01", "10:02", "line 5: the tag already has another value"),
        ("4,L/h", "4,L/s", "line 5: the unit of the tag changes"),
        ("Pump", "", "line 6: the row has no tag"),
    ],
)
def test_faults_of_an_export_name_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        tags(tmp_path, EXPORT.replace(old, new))


def test_the_anhydride_export_gives_its_published_flows(reference_data):
    table = read_columns(
        reference_data / "anhydride-cstr/CSTR_27c.csv",
        {"T": "K", "water": "mL/min", "anhydride": "mL/min"},
        columns={"T": "T200_PV", "water": "P100_Flow", "anhydride": "P120_Flow"},
        times=["time"],
        clock=Clock("s"),
    ).table
    started = table[table["anhydride"].gt(0).cummax()]
    assert len(started) == 97
    assert started["T"].iloc[0] == pytest.approx(300.45)
    assert table[["water", "anhydride"]].median().tolist() == pytest.approx([185.827, 14.8906], rel=1e-5)


def test_a_start_and_a_step_without_units_give_the_times(tmp_path):
    (tmp_path / "wave.csv").write_text("t0,2\ndt,0.5\nT [K],c\n1,1\n2,1\n3,1\n")
    assert read_table(tmp_path / "wave.csv")["time"].tolist() == [2, 2.5, 3]
