"""Puts an estimator between a simulated plant and its controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.controllers.interface import Controller, Estimator
from reactorkit.controllers.sensors import Seed
from reactorkit.core.model.declaration import Model
from reactorkit.core.readings import Reading, Sampling
from reactorkit.core.validation import of_type
from reactorkit.errors import InputError, unknown_name


def check_estimator(
    plant: Model, controller: Controller, estimator: Estimator | None, sampling: Mapping[str, Sampling] | None
) -> None:
    of_type("sampling", sampling or {}, Mapping, "{name: Sampling}")
    if estimator is None:
        if sampling:
            raise InputError("A controller needs a value in every sample. With sampling=, give an estimator= too.")
        return
    of_type("estimator", estimator, Estimator, "an EKF or an MHE")
    for name in estimator.measured:
        plant.equations.scalar(name)
    for name, entry in (sampling or {}).items():
        of_type(f"The sampling of {name}", entry, Sampling, "a Sampling, such as Sampling(every=2, delay=1)")
        if name not in (choices := [other for other in estimator.measured if other not in plant.inputs]):
            raise unknown_name("measured name", name, choices, "sampling")
    for name in getattr(controller, "measured", ()):
        if name not in (*estimator.measured, *estimator.estimate):
            raise InputError(f"The controller reads {name}, so the estimator must list it in measured= or estimate=.")


class Observer:
    """The estimator sees the inputs and its own `measured` names, and the controller sees only the estimate."""

    def __init__(
        self, estimator: Estimator, controller: Controller, sampling: Mapping[str, Sampling], seed: Seed
    ) -> None:
        self._estimator, self._slack = estimator, 1e-9 * controller.sample_time
        self._sampling = {name: sampling.get(name, Sampling()) for name in estimator.measured}
        self._names = list(dict.fromkeys([*controller.track, *estimator.shown_names]))
        self._generator = np.random.default_rng([*np.ravel(seed).tolist(), 2])
        self._due = dict.fromkeys(self._sampling, 0.0)
        self._in_transit: list[tuple[float, str, Reading]] = []
        self._rows: dict[float, dict[str, float]] = {}
        estimator.reset()

    def estimate(self, measurements: Mapping[str, Any], time: float) -> Any:
        now = time + self._slack
        for name, sampling in self._sampling.items():
            if self._due[name] <= now:
                self._due[name] = (now // sampling.every + 1) * sampling.every if sampling.every else 0.0
                if self._generator.random() >= sampling.missing:
                    self._in_transit.append((time + sampling.delay, name, Reading(float(measurements[name]), time)))
        inputs = self._estimator.model.inputs
        seen: dict[str, Any] = {
            name: measurements[name] for name in inputs if name in measurements and name not in self._sampling
        }
        for arrival, name, reading in self._in_transit:
            if arrival <= now:
                seen.setdefault(name, []).append(reading)
        self._in_transit = [entry for entry in self._in_transit if entry[0] > now]
        estimate = self._estimator.step(seen, time)
        self._rows[time] = estimate.with_std(self._names)
        return estimate

    def estimates(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("time")
