"""From synthetic years of the trickle bed to its kinetics, its decay and its end of run: the time, and the coverage.

Run it as `python benchmarks/plant_year.py [YEARS] [WORKERS]`. See docs/catalyst-life.md.
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import loky
import pandas as pd

import reactorkit as rk
from reactorkit.resources import bundled
from reactorkit.studies.fit_job import fitted_and_reported
from reactorkit.studies.own.workspace import Workspace
from reactorkit.studies.request import Request

BED = rk.models.TrickleBed()
generate = runpy.run_path(str(bundled("data/generate_trickle_bed_year.py")))["generate"]


def one_year(seed: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        truth = generate(Path(folder), seed)
        study = Workspace.open(
            Request(f"{folder}/year.yaml", overrides={"fit.check_grid": "false"}, built_in=lambda *_, **__: BED)
        )
        fit, report = fitted_and_reported(study, "default", lambda *_: None)
    end = report.summary["forecast"]["date"]
    table = fit.parameters[["value", "ci95_lower", "ci95_upper"]].copy()
    table.loc["end_of_run"] = [hours / 24 for hours in (end["value"], *end["ci95"])]
    table["truth"] = [truth[name] for name in table.index]
    return table.assign(covered=table.truth.between(table.ci95_lower, table.ci95_upper))


def command_seconds() -> float:
    with tempfile.TemporaryDirectory() as folder:
        generate(Path(folder))
        began = perf_counter()
        subprocess.run(
            [sys.executable, "-m", "reactorkit", "run", "year.yaml"], cwd=folder, capture_output=True, check=True
        )
        return perf_counter() - began


if __name__ == "__main__":
    from plant_year import one_year as imported

    years, workers = (int(sys.argv[n]) if sys.argv[n:] else default for n, default in ((1, 100), (2, None)))
    print(f"The whole command takes {command_seconds():.1f} s.", flush=True)
    found = pd.concat(
        loky.get_reusable_executor(workers, env={"OPENBLAS_NUM_THREADS": "1"}).map(imported, range(1, years + 1))
    )
    found = found.assign(
        error=found.value / found.truth - 1, half_width=(found.ci95_upper - found.ci95_lower) / 2 / found.truth
    )
    by_name = found.groupby(level=0, sort=False)
    columns = {"covered": ("covered", "sum"), "without an interval": ("half_width", lambda w: w.isna().sum())}
    columns |= {"mean error": ("error", "mean"), "spread": ("error", "std"), "half width": ("half_width", "median")}
    print(f"Of {years} years:\n{by_name.agg(**columns).to_string(float_format='{:.2%}'.format)}")
