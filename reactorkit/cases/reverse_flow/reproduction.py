"""The published values of the reverse-flow reactor, and those of an independent implementation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from reactorkit.cases.checks import Check, holds, within
from reactorkit.cases.reverse_flow.cycles import GRIDS, grid_row, least_dilution, least_power
from reactorkit.cases.reverse_flow.loops import FEEDS, MOST_SOLVENT, SAMPLE, Loop, preheated, shared_model
from reactorkit.cases.sweep import sweep
from reactorkit.core.analysis.cycle import cyclic_steady_state
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.reports.terminal import Reporter

# P, alpha and Cin; Cout, Tout, Thot and, with 30 cells, the slowest time constant.
_CYCLES = {
    (520, 0.95, 2e-3): (1.068e-4, 315.414, 489.6, 1950),
    (200, 1, 5e-3): (4.99e-6, 317.092, 533.6, 1860),
    (0, 0.9, 17e-3): (8.88e-6, 354.392, 678.6, 1330),
}
# By mmol/m3 in the feed: the reference and the published value.
_POWERS = {1: (393, None), 2: (333.4, 360), 3: (243, None), 4: (145, None), 5: (43.3, 30)}
_ALPHAS = {16: (0.915, None), 17: (0.895, 0.9), 18: (0.876, None)}
# The power at the low feed and alpha at the high one, for each of the grids. 1 is no dilution.
_BY_GRID: dict[str, list[tuple[float, float]]] = {
    "trapezoidal": [(333.5, 0.8971), (333.4, 0.8956), (333.4, 0.8952), (333.4, 0.8950)],
    "exponential": [(426, 0.936), (357, 0.906), (339, 0.898), (335, 0.896)],
    "upwind": [(706, 1), (521, 0.976), (428, 0.934), (381, 0.914)],
}
# The mean power at the low and the medium feed, and alpha and the mean and peak Thot at the high one.
_LOOPS = {"nonlinear": (333, 43, 0.896, 673.9, 677), "internal-model": (335, 43, 0.895, 673.2, 690)}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    jobs: list[Callable[[], list[Check]]] = [partial(_loop_checks, c, feed, solver) for c in _LOOPS for feed in FEEDS]
    jobs += [partial(_grid_checks, scheme, cells) for cells in reversed(GRIDS) for scheme in _BY_GRID]
    jobs += [_limit_checks, cycle_checks, _extinction_checks]
    found = sweep(dict(enumerate(jobs)), progress, "Closed loops and cycles")
    return [check for checks in reversed(found.values()) for check in checks]


def cycle_checks() -> list[Check]:
    model, checks = shared_model(), []
    for (power, alpha, feed), (solvent, outlet, hot, slowest) in _CYCLES.items():
        values, where = {"P": power, "alpha": alpha, "Cin": feed}, f"Cycle at {power} W, alpha {alpha}, feed {feed}"
        s, coarse = (cyclic_steady_state(grid.with_values(values)) for grid in (model, shared_model(30)))
        q: Any = s.state
        carried = q["density_gas"] * q["cp_gas"] * (q["Tout"] - q["Tin"])
        imbalance = power + q["flow"] * (q["heat_of_reaction"] * (feed - q["Cout"]) - carried)
        checks += [
            within(0.15 if solvent < 1e-5 else 0.05, f"{where}: Cout", "mol/m3", q["Cout"], solvent),
            Check(f"{where}: Tout", "K", q["Tout"], outlet, 0.02),
            Check(f"{where}: Thot", "K", q["Thot"], hot, 2),
            within(0.05, f"{where}: slowest time constant", "s", coarse.time_constant, slowest),
            Check(f"{where}: heat in less heat out", "W", imbalance, 0.0, 0.01),
        ]
    return checks


def _limit_checks() -> list[Check]:
    model = shared_model()
    cycles = {feed: least_power(model, feed / 1000) for feed in _POWERS}
    checks = [
        Check(f"Power for the emission limit, feed {feed}", "W", cycles[feed].state["P"], reference, 5, published)
        for feed, (reference, published) in _POWERS.items()
    ]
    for feed, (reference, published) in _ALPHAS.items():
        alpha = least_dilution(model, feed / 1000).state["alpha"]
        checks.append(Check(f"Alpha for the temperature limit, feed {feed}", "", alpha, reference, 0.003, published))
    clean = least_dilution(shared_model(clean_dilution=True), FEEDS["high"]).state["alpha"]
    undiluted = cyclic_steady_state(model.with_values(P=0, alpha=1, Cin=FEEDS["high"])).state
    unheated = model.with_values(P=0, alpha=1, Cin=6e-3)
    lowest = cyclic_steady_state(unheated, targets={"Cout": MOST_SOLVENT}, free=["Cin"]).state["Cin"]
    return [
        *checks,
        Check("Alpha for the temperature limit, feed 17 and clean air", "", clean, 0.921, 0.003),
        Check("Feed that needs no power", "mmol/m3", 1000 * lowest, 5.4, 0.05),
        Check("Rise of the undiluted bed, feed 17", "K", undiluted["Thot"] - undiluted["Tin"], 543, 3, 500),
        within(0.05, "Slowest time constant at the emission limit, feed 2", "s", cycles[2].time_constant, 10500),
        holds("The cycle at the emission limit is unstable at feed 5", not cycles[5].stable),
    ]


def _extinction_checks() -> list[Check]:
    start, passes = preheated(shared_model()), {}
    for feed in 2, 5, 6:
        inputs = {"P": 0, "alpha": 1, "Cin": feed / 1000}
        emission = simulate(start.model, duration=14400 if feed == 6 else 3600, inputs=inputs, initial=start, points=1)[
            "Cout"
        ]
        passes[feed] = emission.index[emission > MOST_SOLVENT].min() - SAMPLE  # where that half-cycle began
    return [
        Check("Thot after preheating", "K", start["Thot"], 589.7, 2),
        Check("Unheated, feed 2 passes the emission limit after", "s", passes[2], 690, 5),
        Check("Unheated, feed 5 passes the emission limit after", "s", passes[5], 2980, 5),
        holds("Unheated, feed 6 stays lit for 4 h", not passes[6] >= 0),
    ]


def _grid_checks(scheme: str, cells: int) -> list[Check]:
    row, (power, alpha) = grid_row(scheme, cells, {}), _BY_GRID[scheme][GRIDS.index(cells)]
    return [
        Check(f"{cells} {scheme} cells: power at the low feed", "W", row["low_feed_power"], power, 5),
        Check(f"{cells} {scheme} cells: alpha at the high feed", "", row["high_feed_alpha"], alpha, 0.003),
    ]


def _loop_checks(controller: str, feed: str, solver: str) -> list[Check]:
    figures, where = Loop(controller, feed, seed=None, solver=solver)().figures, f"{controller}, {feed} feed"
    low, medium, alpha, hot, peak = _LOOPS[controller]
    power, published = {"low": low, "medium": medium, "high": 0}[feed], {"low": 360, "medium": 30}.get(feed)
    checks = [
        Check(f"{where}: mean power", "W", figures["mean_power"], power, 15, published),
        holds(f"{where}: no fallback", not figures["fallbacks"]),
    ]
    if feed != "high":
        return [
            *checks,
            Check(f"{where}: mean alpha", "", figures["mean_alpha"], 1.0, 0.01),
            Check(f"{where}: largest Cbar", "mol/m3", figures["largest_Cbar"], None, 3e-5, MOST_SOLVENT),
        ]
    return [
        *checks,
        Check(f"{where}: mean alpha", "", figures["mean_alpha"], alpha, 0.01, 0.9),
        Check(f"{where}: mean Thot", "K", figures["mean_Thot"], hot, 3),
        Check(f"{where}: peak Thot", "K", figures["peak_Thot"], peak, 10),
    ]
