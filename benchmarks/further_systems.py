"""Times the fleet's linear programmes, five years of a kiln from a CSV file, and the T cells, against their budgets.

Run it as `python benchmarks/further_systems.py` on an idle Linux machine, with the extra `kiln`.
"""

import tempfile

import pandas as pd
from main_job import measure

from reactorkit.cases.lime_kiln.synthetic import synthetic_record

BUDGETS, REPEATS = {"sofc-fleet": 30, "lime-kiln": 120}, 3


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        synthetic_record(years=5, seed=100)[0].frame.to_csv(f"{folder}/kiln.csv")
        options = {"sofc-fleet": [], "lime-kiln": ["--data", f"{folder}/kiln.csv"], "t-cell": []}
        seconds = pd.DataFrame(
            {
                study: measure("run", study, *more, "--out", f"{folder}/{study}-{n}")[0]
                for study, more in options.items()
            }
            for n in range(REPEATS)
        )
    table = seconds.agg(["median", "min", "max"]).T
    print(table.assign(over_budget=table["median"] / pd.Series(BUDGETS)).round(2))


if __name__ == "__main__":
    main()
