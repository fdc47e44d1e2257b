"""Exports with several tables below each other."""

import openpyxl
import pytest
from example_models import heater

import reactorkit as rk

MODEL = heater()
LOG = "time;c\n0;1.5\n1;2.5\n"
EVENTS = "When;Who;What\n2024-05-01 08:00;Ann;Start\n2024-05-01 09:00;Bo;Stop\n"


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def from_text(text, sheet=None):
        (path := tmp_path / f"export.{request.param}").write_text(text)
        if request.param == "xlsx":
            book, sheet = openpyxl.Workbook(), sheet and f"Sheet/{sheet}"
            for line in text.splitlines():
                book.active.append([cell.strip('"') for cell in line.split(";")])
            book.save(path)
        return rk.read_table(MODEL, path, sheet=sheet)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        f"[Data]\n{LOG}[Events]\n{EVENTS}",
        f'"[Events]"\r\n{EVENTS}\r\n"[Data]"\r\n{LOG}',
        f"[Data];;\n{LOG};;\n[Totals];;\nFed;3.5\n",
        f"{LOG}\n{EVENTS}",
        f"{LOG}\nTotals\nFed;3.5\n",
        f"Trend\n{LOG}*** Alarms ***\n{EVENTS}",
        f"{LOG}\nPump\nminute;strokes\n0;40\n1;45\n",
        f"[Setup]\nT;flow;k\n350;60;10\n[Data]\n{LOG}",
        f"{LOG}\nStatistics\nKind;c\nMean;2\nMax;2.5\n",
        "[Setup]\n" + "Key;1\n" * 300 + f"[Data]\n{LOG}",
        f"[Data]\n{LOG}[Events]\n{EVENTS.replace(';', ',')}",
    ],
)
def test_the_log_is_found_and_the_rest_is_noted(read, text):
    table = read(text)
    assert table.to_frame().to_dict() == {"c": {0: 1.5, 1: 2.5}}
    assert "Sections skipped" in table.notes[0]


def test_an_error_gives_the_row_in_the_file(read):
    with pytest.raises(rk.InputError, match="row 9, column 'c': 'x' is not a number"):
        read(f"[Events]\n{EVENTS}[Data]\n{LOG}2;x\n")


@pytest.mark.parametrize("titles", [("[Left]", "[Right]"), ("Left", "\nRight")])
def test_several_logs_are_chosen_like_sheets(read, titles):
    text = f"{titles[0]}\n{LOG}{titles[1]}\n{LOG.replace('.5', '.25')}"
    with pytest.raises(rk.InputError, match=r"sections 'Left', 'Right'.*sheet=(Sheet/)?Left"):
        read(text)
    with pytest.raises(rk.InputError, match="Did you mean 'Right'"):
        read(text, "Rigth")
    assert read(text, "Right").to_frame().c.tolist() == [1.25, 2.25]
    assert [label.removeprefix("Sheet/") for label in read(text, "*").labels] == ["Left"] * 2 + ["Right"] * 2


def test_the_sections_of_one_run_are_joined(read):
    frame = read(f"[Pump]\ntime;flow\n0;30\n0.5;60\n[Lab]\n{LOG}", "*").to_frame()
    assert frame.index.tolist() == [0, 0, 0.5, 1]


@pytest.mark.parametrize("rest", ["\nNext shift;Ann\n2;Bad\n3;4.5\n", "[Part 2]\n2;3.5\n", "Part 2\nh;mol/L\n2;3.5\n"])
def test_rows_that_go_on_with_the_log_are_not_dropped(read, rest):
    with pytest.raises(rk.InputError, match=r"row [45]"):
        read(LOG + rest)


def test_pages_are_one_table(read):
    assert len(read(f"{LOG}\ntime;c\n2;3.5\n")) == 3
