"""The published values of the CSTR, and those of an independent implementation."""

import numpy as np

from reactorkit.cases.checks import Check, against_published, holds, within
from reactorkit.cases.cstr.loops import (
    CASES,
    CONTROL_FROM,
    PUBLISHED_IAE,
    SAMPLE_TIME,
    CSTRSettings,
    run_case,
    run_cases,
    shared_model,
)
from reactorkit.core.analysis.bifurcation.search import continuation
from reactorkit.core.analysis.steady import steady_state
from reactorkit.reports.terminal import Reporter

_REFERENCE_IAE = {
    "I": (1.2351, 1.2361, 1.2352, 1.2412, 1.2381, 1.2418, 1.2381),
    "II": (1.2579, 1.2597, 1.2575, 1.2722, 1.2594, 1.2738, 1.2600),
    "III": (1.2324, 1.2346, 1.2328, 1.2501, 1.2472, 1.2521, 1.2478),
    "IV": (1.2324, 5.0151, 1.5820, 1.2573, 3.3951, 1.6689, 1.5142),
}
# Shares: of the reference, of the published nominal value, and of the other published values.
_TOLERANCES = {"I": (0.01, 0.01, 0.01), "II": (0.02, 0.13, 0.13), "III": (0.01, 0.01, 0.1), "IV": (0.03, 0.01, 0.05)}
_STEADY = {
    0.0: [(0.2354, 0.7646, 4.7050, True), (0.5528, 0.4472, 2.7517, False), (0.8560, 0.1440, 0.8860, True)],
    -1 / 3: [(0.9138, 0.0862, 0.2742, True)],
}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    return [*steady_checks(solver), *_loop_checks(solver, progress)]


def steady_checks(solver: str) -> list[Check]:
    branches, checks = continuation(shared_model(), "v", (-1, 1)), []
    for feed, expected in _STEADY.items():
        states = branches.at(feed)
        checks.append(Check(f"Steady states at v = {feed:.3g}", "", len(states), len(expected), 0))
        for n, (state, (*values, is_stable)) in enumerate(zip(states, expected, strict=False), 1):
            place = f"steady state {n} at v = {feed:.3g}"
            checks += [Check(f"x{k} of {place}", "", state[f"x{k}"], value, 1e-4) for k, value in enumerate(values, 1)]
            checks.append(holds(f"The {place} is {'stable' if is_stable else 'unstable'}", state.stable == is_stable))
    held = steady_state(shared_model().with_values(v=-1 / 3), targets={"x2": 0.7646}, solver=solver)
    return [*checks, Check("u that holds the set point", "", held["u"], 1 / 3, 1e-3)]


def _loop_checks(solver: str, progress: Reporter) -> list[Check]:
    records, checks = run_cases(CSTRSettings(), {}, solver, progress).by_key, []
    for (name, case), record in records.items():
        n, shares = list(CASES).index(case), _TOLERANCES[name]
        published = PUBLISHED_IAE[name][n]
        check = within(
            shares[0], f"IAE of {name}, {case}", "", record.figures["iae"], _REFERENCE_IAE[name][n], published
        )
        checks += [check, against_published(check, shares[2 if n else 1] * published)]
    nominal = records["III", "nominal"]
    moves = np.interp(CONTROL_FROM + SAMPLE_TIME * (np.arange(9) + 0.5), nominal.trajectory.index, nominal.trajectory.u)
    peaks = {key: record.figures["peak_x3"] for key, record in records.items()}
    short = run_case("III", "nominal", CSTRSettings(horizon=10), {}, solver)
    return [
        *checks,
        Check("Least of the first seven moves of III", "", moves[:7].min(), 2.0, 1e-3),
        Check("Its eighth move", "", moves[7], 1.91, 0.02),
        Check("Its ninth move", "", moves[8], 0.0, 1e-3),
        Check("Its peak x2", "", nominal.figures["peak_x2"], 0.91, 0.005),
        Check("Its peak x3", "", nominal.figures["peak_x3"], 6.70, 0.005),
        within(0.01, "Its exact integral of the error", "", nominal.figures["exact_iae"], 1.162),
        Check("Peak x3 with the EKF", "", max(v for (name, _), v in peaks.items() if name != "IV"), 6.74, 0.01),
        Check("Peak x3 without it", "", max(v for (name, _), v in peaks.items() if name == "IV"), 7.13, 0.01),
        within(0.01, "IAE of III with 10 moves", "", short.figures["iae"], 1.305),
    ]
