"""The published eigenvalues of the reactor with delayed recycle, and the values of an independent implementation."""

import numpy as np
from scipy.optimize import brentq

from reactorkit.cases.checks import Check, holds, within
from reactorkit.cases.delayed_recycle.analysis import eigenvalue_errors
from reactorkit.cases.delayed_recycle.loops import (
    controller_for,
    norm_settles,
    observer_for,
    run_loop,
    shared_model,
    start_of,
)
from reactorkit.cases.delayed_recycle.modal.laws import ModalLQ
from reactorkit.cases.delayed_recycle.modal.lumped import LumpedPlant
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.cases.delayed_recycle.modal.spectrum import Spectrum
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.reports.terminal import Reporter

_EIGENVALUES = {  # published, by recycle ratio
    0.6: [0.640908, -0.588331 + 3.421871j, -2.470670 + 8.418532j, -4.165235 + 14.203125j, -5.659971 + 20.382358j],
    0.3: [0.355038, -1.065905 + 3.205595j, -3.078043 + 8.214734j, -4.830551 + 14.025766j, -6.357562 + 20.225347j],
}
# By number of modes: the leading closed-loop eigenvalue, the costs of both starts, and the modes' own prediction.
_DESIGNS = {
    3: (-0.701435 + 3.431328j, 15.42686, 1.66366, 15.0533),
    7: (-0.696296 + 3.444781j, 15.42582, 1.66290, 15.2924),
    15: (-0.693569 + 3.447048j, 15.42577, 1.66304, 15.4108),
    None: (-0.691481 + 3.448275j, 15.42571, 1.66284, None),
}
# At z = 0, 0.5 and 1: the reference, and what the source plots. Its gain is not the optimal one for its weights.
_GAINS = {"K1": [(4.2531, 6.5), (2.9726, 5.8), (1.5786, 4.4)], "K2": [(2.0415, 3.1), (1.1851, 2.3), (0.5570, 1.7)]}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    modes = Modes(shared_model())
    checks = spectrum_checks(modes) + design_checks(modes)
    progress("Closed loops", 0.3)
    return checks + _loop_checks(modes, solver)


def _parts(name: str, value: complex, expected: complex, tolerance: float, *, published: bool = False) -> list[Check]:
    pairs = [("real", value.real, expected.real), ("imaginary", value.imag, expected.imag)][: 1 + bool(expected.imag)]
    return [
        Check(f"{name}, {part} part", "", found, wanted, tolerance, wanted if published else None)
        for part, found, wanted in pairs
    ]


def spectrum_checks(modes: Modes) -> list[Check]:
    model, checks = modes.model, []
    for ratio, expected in _EIGENVALUES.items():
        found = Spectrum(model.with_values(R=ratio)).dominant(9)
        for n, (value, wanted) in enumerate(zip(found[found.imag >= 0], expected, strict=True)):
            checks += _parts(f"R = {ratio}: eigenvalue {max(1, 2 * n)}", value, complex(wanted), 1e-6, published=True)
    start, errors = start_of(modes, "full"), eigenvalue_errors(modes, LumpedPlant(model))
    outlet = simulate(model, duration=3, initial=start, points=3)["y"]
    critical = brentq(lambda k: Spectrum(model.with_values(k=k)).dominant(1)[0].real, 0, 1.5)
    return [
        *checks,
        Check("Roots to the right of -6.3", "", Spectrum(model).count_right_of(-6.3), 9, 0),
        Check("k at which the plant turns unstable", "", critical, 0.469388, 1e-5),
        Check("Eigenvalue 1 of the linearised block, off by", "", errors[0], 0.0, 1e-6),
        Check("Eigenvalues 2 to 7 of the linearised block, off by at most", "", errors[1:].max(), 0.0, 1e-4),
        Check("Error of biorthogonality", "", modes.biorthogonality_error, 0.0, 1e-10),
        *_parts("Input gain 1", modes.input_gains[0], 0.491585 + 0j, 1e-5),
        *_parts("Input gain 2", modes.input_gains[1], -0.313444 - 0.000569j, 1e-5),
        Check("Coordinate 1 of the start", "", modes.coordinates(start)[0].real, 1.544968, 1e-5),
        within(0.01, "Open loop: y at t = 1", "", outlet.iloc[1], 3.1984),
        within(0.01, "Open loop: y at t = 3", "", outlet.iloc[3], 10.640),
        within(0.001, "Smallest stabilising u_max", "", modes.least_input(start), 2.0143),
    ]


