"""Exports with a row for each tag and time, qualities, Parquet, and the samples of a laboratory. All is synthetic."""

import numpy as np
import pandas as pd
import pytest

import reactorkit as rk
from reactorkit.tables import long_tables, sources, text_files

TAGS = {"FI-1": "flow", "TI-2": "T [degC]", "AI-3": "A"}
STAMPS = pd.date_range("2025-03-01", periods=60, freq="10min", name="time")
WIDE = pd.DataFrame({"FI-1": 2.0, "TI-2": np.arange(60) / 4 + 40.125, "AI-3": np.arange(60) / 8, "PI-9": 1.5}, STAMPS)
EXPECTED = pd.DataFrame({"flow": 2.0, "T": WIDE["TI-2"] + 273.15, "A": WIDE["AI-3"]})


@pytest.fixture(scope="module")
def model():
    reactions, units = [rk.Reaction("A -> B", k=1, energy=4e4)], {"time": "h"}
    return rk.Reactor(reactions, "cstr", feed={"A": 10}, values={"V": 1, "flow": 2, "T": 320}, units=units)


def long_form(wide=WIDE):
    return wide.rename_axis(index="Timestamp", columns="Tag").stack().dropna().rename("Value").reset_index()


def same(table, expected=EXPECTED):
    pd.testing.assert_frame_equal(table.to_frame(), expected, check_like=True, check_freq=False, check_index_type=False)


WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "by tag, latest first": lambda rows, path: rows.sort_values(["Tag", "Timestamp"], ascending=False).to_csv(path),
    "shuffled": lambda rows, path: rows.sample(frac=1, random_state=0).to_csv(path, index=False),
    "german": lambda rows, path: rows.set_axis(["Zeit", "Messstelle", "Wert"], axis=1).to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16", date_format="%d.%m.%Y %H:%M"
    ),
    "title": lambda rows, path: path.write_text("Export of unit 7\n\n" + rows.to_csv(index=False) + "End of report\n"),
    "date and time": lambda rows, path: (
        rows.assign(Date=rows.Timestamp.dt.date, Time=rows.Timestamp.dt.time)
        .drop(columns="Timestamp")
        .to_csv(path, index=False)
    ),
    "parquet": lambda rows, path: rows.astype({"Tag": "category"}).to_parquet(path),
    "xlsx": lambda rows, path: rows.to_excel(path, index=False, engine="openpyxl"),
}


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_wide_table(model, form, in_pieces, tmp_path, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(sources, "_LARGE_BYTES", 0)
        monkeypatch.setattr(sources, "_PIECE_ROWS", 70)
        monkeypatch.setattr(text_files, "PIECE_BYTES", 3001)
    WRITERS[form](long_form(), path := tmp_path / "export.xlsx")
    same(table := rk.read_table(model, path, tags=TAGS))
    assert "'PI-9' (60)" in table.notes[0]


def test_a_wide_parquet_file_and_headers_with_roles(model, tmp_path):
    WIDE.to_parquet(path := tmp_path / "export.parquet")
    same(rk.read_table(model, path, tags=TAGS))
    odd = long_form().set_axis(["when", "what", "how much"], axis=1)
    same(rk.read_table(model, odd, tags=TAGS | {"what": "tag", "how much": "value"}))
    with pytest.raises(rk.InputError, match="map its headers to 'tag' and 'value'"):
        rk.read_table(model, odd, tags=TAGS)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(rk.InputError, match="damaged Parquet file"):
        rk.read_table(model, path, tags=TAGS)


QUALITIES = [
    ("Quality", "Good", "Bad"),
    ("Status", "OK", "Comm Fail"),
    ("Quality", "Good (Non-specific)", "Uncertain: last usable value"),
    ("OPC Quality", 192, 0),
    ("Quality", 216, 64),
    ("Quality", 262336, 24),
    ("StatusCode", "0x00000000", "0x80340000"),
    ("Status", 0, 2150891520),
    ("Status", 0, -246),
    ("Quality", 100, 0),
    ("IsGood", True, False),
    ("Questionable", False, True),
    ("Quality", 1, 0),
    ("Quality", 0, 1),
]


@pytest.mark.parametrize(("header", "good", "bad"), QUALITIES)
def test_what_is_not_good_is_left_out_and_counted(model, header, good, bad):
    rows, expected = long_form().astype({"Value": object}), EXPECTED.copy()
    is_bad = (rows.Tag == "AI-3") & rows.Timestamp.isin(STAMPS[5:8])
    rows[header], rows.loc[is_bad, "Value"], expected.iloc[5:8, 2] = np.where(is_bad, bad, good), "garbage", np.nan
    same(table := rk.read_table(model, rows, tags=TAGS), expected)
    assert "Values left out: AI-3 (3 with the" in table.notes[0]


@pytest.mark.parametrize("header", ["AI-3 Quality", "AI-3.Q", "AI-3_status"])
def test_a_wide_table_has_qualities_too(model, header):
    expected = EXPECTED.assign(A=EXPECTED.A.where(np.arange(60) > 1))
    same(table := rk.read_table(model, WIDE.assign(**{header: [0, 24] + [192] * 58}), tags=TAGS), expected)
    assert "A (1 'bad quality 0', 1 'bad quality 24')" in table.notes[0]


def test_unknown_qualities_are_asked_about(model):
    rows = long_form().assign(Quality=["Z"] * 236 + ["W"] * 4)
    with pytest.raises(rk.InputError, match=r"which of the qualities 'Z', 'W' are good.*good=Z"):
        rk.read_table(model, rows, tags=TAGS)
    assert rk.read_table(model, rows, tags=TAGS, good=["z"]).to_frame().iloc[-1].isna().all()


def test_a_condition_that_is_logged_on_change_holds_until_it_turns_bad(model):
    changes = pd.DataFrame({"Timestamp": STAMPS[[0, 20, 30, 40]], "Tag": "FI-1", "Value": [2, 3, "I/O Timeout", 4]})
    table = rk.read_table(model, pd.concat([long_form(WIDE.drop(columns="FI-1")), changes]), tags=TAGS)
    same(table, EXPECTED.assign(flow=np.repeat([2, 2, 3, np.nan, 4, 4], 10)))
    assert "FI-1 (1 'I/O Timeout')" in table.notes[0]


def test_units_by_row_repeats_and_the_place_of_an_error(model):
    rows = long_form().assign(Unit=lambda rows: rows.Tag.map({"TI-2": "degC", "FI-1": "L/h"}))
    rows.loc[1, ["Value", "Unit"]] = 313.275, "K"
    same(table := rk.read_table(model, pd.concat([rows, rows[:3]]), tags=TAGS | {"TI-2": "T"}))
    assert "FI-1 (1 repeated)" in table.notes[0]
    rows.loc[8, "Value"] = -5
    with pytest.raises(rk.InputError, match="row 9, column 'FI-1'"):
        rk.fit(model, rk.read_table(model, rows, tags=TAGS | {"TI-2": "T"}))


def test_the_hour_that_comes_twice(model):
    stamps = pd.date_range("2025-10-26", periods=60, freq="10min", tz="Europe/Berlin", name="time")
    rows = long_form(WIDE.set_axis(stamps.tz_localize(None)))
    same(rk.read_table(model, rows, tags=TAGS, timezone="Europe/Berlin"), EXPECTED.set_axis(stamps))
    with pytest.raises(rk.InputError, match="summer time ends"):
        rk.read_table(model, rows, tags=TAGS)


def test_tags_with_times_of_their_own_share_rows_past_the_limit(model, monkeypatch):
    rows = long_form()
    rows["Timestamp"] += pd.to_timedelta(np.arange(len(rows)) % 4, unit="s")
    assert len(rk.read_table(model, rows, tags=TAGS)) == 180
    monkeypatch.setattr(long_tables, "MAX_CELLS", 400)
    same(table := rk.read_table(model, rows, tags=TAGS))
    assert "averaged over each: 300 s" in table.notes[0]


def test_tidy_runs_need_no_timestamps(model):
    rows = pd.DataFrame({"run": [1, 1, 2, 2], "variable": ["flow", "A"] * 2, "value": [2, 6.5, 3, 7.5]})
    assert rk.read_table(model, rows).to_frame().to_dict("list") == {"run": ["1", "2"], "flow": [2, 3], "A": [6.5, 7.5]}


@pytest.mark.parametrize(
    ("tags", "message"),
    [({}, "no tag with a name of the model.*'FI-1', 'TI-2'"), (TAGS | {"PI-9": "A"}, "two tags for A")],
)
def test_mistakes_are_named(model, tags, message):
    with pytest.raises(rk.InputError, match=message):
        rk.read_table(model, long_form(), tags=tags)


def plateaus(count=8):
    """Of two days each. The flow differs in each, and so does the feed, which only the laboratory knows."""
    random, stamps = (
        np.random.default_rng(0),
        pd.date_range("2025-01-01", periods=96 * count, freq="30min", name="time"),
    )
    flows, feeds = 2.0 + np.arange(count) % 3, random.normal(10, 1, count).round(2)
    outlets = feeds * flows / (flows + 1)
    log = pd.DataFrame({"FI-1": flows.repeat(96), "AI-3": random.normal(outlets.repeat(96), 0.02)}, stamps)
    return log, stamps[40::96] + pd.Timedelta("7min"), feeds, outlets


def laboratory(sampled, feeds, outlets):
    results = {("Feed", "A"): feeds, ("Product", "B"): feeds - outlets}
    rows = [
        (*key, time, time + pd.Timedelta("50h"), value)
        for key, values in results.items()
        for time, value in zip(sampled, values, strict=True)
    ]
    return pd.DataFrame(rows, columns=["Sample point", "Component", "Sampled", "Reported", "Result"])


def test_every_analysis_is_in_its_stretch_or_in_a_note(model):
    log, sampled, feeds, outlets = plateaus()
    log.loc["2025-01-05":"2025-01-06", "FI-1"] += np.sin(np.arange(96))  # the third is not steady
    lab = laboratory(sampled, feeds, outlets).drop(index=5)  # and the sixth has no analysis of its feed
    runs = rk.read_table(model, [long_form(log), lab], tags=TAGS | {"Feed/A": "A_in"}).steady_runs("12 h")
    assert runs.to_frame().A_in.tolist() == pytest.approx(feeds[[0, 1, 3, 4, 4, 6, 7]])
    assert runs.to_frame().B.tolist() == pytest.approx(np.delete(feeds - outlets, 2))
    assert "of A_in, 1 of 7 are in no stretch, and are left out and 1 stretches have none" in runs.notes[-1]
    assert "of B, 1 of 8 are in no stretch" in runs.notes[-1]
    fit = rk.fit(model, runs, estimate=["k1_factor"], noise={"A": 0.02, "B": 0.02, "A_in": 0.02})
    assert fit.conditions.value.iloc[4] == pytest.approx(feeds[5], abs=0.02)


def test_a_wide_row_with_both_analyses_stays_in_its_stretch(model):
    log, sampled, feeds, outlets = plateaus()
    lab = pd.DataFrame({"A_in": feeds, "B": feeds - outlets}, sampled)
    for source in [log, lab], pd.concat([log, lab]).sort_index():
        runs = rk.read_table(model, source, tags=TAGS).steady_runs("12 h").to_frame()
        assert runs[["A_in", "B"]].to_numpy() == pytest.approx(lab.to_numpy())


def test_one_analysis_at_two_places_needs_tags(model):
    lab = laboratory(*plateaus()[1:]).assign(Component="A")
    with pytest.raises(rk.InputError, match=r"'Feed/A' and 'Product/A'. Map each"):
        rk.read_table(model, lab)


def test_measurements_that_are_logged_on_change_are_held(model):
    log, _, _, outlets = plateaus()
    minutes = pd.date_range(log.index[0], log.index[-1], freq="min")
    smooth = log.assign(**{"AI-3": outlets.repeat(96)}).reindex(minutes, method="ffill")
    smooth["AI-3"] = smooth["AI-3"].ewm(halflife=20, adjust=False).mean().round(2)
    on_change = smooth.where((smooth.diff() != 0) | (minutes == minutes[-1])[:, None])
    runs = rk.read_table(model, long_form(on_change), tags=TAGS).steady_runs("12 h")
    assert runs.to_frame().A.tolist() == pytest.approx(outlets, abs=0.01)
    assert "Taken as logged on change, and held (or give held): A." in runs.notes[-1]


def test_settings_above_a_wide_table_and_a_flow_called_q_are_no_part_of_it(model, tmp_path):
    (path := tmp_path / "run.csv").write_text("Parameter,Value\nStirrer,300\n\ntime,A,Q\n0,1.5,200\n1,2.5,150\n")
    assert rk.read_table(model, path).to_frame().to_dict("list") == {"A": [1.5, 2.5]}


def test_a_row_with_two_names_is_no_header(model, tmp_path):
    (path := tmp_path / "lab.csv").write_text("Stream,Test,Sampled,Result\nflow,A,2025-01-01 10:00,1.5\n")
    assert rk.read_table(model, path).to_frame().to_dict("list") == {"A": [1.5]}


@pytest.mark.parametrize(
    "headers",
    [
        "TS,NAME,VALUE,STATUS",
        "t_stamp,tagpath,floatvalue,dataintegrity",
        "IP_TREND_TIME,NAME,IP_TREND_VALUE,IP_TREND_QSTATUS",
        "DateTime,path,Value,QualityDetail",
    ],
)
def test_the_headers_of_other_historians(model, headers):
    rows = long_form().assign(Quality=192)
    rows.loc[2, ["Value", "Quality"]] = 999, 24
    table = rk.read_table(model, rows.set_axis(headers.split(","), axis=1), tags=TAGS)
    same(table, EXPECTED.assign(A=EXPECTED.A.where(EXPECTED.A > 0)))


def test_a_column_that_may_change_the_values_is_never_skipped_silently(model, tmp_path):
    rows = pd.DataFrame({"Analysis": "A", "Sampled": STAMPS[:2], "Operator": ["", "<"], "Result": [4, 0.5]})
    assert rk.read_table(model, rows).columns["A"].below.tolist() == [False, True]
    with pytest.warns(UserWarning, match="'Dilution' is skipped"):
        rk.read_table(model, rows.assign(Dilution=10))
    both = pd.concat([rows.assign(Bottle="Feed", Result=9.0), rows.assign(Bottle="Product")])
    with pytest.warns(UserWarning, match="If 'Bottle' tells different samples apart"):
        rk.read_table(model, both)
    table = rk.read_table(model, both, tags={"Bottle": "place", "Feed/A": None, "Product/A": "A"})
    assert table.columns["A"].values.tolist() == [4, 0.5]
    long_form().set_axis(["Wann", "Was", "Wieviel"], axis=1).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(rk.InputError, match="seems to have a row for each tag and time"):
        rk.read_table(model, tmp_path / "log.csv", tags=TAGS)
