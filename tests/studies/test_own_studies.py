"""The commands on a user's model, which knows nothing of reactorkit."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reactorkit as rk
from reactorkit.cli import main

PLAIN = """
import pyomo.environ as pyo
from pyomo import dae
from os import mkdir

def build(gain=2):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.x, m.NO, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0), pyo.Var(m.t, bounds=(-5, 5), initialize=0)
    m.upset = pyo.Param(m.t, default=0, mutable=True)
    m.gain, m.tau = pyo.Param(initialize=gain, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.dx, m.dNO = dae.DerivativeVar(m.x), dae.DerivativeVar(m.NO)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dx[t] == m.gain * m.u[t] + m.upset[t] - m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 0.2 * m.dNO[t] == m.x[t] - m.NO[t])
    return m

model = build()
pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4)
"""
STUDY = Path(__file__).with_name("loops_version_1.yaml").read_text()
NAMED = "plain.py:model", "--input-names", "u", "--output-names", "x"


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("plain.py").write_text(PLAIN)
    Path("study.yaml").write_text(STUDY)
    Path("line.csv").write_text("u,x\n1,3.1\n2,5.9\n3,9.0\n")


def as_json(capfd, *arguments, status=0):
    assert main([*arguments, "--json"]) == status, capfd.readouterr()
    return json.loads(capfd.readouterr().out)


def test_version_1_runs_every_kind_of_controller(capfd):
    summary = as_json(capfd, "run", "study.yaml")
    runs = {
        name: rk.load(next(Path("results/study").glob(f"run-{n}-*.json")))
        for n, name in enumerate(summary["controllers"], 1)
    }
    finals = {name: run.final["x"] for name, run in runs.items()}
    assert finals == pytest.approx(dict.fromkeys(runs, 2) | {"backed": 1.5}, abs=0.03)
    assert len(runs) == 10
    assert summary["controllers"]["pid"]["iae"] == pytest.approx(runs["pid"].metrics["iae"]["x"])
    assert runs["mpc"].final["upset"] == np.random.default_rng([4, 0]).uniform(0.2, 0.4)
    assert runs["mpc"].estimates.upset.iloc[-1] == pytest.approx(runs["mpc"].final["upset"], abs=0.02)
    assert (summary["seed"], summary["settings"]["horizon"], summary["packages"]["numpy"]) == (4, 3, np.__version__)
    assert "<b>=tree" not in Path("results/study/report.html").read_text()


def test_a_summary_keeps_the_keys_of_version_1(capfd):
    def paths(part):
        return {(key, *rest) for key in part for rest in paths(part[key])} if isinstance(part, dict) else {()}

    summary = as_json(capfd, "run", "study.yaml", "--set", "controllers={mpc: {measured: upset}}")
    sample = json.loads(Path(__file__).with_name("summary_version_1.json").read_text())
    assert paths(sample) <= paths(summary)


def test_set_reaches_into_a_study_file_and_earlier_results_are_kept(capfd):
    one = "--set", "controllers={mpc: {measured: upset}}"
    as_json(capfd, "run", "study.yaml", *one)
    earlier = Path("results/study/run-1-mpc.json").read_bytes()
    as_json(
        capfd,
        "run",
        "study.yaml",
        *one,
        "--set",
        "track.x=0.7",
        "--set",
        "controllers.mpc.horizon=2",
        "--set",
        "gain=2",
    )
    run = rk.load("results/study/run-1-mpc.json")
    assert (run.final["x"], run.settings["controller"]["horizon"]) == (pytest.approx(0.7, abs=0.02), 2)
    assert Path("results/study/earlier-1/run-1-mpc.json").read_bytes() == earlier


def test_every_command_takes_a_plain_pyomo_model(capfd):
    assert as_json(capfd, "check", *NAMED)["degrees_of_freedom"] == 0
    assert as_json(capfd, "check", "plain.py:model", status=1)["degrees_of_freedom"] == 1
    assert as_json(capfd, "simulate", *NAMED, "--set", "u=2")["steady"]["nominal"]["x"] == pytest.approx(4)
    assert as_json(capfd, "table", *NAMED, "line.csv")["rows"] == 3
    fit = as_json(capfd, "fit", *NAMED, "line.csv", "--estimate", "gain")
    assert fit["parameters"]["gain"]["value"] == pytest.approx(41.9 / 14)
    compared = as_json(capfd, "compare", *NAMED, "--runs", "2", "--workers", "1", "--set", "duration=2")
    assert list(compared["controllers"]) == ["deterministic", "scenario-tree"]


def test_a_model_alone_gets_a_study_that_can_be_run_again(capfd):
    first = as_json(capfd, "run", *NAMED, "--set", "track.x=1.5", "--set", "tau=2")
    assert "assumed" in first["notes"][-1]
    assert rk.load("results/plain/run-1-deterministic.json").final["x"] == pytest.approx(1.5, rel=0.05)
    again = as_json(capfd, "run", "results/plain/study.yaml")
    assert again["controllers"]["scenario-tree"]["iae"] == pytest.approx(first["controllers"]["scenario-tree"]["iae"])


def test_the_starter_is_checked_fitted_and_controlled(capfd):
    assert len(as_json(capfd, "new", "mine")["files"]) == 3
    assert as_json(capfd, "check", "mine/study.yaml")["findings"] == []
    summary = as_json(
        capfd, "run", "mine/study.yaml", "--set", "duration=25", "--set", "controllers.mpc.robust.from_fit=true"
    )
    for name, true in {"k1": 0.22, "k2": 0.024, "E": 7400}.items():
        assert summary["fit"]["parameters"][name]["ci95"][0] < true < summary["fit"]["parameters"][name]["ci95"][1]
    assert summary["controllers"]["robust"]["violations"] < summary["controllers"]["pid"]["violations"]
    Path("mine/study.yaml").write_text("precious")
    assert main(["new", "mine"]) == 2
    assert Path("mine/study.yaml").read_text() == "precious"


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("controllers:", "controlers:", "Did you mean 'controllers'"),
        ("values: {tau: 1}\nd", "parameters: {tau: 1}\nd", "Did you mean 'values'"),
        ("integral_time: 0.7", "integral_tme: 0.7", "controllers.pid: Unknown option 'integral_tme'. Did you mean"),
        ("type: ekf", "type: ekff", "Did you mean 'ekf'"),
        ("lqr: {measured", "mine: {measured", "controllers.mine needs a type"),
        ("back_off: 1.5", "backoff: 1.5", "Did you mean 'back_off'"),
        ("back_off: 1.5", "back_off: 1.5, from_fit: true", "robust needs one of"),
        ("back_off: 1.5", "from_fit: true", "from_fit needs a fit"),
        ("upset: {uniform", "upsett: {uniform", "disturbances: Unknown input, disturbance or parameter 'upsett'"),
        ("{uniform:", "{unifrom:", "Did you mean 'uniform'"),
        ("every: 2}", "every: 1e-9}", "the limit is 100,000"),
        ("upper: 3,", "upper: hot,", "limits.upper: Input should be a valid number"),
        ("upper: 3,", "upper: 3, at: sample,", "Did you mean 'samples'"),
        ("2: 2}}", "2: .nan}}", "track.x: Input should be a finite number"),
        ("duration: 8\n", "", "needs controllers and a duration"),
        ("horizon: 3\n", "", "horizon: Field required"),
        ("seed: 4", "seed: 4\nseed: 5", "'seed' stands a second time in line"),
        ("inputs: u", "inputs: U", "Did you mean 'u'"),
        ("seed: 4", "seed: &a [*a]", "more than 200,000 entries"),
        ("inputs: u", "inputs: [u[1]]", "Put quotes around"),
        ("{tau: 1}\nd", "{tau:1}\nd", "needs a space after its colon"),
        ("version: 1", "version: 7", "Upgrade"),
    ],
)
def test_mistakes_are_named(capfd, old, new, named):
    assert old in STUDY
    Path("study.yaml").write_text(STUDY.replace(old, new))
    assert main(["run", "study.yaml"]) == 2
    assert named in capfd.readouterr().err
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("seed: 4", "seed: !!python/object/apply:os.mkdir [ran]"),
        ("build\n  arguments: {gain: 2}", "mkdir\n  arguments: {path: ran}"),
        ("  mpc: &tuning {", """  mpc: &tuning {cost: "__import__('os').mkdir('ran')", """),
    ],
)
def test_a_study_file_runs_no_code_but_its_model(old, new):
    assert old in STUDY
    Path("study.yaml").write_text(STUDY.replace(old, new))
    assert main(["run", "study.yaml"]) == 2
    assert not Path("ran").exists()


def test_a_saved_fit_stands_for_its_model_without_its_file(capfd):
    as_json(capfd, "fit", *NAMED, "line.csv", "--estimate", "gain", "--out", "out")
    Path("plain.py").unlink()
    steady = as_json(capfd, "simulate", "out/fit.json", "--set", "u=1")["steady"]
    assert steady["nominal"]["x"] == pytest.approx(41.9 / 14)


def test_a_plant_that_diverges_keeps_its_course_and_the_other_loops(capfd):
    Path("plain.py").write_text(PLAIN.replace("- m.x[t])", "- m.x[t] + m.x[t] ** 4 / 50)"))
    laws = "controllers={wild: {type: pid, gain: 1, bounds: [4, 5]}, lqr: {}}"
    summary = as_json(capfd, "run", "study.yaml", "--set", laws, "--set", "estimator=", "--set", "sampling=", status=1)
    assert "The integration failed" in summary["controllers"]["wild"]["failure"]
    assert summary["controllers"]["lqr"]["iae"] > 0
    assert set(pd.read_csv("results/study/closed_loop.csv").controller) == {"wild", "lqr"}


def interrupted(*arguments):
    """Presses Ctrl-C once a closed loop has done some samples."""
    Path("scratch").mkdir()
    command, environment = (
        [sys.executable, "-m", "reactorkit", *arguments],
        os.environ | {"TMPDIR": str(Path("scratch").resolve())},
    )
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        while process.poll() is None and not any(p.stat().st_size > 1000 for p in Path("scratch").glob("*/*.csv")):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors


@pytest.mark.slow
def test_ctrl_c_keeps_the_samples_of_a_study_file():
    interrupted("run", "study.yaml", "--set", "duration=5000")
    assert 5 < len(rk.load("results/study/run-1-mpc.json").at_samples.times) < 10_000
    assert "It was interrupted" in Path("results/study/report.html").read_text()


@pytest.mark.slow
def test_ctrl_c_keeps_the_samples_of_a_built_in_study_on_its_workers():
    interrupted("run", "cstr")
    assert max(len(pd.read_csv(table)) for table in Path("results/cstr/stopped-1").glob("*.csv")) > 5
