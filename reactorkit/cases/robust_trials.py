"""Trials of one MPC against its robust forms, under random disturbances."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field

from reactorkit.cases.harness import Job
from reactorkit.cases.settings import CommaSeparated, OrNone, StudySettings
from reactorkit.controllers.interface import Controller
from reactorkit.controllers.mpc.robust import AffinePolicy, BackOff, ScenarioTree
from reactorkit.controllers.mpc.scenarios import Ranges, Scenarios
from reactorkit.errors import InputError
from reactorkit.studies.trial import Trial

Name = Literal["deterministic", "back-off", "scenario-tree", "affine"]


class TrialSettings(StudySettings):
    controllers: Annotated[list[Name] | None, CommaSeparated] = None
    samples: int = Field(default=100, ge=1, le=10_000)
    horizon: int = 2
    robust_horizon: int = 2
    objective: Literal["expected", "worst"] = "expected"
    noise: float = Field(default=0.0, ge=0)  # K, on each measured temperature
    time_limit: Annotated[float | None, OrNone] = None  # seconds


def robust_trial(
    job: Job, mpc: Callable[..., Controller], ranges: Ranges, scenarios: Scenarios, margin: float | None
) -> Callable[..., Trial]:
    """`Trial`, with all that the job decides filled in.

    Its controllers are `mpc(model, settings, solver, robust)` for each choice of `robust`. Without a margin there is
    no limit to back off from.
    """
    settings, plant = job.settings, job.plant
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
    controllers = {name: mpc(plant, settings, job.solver, choices[name]) for name in dict.fromkeys(names)}
    noise = {name: settings.noise for name in plant.states if settings.noise and plant.unit(name) == "degC"}
    return partial(Trial, settings=job.all_settings(), plant=plant, controllers=controllers, noise=noise)


def measurement_note(settings: TrialSettings) -> str:
    noise = f"with noise of {settings.noise:g} K on each temperature" if settings.noise else "without noise"
    return f"The plant is simulated and the draws are synthetic. Every controller measures all states, {noise}."
