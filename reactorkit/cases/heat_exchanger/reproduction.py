"""`reactorkit reproduce heat-exchanger`. The source prints no numbers; the references are computed separately."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from reactorkit.cases.checks import Check, reference_sequence, within
from reactorkit.cases.heat_exchanger.study import HOT_INLET, OUTLET, TOLERANCE, ExchangerSettings, mpc
from reactorkit.controllers.mpc.robust import AffinePolicy, BackOff, ScenarioTree
from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.core.analysis.linearization import linearize
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.core.simulation.schedule import Steps
from reactorkit.loops.driver import closed_loop
from reactorkit.models.heat_exchanger import HeatExchanger
from reactorkit.reports.terminal import Reporter

KELVIN_TOLERANCE = 0.005
_RANGES = {"T_hot_in": HOT_INLET}
# By bypass: both outlets, the cold one without upwind error, the steady and instant gains, the slowest time constant.
_STEADY = {
    0.0: (56.046, 51.799, 56.843, -2.91, -26.0, 69.9),
    0.5: (53.230, 65.661, 54.121, -10.73, -46.5, 97.1),
    0.7: (49.968, 81.714, 50.829, -24.49, -66.6, 123.3),
    0.9: (41.016, 125.778, 41.465, -77.84, -110.2, 187.8),
}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    progress("Heat exchanger: steady and open-loop values", 0.0)
    model = HeatExchanger()
    checks = [*steady_checks(model, solver), *response_checks(model, solver), *open_loop_checks(model, solver)]
    return [*checks, *closed_loop_checks(model, solver, progress)]


def without_upwind_error(by_cells: dict[int, float]) -> float:
    """Extrapolates from 26, 52 and 104 cells to infinitely many, which is what effectiveness-NTU gives."""
    return (8 * by_cells[104] - 6 * by_cells[52] + by_cells[26]) / 3


def steady_checks(model: Model, solver: str) -> Iterator[Check]:
    finer = {cells: HeatExchanger(cells=cells) for cells in (26, 52, 104)}
    for bypass, (cold, hot, exact, steady_gain, instant_gain, slowest) in _STEADY.items():
        state, where = steady_state(model.with_values(bypass=bypass), solver=solver), f"bypass {bypass:g}"
        linear = linearize(state, outputs=[OUTLET])
        by_cells = {
            n: steady_state(fine.with_values(bypass=bypass), solver=solver)[OUTLET] for n, fine in finer.items()
        }
        yield Check(f"Cold outlet, {where}", "degC", state[OUTLET], cold, KELVIN_TOLERANCE)
        yield Check(f"Hot outlet, {where}", "degC", state["T_hot_out"], hot, KELVIN_TOLERANCE)
        extrapolated = without_upwind_error(by_cells)
        yield Check(f"Cold outlet, {where}, infinitely many cells", "degC", extrapolated, exact, KELVIN_TOLERANCE)
        yield within(0.02, f"Steady gain, {where}", "K", linear.steady_gain().iloc[0, 0], steady_gain)
        yield within(0.02, f"Instant gain, {where}", "K", linear.D.iloc[0, 0], instant_gain)
        yield within(0.02, f"Slowest time constant, {where}", "s", -1 / np.linalg.eigvals(linear.A).real.max(), slowest)
        for cells, reference in {26: 50.390, 52: 50.607, 104: 50.718}.items() if bypass == 0.7 else ():
            yield Check(f"Cold outlet, {where}, {cells} cells", "degC", by_cells[cells], reference, KELVIN_TOLERANCE)


def response_checks(model: Model, solver: str) -> Iterator[Check]:
    for inlet, reference in {160: 0.5139, 180: 0.6987, 200: 0.7773}.items():
        bypass = steady_state(model.with_values(T_hot_in=inlet), targets={OUTLET: 50}, solver=solver)["bypass"]
        yield Check(f"Bypass for 50 degC, hot inlet {inlet} degC", "", bypass, reference, 0.0003)
    outlet = simulate(model.with_values(bypass=0.7), duration=3000, inputs={"T_hot_in": 200}, points=300)[OUTLET]
    for time, reference in {10: 50.000, 20: 50.104, 60: 50.652, 300: 52.246, 3000: 52.631}.items():
        value = float(np.interp(time, outlet.index, outlet))
        yield Check(f"Cold outlet {time} s after a step to 200 degC", "degC", value, reference, KELVIN_TOLERANCE)


def open_loop_checks(model: Model, solver: str) -> Iterator[Check]:
    """The source's comparison: one plan of the affine policy, against a fixed bypass."""
    start, fixed = steady_state(model, solver=solver), model.values["bypass"]
    controller = mpc(
        model, ExchangerSettings(sample_time=10, limit=None), solver, AffinePolicy(_RANGES, robust_horizon=2)
    )
    yield Check("Open loop: first bypass", "", controller.step(start)["bypass"], 0.6987, 0.0003)
    plans = controller.plan().bypass.unstack().to_numpy()
    for scenario, inlet, reference in ((0, 160, 0.6976), (2, 200, 0.6998)):
        yield Check(f"Open loop: second bypass after {inlet} degC", "", plans[scenario, 1], reference, 0.0003)
    references = {"policy": (49.932, 49.995, 50.005, 50.068), "fixed bypass": (49.864, 49.927, 50.073, 50.137)}
    for name, finals in references.items():
        for (first, second), plan, reference in zip(product(HOT_INLET, repeat=2), plans, finals, strict=True):
            bypass: Steps = {0: plan[0], 10: plan[1]} if name == "policy" else fixed
            run = simulate(
                model, duration=20, inputs={"bypass": bypass, "T_hot_in": {0: first, 10: second}}, initial=start
            )
            quantity = f"Open loop: final outlet, {name}, {first:g} then {second:g} degC"
            yield Check(quantity, "degC", run.final[OUTLET], reference, KELVIN_TOLERANCE)


