"""Times the reading of synthetic historian exports of a million rows, beside pandas on the same clean numbers.

Run it as `python benchmarks/historian.py`.
"""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

import reactorkit as rk
from reactorkit.resources import bundled

ROWS, PLATEAU = 1_000_000, 2000  # by the minute; the plant moves to another run of the synthetic campaign each plateau
BUDGET = 10  # seconds


def log() -> pd.DataFrame:
    runs, random = pd.read_csv(bundled("data/trickle_bed_synthetic.csv"), index_col="run"), np.random.default_rng(0)
    levels = runs.iloc[np.arange(ROWS) // PLATEAU % len(runs)].ewm(halflife=3, adjust=False).mean()
    noisy = levels * (1 + 5e-4 * random.standard_normal(levels.shape))
    return noisy.set_axis(pd.date_range("2022-01-01", periods=ROWS, freq="min", name="Timestamp")).round(5)


def main() -> None:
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
    main()
