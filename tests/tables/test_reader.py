import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from example_models import heater, lag, series_batch, tank

import reactorkit as rk
from reactorkit.tables import cells, sources

MODEL = heater()
CLEAN = "T [°C],flow [L/min],c\n20.5,1000,<0.005\n100,,Nil\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, model=MODEL, **options):
        path = tmp_path / "plant.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rk.read_table(model, path, **options)

    return from_content


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n\n,,,,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", " , ", "|")),
        *(CLEAN.replace(" [°C]", unit) for unit in (" (C)", "[deg C]", " (℃)")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.upper(),
        CLEAN.title(),
        CLEAN.rstrip(),
        CLEAN.replace("20.5", '"20,5"'),
        CLEAN.replace("1000", '"1,000.0"'),
        CLEAN.replace("1000", "1 000"),
        CLEAN.replace("°C", "degF").replace("20.5", "68.9").replace("100,", "212,"),
        *(CLEAN.replace(",,", f",{word},") for word in ("Bad", "#N/A", "I/O Timeout", "[-11059] No Good Data", "-")),
        "sep=,\nUnit 7; export of 3, 4 March\nflow,as measured\n\n" + CLEAN + "# checked\nEnd of report,,\n",
        "T,flow,c\n°C,L/min,\n" + CLEAN.partition("\n")[2],
        "T,flow,c\nOutlet of the tank,Main feed,Lab\n[degC],(L/min),-\n" + CLEAN.partition("\n")[2],
        "°C,L/min,,barg\nOutlet,Main feed,Lab,Header\nT,flow,c,P\n20.5,1000,<0.005,1\n100,,Nil,1\n",
        "°C,L/min,\nT,flow,c\n" + CLEAN.partition("\n")[2],
        CLEAN.replace("\n100", "\nT [°C],flow [L/min],c\n100"),
        ',T [°C],note,flow [L/min],c\n0,20.5,"a, ""b""\nc",1000,<0.005\n1,100,=1+1,,n.d.\n',
    ],
)
def test_each_way_of_saving_gives_the_same_numbers(read, content):
    frame = read(content).to_frame()
    assert frame["T"].tolist() == pytest.approx([293.65, 373.15])
    assert frame.flow.tolist() == pytest.approx([60, np.nan], nan_ok=True)
    assert frame.c.tolist() == ["<0.005", "Nil"]


