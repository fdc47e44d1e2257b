"""`reactorkit run trickle-bed`: fit the kinetics, then control the top bed with them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from reactorkit.cases.settings import CommaSeparated, read_settings
from reactorkit.cases.trickle_bed.loops import (
    CASES,
    DURATION,
    NOMINAL_OUTLET,
    OUTLET,
    pid,
    published_mpc,
    run_case,
)
from reactorkit.controllers.interface import Controller
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.errors import SolveWarning
from reactorkit.estimation.fitting.fitter import fit
from reactorkit.estimation.fitting.result import Fit
from reactorkit.estimation.unknowns import listed_unknowns
from reactorkit.loops.run import Run
from reactorkit.models.trickle_bed import TrickleBed
from reactorkit.reports.report import Report
from reactorkit.reports.terminal import Reporter, no_progress
from reactorkit.resources import bundled
from reactorkit.tables.table import PlantTable

PUBLISHED_DATA = bundled("data/trickle_bed_published.csv")
SYNTHETIC_DATA = bundled("data/trickle_bed_synthetic.csv")
_FITS_SHARE = 0.2  # of the progress bar


class Settings(BaseModel):
    """What `--set` can change, besides the model's values. Times are in hours."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    estimate: Annotated[list[str] | None, CommaSeparated] = None
    plant: Literal["fitted", "nominal"] | None = None  # the kinetics of the simulated plant
    cases: Annotated[list[Annotated[int, Field(ge=1, le=len(CASES))]], CommaSeparated] = list(CASES)
    duration: float = Field(DURATION, gt=0, le=24)
    sample_time: float = Field(0.1, ge=0.001, le=1)
    horizon: int = Field(10, ge=1, le=200)
    move_penalty: float = Field(0.1, ge=0)
    time_limit: float | None = Field(None, gt=0)  # seconds


@dataclass(frozen=True)
class Outcome:
    settings: Settings
    values: dict[str, float]  # of the model, that the user changed
    data: PlantTable | None
    kinetics: Fit
    published: Fit  # of all four kinetic parameters
    published_factors: Fit  # of k0_1 and k0_2 alone
    offset: float  # of the set points from the published ones
    runs: dict[str, dict[int, Run]]  # by controller and case
    seconds: dict[str, float]


def run(data: PlantTable | None, texts: Mapping[str, str], solver: str, progress: Reporter = no_progress) -> Report:
    from reactorkit.cases.trickle_bed.presentation import present

    as_published = TrickleBed()
    settings, changed = read_settings(Settings, as_published, texts)
    model = as_published.with_values(changed)
    settings.estimate = [unknown.name for unknown in listed_unknowns(model, settings.estimate)]
    settings.plant = settings.plant or ("fitted" if data else "nominal")

    progress("Fitting the kinetics", 0.0)
    began = perf_counter()
    # The bundled tables were taken at the published conditions, whatever the user has set.
    kinetics = fit(model if data else as_published, data or SYNTHETIC_DATA, estimate=settings.estimate, solver=solver)
    seconds = {"fit": perf_counter() - began}
    progress("Fitting the published measurements", _FITS_SHARE / 2)
    published = fit(as_published, PUBLISHED_DATA, solver=solver)
    factors = fit(as_published, PUBLISHED_DATA, estimate=["k0_1", "k0_2"], solver=solver)

    fitted = model.with_values(kinetics.parameters.value.to_dict())
    progress("Building the MPC", _FITS_SHARE)
    began = perf_counter()
    tuning = settings.model_dump(include={"sample_time", "horizon", "move_penalty", "time_limit"})
    controllers: dict[str, Controller] = {"mpc": published_mpc(fitted, solver=solver, **tuning)}
    seconds["mpc_build"] = perf_counter() - began
    controllers |= {"pid": pid(model, 1, 10), "pid-fair": pid(model, 6, 6)}
    offset, runs = _compare(fitted if settings.plant == "fitted" else model, controllers, settings, solver, progress)
    return present(Outcome(settings, changed, data, kinetics, published, factors, offset, runs, seconds))


def _compare(
    plant: Model, controllers: dict[str, Controller], settings: Settings, solver: str, progress: Reporter
) -> tuple[float, dict[str, dict[int, Run]]]:
    start = steady_state(plant, solver=solver)
    # A plant that settles elsewhere than the published one gets the same steps from its own steady state.
    offset = round(start[OUTLET] - NOMINAL_OUTLET, 1) + 0.0
    numbers = sorted(set(settings.cases))
    runs: dict[str, dict[int, Any]] = {name: {} for name in controllers}
    for done, number in enumerate(numbers):

        def report(fraction: float, done: int = done, number: int = number) -> None:
            share = (done + fraction) / len(numbers)
            progress(f"Closed loop, case {number}: {CASES[number].description}", _FITS_SHARE + 0.75 * share)

        for name, controller in controllers.items():
            with warnings.catch_warnings(action="ignore", category=SolveWarning):  # the summary lists each event
                runs[name][number] = run_case(
                    start,
                    controller,
                    CASES[number],
                    duration=settings.duration,
                    offset=offset,
                    progress=report if name == "mpc" else None,
                )
    return offset, runs
