"""Kinetics from synthetic semi-batch runs: the time of a fit, the coverage of its bands, and the gain from a design.

python benchmarks/laboratory.py [--sets 200] [--loops 20] [--json]

The truth is SciPy's integration of A + B -> C and B + C -> D, with a ramp, a dosing period and a bolus in each run.
"""

import argparse
import json
import time
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import reactorkit as rk

K, ENERGY, NOISE = np.array([0.05, 0.008]), np.array([45e3, 70e3]), 0.01
TIMES = np.arange(0.0, 121, 10)
RUNS = (310, 330, 0.008), (310, 350, 0.012), (330, 350, 0.008), (350, 320, 0.012), (320, 340, 0.01), (340, 355, 0.01)
RECIPE = {"T": rk.Ramp({0: 300, 20: 335}), "flow": {0: 0.007, 60: 0}}
CHECKED = [15.0, 45.0, 90.0, 170.0]
RANGES = {"A(0)": (0.5, 2.0), "T": (300.0, 360.0), "flow": (0.0, 0.012)}


def truth(temperature, flow, charge=1.0, bolus=None, end=180.0):
    """A function from the time to A, C and D. `temperature` and `flow` are dicts, linear and held."""

    def rates(t, state, feed):
        a, b, c, _, volume = state
        kelvin = np.interp(t, list(temperature), list(temperature.values()))
        main, side = K * np.exp(ENERGY / 8.314462618 * (1 / 330 - 1 / kelvin)) * b * np.array([a, c]) / volume
        return [-main, 4 * feed - main - side, main - side, side, feed]

    edges, state, pieces = sorted({0, *temperature, *flow, *[bolus] * bool(bolus), end}), [charge, 0, 0, 0, 1], []
    for begins, ends in pairwise(edges):
        state = np.add(state, [0.3, 0, 0, 0, 0.1]) if begins == bolus else state
        feed = flow[max(t for t in flow if t <= begins)]
        pieces.append(solve_ivp(rates, (begins, ends), state, args=(feed,), rtol=1e-9, atol=1e-12, dense_output=True))
        state = pieces[-1].y[:, -1]

    def at(t):
        a, _, c, d, volume = pieces[max(np.searchsorted(edges, t) - 1, 0)].sol(t)
        return np.array([a, c, d]) / volume

    return at


def exact_runs():
    tables = []
    for n, (first, last, flow) in enumerate(RUNS):
        at = truth({0: first, 120: last}, {0: flow, 40: 0}, bolus=60)
        table = pd.DataFrame({"run": n, "time": TIMES, "T": np.linspace(first, last, 13), "flow": flow * (TIMES < 40)})
        table[list("ACD")] = [at(t) for t in TIMES]
        table.loc[6, ["A(+)", "V(+)"]] = 0.3, 0.1
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def noisy(table, random):
    return table.assign(**{name: table[name] + random.normal(0, NOISE, len(table)) for name in "ACD"})


def reactor():
    reactions = [rk.Reaction(text, k=0.02, energy=5e4) for text in ("A + B -> C", "B + C -> D")]
    start = {"initial": {"A": 1}, "feed": {"B": 4}, "values": {"V": 1, "T": 330}}
    return rk.Reactor(reactions, "semi-batch", **start, units={"time": "min"}, noise=dict.fromkeys("ACD", NOISE))


def fitted(model, *tables):
    return rk.fit(model, {str(n): rk.read_table(model, table, ramps=["T"]) for n, table in enumerate(tables)})


def coverage(sets):
    exact, model, at, seconds = exact_runs(), reactor(), truth(RECIPE["T"], RECIPE["flow"]), []
    values = np.array([at(t) for t in CHECKED]).T.ravel()
    numbers = [brentq(lambda t: at(t)[0] - 0.05, 1, 180), max(at(t)[1] for t in np.linspace(60, 120, 601))]
    derived = {"time": lambda run: run.time_to("A", 0.05), "peak": lambda run: run["C"].max()}
    covered = {}
    for seed in range(sets):
        random, began = np.random.default_rng(seed), time.perf_counter()
        fit = fitted(model, noisy(exact, random))
        seconds.append(time.perf_counter() - began)
        measured = values + random.normal(0, NOISE, len(values))
        for method, samples in ("linear", None), ("sampled", 200):
            found = fit.predict(duration=180, times=CHECKED, inputs=RECIPE, derived=derived, samples=samples, seed=seed)
            checks = {
                "confidence": (found.bands.ci95_lower, values, found.bands.ci95_upper),
                "prediction": (found.bands.pi95_lower, measured, found.bands.pi95_upper),
                "derived": (found.derived.ci95_lower, numbers, found.derived.ci95_upper),
            }
            for kind, (lower, right, upper) in checks.items():
                covered.setdefault(f"{method} {kind}", []).append(np.mean((lower <= right) & (upper >= right)))
    return {key: float(np.mean(shares)) for key, shares in covered.items()} | {"fit_seconds": float(np.median(seconds))}


def carried_out(temperature, flow, charge, times, random):
    at, rows = truth(temperature, flow, charge), sorted([*({0, *temperature, *flow} - set(times)), *times])
    table = pd.DataFrame({"time": rows, "A(0)": charge, "T": [temperature.get(t, np.nan) for t in rows]})
    table["flow"] = [flow.get(t, np.nan) for t in rows]
    table[list("ACD")] = [at(t) if t in times else [np.nan] * 3 for t in rows]
    return noisy(table, random)


def design_loop(seed, runs=2):
    """The relative errors of the constants at 330 K and of the energies, after designed and after naive runs."""
    random, model = np.random.default_rng(seed), reactor()
    first = noisy(exact_runs().query("run == 0"), random)
    designed, naive = [first], [first]
    for n in range(runs):
        shape = {"duration": 120, "intervals": {"flow": 2}, "ramps": ["T"], "samples": 6}
        run = fitted(model, *designed).suggest_runs(1, RANGES, **shape).run()
        designed.append(carried_out(*map(run["inputs"].get, ("T", "flow")), run["initial"]["A"], run["times"], random))
        level = (315.0, 345.0)[n % 2]  # isothermal, from the middle of the other ranges, with evenly spaced samples
        naive.append(carried_out({0: level, 120: level}, {0: 0.006}, 1.25, TIMES[2::2].tolist(), random))
    fits = [fitted(model, *tables) for tables in (designed, naive)]
    return [[*fit.rate_constants.value / K, *fit.parameters.value[["E1", "E2"]] / ENERGY] for fit in fits]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--loops", type=int, default=20)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = coverage(options.sets) if options.sets else {}
    if options.loops:
        errors = np.sqrt(np.mean((np.array([design_loop(seed) for seed in range(options.loops)]) - 1) ** 2, axis=0))
        for label, row in zip(("designed", "naive"), errors.tolist(), strict=True):
            figures |= {
                f"{label} rms error of {name}": e for name, e in zip(("k1", "k2", "E1", "E2"), row, strict=True)
            }
    print(json.dumps(figures, indent=2) if options.json else pd.Series(figures).to_string())


if __name__ == "__main__":
    main()
