"""Times the three studies of stirred reactors, in turn, against their budget.

Run it as `python benchmarks/stirred.py` on an idle Linux machine.
"""

import tempfile

import pandas as pd
from main_job import measure

STUDIES = "batch", "cstr", "van-de-vusse"
BUDGET, REPEATS = 60, 3


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds = pd.DataFrame(
            {study: measure("run", study, "--out", f"{folder}/{study}-{n}")[0] for study in STUDIES}
            for n in range(REPEATS)
        )
    table = seconds.agg(["median", "min", "max"]).T
    print(table.assign(over_budget=table["median"] / BUDGET).round(2))


if __name__ == "__main__":
    main()
