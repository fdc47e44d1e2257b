"""Seeded random tables, saved in random ways."""

import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
from example_models import heater

import reactorkit as rk

MODEL = heater()
# By name, for each unit, the conversion from the model's.
UNITS = {
    "T": {"K": lambda v: v, "°C": lambda v: v - 273.15, "°F": lambda v: v * 1.8 - 459.67},
    "flow": {"m3/h": lambda v: v, "L/min": lambda v: v * 1000 / 60},
    "c": {"kmol/m3": lambda v: v, "mol/L": lambda v: v, "mol/m³": lambda v: v * 1000},
}
RANGES = {"T": (280, 500), "flow": (5, 150), "c": (0.001, 2)}
GAPS = ["", "Bad", "#N/A", "I/O Timeout", "NaN", "Shutdown"]
STAMPS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S"]


def random_table(rng):
    length = rng.randint(2, 12)
    minutes = np.cumsum([rng.randint(1, 600) for _ in range(length)])
    frame = pd.DataFrame(
        {
            name: [rng.uniform(*ends) if rng.random() > 0.2 else np.nan for _ in range(length)]
            for name, ends in RANGES.items()
        },
        pd.Timestamp(2024, rng.randint(1, 12), rng.randint(13, 22)) + pd.to_timedelta(minutes, unit="min"),
    )
    return frame.rename_axis("time")


def saved(frame, rng, path):
    mark, stamp, style = rng.choice(".,"), rng.choice(STAMPS), rng.choice(["{} [{}]", "{} ({})", "row"])
    case, pad = rng.choice([str, str.upper, str.lower]), rng.choice(["{}", " {} ", "{}\xa0"])
    columns = [["Timestamp", "", *frame.index.strftime(stamp)]]
    for name in frame:
        unit, convert = rng.choice(list(UNITS[name].items()))
        texts = [rng.choice(GAPS) if np.isnan(v) else f"{convert(v):.9f}".replace(".", mark) for v in frame[name]]
        spelled = name if name == "T" else case(name)  # t is time
        columns.append([spelled, unit, *texts] if style == "row" else [style.format(spelled, unit), "", *texts])
    if rng.random() < 0.5:
        columns.append(["Remark", "", *(rng.choice(["", "ok; 1,5", 'a "b"', "=1+1", "x\ny"]) for _ in frame.index)])
    rng.shuffle(columns)
    rows = [[pad.format(cell) if "\n" not in cell else cell for cell in row] for row in zip(*columns, strict=True)]
    for _ in range(rng.randint(0, 3)):
        rows.insert(rng.randint(2, len(rows)), rng.choice([[], [""] * len(columns)]))
    rows = rng.choice([[], [["Export"], []], [["Unit 4", "März 2024"], ["Interval", "5"]]]) + rows
    if rng.random() < 0.1:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        return
    text = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=rng.choice(",;\t"), quoting=quoting, lineterminator=ending).writerows(rows)
    path.write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@pytest.mark.parametrize("seed", range(5))
def test_every_way_of_saving_gives_the_clean_table(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(40):
        frame = random_table(rng)
        saved(frame, rng, tmp_path / "plant")
        found = rk.read_table(MODEL, tmp_path / "plant").to_frame()
        assert found.index.tolist() == frame.index.tolist()
        assert found[list(frame)].to_numpy() == pytest.approx(frame.to_numpy(), abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("seed", range(5))
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, seed):
    rng, path, refused = random.Random(seed), tmp_path / "plant", 0
    for _ in range(80):
        saved(random_table(rng), rng, path)
        content = bytearray(path.read_bytes())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 3)] = bytes(
                rng.choices(b'0123456789,;.:"\t\n\r\0\xff-e<[(%', k=rng.randint(0, 3))
            )
        path.write_bytes(content)
        try:
            assert not np.isinf([c.values for c in rk.read_table(MODEL, path).columns.values()]).any()
        except rk.InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert 0 < refused < 80
