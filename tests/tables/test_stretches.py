import numpy as np
import pandas as pd
import pytest
from example_models import heater
from scipy.signal import lfilter

import reactorkit as rk

MODEL = heater()
FLOWS = [30, 90, 60, 120]


def steady_c(flow):
    return 2 * flow / (flow + 60)


@pytest.fixture
def log():
    """Synthetic: four flows of five hours each, by the minute, with first-order transients and noise."""
    random, flow = np.random.default_rng(0), np.repeat(FLOWS, 300).astype(float)
    c = pd.Series(steady_c(flow)).ewm(halflife=4, adjust=False).mean().to_numpy()
    columns = {"flow": flow + random.normal(0, 0.2, 1200), "c": c + random.normal(0, 0.01, 1200)}
    return pd.DataFrame(columns, pd.date_range("2024-05-01", periods=1200, freq="min"))


def runs_of(log, duration="2 h", **options):
    return rk.read_table(MODEL, log).steady_runs(duration, **options)


def test_each_plateau_becomes_a_run_that_can_be_fitted(log):
    runs = runs_of(log)
    frame = runs.to_frame()
    assert frame.flow.tolist() == pytest.approx(FLOWS, abs=0.05)
    assert frame.c.tolist() == pytest.approx(steady_c(np.array(FLOWS)), abs=0.002)
    assert frame.run[0] == "2024-05-01 00:00:00 to 2024-05-01 04:59:00"
    assert rk.fit(MODEL.with_values(k=3), runs).model.values["k"] == pytest.approx(10, rel=0.005)


@pytest.mark.parametrize(
    "upset",
    [
        lambda log: log.assign(c=log.c + np.linspace(0, 0.2, 300)),
        lambda log: log.assign(flow=log.flow + 5 * np.sin(np.arange(300) * 2 * np.pi / 20)),
        lambda log: log.assign(flow=0.0),
        lambda log: log.assign(flow=np.nan),
        lambda log: log.iloc[np.arange(300) % 120 < 60],
    ],
    ids=["drift", "oscillation", "shutdown", "bad cells", "gaps"],
)
def test_what_is_not_steady_is_left_out(log, upset):
    frame = runs_of(pd.concat([log[:300], upset(log[300:600]), log[600:]])).to_frame()
    assert frame.flow.tolist() == pytest.approx([30, 60, 120], abs=0.05)


def test_a_rare_analysis_joins_its_stretch_and_a_rare_condition_holds(log):
    log["T"], log["T_in"] = np.nan, np.nan
    log.iloc[[290, 400], 2] = 341, 352
    log.iloc[[0, 300], 3] = 340, 350
    frame = runs_of(log).to_frame()
    assert frame["T"].tolist() == pytest.approx([341, 352, np.nan, np.nan], nan_ok=True)
    assert frame.T_in.tolist() == [340, 350, 350, 350]


def test_the_longest_are_kept_and_the_rest_counted(log):
    runs = runs_of(log[100:], most=3)
    assert runs.to_frame().flow.tolist() == pytest.approx(FLOWS[1:], abs=0.05)
    assert "4, of which the longest 3 are kept" in runs.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": "8 h"}, "no steady stretch of 8 h.*most often outside its band"),
        ({"bands": {"c": 1e-6}}, "c is most often outside its band of 1e-06"),
        ({"duration": "1 min"}, "holds under 3 rows"),
        ({"duration": "long"}, "number with a unit"),
        ({"bands": {"flw": 1}}, "Did you mean 'flow'"),
    ],
)
def test_mistakes_are_named(log, options, message):
    with pytest.raises(rk.InputError, match=message):
        runs_of(log, **options)


def test_noise_that_drifts_loses_no_plateau(log):
    noise = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(1).normal(0, 0.01, len(log)))
    runs = runs_of(log.assign(c=steady_c(np.repeat(FLOWS, 300)) + noise))
    assert set(runs.to_frame().flow.round()) == set(FLOWS)
    assert np.ptp(runs.spans, axis=1).sum() > 0.8 * 20
    assert len(runs.plot().axes[0].collections[0].get_segments()) == len(runs)


def test_a_ramp_throughout_is_not_taken_for_noise(log):
    with pytest.raises(rk.InputError, match="c is most often outside"):
        runs_of(log.assign(flow=60, c=np.linspace(0.5, 1, len(log)) + np.random.default_rng(1).normal(0, 0.01, 1200)))
