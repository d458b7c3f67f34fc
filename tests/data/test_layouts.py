"""Tables are found by their structure. All data here are synthetic, but those of the last test."""

import contextlib
import struct
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from casadi_reactors.data.columns import read_columns
from casadi_reactors.data.description import describe_file, description_text
from casadi_reactors.data.reader import read_table
from casadi_reactors.data.timestamps import Clock
from casadi_reactors.errors import InputError
from casadi_reactors.studies.showing import shown

HEADERS = ["time [s]", "p [kPa]", "T [°C]"]
VALUES = [[0, 101.5, 20.25], [2, 99.5, 21.75], [4, 97.5, 23.5]]
ROWS = "0,101.5,20.25\n2,99.5,21.75\n4,97.5,23.5\n"
PLAIN = f"time,p,T\ns,kPa,°C\n{ROWS}"
UNTIMED = "101.5,20.25\n99.5,21.75\n97.5,23.5\n"


def saved(folder, text):
    (folder / "run.txt").write_text(text, "utf-8")
    return folder / "run.txt"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "run.xlsx")
    return folder / "run.xlsx"


def aligned(text, form=">12"):
    return "".join("".join(f"{cell:{form}}" for cell in line.split(",")) + "\n" for line in text.splitlines())


def prefixed(prefix, text):
    return "".join(prefix + line for line in text.splitlines(keepends=True))