def test_all_that_is_skipped_is_counted(read):
    table = read("Title\nT,note,flow\nK,,m3/h\n\n350,x,Bad\n351,y,Bad\n#N/A,z,60\n", tags={"FI-9": "T_in"})
    assert table.notes[0].endswith(
        "Rows skipped: 1 empty, 1 unit, 1 title. "
        "Cells without a value: T (1 '#N/A'), flow (2 'Bad'). Columns skipped: 'note'. Tags without a column: FI-9."
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no data"),
        ("T\n", "has no data"),
        ("a,b\n1,2\n", "no column with a name of the model; its header seems to be 'a', 'b'"),
        ("T\n\n300\nhot\n", "row 4, column 'T': 'hot' is not a number.*option missing"),
        *((f"T\n{cell}\n", "is not a number") for cell in ("3_00", "inf", "1e999", ">300", "3.0.0")),
        ("T;flow\n300;1,234\n", "row 2, column 'flow': the comma in '1,234' may be.*decimal=comma"),
        ('T,flow\n300.5,"1,234"\n', "the comma in '1,234' may be"),
        ("T;flow\n300,5;1.234\n", "row 2, column 'flow': the point in '1.234' may be"),
        ("T,flow\n300,5,3\n", "row 2 has a value with no header"),
        ("T,flow\n300\n", "row 2 has 1 cells for 2 columns"),
        ('T,note\n300,ok\n301,"open\n302,x\n', "row 3 opens a quotation mark"),
        ("T [m]\n1\n", "Cannot convert m to K"),
        ("flow [Nm3/h]\n1\n", "Cannot convert Nm3/h"),
        *((f"flow [{unit}]\n1\n", "has no one meaning") for unit in ("nm3/h", "ML/min", "Sm³/h")),
        ("time [h],T\nmin,K\n1,300\n", "has two units, h and min"),
        ("time_min,T\n1,300\n", "Did you mean 'time'"),
        ("time,T\n1,300\nRun 2\n2,300\n", "row 3 has 1 cells"),
        ("Date,Clock,T\n2024-01-02,10:00,300\n2024-01-02,,300\n", "row 3, column 'Clock': a row needs both"),
        ("flow;P\n60.000;1,5\n", "the point in '60.000' may be"),
        ("run,T\na,300\nMax:,300\n", "looks like a summary"),
        ("T [blips]\n1\n", "Unknown unit 'blips'"),
        ("T [9**9**9**9]\n1\n", "Unknown unit"),
        ("T,flow\nK,blips\n300,1\n", "column 'flow': Unknown unit 'blips'"),
        ("T [K]\ndegC\n300\n", "has two units, K and degC"),
        ("T,flow\n77,60\n78,60\n", r"row 2, column 'T': T = 77 K is far too cold.*'T \[degC\]'"),
        ("T,floww\n300,60\n", "Unknown column 'floww'. Did you mean 'flow'"),
        ("T,flow L/min\n300,60\n", "Unknown column 'flow L/min'"),
        ("day,T\nMonday,300\nAverage,300\n", "row 3: 'Average' looks like a summary"),
        ("time,T\n01/02/2024,300\n01/03/2024,300\n", "row 2, column 'time'.*day or the month first.*dates=day-first"),
        ("time,T\n2024-02-28,300\n2024-02-30,300\n", "row 3, column 'time': '2024-02-30' is not a date"),
        ("time,T\n2024-01-01 10:00Z,300\n2024-01-01 11:00,300\n", "row 3.*is not a date"),
        ("time,T\n2024-10-27 02:30,300\n2024-10-27 02:00,300\n2024-10-27 03:00,300\n", "row 3.*summer time.*timezone"),
        (b"PK\x03\x04\x00\x00", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x00\x00", "not a text table"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(rk.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("T;flow\n300;1,234\n", {"decimal": "comma"}, 1.234),
        ("T;flow\n300;1,234\n", {"decimal": "point"}, 1234),
        ("T;flow\n300,5;1.234\n", {"decimal": "comma"}, 1234),
        ("T;flow\n300,5;1,234\n", {}, 1.234),
        ("T;flow\n300;1.234,5\n", {}, 1234.5),
        ("T,flow\n300,-9999.00\n", {"missing": ["-9999"]}, np.nan),
        ("T,flow\n300,Wartung\n", {"missing": ["wartung"]}, np.nan),
        ("FI-7 (L/min),floww\n100,1\n", {"tags": {"fi-7": "flow", "floww": None}}, 6),
        ("flow [bbl/h]\n100\n", {}, 15.8987295),
        ("FI-7\n100\n", {"tags": {"FI-7": "flow [L/min]"}}, 6),
        ("流量\n100\n".encode("cp932"), {"encoding": "cp932", "tags": {"流量": "flow"}}, 100),
    ],
)
def test_an_option_or_the_table_itself_settles_a_doubt(read, content, options, expected):
    assert read(content, **options).to_frame().flow.tolist() == pytest.approx([expected], nan_ok=True)


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (["2024-01-31 23:30", "2024-02-01T01:00:00.000"], {}, 1.5),
        (["31/01/2024 23:30", "01/02/2024 01:00"], {}, 1.5),
        (["1/31/24 11:30 PM", "2/1/24 12:15:00 AM"], {}, 0.75),
        (["01.02.2024", "01.03.2024"], {}, 29 * 24),
        (["01/02/2024", "01/03/2024"], {"dates": "month-first"}, 24),
        (["01/02/2024", "01/03/2024"], {"dates": "day-first"}, 29 * 24),
        (["01/02/2024 10:00", "01/02/2024 11:00"], {}, 1),
        (["31-Jan-24 23:00:00", "01-FEB-24 01:00:00"], {}, 2),
        (["2024-03-31 01:30+01:00", "2024-03-31 03:30+02:00"], {}, 1),
        (["2024-03-31 01:30", "2024-03-31 03:30"], {"timezone": "Europe/Berlin"}, 1),
        (["2024-10-27 01:30", "2024-10-27 02:30", "2024-10-27 02:30"], {"timezone": "Europe/Berlin"}, 2),
        (["08:00:00", "08:00:36"], {}, 0.01),
        (["23:00", "23:30", "00:00", "01:30"], {}, 2.5),
        (["0:00", "13:00", "30:00"], {}, 30),
    ],
)
def test_timestamps(read, cells, options, hours):
    table = read("Logged at,T\n" + "".join(f"{cell},300\n" for cell in cells), **options)
    assert table.clock.times[[0, -1]] == pytest.approx([0, hours])


def test_a_date_and_a_clock_in_two_columns(read):
    frame = read("Date;Time;T\n31.01.2024;23:00;300\n01.02.2024;01:00;301\n").to_frame()
    assert frame.index.tolist() == [pd.Timestamp("2024-01-31 23:00"), pd.Timestamp("2024-02-01 01:00")]


def test_timestamps_need_a_unit_of_time_unless_each_row_is_a_run(read):
    with pytest.raises(rk.InputError, match="no unit of time"):
        read("date,x\n2024-01-01,1\n2024-01-02,2\n", lag())
    assert read("run,date,x\na,01/02/2024,1\nb,01/03/2024,2\n", lag()).clock is None


