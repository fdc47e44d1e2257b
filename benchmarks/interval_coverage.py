"""Measures how often the 95% intervals hold the true kinetics, over synthetic campaigns on the trickle bed.

Run it as `python benchmarks/interval_coverage.py [CAMPAIGNS]`. Each has 30 runs, made on a finer grid than is fitted.
"""

import runpy
import sys
from functools import cache

import loky
import pandas as pd

import reactorkit as rk
from reactorkit.resources import bundled

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def hits(seed: int) -> pd.Series:
    generate, plant, model = prepared()
    table = rk.fit(model, generate(plant, seed), check_grid=False).parameters
    truth = pd.Series({name: model.values[name] for name in table.index})
    return truth.between(table.ci95_lower, table.ci95_upper)


@cache
def prepared() -> tuple:
    generate = runpy.run_path(str(bundled("data/generate_trickle_bed_synthetic.py")))["generate"]
    return generate, rk.models.TrickleBed(grid=(20, 4)), rk.models.TrickleBed()


if __name__ == "__main__":
    from interval_coverage import hits as imported  # so that each worker keeps its models

    campaigns = int(sys.argv[1]) if sys.argv[1:] else 200
    found = pd.DataFrame(loky.get_reusable_executor(env=ONE_THREAD).map(imported, range(campaigns)))
    print(f"Coverage over {campaigns} campaigns, in %")
    print((100 * found.mean()).round(1).to_string(), f"all    {100 * found.mean(axis=None):.1f}", sep="\n")
