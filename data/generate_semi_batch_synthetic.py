"""Generates semi_batch_synthetic.csv: SciPy's integration of A + B -> C and 2 C <=> D, plus Gaussian noise.

Run it as `python data/generate_semi_batch_synthetic.py OUTPUT.csv`. All values are assumed. Units are mol, L and min.
"""

import sys

import numpy as np
import pandas as pd
from scipy.constants import R
from scipy.integrate import solve_ivp

TIMES = np.arange(0.0, 121, 10)
RUNS = (310, 340, 0.008), (345, 320, 0.012), (330, 355, 0.01)  # the first and last temperature, and the feed until 40


def run(first: float, last: float, flow: float, random: np.random.Generator) -> pd.DataFrame:
    def rates(t: float, state: np.ndarray, feed: float) -> list[float]:
        a, b, c, d, volume = state
        main = 0.05 * np.exp(45e3 / R * (1 / 330 - 1 / (first + (last - first) * t / 120))) * a * b / volume
        side = 0.02 * c * c / volume - 0.01 * d
        return [-main, 4 * feed - main, main - 2 * side, side, feed]

    states = [np.array([1.0, 0, 0, 0, 1])]
    for t in TIMES[:-1]:
        start = states[-1] + np.array([0.3, 0, 0, 0, 0.1]) * (t == 60)
        states.append(solve_ivp(rates, (t, t + 10), start, args=(flow * (t < 40),), rtol=1e-10, atol=1e-12).y[:, -1])
    amounts = np.array(states)
    table = pd.DataFrame({"time [min]": TIMES, "T [degC]": np.linspace(first, last, len(TIMES)) - 273.15})
    table["flow [mL/min]"] = 1e3 * flow * (TIMES < 40)
    noise = random.normal(0, 0.005, (len(TIMES), 3))
    table[["A [mol/L]", "C [mol/L]", "D [mol/L]"]] = amounts[:, [0, 2, 3]] / amounts[:, 4:] + noise
    table.loc[6, ["A(+) [mol]", "V(+) [mL]"]] = 0.3, 100
    return table


if __name__ == "__main__":
    random = np.random.default_rng(0)
    runs = pd.concat({n: run(*row, random) for n, row in enumerate(RUNS, 1)}, names=["run"]).droplevel(1)
    runs.round(4).to_csv(sys.argv[1], float_format="%.6g")
