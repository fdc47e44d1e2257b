import json
import math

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