def test_t_is_time_and_capital_t_is_not(read):
    assert read("t [min],T\n30,300\n").clock.times.tolist() == [0.5]
    assert read("min,-\nt,c\n30,1\n").clock.times.tolist() == [0.5]
    assert read("u,T,x\n1,300,2\n", lag()).clock is None


def test_elapsed_times_count_from_the_start_of_a_batch(read):
    batch, text = series_batch(units={"t": "h"}), "time,A\n0:15,0.7\n1:00,0.3\n"
    with pytest.raises(rk.InputError, match=r"row 2.*clock=elapsed"):
        read(text, batch)
    frame = pd.DataFrame({"A": [0.7, 0.3]}, pd.to_timedelta([15, 60], unit="min"))
    tables = [read(text, batch, clock="elapsed"), rk.read_table(batch, frame), read(text, batch, clock="of-day")]
    assert [table.clock.times.tolist() for table in tables] == [[0.25, 1], [0.25, 1], [0, 0.75]]


def test_an_index_may_repeat_a_column_but_not_contradict_it():
    frame = pd.DataFrame({"time": [0.5, 1.0], "A": [0.7, 0.3]}).set_index("time", drop=False)
    assert rk.read_table(series_batch(), frame).clock.times.tolist() == [0.5, 1]
    with pytest.raises(rk.InputError, match="two columns for time"):
        rk.read_table(series_batch(), frame.assign(time=[30, 60]))


def test_what_the_reader_assumes_or_changes_is_noted(read):
    table = read("time,TI-1\n,degF\n0,135\n", tags={"TI-1": "T [degC]"})
    assert "Unit of the times, assumed: h." in table.notes[0]
    assert "'TI-1' from degF to degC." in table.notes[0]
    assert not read("time [h],TI-1 [°C]\n0,135\n", tags={"TI-1": "T [degC]"}).notes


def test_an_idle_meter_may_read_just_below_zero(read):
    table = read("inflow,level\n3,1\n-0.002,1\n-0.5,1\n", tank())
    assert table.to_frame().inflow.tolist() == [3, 0, -0.5]
    assert "taken as zero: inflow (1)" in table.notes[0]


def test_a_row_of_units_may_have_only_dashes(read):
    table = read("run,flow,c\n,-,-\nfirst,60,1\n")
    assert (len(table), table.notes[0].endswith("Rows skipped: 1 unit.")) == (1, True)


def test_a_workbook(tmp_path):
    moment = datetime.datetime(2024, 1, 2, 3, 4)
    rows = [
        ["Report"],
        [],
        ["time", "T", "flow"],
        [None, "°C", "L/min"],
        [moment, 20.5, "1000,0"],
        [moment, "#N/A", 1.234],
    ]
    frame = rk.read_table(MODEL, workbook(tmp_path / "a.xlsx", notes=[["Hello"]], data=rows)).to_frame()
    assert frame.to_numpy().ravel() == pytest.approx([293.65, 60, np.nan, 0.06 * 1.234], nan_ok=True)
    assert frame.index[0] == moment

    twice = workbook(tmp_path / "b.xlsx", one=rows, two=[["T"], [300], ["hot"]])
    with pytest.raises(rk.InputError, match=r"sheets 'one', 'two'.*sheet=one"):
        rk.read_table(MODEL, twice)
    with pytest.raises(rk.InputError, match="sheet 'two', row 3, column 'T'"):
        rk.read_table(MODEL, twice, sheet="two")


def test_a_percentage_is_the_same_in_a_workbook_and_in_text(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["x [%]"])
    book.active.append([0.125])
    book.active["A2"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    tables = [rk.read_table(lag(), tmp_path / "a.xlsx"), read("x\n12.5%\n", lag()), read("x [%]\n12.5\n", lag())]
    assert [table.to_frame().x[0] for table in tables] == pytest.approx([0.125] * 3)


def test_a_frame_reads_back_unchanged(read):
    frame = read("time,run,T,c\n2024-01-01 10:00+01:00,a,300.125,<0.005\n2024-01-01 11:00+01:00,a,,1.5\n").to_frame()
    pd.testing.assert_frame_equal(rk.read_table(MODEL, frame).to_frame(), frame)


def test_sizes_past_the_limits_are_refused(tmp_path, read, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(rk.InputError, match="larger than the limit of 400 MB"):
        rk.read_table(MODEL, tmp_path / "huge.csv")
    with zipfile.ZipFile(tmp_path / "dense.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (sources.MAX_WORKBOOK_BYTES + 1))
    with pytest.raises(rk.InputError, match=r"Unpacked.*Save the sheet as CSV"):
        rk.read_table(MODEL, tmp_path / "dense.xlsx")
    with pytest.raises(rk.InputError, match="limit of 2,000 columns"):
        read("T" + ",a" * 3000 + "\n300")
    monkeypatch.setattr(cells, "MAX_ROWS", 10)
    with pytest.raises(rk.InputError, match="limit of 10 rows"):
        read("T\n" + "300\n" * 1000)