LAYOUTS = {
    "third row": f"Logger 7,v2,site\ntime,p,T\ns,kPa,°C\n,Max,Smp\n{ROWS}",
    "words below headers": f"time [s],p [kPa],T [°C]\nSmp,Min,Avg\n{ROWS}",
    "units above names": f"s,kPa,°C\ntime,p,T\n{ROWS}",
    "rule below the heading": PLAIN.replace("°C\n", "°C\n-----,-----,-----\n"),
    "more settings than data": "Operator,Ann\n" + "".join(f"Gain {i},{i}.5\n" for i in range(400)) + PLAIN,
    "a table of settings": "Setting,Value,Unit\nGap,1,mm\nSpeed,5,rpm\nLoad,2,N\nWait,9,s\n\n" + PLAIN,
    "one row of settings": "Day,Batch\n2024-05-06,17\n\n" + PLAIN,
    "channel block": f"Unit,kPa,°C\nRange,200,100\nKind,abs,Pt100\n***\ntime [s],p,T\n{ROWS}",
    "channel block alone": f"Name,p,T\nUnit,kPa,°C\nRange,200,100\n{ROWS}",
    "listed columns": f"Mass,3,mg\nCol 1,time (s)\nCol 2,p (kPa)\nCol 3,T (°C)\nUser,Ann,Lab\nBEGIN\n{ROWS}",
    "listed above spaces": "# column 1: time [s]\n# column 2: p [kPa]\n# column 3: T [°C]\n"
    + ROWS.replace(",", " "),
    "listed in comments": f"# column 1: time [s]\n# column 2: p [kPa]\n# column 3: T [°C]\n{ROWS}",
    "start and step": f"Start time,0,min\nSampling interval (s),2\n\np [kPa],T [°C]\n{UNTIMED}",
    "start and step in comments": f"# t0 = 0 s\n# dt = 2 s\np [kPa],T [°C]\n{UNTIMED}",
    "empty column of times": "X_Dimension,Time,Time\nX0,0,0\nDelta_X,2,2\nX_Value,p [kPa],T [°C]\n"
    + prefixed(",", UNTIMED),
    "constants to the right": "time,p,T,,Volume,2.5\ns,kPa,°C,,Mass,7\n"
    + ROWS.replace("\n", ",,Rate,3\n")
    + ",,,,Lid,1\n",
    "constants to the left": "Volume,2.5,,time [s],p [kPa],T [°C]\nMass,7" + prefixed(",,,", ROWS)[1:],
    "constants beside aligned rows": aligned(PLAIN.replace("20.25", "20.25,Größe,2.5,mm")),
    "constants beside an aligned heading": aligned(PLAIN.replace("T\n", "T,Pan mass,2.5\n"), "<12"),
    "label before the heading": "Data:,time,p,T\n,s,kPa,°C\n" + prefixed(",", ROWS),
    "aligned to the right": aligned(PLAIN),
    "aligned to the left": aligned(PLAIN, "<12"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("separator", [",", "\t"])
def test_layouts(tmp_path, layout, separator):
    table = read_table(saved(tmp_path, LAYOUTS[layout].replace(",", separator)))
    assert [
        header.replace(" (", " [").replace(")", "]").replace("Name", "time [s]") for header in table
    ] == HEADERS
    assert table.to_numpy().tolist() == VALUES


@pytest.mark.parametrize("form", [">14", "<14", "^14"])
def test_units_stand_under_their_columns(tmp_path, form):
    text = aligned("No,time,Bath temp,Flag\n,s,°C,\n1,0.500,20.250,7\n2,1.500,21.750,7\n", form)
    assert list(read_table(saved(tmp_path, text))) == ["No", "time [s]", "Bath temp [°C]", "Flag"]


def test_units_that_may_belong_to_any_column_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 2 has not one unit for each column"):
        read_table(saved(tmp_path, "No time T\n[s] [K]\n1 0.5 300\n2 1.5 301\n"))


def test_units_by_position_need_names_by_position(tmp_path):
    path = saved(tmp_path, f"time  T  p\n{aligned(',kPa,°C')}{aligned(ROWS)}")
    with pytest.raises(InputError, match=r"line 2 has not one unit for each column.*names="):
        read_table(path)
    assert list(read_table(path, names=HEADERS)) == HEADERS


@pytest.mark.parametrize(
    "heading",
    [
        "Tag,,in,out\nUnit,,°C,°C\nDate,Time,,\n",
        "Date,Time,in,out\nDay,Time,°C,°C\n",
        "Date,Time,in,out\nText,,Inlet,Outlet\nUnits,,°C,°C\n",
    ],
)
def test_headings_of_recorders(tmp_path, heading):
    path = saved(tmp_path, f"Model,R10\n{heading}2024/03/14,11:00:00,20,30\n2024/03/14,11:00:05,21,31\n")
    read = read_columns(path, {"out": "K"}, times=["time"], clock=Clock("s"))
    np.testing.assert_allclose(read.table, [[0, 303.15], [5, 304.15]])


def test_a_time_whose_header_states_its_zone(tmp_path):
    text = '"Date Time, GMT+02:00",x\n2024-03-14 11:00,1\n2024-03-14 11:05,2\n'
    read = read_columns(saved(tmp_path, text), {}, times=["time"], clock=Clock("min"))
    assert read.table["time"].tolist() == [0, 5]


def test_constants_beside_every_aligned_row_are_named_as_a_cause(tmp_path):
    with pytest.raises(InputError, match="constants"):
        read_table(saved(tmp_path, aligned("x,y\n1,2,Gap,3\n4,5,Load,6\n")))


@pytest.mark.parametrize(
    "text",
    [
        "No,Date&Time,ms,x\n1,2024/03/14 11:00:00,500,1\n2,2024/03/14 11:00:00,750,2\n",
        "Date,Time,us,x\n2024/03/14,11:00:00,900000,1\n2024/03/14,11:00:01,150000,2\n",
        "Scan,Time,x\n1,03/14/2024 11:00:00:500,1\n2,03/14/2024 11:00:00:750,2\n",
    ],
)
def test_fractions_of_a_second(tmp_path, text):
    read = read_columns(saved(tmp_path, text), {}, times=["time"], clock=Clock("s"))
    np.testing.assert_allclose(read.table["time"], [0, 0.25])


def test_settings_with_decimal_commas_are_no_table(tmp_path):
    settings = "Size   4,5 mg\n" + "Gain   1,5\n" * 9
    with pytest.raises(InputError, match="constants"):
        read_table(saved(tmp_path, settings + aligned("x,y\n1,2,Gap,3\n4,5,Load,6\n")))


def test_a_row_of_units_that_names_the_time_again(tmp_path):
    table = read_table(
        saved(tmp_path, "Timestamp,In,Out\nTime,V,mA\n11:00:00,+ 1.5,-  2.5\n11:00:05,+10.5,3\n")
    )
    assert table.iloc[:, 1:].to_dict("list") == {"In [V]": [1.5, 10.5], "Out [mA]": [-2.5, 3]}


def test_an_export_with_its_time_as_a_stamp_and_as_a_number(tmp_path):
    text = "VarName,TimeString,VarValue,Time_ms\nT1,2024-03-14 11:00,5,100\nT1,2024-03-14 11:05,6,3572\n"
    read = read_columns(saved(tmp_path, text), {"T1": ""}, times=["time"], clock=Clock("min"))
    assert read.table.to_numpy().tolist() == [[0, 5], [5, 6]]


def test_descriptions_below_the_tags_with_the_time_last(tmp_path):
    text = "TI1,Timestamp\nReactor,Description\nDEGC,Units\n25,2024-03-14 11:00\n26,2024-03-14 11:05\n"
    assert list(read_table(saved(tmp_path, text))) == ["TI1 [DEGC]", "Timestamp"]


def test_each_segment_has_its_own_start(tmp_path):
    def segment(start):
        return f"Samples,3,3\nX_Dimension,Time,Time\nX0,{start},{start}\nDelta_X,2,2\n"

    rows = prefixed(",", UNTIMED)
    with pytest.warns(UserWarning, match="line 10 to 13"):
        table = read_table(saved(tmp_path, f"{segment(0)}X_Value,p,T\n{rows}\n{segment(60)}{rows}"))
    assert table["time [s]"].tolist() == [0, 2, 4, 60, 62, 64]


def test_a_short_programme_above_a_long_run_is_named_as_notes(tmp_path):
    with pytest.warns(UserWarning, match=r"numbers above the table .* \(line 2 to 3\)"):
        assert len(read_table(saved(tmp_path, f"Rate,Hold\n10,200\n5,600\n\n{PLAIN}{ROWS * 9}"))) == 30


def test_names_broken_over_two_rows(tmp_path):
    table = read_table(saved(tmp_path, f"Time,Head,Bath\n,Pressure,Temperature\n{ROWS}"))
    assert list(table) == ["Time", "Head Pressure", "Bath Temperature"]


def test_a_separator_that_occurs_in_labels_too(tmp_path):
    table = read_table(saved(tmp_path, "Well;row\tx\t;y;\n1;1\t0.5\t2\n1;2\t1.5\t3\n"))
    assert table.to_dict("list") == {"Well;row": ["1;1", "1;2"], "x": [0.5, 1.5], ";y;": [2, 3]}


@pytest.mark.parametrize("form", [str, aligned])
def test_a_footer_with_numbers_is_named(tmp_path, form):
    with pytest.warns(UserWarning, match=r"not read as data \(line 7 to 9\)"):
        table = read_table(saved(tmp_path, form(PLAIN) + "\nResults:\nOnset,  120.5\n06.05.2024 18:00\n"))
    assert table.to_numpy().tolist() == VALUES


def test_tables_are_joined_by_name_and_unit(tmp_path):
    path = saved(tmp_path, f"Cold\n{PLAIN}\nWarm\nT,time,p\nK,min,bar\n300,1,2\n310,2,3\n")
    table = read_table(path)
    assert list(table) == [*HEADERS, "step"]
    np.testing.assert_allclose(table.loc[10:], [[60, 200, 26.85, 2], [120, 300, 36.85, 2]])
    assert (
        list(read_table(path, step="warm"))
        == list(read_table(path, step=2))
        == ["T [K]", "time [min]", "p [bar]"]
    )


def test_a_heading_on_every_page_makes_no_steps_but_a_new_run_does(tmp_path):
    assert list(read_table(saved(tmp_path, PLAIN + "time,p,T\ns,kPa,°C\n6,1,1\n"))) == HEADERS
    assert read_table(saved(tmp_path, PLAIN + PLAIN))["step"].tolist() == [1, 1, 1, 2, 2, 2]


def test_a_title_amid_the_rows_begins_a_step(tmp_path):
    with pytest.warns(UserWarning, match="line 6"):
        assert read_table(saved(tmp_path, f"{PLAIN}2) Cooling\n{ROWS}"))["step"].tolist() == [
            1,
            1,
            1,
            2,
            2,
            2,
        ]


def test_a_unit_amid_the_rows_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match=r"line 6.*'K' is not a number"):
        read_columns(saved(tmp_path, f"{PLAIN},,K\n{ROWS}"), {"T": "K"})


def test_a_row_of_words_amid_the_rows_is_no_heading(tmp_path):
    path = saved(tmp_path, f"{PLAIN}Bad,Off,Fault\n6,1,1\n")
    assert read_table(path)["p [kPa]"].tolist() == [101.5, 99.5, 97.5, "Off", 1]


def test_different_tables_are_listed(tmp_path):
    path = saved(tmp_path, f"[step]\nRamp\n{PLAIN}\n[step]\nHold\n{PLAIN.replace('kPa', 'mW')}")
    with pytest.raises(InputError, match=r"(?s)step 1 'Ramp', line 3: time.*step 2 'Hold'.*p \[mW\].*step=1"):
        read_table(path)
    for step in (0, 3, "Cool", ""):
        with pytest.raises(InputError, match=f"has no step {step!r}"):
            read_table(path, step=step)


def test_sheets_are_joined_and_a_message_names_the_sheet(tmp_path):
    path = workbook(tmp_path, A=[["x", "y"], [1, 2], [3, 4]], B=[["y", "x"], [6, 5], [8, "off"]])
    assert read_table(path).to_dict("list") == {
        "x": [1, 3, 5, "off"],
        "y": [2, 4, 6, 8],
        "step": [1, 1, 2, 2],
    }
    assert read_table(path, step="B")["y"].tolist() == [6, 8]
    with pytest.raises(InputError, match="line 3 of sheet 'B', column 'x'"):
        read_columns(path, {"x": ""})
    path = workbook(tmp_path, A=[["time", "y"], [1, 2], [3, 4]], B=[["time", "y"], [2, 5], [8, 1]])
    with pytest.raises(InputError, match=r"line 2 of sheet 'B', column 'time'.*backwards"):
        read_columns(path, {}, times=["time"])


@pytest.mark.parametrize(
    "text", [ROWS, "Batch,17\nby Ann\n" + ROWS, aligned(ROWS), PLAIN.replace("time,", "t,")]
)
def test_names(tmp_path, text):
    path = saved(tmp_path, text)
    assert read_table(path, names=HEADERS).to_dict("split", index=False) == {
        "columns": HEADERS,
        "data": VALUES,
    }
    with pytest.raises(InputError, match="names has"):
        read_table(path, names=["a", "b", "c", "d"])


def test_names_keep_the_units_of_the_file(tmp_path):
    assert list(read_table(saved(tmp_path, PLAIN), names=["t", "P [Pa]", "u"])) == [
        "t [s]",
        "P [Pa]",
        "u [°C]",
    ]


def test_rows_that_mark_events_are_no_data_but_times_before_zero_are(tmp_path):
    head = "Sig1\tTime (min)\nSig2\tHeat (mW)\nStart\n"
    with pytest.warns(UserWarning, match=r"markers, not data \(line 6\)"):
        assert len(read_table(saved(tmp_path, head + "0.1\t5\n0.2\t6\n-2\t0\n0.3\t7\n"))) == 3
    assert len(read_table(saved(tmp_path, head + "-1\t5\n0\t6\n1\t7\n"))) == 3


def test_an_option_without_effect_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="text file, so sheet='Log' has no effect"):
        read_table(saved(tmp_path, PLAIN), sheet="Log")
    with pytest.warns(UserWarning, match="workbook, so separator=';' has no effect"):
        read_table(workbook(tmp_path, A=[["x"], [1]]), separator=";")
    with pytest.raises(InputError, match="'q' in units is not one of its columns"):
        read_table(saved(tmp_path, PLAIN), units={"q": "L/s"})


