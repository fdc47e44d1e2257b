"""Times reactorkit against do-mpc, SciPy and an IPOPT executable, in turn in one process. See docs/performance.md.

Run it as `python benchmarks/peers.py [CASE ...] [--json]` on an idle Linux machine, after `pip install ".[bench]"`.
It reports no time for tools whose results disagree, and exits with 1.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import gc
import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from sides import problems
from sides.controllers import DoMpc, Reactorkit
from sides.fits import ESTIMATED, ReactorkitFit, ScipyFit
from sides.loops import alternate
from sides.memory import in_own_process

from reactorkit.core.kernels import jit

OURS, BASE, DEFAULTS, TUNED = "reactorkit", "reactorkit base", "do-mpc", "do-mpc tuned"
PEERS = {DEFAULTS: DoMpc, TUNED: partial(DoMpc, tuned=True)}
CONVERGED = {
    OURS: Reactorkit,
    **PEERS,
    BASE: partial(Reactorkit, fast=False),
    "reactorkit ipopt-only": partial(Reactorkit, solver="ipopt-only"),
}
WITH_PYOMO = CONVERGED | {"Pyomo with an executable": partial(Reactorkit, solver="external")}
REAL_TIME = {
    OURS: partial(Reactorkit, real_time=True),
    **PEERS,
    BASE: partial(Reactorkit, real_time=True, fast=False),
    "reactorkit converged": Reactorkit,
}
SPEEDUPS = {"": "median", "total_": "total", "slowest_": "slowest", "prepared_": "prepared_median"}
COST_AGREEMENT = 0.01
FIT_AGREEMENT = 0.1  # standard errors
FIT_ROUNDS = 9


def first_steps(problem: Callable[[], problems.ControlProblem], build: Callable) -> None:
    warnings.simplefilter("ignore", FutureWarning)
    alternate(replace(problem(), samples=3), {"": build})


def control_case(make_problem: Callable[[], problems.ControlProblem], builders: dict[str, Callable]) -> dict[str, Any]:
    problem = make_problem()
    loops = alternate(problem, builders)
    ours, sides = loops[OURS], {}
    for name, loop in loops.items():
        if not loop.converged:
            if name in (OURS, BASE):
                sys.exit(f"{name} failed in sample {len(loop.seconds)}.")
            sides[name] = {"converged": False}
            continue
        difference, excess = np.abs(np.subtract(loop.tracked, ours.tracked)).max(), ours.cost / loop.cost - 1
        if not (difference <= problem.agreement and abs(excess) <= COST_AGREEMENT):
            sys.exit(f"{name} disagrees: by {difference:.3g} in {problem.tracked}, and by {excess:.2%} in the cost.")
        megabytes = in_own_process(partial(first_steps, make_problem, builders[name]))[1]
        sides[name] = loop.figures() | {"megabytes": megabytes, "difference": difference, "cost_excess": excess}
    if not (converged := [name for name in PEERS if loops[name].converged]):
        sys.exit("do-mpc failed, both with its defaults and tuned.")
    against = converged[0]
    ratios = {
        f"{install}{kind}speedup": sides[against][figure] / sides[side][figure]
        for install, side in (("", OURS), ("base_", BASE))
        for kind, figure in SPEEDUPS.items()
    }
    tuned = {"tuned_speedup": sides[TUNED]["median"] / sides[OURS]["median"]} if TUNED in converged else {}
    return ratios | tuned | {"against": against, "sides": sides}


def one_fit(make: Callable) -> None:
    make().fit()


def fit_case() -> dict[str, Any]:
    makers = {OURS: ReactorkitFit, "SciPy": ScipyFit, "SciPy tuned": partial(ScipyFit, 1e-6)}
    fits = {name: make() for name, make in makers.items()}
    seconds, refits, estimates = {name: [] for name in fits}, {name: [] for name in fits}, {}
    for seed in range(FIT_ROUNDS):
        for name, fit in fits.items():
            gc.collect()  # or one tool would pay for the garbage of the one before
            began = perf_counter()
            estimates[name] = pd.Series(fit.fit())
            seconds[name].append(perf_counter() - began)
            refits[name] += fit.refit_seconds(seed)
    sides, errors = {}, fits[OURS].result.parameters.std_error[ESTIMATED]
    for name in fits:
        difference = ((estimates[name] - estimates[OURS]) / errors).abs().max(skipna=False)
        if not difference <= FIT_AGREEMENT:
            sys.exit(f"The estimates of {name} disagree by {difference:.3g} standard errors.")
        sides[name] = {
            "median": np.median(seconds[name]),
            "p95": np.percentile(seconds[name], 95),
            "refit_median": np.median(refits[name]),
            "refit_p95": np.percentile(refits[name], 95),
            "megabytes": in_own_process(partial(one_fit, makers[name]))[1],
            "difference": difference,
        }
    ratios = {
        f"{prefix}{what}speedup": sides[peer][f"{what}median"] / sides[OURS][f"{what}median"]
        for prefix, peer in (("", "SciPy"), ("tuned_", "SciPy tuned"))
        for what in ("", "refit_")
    }
    return ratios | {"against": "SciPy", "sides": sides}


CASES = {
    "cstr": partial(control_case, problems.cstr, WITH_PYOMO),
    "cstr-tree": partial(control_case, problems.cstr_tree, WITH_PYOMO),
    "trickle-bed": partial(control_case, problems.trickle_bed, WITH_PYOMO),
    "cstr-real-time": partial(control_case, problems.cstr, REAL_TIME),
    "fit": fit_case,
    "cstr-upset": partial(control_case, problems.upset_cstr, WITH_PYOMO),
    "cstr-upset-real-time": partial(control_case, problems.upset_cstr, REAL_TIME),
    "polymerisation": partial(control_case, problems.polymerisation, CONVERGED),
    "fermenter": partial(control_case, problems.fermenter, CONVERGED),
    "gas-reactor": partial(control_case, problems.gas_reactor, CONVERGED),
    "cascade": partial(control_case, problems.cascade, CONVERGED),
    "two-forks": partial(control_case, problems.two_forks, CONVERGED),
    "wrong-and-noisy": partial(control_case, problems.wrong_and_noisy, CONVERGED),
}


def choose_executable(folder: str) -> str:
    """IPOPT if it is on the PATH, and else the stand-in that comes with pip."""
    beside_python = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
    path = shutil.which("ipopt") or shutil.which("pounce", path=beside_python)
    if path is None:
        sys.exit('There is no ipopt or pounce executable. Run pip install ".[bench]".')
    solvers = Path(folder, "solvers.yaml")
    solvers.write_text(json.dumps({"version": 1, "profiles": {"external": {"executable": path}}}))
    os.environ["REACTORKIT_SOLVERS"] = str(solvers)
    return Path(path).name


def show(name: str, case: dict[str, Any]) -> None:
    ratios = ", ".join(f"{key} {value:.3g}" for key, value in case.items() if key.endswith("speedup"))
    table = pd.DataFrame.from_dict(case["sides"], orient="index").to_string(float_format="{:.3g}".format, na_rep="")
    print(f"\n{name}, against {case['against']}: {ratios}\n{table}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"There is no case {unknown[0]}. Choose from {', '.join(CASES)}.")
    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    cases = {}
    with tempfile.TemporaryDirectory() as folder:
        executable = choose_executable(folder)
        alternate(replace(problems.cstr(), samples=2), WITH_PYOMO)  # so that no build time has imports in it
        for name in arguments.cases or CASES:
            cases[name] = CASES[name]()
            if not arguments.json:
                show(name, cases[name])
    document = {"cases": cases, "executable": executable, "fast": jit.is_available()}
    print(json.dumps(document, indent=1) if arguments.json else f"\nTimes are in s. The executable is {executable}.")
    if not document["fast"]:
        print("The extra `fast` is not in use, so both of reactorkit's sides are the base install.", file=sys.stderr)


if __name__ == "__main__":
    main()
