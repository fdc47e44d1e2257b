"""What is a number, and what is a name, in study files, solver files and `--set`."""

import json
from pathlib import Path

import pandas as pd
import pytest

from reactorkit.cli import main
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.errors import InputError
from reactorkit.studies.own.arguments import arguments_for
from reactorkit.studies.own.study_file import study_from, with_overrides
from reactorkit.utils.yaml_files import as_yaml, parse_yaml

HEATER = f"{Path(__file__).parents[1] / 'example_models.py'}:heater"
NAMES = ["010", "08", "1021.10", "1021.1", "1e3", "0x1F", "1_000", "1:30", "2024-05-01", "NO", "on", "TRUE", "+5", "="]


def study(text, overrides=None):
    return study_from(with_overrides(parse_yaml(f"version: 1\nmodel: m\n{text}", "it"), overrides or {}), "it")


def test_names_keep_their_text():
    tags = "".join(f"    {name}: {{name: {name}}}\n" for name in NAMES)
    text = f"fit: {{hold_out: [{', '.join(NAMES)}]}}\ndata:\n  files: [{', '.join(NAMES)}]\n  tags:\n{tags}"
    for found in study(text), study(as_yaml(parse_yaml(text, "it"))):
        assert found.fit.hold_out == found.data.files == list(found.data.tags) == NAMES
        assert [tag.name for tag in found.data.tags.values()] == NAMES


@pytest.mark.parametrize(("text", "number"), [("010", 10), ("1e-3", 0.001), ("1.5E3", 1500), (".5", 0.5)])
def test_numbers_are_those_of_yaml_1_2(text, number):
    found = study(f"values: {{k: {text}}}\ntrack: {{x: {{{text}: 1}}}}\nfit: {{hold_out: {text}}}", {"duration": text})
    assert found.values["k"] == found.duration == found.fit.hold_out == next(iter(found.track["x"])) == number
    assert type(found.duration) is float


@pytest.mark.parametrize(
    "text",
    ["duration: 1:30", "horizon: 1:30", "values: {k: 1:30.5}", "track: {x: {1:30: 2}}", "disturbances: {d: 1:30:00}"],
)
def test_a_time_with_a_colon_is_no_number(text):
    with pytest.raises(InputError, match=r"1:30\S* is ambiguous"):
        study(text)


def test_one_time_may_not_have_two_values():
    with pytest.raises(InputError, match="second time"):
        study("track: {x: {1: 2, 1.0: 3}}")


def test_switches():
    found = study("fit: {robust: yes, profile: On, check_grid: no}\nvalues: {lit: true}", {"version": "'1'"})
    assert (found.fit.robust, found.fit.profile, found.fit.check_grid, found.values) == (True, True, False, {"lit": 1})
    for text, meant in {"yes": True, "true": True, "off": False, "NO": ["NO"]}.items():
        entry = study(f"controllers: {{mpc: {{robust: {{from_fit: {text}}}}}}}\nsample_time: 1\nhorizon: 2")
        assert entry.controllers["mpc"].robust.from_fit == meant


def test_set_keeps_names_too():
    overrides = {"data.tags.1021.10.unit": "K", "data.tags.FIC-7.PV": "flow", "data.sheet": "*"}
    overrides |= {"data.time_format": "%H:%M", "data.missing": "[NULL, 010]", "disturbances.d.0.5": "2"}
    found = study("data: {tags: {1021.10: {name: T}}}", overrides)
    assert {key: (t.name, t.unit) for key, t in found.data.tags.items()} == {
        "1021.10": ("T", "K"),
        "FIC-7.PV": ("flow", None),
    }
    assert (found.data.sheet, found.data.time_format, found.data.missing) == ("*", "%H:%M", ["010"])
    assert found.disturbances["d"].steps == {0.5: 2}


def test_arguments_follow_the_signature():
    def build(rate, stages, table, gas, cooled=True, grade="A", mode: str | None = None): ...

    def taken(text):
        return arguments_for(lambda: build, parse_yaml(text, "it"))

    found = taken("{rate: 1e-3, stages: 010, table: {1: [2e0, true]}, gas: NO, cooled: no, grade: 010, mode: off}")
    assert repr(list(found.values())) == "[0.001, 10, {1: [2.0, True]}, 'NO', False, '010', 'off']"
    assert taken("{rate: '1:30'}") == {"rate": "1:30"}
    for text, message in {"rate: 1:30": "ambiguous", "gas: off": "may be false, or text"}.items():
        with pytest.raises(InputError, match=f"model.arguments.*{message}"):
            taken(text)


def test_a_solver_file(solver_file):
    path = solver_file("")
    path.write_text('version: "1"\nprofiles: {010: {options: {max_iter: 0100, tol: 1e-6, a: no, b: true}}}')
    assert repr(load_profile("010").options) == "{'max_iter': 100, 'tol': 1e-06, 'a': 'no', 'b': 'yes'}"
    path.write_text("version: 1\nprofiles: {default: {options: {max_cpu_time: 1:30}}}")
    with pytest.raises(InputError, match="1:30 is ambiguous"):
        load_profile("default")


def test_a_fit_with_relative_noise_on_a_celsius_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text("run,T_in,1021.10,c\n010,323.15,50,1\n8,353.15,80,1\n012,278.15,5,1\n9,300,26.85,1\n")
    tag = "{name: T, unit: degC, noise: {absolute: 0.1, relative: 0.01}}"
    text = f"version: '1'\nmodel: {HEATER}\ndata: {{files: runs.csv, tags: {{1021.10: {tag}}}}}\nfit: {{hold_out: [9]}}"
    Path("study.yaml").write_text(text)
    assert main(["fit", "study.yaml", "--out", "out"]) == 0
    residuals = pd.read_csv("out/residuals.csv", dtype={"run": str}).query("name == 'T'").set_index("run")
    assert residuals.noise[["010", "8", "012"]].tolist() == pytest.approx([0.5, 0.8, 0.1])


def test_a_command_is_told_whether_files_are_one_run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text("time,flow,T\n0,,350\n0.1,30,350\n")
    Path("lab.csv").write_text("time,c\n0.1,0.67\n0.2,0.66\n")
    command = ["fit", HEATER, "log.csv", "lab.csv", "--json"]
    assert main(command) == 2
    assert "join=true" in "".join(capfd.readouterr())
    for answer, runs in ("true", 1), ("false", 2):
        assert main([*command, "--read", f"join={answer}"]) == 0
        assert json.loads(capfd.readouterr().out)["runs"] == runs
    assert main(["simulate", HEATER, "--inputs", "log.csv", "--json"]) == 0
    assert "flow = 60 m3/h before its first value" in capfd.readouterr().out