def closed_loop_checks(model: Model, solver: str, progress: Reporter) -> Iterator[Check]:
    tree, limited = ScenarioTree(Scenarios.corners(_RANGES), robust_horizon=2), ExchangerSettings()
    quick, free = ExchangerSettings(sample_time=10, limit=None), ExchangerSettings(limit=None)
    rows = {  # violations, largest, mean, rms error
        "10 s, no limit, deterministic": (quick, None, 0, 50.059, 49.997, 0.029),
        "10 s, no limit, tree": (quick, tree, 0, 50.059, 49.997, 0.029),
        "60 s, no limit, deterministic": (free, None, 32, 50.757, 49.990, 0.416),
        "60 s, no limit, tree": (free, tree, 31, 50.747, 49.982, 0.416),
        "60 s, limit, deterministic": (limited, None, 32, 50.757, 49.990, 0.416),
        "60 s, limit, tree": (limited, tree, 0, 50.194, 49.514, 0.619),
        "60 s, limit, affine": (limited, AffinePolicy(_RANGES, robust_horizon=2), 0, 50.194, 49.514, 0.619),
        "60 s, back-off 0.6 K": (limited, BackOff(0.6), 4, 50.270, 49.577, 0.575),
        "60 s, back-off 0.7 K": (limited, BackOff(0.7), 0, 50.166, 49.477, 0.649),
    }
    inlet = {"T_hot_in": 200 - 40 * reference_sequence(100)}
    for n, (name, (settings, robust, violations, largest, mean, rms)) in enumerate(rows.items()):
        progress(f"Heat exchanger: {name}", (n + 1) / (len(rows) + 1))
        controller = mpc(model, settings, solver, robust)
        run = closed_loop(plant=model, controller=controller, duration=100 * settings.sample_time, disturbances=inlet)
        outlet, tolerance = run.at_samples[OUTLET], KELVIN_TOLERANCE if settings is quick else 0.03
        yield Check(f"Violations, {name}", "samples", float((outlet > 50.2 + TOLERANCE).sum()), violations, 3)
        yield Check(f"Largest outlet, {name}", "degC", outlet.max(), largest, tolerance)
        yield Check(f"Mean outlet, {name}", "degC", outlet.mean(), mean, tolerance)
        yield Check(f"Rms error, {name}", "K", np.sqrt(np.mean((outlet - 50) ** 2)), rms, tolerance)
