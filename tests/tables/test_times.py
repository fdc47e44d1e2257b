"""The times of instruments, loggers and spreadsheets."""

import pandas as pd
import pytest
from example_models import heater, series_batch

import reactorkit as rk

MODEL, BATCH = heater(), series_batch(units={"t": "h"})
STAMPS = pd.date_range("2024-03-13 23:50", periods=3, freq="10min")
UNIX, SERIALS = (
    (STAMPS - pd.Timestamp(1970, 1, 1)).total_seconds(),
    (STAMPS - pd.Timestamp(1899, 12, 30)) / pd.Timedelta(days=1),
)


@pytest.fixture
def read(tmp_path):
    def with_times(header, cells, model=MODEL, **options):
        name = "A" if model is BATCH else "c"
        (path := tmp_path / "log.csv").write_text(f"{header};{name}\n" + "".join(f"{c};1\n" for c in cells), "utf-8")
        return rk.read_table(model, path, **options)

    return with_times


def moments(table):
    return table.to_frame().index.tz_localize(None).tolist()


@pytest.mark.parametrize("header", ["", "time", "Timestamp", "epoch", "unix_time", "Time (UTC)", "Unnamed: 0"])
def test_unix_times(read, header):
    for per_second in (1, 1000, 10**9):
        table = read(header, [int(seconds) * per_second for seconds in UNIX])
        assert table.to_frame().index.tolist() == STAMPS.tz_localize("UTC").tolist()
        assert "Taken as the time" in table.notes[0]


def test_unix_times_with_thousands_separators(read):
    assert moments(read("", [f"{seconds:,.0f}" for seconds in UNIX])) == STAMPS.tolist()


def test_unix_times_in_the_index_of_a_frame():
    assert moments(rk.read_table(MODEL, pd.DataFrame({"c": 1.0}, UNIX))) == STAMPS.tolist()


@pytest.mark.parametrize("header", ["", "time", "Date", "Sample date", "DateTime"])
def test_serial_dates(read, header):
    assert moments(read(header, [f"{day:.6f}".replace(".", ",") for day in SERIALS])) == STAMPS.tolist()


def test_a_serial_date_and_a_fraction_of_the_day(read):
    assert moments(read("Date;Time", [f"{day // 1:.0f};{day % 1:.8f}" for day in SERIALS])) == STAMPS.tolist()


@pytest.mark.parametrize(
    "code",
    [
        *("%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d_%H%M", "%Y-%m-%d_%H-%M-%S", "%Y-%m-%d-%H.%M.%S.%f"),
        *("%d.%m.%Y %H.%M.%S", "%Y:%m:%d %H:%M:%S", "%d%b%Y:%H:%M:%S", "%d/%b/%Y:%H:%M:%S +0000", "%Y-%m-%d %Hh%M"),
        *("%a %b %d %H:%M:%S %Y", "%A, %B %d, %Y %I:%M %p", "%H:%M:%S %d/%m/%Y", "%Y/%m/%d %H:%M:%S:000"),
        *(
            "%Y年%m月%d日 %H:%M",
            "%d. März %Y %H:%M Uhr",
            "%d-Mrz-%y %H:%M",
            "%d.%m.%Y - %H:%M",
            "%Y%m%d;%H:%M",
            "%d.%m.%Y;%H.%M.%S",
            "%d-%b-%y %I.%M.%S.%f %p",
        ),
    ],
)
def test_the_spellings_of_timestamps(read, code):
    for header in ("Date;Time",) if ";" in code else ("time", "Logged"):
        assert moments(read(header, STAMPS.strftime(code))) == STAMPS.tolist()


def test_the_name_of_a_zone_undoes_the_change_of_the_clocks(read):
    assert read("time", ["2024-10-27 02:30 CEST", "2024-10-27 02:30 CET"]).clock.times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        *(
            (header, [1800, 90000])
            for header in ("Time/s", "time_s", "t/s", "Elapsed Time (sec)", "Zeit [s]", "Seconds")
        ),
        *((header, [30, 1500]) for header in ("Time, min", "Rel. Time [min]", "Time in minutes", "Run time (min)")),
        *((header, [0.5, 25]) for header in ("Elapsed", "EFT [h]", "Batch age", "timestamp [h]")),
        ("time", ["0 days 00:30:00", "1 days 01:00:00"]),
        ("time", ["00:30:00", "1.01:00:00"]),
        ("time", ["30 min", "1d 1h"]),
        ("Duration", ["PT30M", "P1DT1H"]),
        ("Elapsed time", ["0:30:00", "25:00:00"]),
        ("time [mm:ss]", ["30:00", "1500:00"]),
        ("time [min]", ["30:00", "1500:00"]),
        ("time", ["30:00.0", "1500:00.0"]),
    ],
)
def test_times_since_the_start(read, header, cells):
    assert read(header, cells, BATCH).clock.times == pytest.approx([0.5, 25])


