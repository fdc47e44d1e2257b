import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reactorkit.cli import main

HERE = Path(__file__).parent
FLOWS = np.array([30, 90, 60, 120, 45, 150])


@pytest.fixture(autouse=True)
def _a_plant_folder(tmp_path, monkeypatch):
    """A synthetic historian export for k = 12/h, beside its model and its study file."""
    plant = tmp_path / "plant"
    plant.mkdir()
    shutil.copy(HERE.parent / "example_models.py", plant / "reactor.py")
    shutil.copy(HERE / "study_version_1.yaml", plant / "study.yaml")
    flow = np.repeat(FLOWS, 36)
    analyses = 2000 * flow / (flow + 72) + np.repeat([3, -8, 5, 0, -4, 6], 36)
    log = pd.DataFrame({"FI-7": flow / 0.06, "AI-2": analyses, "TI-1": 170.33, "<b>=x</b>": "ok"}).astype(object)
    log.iloc[5, 1] = "I/O Timeout"
    log.index = pd.date_range("2024-03-01 20:00", periods=len(log), freq="5min").strftime("%d/%m/%Y %H:%M")
    text = "Historian export\n" + log.to_csv(sep=";", index_label="Zeit").replace(".", ",")
    (plant / "log.csv").write_bytes(text.encode("utf-16"))
    monkeypatch.chdir(tmp_path)


def as_json(capfd, *arguments, status=0):
    assert main([*arguments, "--json"]) == status
    return json.loads(capfd.readouterr().out)


def test_a_study_file_leads_from_an_export_to_a_fit_that_is_a_model(capfd):
    summary = as_json(capfd, "run", "plant/study.yaml")
    assert summary["parameters"]["k"]["value"] == pytest.approx(12, rel=0.01)
    assert summary["profile"]["k"]["ci95"] == pytest.approx(summary["parameters"]["k"]["ci95"], rel=1e-3)
    assert (summary["runs"], len(summary["next_runs"])) == (5, 2)
    assert summary["validation"]["p_value"] > 0.05
    noise = pd.read_csv("results/study/residuals.csv").groupby("name").noise.first()
    assert noise.to_dict() == pytest.approx({"T": 0.5, "c": 0.008})
    page = Path("results/study/report.html").read_text()
    assert "<b>=x" not in page
    assert "&lt;b&gt;=x" in page
    assert "1 &#39;I/O Timeout&#39;" in page

    steady = as_json(capfd, "simulate", "results/study/fit.json")["steady"]["nominal"]
    assert steady["c"] == pytest.approx(120 / (60 + 6 * summary["parameters"]["k"]["value"]))


def test_options_do_what_the_study_file_does_and_the_runs_can_be_fitted_again(capfd):
    reading = "--tag", "FI-7=flow [L/min]", "--tag", "AI-2=c [mol/m3]", "--read", "dates=day-first", "--steady", "1 h"
    table = as_json(capfd, "table", "plant/reactor.py:heater", "plant/log.csv", *reading, "--out", "out")
    assert table["table"]["flow"] == pytest.approx(FLOWS)
    direct = as_json(
        capfd, "fit", "plant/reactor.py:heater", "plant/log.csv", *reading, "--bootstrap", "20", "--workers", "1"
    )
    again = as_json(capfd, "fit", "plant/reactor.py:heater", "out/runs.csv")
    assert again["parameters"]["k"]["value"] == pytest.approx(direct["parameters"]["k"]["value"])
    assert direct["bootstrap"]["k"]["ci95"][0] < 12 < direct["bootstrap"]["k"]["ci95"][1]


def test_a_simulation_reads_the_same_export(capfd):
    summary = as_json(capfd, "simulate", "plant/study.yaml", "--inputs", "plant/log.csv", "--set", "k=12")
    assert summary["final"]["c"] == pytest.approx(300 / (150 + 72))
    assert "no inputs: c, T" in summary["notes"][-1]


def test_a_fit_outlives_a_step_after_it_that_cannot_be_done(capfd):
    summary = as_json(capfd, "fit", "plant/study.yaml", "--bootstrap", "3", "--out", "out", status=1)
    assert "at least 20 samples" in summary["notes"][0]
    assert Path("out/fit.json").is_file()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("version: 1", "version: 2", "version"),
        ("dates:", "datse:", "Did you mean 'dates'"),
        ("noise: 0.9", "nois: 0.9", "Did you mean 'noise'"),
        ("upper:", "uper:", "Did you mean 'upper'"),
        ("duration:", "durration:", "duration"),
        ("name: T,", "name: Tt,", "The tag 'TI-1': Unknown name 'Tt'"),
        ("  dates: day-first\n", "", "day or the month first"),
        ("log.csv", "absent.csv", "absent.csv"),
        ("model: ", "model: !!python/name:", "not valid YAML"),
    ],
)
def test_mistakes_are_named(capfd, old, new, named):
    path = Path("plant/study.yaml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert main(["run", str(path)]) == 2
    assert named in capfd.readouterr().err


@pytest.mark.slow
def test_the_trickle_bed_is_controlled_from_its_thermocouples(capfd):
    mpc = as_json(capfd, "run", "trickle-bed-feedback")["controllers"]["mpc"]
    assert mpc["largest_error"] > 5
    assert abs(mpc["final_error"]) < 0.2
    assert mpc["estimated_diolefins"] == pytest.approx(1.7, abs=0.01)


@pytest.mark.slow
def test_the_tree_from_a_fit_keeps_the_limit_that_deterministic_mpc_passes(capfd):
    controllers = as_json(capfd, "run", "trickle-bed-robust")["controllers"]
    excess = {name: entry["plants"]["true kinetics"]["highest_excess"] for name, entry in controllers.items()}
    assert excess["scenario-tree"] < 0 < excess["deterministic"]
