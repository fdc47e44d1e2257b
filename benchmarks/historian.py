"""Times the reading of synthetic historian exports of a million rows, beside pandas on the same clean numbers.

Then it reads ten million rows that each hold one tag and time. Run it as `python benchmarks/historian.py [wide|long]`.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from sides.memory import in_own_process

import reactorkit as rk
from reactorkit.resources import bundled

ROWS, PLATEAU = 1_000_000, 2000  # by the minute; the plant moves to another run of the synthetic campaign each plateau
BUDGET = 10  # seconds


def log() -> pd.DataFrame:
    runs, random = pd.read_csv(bundled("data/trickle_bed_synthetic.csv"), index_col="run"), np.random.default_rng(0)
    levels = runs.iloc[np.arange(ROWS) // PLATEAU % len(runs)].ewm(halflife=3, adjust=False).mean()
    noisy = levels * (1 + 5e-4 * random.standard_normal(levels.shape))
    return noisy.set_axis(pd.date_range("2022-01-01", periods=ROWS, freq="min", name="Timestamp")).round(5)


def reading_seconds(path: Path) -> float:
    model, began = rk.models.TrickleBed(), perf_counter()
    rk.read_table(model, path)
    return perf_counter() - began


def write_long(path: Path, *, has_own_times: bool) -> None:
    """With OPC codes, of which one in 500 is bad."""
    frame, random = log().iloc[: -(-10_000_000 // 18)], np.random.default_rng(2)
    times, tags = frame.index.to_numpy().astype("M8[s]").repeat(18), np.tile(np.arange(18), len(frame))
    columns = {"Tag": pa.array(frame.columns.tolist()).take(tags), "Timestamp": times + tags * has_own_times}
    columns |= {"Value": frame.to_numpy().ravel(), "Quality": np.where(random.random(len(tags)) < 0.002, 24, 192)}
    (pyarrow.parquet.write_table if path.suffix == ".parquet" else pyarrow.csv.write_csv)(pa.table(columns), path)


def long_exports() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, has_own_times in ("export.csv", False), ("export.parquet", False), ("own-times.csv", True):
            in_own_process(partial(write_long, path := Path(folder, name), has_own_times=has_own_times))
            seconds, megabytes = in_own_process(partial(reading_seconds, path))
            print(f"{name}, {path.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
            path.unlink()


def wide_exports() -> None:
    model, frame = rk.models.TrickleBed(), log()
    marked = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.002)
    european = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S", "na_rep": "I/O Timeout"}
    exports = {
        "clean": lambda path: frame.to_csv(path),
        "bad cells": lambda path: marked.to_csv(path, na_rep="Bad"),
        "UTF-16, decimal commas, bad cells": lambda path: marked.to_csv(path, encoding="utf-16", **european),
    }
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, write in exports.items():
            write(path := Path(folder, "export.csv"))
            if name == "clean":
                began = perf_counter()
                pd.read_csv(path, parse_dates=["Timestamp"])
                baseline = perf_counter() - began
            began = perf_counter()
            table = rk.read_table(model, path)
            reading = perf_counter() - began
            runs = table.steady_runs("2 h")
            rows[name] = {
                "MB": path.stat().st_size / 1e6,
                "reading [s]": reading,
                "over budget": reading / BUDGET,
                "over pandas": reading / baseline,
                "stretches [s]": perf_counter() - began - reading,
                "stretches": len(runs),
            }
    print(f"{ROWS:,} rows of {frame.shape[1]} tags and a timestamp, with {ROWS // PLATEAU} plateaus")
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    for form in sys.argv[1:] or ("wide", "long"):
        {"wide": wide_exports, "long": long_exports}[form]()
