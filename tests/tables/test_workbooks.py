"""Number formats and formulas."""

import zipfile

import openpyxl
import pytest
from example_models import heater, lag_block

import reactorkit as rk

MODEL, FRACTION = heater(), rk.Model(lag_block(), inputs=["u"], units={"x": "kg/kg"})


@pytest.fixture
def saved(tmp_path):
    def workbook(rows, code="General", replaced=()):
        """The first column has the format. The XML is changed as other programs write it."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"][1:]:
            cell.number_format = code
        book.save(plain := tmp_path / "plain.xlsx")
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as archive:
            for name in source.namelist():
                text = source.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
                for old, new in replaced:
                    text = text.replace(old, new)
                archive.writestr(name, text)
        return path

    return workbook


@pytest.mark.parametrize(
    ("code", "stored"),
    [
        *((code, 0.125) for code in ("0%", "0.0\\ %", "0.0\u202f%", '0.0" "%', "%0.0", "0.0_ %", "0.E+00%", '0%" wt"')),
        *((code, 0.125) for code in ("[Blue]0.0%;[Red]-0.0%", '0.0%;-0.0%;"-"', "[$-40C]#,##0.00\\ %", '0%_)"x"')),
        *((code, 12.5) for code in ('0.0"%"', "0.0\\%", '0.0" wt%"', 'General" %"', "0.0_%")),
    ],
)
def test_a_percentage_is_what_the_sheet_shows(saved, code, stored):
    for header in ("x [%]", "x [wt%]", *(["x"] * (code != "0.0_%"))):
        assert rk.read_table(FRACTION, saved([[header], [stored]], code)).to_frame().x[0] == pytest.approx(0.125)


def test_a_unit_in_the_format(saved):
    assert rk.read_table(MODEL, saved([["flow"], [100]], '0.0" L/min"')).to_frame().flow[0] == pytest.approx(6)
    assert rk.read_table(MODEL, saved([["T"], [-5]], "0\\ \\°\\C;\\-0\\ \\°\\C")).to_frame()["T"][0] == 268.15
    with pytest.raises(rk.InputError, match=r"formatted as L/min, but.*m3/h"):
        rk.read_table(MODEL, saved([["flow [m3/h]"], [100]], '0.0" L/min"'))


def test_a_format_that_shows_thousands_is_noted(saved):
    assert "Shown in thousands" in rk.read_table(MODEL, saved([["c"], [12000]], "#,##0.0,")).notes[0]
    assert not rk.read_table(MODEL, saved([["c"], [12000]], "#,##0.0")).notes


def test_hours_past_a_day(saved):
    table = rk.read_table(MODEL, saved([["time", "c"], [0, 1], [0.5, 1], [1.25, 1]], "h:mm"))
    assert table.clock.times == pytest.approx([0, 12, 30])


@pytest.mark.parametrize("replaced", [(), [("<v/>", "")], [("<v/>", "<v>0</v>")]])
@pytest.mark.parametrize("header", ["flow", "time", "run", "Elapsed"])
def test_a_formula_without_a_value_is_refused(saved, header, replaced):
    with pytest.raises(rk.InputError, match=f"row 3, column '{header}' has a formula with no saved value"):
        rk.read_table(MODEL, saved([[header, "c"], [1, 1], ["=A2+1", 1]], replaced=replaced))


def test_formulas_that_do_no_harm(saved):
    rows = [["flow", "c", "check"], [30, 1, None], ["=A2*2", 1, None]]
    for replaced, flow in [
        ([("<v/>", "<v>60</v>")], 60),
        ([("<v/>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")], 0),
        ([('"A3"', '"A3" t="str"')], float("nan")),
    ]:
        found = rk.read_table(MODEL, saved(rows, replaced=replaced)).to_frame().flow[1]
        assert found == pytest.approx(flow, nan_ok=True)
    assert len(rk.read_table(MODEL, saved([["c", "check"], [1, "=A2>0"]]))) == 1
