"""`Trial`: a study of controllers under random disturbances, for `run` (one draw) and `compare` (many)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from reactorkit.campaigns.campaign import Draw
from reactorkit.cases.settings import CommaSeparated, OrNone
from reactorkit.controllers.interface import Controller
from reactorkit.controllers.mpc.robust import AffinePolicy, BackOff, ScenarioTree
from reactorkit.controllers.mpc.scenarios import Ranges, Scenarios
from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.simulation.readings import Sampling
from reactorkit.errors import InputError
from reactorkit.loops.driver import Disturbances
from reactorkit.loops.observer import Estimators

Name = Literal["deterministic", "back-off", "scenario-tree", "affine"]


class TrialSettings(BaseModel):
    """What `--set` can change in every trial, besides the model's values."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    controllers: Annotated[list[Name] | None, CommaSeparated] = None
    samples: int = Field(default=100, ge=1, le=10_000)
    horizon: int = 2
    robust_horizon: int = 2
    objective: Literal["expected", "worst"] = "expected"
    noise: float = Field(default=0.0, ge=0)  # K, on each measured temperature
    time_limit: Annotated[float | None, OrNone] = None  # seconds


@dataclass(frozen=True)
class Trial:
    title: str
    description: list[str]
    settings: dict[str, Any]
    plant: Model
    controllers: dict[str, Controller]
    duration: float
    disturbances: Draw | Disturbances
    shown: list[str]
    noise: Mapping[str, float | Noise]
    initial: Mapping[str, float] | None = None
    limits: Sequence[Limit] | None = None
    violation_tolerance: float | Mapping[str, float] | None = None
    estimator: Estimators = None
    sampling: Mapping[str, Sampling] | None = None
    seed: int = 0
    variants: dict[str, "Trial"] = field(default_factory=dict)  # that `compare` runs too, on the same draws


def contenders(
    make: Callable[[Any], Controller],
    settings: TrialSettings,
    ranges: Ranges,
    scenarios: Scenarios,
    margin: float | None,
) -> dict[str, Controller]:
    """One MPC, with each choice of `robust=`. Without a margin there is no limit to back off from."""
    tree: dict[str, Any] = {"robust_horizon": settings.robust_horizon, "objective": settings.objective}
    choices: dict[str, Any] = {
        "deterministic": None,
        **({} if margin is None else {"back-off": BackOff(margin)}),
        "scenario-tree": ScenarioTree(scenarios, **tree),
        "affine": AffinePolicy(ranges, scenarios=scenarios, **tree),
    }
    names: Sequence[str] = settings.controllers or list(choices)
    if "back-off" in names and margin is None:
        raise InputError("There is no limit to back off from. Take back-off out of controllers.")
    return {name: make(choices[name]) for name in dict.fromkeys(names)}


def temperature_noise(plant: Model, settings: TrialSettings) -> dict[str, float]:
    return {name: settings.noise for name in plant.states if settings.noise and plant.unit(name) == "degC"}


def measurement_note(settings: TrialSettings) -> str:
    noise = f"with noise of {settings.noise:g} K on each temperature" if settings.noise else "without noise"
    return f"The plant is simulated and the draws are synthetic. Every controller measures all states, {noise}."


def reference_sequence(length: int) -> np.ndarray:
    """The numbers from 0 to 1 of Park and Miller's generator, with which the reference tables were made."""
    modulus = 2**31 - 1
    return np.array([pow(16807, k + 1, modulus) / modulus for k in range(length)])
