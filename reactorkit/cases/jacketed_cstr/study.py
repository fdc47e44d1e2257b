"""The control problem of do-mpc's CSTR example, on plants whose kinetics differ from the model's."""

from typing import Any

from pydantic import Field

from reactorkit.cases.harness import CaseStudy, Job
from reactorkit.cases.robust_trials import TrialSettings, measurement_note, robust_trial
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model
from reactorkit.models.jacketed_cstr import JacketedCSTR
from reactorkit.studies.trial import Trial

SAMPLE_TIME = 0.005  # h
SCENARIOS = Scenarios.product({"alpha": [1, 1.05, 0.95], "beta": [1, 1.1, 0.9]})
RANGES = {"alpha": (0.95, 1.05), "beta": (0.9, 1.1)}
INPUTS_BEFORE = {"F": 0.0, "Q": 0.0}
_TOLERANCE = 0.02  # K [assumed]


class JacketedSettings(TrialSettings):
    samples: int = Field(default=50, ge=1, le=10_000)
    horizon: int = 20
    robust_horizon: int = 1
    set_point: float = 0.6  # mol/L
    limit: float = 140.0  # degC
    back_off: float = Field(default=2.0, ge=0)  # K [assumed]


def mpc(model: Model, settings: JacketedSettings, solver: str, robust: Any) -> MPC:
    return MPC(
        model,
        sample_time=SAMPLE_TIME,
        horizon=settings.horizon,
        points=2,
        track={"Cb": settings.set_point},
        terminal_weights=1.0,
        cost_at="samples",
        move_penalty={"F": 0.1 / 100**2, "Q": 1e-3 / 2000**2},
        limits=[Limit("TR", upper=settings.limit, penalty=100, at="starts")],
        robust=robust,
        solver=solver,
        time_limit=settings.time_limit,
    )


def _trial(job: Job[JacketedSettings]) -> Trial:
    settings = job.settings
    description = [
        f"The dilution rate and the jacket hold the product Cb at {settings.set_point:g} mol/L for {settings.samples} "
        "samples of 18 s. Each run has its own kinetics, which no controller knows: alpha is uniform from 0.95 to "
        "1.05, and beta from 0.9 to 1.1 (assumed). The tree and the affine policy have the nine combinations of the "
        "extremes and 1. A run costs the squared error at the start of each sample, and a small penalty on the moves.",
        f"The reactor should stay below {settings.limit:g} degC; more than {_TOLERANCE:g} K above that, at any time in "
        f"a sample, is a violation. The back-off is {settings.back_off:g} K. Its default is assumed, and not tuned.",
        measurement_note(settings),
    ]
    return robust_trial(job, mpc, RANGES, SCENARIOS, settings.back_off)(
        title="Jacketed CSTR",
        description=description,
        duration=settings.samples * SAMPLE_TIME,
        disturbances=lambda rng: {name: rng.uniform(*ends) for name, ends in RANGES.items()},
        shown=["Cb", "TR", "F", "Q"],
        initial=INPUTS_BEFORE,
        limits=[Limit("TR", upper=settings.limit)],
        violation_tolerance={"TR": _TOLERANCE},
    )


STUDY = CaseStudy(JacketedSettings, JacketedCSTR, _trial, can_compare=True)
