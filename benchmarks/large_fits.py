"""Time and memory of large fits of the trickle bed, and the steps of its estimators. All data are synthetic.

Run it as `python benchmarks/large_fits.py [CASE ...]` on an idle Linux machine. Each case has a process of its own.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import warnings
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd
from sides.fits import GUESSES, campaign
from sides.memory import in_own_process

import reactorkit as rk
from reactorkit.cases.trickle_bed.feedback import FEED, THERMOCOUPLES, FeedbackSettings, loop

MEASURED = {"T_top@3.16": 0.5, "T_top_out": 0.5, "T_bottom_out": 0.5, "olefins_out": 0.04}


def steady_runs(count: int) -> pd.DataFrame:
    return pd.concat([campaign()] * -(-count // 30), ignore_index=True)[:count]


def step_tests(steps: int) -> pd.DataFrame:
    """2,000 samples by the minute, with so many steps of the inlet temperature."""
    random, times = np.random.default_rng(0), np.arange(2000) / 60
    changes = {0.0: 391.63} | {time: random.uniform(370, 400) for time in times[20 :: 2000 // steps].tolist()}
    idle = rk.PID(input="feed_flow", track={"T_top_out": 450}, gain=1e-30, sample_time=1 / 60, initial=68.69)
    with warnings.catch_warnings(action="ignore"):
        run = rk.closed_loop(
            plant=rk.models.TrickleBed(), controller=idle, duration=times[-1], disturbances={"T_in": changes}, points=1
        )
    log = pd.DataFrame(
        {name: random.normal(run.at_samples[name], noise) for name, noise in MEASURED.items()}, times[1:]
    )
    return log.reindex(times).assign(T_in=pd.Series(changes)).rename_axis("time")


def fit_seconds(data: pd.DataFrame) -> str:
    """With the model's build, and without the check of the grid."""
    began = perf_counter()
    fit = rk.fit(rk.models.TrickleBed().with_values(GUESSES), data, check_grid=False)
    return f"{perf_counter() - began:.1f} s, chi-square {fit.sum_of_squares:.0f} on {fit.degrees_of_freedom}"


def step_seconds(kind: str) -> str:
    """In the output-feedback loop, with a step in the feed."""
    arguments, seconds = loop(model := rk.models.TrickleBed(), FeedbackSettings(estimator=kind[:3]), "default"), []
    if kind == "mhe-10":
        arguments["estimator"] = rk.MHE(model, measured=THERMOCOUPLES, estimate=[FEED])
    step = arguments["estimator"].step

    def timed(*given: object) -> object:
        began, estimate = perf_counter(), step(*given)
        seconds.append(perf_counter() - began)
        return estimate

    arguments["estimator"].step = timed
    with warnings.catch_warnings(action="ignore"):
        rk.closed_loop(**arguments)
    return f"median step {np.median(seconds):.3f} s, mean {np.mean(seconds):.3f} s, slowest {max(seconds):.3f} s"


CASES = {
    **{f"steady-{count}": partial(steady_runs, count) for count in (300, 5000)},
    **{f"dynamic-{steps}-steps": partial(step_tests, steps) for steps in (8, 33)},
    **dict.fromkeys(("ekf", "mhe-3", "mhe-10")),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        figures, megabytes = in_own_process(
            partial(fit_seconds, CASES[name]()) if CASES[name] else partial(step_seconds, name)
        )
        print(f"{name}: {figures}; peak memory {megabytes:.0f} MB", flush=True)
