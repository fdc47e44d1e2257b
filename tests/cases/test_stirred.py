"""The studies of the batch reactor, the CSTR and the van de Vusse reactor. Expected values are the references."""

import pandas as pd
import pytest
from example_commands import run_study

from reactorkit.cli import main


def test_one_batch(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "batch", "problems=P2", "plants=a", "controllers=on-line", "hazard=false")
    figures = summary["controllers"]["on-line"]["cases"]["P2-a"]
    assert 55.6 < figures["time_to_target"] < 65.0  # between a constant 100 degC and off-line
    assert pd.read_csv(tmp_path / "trajectories.csv").Tr_set_point.max() == pytest.approx(100, abs=1e-4)


def test_a_batch_target_out_of_reach_is_named(capfd, tmp_path):
    assert main(["run", "batch", "--set", "target=8", "--set", "problems=P2", "--out", str(tmp_path)]) == 2
    assert "limit on MC at the end cannot be met: it must be at least 8, and reaches 7.03" in capfd.readouterr().err


def test_one_case_of_the_cstr(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "cstr", "controllers=I", "cases=delta+25%")
    assert summary["controllers"]["I"]["iae"] == pytest.approx(1.2412, abs=1e-3)
    assert [state["stable"] for state in summary["steady_states"]] == [True, False, True, True]


def test_one_case_of_van_de_vusse(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "van-de-vusse", "controllers=B", "cases=k3-fast", "duration=0.9")
    figures = summary["controllers"]["B"]["cases"]["k3-fast"]
    assert (figures["state_settles"], figures["estimate_settles"]) == (pytest.approx(0.7, rel=0.3), None)


@pytest.mark.slow
def test_nmpc_keeps_the_limit_where_the_published_scheme_runs_away(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "batch")
    published, nmpc = (summary["hazard"][name]["cases"] for name in ("off-line", "nmpc"))
    for case in "P1-b", "P2-a":
        assert nmpc[case]["peak_temperature"] < 120.5 < 200 < published[case]["peak_temperature"]
        assert nmpc[case]["product"] > published[case]["product"]
    cases = summary["controllers"]["nmpc"]["cases"]
    assert max(case["peak_temperature"] for case in cases.values()) < 100.5
    for plant, off_line, bound in ("nominal", 6.9464, 7.0379), ("a", 7.666, 7.9673), ("b", 8.5619, 10.424):
        assert off_line < cases[f"P1-{plant}"]["product"] < bound
