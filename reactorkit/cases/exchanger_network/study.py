"""The test of the three-unit network. The horizon and the scenarios are published; the rest is assumed."""

from typing import Any

from pydantic import Field

from reactorkit.cases.harness import CaseStudy, Job
from reactorkit.cases.heat_exchanger.study import HOT_INLET
from reactorkit.cases.robust_trials import TrialSettings, measurement_note, robust_trial
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.core.model.declaration import Model
from reactorkit.models.exchanger_network import ExchangerNetwork
from reactorkit.studies.trial import Trial

OUTLET = "C2.T_out"
SET_POINTS = {0.0: 64.5, 600.0: 63.0}


class NetworkSettings(TrialSettings):
    samples: int = Field(default=90, ge=1, le=10_000)
    sample_time: float = Field(default=20, ge=0.1, le=3600)  # s


def mpc(model: Model, settings: NetworkSettings, solver: str, robust: Any) -> MPC:
    per_sample, bypasses = 1 / settings.sample_time, model.inputs
    return MPC(
        model,
        sample_time=settings.sample_time,
        horizon=settings.horizon,
        track={OUTLET: SET_POINTS},
        weights=per_sample,
        # Three inputs serve one output, and would drift to their bounds without this.
        cost=lambda q: 0.1 * per_sample * sum((q[name] - 0.5) ** 2 for name in bypasses),
        move_penalty=1.0,
        max_move=0.1,
        robust=robust,
        solver=solver,
        time_limit=settings.time_limit,
    )


def _trial(job: Job[NetworkSettings]) -> Trial:
    settings, ranges, samples = job.settings, {"H1.T_in": HOT_INLET}, job.settings.samples
    description = (
        f"Three bypasses hold the outlet of C2 at 64.5 degC, and from 600 s on at 63 degC, for {samples} samples of "
        f"{settings.sample_time:g} s. In each sample the inlet of H1 takes a new value, uniform from {HOT_INLET[0]:g} "
        f"to {HOT_INLET[1]:g} degC, which no controller knows when it moves. The outlet has no limit. A run costs the "
        "mean square error of each sample, each move squared, and a tenth of each bypass's squared distance from 0.5."
    )
    return robust_trial(job, mpc, ranges, Scenarios.corners(ranges), None)(
        title="Exchanger network",
        description=[description, measurement_note(settings)],
        duration=samples * settings.sample_time,
        disturbances=lambda rng: {"H1.T_in": rng.uniform(*HOT_INLET, samples)},
        shown=[OUTLET, *job.plant.inputs],
    )


STUDY = CaseStudy(NetworkSettings, ExchangerNetwork, _trial, can_compare=True)