def test_units_for_the_elements_of_a_vector(tmp_path):
    path = saved(tmp_path, "n[A],c[3],T[K]\n1,2,3\n")
    units = {"n[A]": "mol", "c[3]": "g/L", "T[K]": "degC"}
    assert list(read_table(path, units=units)) == ["n[A] [mol]", "c[3] [g/L]", "T [degC]"]


@pytest.mark.parametrize("word", ["now", "today"])
def test_a_word_is_no_time(tmp_path, word):
    path = saved(tmp_path, f"time,x\n2023-05-06 08:00,1\n{word},2\n2023-05-06 09:00,3\n")
    with pytest.raises(InputError, match=f"line 3, column 'time': '{word}' is not a date"):
        read_columns(path, {}, times=["time"])


@pytest.mark.parametrize("cell", ["WWW900", "Z1000000"])
def test_a_stray_cell_far_away_is_refused_by_name(tmp_path, cell):
    book = openpyxl.load_workbook(path := workbook(tmp_path, A=[["x"], [1]]))
    book["A"][cell].number_format = "0.0"
    book.save(path)
    assert read_table(path)["x"].tolist() == [1]
    book["A"][cell] = 1
    book.save(path)
    with pytest.raises(InputError, match=f"as far as {cell}"):
        read_table(path)


