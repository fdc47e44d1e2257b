"""The fair benchmark of the bypass exchanger.

Its numbers are assumed, since the source prints none. The default back-off is calibrated on this benchmark.
"""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from reactorkit.cases.harness import CaseStudy, Job
from reactorkit.cases.robust_trials import TrialSettings, measurement_note, robust_trial
from reactorkit.cases.settings import OrNone
from reactorkit.controllers.mpc.controller import MPC
from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model
from reactorkit.models.heat_exchanger import HeatExchanger
from reactorkit.studies.trial import Trial

OUTLET = "T_cold_out"
HOT_INLET = 160.0, 200.0  # degC
TOLERANCE = 0.02  # K beyond the limit that count as no violation


class ExchangerSettings(TrialSettings):
    """Times are in seconds, and temperatures in degrees Celsius."""

    sample_time: float = Field(default=60, ge=0.1, le=3600)
    set_point: float = 50.0
    limit: Annotated[float | None, OrNone] = 50.2
    back_off: float = Field(default=0.7, ge=0)
    without_limit: bool = True  # whether `compare` adds a campaign of pure tracking


def mpc(model: Model, settings: ExchangerSettings, solver: str, robust: Any) -> MPC:
    return MPC(
        model,
        sample_time=settings.sample_time,
        horizon=settings.horizon,
        track={OUTLET: settings.set_point},
        weights=1 / settings.sample_time,  # the mean square of each sample
        move_penalty=1.0,
        max_move=0.1,
        limits=[] if settings.limit is None else [Limit(OUTLET, upper=settings.limit, penalty=1000, at="samples")],
        robust=robust,
        solver=solver,
        time_limit=settings.time_limit,
    )


def _with_variant(job: Job[ExchangerSettings]) -> Trial:
    settings, main = job.settings, _trial(job)
    pair = ["deterministic", "scenario-tree"]
    if settings.without_limit and settings.limit is not None and set(pair) <= main.controllers.keys():
        tracking = _trial(replace(job, settings=settings.model_copy(update={"limit": None, "controllers": pair})))
        description = ["The same draws and tuning, with only the set point to keep."]
        main.variants["without_limit"] = replace(tracking, title="Without the limit", description=description)
    return main


def _trial(job: Job[ExchangerSettings]) -> Trial:
    settings, plant = job.settings, job.plant
    ranges, samples = {"T_hot_in": HOT_INLET}, settings.samples
    margin = None if settings.limit is None else settings.back_off
    description = [
        f"The bypass holds the cold outlet at {settings.set_point:g} degC for {samples} samples of "
        f"{settings.sample_time:g} s. In each sample the hot inlet takes a new value, uniform from {HOT_INLET[0]:g} to "
        f"{HOT_INLET[1]:g} degC, which no controller knows when it moves. Each looks {settings.horizon} samples ahead. "
        f"The tree and the affine policy fork {settings.robust_horizon} times into the two extremes; the others expect "
        f"{plant.values['T_hot_in']:g} degC. A run costs the mean square error of each sample, plus each move squared.",
        measurement_note(settings),
    ]
    if settings.limit is not None:
        description.append(
            f"At the end of each sample the outlet should be at most {settings.limit:g} degC; more than {TOLERANCE:g} "
            f"K above that is a violation. Nothing limits it between the samples, where a move acts at once. The "
            f"back-off is {settings.back_off:g} K; its default is calibrated on this benchmark, to 0.1 K. "
            "A finer tuning can close a small gap in cost to the tree, which finds its margin without any."
        )
    return robust_trial(job, mpc, ranges, Scenarios.corners(ranges), margin)(
        title="Heat exchanger",
        description=description,
        duration=samples * settings.sample_time,
        disturbances=lambda rng: {"T_hot_in": rng.uniform(*HOT_INLET, samples)},
        shown=[OUTLET, "bypass"],
        violation_tolerance=TOLERANCE,
    )


STUDY = CaseStudy(ExchangerSettings, HeatExchanger, _with_variant, can_compare=True)
