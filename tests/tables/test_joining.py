"""Several files or sheets as one table. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from example_models import heater, series_batch

import reactorkit as rk

MODEL = heater()
STAMPS = pd.date_range("2024-05-01", periods=9, freq="3min")
HISTORIAN = pd.DataFrame({"flow": [30.0] * 3 + [90.0] * 6}, STAMPS)
# With k = 10/h, c starts steady at 2/3 and, from 0.15 h, tends to 1.2 at a rate of 25/h.
HOURS = np.array([0.21, 0.17, 0.33])
LAB = pd.DataFrame(
    {"c": 1.2 - (1.2 - 2 / 3) * np.exp(-25 * (HOURS - 0.15))}, STAMPS[0] + pd.to_timedelta(HOURS, unit="h")
)


def batch(charge, times=(0.5, 1.0, 2.0)):
    return pd.DataFrame({"time": times, "A(0)": charge, "A": charge * np.exp(-1.5 * np.array(times))})


@pytest.mark.parametrize("tables", [[HISTORIAN, LAB], [LAB, HISTORIAN[::-1]]])
def test_a_fit_joins_the_lab_to_the_historian(tables):
    fit = rk.fit(MODEL.with_values(k=3), tables)
    assert fit.model.values["k"] == pytest.approx(10, rel=1e-3)
    assert fit.residuals.time.tolist() == pytest.approx(sorted(HOURS))
    assert any("read as one table" in note for note in fit.notes)


def test_timed_runs_are_joined_by_their_labels():
    charges = pd.DataFrame({"run": ["x", "y"], "time": 0, "A(0)": [1.0, 2.0]})
    lab = pd.concat([batch(2.0).assign(run="y"), batch(1.0).assign(run="x")]).drop(columns="A(0)")
    fit = rk.fit(series_batch(), [charges, lab], estimate=["k1"], noise={"A": 0.01})
    assert fit.model.values["k1"] == pytest.approx(1.5, rel=1e-3)
    assert list(fit.states) == ["x", "y"]


def test_tables_of_other_times_or_the_same_columns_stay_apart():
    later = LAB.set_axis(LAB.index + pd.Timedelta(days=1))
    with pytest.raises(rk.InputError, match="has no measurement"):
        rk.fit(MODEL, [HISTORIAN, later])
    assert len(rk.fit(series_batch(), [batch(1.0), batch(2.0)], estimate=["k1"]).states) == 2


def test_the_parts_of_a_log_become_one_and_an_error_names_its_file(tmp_path):
    paths = [tmp_path / "second.csv", tmp_path / "first.csv"]
    HISTORIAN[4:].assign(flow=[90, 90, 900, 90, 90]).to_csv(paths[0], index_label="time")
    HISTORIAN[:4].to_csv(paths[1], index_label="time")
    table = rk.read_table(MODEL, [*paths, LAB])
    assert table.to_frame().flow.dropna().index.tolist() == STAMPS.tolist()
    with pytest.raises(rk.InputError, match=r"^\S+second.csv, row 4, column 'flow'.*plant was down"):
        rk.fit(MODEL, table)


def test_each_sheet_is_a_run(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "batches.xlsx") as book:
        pd.DataFrame({"remarks": ["none"]}).to_excel(book, sheet_name="Cover", index=False)
        batch(1.0).to_excel(book, sheet_name="Monday", index=False)
        batch(2.0, (0.2, 0.7)).to_excel(book, sheet_name="Friday", index=False)
    with pytest.raises(rk.InputError, match=r"all with sheet=\*"):
        rk.read_table(series_batch(), path)
    fit = rk.fit(series_batch(), rk.read_table(series_batch(), path, sheet="*"), estimate=["k1"], noise={"A": 0.01})
    assert fit.residuals.run.tolist() == ["Monday"] * 3 + ["Friday"] * 2
    assert fit.model.values["k1"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([], "no table"),
        ([HISTORIAN, LAB.reset_index(drop=True)], "has timestamps and the table has no times"),
        ([HISTORIAN, LAB.tz_localize("UTC")], "with a time zone"),
        ([HISTORIAN.reset_index(drop=True), LAB.reset_index(drop=True)], "cannot be matched"),
        ([HISTORIAN, LAB.assign(run="x")], "to which run"),
    ],
)
def test_what_cannot_be_matched_is_refused(tables, message):
    with pytest.raises(rk.InputError, match=message):
        rk.read_table(MODEL, tables)
