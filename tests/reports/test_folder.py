import errno
import itertools
import json
import math
import os
import tempfile
from dataclasses import replace
from unittest.mock import Mock

import pandas as pd
import pytest

from reactorkit.errors import InputError
from reactorkit.reports.folder import check_writable, write_report
from reactorkit.reports.report import Report, Table


def results(text):
    return Report(text, {"gap": math.nan}, [text, Table("table", text, pd.DataFrame({text: [text], "n": [-1.5]}))])


def test_text_stays_text_in_the_page(tmp_path):
    write_report(results("<script>alert(1)</script>"), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 6


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@A1", "\t=1"])
def test_text_stays_text_in_a_spreadsheet(tmp_path, text):
    write_report(results(text), tmp_path)
    assert pd.read_csv(tmp_path / "table.csv").to_dict("list") == {f"'{text}": [f"'{text}"], "n": [-1.5]}


def test_the_summary_is_versioned_and_strict_json(tmp_path):
    write_report(results("a"), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["version"], summary["gap"]) == ("reactorkit-summary", 1, None)
    assert summary["files"] == ["table.csv", "report.html"]


def test_earlier_results_are_kept(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    moved = [write_report(results(text), tmp_path) for text in ("first", "second", "third")]
    assert moved == [None, tmp_path / "earlier-1", tmp_path / "earlier-2"]
    assert [pd.read_csv(folder / "table.csv").columns[0] for folder in (*moved[1:], tmp_path)] == [
        "first",
        "second",
        "third",
    ]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_folder_that_cannot_be_made_is_refused_beforehand(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to"):
        check_writable(tmp_path / "file" / "results")


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


def with_files(text, *names):
    return replace(results(text), files=dict.fromkeys(names, lambda: text))


def test_all_of_an_earlier_study_moves_but_what_the_new_one_reads(tmp_path):
    write_report(with_files("old", "run-1-mpc.json", "fit.json"), tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    write_report(with_files("new", "run-1-pid.json"), tmp_path, [tmp_path / "fit.json"])
    left = {"earlier-1", "fit.json", "notes.csv", "report.html", "run-1-pid.json", "summary.json", "table.csv"}
    assert {path.name for path in tmp_path.iterdir()} == left
    assert (tmp_path / "earlier-1" / "run-1-mpc.json").read_text() == "old"


def test_a_file_that_is_open_in_excel_loses_neither_results(tmp_path, open_in_excel):
    write_report(results("old"), tmp_path)
    before = contents(tmp_path)
    open_in_excel(tmp_path / "table.csv")
    with pytest.raises(InputError, match=r"table.csv.*Excel.*the new ones are in .*new-1"):
        write_report(results("new"), tmp_path)
    assert {name: text for name, text in contents(tmp_path).items() if "new-1" not in name} == before
    assert contents(tmp_path / "new-1").keys() == before.keys()
    assert pd.read_csv(tmp_path / "new-1" / "table.csv").columns[0] == "new"


@pytest.mark.parametrize("moves", range(6))
def test_ctrl_c_between_two_moves_leaves_the_earlier_results(tmp_path, monkeypatch, moves):
    write_report(results("old"), tmp_path)
    before, count, rename = contents(tmp_path), itertools.count(), os.replace

    def interrupted(source, target):
        rename(source, target)
        if next(count) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_report(results("new"), tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_the_folder_as_it_was(tmp_path, fill_disk):
    write_report(results("old"), tmp_path)
    before = contents(tmp_path)
    for folder in tmp_path, tmp_path / "results" / "study":
        fill_disk(after=1)
        with pytest.raises(InputError, match=r"No space left.*Free some space.*No result was written"):
            write_report(results("new"), folder)
        assert contents(tmp_path) == before


def test_results_go_to_another_disk_if_theirs_is_full(tmp_path, fill_disk, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fill_disk(after=1, until=2)
    with pytest.raises(InputError, match=r"The results are in .*reactorkit-results"):
        write_report(results("new"), tmp_path / "full")
    (rescued,) = tmp_path.iterdir()
    assert contents(rescued).keys() == {"table.csv", "report.html", "summary.json"}


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    denied = Mock(side_effect=PermissionError(errno.EACCES, "Access is denied"))
    monkeypatch.setattr(os, "mkdir", denied)
    with pytest.raises(InputError, match=r"Access is denied\. Choose another folder"):
        check_writable(tmp_path)
    assert denied.call_count == 1


def test_a_file_that_is_too_large_does_not_cost_the_report(tmp_path):
    with pytest.warns(UserWarning, match="fit.json is left out"):
        write_report(replace(results("a"), files={"fit.json": Mock(side_effect=InputError("Too large."))}), tmp_path)
    assert "fit.json is left out. Too large." in (tmp_path / "report.html").read_text()
