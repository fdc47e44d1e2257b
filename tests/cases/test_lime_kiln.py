import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from reactorkit.cases.lime_kiln import forecasts
from reactorkit.cases.lime_kiln.detection import Detection, by_quartiles
from reactorkit.cases.lime_kiln.logs import Log
from reactorkit.cases.lime_kiln.record import KilnSettings, Record
from reactorkit.cases.lime_kiln.synthetic import Event, scores, tally
from reactorkit.cli import main


def kiln(days=45):
    """A synthetic record of four positions that follow the fuel, made unlike those of the study."""
    random, hours = np.random.default_rng(0), 24 * days
    fuel = 60 + np.cumsum(random.normal(0, 0.5, hours))
    shell = {f"TI-{n} [degC]": 100 + 20 * n + 2 * fuel + np.cumsum(random.normal(0, 0.5, hours)) for n in (1, 2, 3, 10)}
    return pd.DataFrame(
        shell | {"Fuel (t/h)": fuel}, pd.date_range("2023-01-01", periods=hours, freq="h", name="Stamp")
    )


@pytest.fixture
def study(tmp_path, capfd):
    def run(frame, *options, status=0, **style):
        frame.round(3).to_csv(tmp_path / "kiln.csv", **style)
        command = ["run", "lime-kiln", "--data", str(tmp_path / "kiln.csv"), "--out", str(tmp_path), "--json"]
        assert main([*command, *options]) == status
        printed = capfd.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def test_the_regressions_recover_a_known_model():
    x, shocks = np.random.default_rng(0).standard_normal((2, 20_000))
    a, b, m = forecasts.fitted(lfilter([1], [1, -0.7], 1 + 2 * x + lfilter([1, 0.4], 1, shocks)), x[:, None], 1, 1)
    assert [*a, *b, *m] == pytest.approx([1, -0.7, 1, 2, 1, 0.4], abs=0.03)


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_forecast_is_that_of_the_kalman_filter(horizon):
    a, m, y = np.array([1, -0.5, -0.2]), np.array([1, 0.4]), np.random.default_rng(0).standard_normal(200)
    found = forecasts.forecast(y, np.zeros((200, 0)), (a, np.zeros(1), m), horizon)
    expected = SARIMAX(y[: 200 - horizon], order=(2, 0, 1)).filter([0.5, 0.2, 0.4, 1]).forecast(horizon)[-1]
    assert found[-1] == pytest.approx(expected)


@pytest.mark.parametrize("changes", [True, False])
def test_a_forecast_sees_its_regressors_but_not_its_own_future(changes):
    frame, settings = kiln(), KilnSettings(horizon=3, changes=changes)
    measured, fuel = frame.iloc[:, 0], frame[["Fuel (t/h)"]]
    later = measured + 2.0 * (np.arange(len(frame)) >= 500)
    first, second = (forecasts.residuals(y, fuel, settings) + y for y in (measured, later))
    assert first.iloc[168:503].tolist() == pytest.approx(second.iloc[168:503].tolist())
    assert second.iloc[503] - first.iloc[503] > 0.5
    if changes:
        assert (first - measured).std() == pytest.approx(0.5 * 3**0.5, rel=0.1)


def test_the_quartile_rule():
    errors = np.append(np.tile([-1.0, 1.0], 50), [2.9, 3, 7, 7.1, -2.9, -3, -7, -7.1])[:, None]  # Q1 = -1, Q3 = 1
    found = by_quartiles(errors)
    assert (errors[found["growth"]].tolist(), errors[found["decay"]].tolist()) == ([3, 7], [-3, -7])


def test_a_day_needs_more_than_four_and_flags_are_scored_by_place_and_kind():
    growth = pd.DataFrame(0, pd.date_range("2020-01-01", periods=9), range(24))
    growth.iloc[1, [5, 6, 20]], growth.iloc[6, 10] = 5, 4
    day = growth.index
    events = [Event("growth", day[n], day[n], centre, 1) for n, centre in ((1, 5), (6, 10))]
    events += [Event("growth", day[8], day[8] + pd.Timedelta(days=2), 3, 1), Event("decay", day[1], day[1], 20, 1)]
    scored = scores(tally(Detection({"growth": growth, "decay": 0 * growth}, 4), events))
    assert scored.loc["growth"].tolist() == pytest.approx([3, 2, 3, 2, 1, 2 / 3, 1 / 2])
    assert scored.recall["decay"] == 0