def test_the_unit_of_such_a_time_may_stand_in_the_row_of_units():
    frame = pd.DataFrame({"Elapsed": ["min", 0, 30], "c": ["mol/L", 1, 1]})
    assert rk.read_table(MODEL, frame).clock.times == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Residence time [h]", [0, 1]),
        ("Run time [h]", [4, 6]),
        ("Lot no", UNIX),
        ("Total [kg]", UNIX),
        ("", [0, 1]),
        ("Hour;Minute", ["0;0", "1;30"]),
        ("Sample ID", STAMPS.strftime("%Y%m%d%H%M%S")),
    ],
)
def test_other_numbers_are_no_times(read, header, cells):
    assert read(header, cells).clock is None


def test_steady_runs_may_have_a_time_on_stream():
    runs = pd.DataFrame({"Time on stream [h]": [0, 24, 48], "flow": [30, 60, 90], "c": 1.0})
    assert rk.read_table(MODEL, runs).clock is None
    assert rk.read_table(MODEL, runs.assign(flow=30)).clock.times.tolist() == [0, 24, 48]


def test_a_date_beside_the_times_is_used_only_with_a_time_of_day(read):
    assert read("Date;Time", ["45364;0", "45364;0.25", "45364;0.5"]).clock.times.tolist() == [0, 0.25, 0.5]
    with pytest.raises(rk.InputError, match="time_format"):
        read("Date;Time", ["13.03.;08:00", "15.03.;09:00"])


def test_hours_on_stream_stay_numbers(read):
    assert read("time [h]", [45000.25, 45000.5]).clock.times.tolist() == [45000.25, 45000.5]


@pytest.mark.parametrize(
    ("header", "cells", "code", "hours"),
    [
        ("time", [45364.25, 45364.5], "excel", [0, 6]),
        ("time", [45364.25, 45364.5], "number", [45364.25, 45364.5]),
        ("time", [20240331, 20240401], "%Y%m%d", [0, 24]),
        ("Date;Time", ["2024-03-13;2300", "2024-03-14;0100"], "%H%M", [0, 2]),
        ("Logger", UNIX[:2], "unix", [0, 1 / 6]),
        ("timestamp", [5000, 3_605_000], "unix-ms", [0, 1]),
        ("time", ["24-073 23h", "24-074 01h"], "%y-%j %Hh", [0, 2]),
        ("Date;Time", ["240313;2300", "240314;0100"], "%y%m%d %H%M", [0, 2]),
        ("time", ["13.03. 23:00", "14.03. 01:00"], "%d.%m. %H:%M", [0, 2]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, header, cells, code, hours):
    with pytest.raises(rk.InputError, match="time_format"):
        read(header, cells)
    assert read(header, cells, time_format=code).clock.times == pytest.approx(hours)


def test_minutes_and_seconds(read):
    assert "as hours and minutes" in read("time", ["0:00", "1:30"]).notes[0]
    assert read("time", ["0:00", "90:00"], time_format="%M:%S").clock.times == pytest.approx([0, 1.5])


@pytest.mark.parametrize(
    ("cells", "code", "message"),
    [
        (["1", "2"], "iso", "give unix"),
        (["2024-03-13"], "unix", "fits no column"),
        (["2024-03-13"], "%d.%m.%Y", "fits no column"),
        (["2024-03-13"], "%Q", "is no format"),
        (["13|03|24", "14|03|24", "32|03|24"], "%d|%m|%y", "row 4.*does not fit"),
        (["31.12. 23:00", "01.01. 01:00"], "%d.%m. %H:%M", "no year"),
    ],
)
def test_a_format_is_used_or_refused(read, cells, code, message):
    with pytest.raises(rk.InputError, match=message):
        read("time", cells, time_format=code)


def test_a_format_may_be_that_of_one_file_among_several():
    log, lab = pd.DataFrame({"Logger": UNIX, "flow": 60}), pd.DataFrame({"c": [1.0]}, STAMPS[1:2] + pd.Timedelta("1h"))
    table = rk.read_table(MODEL, [log, lab], time_format="unix", timezone="Europe/Berlin")
    assert table.clock.times == pytest.approx([0, 1 / 6, 1 / 6, 1 / 3])
