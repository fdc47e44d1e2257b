"""Measures `reactorkit compare heat-exchanger`: its throughput on two cores, its memory, and a step of the tree.

Run it as `python benchmarks/campaign.py` on an idle machine, with the dev extra. It takes about ten minutes.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter, sleep

import psutil

PAIRS = 3


def measure(runs: int, workers: int) -> tuple[float, float, float]:
    """The seconds of the whole command, the peak megabytes of all its processes, and the seconds of a tree step."""
    with tempfile.TemporaryDirectory() as folder:
        options = f"--runs {runs} --workers {workers} --set without_limit=false --out".split()
        began, peak = perf_counter(), 0
        command = [sys.executable, "-m", "reactorkit", "compare", "heat-exchanger", *options, folder]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
            sleep(0.2)
        seconds = perf_counter() - began
        if process.returncode:
            sys.exit("reactorkit compare failed.")
        tree = json.loads(Path(folder, "summary.json").read_text())["controllers"]["scenario-tree"]
    print(f"{runs} runs on {workers} workers: {seconds:.0f} s, {peak / 2**20:.0f} MB", flush=True)
    return seconds, peak / 2**20, tree["solve_time"]["mean"]


def main() -> None:
    pairs = [(measure(20, 1), measure(20, 2)) for _ in range(PAIRS)]
    gains = [one[0] / two[0] for one, two in pairs]
    print(f"Throughput of two workers over one: {', '.join(f'{gain:.2f}' for gain in gains)}")
    print(f"A step of the tree: {median(two[2] for _, two in pairs):.3f} s")
    print(f"Peak memory of 100 runs over 20: {measure(100, 2)[1] / median(two[1] for _, two in pairs):.3f}")


if __name__ == "__main__":
    main()
