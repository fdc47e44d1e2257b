"""Repeats the output-feedback loop of the trickle bed with other noise, to show the spread of its final error.

Run it as `python benchmarks/output_feedback.py [RUNS]`.
"""

import sys

import loky
import numpy as np

import reactorkit as rk
from reactorkit.cases.trickle_bed.feedback import OUTLET, FeedbackSettings, loop

TARGET = 0.2  # K


def final_error(seed: int) -> float:
    run = rk.closed_loop(**loop(rk.models.TrickleBed(), FeedbackSettings(), "default"), seed=seed)
    return run.metrics["final_error"][OUTLET]


if __name__ == "__main__":
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    errors = np.abs(list(pool.map(final_error, range(int(sys.argv[1]) if sys.argv[1:] else 20))))
    print(f"Final errors in K: median {np.median(errors):.3f}, largest {errors.max():.3f}.")
    print(f"{(errors < TARGET).sum()} of {len(errors)} are within {TARGET} K.")
