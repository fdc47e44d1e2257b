"""The starts, the observer and the closed loops of the reactor with delayed recycle."""

import math
from functools import cache
from typing import Any

import numpy as np

from reactorkit.cases.delayed_recycle.modal.laws import ModalLQ, ModalMPC
from reactorkit.cases.delayed_recycle.modal.lumped import EarlyLumpedLQ, LumpedPlant
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.cases.delayed_recycle.modal.observer import OutletObserver
from reactorkit.cases.sweep import settling_time
from reactorkit.core.results.state import State
from reactorkit.errors import InputError, SolveError
from reactorkit.loops.driver import closed_loop
from reactorkit.loops.run import Run
from reactorkit.models.delayed_recycle import DelayedRecycle

_FINE = 0.01  # the sample of the laws that are designed in continuous time, and of the observer
_OBSERVER_RATE = 2.1  # [assumed: three times the regulator's decay rate]
MOST_MODES = 31
SETTLED = 0.02  # of the first norm
LOOPS = "modal-lq", "early-lumped", "observer-lq", "mpc", "observer-mpc"


@cache
def shared_model(grid: tuple[int, int] = (8, 5)) -> DelayedRecycle:
    return DelayedRecycle(grid=grid)


def start_of(modes: Modes, name: str) -> State:
    """ "full" is [assumed: read from the source's plots], and "bump" [published]."""
    if name == "bump":
        return modes.start(lambda z: np.sin(np.pi * z) ** 2, lambda z: 0.0)
    recycle = modes.model.values["R"]
    return modes.start(lambda z: 1.0, lambda z: (1 - (1 - recycle) * z) / recycle if recycle else 1.0)


def observer_for(modes: Modes) -> OutletObserver:
    """Each mode that is slower than the observer's rate gets that rate, and keeps its frequency."""
    slow = modes.eigenvalues[: max(1, np.sum(modes.eigenvalues.real > -_OBSERVER_RATE))]
    return OutletObserver(modes, (np.minimum(slow.real, -_OBSERVER_RATE) + 1j * slow.imag).tolist())


def controller_for(name: str, modes: Modes, u_max: float | None, solver: str) -> Any:
    if name == "early-lumped":
        return EarlyLumpedLQ(LumpedPlant(modes.model), _FINE)
    if name.endswith("lq"):
        return ModalLQ(modes, sample_time=_FINE)
    most = math.inf if u_max is None else u_max
    return ModalMPC(modes, bounds=(-most, most), solver=solver)


def suitable_modes(model: DelayedRecycle, start: str) -> Modes:
    """The published seven, unless another number is needed to come within 1% of the least cost, or nearest to it."""
    plant, costs, reason = LumpedPlant(model), {}, ""
    for count in sorted(range(1, MOST_MODES + 1), key=lambda n: (n > 8, abs(n - 7.1))):
        try:
            modes = Modes(model, count)
            gain, x = plant.gain_of(ModalLQ(modes, sample_time=_FINE)), start_of(modes, start).x
        except (InputError, SolveError) as error:
            reason = reason if "conjugate" in str(error) else str(error)
            continue
        costs[modes] = plant.cost(gain, x)
        if costs[modes] < 1.01 * plant.cost(plant.best_gain(), x):
            return modes
    if not costs:
        raise InputError(f"No number of modes up to {MOST_MODES} gives a regulator for these values. {reason}")
    return min(costs, key=costs.__getitem__)


def run_loop(controller: Any, start: State, duration: float, observer: OutletObserver | None = None) -> Run:
    steps = round(controller.sample_time / _FINE)
    watching: dict[str, Any] = {"estimator": observer, "estimator_steps": steps} if observer else {}
    return closed_loop(
        plant=start.model, controller=controller, duration=duration, initial=start, points=steps, **watching
    )


def norm_settles(times: np.ndarray, norms: np.ndarray) -> float:
    """The time from which the norm stays below its share of the first; NaN if it does not."""
    return settling_time(times, norms, SETTLED * norms[0])
