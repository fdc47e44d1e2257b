"""Which tables are one run, and the notes on cells that move. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from example_models import heater, ode, series_batch

import reactorkit as rk

FED = ode(lambda q: (q["feed"] - q["k"] * q["A"], q["k"] * q["A"]), {"A": 0, "B": 0}, {"k": 1}, {"feed": 1})
TIMES = np.array([0.5, 1.5, 2.5])
PUMP = pd.DataFrame({"time": [0, 1], "feed": [4.0, 0.0]})
# With k = 2, A tends to 2 while it is fed. The rest of what was fed is B.
A = 2 * (1 - np.exp(-2 * np.minimum(TIMES, 1))) * np.exp(-2 * np.maximum(TIMES - 1, 0))
LAB_A, LAB_B = pd.DataFrame({"time": TIMES, "A": A}), pd.DataFrame({"time": TIMES, "B": 4 * np.minimum(TIMES, 1) - A})
LOG = pd.concat([PUMP, LAB_B]).sort_values("time")


def fitted(data, model=FED, name="k"):
    return rk.fit(model, data, estimate=[name])


@pytest.mark.parametrize("tables", [[LAB_A, PUMP, LAB_B], [PUMP, LAB_A.assign(run="x")]])
def test_a_log_without_measurements_joins_the_only_run(tables):
    fit = fitted(tables)
    assert (fit.model.values["k"], len(fit.states)) == (pytest.approx(2, rel=1e-3), 1)


@pytest.mark.parametrize(
    "tables",
    [
        [LOG, LAB_A],
        [PUMP, LAB_A, LAB_A],
        [PUMP, pd.concat([LAB_A.assign(run="x"), LAB_A.assign(run="y")])],
    ],
)
def test_otherwise_a_fit_asks(tables):
    with pytest.raises(rk.InputError, match=r"Are they one run\?.*read_table.*dict"):
        fitted(tables)


def test_both_answers_are_taken():
    assert fitted(rk.read_table(FED, [LOG, LAB_A])).model.values["k"] == pytest.approx(2, rel=1e-3)
    assert list(fitted({"x": LOG, "y": LAB_A}).states) == ["x", "y"]
    assert list(fitted([LOG.assign(run="x"), LAB_A.assign(run="y")]).states) == ["x", "y"]


def test_times_of_two_kinds_are_not_taken_for_two_runs():
    log = pd.DataFrame({"flow": [30, 90], "T": 350}, pd.date_range("2024-05-01", periods=2, freq="h"))
    with pytest.raises(rk.InputError, match="One has timestamps and the other times as numbers"):
        fitted([log, pd.DataFrame({"time": [0.5], "c": [1.0]})], heater())


def test_tables_that_stay_apart_say_so_if_they_could_be_one():
    assert any("Taken as separate runs: table 1, table 2" in note for note in fitted([LAB_A, LAB_B]).notes)


def test_the_files_of_a_log_that_goes_on_are_one_run():
    hours = np.arange(8) / 20
    c = np.where(hours < 0.15, 2 / 3, 1.2 - (1.2 - 2 / 3) * np.exp(-25 * (hours - 0.15)))
    log = pd.DataFrame({"flow": [30] * 3 + [90] * 5, "c": c}, pd.date_range("2024-05-01", periods=8, freq="3min"))
    fit = fitted([log[:4], log[4:]], heater().with_values(k=3))
    assert (fit.model.values["k"], len(fit.states)) == (pytest.approx(10, rel=1e-3), 1)


def test_a_table_of_conditions_joins_its_runs_by_their_labels():
    charges = pd.DataFrame({"run": ["y", "x"], "A(0)": [2.0, 1.0]})
    lab = pd.DataFrame({"run": ["x", "x", "y"], "time": [1, 2, 1], "A": np.exp([-1.5, -3, np.log(2) - 1.5])})
    assert fitted([charges, lab], series_batch(), "k1").model.values["k1"] == pytest.approx(1.5, rel=1e-3)

    flows, lab = (
        pd.DataFrame({"run": ["x", "y"], "flow": [30, 90]}),
        pd.DataFrame({"run": ["y", "x"], "c": [1.2, 2 / 3]}),
    )
    assert fitted([flows, lab], heater().with_values(k=3)).model.values["k"] == pytest.approx(10, rel=1e-6)


def test_a_note_names_each_cell_that_is_moved():
    table = LAB_A.assign(feed=[np.nan, 4, 4], **{"B(0)": [np.nan, np.nan, 0.5], "A(0)": 0})
    notes = [note for note in fitted(table).notes if "start of its run" in note]
    assert len(notes) == 2
    assert "feed is blank before its first value" in notes[0]
    assert "4 at time 1.5 (the table, row 2)" in notes[0]
    assert "B(0) stands in a later row" in notes[1]
    assert "0.5 at time 2.5 (the table, row 3)" in notes[1]


def test_a_replay_names_them_too():
    log = pd.DataFrame({"time [h]": [0, 0.1], "flow": [np.nan, 50], "T_in": np.nan, "c": 1.0})
    notes = " ".join(rk.EKF(heater(), measured=["c"]).replay(log).notes)
    assert "flow is blank before its first value" in notes
    assert "T_in = 350 K throughout" in notes