def test_a_stray_cell_in_an_ods_file(tmp_path):
    def row(cell, before=0):
        gap = f'<table:table-cell table:number-columns-repeated="{before}"/>' * (before > 0)
        return f"<table:table-row>{gap}<table:table-cell {cell}/></table:table-row>"

    def ods(last):
        one = 'office:value-type="float" office:value="1"'
        empty = row("").replace("row>", 'row table:number-rows-repeated="9000">', 1)
        rows = (
            row('office:value-type="string" office:string-value="x"')
            + row(one)
            + empty
            + row(one * last, 999)
        )
        with zipfile.ZipFile(tmp_path / "run.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr("content.xml", f'<table:table table:name="A">{rows}</table:table>')
        return tmp_path / "run.ods"

    assert read_table(ods(last=False))["x"].tolist() == [1]
    with pytest.raises(InputError, match="as far as row 9003 and column 1000"):
        read_table(ods(last=True))


def test_a_stray_cell_in_an_xls_file(tmp_path):
    size = struct.pack("<2H2I3H", 0x200, 14, 0, 60_000, 0, 250, 0)
    number, blank = (struct.pack("<5Hd", kind, 14, 59_999, 249, 0, 1.0) for kind in (0x203, 0x201))
    for cell, message in [(number, "as far as row 60000 and column 250"), (blank, "cannot be opened")]:
        (tmp_path / "run.xls").write_bytes(b"\xd0\xcf\x11\xe0" + size + cell)
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "run.xls")


