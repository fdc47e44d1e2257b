"""`reactorkit reproduce exchanger-network`. The references come from a separate implementation."""

from collections.abc import Iterator

import numpy as np

from reactorkit.cases.checks import Check, reference_sequence, within
from reactorkit.cases.exchanger_network.study import OUTLET, NetworkSettings, mpc
from reactorkit.cases.heat_exchanger.reproduction import KELVIN_TOLERANCE, without_upwind_error
from reactorkit.cases.heat_exchanger.study import HOT_INLET
from reactorkit.controllers.mpc.robust import ScenarioTree
from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.core.analysis.linearization import linearize
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.loops.driver import closed_loop
from reactorkit.models.exchanger_network import ExchangerNetwork
from reactorkit.reports.terminal import Reporter

_TEMPERATURES = OUTLET, "E3.T_cold_out", "C1.T_out", "H1.T_out", "E2.T_hot_out", "H2.T_out"
# By the three bypasses and the inlet of H1: those temperatures, and the outlet without upwind error.
_STEADY = {
    (0, 0, 0, 180): (66.008, 42.055, 66.803, 62.102, 85.672, 39.033, 66.693),
    (0.5, 0.5, 0.5, 180): (64.542, 43.386, 60.074, 75.865, 101.822, 50.037, 65.566),
    (0, 0.9, 0, 160): (71.068, 52.381, 46.934, 68.021, 133.358, 46.770, 72.159),
    (0.9, 0, 0.9, 200): (46.496, 34.329, 66.803, 140.113, 85.672, 68.923, 46.991),
}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    progress("Exchanger network: steady values", 0.0)
    model = ExchangerNetwork()
    return [*steady_checks(model, solver), *linear_checks(model, solver), *closed_loop_checks(model, solver, progress)]


def steady_checks(model: Model, solver: str) -> Iterator[Check]:
    finer = {cells: ExchangerNetwork(cells=cells) for cells in (26, 52, 104)}
    for case, (*references, exact) in _STEADY.items():
        values = dict(zip([*model.inputs, "H1.T_in"], case, strict=True))
        state, where = steady_state(model.with_values(values), solver=solver), f"bypasses {case[:3]}, H1 at {case[3]}"
        for name, reference in zip(_TEMPERATURES, references, strict=True):
            yield Check(f"{name}, {where}", "degC", state[name], reference, KELVIN_TOLERANCE)
        by_cells = {n: steady_state(fine.with_values(values), solver=solver)[OUTLET] for n, fine in finer.items()}
        extrapolated = without_upwind_error(by_cells)
        yield Check(f"{OUTLET}, {where}, infinitely many cells", "degC", extrapolated, exact, KELVIN_TOLERANCE)


def linear_checks(model: Model, solver: str) -> Iterator[Check]:
    linear = linearize(steady_state(model, solver=solver), inputs=[*model.inputs, "H1.T_in"], outputs=[OUTLET])
    for (name, gain), reference in zip(linear.steady_gain().iloc[0].items(), (-9.77, 7.56, -6.75, 0.155), strict=True):
        yield within(0.02, f"Steady gain from {name}", "K/K" if name == "H1.T_in" else "K", gain, reference)
    for exchanger, reference in {"E1": 97, "E2": 54, "E3": 67}.items():
        own = linear.A.index.str.startswith(f"{exchanger}.")
        slowest = -1 / np.linalg.eigvals(linear.A.loc[own, own]).real.max()
        yield within(0.02, f"Slowest time constant of {exchanger}", "s", slowest, reference)


def closed_loop_checks(model: Model, solver: str, progress: Reporter) -> Iterator[Check]:
    tree = ScenarioTree(Scenarios.corners({"H1.T_in": HOT_INLET}), robust_horizon=2)
    inlet, set_points = {"H1.T_in": 200 - 40 * reference_sequence(90)}, np.repeat([64.5, 63.0], [30, 60])
    for n, (name, robust, rms, largest) in enumerate(
        (("deterministic", None, 0.133, 0.30), ("tree", tree, 0.120, 0.26))
    ):
        progress(f"Exchanger network: {name}", 0.4 + 0.2 * n)
        run = closed_loop(
            plant=model, controller=mpc(model, NetworkSettings(), solver, robust), duration=1800, disturbances=inlet
        )
        errors = run.at_samples[OUTLET].to_numpy() - set_points
        yield Check(f"Rms error, {name}", "K", np.sqrt(np.mean(errors**2)), rms, 0.03)
        yield Check(f"Largest error, {name}", "K", np.abs(errors).max(), largest, 0.03)
