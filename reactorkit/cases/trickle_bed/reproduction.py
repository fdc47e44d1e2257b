"""`reactorkit reproduce trickle-bed`.

"Reference" values come from a separate implementation of the same text; "published" ones from the source.
The grid is the published one, since what a controller samples of a passing front depends on it.
"""

from collections.abc import Iterator

import numpy as np

from reactorkit.cases.checks import Check, within
from reactorkit.cases.trickle_bed.control_checks import control_checks
from reactorkit.cases.trickle_bed.fit_checks import fit_checks
from reactorkit.cases.trickle_bed.loops import CASES, MINUTES, OUTLET
from reactorkit.core.analysis.linearization import linearize
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.results.state import State
from reactorkit.models.trickle_bed import BED_LENGTHS, PUBLISHED_GRID, TrickleBed
from reactorkit.reports.terminal import Reporter

_MOLAR = "kmol/m3"


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    progress("Steady and open-loop values", 0.0)
    nominal = steady_state(TrickleBed(grid=PUBLISHED_GRID), solver=solver)
    checks = [*steady_checks(nominal), *response_checks(nominal, solver)]
    progress("Identifiability", 0.02)
    checks += fit_checks(nominal.model, solver)
    return checks + control_checks(nominal, solver, lambda activity, done: progress(activity, 0.1 + 0.9 * done))


def steady_checks(state: State) -> Iterator[Check]:
    length = BED_LENGTHS["top"]
    yield Check("Top outlet temperature", "K", state[OUTLET], 449.60, 0.1, published=449.6)
    for species, reference in {"diolefins": 0.290, "olefins": 2.329, "paraffins": 3.061, "hydrogen": 0.799}.items():
        yield within(0.01, f"Top outlet {species}", _MOLAR, state[f"{species}_top@{length}"], reference)
    for quarters, reference in {1: 405.7, 2: 422.5, 3: 437.6}.items():
        yield Check(
            f"Temperature at {quarters}/4 of the top bed", "K", state[f"T_top@{length * quarters / 4}"], reference, 0.2
        )
    yield Check("Temperature after the quench", "K", state["T_bottom_in"], 433.9, 0.2)
    yield Check("Bottom outlet temperature", "degC", state["T_bottom_out"] - 273.15, 189.3, 0.3)
    yield within(0.1, "Outlet diolefins", _MOLAR, state["diolefins_out"], 0.0031)
    for species, reference, published in (("olefins", 2.193, 2.18), ("paraffins", 3.416, 3.43)):
        value = state[f"{species}_out"]
        yield Check(f"Outlet {species}", _MOLAR, value, reference, 0.005, published)
        yield Check(f"Outlet {species}, against the published model", _MOLAR, value, None, 0.01 * published, published)
    for bed, (holdup, kLa) in {"top": (0.293, 39.8), "bottom": (0.313, 43.2)}.items():
        yield within(0.01, f"Liquid holdup, {bed} bed", "", state[f"holdup_{bed}"], holdup)
        yield within(0.01, f"kLa, {bed} bed", "1/h", state[f"kLa_{bed}"], kLa)
    for what, references in {"liquid": (5.14, 8.96), "heat": (2.91, 5.50), "gas": (0.04, 0.07)}.items():
        for bed, reference in zip(BED_LENGTHS, references, strict=True):
            # Given to two decimals, so the gas times cannot be checked to the 2% of the others.
            tolerance = max(0.02 * reference, 0.005)
            minutes = state[f"transit_{what}_{bed}"] * MINUTES
            yield Check(f"Transit time of the {what}, {bed} bed", "min", minutes, reference, tolerance)


def response_checks(nominal: State, solver: str) -> Iterator[Check]:
    model = nominal.model
    gain = linearize(nominal).steady_gain().loc[OUTLET, "T_in"]
    yield Check("Steady gain from T_in to the top outlet", "K/K", gain, 1.567, 0.01)
    for inlet, reference in {343: 371.2, 403: 467.2}.items():
        outlet = steady_state(model.with_values(T_in=inlet), solver=solver)[OUTLET]
        yield Check(f"Top outlet at T_in = {inlet} K", "K", outlet, reference, 0.2)
    for case, final, extreme in ((CASES[3], -2.07, -3.9), (CASES[4], 0.35, 4.1)):
        inputs = {"feed_flow": case.feed_factor * model.values["feed_flow"]}
        change = simulate(model, duration=0.5, inputs=inputs, initial=nominal, points=600)[OUTLET] - nominal[OUTLET]
        yield Check(f"Final change of the top outlet, {case.description}", "K", change.iloc[-1], final, 0.05)
        largest = change.iloc[np.argmax(change.abs())]
        yield Check(f"Extreme change of the top outlet, {case.description}", "K", largest, extreme, 0.3)
    for (number, case), reference in zip(CASES.items(), (395.10, 388.71, 392.91, 391.40), strict=True):
        fed = model.with_values(feed_flow=case.feed_factor * model.values["feed_flow"])
        inlet = steady_state(fed, targets={OUTLET: case.set_point}, solver=solver)["T_in"]
        yield Check(f"Steady T_in, case {number}", "K", inlet, reference, 0.05)
