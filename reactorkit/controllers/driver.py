"""The receding-horizon driver: measure, step the controller, hold its inputs, advance the plant."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.controllers.interface import Controller, Estimator
from reactorkit.controllers.observer import Observer, check_estimator
from reactorkit.controllers.run import Run
from reactorkit.controllers.sensors import Seed, Sensors
from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.readings import Sampling
from reactorkit.core.schedule import Steps
from reactorkit.core.simulation import Initial, Plant, check_length
from reactorkit.core.validation import count, of_type, positive
from reactorkit.errors import InputError, SolveError, SolveWarning, unknown_name

Disturbances = Mapping[str, Steps | Sequence[float] | np.ndarray]


def sample_count(duration: float, sample_time: float) -> int:
    return max(1, math.ceil(positive("duration", duration) / sample_time - 1e-9))


def as_steps(disturbances: Disturbances | None, samples: int, sample_time: float) -> dict[str, Any]:
    """Turns each list of values by sample into `{time: value}`."""
    of_type("disturbances", disturbances, Mapping | pd.DataFrame | None, "{name: values}")
    steps: dict[str, Any] = {} if disturbances is None else dict(disturbances.items())
    for name, values in steps.items():
        if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim):
            if len(values) != samples:
                raise InputError(f"{name} has {len(values)} values. Give one for each of the {samples} samples.")
            steps[name] = {k * sample_time: values[k] for k in range(samples)}
    return steps


def closed_loop(
    *,
    plant: Model,
    controller: Controller,
    duration: float,
    disturbances: Disturbances | None = None,
    noise: Mapping[str, float | Noise] | None = None,
    estimator: Estimator | None = None,
    sampling: Mapping[str, Sampling] | None = None,
    seed: Seed = 0,
    initial: Initial = None,
    points: int = 20,
    tolerance: float = 1e-8,
    progress: Callable[[float], object] | None = None,
) -> Run:
    """Resets the controller and runs it on a simulated plant from time 0.

    The plant may differ from the controller's model in its values and its grid. Like a real
    actuator, it holds each input within its bounds. Fallbacks are listed in
    `Run.events` and give one warning at the end. If the plant cannot be integrated, the `SolveError` has
    the run so far as its `run`.

    Args:
        disturbances: For any disturbance or parameter, a number, `{time: the value from then on}`, or a list
            with a value for each sample.
        noise: Standard deviations of the measurements, by name, drawn from `seed`. Other names are exact.
        estimator: An `EKF` or an `MHE`. It gets the inputs and what it measures, and the controller its estimate.
        sampling: For names that the estimator gets seldom, late or not always.
        initial: As in `simulate`. Inputs among its names are those that the controller takes over from.
        points: Instants to keep in each sample. The error integrals are taken over them.
        progress: Called after each sample with the fraction done.
    """
    of_type("controller", controller, Controller, "one controller, with step, reset, sample_time and track")
    samples = sample_count(duration, controller.sample_time)
    check_length(plant, samples * count("points", points), "Shorten it, or keep fewer points in each sample.")
    for name in controller.track:
        plant.equations.scalar(name)
    check_estimator(plant, controller, estimator, sampling)
    schedules = as_steps(disturbances, samples, controller.sample_time)
    process, sensors = Plant(plant, initial, schedules, tolerance), Sensors(plant, noise, seed)
    inputs = plant.values.keys() - schedules.keys()
    bounds = {symbol.label: (symbol.lower, symbol.upper) for symbol in plant.equations.knowns}
    log: list[tuple] = []
    controller.reset()
    observer = estimator and Observer(estimator, controller, sampling or {}, seed)

    def run_so_far() -> Run:
        table = pd.DataFrame(log, columns=["time", "outcome", "seconds", "iterations", "message"])
        logs: dict[str, Any] = {"samples": table.set_index("time"), "estimates": observer and observer.estimates()}
        return Run(*process.course(), at_samples=process.ends(), controller=controller, **logs)

    for sample in range(samples):
        measurements = sensors.read(process.measure())
        began = perf_counter()
        with warnings.catch_warnings(action="ignore", category=SolveWarning):
            measurements = observer.estimate(measurements, process.time) if observer else measurements
            move = controller.step(measurements, process.time)
        outcome, iterations = getattr(move, "outcome", "ok"), getattr(move, "iterations", None)
        message = getattr(move, "message", "")
        if trouble := getattr(measurements, "message", ""):
            outcome, message = (
                "estimator" if outcome in ("ok", "cold retry") else outcome,
                f"{trouble} {message}".strip(),
            )
        log.append((process.time, outcome, perf_counter() - began, iterations, message))
        of_type("What step returns", move, Mapping, "{input: value}")
        for name in move.keys() - inputs:
            if name in plant.values:
                raise InputError(f"The controller moves {name}, so it cannot be among the disturbances.")
            raise unknown_name("input", name, plant.inputs, "The plant lacks what the controller moves")
        applied = {name: float(np.clip(value, *bounds[name])) for name, value in move.items()}
        try:
            for name, value in applied.items():
                if not math.isfinite(value):
                    raise SolveError(f"At t = {process.time:.6g} the controller gave {name} = {move[name]}.")
            process.advance(min((sample + 1) * controller.sample_time, duration), applied, points)
        except SolveError as error:
            error.run = run_so_far()
            raise
        if progress:
            progress((sample + 1) / samples)

    run = run_so_far()
    if len(events := run.events):
        first = f"The first, at t = {events.index[0]:.6g} ({events.outcome.iloc[0]}): {events.message.iloc[0]}"
        message = f"The loop fell back in {len(events)} of {samples} samples; see Run.events. {first}"
        warnings.warn(message, SolveWarning, stacklevel=2)
    return run