def test_a_stray_cell_in_an_xlsb_file(tmp_path):
    size = b"\x94\x01\x10" + struct.pack("<4I", 0, 899_999, 0, 299)
    for kind, message in [(5, "as far as row 900000 and column 300"), (1, "cannot be opened")]:
        with zipfile.ZipFile(tmp_path / "run.xlsb", "w") as archive:
            cell = struct.pack("<2BI2B2Id", 0, 4, 899_999, kind, 16, 299, 0, 1.0)
            archive.writestr("xl/worksheets/sheet1.bin", size + cell)
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "run.xlsb")


def test_the_description_of_a_file(tmp_path):
    path = saved(tmp_path, f"Run 5\n{PLAIN.replace('kPa', 'blips').replace('99.5', 'Bad')}Total,1,2\n")
    record = describe_file(path)
    assert [run["lines"] for run in record["left_out"]] == [[1, 1], [7, 7]]
    text = description_text(record)
    assert "3 rows in lines 4 to 6" in text
    assert "blips (not known)  text in 1 of 3 rows, first 'Bad' in line 5" in text
    assert "Warning: " in text


def random_lines(random, steps):
    """The cells of each line of a file that holds ``steps``, and the options that it needs."""

    def maybe(*lines):
        return list(lines) * (random.random() < 0.4)

    style = random.choice(["inline", "bare", "units row", "third row", "listed", "channels", "headerless"])
    lines = maybe(["Instrument", "XR 5"], ["Size", "4.5", "mg"], ["Date", "2024-05-06"], []) + maybe(
        ["# raw"]
    )
    lines += maybe(*([f"Gain{'abc'[i % 3]}", "1.5"] for i in range(random.integers(40))))
    constants, margin = random.random() < 0.2, [""] * (random.random() < 0.2)
    for number, values in enumerate(steps):
        order = random.permutation(3) if number and style != "headerless" else np.arange(3)
        names, units = (np.array(cells)[order].tolist() for cells in (["time", "p", "T"], ["s", "kPa", "°C"]))
        inline = [f"{name} [{unit}]" for name, unit in zip(names, units, strict=True)]
        table = {
            "inline": [inline],
            "bare": [[f"{name} in {unit}" for name, unit in zip(names, units, strict=True)]],
            "units row": [names, *maybe([]), [f"[{unit}]" for unit in units]],
            "third row": [names, units, ["Smp", "Avg", "Min"]],
            "channels": [["Unit", *units[1:]], ["Range", "5", "9"], ["***"], [inline[0], *names[1:]]],
        }.get(style, [])
        if style == "listed":
            lines += [*([f"Sig{i + 1}", header] for i, header in enumerate(inline)), ["StartOfData"]]
        elif style != "headerless":
            lines += maybe([]) + maybe([f"Run{number}"])
        for row in values[:, order]:
            table += [
                [f"{value:.2f}" for value in row],
                *(maybe([]) + maybe(["# note"])) * (random.random() < 0.1),
            ]
        if constants and style in ("inline", "bare"):
            table[:2] = [[*row, "", "Gap", "0.5"] for row in table[:2]]
        lines += [margin * (style not in ("listed", "channels") and len(row) > 1) + row for row in table]
    lines += maybe(["Total", "1", "2"]) + maybe([], ["Pan:"], ["Weight", "150.5"]) + maybe(["End of file"])
    return lines, {"names": HEADERS} if style == "headerless" else {}


