"""Measures the main job against its budgets, and a warm MPC step against a cold one and a rebuild.

Run it as `python benchmarks/main_job.py` on an idle Linux machine.
"""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

import pandas as pd

from reactorkit.resources import bundled


def measure(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a command, imports included."""
    began = perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "reactorkit", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"reactorkit {' '.join(arguments)} failed.")
    return perf_counter() - began, usage.ru_maxrss / 1024


def main() -> None:
    fit_seconds, _ = measure("fit", "trickle-bed", str(bundled("data/trickle_bed_synthetic.csv")))
    with tempfile.TemporaryDirectory() as folder:
        job_seconds, job_megabytes = measure("run", "trickle-bed", "--out", folder)
        steps = pd.read_csv(f"{folder}/mpc_steps.csv")
        build = pd.read_json(f"{folder}/summary.json", typ="series")["seconds"]["mpc_build"]
    cold, warm = steps[steps["time [h]"] == 0], steps[steps["time [h]"] > 0]
    rows = {
        "30-run fit, whole command [s]": (fit_seconds, 10),
        "warm MPC step, median [s]": (warm.seconds.median(), 1),
        "warm MPC step, slowest [s]": (warm.seconds.max(), 1),
        "main job [s]": (job_seconds, 12),
        "main job, peak memory [MB]": (job_megabytes, 1500),
    }
    table = pd.DataFrame(rows, ["measured", "budget"]).T
    print(table.assign(ratio=table.measured / table.budget).round(2))
    step = warm.seconds.median()
    print(f"A warm step takes {warm.iterations.median():g} iterations, and a cold one {cold.iterations.median():g}.")
    print(f"A cold step takes {cold.seconds.median() / step:.1f} warm steps' time, and the build {build / step:.1f}.")


if __name__ == "__main__":
    main()
