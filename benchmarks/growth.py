"""How time and memory grow with ten times the horizon, the scenarios and the grid. See docs/performance.md.

Run it as `python benchmarks/growth.py` on an idle Linux machine, with the extra `fast`.
Each size has a process of its own.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from unittest import mock

import numpy as np
import pandas as pd
from sides import problems
from sides.controllers import Reactorkit
from sides.loops import alternate
from sides.memory import in_own_process, megabytes

import reactorkit as rk

ROUNDS, LONG_LOOP = 3, 10_000


def tree(alphas: int, betas: int) -> problems.ControlProblem:
    uncertain = {"alpha": np.linspace(0.95, 1.05, alphas).tolist(), "beta": np.linspace(0.9, 1.1, betas).tolist()}
    return replace(problems.upset_cstr(), uncertain=uncertain)


def with_horizon(problem: Callable[[], problems.ControlProblem], horizon: int) -> problems.ControlProblem:
    return replace(problem(), horizon=horizon)


def memory_after_warming_up() -> float:
    """With all that is imported on first use, so that it does not pass for a size's own."""
    alternate(replace(problems.cstr(), horizon=1, samples=2), {"": Reactorkit})
    return megabytes("VmRSS")


def control(make_problem: Callable[..., problems.ControlProblem], *size: object) -> tuple[float, float, float]:
    """The build includes the model's."""
    before, began = memory_after_warming_up(), perf_counter()
    problem = replace(make_problem(*size), samples=12)
    model_seconds = perf_counter() - began
    with mock.patch("reactorkit.core.analysis.open_loop.check_grid"):  # of the plant; minutes on the finest grid
        loop = alternate(problem, {"": Reactorkit})[""]
    if not loop.converged:
        sys.exit(f"A step failed at the size {size}.")
    return model_seconds + loop.build_seconds, float(np.median(loop.seconds)), megabytes("VmHWM") - before


SIZES = {
    "CSTR, horizon 20 to 200": [partial(control, with_horizon, problems.upset_cstr, n) for n in (20, 200)],
    "trickle bed, horizon 10 to 100": [partial(control, with_horizon, problems.trickle_bed, n) for n in (10, 100)],
    "CSTR, 9 to 90 scenarios": [partial(control, tree, 3, 3), partial(control, tree, 9, 10)],
    "polymerisation, 9 to 81 scenarios": [partial(control, problems.polymerisation, n) for n in (3, 9)],
    "trickle bed, 10 to 100 elements": [partial(control, problems.trickle_bed, (n, 3)) for n in (10, 100)],
}


def first_move(make_problem: Callable[[], problems.ControlProblem], settings: dict[str, str]) -> float:
    os.environ["REACTORKIT_FAST"] = "0"
    memory_after_warming_up()
    problem = replace(make_problem(), samples=1)
    os.environ.update(settings)
    loop = alternate(problem, {"": Reactorkit})[""]
    return loop.build_seconds + loop.seconds[0]


def first_move_seconds(make_problem: Callable[[], problems.ControlProblem]) -> np.ndarray:
    """Without machine code, with an empty store, and with a full one."""
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            settings = [{"REACTORKIT_FAST": fast, "REACTORKIT_CACHE": folder} for fast in "011"]
            rounds.append([in_own_process(partial(first_move, make_problem, each))[0] for each in settings])
    return np.median(rounds, axis=0)


def long_loop() -> list[float]:
    """The resident megabytes at each tenth of a closed loop."""
    problem, readings = problems.cstr(), []
    feed = 5.1 * np.random.default_rng(0).uniform(0.95, 1.05, LONG_LOOP)

    def read(done: float) -> None:
        if round(done * LONG_LOOP) % (LONG_LOOP // 10) == 0:
            readings.append(megabytes("VmRSS"))

    controller = Reactorkit(problem).mpc
    timing = {"duration": LONG_LOOP * problem.sample_time, "points": 1}
    rk.closed_loop(plant=problem.model, controller=controller, disturbances={"Ca_in": feed}, progress=read, **timing)
    return readings


def controller_alone() -> list[float]:
    """The same for steps that nothing logs."""
    problem, readings, random = problems.cstr(), [], np.random.default_rng(0)
    controller, states = Reactorkit(problem).mpc, {name: problem.start[name] for name in problem.states}
    for sample in range(1, LONG_LOOP + 1):
        controller.step({name: value * random.normal(1, 0.002) for name, value in states.items()})
        if sample % (LONG_LOOP // 10) == 0:
            readings.append(megabytes("VmRSS"))
    return readings


def help_seconds() -> float:
    began = perf_counter()
    subprocess.run([sys.executable, "-m", "reactorkit", "--help"], stdout=subprocess.DEVNULL, check=True)
    return perf_counter() - began


def main() -> None:
    for name, jobs in SIZES.items():
        small, large = np.median([[in_own_process(job)[0] for job in jobs] for _ in range(ROUNDS)], axis=0)
        table = pd.DataFrame([small, large, large / small], ["small", "large", "ratio"], ["build", "step", "MB"])
        print(f"\n{name}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)
    print()
    for name in ("cstr", "polymerisation", "trickle_bed"):
        base, first, again = first_move_seconds(getattr(problems, name))
        print(f"{name}, from the model to the first move: {base:.2f} s in the base install;", end=" ")
        print(f"with `fast` {first:.2f} s the first time, and then {again:.2f} s.")
    for what, job in (("closed loop with its log", long_loop), ("controller alone", controller_alone)):
        readings = " ".join(f"{reading:.1f}" for reading in in_own_process(job)[0])
        print(f"MB at each tenth of {LONG_LOOP:,} samples, {what}: {readings}")
    print(f"reactorkit --help takes {np.median([help_seconds() for _ in range(9)]):.2f} s.")


if __name__ == "__main__":
    main()