def test_shutdowns_stuck_sensors_and_long_gaps_end_a_stretch():
    frame = kiln(150).rename(columns=lambda name: name.partition(" ")[0])
    frame.iloc[1000:1050, :4], frame.iloc[1500:1512, 1] = 30 + frame.iloc[1000:1050, :4] / 100, frame.iloc[1500, 1]
    frame.iloc[2000:2003, 2] = frame.iloc[2700:2704, 3] = np.nan
    log = Log("the log", frame, {}, [])
    assert (
        len(Record.of(log, KilnSettings()).stretches) == 2
    )  # in the last month, low fuel leaves 64% of the usual heat
    record = Record.of(log, KilnSettings(cold=0.5))
    assert record.stretches == [slice(0, 994), slice(1512, 2700), slice(2704, 3600)]
    assert record.lost.set_index("cause").hours.to_dict() == {"shutdown": 80, "missing": 4, "stuck": 12}
    assert record.positions.tolist() == [1, 2, 3, 10]


def test_a_ring_in_a_european_export_is_flagged_and_an_obstruction_is_not(study, tmp_path):
    frame, hours = kiln().assign(Operator="Ana", Damper=40.0), np.arange(45 * 24)
    frame.iloc[:, 1] += 1.5 * (np.clip(hours - 30 * 24, 0, 20) - np.clip(hours - 20 * 24, 0, 20))
    frame.iloc[600:606, 2] -= 80
    summary = study(frame, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    flags = [(flag["kind"], flag["day"], flag["position"]) for flag in summary["flags"]]
    assert flags == [("growth", "2023-01-21", "TI-2"), ("decay", "2023-01-31", "TI-2")]
    assert [row["variable"] for row in summary["ranking"]] == ["Fuel"]
    assert "Damper is left out, since it has no values that vary." in summary["notes"]
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 3


def test_a_fast_ring_is_reported_as_ignored_and_a_wider_fence_flags_it(study):
    frame = kiln().assign(**{"TI-900": kiln().iloc[:, 0]})
    frame.iloc[:, 1] -= 8 * np.clip(np.arange(45 * 24) - 30 * 24, 0, 8)
    summary = study(frame)
    assert summary["flagged_days"]["growth"] == 0
    assert "count as obstructions: 1." in " ".join(summary["notes"])
    assert "far from the rest: TI-900" in " ".join(summary["notes"])
    assert study(frame, "--set=outer=20")["flags"][0]["day"] == "2023-01-31"


@pytest.mark.parametrize(("unit", "factor", "zero"), [("K", 1, 273.15), ("°F", 1.8, 32)])
def test_a_shutdown_does_not_depend_on_the_unit(unit, factor, zero):
    frame = kiln(80).iloc[:, :4]
    frame.iloc[900:1000] *= 0.66
    other = Log("the log", factor * frame + zero, dict.fromkeys(frame, unit), [])
    assert Record.of(other, KilnSettings()).stretches == Record.of(Log("", frame, {}, []), KilnSettings()).stretches
    assert len(Record.of(other, KilnSettings()).stretches) == 2


def test_a_record_without_a_valid_stretch_says_why(study):
    frame = kiln().assign(**{"TI-3 [degC]": 250.0})
    message = study(frame, status=2)
    assert "no stretch of 30 days" in message
    assert "stuck 1,080 h (most at TI-3)" in message
    assert study(frame, "--tag", "TI-3=")["stretches"][0]["days"] == 45
    assert "the longest has 20.0. The whole record is that short" in study(kiln(20), status=2)
    assert "missing" in study(kiln().iloc[::24], status=2)
    assert "shutdown 1,080 h" in study(kiln() / 10, status=2)


def test_columns_that_cannot_be_told_apart_and_a_missing_extra(study, monkeypatch):
    frame = kiln().set_axis(["a", "b", "c", "d", "fuel"], axis=1)
    assert "Cannot tell the shell temperatures" in study(frame, status=2)
    assert "has no data" in study(kiln().iloc[:0], status=2)
    assert "has no times" in study(kiln(), status=2, index=False)
    monkeypatch.setitem(sys.modules, "statsmodels.regression.linear_model", None)
    assert "[kiln]" in study(kiln(), status=2)


@pytest.mark.slow
def test_the_synthetic_study_is_called_synthetic(tmp_path, capfd):
    assert main(["run", "lime-kiln", "--set", "years=1", "--out", str(tmp_path), "--json"]) == 0
    summary = json.loads(capfd.readouterr().out)
    assert summary["synthetic"]
    assert summary["scores"]["decay"]["precision"] > 0.5