def design_checks(modes: Modes) -> list[Check]:
    model, checks = modes.model, []
    plant, full, bump = LumpedPlant(model), start_of(modes, "full"), start_of(modes, "bump")
    for count, (leading, from_full, from_bump, predicted) in _DESIGNS.items():
        law, where = ModalLQ(Modes(model, count)) if count else None, f"{count} modes" if count else "Early-lumped"
        gain = plant.gain_of(law) if law else plant.best_gain()
        checks += _parts(f"{where}: leading closed-loop eigenvalue", plant.eigenvalues(gain)[0], leading, 1e-4)
        checks.append(within(1e-4, f"{where}: cost of the full start", "", plant.cost(gain, full.x), from_full))
        checks.append(within(1e-4, f"{where}: cost of the bump", "", plant.cost(gain, bump.x), from_bump))
        if law and predicted:
            checks.append(within(1e-4, f"{where}: predicted cost", "", law.predicted_cost(full), predicted))
    law, observer = ModalLQ(modes), observer_for(modes)
    for name, expected in _GAINS.items():
        for (z, value), (reference, plotted) in zip(law.gains([0, 0.5, 1])[name].items(), expected, strict=True):
            checks.append(Check(f"{name} at z = {z:g}", "", value, reference, 1e-3, plotted))
    gain = plant.gain_of(law)
    closed = plant.eigenvalues(gain)

    later = Modes(model.with_values(R=0.3))
    later_plant, later_bump = LumpedPlant(later.model, 0.05, 50), start_of(later, "bump")
    later_gain = later_plant.gain_of(ModalLQ(later, state_weights=0.05, input_weight=50))
    journal = "R = 0.3, the journal's weights"
    return [
        *checks,
        within(1e-3, "7 modes: real closed-loop eigenvalue", "", closed[closed.imag == 0][0].real, -0.807264),
        within(1e-3, "7 modes: first input", "", law.step(full)["u"], -4.7803),
        within(1e-4, f"{journal}: leading eigenvalue", "", later_plant.eigenvalues(later_gain)[0].real, -0.358066),
        within(1e-4, f"{journal}: cost of the bump", "", later_plant.cost(later_gain, later_bump.x), 8.31745),
        Check("R = 0.3: the bump needs an input of the size", "", later.least_input(later_bump), 0.171, 5e-4),
        holds("R = 0.3: the published range of 0 to 0.15 is refused", bool(later.why_lost(later_bump, (0, 0.15)))),
        *_parts("Observer gain 1", observer.modal_gains[0], 3.98519 + 0j, 1e-4),
        *_parts("Observer gain 2", observer.modal_gains[1], 0.889528 - 1.321253j, 1e-4),
        within(0.01, "Observer and 7 modes: cost", "", plant.cost(gain, full.x, observer), 26.091),
    ]


def _loop_checks(modes: Modes, solver: str) -> list[Check]:
    plant, start, observer = LumpedPlant(modes.model), start_of(modes, "full"), observer_for(modes)
    regulated = run_loop(controller_for("modal-lq", modes, None, solver), start, 8)
    # The error of a linear observer does not depend on the input.
    errors = [
        x - observer.step({"y": y, "u": u}, time).x
        for time, x, y, u in zip(
            regulated.times, regulated.arrays[0], regulated["y"], regulated["u"].shift(), strict=True
        )
    ]
    mpc = {u_max: controller_for("mpc", modes, u_max, solver) for u_max in (None, 3.0, 2.1)}
    runs = {u_max: run_loop(controller, start, 15) for u_max, controller in mpc.items()}
    hardest = plant.norms(simulate(modes.model, duration=15, inputs={"u": -2.0}, initial=start, points=1).arrays[0])
    narrow = plant.norms(runs[2.1].arrays[0])
    observed = run_loop(mpc[3.0], start, 15, observer)
    regulated_norms, error_norms = plant.norms(regulated.arrays[0]), plant.norms(np.array(errors))
    return [
        Check("7 modes: the norm settles", "", norm_settles(regulated.times, regulated_norms), 5.26, 0.2, 3),
        Check("The observer's error settles", "", norm_settles(regulated.times, error_norms), 1.88, 0.1),
        within(0.01, "MPC without a limit: cost", "", plant.cost_of(runs[None]), 15.461),
        within(0.01, "MPC with u_max = 3: cost", "", plant.cost_of(runs[3.0]), 16.359),
        Check("MPC with u_max = 3: moves at the limit", "", int((runs[3.0].at_samples["u"] < -3 + 1e-5).sum()), 4, 0),
        within(0.01, "MPC with u_max = 3 and the observer: cost", "", plant.cost_of(observed), 33.12),
        holds("MPC with u_max = 2.1 converges", narrow[-1] < 0.001 * narrow[0]),
        holds("The plant diverges even with u held at -2", hardest[-1] > 10 * hardest[0]),
    ]