def random_file(random, lines, folder):
    separator = random.choice([",", ";", "\t", "|", "spaces", "workbook"], p=[0.2, 0.2, 0.2, 0.1, 0.25, 0.05])
    if separator == "workbook":
        return workbook(
            folder, A=[[float(c) if c[-2:-1] == "." or c[-3:-2] == "." else c for c in row] for row in lines]
        )
    if separator == "spaces":
        form = random.choice([">14", "<14"])
        text = "\n".join("".join(f"{cell:{form}}" for cell in line) for line in lines)
    else:
        width = max(map(len, lines)) * (random.random() < 0.3)  # a spreadsheet fills its rows
        text = "\n".join(separator.join(line + [""] * (width - len(line))) for line in lines)
    return saved(folder, text.replace(".", ",") if separator != "," and random.random() < 0.4 else text)


def test_random_mixtures_of_layouts_are_read_or_refused_but_never_misread(tmp_path):
    count, read = 300, 0
    for seed in range(count):
        random = np.random.default_rng(seed)
        steps = [
            random.uniform(-50, 500, (random.integers(2, 9), 3)).round(2)
            for _ in range(random.integers(1, 4))
        ]
        lines, options = random_lines(random, steps)
        path = random_file(random, lines, tmp_path)
        with warnings.catch_warnings(action="ignore", category=UserWarning), contextlib.suppress(InputError):
            source = read_table(path, **options)
            table = read_columns(source, {"time": "s", "p": "Pa", "T": "K"}).table
            np.testing.assert_allclose(
                table, np.vstack(steps) * [1, 1000, 1] + [0, 0, 273.15], err_msg=f"{seed}"
            )
            read += 1
    assert read > 0.9 * count


@pytest.mark.filterwarnings("ignore:.*not read as data", "ignore:.*markers")
@pytest.mark.parametrize(
    ("file", "step", "shape", "first"),
    [
        (
            "labview.lvm",
            None,
            (10, 4),
            ["time [s]", "Excitation (Trigger) [Newtons]", "Response (Trigger) [m/s^2]"],
        ),
        (
            "mettler_tga.txt",
            "Sample Weight",
            (127, 5),
            ["Index", "t [s]", "Ts [°C]", "Tr [°C]", "Value [mg]"],
        ),
        ("mettler_tga.txt", 2, (127, 5), ["Index", "t [s]", "Ts [°C]", "Tr [°C]", "Value [mW]"]),
        ("pmma_tga_2-5K.csv", None, (1261, 3), ["Time [s]", "Temperature [K]", "Mass [mg]"]),
        ("pmma_tga_10K.csv", None, (695, 3), ["Time [s]", "Temperature [K]", "Mass [mg]"]),
        ("pmma_tga_5K.csv", None, (1321, 3), ["Time [s]", "Temperature [K]", "Mass [mg]"]),
        ("shift_factors.csv", None, (21, 2), ["T [C]", "log_aT [-]"]),
        ("ta_dsc.txt", None, (300, 3), ["Time (min)", "Temperature (°C)", "Heat Flow (mW)"]),
        ("trios_three_steps.txt", 1, (29, 43), ["Angular frequency [rad/s]", "Step time [min]"]),
        ("trios_three_steps.txt", "Frequency sweep", (29, 43), ["Angular frequency [rad/s]"]),
        ("trios_three_steps.txt", "Flow ramp", (223, 25), ["Torque [µN.m]", "Velocity [rad/s]"]),
    ],
)
def test_files_as_instruments_saved_them(reference_data, file, step, shape, first):
    table = read_table(reference_data / "instruments" / file, step=step)
    assert (table.shape, list(table)[: len(first)]) == (shape, first)


def test_show_takes_a_data_file_or_a_problem(tmp_path):
    assert shown(str(saved(tmp_path, PLAIN)))[0]["tables"][0]["rows"] == 3
    (tmp_path / "drum.toml").write_text('plant = "flash"\nvalues = { M = 9000 }\n[steady_states]\n')
    assert shown(str(tmp_path / "drum.toml"))[0]["variables"]["M"]["value"] == 9000
    with pytest.raises(InputError, match="There is no file"):
        shown(str(tmp_path / "absent.csv"))
