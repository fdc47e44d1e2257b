"""Times the closed loops of the reverse-flow reactor against their budgets, and the three tubular studies.

Run it as `python benchmarks/tubular.py` on an idle Linux machine.
"""

import tempfile

import pandas as pd
from main_job import measure

STEP_BUDGET, LOOP_BUDGET = 0.5, 120


def one_loop(controller: str, folder: str) -> dict[str, float]:
    settings = f"controllers={controller}", "feeds=high", "grids=false"
    seconds, _ = measure("run", "reverse-flow", *(f"--set={text}" for text in settings), "--out", folder)
    figures = pd.read_json(f"{folder}/summary.json", typ="series")["controllers"][controller]["cases"]["high"]
    times = {"median_step": figures["median_step"], "slowest_step": figures["slowest_step"], "command": seconds}
    return times | {"step_over_budget": times["slowest_step"] / STEP_BUDGET, "loop_over_budget": seconds / LOOP_BUDGET}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        loops = {name: one_loop(name, f"{folder}/{name}") for name in ("internal-model", "nonlinear", "estimated-feed")}
        print(pd.DataFrame(loops).T.round(3).to_string())
        for study in "delayed-recycle", "adiabatic-recycle", "reverse-flow":
            print(f"{study}: {measure('run', study, '--out', f'{folder}/{study}')[0]:.0f} s")


if __name__ == "__main__":
    main()
