"""The published values of the batch reactor, and those of an independent implementation."""

from reactorkit.cases.batch.problems import HIGHEST_SET_POINT, PLANTS, BatchSettings, Setup
from reactorkit.cases.batch.schemes import Batch, peak_temperature
from reactorkit.cases.batch.study import HAZARDS, cases_of, run_cases
from reactorkit.cases.checks import Check, against_published, holds
from reactorkit.reports.terminal import Reporter

# By the number of intervals: the published MC and MD, and the reference MD. The reference MC is the published one.
_MOST_PRODUCT = {
    1: (7.0171, 1.3464, 1.3464),
    5: (7.0281, 1.3605, 1.3605),
    10: (7.0339, 1.3594, 1.3594),
    20: (7.0379, 1.3585, 1.3586),
    40: (7.0402, 1.3579, 1.3581),
}
_BEST_PRODUCT = {("a", 120): 7.9673, ("b", 120): 11.5452, ("c", 120): 11.5493, ("b", 100): 10.424, ("c", 100): 10.425}
_LEAST_TIME = {"equal": (70.90, 26.34, 7.73, 7.73), "free": (70.27, 26.29, 7.73, 7.73)}
# For each plant in turn: the references and the published values; and then the tolerance.
_LOOPS = {
    ("P1", "off-line"): ((6.9464, 7.6660, 8.5619, 8.5620), (6.9459, 7.6673, 8.5660, 8.5658), 0.01),
    ("P1", "on-line"): ((6.9608, 7.8887, 10.1909, 10.1914), (6.9585, 7.8839, 10.2024, 10.2029), 0.03),
    ("P2", "off-line"): ((88.6, 65.0, 56.2, 56.2), (None, 65.0, 56.2, 56.5), 0.5),
}
_ON_LINE_TIME = {"a": 49.6, "b": 42.6, "c": 42.3}  # published


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    setup = Setup(BatchSettings(controllers=("off-line", "on-line")), (), solver)
    progress("Optimising the batch", 0.0)
    return [*optimum_checks(setup), *_loop_checks(setup, progress), *_runaway_checks(setup)]


def optimum_checks(setup: Setup) -> list[Check]:
    checks, optima = [], {n: setup.best_temperatures("P1", "nominal", intervals=n) for n in _MOST_PRODUCT}
    for intervals, (product, published_waste, waste) in _MOST_PRODUCT.items():
        final = optima[intervals].final
        checks.append(Check(f"P1 MC, {intervals} intervals", "kmol", final["MC"], product, 2e-4, product))
        checks.append(Check(f"P1 MD, {intervals} intervals", "kmol", final["MD"], waste, 1e-3, published_waste))
    profile = optima[20].inputs["Tr"]
    checks += [
        Check("Best constant Tr", "degC", optima[1].inputs["Tr"].iloc[0], 88.01, 0.02, 88.01),
        Check("First of 20 temperatures", "degC", profile.iloc[0], 93.74, 0.1),
        Check("Lowest of them", "degC", profile.min(), 86.04, 0.1),
        Check("Last of them", "degC", profile.iloc[-1], 91.09, 0.1),
    ]
    for (plant, cap), product in _BEST_PRODUCT.items():
        best = setup.best_temperatures("P1", plant, cap)
        checks.append(
            Check(f"Upper bound of MC, plant {plant}, up to {cap} degC", "kmol", best.objective, product, 1e-3)
        )
    for lengths, times in _LEAST_TIME.items():
        for plant, time in zip(PLANTS, times, strict=True):
            best = setup.best_temperatures("P2", plant, lengths=lengths)
            checks.append(Check(f"Least time, plant {plant}, {lengths} lengths", "min", best.duration, time, 0.1))
    return checks


def _loop_checks(setup: Setup, progress: Reporter) -> list[Check]:
    uncapped = [Batch("P1", plant, "on-line", HIGHEST_SET_POINT) for plant in "bc"]
    usual, runaway, safe = cases_of(setup.settings), *HAZARDS[2:]
    records = run_cases(setup, [*usual, *uncapped, runaway, safe], progress)
    figures, checks = {case[:3]: records[case].figures for case in usual}, []
    for (problem, scheme), (references, published, tolerance) in _LOOPS.items():
        name, unit = ("product", "kmol") if problem == "P1" else ("time_to_target", "min")
        for plant, reference, printed in zip(PLANTS, references, published, strict=True):
            value = figures[problem, plant, scheme][name]
            checks.append(Check(f"{problem} {scheme}, plant {plant}", unit, value, reference, tolerance, printed))
            checks += [against_published(checks[-1], tolerance)] * (printed is not None)
    for plant, bound in zip("abc", _LEAST_TIME["equal"][1:], strict=True):
        on_line, off_line = (figures["P2", plant, scheme]["time_to_target"] for scheme in ("on-line", "off-line"))
        quantity = f"P2 on-line, plant {plant}: between its bound and off-line"
        checks.append(
            Check(quantity, "min", on_line, (bound + off_line) / 2, (off_line - bound) / 2, _ON_LINE_TIME[plant])
        )
    for case in uncapped:
        quantity = f"P1 on-line up to {case.limit:g} degC, plant {case.plant}"
        checks.append(Check(quantity, "kmol", records[case].figures["product"], 11.31, 0.03))
    peaks = [records[case].figures["peak_temperature"] for case in (runaway, safe)]
    return [
        *checks,
        holds("The P2 optimum of plant a runs away under GMC, past 140 degC", peaks[0] > 140),
        holds("Under NMPC it stays below 120 degC", peaks[1] < HIGHEST_SET_POINT),
    ]


def _runaway_checks(setup: Setup) -> list[Check]:
    set_points = {"nominal": 102, "a": 104, "b": 110, "c": 110}
    peaks = {plant: peak_temperature(setup, plant, value) for plant, value in set_points.items()}
    return [
        Check("Peak of the nominal plant at a set point of 102 degC", "degC", peaks["nominal"], 141, 0.5),
        holds("Plant a runs away at 104 degC, past 140", peaks["a"] > 140),
        *(holds(f"Plant {plant} passes 200 degC at 110", peaks[plant] > 200) for plant in "bc"),
    ]
