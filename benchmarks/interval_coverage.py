"""Measures how often the 95% intervals hold the truth, for independent, drifting and unknown noise. All is synthetic.

Run it as `python benchmarks/interval_coverage.py [--sets N] [--workers N] [CASE ...]`. See docs/noise.md.
"""

import argparse
import runpy
import warnings
from functools import cache, partial

import loky
import numpy as np
import pandas as pd

import reactorkit as rk
from reactorkit.resources import bundled

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
K, ENERGY, R, FEED = 2e-3, 6e4, 8.314462618, 1000.0  # A -> B in a stirred tank of 1 m3; the constant is at 330 K
K1, K2 = 0.03, 0.01  # A -> B -> C in a batch


def drifting(times: np.ndarray, correlation: float, random: np.random.Generator) -> np.ndarray:
    """Of variance 1, with that correlation over the mean gap."""
    errors = random.standard_normal(len(times))
    for n, alike in enumerate(correlation ** (np.diff(times) / np.diff(times).mean()), 1):
        errors[n] = alike * errors[n - 1] + np.sqrt(1 - alike**2) * errors[n]
    return errors


@cache
def tank() -> rk.Model:
    reaction, values = rk.Reaction("A -> B", k=1.5 * K, energy=0.8 * ENERGY), {"V": 1, "flow": 2e-3, "T": 330}
    return rk.Reactor([reaction], "cstr", feed={"A": FEED}, values=values, units={"volume": "m3"})


def tank_runs(random: np.random.Generator, count: int) -> pd.DataFrame:
    """Dated, at uneven times. The operating point wanders, as a plant's does."""
    days = np.cumsum(random.uniform(0.3, 1.7, count))
    temperature, flow = 330 + 8 * drifting(days, 0.8, random), 2e-3 * np.exp(0.4 * drifting(days, 0.5, random))
    a = FEED / (1 + K * np.exp(ENERGY / R * (1 / 330 - 1 / temperature)) / flow)
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, unit="D").round("min")
    return pd.DataFrame({"T": temperature, "flow": flow, "A": a, "B": FEED - a, "days": days}, stamps)


def tank_fit(random: np.random.Generator, correlation: float, **options) -> tuple[rk.Fit, list[float]]:
    runs = tank_runs(random, 100)
    days, noise = runs.pop("days").to_numpy(), {"A": 5.0, "B": 20.0}
    for name, level in noise.items():
        runs[name] += level * drifting(days, correlation, random)
    if options.pop("noisy_conditions", False):
        runs["T"] += random.normal(0, 1.0, len(runs))
        runs["flow"] *= random.normal(1, 0.02, len(runs))
        noise |= {"T": 1.0, "flow": rk.Noise(1e-6, relative=0.02)}
    runs["A"] += random.normal(0, options.get("bias", {}).get("A", 0.0))
    return rk.fit(tank(), runs, **{"noise": noise} | options), [K * np.exp(ENERGY / R / 330), ENERGY]


@cache
def batch() -> rk.Model:
    return rk.Reactor([rk.Reaction("A -> B", k=0.02), rk.Reaction("B -> C", k=0.02)], initial={"A": 1})


def batch_fit(random: np.random.Generator, correlation: float, white: float = 0.0, **options) -> tuple:
    times = np.cumsum(random.uniform(0.5, 4.5, 80))
    a = np.exp(-K1 * times)
    run = pd.DataFrame({"time": times, "A": a, "B": K1 / (K2 - K1) * (a - np.exp(-K2 * times))})
    for name in "AB":
        errors = (1 - white) ** 0.5 * drifting(times, correlation, random) + white**0.5 * drifting(times, 0, random)
        run[name] += 0.01 * errors
    return rk.fit(batch(), run, **{"noise": {"A": 0.01, "B": 0.01}} | options), [K1, K2]


@cache
def beds() -> tuple:
    generate = runpy.run_path(str(bundled("data/generate_trickle_bed_synthetic.py")))["generate"]
    return generate, rk.models.TrickleBed(grid=(20, 4)), rk.models.TrickleBed()


def bed_fit(random: np.random.Generator, *, noisy_conditions: bool = False) -> tuple[rk.Fit, list[float]]:
    """30 runs, made on a finer grid than is fitted."""
    generate, plant, model = beds()
    runs, noise = generate(plant, int(random.integers(2**31))), {}
    if noisy_conditions:
        runs["T_in [K]"] += random.normal(0, 1.0, len(runs))
        runs["feed_flow [m3/h]"] *= random.normal(1, 0.02, len(runs))
        noise = {"T_in": 1.0, "feed_flow": rk.Noise(0.01, relative=0.02)}
    return rk.fit(model, runs, noise=noise, check_grid=False), [model.values[name] for name in model.estimate]


CASES = {
    "bed": bed_fit,
    "bed-noisy-conditions": partial(bed_fit, noisy_conditions=True),
    "tank": partial(tank_fit, correlation=0),
    "tank-noisy-conditions": partial(tank_fit, correlation=0, noisy_conditions=True),
    "tank-bias": partial(tank_fit, correlation=0, bias={"A": 20.0}),
    "tank-estimated-noise": partial(tank_fit, correlation=0, noise="estimate"),
    "tank-drift": partial(tank_fit, correlation=0.9),
    "tank-drift-estimated-noise": partial(tank_fit, correlation=0.9, noise="estimate"),
    "tank-drift-noisy-conditions": partial(tank_fit, correlation=0.9, noisy_conditions=True),
    "batch": partial(batch_fit, correlation=0),
    "batch-drift": partial(batch_fit, correlation=0.9),
    "batch-weak-drift": partial(batch_fit, correlation=0.5),
    "batch-half-drift": partial(batch_fit, correlation=0.9, white=0.5),
    "batch-drift-no-noise": partial(batch_fit, correlation=0.9, noise=None),
}


def outcome(case: str, seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit, truth = CASES[case](np.random.default_rng(seed))
    table = fit.parameters.iloc[: len(truth)]
    # A pre-exponential factor whose interval spans a decade is not given one.
    is_covered = np.abs(np.log(table.value / truth)) <= fit.quantile * table.std_error / table.value
    is_covered = is_covered.where(table.ci95_lower.isna(), (table.ci95_lower <= truth) & (truth <= table.ci95_upper))
    found = {f"parameter {n}": hit for n, hit in enumerate(is_covered, 1)}
    return found | {"all": is_covered.mean(), "drift found": fit.widening != 1, "rejected": (fit.p_value or 1) < 0.01}


if __name__ == "__main__":
    from interval_coverage import outcome as imported  # so that each worker keeps its models

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--sets", type=int, default=200, help="data sets for each case")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    arguments = parser.parse_args()
    pool = loky.get_reusable_executor(arguments.workers, env=ONE_THREAD)
    for case in arguments.cases or CASES:
        shares = pd.DataFrame(pool.map(partial(imported, case), range(arguments.sets))).astype(float).mean()
        print(f"{case}: {', '.join(f'{what} {share:.1%}' for what, share in shares.items())}", flush=True)
