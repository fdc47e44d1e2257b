"""`reactorkit run trickle-bed`: fit the kinetics, then control the top bed with them."""

from time import perf_counter
from typing import Any

from reactorkit.cases.harness import CaseStudy, Job, plant_table
from reactorkit.cases.trickle_bed.loops import (
    CASES,
    NOMINAL_OUTLET,
    OUTLET,
    TrickleBedSettings,
    pid,
    published_mpc,
    run_case,
)
from reactorkit.cases.trickle_bed.presentation import Outcome, present
from reactorkit.controllers.interface import Controller
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.errors import SolveWarning
from reactorkit.estimation.fitting.fitter import fit
from reactorkit.estimation.unknowns import listed_unknowns
from reactorkit.loops.run import Run
from reactorkit.models.trickle_bed import TrickleBed
from reactorkit.reports.report import Report
from reactorkit.reports.terminal import Reporter
from reactorkit.resources import bundled
from reactorkit.utils.muting import ignoring

PUBLISHED_DATA = bundled("data/trickle_bed_published.csv")
SYNTHETIC_DATA = bundled("data/trickle_bed_synthetic.csv")
_FITS_SHARE = 0.2  # of the progress bar


def _run(job: Job[TrickleBedSettings]) -> Report:
    settings, data, solver, progress = job.settings, job.data, job.solver, job.progress
    as_published, model = job.nominal, job.plant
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
    return present(Outcome(settings, job.values, data, kinetics, published, factors, offset, runs, seconds))


def _compare(
    plant: Model, controllers: dict[str, Controller], settings: TrickleBedSettings, solver: str, progress: Reporter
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
            with ignoring(SolveWarning):  # the summary lists each event
                runs[name][number] = run_case(
                    start,
                    controller,
                    CASES[number],
                    duration=settings.duration,
                    offset=offset,
                    progress=report if name == "mpc" else None,
                )
    return offset, runs


STUDY = CaseStudy(TrickleBedSettings, TrickleBed, _run, plant_table)
