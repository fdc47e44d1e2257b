"""Generates trickle_bed_synthetic.csv: the model with its published kinetics, plus Gaussian noise.

Run it as `python data/generate_trickle_bed_synthetic.py OUTPUT.csv [SEED]`.
"""

import sys

import numpy as np
import pandas as pd

import reactorkit as rk

# The operating ranges are assumed.
RANGES = {
    "T_in": (363, 403),
    "feed_flow": (55, 82.4),
    "quench_flow": (8, 23),
    "diolefins_in": (1.0, 1.8),
    "olefins_in": (0.9, 1.6),
}
MEASURED = [
    *("T_top@1.58", "T_top@3.16", "T_top@4.74", "T_top@6.32", "T_top_out"),
    *("T_bottom@3.15", "T_bottom@6.3", "T_bottom@9.45", "T_bottom@12.6", "T_bottom_out"),
    *("diolefins_out", "olefins_out", "paraffins_out"),
]


def generate(model: rk.Model, seed: int = 1, runs: int = 30, noisy: bool = True) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    # A Latin hypercube: each range is cut into as many strips as there are runs, and each strip is used once.
    design = {
        name: np.round(low + (high - low) * (random.permutation(runs) + random.random(runs)) / runs, 2)
        for name, (low, high) in RANGES.items()
    }
    rows = []
    for run in range(runs):
        row = {name: float(values[run]) for name, values in design.items()}
        state = rk.steady_state(model.with_values(row))
        for name in MEASURED:
            noise = model.noise[name.partition("@")[0]].of(state[name])
            digits = 2 if name.startswith("T") else 4
            row[name] = round(random.normal(state[name], noise), digits) if noisy else state[name]
        rows.append(row)
    table = pd.DataFrame(rows, pd.Index([f"synthetic {run + 1}" for run in range(runs)], name="run"))
    return table.rename(columns=lambda name: f"{name} [{model.unit(name)}]")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    plant = rk.models.TrickleBed(grid=(20, 4))  # finer than the grid that is fitted
    generate(plant, *map(int, sys.argv[2:])).to_csv(sys.argv[1], lineterminator="\n")
