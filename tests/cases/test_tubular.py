"""The studies of the three tubular reactors. Expected values are the references."""

import cmath
import math

import pandas as pd
import pytest
from example_commands import run_study

from reactorkit.cli import main


@pytest.mark.parametrize(
    ("study", "setting", "message"),
    [
        ("delayed-recycle", "u_max=2", "u must go below -2.0143. Raise u_max"),
        ("delayed-recycle", "modes=6", "split a conjugate pair"),
        ("adiabatic-recycle", "T_feed=500", "no recycle holds y"),
        ("reverse-flow", "Cin=0.003", "Choose the feed with"),
    ],
)
def test_what_cannot_run_is_refused_at_once(capfd, tmp_path, study, setting, message):
    assert main(["run", study, "--set", setting, "--out", str(tmp_path)]) == 2
    assert message in " ".join(capfd.readouterr().err.split())


@pytest.mark.slow
def test_delayed_recycle(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "delayed-recycle")
    costs = {name: figures["cases"]["full"]["cost"] for name, figures in summary["controllers"].items()}
    expected = {"modal-lq": 15.42582, "early-lumped": 15.42571, "observer-lq": 26.091, "mpc": 16.359}
    assert costs == pytest.approx(expected | {"observer-mpc": 33.12}, rel=0.01)
    errors = [row["error_of_first"] for row in summary["grids"]]
    assert errors == sorted(errors, reverse=True)
    # A real root crosses zero where cosh q + (a^2 + q^2) sinh q / (2 a q) = R exp(a), whatever the delay.
    a, q = 2.5, cmath.sqrt(2.5**2 - 1.5 / 0.2)
    critical = (cmath.cosh(q) + (a**2 + q**2) * cmath.sinh(q) / (2 * a * q)).real / math.exp(a)
    stability = pd.read_csv(tmp_path / "stability.csv")
    assert ((stability.open_loop > 0) == (critical < stability.R)).all()


@pytest.mark.slow
def test_nmpc_settles_sooner_than_the_dissipative_law(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "adiabatic-recycle", "scenarios=disturbance,start-up")
    pi, nmpc = (summary["controllers"][name]["cases"] for name in ("dissipative-pi", "nmpc"))
    for scenario, reference in ("disturbance", 0.204), ("start-up", 0.83):
        assert nmpc[scenario]["settles"] < pi[scenario]["settles"] == pytest.approx(reference, abs=0.03)
    assert [row["steady_u"] for row in summary["grids"]] == pytest.approx([0.65333] * 5, abs=1e-3)


@pytest.mark.slow
def test_estimating_the_feed_lowers_the_peak(capfd, tmp_path):
    settings = "feeds=high", "hours=0.8", "grids=false", "controllers=internal-model,estimated-feed,assumed-feed"
    summary = run_study(capfd, tmp_path, "reverse-flow", *settings)
    peaks = {name: figures["cases"]["high"]["peak_Thot"] for name, figures in summary["controllers"].items()}
    assert peaks["estimated-feed"] < 680 < peaks["internal-model"] < 700 < peaks["assumed-feed"]
    estimates = pd.read_csv(tmp_path / "trajectories.csv").query("time > 60").Cin_estimate.dropna()
    assert estimates.to_numpy() == pytest.approx(17e-3, abs=0.5e-3)


@pytest.mark.slow
def test_an_upwind_controller_spends_more_power(capfd, tmp_path):
    summary = run_study(capfd, tmp_path, "reverse-flow", "feeds=low", "hours=0.6", "controllers=nonlinear")
    power = {(row["cells"], row["scheme"]): row["mean_power"] for row in summary["controller_grids"]}
    assert power[15, "upwind"] > power[30, "upwind"] > power[30, "trapezoidal"]
