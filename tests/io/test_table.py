import numpy as np
import pytest

from reactorkit.errors import InputError
from reactorkit.io import table as tables
from reactorkit.io.table import Table

CLEAN = "T [°C],flow [L/min],c\n20.5,1000,<0.005\n100,,Nil\n"


def read(tmp_path, content):
    path = tmp_path / "plant.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = Table(path)
    return [table.readings(column, unit) for column, unit in zip(table.columns, ("K", "m3/h", ""), strict=False)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n\n,,,,\n"),
        CLEAN.replace("[°C]", "(C)"),
        CLEAN.upper(),
        CLEAN.replace("20.5", '"20,5"'),
        CLEAN.replace("°C", "degF").replace("20.5", "68.9").replace("100,", "212,"),
    ],
)
def test_each_way_of_saving_gives_the_same_numbers(tmp_path, content):
    temperature, flow, concentration = read(tmp_path, content)
    assert temperature.values == pytest.approx([293.65, 373.15])
    assert flow.values == pytest.approx([60, np.nan], nan_ok=True)
    assert concentration.values == pytest.approx([0.005, np.nan], nan_ok=True)
    assert concentration.below.all()
    assert not flow.below.any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no data"),
        ("T\n", "has no data"),
        ("T\n\n1\nhot\n", "row 4, column 'T': 'hot' is not a number"),
        ("T\n1_0\n", "is not a number"),
        ("T\ninf\n", "is not a number"),
        ("T\n1e999\n", "is not a number"),
        ("T;flow\n1;1,234\n", "row 2, column 'flow': the comma in '1,234' may be"),
        ("T,flow\n20,5,3\n", "row 2 has a value with no header"),
        ("T,flow\n20\n", "row 2 has 1 cells for 2 columns"),
        ("T [m]\n1\n", "Cannot convert m to K"),
        ("T [blips]\n1\n", "Unknown unit 'blips'"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, CLEAN)
